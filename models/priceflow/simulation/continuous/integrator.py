"""Steps a closed loop explicitly, and implicitly for as long as that pays.

The choice rests on counts of work and never on a clock, so a run can be reproduced. Work is in rough microseconds.

Both methods are our own. The SUNDIALS solvers in CasADi do not hand back their steps, which the integral error and the
peaks between outputs need. SciPy's would call Python at each evaluation, and cannot take the extra unknowns.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from priceflow.linalg.analysis import factor_work
from priceflow.simulation.continuous import implicit
from priceflow.simulation.continuous.closed_loop import ClosedLoop
from priceflow.simulation.continuous.explicit import Explicit
from priceflow.simulation.continuous.stepping import Progress, Stretch
from priceflow.simulation.continuous.tableau import STAGES
from priceflow.validation.arrays import Array

# The explicit steps between decisions make this much work, within these limits. That doubles after each implicit spell
# that did not pay.
_PATIENCE = 16, 64
_PATIENT_WORK = 4e3
# Implicit steps may fall behind by the work of this many of their own, as their size adapts.
_ALLOWANCE = 12
# Below this much left to do, deriving a Jacobian is not worth it.
_WORTH = 1e5
# Stiffness holds an explicit step to about this many of the fastest time constants.
_TIME_CONSTANTS = 5
# The most work between two looks at the run, which keeps Ctrl-C prompt and the steps in the processor's cache.
_STRETCH_WORK = 1e4


class Integrator:
    """Steps a loop by whichever method is the cheaper.

    `begin` a span, then `advance` until `time` reaches `end` or there is a `failure`.
    """

    def __init__(self, loop: ClosedLoop, tolerance: float, horizon: float) -> None:
        self._loop = loop
        self._horizon = horizon
        self._explicit = Explicit(loop, tolerance)
        self._implicit = implicit.Implicit(loop, tolerance)
        self._is_implicit = False
        self._insists = False
        self._progress = Progress(0.0, 0.0, 0.0, loop.initial, loop.initial, width=0.0, evaluations=0)
        self._patience = 1
        self._fastest = 0.0
        self._mode = np.cos(np.arange(len(loop.initial)) ** 2.0)
        self._open_account()

    @property
    def time(self) -> float:
        progress = self._progress
        return self.end if progress.since == progress.length else min(progress.start + progress.since, self.end)

    @property
    def state(self) -> Array:
        return self._progress.state.copy()

    @property
    def failure(self) -> str:
        return self._progress.failure

    @property
    def evaluations(self) -> int:
        return self._progress.evaluations

    @property
    def factorisations(self) -> int:
        return self._implicit.factorisations

    def no_steps(self) -> Stretch:
        return self._explicit.advance(replace(self._progress, width=1.0), stop=0.0, most=0)

    def begin(self, start: float, end: float, state: Array) -> None:
        before = self._progress
        rate = self._loop.rate(start, state)
        progress = Progress(start, end - start, 0.0, state.copy(), rate, before.width, before.evaluations + 1)
        progress.width = progress.width or self._explicit.first_width(progress)
        self._progress = progress
        self.end = end
        self._implicit.restart()
        # An explicit step also combines its stages, and is paid for at eight points.
        self._step_work = STAGES * (self._loop.rate.work + 4e-3 * len(state))
        self._step_work += 8 * (self._loop.flows.work + 0.03 * len(self._loop.network.edges))

    def advance(self, stop: float, most: int) -> Stretch:
        """Take up to `most` steps, and none after the one that reaches the time `stop`."""
        if self._wants_a_change():
            self._is_implicit = not self._is_implicit
            self._implicit.restart()
            self._open_account()
        if self._is_implicit:
            return self._advance_implicitly(stop, most)
        most = min(most, self._steps_to_decision(), int(_STRETCH_WORK / self._step_work) + 1)
        stretch = self._explicit.advance(self._progress, stop, most)
        self._steps += len(stretch.terms)
        self._covered += stretch.cuts[-1] - stretch.cuts[0]
        return stretch

    def insist(self, pace: float) -> bool:
        """Take only implicit steps until `relent`, whatever they cost.

        Returns False if it already does so, or if they cannot help a run whose mean step is `pace`.
        """
        if self._insists:
            return False
        self._insists = self._is_worth_a_jacobian(pace)
        return self._insists

    def relent(self) -> None:
        self._insists = False

    def _open_account(self) -> None:
        """Start counting the work of the present method, and what the other would have needed."""
        self._steps = self._explicit.stiff_steps = 0
        self._covered = self._spent = self._explicit_work = self._best_saving = 0.0

    def _steps_to_decision(self) -> int:
        return self._patience * int(np.clip(_PATIENT_WORK / self._step_work, *_PATIENCE)) - self._steps

    def _implicit_work(self) -> float:
        return self._implicit.algebra + self._loop.rate.work * self.evaluations

    def _advance_implicitly(self, stop: float, most: int) -> Stretch:
        progress = self._progress
        cuts = [progress.since]
        terms = [np.empty((0, implicit.TERMS, len(progress.state)))]
        began = self._implicit_work()
        while len(cuts) <= most and self.time < min(stop, self.end):
            before = self._implicit_work()
            if (step := self._implicit.step(progress)) is None:
                break
            if self._steps < 3 or self._steps % 3 == 0:
                self._find_fastest_mode()
            self._steps += 1
            self._explicit_work += self._step_work * self._fastest * (progress.since - cuts[-1]) / _TIME_CONSTANTS
            self._spent += self._implicit_work() - before
            self._best_saving = max(self._best_saving, self._explicit_work - self._spent)
            cuts.append(progress.since)
            terms.append(step.terms)
            if self._is_behind() or self._implicit_work() - began > _STRETCH_WORK:
                break
        return Stretch(progress.start, np.array(cuts), np.concatenate(terms))

    def _find_fastest_mode(self) -> None:
        """One step of the power iteration, by a difference of rates. Stiffness can pass as a line leaves its bound."""
        progress, scales, size = self._progress, self._loop.scales, 1e-8
        nudge = size * scales * self._mode / np.linalg.norm(self._mode)
        mode = (self._loop.rate(progress.start + progress.since, progress.state + nudge) - progress.rate) / scales
        progress.evaluations += 1
        if 0 < (growth := float(np.linalg.norm(mode)) / size) < np.inf:
            self._mode = mode
            self._fastest = growth

    def _is_behind(self) -> bool:
        if self._insists:
            return False
        saving = self._explicit_work - self._spent
        return self._steps > 0 and self._best_saving - saving > _ALLOWANCE * self._spent / self._steps

    @cached_property
    def _predicted_factorisation(self) -> float:
        """Before any is tried: on an expander a factor fills in, and one might take longer than the whole run."""
        return 1e-2 * factor_work(self._loop.network) * (2 + len(self._loop.unknowns)) ** 3

    def _wants_a_change(self) -> bool:
        if self._is_implicit:
            if behind := self._is_behind():
                self._patience = 1 if self._explicit_work > self._spent else 2 * self._patience
            return behind
        if self._insists:
            return True
        if self._steps_to_decision() > 0:
            return False
        stiff = 2 * self._explicit.stiff_steps > self._steps
        pace = self._covered / self._steps
        self._open_account()
        return stiff and self._is_worth_a_jacobian(pace)

    def _is_worth_a_jacobian(self, pace: float) -> bool:
        """For a run that would otherwise go on by explicit steps of this size."""
        left = self._step_work * (self._horizon - self.time)
        return left > pace * max(_WORTH, 100 * self._predicted_factorisation) and bool(self._loop.linearisation)
