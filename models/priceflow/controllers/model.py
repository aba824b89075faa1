"""What a controller knows in advance."""

from dataclasses import dataclass

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.validation.arrays import Array


@dataclass(frozen=True, eq=False)
class Model:
    """What a controller knows in advance. It holds nothing about the supply.

    `network` is the paper's: any reservoirs are one node, and its costs hold the tolls of the moment. `kinds` has
    the kinds, limits and targets of its nodes.
    """

    network: Network
    step: float
    initial_prices: Array
    kinds: Kinds = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", self.kinds or self.network.kinds)
