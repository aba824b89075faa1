"""The interval of time that each row of a table stands for. All that a table's keys say about time starts from it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from priceflow.supply.clock import LocalClock
from priceflow.validation.arrays import Array, Indices

# A spline feels little of what lies more than this many samples away.
_MARGIN = 8


class Stamps(NamedTuple):
    """The scenario's time for some `rows` of a table, and what else the table says of them.

    Attributes:
        rows: A row may be left out, as for an hour that does not exist, or come twice, as for a leap day.
        times: One for each of the `rows`.
        are_ends: Whether each time is the end of its row's interval.
        texts: How each row of the table writes its time, unless that is a number.
        lengths: How far the clock moves on in each row of the table, if it states that. A whole day counts as 0.
        offsets: By how much the clock on the wall is ahead of UTC in each of the `rows`, if the zone is known.
        complaints: Why a row of the table has no sure time.
    """

    rows: Indices
    times: Array
    are_ends: bool
    texts: Sequence[str] = ()
    lengths: Array | None = None
    offsets: Array | None = None
    complaints: Mapping[int, str] = {}

    def take(self, chosen: np.ndarray) -> "Stamps":
        offsets = None if self.offsets is None else self.offsets[chosen]
        return self._replace(rows=self.rows[chosen], times=self.times[chosen], offsets=offsets)

    @property
    def local_clock(self) -> LocalClock | None:
        return None if self.offsets is None else LocalClock.of(self.times, self.offsets)

    def intervals(self, step: float) -> tuple[Array, Array]:
        """The start and the end of each row, which reaches to the neighbouring stamp.

        Where there is none, it is as long as it says, or else as the row beside it. A lone time stands for a `step`.
        """
        distinct, places = np.unique(self.times, return_inverse=True)
        if len(distinct) < 2:
            return self.times, self.times + step
        gaps = np.diff(distinct)
        if self.are_ends:
            return np.append(distinct[0] - gaps[0], distinct[:-1])[places], self.times
        stated = 0.0 if self.lengths is None else self.lengths[self.rows[self.times.argmax()]]
        return self.times, np.append(distinct[1:], distinct[-1] + (stated or gaps[-1]))[places]


def needed_rows(times: Array, start: float, end: float) -> Iterator[Indices]:
    """Ever fewer rows that may cover the time from `start` to `end`. The last choice serves only steps."""
    distinct = np.unique(times)
    slack = 1e-9 * (end - start)
    first = int(distinct.searchsorted(start + slack, "right")) - 1
    last = int(distinct.searchsorted(end - slack))
    for before, after in ((_MARGIN, _MARGIN), (_MARGIN, 0), (0, _MARGIN), (0, 0), (0, -1), (1, -1)):
        low, high = distinct[np.clip([first - before, last + after], 0, len(distinct) - 1)]
        rows = np.flatnonzero((times >= low) & (times <= high))
        if 1 < len(rows) < len(times):
            yield rows
