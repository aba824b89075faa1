"""The proof that flows are optimal, from the primal costs alone and outside any solver."""

from dataclasses import dataclass

import numpy as np

from priceflow.problem.flow import Problem
from priceflow.validation.arrays import Array

KKT_TOLERANCE = 1e-8
# A flow stands for the real numbers this close to it. Beside a pole, P′ can leap from one float to the next.
_ULPS = 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """Flows and prices that have yet to pass the certificate.

    The prices are `prices` + `remainders`.

    Behind a dear edge all prices are large, and one float each cannot hold the small difference across a cheap one.
    """

    flows: Array
    prices: Array
    remainders: Array
    iterations: int = 0

    def differences(self, problem: Problem) -> Array:
        return problem.differences(self.prices) + problem.differences(self.remainders)

    def moved(self, flows: Array, change: Array) -> "Candidate":
        """With other flows, and `change` added to the prices without rounding (Knuth's two-sum)."""
        total = self.prices + change
        part = total - self.prices
        lost = (self.prices - (total - part)) + (change - part) + self.remainders
        prices = total + lost
        return Candidate(flows, prices, lost - (prices - total), self.iterations)


def marginal_range(problem: Problem, flows: Array) -> tuple[Array, Array]:
    """P′ just below and just above the flows. It is infinite at a bound."""
    near = _ULPS * np.spacing(np.abs(flows))
    below = flows - near
    above = flows + near
    return (
        np.where(below <= problem.lower, -np.inf, problem.gradient(below)),
        np.where(above >= problem.upper, np.inf, problem.gradient(above)),
    )


def _chord_slopes(problem: Problem, x: Array, misses: Array, reach: float) -> Array:
    """How fast each curved P′ rises over the distance `reach`, in the direction in which the prices pull.

    Near a bound the curvature is huge, but it falls away at once. It would let any miss pass for a tiny flow.
    """
    count = problem.costs.size
    flows = x[:count]
    curvature = np.abs(problem.costs.curvature(flows))
    # Far from a bound the two agree, and only the curvature is free of rounding.
    near_bound = np.minimum(flows - problem.costs.lower, problem.costs.upper - flows) < 100 * reach
    if not near_bound.any():
        return curvature
    further = flows + np.where(misses[:count] > 0, reach, -reach)
    chords = np.abs((problem.costs.gradient(further) - problem.costs.gradient(flows)) / (further - flows))
    return np.where(near_bound, np.fmin(curvature, chords), curvature)


def _level_scales(problem: Problem, line_scales: Array) -> Array:
    """A level has no cost of its own, so it takes the least scale among the lines at its two ends."""
    count = problem.costs.size
    at_nodes = np.full(problem.size, np.inf)
    for ends in problem.links[:, :count]:
        np.minimum.at(at_nodes, ends, line_scales)
    return at_nodes[problem.links[:, count:]].min(axis=0)


def kkt_residual(problem: Problem, supply: Array, candidate: Candidate, supply_size: float = 0.0) -> float:
    """The worst relative violation of Bλ + p = 0 and ∇P(λ) = Bᵀζ, or infinity past a bound.

    Stationarity is measured twice. One measure is a price, beside the largest in the network. The other is on each
    edge's own scale: the change of its flow that would restore it. That keeps a cheap edge from hiding a large error
    behind a dear one. The scales come from the answer itself, never from the bounds. `supply_size` gives one where a
    varying supply passes through zero.
    """
    x = candidate.flows
    count = problem.costs.size
    if not ((problem.lower <= x) & (x <= problem.upper)).all():
        return np.inf
    size = max(np.abs(x[:count]).max(), 1e-3 * supply_size, 1e-150)
    imbalance = problem.imbalance(x, supply)
    if problem.over_time:
        imbalance = imbalance[1:]  # node 0 holds the sum of all steps
    else:
        size = max(size, np.abs(supply).max())
    with np.errstate(all="ignore"):
        marginal = np.abs(problem.gradient(x))
        differences = candidate.differences(problem)
        misses = differences - np.clip(differences, *np.sort(marginal_range(problem, x), axis=0))
        slopes = _chord_slopes(problem, x, misses, KKT_TOLERANCE * size)
        own_scales = slopes * size
        if len(x) > count:
            own_scales = np.append(own_scales, _level_scales(problem, np.maximum(own_scales, marginal[:count])))
        residuals = [
            np.abs(imbalance).max() / size,
            np.abs(misses).max() / max(marginal.max(), slopes.min() * size),
            np.abs(misses / own_scales).max(),
        ]
    return float(np.max(residuals)) if np.isfinite(residuals).all() else np.inf
