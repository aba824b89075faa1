"""The horizon problem as a controller poses it in each step, from the levels and the forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from priceflow.controllers.forecast import Forecast
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.network.one_way import finite_prices
from priceflow.problem.expansion import Expansion
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.problem.steps import Steps, arrivals, inner_bounds
from priceflow.solvers.units import Units
from priceflow.solvers.warm import WarmSolver
from priceflow.validation import limits
from priceflow.validation.arrays import Array

# Limits that have no price give way only where they cannot be kept. These multiples of the dearest marginal cost make
# the final levels yield first, then the stores' limits, and the junctions last.
_FINAL_PRICE = 1e4
_STORE_PRICE = 1e6
_JUNCTION_PRICE = 1e7
# Those prices double over this many typical flows, so that the stores share what they must miss.
_SHARING = 10.0


class Decision(NamedTuple):
    """The flows to apply now, the prices at the model's nodes, and the solver's iterations."""

    flows: Array
    prices: Array
    iterations: int


class Window:
    """It keeps its solver from one step to the next. The `network` has the true costs.

    If `kinds` prices every shortage and spill, the stores' `end` rules apply where the window or the run ends.
    Otherwise the limits are to be kept, and the levels must be at rest there.
    """

    def __init__(self, network: Network, kinds: Kinds, step: float, method: str, forecast: Forecast) -> None:
        count = len(forecast.supply) * (len(network.edges) + int(kinds.stores.sum()))
        limits.require(count, limits.PLAN, "flows and levels in mpc's window", "Use a shorter horizon")
        self.network = network
        self.kinds = kinds
        self._step = step
        self._method = method
        self._penalties = Penalties.of(kinds)
        self._delays = np.rint(network.delay / step).astype(np.intp)
        self._solver: WarmSolver | None = None
        self._has_reservoir = bool(kinds.reservoirs.any())
        self._open = ~network.closed
        self._inner_bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)
        self._soft: Penalties | None = None
        self._dearest = 0.0
        self.units = Units.of_horizon(self.horizon(kinds.target, forecast, np.zeros(0), self._open))
        self._inner_bounds = inner_bounds(network, self.units.flow)

    def horizon(self, levels: Array, forecast: Forecast, in_transit: Array, working: np.ndarray) -> Horizon:
        """The problem from these levels on, over the lines that are `working`. Steps past the run's end are empty."""
        lengths = np.zeros(len(forecast.supply))
        counted = slice(max(forecast.remaining, 1))
        lengths[counted] = self._step if forecast.lengths is None else forecast.lengths[counted]
        supplied = lengths[:, None] * forecast.supply
        if len(in_transit):
            supplied[counted] += arrivals(self.network, in_transit, len(lengths))[counted]
        usable = np.logical_or(forecast.lower, forecast.upper) & (working & self._open)
        floor, ceiling = self._inner_bounds
        steps = Steps(
            lengths=lengths,
            supplied=supplied,
            tolls=forecast.tolls,
            lower=np.minimum(np.maximum(forecast.lower, floor), ceiling),
            upper=np.minimum(np.maximum(forecast.upper, floor), ceiling),
            open_times=lengths[:, None] * usable,
            paid=forecast.tolls,
            lowest=forecast.min,
            highest=forecast.max,
        )
        return Horizon(self.network, self.kinds, steps, levels, penalties=self._penalties, delays=self._delays)

    def _soft_penalties(self, dearest_toll: float) -> Penalties:
        """They are set anew only when the tolls have grown much."""
        if self._soft is None or dearest_toll > 10 * self._dearest:
            flow = self.units.flow
            self._dearest = max(Units.of(self.network, flow).price, self.units.price, dearest_toll)
            prices = self._dearest * np.where(self.kinds.rigid, _JUNCTION_PRICE, _STORE_PRICE)
            end_prices = np.full(len(prices), self._dearest * _FINAL_PRICE)
            ends = Ends(self.kinds.target, end_prices, end_prices)
            self._soft = Penalties(prices, prices, ends, stiffening=1 / (_SHARING * flow))
        return self._soft

    def _softened(self, horizon: Horizon) -> Horizon:
        """With penalties that keep the limits and the resting levels for as long as that can be done."""
        network, kinds, steps = self.network, self.kinds, horizon.steps
        if network.costs.open_ended.any():  # refuse a round trip with no upper bound and no toll to pay
            tolled = network.with_costs(network.given_costs.untolled()).with_tolls(steps.paid[0])
            finite_prices(tolled, np.zeros(len(network.nodes)), self.units.flow)
        penalties = self._soft_penalties(float(np.abs(steps.paid).max()))
        if not self._has_reservoir:
            resting = kinds.resting(horizon.start + steps.supplied.sum(axis=0))
            penalties = replace(penalties, ends=penalties.ends._replace(goal=resting))
        return Horizon(network, kinds, steps, horizon.start, penalties=penalties)

    def shift(self) -> None:
        """Move the last answer on by a step, as the start for the next."""
        if self._solver is not None:
            self._solver.shift(self._shift)

    def decide(self, horizon: Horizon) -> Decision:
        """The first step of the optimum of a horizon that this window has posed."""
        if horizon.penalties is None:
            horizon = self._softened(horizon)
        if self._solver is None:
            self._expansion = Expansion(horizon, self._step)
            self._shift = self._expansion.shift()
            self._solver = WarmSolver(self._method, self._expansion.state(horizon).problem, self.units)
        answer = self._solver.solve(*self._expansion.state(horizon))
        prices = answer.prices[self._expansion.copies[0]]
        if not self._has_reservoir:
            prices -= prices.mean()
        return Decision(answer.x[: len(self.network.edges)].copy(), prices, answer.iterations)
