"""The one entry point to the closed loop."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from priceflow.controllers.interface import ContinuousController, Controller, SampledController
from priceflow.controllers.registry import make_controller
from priceflow.plant.scenario import Scenario
from priceflow.simulation.continuous import run_continuous
from priceflow.simulation.sampled import run_sampled
from priceflow.simulation.trajectory import Recorder, Trajectory
from priceflow.validation.arrays import positive_number
from priceflow.validation.errors import InputError

DEFAULT_TOLERANCE = 1e-9


def simulate(
    scenario: Scenario,
    controller: Controller | str = "pricing",
    *,
    instants: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: Callable[[float], Any] | None = None,
) -> Trajectory:
    """Run the closed loop, keeping every step or that many evenly spread `instants`.

    `tolerance` is the integrator's, relative to the scenario's own scale of flows and prices. `progress`
    is called with the share of the run that is done. Raises RunError if the run diverges, and
    NotApplicable if the controller does not suit the scenario.
    """
    positive_number(tolerance, "tolerance")
    # A copy, so that what a run stores on the controller cannot reach the next run.
    own = make_controller(controller) if isinstance(controller, str) else copy.copy(controller)
    recorder = Recorder(scenario, scenario.instants(instants), progress)
    with np.errstate(all="ignore"):  # the recorder reports overflow and NaN, with the time and the place
        if isinstance(own, ContinuousController):
            return recorder.finish(run_continuous(scenario, own, recorder, tolerance))
        if isinstance(own, SampledController):
            return recorder.finish(run_sampled(scenario, own, recorder))
    raise InputError(f"expected a name, a ContinuousController or a SampledController, not {controller!r}")
