"""The one entry point to the closed loop."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from priceflow.controllers.interface import ContinuousController, Controller, SampledController
from priceflow.controllers.registry import make_controller
from priceflow.network.cuts import CutFinder, has_unlimited_tree
from priceflow.plant.scenario import Scenario
from priceflow.simulation.continuous import run_continuous
from priceflow.simulation.recorder import Recorder
from priceflow.simulation.sampled import run_sampled
from priceflow.simulation.trajectory import Trajectory
from priceflow.validation.arrays import positive_number
from priceflow.validation.errors import InputError, NotApplicable, RunError

DEFAULT_TOLERANCE = 1e-9


def _explained(error: RunError, scenario: Scenario, controller: Controller, time: float) -> Exception:
    """Why a run diverged at `time`, if the capacities are the cause."""
    reduction = scenario.plant.reduction
    if "diverged" not in str(error) or has_unlimited_tree(reduction.network):
        return error
    cuts, end = CutFinder(reduction.network), min(time + scenario.step, scenario.horizon)
    for moment in scenario.supply.probes(max(time - 2 * scenario.step, 0), end)[:200] if scenario.has_limits else ():
        if (cut := cuts(reduction.supply(scenario.supply.value(moment)))).utilisation >= 1:
            return NotApplicable(
                f"{controller.name} follows the optimum of each instant, and at t = {moment:.6g} its prices have "
                f"none to settle at: {cut}. `tracker` leaves such a peak to the stores"
            )
    if controller.name == "safe" or "too stiff" in str(error):
        return error
    return RunError(f"{error}. No unlimited lines span this network (Assumption 5): use the controller `safe`")


def simulate(
    scenario: Scenario,
    controller: Controller | str = "pricing",
    *,
    instants: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: Callable[[float], Any] | None = None,
    max_evaluations: float = np.inf,
) -> Trajectory:
    """Run the closed loop, keeping every step or that many evenly spread `instants`.

    `tolerance` is the integrator's, relative to the scenario's own scale of flows and prices. `progress`
    is called with the share of the run that is done. Raises RunError if the run diverges or evaluates a continuous law
    over `max_evaluations` times, and NotApplicable if the controller does not suit the scenario.
    """
    positive_number(tolerance, "tolerance")
    # A copy, so that what a run stores on the controller cannot reach the next run.
    own = make_controller(controller) if isinstance(controller, str) else copy.copy(controller)
    recorder = Recorder(scenario, scenario.instants(instants), progress)
    with np.errstate(all="ignore"):  # the recorder reports overflow and NaN, with the time and the place
        if isinstance(own, ContinuousController):
            try:
                return recorder.finish(run_continuous(scenario, own, recorder, tolerance, max_evaluations))
            except RunError as error:
                raise _explained(error, scenario, own, recorder.time) from None
        if isinstance(own, SampledController):
            return recorder.finish(run_sampled(scenario, own, recorder))
    raise InputError(f"expected a name, a ContinuousController or a SampledController, not {controller!r}")
