"""The cheapest operation of a plant whose future is known."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from priceflow.plant.record import Record, notes_on_burning
from priceflow.plant.scenario import Scenario, stepped
from priceflow.plant.stepped import Course, SteppedPlant
from priceflow.solvers.backends import backend_name, load_solvers
from priceflow.truth.cheapest import Optimum, cheapest
from priceflow.truth.reserves import infeasibility
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Plan(Record):
    """The cheapest operation. The arrays `flows`, `storage`, `supply` and `prices` have a row for each of `times`.

    Flows and prices hold over the step that follows their time, and the last row repeats.

    Attributes:
        total_cost: What the whole operation costs.
        residual: How far the certificate is from exact.
        seconds: The time that planning took.
        bill: The money in the total cost: the tolls, and what the reservoirs charge.
        cost_scale: A typical flow times a typical price times the horizon. Far smaller costs are rounding.
        lower_bound: Whether the plan spills or buys a shortage before a limit forces it to. The enforced plant does
            not do that, so no controller may be able to reach this cost.
        method: What found it: "highs", "ipopt", or "interior" for our own interior-point method.
    """

    prices: Array
    total_cost: float
    residual: float
    seconds: float
    cost_scale: float = field(default=0.0, kw_only=True)
    lower_bound: bool = field(default=False, kw_only=True)
    method: str = field(default="", kw_only=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """Says so if the plan is only a lower bound, or charges and discharges a store at once."""
        reason = "the plan spills or buys a shortage before a limit forces it to, so its cost is only a lower bound"
        burning = tuple(f"in the plan, {note}" for note in notes_on_burning(self.network, self.times, self.flows))
        return (reason, *burning) if self.lower_bound else burning

    def plot(self) -> "Figure":
        """Draw the flows, the levels and the tariff against time."""
        from priceflow.plotting.run import plot_run

        return plot_run(self, None, held=True)


class Outcome(NamedTuple):
    """What a way of running the plant costs, and the levels at which it ends."""

    total_cost: float
    levels: Array


def without_storage(scenario: Scenario) -> Outcome | None:
    """The cheapest operation that keeps every store's level constant, or None if the lines cannot do that."""
    plant = stepped(scenario)
    horizon = plant.idle_horizon()
    try:
        optimum = cheapest(horizon, plant.solver_units(horizon))
    except RunError:
        return None
    if optimum.cost is not None:
        return Outcome(optimum.cost, plant.start)
    course = plant.follow(optimum.operation.flows, optimum.forced)
    return Outcome(course.cost, course.storage[-1])


def _whole_prices(scenario: Scenario, prices: Array) -> Array:
    """At all nodes and at all times, from those of each step on the network whose reservoirs are one node."""
    plant = scenario.plant
    tariffs = plant.tariff.means(scenario.times)
    rows = [plant.reduction.prices(own, tariff) for own, tariff in zip(prices, tariffs, strict=True)]
    return np.array([*rows, rows[-1]])


def _as_planned(plant: SteppedPlant, optimum: Optimum, course: Course) -> Course:
    """The course with the optimum's own levels, shortages and spills."""
    kept = plant.plant.reduction.kept
    storage = np.zeros(course.storage.shape)
    storage[0] = plant.start
    storage[1:, kept] = optimum.operation.levels
    lacking = np.zeros(storage.shape)
    lacking[:, kept] = np.vstack([optimum.operation.lacking, optimum.operation.misses])
    return course._replace(storage=storage, lacking=lacking)


def _imbalances(plant: SteppedPlant, course: Course) -> dict[str, Any]:
    if course.lacking is None:
        return {}
    limits = plant.limits.lowest, plant.limits.highest
    return {"shortage": np.maximum(course.lacking, 0), "spill": np.maximum(-course.lacking, 0), "limits": limits}


def plan(scenario: Scenario) -> Plan:
    """Find the cheapest flows, held over each step.

    On the paper's plant they keep the limits and end at the resting levels. On the enforced plant they may pay for
    shortages and spills instead, which the plan's `imbalances()` lists.

    Args:
        scenario: The problem. The plan knows all of its future, outages included.

    Returns:
        The plan, certified outside the solver.

    Raises:
        InfeasibleError: If the paper's plant has no such flows. It names the place and the time.
        RunError: If the cost has no minimum.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> round(pf.plan(scenario).total_cost, 2)
        464.24
    """
    if not scenario.network.costs.is_linear:
        load_solvers(backend_name())
    began = perf_counter()
    plant = stepped(scenario)
    plant.require_plannable()
    horizon = plant.horizon()
    try:
        optimum = cheapest(horizon, plant.solver_units(horizon))
    except InfeasibleError:
        raise infeasibility(scenario) from None
    flows = optimum.operation.flows
    prices = _whole_prices(scenario, optimum.prices)
    cost_scale = plant.cost_scale(prices[:-1])
    course = plant.follow(flows, optimum.forced)
    cost = course.cost if optimum.cost is None else min(optimum.cost, course.cost)
    lower_bound = course.cost - cost > 1e-7 * (abs(cost) + cost_scale)
    if lower_bound:
        course = _as_planned(plant, optimum, course)
    return Plan(
        network=scenario.network,
        times=scenario.times,
        flows=np.vstack([flows, flows[-1:]]),
        storage=course.storage,
        supply=scenario.supply.at(scenario.times),
        prices=prices,
        total_cost=cost,
        residual=optimum.residual,
        seconds=perf_counter() - began,
        bill=course.bill,
        cost_scale=cost_scale,
        lower_bound=lower_bound,
        method=optimum.method,
        **_imbalances(plant, course),
        **Record.surroundings(scenario.plant, scenario.times),
    )
