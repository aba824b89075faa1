"""The tracker as a sampled controller."""

from priceflow.controllers.interface import Measurements, SampledController
from priceflow.controllers.model import Model
from priceflow.controllers.reach import within_reach
from priceflow.network.solution import Solution
from priceflow.tracking.tracker import Tracker


class TrackerController(SampledController):
    """Follows the static optimum at each sample: extrapolated prices, corrected with a reused factor.

    It ignores the storage. `max_iterations` limits the linear solves of a step; 0 means no limit.
    """

    name = "tracker"
    measures = ("supply",)
    positive = ("tolerance",)
    non_negative = ("max_iterations",)
    tolerance: float = 1e-6
    max_iterations: int = 0

    def start(self, model: Model, seen: Measurements) -> None:
        self._tracker = Tracker(model.network, self.tolerance, max_iterations=self.max_iterations or None)

    def step(self, model: Model, seen: Measurements) -> Solution:
        solution = within_reach(model, seen.supply, self._tracker.step)
        self.evaluations, self.factorisations = self._tracker.evaluations, self._tracker.factorisations
        return solution
