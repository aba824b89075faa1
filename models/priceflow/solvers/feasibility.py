"""Whether the horizon problem has a solution, and which of its variables are the same in all of them.

A line that every solution forces onto its bound has an infinite cost there. So it counts as shut for that step: it
pays its tolls alone, in the plan and in every run.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from priceflow.problem.expansion import Operation, state
from priceflow.problem.flow import Problem
from priceflow.problem.horizon import Horizon
from priceflow.solvers.highs import Numbers, Programme
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError, listing

# A long horizon is first tried in stretches of this many steps.
_STRETCH = 200
# As shares of the largest supply or level: how far a solution may be from feasible, and how near is on a bound.
_FEASIBLE = 1e-9
_ON_BOUND = 1e-11


def _scale(supply: Array) -> float:
    return float(np.abs(supply[1:]).max()) or 1.0


def linear_programme(problem: Problem, supply: Array, prices: Array) -> Array | None:
    """The cheapest solution at these linear `prices`, or None if there is none."""
    scale = _scale(supply)
    numbers = Numbers(prices, problem.lower / scale, problem.upper / scale, -supply[1:] / scale)
    try:
        return scale * np.array(Programme(problem.matrix[1:], numbers).solve().col_value)
    except InfeasibleError:
        return None


def _at_once(horizon: Horizon) -> Operation | None:
    expansion, problem, supply = state(horizon)
    if horizon.end is not None:
        past = np.maximum(horizon.steps.lowest[-1] - horizon.end, horizon.end - horizon.steps.highest[-1])
        if past.max() > _FEASIBLE * _scale(supply) * expansion.unit:
            return None
    x = linear_programme(problem, supply, np.zeros(len(problem.weights)))
    return None if x is None else expansion.operation(x)


def _in_stretches(horizon: Horizon) -> Operation | None:
    """Each stretch ends at its resting levels if it can. This may fail although the whole has a solution."""
    count = len(horizon)
    parts: list[Operation] = []
    levels = horizon.start
    for first in range(0, count, _STRETCH):
        stop = first + _STRETCH
        resting = horizon.kinds.resting(levels + horizon.steps.supplied[first:stop].sum(axis=0))
        ends = [resting, None] if stop < count else [horizon.end]
        attempts = (_at_once(horizon.part(first, stop, start=levels, end=end)) for end in ends)
        found = next(filter(None, attempts), None)
        if found is None:
            return None
        parts.append(found)
        levels = found.levels[-1]
    all_flows = np.vstack([part.flows for part in parts])
    all_levels = np.vstack([part.levels for part in parts])
    return Operation(all_flows, all_levels, np.zeros(all_levels.shape), np.zeros(len(levels)))


def any_operation(horizon: Horizon) -> Operation | None:
    """Some way to keep all bounds and limits, or None. One programme's time would grow as the square of the steps."""
    found = _in_stretches(horizon) if len(horizon) > _STRETCH else None
    return found or _at_once(horizon)


@dataclass(frozen=True, eq=False)
class Forced:
    """Masks of the variables that are on their lower and on their upper bound in every solution."""

    low: np.ndarray
    high: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        return self.low | self.high

    @staticmethod
    def of(problem: Problem, supply: Array, x: Array) -> "Forced":
        """From any one solution x. A variable can leave its bound only around a cycle of others that can move too."""
        live = problem.weights > 0
        near = np.minimum(_ON_BOUND * _scale(supply), 1e-3 * (problem.upper - problem.lower))
        can_rise = live & (x < problem.upper - near)
        can_fall = live & (x > problem.lower + near)
        tails, heads = np.hstack([problem.links[:, can_rise], problem.links[::-1, can_fall]])
        graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), shape=(problem.size, problem.size))
        _, parts = connected_components(graph, connection="strong")
        stuck = live & ((parts[problem.links[0]] != parts[problem.links[1]]) | (problem.lower == problem.upper))
        return Forced(stuck & ~can_fall, stuck & ~can_rise)


def forced_flows(horizon: Horizon) -> np.ndarray | None:
    """For each step, a mask of the lines that are forced. None if the problem has no solution."""
    operation = any_operation(horizon)
    if operation is None:
        return None
    expansion, problem, supply = state(horizon)
    forced = Forced.of(problem, supply, expansion.variables(operation))
    return expansion.by_step(forced.mask, expansion.flows)


def require_minimum(horizon: Horizon) -> None:
    """Refuses a cost that falls for ever. A barrier with no upper bound does, unless its round trip costs a toll."""
    expansion, problem, _ = state(horizon)
    open_ended = np.append(problem.costs.open_ended, np.zeros(len(problem.weights) - problem.costs.size, dtype=bool))
    # The directions in which a solution can go on for ever without its cost's curving upwards.
    endless = open_ended | ~problem.curved
    upper = np.where(endless & np.isinf(problem.upper), 1.0, 0.0)
    lower = np.where(endless & np.isinf(problem.lower), -1.0, 0.0)
    directions = replace(problem, weights=np.sign(problem.weights), lower=lower, upper=upper)
    # A faint barrier must not set the scale on which its own tolls are told from zero.
    own_tolls = np.abs(problem.all_tolls[open_ended])
    typical_toll = np.median(own_tolls[own_tolls > 0]) if own_tolls.any() else 0.0
    tolls = problem.all_tolls / max(Units.of_horizon(horizon).price, typical_toll)
    # The solver resolves prices to 1e-7, so a toll of 1e-9 of a typical price is made to count.
    prices = 1e4 * directions.weights * (tolls - 1e-9 * open_ended)
    trip = linear_programme(directions, np.zeros(problem.size), prices)
    if trip is None or prices @ trip >= -1e-6:
        return
    used = np.abs(expansion.operation(directions.weights * trip).flows).max(axis=0) > 1e-3
    lines = listing(horizon.network.edges[k] for k in np.flatnonzero(used))
    if (used & horizon.network.costs.open_ended).any() and not trip[expansion.shortages.start :].any():
        raise RunError(
            f"the cost has no minimum: the lines {lines} lie on a round trip with no upper bound and no toll to pay. "
            "Give one of them a finite `upper`"
        )
    if not used.any():
        raise RunError("the cost has no minimum: a store with no limit is worth more than its `shortage` or `spill`")
    raise RunError(
        f"the cost has no minimum: more flow on {lines} always pays. Give one of them a finite bound, "
        "or raise `shortage` and `spill` above what such a flow earns"
    )
