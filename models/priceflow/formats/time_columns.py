"""Finds the columns that give a table's time. Whatever another column says about time is used too, or is noted."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

from priceflow.files.text import text_value
from priceflow.tables.dates import is_date
from priceflow.tables.numbers import is_number
from priceflow.tables.table import Table
from priceflow.validation.errors import InputError, listing, unknown
from priceflow.validation.labels import fold

DURATION = re.compile(
    r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE
)
_HOUR_ENDING = re.compile(r"(?:hour|interval|period|time)[ _]?end(?:ing)?\b|^end(?:[ _]?(?:time|date)\w*)?$|^he$")
PARTS = ("year", "month", "day", "hour", "minute")
_HEADER = re.compile(r"(time|timestamp|datetime|date)(?: ?[(\[](.*)[)\]])?")
_PART = re.compile(r"(date|year|month|day|hour|minute)(?:[ _](?:of[ _]\w+|ending|beginning))?")
_ZONE_HEADER = re.compile(r"tz(?:[ _]\w+)?|time[ _]?zone|(?:(?:utc|gmt)[ _]?)?offset")
_ZONE_CELL = re.compile(r"[A-Z]{1,5}|[A-Z]\w+(?:/[\w+-]+)+|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?")
_FLAG_HEADER = re.compile(r"dst|daylight|repeated[ _]?hour|^duration|interval[ _]?length")


def mostly(cells: Sequence[str], test: Callable[[str], Any]) -> bool:
    """Of the top cells, so that a row of units does not decide."""
    top = list(islice(cells, 5))
    return 2 * sum(bool(test(cell)) for cell in top) >= len(top)


def is_moment(cell: str) -> bool:
    start = re.split(r"(?<=:\d\d)(?:\s*\([A-Z]+\))?\s*[-–]", cell)[0]
    return not is_number(cell) and (bool(DURATION.fullmatch(start)) or is_date(start))


def is_clock(cell: str) -> bool:
    """Whether it has a time of day, or an interval of two, but no date."""
    return bool(DURATION.match(cell)) and is_moment(cell) and not re.search(r"\d[./]\d+[./]|\d{4}", cell)


def is_day(cell: str) -> bool:
    """Whether it has a date, and no time of day. A workbook gives every date the time 00:00."""
    return not is_number(cell) and is_date(cell) and ":" not in cell.removesuffix("T00:00:00.000")


def is_zone_column(table: Table, header: str) -> bool:
    return bool(_ZONE_HEADER.fullmatch(fold(header))) and mostly(table.columns[header], _ZONE_CELL.fullmatch)


def stated_headers(keys: dict[str, Any]) -> list[str]:
    """The key `time_column`, which is one header or several."""
    stated = keys.get("time_column", [])
    if "time_column" in keys and stated == []:
        raise InputError("time_column is an empty list")
    return [text_value(header, "time_column") for header in (stated if isinstance(stated, list) else [stated])]


def _calendar_columns(headers: Iterable[str]) -> dict[str, str]:
    """The header of each part of a date, if there is a month and a day, or a date and an hour."""
    parts = {match[1]: header for header in headers if (match := _PART.fullmatch(fold(header)))}
    if "date" in parts:
        return {part: parts[part] for part in ("date", "hour", "minute") if part in parts} if "hour" in parts else {}
    return parts if {"month", "day"} <= parts.keys() else {}


def has_time_header(cells: Sequence[str], keys: dict[str, Any]) -> bool:
    if stated := stated_headers(keys):
        return fold(stated[0]) in map(fold, cells)
    return any(_HEADER.fullmatch(fold(cell)) for cell in cells) or bool(_calendar_columns(cells))


def _numbered_parts(table: Table, headers: Iterable[str]) -> dict[str, str]:
    parts = _calendar_columns(headers)
    are_numbers = all(mostly(table.columns[name], is_number) for part, name in parts.items() if part != "date")
    return parts if are_numbers else {}


def calendar_parts(table: Table, columns: list[str]) -> dict[str, str]:
    """The header of each part, if these time columns have some parts of a date as numbers.

    Headers that do not name their parts stand in order: a date and then the hour, or the year and then the month.
    """
    if (parts := _numbered_parts(table, columns)) and len(parts) == len(columns):
        return parts
    first, *rest = (table.columns[name] for name in columns)
    if not any(mostly(cells, is_number) for cells in rest):
        return {}
    has_year = mostly(first, lambda cell: is_number(cell) and len(cell) == 4)
    names = PARTS if has_year else ("date", "hour", "minute")
    if not (1 + has_year <= len(rest) < len(names) and all(mostly(cells, is_number) for cells in rest)):
        raise InputError(
            f"{table.source}: the columns {listing(map(repr, columns))} do not give a time. In time_column, numbers "
            "must follow a date as its hour and minute, or be the year, month, day, hour and minute, in that order"
        )
    return dict(zip(names, columns, strict=False))


def _found_columns(table: Table, keys: dict[str, Any], is_value: Callable[[str], bool]) -> list[str]:
    """The time columns, where the user has named none.

    It tries the parts of a date, a first column of dates or clocks, and the usual headers. After those come numbered
    hours, and any column of times that the keys leave spare.
    """
    columns = table.columns
    found = [name for name in columns if _HEADER.fullmatch(fold(name)) and not is_value(name)]
    parts = _numbered_parts(table, (name for name in columns if not is_value(name)))
    if parts and all(name in parts.values() for name in found):
        return list(parts.values())
    first = next(iter(columns))
    if first not in found and mostly(columns[first], is_moment) and (not found or mostly(columns[first], is_date)):
        clocks = found or [name for name in islice(columns, 1, 2) if not is_value(name)]
        clocks = [name for name in clocks if mostly(columns[name], DURATION.fullmatch)]
        if clocks or not found:
            return [first, *clocks[:1]]
    if len(found) == 2 and (dated := [name for name in found if re.match(r"date\b", fold(name))]):
        return sorted(found, key=lambda name: name != dated[0])
    if not found:
        found = [name for name in columns if _HOUR_ENDING.search(fold(name)) and mostly(columns[name], is_number)]
    if not found and keys.keys() & {"columns", "long"}:
        found = [name for name in columns if mostly(columns[name], is_moment)][:1]
    if len(found) != 1:
        problem = "more than one column may be the time" if found else "the column 'time' is missing"
        raise InputError(
            f"{table.source}, row {table.header_line}: {problem}. Found: {listing(map(repr, found or columns))}. "
            'Set time_column = "NAME", or a list of the columns that give it together'
        )
    return found


def _missing_part(table: Table, cells: Sequence[str], spare: list[str], series: int) -> list[str]:
    """The `spare` columns that may hold the date of these times of day, or the time of day of dates that repeat."""

    def spare_with(test: Callable[[str], Any]) -> list[str]:
        return [name for name in spare if mostly(table.columns[name], test)]

    if mostly(cells, is_clock):
        return spare_with(is_day)
    if mostly(cells, is_day) and len(set(cells)) * series < len(cells):
        return spare_with(is_clock)
    return []


def time_columns(table: Table, keys: dict[str, Any], is_value: Callable[[str], bool], series: int) -> list[str]:
    """One column, a date beside a time of day, or the parts of a date, and then any column of zones.

    `is_value` tells the headers that are in use for something else. A long table has this many `series` in its rows.
    """
    found = []
    for header in stated_headers(keys):
        if (name := table.find([header])) is None:
            raise InputError(f"{table.source}: time_column: {unknown('column', header, table.columns)}")
        found.append(name)
    found = found or _found_columns(table, keys, is_value)
    spare = [name for name in table.columns if name not in found and not is_value(name)]
    if len(found) == 1 and (others := _missing_part(table, table.columns[found[0]], spare, series)):
        pair = sorted([found[0], others[0]], key=lambda name: mostly(table.columns[name], is_clock))
        if len(others) > 1:
            raise InputError(
                f"{table.source}: {found[0]!r} is only a part of the time, and the rest may be in any of "
                f'{listing(map(repr, others))}. Say which, as in time_column = ["{pair[0]}", "{pair[1]}"]'
            )
        table.notes.append(f"{table.source}: {pair[0]!r} and {pair[1]!r} together give the time (see `time_column`)")
        found = pair
    if len(found) == 2 and mostly(table.columns[found[0]], is_clock) and mostly(table.columns[found[1]], is_day):
        found.reverse()
    if not any(is_zone_column(table, name) for name in found):
        found += [name for name in spare if is_zone_column(table, name)][:1]
    return found


def note_unused(table: Table, headers: Iterable[str]) -> None:
    """Tell the user of those among these columns, which are not read, that say something about time."""
    for header in headers:
        cells = table.columns[header]
        is_part = _PART.fullmatch(fold(header)) or _FLAG_HEADER.search(fold(header))
        if is_part or mostly(cells, is_moment) or is_zone_column(table, header):
            remedy = "Put it in `time_column` if it is needed, and else in `ignore_columns`"
            table.notes.append(f"{table.source}: the column {header!r} tells of time, but is not used. {remedy}")
