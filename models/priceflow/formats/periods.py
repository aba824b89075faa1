"""Reads the numbered periods into which markets cut a day, such as the half-hours 1 to 48.

The numbers count the time that has passed since midnight, and do not follow the clock. So a day on which the clocks
change has an hour's worth more of them, or fewer.
"""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import groupby, pairwise
from typing import NamedTuple

from priceflow.formats.calendars import day_texts, whole_numbers
from priceflow.tables.dates import read_dates
from priceflow.tables.table import Table
from priceflow.validation.errors import InputError

_HOUR = timedelta(hours=1)
_DAY = timedelta(days=1)
_LENGTHS = tuple(timedelta(minutes=minutes) for minutes in (60, 30, 15, 5))


class Periods(NamedTuple):
    """The end of each row's period as text, and the length of a period."""

    ends: list[str]
    length: timedelta


def _after_midnight(day: datetime, passed: timedelta, zone: tzinfo | None) -> datetime:
    """It has an offset from UTC only if the zone's clocks can change."""
    if zone is None or isinstance(zone, timezone):
        return day + passed
    midnight = day.replace(tzinfo=zone).astimezone(UTC)
    return (midnight + passed).astimezone(zone)


def _day_length(day: datetime, zone: tzinfo | None) -> timedelta:
    start, end = (midnight.replace(tzinfo=zone or UTC).astimezone(UTC) for midnight in (day, day + _DAY))
    return end - start


def _has_short_day(days: list[datetime], hours: list[int], zone: tzinfo | None) -> bool:
    """Whether a day of 23 hours has the numbers 1 to 23. By the clock, it would skip a number and end at 24."""
    short: dict[datetime, set[int]] = {day: set() for day in set(days) if _day_length(day, zone) == _DAY - _HOUR}
    for day, hour in zip(days, hours, strict=True):
        if day in short:
            short[day].add(hour)
    return set(range(1, 24)) in short.values()


def _require_last(table: Table, column: str, hours: list[int]) -> None:
    """Some markets keep to the clock, and give the number 25 to the hour that is repeated in the night."""
    in_turn = [hour for hour, _ in groupby(hours)]
    if 25 in hours and {24, 25} not in map(set, pairwise(in_turn)):
        raise InputError(
            f"{table.place(hours.index(25))}, column {column!r}: the hour 25 does not stand beside the hour 24, so it "
            "may be the one that the clocks repeat. If so, give it that hour's number. Otherwise sort the rows"
        )


def numbered_periods(table: Table, parts: dict[str, str], zone: tzinfo | None, order: str | None) -> Periods | None:
    """The periods, if the column of hours among these `parts` of a date numbers them. `order` is that of the dates."""
    if "hour" not in parts or "minute" in parts or not parts.keys() & {"date", "year"}:
        return None
    column = parts["hour"]
    numbers = whole_numbers(table, column)
    last = max(numbers)
    length = next((length for length in _LENGTHS if abs(last - _DAY / length) <= _HOUR / length), None)
    if length is None or min(numbers) < 1:
        return None
    days = read_dates(day_texts(table, parts), table.place, order, None).wall.tolist()
    if last <= 24 and not _has_short_day(days, numbers, zone):
        return None
    counts = {day: _day_length(day, zone) // length for day in set(days)}
    for row, (day, number) in enumerate(zip(days, numbers, strict=True)):
        if number > counts[day]:
            remedy = "Is `timezone` right?" if zone else "If the clocks changed on that day, set `timezone`"
            raise InputError(
                f"{table.place(row)}, column {column!r}: there is no period {number} on {day:%Y-%m-%d}, which has "
                f"{counts[day]} periods of {length.seconds // 60} minutes. {remedy}"
            )
    if length == _HOUR:
        _require_last(table, column, numbers)
    ends = (_after_midnight(day, number * length, zone) for day, number in zip(days, numbers, strict=True))
    return Periods([end.isoformat(" ", "minutes") for end in ends], length)
