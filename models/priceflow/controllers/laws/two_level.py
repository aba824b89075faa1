"""Baseline: the rule that operators use."""

import numpy as np

from priceflow.controllers.interface import Measurements
from priceflow.controllers.laws.tracker import TrackerController
from priceflow.controllers.model import Model
from priceflow.controllers.reach import within_reach
from priceflow.network.solution import Solution
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, NotApplicable

# A tank has reached its low or its high level once it is within this share of its range.
_NEAR = 0.01
# The tanks supply at most this share of what is taken, so that the pumps keep turning.
_FROM_TANKS = 0.98


class TwoLevel(TrackerController):
    """An operator's rule. It fills each tank from a low level to a high one and lets it drain, at any tariff.

    A tank fills, or at most drains, by its whole range in `duration`. The flows are the cheapest that do that.
    """

    name = "two-level"
    measures = ("levels", "supply")
    positive = ("tolerance", "duration", "high")
    non_negative = ("max_iterations", "low")
    low: float = 0.3
    high: float = 0.9
    duration: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.low < self.high <= 1:
            raise InputError(f"two-level needs low < high ≤ 1, not {self.low:g} and {self.high:g}")

    def start(self, model: Model, seen: Measurements) -> None:
        self._tanks = np.flatnonzero(model.kinds.tanks)
        if not (len(self._tanks) and model.kinds.reservoirs.any()):
            raise NotApplicable("two-level needs a tank with both limits, and a reservoir to fill it from")
        self._filling = np.zeros(len(self._tanks), dtype=bool)
        super().start(model, seen)

    def _intake(self, model: Model, seen: Measurements) -> Array:
        """The rate at which each tank should fill."""
        kinds, tanks = model.kinds, self._tanks
        size = (kinds.max - kinds.min)[tanks]
        share = (seen.levels - kinds.min)[tanks] / size
        is_low = share < self.low + _NEAR
        has_room = share < self.high - _NEAR
        self._filling = is_low | (self._filling & has_room)
        gap = np.where(self._filling, self.high, self.low) - share
        intake = size * np.clip(gap / model.step, -1 / self.duration, 1 / self.duration)
        taken = seen.supply[kinds.reservoirs].sum() + intake[intake > 0].sum()
        given = -intake[intake < 0].sum()
        if given:
            intake[intake < 0] *= np.clip(_FROM_TANKS * taken / given, 0, 1)
        return intake

    def step(self, model: Model, seen: Measurements) -> Solution:
        kinds = model.kinds
        # What a junction has failed to balance is made up in this step.
        supply = seen.supply + kinds.junctions * seen.levels / model.step
        supply[self._tanks] -= self._intake(model, seen)
        supply[kinds.reservoirs] -= supply.sum()
        self._follow(model)
        return within_reach(model, supply, self._tracker.step)
