"""The certificate for problems with hard bounds: feasibility and the duality gap, computed outside any solver.

Their optimal flows and prices are seldom unique, so it bounds how much cheaper any other solution could be.
"""

import numpy as np

from priceflow.problem.flow import Answer, Problem
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

# A variable with no bound is taken to be of use up to this many times the largest in the answer.
_REACH = 10.0
_BISECTIONS = 60


def _useful_moves(problem: Problem, x: Array, pull: Array, reach: float) -> Array:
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


def gap_residual(problem: Problem, supply: Array, answer: Answer, units: Units) -> float:
    """The larger of the worst imbalance and the duality gap, each as a share of its scale. Infinite past a bound.

    The costs are convex, so no variable can lower the Lagrangian by more than its slope times its useful move.
    """
    live = problem.weights > 0
    problem, x = problem.keeping(live), answer.x[live]
    if not ((problem.lower <= x) & (x <= problem.upper)).all():
        return np.inf
    size = max(float(np.abs(x).max(initial=0)), float(np.abs(supply[1:]).max()), units.flow)
    imbalance = problem.imbalance(x, supply)[1:]
    pull = problem.differences(answer.prices)
    slopes = np.abs(problem.gradient(x) - pull)
    gap = problem.weights @ (slopes * _useful_moves(problem, x, pull, _REACH * size))
    gap += np.abs(answer.prices[1:] * imbalance).sum()
    typical = units.flow * units.price * max(problem.weights[: problem.costs.size].sum(), 1.0)
    scale = np.abs(problem.cost_terms(x)).sum() + 1e-2 * typical
    residual = max(np.abs(imbalance).max() / size, gap / scale)
    return float(residual) if np.isfinite(gap) else np.inf
