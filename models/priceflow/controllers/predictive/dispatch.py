"""The cheapest flows for the present step alone: a window of one step, with another rule for where it ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from priceflow.controllers.forecast import Forecast
from priceflow.controllers.predictive.window import Decision, Window
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.problem.penalties import AmplePenalty, dearest_marginals
from priceflow.problem.steps import changed
from priceflow.validation.arrays import Array, as_floats
from priceflow.validation.errors import InputError, RunError
from priceflow.validation.labels import Names, is_pandas

# Breaking a limit costs this many times as much as missing a store's rate.
_LIMITS_FIRST = 50.0


class Dispatcher:
    """Finds the cheapest flows for the present step.

    It keeps its solver from one step to the next. `costs` are the true ones, with the tolls of the moment.
    """

    def __init__(self, network: Network, costs: EdgeCosts, kinds: Kinds, step: float) -> None:
        self._network = network.with_costs(costs)
        self._costs = costs
        self._kinds = kinds
        self._unvalued = kinds.changed(price=np.zeros(len(kinds.nodes)))
        self._step = step
        self._window: Window | None = None
        self._ample = AmplePenalty(self._network, 0.0)
        self._holding = step * max(np.abs(kinds.holding).max(), kinds.backlog.max())
        self._price = 0.0
        self._stores = np.flatnonzero(kinds.stores)
        # The nodes to which no edge with a delay leads.
        self._direct = np.bincount(network.targets, network.delay, len(kinds.nodes)) == 0
        self._has_delays = not self._direct.all()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy makes its own solver."""
        return Dispatcher, (self._network, self._costs, self._kinds, self._step)

    def _present(self, seen: Any) -> Forecast:
        """The forecast's first row, or the same from the supply and the model."""
        if hasattr(seen, "forecast"):
            ahead = seen.forecast
            rows = ahead.supply, ahead.tolls, ahead.lengths, ahead.lower, ahead.upper, ahead.min, ahead.max
            supply, tolls, *rest = (values[:1] for values in rows)
            return Forecast(supply, tolls, 1, *rest)
        if not hasattr(seen, "supply"):
            raise InputError("dispatch needs `forecast` or `supply` among the controller's measures")
        kinds, costs = self._kinds, self._network.costs
        lowest, highest = np.where(kinds.junctions, 0.0, [kinds.min, kinds.max])
        limits = (values[None] for values in (costs.lower, costs.upper, lowest, highest))
        return Forecast(seen.supply[None], self._costs.all_tolls[None], 1, np.array([self._step]), *limits)

    def horizon(self, seen: Any, *, blind: bool = False) -> Horizon:
        """The present step. What is sent to a store counts towards its end, whenever it arrives.

        If it is `blind`, it leaves out the stores' own supply and demand.
        """
        if not hasattr(seen, "levels") and self._kinds.limited.any():
            raise InputError("dispatch needs `levels` among the controller's measures")
        forecast = self._present(seen)
        if blind:
            forecast = changed(forecast, supply=forecast.supply * ~self._kinds.stores)
        if self._window is None:
            self._window = Window(self._network, self._kinds, self._step, "prices", forecast)
        levels = getattr(seen, "levels", self._kinds.target)
        horizon = self._window.horizon(levels, forecast, self.in_transit(seen), ~self._network.closed)
        return changed(horizon, kinds=self._unvalued, counts_transit=True)

    def in_transit(self, seen: Any) -> Array:
        return getattr(seen, "in_transit", np.zeros((0, len(self._network.edges))))

    def due_later(self, seen: Any) -> Array:
        """What is on its way to each node, and arrives after the present step."""
        return self._by_target(self.in_transit(seen)[1:])

    def _by_target(self, in_transit: Array) -> Array:
        return np.bincount(self._network.targets, in_transit.sum(axis=0), len(self._kinds.nodes)).astype(float)

    def ample_price(self, horizon: Horizon) -> float:
        """Well above what it costs to move one more unit."""
        assert self._window
        if self._network.costs.is_linear:
            marginals = np.abs(horizon.steps.paid[0])
        else:
            flow = max(self._window.units.flow, float(np.abs(horizon.steps.supplied).sum() / self._step))
            marginals = dearest_marginals(self._network.costs, horizon.steps.paid, 2 * flow)
        return self._ample(marginals + self._holding)

    def limits_first(self, price: float, ends: Ends) -> Penalties:
        """A shortage or a spill is far dearer than `price`, unless it is free. They keep their order."""
        if price != self._price:
            own = np.nan_to_num([self._kinds.shortage, self._kinds.spill], nan=1.0)
            ranks = np.sign(own) + own / (own.max() or 1.0)  # 0 if it is free, and else from 1 to 2
            self._shortage, self._spill = _LIMITS_FIRST * price * ranks
            self._price = price
        return Penalties(self._shortage, self._spill, ends)

    def solve(self, horizon: Horizon, penalties: Penalties) -> Decision:
        assert self._window
        return self._window.decide(changed(horizon, penalties=penalties))

    def _rates(self, into_stores: Any) -> Array:
        kinds, stores = self._kinds, self._stores
        rates = np.zeros(len(kinds.nodes))
        if isinstance(into_stores, Mapping) or is_pandas(into_stores):
            find = Names([kinds.nodes[i] for i in stores], "store")
            for name, rate in into_stores.items():
                rates[stores[find(name)]] = rate
        elif (values := as_floats(into_stores, "into_stores")).shape in ((), stores.shape):
            rates[stores] = values
        elif values.shape == rates.shape:
            rates[stores] = values[stores]
        else:
            raise InputError(f"into_stores has the shape {values.shape}, but there are {len(stores)} stores")
        if np.isnan(rates).any():
            raise RunError(f"into_stores is NaN for {kinds.nodes[np.isnan(rates).argmax()]!r}")
        return rates

    def _room(self, seen: Any, horizon: Horizon, flows: Array) -> Array:
        """The most that each store can have in hand and on its way, if nothing is to spill when these `flows` arrive.

        Until then, its own supply follows the forecast, and all that is not delayed goes on as now.
        """
        network = self._network
        size = len(network.nodes)
        waits = np.zeros(size)
        np.maximum.at(waits, network.targets, network.delay * (flows > 0))
        prompt_inflows = np.bincount(network.targets, network.efficiency * flows * (network.delay == 0), size)
        net_outflows = np.bincount(network.sources, flows, size) - prompt_inflows
        ahead = seen.forecast.supply if hasattr(seen, "forecast") else seen.supply[None]
        later = ahead[1:] if len(ahead) > 1 else ahead
        # The last row stands for all the steps after it.
        durations = np.maximum(waits - self._step * np.arange(len(later))[:, None], 0)
        durations[:-1] = np.minimum(durations[:-1], self._step)
        drawn = waits * net_outflows - (durations * later).sum(axis=0)
        kept = (1 - self._kinds.leak) ** waits
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((waits > 0) & (kept > 0), (horizon.steps.highest[0] + drawn) / kept, np.inf)

    def fill(self, seen: Any, into_stores: Any) -> Array:
        """As `Model.dispatch` describes. Goods that were sent earlier counted as filling then, so they do not now."""
        horizon = self.horizon(seen)
        assert self._window
        steps = horizon.steps
        arriving = self._by_target(self.in_transit(seen)[:1])
        most = 1e6 * self._window.units.flow
        goal = horizon.start + arriving + steps.lengths[0] * self._rates(into_stores).clip(-most, most)
        # Where no delay leads to a store, a goal past its limit asks for no more than the limit.
        direct = self._direct
        goal = np.where(direct, np.minimum(np.maximum(goal, steps.lowest[0]), steps.highest[0]), goal)
        price = self.ample_price(horizon)
        prices = np.full(len(goal), price)

        def aiming_at(levels: Array) -> Decision:
            return self.solve(horizon, self.limits_first(price, Ends(levels, prices, prices)))

        decision = aiming_at(goal)
        if not self._has_delays:
            return decision.flows
        # What spills now need not be made up for, and what is sent must find room when it arrives.
        spilled = np.maximum(-decision.operation.lacking[0], 0)
        room = self._room(seen, horizon, decision.flows) - self.due_later(seen)
        reached = np.minimum(goal, decision.operation.levels[0])
        lowered = np.maximum(np.minimum(goal - spilled, room), reached)
        useful = np.where(direct, goal, lowered)
        return decision.flows if np.array_equal(useful, goal) else aiming_at(useful).flows
