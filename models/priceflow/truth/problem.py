"""The form that an instant and a plan share: the cheapest balanced flow on a graph."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network, components, incidence_matrix
from priceflow.validation.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Problem:
    """min Σ weight·P(x) subject to B·(weight·x) + supply = 0, with a variable x for each of the `links`.

    The first variables have `costs`. Any others are levels carried from one step of a plan to the next: they cost
    nothing, and may rest on the two rows of `level_bounds`. Node 0 has the price zero.
    """

    size: int
    links: Indices
    costs: EdgeCosts
    weights: Array
    level_bounds: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @staticmethod
    def of(network: Network) -> "Problem":
        return Problem(len(network.nodes), network.links, network.costs, np.ones(len(network.edges)))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """B, without the weights."""
        return incidence_matrix(self.size, self.links)

    @cached_property
    def rows(self) -> Indices:
        """The nodes whose balance is stated. That of the first in each connected part follows from the rest."""
        return np.delete(np.arange(self.size), np.unique(components(self.size, *self.links), return_index=True)[1])

    @cached_property
    def lower(self) -> Array:
        return np.append(self.costs.lower, self.level_bounds[0])

    @cached_property
    def upper(self) -> Array:
        return np.append(self.costs.upper, self.level_bounds[1])

    def _with_levels(self, values: Array) -> Array:
        return np.append(values, np.zeros(self.level_bounds.shape[1]))

    def gradient(self, x: Array) -> Array:
        return self._with_levels(self.costs.gradient(x[: self.costs.size]))

    def curvature(self, x: Array) -> Array:
        return self._with_levels(self.costs.curvature(x[: self.costs.size]))

    def start(self, size: float) -> Array:
        """A point inside the bounds, with flows of at most this size."""
        return np.clip(self._with_levels(self.costs.start(size)), self.lower, self.upper)

    def inside(self, x: Array) -> Array:
        """The nearest point at which the costs are defined."""
        count = self.costs.size
        flows = np.clip(x[:count], np.nextafter(self.costs.lower, np.inf), np.nextafter(self.costs.upper, -np.inf))
        return np.append(flows, np.clip(x[count:], *self.level_bounds))

    def differences(self, prices: Array) -> Array:
        return prices[self.links[1]] - prices[self.links[0]]

    def imbalance(self, x: Array, supply: Array) -> Array:
        return self.incidence @ (self.weights * x) + supply

    def costing(self, costs: EdgeCosts) -> "Problem":
        """The same problem with other tolls."""
        other = copy.copy(self)
        vars(other).update(costs=costs, incidence=self.incidence, rows=self.rows)
        return other
