"""The integral error at 16,384 nodes against a plain quadrature over many instants: `nox -s large_integral`."""

import numpy as np

import priceflow as pf
from priceflow_bench import score
from priceflow_bench.provenance import peak_memory_mib

NODES = 16_384
HORIZON = 12.0
# The quadrature looks this many times in each step of a sampled controller, and as often at a continuous law.
STEP = 0.04
LOOKS = 8


def scenario_of(family: str, step: float) -> pf.Scenario:
    network = pf.generate_network(family, NODES)
    storage = np.random.default_rng(0).uniform(0, 2, NODES)
    supply = pf.Harmonics.random(network)
    return pf.Scenario(network, supply, horizon=HORIZON, step=step, storage=storage, prices="optimal")


def by_quadrature(scenario: pf.Scenario, name: str) -> float:
    """By the midpoint rule, against a solve at each midpoint. It uses neither of the curves."""
    optimum = pf.Tracker(scenario.network, 1e-8)
    controller = pf.make_controller(name)
    width = STEP / LOOKS
    is_sampled = isinstance(controller, pf.SampledController)
    if not is_sampled:
        plant = pf.Simulator(scenario.replace(step=width / 2), instants=1)
        plant.attach(controller)
    error = size = 0.0
    for look in range(round(HORIZON / width)):
        if not is_sampled:
            plant.skip(2 if look else 1)
            flows = plant.flows
        elif look % LOOKS == 0:
            flows = optimum.step(scenario.supply.value(look * width)).flows
        best = optimum.step(scenario.supply.value((look + 0.5) * width)).flows
        error += np.sum((flows - best) ** 2)
        size += np.sum(best**2)
    return float(np.sqrt(error / size))


if __name__ == "__main__":
    for family in ("grid", "regular"):
        scenario = scenario_of(family, STEP)
        truth = pf.ground_truth(scenario, instants=1)
        for name in ("pricing", "tracker"):
            ours = score(pf.simulate(scenario, name, instants=1), truth).integral_error
            plain = by_quadrature(scenario, name)
            difference = f"{ours / plain - 1:+.2%}"
            print(f"{family}, {name}: {ours:.5f} against {plain:.5f}, {difference}", flush=True)
    print(f"The process has needed {peak_memory_mib():.0f} MiB at most.")
