"""Reads tables of supplies, tolls or limits in time, as their publishers save them."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from priceflow.formats.intervals import needed_rows
from priceflow.formats.readings import ColumnReading, Reading, time_words
from priceflow.formats.times import TimeReader
from priceflow.formats.value_columns import ValueColumns
from priceflow.network.graph import Network
from priceflow.network.reduction import toll_names
from priceflow.supply.clock import Clock
from priceflow.supply.interpolation import SpacingError, longest_allowed
from priceflow.supply.limits import STORE_LIMITS, Limits, limit_names
from priceflow.supply.samples import Samples
from priceflow.supply.timetable import TimeTable
from priceflow.supply.tolls import Tolls
from priceflow.supply.uncertainty import PROBABILITY, Past
from priceflow.tables.dates import is_date
from priceflow.tables.zones import RowOrder
from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices, first_true
from priceflow.validation.errors import InputError, listing, located
from priceflow.validation.labels import Names

EXPORT_KEYS = ("columns", "scale", "amounts", "stamps", "long")
UNCERTAIN_KEYS = ("random", "spread", "forecast")
TOLL_KEYS = ("interpolation", "max_gap")
SAMPLE_KEYS = (*TOLL_KEYS, "slack", "share", "fit")
# A store's limit that is stamped at the end of its interval must still hold at that instant. So the next limit starts
# a little later, by this share of the shortest interval.
_JUST_AFTER = 1e-3
Timed = TypeVar("Timed", Samples, Tolls, Limits)


class Setting(NamedTuple):
    """What all the tables of a scenario share. Each adds what was read from it to the `readings`."""

    network: Network
    clock: Clock
    step: float
    readings: list[Reading]


class _Samples(NamedTuple):
    """Some of a table's samples, which are its `places`, with their intervals and a row of scaled values for each."""

    places: Indices
    starts: Array
    ends: Array
    values: Array


def _names_for(kind: Any, network: Network, keys: dict[str, Any]) -> Names:
    if kind is Limits:
        return limit_names(network, keys.get("sets", "upper"))
    return Names(network.nodes, "node") if kind is Samples else toll_names(network)


class _Reader:
    """One table. Its times are read at once, and its values when the samples have been chosen."""

    def __init__(self, path: Path, keys: dict[str, Any], setting: Setting, kind: Any) -> None:
        self._path = path
        self._setting = setting
        self._kind = kind
        self.options = {key: keys[key] for key in (*SAMPLE_KEYS, *UNCERTAIN_KEYS, "sets") if key in keys}
        self._names = _names_for(kind, setting.network, keys)
        self._amounts = self._read_amounts(keys)
        columns = self.columns = ValueColumns(path, keys, self._names)
        self.notes = columns.table.notes
        order = RowOrder(columns.series, outcomes=keys.get("random") == "outcomes")
        stamps = TimeReader(columns.table, columns.timing, keys, setting.clock, columns.is_void).read(order)
        self._complaints = stamps.complaints
        self.stamps, self._cells = columns.in_samples(stamps)
        self._starts, self._ends = self.stamps.intervals(setting.step)
        self._is_dated = bool(stamps.texts) and is_date(stamps.texts[0])
        if stamps.are_ends:
            self.options.setdefault("interpolation", "step")
        # The order in which the columns of limits stand. A forecast takes that of its table.
        self.order = list(dict.fromkeys(columns.positions))

    def _read_amounts(self, keys: dict[str, Any]) -> bool | str:
        amounts = keys.get("amounts", False)
        if not isinstance(amounts, bool) and amounts != "running":
            raise InputError(f'amounts must be true, false or "running", not {amounts!r}')
        if amounts and (self._kind is Tolls or keys.get("sets") in STORE_LIMITS):
            raise InputError("`amounts` turns amounts into rates, and neither a toll nor a store's limit is a rate")
        if amounts and self.options.setdefault("interpolation", "step") != "step":
            raise InputError('only interpolation = "step" keeps the amount in each interval')
        return cast(bool | str, amounts)

    @property
    def _interpolation(self) -> Any:
        if self.options.get("random") == "outcomes":
            return "step"
        return self.options.get("interpolation", "step" if self._kind is Limits else "spline")

    @property
    def has_outcomes(self) -> bool:
        """Whether the rows are other than one for each of several times."""
        count = len(np.unique(self._starts))
        return count < len(self._starts) or count == 1 or self.columns.probability is not None

    def _when(self, sample: int, time: float) -> str:
        row = self.stamps.rows[sample]
        text = f"{self.stamps.texts[row]}, " if self.stamps.texts else ""
        return f"t = {time:g} ({text}row {self.columns.table.lines[row]})"

    def _differences(self, places: Indices, totals: Array) -> _Samples:
        """The amounts between the readings of running totals."""
        order = self._starts[places].argsort(kind="stable")
        places, totals = places[order], totals[order]
        times, amounts = self._starts[places], np.diff(totals, axis=0)
        if len(places) < 2:
            raise InputError("a running total needs at least two readings")
        if (k := first_true(np.diff(times) == 0)) is not None:
            when = self._when(places[k + 1], times[k + 1])
            raise InputError(f"a running total has two readings at {when}{self.columns.remedy or self._zone_hint}")
        for sample, column in np.argwhere(amounts < 0)[:1]:
            line = self.columns.table.lines[self._cells[places[sample + 1], column]]
            before, after = totals[sample : sample + 2, column]
            raise InputError(
                f"row {line}: the running total {self.columns.labels[column]!r} falls from {before:.12g} to "
                f"{after:.12g}. If the meter was replaced, add its last reading to all later ones"
            )
        return _Samples(places[:-1], times[:-1], times[1:], amounts * self.columns.factors)

    def _require_no_gap(self, places: Indices) -> None:
        """An amount must not be spread past the end that its row states. A clock change moves that end by an hour."""
        if self.stamps.lengths is None:
            return
        stated = self.stamps.lengths[self.stamps.rows[places]]
        excess = self._ends[places] - self._starts[places] - stated
        minute = float(self._setting.clock.from_seconds(61))
        local = self.stamps.local_clock
        change = np.abs(local(self._ends[places]) - local(self._starts[places])) if local else 0.0
        if (k := first_true((stated > 0) & (excess > change + minute))) is not None:
            when = self._when(places[k], self._starts[places[k]])
            raise InputError(f"rows are missing after {when}, and an amount is never spread{self._zone_hint}")

    def _samples(self, places: Indices) -> _Samples:
        cells = self._cells[places]
        for row in np.intersect1d(cells, list(self._complaints))[:1] if self._complaints else ():
            raise InputError(self._complaints[row])
        values = self.columns.numbers(cells, infinite=self._kind is Limits)
        with located(self._path):
            if self._amounts == "running":
                return self._differences(places, values)
            if self._amounts:
                self._require_no_gap(places)
        return _Samples(places, self._starts[places], self._ends[places], values * self.columns.factors)

    def _knots(self, samples: _Samples) -> tuple[Indices, Array]:
        """The samples and the times from which a table of steps gets each interval right. Some come twice."""
        starts, ends = samples.starts, samples.ends
        chosen = np.arange(len(starts))
        is_stepped = self._interpolation == "step"
        if len(np.unique(self._starts)) < 2:
            return chosen, starts
        if self.stamps.are_ends and self.options.get("sets") in STORE_LIMITS:
            first = np.flatnonzero(starts == starts.min())
            if not is_stepped:
                return np.append(first, chosen), np.append(starts[first], ends)
            starts = starts + _JUST_AFTER * (ends - starts).min() * (starts > starts.min())
        distinct = np.unique(starts)
        last = np.flatnonzero(starts == distinct[-1])
        length = ends[last[0]] - distinct[-1]
        if is_stepped and (len(distinct) < 2 or not np.isclose(length, distinct[-1] - distinct[-2])):
            # A last step lasts as long as the one before it, so two halves of it end at the right time.
            return np.append(chosen, last), np.append(starts, starts[last] + length / 2)
        return chosen, starts

    def _table_of(self, samples: _Samples, **options: Any) -> TimeTable:
        with located(self._path):
            size = len(samples.places) * len(self._names.names)
            limits.require(size, limits.VALUES, "values (samples × columns)")
        chosen, times = self._knots(samples)
        places = samples.places[chosen]
        rates = samples.values / (samples.ends - samples.starts)[:, None] if self._amounts else samples.values
        summed = np.zeros((len(times), len(self._names.names)))
        for position, column in zip(self.columns.positions, rates.T, strict=True):
            summed[:, position] += column[chosen]
        values: Any = summed
        if self._kind is Limits or self.columns.probability:  # only the columns that are there replace a limit
            values = {self._names.names[position]: summed[:, position] for position in self.order}
        if self.columns.probability:
            values[PROBABILITY] = self.columns.probabilities(self._cells[places])

        def describe(knot: int) -> str:
            return self._when(places[knot], times[knot])

        options |= self.options | {"_describe": describe}
        try:
            return cast(TimeTable, self._kind(self._setting.network, times, values, **options))
        except SpacingError as error:
            raise InputError(f"{self._path}: {error}{self.columns.remedy or self._zone_hint}") from None
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    @property
    def _zone_hint(self) -> str:
        return ". If the clocks changed there, set `timezone`" if self._is_dated and self.stamps.offsets is None else ""

    def _needed_part(self, start: float, end: float, error: InputError) -> tuple[_Samples, TimeTable]:
        """Only the rows that cover this time. It raises the whole table's `error` unless they are sound."""
        gap = longest_allowed(np.diff(np.unique(self._starts)), self._interpolation)
        for places in needed_rows(self._starts, start, end):
            with suppress(InputError):
                samples = self._samples(places)
                built = self._table_of(samples, max_gap=gap if gap < np.inf else None)
                built.prepare(start, end)
                first, last = (self.columns.table.lines[row] for row in self.stamps.rows[places[[0, -1]]])
                self._note(
                    f"only rows {first} to {last} were read. The run does not need the others, where there is a "
                    f"fault: {str(error).removeprefix(str(self._path)).lstrip(',: ')}"
                )
                return samples, built
        raise error

    def _note(self, text: str) -> None:
        self.notes.append(f"{self._path}: {text}")

    def _note_doubts(self, samples: _Samples) -> None:
        """What may have been meant otherwise, though it can be read as it stands."""
        columns, options = self.columns, self.options
        if options.get("random") == "outcomes":
            if options.get("interpolation", "step") != "step":
                self._note("outcomes hold until their next time, so they are steps, whatever `interpolation` says")
            if columns.probability is None and columns.unused_numbers and self.has_outcomes:
                others = listing(map(repr, columns.unused_numbers))
                remedy = 'To weigh them by a column, give it to "probability" in `columns`'
                self._note(f"its outcomes count as equally likely, and {others} is not used. {remedy}")
        if self._amounts is True and len(np.unique(self._starts)) < 2:
            self._note("it has only one time, so each amount is that of one step")
        if self._amounts is True and len(samples.places) > 2:
            sizes = np.abs(samples.values[samples.starts.argsort()])
            rises = np.diff(sizes, axis=0)
            climbing = (rises >= 0).all(axis=0) & (rises.max(axis=0) > 0) & (sizes[0] > 10 * rises.mean(axis=0))
            if (k := first_true(climbing)) is not None:
                self._note(f'{columns.labels[k]!r} never falls. If it is a meter\'s total, set amounts = "running"')

    def _reading(self, samples: _Samples, built: TimeTable) -> Reading:
        clock, columns = self._setting.clock, self.columns
        is_stepped = self._interpolation == "step"
        span = np.array([samples.starts.min(), samples.ends.max() if is_stepped else built.times[-1]])
        order = self.stamps.times.argsort()
        nearest = order[np.minimum(self.stamps.times[order].searchsorted(span), len(order) - 1)]
        offsets = [None, None] if self.stamps.offsets is None else self.stamps.offsets[nearest].tolist()
        first, last = (time_words(t, clock, own, is_dated=self._is_dated) for t, own in zip(span, offsets, strict=True))
        lengths = samples.ends - samples.starts
        meaning = "the amount in each interval" if self._amounts else f"values with {self._interpolation} interpolation"
        used = [
            ColumnReading(label, self._names.names[position], values.min(), values.mean(), values.max())
            for label, position, values in zip(columns.labels, columns.positions, samples.values.T, strict=True)
        ]
        if columns.probability:
            chances = columns.probabilities(self._cells[samples.places])
            used.append(ColumnReading(columns.probability, PROBABILITY, chances.min(), chances.mean(), chances.max()))
        ignored = columns.ignored
        return Reading(str(self._path), first, last, lengths.min(), lengths.max(), clock.unit, meaning, used, ignored)

    def suits_a_spline(self, needed: tuple[float, float]) -> bool:
        try:
            self._table_of(self._samples(np.arange(len(self._starts)))).prepare(*needed)
        except InputError:
            return False
        return True

    def build(self, needed: tuple[float, float]) -> TimeTable:
        """A fault outside the `needed` time costs only a note."""
        try:
            samples = self._samples(np.arange(len(self._starts)))
            built = self._table_of(samples)
        except InputError as error:
            samples, built = self._needed_part(*needed, error)
        self._note_doubts(samples)
        begins, ends = (f"{sample} of {self._path}" for sample in built.span)
        if not self.stamps.texts and 25_000 < self._starts.min() < 75_000:
            begins += ". If those are a spreadsheet's days, format them as dates"
        built.span = begins, ends
        built.source = str(self._path)
        for note in built.notes:
            if note != built.gap_note:
                self._note(note)
            elif self._amounts:
                self._note(f"{note}. So rows may be missing, and one amount was spread over them{self._zone_hint}")
            else:
                self._note(note + self._zone_hint)
        built.notes = tuple(self.notes)
        self._setting.readings.append(self._reading(samples, built))
        return built


def _read_forecast(
    table: _Reader, keys: dict[str, Any], setting: Setting, kind: Any, needed: tuple[float, float]
) -> Any:
    """The file is read with the table's own keys. Its rows are outcomes if some share a time."""
    own = {key: value for key, value in keys.items() if key not in UNCERTAIN_KEYS}
    reader = _Reader(keys["forecast"], own | {"random": "outcomes"}, setting, kind)
    if set(reader.order) == set(table.order):
        reader.order = table.order
    if not reader.has_outcomes:
        del reader.options["random"]
    if not reader.has_outcomes and "interpolation" not in reader.options and not reader.suits_a_spline(needed):
        reader.options["interpolation"] = "step"
        reader.notes.append(f"{keys['forecast']}: a spline does not suit it, so it is read as steps")
    return reader.build(needed)


def read_time_table(
    path: Path, keys: dict[str, Any], setting: Setting, kind: type[Timed], needed: tuple[float, float]
) -> Timed:
    """A table of supplies, of tolls or of limits. A fault outside the `needed` time costs only a note."""
    reader = _Reader(path, keys, setting, kind)
    if isinstance(keys.get("forecast"), dict):
        past = reader.options["forecast"] = Past.of(keys["forecast"]).on(reader.stamps.local_clock, setting.clock.unit)
        needed = needed[0] - past.reach(needed[0]), needed[1]
    elif "forecast" in keys:
        with located("forecast"):
            forecast = reader.options["forecast"] = _read_forecast(reader, keys, setting, kind, needed)
        reader.notes += forecast.notes
    return cast(Timed, reader.build(needed))
