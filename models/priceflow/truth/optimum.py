"""The certified optimum at one instant, or at every scored instant of a scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.network.cuts import CutFinder
from priceflow.network.graph import Network
from priceflow.network.reduction import balanced_values
from priceflow.network.solution import Solution
from priceflow.network.units import Units
from priceflow.plant.scenario import Scenario
from priceflow.truth.backends import backend_name, load_solvers
from priceflow.truth.certificate import KKT_TOLERANCE
from priceflow.truth.solver import IpoptSolver
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """A row for each instant. Rows that are not `certified` hold NaN, and `message` says why."""

    times: Array
    flows: Array
    prices: Array
    residuals: Array
    seconds: float
    backend: str
    message: str = ""

    @property
    def certified(self) -> np.ndarray:
        return self.residuals <= KKT_TOLERANCE


class _Certifier:
    """Returns a certified optimum and its residual, or raises with the cause."""

    def __init__(self, network: Network, supply_size: float) -> None:
        self._solver, self._cuts = IpoptSolver(network, Units.of(network, supply_size)), CutFinder(network)
        self._size, self._suspect = supply_size, True

    def _require_feasible(self, supply: Array) -> None:
        cut = self._cuts(supply)
        if cut.utilisation >= 1:
            raise InfeasibleError(f"the supply is infeasible: {cut}")

    def __call__(self, supply: Array) -> tuple[Solution, float]:
        # Ipopt is slow to give up, so the LP goes first unless the last instant was fine.
        if self._suspect:
            self._require_feasible(supply)
        solution, residual = self._solver.certified(supply, self._size)
        self._suspect = residual > KKT_TOLERANCE
        if self._suspect:
            self._require_feasible(supply)
            raise RunError(
                f"Ipopt's answer failed its certificate: the KKT residual is {residual:.3g}, "
                f"above {KKT_TOLERANCE:g} ({self._solver.status})"
            )
        return solution, residual


def solve(network: Network, supply: Any) -> Solution:
    """The certified static optimum. `supply` is an array, or a mapping from node names. Prices have mean zero."""
    values = balanced_values(network, supply)
    return _Certifier(network, float(np.abs(values).max()))(values)[0]


def ground_truth(
    scenario: Scenario, *, instants: int | None = None, progress: Callable[[float], Any] | None = None
) -> GroundTruth:
    """The true plant's optimum at every step, or at that many evenly spread `instants`.

    `progress` is called with the share of the work that is done.
    """
    load_solvers(backend_name())
    began = perf_counter()
    times = scenario.times[scenario.instants(instants)]
    flows = np.full((len(times), len(scenario.network.edges)), np.nan)
    prices = np.full((len(times), len(scenario.network.nodes)), np.nan)
    residuals, failures = np.full(len(times), np.inf), []
    certifiers: dict[Network, _Certifier] = {}
    for row, time in enumerate(times):
        network = scenario.plant.network_at(time)
        if network not in certifiers:
            certifiers[network] = _Certifier(network, scenario.supply.size())
        try:
            solution, residuals[row] = certifiers[network](scenario.supply.value(time))
        except RunError as error:
            failures.append(f"t = {time:g}: {error}")
        else:
            flows[row], prices[row] = solution.flows, solution.prices
        if progress:
            progress((row + 1) / len(times))
    summary = f"the ground truth failed at {len(failures)} of {len(times)} instants, first at "
    message = summary + failures[0] if failures else ""
    return GroundTruth(times, flows, prices, residuals, perf_counter() - began, backend_name(), message)
