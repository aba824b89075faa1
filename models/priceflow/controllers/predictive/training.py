"""Learns what stored goods are worth from the outcomes in a forecast, once for all the runs that are told the same."""

import hashlib
import warnings
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from priceflow.controllers.forecast import Forecast, before_measuring
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.horizon import Horizon, Penalties
from priceflow.problem.penalties import AmplePenalty, dearest_marginals
from priceflow.problem.steps import Steps, owing, usable
from priceflow.solvers.cost_to_go import CostToGo, Outcomes
from priceflow.solvers.units import Units
from priceflow.validation import limits
from priceflow.validation.arrays import Array
from priceflow.validation.streams import Stream

# The first lessons of this many different problems are kept for later runs.
_REMEMBERED = 2
# A lesson ends early when this many passes in a row have taught it nothing.
_PATIENCE = 10
# A lesson with more solves takes minutes, and gets a warning.
_MANY_SOLVES = 500_000


class Lesson(NamedTuple):
    """The `costs` to go that were learned from these `outcomes`, and the time that it took."""

    costs: CostToGo
    outcomes: list[Outcomes]
    seconds: float


_first_lessons: dict[bytes, Lesson] = {}


def _as_steps(network: Network, rows: Forecast) -> Steps:
    assert rows.lengths is not None
    lengths = rows.lengths[:, None]
    return Steps(
        lengths=rows.lengths,
        supplied=lengths * rows.supply,
        tolls=rows.tolls,
        lower=rows.lower,
        upper=rows.upper,
        open_times=lengths * ~network.closed,
        paid=rows.tolls,
        lowest=rows.min,
        highest=rows.max,
    )


def _means(outcomes: list[Outcomes]) -> Steps:
    names = [name for name, values in vars(outcomes[0].steps).items() if values is not None]
    means = {name: np.array([getattr(own.steps, name).mean(axis=0) for own in outcomes]) for name in names}
    # These are the same in all outcomes, and must not be rounded.
    exact = {name: np.array([getattr(own.steps, name)[0] for own in outcomes]) for name in ("lengths", "open_times")}
    return Steps(**means | exact)


def _arrays(parts: object) -> list[np.ndarray]:
    return [values for values in vars(parts).values() if isinstance(values, np.ndarray) and values.dtype != object]


class Learner:
    """A lesson takes up to this many `passes`, with the `most` outcomes a step. The `network` has the true costs."""

    def __init__(self, network: Network, kinds: Kinds, step: float, passes: int, most: int) -> None:
        self._network = network
        self._kinds = kinds
        self._step = step
        self._passes = passes
        self._most = most
        self._flow = 1.0

    def told(self, forecast: Forecast, row: int) -> Outcomes:
        """The outcomes of a step. Those of the present one are from before it was measured, so all seeds share them."""
        rows, probabilities = forecast.outcomes(row, self._most) if row else before_measuring(forecast, self._most)
        return Outcomes(_as_steps(self._network, rows), probabilities)

    def _as_stage(self, steps: Steps, lowest_before: Array) -> Steps:
        return owing(self._network, self._kinds.leak, usable(self._network, steps, self._flow), lowest_before[None])

    def present(self, forecast: Forecast, levels: Array, working: np.ndarray) -> Steps:
        """The step that has just been measured, in the form that `CostToGo` takes, on the lines that are `working`."""
        row, _ = forecast.outcomes(0)
        step = _as_steps(self._network, row)
        step = replace(step, open_times=step.open_times * working)
        return self._as_stage(step, np.minimum(levels, forecast.min[0]))

    def _whole(self, outcomes: list[Outcomes], levels: Array) -> Horizon:
        """On the paper's plant, which has no prices for breaking a limit, those are made ample."""
        network = self._network
        delays = np.rint(np.minimum(network.delay / self._step, len(outcomes))).astype(np.intp)
        whole = Horizon(network, self._kinds, _means(outcomes), levels, delays=delays)
        self._flow = Units.of_horizon(whole).flow
        marginals = dearest_marginals(network.costs, whole.steps.tolls, 2 * self._flow * len(levels))
        ample = AmplePenalty(network, float(whole.steps.lengths.sum()))(marginals)
        kinds = self._kinds.priced(ample, ample)
        return replace(whole, kinds=kinds, penalties=Penalties.of(kinds))

    def _key(self, outcomes: list[Outcomes], levels: Array, arriving: Array) -> bytes:
        """Of all that a lesson depends on. The costs count by their values at a few flows."""
        network, costs = self._network, self._network.costs.untolled()
        arrays = [np.array([self._step, self._passes]), levels, arriving]
        arrays += [*_arrays(self._kinds), *self._kinds.end_prices]
        arrays += [network.links, network.efficiency, network.delay, costs.lower, costs.upper]
        arrays += [costs.value(costs.idle + share * self._flow) for share in (-1.0, -0.1, 0.0, 0.01, 0.1, 1.0)]
        for steps, probabilities in outcomes:
            arrays += [*_arrays(steps), probabilities]
        return hashlib.sha256(b"".join(str(array.shape).encode() + array.tobytes() for array in arrays)).digest()

    def _learned(self, whole: Horizon, outcomes: list[Outcomes], arriving: Array) -> CostToGo:
        stages = []
        lowest = np.minimum(whole.start, outcomes[0].steps.lowest.min(axis=0))
        for steps, probabilities in outcomes:
            stages.append(Outcomes(self._as_stage(steps, lowest), probabilities))
            lowest = steps.lowest.min(axis=0)
        costs = CostToGo(whole, stages, arriving)
        rng = Stream.LEARNING.generator(0)
        idle = 0
        for _ in range(self._passes):
            idle = 0 if costs.improve(rng) else idle + 1
            if idle == _PATIENCE:
                break
        return costs

    def learn(self, forecast: Forecast, levels: Array, arriving: Array, *, is_first: bool) -> tuple[Lesson, bool]:
        """The lesson for the rest of the forecast, and whether an earlier run had learned it already."""
        began = perf_counter()
        count = max(forecast.remaining, 1)
        size = count * self._most * (len(self._network.edges) + len(levels))
        limits.require(size, 5 * limits.PLAN, "numbers in sddp's outcomes", "Use a shorter `horizon`")
        outcomes = [self.told(forecast, row) for row in range(count)]
        whole = self._whole(outcomes, levels)
        key = self._key(outcomes, levels, arriving)
        if key in _first_lessons:
            return _first_lessons[key], True
        solves = self._passes * sum(len(own.probabilities) for own in outcomes)
        if is_first and solves > _MANY_SOLVES:
            remedy = "A shorter `horizon` or fewer `passes` would be faster"
            warnings.warn(f"sddp will solve up to {solves:,} problems to learn {count:,} steps. {remedy}", stacklevel=1)
        lesson = Lesson(self._learned(whole, outcomes, arriving), outcomes, perf_counter() - began)
        if is_first:
            _first_lessons[key] = lesson
            if len(_first_lessons) > _REMEMBERED:
                del _first_lessons[next(iter(_first_lessons))]
        return lesson, False
