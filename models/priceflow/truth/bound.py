"""`bound`: the least that a controller which cannot see the future can expect to pay."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.scenario import Scenario
from priceflow.problem.steps import Steps, owing, usable
from priceflow.solvers.cost_to_go import CostToGo, Outcomes
from priceflow.validation import limits
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import InputError, NotApplicable, RunError
from priceflow.validation.streams import Stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The bound has stalled when this many passes have raised it by less than this share.
_PATIENCE = 40
_STALLED = 1e-6
_OUTCOMES = 200
# The policy is tried on seeds from here on, which no suite uses.
_FIRST_SEED = 10**6

Stop = Literal["stalled", "time", "passes", "interrupted"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bound:
    """A lower bound on the expected cost, and the prices of the stores that go with it.

    Attributes:
        expected_cost: No controller that cannot see the future can expect to pay less.
        policy_cost: The mean cost of following these prices, over the simulated runs. It is None without any.
        policy_interval: The 95% interval of that mean. The least expected cost lies between the bound and the policy's.
        history: The bound before the first pass, and after each.
        stopped: Why it stopped, which is "stalled", "time", "passes" or "interrupted".
        seconds: The time that it took.
    """

    expected_cost: float
    policy_cost: float | None
    policy_interval: tuple[float, float] | None
    history: Array
    stopped: Stop
    seconds: float
    _scenario: Scenario = field(repr=False)
    _costs: CostToGo = field(repr=False)

    def prices(self, time: float, levels: Any = None) -> dict[str, float]:
        """What one more unit in each store is worth. It is most exact at the levels that good runs pass through.

        Args:
            time: The start of one of the steps, before its outcome is known.
            levels: A mapping from names, or an array over all nodes. Other stores have their initial levels, and the
                goods in transit are those of the start.

        Returns:
            A price for the name of each store.
        """
        scenario = self._scenario
        assert scenario.enforced
        if (k := scenario.step_at(time)) == len(scenario.times) - 1:
            raise InputError(f"no step starts at t = {time:g}, which is the horizon")
        network = scenario.network
        given = network.node_values(levels, "levels")
        if levels is None or hasattr(levels, "items"):
            stated = [network.node_index(name) for name, _ in (levels.items() if levels is not None else ())]
            given = np.where(np.isin(np.arange(len(given)), stated), given, scenario.storage)
        prices = self._costs.prices(k, _state(self._costs, scenario.enforced, given, scenario.enforced.pipeline))
        return dict(zip((network.nodes[i] for i in np.flatnonzero(network.kinds.stores)), prices.tolist(), strict=True))

    def plot(self) -> "Figure":
        """Draw each store's price against its level, at a few times."""
        from priceflow.plotting.prices import plot_prices

        return plot_prices(self._scenario, self.prices)


def _require_boundable(scenario: Scenario) -> None:
    assert scenario.enforced
    if scenario.enforced.uncertain_tables.has_forecasts:
        raise NotApplicable("the steps of recorded data are not independent, so only the plan bounds their cost")
    if scenario.disturbances.failure_time is not None and scenario.disturbances.failed_edge is None:
        raise NotApplicable("the bound needs to know which edge fails. Set `failed_edge`")
    limits.require(scenario.plan_size, limits.PLAN // 20, "flows and levels in the bound", "Use a shorter horizon")


def _as_stage(plant: EnforcedPlant, k: int, outcomes: Steps, open_times: Array) -> Steps:
    """Outcomes of step k over all nodes, in the form that `CostToGo` takes. It is told of every outage."""
    true = plant.steps.take(slice(k, k + 1))
    paid = outcomes.tolls + (true.paid - true.tolls)
    outcomes = usable(plant.network, replace(outcomes, open_times=open_times, paid=paid), plant.units.flow)
    # What a node owes for a random `min` depends on two steps. With no such limit, the cost can only be lower.
    if not len(plant.uncertain_tables.uncertain("lowest")):
        outcomes = owing(plant.network, plant.kinds.leak, outcomes, plant.limits.lowest[[k]])
    return outcomes.at_nodes(plant.plant.reduction.kept)


def _cost_to_go(plant: EnforcedPlant, open_times: Array) -> CostToGo:
    outcomes = []
    for k, own_times in enumerate(open_times):
        steps, probabilities = plant.outcomes(k, -1, _OUTCOMES, bounding=True)
        outcomes.append(Outcomes(_as_stage(plant, k, steps, own_times), probabilities))
    typical = replace(plant.typical_steps, open_times=open_times).at_nodes(plant.plant.reduction.kept)
    return CostToGo(replace(plant.horizon(), steps=typical), outcomes, plant.network.efficiency * plant.pipeline)


def _state(costs: CostToGo, plant: EnforcedPlant, levels: Array, pipeline: Array) -> Array:
    return costs.state(levels[plant.plant.reduction.kept], plant.network.efficiency * pipeline)


def _policy_cost(costs: CostToGo, drawn: EnforcedPlant, open_times: Array) -> float:
    """What it costs to take the cheapest flows at the learned prices in each step, on a plant with other draws."""
    levels, pipeline, cost = drawn.start, drawn.pipeline.copy(), 0.0
    for k, own_times in enumerate(open_times):
        step = _as_stage(drawn, k, drawn.steps.take(slice(k, k + 1)), own_times)
        flows, _ = drawn.cut(k, costs.flows(k, step, _state(costs, drawn, levels, pipeline)))
        move = drawn.advance(k, levels, pipeline, flows)
        levels = move.levels
        cost += move.cost
    return cost + drawn.final_cost(levels)


def _why_to_stop(history: list[float], passes: int | None, deadline: float) -> Stop | None:
    if len(history) > _PATIENCE and history[-1] - history[-1 - _PATIENCE] <= _STALLED * abs(history[-1]):
        return "stalled"
    if passes is not None and len(history) > passes:
        return "passes"
    return "time" if perf_counter() >= deadline else None


def _interval(costs: list[float]) -> tuple[float, float] | None:
    from scipy.stats import sem, t

    if len(costs) < 2:
        return None
    reach = t.ppf(0.975, len(costs) - 1) * sem(costs)
    return float(np.mean(costs) - reach), float(np.mean(costs) + reach)


def bound(
    scenario: Scenario,
    *,
    seconds: float = 60.0,
    passes: int | None = None,
    runs: int = 200,
    progress: Callable[[float], Any] | None = None,
) -> Bound:
    """Find the least expected cost for a controller that knows the chances of the random tables, but not their draws.

    It uses stochastic dual dynamic programming, and checks each cut outside the solver. So the bound is valid whenever
    it stops, also after Ctrl-C.

    Args:
        scenario: The problem, which is taken on the enforced plant. Curved costs are bounded from below by tangents.
        seconds: It stops after this long, unless the bound stalls first.
        passes: It also stops after this many passes. Unlike a time, that gives the same bound on every machine.
        runs: On how many draws to simulate its policy afterwards.
        progress: Is called with the bound after each pass.

    Returns:
        The bound, with the simulated cost of its own policy and the prices of the stores.

    Raises:
        NotApplicable: If a table has a `forecast`.

    Example:
        >>> kinds = {"mill": pf.Reservoir(), "shop": pf.Store(0, 9, 0, holding=1, end="free")}
        >>> network = pf.Network([("mill", "shop")], pf.Linear(), kinds=kinds, delay=1)
        >>> sales = pf.Samples(network, [0, 1, 1], {"shop": [0, -2, -6]}, random="outcomes")
        >>> round(pf.bound(pf.Scenario(network, sales, horizon=2, step=1, shortage=5), runs=0).expected_cost, 6)
        2.0
    """
    began = perf_counter()
    deadline = began + positive_number(seconds, "seconds")
    runs = whole_number(runs, "runs")
    passes = None if passes is None else whole_number(passes, "passes")
    scenario = scenario.enforcing()
    _require_boundable(scenario)
    assert scenario.enforced
    is_random = scenario.enforced.uncertain_tables.is_random
    rng = Stream.BOUND.generator(0)
    history: list[float] = []
    simulated: list[float] = []
    open_times = scenario.plant.open_times_of_steps(scenario.times)
    try:
        costs = _cost_to_go(scenario.enforced, open_times)
        history.append(costs.lower_bound())
        while not (stopped := _why_to_stop(history, passes, deadline)):
            costs.improve(rng)
            history.append(max(costs.lower_bound(), history[-1]))
            if progress is not None:
                progress(history[-1])
        for seed in range(_FIRST_SEED, _FIRST_SEED + (runs if is_random else min(runs, 1))):
            simulated.append(_policy_cost(costs, scenario.draw(seed).enforced, open_times))  # type: ignore[arg-type]
    except KeyboardInterrupt:
        if not history:
            raise
        stopped = "interrupted"
    except RunError as error:
        raise RunError(f"{error}. If the cost may fall for ever, give the edges and the stores finite limits") from None
    return Bound(
        expected_cost=history[-1],
        policy_cost=float(np.mean(simulated)) if simulated else None,
        policy_interval=_interval(simulated),
        history=np.array(history),
        stopped=stopped,
        seconds=perf_counter() - began,
        _scenario=scenario,
        _costs=costs,
    )
