"""The certified optimum of a horizon problem."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from priceflow.network.graph import components
from priceflow.problem.expansion import Operation, state
from priceflow.problem.flow import Problem
from priceflow.problem.horizon import Horizon
from priceflow.solvers.certified import certified_optimum
from priceflow.solvers.feasibility import Forced, any_operation, require_minimum
from priceflow.solvers.ipopt import IpoptSolver
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError


@dataclass(frozen=True, eq=False)
class Optimum:
    """The cheapest operation over a horizon.

    A row for each step: the `prices` of the nodes, and a mask of the lines that are `forced` onto a bound.

    Where lines may be forced, what they pay is for the plant's account to say. There is then no `cost`.
    """

    operation: Operation
    prices: Array
    forced: np.ndarray
    residual: float
    method: str
    iterations: int = 0
    cost: float | None = None


def _joined_prices(problem: Problem, free: np.ndarray, forced: Forced, prices: Array) -> Array:
    """The free variables fix the prices of each part that they connect, but only up to a constant.

    The constants must let the prices hold each forced variable on its bound, against its toll. Of all that do, these
    press the least. So they value what a run leaves in store as the lines' tolls do, and no higher.
    """
    from scipy.optimize import linprog

    parts = components(problem.size, *problem.links[:, free])
    pressed = np.flatnonzero((forced.low != forced.high) & (problem.differences(parts) != 0))
    if not len(pressed):
        return prices
    tolls = problem.all_tolls.copy()
    tolls[: problem.costs.size] += problem.costs.linear
    signs = np.where(forced.high[pressed], 1.0, -1.0)
    pressure = signs * (problem.differences(prices) - tolls)[pressed]
    tails, heads = parts[problem.links[:, pressed]]
    rows = np.tile(np.arange(len(pressed)), 2)
    shape = len(pressed), parts.max() + 1
    gains = sparse.csr_array((np.append(signs, -signs), (rows, np.append(heads, tails))), shape=shape)
    bounds = np.tile([-np.inf, np.inf], (gains.shape[1], 1))
    bounds[parts[0]] = 0
    scale = float(np.abs(pressure).max()) or 1.0
    result = linprog(gains.sum(axis=0), A_ub=-gains, b_ub=pressure / scale, bounds=bounds)
    if result.status:
        raise RunError(f"the plan's prices could not be completed: {result.message}")
    return prices + scale * result.x[parts]


def _within_limits(horizon: Horizon, units: Units) -> Optimum:
    """Forced variables are fixed, so that the rest has a solution inside its bounds."""
    feasible = any_operation(horizon)
    if feasible is None:
        raise InfeasibleError("no flows keep the limits")
    if horizon.network.costs.open_ended.any():
        require_minimum(horizon)
    expansion, problem, supply = state(horizon)
    x = expansion.variables(feasible)
    forced = Forced.of(problem, supply, x)
    free = (problem.weights > 0) & ~forced.mask
    fixed = np.select([forced.low, forced.high], [problem.lower, problem.upper], 0.0)
    x = np.where(free, x, fixed)
    prices = np.zeros(problem.size)
    residual = 0.0
    method = "highs"  # it has found the forced flows, which may be all
    if free[expansion.flows].any():
        solver = IpoptSolver(problem.keeping(free), units)
        supply_size = float(np.abs(horizon.steps.supplied).max()) / expansion.unit
        found, residual = solver.certified(problem.imbalance(fixed, supply), supply_size or units.flow)
        x[free] = found.flows
        prices = found.prices
        method = "ipopt"
    prices = _joined_prices(problem, free, forced, prices)[expansion.copies]
    if not horizon.kinds.reservoirs.any():
        prices -= prices.mean()
    return Optimum(expansion.operation(x), prices, expansion.by_step(forced.mask, expansion.flows), residual, method)


def _at_penalties(horizon: Horizon, units: Units, pyomo: bool) -> Optimum:
    if horizon.network.costs.open_ended.any():
        require_minimum(horizon)
    expansion, problem, supply = state(horizon)
    try:
        answer, residual, method = certified_optimum(problem, supply, units, pyomo=pyomo)
    except RunError:
        require_minimum(horizon)
        raise
    operation = expansion.operation(answer.x)
    cost = float(expansion.unit * problem.cost_terms(answer.x).sum() + horizon.kinds.price @ horizon.start)
    never = np.zeros(operation.flows.shape, dtype=bool)
    return Optimum(operation, answer.prices[expansion.copies], never, residual, method, answer.iterations, cost)


def cheapest(horizon: Horizon, units: Units, *, pyomo: bool = False) -> Optimum:
    """Raises InfeasibleError if there is no solution. With `pyomo`, Ipopt solves even a linear problem."""
    return _at_penalties(horizon, units, pyomo) if horizon.penalties else _within_limits(horizon, units)
