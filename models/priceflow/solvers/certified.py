"""The certified optimum of a problem with hard bounds."""

from typing import NamedTuple

import numpy as np

from priceflow.problem.flow import Answer, Problem
from priceflow.solvers.certificate import KKT_TOLERANCE
from priceflow.solvers.gap import gap_residual
from priceflow.solvers.highs import HighsSolver
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# Ipopt's options, tried in turn until an answer is certified.
_ATTEMPTS = (
    {"mu_strategy": "adaptive", "tol": 1e-12, "acceptable_tol": 1e-11, "acceptable_iter": 5, "max_iter": 500},
    {"tol": 1e-13, "acceptable_tol": 1e-12, "acceptable_iter": 10, "max_iter": 1500, "mumps_pivtol": 1e-3},
)


class Proven(NamedTuple):
    """An optimum, and the residual of its certificate."""

    answer: Answer
    residual: float


def _settled(problem: Problem) -> tuple[Array, np.ndarray]:
    """The values of the variables that need no solver, and a mask of the rest."""
    live = problem.weights > 0
    in_no_balance = (np.diff(problem.incidence[1:].tocsc().indptr) == 0) & ~problem.curved
    idle = np.clip(0.0, problem.lower, problem.upper)
    tolls = problem.all_tolls
    cheapest = np.select([tolls > 0, tolls < 0], [problem.lower, problem.upper], idle)
    free = live & (problem.lower < problem.upper) & ~in_no_balance
    return np.where(live & ~free, cheapest, 0.0), free


def _by_ipopt(problem: Problem, supply: Array, units: Units) -> tuple[Answer, float]:
    x, free = _settled(problem)
    if not np.isfinite(x).all():
        raise RunError("the cost has no minimum")
    remaining = problem.imbalance(x, supply)
    solver = IpoptSolver(problem.keeping(free), units)
    for options in _ATTEMPTS:
        found = solver.solve_cold(remaining, options)
        x[free] = np.clip(found.flows, problem.lower[free], problem.upper[free])
        answer = Answer(x, found.prices, found.iterations)
        residual = gap_residual(problem, supply, answer, units)
        if residual <= KKT_TOLERANCE:
            break
    return answer, residual


def certified_optimum(problem: Problem, supply: Array, units: Units, *, pyomo: bool = False) -> Proven:
    """HiGHS solves a linear problem unless `pyomo` is set, and Ipopt any other."""
    if pyomo or (problem.curved & (problem.weights > 0)).any():
        answer, residual = _by_ipopt(problem, supply, units)
    else:
        answer = HighsSolver(units).solve(problem, supply)
        residual = gap_residual(problem, supply, answer, units)
    if residual > KKT_TOLERANCE:
        raise RunError(f"the optimum failed its certificate: the residual is {residual:.3g}, not {KKT_TOLERANCE:g}")
    return Proven(answer, residual)
