"""The units in which the solvers work. They make tolerances independent of the user's units."""

from dataclasses import dataclass

import numpy as np

from priceflow.network.graph import Network, components
from priceflow.problem.flow import Problem
from priceflow.problem.horizon import Horizon
from priceflow.validation.arrays import Array

# Sizes that are over this many times the smallest are not typical.
_SPREAD = 1e3
# What is below this, and below this share of the other numbers of its kind, is taken for a rounding residue.
_RESIDUE = 1e-10
# Units serve until they are off by this factor.
_DRIFT = 30.0


def _sizes(*values: Array) -> Array:
    sizes = np.abs(np.concatenate(values, axis=None))
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _middle(sizes: Array) -> float:
    return float(np.sort(sizes)[(len(sizes) - 1) // 2]) if len(sizes) else 0.0


def _typical(table: Array, hints: Array) -> float:
    """The largest size in a table that does not dwarf the others. Without any, it is the middle of the `hints`.

    Each column is a node or an edge. A unit that is too small costs a solver some iterations. One that is too large
    hides whole nodes in its tolerance.
    """
    sizes = np.abs(table)
    residue = _RESIDUE * min(max(sizes.max(initial=0), hints.max(initial=0)), 1.0)
    counts = (sizes > residue).sum(axis=0)
    if not counts.any():
        return _middle(hints[hints > residue]) or 1.0
    columns = np.flatnonzero(counts)
    ordered = np.sort(sizes[:, columns], axis=0)
    middles = ordered[len(ordered) - 1 - counts[columns] // 2, np.arange(len(columns))]
    return float(ordered[ordered <= _SPREAD * middles.min()].max())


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
        stored = np.append(kinds.max - kinds.min, horizon.start * kinds.stores) / step
        bounds = _sizes(steps.lower.min(axis=0), steps.upper.max(axis=0), stored)
        flow = _typical(steps.supplied[:, ~kinds.reservoirs] / step, bounds)
        rise = _middle(_sizes(_rises(network, flow)[network.costs.curved]))
        others = _sizes(step * kinds.holding, step * kinds.backlog, kinds.price, np.array([rise]))
        prices = np.hstack([steps.paid, np.broadcast_to(others, (len(horizon), len(others)))])
        penalties = horizon.penalties
        hints = _sizes(penalties.shortage, penalties.spill) if penalties else np.zeros(0)
        price = _typical(prices, hints)
        # Tolls that dwarf what a shortage costs are never paid.
        return Units(flow, min(price, _SPREAD * _middle(hints) or price))


def _peaks(horizon: Horizon) -> Array:
    return np.abs(np.concatenate([horizon.steps.supplied, horizon.steps.paid], axis=1)).max(axis=0)


class UnitWatch:
    """Keeps the `units` of one horizon after another, until the supplies or the tolls come to have another size."""

    units: Units
    _peaks: Array | None = None

    def has_moved(self, horizon: Horizon) -> bool:
        """Whether this horizon has been given other units."""
        peaks = _peaks(horizon)
        if self._peaks is None:
            self.units = Units.of_horizon(horizon)
            self._peaks = peaks
            return True
        is_same = (peaks <= _DRIFT * self._peaks) & ((self._peaks <= _DRIFT**2 * peaks) | (peaks == 0))
        if is_same.all():
            return False
        self._peaks = np.where(peaks > 0, peaks, self._peaks)
        old, new = self.units, Units.of_horizon(horizon)
        if max(old.flow / new.flow, new.flow / old.flow, old.price / new.price, new.price / old.price) < _DRIFT:
            return False
        self.units = new
        return True


class Parts:
    """The parts of a graph that meet only at node 0. A linear one may dwarf the rest, and is then solved apart."""

    def __init__(self, problem: Problem) -> None:
        inner = (problem.links > 0).all(axis=0)
        self._of_nodes = components(problem.size, *problem.links[:, inner])
        self._of_variables = self._of_nodes[problem.links.max(axis=0)]
        self._curved = np.unique(self._of_variables[problem.curved])

    def huge(self, problem: Problem, supply: Array, unit: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The nodes and the variables of the parts in which every number dwarfs the unit, if there are any."""
        if np.abs(supply).max() < _SPREAD * unit:
            return None
        smallest = np.full(problem.size, np.inf)
        sizes = [(supply, self._of_nodes), (problem.lower, self._of_variables), (problem.upper, self._of_variables)]
        for values, parts in sizes:
            counts = np.abs(values) > _RESIDUE * unit
            np.minimum.at(smallest, parts[counts], np.abs(values[counts]))
        is_huge = (smallest > _SPREAD * unit) & (smallest < np.inf)
        is_huge[self._curved] = False
        is_huge[self._of_nodes[0]] = False
        return (is_huge[self._of_nodes], is_huge[self._of_variables]) if is_huge.any() else None
