"""Stands between the plant and a controller: hands over only what was declared, as disturbed."""

from collections import deque
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.interface import MEASURABLE, ContinuousController, Controller, Forecast, Measurements
from priceflow.controllers.model import Model
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.group import CostGroup
from priceflow.network.one_way import finite_prices
from priceflow.plant.scenario import Scenario
from priceflow.simulation.forecasts import Forecaster
from priceflow.validation import limits
from priceflow.validation.arrays import Array, positive_number
from priceflow.validation.errors import InputError, NotApplicable


def _believed_model(scenario: Scenario) -> Model:
    """The controller's idea of the network, whose weights may be wrong."""
    reduction, disturbances = scenario.plant.reduction, scenario.disturbances
    network = reduction.network
    if disturbances.cost_error:
        rng = np.random.default_rng([disturbances.seed, 2])
        factors = np.exp(disturbances.cost_error * rng.standard_normal(len(network.edges)))
        groups = [
            CostGroup(g.edges, g.family(**g.parameters | {"weight": g.parameters["weight"] * factors[g.edges]}))
            for g in network.given_costs.groups
        ]
        network = network.with_costs(EdgeCosts(groups, network.given_costs.tolls))
    if scenario.tolls:
        network = network.with_costs(network.given_costs.with_tolls(reduction.tolls(scenario.tolls.value(0.0))))
    prices = scenario.prices[reduction.kept]
    if reduction.ground is not None:
        prices[reduction.ground] = 0.0
    return Model(network, scenario.step, finite_prices(network, prices, scenario.units.flow), reduction.kinds)


def _window(scenario: Scenario, controller: Controller) -> int:
    if isinstance(controller, ContinuousController) or not hasattr(controller, "horizon"):
        raise InputError(f"to measure `forecast`, {controller.name} must be a SampledController with a `horizon`")
    steps = max(np.ceil(positive_number(controller.horizon, "horizon") / scenario.step - 1e-7), 1)
    width = len(scenario.network.edges) + len(scenario.network.nodes) * (
        steps if scenario.disturbances.forecast_drift else 1
    )
    limits.require(steps * width, limits.VALUES, "values in the forecast", "Use a shorter horizon")
    return int(steps)


class Sensors:
    """A controller works on the paper's problem, so readings are reduced to that. Its `model` follows the tariff."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        measures = controller.measures
        self.declared = {measures} if isinstance(measures, str) else set(measures)
        self._scenario, disturbances = scenario, scenario.disturbances
        self.model, self._reduction = _believed_model(scenario), scenario.plant.reduction
        self._balanced = not scenario.network.kinds.absorbing
        self._constants = {}
        if "frequencies" in self.declared:
            if (frequencies := scenario.supply.frequencies()) is None and "frequencies" not in controller.optional:
                raise NotApplicable(
                    f"{controller.name} needs the supply's frequencies: use harmonics, or set `fit` on a table"
                )
            self._constants["frequencies"] = np.empty(0) if frequencies is None else frequencies
        if "forecast" in self.declared:
            self._forecaster = Forecaster(scenario, _window(scenario, controller))
        errors = np.random.default_rng([disturbances.seed, 3]).standard_normal(len(scenario.network.nodes))
        self._forecast = 1 + disturbances.forecast_error * errors if disturbances.forecast_error else None
        self._hold = max(round(disturbances.hold / scenario.step), 1)
        self._delay = round(disturbances.delay / scenario.step)
        self._queues: dict[str, deque[tuple[int, Array]]] = {name: deque() for name in MEASURABLE}

    def tolls(self, tariff: Array, *, own: bool = True) -> Array:
        """What each edge charges under a tariff; or without the network's `own`, what the tariff adds."""
        network = self._reduction.network
        added = np.where(network.closed, 0.0, self._reduction.tolls(tariff))
        return added + network.costs.tolls if own and network.costs.tolls is not None else added

    def _misjudged(self, values: Array) -> Array:
        """The supply or its rate as forecast. A forecast balances if the supply must."""
        if self._forecast is None:
            return values
        values = self._forecast * values
        return values - self._balanced * values.mean()

    def _look_ahead(self, step: int) -> Forecast:
        """It holds numbers alone, and no way back to the scenario."""
        supply, tariff = self._forecaster(step)
        supply = self.sample("forecast", step, (supply if self._forecast is None else supply * self._forecast).ravel())
        supply = supply.reshape(len(tariff), -1)
        supply = supply - self._balanced * supply.mean(axis=1, keepdims=True)
        # With stores alone, their sum is for the controller to plan. A reservoir takes it up.
        rows = [self._reduction.supply(row) for row in supply] if self._reduction.ground is not None else supply
        remaining = min(len(self._scenario.times) - 1 - step, len(tariff))
        return Forecast(np.array(rows), np.array([self.tolls(row) for row in tariff]), remaining)

    def levels(self, storage: ca.MX) -> ca.MX:
        return ca.DM(sparse.csc_matrix(self._reduction.selection)) @ storage

    def supply(self, values: Array) -> Array:
        """The supply or its rate, measured continuously."""
        return self._reduction.supply(self._misjudged(values))

    def storage(self, levels: ca.MX) -> ca.MX:
        """The storage on symbols, measured continuously."""
        if (reduction := self._reduction).plain:
            return levels
        own = ca.DM(sparse.csc_matrix(reduction.selection)) @ (levels - reduction.whole.kinds.target)
        return own - ca.DM(reduction.shares) * ca.sum1(own)

    def sample(self, quantity: str, step: int, truth: Array) -> Array:
        """The newest sample to have arrived by `step`. Until one has, that is the first."""
        disturbances, queue = self._scenario.disturbances, self._queues[quantity]
        if not disturbances.sampled:
            return truth.copy()
        if step % self._hold == 0 and not (queue and queue[-1][0] == step):
            # A stream for each quantity and step, so every controller meets the same noise.
            rng = np.random.default_rng(
                [disturbances.seed, 5, MEASURABLE.index(quantity.replace("levels", "storage")), step]
            )
            noise = disturbances.noise * rng.standard_normal(len(truth))
            queue.append(
                (step, truth + noise - (noise.mean() if quantity.startswith("supply") and self._balanced else 0))
            )
        while len(queue) > 1 and queue[1][0] + self._delay <= step:
            queue.popleft()
        return queue[0][1].copy()

    def read(self, step: int, storage: Array, flows: Array | None = None) -> dict[str, Any]:
        """Every declared signal at an output step."""
        time, supply = self._scenario.times[step], self._scenario.supply
        truths = {"storage": storage, "levels": storage, "flows": flows}
        if "supply" in self.declared:
            truths["supply"] = self._misjudged(supply.value(time))
        if "supply_rate" in self.declared:
            truths["supply_rate"] = self._misjudged(supply.rate(time))
        if (tolls := self.model.network.costs.tolls) is not None and self._scenario.tolls:
            tolls[:] = self.tolls(self._scenario.tolls.value(time))
        readings = {q: self.sample(q, step, v) for q, v in truths.items() if q in self.declared and v is not None}
        if not self._reduction.plain:
            reduce: dict[str, Any] = {"storage": self._reduction.excess, "flows": np.asarray}
            reduce["levels"] = self._reduction.selection.dot
            readings = {q: reduce.get(q, self._reduction.supply)(value) for q, value in readings.items()}
        return readings | ({"forecast": self._look_ahead(step)} if "forecast" in self.declared else {})

    def package(self, time: Any, signals: dict[str, Any]) -> Measurements:
        return Measurements(time=time, **self._constants, **{q: v for q, v in signals.items() if q in self.declared})
