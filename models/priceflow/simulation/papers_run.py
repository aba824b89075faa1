"""The state of a run on the paper's plant."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from priceflow.plant.papers import PapersPlant
from priceflow.plant.scenario import Scenario
from priceflow.simulation.recorder import Listener, Recorder
from priceflow.simulation.trajectory import Effort, Trajectory
from priceflow.validation.arrays import Array, Indices

if TYPE_CHECKING:
    from priceflow.simulation.continuous.integration import Integration


class PapersRun:
    """`storage` holds the levels at the output step `step`, and `flows` what was last commanded."""

    def __init__(self, scenario: Scenario, plant: PapersPlant, keep: Indices) -> None:
        self._scenario = scenario
        self._recorder = Recorder(scenario, plant, keep)
        self._prices: Array | None = None
        self.step = 0
        self.storage = scenario.storage
        self.flows = np.zeros(len(scenario.network.edges))
        self.integration: Integration | None = None

    @property
    def bookkeeping_seconds(self) -> float:
        return self._recorder.seconds

    @property
    def in_transit(self) -> Array:
        return np.zeros((0, len(self.flows)))

    @property
    def cost(self) -> float:
        self.settle()
        return self._recorder.cost()

    def attach(self, begin: Callable[[Listener], "Integration"]) -> None:
        self.settle()
        self.integration = begin(self._recorder)

    def settle(self) -> None:
        """Account for all that the integrator has done up to the present step."""
        if self.integration is not None:
            with np.errstate(all="ignore"):
                self.integration.settle()

    def _record(self, commanded: Array, prices: Array | None) -> None:
        plant = self._scenario.plant
        time = float(self._scenario.times[self.step])
        flows = plant.carried(time, commanded)
        before = plant.carried(time, self.flows) if self.step else flows
        own_prices = None if prices is None else prices[None]
        self._recorder.record(self.step, self.storage[None], flows[None], own_prices, before[None])

    def hold(self, commanded: Array, prices: Array | None) -> None:
        """Held flows are integrated exactly."""
        self.settle()
        start, end = self._scenario.times[self.step : self.step + 2].tolist()
        with np.errstate(all="ignore"):  # the recorder reports overflow and NaN, with the time and the place
            self._record(commanded, prices)
            with self._recorder.untimed():
                self._recorder.held(start, end, self.storage, commanded)
            self.storage = self._scenario.plant.hold(self.storage, commanded, start, end)
        self.flows = commanded
        self._prices = prices
        self.integration = None
        self.step += 1

    def integrate(self, integration: "Integration", steps: int) -> None:
        try:
            integration.advance(self.step + steps)
        finally:
            self.step = integration.step
            self.storage = integration.storage
        self.flows = integration.flows

    def trajectory(self, effort: Effort, last: tuple[Array, Array | None] | None) -> Trajectory:
        if self.integration is None:
            self._record(*last or (self.flows, self._prices))
        else:
            self.integration.start()
            self.settle()
        return self._recorder.trajectory(self.step, effort)
