"""Finds a table's values: which column, or which name in a long table, goes to which node or edge."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from priceflow.files.text import section, text_value
from priceflow.formats.intervals import Stamps
from priceflow.formats.time_columns import has_time_header, is_day, is_moment, mostly, note_unused, time_columns
from priceflow.supply.uncertainty import PROBABILITY
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Published, Table, TableOptions, read_table
from priceflow.validation.arrays import Array, Indices, finite_number, first_true
from priceflow.validation.errors import InputError, listing, located, unknown
from priceflow.validation.labels import Names, fold

_PROBABILITY = re.compile(rf"{PROBABILITY}(?: ?[(\[].*[)\]])?")
_CHANCE = re.compile(r"prob|chance|likelihood")


def _stated_columns(keys: dict[str, Any]) -> dict[str, str]:
    stated = keys.get("columns", {})
    if not isinstance(stated, dict) or ("columns" in keys and not stated):
        raise InputError(f'columns must be a table such as {{ "Used (kWh)" = "home" }}, not {stated!r}')
    with located("columns"):
        return {header: text_value(name, repr(header)) for header, name in stated.items()}


def _long_headers(keys: dict[str, Any]) -> list[str]:
    """The header of the names and that of the values, if the table is long."""
    if "long" not in keys:
        return []
    with located("long"):
        long = section(keys["long"], ["names", "values"], ["names", "values"])
        return [text_value(long[key], key) for key in ("names", "values")]


def _open(path: Path, keys: dict[str, Any], names: Names, picked: set[str]) -> Table:
    def score(cells: Any) -> float:
        """How much a row looks like the header. Data may name a node by chance, and a title may say "Date"."""
        if cells[0] and not any(cells[1:]):
            return -0.5
        named = any(fold(cell) in picked if picked else names.find(cell) is not None for cell in cells if cell)
        if has_time_header(cells, keys):
            return 2.0 if named else 0.5
        return 1.0 if named and not (is_number(cells[0]) or is_moment(cells[0])) else 0.0

    return read_table(path, score, TableOptions.take(keys), Published(is_moment, picked))


def _earlier_equals(keys: Indices) -> Indices:
    """For each key, how many equal ones come before it."""
    order = keys.argsort(kind="stable")
    in_order = keys[order]
    counts = np.empty(len(keys), dtype=np.intp)
    counts[order] = np.arange(len(keys)) - in_order.searchsorted(in_order)
    return counts


class ValueColumns:
    """A table whose columns have been given their roles.

    Its `labels` are the headers of its values, or the names in a long table. Each goes to one of the `positions` among
    the `names`, after it is multiplied by one of the `factors`. In a long table, `series` has each row's label.
    """

    def __init__(self, path: Path, keys: dict[str, Any], names: Names) -> None:
        self._keys = keys
        self._names = names
        stated = _stated_columns(keys)
        self._has_outcomes = keys.get("random") == "outcomes" and names.find(PROBABILITY) is None
        weights = [header for header, name in stated.items() if name == PROBABILITY and self._has_outcomes]
        with located("columns"):
            self._stated = {header: names(name) for header, name in stated.items() if header not in weights}
        long = _long_headers(keys)
        picked = {fold(header) for header in [*(long or self._stated), *weights]}
        table = self.table = _open(path, keys, names, picked)
        self._long = [table.require([header]) for header in long]
        self._name_column, self._value_column = self._long or ("", "")
        self.probability = self._probability_column(weights)
        self.series = np.zeros(len(table.lines), dtype=np.intp)
        self.ignored: list[str] = []
        found = self._choose_rows() if long else {}

        def is_value(header: str) -> bool:
            is_picked = fold(header) in picked if picked else header in names.names
            return is_picked or header == self.probability

        self.timing = time_columns(self.table, keys, is_value, len(found) or 1)
        spare = [name for name in self.table.columns if name not in (*self.timing, *self._long, self.probability)]
        self.remedy = "" if long else self._long_remedy(spare)
        found = found or self._choose_columns(spare)
        self.labels = list(found)
        self.positions = list(found.values())
        self.factors = self._factors(keys.get("scale", 1.0))
        unused = [name for name in spare if long or name not in found]
        self._drop([name for name in unused if name in self.table.columns])
        self.ignored += [name for name in self.table.headers if name not in self.table.columns]

    def _probability_column(self, weights: list[str]) -> str | None:
        if weights:
            return self.table.require(weights)
        headers = [name for name in self.table.columns if _PROBABILITY.fullmatch(fold(name))]
        return self.table.find(headers) if self._has_outcomes and headers else None

    def _choose_rows(self) -> dict[str, int]:
        """Keep the rows of a long table whose names are wanted, and give each name's position."""
        table, names = self.table, self._names
        cells = table.names(self._name_column)
        present = Names(list(dict.fromkeys(cells)), "name")
        ignored = {fold(str(name)) for name in self._keys.get("ignore_columns", ())}
        with located(f"{table.source}, column {self._name_column!r}"):
            found = {present.names[present(label)]: position for label, position in self._stated.items()}
            for label in () if found else (label for label in present.names if fold(label) not in ignored):
                if (position := names.find(label)) is None:
                    raise InputError(f"{unknown(names.kind, label, names.names)}. Pick the names with `columns`")
                found[label] = position
        numbers = {label: k for k, label in enumerate(found)}
        series = np.array([numbers.get(cell, -1) for cell in cells])
        self.ignored = [label for label in present.names if label not in found]
        if self.ignored:
            self.table = table.take(np.flatnonzero(series >= 0).tolist())
        self.series = series[series >= 0]
        return found

    def _long_remedy(self, spare: list[str]) -> str:
        """The end of a refusal, if the table looks as if it had a row for each time and name."""
        columns = self.table.columns
        times = list(zip(*(columns[name] for name in self.timing), strict=True))
        if len(set(times)) == len(times):
            return ""
        numeric = [name for name in spare if mostly(columns[name], is_number)]
        for name in sorted(spare, key=numeric.__contains__):
            labels = set(columns[name])
            if 1 < len(labels) < len(times) and len(set(zip(times, columns[name], strict=True))) > len(set(times)):
                values = next((other for other in reversed(numeric) if other != name), "HEADER")
                key = f'long = {{ names = "{name}", values = "{values}" }}'
                remedy = f". If it has a row for each time and name, set {key}"
                if name in numeric and mostly(columns[self.timing[0]], is_day):
                    key = f'time_column = ["{self.timing[0]}", "{name}"]'
                    remedy += f". If {name!r} numbers the periods of each day, set {key}"
                return remedy
        return ""

    def _choose_columns(self, spare: list[str]) -> dict[str, int]:
        table, names = self.table, self._names
        try:
            found = {table.require([header]): position for header, position in self._stated.items()}
            for header in () if found else spare:
                if (position := names.find(header)) is None:
                    table.pass_over(header, names.names, unknown(names.kind, header, names.names))
                elif position in found.values():
                    raise InputError(
                        f"{table.source}: two columns, one of them {header!r}, both give {names.names[position]!r}. "
                        "To add them up, give both to it in `columns`"
                    )
                else:
                    found[header] = position
        except InputError as error:
            raise InputError(f"{error}{self.remedy}") from None
        if not found:
            table.notes.append(f"{table.source}: it has no column for any {names.kind}, so no value is read from it")
        return found

    def _factors(self, scale: Any) -> Array:
        """A key of `scale` is a node or an edge that has a column, or else a header."""
        if not isinstance(scale, dict):
            return np.full(len(self.labels), finite_number(scale, "scale"))
        factors = np.ones(len(self.labels))
        headers = Names(self.labels, "header")
        for name, factor in scale.items():
            with located("scale"):
                node = self._names.find(name)
                chosen = np.array([position == node for position in self.positions], dtype=bool)
                if not chosen.any() and headers.find(name) is None:
                    raise InputError(f"the table has no column for {name!r}. It has {listing(map(repr, self.labels))}")
                factors[chosen if chosen.any() else headers(name)] *= finite_number(factor, repr(name))
        return factors

    def _drop(self, unused: list[str]) -> None:
        """Whatever these columns say about time or chance, the user is told."""
        table = self.table
        note_unused(table, unused)
        self.unused_numbers = [name for name in unused if mostly(table.columns[name], is_number)]
        for header in () if self._has_outcomes else filter(lambda name: _CHANCE.search(fold(name)), unused):
            table.notes.append(f'{table.source}: the column {header!r} is not used, since `random` is not "outcomes"')
        table.columns = {name: cells for name, cells in table.columns.items() if name not in unused}

    def is_void(self, row: int) -> bool:
        return self.table.is_void(row, [self._value_column] if self._long else self.labels)

    def in_samples(self, stamps: Stamps) -> tuple[Stamps, Indices]:
        """The stamps of the samples, and for each sample and label the row that has its value, or −1 if none has.

        In a long table, a sample has the first row of each name at one time. Any second ones make another sample.
        """
        if not self._long:
            return stamps, np.broadcast_to(stamps.rows[:, None], (len(stamps.rows), len(self.labels)))
        series = self.series[stamps.rows]
        _, moments = np.unique(stamps.times, return_inverse=True)
        repeats = _earlier_equals(moments * len(self.labels) + series)
        _, firsts, samples = np.unique(moments * (repeats.max() + 1) + repeats, return_index=True, return_inverse=True)
        cells = np.full((len(firsts), len(self.labels)), -1)
        cells[samples, series] = stamps.rows
        return stamps.take(firsts), cells

    def _part(self, rows: Indices) -> Table:
        is_whole = np.array_equal(rows, np.arange(len(self.table.lines)))
        return self.table if is_whole else self.table.take(rows.tolist())

    def numbers(self, cells: Indices, *, infinite: bool) -> Array:
        """Those in these rows, as the file has them, with a column for each label."""
        if not self._long:
            table = self._part(cells[:, 0]) if self.labels else self.table
            columns = [table.numbers(label, infinite=infinite) for label in self.labels]
            return np.reshape(columns, (len(columns), len(cells))).T
        if (k := first_true(cells.ravel() < 0)) is not None:
            sample, column = divmod(k, len(self.labels))
            place = self.table.place(cells[sample].max())
            raise InputError(f"{place}: {self.labels[column]!r} has no row at this time. A gap is never filled in")
        return self._part(cells.ravel()).numbers(self._value_column, infinite=infinite).reshape(cells.shape)

    def probabilities(self, cells: Indices) -> Array:
        """Those of each sample. A header with % has them in hundredths."""
        assert self.probability
        rows = cells if self._long else cells[:, :1]
        chances = self._part(rows.ravel()).numbers(self.probability).reshape(rows.shape)
        if (k := first_true(np.ptp(chances, axis=1) > 0)) is not None:
            raise InputError(f"{self.table.place(rows[k, 0])}: the names in this outcome have different probabilities")
        return chances[:, 0] / (100 if re.search("%|percent", fold(self.probability)) else 1)
