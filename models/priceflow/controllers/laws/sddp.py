"""Prices that are learned from the outcomes in the forecast."""

import numpy as np

from priceflow.controllers.interface import Measurements, SampledController, StartReport, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.line_watch import Rerouting
from priceflow.controllers.predictive.training import Trainer
from priceflow.validation.arrays import Array, positive_number

# A policy serves for at least this share of its steps, which bounds the time spent on learning again.
_LEAST_USE = 0.25


def _arriving(seen: Measurements) -> Array:
    """The goods in transit, as a row of rates for each coming step."""
    lengths = seen.forecast.lengths
    assert lengths is not None
    coming = lengths[np.minimum(np.arange(len(seen.in_transit)), len(lengths) - 1)]
    return np.maximum(seen.in_transit, 0) / coming[:, None]


class LearnedPrices(SampledController):
    """Learns what stored goods are worth by stochastic dual dynamic programming, and acts on those prices.

    It makes this many `passes` over its `horizon`, which is the whole run by default, with at most this many `outcomes`
    in each step. It learns again when half of a shorter horizon has passed, and when the forecast has changed. It
    does without a line that is out, but expects it back in the next step.
    """

    name = "sddp"
    measures = ("levels", "flows", "forecast", "in_transit")
    positive = ("passes", "outcomes")
    horizon: float | None = None
    passes: int = 100
    outcomes: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None:
            self.horizon = positive_number(self.horizon, "sddp's horizon")

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        network = model.network.with_costs(model.costs)
        self._trainer = Trainer(network, model.kinds, model.step, self.passes, self.outcomes)
        self._policy, was_known = self._trainer.train(seen.forecast, seen.levels, _arriving(seen), is_first=True)
        self.start_report = StartReport(earlier_seconds=self._policy.seconds if was_known else 0.0)
        self._lines = Rerouting(network, model.kinds, self._policy.costs.typical.flow, is_enforced=model.enforced)
        self._age = 0
        self._flows = np.zeros(len(network.edges))

    def _is_outdated(self, seen: Measurements) -> bool:
        age, count = self._age, self._policy.costs.count
        if age + seen.forecast.remaining > count and 2 * age >= count:
            return True
        if age < _LEAST_USE * count or age + 1 >= count:
            return False
        told, learned = self._trainer.told(seen.forecast, 1).steps, self._policy.outcomes[age + 1].steps
        return not all(map(np.array_equal, told.arrays.values(), learned.arrays.values()))

    def step(self, model: Model, seen: Measurements) -> Array:
        if not seen.forecast.remaining:
            return self._flows
        arriving = _arriving(seen)
        if self._is_outdated(seen):
            self._policy, _ = self._trainer.train(seen.forecast, seen.levels, arriving, is_first=False)
            self._age = 0
        costs = self._policy.costs
        lines = self._lines
        lines.observe(seen)
        present = self._trainer.present(lines.with_probes(seen.forecast), seen.levels, lines.working)
        self._flows = lines.command(costs.flows(self._age, present, costs.state(seen.levels, arriving)), seen.forecast)
        self._age += 1
        return self._flows
