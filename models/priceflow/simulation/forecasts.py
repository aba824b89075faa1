"""What a controller is told of the steps ahead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from priceflow.controllers.forecast import Forecast, Layout
from priceflow.plant.scenario import Scenario, stepped
from priceflow.problem.steps import Steps
from priceflow.simulation.beliefs import Beliefs
from priceflow.simulation.blocks import block_steps
from priceflow.validation.arrays import Array
from priceflow.validation.streams import Stream


class _Uncertainty(NamedTuple):
    """What the `forecaster` knows in one `step`."""

    forecaster: "Forecaster"
    step: int

    def outcomes(self, row: int, most: int) -> tuple[Forecast, Array]:
        return self.forecaster.outcomes(self.step, row, most)

    def cautious(self, quantile: float) -> tuple[Array, Array]:
        return self.forecaster.cautious(self.step, quantile)


class Forecaster:
    """Looks `count` steps ahead. Past the run's end, the last step repeats.

    A block holds a row for each of many steps, with the fields of a Forecast side by side. So an exact forecast costs
    one copy.
    """

    def __init__(self, scenario: Scenario, beliefs: Beliefs, count: int) -> None:
        disturbances, reduction = scenario.disturbances, scenario.plant.reduction
        self._scenario = scenario
        self._beliefs = beliefs
        self._count = count
        self._steps = len(scenario.times) - 1
        self._exact = not (disturbances.sampled or disturbances.forecast_drift or disturbances.forecast_error)
        self._layout = Layout(len(reduction.kept), len(scenario.network.edges))
        self._uncertain = scenario.enforced if scenario.enforced and scenario.enforced.uncertain_tables else None
        # What is known of an uncertain future changes in every step.
        self._stride = 1 if self._uncertain else max(block_steps(self._layout.width), count)
        self._first = self._stop = 0
        self._errors: dict[int, Array] = {}

    def _prepare(self, first: int) -> None:
        self._first = first
        self._stop = min(first + self._stride, self._steps + 1)
        rows = np.minimum(np.arange(first, self._stop - 1 + self._count), self._steps - 1)
        steps = self._beliefs.steps(rows)
        self._true_supply = steps.supplied / steps.lengths[:, None]
        self._block = self._table(steps, self._true_supply)

    def _table(self, steps: Steps, supply: Array) -> Array:
        shown = steps.at_nodes(self._scenario.plant.reduction.kept)
        limits = shown.lower, shown.upper, shown.lowest, shown.highest
        return np.column_stack([shown.lengths, self._reduced(supply), shown.tolls, *limits])

    def outcomes(self, step: int, lead: int, most: int) -> tuple[Forecast, Array]:
        """They have the constant errors of the forecast, but no noise and no drift. The present is not measured yet."""
        assert self._uncertain
        row = min(step + lead, self._steps - 1)
        steps, probabilities = self._uncertain.outcomes(row, step if lead else step - 1, most)
        factors = self._beliefs.supply_factors
        supply = steps.supplied / steps.lengths[:, None] * (1.0 if factors is None else factors)
        table = self._table(self._beliefs.misjudged(steps), supply)
        return self._layout.forecast(table, len(table)), probabilities

    def cautious(self, step: int, quantile: float) -> tuple[Array, Array]:
        """By how much the supplies that are reached with this probability exceed the means, and such upper limits."""
        rows = np.minimum(np.arange(step, step + self._count), self._steps - 1)
        reached, means = self._beliefs.steps(rows, quantile), self._beliefs.steps(rows)
        margins = (reached.supplied - means.supplied) / means.lengths[:, None]
        factors = self._beliefs.supply_factors
        return self._reduced(margins if factors is None else margins * factors), reached.upper

    def _reduced(self, supply: Array) -> Array:
        """A reservoir takes up the supply's sum. With stores alone, that is for the controller to plan."""
        reduction = self._scenario.plant.reduction
        if stepped(self._scenario).must_balance:
            return supply - supply.mean(axis=1, keepdims=True)
        return supply if reduction.ground is None else reduction.supply(supply)

    def _drift(self, step: int) -> Array:
        """Row n is the relative error of this step's supply, seen n steps ahead.

        An error is a sum of independent surprises, one of which comes to light in each step. So an older forecast holds
        nothing that the newest lacks, and no average of forecasts recovers the truth.
        """
        if step not in self._errors:
            scenario = self._scenario
            disturbances = scenario.disturbances
            rng = Stream.FORECAST_DRIFT.generator(disturbances.seed, step)
            surprises = rng.standard_normal((self._count, len(scenario.network.nodes)))
            self._errors[step] = disturbances.forecast_drift * np.sqrt(scenario.step) * surprises.cumsum(axis=0)
        return self._errors[step]

    def _misjudged(self, step: int, supply: Array) -> Array:
        if self._scenario.disturbances.forecast_drift:
            self._errors.pop(step - 1, None)
            supply = supply * (1 + np.array([self._drift(step + lead)[lead] for lead in range(self._count)]))
        factors = self._beliefs.supply_factors
        return supply if factors is None else supply * factors

    def __call__(self, step: int, sample: Callable[[str, int, Array], Array]) -> Forecast:
        """A certain forecast holds numbers alone, and no way back to the scenario. `sample` adds noise and delay."""
        if not self._first <= step < self._stop:
            self._prepare(step)
        ahead = slice(step - self._first, step - self._first + self._count)
        uncertainty = _Uncertainty(self, step) if self._uncertain else None
        forecast = self._layout.forecast(self._block[ahead].copy(), min(self._steps - step, self._count), uncertainty)
        if not self._exact:
            misjudged = self._misjudged(step, self._true_supply[ahead])
            forecast.supply[:] = self._reduced(sample("forecast", step, misjudged))
        return forecast
