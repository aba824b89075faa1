"""The units in which the solvers work. They make tolerances independent of the user's units."""

from dataclasses import dataclass

import numpy as np

from priceflow.network.graph import Network
from priceflow.problem.horizon import Horizon
from priceflow.validation.arrays import Array

# Sizes that are over this many times the smallest are not typical.
_SPREAD = 1e3
# What is below this, and below this share of the other numbers of its kind, is taken for a rounding residue.
_RESIDUE = 1e-10


def _sizes(*values: Array) -> Array:
    sizes = np.abs(np.concatenate(values, axis=None))
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _middle(sizes: Array) -> float:
    return float(np.sort(sizes)[(len(sizes) - 1) // 2]) if len(sizes) else 0.0


def _typical(sizes: Array, hints: Array) -> float:
    """The largest of the `sizes` that does not dwarf the others. Without any, it is the middle of the `hints`.

    A unit that is too small costs a solver some iterations. One that is too large hides whole nodes in its tolerance.
    """
    residue = _RESIDUE * min(np.append(sizes, hints).max(initial=0), 1.0)
    sizes = sizes[sizes > residue]
    if not len(sizes):
        return _middle(hints[hints > residue]) or 1.0
    return float(sizes[sizes <= _SPREAD * sizes.min()].max())


def _rises(network: Network, flow: float) -> Array:
    """How much each edge's marginal cost rises over a flow of this size."""
    costs = network.costs
    start = costs.start(flow)
    low, high = (start + np.clip((bound - start) / 2, -flow, flow) for bound in (costs.lower, costs.upper))
    return (costs.gradient(high) - costs.gradient(low)) / 2


@dataclass(frozen=True)
class Units:
    """The size of a typical flow, and of the price difference that drives one."""

    flow: float
    price: float

    @staticmethod
    def of(network: Network, supply_size: float) -> "Units":
        """For one instant of a network whose costs are strictly convex."""
        costs = network.costs

        def typical_rise(flow: float) -> float:
            return float(np.median(_rises(network, flow)))

        # With next to no supply, the costs drive the flows. A Newton step towards their minima bounds how far.
        drive = -costs.gradient(costs.interior)
        step = drive / costs.curvature(costs.interior)
        driven = float(np.abs(np.clip(step, costs.lower - costs.interior, costs.upper - costs.interior)).max())
        # A pipe is nearly flat at zero flow, so that step can be far past what a typical edge would let through.
        while 1e-3 * driven > supply_size and typical_rise(driven) > 10 * np.abs(drive).max():
            driven /= 4
        # The middle of a one-way line is a fair guess at its flow, unless its upper bound only stands for "no limit".
        middle = min(float(np.abs(costs.interior).max()), 1e3 * supply_size or np.inf)
        flow = max(supply_size, middle, float(np.abs(costs.idle).max()), 1e-3 * driven) or 1.0
        price = typical_rise(flow)
        if not 0 < price < np.inf:
            price = float(np.median(costs.curvature(costs.start(flow)))) * flow
        tolls = 0.0 if costs.tolls is None else float(np.abs(costs.tolls).max())
        return Units(flow, max(price, 1e-2 * tolls))

    @staticmethod
    def of_horizon(horizon: Horizon) -> "Units":
        """For a problem with hard bounds or penalties, in which some nodes or edges may dwarf the rest."""
        network, kinds, steps = horizon.network, horizon.kinds, horizon.steps
        step = float(steps.lengths.max())
        peaks = np.abs(steps.supplied[:, ~kinds.reservoirs]).max(axis=0) / step
        stored = np.append(kinds.max - kinds.min, horizon.start * kinds.stores) / step
        flow = _typical(_sizes(peaks), _sizes(steps.lower.min(axis=0), steps.upper.max(axis=0), stored))
        rise = _middle(_sizes(_rises(network, flow)[network.costs.curved]))
        prices = _sizes(np.abs(steps.paid).max(axis=0), step * kinds.holding, kinds.price, np.array([rise]))
        penalties = horizon.penalties
        hints = _sizes(penalties.shortage, penalties.spill) if penalties else np.zeros(0)
        return Units(flow, _typical(prices, hints))
