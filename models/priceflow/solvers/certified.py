"""The certified optimum of a problem with hard bounds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.certificate import KKT_TOLERANCE
from priceflow.solvers.gap import gap_residual
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.method import Method, PriceRange
from priceflow.solvers.units import Units
from priceflow.solvers.warm import WarmSolver
from priceflow.solvers.warm_highs import HighsSolver
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# Ipopt's options, tried in turn until an answer is certified.
_ATTEMPTS = (
    {"mu_strategy": "adaptive", "tol": 1e-12, "acceptable_tol": 1e-11, "acceptable_iter": 5, "max_iter": 500},
    {"tol": 1e-13, "acceptable_tol": 1e-12, "acceptable_iter": 10, "max_iter": 1500, "mumps_pivtol": 1e-3},
)


class Proven(NamedTuple):
    """An optimum, the residual of its certificate, and the name of the method that found it."""

    answer: Answer
    residual: float
    method: str


def _settled(problem: Problem) -> tuple[Array, np.ndarray]:
    """The values of the variables that need no solver, and a mask of the rest."""
    live = problem.weights > 0
    in_no_balance = (np.diff(problem.incidence[1:].tocsc().indptr) == 0) & ~problem.curved
    idle = np.clip(0.0, problem.lower, problem.upper)
    tolls = problem.all_tolls
    cheapest = np.select([tolls > 0, tolls < 0], [problem.lower, problem.upper], idle)
    free = live & (problem.lower < problem.upper) & ~in_no_balance
    return np.where(live & ~free, cheapest, 0.0), free


class _Ipopt:
    """Ipopt on Pyomo's statement of each problem. It is accepted on the certificate alone."""

    dear = 1e5

    def __init__(self, units: Units) -> None:
        self._units = units

    def shift(self, shift: Shift) -> None:
        """It always starts afresh."""

    def solve(self, problem: Problem, supply: Array, prices: PriceRange) -> Answer:
        x, free = _settled(problem)
        if not np.isfinite(x).all():
            raise RunError("the cost has no minimum")
        if not free.any():
            return Answer(x, np.zeros(problem.size), 0)
        remaining = problem.imbalance(x, supply)
        solver = IpoptSolver(problem.keeping(free), self._units)
        for options in _ATTEMPTS:
            found = solver.solve_cold(remaining, options)
            x[free] = np.clip(found.flows, problem.lower[free], problem.upper[free])
            answer = Answer(x, found.prices, found.iterations)
            if gap_residual(problem, supply, answer, self._units) <= KKT_TOLERANCE:
                return answer
            if "nfeasib" in solver.status:
                break
        raise RunError(f"Ipopt's answer failed its certificate ({solver.status})")


def _methods(problem: Problem, units: Units, pyomo: bool) -> Iterator[tuple[str, Method]]:
    """Those to try in turn. Ours copes where some flows can only be zero, which leaves Ipopt no room."""
    if pyomo or (problem.curved & (problem.weights > 0)).any():
        yield "ipopt", _Ipopt(units)
        from priceflow.solvers.interior import InteriorPoint

        yield "interior", InteriorPoint(problem, units, exact=True)
    else:
        yield "highs", HighsSolver(units)
        yield "highs", HighsSolver(Units(1e-3 * units.flow, 1e-3 * units.price))


def certified_optimum(problem: Problem, supply: Array, units: Units, *, pyomo: bool = False) -> Proven:
    """HiGHS solves a linear problem unless `pyomo` is set, and Ipopt any other."""
    failures = []
    for name, method in _methods(problem, units, pyomo):
        try:
            answer = WarmSolver(method, problem, units).solve(problem, supply)
        except RunError as error:
            failures.append(str(error))
            continue
        residual = gap_residual(problem, supply, answer, units)
        if residual <= KKT_TOLERANCE:
            return Proven(answer, residual, name)
        failures.append(f"the optimum failed its certificate: the residual is {residual:.3g}, not {KKT_TOLERANCE:g}")
    raise RunError(failures[0])
