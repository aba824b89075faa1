"""Carries a continuous law and the plant forward together, from one output step to a later one."""

from typing import Any

import numpy as np

from priceflow.controllers.interface import ContinuousController
from priceflow.native.interrupts import held_interrupts
from priceflow.plant.curve import gauss
from priceflow.plant.scenario import Scenario
from priceflow.simulation.continuous.closed_loop import ClosedLoop
from priceflow.simulation.continuous.integrator import Integrator
from priceflow.simulation.continuous.stepping import Stretch
from priceflow.simulation.recorder import Listener
from priceflow.simulation.states import StateLog
from priceflow.validation.arrays import Array
from priceflow.validation.errors import Diverged, NotApplicable, RunError, Stalled, listing

# A run stops when, at the pace of its last _WINDOW steps, it would need more than _MAX_STEPS to finish.
_WINDOW = 1_000
_MAX_STEPS = 500_000
# The output steps that are handled at once hold about this many entries of the state.
_BATCH = 50_000


class Integration:
    """The integrator restarts at every jump in the plant or its measurements, and may step past output times.

    `state` is the closed loop's vector at the output step `step`, and `flows` are the flows there. On the enforced
    plant it stops at the end of each step, and waits to `resume` from the true levels.
    """

    def __init__(
        self,
        scenario: Scenario,
        controller: ContinuousController,
        recorder: Listener,
        *,
        step: int,
        storage: Array,
        tolerance: float,
        max_evaluations: float,
        log: StateLog,
    ) -> None:
        self._scenario = scenario
        self._recorder = recorder
        self._log = log
        self._tolerance = tolerance
        self._max_evaluations = max_evaluations
        samples = scenario.times if scenario.disturbances.sampled or recorder.resets_levels else [scenario.horizon]
        self._jumps = np.union1d(scenario.plant.breaks(), samples)
        self.loop = ClosedLoop(scenario, controller, step, storage)
        self.step = step
        self.state = self.loop.initial
        self._integrator = Integrator(self.loop, tolerance, scenario.horizon)
        self._stretch: Stretch | None = None
        self._earlier_evaluations = 0
        # The recorder has been given the run up to this time.
        self._accounted = float(scenario.times[step])
        self._steps = 0
        self._mark = self._accounted
        self._started = False
        self._load_kernels()

    @property
    def storage(self) -> Array:
        return self.loop.storage(self.state)

    @property
    def evaluations(self) -> int:
        return self._earlier_evaluations + self._integrator.evaluations

    @property
    def factorisations(self) -> int:
        return self.loop.factorisations + self._integrator.factorisations

    def _load_kernels(self) -> None:
        """Loading machine code belongs to the set-up, and not to the run's time."""
        nothing = self._integrator.no_steps()
        self.loop.flows.at_each(np.zeros(0), nothing.at(np.zeros(0)))

    def __getstate__(self) -> dict[str, Any]:
        """A copy restarts its integrator at the present output step. Call `settle` first."""
        fresh = Integrator(self.loop, self._tolerance, self._scenario.horizon)
        return vars(self) | {"_integrator": fresh, "_started": False, "_earlier_evaluations": self.evaluations}

    def start(self) -> None:
        """Record the present step, and begin to integrate from it."""
        if self._started:
            return
        time = float(self._scenario.times[self.step])
        self._restart(time, self.state)
        if time == 0 and not np.isfinite(self.loop.rate(time, self.state)).all():
            raise RunError("the controller returned NaN or an infinite rate at t = 0")
        self._begin(time, self.state)
        self._started = True

    def advance(self, last: int) -> None:
        """Go on to the output step `last`, and record all up to it."""
        with held_interrupts() as interrupts:
            self.start()
            while self.step < last and not interrupts:
                if self._output_passed_steps(last):
                    continue
                self._account(self._integrator.time)
                if self._integrator.time < self._integrator.end:
                    self._take_steps(self._scenario.times.item(last))
                else:
                    self._cross_jump()

    def _output_passed_steps(self, last: int) -> bool:
        """Record a batch of the output steps that the integrator has reached, if there are any before its jump."""
        integrator, times = self._integrator, self._scenario.times
        reached = int(times.searchsorted(integrator.time, "right" if integrator.time < integrator.end else "left"))
        end = min(reached, last + 1, self.step + 2 + _BATCH // len(self.state))
        if end <= self.step + 1:
            return False
        assert self._stretch
        self._output(self.step + 1, self._stretch.at(times[self.step + 1 : end]))
        if self._recorder.by_step:
            self.settle()
        return True

    def _cross_jump(self) -> None:
        time, state = self._integrator.end, self._integrator.state
        at_output = time == self._scenario.times[self.step + 1]
        self.step += int(at_output)
        if at_output and self._recorder.resets_levels:
            self.state = state
            self._log.note(self.step, 1, self.loop.states(state[None]))
            return
        self._restart(time, state)
        self._begin(time, state)

    def resume(self, storage: Array) -> None:
        """Go on from these levels."""
        self.state = self.loop.with_storage(self.state, storage)
        self.loop.follow(self.step)
        self._started = False

    def settle(self) -> None:
        """Give the recorder the run up to the present output step, which the integrator may have passed."""
        self._account(float(self._scenario.times[self.step]))

    def _output(self, first: int, states: Array) -> None:
        """`states` has a row for each output step from `first` on."""
        loop = self.loop
        times = self._scenario.times[first : first + len(states)]
        flows = loop.flows.at_each(times, states)
        self._recorder.record(first, loop.storage(states), flows, loop.prices(states))
        self._log.note(first, len(states), loop.states(states))
        self._recorder.watch_bounds(times, flows)
        self.step = first + len(states) - 1
        self.state = states[-1]
        self.flows = flows[-1]

    def _watch(self, times: Array, states: Array) -> None:
        flows = self.loop.flows.at_each(times, states)
        self._recorder.watch(times, self.loop.storage(states), flows)
        self._recorder.watch_bounds(times, flows)

    def _restart(self, time: float, state: Array) -> None:
        loop = self.loop
        loop.enter(time)
        lines = loop.unbounded_lines(time, state)
        if lines and not np.isfinite(loop.flows(time, state)).all():
            raise NotApplicable(
                f"at t = {time:.6g} the toll of {listing(lines)} drops below the controller's price difference, "
                "and with no upper bound its flow would be infinite. Give it a finite `upper`"
            )
        if self._scenario.times[self.step] != time:
            self._watch(np.array([time]), state[None])
            return
        if self._scenario.disturbances.sampled:
            loop.hold(self.step, state)
        self._output(self.step, state[None])

    def _begin(self, time: float, state: Array) -> None:
        if time < self._scenario.horizon:
            next_jump = self._jumps[np.searchsorted(self._jumps, time, "right")]
            self._integrator.begin(time, float(next_jump), state)
            self._steps = 0
            self._mark = time

    def _take_steps(self, stop: float) -> None:
        integrator = self._integrator
        stretch = self._stretch = integrator.advance(stop, _WINDOW - self._steps % _WINDOW)
        time, state = integrator.time, integrator.state
        if len(stretch.terms):
            ends = np.concatenate([stretch.terms[1:, 0], state[None]])
            self._watch(np.append(stretch.start + stretch.cuts[1:-1], time), ends)
        if integrator.failure:
            raise self._stuck(time, state, integrator.failure)
        if self.evaluations > self._max_evaluations:
            raise RunError(f"the run passed its limit of {self._max_evaluations:,.0f} evaluations at t = {time:.6g}")
        self._steps += len(stretch.terms)
        if self._steps % _WINDOW == 0:
            pace = (time - self._mark) / _WINDOW
            too_slow = pace * _MAX_STEPS < self._scenario.horizon - time and pace < self.loop.longest_step / 2
            if not too_slow:
                integrator.relent()
            elif not integrator.insist(pace):  # explicit steps can be the cheaper way through a short, stiff spell
                raise self._stuck(time, state, f"it would take over {_MAX_STEPS:,} more steps")
            self._mark = time

    def _account(self, until: float) -> None:
        """Give the recorder the integrator's last steps, up to `until`. This is no part of the run's work or time."""
        loop, stretch, start = self.loop, self._stretch, self._accounted
        if until <= start:
            return
        assert stretch

        def storage(times: Array) -> Array:
            return loop.storage(stretch.at(times, loop.node_count))

        with self._recorder.untimed(), loop.uncounted():
            inner = stretch.start + stretch.cuts[1:-1]
            if self._recorder.by_step:
                outputs = self._scenario.times
                inner = np.append(inner, outputs[slice(*outputs.searchsorted([start, until]))])
            cuts = np.unique(np.concatenate([[start, until], inner[(start < inner) & (inner < until)]]))
            nodes = gauss(stretch.terms.shape[1]).nodes
            times = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
            flows = loop.flows.at_each(times, stretch.at(times))
            self._recorder.integrated(cuts, storage, flows.reshape(len(cuts) - 1, len(nodes), -1))
        self._accounted = until

    def _is_undefined_soon(self, time: float, state: Array) -> bool:
        """Whether the law has no value a moment later although its state has hardly moved."""
        rate = self.loop.rate(time, state).copy()
        sizes = np.maximum(np.abs(state), self.loop.scales)
        for moment in self._scenario.step * np.array([0, 1e-12, 1e-9, 1e-6]):
            move = np.clip(moment * np.nan_to_num(rate), -1e-5 * sizes, 1e-5 * sizes)
            if not np.isfinite(self.loop.rate(time + moment, state + move)).all():
                return True
        return False

    def _stuck(self, time: float, state: Array, how: str) -> Exception:
        units = self._scenario.units
        if lines := self.loop.pressed_lines(time, state, self._tolerance * units.flow):
            kind = NotApplicable if self._scenario.network.kinds.listed else RunError
            return kind(
                f"at t = {time:.6g} the controller presses its flow on {listing(lines)} nearer to a bound than can be "
                "integrated, and ∇P is infinite there. Its gains are too high for these units: lower them"
            )
        prices = self.loop.prices(state)
        if prices is not None and np.ptp(prices) > 1e6 * units.price:
            return Diverged(
                f"the run diverged: prices escape at t = {time:.6g} (their spread is {np.ptp(prices):.3g}). "
                "The controller asks for more than the capacities allow",
                time=time,
            )
        if self._is_undefined_soon(time, state):
            return RunError(
                f"the controller returned NaN or an infinite rate just after t = {time:.6g}. Look for a root or a "
                "logarithm of a negative number, or a division by zero"
            )
        return Stalled(f"the run diverged or is too stiff at t = {time:.6g}: {how}. Lower the gains", time=time)
