"""The price dynamics in sampled time: predict the prices, then correct them with a reused factor.

It factorises anew when a step costs more than the average since the last factorisation, at the prices that it expects
some steps ahead. As the flow in a pipe or a queue crosses zero, the slope H leaps while the flow stays smooth. So if g
has no closed form and a slope has changed by 30%, it extrapolates the flows too, and takes Newton steps on both.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from priceflow.network.cuts import CutFinder, has_unlimited_tree, worst_level_cut
from priceflow.network.graph import Network
from priceflow.network.one_way import finite_prices
from priceflow.network.reduction import ROUNDING, Reduction
from priceflow.network.solution import Solution
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array, positive_number, whole_number
from priceflow.validation.errors import InfeasibleError, InputError, RunError

# These were tuned on graphs of 1,000 and 10,000 nodes. They change the speed, never the tolerance.
# A correction must shrink the imbalance to this share, or Newton's method takes over.
_CONTRACTION = 0.5
# A factor is made for the prices expected after this share of the last factor's life, of at most _LIFE steps.
_AHEAD = 0.4
_LIFE = 24
# With at most this share of the nodes above the tolerance, relaxing them beats another solve.
_FEW = 0.03
_NEWTON_LIMIT = 200
# When some edge's H changes by this factor in a step, an old factor and predicted prices are poor guides.
_ROUGH = 1.3
# Newton's method on flows and prices together then gets this many solves.
_ROUGH_LIMIT = 10


class Tracker:
    """Follows the optimum of a supply that arrives one sample at a time, much faster than solving anew.

    After an error, it carries on from its last solution.

    Args:
        network: The network. Its costs must be smooth.
        tolerance: The largest imbalance that may be left at any node, in your units of flow.
        max_iterations: If it is given, a step returns after this many linear solves at the latest.

    Example:
        >>> network = pf.Network([("a", "b"), ("a", "b")], [pf.Quadratic(1), pf.Quadratic(3)])
        >>> pf.Tracker(network).step({"a": 4, "b": -4}).flows.round(6).tolist()
        [3.0, 1.0]
    """

    def __init__(self, network: Network, tolerance: float = 1e-6, *, max_iterations: int | None = None) -> None:
        from priceflow.tracking.dual import Dual
        from priceflow.tracking.predictor import Predictor

        if not isinstance(network, Network):
            raise InputError(f"a Tracker needs a Network, such as scenario.network, not {type(network).__name__}")
        if network.costs.hard.any():
            raise InputError("a Tracker needs smooth costs. For linear costs and hard bounds, use `solve`")
        self._reduction = Reduction(network)
        network = self._reduction.network
        self._costs = network.costs
        self._open_ended = bool(network.costs.open_ended.any())
        self._network = network
        self.tolerance = positive_number(tolerance, "tolerance")
        self._budget = np.inf if max_iterations is None else whole_number(max_iterations, "max_iterations")
        self._shape = (len(network.nodes),)
        self._unlimited = has_unlimited_tree(network)
        self._dual = Dual(network)
        self._predictor = Predictor(np.zeros(self._shape), len(network.edges))
        # Flows are predicted only where g has no closed form.
        predicted_flows = len(network.edges) if self._dual.inverts else 0
        self._flows = Predictor(np.zeros(predicted_flows), len(network.edges))
        self._rough = False
        self._update_cost = self._dual.solver.update_cost
        # Steps served by the present factor, and the solves that they took.
        self._age = 0
        self._spent = 0
        self._due = True
        self._iterations = 0
        with np.errstate(all="ignore"):
            self._load_kernels()

    def __getstate__(self) -> dict[str, Any]:
        """Machine code cannot be copied. So a copy compiles its own, and goes on from the last prices."""
        return {
            "network": self._reduction.whole,
            "tolerance": self.tolerance,
            "max_iterations": None if self._budget == np.inf else self._budget,
            "prices": self._predictor.past()[self._dual.solver.position],
            "counts": (self.evaluations, self.factorisations),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Tracker.__init__(self, state["network"], state["tolerance"], max_iterations=state["max_iterations"])
        prices = np.empty(self._shape)
        prices[self._dual.solver.position] = state["prices"]
        self._predictor = type(self._predictor)(prices, len(self._network.edges))
        self._dual.evaluations, self._dual.solver.factorisations = state["counts"]

    @property
    def evaluations(self) -> int:
        """Of g, so far."""
        return self._dual.evaluations

    @property
    def factorisations(self) -> int:
        return self._dual.solver.factorisations

    def _load_kernels(self) -> None:
        """One dry pass, so that compiling counts as set-up and the first live step is not the slowest by far."""
        dual = self._dual
        prices = self._predictor.predict()
        dual.take_supply(prices)
        dual.evaluate(prices)
        dual.linearise()
        dual.secants.learn(dual.direction, dual.imbalance)
        dual.secants.count = 1
        dual.aim(np.inf)
        dual.aim_locally()
        dual.hand_back(prices, 0.0)
        if dual.inverts:
            dual.changed_weights(_ROUGH)
            dual.aim_through_old_factor(np.inf, 1)
        type(self._predictor)(prices, 1).accept(dual.differences)
        dual.solver.factorisations = 0
        dual.evaluations = 0

    def _accept_supply(self, supply: Any) -> float:
        """Check the supply and hand it to the dual. Returns its mean."""
        is_plain_array = type(supply) is np.ndarray and supply.flags.carray and supply.dtype == np.float64
        if not (is_plain_array and supply.shape == self._shape):
            if supply is None:
                raise InputError("the supply is None")
            supply = self._network.node_values(supply, "the supply")
        total, size = self._dual.take_supply(supply)
        if not size < np.inf:
            self._network.node_values(supply, "the supply")  # this names a node whose value is not finite
            raise InputError("the supply is not finite: its sum overflows")
        mean = total / self._shape[0]
        if abs(total) > self.tolerance + ROUNDING * size or abs(mean) > self.tolerance / 2:
            raise InputError(f"the supply is unbalanced: it sums to {total:.6g}, not 0")
        return mean

    def step(self, supply: Any, *, max_iterations: int | None = None, tolls: Any = None) -> Solution:
        """Find the optimum for the next sample.

        Args:
            supply: An array over `network.nodes`, or a mapping from their names.
            max_iterations: It replaces the tracker's own budget for this step.
            tolls: What is added to the network's own tolls now, as an array or a mapping from edges and reservoirs.

        Returns:
            The flows and the prices. Its `converged` says whether the tolerance was met within the budget.

        Raises:
            InputError: If the supply is unbalanced, not finite or of the wrong length.
            InfeasibleError: If the lines cannot carry the supply.
            RunError: If rounding puts the tolerance out of reach.
        """
        budget = self._budget if max_iterations is None else whole_number(max_iterations, "max_iterations")
        reduction = self._reduction
        tariff = None
        self._costs = self._network.costs
        if tolls is not None:
            tariff = reduction.given_tariff(tolls)
            self._costs = self._costs.with_tolls(reduction.tolls(tariff))
        self._dual.take_tolls(self._costs.tolls)
        if reduction.plain and not self._open_ended:
            return self._follow(supply, budget)
        with np.errstate(all="ignore"):
            balanced = supply if reduction.plain else reduction.given_supply(supply)
            solution = self._follow(balanced, budget)
        return replace(solution, prices=reduction.prices(solution.prices, tariff))

    def _follow(self, supply: Any, budget: float) -> Solution:
        dual = self._dual
        mean = self._accept_supply(supply)
        dual.tolerance = 0.999 * (self.tolerance - abs(mean))
        prices = self._predictor.predict()
        self._iterations = 0
        if self._rough:
            self._approach(prices, budget)
        else:
            dual.evaluate(prices)
        if dual.above and not self._correct(prices, budget):
            self._recover(prices, supply, budget)
        self._plan_next_factor()
        self._predictor.accept(dual.differences)
        if dual.inverts:
            self._rough = dual.changed_weights(_ROUGH) > 0
            self._flows.past(-1)[:] = dual.flows
            self._flows.accept(dual.flows)
        flows, centred, residual = dual.hand_back(prices, mean)
        return Solution(flows, centred, residual, self._iterations, residual <= self.tolerance)

    def _recover(self, prices: Array, supply: Any, budget: float) -> None:
        """Turn to Newton's method. If that raises, the next step starts afresh."""
        try:
            with np.errstate(all="ignore"):
                self._newton(prices, supply, budget)
            if self._dual.above:  # out of budget and far from the optimum: not a path to extrapolate
                self._require_feasible(supply, prices)
                self._predictor.limit_order(1)
                self._due = True
        except BaseException:
            prices[:] = 0.0
            self._due = True
            self._rough = False
            raise

    def _plan_next_factor(self) -> None:
        """Factorise again once a step costs more than the average since the last factorisation, its cost included."""
        self._age += 1
        self._spent += self._iterations
        if self._iterations * self._age > self._update_cost + self._spent:
            self._due = True
        if self._dual.above:
            # Short of solves, only a fresh factor and a low order keep the extrapolated error from growing.
            self._due |= self._age > self._update_cost
            self._predictor.limit_order(3)

    def _approach(self, prices: Array, budget: float) -> None:
        """Newton's method on flows and prices together, from predicted flows.

        As the flow in a pipe crosses zero its H leaps, while the flow itself stays smooth.
        """
        dual = self._dual
        start = prices.copy()
        dual.expect(self._flows.predict())
        dual.evaluate(prices, roughly=True)
        first_norm = dual.norm
        most_solves = min(budget, _ROUGH_LIMIT)
        while dual.above and dual.norm < 10 * first_norm and self._iterations < most_solves:
            accuracy = self._accuracy(0.05)
            # The first solve factorises. Later ones do so only if the old factor does not serve.
            aimed = self._iterations > 0 and dual.aim_through_old_factor(accuracy, int(2 * self._update_cost))
            if not aimed:
                self._refresh()
                dual.aim(accuracy)
            self._iterations += 1
            dual.evaluate(prices, 1.0, roughly=True)
            if 0 < dual.above <= _FEW * self._shape[0]:
                dual.aim_locally()
                dual.evaluate(prices, 1.0, roughly=True)
        if not dual.norm < first_norm and dual.above:
            prices[:] = start
        dual.evaluate(prices)

    def _refresh(self, prices: Array | None = None) -> None:
        """Factorise anew. If the prices drift, do so at the prices expected midway through the factor's life."""
        drift = self._predictor.drift() if prices is not None and self._update_cost else None
        if prices is not None and drift is not None:
            self._dual.evaluate(prices + _AHEAD * min(self._age, _LIFE) * drift)
            self._dual.linearise()
            self._dual.evaluate(prices)
        else:
            self._dual.linearise()
        self._age = 0
        self._spent = 0
        self._due = not self._update_cost

    def _accuracy(self, share: float = 1e-3) -> float:
        """An iterative solve need not beat the error of the linear model itself."""
        return max(0.7 * self._dual.tolerance, share * self._dual.norm / self._shape[0] ** 0.5)

    def _aim(self) -> None:
        self._dual.aim(self._accuracy())
        self._iterations += 1

    def _correct(self, prices: Array, budget: float) -> bool:
        """Full steps with the factor at hand, for as long as they pay. Returns whether the step is finished."""
        dual = self._dual
        if not dual.norm < np.inf:
            return False
        if self._due and budget:
            self._refresh(prices)
        dual.secants.count = 0
        while dual.above and self._iterations < budget:
            before = dual.norm
            self._aim()
            dual.evaluate(prices, 1.0)
            if not dual.norm < before:
                dual.evaluate(prices, -1.0)
                with np.errstate(all="ignore"):
                    self._search(prices)
                return False
            slow = dual.norm > _CONTRACTION * before
            if dual.above and self._update_cost:
                if dual.above <= _FEW * self._shape[0] and not self._costs.signed:
                    dual.aim_locally()
                    dual.evaluate(prices, 1.0)
                else:
                    dual.secants.learn(dual.direction, dual.imbalance)
            if dual.above and (slow or not dual.norm < _CONTRACTION * before):
                return False
        return True

    def _search(self, prices: Array) -> None:
        """Go along the Newton direction to near the minimum of the convex dual, whose slope is −directionᵀZ."""
        dual = self._dual
        start = prices.copy()
        before = dual.norm
        descent = float(dual.direction @ dual.imbalance)
        too_short = 0.0
        too_long = 1.0
        length = 1.0
        for _ in range(100):
            prices[:] = start
            dual.evaluate(prices, length)
            slope = float(dual.direction @ dual.imbalance)
            if self._costs.signed:  # the dual is a saddle, but a Newton step still lowers the imbalance
                if dual.norm < before:
                    return
                length /= 2
                continue
            whole_step_serves = length == 1 and (dual.norm < before / 2 or slope >= 0)
            near_minimum = 0 <= slope <= descent / 2
            if whole_step_serves or near_minimum:
                return
            if slope > 0:
                too_short = length
            else:
                too_long = length
            shrinkage = 2 if too_long > 0.2 else 10
            length = (too_short + too_long) / 2 if too_short else too_long / shrinkage
        prices[:] = start
        dual.evaluate(prices, too_short)

    def _require_feasible(self, supply: Any, prices: Array | None) -> None:
        """Prices that run away split the nodes along an overloaded cut. Without them, the LP decides."""
        if self._unlimited:
            return
        values = self._network.node_values(supply, "the supply")
        values -= values.mean()
        if prices is None:
            cut = CutFinder(self._network)(values)
        else:
            cut = worst_level_cut(self._network, values, prices[self._dual.solver.position])
        # One-way lines with nothing to carry come as near to zero as the tolerance asks.
        idle = cut.capacity == 0 and cut.utilisation == 1
        if cut.utilisation >= 1 and not idle:
            raise InfeasibleError(f"the supply is infeasible: {cut}")

    def _neutral_prices(self, supply: Any) -> Array:
        if not self._open_ended:
            return np.zeros(self._shape)
        size = float(np.abs(self._network.node_values(supply, "the supply")).max())
        return finite_prices(self._network.with_costs(self._costs), np.zeros(self._shape), size or 1.0)

    def _newton(self, prices: Array, supply: Any, budget: float) -> None:
        """Damped Newton, which converges from anywhere if the supply is feasible."""
        dual = self._dual
        best_residual = np.inf
        for restart in (False, True):
            if restart or not dual.norm < np.inf:
                prices[dual.solver.position] = self._neutral_prices(supply)
                dual.evaluate(prices)
            least_norm = np.inf
            stalled = 0
            for _ in range(_NEWTON_LIMIT):
                if not dual.above or self._iterations >= budget:
                    return
                before = dual.norm
                self._refresh()
                self._aim()
                self._search(prices)
                if not dual.norm < before / 2:
                    self._require_feasible(supply, prices)
                if dual.norm < before / 4 and self._update_cost and self._correct(prices, budget):
                    return
                # Far from the optimum the imbalance may rise while the dual falls. Only tiny steps mean rounding.
                tiny = np.abs(dual.direction).max() <= 1e-9 * np.abs(prices).max()
                stalled = stalled + 1 if tiny and dual.norm >= least_norm else 0
                least_norm = min(least_norm, dual.norm)
                best_residual = min(best_residual, float(np.abs(dual.imbalance).max()))
                if stalled > 8 or not dual.norm < np.inf:
                    break
        self._require_feasible(supply, None)
        raise RunError(
            f"the tracker stalls at a residual of {best_residual:.3g}, above its tolerance of {self.tolerance:g}. "
            "If that is the rounding error at this scale of flows and prices, raise the tolerance"
        )


def optimal_prices(network: Network, supply: Array) -> Array:
    """Prices that are optimal to rounding, for a controller that starts there."""
    supply = supply - supply.mean()
    bounds = np.abs([network.costs.lower, network.costs.upper])
    # A supply that starts from zero may be mere rounding, finer than g resolves within its bounds.
    widest_bound = bounds[np.isfinite(bounds)].max(initial=0)
    typical_flow = Units.of(network, float(np.abs(supply).max())).flow
    unit = max(typical_flow, 1e-7 * widest_bound)
    tracker = Tracker(network, 1e-7 * unit)
    tracker.step(supply)
    # Where they can be had, four more digits keep this error below an integrator's.
    tracker.tolerance = 1e-11 * unit
    return tracker.step(supply, max_iterations=4).prices
