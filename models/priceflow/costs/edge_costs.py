"""The costs of all edges of a network, evaluated family by family."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from priceflow.costs.families import Cost, Quadratic
from priceflow.costs.group import CostGroup, parameter_names
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError


class EdgeCosts:
    """Every method takes and returns one value for each edge."""

    def __init__(self, groups: Iterable[CostGroup]) -> None:
        self.groups = tuple(group for group in groups if len(group.edges))
        self.size = sum(len(group.edges) for group in self.groups)
        self.lower = self._gather([group.lower for group in self.groups])
        self.upper = self._gather([group.upper for group in self.groups])

    @classmethod
    def of(cls, costs: Cost | Sequence[Cost], size: int) -> "EdgeCosts":
        """From one cost for all edges, whose parameters may be arrays, or from a cost for each."""
        if isinstance(costs, Cost):
            return cls([CostGroup(np.arange(size), costs)])
        members: dict[type[Cost], list[int]] = {}
        for edge, cost in enumerate(costs):
            if not isinstance(cost, Cost):
                raise InputError(f"expected a cost such as Quadratic(weight=1), not {cost!r}")
            members.setdefault(type(cost), []).append(edge)
        groups = []
        for family, edges in members.items():
            values = {name: [getattr(costs[k], name) for k in edges] for name in parameter_names(family)}
            groups.append(CostGroup(np.array(edges), family(**values)))
        return cls(groups)

    def _gather(self, parts: Sequence[np.ndarray]) -> Array:
        result = np.empty(self.size)
        for group, part in zip(self.groups, parts, strict=True):
            result[group.edges] = part
        return result

    def _primal(self, key: str, flows: Array, outside: float) -> Array:
        with np.errstate(all="ignore"):
            values = self._gather([group.tapes[key](flows[group.edges]) for group in self.groups])
        return np.where((self.lower < flows) & (flows < self.upper), values, outside)

    def value(self, flows: Array) -> Array:
        """P(λ), infinite outside the domain."""
        return self._primal("primal", flows, np.inf)

    def gradient(self, flows: Array) -> Array:
        """∇P(λ), NaN outside the domain."""
        return self._primal("gradient", flows, np.nan)

    def curvature(self, flows: Array) -> Array:
        """P″(λ), NaN outside the domain."""
        return self._primal("curvature", flows, np.nan)

    def g(self, differences: Array) -> Array:
        """The flows at the price differences z = Bᵀζ."""
        return self._gather([group.flow(differences[group.edges]) for group in self.groups])

    def h(self, differences: Array) -> Array:
        """The diagonal of H = g′(z)."""
        return self._gather([group.slope(differences[group.edges]) for group in self.groups])

    @cached_property
    def interior(self) -> Array:
        """Flows well inside the bounds: zero wherever that is."""
        return self._gather([group.interior for group in self.groups])

    def start(self, size: float) -> Array:
        """Flows inside the bounds, and within `size` of idle however wide those are."""
        reach = np.maximum(size, 1e-3 * np.abs(self.idle))
        return np.clip(self.interior, self.idle - reach, self.idle + reach)

    @cached_property
    def idle(self) -> Array:
        """The flow within the bounds that is nearest to zero. Utilisation is measured from it."""
        return np.clip(0.0, self.lower, self.upper)

    def utilisation(self, flows: Array) -> Array:
        """|λ|/capacity, with each direction's own capacity. Infinite the wrong way down a one-way line."""
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.abs(np.where(flows > self.idle, self.upper, self.lower) - self.idle)
            return np.where(flows == self.idle, 0.0, np.abs(flows - self.idle) / room)

    @property
    def closed(self) -> np.ndarray:
        """The edges whose bounds are both zero."""
        return (
            (self.lower == 0) & (self.upper == 0) & self._gather([group.defined for group in self.groups]).astype(bool)
        )

    def idling(self, mask: np.ndarray) -> "EdgeCosts":
        """These costs, with a plain parabola around zero on the edges in `mask`."""
        if not mask.any():
            return self
        kept = [group.select(~mask[group.edges], group.edges[~mask[group.edges]]) for group in self.groups]
        return EdgeCosts([*kept, CostGroup(np.flatnonzero(mask), Quadratic(1.0))])

    def select(self, edges: Indices) -> "EdgeCosts":
        """The costs of `edges` alone, in that order."""
        position = np.full(self.size, -1)
        position[edges] = np.arange(len(edges))
        moved = [(group, position[group.edges]) for group in self.groups]
        return EdgeCosts(group.select(new >= 0, new[new >= 0]) for group, new in moved)
