"""What one evaluation of continuous `pricing` costs with each family, and how long its first use compiles."""

from time import perf_counter

import numpy as np

import priceflow as pf

FAMILIES = ("logcos", "power", "kleinrock")


def main() -> None:
    scenarios = []
    for costs in FAMILIES:
        network = pf.generate_network("grid", 1024, costs=costs)
        began = perf_counter()
        network.costs.groups[0].response()
        print(f"{costs}: compiled in {perf_counter() - began:.2f} s")
        scenarios.append(pf.Scenario(network, pf.Harmonics.random(network, amplitude=0.5), horizon=0.3, step=0.1))
    efforts = [[pf.simulate(scenario).effort for scenario in scenarios] for _ in range(5)]  # they take turns
    seconds = np.median([[effort.run_seconds / effort.evaluations for effort in turn] for turn in efforts], axis=0)
    for costs, each, effort in zip(FAMILIES, seconds, efforts[0], strict=True):
        print(f"{costs}: {1e6 * each:.0f} µs, ×{each / seconds[0]:.2f}, {effort.evaluations} evaluations")


if __name__ == "__main__":
    main()
