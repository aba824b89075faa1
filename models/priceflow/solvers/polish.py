"""Newton's method on flows and prices together, from the primal costs. It finishes what Ipopt leaves.

Ipopt stops on one tolerance in one set of units, and its barrier distorts a cost whose own is fainter. Newton's
steps do not depend on units.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from priceflow.problem.flow import Problem
from priceflow.solvers.certificate import KKT_TOLERANCE, Candidate, kkt_residual, marginal_range
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

MAX_ITERATIONS = 200
# The curvature that stands in for a level's limit. Dropping the level instead could leave prices undetermined.
_RIGID = 1e14


def newton_step(rows: sparse.csr_array, curvature: Array, excess: Array, imbalance: Array) -> tuple[Array, Array]:
    """The d and y with curvature·d − rowsᵀy = −excess and rows·d = −imbalance. NaN if there are none.

    The Laplacian of this system would add conductances twenty decades apart and lose the small ones. So it is
    factorised whole, with pivoting.
    """
    from scipy.sparse.linalg import splu

    unit = float(np.median(curvature[curvature > 0]))
    matrix = sparse.block_array([[sparse.diags_array(curvature / unit), rows.T], [rows, None]], format="csc")
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    wanted = -np.concatenate([excess / unit, imbalance])
    try:
        factor = splu(matrix)
        solution = factor.solve(wanted)
        solution += factor.solve(wanted - matrix @ solution)
    except RuntimeError:
        solution = wanted * np.nan
    return solution[: len(excess)], -unit * solution[len(excess) :]


def _length(problem: Problem, flows: Array, move: Array, pull: Array, longest: float) -> float:
    """How far to go before P(λ) − pullᵀλ rises much. Its slope decides, since its value would cancel."""

    def slope(length: float) -> float:
        return float((problem.gradient(problem.inside(flows + length * move)) - pull) @ (problem.weights * move))

    descent = -slope(0.0)
    length = longest
    for _ in range(60):
        if slope(length) <= 0.5 * max(descent, 0):
            return length
        length /= 2
    return longest if np.isfinite(slope(longest)) else 0.0


def _snapped(problem: Problem, start: Candidate, units: Units) -> Array:
    """Ipopt leaves a level just short of the limit that it rests on: nearer than the price that presses it is small."""
    x = start.flows.copy()
    pressure = start.differences(problem) * (units.flow / units.price)
    for bound, sign in ((problem.lower, -1), (problem.upper, 1)):
        resting = sign * pressure > np.abs(bound - x)
        resting[: problem.costs.size] = False
        x[resting] = bound[resting]
    return x


def polish(problem: Problem, supply: Array, start: Candidate, units: Units, size: float) -> tuple[Candidate, float]:
    """The best candidate found, and its KKT residual. `start` must be inside the bounds."""
    rows = problem.incidence[problem.rows]
    count = problem.costs.size
    weights = problem.weights
    current = replace(start, flows=_snapped(problem, start, units))
    best = current
    least = kkt_residual(problem, supply, current, size)
    for _ in range(MAX_ITERATIONS):
        x = current.flows
        pull = current.differences(problem)
        low, high = marginal_range(problem, current.flows)
        # What has come to a bound stays there while the prices press it.
        free = ~((np.isinf(low) | np.isinf(high)) & (low <= pull) & (pull <= high))
        curvature = problem.curvature(x)
        curvature[count:][~free[count:]] = _RIGID * units.price / units.flow
        imbalance = problem.imbalance(x, supply)[problem.rows]
        shipped, solved = newton_step(rows, curvature / weights, free * (problem.gradient(x) - pull), imbalance)
        if not np.isfinite(shipped).all():
            break
        move = free * shipped / weights
        change = np.zeros(problem.size)
        change[problem.rows] = solved
        current = current.moved(x, change)
        room = np.where(move > 0, problem.upper - x, x - problem.lower)[:count]
        longest = min(1.0, 0.99 * float((room / np.maximum(np.abs(move[:count]), 1e-300)).min()))
        length = _length(problem, x, move, current.differences(problem), longest)
        current = replace(current, flows=problem.inside(x + length * move))
        residual = kkt_residual(problem, supply, current, size)
        # Once the certificate is met, go on only while each step still halves the residual.
        stagnant = least <= KKT_TOLERANCE and not residual < least / 2
        if residual < least:
            best, least = current, residual
        if stagnant or least <= 1e-4 * KKT_TOLERANCE:
            break
    return best, least
