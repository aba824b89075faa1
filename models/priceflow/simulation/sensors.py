"""Stands between the plant and a controller: hands over only what was declared, as disturbed."""

from collections import deque
from typing import Any

import numpy as np

from priceflow.controllers.interface import MEASURABLE, Controller, Measurements
from priceflow.controllers.model import Model
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.group import CostGroup
from priceflow.plant.scenario import Scenario
from priceflow.validation.arrays import Array
from priceflow.validation.errors import NotApplicable


def believed_model(scenario: Scenario) -> Model:
    """The controller's idea of the network, whose weights may be wrong."""
    network, disturbances = scenario.network, scenario.disturbances
    if disturbances.cost_error:
        rng = np.random.default_rng([disturbances.seed, 2])
        factors = np.exp(disturbances.cost_error * rng.standard_normal(len(network.edges)))
        groups = [
            CostGroup(g.edges, g.family(**g.parameters | {"weight": g.parameters["weight"] * factors[g.edges]}))
            for g in network.given_costs.groups
        ]
        network = network.with_costs(EdgeCosts(groups))
    return Model(network, scenario.step, scenario.prices.copy())


class Sensors:
    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        measures = controller.measures
        self.declared = {measures} if isinstance(measures, str) else set(measures)
        self._scenario, disturbances = scenario, scenario.disturbances
        self._constants = {}
        if "frequencies" in self.declared:
            if (frequencies := scenario.supply.frequencies()) is None:
                raise NotApplicable(
                    f"{controller.name} needs the supply's frequencies: use harmonics, or set `fit` on a table"
                )
            self._constants["frequencies"] = frequencies
        errors = np.random.default_rng([disturbances.seed, 3]).standard_normal(len(scenario.network.nodes))
        self._forecast = 1 + disturbances.forecast_error * errors if disturbances.forecast_error else None
        self._hold = max(round(disturbances.hold / scenario.step), 1)
        self._delay = round(disturbances.delay / scenario.step)
        self._queues: dict[str, deque[tuple[int, Array]]] = {name: deque() for name in MEASURABLE}

    def forecast(self, values: Array) -> Array:
        """The supply or its rate as forecast. A forecast balances too."""
        if self._forecast is None:
            return values
        values = self._forecast * values
        return values - values.mean()

    def sample(self, quantity: str, step: int, truth: Array) -> Array:
        """The newest sample to have arrived by `step`. Until one has, that is the first."""
        disturbances, queue = self._scenario.disturbances, self._queues[quantity]
        if not disturbances.sampled:
            return truth.copy()
        if step % self._hold == 0 and not (queue and queue[-1][0] == step):
            # A stream for each quantity and step, so every controller meets the same noise.
            rng = np.random.default_rng([disturbances.seed, 5, MEASURABLE.index(quantity), step])
            noise = disturbances.noise * rng.standard_normal(len(truth))
            queue.append((step, truth + noise - (noise.mean() if quantity.startswith("supply") else 0)))
        while len(queue) > 1 and queue[1][0] + self._delay <= step:
            queue.popleft()
        return queue[0][1].copy()

    def read(self, step: int, storage: Array, flows: Array | None = None) -> dict[str, Array]:
        """Every declared signal at an output step."""
        time, supply = self._scenario.times[step], self._scenario.supply
        truths = {"storage": storage, "flows": flows}
        if "supply" in self.declared:
            truths["supply"] = self.forecast(supply.value(time))
        if "supply_rate" in self.declared:
            truths["supply_rate"] = self.forecast(supply.rate(time))
        return {q: self.sample(q, step, v) for q, v in truths.items() if q in self.declared and v is not None}

    def package(self, time: Any, signals: dict[str, Any]) -> Measurements:
        return Measurements(time=time, **self._constants, **{q: v for q, v in signals.items() if q in self.declared})
