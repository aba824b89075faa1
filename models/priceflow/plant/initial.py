"""The levels and the prices at which a scenario starts."""

from typing import Any

import numpy as np

from priceflow.costs.smoothing import smoothed
from priceflow.network.graph import Network
from priceflow.plant.stepped import SteppedPlant
from priceflow.tracking.tracker import optimal_prices
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, RunError

OPTIMAL = "optimal"


def initial_storage(network: Network, storage: Any) -> Array:
    """A mapping or a series states some of the nodes, and an array or a frame states them all."""
    stated = np.full(len(network.nodes), storage is not None)
    if hasattr(storage, "items") and getattr(storage, "ndim", 1) == 1:
        stated[:] = False
        stated[[network.node_index(node) for node, _ in storage.items()]] = True
    return network.kinds.start(network.node_values(storage, "it"), stated)


def stated_prices(network: Network, prices: Any) -> Array | None:
    """A price for each node, or None if the optimal ones are asked for."""
    if not isinstance(prices, str):
        return network.node_values(prices, "it")
    if prices != OPTIMAL:
        raise InputError(f'expected "{OPTIMAL}" or a price for each node, not {prices!r}')
    return None


def first_optimal_prices(stepped: SteppedPlant) -> Array:
    """Those of the first instant, at all nodes. A hard bound counts as the faint barrier that the laws are given."""
    plant = stepped.plant
    time = float(stepped.times[0])
    instant = plant.instant(time)
    network = instant.network
    if stepped.has_hard_bounds:
        bounds = stepped.stated_steps(np.array([0]))
        units = stepped.units
        costs = smoothed(network.given_costs, bounds.lower[0], bounds.upper[0], flow=units.flow, price=units.price)
        network = network.with_costs(costs)
    if instant.tariff is not None:
        network = network.with_tolls(plant.reduction.tolls(instant.tariff))
    try:
        prices = optimal_prices(network, instant.supply)
    except RunError as error:
        raise type(error)(f"there are no optimal prices to start from at t = {time:g}, since {error}") from None
    return plant.reduction.prices(prices, instant.tariff)
