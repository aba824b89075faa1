"""The certified optimum at one instant, or at every scored instant of a scenario."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.reduction import Reduction
from priceflow.network.solution import Solution
from priceflow.plant.instant import Instants
from priceflow.plant.scenario import Scenario, stepped
from priceflow.solvers.backends import backend_name, load_solvers
from priceflow.solvers.certificate import KKT_TOLERANCE
from priceflow.truth.certifier import Certified, Certifier
from priceflow.truth.hard_instant import hard_optimum
from priceflow.truth.plan import Plan, plan
from priceflow.truth.references import References
from priceflow.truth.reserves import shortfall
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, InputError, RunError


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """The optimum at each scored instant of a scenario. The arrays have a row for each of `times`.

    Attributes:
        times: The instants.
        flows: The optimal flows. A row that is not `certified` holds NaN.
        prices: The optimal prices.
        residuals: How far each row's certificate is from exact.
        seconds: The time that solving took.
        backend: The build of Ipopt that is in use.
        message: Why some row has failed. It is empty if none has.
        carried: The rows that have no optimum, but where the stores carry the network through. These are no failure.
            With linear costs, losses or delays there is no single optimum to track, and every row counts as carried.
        plan: The plan, if the scenario has storage limits.
        note: Remarks, such as why there is no plan.
        method: What found the optima: "ipopt", "tracker", "newton", "highs" or "interior", or several joined by a +.
    """

    times: Array
    flows: Array
    prices: Array
    residuals: Array
    seconds: float
    backend: str
    message: str = ""
    carried: np.ndarray | None = None
    plan: Plan | None = None
    note: str = ""
    method: str = "ipopt"
    _references: References | None = field(default=None, kw_only=True, repr=False)

    @property
    def certified(self) -> np.ndarray:
        """A mask of the rows whose optimum has passed its certificate."""
        return self.residuals <= KKT_TOLERANCE


def references(truth: GroundTruth, scenario: Scenario) -> References:
    """Those that all the runs of a ground truth share, or new ones if it was not made by `ground_truth`."""
    return truth._references or References(scenario)  # noqa: SLF001


def solve(network: Network, supply: Any, *, tolls: Any = None, method: str = "auto") -> Solution:
    """Find the certified optimum of one instant, with the stores at rest.

    Args:
        network: The network.
        supply: An array, or a mapping from node names.
        tolls: What is added to the edges' tolls and the reservoirs' prices, as an array or a mapping.
        method: As in `ground_truth`.

    Returns:
        The flows and the prices. The prices have mean zero, unless a reservoir sets their level. With linear
        costs, they are one optimum of possibly many.

    Example:
        >>> network = pf.Network([("a", "b"), ("a", "b")], [pf.Quadratic(1), pf.Quadratic(3)])
        >>> pf.solve(network, {"a": 4, "b": -4}).flows.round(6).tolist()
        [3.0, 1.0]
    """
    reduction = Reduction(network)
    values = reduction.given_supply(supply)
    tariff = None if tolls is None else reduction.given_tariff(tolls)
    certifier = Certifier(reduction, float(np.abs(values).max()), method)
    if network.costs.hard.any() or (network.efficiency < 1).any():
        costs = network.costs
        return hard_optimum(reduction, values, ~network.closed, tariff, costs.lower, costs.upper).solution
    return certifier(Instants(reduction)(values, ~network.closed, tariff)).solution


def _optimum_at(scenario: Scenario, certifier: Certifier, time: float) -> Certified:
    plant = scenario.plant
    if not stepped(scenario).has_hard_bounds:
        return certifier(plant.instant(time))
    k = min(int(scenario.times.searchsorted(time, "right")), len(scenario.times) - 1) - 1
    step = stepped(scenario).stated_steps(np.array([k]))
    supply = plant.reduction.supply(plant.supply.value(time))
    tariff = plant.tariff.value(time) if plant.tariff else None
    return hard_optimum(plant.reduction, supply, plant.working(time), tariff, step.lower[0], step.upper[0])


def solve_at(scenario: Scenario, time: float) -> Solution:
    """The certified optimum of a scenario's plant at any time."""
    return _optimum_at(scenario, Certifier(scenario.plant.reduction, scenario.supply.size()), time).solution


def _with_plan(truth: GroundTruth, scenario: Scenario, infeasible: np.ndarray) -> GroundTruth:
    try:
        found = plan(scenario)
        truth = replace(truth, plan=found, note="; ".join(found.notes))
    except (InfeasibleError, InputError) as error:
        truth = replace(truth, note=f"regret does not apply, since {error}")
    except RunError as error:
        return replace(truth, message=truth.message or f"the ground truth failed for the plan: {error}")
    if not infeasible.any() or not (infeasible | truth.certified).all():
        return truth
    if not stepped(scenario).has_unique_optimum:
        return replace(truth, carried=infeasible)
    if truth.plan is None and not scenario.enforced and (short := shortfall(scenario)):
        return replace(truth, message=f"{truth.message}. The stores cannot carry it through: {short}")
    note = f"{infeasible.sum()} of {len(infeasible)} instants have no optimum to track, and the stores carry them"
    return replace(truth, message="", carried=infeasible, note="; ".join(filter(None, [note, truth.note])))


def ground_truth(
    scenario: Scenario,
    *,
    instants: int | None = None,
    progress: Callable[[float], Any] | None = None,
    method: str = "auto",
) -> GroundTruth:
    """Find the certified optimum of each instant of a scenario, and its plan if it has storage limits.

    Args:
        scenario: The problem.
        instants: How many evenly spread steps to solve. By default all are solved.
        progress: Is called with the share of the work that is done.
        method: "ipopt", "tracker", or "auto" for Ipopt wherever it is affordable. The certificate is the same.

    Returns:
        The optima. A failure at an instant does not raise, and is in the result's `message`.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> truth = pf.ground_truth(scenario, instants=5)
        >>> truth.flows.shape, bool(truth.certified.all())
        ((5, 6), True)
    """
    load_solvers(backend_name())
    began = perf_counter()
    times = scenario.times[scenario.instants(instants)]
    flows = np.full((len(times), len(scenario.network.edges)), np.nan)
    prices = np.full((len(times), len(scenario.network.nodes)), np.nan)
    residuals = np.full(len(times), np.inf)
    infeasible = np.zeros(len(times), dtype=bool)
    failures = []
    methods: set[str] = set()
    certifier = Certifier(scenario.plant.reduction, scenario.supply.size(), method, len(times))
    tracked = stepped(scenario).has_unique_optimum
    infeasible[:] = not tracked
    for row, time in enumerate(times if tracked else ()):
        try:
            solution, residuals[row], found_by = _optimum_at(scenario, certifier, time)
        except RunError as error:
            failures.append(f"t = {time:g}: {error}")
            infeasible[row] = isinstance(error, InfeasibleError)
        else:
            flows[row] = solution.flows
            prices[row] = solution.prices
            methods.add(found_by)
        if progress:
            progress((row + 1) / len(times))
    message = ""
    if failures:
        message = f"the ground truth failed at {len(failures)} of {len(times)} instants, first at {failures[0]}"
    truth = GroundTruth(times, flows, prices, residuals, 0.0, backend_name(), message, _references=References(scenario))
    if scenario.has_limits:
        truth = _with_plan(truth, scenario, infeasible)
    if truth.plan and not tracked:
        methods.add(truth.plan.method)
    return replace(truth, seconds=perf_counter() - began, method="+".join(sorted(methods)))
