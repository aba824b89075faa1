"""What each node is: a store, a junction or a reservoir."""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from priceflow.validation.arrays import Array, finite_number, first_true, positive_number
from priceflow.validation.errors import InputError, nearest, unknown
from priceflow.validation.labels import Names

if TYPE_CHECKING:
    import pandas as pd


END_RULES = ("target", "at-least", "free")


def _check_penalties(kind: "Store | Junction") -> None:
    for name in ("shortage", "spill"):
        if getattr(kind, name) is not None:
            positive_number(getattr(kind, name), name, or_zero=True)


@dataclass(frozen=True)
class Store:
    """A node that holds goods. Any argument after `target` chooses the plant that enforces its limits.

    Args:
        min, max: The limits of its level.
        target: Where it should rest. The default is half way between its limits, or as near 0 as they allow.
        holding: The cost of keeping one unit for one unit of time. It is paid only above a level of zero.
        leak: The share of its level that is lost in one unit of time.
        end: Where it must end: at its "target", "at-least" there, or "free".
        price: What each unit that it gains over the run is worth at the end.
        shortage, spill: The price of each unit that it lacks, or cannot hold. The default is the scenario's.
        backlog: The cost of each unit by which its level is below zero, for one unit of time.
    """

    min: float = -math.inf
    max: float = math.inf
    target: float | None = None
    holding: float = 0.0
    leak: float = 0.0
    end: str = "target"
    price: float = 0.0
    shortage: float | None = None
    spill: float | None = None
    backlog: float = 0.0

    def __post_init__(self) -> None:
        for name, unlimited in (("min", -math.inf), ("max", math.inf), ("target", None)):
            if getattr(self, name) != unlimited:
                finite_number(getattr(self, name), name)
        finite_number(self.holding, "holding")
        finite_number(self.price, "price")
        positive_number(self.backlog, "backlog", or_zero=True)
        if positive_number(self.leak, "leak", or_zero=True) > 1:
            raise InputError(f"leak is a share of the level, so it must be at most 1, not {self.leak:g}")
        if self.end not in END_RULES:
            raise InputError(unknown("end", self.end, END_RULES))
        _check_penalties(self)
        if self.min > self.max:
            raise InputError(f"min ({self.min:g}) must not be above max ({self.max:g})")
        if self.target is None:
            middle = (self.min + self.max) / 2
            object.__setattr__(self, "target", middle if math.isfinite(middle) else min(max(0.0, self.min), self.max))
        elif not self.min <= self.target <= self.max:
            raise InputError(f"target ({self.target:g}) is outside the limits, {self.min:g} to {self.max:g}")


@dataclass(frozen=True)
class Junction:
    """A node that holds nothing, so that its inflow and its outflow should balance.

    Args:
        shortage, spill: The price of each unit that it lacks, or has too much, on the enforced plant.
    """

    shortage: float | None = None
    spill: float | None = None

    def __post_init__(self) -> None:
        _check_penalties(self)


@dataclass(frozen=True)
class Reservoir:
    """A node that gives or takes any amount, such as a river or the public grid.

    Args:
        price: What it charges for each unit, and pays for each unit that it is sent.
    """

    price: float = 0.0

    def __post_init__(self) -> None:
        finite_number(self.price, "price")


Kind = Store | Junction | Reservoir
KINDS: dict[str, Any] = {"store": Store, "junction": Junction, "reservoir": Reservoir}
# The arguments that the paper's plant knows, and those that choose the enforced one.
PAPERS_COLUMNS = ("min", "max", "target", "price")
ENFORCED_COLUMNS = ("holding", "leak", "end", "shortage", "spill", "backlog")
_DIGITS = re.compile(r"\d+")
_MOST_COMPARISONS = 200_000


class Kinds:
    """The kinds of all the nodes, as arrays.

    There is the array `kind`, and one for each argument of a Store. An unset penalty is NaN.

    A node that is not `listed` is a store with no limits. With none listed, the network is the paper's. `enforcing`
    names the arguments in use that only the enforced plant knows.
    """

    def __init__(self, nodes: Sequence[str], listed: Mapping[Any, Kind] | None = None) -> None:
        if not isinstance(listed, Mapping | None):
            raise InputError("kinds must map nodes to Store(...), Junction() or Reservoir(...), or be a data frame")
        self.nodes = tuple(nodes)
        self.listed: dict[str, Kind] = {}
        self.kind = np.array(["store"], dtype=object).repeat(len(nodes))
        self.min = np.full(len(nodes), -np.inf)
        self.max = np.full(len(nodes), np.inf)
        self.target, self.price = np.zeros((2, len(nodes)))
        self.junctions, self.reservoirs = np.zeros((2, len(nodes)), dtype=bool)
        self.holding, self.backlog, self.leak = np.zeros((3, len(nodes)))
        self.shortage, self.spill = np.full((2, len(nodes)), np.nan)
        self.end = np.array(["target"], dtype=object).repeat(len(nodes))
        used: dict[str, None] = {}
        find = Names(nodes if listed else (), "node")
        for name, kind in (listed or {}).items():
            if not isinstance(kind, Kind):
                raise InputError(f"node {name!r}: expected Store(...), Junction() or Reservoir(...), not {kind!r}")
            i = find(name)
            self.listed[nodes[i]] = kind
            self.kind[i] = type(kind).__name__.lower()
            self.junctions[i] = isinstance(kind, Junction)
            self.reservoirs[i] = isinstance(kind, Reservoir)
            for field in fields(kind):
                value = getattr(kind, field.name)
                getattr(self, field.name)[i] = np.nan if value is None else value
                needs_enforcing = field.name in ENFORCED_COLUMNS or (field.name == "price" and isinstance(kind, Store))
                if needs_enforcing and value != field.default:
                    used[field.name] = None
        self.enforcing = tuple(used)
        self.stores = ~(self.junctions | self.reservoirs)
        self.limited = np.isfinite(self.min) | np.isfinite(self.max)
        # The nodes that must balance at all times: the junctions, and the stores with no room between their limits.
        self.rigid = self.junctions | (self.min == self.max)
        # The stores with two limits and room between them.
        self.tanks = np.isfinite(self.max - self.min) & ~self.rigid

    @property
    def absorbing(self) -> bool:
        """Whether something takes up a supply that does not sum to zero."""
        return bool(self.enforcing) or (bool(self.listed) and not self.rigid.all())

    @property
    def shares(self) -> Array:
        """Each node's share of a surplus. The first reservoir takes it all, or else the stores by their ranges."""
        ranges = np.where(self.stores, self.max - self.min, 0)
        if self.reservoirs.any():
            ranges = 1.0 * (np.arange(len(ranges)) == self.reservoirs.argmax())
        elif np.isinf(ranges).any():
            ranges = 1.0 * np.isinf(ranges)
        return ranges / (ranges.sum() or 1)

    def changed(
        self,
        *,
        price: Array | None = None,
        holding: Array | None = None,
        backlog: Array | None = None,
        shortage: Array | None = None,
        spill: Array | None = None,
    ) -> "Kinds":
        """The same nodes with other prices."""
        other = copy.copy(self)
        other.price = self.price if price is None else price
        other.holding = self.holding if holding is None else holding
        other.backlog = self.backlog if backlog is None else backlog
        other.shortage = self.shortage if shortage is None else shortage
        other.spill = self.spill if spill is None else spill
        return other

    def priced(self, shortage: float, spill: float) -> "Kinds":
        """A copy in which every node that has no penalties of its own has these."""
        shortages = np.where(np.isnan(self.shortage), shortage, self.shortage)
        return self.changed(shortage=shortages, spill=np.where(np.isnan(self.spill), spill, self.spill))

    @property
    def end_prices(self) -> tuple[Array, Array]:
        """What each node pays for a unit by which it ends below its target, and for one above."""
        below = np.where(self.stores & (self.end != "free"), self.shortage, 0.0)
        return below, np.where(self.stores & (self.end == "target"), self.spill, 0.0)

    def misspellings(self) -> Iterator[str]:
        """A note for each node that is not listed, but has a near namesake that is. Numbers in names do not count."""
        if not self.listed:
            return
        stems = {_DIGITS.sub("", name): name for name in self.listed}
        unlisted = (name for name in self.nodes if name not in self.listed and _DIGITS.sub("", name) not in stems)
        for name in islice(unlisted, _MOST_COMPARISONS // len(stems) + 1):
            if close := nearest(_DIGITS.sub("", name), stems, 0.75):
                yield (
                    f"the node {name!r} is not in the node table, so it is a store with no limits. "
                    f"Is it a misspelling of {stems[close]!r}?"
                )

    def resting(self, levels: Array) -> Array:
        """Where these levels should come to rest: the targets, and without a reservoir, a share of what is over.

        A store whose share would take it past a limit leaves the rest to the others, as long as they have room.
        """
        if self.reservoirs.any():
            return self.target.copy()
        resting = self.target + self.shares * (levels - self.target).sum()
        for _ in range(len(resting)):
            within = np.clip(resting, self.min, self.max)
            over = (resting - within).sum()
            roomy = self.stores & (within < self.max if over > 0 else within > self.min)
            if not (over and roomy.any()):
                break
            resting = within + over * roomy / roomy.sum()
        return resting

    def start(self, given: Array, stated: np.ndarray) -> Array:
        """The initial storage: `given` where it is `stated`, and elsewhere the target."""
        levels = np.where(stated, given, self.target)
        if (i := first_true(~self.stores & (levels != 0))) is not None:
            raise InputError(f"{self.nodes[i]!r} is a {self.kind[i]}, which starts with nothing, not {levels[i]:g}")
        return levels

    def to_pandas(self) -> "pd.DataFrame":
        """The node table."""
        import pandas as pd

        columns: dict[str, Any] = {"node": list(self.nodes), "kind": self.kind}
        for name in dict.fromkeys([*PAPERS_COLUMNS, *self.enforcing]):
            values = getattr(self, name)
            applies = np.array([name in arguments(kind) for kind in self.kind])
            if name == "price":
                applies &= self.reservoirs | (values != 0)
            columns[name] = pd.Series(values).where(applies)
        return pd.DataFrame(columns)


@cache
def arguments(kind: str) -> tuple[str, ...]:
    """Those of the kind of this name, or none if there is no such kind."""
    return tuple(field.name for field in fields(KINDS[kind])) if kind in KINDS else ()
