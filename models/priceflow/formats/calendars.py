"""Dates that are spread over several columns, and those of a typical year."""

import re

import numpy as np

from priceflow.supply.clock import Clock
from priceflow.tables.table import Table
from priceflow.validation.arrays import Indices
from priceflow.validation.errors import InputError

# Dates with no year are read as those of this leap year, and are then moved.
_ANY_YEAR = 2004
_DAY = np.timedelta64(1, "D")


def whole_numbers(table: Table, column: str) -> list[int]:
    numbers = table.numbers(column)
    for row in (numbers % 1).nonzero()[0][:1]:
        raise InputError(f"{table.place(row)}, column {column!r}: {numbers[row]:g} is not a whole number")
    return [int(number) for number in numbers]


def plain_days(texts: list[str]) -> list[str]:
    """Without the time 00:00 that a workbook gives every date, and with dashes in a date such as 20260113."""
    days = {text: re.sub(r"^(\d{4})(\d\d)(\d\d)$|T00:00:00\.000$", _dashed, text) for text in set(texts)}
    return [days[text] for text in texts]


def _dashed(match: re.Match[str]) -> str:
    return "-".join(match.groups()) if match[1] else ""


def _part(table: Table, parts: dict[str, str], part: str, default: int) -> list[int]:
    return whole_numbers(table, parts[part]) if part in parts else [default] * len(table.lines)


def day_texts(table: Table, parts: dict[str, str]) -> list[str]:
    """Each row's date as text, from the header of each of its `parts`."""
    if "date" in parts:
        return plain_days(table.names(parts["date"]))
    years = _part(table, parts, "year", _ANY_YEAR)
    months = _part(table, parts, "month", 1)
    days = _part(table, parts, "day", 1)
    return [f"{year}-{month:02}-{day:02}" for year, month, day in zip(years, months, days, strict=True)]


def _clock_part(table: Table, parts: dict[str, str], part: str, highest: int) -> list[int]:
    """Each row's hour or minute, which must be one that a clock shows."""
    numbers = _part(table, parts, part, 0)
    for row, number in enumerate(numbers):
        if not 0 <= number <= highest:
            place = f"{table.place(row)}, column {parts[part]!r}"
            raise InputError(f"{place}: the {part} {number} is not between 0 and {highest}")
    return numbers


def joined_dates(table: Table, parts: dict[str, str]) -> list[str]:
    """Each row's date and time as text, from the header of each of their `parts`."""
    dates = day_texts(table, parts)
    hours = _clock_part(table, parts, "hour", highest=24)
    minutes = _clock_part(table, parts, "minute", highest=59)
    return [f"{date} {hour:02}:{minute:02}" for date, hour, minute in zip(dates, hours, minutes, strict=True)]


def mixes_years(wall: np.ndarray) -> bool:
    """Whether these dates run from January to December, and take their months from several years."""
    months = wall.astype("datetime64[M]").astype(int)
    distinct, firsts = np.unique(months, return_index=True)
    years, in_year = np.divmod(distinct[firsts.argsort()], 12)
    return in_year.tolist() == list(range(12)) and len(set(years)) > 1


def in_one_year(table: Table, wall: np.ndarray, clock: Clock) -> tuple[Indices, np.ndarray]:
    """The rows of a typical year, and their dates in the year of the origin.

    A leap day is dropped if that year has none. If it lacks, the rows of the day before come again in its place.
    """
    months = wall.astype("datetime64[M]")
    in_month = wall - months
    month_numbers = months.astype(int) % 12
    in_february = month_numbers == 1
    on_leap_day = in_february & (in_month >= 28 * _DAY)
    year = clock.origin.year if clock.origin else _ANY_YEAR if on_leap_day.any() else 2001
    table.notes.append(f"{table.source}: its dates are those of a typical year, which was taken for {year}")
    moved = np.datetime64(f"{year}-01") + month_numbers + in_month
    rows = np.arange(len(wall))
    is_leap_year = np.datetime64(f"{year}-03-01") - np.datetime64(f"{year}-02-28") > _DAY
    if on_leap_day.any() and not is_leap_year:
        table.notes.append(f"{table.source}: dropped its rows of 29 February, which {year} does not have")
        return rows[~on_leap_day], moved[~on_leap_day]
    day_before = rows[in_february & (in_month >= 27 * _DAY)]
    if is_leap_year and not on_leap_day.any() and len(day_before) and (month_numbers == 2).any():
        table.notes.append(f"{table.source}: it has no 29 February, so that day repeats 28 February")
        return np.append(rows, day_before), np.append(moved, moved[day_before] + _DAY)
    return rows, moved
