"""The interval of time that each row of a table stands for, and the rows that a run needs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from priceflow.validation.arrays import Array, Indices

# A spline feels little of what lies more than this many samples away.
_MARGIN = 8


class Periods(NamedTuple):
    starts: Array
    lengths: Array

    @staticmethod
    def of(stamps: Array, are_ends: bool) -> "Periods":
        """A row reaches to the neighbouring stamp. Where there is none, it is as long as the row beside it."""
        distinct, places = np.unique(stamps, return_inverse=True)
        if len(distinct) < 2:
            return Periods(stamps, np.ones(len(stamps)))
        gaps = np.diff(distinct)
        if are_ends:
            return Periods(np.append(distinct[0] - gaps[0], distinct[:-1])[places], np.append(gaps[0], gaps)[places])
        return Periods(stamps, np.append(gaps, gaps[-1])[places])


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
