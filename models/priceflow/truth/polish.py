"""Newton's method on flows and prices together, from the primal costs. It finishes what Ipopt leaves.

Ipopt stops on one tolerance in one set of units, and its barrier distorts a cost whose own is fainter. Newton's
steps do not depend on units.
"""

import numpy as np
from scipy import sparse

from priceflow.network.graph import Network
from priceflow.truth.certificate import KKT_TOLERANCE, Candidate, kkt_residual, marginal_range
from priceflow.validation.arrays import Array

MAX_ITERATIONS = 200


def newton_step(rows: sparse.csr_array, curvature: Array, excess: Array, imbalance: Array) -> tuple[Array, Array]:
    """The d and y with curvature·d − rowsᵀy = −excess and rows·d = −imbalance. NaN if there are none.

    The Laplacian of this system would add conductances twenty decades apart and lose the small ones. So it is
    factorised whole, with pivoting.
    """
    from scipy.sparse.linalg import splu

    unit = float(np.median(curvature[curvature > 0]))
    matrix = sparse.block_array([[sparse.diags_array(curvature / unit), rows.T], [rows, None]], format="csc")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    wanted = -np.concatenate([excess / unit, imbalance])
    try:
        factor = splu(matrix)
        solution = factor.solve(wanted)
        solution += factor.solve(wanted - matrix @ solution)
    except RuntimeError:
        solution = wanted * np.nan
    return solution[: len(excess)], -unit * solution[len(excess) :]


def _length(network: Network, flows: Array, move: Array, pull: Array, longest: float) -> float:
    """How far to go before P(λ) − pullᵀλ rises much. Its slope decides, since its value would cancel."""

    def slope(length: float) -> float:
        return float((network.costs.gradient(inside(network, flows + length * move)) - pull) @ move)

    descent, length = -slope(0.0), longest
    for _ in range(60):
        if slope(length) <= 0.5 * max(descent, 0):
            return length
        length /= 2
    return longest if np.isfinite(slope(longest)) else 0.0


def inside(network: Network, flows: Array) -> Array:
    return np.clip(flows, np.nextafter(network.costs.lower, np.inf), np.nextafter(network.costs.upper, -np.inf))


def polish(network: Network, supply: Array, start: Candidate, supply_size: float) -> tuple[Candidate, float]:
    """The best candidate found, and its KKT residual. The flows of `start` must be inside their bounds."""
    costs, rows = network.costs, network.incidence[1:]
    current, best = start, (start, kkt_residual(network, supply, start, supply_size))
    for _ in range(MAX_ITERATIONS):
        flows = current.flows
        pull, (low, high) = current.differences(network), marginal_range(network, flows)
        # A flow that has come to the last floats before a bound stays there while the prices press it.
        free = ~((np.isinf(low) | np.isinf(high)) & (low <= pull) & (pull <= high))
        excess = free * (costs.gradient(flows) - pull)
        move, change = newton_step(rows, costs.curvature(flows), excess, rows @ flows + supply[1:])
        move *= free
        if not np.isfinite(move).all():
            break
        current = current.moved(flows, np.append(0.0, change))
        room = np.where(move > 0, costs.upper - flows, flows - costs.lower)
        longest = min(1.0, 0.99 * float((room / np.maximum(np.abs(move), 1e-300)).min()))
        length = _length(network, flows, move, current.differences(network), longest)
        current = current.moved(inside(network, flows + length * move), 0 * current.prices)
        residual, before = kkt_residual(network, supply, current, supply_size), best[1]
        if residual < before:
            best = current, residual
        if best[1] <= 1e-4 * KKT_TOLERANCE or (before <= KKT_TOLERANCE and not residual < before / 2):
            break
    return best
