"""The record of one closed-loop run."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from priceflow.plant.record import Record
from priceflow.plant.scenario import Scenario
from priceflow.simulation.history import FlowHistory
from priceflow.simulation.states import state_columns
from priceflow.truth.references import References
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from priceflow.truth.optimum import GroundTruth


@dataclass(frozen=True, eq=False)
class Effort:
    """The work that a run took.

    `step_seconds` times each call of a sampled controller, without the plant. `solver` is the one that `mpc` has used.
    """

    setup_seconds: float
    run_seconds: float
    evaluations: int | None = None
    factorisations: int | None = None
    messages: int | None = None
    step_seconds: Array | None = None
    solver: str | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class WholeRun:
    """What a run leaves behind for the scores that cover all of its time.

    Only a finished run with an optimum to track has a `history`. `unmet` and `spilled` are sums over all steps.
    """

    scenario: Scenario
    history: FlowHistory | None
    notes: tuple[str, ...] = ()
    unmet: float = 0.0
    spilled: float = 0.0

    def integral_error(self, references: References) -> float | None:
        """The distance of the flows from the optimum's curve, which is asked for only if there is a history."""
        if self.history is None or not self.history.wanted or references.solve_curve() is None:
            return None
        squared_distance = self.history.squared_distance(references.curve_parts())
        energy = references.solve_energy()
        return None if energy is None else math.sqrt(squared_distance / energy)

    @cached_property
    def own_integral_error(self) -> float | None:
        """For a run that shares its optimum with no other."""
        return self.integral_error(References(self.scenario))


def storage_scale(scenario: Scenario) -> float:
    """What the final spread of the storage is compared with. A level start has no spread of its own to offer."""
    reduction = scenario.plant.reduction
    initial_spread = reduction.spread(reduction.excess(scenario.storage))
    return max(initial_spread, scenario.supply.size() * scenario.horizon / 20)


class _IntegralError:
    """The one field of a trajectory that needs an optimum. Unless it is given, its first use solves for that."""

    def __set__(self, trajectory: Any, value: float | None) -> None:
        object.__setattr__(trajectory, "stated_error", value)  # as a frozen dataclass sets any field

    def __get__(self, trajectory: Any, owner: type | None = None) -> float | None:
        if trajectory is None:
            return None  # the field's default
        if trajectory.stated_error is not None or trajectory.whole_run is None:
            return trajectory.stated_error
        return trajectory.whole_run.own_integral_error


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Record):
    """One closed-loop run. The arrays `flows`, `storage`, `supply` and `prices` have a row for each of `times`.

    Attributes:
        prices: The controller's prices, or None if it has none.
        held_flows: A sampled controller's flows just before each update.
        flow_range: Two rows with each edge's lowest and highest flow, also between the kept instants.
        effort: The time and the work that the run took.
        storage_range: Two rows with each node's lowest and highest level.
        total_cost: What the whole run cost. If that is infinite, `notes` says why.
        bill: The money in that cost: the tolls, and what the reservoirs charge.
        turnover: The run's total demand, if the network has junctions or the plant is enforced.
        integral_error: The distance of the flows from the optimum over the whole run, or None if some time has
            none. Reading it solves for that optimum. `score` gives the same number, and solves once for all runs.
        storage_scale: What the final spread of the storage is compared with. It is the initial spread, but at least
            peak supply × horizon / 20.
        storage_excess: How far each node went past its limits, where those move in time.
        states: Every entry of a continuous law's state, or what a sampled controller names in `records`. Each has a
            row for each of `times`, in its own shape.
    """

    held_flows: Array | None
    flow_range: Array
    effort: Effort
    storage_range: Array | None = None
    total_cost: float | None = None
    turnover: float | None = None
    integral_error: _IntegralError = _IntegralError()
    storage_scale: float | None = None
    _: KW_ONLY
    storage_excess: Array | None = None
    states: Mapping[str, Array] = field(default_factory=dict)
    whole_run: WholeRun | None = field(default=None, repr=False)
    # The `integral_error` that was given to the constructor, if any.
    stated_error: ClassVar[float | None] = None

    def __repr__(self) -> str:
        """It leaves out `integral_error`, which would solve for the optimum."""
        span = f"{len(self.times)} instants from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"Trajectory({self.network}, {span}, total_cost={self.total_cost})"

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the run's numbers should know, such as why the total cost is infinite."""
        return self.whole_run.notes if self.whole_run else ()

    def with_effort(self, effort: Effort) -> "Trajectory":
        """A copy with another effort."""
        return completed(self, effort, self.states, ())

    def plot(self, truth: "GroundTruth | None" = None, *, states: bool | str | Iterable[str] = False) -> "Figure":
        """Draw the flows, the storage and any tariff against time.

        Args:
            truth: Adds the optimum and the error.
            states: The names of the `states` that get a panel too, or True for all.
        """
        from priceflow.plotting.run import plot_run

        if isinstance(states, bool):
            states = self.states if states else ()
        names = [states] if isinstance(states, str) else list(states)
        for name in set(names) - self.states.keys():
            raise InputError(unknown("state", name, self.states))
        shown = {name: state_columns(self.network, name, self.states[name]) for name in names if self.states[name].size}
        held = self.held_flows is not None or self.limits is not None
        return plot_run(self, truth, held=held and len(self.times) <= 400, states=shown)


def completed(run: Trajectory, effort: Effort, states: Mapping[str, Array], notes: tuple[str, ...]) -> Trajectory:
    """A copy with what only its controller's side knows."""
    whole_run = replace(run.whole_run, notes=(*run.notes, *notes)) if notes and run.whole_run else run.whole_run
    # Unless it is given, `replace` reads the integral error, which would solve for the optimum.
    return replace(run, effort=effort, states=states, whole_run=whole_run, integral_error=run.stated_error)
