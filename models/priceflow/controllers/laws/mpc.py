"""Model predictive control: the plan's problem over a receding horizon."""

import numpy as np

from priceflow.controllers.forecast import cautious
from priceflow.controllers.interface import Measurements, SampledController, StartReport, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.line_watch import Rerouting
from priceflow.controllers.predictive.window import Decision, Window
from priceflow.controllers.routes import distances
from priceflow.network.solution import Solution
from priceflow.solvers.warm import METHODS
from priceflow.validation.arrays import finite_number
from priceflow.validation.errors import InputError, unknown


class Predictive(SampledController):
    """Model predictive control. It plans the cheapest flows over a forecast, and applies the first step of them.

    min Σ h·(P(λ_k) + c_k·λ_k),  x_{k+1} = x_k + h·(Bλ_k + p_k),  within the limits, and at the resting levels where
    the window or the run ends. On the enforced plant it solves that plant's problem, and the stores' `end` rules apply
    there instead. `solver` is "interior", our own, "ipopt", or "highs" for linear costs. The default, "prices", takes
    HiGHS where it can, and else our own. With `reroute`, it plans around a line whose measured flow shows that it is
    out. It plans on the forecast's means, or on the supplies and upper limits that are there with the probability
    `quantile`.
    """

    name = "mpc"
    measures = ("levels", "flows", "forecast", "in_transit")
    positive = ("horizon",)
    horizon: float = 24.0
    solver: str = "prices"
    reroute: bool = True
    quantile: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver not in METHODS:
            raise InputError(unknown("solver", self.solver, METHODS))
        if self.quantile is not None:
            self.quantile = finite_number(self.quantile, "mpc's quantile")
            if not 0 < self.quantile < 1:
                raise InputError(f"mpc's quantile must lie between 0 and 1, and not be {self.quantile:g}")

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        network = model.network.with_costs(model.costs)
        self._window = Window(network, model.kinds, model.step, self.solver, seen.forecast)
        self._lines = Rerouting(network, model.kinds, self._window.units.flow, is_enforced=model.enforced)
        self._plan(seen)  # the one cold start counts as set-up
        self._began = seen.time
        self.factorisations = 0
        self.start_report = StartReport(self._window.method, self._notes_on_lead_times(model, seen))

    def _notes_on_lead_times(self, model: Model, seen: Measurements) -> tuple[str, ...]:
        leads = distances(model, model.delay)
        np.maximum.at(leads, model.network.targets, model.delay * ~model.kinds.reservoirs.any())
        window = len(seen.forecast.supply) * model.step
        if leads.max() < window - model.step / 2 or seen.forecast.remaining < len(seen.forecast.supply):
            return ()
        return (
            f"mpc looks {window:g} ahead, but goods take {leads.max():g} to reach "
            f"{model.network.nodes[leads.argmax()]!r}, so it sees no use in ordering for that node. "
            f"Set its `horizon` to {leads.max() + model.step:g} or more",
        )

    def _plan(self, seen: Measurements) -> Decision:
        forecast = seen.forecast if self.quantile is None else cautious(seen.forecast, self.quantile)
        in_transit = getattr(seen, "in_transit", np.zeros(0))
        horizon = self._window.horizon(seen.levels, self._lines.with_probes(forecast), in_transit, self._lines.working)
        return self._window.decide(horizon)

    def step(self, model: Model, seen: Measurements) -> Solution:
        if seen.time > self._began:
            self._window.shift()
        if self.reroute:
            self._lines.observe(seen)
        decision = self._plan(seen)
        self.factorisations = (self.factorisations or 0) + decision.iterations
        flows = self._lines.command(decision.flows, seen.forecast)
        return Solution(flows, decision.prices, np.nan, decision.iterations)
