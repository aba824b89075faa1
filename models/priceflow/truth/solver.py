"""The static optimum for one supply after another, warm-started and certified."""

from collections import deque
from collections.abc import Mapping
from math import comb
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.solution import Solution
from priceflow.network.units import Units
from priceflow.truth.backends import Backend, Derivatives, Iterate, backend_name
from priceflow.truth.certificate import KKT_TOLERANCE, Candidate, kkt_residual
from priceflow.truth.model import build_program
from priceflow.truth.polish import inside, polish
from priceflow.validation.arrays import Array

COLD = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or it would obey an ipopt.opt in the working folder
    "bound_relax_factor": 0.0,  # the costs are not defined past their bounds
    "nlp_scaling_method": "none",  # the model is scaled already
    "jac_c_constant": "yes",
    "max_iter": 300,
    "tol": 1e-11,
    "acceptable_iter": 3,
    "acceptable_tol": 1e-9,
}
WARM = COLD | {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-12,
    "warm_start_bound_frac": 1e-12,
    "warm_start_mult_bound_push": 1e-14,
    "mu_init": 1e-13,
    "max_iter": 30,
}


class IpoptSolver:
    """Builds the model once. `options` override those of the warm start, which extrapolates `order` solutions."""

    def __init__(
        self,
        network: Network,
        units: Units,
        options: Mapping[str, Any] | None = None,
        order: int = 1,
        backend: str | None = None,
    ) -> None:
        self.network, self.units = network, units
        self._program = build_program(network, units.flow, units.flow * units.price)
        self._derivatives = Derivatives(self._program, backend or backend_name())
        self._warm = self._derivatives.solver(WARM | dict(options or {}))
        self._cold: Backend | None = None
        self._past: deque[Iterate] = deque(maxlen=order)
        self.status, self.succeeded = "", False

    def _start(self) -> Iterate:
        past = self._past
        weights = [(-1) ** j * comb(len(past), j + 1) for j in range(len(past))]
        x, rows = (np.dot(weights, [getattr(iterate, key) for iterate in past]) for key in ("x", "rows"))
        inside = (self._program.lower < x).all() and (x < self._program.upper).all()
        return Iterate(x, rows, past[0].bounds) if inside else past[0]

    def solve(self, supply: Array, *, cold: bool = False) -> Solution:
        program, network = self._program, self.network
        demand = -supply[program.nodes] / self.units.flow
        if cold or not self._past:
            self._past.clear()
            self._cold = self._cold or self._derivatives.solver(COLD)
            x = network.costs.start(self.units.flow)[program.edges] / self.units.flow
            found = self._cold(demand, Iterate(x, np.zeros(len(demand)), np.zeros(len(x))))
        else:
            found = self._warm(demand, self._start())
        self._past.appendleft(found)
        self.status, self.succeeded = found.status, found.succeeded
        flows, prices = np.empty(len(network.edges)), np.zeros(len(network.nodes))
        flows[program.edges] = found.x * self.units.flow
        # Ipopt's Lagrangian adds its multipliers times Bλ, where the paper's subtracts ζᵀBλ.
        prices[program.nodes] = -found.rows * self.units.price
        residual = float(np.abs(network.incidence @ flows + supply).max())
        return Solution(flows, prices - prices.mean(), residual, found.iterations)

    def certified(self, supply: Array, supply_size: float = 0.0) -> tuple[Solution, float]:
        """A solution and its KKT residual. It is the optimum only if that is within KKT_TOLERANCE."""
        network, costs = self.network, self.network.costs
        for cold in (False, True) if self._past else (True,):
            found = self.solve(supply, cold=cold)
            candidate = Candidate(found.flows, found.prices, np.zeros(len(supply)))
            residual = kkt_residual(network, supply, candidate, supply_size)
            if residual > KKT_TOLERANCE:
                with np.errstate(all="ignore"):
                    # Ipopt may end on a bound, or with no answer at all.
                    near = inside(network, found.flows)
                    flows = np.where(np.isfinite(costs.curvature(near)), near, costs.start(self.units.flow))
                    start = Candidate(flows, np.nan_to_num(found.prices, posinf=0, neginf=0), candidate.remainders)
                    candidate, residual = polish(network, supply, start, supply_size)
            if residual <= KKT_TOLERANCE:
                break
        if residual > KKT_TOLERANCE or not self.succeeded:
            self._past.clear()
        imbalance = float(np.abs(network.incidence @ candidate.flows + supply).max())
        return Solution(
            candidate.flows, candidate.prices - candidate.prices.mean(), imbalance, found.iterations
        ), residual
