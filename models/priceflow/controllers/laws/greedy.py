"""Baseline: the cheapest flows for the present step alone."""

from typing import ClassVar

import numpy as np

from priceflow.controllers.interface import Measurements, SampledController, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.dispatch import Dispatcher
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.validation.arrays import Array


class Greedy(SampledController):
    """Takes the cheapest flows for this step, as if it were the last and the stores could end anywhere.

    Each unit that is left in a store, or on its way to one, counts as worth the store's `price` plus `value`.
    """

    name = "greedy"
    measures = ("levels", "forecast", "in_transit")
    horizon: ClassVar[float] = 1e-9  # any positive time shows the present step
    parameter_units: ClassVar = {"value": (0, 1)}
    value: float = 0.0

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        self._dispatcher = Dispatcher(model.network, model.costs, model.kinds, model.step)
        self.step(model, seen)  # the solver's set-up

    def _ends(self, model: Model, horizon: Horizon, due: Array) -> Ends:
        """What the stores' last levels are worth, given what is `due` to reach each of them later."""
        worth = model.kinds.price + self.value
        # Goods in transit count only up to the store's limit, and are of no use beyond it.
        room = horizon.steps.highest[0] - due
        limited = np.isfinite(room)
        return Ends(np.where(limited, room, horizon.start), worth, np.where(limited, np.abs(worth), -worth))

    def step(self, model: Model, seen: Measurements) -> Array:
        dispatcher = self._dispatcher
        horizon = dispatcher.horizon(seen)
        ends = self._ends(model, horizon, dispatcher.due_later(seen))
        if horizon.penalties:
            penalties = Penalties(horizon.penalties.shortage, horizon.penalties.spill, ends)
        else:
            penalties = dispatcher.limits_first(dispatcher.ample_price(horizon) + 2 * abs(self.value), ends)
        return dispatcher.solve(horizon, penalties).flows
