"""The rival that solves the static problem again at every step."""

from typing import ClassVar

import numpy as np

from priceflow.controllers.interface import Measurements, SampledController
from priceflow.controllers.model import Model
from priceflow.controllers.reach import within_reach
from priceflow.network.solution import Solution
from priceflow.problem.flow import Problem
from priceflow.solvers.backends import BACKENDS, has_cyipopt
from priceflow.solvers.ipopt import TUNED, IpoptSolver
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, NotApplicable, RunError, unknown


class Ipopt(SampledController):
    """Ipopt at every sample, warm-started, with its model built once and its options tuned for speed.

    It stops at a flow error of about `tolerance`. It starts from the last solution, or with `order` above 1
    from a polynomial through that many past solutions, which is the tracker's own trick. `backend` is "auto",
    "cyipopt" or "casadi": the two are different builds of Ipopt, and differ in speed.
    """

    name = "ipopt"
    measures = ("supply",)
    positive = ("tolerance", "order")
    parameter_units: ClassVar = {"tolerance": (1, 0)}
    tolerance: float = 1e-6
    order: int = 1
    backend: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.backend not in ("auto", *BACKENDS):
            raise InputError(unknown("backend", self.backend, ("auto", *BACKENDS)))

    def start(self, model: Model, seen: Measurements) -> None:
        if self.backend == "cyipopt" and not has_cyipopt():
            raise NotApplicable("cyipopt is not installed")
        self._prepare(model, seen)
        self.factorisations = 0

    def _prepare(self, model: Model, seen: Measurements) -> None:
        self._network = model.network
        # The first sample is all that it knows of the scale, and may be zero.
        units = Units.of(model.network, max(float(np.abs(seen.supply).max()), 1e4 * self.tolerance))
        scaled = self.tolerance / units.flow
        # Balance is held to the tolerance. Stationarity gets 30 times as much, which keeps flows within 1e-4.
        stopping = {"tol": 30 * scaled, "constr_viol_tol": scaled}
        backend = None if self.backend == "auto" else self.backend
        self._solver = IpoptSolver(Problem.of(model.network), units, TUNED | stopping, self.order, backend)
        self._solver.solve(seen.supply)  # the one cold start counts as set-up
        self._solver.prepare_warm_start()

    def step(self, model: Model, seen: Measurements) -> Solution:
        if model.network is not self._network:  # a table of bounds has moved them
            self._prepare(model, seen)
        return within_reach(model, seen.supply, self._solve)

    def _solve(self, supply: Array) -> Solution:
        solver = self._solver
        found = solver.solve(supply)
        if not solver.succeeded:
            found = solver.solve(supply, cold=True)
        if not solver.succeeded:
            raise RunError(f"Ipopt found no solution: {solver.status}")
        self.factorisations = (self.factorisations or 0) + found.iterations
        residual = float(np.abs(solver.problem.imbalance(found.flows, supply)).max())
        return Solution(found.flows, found.prices - found.prices.mean(), residual, found.iterations)
