"""How many passes stochastic dual dynamic programming makes, and which."""

from collections.abc import Callable
from itertools import count

import numpy as np

from priceflow.solvers.cost_to_go import CostToGo, StagedProblem
from priceflow.validation.streams import Stream

# One pass in this many explores the outcomes, however rare they are.
_EXPLORING = 4
# A policy is trained until this many passes in a row have taught it nothing.
_PATIENCE = 10
# Early spills matter if they save this share of the cost, on average over so many runs.
_MATERIAL = 1e-4
_TRIALS = 10


def make_passes(
    costs: CostToGo,
    rng: np.random.Generator,
    most: int | None,
    patience: int,
    has_gained: Callable[[bool], bool] = bool,
) -> bool:
    """Make up to the `most` passes, and return whether they have stalled before that.

    They stall once `patience` passes have gained nothing, and every outcome has been drawn since the last gain. So a
    rare, dear outcome cannot go unnoticed. `has_gained` is told after each pass whether that found a new cut.
    """
    idle = 0
    for number in count(1) if most is None else range(1, most + 1):
        idle += 1
        if has_gained(costs.improve(rng, exploring=idle > patience or number % _EXPLORING == 0)):
            idle = 0
            costs.forget_visits()
        if idle >= patience and costs.has_visited_all:
            return True
    return False


def counts_on_early_spills(costs: CostToGo) -> bool:
    """Whether the cuts rely on spills below `max`, which the plant does not make."""
    rng = Stream.SPILL_TRIALS.generator(0)
    gain = np.mean([costs.gain_from_early_spills(rng) for _ in range(_TRIALS)])
    return bool(gain and gain > _MATERIAL * abs(costs.lower_bound()))


def trained_policy(problem: StagedProblem, passes: int) -> CostToGo:
    """As `mpc` does, it first tries the true prices, and then ones that deter early spills if it needs to."""
    costs = CostToGo(problem, "policy")
    train(costs, passes)
    if counts_on_early_spills(costs):
        costs = CostToGo(problem, "policy without early spills")
        train(costs, passes)
    return costs


def train(costs: CostToGo, passes: int | None) -> None:
    make_passes(costs, Stream.LEARNING.generator(0), passes, _PATIENCE)
