"""The static optimum for one supply after another, warm-started and certified."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from priceflow.problem.flow import Problem
from priceflow.solvers.backends import Backend, Derivatives, Iterate, backend_name
from priceflow.solvers.certificate import KKT_TOLERANCE, Candidate, kkt_residual
from priceflow.solvers.polish import polish
from priceflow.solvers.pyomo_model import build_program
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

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
# Every option that gained in bench/studies/tune_ipopt.py, on either back end.
TUNED = {
    "fast_step_computation": "yes",
    "mu_init": 1e-9,
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_pivtol": 1e-10,
    "mumps_scaling": 0,
}


class IpoptSolver:
    """Builds the model once. `options` override those of the warm start, which extrapolates `order` solutions."""

    def __init__(
        self,
        problem: Problem,
        units: Units,
        options: Mapping[str, Any] | None = None,
        order: int = 1,
        backend: str | None = None,
    ) -> None:
        self.problem = problem
        self.units = units
        self._program = build_program(problem, units.flow, units.flow * units.price)
        self._derivatives = Derivatives(self._program, backend or backend_name())
        self._options = WARM | dict(options or {})
        self._cold: Backend | None = None
        self._warm: Backend | None = None
        self._past: deque[Iterate] = deque(maxlen=order)
        self.status = ""
        self.succeeded = False

    def prepare_warm_start(self) -> Backend:
        """A problem that is solved once never needs it."""
        self._warm = self._warm or self._derivatives.solver(self._options)
        return self._warm

    def _start(self) -> Iterate:
        past = self._past
        weights = [(-1) ** j * comb(len(past), j + 1) for j in range(len(past))]
        x, rows = (np.dot(weights, [getattr(iterate, key) for iterate in past]) for key in ("x", "rows"))
        inside = (self._program.lower < x).all() and (x < self._program.upper).all()
        return Iterate(x, rows, past[0].bounds) if inside else past[0]

    def solve_cold(self, supply: Array, options: Mapping[str, Any]) -> Candidate:
        """From now on, cold starts use these options too."""
        self._cold = self._derivatives.solver(COLD | dict(options))
        return self.solve(supply, cold=True)

    def solve(self, supply: Array, *, cold: bool = False, problem: Problem | None = None) -> Candidate:
        """Ipopt's own answer. `problem` may differ from the solver's in its tolls, if that has any."""
        program = self._program
        problem = problem or self.problem
        units = self.units
        demand = -supply[program.nodes] / units.flow
        tolls = np.zeros(program.tolls.numel())
        if problem.tolls is not None:
            tolls = (problem.weights * problem.tolls / units.price)[program.edges]
        if cold or not self._past:
            self._past.clear()
            self._cold = self._cold or self._derivatives.solver(COLD)
            x = problem.start(units.flow)[program.edges] / units.flow
            found = self._cold(demand, tolls, Iterate(x, np.zeros(len(demand)), np.zeros(len(x))))
        else:
            found = self.prepare_warm_start()(demand, tolls, self._start())
        self._past.appendleft(found)
        self.status = found.status
        self.succeeded = found.succeeded
        flows = np.empty(len(program.edges))
        prices = np.zeros(problem.size)
        flows[program.edges] = found.x * units.flow
        # Ipopt's Lagrangian adds its multipliers times Bλ, where the paper's subtracts ζᵀBλ.
        prices[program.nodes] = -found.rows * units.price
        return Candidate(flows, prices, np.zeros(problem.size), found.iterations)

    def certified(self, supply: Array, size: float = 0.0, problem: Problem | None = None) -> tuple[Candidate, float]:
        """The optimum and its KKT residual, or RunError. `size` is that of the supply at other times."""
        problem = problem or self.problem
        cold_starts = (False, True) if self._past else (True,)
        for cold in cold_starts:
            found = self.solve(supply, cold=cold, problem=problem)
            residual = kkt_residual(problem, supply, found, size)
            if residual > KKT_TOLERANCE:
                with np.errstate(all="ignore"):
                    # Ipopt may end on a bound, or with no answer at all.
                    near = problem.inside(found.flows)
                    flows = np.where(np.isfinite(problem.curvature(near) + near), near, problem.start(self.units.flow))
                    start = replace(found, flows=flows, prices=np.nan_to_num(found.prices, posinf=0, neginf=0))
                    found, residual = polish(problem, supply, start, self.units, size)
            if not (self.succeeded and residual <= KKT_TOLERANCE):
                self._past.clear()
            if residual <= KKT_TOLERANCE:
                return found, residual
        raise RunError(
            f"Ipopt's answer failed its certificate: the KKT residual is {residual:.3g}, "
            f"above {KKT_TOLERANCE:g} ({self.status})"
        )
