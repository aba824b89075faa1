"""The tracker as a sampled controller."""

from priceflow.controllers.interface import Measurements, Model, SampledController
from priceflow.solution import Solution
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
        solution, dual = self._tracker.step(seen.supply), self._tracker._dual
        self.evaluations, self.factorisations = dual.evaluations, dual.solver.factorisations
        return solution
