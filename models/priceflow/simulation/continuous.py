"""Runs a continuous controller, from one jump in the plant or its measurements to the next."""

from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.controllers.interface import ContinuousController
from priceflow.native.interrupts import held_interrupts
from priceflow.plant.scenario import Scenario
from priceflow.simulation.closed_loop import ClosedLoop
from priceflow.simulation.integrator import Integrator
from priceflow.simulation.recorder import Recorder
from priceflow.simulation.trajectory import Effort
from priceflow.validation.arrays import Array
from priceflow.validation.errors import NotApplicable, RunError, listing

# A run stops when, at the pace of its last _WINDOW steps, it would need more than _MAX_STEPS to finish.
_WINDOW = 1_000
_MAX_STEPS = 500_000


def _restarts(scenario: Scenario) -> Array:
    """Every time at which the right-hand side is not smooth."""
    samples = scenario.times if scenario.disturbances.sampled else [scenario.horizon]
    return np.unique(np.concatenate([scenario.plant.breaks(), samples]))


class _Run:
    def __init__(self, scenario: Scenario, loop: ClosedLoop, recorder: Recorder, tolerance: float, most: float) -> None:
        self.scenario, self.loop, self.recorder, self._most = scenario, loop, recorder, most
        self.integrator, self.next_output = Integrator(loop, tolerance, scenario.horizon), 0
        self._resolution = tolerance * scenario.units.flow

    def _output(self, y: Array) -> None:
        loop, time = self.loop, self.scenario.times[self.next_output]
        self.recorder.record(self.next_output, loop.storage(y), loop.flows(time, y), loop.prices(y))
        self.next_output += 1

    def _watch(self, time: float, y: Array) -> None:
        self.recorder.watch(time, self.loop.storage(y), self.loop.flows(time, y))

    def restart(self, time: float, y: Array) -> None:
        self.loop.enter(time)
        if (lines := self.loop.unbounded_lines(time, y)) and not np.isfinite(self.loop.flows(time, y)).all():
            raise NotApplicable(
                f"at t = {time:.6g} the toll of {listing(lines)} drops below the controller's price difference, "
                "and with no upper bound its flow would be infinite. Give it a finite `upper`"
            )
        if self.scenario.times[self.next_output] == time:
            if self.scenario.disturbances.sampled:
                self.loop.hold(self.next_output, y)
            self._output(y)
        else:
            self._watch(time, y)

    def _stuck(self, time: float, y: Array, how: str) -> Exception:
        if lines := self.loop.pressed_lines(time, y, self._resolution):
            return (NotApplicable if self.scenario.network.kinds.listed else RunError)(
                f"at t = {time:.6g} the controller presses its flow on {listing(lines)} nearer to a bound than can be "
                "integrated, and ∇P is infinite there. Its gains are too high for these units: lower them"
            )
        prices = self.loop.prices(y)
        if prices is not None and np.ptp(prices) > 1e6 * self.scenario.units.price:
            return RunError(
                f"the run diverged: prices escape at t = {time:.6g} (their spread is {np.ptp(prices):.3g}). "
                "The controller asks for more than the capacities allow"
            )
        return RunError(f"the run diverged or is too stiff at t = {time:.6g}: {how}. Lower the gains")

    def _score(self, start: float, solver: Any, interpolant: Any) -> None:
        """This is no part of the run's own work or time."""
        loop, width = self.loop, solver.t - solver.t_old
        with self.recorder.scoring(), loop.uncounted():
            curve = interpolant or solver.dense_output()
            self.recorder.integrated(
                start + solver.t_old,
                width,
                lambda shares: loop.storage(curve(solver.t_old + width * shares).T),
                lambda share: loop.flows(start + (since := solver.t_old + width * share), curve(since)),
            )

    def advance(self, start: float, end: float, y: Array, interrupts: list[BaseException]) -> Array:
        """Time is counted from `start`, so that the steps just after a jump can be as short as they need."""
        loop, times, integrator = self.loop, self.scenario.times, self.integrator
        if start == 0 and not np.isfinite(loop.rate(start, y)).all():
            raise RunError("the controller returned NaN or an infinite rate at t = 0")
        integrator.begin(start, end, y)
        steps, mark = 0, start
        while integrator.solver.status == "running" and not interrupts:
            integrator.step()
            solver, start = integrator.solver, integrator.start
            time = end if solver.status == "finished" else start + solver.t
            if solver.status == "failed":
                invalid = not np.isfinite(getattr(solver, "K", solver.f)).all()
                how = "the controller returned NaN" if invalid else "the step size fell to zero"
                raise self._stuck(time, solver.y, how)
            if loop.evaluations > self._most:
                raise RunError(f"the run passed its limit of {self._most:,.0f} evaluations at t = {time:.6g}")
            steps += 1
            if steps % _WINDOW == 0:
                pace = (time - mark) / _WINDOW
                if pace * _MAX_STEPS < self.scenario.horizon - time and pace < loop.longest_step / 2:
                    raise self._stuck(time, solver.y, f"it would take over {_MAX_STEPS:,} more steps")
                mark = time
            interpolant = None
            while times[self.next_output] <= time and times[self.next_output] < end:
                interpolant = interpolant or solver.dense_output()
                self._output(interpolant(times[self.next_output] - start))
            self._watch(time, solver.y)
            self._score(start, solver, interpolant)
        return integrator.solver.y


def run_continuous(
    scenario: Scenario, controller: ContinuousController, recorder: Recorder, tolerance: float, max_evaluations: float
) -> Effort:
    import scipy.integrate  # noqa: F401  (a slow import, kept out of the timings)

    began = perf_counter()
    loop = ClosedLoop(scenario, controller)
    built = perf_counter()
    run, y = _Run(scenario, loop, recorder, tolerance, max_evaluations), loop.initial
    with held_interrupts() as interrupts:
        for start, end in pairwise(_restarts(scenario)):
            run.restart(start, y)
            y = run.advance(start, end, y, interrupts)
            if interrupts:
                break
        else:
            run.restart(scenario.horizon, y)
    factorisations = loop.factorisations + run.integrator.factorisations
    return Effort(built - began, perf_counter() - built - recorder.seconds, loop.evaluations, factorisations)
