"""Explicit steps by DOP853, many at a time and in machine code."""

from typing import Any

import numpy as np

from priceflow.native.jit import kernel
from priceflow.native.programs import run
from priceflow.simulation.continuous.closed_loop import ClosedLoop
from priceflow.simulation.continuous.stepping import RETURNED_NAN, STEP_VANISHED, Progress, Stretch, tolerances
from priceflow.simulation.continuous.tableau import COUPLING, END, ERRORS, INTERPOLANT, NODES, STAGES
from priceflow.validation.arrays import Array

TERMS = 8
# A step this many times the fastest time constant is held back by stiffness, and not by accuracy.
_STIFF = 1.5


@kernel
def _add_stages(total: Any, scale: float, weights: Any, stages: Any) -> None:
    for stage in range(STAGES):
        if weights[stage] != 0:
            weight = scale * weights[stage]
            for i in range(len(total)):
                total[i] += weight * stages[stage, i]


@kernel
def _combine(total: Any, scale: float, weights: Any, stages: Any) -> None:
    for i in range(len(total)):
        total[i] = 0.0
    _add_stages(total, scale, weights, stages)


@kernel
def _take_stages(entry: Any, first: int, end: int, time: float, width: float, state: Any, stages: Any) -> None:
    """The entry's state is left at the last stage's."""
    table, clock, trial, rate = entry
    for stage in range(first, end):
        _combine(trial, width, COUPLING[stage], stages)
        for i in range(len(state)):
            trial[i] += state[i]
        clock[0] = time + NODES[stage] * width
        run(table)
        for i in range(len(state)):
            stages[stage, i] = rate[i]


@kernel
def _error(width: float, old: Any, new: Any, stages: Any, relative: float, absolute: Any, scratch: Any) -> float:
    """As a share of the tolerance. It is NaN if the step has left the law's domain."""
    _combine(scratch[0], 1.0, ERRORS[0], stages)
    _combine(scratch[1], 1.0, ERRORS[1], stages)
    fifth = third = 0.0
    for i in range(len(old)):
        allowed = absolute[i] + relative * max(abs(old[i]), abs(new[i]))
        fifth += (scratch[0, i] / allowed) ** 2
        third += (scratch[1, i] / allowed) ** 2
    return 0.0 if fifth == 0 else width * fifth / np.sqrt((fifth + 0.01 * third) * len(old))


@kernel
def _is_stiff(stages: Any, absolute: Any, scratch: Any) -> bool:
    """Hairer and Wanner's test: the two stages at the step's end give the step times the dominant eigenvalue."""
    _combine(scratch, 1.0, COUPLING[END], stages)
    _add_stages(scratch, -1.0, COUPLING[END - 1], stages)
    rates = states = 0.0
    for i in range(len(absolute)):
        rates += ((stages[END, i] - stages[END - 1, i]) / absolute[i]) ** 2
        states += (scratch[i] / absolute[i]) ** 2
    return rates > _STIFF**2 * states


@kernel
def _fit(terms: Any, width: float, old: Any, new: Any, stages: Any) -> bool:
    """Set the step's interpolant, and return whether it is finite."""
    for k in range(len(INTERPOLANT)):
        _combine(terms[4 + k], width, INTERPOLANT[k], stages)
    finite = 0
    for i in range(len(old)):
        change = new[i] - old[i]
        terms[0, i] = old[i]
        terms[1, i] = change
        terms[2, i] = width * stages[0, i] - change
        terms[3, i] = 2 * change - width * (stages[0, i] + stages[END, i])
        finite += abs(terms[TERMS - 1, i]) < np.inf
    return finite == len(old)


@kernel
def _march(
    entry: Any, times: Any, relative: float, absolute: Any, state: Any, stages: Any, scratch: Any, cuts: Any, terms: Any
) -> tuple[int, int, int, float]:
    """Step on from cuts[0] until `terms` is full or the stop is passed.

    Returns the steps taken, the stiff ones among them, the evaluations, and the next width, which is 0 on failure.
    """
    start, length, stop, longest, width = times
    new = scratch[2]
    steps = stiff = evaluations = 0
    most_growth = 10.0
    while steps < len(terms) and cuts[steps] < length and start + cuts[steps] < stop:
        since = cuts[steps]
        width = min(width, longest)
        if not width > max(2e-15 * since, 1e-300):
            return steps, stiff, evaluations, 0.0
        until = min(since + width, length)
        taken = until - since
        error = np.nan
        # A first pass takes the step, and a second the stages of its interpolant.
        for first, end in ((1, END + 1), (END + 1, STAGES)):
            _take_stages(entry, first, end, start + since, taken, state, stages)
            evaluations += end - first
            if first == 1:
                for i in range(len(state)):
                    new[i] = entry[2][i]
                error = _error(taken, state, new, stages, relative, absolute, scratch)
            if not error < 1:
                break
        if not (error < 1 and _fit(terms[steps], taken, state, new, stages)):
            width = taken * (max(0.2, 0.9 * error**-0.125) if error >= 1 else 0.2)
            most_growth = 1.0
            continue
        stiff += taken < longest / 2 and _is_stiff(stages, absolute, scratch[0])
        for i in range(len(state)):
            state[i] = new[i]
            stages[0, i] = stages[END, i]
        following = taken * min(most_growth, 0.9 * error**-0.125)
        # A step that was cut short at the span's end says nothing of the next.
        width = max(following, width) if until == length else following
        most_growth = 10.0
        steps += 1
        cuts[steps] = until
    return steps, stiff, evaluations, width


def _size(vector: Array) -> float:
    return float(np.sqrt(np.mean(vector**2)))


class Explicit:
    """The explicit integrator. `stiff_steps` counts the steps that stiffness has held back."""

    def __init__(self, loop: ClosedLoop, tolerance: float) -> None:
        self._loop = loop
        self._relative, self._absolute = tolerances(tolerance, loop.scales)
        self._stages = np.zeros((STAGES, len(loop.scales)))
        self._scratch = np.zeros((3, len(loop.scales)))
        self.stiff_steps = 0

    def first_width(self, progress: Progress) -> float:
        """A guess from the rate, and from how that changes over a short step of Euler's method."""
        allowed = self._absolute + self._relative * np.abs(progress.state)
        size = _size(progress.state / allowed)
        speed = _size(progress.rate / allowed)
        probe = min(0.01 * size / speed if min(size, speed) > 1e-5 and speed < np.inf else 1e-6, progress.length)
        later = self._loop.rate(progress.start + probe, progress.state + probe * progress.rate)
        progress.evaluations += 1
        change = max(speed, _size((later - progress.rate) / allowed) / probe, 1e-15)
        return min(100 * probe, (0.01 / change) ** 0.125) or probe

    def advance(self, progress: Progress, stop: float, most: int) -> Stretch:
        """Take up to `most` steps, and none after the one that reaches the time `stop`."""
        loop, stages = self._loop, self._stages
        cuts = np.full(most + 1, progress.since)
        terms = np.empty((most, TERMS, len(progress.state)))
        stages[0] = progress.rate
        times = progress.start, progress.length, stop, float(loop.longest_step), progress.width
        arrays = self._absolute, progress.state, stages, self._scratch, cuts, terms
        steps, stiff, evaluations, progress.width = _march(tuple(loop.rate.entry), times, self._relative, *arrays)
        loop.rate.raise_pending()
        progress.since = cuts.item(steps)
        progress.rate = stages[0].copy()
        progress.evaluations += evaluations
        if not progress.width:
            progress.failure = STEP_VANISHED if np.isfinite(stages).all() else RETURNED_NAN
        self.stiff_steps += stiff
        return Stretch(progress.start, cuts[: steps + 1], terms[:steps])
