"""Finds the optimum of one instant after another, and accepts it on the certificate alone."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from priceflow.network.cuts import Bottleneck, stranded
from priceflow.network.graph import Network
from priceflow.network.one_way import finite_prices
from priceflow.network.reduction import Reduction
from priceflow.network.solution import Solution
from priceflow.plant.instant import Instant
from priceflow.problem.flow import Problem
from priceflow.solvers.certificate import KKT_TOLERANCE, Candidate, kkt_residual
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.polish import polish
from priceflow.solvers.units import Units
from priceflow.tracking.tracker import Tracker
from priceflow.validation.errors import InfeasibleError, InputError, RunError, unknown

METHODS = ("auto", "ipopt", "tracker")
# Up to this many edges Ipopt is always used, and beyond while it is predicted to take this many seconds.
_SMALL = 3000
_AFFORDABLE = 30.0
# Pyomo writes about this many operations of the costs in a second. Darcy and Weisbach's law has 2,000 for each pipe.
_OPERATIONS_PER_SECOND = 200_000


class Certified(NamedTuple):
    """An optimum, the residual of its certificate, and the name of the method that found it."""

    solution: Solution
    residual: float
    method: str


def is_affordable(network: Network, instants: int) -> bool:
    """By counts of work and not by a clock, so that the choice is the same on every machine."""
    edges = len(network.edges)
    if edges <= _SMALL:
        return True
    from priceflow.linalg.analysis import factor_work

    iterations = 15 + 4 * instants
    seconds = (1.5e-4 + 2.5e-6 * iterations) * edges
    return seconds < _AFFORDABLE and seconds + 3e-8 * iterations * factor_work(network) < _AFFORDABLE


def _is_slow_to_state(network: Network, instants: int) -> bool:
    """Whether Pyomo would take over a second, and a tenth for each instant, to write out the costs."""
    operations = sum(len(group.edges) * group.tapes["primal"].expanded_size for group in network.costs.groups)
    return operations > _OPERATIONS_PER_SECOND * (1 + instants / 10)


def _require_feasible(cut: Bottleneck | None) -> None:
    if cut and cut.utilisation >= 1:
        raise InfeasibleError(f"the supply is infeasible: {cut}")


@dataclass(frozen=True, eq=False)
class _Tracked:
    network: Network
    tracker: Tracker
    problem: Problem


class _ByNewton:
    """Newton's method alone, from the last answer. It needs no model, but may fail. Then it returns None."""

    name = "newton"

    def __init__(self, supply_size: float) -> None:
        self._size = supply_size
        self._last: WeakKeyDictionary[Network, Candidate] = WeakKeyDictionary()

    def __call__(self, instant: Instant, tolled: Network) -> tuple[Candidate, float] | None:
        _require_feasible(stranded(instant.network, instant.supply))
        problem = Problem.of(tolled)
        units = Units.of(tolled, self._size)
        cold = Candidate(problem.start(units.flow), np.zeros(problem.size), np.zeros(problem.size), 0)
        with np.errstate(all="ignore"):
            found, residual = polish(problem, instant.supply, self._last.get(instant.network, cold), units, self._size)
        if not residual <= KKT_TOLERANCE:
            return None
        self._last[instant.network] = found
        return found, residual


class _ByTracker:
    """Quick, but it may miss the certificate's accuracy. Then it returns None."""

    name = "tracker"

    def __init__(self, supply_size: float) -> None:
        self._size = supply_size
        self._current: _Tracked | None = None

    def __call__(self, instant: Instant, tolled: Network) -> tuple[Candidate, float] | None:
        network, supply = instant.network, instant.supply
        _require_feasible(stranded(network, supply))
        if self._current is None or self._current.network is not network:
            self._current = _Tracked(network, Tracker(network), Problem.of(network))
        tracker = self._current.tracker
        size = max(float(np.abs(supply).max()), 1e-3 * self._size) or 1e-3
        tracker.tolerance = 0.2 * KKT_TOLERANCE * size
        added = None if tolled is network else tolled.costs.all_tolls - network.costs.all_tolls
        try:
            found = tracker.step(supply - supply.mean(), tolls=added)
        except RunError:
            return None  # Ipopt's way names the cause
        candidate = Candidate(found.flows, found.prices, np.zeros(len(supply)), found.iterations)
        residual = kkt_residual(self._current.problem.with_tolls(tolled.costs.tolls), supply, candidate, self._size)
        return (candidate, residual) if residual <= KKT_TOLERANCE else None


class _ByIpopt:
    """Finds an instant's optimum by Pyomo and Ipopt. It answers, or raises with the cause."""

    def __init__(self, supply_size: float) -> None:
        self._size = supply_size
        self._solvers: WeakKeyDictionary[Network, IpoptSolver] = WeakKeyDictionary()
        self._last_solved: Network | None = None

    def __call__(self, instant: Instant, tolled: Network) -> tuple[Candidate, float]:
        network, supply = instant.network, instant.supply
        # Ipopt is slow to give up, so the feasibility LP goes first unless the last instant was fine.
        trusted = network is self._last_solved
        self._last_solved = None
        _require_feasible(stranded(network, supply) if trusted else instant.bottleneck())
        if network not in self._solvers:
            self._solvers[network] = IpoptSolver(Problem.of(tolled), Units.of(tolled, self._size))
        solver = self._solvers[network]
        finite_prices(tolled, np.zeros(len(supply)), solver.units.flow)  # raises if the cost has no minimum
        try:
            found = solver.certified(supply, self._size, solver.problem.with_tolls(tolled.costs.tolls))
        except RunError:
            _require_feasible(instant.bottleneck())
            raise
        self._last_solved = network
        return found


class Certifier:
    """Returns the certified optimum of an instant, or raises with the cause.

    Where a quicker method's candidate fails the certificate, Ipopt takes over.
    """

    def __init__(self, reduction: Reduction, supply_size: float, method: str = "auto", instants: int = 1) -> None:
        if method not in METHODS:
            raise InputError(unknown("method", method, METHODS))
        if method == "auto":
            method = "ipopt" if is_affordable(reduction.network, instants) else "tracker"
            if method == "ipopt" and _is_slow_to_state(reduction.network, instants):
                method = "newton"
        self._reduction = reduction
        quick: dict[str, _ByTracker | _ByNewton] = {way.name: way(supply_size) for way in (_ByTracker, _ByNewton)}
        self._quick = quick.get(method)
        self._by_ipopt = _ByIpopt(supply_size)

    def _find(self, instant: Instant, tolled: Network) -> tuple[Candidate, float, str]:
        if self._quick and (found := self._quick(instant, tolled)):
            return *found, self._quick.name
        found = self._by_ipopt(instant, tolled)
        if len(instant.network.edges) <= _SMALL:
            self._quick = None  # Ipopt, now that it has its model, is quicker than a method that may miss again
        return *found, "ipopt"

    def __call__(self, instant: Instant) -> Certified:
        network, reduction = instant.network, self._reduction
        tolled = network if instant.tariff is None else network.with_tolls(reduction.tolls(instant.tariff))
        found, residual, method = self._find(instant, tolled)
        flows = np.where(network.closed, 0.0, found.flows)
        prices = reduction.prices(found.prices - found.prices.mean(), instant.tariff)
        imbalance = float(np.abs(network.incidence @ flows + instant.supply).max())
        return Certified(Solution(flows, prices, imbalance, found.iterations), residual, method)
