"""Assembles the plant and a continuous controller into one CasADi function."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.interface import ContinuousController
from priceflow.controllers.symbolic import SymbolicModel
from priceflow.native.buffers import BufferedFunction
from priceflow.plant.scenario import Scenario
from priceflow.simulation.linearisation import Linearisation
from priceflow.simulation.sensors import Sensors
from priceflow.supply.interpolation import Segment
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError, listing
from priceflow.validation.labels import Names, is_pandas


def _vector(value: Any, size: int, what: str) -> ca.MX:
    if value is None:
        raise RunError(f"{what} is None")
    vector = ca.densify(ca.MX(ca.DM(value) if isinstance(value, np.ndarray | list) else value))
    if vector.shape != (size, 1):
        raise RunError(f"{what} must be a vector of {size} values, not of shape {vector.shape}")
    return vector


class ClosedLoop:
    """The vector y is the storage, less its targets or its initial mean, followed by the controller's state.

    `hold` and `enter` set what is constant until the next restart of the integrator.
    """

    def __init__(self, scenario: Scenario, controller: ContinuousController) -> None:
        self._scenario, self._sensors = scenario, Sensors(scenario, controller)
        self._model = SymbolicModel(self._sensors.model, varying_tolls=bool(scenario.tolls))
        self._held = self._sensors.read(0, scenario.storage)
        state = controller.start(self._model, self._sensors.package(0.0, self._sensors.read(0, scenario.storage)))
        if not isinstance(state, dict):
            raise RunError(f'start must return a dict of arrays, such as {{"prices": ...}}, not {type(state).__name__}')
        blocks = {name: np.array(values, dtype=float).ravel() for name, values in state.items()}
        if is_pandas(state.get("prices")):
            blocks["prices"] = np.array(Names(self._model.network.nodes, "node").arrange(state["prices"]), dtype=float)
        kinds, self._size = scenario.network.kinds, len(scenario.storage)
        self._mean = kinds.target if kinds.listed else float(scenario.storage.mean())
        self.initial = np.concatenate([scenario.storage - self._mean, *blocks.values()])
        ends = np.cumsum([self._size, *map(len, blocks.values())]).tolist()
        self._slices = dict(zip(blocks, map(slice, ends, ends[1:]), strict=True))
        self.scales = np.full(len(self.initial), scenario.units.flow)
        if "prices" in blocks:
            _vector(blocks["prices"], len(self._model.network.nodes), "the state 'prices'")
            self.scales[self._slices["prices"]] = scenario.units.price
        self._build(controller)
        self.network, self.unknowns = self._model.network, self._model.unknowns
        self.evaluations = self._uncounted = 0
        self.enter(0.0)

    def _build(self, controller: ContinuousController) -> None:
        model, sensors, count = self._model, self._sensors, len(self._scenario.network.edges)
        time, y = ca.MX.sym("t"), ca.MX.sym("y", len(self.initial))
        supply, working = ca.MX.sym("p", self._size), ca.MX.sym("working", count)
        sampled = self._scenario.disturbances.sampled
        outside = ("supply", "supply_rate", "storage", "levels", "flows") if sampled else ("supply", "supply_rate")
        self._inputs = [name for name in outside if name in sensors.declared]
        inputs = {
            name: ca.MX.sym(name, count if name == "flows" else len(model.network.nodes)) for name in self._inputs
        }
        storage = y[: self._size] + self._mean
        signals = {"storage": sensors.storage(storage), "levels": sensors.levels(storage)} | inputs
        state = {name: y[span] for name, span in self._slices.items()}
        # Flows cannot depend on their own measurement.
        before = {name: signal for name, signal in signals.items() if name != "flows"}
        flows = working * _vector(controller.flows(model, dict(state), sensors.package(time, before)), count, "flows")
        rates = controller.rate(model, dict(state), sensors.package(time, {"flows": flows} | signals))
        if not isinstance(rates, dict) or rates.keys() != state.keys():
            raise RunError(f"rate must return a dict with the keys that start gave: {listing(state)}")
        parts = [_vector(rates[name], state[name].numel(), f"the rate of {name!r}") for name in state]
        tolls = [] if model.toll_rate is None else [model.tolls, model.toll_rate]
        arguments = [time, y, supply, working, *inputs.values(), *tolls]
        incidence = ca.DM(sparse.csc_matrix(self._scenario.network.incidence))
        derivative = ca.densify(ca.vertcat(self._scenario.plant.rate(incidence, flows, supply), *parts))
        # A clock may be the time, or hide in the state. Only the controller's own class can vouch that it has none.
        timed = any(ca.is_equal(symbol, time) for symbol in ca.symvar(derivative))
        self._clocked = timed or vars(type(controller)).get("clockless") is not True
        self._symbols = arguments, derivative
        self._rate = BufferedFunction(ca.Function("rate", arguments, [derivative]))
        self._flows = BufferedFunction(ca.Function("flows", arguments, [ca.densify(flows)]))

    def enter(self, time: float) -> None:
        """Take the supply and the plant that are in force from `time` on."""
        self._piece = self._scenario.supply.piece(time).segment(time)
        self._tariff = self._scenario.tolls.segment(time) if self._scenario.tolls else None
        known = self._scenario.supply.piece(time).frequencies
        # Harmonics can add up to a pulse, which lasts about a period of the fastest.
        period = 2 * np.pi / known.max() if known is not None and len(known) else np.inf
        self.longest_step = self._scenario.step if self._clocked else max(self._scenario.step, period)
        self._working = self._scenario.plant.working(time)
        segments = [self._piece, *(self._tariff.parts if self._tariff else ())]
        self._steady = all(isinstance(part, Segment) and len(part.coefficients) == 1 for part in segments)
        self._recent: dict[float | None, list[Any]] = {}

    def hold(self, step: int, y: Array) -> None:
        """Sample the measurements at an output step."""
        self._held.update(self._sensors.read(step, self.storage(y)))
        self._recent.clear()
        if "flows" in self._inputs:
            self._held["flows"] = self._sensors.sample("flows", step, self.flows(self._scenario.times[step], y))
            self._recent.clear()

    def _signals(self, time: float) -> list[Any]:
        supply = self._piece.value(time)
        if self._scenario.disturbances.sampled:
            seen = [self._held.get(name, 0.0) for name in self._inputs]
        else:
            seen = [self._sensors.supply(supply if n == "supply" else self._piece.rate(time)) for n in self._inputs]
        if self._tariff:
            seen += [
                self._sensors.tolls(self._tariff.value(time)),
                self._sensors.tolls(self._tariff.rate(time), own=False),
            ]
        return [supply, self._working, *seen]

    def _call(self, function: BufferedFunction, time: float, y: Array) -> Array:
        if (key := None if self._steady else time) not in self._recent:
            if len(self._recent) > 3:  # an implicit step comes back to its three nodes
                self._recent.clear()
            self._recent[key] = self._signals(time)
        result = function(time, y, *self._recent[key])[0].copy()
        self._model.raise_pending()
        return result

    def rate(self, time: float, y: Array) -> Array:
        self.evaluations += 1
        return self._call(self._rate, time, y)

    @cached_property
    def linearisation(self) -> Linearisation | None:
        """None for a controller with a part that CasADi cannot differentiate."""
        try:
            found = Linearisation(*self._symbols, self.unknowns)
        except RuntimeError:
            return None
        self._jacobian = BufferedFunction(found.function)
        return found

    def jacobian(self, time: float, y: Array) -> sparse.csc_array:
        assert self.linearisation
        return self.linearisation.take(self._call(self._jacobian, time, y))

    def flows(self, time: float, y: Array) -> Array:
        return self._call(self._flows, time, y)

    def storage(self, y: Array) -> Array:
        """Of one vector y, or of a row of them for each time."""
        return y[..., : self._size] + self._mean

    def prices(self, y: Array) -> Array | None:
        return y[self._slices["prices"]] if "prices" in self._slices else None

    def unbounded_lines(self, time: float, y: Array) -> list[str]:
        """The barriers with no upper bound that the prices have left with no finite flow."""
        network, prices = self._model.network, self.prices(y)
        if prices is None or not self._tariff:
            return []
        past = network.differences(prices) >= self._sensors.tolls(self._tariff.value(time))
        return [network.edges[k] for k in np.flatnonzero(network.costs.open_ended & past)]

    def pressed_lines(self, time: float, y: Array, within: float) -> list[str]:
        """The lines on which the controller takes ∇P this near to a bound, where it is infinite."""
        near, costs = np.zeros(len(self.network.edges), dtype=bool), self.network.costs
        for priced in self._model.priced:
            flows = self._call(BufferedFunction(ca.Function("priced", self._symbols[0], [ca.densify(priced)])), time, y)
            near |= np.minimum(flows - costs.lower, costs.upper - flows) < within
        return [self.network.edges[k] for k in np.flatnonzero(near)]

    @property
    def factorisations(self) -> int:
        return self._model.factorisations - self._uncounted

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        evaluations, factorisations = self.evaluations, self.factorisations
        yield
        self.evaluations, self._uncounted = evaluations, self._model.factorisations - factorisations
