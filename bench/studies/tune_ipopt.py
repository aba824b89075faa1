"""Coordinate search over Ipopt's options for the `ipopt` controller, on a seed that no suite reports.

Each candidate takes the same steps in turn with the others, so machine noise hits all alike.
Run it once for each back end: PRICEFLOW_IPOPT=cyipopt, then casadi. It takes a size, a graph family and costs.
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf
from priceflow.problem.flow import Problem
from priceflow.solvers.backends import backend_name
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.units import Units

SEED, STEPS = 100, 25
CHOICES = {
    "mumps_pivot_order": [0, 2, 5, 6],
    "mumps_permuting_scaling": [0],
    "mumps_scaling": [0],
    "mumps_mem_percent": [5, 20, 100],
    "mumps_pivtol": [1e-10],
    "fast_step_computation": ["yes"],
    "min_refinement_steps": [0],
    "mu_strategy": ["adaptive"],
    "mu_init": [1e-9, 1e-6],
    "max_soc": [0],
    "accept_every_trial_step": ["yes"],
}


def main(size: str = "1024", family: str = "grid", costs: str = "mixed") -> None:
    network = pf.generate_network(family, int(size), seed=SEED, costs=costs)
    supply = pf.Harmonics.random(network, seed=SEED)
    units = Units.of(network, float(np.abs(supply.value(0)).max()))
    best = {"tol": 3e-5 / units.flow, "constr_viol_tol": 1e-6 / units.flow}
    print(f"{backend_name()}, {size} nodes: median step in ms, with the best options so far and with each value")
    for key, values in CHOICES.items():
        candidates = [best, *(best | {key: value} for value in values)]
        solvers = [IpoptSolver(Problem.of(network), units, options) for options in candidates]
        seconds = np.zeros((STEPS, len(solvers)))
        for step, k in np.ndindex(seconds.shape):
            began = time.perf_counter()
            solvers[k].solve(supply.value(0.01 * step))
            seconds[step, k] = time.perf_counter() - began if solvers[k].succeeded else np.inf
        medians = 1e3 * np.median(seconds, axis=0)
        print(
            f"{key}: {medians[0]:.2f};", ", ".join(f"{v}: {ms:.2f}" for v, ms in zip(values, medians[1:], strict=True))
        )
        if medians.min() < 0.98 * medians[0]:
            best = candidates[medians.argmin()]
    print(best)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
