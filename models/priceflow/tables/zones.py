"""Turns the times on a wall clock into instants, across the changes of that clock."""

from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from priceflow.tables.dates import Dates
from priceflow.validation.arrays import Indices

MOMENT = np.timedelta64(1, "us")


class Instants(NamedTuple):
    """A column of dates, after its zone has been applied.

    Each row's time in UTC. Some rows may lie in an hour that is `skipped`, or is repeated and left `unsettled`.
    """

    utc: np.ndarray
    skipped: list[int]
    unsettled: list[int]


class RowOrder(NamedTuple):
    """What the order of a table's rows says about a repeated hour.

    `series` numbers the name that each row belongs to. With `outcomes`, the rows of a name may share a time.
    """

    series: Indices
    outcomes: bool


def offsets_at(utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The zone's offset from UTC at each of these instants."""
    distinct, places = np.unique(utc, return_inverse=True)
    offsets = [instant.replace(tzinfo=UTC).astimezone(zone).utcoffset() for instant in distinct.tolist()]
    return np.array(offsets, dtype="timedelta64[us]")[places]


def _both_offsets(wall: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Two rows, with the offset before any change of the clocks at each time, and that after it."""
    distinct, places = np.unique(wall, return_inverse=True)
    offsets = [[zone.utcoffset(time.replace(fold=fold)) for time in distinct.tolist()] for fold in (0, 1)]
    return np.array(offsets, dtype="timedelta64[us]")[:, places]


def _runs(mask: np.ndarray) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return (slice(first, stop) for first, stop in edges.reshape(-1, 2).tolist())


def _leading_count(times: np.ndarray) -> int:
    """How many of the first times are the same."""
    return int(np.append(times != times[0], True).argmax())


def _second_pass(wall: np.ndarray, run: slice, *, outcomes: bool) -> tuple[np.ndarray, np.ndarray]:
    """For a run of rows in the repeated hour, a mask of those from its second pass, and one of those that are in doubt.

    Where the clock jumps back, the second pass begins. In a table that is sorted by the clock, the first half of the
    rows of each time come from the first pass. Each half must have as many outcomes as the times around the run.
    """
    own = wall[run]
    jumped = np.append(False, np.diff(own) < np.timedelta64(0))
    if jumped.any():
        return jumped.cumsum() > 0, np.full(len(own), jumped.sum() > 1)
    _, firsts, places, counts = np.unique(own, return_index=True, return_inverse=True, return_counts=True)
    neighbours = [wall[: run.start][::-1], wall[run.stop :]] if outcomes else [own[:1]]
    in_doubt = counts % 2 == 1
    for times in filter(len, neighbours):
        in_doubt |= counts != 2 * _leading_count(times)
    return np.arange(len(own)) - firsts[places] >= counts[places] / 2, in_doubt[places]


def _localised(dates: Dates, zone: tzinfo, order: RowOrder, shift: np.timedelta64) -> Instants:
    """Each time is taken with the offset that holds this much earlier."""
    is_bare = np.isnat(dates.offsets)
    before, after = np.where(is_bare, _both_offsets(dates.wall - shift, zone), dates.offsets)
    is_repeated = before > after
    offsets = before.copy()
    unsettled = []
    for series in np.unique(order.series[is_repeated]):
        rows = np.flatnonzero(order.series == series)
        if dates.wall[rows[0]] > dates.wall[rows[-1]]:
            rows = rows[::-1]
        for run in _runs(is_repeated[rows]):
            is_second, in_doubt = _second_pass(dates.wall[rows], run, outcomes=order.outcomes)
            offsets[rows[run][is_second]] = after[rows[run][is_second]]
            unsettled += rows[run][in_doubt].tolist()
    return Instants(dates.wall - offsets, np.flatnonzero(before < after).tolist(), unsettled)


def instants_of(dates: Dates, order: RowOrder, is_void: Callable[[int], bool], *, are_ends: bool) -> Instants:
    """Dates with neither a zone nor offsets stay as they are. A row that `is_void` may lie in an hour that is skipped.

    The end of an interval at which the clocks change may be stamped by the clock after the change, or by the one before
    it. A table keeps to one of the two ways, which is the one that leaves fewer rows unexplained.
    """
    if dates.zone is None:
        return Instants(np.where(np.isnat(dates.offsets), dates.wall, dates.wall - dates.offsets), [], [])

    def doubts(found: Instants) -> tuple[int, int]:
        return len(found.unsettled) + sum(not is_void(row) for row in found.skipped), len(found.skipped)

    shifts = (0 * MOMENT, MOMENT) if are_ends else (0 * MOMENT,)
    return min((_localised(dates, dates.zone, order, shift) for shift in shifts), key=doubts)
