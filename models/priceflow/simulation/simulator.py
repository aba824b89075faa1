"""The plant, one step at a time. Nothing else knows what flows do to it."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.controllers.interface import ContinuousController, Measurements, declared_measures
from priceflow.controllers.model import Model
from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.papers import PapersPlant
from priceflow.plant.scenario import Scenario, stepped
from priceflow.simulation.enforced_run import EnforcedRun
from priceflow.simulation.papers_run import PapersRun
from priceflow.simulation.sensors import Needs, Sensors
from priceflow.simulation.states import StateLog
from priceflow.simulation.trajectory import Effort, Trajectory, completed
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import InputError, RunError
from priceflow.validation.labels import Names, is_pandas

DEFAULT_TOLERANCE = 1e-9
_RUNS: dict[type, Any] = {PapersPlant: PapersRun, EnforcedPlant: EnforcedRun}


def _vector(values: Any, names: Names, what: str) -> Array:
    if not isinstance(values, np.ndarray) and is_pandas(values):
        values = names.arrange(values)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise RunError(
            f"a step needs {len(names.names)} {what} as numbers, in the order of the {names.kind}s, "
            f"not {type(values).__name__} {str(values)[:40]!r}. A pandas Series may name them"
        ) from None
    if array.shape != (len(names.names),):
        raise RunError(f"a step needs {len(names.names)} {what}, not {'None' if values is None else array.shape}")
    return array


def _notes_on_holding(scenario: Scenario) -> tuple[str, ...]:
    """For a continuous law, whose measurements are held although no `hold` was asked for."""
    disturbances = scenario.disturbances
    if not disturbances.sampled or disturbances.hold:
        return ()
    cause = "noise" if disturbances.noise else "a delay"
    return (
        f"{cause} also samples this continuous law's measurements, and holds each for a step. That causes an error of "
        f"its own, so compare with a run that has hold = {scenario.step:g} alone",
    )


class Simulator:
    """A scenario's plant, for a loop of your own. It can be copied and pickled in the middle of a run.

    Args:
        scenario: The problem to run.
        measures: What `reset` and `step` return, as in a controller's `measures`.
        horizon: How far ahead the forecast looks, if that is measured.
        optional: The measures that may come empty where the scenario lacks them.
        instants: How many evenly spread steps the trajectory keeps. By default it keeps all.

    Example:
        >>> plant = pf.Simulator(pf.load_scenario("scenario.toml"), measures=("storage",))
        >>> seen = plant.reset()
        >>> while not plant.done:
        ...     seen = plant.step(-plant.model.network.differences(seen.storage))
        >>> run = plant.trajectory()
    """

    def __init__(
        self,
        scenario: Scenario,
        measures: str | Iterable[str] = (),
        horizon: float | None = None,
        *,
        optional: Iterable[str] = (),
        instants: int | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"a Simulator needs a Scenario, not {type(scenario).__name__}")
        self.scenario = scenario
        self._needs = Needs(declared_measures(measures), tuple(optional), horizon)
        if "forecast" in self._needs.measures and horizon is None:
            raise InputError("to measure `forecast`, give the Simulator a `horizon`")
        self._keep = scenario.instants(instants)
        self._steps = len(scenario.times) - 1
        self._edges = Names(scenario.network.edges, "edge")
        self._nodes = Names(scenario.plant.reduction.network.nodes, "node")
        self._restart()

    def _restart(self) -> None:
        scenario = self.scenario
        plant = stepped(scenario)
        self._run: PapersRun | EnforcedRun = _RUNS[type(plant)](scenario, plant, self._keep)
        began = perf_counter()
        self._sensors = Sensors(scenario, self._needs)
        self._setup_seconds = perf_counter() - began
        self._run_seconds = 0.0
        self._states = StateLog(self._keep)
        self._fresh = True

    @property
    def model(self) -> Model:
        """What a sampled controller knows in advance. Read it at each step, since it follows tolls and limits."""
        return self._sensors.beliefs.model

    @property
    def time(self) -> float:
        """The time that the run has reached."""
        return self.scenario.times.item(self._run.step)

    @property
    def done(self) -> bool:
        """Whether the run has reached the horizon."""
        return self._run.step == self._steps

    @property
    def cost(self) -> float:
        """What has been paid so far. At the horizon, that includes what the stores pay for their last levels."""
        return self._run.cost

    @property
    def flows(self) -> Array:
        """The flows of the last step. The enforced plant has cut them to their bounds."""
        return self._run.flows.copy()

    def reset(self) -> Measurements:
        """Go back to the start, and return the first measurements."""
        if not self._fresh:
            self._restart()
        return self._measure()

    def attach(
        self, controller: ContinuousController, *, tolerance: float = DEFAULT_TOLERANCE, max_evaluations: float = np.inf
    ) -> None:
        """Hand the plant to a continuous controller from now on. Then call `step` with no flows.

        Args:
            controller: The law to run. It measures what it declares itself.
            tolerance: The integrator's, relative to the scenario's own scale of flows and prices.
            max_evaluations: The run fails if it evaluates the law more often than this.
        """
        from priceflow.simulation.continuous.integration import Integration

        if not isinstance(controller, ContinuousController):
            raise InputError(f"attach takes a ContinuousController, not {controller!r}. Give other flows to `step`")
        self._fresh = False
        began = perf_counter()
        begin = partial(
            Integration,
            self.scenario,
            copy.copy(controller),
            step=self._run.step,
            storage=self._run.storage,
            tolerance=positive_number(tolerance, "tolerance"),
            max_evaluations=max_evaluations,
            log=self._states,
        )
        with np.errstate(all="ignore"):
            self._run.attach(begin)
        self._setup_seconds += perf_counter() - began

    def step(self, flows: Any = None) -> Measurements:
        """Advance by one step of the scenario, and return the measurements at its end.

        Args:
            flows: The flows to hold over the step, or an object with `flows` and `prices` such as a Solution.
                Leave it out to run the attached controller. Giving flows detaches that.

        Raises:
            RunError: If the flows have the wrong shape or are not finite, which leaves the plant where it was, or if
                the run diverges or is over.
        """
        return self._advance(flows, 1)

    def skip(self, steps: int) -> Measurements:
        """Let the attached controller run for several steps, which is faster than a `step` for each.

        Args:
            steps: How many. The run stops at the horizon if that comes first.

        Returns:
            The measurements at the end of the last of them.
        """
        left = self._steps - self._run.step
        steps = min(max(whole_number(steps, "steps"), 1), left)
        if self._sensors.declared and self.scenario.disturbances.sampled:  # late sensors must see every step
            for _ in range(steps - 1):
                self.step()
            return self.step()
        return self._advance(None, steps)

    def _advance(self, flows: Any, steps: int) -> Measurements:
        if self.done:
            raise RunError(f"the run is over: it reached its horizon of {self.time:g}. Call reset() to start again")
        self._fresh = False
        run = self._run
        began = perf_counter() - run.bookkeeping_seconds
        if flows is None and run.integration is not None:
            with np.errstate(all="ignore"):  # the run reports overflow and NaN, with the time and the place
                run.integrate(run.integration, steps)
        else:
            run.hold(*self._read_command(flows))
        seen = self._measure()
        self._run_seconds += perf_counter() - run.bookkeeping_seconds - began
        return seen

    def trajectory(self, last: Any = None) -> Trajectory:
        """The run so far.

        Args:
            last: The flows to record at the present time, in the form that `step` takes. They move nothing. By
                default the last flows repeat.
        """
        run = self._run
        effort = Effort(self._setup_seconds, self._run_seconds, evaluations=run.step)
        with np.errstate(all="ignore"):
            trajectory = run.trajectory(effort, None if last is None else self._read_command(last))
        if (work := run.integration) is None:
            return trajectory
        effort = replace(effort, evaluations=work.evaluations, factorisations=work.factorisations)
        states = self._states.first(len(trajectory.times))
        return completed(trajectory, effort, states, _notes_on_holding(self.scenario))

    def __getstate__(self) -> dict[str, Any]:
        self._run.settle()
        return vars(self)

    def __copy__(self) -> "Simulator":
        """A run that goes on independently. Only the scenario is shared."""
        scenario = self.scenario
        shared = scenario, scenario.plant, scenario.plant.reduction, stepped(scenario)
        return copy.deepcopy(self, {id(part): part for part in shared})

    def _measure(self) -> Measurements:
        run, sensors, time = self._run, self._sensors, self.time
        truths = {}
        if "flows" in sensors.declared:
            truths["flows"] = self.scenario.plant.carried(time, run.flows)
        if "in_transit" in sensors.declared:
            truths["in_transit"] = run.in_transit
        return sensors.package(time, sensors.read(run.step, run.storage, **truths))

    def _read_command(self, command: Any) -> tuple[Array, Array | None]:
        flows = _vector(getattr(command, "flows", command), self._edges, "flows")
        prices = getattr(command, "prices", None)
        return flows, None if prices is None else _vector(prices, self._nodes, "prices")
