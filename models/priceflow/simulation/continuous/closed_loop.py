"""Assembles the plant and a continuous controller into one CasADi function."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.interface import ContinuousController, Measurements
from priceflow.controllers.symbolic import SymbolicModel, Unknown
from priceflow.native.buffers import BufferedFunction
from priceflow.network.graph import Network
from priceflow.plant.scenario import Scenario
from priceflow.simulation.continuous.functions import LoopFunction, Signal
from priceflow.simulation.continuous.linearisation import Linearisation
from priceflow.simulation.continuous.translation import translate
from priceflow.simulation.sensors import Needs, Sensors
from priceflow.supply.base import Smooth
from priceflow.supply.series import Series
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


def _shaped(column: ca.MX, shape: tuple[int, ...]) -> ca.MX:
    """A matrix keeps its shape. CasADi has no other, so anything else is a column."""
    return ca.reshape(column, shape[::-1]).T if len(shape) == 2 else column


def _flattened(rate: Any, shape: tuple[int, ...], what: str) -> ca.MX:
    """The reverse of `_shaped`, which goes row by row as NumPy does."""
    if len(shape) != 2 or shape[1] == 1 or rate is None:
        return _vector(rate, math.prod(shape), what)
    matrix = ca.MX(ca.DM(rate) if isinstance(rate, np.ndarray | list) else rate)
    if matrix.shape not in (shape, (math.prod(shape), 1)):
        raise RunError(f"{what} must have the shape {shape} of its state, not {matrix.shape}")
    return ca.densify(ca.vec(ca.reshape(matrix, shape).T))


def _signal(piece: Smooth, name: str, linear: Callable[[Array], Array]) -> Signal:
    """A linear function of the "supply" or of the "supply_rate", in closed form if the supply has one."""
    if (series := piece.series) is not None:
        return (series if name == "supply" else series.rate()).mapped(linear)
    truth = piece.value if name == "supply" else piece.rate
    return lambda time: linear(truth(time))


class ClosedLoop:
    """The differential equation of the plant together with a continuous law.

    The vector y is the storage, less its targets or its initial mean, followed by the controller's state.

    The loop starts at the output step `step`, by default from the scenario's initial storage. `hold` and `enter` set
    what holds until the next restart of the integrator. `rate` and `flows` are functions of the time and y.
    """

    def __init__(
        self, scenario: Scenario, controller: ContinuousController, step: int = 0, storage: Array | None = None
    ) -> None:
        storage = scenario.storage if storage is None else storage
        time = float(scenario.times[step])
        kinds = scenario.network.kinds
        self._scenario = scenario
        self._controller = controller
        self._sensors = Sensors(scenario, Needs.of(controller))
        self._held = self._sensors.read(step, storage)
        self._model = self._symbolic_model()
        blocks = self._initial_state(self._sensors.package(time, self._sensors.read(step, storage)))
        self._size = len(storage)
        self._mean = kinds.target if kinds.listed else float(storage.mean())
        self._shapes = {name: block.shape for name, block in blocks.items()}
        self.initial = np.concatenate([storage - self._mean, *blocks.values()], axis=None)
        ends = np.cumsum([self._size, *map(np.size, blocks.values())]).tolist()
        self._slices = {name: slice(*span) for name, span in zip(blocks, pairwise(ends), strict=True)}
        self.scales = np.full(len(self.initial), scenario.units.flow)
        if "prices" in blocks:
            self.scales[self._slices["prices"]] = scenario.units.price
        self._uncounted = 0
        self._build()
        self.enter(time)

    def _symbolic_model(self) -> SymbolicModel:
        return SymbolicModel(self._sensors.beliefs.model, varying_tolls=bool(self._scenario.tolls))

    @property
    def network(self) -> Network:
        return self._model.network

    def follow(self, step: int) -> None:
        """Build the loop anew if the model's bounds have moved by this step."""
        self._sensors.beliefs.reach(step)
        if self._sensors.beliefs.model.network is not self.network:
            self._uncounted -= self._model.factorisations
            self._model = self._symbolic_model()
            with suppress(AttributeError):
                del self.linearisation
            self._build()

    def _initial_state(self, seen: Measurements) -> dict[str, Array]:
        state = self._controller.start(self._model, seen)
        if not isinstance(state, dict):
            raise RunError(f'start must return a dict of arrays, such as {{"prices": ...}}, not {type(state).__name__}')
        blocks = {name: np.array(values, dtype=float) for name, values in state.items()}
        nodes = self._model.network.nodes
        if is_pandas(state.get("prices")):
            blocks["prices"] = np.array(Names(nodes, "node").arrange(state["prices"]), dtype=float)
        if "prices" in blocks:
            blocks["prices"] = blocks["prices"].ravel()
            _vector(blocks["prices"], len(nodes), "the state 'prices'")
        return blocks

    @property
    def unknowns(self) -> list[Unknown]:
        return self._model.unknowns

    def __getstate__(self) -> dict[str, Any]:
        """CasADi's graph calls back into Python, so a copy builds its own."""
        built = ("_model", "_arguments", "_derivative", "rate", "flows", "_jacobian", "linearisation", "_signals")
        return {key: value for key, value in vars(self).items() if key not in built}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._model = self._symbolic_model()
        self._uncounted = 0
        self._build()
        self.enter(self._entered)

    def _measured_inputs(self) -> dict[str, ca.MX]:
        """Symbols for the measurements that come from outside the loop. Sampled ones all do."""
        names = ["supply", "supply_rate"]
        if self._scenario.disturbances.sampled:
            names += ["storage", "levels", "flows"]
        network = self._model.network
        sizes = {name: len(network.edges if name == "flows" else network.nodes) for name in names}
        return {name: ca.MX.sym(name, size) for name, size in sizes.items() if name in self._sensors.declared}

    def _law(self, time: ca.MX, y: ca.MX, working: ca.MX, inputs: dict[str, ca.MX]) -> tuple[ca.MX, list[ca.MX]]:
        """The flows on the lines that are `working`, and the rate of each entry of the controller's state."""
        model, sensors, controller = self._model, self._sensors, self._controller
        storage = y[: self._size] + self._mean
        own = {"storage": sensors.storage(storage), "levels": sensors.levels(storage)}
        signals = {name: signal for name, signal in own.items() if name in sensors.declared} | inputs
        state = {name: _shaped(y[span], self._shapes[name]) for name, span in self._slices.items()}
        # Flows cannot depend on their own measurement.
        before = {name: signal for name, signal in signals.items() if name != "flows"}
        commanded = controller.flows(model, dict(state), sensors.package(time, before))
        flows = working * _vector(commanded, len(model.network.edges), "flows")
        if "flows" in sensors.declared:
            signals.setdefault("flows", flows)
        rates = controller.rate(model, dict(state), sensors.package(time, signals))
        if not isinstance(rates, dict) or rates.keys() != state.keys():
            raise RunError(f"rate must return a dict with the keys that start gave: {listing(state)}")
        return flows, [_flattened(rates[name], self._shapes[name], f"the rate of {name!r}") for name in state]

    def _build(self) -> None:
        """The functions take the time, y, and then the signals: supply, working lines, measurements and tolls."""
        model = self._model
        time = ca.MX.sym("t")
        y = ca.MX.sym("y", len(self.initial))
        supply = ca.MX.sym("p", self._size)
        working = ca.MX.sym("working", len(model.network.edges))
        inputs = self._measured_inputs()
        self._inputs = list(inputs)
        flows, state_rates = self._law(time, y, working, inputs)
        tolls = [] if model.toll_rate is None else [model.tolls, model.toll_rate]
        incidence = ca.DM(sparse.csc_matrix(self._scenario.network.incidence))
        self._arguments = [time, y, supply, working, *inputs.values(), *tolls]
        storage_rate = self._scenario.plant.rate(incidence, flows, supply)
        self._derivative = ca.densify(ca.vertcat(storage_rate, *state_rates))
        # A clock may be the time, or hide in the state. Only the controller's own class can vouch that it has none.
        timed = any(ca.is_equal(symbol, time) for symbol in ca.symvar(self._derivative))
        self._clocked = timed or vars(type(self._controller)).get("clockless") is not True
        self.rate = self._function("rate", self._derivative)
        self.flows = self._function("flows", flows)

    def _function(self, name: str, result: ca.MX) -> LoopFunction:
        function = ca.Function(name, self._arguments, [ca.densify(result)])
        return LoopFunction(translate(function, self._model.binders), self._model.errors)

    def enter(self, time: float) -> None:
        """Take the supply and the plant that are in force from `time` on."""
        scenario = self._scenario
        self._entered = time
        known = scenario.supply.piece(time).frequencies
        # Harmonics can add up to a pulse, which lasts about a period of the fastest.
        period = 2 * np.pi / known.max() if known is not None and len(known) else np.inf
        self.longest_step = scenario.step if self._clocked else max(scenario.step, period)
        piece = scenario.supply.piece(time).segment(time)
        if scenario.disturbances.sampled:
            seen = [self._held.get(name, 0.0) for name in self._inputs]
        else:
            seen = [_signal(piece, name, self._sensors.supply) for name in self._inputs]
        self._signals = [_signal(piece, "supply", np.asarray), scenario.plant.working(time), *seen, *self._tolls(time)]
        self._feed()

    def _tolls(self, time: float) -> list[Series]:
        """What the controller takes the tolls and their rate to be."""
        if not self._scenario.tolls:
            return []
        beliefs = self._sensors.beliefs
        tariff = self._scenario.tolls.segment(time).series
        added = tariff.mapped(partial(beliefs.tolls, own=False))
        own = Series.of(beliefs.tolls(np.zeros_like(tariff.rows[0]))[None])
        return [Series.sum([own, added]), added.rate()]

    def _feed(self) -> None:
        self.rate.feed(self._signals)
        self.flows.feed(self._signals)

    def hold(self, step: int, y: Array) -> None:
        """Sample the measurements at an output step."""
        self._hold(self._sensors.read(step, self.storage(y)))
        if "flows" in self._inputs:
            self._hold({"flows": self._sensors.sample("flows", step, self.flows(self._scenario.times[step], y))})

    def _hold(self, readings: dict[str, Array]) -> None:
        self._held.update(readings)
        measurements = slice(2, 2 + len(self._inputs))  # they follow the supply and the working lines
        self._signals[measurements] = [self._held.get(name, 0.0) for name in self._inputs]
        self._feed()

    @cached_property
    def linearisation(self) -> Linearisation | None:
        """None for a controller with a part that CasADi cannot differentiate."""
        try:
            found = Linearisation(self._arguments, self._derivative, self.unknowns)
        except RuntimeError:
            return None
        self._jacobian = BufferedFunction(found.function)
        return found

    def linearise(self, time: float, y: Array) -> None:
        """Bring the `linearisation` to this point."""
        assert self.linearisation
        self.rate(time, y)  # this evaluates the signals
        entries = self._jacobian(*self.rate.inputs)[0]
        self.rate.raise_pending()
        self.linearisation.take(entries)

    @property
    def node_count(self) -> int:
        """How many entries of y are storage."""
        return self._size

    def storage(self, y: Array) -> Array:
        """Of one vector y, or of a row of them for each time."""
        return y[..., : self._size] + self._mean

    def with_storage(self, y: Array, storage: Array) -> Array:
        return np.append(storage - self._mean, y[self._size :])

    def prices(self, y: Array) -> Array | None:
        return y[..., self._slices["prices"]] if "prices" in self._slices else None

    def states(self, rows: Array) -> dict[str, Array]:
        """Each entry of the controller's state in its own shape, for a row of y at each time."""
        return {name: rows[:, span].reshape(len(rows), *self._shapes[name]) for name, span in self._slices.items()}

    def unbounded_lines(self, time: float, y: Array) -> list[str]:
        """The barriers with no upper bound that the prices have left with no finite flow."""
        network = self._model.network
        prices = self.prices(y)
        if prices is None or not self._scenario.tolls:
            return []
        past = network.differences(prices) >= self._sensors.beliefs.tolls(self._scenario.tolls.value(time))
        return [network.edges[k] for k in np.flatnonzero(network.costs.open_ended & past)]

    def pressed_lines(self, time: float, y: Array, within: float) -> list[str]:
        """The lines on which the controller takes ∇P this near to a bound, where it is infinite."""
        near = np.zeros(len(self.network.edges), dtype=bool)
        costs = self.network.costs
        for priced in self._model.priced:
            function = self._function("priced", priced)
            function.feed(self._signals)
            flows = function(time, y)
            near |= np.minimum(flows - costs.lower, costs.upper - flows) < within
        return [self.network.edges[k] for k in np.flatnonzero(near)]

    @property
    def factorisations(self) -> int:
        return self._model.factorisations - self._uncounted

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        factorisations = self.factorisations
        yield
        self._uncounted = self._model.factorisations - factorisations
