"""The horizon problem as a controller poses it in each step, from the levels and the forecast."""

from typing import NamedTuple

import numpy as np

from priceflow.controllers.forecast import Forecast, as_steps
from priceflow.controllers.predictive.overflow import attainable
from priceflow.controllers.predictive.soft_limits import SoftLimits
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.expansion import Expansion, Operation
from priceflow.problem.horizon import Horizon, Penalties
from priceflow.problem.steps import arrivals, inner_bounds, owing, usable
from priceflow.problem.ties import TieBreaker, earliness_in_window
from priceflow.solvers.feasibility import require_minimum
from priceflow.solvers.units import UnitWatch
from priceflow.solvers.warm import WarmSolver, chosen_method, method_named
from priceflow.validation import limits
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError


class Decision(NamedTuple):
    """The best `operation` of a window, the first step's prices at the model's nodes, and the solver's iterations."""

    operation: Operation
    prices: Array
    iterations: int

    @property
    def flows(self) -> Array:
        """Those to apply now."""
        return self.operation.flows[0]


class Window:
    """Poses and solves the horizon problem over a forecast.

    It keeps its solver from one step to the next. The `network` has the true costs.

    If `kinds` prices every shortage and spill, the stores' `end` rules apply where the window or the run ends.
    Otherwise the limits are to be kept, and the levels must be at rest there.
    """

    _expansion: Expansion
    # The one that has solved the last window.
    method: str

    def __init__(self, network: Network, kinds: Kinds, step: float, method: str, forecast: Forecast) -> None:
        count = len(forecast.supply) * (len(network.edges) + int(kinds.stores.sum()))
        limits.require(count, limits.PLAN, "flows and levels in mpc's window", "Use a shorter horizon")
        self.network = network
        self.kinds = kinds
        self.penalties = Penalties.of(kinds)
        self._step = step
        self._method = method
        self._delays = np.rint(np.minimum(network.delay / step, len(forecast.supply))).astype(np.intp)
        self._has_reservoir = bool(kinds.reservoirs.any())
        self._may_owe = np.flatnonzero(kinds.holding + kinds.backlog)
        self._open = ~network.closed
        self._inner_bounds: tuple[Array, Array] | None = None
        self._watch = UnitWatch()
        self._earliness = earliness_in_window(len(forecast.supply))
        self.horizon(kinds.target, forecast, np.zeros(0), self._open)

    def _adopt_units(self) -> None:
        self.units = self._watch.units
        self._inner_bounds = inner_bounds(self.network, self.units.flow)
        self._soft_limits = SoftLimits(self.network, self.kinds, self.units)
        self._break_ties = TieBreaker(self.network, self.kinds, self.units.price, self._earliness)
        self._solver: WarmSolver | None = None

    def horizon(self, levels: Array, forecast: Forecast, in_transit: Array, working: np.ndarray) -> Horizon:
        """The problem from these levels on, over the lines that are `working`. Steps past the run's end are empty."""
        lengths = np.zeros(len(forecast.supply))
        counted = slice(max(forecast.remaining, 1))
        lengths[counted] = self._step if forecast.lengths is None else forecast.lengths[counted]
        steps = usable(as_steps(forecast, lengths, working & self._open), self._inner_bounds)
        if self.penalties:
            # The forecast does not show the limit of a moment ago. No level was below it.
            steps = owing(self.network, self.kinds.leak, steps, np.minimum(levels, forecast.min[0]))
        horizon = Horizon(self.network, self.kinds, steps, levels, penalties=self.penalties, delays=self._delays)
        # Goods in transit may be what a solver left of a zero, so they have no say in the units.
        if self._watch.has_moved(horizon):
            self._adopt_units()
        if len(in_transit):
            steps.supplied[counted] += arrivals(self.network, in_transit, len(lengths))[counted]
        return horizon

    def shift(self) -> None:
        """Move the last answer on by a step, as the start for the next."""
        if self._solver is not None:
            self._solver.shift(self._shift)

    def _solver_for(self, horizon: Horizon) -> WarmSolver:
        may_be_negative = len(self._may_owe) and horizon.steps.lowest[:, self._may_owe].min() < 0
        if self._solver is None or (may_be_negative and not self._expansion.suits(horizon)):
            self._expansion = Expansion(horizon, self._step)
            self._shift = self._expansion.shift()
            problem, _ = self._expansion.state(horizon)
            self.method = chosen_method(self._method, problem)
            method = method_named(self.method, problem, self.units, self._expansion.ring())
            self._solver = WarmSolver(method, problem, self.units)
        return self._solver

    def _solve(self, horizon: Horizon) -> Decision:
        """The optimum of this very problem, whether or not the plant can follow it."""
        solver = self._solver_for(horizon)
        expansion = self._expansion
        problem, supply = expansion.state(horizon)
        try:
            answer = solver.solve(problem, supply)
        except RunError:
            require_minimum(horizon)  # a cost with no minimum has a clearer message than the solver's
            raise
        prices = answer.prices[expansion.copies[0]]
        if not self._has_reservoir:
            prices = prices - prices.mean()
        return Decision(expansion.operation(answer.x), prices, answer.iterations)

    def decide(self, horizon: Horizon) -> Decision:
        """The best operation that the plant can follow, for a horizon that this window has posed."""
        if horizon.penalties is None:
            return self._solve(self._soft_limits(horizon))
        attempts: list[Decision] = []

        def solve(variant: Horizon) -> Operation:
            attempts.append(self._solve(variant))
            return attempts[-1].operation

        horizon = self._break_ties(horizon)
        operation = attainable(horizon, solve(horizon), self.units, solve)
        return Decision(operation, attempts[-1].prices, sum(attempt.iterations for attempt in attempts))
