"""Stands between the plant and a controller: hands over only what was declared, as disturbed."""

from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.controllers.interface import (
    MEASURABLE,
    ContinuousController,
    Controller,
    Measurements,
    SampledController,
    declared_measures,
    defaults,
)
from priceflow.plant.scenario import Scenario, stepped
from priceflow.simulation.beliefs import Beliefs
from priceflow.simulation.forecasts import Forecaster
from priceflow.validation import limits
from priceflow.validation.arrays import Array, positive_number
from priceflow.validation.errors import InputError, NotApplicable
from priceflow.validation.streams import Stream

_SUPPLIES = ("supply", "supply_rate")


@dataclass(frozen=True)
class Needs:
    """What a controller, or a user's own loop, has declared."""

    measures: tuple[str, ...]
    optional: tuple[str, ...] = ()
    horizon: float | None = None

    @staticmethod
    def of(controller: Controller) -> "Needs":
        measures = declared_measures(controller.measures, f"{controller.name}.measures")
        horizon = None if isinstance(controller, ContinuousController) else getattr(controller, "horizon", None)
        if "in_transit" in measures and isinstance(controller, ContinuousController):
            raise InputError(f"to measure `in_transit`, {controller.name} must be a SampledController")
        if horizon is None and "horizon" in defaults(type(controller)) and isinstance(controller, SampledController):
            horizon = np.inf
        if "forecast" in measures and horizon is None:
            raise InputError(f"to measure `forecast`, {controller.name} must be a SampledController with a `horizon`")
        return Needs(measures, controller.optional, horizon)


def forecast_steps(scenario: Scenario, horizon: float | None) -> int:
    """An infinite horizon is the whole run."""
    length = scenario.duration if horizon == np.inf else positive_number(horizon, "horizon")
    steps = max(np.ceil(length / scenario.step - 1e-7), 1)
    # A drifting forecast keeps an error for every lead of every step.
    copies = steps if scenario.disturbances.forecast_drift else 1
    width = len(scenario.network.edges) + len(scenario.network.nodes) * copies
    limits.require(steps * width, limits.VALUES, "values in the forecast", "Use a shorter horizon")
    return int(steps)


class _Sample(NamedTuple):
    step: int
    values: Array


class Sensors:
    """A controller works on the paper's problem, so readings are reduced to that."""

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        disturbances = scenario.disturbances
        self.declared = set(needs.measures)
        # A controller with no forecast learns of a table of bounds as it learns of a tariff, through its model.
        self.beliefs = Beliefs(scenario, follows_bounds="forecast" not in self.declared)
        self._signals = [name for name in MEASURABLE if name in self.declared - {"forecast", "frequencies"}]
        self._scenario = scenario
        self._reduction = scenario.plant.reduction
        self._must_balance = stepped(scenario).must_balance
        self._frequencies = None
        if "frequencies" in self.declared:
            frequencies = scenario.supply.frequencies()
            if frequencies is None and "frequencies" not in needs.optional:
                raise NotApplicable("it needs the supply's frequencies: use harmonics, or set `fit` on a table")
            self._frequencies = np.empty(0) if frequencies is None else frequencies
        if "forecast" in self.declared:
            self._forecaster = Forecaster(scenario, self.beliefs, forecast_steps(scenario, needs.horizon))
        self._sampled = disturbances.sampled
        self._hold = max(round(disturbances.hold / scenario.step), 1)
        self._delay = round(disturbances.delay / scenario.step)
        self._queues: dict[str, deque[_Sample]] = {name: deque() for name in MEASURABLE}

    def _misjudged(self, values: Array) -> Array:
        """The supply or its rate as forecast. A forecast balances if the supply must."""
        if self.beliefs.supply_factors is None:
            return values
        values = self.beliefs.supply_factors * values
        return values - values.mean() if self._must_balance else values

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

    def _noise(self, quantity: str, step: int, size: int) -> Array:
        """There is a random stream for each quantity and step, so every controller meets the same noise."""
        disturbances = self._scenario.disturbances
        stream = MEASURABLE.index("storage" if quantity == "levels" else quantity)
        noise = disturbances.noise * Stream.NOISE.generator(disturbances.seed, stream, step).standard_normal(size)
        return noise - noise.mean() if quantity in _SUPPLIES and self._must_balance else noise

    def sample(self, quantity: str, step: int, truth: Array) -> Array:
        """The newest sample to have arrived by `step`. Until one has, that is the first."""
        if not self._sampled:
            return truth.copy()
        queue = self._queues[quantity]
        if not queue or (step % self._hold == 0 and queue[-1].step != step):
            queue.append(_Sample(step, truth + self._noise(quantity, step, truth.size).reshape(truth.shape)))
        while len(queue) > 1 and queue[1].step + self._delay <= step:
            queue.popleft()
        return queue[0].values.copy()

    def _reduced(self, quantity: str, values: Array) -> Array:
        reduction = self._reduction
        if reduction.plain or quantity in ("flows", "in_transit"):
            return values
        if quantity == "levels":
            levels = values[reduction.kept]
            if reduction.ground is not None:
                levels[reduction.ground] = 0.0
            return levels
        return reduction.excess(values) if quantity == "storage" else reduction.supply(values)

    def read(self, step: int, storage: Array, **truths: Array) -> dict[str, Any]:
        """Every declared signal at an output step, from the levels and any `flows` or goods `in_transit`.

        This also brings the model up to that time.
        """
        self.beliefs.reach(step)
        readings: dict[str, Any] = {}
        for quantity in self._signals:
            if quantity in _SUPPLIES:
                supply, time = self._scenario.supply, self._scenario.times[step]
                truths[quantity] = self._misjudged(supply.value(time) if quantity == "supply" else supply.rate(time))
            truth = storage if quantity in ("storage", "levels") else truths.get(quantity)
            if truth is not None:
                readings[quantity] = self._reduced(quantity, self.sample(quantity, step, truth))
        if "forecast" in self.declared:
            readings["forecast"] = self._forecaster(step, self.sample)
        return readings

    def package(self, time: Any, signals: dict[str, Any]) -> Measurements:
        """`signals` must hold nothing that was not declared."""
        if self._frequencies is not None:
            return Measurements(time=time, frequencies=self._frequencies.copy(), **signals)
        return Measurements(time=time, **signals)
