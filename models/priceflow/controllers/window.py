"""The problem that `mpc` poses at each step, as a flow in space and time. Both of its solvers take this form."""

from dataclasses import dataclass

import numpy as np

from priceflow.controllers.interface import Forecast
from priceflow.controllers.model import Model
from priceflow.network.units import Units
from priceflow.validation import limits
from priceflow.validation.arrays import Array

# Where the limits cannot be kept, a node may miss its balance by r at the cost r²/(2·give). These are the gives in the
# problem's own units. So the resting levels yield first, then the stores' limits, and the junctions last.
_JUNCTION, _STORE, _RESTING = 1e-10, 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class Posed:
    """A row for each step. Levels are divided by the step, to count as flows.

    Each node balances:  Bλ_k + supply_k + carried_{k−1} − carried_k + relief_k = 0,  where only stores carry.
    The first `steps` rows count, and nothing is carried out of the last of them. The resting levels there, like the
    present ones, are in the supply.
    """

    supply: Array
    tolls: Array
    steps: int
    gives: Array


class Window:
    """`nodes` are the model's, without the reservoir. `stores` are places among them, and `bounds` their limits."""

    def __init__(self, model: Model, levels: Array, forecast: Forecast) -> None:
        kinds, self.model, self.steps = model.kinds, model, len(forecast.supply)
        count = self.steps * (len(model.network.edges) + int(kinds.stores.sum()))
        limits.require(count, limits.PLAN, "flows and levels in mpc's window", "Use a shorter horizon")
        self.nodes = np.flatnonzero(~kinds.reservoirs)
        self.stores = np.flatnonzero(kinds.stores[self.nodes])
        units, demand = (
            Units.of(model.network, size := float(np.abs(forecast.supply).max())),
            forecast.supply[:, self.nodes],
        )
        flow = float(np.abs(demand).max()) or size or units.flow
        self.units = Units(flow, max(units.price, float(np.abs(forecast.tolls).max())))
        # A store with no limit gets one that no window could reach.
        far = 10 * (self.steps * self.units.flow * model.step + np.abs(levels).max() + np.abs(kinds.target).max())
        own = np.array([kinds.min, kinds.max])[:, kinds.stores]
        self.bounds = np.where(np.isfinite(own), own, kinds.target[kinds.stores] + [[-far], [far]]) / model.step

    def posed(self, levels: Array, forecast: Forecast) -> Posed:
        model, supply, steps = self.model, forecast.supply.copy(), max(forecast.remaining, 1)
        resting = model.resting(levels + model.step * supply[:steps].sum(axis=0))
        supply[0] += levels / model.step
        supply[steps - 1] -= resting / model.step
        supply[steps:] = 0
        gives = np.tile(np.where(model.kinds.stores, _STORE, _JUNCTION), (self.steps, 1))
        gives[steps - 1, model.kinds.stores] = _RESTING
        gives *= self.units.flow / self.units.price
        return Posed(supply[:, self.nodes], forecast.tolls, steps, gives[:, self.nodes])

    def all_prices(self, prices: Array) -> Array:
        """With the reservoir's, which is zero."""
        whole = np.zeros(len(self.model.network.nodes))
        whole[self.nodes] = prices
        return whole if len(whole) > len(prices) else whole - whole.mean()


def shifted(values: Array) -> Array:
    """Rows a step on. The last two are alike, and the end of the window, which is unlike the rest, stays the end."""
    return np.concatenate([values[1:-1], values[-2:]])[-len(values) :]
