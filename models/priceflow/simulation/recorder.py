"""Keeps what is wanted of a run, and stops one that has diverged. It solves no optimum and computes no score."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from time import perf_counter
from typing import Protocol

import numpy as np

from priceflow.plant.account import Account
from priceflow.plant.curve import gauss
from priceflow.plant.papers import PapersPlant
from priceflow.plant.record import Record
from priceflow.plant.scenario import Scenario
from priceflow.simulation.blocks import block_steps
from priceflow.simulation.history import FlowHistory
from priceflow.simulation.trajectory import Effort, Trajectory, WholeRun, storage_scale
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import Diverged, RunError

# Storage or flow this many times the problem's own scale has diverged.
_DIVERGED = 1e9


class Listener(Protocol):
    """What is told of a continuous law's run, in arrays with a row for each time.

    With `by_step`, it hears of all of a step before the next begins, and in pieces that straddle no output step.
    With `resets_levels`, the integration stops at the end of each step, and waits to resume from other levels.
    """

    by_step: bool
    resets_levels: bool

    def record(self, first: int, storage: Array, flows: Array, prices: Array | None) -> None: ...

    def watch(self, times: Array, storage: Array, flows: Array) -> None: ...

    def watch_bounds(self, times: Array, flows: Array) -> None: ...

    def integrated(self, cuts: Array, storage: Callable[[Array], Array], flows: Array) -> None: ...

    def untimed(self) -> AbstractContextManager[None]: ...


def _widen(extremes: Array, rows: Array) -> None:
    np.minimum(extremes[0], rows.min(axis=0), out=extremes[0])
    np.maximum(extremes[1], rows.max(axis=0), out=extremes[1])


class Guard:
    """Stops a run that has diverged."""

    def __init__(self, scenario: Scenario) -> None:
        self._network = scenario.network
        flow = max(scenario.units.flow, np.abs(scenario.network.costs.interior).max())
        self.ceiling = _DIVERGED * max(flow * max(scenario.horizon, 1), np.abs(scenario.storage).max())

    def require_bounded(self, times: Array, storage: Array, flows: Array) -> None:
        """`storage` and `flows` have a row for each time."""
        values = np.concatenate([flows, storage], axis=1)
        if np.abs(values).max() < self.ceiling:
            return
        row, k = np.argwhere(~(np.abs(values) < self.ceiling))[0]
        edges, nodes = self._network.edges, self._network.nodes
        what = f"flow on edge {edges[k]!r}" if k < len(edges) else f"storage at node {nodes[k - len(edges)]!r}"
        place = f"at t = {times[row]:.6g} the {what} is {values[row, k]:.3g}"
        if np.isnan(values[row, k]):
            raise RunError(f"the controller returned NaN: {place}")
        raise Diverged(f"the run diverged: {place}", time=float(times[row]))


class Recorder:
    """The record of a run under way.

    It keeps the rows of the steps in `keep`, the extremes of all flows and levels, and the flows' history.

    `seconds` is the time spent on bookkeeping, which is no part of the run's.
    """

    resets_levels = False

    def __init__(self, scenario: Scenario, plant: PapersPlant, keep: Indices) -> None:
        kinds = scenario.network.kinds
        self._stepped = plant
        self._scenario = scenario
        self._keep = keep
        self._columns: dict[str, Array] = {}
        self._history = FlowHistory(scenario.plant)
        self._flow_range = np.repeat([[np.inf], [-np.inf]], len(scenario.network.edges), axis=1)
        self._storage_range = np.array([scenario.storage, scenario.storage])
        self._levels_matter = bool(kinds.limited.any() or kinds.junctions.any())
        self.guard = Guard(scenario)
        self._storage_excess = np.zeros(len(scenario.storage))
        self.account = Account(scenario.plant, plant.periods)
        self.by_step = len(self.account.times) > 2
        self.seconds = 0.0

    @contextmanager
    def untimed(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self.seconds += perf_counter() - began

    def watch(self, times: Array, storage: Array, flows: Array) -> None:
        """Note the extremes at any times."""
        self.guard.require_bounded(times, storage, flows)
        _widen(self._flow_range, flows)
        self._watch_levels(times, storage)

    def watch_bounds(self, times: Array, flows: Array) -> None:
        self.account.watch(times, flows)

    def _watch_levels(self, times: Array, storage: Array) -> None:
        _widen(self._storage_range, storage)
        if self._scenario.store_limits.moving:
            for time, levels in zip(times.tolist(), storage, strict=True):
                lowest, highest = self._scenario.store_limits.at(time)
                self._storage_excess = np.max([self._storage_excess, lowest - levels, levels - highest], axis=0)

    def record(self, first: int, storage: Array, flows: Array, prices: Array | None, held: Array | None = None) -> None:
        """Note the output steps from `first` on. `prices` are the controller's own, and `held` its earlier flows."""
        plant = self._scenario.plant
        self.watch(self._scenario.times[first : first + len(flows)], storage, flows)
        rows = slice(*self._keep.searchsorted([first, first + len(flows)]))
        if rows.start == rows.stop:
            return
        times = self._scenario.times[self._keep[rows]].tolist()
        kept = self._keep[rows] - first
        columns = {
            "storage": storage[kept],
            "flows": flows[kept],
            "supply": np.array([*map(plant.supply.value, times)]),
        }
        if prices is not None:
            columns["prices"] = prices[kept]
            if plant.reduction.ground is not None:
                tariffs = map(plant.tariff.value, times)
                columns["prices"] = np.array([*map(plant.reduction.prices, prices[kept], tariffs)])
        if held is not None:
            columns["held_flows"] = held[kept]
        for key, values in columns.items():
            if not np.isfinite(values).all():
                time = times[np.isfinite(values).all(axis=1).argmin()]
                raise RunError(f"the controller returned NaN or infinite {key} at t = {time:.6g}")
            if key not in self._columns:
                self._columns[key] = np.zeros((len(self._keep), values.shape[1]))
            self._columns[key][rows] = values

    def held(self, times: Array, storage: Array, flows: Array) -> None:
        """Account for the steps between the times, over each of which a row of `flows` is held, from these levels."""
        plant = self._scenario.plant
        self.account.hold(times, flows)
        for cuts, carried in plant.held(times, flows):
            for end, row in zip(cuts[1:].tolist(), carried, strict=True):
                self._history.add(end, row[None])
            if self._levels_matter:
                storage = self._watch_held(cuts, storage, carried)

    def _watch_held(self, cuts: Array, storage: Array, flows: Array) -> Array:
        """Note the levels inside the steps too, and return the last ones."""
        plant = self._scenario.plant
        quarters = (cuts[:-1, None] + np.diff(cuts)[:, None] * np.arange(4) / 4).ravel()
        probes = np.clip(plant.supply.probes(cuts[0], cuts[-1]), cuts[0], cuts[-1])
        times = np.unique(np.concatenate([quarters, cuts[-1:], probes]))
        inflows = flows @ plant.network.incidence.T
        stride = block_steps(len(storage))
        for first in range(0, len(times) - 1, stride):
            own = times[first : first + stride + 1]
            shipped = np.diff(own)[:, None] * inflows[cuts.searchsorted(own[:-1], "right") - 1]
            levels = storage + (shipped + plant.supply.integrals(own)).cumsum(axis=0)
            self._watch_levels(own[1:], levels)
            storage = levels[-1]
        return storage

    def integrated(self, cuts: Array, storage: Callable[[Array], Array], flows: Array) -> None:
        """Account for the pieces between the `cuts`, within which nothing jumps.

        `flows` has, for each piece, a row for each of Gauss's nodes. `storage` gives a row of levels for each time.
        """
        rule = gauss(flows.shape[1])
        starts = cuts[:-1, None]
        widths = np.diff(cuts)[:, None]
        times = (starts + widths * rule.nodes).ravel()
        self.account.pay_each(times, (widths * rule.weights).ravel(), flows.reshape(len(times), -1))
        if self._history.wanted:
            for end, terms in zip(cuts[1:].tolist(), rule.fit @ flows, strict=True):
                self._history.add(end, terms)
        if self._levels_matter:
            times = (starts + widths * np.linspace(0, 1, 33)).ravel()
            self._watch_levels(times, storage(times))

    def cost(self) -> float:
        """What has been paid so far."""
        return self.account.total(self._stepped.forced_lines)

    def trajectory(self, step: int, effort: Effort) -> Trajectory:
        """The run up to the output step `step`. Before the last one, it has no integral error."""
        scenario = self._scenario
        count = int(np.searchsorted(self._keep, step, "right"))
        times = scenario.times[self._keep[:count]]
        columns = {key: values[:count] for key, values in self._columns.items()}
        finished = step == len(scenario.times) - 1
        if not finished:  # the run goes on, and writes to them again
            columns = deepcopy(columns)
        why_infinite = self.account.why_infinite(self._stepped.forced_lines)
        return Trajectory(
            network=scenario.network,
            times=times,
            flows=columns.get("flows", np.zeros((0, len(scenario.network.edges)))),
            storage=columns.get("storage", np.zeros((0, len(scenario.network.nodes)))),
            supply=columns.get("supply", np.zeros((0, len(scenario.network.nodes)))),
            prices=columns.get("prices"),
            held_flows=columns.get("held_flows"),
            flow_range=self._flow_range.copy(),
            effort=effort,
            storage_range=self._storage_range.copy(),
            storage_excess=self._storage_excess if scenario.store_limits.moving else None,
            bill=self.account.bill,
            total_cost=self.cost(),
            turnover=self._stepped.turnover if scenario.network.kinds.rigid.any() else None,
            storage_scale=storage_scale(scenario),
            whole_run=WholeRun(scenario, self._history if finished else None, (why_infinite,) if why_infinite else ()),
            **Record.surroundings(scenario.plant, times),
        )
