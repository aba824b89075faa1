"""Baseline: the order-up-to rule of inventory theory."""

from typing import ClassVar

import numpy as np

from priceflow.controllers.interface import Measurements, SampledController, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.dispatch import Dispatcher
from priceflow.controllers.routes import distances
from priceflow.problem.horizon import Ends
from priceflow.validation.arrays import Array, finite_number
from priceflow.validation.errors import NotApplicable


class BaseStock(SampledController):
    """Orders each store up to a level, counting what is on its way. It does not anticipate a store's own demand.

    The level is `scale` times `level`, which by default is each store's target. For a store that ships to another
    store, it is also multiplied by `upstream`. When goods are scarce, the furthest stores are served first.
    Costs choose only among the routes. They never change how much is ordered.
    """

    name = "base-stock"
    measures = ("levels", "forecast", "in_transit")
    non_negative = ("scale", "upstream")
    horizon: ClassVar[float] = 1e-9  # any positive time shows the present step
    level: float | None = None
    scale: float = 1.0
    upstream: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level is not None:
            self.level = finite_number(self.level, "base-stock's level")

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        kinds, network = model.kinds, model.network
        if not (kinds.stores.any() and kinds.reservoirs.any()):
            raise NotApplicable("base-stock needs a store, and a reservoir to order from")
        ships_on = np.bincount(network.sources, kinds.stores[network.targets], len(kinds.nodes)) > 0
        levels = kinds.target if self.level is None else self.level
        self._levels = self.scale * levels * np.where(ships_on, self.upstream, 1.0)
        hops = distances(model, np.ones(len(network.edges)))
        # A store is served before its supplier, whatever is lost on the way.
        losses = np.exp(distances(model, -np.log(network.efficiency)))
        self._priorities = (1 + 9 * hops / max(hops.max(), 1)) * np.minimum(losses, 1e3)
        self._sales = kinds.reservoirs[network.targets] & (model.costs.lower >= 0)
        nothing = np.zeros(len(kinds.nodes))
        self._dispatcher = Dispatcher(network, model.costs, kinds.changed(holding=nothing, backlog=nothing), model.step)
        self.step(model, seen)  # the solver's set-up

    def step(self, model: Model, seen: Measurements) -> Array:
        dispatcher = self._dispatcher
        horizon = dispatcher.horizon(seen, blind=True)
        # Being paid to take goods is no reason to pass the level.
        horizon = horizon.with_steps(paid=np.where(self._sales, horizon.steps.paid, np.maximum(horizon.steps.paid, 0)))
        price = dispatcher.ample_price(horizon)
        # A surplus costs nothing. It is not sent away, and the window orders nothing that it does not need.
        ends = Ends(self._levels - dispatcher.due_later(seen), price * self._priorities, np.zeros(len(self._levels)))
        penalties = dispatcher.limits_first(price * max(self._priorities.max() / 10, 1), ends)
        return dispatcher.solve(horizon, penalties).flows
