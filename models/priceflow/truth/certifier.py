"""Finds the optimum of one instant after another, and accepts it on the certificate alone."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from priceflow.network.cuts import Bottleneck, stranded
from priceflow.network.graph import Network
from priceflow.network.one_way import finite_prices
from priceflow.network.reduction import Reduction
from priceflow.network.solution import Solution
from priceflow.network.units import Units
from priceflow.plant.instant import Instant
from priceflow.tracking.tracker import Tracker
from priceflow.truth.certificate import KKT_TOLERANCE, Candidate, kkt_residual
from priceflow.truth.problem import Problem
from priceflow.truth.solver import IpoptSolver
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, InputError, RunError, unknown

METHODS = ("auto", "ipopt", "tracker")
# Up to this many edges Ipopt is always used, and beyond while it is predicted to take this many seconds.
_SMALL, _AFFORDABLE = 3000, 30.0


def is_affordable(network: Network, instants: int) -> bool:
    """By counts of work and not by a clock, so that the choice is the same on every machine."""
    if (edges := len(network.edges)) <= _SMALL:
        return True
    from priceflow.linalg.analysis import factor_work

    iterations = 15 + 4 * instants
    seconds = (1.5e-4 + 2.5e-6 * iterations) * edges
    return seconds < _AFFORDABLE and seconds + 3e-8 * iterations * factor_work(network) < _AFFORDABLE


def _require_feasible(cut: Bottleneck | None) -> None:
    if cut and cut.utilisation >= 1:
        raise InfeasibleError(f"the supply is infeasible: {cut}")


class Certifier:
    """Returns the certified optimum of an instant and its residual, or raises with the cause.

    Where the tracker's candidate fails the certificate, Ipopt takes over. `used` holds the methods that answered.
    """

    def __init__(self, reduction: Reduction, supply_size: float, method: str = "auto", instants: int = 1) -> None:
        if method not in METHODS:
            raise InputError(unknown("method", method, METHODS))
        self._reduction, self._size, self._suspect = reduction, supply_size, True
        self._tracking = method == "tracker" or (method == "auto" and not is_affordable(reduction.network, instants))
        self._solvers: WeakKeyDictionary[Network, IpoptSolver] = WeakKeyDictionary()
        self._tracker: tuple[Network, Tracker, Problem] | None = None
        self.used: set[str] = set()

    def _tracked(self, network: Network, tolled: Network, supply: Array) -> tuple[Candidate, float] | None:
        _require_feasible(stranded(network, supply))
        if self._tracker is None or self._tracker[0] is not network:
            self._tracker = network, Tracker(network), Problem.of(network)
        _, tracker, problem = self._tracker
        tracker.tolerance = 0.2 * KKT_TOLERANCE * (max(float(np.abs(supply).max()), 1e-3 * self._size) or 1e-3)
        own, all_in = (0.0 if part.costs.tolls is None else part.costs.tolls for part in (network, tolled))
        with suppress(RunError):  # Ipopt's way names the cause
            found = tracker.step(supply - supply.mean(), tolls=None if tolled is network else all_in - own)
            candidate = Candidate(found.flows, found.prices, np.zeros(len(supply)), found.iterations)
            if (
                residual := kkt_residual(problem.costing(tolled.costs), supply, candidate, self._size)
            ) <= KKT_TOLERANCE:
                self.used.add("tracker")
                return candidate, residual
        return None

    def _solved(self, instant: Instant, tolled: Network) -> tuple[Candidate, float]:
        network, supply = instant.network, instant.supply
        # Ipopt is slow to give up, so the LP goes first unless the last instant was fine.
        suspect, self._suspect = self._suspect or self._tracking or network not in self._solvers, True
        _require_feasible(instant.bottleneck() if suspect else stranded(network, supply))
        if network not in self._solvers:
            self._solvers[network] = IpoptSolver(Problem.of(tolled), Units.of(tolled, self._size))
        solver = self._solvers[network]
        finite_prices(tolled, np.zeros(len(supply)), solver.units.flow)
        try:
            found = solver.certified(supply, self._size, solver.problem.costing(tolled.costs))
        except RunError:
            _require_feasible(instant.bottleneck())
            raise
        # On a small network, Ipopt is quicker than a tracker that cannot reach the certificate's accuracy.
        self._suspect, self._tracking = False, self._tracking and len(network.edges) > _SMALL
        self.used.add("ipopt")
        return found

    def __call__(self, instant: Instant) -> tuple[Solution, float]:
        network, supply, reduction = instant.network, instant.supply, self._reduction
        tolled = network
        if instant.tariff is not None:
            tolled = network.with_costs(network.given_costs.with_tolls(reduction.tolls(instant.tariff)))
        tracked = self._tracked(network, tolled, supply) if self._tracking else None
        found, residual = tracked or self._solved(instant, tolled)
        flows = np.where(network.closed, 0.0, found.flows)
        prices = reduction.prices(found.prices - found.prices.mean(), instant.tariff)
        imbalance = float(np.abs(network.incidence @ flows + supply).max())
        return Solution(flows, prices, imbalance, found.iterations), residual
