"""Reads tables of supplies, tolls or limits in time, as their publishers save them."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from priceflow.files.text import text_value
from priceflow.formats.periods import Periods, needed_rows
from priceflow.formats.times import has_time_header, is_moment, read_times, time_columns
from priceflow.network.graph import Network
from priceflow.network.reduction import toll_names
from priceflow.supply.clock import SECONDS, Clock
from priceflow.supply.interpolation import SpacingError, longest_allowed
from priceflow.supply.limits import STORE_LIMITS, Limits, limit_names
from priceflow.supply.samples import Samples
from priceflow.supply.timetable import TimeTable
from priceflow.supply.tolls import Tolls
from priceflow.supply.uncertainty import PROBABILITY, Past
from priceflow.tables.dates import is_date
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Published, Table, TableOptions, read_table
from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices, finite_number
from priceflow.validation.errors import InputError, located, unknown
from priceflow.validation.labels import Names, fold

EXPORT_KEYS = ("columns", "scale", "amounts", "stamps")
UNCERTAIN_KEYS = ("random", "spread", "forecast")
TOLL_KEYS = ("interpolation", "max_gap")
SAMPLE_KEYS = (*TOLL_KEYS, "slack", "share", "fit")
# The position that stands for a column of probabilities.
_PROBABILITY = -1
_STAMPS = ("start", "end")
Timed = TypeVar("Timed", Samples, Tolls, Limits)


def _given_columns(keys: dict[str, Any], names: Names) -> dict[str, int]:
    """The key `columns`, with a position among the `names` for each header."""
    given = keys.get("columns", {})
    if not isinstance(given, dict) or ("columns" in keys and not given):
        raise InputError(f'columns must be a table such as {{ "Used (kWh)" = "home" }}, not {given!r}')
    with located("columns"):
        return {header: names(text_value(name, repr(header))) for header, name in given.items()}


def _open(path: Path, keys: dict[str, Any], names: Names, picked: set[str]) -> Table:
    def is_data(cells: Sequence[str]) -> bool:
        return is_number(cells[0]) or is_moment(cells[0])

    def score(cells: Sequence[str]) -> float:
        """A row of data may name a node by chance, and a title may say "Date"."""
        if cells[0] and not any(cells[1:]):
            return -0.5
        named = any(fold(cell) in picked if picked else names.find(cell) is not None for cell in cells if cell)
        if has_time_header(cells, keys):
            return 2.0 if named else 0.5
        return 1.0 if named and not is_data(cells) else 0.0

    return read_table(path, score, TableOptions.take(keys), Published(is_moment, picked))


def _value_columns(table: Table, timing: list[str], names: Names, given: dict[str, int]) -> dict[int, str]:
    """The header for each position among the `names` that has one. Any other column leaves the table."""
    if given:
        found = {table.require([header]): position for header, position in given.items()}
        table.columns = {name: cells for name, cells in table.columns.items() if name in found or name in timing}
    else:
        found = {}
        for header in [header for header in table.columns if header not in timing]:
            if (position := names.find(header)) is None:
                table.pass_over(header, names.names, unknown(names.kind, header, names.names))
            else:
                found[header] = position
    columns: dict[int, str] = {}
    for header, position in found.items():
        if columns.setdefault(position, header) != header:
            raise InputError(
                f"{table.source}: the columns {columns[position]!r} and {header!r} both give {names.names[position]!r}"
            )
    return columns


def _factors(scale: Any, names: Names, columns: dict[int, str]) -> dict[int, float]:
    if not isinstance(scale, dict):
        return dict.fromkeys(columns, finite_number(scale, "scale"))
    factors = dict.fromkeys(columns, 1.0)
    for name, factor in scale.items():
        with located("scale"):
            if names(name) not in columns:
                raise InputError(f"the table has no column for {name!r}")
            factors[names(name)] = finite_number(factor, repr(name))
    return factors


class _Reader:
    """One table. Its times are read at once, and its values when the rows have been chosen."""

    def __init__(self, path: Path, network: Network, keys: dict[str, Any], clock: Clock, kind: Any) -> None:
        self._path = path
        self._network = network
        self._kind = kind
        self._options = {key: keys[key] for key in (*SAMPLE_KEYS, *UNCERTAIN_KEYS, "sets") if key in keys}
        if kind is Limits:
            self._names = limit_names(network, keys.get("sets", "upper"))
        else:
            self._names = Names(network.nodes, "node") if kind is Samples else toll_names(network)
        given = _given_columns(keys, self._names)
        self._table = _open(path, keys, self._names, set(map(fold, given)))
        timing = time_columns(self._table, keys, self._names)
        weighs = keys.get("random") == "outcomes" and self._names.find(PROBABILITY) is None
        self._probability = self._table.find([PROBABILITY]) if weighs else None
        self._columns = _value_columns(self._table, [*timing, *filter(None, [self._probability])], self._names, given)
        if self._probability:
            self._columns[_PROBABILITY] = self._probability
        self._factors = _factors(keys.get("scale", 1.0), self._names, self._columns)
        self._amounts = self._holds_amounts(keys)
        sets_origin = clock.origin is None
        self._times = read_times(self._table, timing, keys, clock)
        self.rows = self._real_rows()
        self._are_ends = self._has_end_stamps(keys)
        self._starts, self._lengths = np.zeros((2, len(self._times.values)))
        self._starts[self.rows], self._lengths[self.rows] = Periods.of(self._times.values[self.rows], self._are_ends)
        if sets_origin and clock.origin is not None and self._are_ends:
            first_length = self._times.values[self.rows].min() - self._starts[self.rows].min()
            clock.origin -= timedelta(seconds=first_length * SECONDS[clock.unit])
            self._starts += first_length
        texts = self._times.texts
        has_local_dates = bool(texts) and is_date(texts[0]) and clock.origin and clock.origin.tzinfo is None
        self._hint = ". If the clocks changed there, set `timezone`" if has_local_dates else ""

    def set_forecast(self, forecast: TimeTable) -> None:
        self._options["forecast"] = forecast
        self._table.notes += forecast.notes

    def _holds_amounts(self, keys: dict[str, Any]) -> bool:
        amounts = keys.get("amounts", False)
        if not isinstance(amounts, bool):
            raise InputError(f"amounts must be true or false, not {amounts!r}")
        if amounts and (self._kind is Tolls or keys.get("sets") in STORE_LIMITS):
            raise InputError("`amounts` turns amounts into rates, and neither a toll nor a store's limit is a rate")
        if amounts and self._options.setdefault("interpolation", "step") != "step":
            raise InputError('only interpolation = "step" keeps the amount in each interval')
        return amounts

    def _has_end_stamps(self, keys: dict[str, Any]) -> bool:
        stamps = keys.get("stamps", "end" if self._times.are_ends else "start")
        if stamps not in _STAMPS:
            raise InputError(f"stamps: {unknown('choice', stamps, _STAMPS)}")
        if stamps == "end":
            self._options.setdefault("interpolation", "step")
            if "stamps" not in keys:
                self._table.notes.append(f"{self._path}: each time counts as the end of its interval (see `stamps`)")
        return bool(stamps == "end")

    def _real_rows(self) -> Indices:
        """All but those of an hour that the clocks skip. A value there shows that the zone is wrong."""
        table, skipped = self._table, self._times.skipped
        for row, complaint in skipped.items():
            if not table.is_void(row, self._columns.values()):
                raise InputError(complaint)
        if skipped:
            table.notes.append(
                f"{self._path}: dropped {len(skipped)} row(s) of an hour that the clocks skip, "
                f"from row {table.lines[min(skipped)]} on"
            )
        return np.delete(np.arange(len(table.lines)), list(skipped))

    def _values(self, rows: Indices) -> dict[int, Array]:
        table = self._table if len(rows) == len(self._starts) else self._table.take(rows.tolist())
        lengths = self._lengths[rows] if self._amounts else 1.0
        return {
            position: table.numbers(header, infinite=self._kind is Limits)
            * (1.0 if position == _PROBABILITY else self._factors[position] / lengths)
            for position, header in self._columns.items()
        }

    def build(self, rows: Indices, **options: Any) -> TimeTable:
        """The table of these rows, without the notes on its file."""
        for row in np.intersect1d(rows, list(self._times.twice))[:1]:
            raise InputError(self._times.twice[row])
        with located(self._path):
            limits.require(len(rows) * len(self._names.names), limits.VALUES, "values (samples × columns)")
        times, columns = self._starts[rows], self._values(rows)
        distinct, firsts = np.unique(times, return_index=True)
        if self._are_ends and len(distinct) > 1 and not np.isclose(*self._lengths[rows[firsts[-2:]]]):
            # A last step lasts as long as the one before it, so two halves of it end at the right time.
            last = np.flatnonzero(times == distinct[-1])
            times = np.append(times, times[last] + self._lengths[rows[last]] / 2)
            columns = {position: np.append(column, column[last]) for position, column in columns.items()}
            rows = np.append(rows, rows[last])
        values: Any
        if self._kind is Limits or self._probability:  # only the columns that are there replace a limit
            labels = [*self._names.names, PROBABILITY]
            values = {labels[position]: column for position, column in columns.items()}
        else:
            values = np.zeros((len(times), len(self._names.names)))
            for position, column in columns.items():
                values[:, position] = column

        def describe(sample: int) -> str:
            text = self._times.texts[rows[sample]] + ", " if self._times.texts else ""
            return f"t = {times[sample]:g} ({text}row {self._table.lines[rows[sample]]})"

        try:
            return self._kind(self._network, times, values, **(options | self._options), _describe=describe)
        except InputError as error:
            raise InputError(f"{self._path}: {error}{self._hint if isinstance(error, SpacingError) else ''}") from None

    def build_needed(self, start: float, end: float, error: InputError) -> TimeTable:
        """Only the rows that cover this time. It raises the whole table's `error` unless they are sound."""
        times = self._starts[self.rows]
        interpolation = self._options.get("interpolation", "step" if self._kind is Limits else "spline")
        gap = longest_allowed(np.diff(np.unique(times)), interpolation)
        for rows in needed_rows(times, start, end):
            with suppress(InputError):
                built = self.build(self.rows[rows], max_gap=gap if gap < np.inf else None)
                built.prepare(start, end)
                self._table.notes.append(
                    f"{self._path}: only rows {self._table.lines[self.rows[rows[0]]]} to "
                    f"{self._table.lines[self.rows[rows[-1]]]} were read. The run does not need the others, where "
                    f"there is a fault: {str(error).removeprefix(str(self._path)).lstrip(',: ')}"
                )
                return built
        raise error

    def annotated(self, built: TimeTable) -> TimeTable:
        begins, ends = (f"{sample} of {self._path}" for sample in built.span)
        if not self._times.texts and 25_000 < self._starts.min() < 75_000:
            begins += ". If those are a spreadsheet's days, format them as dates"
        built.span = begins, ends
        if isinstance(built, Limits):
            built.source = str(self._path)
        own = [f"{self._path}: {note}{self._hint if note == built.gap_note else ''}" for note in built.notes]
        built.notes = (*self._table.notes, *own)
        return built


def read_time_table(
    path: Path, network: Network, keys: dict[str, Any], clock: Clock, kind: type[Timed], needed: tuple[float, float]
) -> Timed:
    """A table of supplies, of tolls or of limits. A fault outside the `needed` time costs only a note."""
    if isinstance(keys.get("forecast"), dict):
        past = Past.of(keys["forecast"])
        needed = needed[0] - past.count * past.period, needed[1]
    reader = _Reader(path, network, keys, clock, kind)
    if isinstance(forecast := keys.get("forecast"), Path):
        own = {key: value for key, value in keys.items() if key not in UNCERTAIN_KEYS}
        with located("forecast"):
            reader.set_forecast(read_time_table(forecast, network, own | {"random": "outcomes"}, clock, kind, needed))
    try:
        built = reader.build(reader.rows)
    except InputError as error:
        built = reader.build_needed(*needed, error)
    return cast(Timed, reader.annotated(built))
