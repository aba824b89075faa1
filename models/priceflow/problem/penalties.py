"""Prices for a shortage or a spill that are so high that an optimum avoids both while it can."""

import math

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network
from priceflow.validation.arrays import Array

# An ample penalty reckons with routes of up to this many edges, and with losses of up to this factor.
_LONGEST_ROUTE = 50
_WORST_LOSS = 1e-3


def dearest_marginals(costs: EdgeCosts, tolls: Array, flow: float) -> Array:
    """About the most that one more unit costs on each edge, at flows up to this size that stay clear of a barrier."""
    costs = costs.untolled()
    room = np.where(costs.hard, 1.0, 0.999)
    ends = (
        costs.interior + room * np.clip(bound - costs.interior, -flow, flow) for bound in (costs.lower, costs.upper)
    )
    slopes = [np.nan_to_num(np.abs(costs.gradient(end))) for end in ends]
    return np.abs(tolls).max(axis=0) + np.maximum(*slopes)


class AmplePenalty:
    """A power of ten that is well above the cost of bringing one more unit to any node at any time in a `horizon`."""

    def __init__(self, network: Network, horizon: float) -> None:
        kinds = network.kinds
        holding = max(np.abs(kinds.holding).max(), kinds.backlog.max())
        self._storing = horizon * holding + np.abs(kinds.price[kinds.stores]).max(initial=0)
        arriving = np.sort(network.efficiency)[:_LONGEST_ROUTE].prod() * (1 - kinds.leak.max()) ** horizon
        self._arriving = max(arriving, _WORST_LOSS)

    def __call__(self, marginals: Array) -> float:
        """For edges on which one more unit costs this much."""
        route = np.sort(marginals)[-_LONGEST_ROUTE:].sum()
        return 10.0 ** math.ceil(math.log10(2 * ((route + self._storing) or 1.0) / self._arriving))
