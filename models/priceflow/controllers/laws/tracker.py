"""The tracker as a sampled controller."""

from contextlib import suppress
from typing import ClassVar

from priceflow.controllers.interface import Measurements, SampledController
from priceflow.controllers.model import Model
from priceflow.controllers.reach import within_reach
from priceflow.network.graph import Network
from priceflow.network.solution import Solution
from priceflow.tracking.tracker import Tracker
from priceflow.validation.errors import RunError


class TrackerController(SampledController):
    """Solves for the cheapest flows at every sample, starting from predicted prices. It ignores the storage.

    `max_iterations` limits the linear solves of a step; 0 means no limit.
    """

    name = "tracker"
    measures: ClassVar[tuple[str, ...]] = ("supply",)
    positive: ClassVar[tuple[str, ...]] = ("tolerance",)
    non_negative: ClassVar[tuple[str, ...]] = ("max_iterations",)
    parameter_units: ClassVar = {"tolerance": (1, 0)}
    tolerance: float = 1e-6
    max_iterations: int = 0

    def start(self, model: Model, seen: Measurements) -> None:
        self._network: Network | None = None
        self._follow(model)
        if not self.max_iterations:  # as for `ipopt`, the one cold start counts as set-up
            with suppress(RunError):  # the first step meets it again, and adds the time
                self._tracker.step(seen.supply)

    def _follow(self, model: Model) -> None:
        """A table of bounds gives the model a new network when they move."""
        if model.network is not self._network:
            self._network = model.network
            self._tracker = Tracker(model.network, self.tolerance, max_iterations=self.max_iterations or None)

    def step(self, model: Model, seen: Measurements) -> Solution:
        self._follow(model)
        solution = within_reach(model, seen.supply, self._tracker.step)
        self.evaluations = self._tracker.evaluations
        self.factorisations = self._tracker.factorisations
        return solution
