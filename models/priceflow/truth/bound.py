"""`bound`: the least that a controller which cannot see the future can expect to pay."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from priceflow.plant.scenario import Scenario
from priceflow.truth.cost_to_go import CostToGo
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Bound:
    """A lower bound on the expected cost, and the prices of the stores that go with it.

    Attributes:
        expected_cost: No controller that cannot see the future can expect to pay less.
        policy_cost: The mean cost of following these prices, over the simulated runs. It is None without any.
        policy_interval: The 95% interval of that mean. The least expected cost lies between the bound and the policy's.
        history: The bound before the first pass, and after each.
        stopped: Why it stopped, which is "stalled", "time" or "interrupted".
        seconds: The time that it took.
    """

    expected_cost: float
    policy_cost: float | None
    policy_interval: tuple[float, float] | None
    history: Array
    stopped: Literal["stalled", "time", "interrupted"]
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
        prices = self._costs.prices(k, self._costs.state(given, scenario.enforced.pipeline))
        return dict(zip((network.nodes[i] for i in np.flatnonzero(network.kinds.stores)), prices.tolist(), strict=True))

    def plot(self) -> "Figure":
        """Draw each store's price against its level, at a few times."""
        from priceflow.plotting.prices import plot_prices

        return plot_prices(self._scenario, self.prices)


def _require_boundable(scenario: Scenario) -> None:
    assert scenario.enforced
    if scenario.enforced.prospect.has_forecasts:
        raise NotApplicable("the steps of recorded data are not independent, so only the plan bounds their cost")
    if not scenario.network.costs.is_linear:
        raise NotApplicable("the bound needs every edge's cost to be linear")
    if scenario.disturbances.failure_time is not None and scenario.disturbances.failed_edge is None:
        raise NotApplicable("the bound needs to know which edge fails. Set `failed_edge`")
    limits.require(scenario.plan_size, limits.PLAN // 20, "flows and levels in the bound", "Use a shorter horizon")


def _has_stalled(history: list[float], patience: int) -> bool:
    return len(history) > patience and history[-1] - history[-1 - patience] <= _STALLED * abs(history[-1])


def _interval(costs: list[float]) -> tuple[float, float] | None:
    from scipy.stats import sem, t

    if len(costs) < 2:
        return None
    reach = t.ppf(0.975, len(costs) - 1) * sem(costs)
    return float(np.mean(costs) - reach), float(np.mean(costs) + reach)


def bound(
    scenario: Scenario, *, seconds: float = 60.0, runs: int = 200, progress: Callable[[float], Any] | None = None
) -> Bound:
    """Find the least expected cost for a controller that knows the chances of the random tables, but not their draws.

    It uses stochastic dual dynamic programming, and checks each cut outside the solver. So the bound is valid whenever
    it stops, also after Ctrl-C.

    Args:
        scenario: A problem with linear costs. It is taken on the enforced plant.
        seconds: It stops after this long, unless the bound stalls first.
        runs: On how many draws to simulate its policy afterwards.
        progress: Is called with the bound after each pass.

    Returns:
        The bound, with the simulated cost of its own policy and the prices of the stores.

    Raises:
        NotApplicable: If a table has a `forecast`, or a cost is curved.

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
    scenario = scenario.enforcing()
    _require_boundable(scenario)
    assert scenario.enforced
    is_random = scenario.enforced.prospect.is_random
    rng = Stream.BOUND.generator(0)
    history: list[float] = []
    simulated: list[float] = []
    stopped: Literal["stalled", "time", "interrupted"]
    try:
        costs = CostToGo(scenario.enforced, _OUTCOMES)
        history.append(costs.lower_bound())
        while not _has_stalled(history, _PATIENCE) and perf_counter() < deadline:
            costs.improve(rng)
            history.append(max(costs.lower_bound(), history[-1]))
            if progress is not None:
                progress(history[-1])
        stopped = "stalled" if _has_stalled(history, _PATIENCE) else "time"
        for seed in range(_FIRST_SEED, _FIRST_SEED + (runs if is_random else min(runs, 1))):
            simulated.append(costs.cost_on(scenario.draw(seed).enforced))  # type: ignore[arg-type]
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
