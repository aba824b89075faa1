"""The optimum of one instant, where bounds are hard or goods are lost on the way."""

from dataclasses import replace

import numpy as np

from priceflow.network.kinds import Junction, Kinds, Reservoir
from priceflow.network.reduction import Reduction
from priceflow.network.solution import Solution
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.problem.penalties import AmplePenalty, dearest_marginals
from priceflow.problem.steps import Steps, inner_bounds, just_inside
from priceflow.solvers.units import Units
from priceflow.truth.certifier import Certified
from priceflow.truth.cheapest import cheapest
from priceflow.truth.imbalances import least_imbalances
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError


def _resting_kinds(reduction: Reduction) -> Kinds:
    """Every node must balance, except the reservoir. Without one, the largest store makes up any losses."""
    nodes = reduction.network.nodes
    listed: dict[str, Junction | Reservoir] = dict.fromkeys(nodes, Junction())
    if reduction.shares.any():
        listed[nodes[int(reduction.shares.argmax())]] = Reservoir()
    return Kinds(nodes, listed)


def _priced(horizon: Horizon, price: float) -> Horizon:
    prices = np.full(len(horizon.start), price)
    nothing = np.zeros(len(prices))
    return replace(horizon, penalties=Penalties(prices, prices, Ends(nothing, nothing, nothing)))


def hard_optimum(
    reduction: Reduction, supply: Array, working: np.ndarray, tariff: Array | None, lower: Array, upper: Array
) -> Certified:
    """It is one step of the enforced plant, in which a shortage or a spill is too dear to be chosen.

    With those variables, Ipopt has an interior to work in even where the flows are forced onto their bounds.
    """
    network = reduction.network
    tolls = network.costs.all_tolls + (0.0 if tariff is None else reduction.tolls(tariff))
    flow = float(np.abs(supply).max()) or 1.0
    marginals = dearest_marginals(network.costs, tolls[None], float(np.abs(supply).sum()) or flow)
    working = working & ((lower != 0) | (upper != 0))
    least, most = just_inside(lower, upper, inner_bounds(network, flow))
    nothing = np.zeros((1, len(supply)))
    step = Steps(
        lengths=np.ones(1),
        supplied=supply[None],
        tolls=tolls[None],
        lower=least[None],
        upper=most[None],
        open_times=1.0 * working[None],
        paid=tolls[None],
        lowest=nothing,
        highest=nothing,
    )
    horizon = Horizon(network, _resting_kinds(reduction), step, start=nothing[0])
    if faults := least_imbalances(_priced(horizon, 1.0), np.arange(2.0)):
        phrases = [f"{fault.node!r} has a {fault.kind} of {fault.amount:.6g}" for fault in faults[:5]]
        raise InfeasibleError(f"the supply is infeasible: within the bounds, {' and '.join(phrases)}")
    units = Units.of_horizon(horizon)
    for factor in (1.0, 1e2, 1e4, 1e6):
        optimum = cheapest(_priced(horizon, factor * AmplePenalty(network, 0.0)(marginals)), units, pyomo=True)
        imbalance = float(np.abs(optimum.operation.lacking).max())
        if imbalance <= 1e-7 * units.flow:
            prices = optimum.prices[0]
            if reduction.ground is None and not (network.efficiency < 1).any():
                prices -= prices.mean()
            flows = optimum.operation.flows[0]
            solution = Solution(flows, reduction.prices(prices, tariff), imbalance, optimum.iterations)
            return Certified(solution, optimum.residual, optimum.method)
    raise RunError("the supply can only be met with a flow at which its cost is all but infinite")
