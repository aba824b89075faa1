"""The plant that enforces its limits. It moves in whole steps, and docs/enforced.md has its equations."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from priceflow.network.graph import Network
from priceflow.plant.plant import Plant
from priceflow.plant.stepped import Course, SteppedPlant
from priceflow.plant.steps import level_changes
from priceflow.plant.store_limits import StoreLimits
from priceflow.plant.uncertain_tables import UncertainTables
from priceflow.problem.horizon import Horizon, Penalties
from priceflow.problem.penalties import AmplePenalty, dearest_marginals
from priceflow.problem.steps import Steps, arrivals, inner_bounds, just_inside, owing
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array, Indices, first_true
from priceflow.validation.errors import InputError, listing

# Goods that take this many steps, and longer than the run, need not be told apart from any that take longer still.
_LONGEST_DELAY = 10_000
# A shortage or a spill of this share of a typical flow is a solver's tolerance.
_NEGLIGIBLE = 1e-9
# A toll that is over this many times a typical price is a last resort, and sets no scale.
_LAST_RESORT = 1e4


def whole_delays(network: Network, step: float, count: int) -> Indices:
    """Each edge's delay in steps, for a run of `count` steps."""
    steps = network.delay / step
    if (k := first_true(np.abs(steps - np.rint(steps)) > 1e-6 * steps)) is not None:
        place = f"{network.places[k]}: " if k in network.places else ""
        raise InputError(
            f"{place}edge {network.edges[k]!r}: its delay of {network.delay[k]:g} must be a whole number of steps "
            f"of {step:g}"
        )
    return np.rint(np.minimum(steps, max(count + 1, _LONGEST_DELAY))).astype(np.intp)


def _largest_flow(network: Network, steps: Steps) -> float:
    demand = np.abs(steps.supplied[:, ~network.kinds.reservoirs] / steps.lengths[:, None]).max()
    bounds = np.abs([steps.lower.min(axis=0), steps.upper.max(axis=0)])
    finite = bounds[np.isfinite(bounds) & (bounds > 0)]
    return float(demand or (np.median(finite) if len(finite) else 1.0))


@cache
def _balance() -> ModuleType:
    """Imported late, since Numba is slow to load, and reading a scenario does not need it."""
    from priceflow.plant import balance

    return balance


class Move(NamedTuple):
    """One step: the flows that were sent, the new levels, and what each node lacked (above 0) or spilled (below 0)."""

    flows: Array
    levels: Array
    lacking: Array
    cost: float
    bill: float


class EnforcedPlant(SteppedPlant):
    """The rules and the data of each step. The state of a run is its levels and its `pipeline`.

    Row j of a pipeline holds the flow on each edge that was sent earlier, and arrives j steps from now. `kinds` are
    the network's, with the scenario's penalties filled in, and `reduced_kinds` are those of the network whose
    reservoirs are one node. `default_penalty` is None unless some node relies on it. All scales come from the
    `typical_steps`, which give away nothing of an uncertain future.
    """

    must_balance = False

    def __init__(
        self,
        plant: Plant,
        steps: Steps,
        limits: StoreLimits,
        *,
        step: float,
        storage: Array,
        sent: Array,
        shortage: float | None,
        spill: float | None,
        uncertain_tables: UncertainTables,
    ) -> None:
        super().__init__(plant, limits.times, storage)
        network = self.network
        self.delays = whole_delays(network, step, len(steps.lengths))
        if (k := first_true((sent != 0) & (self.delays == 0))) is not None:
            raise InputError(f"initial flows: the edge {network.edges[k]!r} has no delay, so nothing is on its way")
        if (k := first_true(sent < 0)) is not None:
            raise InputError(f"initial flows: the flow on {network.edges[k]!r} must not be negative")
        self._costs = plant.reduction.network.costs.untolled().unbounded()
        self._own_tolls = self._costs.linear
        self.uncertain_tables = uncertain_tables
        self._first = 0
        self.typical_steps = typical = uncertain_tables.extremes(steps) if uncertain_tables else steps
        flow = _largest_flow(network, typical)
        costs = plant.reduction.network.costs
        reduction = plant.reduction
        stated = Horizon(reduction.network, reduction.kinds, typical.at_nodes(reduction.kept), storage[reduction.kept])
        self._typical = Units.of_horizon(stated)
        self.inner_bounds = inner_bounds(network, self._typical.flow)
        tolls = np.abs(typical.tolls).max(axis=0)
        dearest_toll = tolls[tolls <= _LAST_RESORT * self._typical.price].max(initial=0)
        self._units = Units(flow, float(dearest_toll or dearest_marginals(costs, 0 * tolls[None], flow).max() or 1))
        total = max(float(np.abs(typical.supplied).sum(axis=1).max() / step), flow)
        penalty = AmplePenalty(network, plant.horizon)(dearest_marginals(costs, typical.tolls, 2 * total))
        kinds = network.kinds
        self.kinds = kinds.priced(penalty if shortage is None else shortage, penalty if spill is None else spill)
        self.reduced_kinds = plant.reduction.kinds.changed(
            shortage=self.kinds.shortage[plant.reduction.kept], spill=self.kinds.spill[plant.reduction.kept]
        )
        unpriced = (shortage is None and np.isnan(kinds.shortage)) | (spill is None and np.isnan(kinds.spill))
        self.default_penalty = penalty if (unpriced & ~kinds.reservoirs).any() else None
        self.pipeline = sent * (np.arange(self.delays.max())[:, None] < self.delays)
        self._delayed = np.flatnonzero(self.delays)
        self._leaky = bool(kinds.leak.any())
        self._holding = bool(kinds.holding.any() or kinds.backlog.any())
        self._prompt_gains = network.efficiency * (self.delays == 0)
        self._least_rounding = _NEGLIGIBLE * self._typical.flow * step
        self._ends = np.array([network.sources, network.targets])
        self._penalties = np.array([self.kinds.shortage, self.kinds.spill])
        self._limits = limits.eased(storage, level_changes(network, typical, self.delays, sent))
        self._whole_limits = self._limits
        self._is_eased = (storage < limits.lowest[0]) | (storage > limits.highest[0])
        if uncertain_tables and self._is_eased.any():
            self._easing = limits.out_of_reach().eased(storage, level_changes(network, typical, self.delays, sent))
        self._set_steps(replace(steps, lowest=self.limits.lowest[1:], highest=self.limits.highest[1:]))
        if not uncertain_tables:
            self.typical_steps = self.steps

    def _set_steps(self, steps: Steps) -> None:
        self.steps = steps
        lower, upper = just_inside(steps.lower, steps.upper, self.inner_bounds)
        idle = steps.open_times == 0
        # What a commanded flow is cut to.
        self.least = np.where(idle, 0.0, lower) if idle.any() else lower
        self.most = np.where(idle, 0.0, upper) if idle.any() else upper
        self._cut_steps = owing(
            self.network, self.kinds.leak, replace(steps, lower=self.least, upper=self.most), self.limits.lowest[0]
        )

    @property
    def limits(self) -> StoreLimits:
        return self._limits

    @property
    def units(self) -> Units:
        return self._units

    @cached_property
    def has_hard_bounds(self) -> bool:
        costs, steps = self.network.costs, self.steps
        tabled = (steps.lower != costs.lower).any() or (steps.upper != costs.upper).any()
        return bool(tabled or costs.hard.any() or (self.network.efficiency < 1).any())

    def stated_steps(self, rows: Indices) -> Steps:
        return self.steps.take(rows)

    def _eased(self, steps: Steps, rows: Indices, now: int) -> Steps:
        """These steps with the time that is still given, in the step `now`, to get back inside an uncertain limit."""
        if not self._is_eased.any():
            return steps
        # Row k + 1 of the limits belongs to the end of step k.
        known = max(self._first + now + 1, 0)
        ends = self._first + rows + 1
        limits, easing = self._whole_limits, self._easing
        lowest, highest = steps.lowest.copy(), steps.highest.copy()
        for i in self.uncertain_tables.uncertain("lowest"):
            if self._is_eased[i] and limits.lowest[known, i] == easing.lowest[known, i]:
                lowest[:, i] = np.minimum(lowest[:, i], easing.lowest[ends, i])
        for i in self.uncertain_tables.uncertain("highest"):
            if self._is_eased[i] and limits.highest[known, i] == easing.highest[known, i]:
                highest[:, i] = np.maximum(highest[:, i], easing.highest[ends, i])
        return replace(steps, lowest=lowest, highest=highest)

    def foreseen_steps(self, rows: Indices, now: int, quantile: float | None = None) -> Steps:
        steps = self.steps.take(rows)
        if not self.uncertain_tables:
            return steps
        foreseen = self.uncertain_tables.foreseen(steps, self._first + rows, self._first + now, quantile)
        return self._eased(foreseen, rows, now)

    def outcomes(self, row: int, now: int, most: int, *, bounding: bool = False) -> tuple[Steps, Array]:
        """A step for each outcome of this one, as they are known in the step `now`, and their probabilities."""
        step = self.steps.take(np.array([row]))
        if not self.uncertain_tables:
            return step, np.ones(1)
        eased = self._is_eased if bounding else None
        steps, probabilities = self.uncertain_tables.outcomes(step, self._first + row, self._first + now, most, eased)
        # The easing ends for good once a draw is within reach, so a bound may count only on what is known at time 0.
        known = -self._first - 1 if bounding else now
        return self._eased(steps, np.full(len(probabilities), row), known), probabilities

    def horizon(self) -> Horizon:
        return self.horizon_of(self._cut_steps.at_nodes(self.plant.reduction.kept))

    def horizon_of(self, steps: Steps) -> Horizon:
        """The problem under other steps, on the network whose reservoirs are one node."""
        reduction = self.plant.reduction
        earlier = arrivals(reduction.network, self.in_transit(0, self.pipeline), len(steps.lengths))
        return Horizon(
            network=reduction.network,
            kinds=self.reduced_kinds,
            steps=replace(steps, supplied=steps.supplied + earlier),
            start=self.start[reduction.kept],
            penalties=Penalties.of(self.reduced_kinds),
            delays=self.delays,
        )

    def idle_horizon(self) -> Horizon:
        horizon = self.horizon()
        levels = np.clip(horizon.start, horizon.steps.lowest, horizon.steps.highest)
        steps = self._cut_steps.at_nodes(self.plant.reduction.kept)
        pinned = replace(steps, lowest=levels, highest=levels)
        owed = owing(horizon.network, horizon.kinds.leak, pinned, horizon.start).owed
        return horizon.with_steps(lowest=levels, highest=levels, owed=owed)

    def solver_units(self, horizon: Horizon) -> Units:
        return Units.of_horizon(horizon)

    def cost_scale(self, prices: Array) -> float:
        return self._typical.flow * self._typical.price * float(self.times[-1] - self.times[0])

    def follow(self, flows: Array, forced: np.ndarray) -> Course:
        pipeline = self.pipeline.copy()
        moves = []
        levels = self.start
        for step, commanded in enumerate(flows):
            bounded, _ = self.cut(step, commanded)
            moves.append(self.advance(step, levels, pipeline, bounded))
            levels = moves[-1].levels
        return Course(
            storage=np.array([self.start, *(move.levels for move in moves)]),
            cost=sum(move.cost for move in moves) + self.final_cost(levels),
            bill=sum(move.bill for move in moves),
            lacking=np.array([*(move.lacking for move in moves), self.end_misses(levels)]),
        )

    def notes_on_backlogs(self) -> tuple[str, ...]:
        """Names the stores that pay for holding, but may fall below zero for free."""
        kinds = self.kinds
        may_owe = kinds.stores & (self.limits.lowest.min(axis=0) < 0)
        if (i := first_true(may_owe & (kinds.holding + kinds.backlog < 0))) is not None:
            raise InputError(
                f"{kinds.nodes[i]!r} earns by holding goods and may fall below zero, so its cost is not convex. "
                f"Give it a `min` of 0, or a `backlog` of at least {-kinds.holding[i]:g}"
            )
        names = [repr(kinds.nodes[i]) for i in np.flatnonzero(may_owe & (kinds.holding > 0) & (kinds.backlog == 0))]
        if not names:
            return ()
        return (f"a level below zero is a backlog, and that is free at {listing(names)}. Set `backlog` or `min`",)

    def _cut(self, first: int, stop: int) -> None:
        limits = self.limits
        span = slice(first, stop + 1)
        self._limits = StoreLimits(limits.times[span], limits.lowest[span], limits.highest[span])
        self._first += first
        self.times = self.times[span]
        self.typical_steps = self.typical_steps.take(slice(first, stop))
        self.start = np.clip(self.start, limits.lowest[first], limits.highest[first])
        self._set_steps(self.steps.take(slice(first, stop)))
        with suppress(AttributeError):
            del self.turnover  # it follows from the times

    def part(self, first: int, stop: int) -> "EnforcedPlant":
        """The plant over these steps alone, from the same levels, as far as the limits of that time allow."""
        other: EnforcedPlant = copy.copy(self)
        other._cut(first, stop)
        return other

    def in_transit(self, step: int, pipeline: Array) -> Array:
        """Row j has what each edge will deliver j steps from now, after its losses."""
        if not len(pipeline):
            return pipeline
        lengths = self.steps.lengths
        coming = lengths[np.minimum(step + np.arange(len(pipeline)), len(lengths) - 1)]
        return coming[:, None] * self.network.efficiency * pipeline

    def _move_on(self, pipeline: Array, sent: Array, length: float) -> None:
        delayed = self._delayed
        pipeline[:-1] = pipeline[1:]
        pipeline[self.delays[delayed] - 1, delayed] = sent[delayed] / length

    def _cleared(self, step: int, given: Array, flows: Array) -> Array:
        """The largest flows up to these with which no node lacks more than it owes, if it is `given` this much."""
        from priceflow.plant.clearing import Shipments, shipped_shares

        steps = self._cut_steps
        assert steps.owed is not None
        open_times = steps.open_times[step]
        forced = np.minimum(np.maximum(0.0, self.least[step]), self.most[step])
        free = flows - forced
        givers, takers = np.where(free < 0, self._ends[::-1], self._ends)
        after_forced, rounding = np.empty((2, len(given)))
        _balance().ship(self._ends, self._prompt_gains, open_times * forced, given, 0.0, after_forced, rounding)
        means = np.maximum(after_forced + steps.owed[step] - steps.lowest[step], 0)
        shares = shipped_shares(Shipments(givers, takers, self._prompt_gains, open_times * np.abs(free)), means)
        return np.where(shares[givers] < 1, forced + shares[givers] * free, flows)

    def cut(self, step: int, commanded: Array) -> tuple[Array, float]:
        """The nearest flows within this step's bounds, and the sum of their squares."""
        flows = np.empty(len(commanded))
        return flows, _balance().cut(commanded, self.least[step], self.most[step], flows)

    def advance(self, step: int, levels: Array, pipeline: Array, flows: Array) -> Move:
        """Take one step from these levels, with flows that have been `cut`. The pipeline is changed in place."""
        steps, kinds = self._cut_steps, self.kinds
        assert steps.owed is not None
        length = steps.lengths.item(step)
        given = ((1 - kinds.leak) ** length * levels if self._leaky else levels) + steps.supplied[step]
        if len(pipeline):
            given += np.bincount(self.network.targets, length * self.network.efficiency * pipeline[0], len(levels))
        new_levels, lacking, rounding = np.empty((3, len(levels)))
        balance = _balance()
        lowest = steps.lowest[step]
        sent = steps.open_times[step] * flows
        balance.ship(self._ends, self._prompt_gains, sent, given, self._least_rounding, new_levels, rounding)
        if balance.lacks_too_much(lowest, steps.owed[step], new_levels, rounding):
            flows = self._cleared(step, given, flows)
            sent = steps.open_times[step] * flows
            balance.ship(self._ends, self._prompt_gains, sent, given, self._least_rounding, new_levels, rounding)
        if len(pipeline):
            self._move_on(pipeline, sent, length)
        penalty = balance.settle(lowest, steps.highest[step], self._penalties, rounding, new_levels, lacking)
        bill = cost = float(steps.paid[step].dot(sent))
        if not self._costs.is_linear:
            working = steps.open_times[step] > 0
            cost += float(steps.open_times[step, working] @ self._costs.value(flows)[working])
            bill += float(self._own_tolls @ sent)
        if self._holding:
            cost += length * float(
                kinds.holding @ np.maximum(new_levels, 0) - kinds.backlog @ np.minimum(new_levels, 0)
            )
        return Move(flows, new_levels, lacking, cost + penalty, bill)

    def end_misses(self, levels: Array) -> Array:
        """By how much each store ends under what its `end` asks (above 0), or over it (below 0)."""
        kinds = self.kinds
        misses = kinds.target - levels
        counted = kinds.stores & (kinds.end != "free") & ((misses > 0) | (kinds.end == "target"))
        return np.where(counted & (np.abs(misses) > self._least_rounding), misses, 0.0)

    def final_cost(self, levels: Array) -> float:
        """What the stores pay for missing their `end`, less what their gains are worth."""
        kinds = self.kinds
        below, above = kinds.end_prices
        misses = self.end_misses(levels)
        gains = (levels - self.start) * kinds.stores
        return float(below @ np.maximum(misses, 0) + above @ np.maximum(-misses, 0) - kinds.price @ gains)
