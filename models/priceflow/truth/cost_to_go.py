"""The least expected cost from each step on, built from below by stochastic dual dynamic programming."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from priceflow.plant.enforced import EnforcedPlant
from priceflow.problem.horizon import Ends, Horizon
from priceflow.problem.stages import Stage, StateLayout
from priceflow.problem.steps import Steps, owing
from priceflow.solvers.cuts import Cut, CutSolver
from priceflow.solvers.highs import Numbers
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# A cut is kept if it raises the cost of its state by this share.
_GAIN = 1e-9


class _Step(NamedTuple):
    solver: CutSolver
    outcomes: list[Numbers]
    probabilities: Array


class CostToGo:
    """For a plant with linear costs whose steps are independent. A step has at most about `most` outcomes."""

    def __init__(self, plant: EnforcedPlant, most: int) -> None:
        self._plant = plant
        self._whole = whole = plant.horizon()
        self._kept = plant.plant.reduction.kept
        self._open_times = plant.plant.open_times_of_steps(plant.times)
        self._units = Units.of_horizon(replace(whole, steps=plant.typical_steps.at_nodes(self._kept)))
        self.layout = StateLayout(whole, float(whole.steps.lengths.max()))
        self._money = self.layout.unit * self._units.flow * self._units.price
        self._start = self.state(plant.start, plant.pipeline)
        self._steps = [self._step(k, most) for k in range(len(whole))]
        self._add_floors()

    def _horizon(self, k: int, step: Steps) -> Horizon:
        """One outcome of step k, over all nodes. Only the last step has the stores' `end` rules and prices."""
        plant, whole = self._plant, self._whole
        assert whole.penalties is not None
        true = plant.steps.take(slice(k, k + 1))
        step = replace(step, open_times=self._open_times[[k]], paid=step.tolls + (true.paid - true.tolls))
        # What a node owes for a random `min` depends on two steps. With no such limit, the cost can only be lower.
        if not len(plant.prospect.uncertain("lowest")):
            step = owing(plant.network, plant.kinds.leak, step, plant.limits.lowest[k])
        nothing = np.zeros(len(self._kept))
        horizon = replace(whole, steps=step.at_nodes(self._kept), start=nothing)
        if k == len(whole) - 1:
            return horizon
        penalties = replace(whole.penalties, ends=Ends(nothing, nothing, nothing))
        return replace(horizon, kinds=whole.kinds.changed(price=nothing), penalties=penalties)

    def _step(self, k: int, most: int) -> _Step:
        steps, probabilities = self._plant.outcomes(k, -1, most, bounding=True)
        horizons = [self._horizon(k, steps.take(slice(row, row + 1))) for row in range(len(probabilities))]
        lowest = np.minimum(steps.lowest, self._plant.typical_steps.lowest[k]).min(axis=0, keepdims=True)
        stage = Stage.of(horizons[0].with_steps(lowest=lowest[:, self._kept]), self.layout)
        solver = CutSolver(stage, self._units, is_last=k == len(self._whole) - 1)
        return _Step(solver, [solver.numbers(stage.expansion.state(own)) for own in horizons], probabilities)

    def _add_floors(self) -> None:
        """First cuts, at the best state that each step could start from. They keep the stages bounded."""
        limits, stores = self._plant.limits, self._kept[self.layout.stores]
        coming = np.zeros(len(self.layout.coming))
        for k in reversed(range(1, len(self._steps))):
            lowest, highest = (
                side[k, stores] / (self.layout.unit * self._units.flow) for side in (limits.lowest, limits.highest)
            )
            earlier = self._steps[k - 1].solver
            with suppress(RunError):
                earlier.add(self._cut(k, np.append(lowest, coming), np.append(highest, coming + np.inf)))
            earlier.add(self._cut(k, self._start))

    def _cut(self, k: int, state: Array, highest: Array | None = None) -> Cut:
        """The mean of the cuts of all the outcomes of step k."""
        solver, outcomes, probabilities = self._steps[k]
        constants, slopes = zip(*(solver.solve(numbers, state, highest).cut for numbers in outcomes), strict=True)
        return Cut(float(probabilities @ constants), probabilities @ np.array(slopes))

    def state(self, levels: Array, pipeline: Array) -> Array:
        """For the plant's own levels and pipeline."""
        return self.layout.state(levels[self._kept], pipeline) / self._units.flow

    def improve(self, rng: np.random.Generator) -> None:
        """Simulate one run, and then go back through its states and add a cut at each."""
        states = [self._start]
        for solver, outcomes, probabilities in self._steps[:-1]:
            states.append(solver.solve(outcomes[rng.choice(len(outcomes), p=probabilities)], states[-1]).state)
        for k in reversed(range(1, len(states))):
            earlier, cut = self._steps[k - 1].solver, self._cut(k, states[k])
            if cut.at(states[k]) - earlier.future(states[k]) > _GAIN * max(abs(cut.at(states[k])), 1.0):
                earlier.add(cut)

    def lower_bound(self) -> float:
        """On the expected cost of the whole run."""
        kinds = self._whole.kinds
        return float(self._money * self._cut(0, self._start).at(self._start) + kinds.price @ self._whole.start)

    def prices(self, k: int, state: Array) -> Array:
        """What one more unit in each store is worth at the start of step k."""
        return -self._cut(k, state).slopes[: len(self.layout.stores)] * self._units.price + 0.0

    def cost_on(self, drawn: EnforcedPlant) -> float:
        """What it costs to take the cheapest flows at these prices in each step, on a plant with other draws."""
        levels, pipeline, cost = drawn.start, drawn.pipeline.copy(), 0.0
        for k, (solver, _, _) in enumerate(self._steps):
            expansion = solver.stage.expansion
            numbers = solver.numbers(expansion.state(self._horizon(k, drawn.steps.take(slice(k, k + 1)))))
            x = solver.solve(numbers, self.state(levels, pipeline)).x
            flows, _ = drawn.cut(k, self._units.flow * x[expansion.flows])
            move = drawn.advance(k, levels, pipeline, flows)
            levels = move.levels
            cost += move.cost
        return cost + drawn.final_cost(levels)
