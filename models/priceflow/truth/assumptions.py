"""Which of the paper's assumptions a scenario meets.

The bottleneck is found at 32 instants in each period of the fastest harmonic, at four in each interval of a table, or
at each step of an exosystem's solution. It is also found on both sides of every jump, and near each high value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from priceflow.network.cuts import Bottleneck, has_unlimited_tree
from priceflow.plant.plant import Plant
from priceflow.plant.record import Imbalance
from priceflow.plant.scenario import Scenario, stepped
from priceflow.solvers.feasibility import require_minimum
from priceflow.supply.base import Supply
from priceflow.supply.exosystem import Exosystem
from priceflow.truth.imbalances import least_imbalances
from priceflow.truth.reserves import Shortfall, require_plan, shortfall
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError, RunError


@dataclass(frozen=True)
class Assumption:
    number: int
    holds: bool
    statement: str


@dataclass(frozen=True)
class Overload:
    """A time in which the lines cannot carry the supply.

    The first and last probed times of a stretch with no feasible flow, and its worst cut.
    """

    start: float
    end: float
    cut: Bottleneck


@dataclass(frozen=True)
class CheckReport:
    """What `check` has found.

    Attributes:
        assumptions: The paper's five assumptions. Each has a `number`, a `statement` and whether it `holds`.
        peak: The most loaded cut of the whole run.
        peak_time: When that cut is most loaded.
        overloads: The periods in which the lines alone cannot carry the supply, each with its worst cut.
        carried: Whether the stores can carry the network through all those periods.
        shortfall: Where and when the stores give out, if they do.
        no_plan: Why `plan` would give no plan. It is empty if there is one.
        needs_plan: Whether the scenario has storage limits, so that it is infeasible without a plan.
        unavoidable: On the enforced plant, the least shortages and spills that any operation has.
    """

    assumptions: tuple[Assumption, ...]
    peak: Bottleneck
    peak_time: float
    overloads: tuple[Overload, ...]
    carried: bool = False
    shortfall: Shortfall | None = None
    no_plan: str = ""
    needs_plan: bool = False
    unavoidable: tuple[Imbalance, ...] = ()

    @property
    def feasible(self) -> bool:
        """Whether the plant can be run within all its limits, and limited stores can end at their targets."""
        if self.shortfall is not None or (self.needs_plan and self.no_plan):
            return False
        return self.carried or self.peak.utilisation < 1


def _stretches(scenario: Scenario) -> Iterator[tuple[float, Supply, Array]]:
    """The start of each stretch with the same lines and supply entry, and times to probe that include both its ends."""
    for start, end, piece in scenario.supply.spans():
        for a, b in scenario.plant.spans(start, end):
            yield a, piece, piece.probes(a, b)
    # A step may begin at the horizon itself.
    yield scenario.horizon, scenario.supply.pieces[-1], np.array([scenario.horizon])


class _Probe(NamedTuple):
    time: float
    cut: Bottleneck

    @property
    def load(self) -> float:
        return self.cut.utilisation


def _summits(probes: list[_Probe]) -> Indices:
    """The local maxima that might be the peak or hide an overload. A summit rises less than 5% above its probe."""
    loads = np.array([probe.load for probe in probes])
    loads[np.isinf(loads)] = -1.0  # already as bad as can be
    padded = np.pad(loads, 1, constant_values=-np.inf)
    maxima = (loads >= padded[:-2]) & (loads > padded[2:]) & (loads > 0)
    nearly_full = (loads >= 0.95) & (loads <= 1)
    return np.flatnonzero(maxima & ((loads > 0.95 * loads.max()) | nearly_full))


def _scan(
    finder: Callable[[Array], Bottleneck], piece: Supply, times: Array, report: Callable[[float], Any]
) -> list[_Probe]:
    """The bottleneck at each of the times, and at the summits between them."""
    from scipy.optimize import minimize_scalar

    probes: list[_Probe] = []
    last_supply = np.empty(0)
    for time in times:
        supply = piece.value(time)
        cut = probes[-1].cut if np.array_equal(supply, last_supply) else finder(supply)
        probes.append(_Probe(float(time), cut))
        last_supply = supply
        report(time)
    for k in _summits(probes):
        before = times[max(k - 1, 0)]
        after = times[min(k + 1, len(times) - 1)]
        moving = any(piece.rate((times[k] + side) / 2).any() for side in (before, after))
        if before < after and moving:
            best = minimize_scalar(
                lambda t: -min(finder(piece.value(t)).utilisation, 1e300),
                bounds=(before, after),
                options={"xatol": 1e-4 * (after - before), "maxiter": 25},
            )
            probes.append(_Probe(float(best.x), finder(piece.value(best.x))))
    return sorted(probes, key=attrgetter("time"))


def _bottleneck(plant: Plant, time: float, supply: Array) -> Bottleneck:
    return plant.instant(time, supply).bottleneck()


def _overloads(probes: list[_Probe]) -> tuple[Overload, ...]:
    found = []
    for overloaded, group in groupby(probes, key=lambda probe: probe.load >= 1):
        if overloaded:
            run = list(group)
            found.append(Overload(run[0].time, run[-1].time, max(run, key=attrgetter("load")).cut))
    return tuple(found)


def _assumptions(scenario: Scenario, *, overloaded: bool, unlimited: bool) -> tuple[Assumption, ...]:
    bounded = "the supply is bounded"
    if any(isinstance(piece, Exosystem) for piece in scenario.supply.pieces):
        bounded += " up to the horizon"
    balanced = "the supply sums to zero"
    if scenario.network.kinds.absorbing:
        taker = "reservoirs" if scenario.network.kinds.reservoirs.any() else "stores"
        balanced += f", once the {taker} have taken up its sum"
    return (
        Assumption(1, True, bounded),
        Assumption(2, True, balanced),
        Assumption(3, not overloaded, "every cut can carry its load"),
        Assumption(4, not scenario.network.costs.hard.any(), "every cost is strictly convex and steep at its bounds"),
        Assumption(5, unlimited, "unlimited edges span the network"),
    )


def _check_enforced(scenario: Scenario) -> CheckReport:
    plant = stepped(scenario)
    plant.require_plannable()
    horizon = plant.horizon()
    unavoidable = tuple(least_imbalances(horizon, scenario.times))
    short = None
    if unavoidable:
        first = unavoidable[0]
        dry, over = ((first.node,), ()) if first.kind == "shortage" else ((), (first.node,))
        short = Shortfall(first.start, first.end, dry, over)
    no_plan = ""
    try:
        require_minimum(horizon)
    except RunError as error:
        no_plan = str(error)
    unlimited = has_unlimited_tree(horizon.network, horizon.steps.open_times.min(axis=0) > 0)
    return CheckReport(
        assumptions=_assumptions(scenario, overloaded=bool(unavoidable), unlimited=unlimited),
        peak=Bottleneck(),
        peak_time=0.0,
        overloads=(),
        shortfall=short,
        no_plan=no_plan,
        needs_plan=True,
        unavoidable=unavoidable,
    )


def check(scenario: Scenario, *, progress: Callable[[float], Any] | None = None) -> CheckReport:
    """Test the paper's five assumptions, whether the stores can carry the network through, and whether a plan exists.

    Args:
        scenario: The problem.
        progress: Is called with the share of the work that is done.

    Returns:
        The assumptions, the most loaded cut, any overloads, and where the stores give out if they do. On the
        enforced plant, the shortages and spills that cannot be avoided take the place of the cuts.

    Example:
        >>> scenario = pf.load_scenario("scenario.toml")
        >>> pf.check(scenario).feasible
        True
    """
    if scenario.enforced:
        return _check_enforced(scenario)
    plant = scenario.plant

    def report(time: float) -> None:
        if progress:
            progress(time / plant.horizon)

    probes = [_Probe(0.0, Bottleneck())]
    unlimited = True
    for start, piece, times in _stretches(scenario):
        if not has_unlimited_tree(plant.reduction.network, plant.working(start)):
            unlimited = False
            probes += _scan(partial(_bottleneck, plant, start), piece, times, report)
    overloads = _overloads(probes)
    peak = max(probes, key=attrgetter("load"))
    # With a reservoir and no overload, the stores can stay where they start.
    short = shortfall(scenario) if scenario.has_limits and (overloads or plant.reduction.ground is None) else None
    no_plan, needs_plan = "", scenario.has_limits
    try:
        require_plan(scenario)
    except InputError as error:
        no_plan, needs_plan = f"no plan is attempted: {error}", False
    except RunError as error:
        no_plan = str(error)
    return CheckReport(
        assumptions=_assumptions(scenario, overloaded=bool(overloads), unlimited=unlimited),
        peak=peak.cut,
        peak_time=peak.time,
        overloads=overloads,
        carried=bool(overloads) and scenario.has_limits and not short,
        shortfall=short,
        no_plan=no_plan,
        needs_plan=needs_plan,
    )
