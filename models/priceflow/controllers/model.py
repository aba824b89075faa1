"""What a controller knows in advance."""

from dataclasses import dataclass

from priceflow.network.graph import Network
from priceflow.validation.arrays import Array


@dataclass(frozen=True, eq=False)
class Model:
    """What a controller knows in advance. It holds nothing about the supply."""

    network: Network
    step: float
    initial_prices: Array
