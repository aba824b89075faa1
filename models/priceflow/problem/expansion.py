"""The one statement of the horizon problem: the network is copied for each step, and the stores join the copies."""

from typing import NamedTuple

import numpy as np

from priceflow.problem.flow import Problem, Shift
from priceflow.problem.horizon import Horizon, Penalties
from priceflow.validation.arrays import Array, Indices


class Statement(NamedTuple):
    problem: Problem
    supply: Array


class Operation(NamedTuple):
    """A way to run the plant over a horizon.

    A row for each step: the flows, the levels at its end, and what each node lacks (above 0) or spills (below).

    `misses` has by how much each node ends under what it should (above 0), or over it (below).
    """

    flows: Array
    levels: Array
    lacking: Array
    misses: Array


class _Numbers(NamedTuple):
    """What `Problem` has for each variable."""

    weights: Array
    lower: Array
    upper: Array
    tolls: Array
    gains: Array


class Expansion:
    """The graph in space and time, which stays the same while the numbers of a horizon change.

    Node 0 stands for the reservoir at all times, and for the time after the last step. `copies[k, i]` is the node
    that balances node i in step k. The variables are the `flows` of each step, and the `levels` that it hands on.
    Levels and amounts are divided by the time `unit`, which gives them the size of flows.

    With penalties, each store has one of the `finals` too, which holds its last level against its goal. Every node but
    node 0 then has one of the `shortages` and one of the `spills`.

    A level whose cost has a kink at zero is split in two, and so is such a flow. The part below zero is one of the
    `negatives`, and `whole` puts the two together again.
    """

    def __init__(self, horizon: Horizon, unit: float | None = None) -> None:
        network, kinds = horizon.network, horizon.kinds
        self.steps = len(horizon)
        self.unit = unit or float(horizon.steps.lengths.max())
        self._delayed = horizon.delays is not None and bool(horizon.delays.any())
        self._valued = bool(kinds.holding.any() or kinds.backlog.any() or kinds.price.any())
        self._leaky = bool(kinds.leak.any())
        self._number_nodes(horizon)
        self._number_variables(horizon)
        edge_of_flow = np.tile(np.arange(len(network.edges)), self.steps)
        self.costs = network.costs.untolled().take(edge_of_flow).unbounded()
        self._base = self._plain_numbers(network.efficiency)
        # What `_reprice` has last put into the base.
        self._stiffness: Array | None = None
        self._penalties: Penalties | None = None
        self._at_end: tuple[int, bytes, bytes] | None = None

    def _number_nodes(self, horizon: Horizon) -> None:
        """Node 0 comes first, then the copies step by step, and then the finals."""
        kinds = horizon.kinds
        self.stores = np.flatnonzero(kinds.stores)
        self.own = np.flatnonzero(~kinds.reservoirs)
        copy_count = self.steps * len(self.own)
        final_count = 0 if horizon.penalties is None else len(self.stores)
        self.copies = np.zeros((self.steps, len(kinds.nodes)), dtype=np.intp)
        self.copies[:, self.own] = 1 + np.arange(copy_count).reshape(self.steps, -1)
        self.finals = 1 + copy_count + np.arange(final_count)
        self.size = 1 + copy_count + final_count

    def _number_variables(self, horizon: Horizon) -> None:
        """Each variable is a link from one node to another."""
        sources, targets = horizon.network.links
        delays = np.zeros(len(sources), dtype=np.intp) if horizon.delays is None else horizon.delays
        self._arrival = np.minimum(np.arange(self.steps)[:, None] + delays, self.steps)
        # What arrives after the last step goes to a store's final node if it has one, and else to node 0.
        after_end = np.zeros_like(self.copies[0])
        after_end[self.stores[: len(self.finals)]] = self.finals
        receivers = np.vstack([self.copies, after_end])
        self.links = np.zeros((2, 0), dtype=np.intp)
        self.flows = self._join(self.copies[:, sources], receivers[self._arrival, targets])
        self.levels = self._join(self.copies[:, self.stores], receivers[1:, self.stores])
        self._to_finals = np.flatnonzero(np.isin(self.links[1], self.finals))
        self.split = self._kinked(horizon)
        self.negatives = self._join(*self.links[:, self.split])
        penalised = np.arange(1, 1 if horizon.penalties is None else self.size)
        outside = np.zeros_like(penalised)
        self.shortages = self._join(outside, penalised)
        self.spills = self._join(penalised, outside)

    def _plain_numbers(self, efficiency: Array) -> Array:
        """A row for each field of `_Numbers`. Every variable is free of charge and may take any value from zero up."""
        table = np.zeros((len(_Numbers._fields), self.links.shape[1]))
        numbers = _Numbers(*table)
        numbers.weights[:] = 1.0
        numbers.upper[:] = np.inf
        numbers.gains[:] = 1.0
        self.by_step(numbers.gains, self.flows)[:] = efficiency
        return table

    def _join(self, tails: Indices, heads: Indices) -> slice:
        """Add a variable from each tail to its head, and return their places."""
        first = self.links.shape[1]
        self.links = np.hstack([self.links, [tails.ravel(), heads.ravel()]])
        return slice(first, self.links.shape[1])

    def _kinked(self, horizon: Horizon) -> Indices:
        """The flows and levels that may fall below zero, and whose cost has a kink there."""
        kinds, steps = horizon.kinds, horizon.steps
        kinked = np.zeros(self.levels.stop, dtype=bool)
        may_owe = np.minimum(steps.lowest.min(axis=0), kinds.min) < 0
        self.by_step(kinked, self.levels)[:] = (may_owe & (kinds.holding + kinds.backlog != 0))[self.stores]
        if horizon.friction:
            may_return = np.minimum(steps.lower.min(axis=0), horizon.network.costs.lower) < 0
            self.by_step(kinked, self.flows)[:] = may_return & (horizon.friction.forward + horizon.friction.back > 0)
        return np.flatnonzero(kinked)

    def suits(self, horizon: Horizon) -> bool:
        """Whether it splits all that this horizon needs split. A table of limits can bring that about at any time."""
        return bool(np.isin(self._kinked(horizon), self.split).all())

    def by_step(self, values: np.ndarray, part: slice) -> np.ndarray:
        """A view of the `flows` or the `levels` among these values, with a row for each step."""
        return values[part].reshape(self.steps, (part.stop - part.start) // self.steps)

    def by_node(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of values for the nodes after node 0: a row over the `own` nodes for each step, and the `finals`."""
        count = self.steps * len(self.own)
        return values[:count].reshape(self.steps, -1), values[count:]

    def _part(self, table: Array, part: slice) -> _Numbers:
        """Views of the numbers of the `flows` or the `levels`, with a row for each step."""
        return _Numbers(*table[:, part].reshape(len(table), self.steps, (part.stop - part.start) // self.steps))

    def _state_flows(self, horizon: Horizon, table: Array) -> None:
        steps = horizon.steps
        flows = self._part(table, self.flows)
        flows.weights[:] = steps.open_times / self.unit
        flows.lower[:] = steps.lower
        flows.upper[:] = steps.upper
        flows.tolls[:] = steps.paid if horizon.friction is None else steps.paid + horizon.friction.forward
        if self._delayed:
            # A late flow arrives at the rate at which it was sent, so a short last step receives only a part.
            receiving = np.concatenate([steps.lengths, steps.lengths[-1:] * horizon.counts_transit])[self._arrival]
            flows.gains[:] *= receiving / np.where(steps.lengths > 0, steps.lengths, 1.0)[:, None]

    def _state_levels(self, horizon: Horizon, table: Array) -> None:
        kinds, steps, stores = horizon.kinds, horizon.steps, self.stores
        levels = self._part(table, self.levels)
        levels.lower[:] = steps.lowest.take(stores, axis=1) / self.unit
        levels.upper[:] = steps.highest.take(stores, axis=1) / self.unit
        if self._valued:
            levels.tolls[:] = steps.lengths[:, None] * kinds.holding[stores]
            levels.tolls[-1] -= kinds.price[stores]
        if self._leaky:
            levels.gains[:-1] = (1 - kinds.leak[stores]) ** steps.lengths[1:, None]
        if horizon.end is not None:
            levels.lower[-1] = levels.upper[-1] = horizon.end[stores] / self.unit

    def _state_negatives(self, horizon: Horizon, table: Array) -> None:
        kinds = horizon.kinds
        kinks = np.zeros(self.levels.stop)
        self.by_step(kinks, self.levels)[:] = np.outer(
            horizon.steps.lengths, (kinds.holding + kinds.backlog)[self.stores]
        )
        if horizon.friction:
            self.by_step(kinks, self.flows)[:] = horizon.friction.forward + horizon.friction.back
        table[:, self.negatives] = table[:, self.split]
        numbers = _Numbers(*table)
        numbers.tolls[self.negatives] -= kinks[self.split]
        for bounds in (numbers.lower, numbers.upper):
            bounds[self.negatives] = np.minimum(bounds[self.negatives], 0)
            bounds[self.split] = np.maximum(bounds[self.split], 0)

    def _price(self, penalties: Penalties, steps: int) -> None:
        """Put the penalties of this many steps among the numbers from which each statement starts."""
        numbers = _Numbers(*self._base)
        below, above = penalties.ends.below[self.stores], penalties.ends.above[self.stores]
        # A store that may end anywhere has no final balance.
        self._judged = (below != 0) | (above != 0)
        self._counted_at_end = self._judged[self.links[1, self._to_finals] - self.copies.max() - 1]
        for part, prices, end_prices in (
            (self.shortages, penalties.shortage, below),
            (self.spills, penalties.spill, above),
        ):
            in_steps, at_end = self.by_node(numbers.tolls[part])
            in_steps[:] = prices[..., self.own]
            at_end[:] = end_prices
            in_steps, at_end = self.by_node(numbers.weights[part])
            in_steps[:] = np.arange(self.steps)[:, None] < steps
            at_end[:] = self._judged
        self._stiffness = penalties.stiffening * numbers.tolls if penalties.stiffening else None

    def _reprice(self, penalties: Penalties, steps: int) -> None:
        """A window mostly has the very prices that it had a step earlier."""
        ends = penalties.ends
        at_end = steps, ends.below.tobytes(), ends.above.tobytes()
        old = self._penalties
        is_same = old is not None and old.shortage is penalties.shortage and old.spill is penalties.spill
        if not is_same or at_end != self._at_end:
            self._price(penalties, steps)
            self._penalties = penalties
            self._at_end = at_end

    def _supply(self, horizon: Horizon) -> Array:
        kept = horizon.start * (1 - horizon.kinds.leak) ** horizon.steps.lengths[0] if self._leaky else horizon.start
        supply = np.zeros(self.size)
        in_steps, _ = self.by_node(supply[1:])
        horizon.steps.supplied.take(self.own, axis=1, out=in_steps)
        in_steps[0] += kept.take(self.own)
        supply /= self.unit
        return supply

    def state(self, horizon: Horizon) -> Statement:
        """The flow problem of a horizon that has this expansion's network, stores, steps and optional parts."""
        penalties = horizon.penalties
        if penalties:
            self._reprice(penalties, int(np.count_nonzero(horizon.steps.lengths)))
        table = self._base.copy()
        numbers = _Numbers(*table)
        supply = self._supply(horizon)
        self._state_flows(horizon, table)
        self._state_levels(horizon, table)
        if penalties:
            supply[self.finals] = penalties.ends.goal[self.stores] * self._judged / -self.unit
            numbers.gains[self._to_finals] *= self._counted_at_end
        if penalties and horizon.steps.owed is not None:
            in_steps, _ = self.by_node(numbers.upper[self.shortages])
            in_steps[:] = horizon.steps.owed.take(self.own, axis=1) / self.unit
        if len(self.split):
            self._state_negatives(horizon, table)
        weights, lower, upper, tolls, gains = numbers
        problem = Problem(self.size, self.links, self.costs, weights, lower, upper, tolls, True, gains, self._stiffness)
        return Statement(problem, supply)

    def whole(self, x: Array) -> Array:
        """The values with each flow and each level in one piece."""
        whole = x.copy()
        if len(self.split):
            whole[self.split] += x[self.negatives]
        return whole

    def operation(self, x: Array) -> Operation:
        """What the values of the variables stand for."""
        x = self.whole(x)
        levels = np.zeros(self.copies.shape)
        levels[:, self.stores] = self.unit * self.by_step(x, self.levels)
        relief = np.zeros(self.size)
        relief[self.links[1, self.shortages]] = self.unit * (x[self.shortages] - x[self.spills])
        misses = np.zeros(levels.shape[1])
        misses[self.stores[: len(self.finals)]] = relief[self.finals]
        return Operation(self.by_step(x, self.flows), levels, relief[self.copies], misses)

    def variables(self, operation: Operation) -> Array:
        """The values that stand for an operation, where there are no penalties and nothing is split."""
        x = np.zeros(self.links.shape[1])
        self.by_step(x, self.flows)[:] = operation.flows
        self.by_step(x, self.levels)[:] = operation.levels[:, self.stores] / self.unit
        return x

    def _moved(self, rows: Indices) -> Shift:
        """Each step takes the variables and the nodes of the step that `rows` names."""
        variables = np.arange(self.links.shape[1])
        nodes = np.arange(self.size)
        tables = [self.by_step(variables, self.flows), self.by_step(variables, self.levels), self.by_node(nodes[1:])[0]]
        reliefs = (variables[part] for part in (self.shortages, self.spills))
        tables += [self.by_node(relief)[0] for relief in reliefs if len(relief)]
        for table in tables:
            table[:] = table[rows]
        variables[self.negatives] = self.negatives.start + self.split.searchsorted(variables[self.split])
        return Shift(variables, nodes)

    def shift(self) -> Shift:
        """Where each variable and node stood a step earlier.

        The end of a window is unlike the rest, so the last step stays the last, and the one before it repeats.
        """
        steps = np.arange(self.steps)
        return self._moved(np.where(steps < self.steps - 2, steps + 1, steps))

    def ring(self) -> Shift | None:
        """The shift in which the step that has passed becomes the last. There is none unless all steps are alike.

        With delays it was found to cost more iterations than it saves.
        """
        kinked = np.isin(np.arange(self.levels.stop), self.split)
        tables = self.by_step(kinked, self.flows), self.by_step(kinked, self.levels)
        if self._delayed or not all((table == table[0]).all() for table in tables):
            return None
        return self._moved(np.roll(np.arange(self.steps), -1))


def state(horizon: Horizon) -> tuple[Expansion, Problem, Array]:
    """For a horizon that is posed only once: its expansion, its flow problem and its supply."""
    expansion = Expansion(horizon)
    return expansion, *expansion.state(horizon)
