"""Baseline: the drift-plus-penalty rule, in which a store's price falls as it fills."""

import numpy as np

from priceflow.controllers.interface import Measurements
from priceflow.controllers.laws.greedy import Greedy
from priceflow.controllers.model import Model
from priceflow.problem.horizon import Ends, Horizon
from priceflow.validation.arrays import Array


class Backpressure(Greedy):
    """Takes the cheapest flows for this step, at store prices that fall in a straight line as the stores fill.

    An empty store's price is its own `price` plus `value`. That falls to zero at `scale` times its range, counting this
    step's own supply and all that is on its way, and no step fills a store past that point. A store with no `max` has
    twice its target as its range, or else the largest amount that the controller has seen a node get or give in a step.
    """

    name = "backpressure"
    positive = ("scale",)
    value: float = 1.0
    scale: float = 1.0

    def start(self, model: Model, seen: Measurements) -> None:
        self._largest = 0.0
        super().start(model, seen)

    def _ranges(self, model: Model, horizon: Horizon) -> tuple[Array, Array]:
        """The level at which each store counts as empty, and how far it is from there to full."""
        lowest, highest = horizon.steps.lowest[0], horizon.steps.highest[0]
        target = model.kinds.target
        self._largest = max(self._largest, float(np.abs(horizon.steps.supplied).max()))
        empty = np.where(np.isfinite(lowest), lowest, np.minimum(target, 0))
        guessed = np.where(target > empty, 2 * (target - empty), self._largest)
        return empty, np.where(np.isfinite(highest), highest - empty, guessed)

    def _ends(self, model: Model, horizon: Horizon, due: Array) -> Ends:
        empty, ranges = self._ranges(model, horizon)
        worthless = empty + self.scale * ranges
        position = np.maximum(horizon.start + horizon.steps.supplied[0], empty) + due
        unfilled = (worthless - position) / np.where(ranges > 0, self.scale * ranges, np.inf)
        worth = (model.kinds.price + self.value) * np.minimum(unfilled, 1)
        goal = np.minimum(worthless, horizon.steps.highest[0]) - due
        return Ends(goal, np.maximum(worth, 0), np.maximum(-worth, 0))
