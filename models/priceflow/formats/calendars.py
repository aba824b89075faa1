"""Dates that are spread over several columns, and those of a typical year."""

import re
from collections.abc import Iterable, Sequence

from priceflow.supply.clock import Clock
from priceflow.tables.dates import COMPACT
from priceflow.tables.table import Table
from priceflow.validation.errors import InputError
from priceflow.validation.labels import fold

_PART = re.compile(r"(date|year|month|day|hour|minute)(?:[ _](?:of[ _]\w+|ending|beginning))?")


def calendar_columns(headers: Iterable[str]) -> dict[str, str]:
    """The header of each part of a date, if there is a month and a day, or a date and an hour."""
    parts = {match[1]: header for header in headers if (match := _PART.fullmatch(fold(header)))}
    if "date" in parts:
        return {part: parts[part] for part in ("date", "hour", "minute") if part in parts} if "hour" in parts else {}
    return parts if {"month", "day"} <= parts.keys() else {}


def _year_for(table: Table, days: Iterable[tuple[int, int]], clock: Clock) -> int:
    year = clock.origin.year if clock.origin else 2004 if (2, 29) in days else 2001
    table.notes.append(f"{table.source}: its dates are those of a typical year, which was taken for {year}")
    return int(year)


def _whole_numbers(table: Table, column: str) -> list[int]:
    numbers = table.numbers(column)
    for row in (numbers % 1).nonzero()[0][:1]:
        raise InputError(f"{table.place(row)}, column {column!r}: {numbers[row]:g} is not a whole number")
    return [int(number) for number in numbers]


def joined_dates(table: Table, parts: dict[str, str], clock: Clock) -> tuple[list[str], bool]:
    """Each row's date as text, and whether the hours run from 1 to 24, which makes them the ends of their intervals."""
    zeros = [0] * len(table.lines)
    hours, minutes = (_whole_numbers(table, parts[part]) if part in parts else zeros for part in ("hour", "minute"))
    if "date" in parts:
        dates = [date.removesuffix("T00:00:00.000") for date in table.names(parts["date"])]
    else:
        days = list(zip(_whole_numbers(table, parts["month"]), _whole_numbers(table, parts["day"]), strict=True))
        years = _whole_numbers(table, parts["year"]) if "year" in parts else [_year_for(table, days, clock)] * len(days)
        dates = [f"{year}-{month:02}-{day:02}" for year, (month, day) in zip(years, days, strict=True)]
    texts = [f"{date} {hour:02}:{minute:02}" for date, hour, minute in zip(dates, hours, minutes, strict=True)]
    return texts, min(hours) == 1 and max(hours) == 24 and not any(minutes)


def in_one_year(table: Table, texts: Sequence[str], clock: Clock) -> list[str]:
    """PVGIS takes each month of a typical year from another year. This puts them in one, and leaves other tables."""
    if not all(map(COMPACT.fullmatch, texts)):
        return list(texts)
    months = list(dict.fromkeys(text[:6] for text in texts))
    if [int(month[4:]) for month in months] != list(range(1, 13)) or len({month[:4] for month in months}) == 1:
        return list(texts)
    year = _year_for(table, [(int(text[4:6]), int(text[6:8])) for text in texts], clock)
    return [f"{year}{text[4:]}" for text in texts]
