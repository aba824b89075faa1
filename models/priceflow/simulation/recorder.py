"""Keeps what is wanted of a run, and stops one that has diverged."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from priceflow.plant.record import Record
from priceflow.plant.scenario import Scenario
from priceflow.simulation.trajectory import Effort, Trajectory
from priceflow.truth.curve import optimum_curve
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

# Storage or flow this many times the problem's own scale has diverged.
_DIVERGED = 1e9
# Gauss and Legendre's nodes and weights on (0, 1), for the integrals over a step of the integrator.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2


class Recorder:
    """`time` is how far the run has come, and `seconds` what was spent on scoring it along the way."""

    def __init__(self, scenario: Scenario, keep: Indices, progress: Callable[[float], Any] | None) -> None:
        self._scenario, self._plant, self._keep, self._progress = scenario, scenario.plant, keep, progress
        self._rows = {int(step): row for row, step in enumerate(keep)}
        self._columns: dict[str, Array] = {}
        self._flow_range = np.repeat([[np.inf], [-np.inf]], len(scenario.network.edges), axis=1)
        self._storage_range = np.array([scenario.storage, scenario.storage])
        self._watched = bool(scenario.network.kinds.limited.any() or scenario.network.kinds.junctions.any())
        flow = max(scenario.units.flow, np.abs(scenario.network.costs.interior).max())
        self._ceiling = _DIVERGED * max(flow * max(scenario.horizon, 1), np.abs(scenario.storage).max())
        self.time = self.seconds = self._cost = self._squared_error = 0.0
        self._optimum = optimum_curve(scenario)

    def _widen(self, extremes: Array, values: Array) -> None:
        np.minimum(extremes[0], values, out=extremes[0])
        np.maximum(extremes[1], values, out=extremes[1])

    def watch(self, time: float, storage: Array, flows: Array) -> None:
        network, self.time = self._scenario.network, time
        for values, names, what in (
            (flows, network.edges, "flow on edge"),
            (storage, network.nodes, "storage at node"),
        ):
            if not np.abs(values).max() < self._ceiling:
                k = int(np.argmin(np.abs(values) < self._ceiling))
                problem = "the controller returned NaN" if np.isnan(values[k]) else "the run diverged"
                raise RunError(f"{problem}: at t = {time:.6g} the {what} {names[k]!r} is {values[k]:.3g}")
        self._widen(self._flow_range, flows)
        self._widen(self._storage_range, storage)

    def record(self, step: int, storage: Array, flows: Array, prices: Array | None, held: Array | None = None) -> None:
        """At an output step. `prices` are the controller's own."""
        time, plant = self._scenario.times[step], self._plant
        self.watch(time, storage, flows)
        if step in self._rows:
            whole = None if prices is None else plant.reduction.prices(prices, plant.tariff.value(time))
            values = {"storage": storage, "flows": flows, "supply": plant.supply.value(time), "prices": whole}
            for key, value in (values | {"held_flows": held}).items():
                if value is None:
                    continue
                if not np.isfinite(value).all():
                    raise RunError(f"the controller returned NaN or infinite {key} at t = {time:.6g}")
                if key not in self._columns:
                    self._columns[key] = np.zeros((len(self._keep), len(value)))
                self._columns[key][self._rows[step]] = value
        if self._progress:
            self._progress(time / self._scenario.horizon)

    @contextmanager
    def scoring(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self.seconds += perf_counter() - began

    def _add_error(self, panel: int, start: float, end: float, flows: Array) -> None:
        """`flows` are those at the quadrature's nodes."""
        assert self._optimum
        errors = flows - self._optimum.at(panel, start + (end - start) * _NODES)
        self._squared_error += (end - start) * float(_WEIGHTS @ np.einsum("ij,ij->i", errors, errors))

    def held(self, storage: Array, flows: Array, start: float, end: float) -> None:
        """Score a step over which commanded flows are held."""
        self._cost += self._plant.held_cost(flows, start, end)
        for panel, a, b in self._optimum.pieces(start, end) if self._optimum else ():
            self._add_error(panel, a, b, self._plant.carried((a + b) / 2, flows))
        for a, b in self._plant.spans(start, end) if self._watched else ():
            for time in np.union1d(np.linspace(a, b, 5), self._plant.supply.probes(a, b))[1:].tolist():
                self._widen(self._storage_range, self._plant.hold(storage, flows, start, time))

    def integrated(
        self, start: float, width: float, storage: Callable[[Array], Array], flows: Callable[[float], Array]
    ) -> None:
        """Score a step of the integrator. Both functions take shares of the step."""
        values = np.array([flows(node) for node in _NODES.tolist()])
        for node, weight, value in zip(_NODES.tolist(), _WEIGHTS.tolist(), values, strict=True):
            if self._cost < np.inf:
                self._cost += weight * width * self._plant.cost_rate(start + node * width, value)
        for panel, a, b in (pieces := self._optimum.pieces(start, start + width) if self._optimum else []):
            if len(pieces) > 1:
                values = np.array([flows(share) for share in ((a + (b - a) * _NODES - start) / width).tolist()])
            self._add_error(panel, a, b, values)
        if self._watched:
            levels = storage(np.linspace(0, 1, 33))
            self._widen(self._storage_range, levels.min(axis=0))
            self._widen(self._storage_range, levels.max(axis=0))

    def finish(self, effort: Effort) -> Trajectory:
        columns, scenario = self._columns, self._scenario
        # An overload too brief for the quadrature's nodes still makes the cost infinite.
        costs = scenario.network.costs
        overloaded = (self._flow_range[1] > np.maximum(costs.upper, 0)) | (
            self._flow_range[0] < np.minimum(costs.lower, 0)
        )
        times, optimum = scenario.times[self._keep], self._optimum
        error = math.sqrt(self._squared_error / (optimum.energy or scenario.horizon)) if optimum else None
        # A level start needs another scale: what the largest supply brings in a twentieth of the run.
        uneven = max(
            float(np.ptp(self._plant.reduction.excess(scenario.storage))),
            scenario.supply.size() * scenario.horizon / 20,
        )
        return Trajectory(
            scenario.network,
            times,
            columns["flows"],
            columns["storage"],
            columns["supply"],
            columns.get("prices"),
            columns.get("held_flows"),
            self._flow_range,
            effort,
            self._storage_range,
            np.inf if overloaded.any() and effort.step_seconds is None else self._cost,
            self._plant.turnover(scenario.times) if scenario.network.kinds.junctions.any() else None,
            error,
            uneven,
            **Record.surroundings(self._plant, times),
        )
