"""`bound`: the least that a controller which cannot see the future can expect to pay."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.scenario import Scenario
from priceflow.solvers.cost_to_go import CostToGo, StagedProblem
from priceflow.solvers.highs import UnboundedError
from priceflow.solvers.passes import counts_on_early_spills, make_passes, train
from priceflow.truth.staging import cost_on_the_means, policy_cost, staged, state_of
from priceflow.validation import limits
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import InputError, NotApplicable, RunError
from priceflow.validation.intervals import student_interval
from priceflow.validation.streams import Stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The bound may stall when this many passes have raised it by less than this share.
_PATIENCE = 40
_STALLED = 1e-6
# Where its policy is to be run, the passes end after this share of the time, and any training of that after this one.
_FOR_PASSES = 0.65
_FOR_TRAINING = 0.75
# The policy is tried on seeds from here on, which no suite uses.
_FIRST_SEED = 10**6
# The chance with which each half of the check of a bound may raise a false alarm.
_FALSE_ALARM = 1e-4
_EARLY_SPILLS = "the bound counts on spills before a limit forces them, so no controller may be able to come near it"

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
        runs: How many runs of the policy were simulated. They are fewer than were asked for if the time was up.
        notes: What a reader of these numbers should know.
    """

    expected_cost: float
    policy_cost: float | None
    policy_interval: tuple[float, float] | None
    history: Array
    stopped: Stop
    seconds: float
    _scenario: Scenario = field(repr=False)
    _costs: CostToGo | None = field(repr=False)
    runs: int = 0
    notes: tuple[str, ...] = ()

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
        if self._costs is None:
            raise NotApplicable("the bound stopped before it had any prices. Give it more `seconds`")
        if (k := scenario.step_at(time)) == len(scenario.times) - 1:
            raise InputError(f"no step starts at t = {time:g}, which is the horizon")
        network = scenario.network
        given = network.node_values(levels, "levels")
        if levels is None or hasattr(levels, "items"):
            stated = [network.node_index(name) for name, _ in (levels.items() if levels is not None else ())]
            given = np.where(np.isin(np.arange(len(given)), stated), given, scenario.storage)
        prices = self._costs.prices(k, state_of(self._costs, scenario.enforced, given, scenario.enforced.pipeline))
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


class _OutOfTime(Exception):
    pass


class _Clock:
    """Calling it raises once the `share` of the time is up."""

    def __init__(self, seconds: float) -> None:
        self._began = perf_counter()
        self._seconds = seconds
        self.share = 1.0

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    def __call__(self) -> None:
        if self.elapsed >= self.share * self._seconds:
            raise _OutOfTime


class _Search:
    """The stages of the work, and what they have found so far. Any of them may be cut short."""

    _problem: StagedProblem

    def __init__(self, scenario: Scenario, clock: _Clock, progress: Callable[[float], Any] | None) -> None:
        assert scenario.enforced
        self._scenario = scenario
        self._plant: EnforcedPlant = scenario.enforced
        self._is_random = self._plant.uncertain_tables.is_random
        self._clock = clock
        self._progress = progress
        self._last_gain = -math.inf
        self.costs: CostToGo | None = None
        self.history: list[float] = []
        self.simulated: list[float] = []
        self.notes: tuple[str, ...] = ()

    def set_up(self) -> None:
        self._problem = staged(self._plant, self._clock)
        self.history = [cost_on_the_means(self._plant, self._problem)]
        self.costs = CostToGo(self._problem, "bound", self._clock)
        self._last_gain = self.costs.lower_bound()
        self.history = [max(self._last_gain, *self.history)]

    def _has_gained(self, has_new_cut: bool) -> bool:
        """With nothing random, the policy is optimal only once no cut is new, even if the bound is so already."""
        assert self.costs
        value = self.costs.lower_bound()
        self.history.append(max(value, self.history[-1]))
        if self._progress is not None:
            self._progress(self.history[-1])
        if not value - self._last_gain > _STALLED * abs(value):
            return has_new_cut and not self._is_random
        self._last_gain = value
        return True

    def raise_bound(self, passes: int | None) -> Stop:
        assert self.costs
        has_stalled = make_passes(self.costs, Stream.BOUND.generator(0), passes, _PATIENCE, self._has_gained)
        return "stalled" if has_stalled else "passes"

    def _policy(self, runs: int) -> CostToGo:
        """The bound's own cuts, unless they count on spills that the plant does not make."""
        assert self.costs
        policy = self.costs
        self._clock.share = _FOR_TRAINING
        with suppress(_OutOfTime):
            if counts_on_early_spills(self.costs):
                self.notes = (_EARLY_SPILLS,)
            if self.notes and runs:
                policy = CostToGo(self._problem, "policy without early spills", self._clock)
                train(policy, len(self.history))
        return policy

    def simulate(self, runs: int) -> None:
        policy = self._policy(runs)
        self._clock.share = 1.0
        for seed in range(_FIRST_SEED, _FIRST_SEED + (runs if self._is_random else min(runs, 1))):
            drawn = self._scenario.draw(seed).enforced
            assert drawn
            self.simulated.append(policy_cost(policy, drawn))

    def require_consistent(self) -> None:
        """A bound cannot lie above what its own policy can expect to pay.

        Outcomes that n runs have all missed may still have a chance of ln(1/α)/n. They are allowed for as if each cost
        as much as the dearest case that any pass has seen.
        """
        costs = self.simulated
        if self.costs is None or len(costs) < 1 + self._is_random:
            return
        most = costs[0]
        if self._is_random:
            unseen_chance = min(-math.log(_FALSE_ALARM) / len(costs), 1.0)
            _, most = student_interval(costs, 1 - 2 * _FALSE_ALARM)
            most += unseen_chance * (self.costs.dearest + np.abs(costs).max())
        rounding = _STALLED * (abs(most) + self._plant.cost_scale(np.zeros(0)))
        if self.history[-1] > most + rounding:
            raise RunError(
                f"the bound of {self.history[-1]:.9g} lies above what its own policy pays, which is "
                f"{np.mean(costs):.9g} over {len(costs)} runs. That cannot be, so it is not given. Please report it"
            )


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
        seconds: It ends after this long at the latest, with fewer runs of its policy if need be.
        passes: It also stops after this many passes. Unlike a time, that gives the same bound on every machine.
        runs: On how many draws to simulate its policy afterwards.
        progress: Is called with the bound after each pass.

    Returns:
        The bound, with the simulated cost of its own policy and the prices of the stores.

    Raises:
        NotApplicable: If a table has a `forecast`, or its outcomes cannot be grouped without losing the bound.
        RunError: If the time is up before there is any bound, or the bound lies clearly above its own policy's cost.

    Example:
        >>> kinds = {"mill": pf.Reservoir(), "shop": pf.Store(0, 9, 0, holding=1, end="free")}
        >>> network = pf.Network([("mill", "shop")], pf.Linear(), kinds=kinds, delay=1)
        >>> sales = pf.Samples(network, [0, 1, 1], {"shop": [0, -2, -6]}, random="outcomes")
        >>> round(pf.bound(pf.Scenario(network, sales, horizon=2, step=1, shortage=5), runs=0).expected_cost, 6)
        2.0
    """
    clock = _Clock(positive_number(seconds, "seconds"))
    runs = whole_number(runs, "runs")
    passes = None if passes is None else whole_number(passes, "passes")
    scenario = scenario.enforcing()
    _require_boundable(scenario)
    search = _Search(scenario, clock, progress)
    stopped: Stop = "time"
    try:
        search.set_up()
        clock.share = _FOR_PASSES if runs else 1.0
        with suppress(_OutOfTime):
            stopped = search.raise_bound(passes)
        search.simulate(runs)
    except _OutOfTime:
        pass
    except KeyboardInterrupt:
        if not search.history:
            raise
        stopped = "interrupted"
    except UnboundedError as error:
        raise RunError(f"{error}. If the cost may fall for ever, give the edges and the stores finite limits") from None
    clock.share = math.inf  # the prices may be asked for at any time
    if not (search.history and search.history[-1] > -math.inf):
        raise RunError(f"no bound was proved in {clock.elapsed:.2g} s. Give it more `seconds`, or finite limits")
    search.require_consistent()
    simulated = search.simulated
    return Bound(
        expected_cost=search.history[-1],
        policy_cost=float(np.mean(simulated)) if simulated else None,
        policy_interval=student_interval(simulated) if len(simulated) > 1 else None,
        history=np.array(search.history),
        stopped=stopped,
        seconds=clock.elapsed,
        runs=len(simulated),
        notes=search.notes,
        _scenario=scenario,
        _costs=search.costs,
    )
