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

_MINUTE = timedelta(minutes=1)
_HOUR = timedelta(hours=1)
_DAY = timedelta(days=1)
_LENGTHS = (_HOUR, 30 * _MINUTE, 15 * _MINUTE, 5 * _MINUTE)


class Periods(NamedTuple):
    """The end of each row's period as text, and the length of a period."""

    ends: list[str]
    minutes: int


def _instant(midnight: datetime, zone: tzinfo | None) -> datetime:
    return midnight.replace(tzinfo=zone or UTC).astimezone(UTC)


def _after_midnight(day: datetime, passed: timedelta, zone: tzinfo | None) -> datetime:
    """The time on the clock once this has `passed` on that day. It has an offset only if the clocks can change."""
    if zone is None or isinstance(zone, timezone):
        return day + passed
    return (_instant(day, zone) + passed).astimezone(zone)


def _day_length(day: datetime, zone: tzinfo | None) -> timedelta:
    return _instant(day + _DAY, zone) - _instant(day, zone)


def _period_length(last_number: int) -> timedelta | None:
    """The length with which the last period ends a day, give or take the hour by which clocks change."""
    for length in _LENGTHS:
        if abs(last_number * length - _DAY) <= _HOUR:
            return length
    return None


def _has_short_day(days: list[datetime], hours: list[int], zone: tzinfo | None) -> bool:
    """Whether a day of 23 hours has the numbers 1 to 23. By the clock, it would skip a number and end at 24."""
    short: dict[datetime, set[int]] = {day: set() for day in set(days) if _day_length(day, zone) == _DAY - _HOUR}
    for day, hour in zip(days, hours, strict=True):
        if day in short:
            short[day].add(hour)
    return set(range(1, 24)) in short.values()


def _require_clock_hours(table: Table, column: str, hours: list[int]) -> None:
    """Numbers that are not periods count as hours. One above 24 was probably meant as a period."""
    for row, hour in enumerate(hours):
        if hour > 24:
            raise InputError(
                f"{table.place(row)}, column {column!r}: the hour {hour} is past the end of its day. Numbered periods "
                "must count from 1, reach the end of a day, and last 60, 30, 15 or 5 minutes"
            )


def _require_hour_25_last(table: Table, column: str, hours: list[int]) -> None:
    """Some markets keep to the clock, and give the number 25 to the hour that is repeated in the night."""
    in_turn = [hour for hour, _ in groupby(hours)]
    neighbours = [set(pair) for pair in pairwise(in_turn)]
    if 25 in hours and {24, 25} not in neighbours:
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
    length = _period_length(max(numbers))
    if length is None or min(numbers) < 1:
        _require_clock_hours(table, column, numbers)
        return None
    # Numbers up to 24 are hours on the clock, unless a short day shows otherwise. Only a zone has such a day.
    fits_the_clock = max(numbers) <= 24
    if fits_the_clock and zone is None:
        return None
    days = read_dates(day_texts(table, parts), table.place, order, None).wall.tolist()
    if fits_the_clock and not _has_short_day(days, numbers, zone):
        return None
    minutes = length // _MINUTE
    counts = {day: _day_length(day, zone) // length for day in set(days)}
    for row, (day, number) in enumerate(zip(days, numbers, strict=True)):
        if number > counts[day]:
            remedy = "Is `timezone` right?" if zone else "If the clocks changed on that day, set `timezone`"
            raise InputError(
                f"{table.place(row)}, column {column!r}: there is no period {number} on {day:%Y-%m-%d}, which has "
                f"{counts[day]} periods of {minutes} minutes. {remedy}"
            )
    if length == _HOUR:
        _require_hour_25_last(table, column, numbers)
    ends = (_after_midnight(day, number * length, zone) for day, number in zip(days, numbers, strict=True))
    return Periods([end.isoformat(" ", "minutes") for end in ends], minutes)
