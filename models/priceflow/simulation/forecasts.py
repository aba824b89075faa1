"""What a controller is told of the steps ahead."""

import numpy as np

from priceflow.plant.scenario import Scenario
from priceflow.validation.arrays import Array


class Forecaster:
    """The mean supply and tariff over each of `count` steps. Past the run's end, the last step repeats."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, self.count = scenario, count
        self._means: dict[int, tuple[Array, Array, Array]] = {}

    def _step(self, k: int) -> tuple[Array, Array, Array]:
        """Also returns the error for each lead.

        It is a sum of independent surprises, one of which comes to light in each step. So an older forecast holds
        nothing that the newest lacks, and no average of forecasts recovers the truth.
        """
        if k not in self._means:
            scenario, disturbances = self._scenario, self._scenario.disturbances
            start, end = scenario.times[min(k, len(scenario.times) - 2) :][:2].tolist()
            supply, errors = scenario.supply.integral(start, end) / (end - start), np.zeros((self.count, 1))
            if disturbances.forecast_drift:
                surprises = np.random.default_rng([disturbances.seed, 8, k]).standard_normal((self.count, len(supply)))
                errors = disturbances.forecast_drift * np.sqrt(scenario.step) * surprises.cumsum(axis=0)
            self._means[k] = supply, scenario.tolls.integral(start, end) / (end - start), errors
        return self._means[k]

    def __call__(self, step: int) -> tuple[Array, Array]:
        self._means.pop(step - 1, None)
        rows = [self._step(step + lead) for lead in range(self.count)]
        supply = np.array([mean * (1 + errors[lead]) for lead, (mean, _, errors) in enumerate(rows)])
        return supply, np.array([tariff for _, tariff, _ in rows])
