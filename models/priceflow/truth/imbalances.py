"""The shortages and spills that no operation avoids."""

from dataclasses import replace

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import Linear
from priceflow.plant.record import Imbalance, imbalances
from priceflow.problem.expansion import state
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.solvers.units import Units
from priceflow.solvers.warm_highs import HighsSolver
from priceflow.validation.arrays import Array


def _counting(horizon: Horizon) -> Horizon:
    """The horizon in which nothing costs but the amounts that are lacking or spilled, unless they are free of charge.

    Where there is a choice, they fall on the node with the demand or the supply, and as late as they can.
    """
    network, steps, penalties = horizon.network, horizon.steps, horizon.penalties
    assert penalties is not None
    earliness = np.linspace(1e-3, 0, len(horizon))[:, None]
    shortage = np.sign(penalties.shortage) * (1 + earliness + 1e-2 * (steps.supplied >= 0))
    spill = np.sign(penalties.spill) * (1 + earliness + 1e-2 * (steps.supplied <= 0))
    ends = Ends(penalties.ends.goal, 0.5 * np.sign(penalties.ends.below), 0.5 * np.sign(penalties.ends.above))
    nothing = np.zeros(len(network.nodes))
    return replace(
        horizon.with_steps(paid=np.zeros(steps.paid.shape)),
        network=network.with_costs(EdgeCosts.of(Linear(), len(network.edges))),
        kinds=horizon.kinds.changed(holding=nothing, backlog=nothing, price=nothing),
        penalties=Penalties(shortage, spill, ends),
    )


def least_imbalances(horizon: Horizon, times: Array) -> list[Imbalance]:
    """The least that must be lacking or spilled in all, whatever that costs."""
    flow = Units.of_horizon(horizon).flow
    expansion, problem, supply = state(_counting(horizon))
    x = HighsSolver(Units(flow, 1.0)).solve(problem, supply).x
    least = expansion.operation(x * (problem.all_tolls > 0))
    lacking = np.vstack([least.lacking, least.misses])
    return imbalances(
        horizon.network.nodes, times, lacking, -lacking, np.full(len(least.misses), 1e-7 * flow * expansion.unit)
    )
