"""The least expected cost from each step on, built from below by stochastic dual dynamic programming."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from priceflow.problem.horizon import Ends, Horizon
from priceflow.problem.stages import Stage, StateLayout
from priceflow.problem.steps import Steps
from priceflow.problem.tangents import Tangents
from priceflow.solvers.stage_solver import Cut, StageSolver
from priceflow.solvers.highs import Numbers
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError


class Outcomes(NamedTuple):
    """What may happen in one step: `steps` has a row for each outcome, with nothing in transit."""

    steps: Steps
    probabilities: Array


class _Step(NamedTuple):
    solver: StageSolver
    outcomes: list[Numbers]
    probabilities: Array


class CostToGo:
    """For independent steps with these `outcomes`. Curved costs are taken from below, by tangents.

    `whole` has the network, the stores, their penalties and their start, and steps of a typical size. An outcome
    has the open times of those steps, or zero on a line that is shut. Row j of `arriving` has the rate at which each
    edge will deliver in step j what was sent before the start.
    """

    def __init__(self, whole: Horizon, outcomes: Sequence[Outcomes], arriving: Array) -> None:
        self._whole = whole
        self.count = len(outcomes)
        self.units = units = Units.of_horizon(whole)
        self._tangents = Tangents.of(whole.network.costs, units.flow, units.price)
        self._layout = StateLayout(whole, float(whole.steps.lengths.max()))
        self._start = self.state(whole.start, arriving)
        self._steps = [self._step(k, own) for k, own in enumerate(outcomes)]
        for k in reversed(range(1, self.count)):
            self._add_floors(k, outcomes[k - 1].steps)

    def _horizon(self, k: int, step: Steps) -> Horizon:
        """One outcome of step k. Only the last step has the stores' `end` rules and prices."""
        whole = self._whole
        assert whole.penalties is not None
        nothing = np.zeros(len(whole.start))
        horizon = replace(whole, steps=step, start=nothing)
        if k == self.count - 1:
            return horizon
        penalties = replace(whole.penalties, ends=Ends(nothing, nothing, nothing))
        return replace(horizon, kinds=whole.kinds.changed(price=nothing), penalties=penalties)

    def _step(self, k: int, outcomes: Outcomes) -> _Step:
        steps, probabilities = outcomes
        rows = [steps.take(slice(row, row + 1)) for row in range(len(probabilities))]
        first = self._horizon(k, rows[0])
        lowest = np.minimum(steps.lowest.min(axis=0, keepdims=True), self._whole.steps.lowest[k])
        stage = Stage.of(first.with_steps(lowest=lowest, open_times=self._whole.steps.open_times[[k]]), self._layout)
        solver = StageSolver(stage, self._tangents, self.units, is_last=k == self.count - 1)
        numbers = [solver.numbers(stage.expansion.state(replace(first, steps=row))) for row in rows]
        return _Step(solver, numbers, probabilities)

    def _add_floors(self, k: int, before: Steps) -> None:
        """First cuts, at the best state that step k could start from. They keep the step `before` it bounded."""
        layout = self._layout
        extremes = before.lowest.min(axis=0), before.highest.max(axis=0)
        lowest, highest = (levels[layout.stores] / (layout.unit * self.units.flow) for levels in extremes)
        coming = np.zeros(len(layout.coming))
        earlier = self._steps[k - 1].solver
        with suppress(RunError):
            earlier.add(self._cut(k, np.append(lowest, coming), np.append(highest, coming + np.inf)))
        earlier.add(self._cut(k, np.append(np.clip(self._start[: len(lowest)], lowest, highest), coming)))

    def _cut(self, k: int, state: Array, highest: Array | None = None) -> Cut:
        solver, outcomes, probabilities = self._steps[k]
        return solver.cut(outcomes, probabilities, state, highest)

    def state(self, levels: Array, arriving: Array) -> Array:
        """For these levels, and for a row of the rates that will be `arriving` in each of the coming steps."""
        return self._layout.state(levels, arriving) / self.units.flow

    def improve(self, rng: np.random.Generator) -> bool:
        """Simulate one run, and then go back through its states and add a cut at each. Return whether any was new."""
        states = [self._start]
        for solver, outcomes, probabilities in self._steps[:-1]:
            states.append(solver.solve(outcomes[rng.choice(len(outcomes), p=probabilities)], states[-1]).state)
        has_learned = False
        for k in reversed(range(1, len(states))):
            has_learned |= self._steps[k - 1].solver.add(self._cut(k, states[k]), states[k])
        return has_learned

    def lower_bound(self) -> float:
        """On the expected cost of the whole run."""
        money = self._layout.unit * self.units.flow * self.units.price
        return float(money * self._cut(0, self._start).at(self._start) + self._whole.kinds.price @ self._whole.start)

    def prices(self, k: int, state: Array) -> Array:
        """What one more unit in each store is worth at the start of step k."""
        return -self._cut(k, state).slopes[: len(self._layout.stores)] * self.units.price + 0.0

    def flows(self, k: int, step: Steps, state: Array) -> Array:
        """The cheapest flows at these prices, when step k has turned out as this one."""
        solver = self._steps[k].solver
        expansion = solver.stage.expansion
        numbers = solver.numbers(expansion.state(self._horizon(k, step)))
        return self.units.flow * solver.solve(numbers, state, afresh=True).x[expansion.flows]
