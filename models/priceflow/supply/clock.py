"""Maps dates and durations to scenario time."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np

from priceflow.validation.arrays import Array, as_floats
from priceflow.validation.errors import InputError, unknown

SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}


def _instant(stamp: datetime) -> datetime:
    """Python subtracts two dates of one zone by their clocks, which is wrong across a clock change."""
    return stamp if stamp.tzinfo is None else stamp.astimezone(UTC)


def common_clock(clocks: Iterable["Clock | None"]) -> "Clock":
    given = [clock for clock in clocks if clock]
    found = next((clock for clock in given if clock.origin), given[0] if given else Clock())
    if any(clock.unit != found.unit or clock.origin not in (None, found.origin) for clock in given):
        raise InputError("the tables count time differently. Give them all the same `unit` and `origin`")
    return found


class LocalClock(NamedTuple):
    """From each of the `times` on, the clock on the wall is ahead of UTC by that time's offset, in the same unit."""

    times: Array
    offsets: Array

    def __call__(self, times: Array) -> Array:
        return self.offsets[np.maximum(self.times.searchsorted(times, "right") - 1, 0)]

    @staticmethod
    def of(times: Array, offsets: Array) -> "LocalClock | None":
        """From the offset at each of some times. There is none if the clock never changes."""
        order = times.argsort(kind="stable")
        changes = order[np.diff(offsets[order], prepend=np.nan) != 0]
        slack = 1e-9 * np.abs(times).max()
        return LocalClock(times[changes] - slack, offsets[changes]) if len(changes) > 1 else None


@dataclass
class Clock:
    """Without an origin, the first dated table's first date is its start.

    An origin with no UTC offset is in the `zone`, if some header has named one. `local` is the clock on the wall of the
    dates that were last `read`.
    """

    unit: str = "hours"
    origin: Any = None
    zone: tzinfo | None = None
    local: LocalClock | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in SECONDS:
            raise InputError(unknown("unit", self.unit, SECONDS))
        try:
            if isinstance(self.origin, str | np.datetime64):
                self.origin = datetime.fromisoformat(str(self.origin))
        except ValueError:
            pass
        if type(self.origin) is date:
            self.origin = datetime.combine(self.origin, time())
        elif not isinstance(self.origin, datetime | None):
            raise InputError(f"origin must be a date such as 2026-03-29T00:00:00, not {self.origin!r}")

    def from_seconds(self, seconds: Any) -> Array:
        return np.array(seconds, dtype=float) / SECONDS[self.unit]

    def settle(self, first: datetime, start: float, zone: tzinfo | None) -> None:
        """Fit the origin to a table whose `first` date is to be the time `start`, unless there is an origin."""
        if self.origin is None:
            self.origin = first - timedelta(seconds=start * SECONDS[self.unit])
        elif self.origin.tzinfo is None and first.tzinfo is not None and (zone := self.zone or zone) is not None:
            early, late = (self.origin.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
            if early != late:
                raise InputError(f"the clocks in {zone} change at {self.origin}. Give `origin` its UTC offset")
            self.origin = early
        if (self.origin.tzinfo is None) != (first.tzinfo is None):
            raise InputError("only one of these dates and the time origin has a UTC offset. Set `timezone`")

    def since_origin(self, instants: np.ndarray) -> Array:
        """The scenario's times for dates of NumPy, which are in UTC if the origin has an offset."""
        origin = np.datetime64(_instant(self.origin).replace(tzinfo=None), "us")
        return self.from_seconds((instants - origin) / np.timedelta64(1, "s"))

    def from_dates(self, stamps: list[datetime], zone: tzinfo | None) -> Array:
        self.settle(min(stamps), 0.0, zone)
        return self.since_origin(np.array([_instant(stamp).replace(tzinfo=None) for stamp in stamps], "datetime64[us]"))

    def moment(self, stamp: date) -> float:
        """A single date, such as the start of an outage."""
        when = stamp if isinstance(stamp, datetime) else datetime.combine(stamp, time())
        if self.origin is None:
            raise InputError(f"{stamp} is a date, and nothing says when t = 0 is. Set `origin` in [time]")
        if (self.origin.tzinfo is None) != (when.tzinfo is None):
            raise InputError(f"{stamp} must have a UTC offset exactly if the tables' dates have one or a timezone")
        return float(self.from_dates([when], None)[0])

    def read(self, times: Any) -> tuple[Array, str]:
        """Numbers, or the dates and durations of Python, NumPy and pandas; and a note on how those were counted."""
        given = np.asarray(times) if hasattr(times, "dtype") else np.array(times, dtype=object)
        first = given.flat[0] if given.size and given.ndim == 1 else None
        if not (isinstance(first, date | timedelta | np.datetime64 | np.timedelta64) or hasattr(first, "to_timestamp")):
            return as_floats(times, "times"), ""
        import pandas as pd

        index = pd.Index(list(given))
        if index.hasnans:
            raise InputError(f"time number {int(index.isna().argmax()) + 1} is missing")
        if isinstance(index, pd.TimedeltaIndex):
            return self.from_seconds(index.total_seconds()), f"the times are in {self.unit} (see `unit`)"
        try:
            zoned = all(getattr(stamp, "tzinfo", None) for stamp in given)
            dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index, utc=zoned)
            stamps = list(dates.to_pydatetime())
        except (TypeError, ValueError, AttributeError):
            raise InputError("times must be all numbers, all durations, or all dates with or without a zone") from None
        if getattr(self.origin, "tzinfo", None) and not zoned:
            raise InputError("`origin` has a time zone and the times have none. Give both one, or neither")
        counted = self.from_dates(stamps, getattr(first, "tzinfo", None))
        if zoned:
            offsets = self.from_seconds([stamp.utcoffset().total_seconds() for stamp in given])
            self.local = LocalClock.of(counted, offsets)
        return counted, f"the times are in {self.unit} from {self.origin} (see `unit` and `origin`)"
