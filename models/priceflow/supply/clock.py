"""Maps dates and durations to scenario time."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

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


@dataclass
class Clock:
    """Without an origin, the first dated table's first date is its start."""

    unit: str = "hours"
    origin: Any = None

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

    def from_dates(self, stamps: list[datetime], start: float, zone: tzinfo | None) -> Array:
        if self.origin is None:
            self.origin = min(stamps) - timedelta(seconds=start * SECONDS[self.unit])
        elif self.origin.tzinfo is None and zone is not None:
            early, late = (self.origin.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
            if early != late:
                raise InputError(f"the clocks in {zone} change at {self.origin}. Give `origin` its UTC offset")
            self.origin = early
        if (self.origin.tzinfo is None) != (stamps[0].tzinfo is None):
            raise InputError("only one of these dates and the time origin has a UTC offset. Set `timezone`")
        origin = _instant(self.origin)
        return self.from_seconds([(_instant(stamp) - origin).total_seconds() for stamp in stamps])

    def moment(self, stamp: date) -> float:
        """A single date, such as the start of an outage."""
        when = stamp if isinstance(stamp, datetime) else datetime.combine(stamp, time())
        if self.origin is None:
            raise InputError(f"{stamp} is a date, and nothing says when t = 0 is. Set `origin` in [time]")
        if (self.origin.tzinfo is None) != (when.tzinfo is None):
            raise InputError(f"{stamp} must have a UTC offset exactly if the tables' dates have one or a timezone")
        return float(self.from_dates([when], 0.0, None)[0])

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
        counted = self.from_dates(stamps, 0.0, getattr(first, "tzinfo", None))
        return counted, f"the times are in {self.unit} from {self.origin} (see `unit` and `origin`)"
