"""Lets a controller that solves each instant carry on where the lines cannot meet the supply, but the stores can."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from priceflow.controllers.model import Model
from priceflow.network.cuts import CutFinder
from priceflow.network.solution import Solution
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError

# The share of its capacity that a line is given meanwhile.
_FULL = 0.99


def _nearest_feasible(model: Model, supply: Array) -> Array | None:
    """The supply that leaves the least to the stores, and nothing to the junctions."""
    from scipy.optimize import linprog

    network, costs, scale = model.network, model.network.costs, float(np.abs(supply).max())
    nodes = np.flatnonzero(~model.kinds.junctions)
    buffers = sparse.eye_array(len(supply), format="csc")[:, nodes]
    matrix, count = sparse.hstack([network.incidence, buffers, -buffers]), 2 * buffers.shape[1]
    for margin in (1e-4 * scale, 0.0):
        bounds = costs.idle + _FULL * (np.array([costs.lower, costs.upper]) - costs.idle)
        # A one-way line should stay clear of zero too.
        bounds += (bounds == costs.idle) * np.minimum(margin, np.ptp(bounds, axis=0) / 4) * [[1], [-1]]
        result = linprog(
            np.append(np.zeros(len(network.edges)), np.tile(model.kinds.stores[nodes], 2)),
            A_eq=matrix,
            b_eq=-supply / scale,
            bounds=np.vstack([bounds.T / scale, np.tile([0, np.inf], (count, 1))]),
        )
        if result.status == 0:
            return -(network.incidence @ result.x[:-count]) * scale
    return None


def within_reach(model: Model, supply: Array, solve: Callable[[Array], Solution]) -> Solution:
    try:
        return solve(supply)
    except RuntimeError:
        if not model.kinds.limited.any() or (cut := CutFinder(model.network)(supply)).utilisation < 1:
            raise
    if (nearest := _nearest_feasible(model, supply)) is None:
        raise InfeasibleError(f"the supply is infeasible: {cut}")
    return solve(nearest)
