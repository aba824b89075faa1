"""Reads an edge table into the arguments of a network."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import BUILT_IN, BoundedQuadratic, Concave, Cost, Linear, Quadratic
from priceflow.costs.group import CostGroup, parameter_names
from priceflow.costs.hydraulic import hydraulic_family
from priceflow.files import plugins
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Table
from priceflow.validation.arrays import Array, Indices, first_true
from priceflow.validation.errors import InputError, listing, located, unknown
from priceflow.validation.labels import fold

EDGE = ("edge",)
SOURCE = ("source", "from")
TARGET = ("target", "to")
COST = ("cost",)
REQUIRED = (SOURCE, TARGET, COST)
# Values that say "none" in a column that the row's cost does not have.
_NEUTRAL = {"offset": 0.0, "capacity": np.inf, "upper": np.inf, "lower": -np.inf}
# The enforced plant's columns. Each has its own name first, and then the others that it answers to.
TRANSPORT = {"efficiency": ("efficiency",), "delay": ("delay", "lead_time", "lead time", "leadtime", "travel_time")}
_HINTS = {
    "loss": "Give the share that arrives as `efficiency`",
    "losses": "Give the share that arrives as `efficiency`",
    **dict.fromkeys(("price", "unit_cost", "marginal_cost"), "The price of each unit sent is `toll`"),
    **dict.fromkeys(("max", "limit", "max_flow"), "The largest flow is `upper`"),
}

Families = Iterable[type[Cost]] | Mapping[str, type[Cost]]


@dataclass(frozen=True)
class EdgeList:
    """The edges that a table lists. `table` can say where an edge stood, and holds the notes on its reading."""

    ends: list[tuple[str, str]]
    costs: EdgeCosts
    edges: list[str]
    nodes: Iterable[str] | None
    table: Table
    efficiency: Array | None = None
    delay: Array | None = None

    @property
    def names(self) -> list[str]:
        """Of the nodes."""
        return list(dict.fromkeys(name for pair in self.ends for name in pair))


def _key(name: str) -> str:
    return fold(name).replace(" ", "").replace("-", "").replace("_", "")


def _other_family(name: str) -> type[Cost] | None:
    """An installed family, or one that a network from an EPANET or MATPOWER file brings into its edge table."""
    for point in plugins.installed("priceflow.costs").values():
        if _key(point.name) == _key(name):
            return plugins.load_entry_point(point, Cost)
    return {Linear.name: Linear, Concave.name: Concave}.get(_key(name)) or hydraulic_family(name)


def _families(table: Table, names: list[str], own: Families) -> dict[str, type[Cost]]:
    """The family of each distinct name in the `cost` column."""
    own = own if isinstance(own, Mapping) else list(own)
    for family in own.values() if isinstance(own, Mapping) else own:
        if not (isinstance(family, type) and issubclass(family, Cost)):
            raise InputError(f"`costs` takes subclasses of priceflow.Cost, not {family!r}")
    named = dict(own) if isinstance(own, Mapping) else {family.name: family for family in own}
    known = {_key(name): family for name, family in (BUILT_IN | named).items()}
    found = {}
    for name in dict.fromkeys(names):
        if _key(name) not in known:
            family = _other_family(name)
            if family is None:
                problem = unknown("cost", name, [*BUILT_IN, Linear.name, *named, *plugins.installed("priceflow.costs")])
                if is_number(name):
                    problem += ". `cost` names a family, and its numbers go in columns such as `weight`"
                raise InputError(f"{table.place(names.index(name))}: {problem}")
            known[_key(name)] = family
        found[name] = known[_key(name)]
    # Quadratic edges whose bounds turn out to be empty become plain ones again.
    return {name: BoundedQuadratic if family is Quadratic else family for name, family in found.items()}


def _or_default(numbers: Array, default: float) -> Array:
    """An empty cell is NaN."""
    return np.where(np.isnan(numbers), default, numbers)


def _group(table: Table, edges: Sequence[str], family: Any, rows: Indices, numbers: dict[str, Array]) -> CostGroup:
    """The costs of these rows, which are of one family. They may neither lack a parameter nor have another's."""

    def refuse(mask: np.ndarray, reason: str) -> None:
        if mask.any():
            row = rows[mask.argmax()]
            raise InputError(f"{table.place(row)}: edge {edges[row]!r}: the cost {family.name!r} {reason}")

    values = {}
    for field in fields(family):
        given = numbers[fold(field.name)][rows] if fold(field.name) in numbers else np.full(len(rows), np.nan)
        if field.default is MISSING:
            refuse(np.isnan(given), f"needs a {field.name}")
        values[field.name] = given if field.default is MISSING else _or_default(given, field.default)
    for name, column in numbers.items():
        if name not in ("toll", *map(fold, values)):
            unused = ~np.isnan(column[rows]) & (column[rows] != _NEUTRAL.get(name, np.nan))
            wholly_unused = unused.sum() == (~np.isnan(column)).sum()
            spare = f". {table.how_to_ignore(name)}" if wholly_unused else ""
            refuse(unused, f"has no {name}, so it would be ignored. Its parameters are {listing(values)}{spare}")
    with located(table.place(rows[0])):
        return CostGroup(rows, family(**values))


def _capacity_as_upper(numbers: dict[str, Array], linear: np.ndarray) -> None:
    """On a linear edge with no `upper`, a `capacity` is that."""
    if "capacity" in numbers:
        upper = numbers.setdefault("upper", np.full(len(linear), np.nan))
        moved = linear & np.isnan(upper)
        upper[moved] = numbers["capacity"][moved]
        numbers["capacity"][moved] = np.nan


def known_columns(kinds: Iterable[str], costs: Families) -> list[str]:
    """Every column that means something in a table whose costs are named `kinds`."""
    own = [*(costs.values() if isinstance(costs, Mapping) else costs), *map(_other_family, kinds)]
    families = [
        family for family in (*BUILT_IN.values(), *own) if isinstance(family, type) and issubclass(family, Cost)
    ]
    return [*EDGE, *COST, *dict.fromkeys(fold(name) for family in families for name in parameter_names(family))]


def _read_costs(table: Table, edges: list[str], families: list[type[Cost]], parameters: Iterable[str]) -> EdgeCosts:
    """Each edge has one of the `families`. Any of the `parameters` may be a column."""
    positions = {family: k for k, family in enumerate(dict.fromkeys(families))}
    codes = np.array([positions[family] for family in families])
    masks = {family: codes == k for family, k in positions.items()}

    def edges_with(parameter: str) -> np.ndarray:
        mask = np.full(len(edges), parameter == "toll")
        for family, own in masks.items():
            stated = Quadratic if family is BoundedQuadratic else family
            if parameter in map(fold, parameter_names(stated)):
                mask |= own
        return mask

    columns = {name: table.find([name]) for name in parameters}
    numbers = {name: table.optional_numbers(column, edges_with(name)) for name, column in columns.items() if column}
    if Linear in masks:
        _capacity_as_upper(numbers, masks[Linear])
    groups = [_group(table, edges, family, np.flatnonzero(own), numbers) for family, own in masks.items()]
    tolls = _or_default(numbers.get("toll", np.zeros(len(edges))), 0.0)
    if (row := first_true(np.isinf(tolls))) is not None:
        raise InputError(f"{table.place(row)}: edge {edges[row]!r}: the toll is not finite")
    for group in groups:
        if "toll" in map(fold, group.parameters):
            tolls[group.edges] = 0  # the family charges it itself
    return EdgeCosts(groups, tolls if tolls.any() else None)


def _transport_column(table: Table, column: str | None, default: float) -> Array | None:
    if column is None:
        return None
    every_edge = np.ones(len(table.lines), dtype=bool)
    return _or_default(table.optional_numbers(column, every_edge), default)


def read_edges(table: Table, costs: Families = (), nodes: Iterable[str] | None = None) -> EdgeList:
    """`costs` are the user's own families, and `nodes` gives the order of the nodes."""
    sources, targets, cost_names = (table.names(table.require(aliases)) for aliases in REQUIRED)
    named = table.find(EDGE)
    edges = table.names(named) if named else [str(k + 1) for k in range(len(sources))]
    families = _families(table, cost_names, costs)
    every_family = *BUILT_IN.values(), *families.values()
    parameters = dict.fromkeys(fold(name) for family in every_family for name in parameter_names(family))
    # A cost of the user's own may have a parameter of the same name.
    unclaimed = {name: [alias for alias in aliases if alias not in parameters] for name, aliases in TRANSPORT.items()}
    transport = table.find_numbers(unclaimed)
    valid = [*EDGE, *SOURCE, *TARGET, *COST, *parameters]
    table.allow_only(valid, also=list(filter(None, transport.values())), suggested=list(TRANSPORT), hints=_HINTS)
    return EdgeList(
        ends=list(zip(sources, targets, strict=True)),
        costs=_read_costs(table, edges, [families[name] for name in cost_names], parameters),
        edges=edges,
        nodes=nodes,
        table=table,
        efficiency=_transport_column(table, transport["efficiency"], 1.0),
        delay=_transport_column(table, transport["delay"], 0.0),
    )
