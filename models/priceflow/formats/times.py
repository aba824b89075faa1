"""Finds a table's time column, and reads it: numbers, durations, times of day or dates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from priceflow.files.text import text_value
from priceflow.formats.calendars import calendar_columns, in_one_year, joined_dates
from priceflow.supply.clock import SECONDS, Clock
from priceflow.tables.dates import find_zone, interval_starts, is_date, read_dates
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Table
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, listing, located, unknown
from priceflow.validation.labels import Names, fold

TIME_KEYS = ("time_column", "timezone", "date_order", "clock_order")
_CLOCK_ORDERS = ("rows", "sorted")
_HEADER = re.compile(r"(time|timestamp|datetime|date)(?: ?[(\[](.*)[)\]])?")
_UNITS = {"seconds": "s sec second", "minutes": "min minute", "hours": "h hr hrs hour", "days": "d day"}
_DURATION = re.compile(
    r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE
)
_DAY = SECONDS["days"]
_ENDING = re.compile(r"(?:hour|interval|period|time)[ _]?end(?:ing)?\b|^end(?:[ _]?(?:time|date)\w*)?$")


class Times(NamedTuple):
    """Scenario times, and the `texts` that they came from unless those were numbers.

    `are_ends` is whether the table itself says that they end their intervals. `skipped` and `twice` are as in `Dates`.
    """

    values: Array
    texts: list[str]
    are_ends: bool = False
    skipped: Mapping[int, str] = {}
    twice: Mapping[int, str] = {}


def is_time_header(name: str, keys: dict[str, Any]) -> bool:
    if "time_column" in keys:
        return fold(name) == fold(text_value(keys["time_column"], "time_column"))
    return bool(_HEADER.fullmatch(fold(name)))


def has_time_header(cells: Sequence[str], keys: dict[str, Any]) -> bool:
    return any(is_time_header(cell, keys) for cell in cells) or bool(calendar_columns(cells))


def _mostly(cells: Sequence[str], test: Any) -> bool:
    """Of the top cells, so that a row of units does not decide."""
    top = list(islice(cells, 5))
    return 2 * sum(bool(test(cell)) for cell in top) >= len(top)


def is_moment(cell: str) -> bool:
    start = re.split(r"(?<=:\d\d)(?:\s*\([A-Z]+\))?\s*[-–]", cell)[0]
    return not is_number(cell) and (bool(_DURATION.fullmatch(start)) or is_date(start))


def _numbered_parts(table: Table, headers: Iterable[str]) -> dict[str, str]:
    parts = calendar_columns(headers)
    are_numbers = all(_mostly(table.columns[name], is_number) for part, name in parts.items() if part != "date")
    return parts if are_numbers else {}


def time_columns(table: Table, keys: dict[str, Any], others: Names) -> list[str]:
    """One column, a date beside a time of day, or the parts of a date. `others` are what the rest may name."""
    columns = table.columns
    found = [name for name in columns if is_time_header(name, keys)]
    if "time_column" in keys:
        if len(found) != 1:
            raise InputError(f"{table.source}: time_column: {unknown('column', keys['time_column'], columns)}")
        return found
    found = [name for name in found if name not in others.names]
    if (parts := _numbered_parts(table, (name for name in columns if others.find(name) is None))) and all(
        name in parts.values() for name in found
    ):
        return list(parts.values())
    first = next(iter(columns))
    if first not in found and _mostly(columns[first], is_moment) and (not found or _mostly(columns[first], is_date)):
        clocks = found or [name for name in islice(columns, 1, 2) if others.find(name) is None]
        clocks = [name for name in clocks if _mostly(columns[name], _DURATION.fullmatch)]
        if clocks or not found:
            return [first, *clocks[:1]]
    if len(found) == 2 and (dated := [name for name in found if re.match(r"date\b", fold(name))]):
        return sorted(found, key=lambda name: name != dated[0])
    if not found:
        found = [name for name in columns if _ENDING.search(fold(name)) and _mostly(columns[name], is_number)]
    if not found and "columns" in keys:
        found = [name for name in columns if _mostly(columns[name], is_moment)][:1]
    if len(found) != 1:
        problem = "more than one column may be the time" if found else "the column 'time' is missing"
        raise InputError(
            f"{table.source}, row {table.header_line}: {problem}. Found: {listing(map(repr, found or columns))}. "
            'Set time_column = "NAME"'
        )
    return found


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
    stated = re.search(r"[(\[](.*)[)\]]$", fold(column))
    for unit, spellings in _UNITS.items():
        if stated and stated[1] in (unit, *spellings.split()):
            return numbers * SECONDS[unit] / SECONDS[clock.unit] if unit != clock.unit else numbers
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


def read_times(table: Table, columns: list[str], keys: dict[str, Any], clock: Clock) -> Times:
    start = keys.get("start", 0.0)
    are_ends = any(_ENDING.search(fold(column)) for column in columns)
    if parts := _numbered_parts(table, columns):
        texts, counts_from_one = joined_dates(table, parts, clock)
        are_ends |= counts_from_one
    elif len(columns) == 1 and _mostly(table.columns[columns[0]], is_number):
        numbers = table.numbers(columns[0])
        if not (coded := _coded_dates(list(table.columns[columns[0]]), numbers, start)):
            return Times(_plain_numbers(table, columns[0], numbers, keys, clock), [], are_ends)
        texts, reading = coded
        table.notes.append(f"{table.source}: read {columns[0]!r} as {reading}")
    else:
        texts = [" ".join(parts) for parts in zip(*map(table.names, columns), strict=True)]
    if len(columns) == 2:
        texts = [text.replace("T00:00:00.000 ", " ") for text in texts]  # a workbook's date has a time of its own
    if starts := interval_starts(texts):
        texts = starts
        table.notes.append(f"{table.source}: each row's interval counts as its start")
    if _mostly(texts, _DURATION.fullmatch):
        matches = [_DURATION.fullmatch(text) for text in texts]
        if None in matches:
            row = matches.index(None)
            raise InputError(f"{table.place(row)}: {texts[row][:40]!r} is not a time such as 14:00, as the others are")
        seconds = np.array([_seconds(match) for match in matches if match])
        return Times(_past_midnight(table, seconds, texts, keys, clock), texts, are_ends)
    if "clock_order" in keys:
        raise InputError(f"{table.source}: `clock_order` is set, but its times are dates")
    zone = find_zone(keys["timezone"]) if "timezone" in keys else None
    dates = read_dates(in_one_year(table, texts, clock), table.place, keys.get("date_order"), zone)
    with located(table.source):
        return Times(clock.from_dates(dates.stamps, start, zone), texts, are_ends, dates.skipped, dates.twice)


def read_origin(origin: Any) -> Any:
    """The key `origin`, which may be a date in quotes."""
    if not isinstance(origin, str):
        return origin
    try:
        return read_dates([origin], lambda _: "origin", None, None).stamps[0]
    except InputError:
        raise InputError(
            f"origin {origin!r} is ambiguous or no date. Write it as 2026-03-29T00:00:00, with any offset as in +01:00"
        ) from None
