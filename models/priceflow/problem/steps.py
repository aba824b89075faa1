"""What holds in each step, as arrays with a row for each step."""

from dataclasses import dataclass, fields, replace

import numpy as np

from priceflow.network.graph import Network
from priceflow.validation.arrays import Array, Indices

# A cost that is infinite at its bound is cut this share of its range, or of a typical flow, inside that bound.
_INSIDE = 1e-9


@dataclass(frozen=True, eq=False)
class Steps:
    """Columns follow the edges or the nodes. An array that does not vary in time may take the memory of one row.

    Attributes:
        lengths: How long each step lasts. Steps of length zero may follow the last one, and do not count.
        supplied: What each node is supplied with over the step.
        tolls: All that an edge is charged for a unit, on average over the step.
        lower, upper: The bounds of the flows.
        open_times: For how long each line works. That is zero while it is out, or shut by bounds of zero.
        paid: As `tolls`, but on average over the time for which the line works.
        lowest, highest: The limits of each level at the end of the step. A junction's are both zero.
    """

    lengths: Array
    supplied: Array
    tolls: Array
    lower: Array
    upper: Array
    open_times: Array
    paid: Array
    lowest: Array
    highest: Array

    def take(self, rows: slice | Indices) -> "Steps":
        """Some of the steps."""
        return Steps(*(getattr(self, field.name)[rows] for field in fields(self)))

    def at_nodes(self, nodes: Indices) -> "Steps":
        """The columns of these nodes alone."""
        supplied = self.supplied[:, nodes]
        return replace(self, supplied=supplied, lowest=self.lowest[:, nodes], highest=self.highest[:, nodes])


def inner_bounds(network: Network, flow: float) -> tuple[Array, Array]:
    """The least and the most flow at which each cost is safely finite. A hard bound sets no such limit."""
    costs = network.costs
    margin = _INSIDE * np.minimum(costs.upper - costs.lower, flow)
    lowest, highest = np.nan_to_num([costs.lower, costs.upper], posinf=0, neginf=0)
    floor = np.where(costs.hard, -np.inf, costs.lower + np.maximum(margin, 4 * np.spacing(np.abs(lowest))))
    ceiling = np.where(costs.hard, np.inf, costs.upper - np.maximum(margin, 4 * np.spacing(np.abs(highest))))
    return floor, ceiling


def just_inside(network: Network, lower: Array, upper: Array, flow: float) -> tuple[Array, Array]:
    """These bounds, moved to where the costs are finite."""
    if network.costs.hard.all():
        return lower, upper
    floor, ceiling = inner_bounds(network, flow)
    return np.clip(lower, floor, ceiling), np.clip(upper, floor, ceiling)


def arrivals(network: Network, in_transit: Array, steps: int) -> Array:
    """What reaches each node in each of the coming steps, from a row for each step and a column for each edge."""
    arriving = np.zeros((steps, len(network.nodes)))
    for k, amounts in enumerate(in_transit[:steps]):
        arriving[k] = np.bincount(network.targets, amounts, len(network.nodes))
    return arriving
