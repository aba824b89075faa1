"""The state of a run on the paper's plant."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from priceflow.plant.papers import PapersPlant
from priceflow.plant.scenario import Scenario
from priceflow.simulation.blocks import Block, block_steps
from priceflow.simulation.recorder import Listener, Recorder
from priceflow.simulation.trajectory import Effort, Trajectory
from priceflow.validation.arrays import Array, Indices

if TYPE_CHECKING:
    from priceflow.simulation.continuous.integration import Integration


class _Held(NamedTuple):
    """A step that is yet to be recorded: the levels at its start, the flows and prices, and the flows before it."""

    storage: Array
    commanded: Array
    prices: Array | None
    before: Array


class PapersRun:
    """A run under way on the paper's plant.

    `storage` holds the levels at the output step `step`, and `flows` what was last commanded.

    Held flows move the levels at once, but are recorded and paid for many steps at a time.
    """

    def __init__(self, scenario: Scenario, plant: PapersPlant, keep: Indices) -> None:
        self._scenario = scenario
        self._recorder = Recorder(scenario, plant, keep)
        self._prices: Array | None = None
        self._held: list[_Held] = []
        width = len(scenario.network.nodes) + len(scenario.network.edges)
        self._most_held = block_steps(width)
        self._supplied = Block(width)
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
        """Account for all that has been done up to the present step."""
        with np.errstate(all="ignore"):
            if self.integration is not None:
                self.integration.settle()
            if held := self._held:
                self._held = []
                first = self.step - len(held)
                with self._recorder.untimed():
                    self._record(first, held)
                    times = self._scenario.times[first : self.step + 1]
                    self._recorder.held(times, held[0].storage, np.array([step.commanded for step in held]))

    def _record(self, first: int, held: list[_Held]) -> None:
        plant = self._scenario.plant
        storage, commanded, prices, before = map(np.array, zip(*held, strict=True))
        if not plant.never_fails:
            working = [*map(plant.working, self._scenario.times[first : first + len(held)])]
            commanded, before = np.where(working, [commanded, before], 0.0)
        self._recorder.record(first, storage, commanded, None if held[0].prices is None else prices, before)

    def _present(self, commanded: Array, prices: Array | None) -> _Held:
        return _Held(self.storage, commanded, prices, self.flows if self.step else commanded)

    def _supplied_from(self, first: int, stop: int) -> Array:
        return self._scenario.supply.integrals(self._scenario.times[first : stop + 1])

    def _moved(self, commanded: Array) -> Array:
        """The levels after this step. Held flows are integrated exactly."""
        plant, times = self._scenario.plant, self._scenario.times
        start, end = times.item(self.step), times.item(self.step + 1)
        if not plant.never_fails:
            return plant.hold(self.storage, commanded, start, end)
        supplied = self._supplied.row(self.step, self._supplied_from)
        return self.storage + plant.rate(plant.network.incidence, (end - start) * commanded, supplied)

    def hold(self, commanded: Array, prices: Array | None) -> None:
        has_other_prices = (prices is None) != (self._prices is None)
        if self.integration is not None or has_other_prices or len(self._held) >= self._most_held:
            self.settle()
        step = self._present(commanded, prices)
        with np.errstate(all="ignore"):
            squares = commanded.dot(commanded) + self.storage.dot(self.storage)
            if not (squares < self._recorder.guard.ceiling**2 and (prices is None or prices.dot(prices) < np.inf)):
                self._record(self.step, [step])  # this reports overflow and NaN, with the time and the place
            self.storage = self._moved(commanded)
        self._held.append(step)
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
            self.settle()
            self._record(self.step, [self._present(*last or (self.flows, self._prices))])
        else:
            self.integration.start()
            self.settle()
        return self._recorder.trajectory(self.step, effort)
