"""The limits of the stores in time. A store that starts outside its limits is given time to get back."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.validation.arrays import Array


def extreme_inflows(network: Network, lower: Array, upper: Array, arriving: Array | float = 1.0) -> tuple[Array, Array]:
    """The least and the most that flows between these bounds can bring to each node, if this share is `arriving`."""
    size = len(network.nodes)
    moving = network.links[0] != network.links[1]
    sources, targets = network.links[:, moving]
    least_in, most_in = (np.where(arriving, bound, 0) * arriving for bound in (lower, upper))
    least = np.bincount(targets, least_in[moving], size) - np.bincount(sources, upper[moving], size)
    most = np.bincount(targets, most_in[moving], size) - np.bincount(sources, lower[moving], size)
    return least.astype(float), most.astype(float)


class LevelChange(NamedTuple):
    """What one step can do to the levels.

    In a step, each level is multiplied by `kept`, and can then change by at `least` and at `most` this much.
    """

    least: Array
    most: Array
    kept: Array | float = 1.0


class StoreLimits:
    """The limits of every level in time.

    `lowest` and `highest` have a row for each of the `times`, and are linear between them.
    """

    def __init__(self, times: Array, lowest: Array, highest: Array) -> None:
        self.times = times
        self.lowest = np.broadcast_to(lowest, (len(times), lowest.shape[-1]))
        self.highest = np.broadcast_to(highest, self.lowest.shape)
        self.moving = lowest.ndim == 2 or highest.ndim == 2

    def at(self, time: float) -> tuple[Array, Array]:
        """The lowest and the highest level of each node."""
        if not self.moving:
            return self.lowest[0], self.highest[0]
        k = min(int(self.times.searchsorted(time, "right")), len(self.times) - 1) - 1
        share = (time - self.times[k]) / (self.times[k + 1] - self.times[k])
        return _between(self.lowest[k : k + 2], share), _between(self.highest[k : k + 2], share)

    def out_of_reach(self) -> "StoreLimits":
        """The first limits, and then ones that no level can keep. Easing those shows how fast a store can follow."""
        lowest, highest = np.full(self.lowest.shape, np.inf), np.full(self.lowest.shape, -np.inf)
        lowest[0], highest[0] = self.lowest[0], self.highest[0]
        return StoreLimits(self.times, lowest, highest)

    def eased(self, start: Array, changes: Iterable[LevelChange]) -> "StoreLimits":
        """Move each limit that `start` breaks from that level to its stated value, as fast as the store can follow.

        `changes` has an entry for each step.
        """
        below = start < self.lowest[0]
        above = start > self.highest[0]
        if not (below.any() or above.any()):
            return self
        lowest = self.lowest.copy()
        highest = self.highest.copy()
        lowest[0, below] = start[below]
        highest[0, above] = start[above]
        for k, change in enumerate(changes, 1):
            rising = change.kept * np.where(below, lowest[k - 1], 0) + change.most
            falling = change.kept * np.where(above, highest[k - 1], 0) + change.least
            below &= rising < lowest[k]
            above &= falling > highest[k]
            if not (below.any() or above.any()):
                break
            lowest[k, below] = rising[below]
            highest[k, above] = falling[above]
        return StoreLimits(self.times, lowest, highest)


def _between(rows: Array, share: float) -> Array:
    before, after = rows
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(after - before), before + share * (after - before), after)
