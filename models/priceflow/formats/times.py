"""Reads a table's time columns, which hold numbers, durations, times of day or dates."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any

import numpy as np

from priceflow.formats.calendars import in_one_year, joined_dates, mixes_years, plain_days
from priceflow.formats.intervals import Stamps
from priceflow.formats.periods import Periods, numbered_periods
from priceflow.formats.time_columns import DURATION, calendar_parts, is_zone_column, mostly
from priceflow.formats.time_headers import heads_ends, mentions_ends, stated_unit, stated_zone, zone_abbreviation
from priceflow.supply.clock import SECONDS, Clock
from priceflow.tables.dates import Dates, find_zone, read_dates, split_intervals
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Table
from priceflow.tables.zones import MOMENT, RowOrder, instants_of, offsets_at
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, located, unknown

TIME_KEYS = ("time_column", "timezone", "date_order", "clock_order")
_CLOCK_ORDERS = ("rows", "sorted")
_STAMPS = ("start", "end")
_DAY = SECONDS["days"]
_SECOND = np.timedelta64(1, "s")
_CLOCK = re.compile(r"(?<![\d:+-])(\d\d?):(\d\d)")


def _coded_dates(texts: list[str], numbers: Array, start: float) -> tuple[list[str], str] | None:
    """Numbers so far past the entry's start that they cannot be its times, as the dates that they stand for."""
    if numbers.min() <= max(start, 19e6):
        return None
    layout = "%Y%m%d%H%M%S"[: len(texts[0]) - 2]
    with suppress(ValueError):
        if len(texts[0]) in (8, 10, 12, 14) and numbers.min() >= 19 * 10 ** (len(texts[0]) - 2):
            return [datetime.strptime(text, layout).isoformat() for text in texts], "dates without separators"
    for scale, unit in ((1, "seconds"), (1e3, "milliseconds")):
        if numbers.min() / scale > 1e8 and numbers.max() / scale < 5e9:
            return [datetime.fromtimestamp(t / scale, UTC).isoformat() for t in numbers], f"Unix time in {unit}"
    return None


def _plain_numbers(table: Table, column: str, numbers: Array, keys: dict[str, Any], clock: Clock) -> Array:
    if misplaced := (keys.keys() & TIME_KEYS) - {"time_column"}:
        raise InputError(f"{table.source}: `{min(misplaced)}` is set, but its times are plain numbers")
    bracketed = re.search(r"[(\[](.*)[)\]]$", column)
    unit = stated_unit(bracketed[1] if bracketed else column)
    if unit in ("", clock.unit):
        return numbers
    # In `time (15 min)` the numbers do not count minutes, so the brackets must hold the unit alone.
    if bracketed and bracketed[1].isalpha() and unit in SECONDS:
        return numbers * SECONDS[unit] / SECONDS[clock.unit]
    # A scenario need not state its unit, so a column `day` may well count its steps.
    remedy = f"To convert them, head it 'time ({unit})'" if unit in SECONDS else "Convert them if that is wrong"
    table.notes.append(
        f"{table.source}: {column!r} seems to count {unit}, but its numbers are read as they stand, in the scenario's "
        f"`unit`, which is {clock.unit}. {remedy}"
    )
    return numbers


def _seconds(match: re.Match[str]) -> float:
    days, hours, minutes, seconds, half = match.groups(default="0")
    hour = int(hours)
    if half != "0":
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    return _DAY * int(days) + 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))


def _past_midnight(table: Table, seconds: Array, texts: list[str], keys: dict[str, Any], clock: Clock) -> Array:
    """Times of day that wrap around may be one day in an odd order, or may run on into the next."""
    order = keys.get("clock_order")
    steps = np.diff(seconds)
    if order not in (None, *_CLOCK_ORDERS):
        raise InputError(unknown("clock_order", order, _CLOCK_ORDERS))
    if order is None and seconds.max() <= _DAY and (steps < 0).any():
        newest_first = (steps < 0).sum() > max((steps > 0).sum(), 1)
        along = -steps if newest_first else steps
        back = np.flatnonzero(along < 0)
        rotated = len(back) == 1 and len(steps) > 1 and (seconds[-1] < seconds[0]) != newest_first
        if len(back) and (rotated or (along[back] < -_DAY / 2).all()):
            # A table that starts at midnight and comes round to it again has one reading only.
            if newest_first or seconds[0] != 0 or len(set(seconds)) == len(seconds):
                raise InputError(
                    f"{table.place(back[0] + 1)}: the clock passes midnight, from {texts[back[0]]} to "
                    f'{texts[back[0] + 1]}. Set clock_order = "rows" if time runs on from the first row, or '
                    'clock_order = "sorted" if the rows are one day, which begins at 00:00'
                )
            return clock.from_seconds(seconds + _DAY * np.append(0, np.cumsum(steps < 0)))
    if order != "rows":
        return clock.from_seconds(seconds)
    return keys.get("start", 0.0) + clock.from_seconds(seconds - seconds[0] + _DAY * np.append(0, np.cumsum(steps < 0)))


def _runs_to_24(texts: list[str]) -> bool:
    """Whether the clock runs from the end of a day's first interval to 24:00, so that each time ends its interval."""
    clocks = (_CLOCK.search(text) for text in set(texts))
    minutes = sorted({60 * int(clock[1]) + int(clock[2]) for clock in clocks if clock})
    return len(minutes) > 1 and minutes[-1] == 24 * 60 and minutes[0] == min(np.diff(minutes))


class TimeReader:
    """Reads the time `columns` of one table. A row that `is_void` has no value, and may be dropped."""

    def __init__(
        self, table: Table, columns: list[str], keys: dict[str, Any], clock: Clock, is_void: Callable[[int], bool]
    ) -> None:
        self._table = table
        self._zones = [name for name in columns if is_zone_column(table, name)]
        self._columns = [name for name in columns if name not in self._zones]
        self._keys = keys
        self._clock = clock
        self._is_void = is_void
        self._parts = calendar_parts(table, self._columns)
        self._start = keys.get("start", 0.0)
        self._header_zone = stated_zone(" ".join(self._columns))

    @cached_property
    def _given_zone(self) -> tzinfo | None:
        return find_zone(self._keys["timezone"]) if "timezone" in self._keys else None

    @cached_property
    def _periods(self) -> Periods | None:
        if not self._parts:
            return None
        zone = self._header_zone or self._given_zone
        return numbered_periods(self._table, self._parts, zone, self._keys.get("date_order"))

    def _note(self, text: str) -> None:
        self._table.notes.append(f"{self._table.source}: {text}")

    def _are_ends(self, texts: list[str]) -> bool:
        """The reading of a running total belongs to its instant, whatever the stamps are."""
        says_so = self._periods is not None or any(map(heads_ends, self._columns)) or _runs_to_24(texts)
        stamps = self._keys.get("stamps", "end" if says_so else "start")
        if stamps not in _STAMPS:
            raise InputError(f"stamps: {unknown('choice', stamps, _STAMPS)}")
        if self._keys.get("amounts") == "running":
            return False
        if stamps == "end" and "stamps" not in self._keys:
            self._note("each time counts as the end of its interval (see `stamps`)")
        elif "stamps" not in self._keys and mentions_ends(self._table.remarks):
            self._note("its remarks speak of the ends of intervals, but each time counts as a start (see `stamps`)")
        return bool(stamps == "end")

    def _texts(self) -> list[str]:
        if self._periods:
            self._note(f"{self._parts['hour']!r} counts periods of {self._periods.minutes} minutes from each midnight")
            return self._periods.ends
        if self._parts:
            return joined_dates(self._table, self._parts)
        first, *rest = map(self._table.names, self._columns)
        return [" ".join(parts) for parts in zip(plain_days(first), *rest, strict=True)] if rest else first

    def read(self, order: RowOrder) -> Stamps:
        table, clock, first = self._table, self._clock, self._columns[0]
        rows = np.arange(len(table.lines))
        if len(self._columns) == 1 and mostly(table.columns[first], is_number):
            numbers = table.numbers(first)
            if not (coded := _coded_dates(list(table.columns[first]), numbers, self._start)):
                return Stamps(rows, _plain_numbers(table, first, numbers, self._keys, clock), self._are_ends([]))
            texts, reading = coded
            self._note(f"read {first!r} as {reading}")
        else:
            texts = self._texts()
        lengths = None
        if intervals := split_intervals(texts):
            texts, lengths = intervals[0], clock.from_seconds(intervals[1])
            self._note("each row's interval counts as its start")
        are_ends = self._are_ends(texts) if lengths is None else False
        if mostly(texts, DURATION.fullmatch):
            stamps = Stamps(rows, self._durations(texts), are_ends, texts)
        else:
            stamps = self._dates(texts, order, are_ends)
        return stamps if lengths is None else self._without_empty_intervals(stamps._replace(lengths=lengths))

    def _durations(self, texts: list[str]) -> Array:
        matches = [DURATION.fullmatch(text) for text in texts]
        if None in matches:
            row = matches.index(None)
            place = self._table.place(row)
            raise InputError(f"{place}: {texts[row][:40]!r} is not a time such as 14:00, as the others are")
        if "timezone" in self._keys or self._zones or self._header_zone:
            self._note("its times of day have no date, so they count from the scenario's origin, whatever their zone")
        seconds = np.array([_seconds(match) for match in matches if match])
        return _past_midnight(self._table, seconds, texts, self._keys, self._clock)

    def _note_unused_zone(self, given: tzinfo | None) -> None:
        """An abbreviation may mean several zones, and a zone in the remarks may be that of the export's own date."""
        header, remarks = " ".join(self._columns), self._table.remarks
        if self._header_zone:
            return
        used = f"in {given}" if given else "as they stand, with no clock changes"
        if (named := stated_zone(remarks)) and str(named) != str(given):
            self._note(f"its remarks name {named}, but its times are read {used} (see `timezone`)")
        if isinstance(given, timezone):
            return
        used += ", with any summer time" if given else ""
        if abbreviation := zone_abbreviation(header):
            self._note(f"its header says {abbreviation}, and its times are read {used} (see `timezone`)")
        elif abbreviation := zone_abbreviation(remarks):
            self._note(f"its remarks say {abbreviation}, and its times are read {used} (see `timezone`)")

    def _zone(self, given: tzinfo | None) -> tzinfo | None:
        """That of dates with no offset. What the header says goes before the `given` key.

        Where nothing else has a zone, a fixed offset is left out, and the origin counts as having it too.
        """
        clock = self._clock
        if (stated := self._header_zone) is None:
            return given
        if given is not None and str(given) != str(stated):
            self._note(f"its times are in {stated}, as its header says, and not in {given}")
        origin_has_none = clock.origin is None or clock.origin.tzinfo is None
        if given is None and isinstance(stated, timezone) and origin_has_none and clock.zone in (None, stated):
            self._note(f"its times are in {stated}, and so count all of the scenario's dates that state no zone")
            clock.zone = stated
            return None
        return stated

    def _with_zone_column(self, texts: list[str], zone: tzinfo | None) -> list[str]:
        """A zone that never changes matters only if something else has a zone."""
        if not self._zones:
            return texts
        names = self._table.names(self._zones[0])
        origin = self._clock.origin
        if zone is None and len(set(names)) == 1 and (origin is None or origin.tzinfo is None):
            self._note(f"its times are in {names[0]}, and are read as they stand (see `timezone`)")
            return texts
        return [f"{text} {name}" for text, name in zip(texts, names, strict=True)]

    def _dates(self, texts: list[str], order: RowOrder, are_ends: bool) -> Stamps:
        table, keys = self._table, self._keys
        if "clock_order" in keys:
            raise InputError(f"{table.source}: `clock_order` is set, but its times are dates")
        given = self._given_zone
        zone = self._zone(given)
        dates = read_dates(self._with_zone_column(texts, zone), table.place, keys.get("date_order"), zone)
        if np.isnat(dates.offsets).any():
            self._note_unused_zone(given)
        rows = np.arange(len(texts))
        # An interval that ends at midnight belongs to the day before.
        within = dates.wall - are_ends * MOMENT
        if ("month" in self._parts and "year" not in self._parts) or mixes_years(within):
            rows, within = in_one_year(table, within, self._clock)
            dates = Dates(within + are_ends * MOMENT, dates.offsets[rows], dates.zone)
            order = order._replace(series=order.series[rows])
        found = instants_of(dates, order, lambda k: self._is_void(rows[k]), are_ends=are_ends)
        self._drop_skipped(rows[found.skipped].tolist(), texts, dates.zone)
        kept = np.delete(np.arange(len(rows)), found.skipped)
        utc = found.utc[kept]
        offsets = None if np.isnat(dates.offsets[0]) and dates.zone is None else dates.wall[kept] - utc
        if local := given or dates.zone:
            offsets = offsets_at(utc, local)
        with located(table.source):
            self._settle_origin(utc, offsets, local, are_ends)
        complaints = {
            row: f"{table.place(row)}: {texts[row]} occurs twice in {dates.zone} as the clocks go back, and the rows "
            "do not show which hour is which. Write their UTC offsets, as in 02:00+01:00, or add the missing hour"
            for row in rows[found.unsettled].tolist()
        }
        ahead = None if offsets is None else self._clock.from_seconds(offsets / _SECOND)
        return Stamps(rows[kept], self._clock.since_origin(utc), are_ends, texts, None, ahead, complaints)

    def _settle_origin(self, utc: np.ndarray, offsets: np.ndarray | None, zone: tzinfo | None, are_ends: bool) -> None:
        distinct = np.unique(utc)
        first = distinct[0] - (distinct[1] - distinct[0]) if are_ends and len(distinct) > 1 else distinct[0]
        begin: datetime = first.item()
        if offsets is not None:
            offset: timedelta = offsets[utc.argmin()].item()
            begin = (begin + offset).replace(tzinfo=timezone(offset))
        self._clock.settle(begin, self._start, zone)

    def _drop_skipped(self, rows: list[int], texts: list[str], zone: tzinfo | None) -> None:
        """A value in an hour that the clocks skip shows that the zone is wrong."""
        for row in rows:
            if not self._is_void(row):
                raise InputError(
                    f"{self._table.place(row)}: {texts[row]} does not exist in {zone}: the clocks skip that hour. If "
                    'the table keeps one offset all year, set that, as in timezone = "+01:00"'
                )
        if rows:
            line = self._table.lines[rows[0]]
            self._note(f"dropped {len(rows)} row(s) of an hour that the clocks skip, from row {line} on")

    def _without_empty_intervals(self, stamps: Stamps) -> Stamps:
        """A row that ends as it starts has no width if a longer one starts then too. Else it spans a clock change."""
        assert stamps.lengths is not None
        is_point = stamps.lengths[stamps.rows] == 0
        empty = np.flatnonzero(is_point & np.isin(stamps.times, stamps.times[~is_point]))
        if not len(empty) or not all(map(self._is_void, stamps.rows[empty])):
            return stamps
        line = self._table.lines[stamps.rows[empty[0]]]
        self._note(f"dropped {len(empty)} row(s) that last no time, from row {line} on")
        return stamps.take(np.delete(np.arange(len(stamps.rows)), empty))


def read_origin(origin: Any) -> Any:
    """The key `origin`, which may be a date in quotes."""
    if not isinstance(origin, str):
        return origin
    try:
        dates = read_dates([origin], lambda _: "origin", None, None)
    except InputError:
        raise InputError(
            f"origin {origin!r} is ambiguous or no date. Write it as 2026-03-29T00:00:00, with any offset as in +01:00"
        ) from None
    offset = dates.offsets[0].item()
    return dates.wall[0].item().replace(tzinfo=dates.zone if offset is None else timezone(offset))
