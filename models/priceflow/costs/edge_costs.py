"""The costs of all edges of a network, evaluated family by family."""

import copy
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from priceflow.costs.families import HARD, Barrier, BoundedQuadratic, Concave, Cost, Linear, OpenBarrier, Quadratic
from priceflow.costs.group import CostGroup, parameter_names
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError


def _split(group: CostGroup, mask: np.ndarray, family: type[Cost]) -> list[CostGroup]:
    """The members in the mask move to another family, with the parameters that it has."""
    if not mask.any():
        return [group]
    values = {name: group.parameters[name][mask] for name in parameter_names(family)}
    return [group.select(~mask, group.edges[~mask]), CostGroup(group.edges[mask], family(**values))]


def _by_bounds(group: CostGroup) -> list[CostGroup]:
    """A barrier with no upper bound has a formula of its own, and a quadratic with no finite bound is a plain one."""
    if group.family is Barrier:
        return _split(group, group.upper == np.inf, OpenBarrier)
    if group.family is BoundedQuadratic:
        return _split(group, (group.lower == -np.inf) & (group.upper == np.inf), Quadratic)
    return [group]


class EdgeCosts:
    """The cost of each edge of a network.

    Every method takes and returns one value for each edge. `tolls`, if there are any, add toll · λ to the costs.
    """

    def __init__(self, groups: Iterable[CostGroup], tolls: Array | None = None) -> None:
        self.groups = tuple(part for group in groups for part in _by_bounds(group) if len(part.edges))
        self.size = sum(len(group.edges) for group in self.groups)
        self.tolls = tolls
        self.groups = tuple(map(self._without_linear_toll, self.groups))
        self.lower = self._gather([group.lower for group in self.groups])
        self.upper = self._gather([group.upper for group in self.groups])

    def _without_linear_toll(self, group: CostGroup) -> CostGroup:
        """The toll of a linear edge joins the other `tolls`, which leaves its P at zero."""
        if group.family is not Linear or not group.parameters["toll"].any():
            return group
        if not np.isfinite(group.parameters["toll"]).all():
            raise InputError("the toll of a linear edge must be a finite number")
        self.tolls = self.all_tolls + np.bincount(group.edges, group.parameters["toll"], self.size)
        return CostGroup(group.edges, Linear(0.0, group.parameters["lower"], group.parameters["upper"]))

    def of_family(self, *families: type[Cost]) -> np.ndarray:
        """A mask of the edges whose family is one of these."""
        return self._gather([np.full(len(g.edges), g.family in families) for g in self.groups]).astype(bool)

    @cached_property
    def hard(self) -> np.ndarray:
        """The edges whose flows may lie on their bounds."""
        return self.of_family(*HARD)

    @cached_property
    def curved(self) -> np.ndarray:
        """The edges that cost more than their tolls."""
        return ~self.of_family(Linear)

    @cached_property
    def is_linear(self) -> bool:
        """Whether all that any edge costs is its toll."""
        return all(group.family is Linear for group in self.groups)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """The lowest and the highest flow at which each cost is defined."""
        lower = np.where(self.hard, self.lower, np.nextafter(self.lower, np.inf))
        return lower, np.where(self.hard, self.upper, np.nextafter(self.upper, -np.inf))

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
        """Of one vector of flows, or of each row."""
        values = np.empty(flows.shape)
        with np.errstate(all="ignore"):
            for group in self.groups:
                values[..., group.edges] = group.tapes[key](flows.take(group.edges, axis=-1))
        lowest, highest = self.reach
        return np.where((lowest <= flows) & (flows <= highest), values, outside)

    def value(self, flows: Array) -> Array:
        """P(λ), infinite outside the domain."""
        values = self._primal("primal", flows, np.inf)
        return values if self.tolls is None else values + self.tolls * flows

    def gradient(self, flows: Array) -> Array:
        """∇P(λ), NaN outside the domain."""
        slopes = self._primal("gradient", flows, np.nan)
        return slopes if self.tolls is None else slopes + self.tolls

    def curvature(self, flows: Array) -> Array:
        """P″(λ), NaN outside the domain."""
        return self._primal("curvature", flows, np.nan)

    def g(self, differences: Array) -> Array:
        """The flows at the price differences z = Bᵀζ."""
        net = differences if self.tolls is None else differences - self.tolls
        return self._gather([group.flow(net[group.edges]) for group in self.groups])

    def h(self, differences: Array) -> Array:
        """The diagonal of H = g′(z)."""
        net = differences if self.tolls is None else differences - self.tolls
        return self._gather([group.slope(net[group.edges]) for group in self.groups])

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
        """The edges whose bounds are both zero. A hard bound closes nothing, since a table of limits may move it."""
        defined = self._gather([group.defined for group in self.groups]).astype(bool)
        return (self.lower == 0) & (self.upper == 0) & defined & ~self.hard

    def idling(self, mask: np.ndarray) -> "EdgeCosts":
        """These costs, with a plain parabola around zero on the edges in `mask`."""
        if not mask.any():
            return self
        kept = [group.select(~mask[group.edges], group.edges[~mask[group.edges]]) for group in self.groups]
        idle = CostGroup(np.flatnonzero(mask), Quadratic(1.0))
        return EdgeCosts([*kept, idle], None if self.tolls is None else np.where(mask, 0.0, self.tolls))

    @cached_property
    def open_ended(self) -> np.ndarray:
        """The barriers with no upper bound, on which g is finite only below the toll."""
        return self.of_family(OpenBarrier)

    @cached_property
    def signed(self) -> bool:
        """Whether some edge's own cost is concave."""
        return any(group.family is Concave for group in self.groups)

    def with_tolls(self, tolls: Array) -> "EdgeCosts":
        """These costs with more tolls, in an array of their own."""
        other = copy.copy(self)
        other.tolls = tolls + (0.0 if self.tolls is None else self.tolls)
        return other

    @property
    def all_tolls(self) -> Array:
        """The tolls, as zeros if there are none."""
        return np.zeros(self.size) if self.tolls is None else self.tolls

    @cached_property
    def _own_tolls(self) -> Array:
        return self._gather([group.parameters.get("toll", np.zeros(len(group.edges))) for group in self.groups])

    @property
    def linear(self) -> Array:
        """What each edge charges for a unit: the `tolls`, and the parameter `toll` of a family that has one."""
        return self.all_tolls + self._own_tolls

    def untolled(self) -> "EdgeCosts":
        """These costs without their tolls."""
        other = copy.copy(self)
        other.tolls = None
        return other

    def unbounded(self) -> "EdgeCosts":
        """These costs without their hard bounds, for a problem that states those itself."""
        if not self.hard.any():
            return self
        other = copy.copy(self)
        with suppress(AttributeError):
            del other.reach  # it follows from the bounds
        other.lower = np.where(self.hard, -np.inf, self.lower)
        other.upper = np.where(self.hard, np.inf, self.upper)
        return other

    def take(self, edges: Indices) -> "EdgeCosts":
        """The costs of `edges`, in that order. They may repeat."""
        groups = []
        for group in self.groups:
            member = np.full(self.size, -1)
            member[group.edges] = np.arange(len(group.edges))
            places = np.flatnonzero(member[edges] >= 0)
            groups.append(group.select(member[edges[places]], places))
        taken = EdgeCosts(groups, None if self.tolls is None else self.tolls[edges])
        taken.lower = self.lower[edges]
        taken.upper = self.upper[edges]
        return taken
