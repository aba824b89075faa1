"""The cheapest operation of a plant whose future is known."""

from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from priceflow.network.units import Units
from priceflow.plant.record import Record
from priceflow.plant.scenario import Scenario
from priceflow.truth.backends import backend_name, load_solvers
from priceflow.truth.horizon import Horizon
from priceflow.truth.reserves import is_possible, shortfall
from priceflow.truth.solver import IpoptSolver
from priceflow.validation import limits
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Plan(Record):
    """A row for each of `times`. Flows and prices hold over the step that follows, and the last row repeats.

    `residual` is the certificate's, and `seconds` the time that it all took.
    """

    prices: Array
    total_cost: float
    residual: float
    seconds: float

    def plot(self) -> "Figure":
        """Flows, levels and the tariff against time."""
        from priceflow.plotting.run import plot_run

        return plot_run(self, None, held=True)


def plan(scenario: Scenario) -> Plan:
    """The certified cheapest flows, held over each step, that keep the limits and end at the resting levels.

    Raises InfeasibleError, with the place and the time, if there are none.
    """
    load_solvers(backend_name())
    began, plant, times = perf_counter(), scenario.plant, scenario.times
    network, reduction = plant.network, plant.reduction
    if network.costs.signed:
        raise InputError("with a negative reactance, the cost of flows between stores may have no minimum")
    count = (len(times) - 1) * (len(network.edges) + int(network.kinds.stores.sum()))
    limits.require(count, limits.PLAN, "flows and levels in the plan", "Use a larger step or a shorter horizon")
    horizon, start = Horizon.of(plant, times), reduction.selection @ scenario.storage
    end = reduction.resting(scenario.storage + plant.supply.integral(0.0, scenario.horizon))
    if not is_possible(horizon, start, end):
        cause = shortfall(scenario) or "no flows that are held over each step can end at the resting levels"
        raise InfeasibleError(f"there is no plan: {cause}")
    problem, supply = horizon.problem(start, end)
    size = plant.supply.size()
    tolled = reduction.network.with_costs(reduction.network.given_costs.with_tolls(np.abs(horizon.tolls).max(axis=0)))
    found, residual = IpoptSolver(problem, Units.of(tolled, size)).certified(supply, size)
    flows, prices = horizon.flows(found.flows), found.prices[horizon.copies]
    if reduction.ground is None:
        prices -= prices.mean()
    storage, cost, whole = [scenario.storage], 0.0, []
    for k, (a, b) in enumerate(zip(times.tolist(), times[1:].tolist(), strict=False)):
        storage.append(plant.hold(storage[-1], flows[k], a, b))
        cost += plant.held_cost(flows[k], a, b)
        whole.append(reduction.prices(prices[k], plant.tariff.integral(a, b) / (b - a)))
    return Plan(
        network,
        times,
        np.vstack([flows, flows[-1:]]),
        np.array(storage),
        np.array([plant.supply.value(time) for time in times]),
        np.array([*whole, whole[-1]]),
        cost,
        residual,
        perf_counter() - began,
        **Record.surroundings(plant, times),
    )
