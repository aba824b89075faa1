"""The state of a run on the enforced plant."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

import numpy as np

from priceflow.plant.curve import gauss
from priceflow.plant.enforced import EnforcedPlant, Move
from priceflow.plant.record import Record, notes_on_burning
from priceflow.plant.scenario import Scenario
from priceflow.simulation.history import FlowHistory
from priceflow.simulation.recorder import Guard, Listener
from priceflow.simulation.trajectory import Effort, Trajectory, WholeRun, storage_scale
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

if TYPE_CHECKING:
    from priceflow.simulation.continuous.integration import Integration


class _Meter:
    """Adds up what a continuous law ships within a step."""

    by_step = True
    resets_levels = True

    def __init__(self, guard: Guard, edges: int) -> None:
        self.watch = guard.require_bounded
        self.shipped = np.zeros(edges)
        self.prices: Array | None = None

    def record(self, first: int, storage: Array, flows: Array, prices: Array | None) -> None:
        self.prices = None if prices is None else prices[-1]

    def watch_bounds(self, times: Array, flows: Array) -> None:
        """The plant will cut the mean flow to its bounds."""

    def integrated(self, cuts: Array, storage: Callable[[Array], Array], flows: Array) -> None:
        self.shipped += np.diff(cuts) @ (gauss(flows.shape[1]).weights @ flows)

    def untimed(self) -> AbstractContextManager[None]:
        return nullcontext()


class EnforcedRun:
    """A run under way on the enforced plant.

    `storage` holds the levels at the output step `step`, and `flows` what the plant got in the step before.

    A step only notes what happened. The trajectory is put together when it is asked for.
    """

    bookkeeping_seconds = 0.0

    def __init__(self, scenario: Scenario, plant: EnforcedPlant, keep: Indices) -> None:
        self._scenario = scenario
        self._plant = plant
        self._keep = keep
        self._guard = Guard(scenario)
        self._pipeline = self._plant.pipeline.copy()
        self._moves: list[Move] = []
        self._prices: list[Array | None] = []
        self._held = True
        self._last = len(scenario.times) - 2
        self.step = 0
        self.storage = self._plant.start
        self.flows = np.zeros(len(scenario.network.edges))
        self.cost = 0.0
        self.integration: Integration | None = None

    @property
    def in_transit(self) -> Array:
        return self._plant.in_transit(self.step, self._pipeline)

    def attach(self, begin: Callable[[Listener], "Integration"]) -> None:
        self._meter = _Meter(self._guard, len(self.flows))
        self.integration = begin(self._meter)

    def settle(self) -> None:
        """Every step is accounted for as it ends."""

    def _cut(self, commanded: Array, prices: Array | None) -> Array:
        """The flows within this step's bounds. However large a command is, only an unlimited edge can diverge."""
        flows, squares = self._plant.cut(min(self.step, self._last), commanded)
        if not squares < self._guard.ceiling**2:
            self._guard.require_bounded(self._scenario.times[[self.step]], self.storage[None], flows[None])
        if prices is not None and not np.isfinite(prices).all():
            raise RunError(f"the controller returned NaN or infinite prices at t = {self._scenario.times[self.step]:g}")
        return flows

    def _advance(self, commanded: Array, prices: Array | None) -> None:
        move = self._plant.advance(self.step, self.storage, self._pipeline, self._cut(commanded, prices))
        self._moves.append(move)
        self._prices.append(prices)
        self.step += 1
        self.storage = move.levels
        self.flows = move.flows
        self.cost += move.cost
        if self.step > self._last:
            self.cost += self._plant.final_cost(move.levels)

    def hold(self, commanded: Array, prices: Array | None) -> None:
        self._advance(commanded, prices)
        self.integration = None

    def integrate(self, integration: "Integration", steps: int) -> None:
        """The law runs through each step as on the paper's plant, and this one takes its mean flows."""
        for _ in range(steps):
            self._meter.shipped[:] = 0
            integration.advance(self.step + 1)
            open_times = self._plant.steps.open_times[self.step]
            self._advance(self._meter.shipped / np.where(open_times > 0, open_times, np.inf), self._meter.prices)
            self._held = False
            integration.resume(self.storage)

    def _history(self) -> FlowHistory | None:
        """Only a finished run with an optimum to track has an integral error."""
        plant, times = self._scenario.plant, self._scenario.times.tolist()
        whole = self.step == len(times) - 1 and not self._scenario.is_part
        if not whole or self._plant.has_hard_bounds or not self._plant.has_unique_optimum:
            return None
        history = FlowHistory(plant)
        for k, move in enumerate(self._moves):
            for start, end in plant.spans(times[k], times[k + 1]):
                history.add(end, plant.carried(start, move.flows)[None])
        return history

    def _whole_prices(self, rows: list[Array | None], kept: Indices) -> Array | None:
        plant, times = self._scenario.plant, self._scenario.times
        known = {k: prices for k in kept.tolist() if (prices := rows[k]) is not None}
        if len(known) < max(len(kept), 1):
            return None
        return np.array([*map(plant.reduction.prices, known.values(), plant.tariff.at(times[kept]))])

    def trajectory(self, effort: Effort, last: tuple[Array, Array | None] | None) -> Trajectory:
        scenario, plant, moves = self._scenario, self._plant, self._moves
        finished = self.step == len(scenario.times) - 1
        last_flows, last_prices = last or (self.flows, self._prices[-1] if moves else None)
        flows = np.array([*(move.flows for move in moves), self._cut(last_flows, last_prices)])
        levels = np.array([plant.start, *(move.levels for move in moves)])
        lacking = np.array([*(move.lacking for move in moves), np.zeros(len(plant.start))])
        kept = self._keep[self._keep <= self.step]
        times = scenario.times[kept]
        # A kept row has all that happens until the next one, and the first also has what went before it.
        firsts = np.append(0, kept[1:])[: len(kept)]
        shortage, spill = (np.add.reduceat(np.maximum(sign * lacking, 0), firsts) for sign in (1, -1))
        notes = notes_on_burning(scenario.network, scenario.times, flows[:-1])
        whole_run = WholeRun(scenario, self._history(), notes, unmet=float(shortage.sum()), spilled=float(spill.sum()))
        if finished:
            misses = plant.end_misses(self.storage)
            shortage[-1] += np.maximum(misses, 0)
            spill[-1] += np.maximum(-misses, 0)
        applied = flows[: max(self.step, 1)]
        return Trajectory(
            network=scenario.network,
            times=times,
            flows=flows[kept],
            storage=levels[kept],
            supply=scenario.supply.at(times),
            prices=self._whole_prices([*self._prices, last_prices], kept),
            held_flows=flows[np.maximum(kept - 1, 0)] if self._held else None,
            flow_range=np.array([applied.min(axis=0), applied.max(axis=0)]),
            effort=effort,
            storage_range=np.array([levels.min(axis=0), levels.max(axis=0)]),
            total_cost=self.cost,
            bill=sum(move.bill for move in moves),
            shortage=shortage,
            spill=spill,
            limits=(plant.limits.lowest[kept], plant.limits.highest[kept]),
            turnover=plant.turnover,
            storage_scale=storage_scale(scenario),
            whole_run=whole_run,
            **Record.surroundings(scenario.plant, times),
        )
