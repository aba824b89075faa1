"""Turns an action, with each entry in [−1, 1], into flows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from priceflow.controllers.interface import Measurements
from priceflow.controllers.model import Model
from priceflow.native.jit import kernel
from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.scenario import Scenario
from priceflow.plant.store_limits import extreme_inflows
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, unknown

KINDS = ("flows", "stores")


def _reach(plant: EnforcedPlant, step: float) -> float:
    """What stands in for no bound: twice the peak of all supply or demand, and enough to fill a store in ten steps."""
    steps, kinds = plant.typical_steps, plant.kinds
    rates = (steps.supplied / steps.lengths[:, None])[:, ~kinds.reservoirs]
    peak = max(np.maximum(sign * rates, 0).sum(axis=1).max() for sign in (1, -1))
    filling = (kinds.max - kinds.min)[kinds.tanks].max(initial=0) / (10 * step)
    return float(2 * max(peak, plant.units.flow) + filling)


@kernel
def _spread(action: Any, lower: Any, upper: Any, reach: float, values: Any) -> int:
    """Stretch each entry from [−1, 1] to its bounds. Returns the position of an entry that is NaN, or else −1."""
    for k in range(len(values)):
        if math.isnan(action[k]):
            return k
        low = lower[k] if math.isfinite(lower[k]) else min(upper[k], 0.0) - reach
        high = upper[k] if math.isfinite(upper[k]) else max(lower[k], 0.0) + reach
        share = (min(max(action[k], -1.0), 1.0) + 1) / 2
        values[k] = (1 - share) * low + share * high
    return -1


def _fastest_rates(plant: EnforcedPlant, reach: float, step: float) -> tuple[Array, Array]:
    """At which each node can empty, and at which it can fill. Neither passes its whole range in a step."""
    steps, network = plant.typical_steps, plant.network
    lower, upper = steps.lower.min(axis=0), steps.upper.max(axis=0)
    lowest_flows, highest_flows = np.empty((2, len(lower)))
    _spread(-np.ones(len(lower)), lower, upper, reach, lowest_flows)
    _spread(np.ones(len(lower)), lower, upper, reach, highest_flows)
    least, most = extreme_inflows(network, lowest_flows, highest_flows, network.efficiency)
    supply = steps.supplied / steps.lengths[:, None]
    whole_range = (plant.kinds.max - plant.kinds.min) / step
    return np.clip(-least - supply.min(axis=0), 0, whole_range), np.clip(most + supply.max(axis=0), 0, whole_range)


class Actuator:
    """Turns an agent's actions into flows.

    It holds constants of scale, and no data of the scenario. `names` has the edge or store of each entry.
    """

    def __init__(self, scenario: Scenario, kind: str) -> None:
        if kind not in KINDS:
            raise InputError(unknown("action", kind, KINDS))
        plant = scenario.enforced
        assert plant is not None
        network, kinds = scenario.network, plant.kinds
        self._kind = kind
        self._reach = _reach(plant, scenario.step)
        stores = np.flatnonzero(kinds.stores)
        self.names = network.edges if kind == "flows" else tuple(kinds.nodes[i] for i in stores)
        if not self.names:
            raise InputError('action = "stores" needs a scenario with a store')
        emptying, filling = _fastest_rates(plant, self._reach, scenario.step)
        self._emptying, self._filling = emptying[stores], filling[stores]

    def _stretched(self, action: Any, lower: Array, upper: Array) -> Array:
        try:
            entries = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"the action must be an array of numbers, not {action!r}") from None
        if entries.shape != lower.shape:
            raise InputError(f"the action has the shape {entries.shape}, but must have the shape {lower.shape}")
        values = np.empty(len(lower))
        if (k := _spread(entries, lower, upper, self._reach, values)) >= 0:
            raise InputError(f"the action is NaN for {self.names[k]!r}")
        return values

    def __call__(self, action: Any, seen: Measurements, model: Callable[[], Model]) -> Array:
        """An entry past ±1 counts as ±1. The `model` is asked for only if it is needed."""
        if self._kind == "flows":
            return self._stretched(action, seen.forecast.lower[0], seen.forecast.upper[0])
        ones = np.ones(len(self.names))
        shares = self._stretched(action, -ones, ones)
        return model().dispatch(seen, shares * np.where(shares > 0, self._filling, self._emptying))
