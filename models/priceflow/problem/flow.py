"""The form that an instant, a plan and `mpc`'s window share: the cheapest balanced flow on a graph."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network, components, incidence_matrix
from priceflow.validation.arrays import Array, Indices


class Answer(NamedTuple):
    """The values of all variables of a problem, and the prices of all its nodes."""

    x: Array
    prices: Array
    iterations: int


class Shift(NamedTuple):
    """A map to an earlier problem, for a warm start.

    For each variable and each node of a problem, the one of an earlier problem from whose answer it should start.
    """

    variables: Indices
    nodes: Indices


@dataclass(frozen=True, eq=False)
class Problem:
    """min Σ weight·(P(x) + toll·x) subject to B·(weight·x) + supply = 0, with a variable x for each of the `links`.

    The first variables are flows, with the `costs` P. Any others, such as the levels that a plan carries from step to
    step, pay their tolls alone, which rise by their `stiffness` for each unit if there is one. The share `gains` of
    each variable arrives at its head. A variable of weight zero takes no part. The graph has `size` nodes. Node 0 has
    the price zero, and no balance to keep.
    """

    size: int
    links: Indices
    costs: EdgeCosts
    weights: Array
    lower: Array
    upper: Array
    tolls: Array | None = None
    # Whether it spans many steps. Its supply then holds whole levels, and is no measure of its flows.
    over_time: bool = False
    gains: Array | float = 1.0
    stiffness: Array | None = None

    @staticmethod
    def of(network: Network) -> "Problem":
        costs = network.costs
        weights = np.ones(costs.size)
        return Problem(
            len(network.nodes), network.links, costs.untolled(), weights, costs.lower, costs.upper, costs.tolls
        )

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """B, without the weights."""
        return incidence_matrix(self.size, self.links, self.gains)

    @property
    def matrix(self) -> sparse.csr_array:
        """B·diag(weights)."""
        return sparse.csr_array(self.incidence @ sparse.diags_array(self.weights))

    @cached_property
    def rows(self) -> Indices:
        """The nodes whose balance is stated. That of the first in each connected part follows from the rest."""
        if np.any(self.gains != 1):
            return 1 + np.flatnonzero(np.diff(self.incidence.indptr)[1:])
        _, firsts = np.unique(components(self.size, *self.links), return_index=True)
        return np.delete(np.arange(self.size), firsts)

    @property
    def all_tolls(self) -> Array:
        """The tolls, as zeros if there are none."""
        return np.zeros(len(self.weights)) if self.tolls is None else self.tolls

    def _padded(self, curved: Array) -> Array:
        return np.append(curved, np.zeros(len(self.weights) - len(curved)))

    def cost_terms(self, x: Array) -> Array:
        """What each variable adds to the objective."""
        curved = self._padded(self.costs.value(x[: self.costs.size]))
        if self.stiffness is not None:
            curved += self.stiffness * x**2 / 2
        return self.weights * np.where(self.weights > 0, curved + self.all_tolls * x, 0.0)

    @property
    def curved(self) -> np.ndarray:
        """A mask of the variables that cost more than their tolls."""
        curved = np.zeros(len(self.weights), dtype=bool) if self.stiffness is None else self.stiffness > 0
        curved[: self.costs.size] = self.costs.curved
        return curved

    def gradient(self, x: Array) -> Array:
        slopes = self._padded(self.costs.gradient(x[: self.costs.size]))
        if self.stiffness is not None:
            slopes += self.stiffness * x
        return slopes if self.tolls is None else slopes + self.tolls

    def curvature(self, x: Array) -> Array:
        curvatures = self._padded(self.costs.curvature(x[: self.costs.size]))
        return curvatures if self.stiffness is None else curvatures + self.stiffness

    def start(self, size: float) -> Array:
        """A point inside the bounds, with flows of at most this size."""
        return np.clip(self._padded(self.costs.start(size)), self.lower, self.upper)

    def inside(self, x: Array) -> Array:
        """The nearest point at which the costs are defined."""
        x = np.clip(x, self.lower, self.upper)
        x[: self.costs.size] = np.clip(x[: self.costs.size], *self.costs.reach)
        return x

    def differences(self, prices: np.ndarray) -> Array:
        """What a unit of each variable earns at these prices."""
        return self.gains * prices[self.links[1]] - prices[self.links[0]]

    def imbalance(self, x: Array, supply: Array) -> Array:
        return self.incidence @ (self.weights * x) + supply

    def with_tolls(self, tolls: Array | None) -> "Problem":
        """The same problem with other tolls. It shares this one's matrix."""
        other = copy.copy(self)
        vars(other).update(tolls=tolls, incidence=self.incidence, rows=self.rows)
        return other

    def holding(self, mask: np.ndarray) -> "Problem":
        """The same problem with the variables of this mask held at zero, which is their lower bound."""
        return replace(self, upper=np.where(mask, 0.0, self.upper), tolls=np.where(mask, 0.0, self.all_tolls))

    def keeping(self, mask: np.ndarray) -> "Problem":
        """The problem in the variables of this mask alone."""
        costs = self.costs.take(np.flatnonzero(mask[: self.costs.size]))
        names = "weights", "lower", "upper", "tolls", "gains", "stiffness"
        arrays = {name: values[mask] for name in names if np.ndim(values := getattr(self, name))}
        return replace(self, links=self.links[:, mask], costs=costs, **arrays)
