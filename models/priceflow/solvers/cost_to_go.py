"""The least expected cost from each step on, built from below by stochastic dual dynamic programming."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from priceflow.problem.expansion import Operation
from priceflow.problem.horizon import Ends, Horizon
from priceflow.problem.stages import Stage, StateLayout
from priceflow.problem.steps import Outcomes, Steps
from priceflow.problem.tangents import Tangents
from priceflow.problem.ties import TieBreaker, deterring_prices
from priceflow.solvers.highs import Numbers
from priceflow.solvers.stage_solver import Cut, Solved, StageMatrix, StageSolver, lowered
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# A "bound" has no cost above the plant's. A "policy" also settles ties, and one "without early spills" deters those.
Purpose = Literal["bound", "policy", "policy without early spills"]

# HiGHS resolves costs up to about this many of its units. Prices past these many typical ones are `lowered`.
_WIDEST_RANGE = 1e6
_BOUND_CAP = 1e9
_POLICY_CAP = 1e6
# A store within this share of a typical step's flow of its `max` is full.
_NEGLIGIBLE = 1e-6


class StagedProblem(NamedTuple):
    """Independent steps with these `outcomes`.

    `whole` has the network, the stores, their penalties and their start, and steps of a typical size. An outcome
    has the open times of those steps, or zero on a line that is shut. Row j of `arriving` has the rate at which each
    edge will deliver in step j what was sent before the start.
    """

    whole: Horizon
    outcomes: Sequence[Outcomes]
    arriving: Array


class _Step(NamedTuple):
    """The `numbers` have a row for each outcome. `unvisited` masks the outcomes that no recent pass has drawn."""

    solver: StageSolver
    numbers: Numbers
    probabilities: Array
    unvisited: np.ndarray

    def outcome(self, row: int) -> Numbers:
        costs, lower, upper, demand = self.numbers
        return Numbers(costs[row], lower[row], upper[row], demand[row])


def _dearest_price(problem: StagedProblem, cap: float) -> float:
    whole = problem.whole
    assert whole.penalties is not None
    prices = [whole.penalties.shortage, whole.penalties.spill, whole.kinds.price]
    prices += [steps.paid.ravel() for steps, _ in problem.outcomes]
    return float(np.abs(lowered(np.concatenate(prices), cap)).max())


def _never_stop() -> None:
    pass


class CostToGo:
    """Cuts under the expected cost from each step of a problem on. Curved costs are taken from below, by tangents.

    `tick` is called between the solves, and may raise to stop the work. That leaves every cut valid.
    """

    def __init__(self, problem: StagedProblem, purpose: Purpose, tick: Callable[[], None] = _never_stop) -> None:
        whole = self._whole = problem.whole
        self._outcomes = problem.outcomes
        self._purpose = purpose
        self._tick = tick
        self.count = len(problem.outcomes)
        self.typical = typical = Units.of_horizon(whole)
        self._cap = typical.price * (_BOUND_CAP if purpose == "bound" else _POLICY_CAP)
        self._units = Units(typical.flow, max(typical.price, _dearest_price(problem, self._cap) / _WIDEST_RANGE))
        self._tangents = Tangents.of(whole.network.costs, typical.flow, typical.price)
        self._layout = StateLayout(whole, float(whole.steps.lengths.max()))
        self._deterring = deterring_prices(whole)
        self._start = self.state(whole.start, problem.arriving)
        self._matrices: dict[bytes, StageMatrix] = {}
        self._steps = [self._step(k, own) for k, own in enumerate(problem.outcomes)]
        for k in reversed(range(1, self.count)):
            self._add_floors(k, problem.outcomes[k - 1].steps)

    def _poser(self, k: int, full: np.ndarray | bool = False) -> Callable[[Steps], Horizon]:
        """It gives the problem of one outcome of step k. Only the last step has the stores' `end` rules and prices.

        A store that is `full` at the end of the step pays the true price of a spill.
        """
        whole = self._whole
        kinds, penalties = whole.kinds, whole.penalties
        assert penalties is not None
        nothing = np.zeros(len(whole.start))
        if k < self.count - 1:
            kinds = kinds.changed(price=nothing)
            penalties = replace(penalties, ends=Ends(nothing, nothing, nothing))
        if self._purpose == "policy without early spills":
            penalties = replace(penalties, spill=np.where(full, penalties.spill, self._deterring[k]))
        stage = replace(whole, kinds=kinds, start=nothing, penalties=penalties)
        if self._purpose == "bound":
            return lambda step: replace(stage, steps=step)
        earliness = np.array([1 - k / max(self.count - 1, 1)])
        break_ties = TieBreaker(whole.network, kinds, self.typical.price, earliness)
        return lambda step: break_ties(replace(stage, steps=step))

    def _matrix(self, k: int, steps: Steps) -> StageMatrix:
        """It suits all of these outcomes, and those of a typical step."""
        typical = self._whole.steps.take(slice(k, k + 1))
        lowest = np.minimum(steps.lowest.min(axis=0), typical.lowest)
        lower = np.minimum(steps.lower.min(axis=0), typical.lower)
        shape = np.hstack([k == self.count - 1, typical.lengths, typical.open_times[0], lowest[0] < 0, lower[0] < 0])
        if (key := shape.tobytes()) not in self._matrices:
            stage = Stage.of(self._poser(k)(replace(typical, lowest=lowest, lower=lower)), self._layout)
            self._matrices[key] = StageMatrix(stage, self._tangents, self._units)
        return self._matrices[key]

    def _numbers(self, solver: StageSolver, horizon: Horizon) -> Numbers:
        self._tick()
        return solver.numbers(solver.matrix.expansion.state(horizon), self._cap)

    def _step(self, k: int, outcomes: Outcomes) -> _Step:
        steps, probabilities = outcomes
        solver = StageSolver(self._matrix(k, steps), self._tangents, self._units, is_last=k == self.count - 1)
        pose = self._poser(k)
        rows = [self._numbers(solver, pose(steps.take(slice(row, row + 1)))) for row in range(len(probabilities))]
        numbers = Numbers(*map(np.array, zip(*rows, strict=True)))
        return _Step(solver, numbers, probabilities, np.ones(len(probabilities), dtype=bool))

    def _add_floors(self, k: int, before: Steps) -> None:
        """First cuts, at the best state that step k could start from. They keep the step `before` it bounded."""
        layout = self._layout
        extremes = before.lowest.min(axis=0), before.highest.max(axis=0)
        lowest, highest = (levels[layout.stores] / (layout.unit * self._units.flow) for levels in extremes)
        coming = np.zeros(len(layout.coming))
        earlier = self._steps[k - 1].solver
        with suppress(RunError):
            earlier.add(self._cut(k, np.append(lowest, coming), np.append(highest, coming + np.inf)))
        earlier.add(self._cut(k, np.append(np.clip(self._start[: len(lowest)], lowest, highest), coming)))

    def _cut(self, k: int, state: Array, highest: Array | None = None) -> Cut:
        step = self._steps[k]
        multipliers = []
        for row in range(len(step.probabilities)):
            self._tick()
            multipliers.append(step.solver.multipliers(step.outcome(row), state, highest))
        return step.solver.cut(step.numbers, step.probabilities, np.array(multipliers))

    def state(self, levels: Array, arriving: Array) -> Array:
        """For these levels, and for a row of the rates that will be `arriving` in each of the coming steps."""
        return self._layout.state(levels, arriving) / self._units.flow

    def improve(self, rng: np.random.Generator, *, exploring: bool = False) -> bool:
        """Simulate one run, and then go back through its states and add a cut at each. Return whether any was new.

        A run that is `exploring` takes a rare outcome as often as a common one, and unvisited ones first.
        """
        states = [self._start]
        for step in self._steps[:-1]:
            chances = step.probabilities
            if exploring:
                candidates = step.unvisited | ~step.unvisited.any()
                chances = candidates / candidates.sum()
            row = rng.choice(len(chances), p=chances)
            step.unvisited[row] = False
            states.append(step.solver.solve(step.outcome(row), states[-1]).state)
        has_learned = False
        for k in reversed(range(1, len(states))):
            has_learned |= self._steps[k - 1].solver.add(self._cut(k, states[k]), states[k])
        return has_learned

    @property
    def has_visited_all(self) -> bool:
        """Whether every outcome that leads to another step has been drawn, since `forget_visits`."""
        return not any(step.unvisited.any() for step in self._steps[:-1])

    def forget_visits(self) -> None:
        for step in self._steps:
            step.unvisited[:] = True

    @property
    def _money(self) -> float:
        """The unit of a stage's cost."""
        return self._layout.unit * self._units.flow * self._units.price

    @property
    def dearest(self) -> float:
        """The largest size of any cost to go that has been seen, in any state and outcome."""
        return self._money * max(step.solver.dearest for step in self._steps)

    def lower_bound(self) -> float:
        """On the expected cost of the whole run."""
        whole = self._whole
        return float(self._money * self._cut(0, self._start).at(self._start) + whole.kinds.price @ whole.start)

    def prices(self, k: int, state: Array) -> Array:
        """What one more unit in each store is worth at the start of step k."""
        return -self._cut(k, state).slopes[: len(self._layout.stores)] * self._units.price + 0.0

    def _operation(self, k: int, solved: Solved) -> Operation:
        return self._steps[k].solver.matrix.expansion.operation(self._units.flow * solved.x)

    def _full_stores(self, operation: Operation, highest: Array) -> np.ndarray:
        noise = _NEGLIGIBLE * self._units.flow * self._layout.unit
        return self._whole.kinds.stores & (operation.levels[0] >= highest - noise)

    def gain_from_early_spills(self, rng: np.random.Generator) -> float:
        """The most that one simulated run counts on saving by spills below `max`, which the plant does not make."""
        assert self._whole.penalties is not None
        savings = self._deterring - self._whole.penalties.spill
        state = self._start
        gain = 0.0
        for k, step in enumerate(self._steps if savings.any() else ()):
            self._tick()
            row = rng.choice(len(step.probabilities), p=step.probabilities)
            solved = step.solver.solve(step.outcome(row), state)
            operation = self._operation(k, solved)
            has_room = ~self._full_stores(operation, self._outcomes[k].steps.highest[row])
            gain += float(savings[k] @ (np.maximum(-operation.lacking[0], 0) * has_room))
            state = solved.state
        return gain

    def flows(self, k: int, step: Steps, state: Array) -> Array:
        """The cheapest flows at these prices, when step k has turned out as this one."""
        solver = self._steps[k].solver

        def cheapest(horizon: Horizon) -> Operation:
            return self._operation(k, solver.solve(self._numbers(solver, horizon), state))

        operation = cheapest(self._poser(k)(step))
        full = self._full_stores(operation, step.highest[0])
        if self._purpose == "policy without early spills" and full.any():
            # The deterrent also makes a true spill too dear. A store that stays full may make one.
            staying_full = replace(step, lowest=np.where(full, step.highest, step.lowest))
            operation = cheapest(self._poser(k, full)(staying_full))
        return operation.flows[0]
