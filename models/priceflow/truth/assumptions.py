"""Which of the paper's assumptions a scenario meets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from priceflow.network.cuts import Bottleneck, has_unlimited_tree
from priceflow.plant.plant import Plant
from priceflow.plant.scenario import Scenario
from priceflow.supply.base import Supply
from priceflow.supply.exosystem import Exosystem
from priceflow.truth.reserves import Shortfall, shortfall
from priceflow.validation.arrays import Array


@dataclass(frozen=True)
class Assumption:
    number: int
    holds: bool
    statement: str


@dataclass(frozen=True)
class Overload:
    """The first and last probed times of a stretch with no feasible flow, and its worst cut."""

    start: float
    end: float
    cut: Bottleneck


@dataclass(frozen=True)
class CheckReport:
    assumptions: tuple[Assumption, ...]
    peak: Bottleneck
    peak_time: float
    overloads: tuple[Overload, ...]
    # Whether the stores can carry the network through all its overloads, and if they cannot, where they give out.
    carried: bool = False
    shortfall: Shortfall | None = None

    @property
    def feasible(self) -> bool:
        """Whether the plant can be run within all its limits."""
        return self.shortfall is None and (self.carried or self.peak.utilisation < 1)


def _stretches(scenario: Scenario) -> Iterator[tuple[float, Supply, Array]]:
    """The start of each stretch with the same lines and supply entry, and times to probe that include both its ends."""
    for start, end, piece in scenario.supply.spans():
        for a, b in scenario.plant.spans(start, end):
            yield a, piece, piece.probes(a, b)
    # A step may begin at the horizon itself.
    yield scenario.horizon, scenario.supply.pieces[-1], np.array([scenario.horizon])


def _scan(
    finder: Callable[[Array], Bottleneck], piece: Supply, times: Array, report: Callable[[float], Any]
) -> list[tuple[float, Bottleneck]]:
    """The bottleneck at each probe and at each summit between probes that might be the peak or an overload."""
    from scipy.optimize import minimize_scalar

    found: list[tuple[float, Bottleneck]] = []
    last = np.empty(0)
    for time in times:
        supply = piece.value(time)
        found.append((float(time), found[-1][1] if np.array_equal(supply, last) else finder(supply)))
        last = supply
        report(time)
    loads = np.array([cut.utilisation for _, cut in found])
    if np.isinf(loads).any():
        loads[np.isinf(loads)] = -1.0  # already as bad as can be
    padded = np.pad(loads, 1, constant_values=-np.inf)
    summits = np.flatnonzero((loads >= padded[:-2]) & (loads > padded[2:]) & (loads > 0))
    # Probes are close enough that a summit rises less than 5% above them.
    wanted = summits[(loads[summits] > 0.95 * loads.max()) | (np.abs(loads[summits] - 0.975) <= 0.025)]
    for k in wanted:
        a, b = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
        if a < b and piece.rate((a + times[k]) / 2).any() | piece.rate((times[k] + b) / 2).any():
            best = minimize_scalar(
                lambda t: -min(finder(piece.value(t)).utilisation, 1e300),
                bounds=(a, b),
                options={"xatol": 1e-4 * (b - a), "maxiter": 25},
            )
            found.append((float(best.x), finder(piece.value(best.x))))
    return sorted(found, key=lambda entry: entry[0])


def _bottleneck(plant: Plant, time: float, supply: Array) -> Bottleneck:
    return plant.instant(time, supply).bottleneck()


def check(scenario: Scenario, *, progress: Callable[[float], Any] | None = None) -> CheckReport:
    """Assumptions 1 to 5. A Scenario cannot be built unless 1, 2 and 4 hold, so the work is in 3 and 5.

    With storage limits it also finds whether the stores can carry the network through.
    """
    found, unlimited = [(0.0, Bottleneck())], True
    plant = scenario.plant
    for start, piece, times in _stretches(scenario):
        if not has_unlimited_tree(plant.reduction.network, plant.working(start)):
            unlimited = False
            found += _scan(
                partial(_bottleneck, plant, start), piece, times, lambda t: progress and progress(t / plant.horizon)
            )
    overloads = []
    for overloaded, group in groupby(found, key=lambda entry: entry[1].utilisation >= 1):
        if overloaded:
            run = list(group)
            worst = max((cut for _, cut in run), key=lambda cut: cut.utilisation)
            overloads.append(Overload(run[0][0], run[-1][0], worst))
    peak_time, peak = max(found, key=lambda entry: entry[1].utilisation)
    numerical = any(isinstance(piece, Exosystem) for piece in scenario.supply.pieces)
    taker = "stores" if plant.reduction.ground is None else "reservoirs"
    taken = f", once the {taker} have taken up its sum" if scenario.network.kinds.absorbing else ""
    # With a reservoir and no overload, the stores can stay where they start.
    short = shortfall(scenario) if scenario.has_limits and (overloads or plant.reduction.ground is None) else None
    assumptions = (
        Assumption(1, True, "the supply is bounded" + (" up to the horizon" if numerical else "")),
        Assumption(2, True, "the supply sums to zero" + taken),
        Assumption(3, not overloads, "every cut can carry its load"),
        Assumption(4, True, "every cost is strictly convex and steep at its bounds"),
        Assumption(5, unlimited, "unlimited edges span the network"),
    )
    return CheckReport(
        assumptions, peak, peak_time, tuple(overloads), bool(overloads) and scenario.has_limits and not short, short
    )
