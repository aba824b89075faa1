"""A whole step of `simulate`, against a warm HiGHS loop written by hand: `nox -s step_cost`.

The rival builds its model once. In each step it changes the costs, the bounds and the right-hand sides, solves, and
reads the answer. Its numbers are prepared in advance, and it gets the fastest of its pricing rules. The two take turns.
"""

import sys
from time import perf_counter

import highspy
import numpy as np

import priceflow as pf
from priceflow.controllers.predictive.window import Window
from priceflow.problem.expansion import state
from priceflow_bench import load_problem
from priceflow_bench.sweep.generated import Recipe

ROUNDS = 5


class Dispatching(pf.SampledController):
    name = "dispatch"
    measures = ("levels", "forecast", "in_transit")
    horizon: float = 1.0

    def step(self, model, seen):
        return model.dispatch(seen, 0.3 if seen.time % 24 < 12 else -0.3)


class Constant(pf.SampledController):
    def start(self, model, seen):
        self.flows = np.zeros(len(model.network.edges))

    def step(self, model, seen):
        return self.flows


def home_battery(days: int = 20) -> pf.Scenario:
    kinds = {"grid": pf.Reservoir(), "home": pf.Junction(), "battery": pf.Store(1, 10, 3, end="at-least")}
    edges = {
        "solar": ("grid", "home", pf.Linear(upper=4)),
        "import": ("grid", "home", pf.Linear(upper=7)),
        "export": ("home", "grid", pf.Linear(-0.05, upper=4)),
        "charge": ("home", "battery", pf.Linear(0.01, upper=3)),
        "discharge": ("battery", "home", pf.Linear(0.01, upper=3)),
    }
    ends, costs = [edge[:2] for edge in edges.values()], [edge[2] for edge in edges.values()]
    network = pf.Network(ends, costs, edges=edges, kinds=kinds, efficiency=[1, 1, 1, 0.95, 0.95])
    rng = np.random.default_rng(0)
    hours = np.arange(24 * days + 1)
    sun = np.maximum(-4 * np.cos(hours * np.pi / 12), 0) * rng.uniform(0.2, 1, len(hours))
    tariff = np.where(hours % 24 < 6, 0.1, 0.3) + rng.uniform(0, 0.05, len(hours))
    return pf.Scenario(
        network,
        pf.Samples(network, hours, {"home": -rng.gamma(3, 0.25, len(hours))}, interpolation="step"),
        tolls=pf.Tolls(network, hours, {"import": tariff}, interpolation="step"),
        limits=pf.Limits(network, hours, {"solar": sun}),
        horizon=24 * days,
        step=1,
        shortage=2,
        spill=0.5,
    )


def windows(scenario: pf.Scenario, run: pf.Trajectory, horizon: float) -> tuple:
    """The matrix, and the costs, the bounds and the right-hand sides of each full window along a run."""
    plant = pf.Simulator(scenario, ("levels", "forecast", "in_transit"), horizon)
    seen, model = plant.reset(), plant.model
    window = Window(model.network.with_costs(model.costs), model.kinds, model.step, "highs", seen.forecast)
    numbers = []
    for flows in run.flows[: len(run.flows) - int(horizon)]:
        _, problem, supply = state(window.horizon(seen.levels, seen.forecast, seen.in_transit, ~model.network.closed))
        lower, upper = np.where(problem.weights > 0, [problem.lower, problem.upper], 0)
        numbers.append((problem.all_tolls, lower, upper, -supply[1:]))
        seen = plant.step(flows)
    return problem.incidence[1:].tocsc(), numbers


def rival_seconds(matrix, numbers: list, pricing: int) -> float:
    """For a step after the first."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("simplex_dual_edge_weight_strategy", pricing)
    costs, lower, upper, demand = numbers[0]
    nothing = np.zeros(0, dtype=np.int32)
    solver.addRows(len(demand), demand, demand, 0, nothing, nothing, np.zeros(0))
    solver.addCols(len(costs), costs, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    solver.run()
    rows, columns = (np.arange(count, dtype=np.int32) for count in matrix.shape)
    began = perf_counter()
    for costs, lower, upper, demand in numbers[1:]:
        solver.changeColsCost(len(columns), columns, costs)
        solver.changeColsBounds(len(columns), columns, lower, upper)
        solver.changeRowsBounds(len(rows), rows, demand, demand)
        solver.run()
        np.array(solver.getSolution().col_value)
    return (perf_counter() - began) / (len(numbers) - 1)


def compare(name: str, scenario: pf.Scenario, controller, horizon: float, *, rounds: int = ROUNDS) -> None:
    """In one round, as for a large grid, ours is the controller's own time on the full windows."""
    run = pf.simulate(scenario, controller)
    matrix, numbers = windows(scenario, run, horizon)
    pairs = []
    for _ in range(rounds):
        rival = min(rival_seconds(matrix, numbers, pricing) for pricing in (-1, 0, 1))
        if rounds == 1:
            pairs.append((run.effort.step_seconds[1 : len(numbers)].mean(), rival))
        else:
            pairs.append((pf.simulate(scenario, controller).effort.run_seconds / len(run.times), rival))
    ours, rival = np.median(pairs, axis=0)
    print(f"{name}, {controller.name}: {1e3 * ours:.2f} ms, {ours / rival:.2f} times the rival's", flush=True)


def small_plants() -> None:
    chain = Recipe("supply-chain", 10, horizon=200, step=1).build()
    for name, scenario, horizon in (("home battery", home_battery(), 24), ("eight shops", chain, 14)):
        compare(name, scenario, pf.make_controller("mpc", horizon=horizon), horizon)
        for rule in (pf.make_controller("greedy", value=0.2), pf.make_controller("base-stock"), Dispatching()):
            compare(name, scenario, rule, 1)


def large_grids(*sizes: str) -> None:
    for size in sizes or ("118", "300", "1354"):
        compare(f"{size} buses", load_problem(f"dispatch{size}", horizon=36), pf.make_controller("mpc"), 24, rounds=1)


def papers_plant() -> None:
    """All that `simulate` takes for a controller that does nothing, beside the tracker's own step."""
    scenario = Recipe("grid", 100, horizon=12, step=0.01).build()
    pairs = []
    for _ in range(ROUNDS):
        began = perf_counter()
        pf.simulate(scenario, Constant(), instants=61)
        added = (perf_counter() - began) / len(scenario.times)
        pairs.append((added, pf.simulate(scenario, "tracker", instants=61).effort.step_seconds.mean()))
    added, tracker = np.median(pairs, axis=0)
    print(f"paper's plant: simulate adds {1e3 * added:.3f} ms, {added / tracker:.2f} times the tracker's step")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small_plants, papers_plant, large_grids)}
    for name in sys.argv[1:2] or parts:
        parts[name](*sys.argv[2:])
