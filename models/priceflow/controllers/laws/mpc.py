"""Model predictive control: the plan's problem over a receding horizon."""

import numpy as np

from priceflow.controllers.interface import Measurements, SampledController, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.line_watch import LineWatch
from priceflow.controllers.predictive.window import Decision, Window
from priceflow.network.solution import Solution
from priceflow.solvers.warm import METHODS
from priceflow.validation.errors import InputError, unknown


class Predictive(SampledController):
    """Model predictive control. It plans the cheapest flows over a forecast, and applies the first step of them.

    min Σ h·(P(λ_k) + c_k·λ_k),  x_{k+1} = x_k + h·(Bλ_k + p_k),  within the limits, and at the resting levels where
    the window or the run ends. On the enforced plant it solves that plant's problem, and the stores' `end` rules apply
    there instead. `solver` is "prices", our own, "ipopt", or "highs" for linear costs. With `reroute`, it plans around
    a line whose measured flow shows that it is out.
    """

    name = "mpc"
    measures = ("levels", "flows", "forecast", "in_transit")
    positive = ("horizon",)
    horizon: float = 24.0
    solver: str = "prices"
    reroute: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver not in METHODS:
            raise InputError(unknown("solver", self.solver, METHODS))

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        network = model.network.with_costs(model.costs)
        self._window = Window(network, model.kinds, model.step, self.solver, seen.forecast)
        self._lines = LineWatch(len(network.edges), self._window.units.flow)
        self._plan(seen)  # the one cold start counts as set-up
        self.factorisations = 0

    def _plan(self, seen: Measurements) -> Decision:
        in_transit = vars(seen).get("in_transit", ())
        return self._window.decide(self._window.horizon(seen.levels, seen.forecast, in_transit, self._lines.working))

    def step(self, model: Model, seen: Measurements) -> Solution:
        if seen.time:
            self._window.shift()
        if self.reroute:
            self._lines.observe(seen.flows)
        decision = self._plan(seen)
        self.factorisations = (self.factorisations or 0) + decision.iterations
        flows = self._lines.command(decision.flows, seen.forecast.lower[0], seen.forecast.upper[0])
        return Solution(flows, decision.prices, np.nan, decision.iterations)
