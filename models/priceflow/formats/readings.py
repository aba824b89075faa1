"""What was read from a table in time, so that a user can catch a misreading."""

from datetime import UTC, timedelta, timezone
from typing import NamedTuple

from priceflow.supply.clock import SECONDS, Clock


class ColumnReading(NamedTuple):
    """The column with this `label` went to the node or edge of this `name`. Its values are those after `scale`."""

    label: str
    name: str
    least: float
    mean: float
    greatest: float


class Reading(NamedTuple):
    """The table in a file runs from the time `first` to `last`, with rows that are the `shortest` to `longest` apart.

    `values` says what its numbers were taken for.
    """

    file: str
    first: str
    last: str
    shortest: float
    longest: float
    unit: str
    values: str
    columns: list[ColumnReading]
    ignored: list[str]


def time_words(time: float, clock: Clock, offset: float | None, *, is_dated: bool) -> str:
    """A time of the scenario, with its date on a clock that is ahead of UTC by the `offset`, if that is known."""
    if not is_dated:
        return f"t = {time:g}"
    origin = clock.origin if clock.origin.tzinfo is None else clock.origin.astimezone(UTC)
    date = origin + timedelta(seconds=round(time * SECONDS[clock.unit], 3))
    if offset is not None:
        date = date.astimezone(timezone(timedelta(seconds=round(offset * SECONDS[clock.unit]))))
    zone = date.tzname() or (str(clock.zone) if clock.zone else "with no zone")
    return f"{date.replace(tzinfo=None).isoformat(' ').removesuffix(':00')} {zone} (t = {time:g})"
