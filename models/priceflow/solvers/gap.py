"""The certificate for problems with hard bounds: feasibility and the duality gap, computed outside any solver.

Their optimal flows and prices are seldom unique, so it bounds how much cheaper any other solution could be.
"""

import numpy as np

from priceflow.network.graph import components
from priceflow.problem.flow import Answer, Problem
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

# A variable with no bound is taken to be of use up to this many times the largest in its part of the answer.
_REACH = 10.0
_BISECTIONS = 60
# This share of a sum's terms is lost to rounding.
_ROUNDING = 1e-15


def _useful_moves(problem: Problem, x: Array, pull: Array, reach: Array) -> Array:
    """How far each variable could move before its marginal cost meets the price difference `pull`, or it its bound."""
    rising = problem.gradient(x) < pull
    far = np.where(rising, np.minimum(problem.upper, x + reach), np.maximum(problem.lower, x - reach))
    if problem.curved.any():
        near = x
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            useful = np.where(rising, problem.gradient(middle) < pull, problem.gradient(middle) > pull)
            near = np.where(useful, middle, near)
            far = np.where(useful, far, middle)
    return np.abs(far - x)


def _reaches(problem: Problem, x: Array, supply: Array, unit: float) -> Array:
    """How far each variable may be of use, judged by the part of the graph that it lies in."""
    inner = (problem.links > 0).all(axis=0)
    parts = components(problem.size, *problem.links[:, inner])
    own_parts = parts[problem.links.max(axis=0)]
    sizes = np.full(problem.size, unit)
    np.maximum.at(sizes, own_parts, np.abs(x))
    np.maximum.at(sizes, parts[1:], np.abs(supply[1:]))
    return _REACH * sizes[own_parts]


def gap_residual(problem: Problem, supply: Array, answer: Answer, units: Units) -> float:
    """The larger of the worst imbalance and the duality gap, each as a share of its scale. Infinite past a bound.

    Each node's imbalance is judged by its own traffic, and the gap by what is really paid. So neither a huge load nor
    a dear edge can hide an error elsewhere. The costs are convex, so no variable can lower the Lagrangian by more than
    its slope times its useful move.
    """
    live = problem.weights > 0
    problem, x = problem.keeping(live), answer.x[live]
    if not ((problem.lower <= x) & (x <= problem.upper)).all():
        return np.inf
    traffic = (abs(problem.incidence) @ np.abs(problem.weights * x) + np.abs(supply))[1:]
    imbalance = np.abs(problem.imbalance(x, supply)[1:])
    pull = problem.differences(answer.prices)
    slopes = np.abs(problem.gradient(x) - pull) - _ROUNDING * np.abs(answer.prices[problem.links]).sum(axis=0)
    moves = _useful_moves(problem, x, pull, _reaches(problem, x, supply, units.flow))
    gap = problem.weights @ (np.maximum(slopes, 0) * moves)
    gap += np.abs(answer.prices[1:]) @ np.maximum(imbalance - _ROUNDING * traffic, 0)
    typical = units.flow * units.price * max(problem.weights[: problem.costs.size].sum(), 1.0)
    scale = np.abs(problem.cost_terms(x)).sum() + 1e-2 * typical
    residual = max((imbalance / (units.flow + 1e-3 * traffic)).max(initial=0), gap / scale)
    return float(residual) if np.isfinite(gap) else np.inf
