"""The data of the horizon problem, which is a plant over many steps. `expansion.py` states the problem."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.steps import Steps, changed
from priceflow.validation.arrays import Array, Indices


class Ends(NamedTuple):
    """The rules for the last levels.

    Each node pays `below` for a unit by which it ends under its `goal`, and `above` for one over it.
    """

    goal: Array
    below: Array
    above: Array


@dataclass(frozen=True, eq=False)
class Penalties:
    """The prices at which the nodes may miss their balances, and the stores their ends.

    Attributes:
        shortage, spill: The price of a unit at each node. They may have a row for each step.
        ends: What the stores pay for their last levels.
        stiffening: Each price rises by this share for a unit of flow, which makes nodes share what they must miss.
    """

    shortage: Array
    spill: Array
    ends: Ends
    stiffening: float = 0.0

    @staticmethod
    def of(kinds: Kinds) -> "Penalties | None":
        """Those of a node table, or None if it leaves some node without a price."""
        if np.isnan(kinds.shortage).any():
            return None
        return Penalties(kinds.shortage, kinds.spill, Ends(kinds.target, *kinds.end_prices))


class Friction(NamedTuple):
    """What each edge pays in each step beyond its toll, for a unit that it carries `forward` and for one `back`."""

    forward: Array
    back: Array


@dataclass(frozen=True, eq=False)
class Horizon:
    """The problem on the network in which the reservoirs are one node.

    Attributes:
        network: It has the costs, and the losses on the edges.
        kinds: It has the stores, with their leaks, what their levels cost and what their gains are worth.
        steps: What holds in each step. Its `supplied` includes what was sent before the first.
        start: The levels before the first step.
        end: The levels that the last step must reach, if there are any.
        penalties: Without them, every balance and every limit must be kept.
        delays: Each edge's delay in steps, if any edge has one.
        counts_transit: Whether what is still on its way to a store counts towards its end.
        friction: Small tolls that settle ties.
    """

    network: Network
    kinds: Kinds
    steps: Steps
    start: Array
    end: Array | None = None
    penalties: Penalties | None = None
    delays: Indices | None = None
    counts_transit: bool = False
    friction: Friction | None = None

    def __len__(self) -> int:
        return len(self.steps.lengths)

    def part(self, first: int, stop: int, *, start: Array | None = None, end: Array | None = None) -> "Horizon":
        """The steps from `first` up to `stop`, from the same or another `start` to this `end`."""
        steps = self.steps.take(slice(first, stop))
        return replace(self, steps=steps, start=self.start if start is None else start, end=end)

    def with_steps(self, **columns: Any) -> "Horizon":
        """The same problem with other values in some arrays of its steps."""
        return changed(self, steps=changed(self.steps, **columns))
