"""When a lower bound may replace several outcomes of a step by their mean.

By Jensen's inequality that lowers the expected cost if the least cost from that step on is convex in what is averaged.
It is convex in the right-hand sides and the bounds of the horizon problem, as long as its costs stay the same. So:

- Tolls are never averaged.
- A line that its limits shut pays nothing, while a curved cost need not vanish at zero. On such a line, an outcome of
  zero is never averaged with others.
- A table's values may be averaged only if those bounds are linear in them. What a node owes is so for a value that
  keeps its sign, as Poisson and normal ones do. A limit that is eased for a store which starts outside it is not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.problem.steps import Steps
from priceflow.supply.distributions import Distribution
from priceflow.validation import limits
from priceflow.validation.errors import NotApplicable

MOST_OUTCOMES = 20_000
_NEGLIGIBLE_CHANCE = 1e-15


class Factor(NamedTuple):
    """An independent part of a step's outcome. One that `is_listed` by the user is kept whole.

    Of any other, the `distribution` has one column, and stands for infinitely many values. It may be grouped further,
    unless there is an `obstacle`. With the chance `shutting`, its value is zero, and that changes a line's cost.
    """

    distribution: Distribution
    is_listed: bool
    obstacle: str = ""
    shutting: float = 0.0


def pays_when_idle(network: Network) -> np.ndarray:
    """A mask of the lines that are cheaper shut than open with no flow, or dearer."""
    with np.errstate(all="ignore"):
        return network.costs.unbounded().value(np.zeros(len(network.edges))) != 0


def _without_zero(distribution: Distribution, chance: float) -> Distribution:
    """Given that the value is not zero. The lowest groups hold the `chance` of that, and keep their sums."""
    order = np.abs(distribution.values[:, 0]).argsort(kind="stable")
    values, masses = distribution.values[order], distribution.probabilities[order]
    left = np.clip(masses.cumsum() - chance, 0, masses)
    kept = (left > 0) & (values[:, 0] != 0)
    return Distribution(values[kept] * (masses[kept] / left[kept])[:, None], left[kept] / left[kept].sum())


def _in_groups(factor: Factor, count: int) -> Distribution:
    distribution = factor.distribution
    if factor.shutting > _NEGLIGIBLE_CHANCE:
        rest = _in_groups(Factor(_without_zero(distribution, factor.shutting), False), max(count - 1, 1))
        chances = np.append(factor.shutting, (1 - factor.shutting) * rest.probabilities)
        return Distribution(np.vstack([[0.0], rest.values]), chances)
    if factor.is_listed or len(distribution.values) <= count:
        return distribution
    return Distribution.equal(distribution.strata(count))


def grouped(factors: Sequence[Factor], most: int) -> list[Distribution]:
    """Distributions with about this many joint outcomes, whose least expected cost is no higher than the true one."""
    for factor in factors:
        if factor.obstacle and not factor.is_listed:
            raise NotApplicable(
                f'a bound needs every outcome of {factor.obstacle}, so list them with random = "outcomes"'
            )
    listed = math.prod(len(factor.distribution.values) for factor in factors if factor.is_listed)
    others = sum(not factor.is_listed for factor in factors)
    count = max(int((most / listed) ** (1 / max(others, 1)) + 1e-9), 1)
    groups = [_in_groups(factor, count) for factor in factors]
    combinations = math.prod(len(group.values) for group in groups)
    limits.require(combinations, MOST_OUTCOMES, "combinations of outcomes in one step", "List them in one table")
    return groups


def may_be_averaged(network: Network, outcomes: Steps) -> bool:
    """Whether these outcomes of one step differ only in the right-hand sides and the bounds of its problem."""
    is_sometimes_shut = (outcomes.open_times != outcomes.open_times[0]).any(axis=0)
    return bool((outcomes.paid == outcomes.paid[0]).all() and not (is_sometimes_shut & pays_when_idle(network)).any())
