"""Reads a node table into the kinds of the nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from priceflow.network.kinds import END_RULES, KINDS, PAPERS_COLUMNS, Kind, arguments
from priceflow.tables.table import Table
from priceflow.validation.errors import InputError, nearest, unknown
from priceflow.validation.labels import Names, fold

# The enforced plant's columns of numbers. Each has its own name first, and then the others that it answers to.
_ENFORCED = (
    ("holding", "holding_cost", "holding cost"),
    ("leak", "self_discharge", "decay"),
    ("shortage", "shortage_cost", "shortage cost", "stockout_cost"),
    ("spill", "spill_cost", "spill cost"),
    ("backlog", "backlog_cost", "backlog cost", "backorder_cost"),
)
_HINTS = {
    "capacity": "A store's limits are `min` and `max`",
    "efficiency": "Give `efficiency` to the edges that fill and empty the store",
    "initial": "Initial levels go under [initial] in the scenario",
    "demand": "Demand is a negative supply, in a [[supply]] table",
}


def _end_rules(table: Table) -> list[str] | None:
    """The column `end`, unless it holds remarks."""
    column = table.find(["end"])
    if column is None:
        return None
    words = [fold(cell).replace(" ", "-").replace("_", "-") for cell in table.columns[column]]
    if not any(nearest(word, END_RULES, 0.8) for word in set(words)):
        return None
    table.mark_text([column])
    return ["" if word == "-" else word for word in words]


def _kind(word: str, values: dict[str, Any]) -> Kind:
    kind = fold(word) or "store"
    if kind not in KINDS:
        raise InputError(unknown("kind", word, KINDS))
    for key, value in values.items():
        # A spreadsheet often has a zero, or an infinite limit, where a column does not apply.
        if key not in arguments(kind) and key != "end" and value != 0 and np.isfinite(value):
            owners = " or ".join(other for other in KINDS if key in arguments(other))
            raise InputError(f"a {kind} has no {key}. Only a {owners} does")
    return KINDS[kind](**{key: value for key, value in values.items() if key in arguments(kind)})


def read_kinds(table: Table, nodes: Sequence[str]) -> dict[str, Kind]:
    names = table.names(table.require(["node"]))
    columns = {name: table.find([name]) for name in PAPERS_COLUMNS}
    ends = _end_rules(table)
    columns |= table.find_numbers({aliases[0]: aliases for aliases in _ENFORCED})
    later = [column for column in columns.values() if column] + (["end"] if ends else [])
    suggested = [aliases[0] for aliases in _ENFORCED]
    table.allow_only(["node", "kind", *PAPERS_COLUMNS], also=later, suggested=suggested, hints=_HINTS)
    kind_column = table.find(["kind"])
    words = table.columns[kind_column] if kind_column else [""] * len(names)
    numbers = {}
    for name, column in columns.items():
        if column:
            applies = np.array([name in arguments(fold(word) or "store") for word in words])
            if name == "price":  # a store's is optional, and files have long had `n/a` there
                applies &= np.array([fold(word) == "reservoir" for word in words])
            numbers[name] = table.optional_numbers(column, applies)
    find = Names(nodes, "node")
    found: dict[str, Kind] = {}
    for row, (name, word) in enumerate(zip(names, words, strict=True)):
        values: dict[str, Any] = {key: float(cells[row]) for key, cells in numbers.items() if not np.isnan(cells[row])}
        if ends and ends[row]:
            values["end"] = ends[row]
        if not np.isfinite(values.get("price", 0.0)) and fold(word) != "reservoir":
            del values["price"]
        try:
            node = nodes[find(name)]
            if node in found:
                raise InputError("it is listed twice")
            found[node] = _kind(word, values)
        except InputError as error:
            raise InputError(f"{table.place(row)}: node {name!r}: {error}") from None
    return found
