"""Linear dispatch: `plan` against HiGHS on the finished matrix.

HiGHS runs with each of its methods, and the fastest counts. The rivals take turns.
"""

import sys
from time import perf_counter

import highspy
import numpy as np

import priceflow as pf
from priceflow.plant.scenario import stepped
from priceflow.problem.expansion import state
from priceflow_bench.sweep.catalogue import find_problem

METHODS = {
    "dual simplex": {},
    "dual simplex, Devex": {"simplex_dual_edge_weight_strategy": 1},
    "dual simplex, Dantzig": {"simplex_dual_edge_weight_strategy": 0},
    "interior point": {"solver": "ipm", "run_crossover": "off"},
}


def build(name: str, horizon: float) -> pf.Scenario:
    return find_problem(name).build(horizon, 1.0, 0, pf.Disturbances())


def highs_alone(scenario: pf.Scenario, options: dict) -> tuple[float, float]:
    """The seconds and the least cost. All steps last an hour, so a variable is a plain amount."""
    _, problem, supply = state(stepped(scenario).horizon())
    matrix = problem.matrix[1:].tocsc()
    live = problem.weights > 0
    solver = highspy.Highs()
    for option, value in ({"output_flag": False} | options).items():
        solver.setOptionValue(option, value)
    nothing = np.zeros(0, dtype=np.int32)
    costs = problem.weights * problem.all_tolls
    bounds = np.where(live, problem.lower, 0), np.where(live, problem.upper, 0)
    began = perf_counter()
    solver.addRows(matrix.shape[0], -supply[1:], -supply[1:], 0, nothing, nothing, np.zeros(0))
    solver.addCols(len(costs), costs, *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    solver.run()
    return perf_counter() - began, solver.getObjectiveValue()


def compare_plans(name: str) -> None:
    seconds: dict[str, list[float]] = {method: [] for method in ("plan", *METHODS)}
    for _ in range(3):
        scenario = build(name, 24.0)
        began = perf_counter()
        plan = pf.plan(scenario)
        seconds["plan"].append(perf_counter() - began)
        for method, options in METHODS.items():
            taken, cost = highs_alone(scenario, options)
            seconds[method].append(taken)
            assert abs(cost / plan.total_cost - 1) < 1e-6
    medians = {method: float(np.median(times)) for method, times in seconds.items()}
    best = min(METHODS, key=medians.__getitem__)
    print(f"{name}: plan {medians['plan']:.3f} s, {medians['plan'] / medians[best]:.2f} times HiGHS's {best}")


if __name__ == "__main__":
    for problem in sys.argv[1:] or ("dispatch118", "dispatch300", "dispatch1354"):
        compare_plans(problem)
