"""The paper's static problem, as one instant of a plant poses it."""

from dataclasses import dataclass

import numpy as np

from priceflow.network.cuts import Bottleneck, CutFinder, stranded
from priceflow.network.graph import Network
from priceflow.network.one_way import shut_lines
from priceflow.network.reduction import Reduction
from priceflow.validation.arrays import Array

_REMEMBERED = 32


@dataclass(frozen=True, eq=False)
class Instant:
    """The static problem of one instant.

    `network` has the lines closed that are out or shut, and lacks the `tariff`. `supply` balances.
    """

    network: Network
    supply: Array
    tariff: Array | None
    cuts: CutFinder

    def bottleneck(self) -> Bottleneck:
        return stranded(self.network, self.supply) or self.cuts(self.supply)


class Instants:
    """Instants with the same lines closed share one network, so that a solver can keep its model."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._known: dict[bytes, CutFinder] = {}

    def __call__(self, supply: Array, working: np.ndarray, tariff: Array | None) -> Instant:
        network = self._reduction.network
        closed = ~working | shut_lines(network, supply, working)
        if (key := closed.tobytes()) not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = CutFinder(network.closing(closed))
        return Instant(self._known[key].network, supply, tariff, self._known[key])
