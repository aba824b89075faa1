"""What flows do to storage, and which lines work when. Both loops, the ground truth and `check` ask here."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.plant.outages import Outage
from priceflow.supply.base import Schedule
from priceflow.validation.arrays import Array


class Plant:
    """ẋ = Bλ + p, in which a line that is out carries nothing."""

    def __init__(self, network: Network, supply: Schedule, outages: tuple[Outage, ...]) -> None:
        self.network, self.supply, self.outages = network, supply, outages
        self._out = np.array([network.edges.index(outage.edge) for outage in outages], dtype=np.intp)
        self._spells = np.array([(outage.start, outage.end) for outage in outages], dtype=float).reshape(-1, 2)
        self._changes = np.unique(self._spells)
        self._networks: dict[bytes, Network] = {}

    def working(self, time: float) -> np.ndarray:
        """A mask of the lines that carry flow from `time` on."""
        mask = ~self.network.closed
        mask[self._out[(self._spells[:, 0] <= time) & (time < self._spells[:, 1])]] = False
        return mask

    def spans(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The interval, cut wherever a line fails or returns."""
        return pairwise([start, *self._changes[(start < self._changes) & (self._changes < end)].tolist(), end])

    def breaks(self) -> Array:
        """Every time at which an integrator should restart."""
        return np.concatenate([self.supply.breaks(), self._changes[self._changes < self.supply.ends[-1]]])

    @staticmethod
    def rate(incidence: Any, flows: Any, supply: Any) -> Any:
        """ẋ, on numbers or on symbols. Its integral has the same form."""
        return incidence @ flows + supply

    def carried(self, time: float, flows: Array) -> Array:
        """What the lines make of commanded flows."""
        return np.where(self.working(time), flows, 0.0)

    def hold(self, storage: Array, flows: Array, start: float, end: float) -> Array:
        """The storage after commanded flows have been held from `start` to `end`."""
        shipped = sum((b - a) * self.carried(a, flows) for a, b in self.spans(start, end))
        return storage + self.rate(self.network.incidence, shipped, self.supply.integral(start, end))

    def network_at(self, time: float) -> Network:
        """The network with the lines closed that are out at `time`."""
        working = self.working(time)
        if (key := working.tobytes()) not in self._networks:
            self._networks[key] = self.network.closing(~working)
        return self._networks[key]
