"""An enforced plant as the problem in stages that the bound solves. It is told of every outage."""

import math
from collections.abc import Callable
from dataclasses import replace

from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.grouping import may_be_averaged
from priceflow.problem.steps import Outcomes, Steps, mean_steps, owing, usable
from priceflow.solvers.cost_to_go import CostToGo, StagedProblem
from priceflow.truth.cheapest import cheapest
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

_OUTCOMES = 200


def _as_stage(plant: EnforcedPlant, k: int, outcomes: Steps, open_times: Array) -> Steps:
    """Outcomes of step k over all nodes, in the form that `CostToGo` takes."""
    true = plant.steps.take(slice(k, k + 1))
    paid = outcomes.tolls + (true.paid - true.tolls)
    outcomes = usable(replace(outcomes, open_times=open_times, paid=paid), plant.inner_bounds)
    # What a node owes for a random `min` depends on two steps. With no such limit, the cost can only be lower.
    if not len(plant.uncertain_tables.uncertain("lowest")):
        outcomes = owing(plant.network, plant.kinds.leak, outcomes, plant.limits.lowest[[k]])
    return outcomes.at_nodes(plant.plant.reduction.kept)


def staged(plant: EnforcedPlant, tick: Callable[[], None]) -> StagedProblem:
    """Its least expected cost is no higher than the plant's. `tick` is called at each step."""
    open_times = plant.plant.open_times_of_steps(plant.times)
    outcomes = []
    for k, own_times in enumerate(open_times):
        tick()
        steps, probabilities = plant.outcomes(k, -1, _OUTCOMES, bounding=True)
        outcomes.append(Outcomes(_as_stage(plant, k, steps, own_times), probabilities))
    typical = replace(plant.typical_steps, open_times=open_times).at_nodes(plant.plant.reduction.kept)
    whole = replace(plant.horizon(), steps=typical)
    return StagedProblem(whole, outcomes, plant.network.efficiency * plant.pipeline)


def cost_on_the_means(plant: EnforcedPlant, problem: StagedProblem) -> float:
    """That of the plan in which each step has the mean of its outcomes, if that is a lower bound, and else −∞."""
    if not all(may_be_averaged(plant.network, steps) for steps, _ in problem.outcomes):
        return -math.inf
    horizon = plant.horizon_of(mean_steps(problem.outcomes))
    try:
        optimum = cheapest(horizon, plant.solver_units(horizon))
    except RunError:
        return -math.inf
    assert optimum.cost is not None
    certified_gap = max(optimum.residual, 1e-14) * (abs(optimum.cost) + plant.cost_scale(optimum.prices))
    return optimum.cost - certified_gap


def state_of(costs: CostToGo, plant: EnforcedPlant, levels: Array, pipeline: Array) -> Array:
    return costs.state(levels[plant.plant.reduction.kept], plant.network.efficiency * pipeline)


def policy_cost(costs: CostToGo, drawn: EnforcedPlant) -> float:
    """What it costs to take the cheapest flows at the learned prices in each step, on a plant with other draws."""
    levels = drawn.start
    pipeline = drawn.pipeline.copy()
    cost = 0.0
    for k, own_times in enumerate(drawn.plant.open_times_of_steps(drawn.times)):
        step = _as_stage(drawn, k, drawn.steps.take(slice(k, k + 1)), own_times)
        flows, _ = drawn.cut(k, costs.flows(k, step, state_of(costs, drawn, levels, pipeline)))
        move = drawn.advance(k, levels, pipeline, flows)
        levels = move.levels
        cost += move.cost
    return cost + drawn.final_cost(levels)
