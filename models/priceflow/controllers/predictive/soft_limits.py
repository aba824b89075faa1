"""Prices for the limits of the paper's plant, which has none of its own."""

from dataclasses import replace

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.network.one_way import finite_prices
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.solvers.units import Units

# These multiples of the dearest marginal cost make the final levels yield first, then the stores' limits, and the
# junctions last.
_FINAL_PRICE = 1e4
_STORE_PRICE = 1e6
_JUNCTION_PRICE = 1e7
# Those prices double over this many typical flows, so that the stores share what they must miss.
_SHARING = 10.0


class SoftLimits:
    """Penalties that keep limits with no price, and the resting levels, for as long as that can be done."""

    def __init__(self, network: Network, kinds: Kinds, units: Units) -> None:
        self._network = network
        self._kinds = kinds
        self._units = units
        self._penalties: Penalties | None = None
        self._dearest = 0.0

    def _priced(self, dearest_toll: float) -> Penalties:
        """They are set anew only when the tolls have grown much."""
        if self._penalties is None or dearest_toll > 10 * self._dearest:
            flow = self._units.flow
            self._dearest = max(Units.of(self._network, flow).price, self._units.price, dearest_toll)
            prices = self._dearest * np.where(self._kinds.rigid, _JUNCTION_PRICE, _STORE_PRICE)
            end_prices = np.full(len(prices), self._dearest * _FINAL_PRICE)
            ends = Ends(self._kinds.target, end_prices, end_prices)
            self._penalties = Penalties(prices, prices, ends, stiffening=1 / (_SHARING * flow))
        return self._penalties

    def __call__(self, horizon: Horizon) -> Horizon:
        network, kinds, steps = self._network, self._kinds, horizon.steps
        if network.costs.open_ended.any():  # refuse a round trip with no upper bound and no toll to pay
            tolled = network.with_costs(network.given_costs.untolled()).with_tolls(steps.paid[0])
            finite_prices(tolled, np.zeros(len(network.nodes)), self._units.flow)
        penalties = self._priced(float(np.abs(steps.paid).max()))
        if not kinds.reservoirs.any():
            resting = kinds.resting(horizon.start + steps.supplied.sum(axis=0))
            penalties = replace(penalties, ends=penalties.ends._replace(goal=resting))
        return Horizon(network, kinds, steps, horizon.start, penalties=penalties)
