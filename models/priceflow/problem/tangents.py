"""Curved costs from below, as straight pieces that a linear programme can take."""

from typing import NamedTuple

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.validation.arrays import Array, Indices

# Tangents touch where the marginal cost differs from that at the centre by these multiples of a typical price.
_RISES = np.geomspace(2e-3, 2e2, 32)
# More touch at these multiples of a typical flow from the centre, for a cost that becomes straight far out.
_FAR = np.array([1.0, 1e1, 1e2, 1e3])


class Tangents(NamedTuple):
    """The flow on each of the curved `edges` is its `centre` plus its pieces, and costs its `height` plus theirs.

    Each piece has the place of its edge among the `edges` as its `owner`. It costs its `slope` for a unit, and lies
    between `lower` and `upper`.
    """

    edges: Indices
    centres: Array
    heights: Array
    owners: Indices
    slopes: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(costs: EdgeCosts, flow: float, price: float) -> "Tangents":
        """For flows and prices of about these sizes. The tolls are left out."""
        edges = np.flatnonzero(costs.curved)
        costs = costs.untolled().take(edges).unbounded()
        centres = costs.start(flow)
        points = _touching_points(costs, centres, flow, price)
        slopes, values = costs.gradient(points), costs.value(points)
        heights = costs.value(centres)
        pieces = [np.zeros((4, 0))]
        for owner, centre in enumerate(centres):
            own_slopes, corners = _envelope(points[:, owner], values[:, owner], slopes[:, owner])
            starts, ends = corners[:-1] - centre, corners[1:] - centre
            lower = np.minimum(starts, 0) - np.minimum(ends, 0)
            upper = np.maximum(ends, 0) - np.maximum(starts, 0)
            pieces.append(np.array([np.full(len(lower), owner), own_slopes, lower, upper]))
        owners, *numbers = np.hstack(pieces)
        return Tangents(edges, centres, heights, owners.astype(np.intp), *numbers)


def _touching_points(costs: EdgeCosts, centres: Array, flow: float, price: float) -> Array:
    """A row of flows for each tangent. Some may lie where a cost is not defined."""
    marginals = costs.gradient(centres)
    with np.errstate(all="ignore"):
        by_price = [costs.g(marginals + sign * price * rise) for sign in (-1, 1) for rise in _RISES]
    by_flow = [centres + sign * flow * far for sign in (-1, 1) for far in _FAR]
    return np.array([centres, *by_price, *by_flow])


def _envelope(points: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """The rising slopes of one cost's tangents, and the flows between which each is the highest."""
    usable = np.flatnonzero(np.isfinite(points + values + slopes))
    slopes, firsts = np.unique(slopes[usable], return_index=True)
    points, values = points[usable][firsts], values[usable][firsts]
    gaps = np.diff(points)
    crossings = points[:-1] + (slopes[1:] * gaps - np.diff(values)) / np.diff(slopes)
    # Rounding may move a crossing from between the two points at which its tangents touch.
    crossings = np.maximum.accumulate(np.clip(crossings, points[:-1], points[1:]))
    return slopes, np.concatenate([[-np.inf], crossings, [np.inf]])
