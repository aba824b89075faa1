"""The supply of one instant, as the paper's problem needs it."""

from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError

# An imbalance below this share of Σ|p| is floating-point noise.
ROUNDING = 1e-9


def balanced_values(network: Network, supply: Any) -> Array:
    """One instant's supply, checked, with its rounding noise taken out."""
    values = network.node_values(supply, "the supply")
    if abs(values.sum()) > ROUNDING * np.abs(values).sum():
        raise InputError(f"the supply is unbalanced: it sums to {values.sum():.6g}, not 0")
    return values - values.mean()
