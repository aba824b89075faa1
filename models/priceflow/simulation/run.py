"""`simulate`: a whole run of one controller."""

import copy
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.controllers.interface import (
    ContinuousController,
    Controller,
    Measurements,
    SampledController,
    StartReport,
)
from priceflow.controllers.registry import make_controller
from priceflow.network.cuts import CutFinder, has_unlimited_tree
from priceflow.plant.scenario import Scenario
from priceflow.simulation.beliefs import Beliefs
from priceflow.simulation.sensors import Needs
from priceflow.simulation.simulator import DEFAULT_TOLERANCE, Simulator
from priceflow.simulation.states import StateLog, recorded, recorded_names
from priceflow.simulation.trajectory import Effort, Trajectory, completed
from priceflow.validation.arrays import positive_number
from priceflow.validation.errors import Diverged, InputError, NotApplicable, RunError, Stalled

Progress = Callable[[float], Any]
_MOST_PROBES = 200
_PROGRESS_REPORTS = 100
_LAST_CALL = "This was the last call of `step`, at the horizon. No step is left there, so `forecast.remaining` is 0"


def _explained(error: Diverged, scenario: Scenario, controller: Controller, time: float) -> Exception:
    """Why a run diverged in the step from `time`, if the capacities are the cause."""
    reduction = scenario.plant.reduction
    beliefs = Beliefs(scenario, follows_bounds=True)
    beliefs.reach(int(scenario.times.searchsorted(time)))
    network = beliefs.model.network
    if has_unlimited_tree(network):
        return error
    if scenario.has_limits:
        find_cut = CutFinder(network)
        steps_before, steps_after = (0, 1 - 1e-9) if scenario.enforced else (2, 2)
        start = max(time - steps_before * scenario.step, 0)
        end = min(time + steps_after * scenario.step, scenario.horizon)
        for moment in scenario.supply.probes(start, end)[:_MOST_PROBES]:
            cut = find_cut(reduction.supply(scenario.supply.value(moment)))
            if cut.utilisation >= 1:
                return NotApplicable(
                    f"{controller.name} follows the optimum of each instant, and at t = {moment:.6g} its prices have "
                    f"none to settle at: {cut}. `tracker` leaves such a peak to the stores"
                )
    if controller.name == "safe" or isinstance(error, Stalled):
        return error
    return Diverged(f"{error}. No unlimited lines span this network (Assumption 5): use the controller `safe`")


def _run_continuous(plant: Simulator, controller: ContinuousController, progress: Progress | None) -> Trajectory:
    times = plant.scenario.times
    try:
        while not plant.done:
            plant.skip(len(times) if progress is None else 1 + len(times) // _PROGRESS_REPORTS)
            if progress is not None:
                progress(plant.time / plant.scenario.horizon)
    except Diverged as error:
        step_start = max(times.item(max(int(times.searchsorted(error.time or 0.0)) - 1, 0)), plant.time)
        raise _explained(error, plant.scenario, controller, step_start) from None
    return plant.trajectory()


def _run_sampled(
    plant: Simulator, controller: SampledController, log: StateLog, progress: Progress | None
) -> Trajectory:
    step_seconds: list[float] = []
    names = recorded_names(controller)

    def decide(seen: Measurements) -> Any:
        began = perf_counter()
        try:
            answer = controller.step(plant.model, seen)
        except RunError as error:
            raise type(error)(f"at t = {plant.time:.6g}: {error}") from None
        step_seconds.append(perf_counter() - began)
        if names:
            log.note(len(step_seconds) - 1, 1, recorded(controller, names))
        if answer is None:
            raise RunError(f"step must return {len(plant.model.network.edges)} flows, not None")
        return answer

    began = perf_counter()
    controller.start(plant.model, plant.reset())
    report = getattr(controller, "start_report", None)
    report = report if isinstance(report, StartReport) else StartReport()
    start_seconds = perf_counter() - began + report.earlier_seconds
    seen = plant.reset()  # anew, since `start` may have changed its own measurements
    while not plant.done:
        seen = plant.step(decide(seen))
        if progress is not None:
            progress(plant.time / plant.scenario.horizon)
    try:
        trajectory = plant.trajectory(last=decide(seen))
    except Exception as error:
        error.add_note(_LAST_CALL)
        raise
    effort = Effort(
        setup_seconds=trajectory.effort.setup_seconds + start_seconds,
        run_seconds=trajectory.effort.run_seconds + sum(step_seconds),
        evaluations=len(step_seconds) if controller.evaluations is None else controller.evaluations,
        factorisations=controller.factorisations,
        messages=controller.messages,
        step_seconds=np.array(step_seconds),
        solver=report.solver,
    )
    return completed(trajectory, effort, log.first(len(trajectory.times)), report.notes)


def simulate(
    scenario: Scenario,
    controller: Controller | str = "pricing",
    *,
    instants: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: Progress | None = None,
    max_evaluations: float = np.inf,
) -> Trajectory:
    """Run a controller on a scenario, from time 0 to the horizon.

    Args:
        scenario: The problem.
        controller: A controller, or the name of one.
        instants: How many evenly spread steps to keep. By default all are kept.
        tolerance: The integrator's, relative to the scenario's own scale of flows and prices.
        progress: Is called with the share of the run that is done.
        max_evaluations: The run fails if it evaluates a continuous law more often than this.

    Returns:
        The trajectory. Nothing has been scored yet.

    Raises:
        RunError: If the run diverges.
        NotApplicable: If the controller does not suit the scenario.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> run = pf.simulate(scenario, "safe")
        >>> run.flows.shape
        (241, 6)
    """
    positive_number(tolerance, "tolerance")
    # A copy, so that what a run stores on the controller cannot reach the next run.
    own = make_controller(controller) if isinstance(controller, str) else copy.copy(controller)
    if isinstance(own, ContinuousController):
        plant = Simulator(scenario, instants=instants)
        plant.attach(own, tolerance=tolerance, max_evaluations=max_evaluations)
        return _run_continuous(plant, own, progress)
    if isinstance(own, SampledController):
        needs = Needs.of(own)
        plant = Simulator(scenario, needs.measures, needs.horizon, optional=needs.optional, instants=instants)
        with np.errstate(all="ignore"):  # the plant reports NaN, with the time and the place
            return _run_sampled(plant, own, StateLog(scenario.instants(instants)), progress)
    raise InputError(f"expected a name, a ContinuousController or a SampledController, not {controller!r}")
