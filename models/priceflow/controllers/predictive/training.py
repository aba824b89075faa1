"""Trains the policy of `sddp` on the outcomes in a forecast, once for all the runs that are told the same."""

import hashlib
import warnings
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from priceflow.controllers.forecast import Forecast, as_steps, before_measuring
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.problem.horizon import Horizon, Penalties
from priceflow.problem.penalties import AmplePenalty, dearest_marginals
from priceflow.problem.steps import Outcomes, Steps, inner_bounds, mean_steps, owing, usable
from priceflow.solvers.cost_to_go import CostToGo, StagedProblem
from priceflow.solvers.passes import trained_policy
from priceflow.solvers.units import Units
from priceflow.validation import limits
from priceflow.validation.arrays import Array

# The first policies of this many different problems are kept for later runs.
_REMEMBERED = 2
# Training with more solves takes minutes, and gets a warning.
_MANY_SOLVES = 500_000


class TrainedPolicy(NamedTuple):
    """The `costs` to go that were learned from these `outcomes`, and the time that it took."""

    costs: CostToGo
    outcomes: list[Outcomes]
    seconds: float


_first_policies: dict[bytes, TrainedPolicy] = {}


class Trainer:
    """Turns forecasts into policies, by up to this many `passes` with the `most` outcomes a step.

    The `network` has the true costs.
    """

    def __init__(self, network: Network, kinds: Kinds, step: float, passes: int, most: int) -> None:
        self._network = network
        self._kinds = kinds
        self._step = step
        self._passes = passes
        self._most = most
        self._flow = 1.0
        self._inner_bounds = inner_bounds(network, self._flow)

    def _as_steps(self, rows: Forecast, working: np.ndarray | bool = True) -> Steps:
        assert rows.lengths is not None
        return as_steps(rows, rows.lengths, ~self._network.closed & working)

    def told(self, forecast: Forecast, row: int) -> Outcomes:
        """The outcomes of a step. Those of the present one are from before it was measured, so all seeds share them."""
        rows, probabilities = forecast.outcomes(row, self._most) if row else before_measuring(forecast, self._most)
        return Outcomes(self._as_steps(rows), probabilities)

    def _as_stage(self, steps: Steps, lowest_before: Array) -> Steps:
        return owing(self._network, self._kinds.leak, usable(steps, self._inner_bounds), lowest_before[None])

    def present(self, forecast: Forecast, levels: Array, working: np.ndarray) -> Steps:
        """The step that has just been measured, in the form that `CostToGo` takes, on the lines that are `working`."""
        row, _ = forecast.outcomes(0)
        return self._as_stage(self._as_steps(row, working), np.minimum(levels, forecast.min[0]))

    def _whole(self, outcomes: list[Outcomes], levels: Array) -> Horizon:
        """On the paper's plant, which has no prices for breaking a limit, those are made ample."""
        network = self._network
        delays = np.rint(np.minimum(network.delay / self._step, len(outcomes))).astype(np.intp)
        whole = Horizon(network, self._kinds, mean_steps(outcomes), levels, delays=delays)
        self._flow = Units.of_horizon(whole).flow
        self._inner_bounds = inner_bounds(network, self._flow)
        marginals = dearest_marginals(network.costs, whole.steps.tolls, 2 * self._flow * len(levels))
        ample = AmplePenalty(network, float(whole.steps.lengths.sum()))(marginals)
        kinds = self._kinds.priced(ample, ample)
        return replace(whole, kinds=kinds, penalties=Penalties.of(kinds))

    def _key(self, outcomes: list[Outcomes], levels: Array, arriving: Array) -> bytes:
        """Of all that a policy depends on. The costs count by their values at a few flows."""
        network, kinds = self._network, self._kinds
        costs = network.costs.untolled()
        arrays = [np.array([self._step, self._passes]), levels, arriving]
        arrays += [kinds.stores, kinds.reservoirs, kinds.min, kinds.max, kinds.target, kinds.price]
        arrays += [kinds.holding, kinds.backlog, kinds.leak, kinds.shortage, kinds.spill, *kinds.end_prices]
        arrays += [network.links, network.efficiency, network.delay, costs.lower, costs.upper]
        arrays += [costs.value(costs.idle + share * self._flow) for share in (-1.0, -0.1, 0.0, 0.01, 0.1, 1.0)]
        for steps, probabilities in outcomes:
            arrays += [*steps.arrays.values(), probabilities]
        return hashlib.sha256(b"".join(str(array.shape).encode() + array.tobytes() for array in arrays)).digest()

    def _trained(self, whole: Horizon, outcomes: list[Outcomes], arriving: Array) -> CostToGo:
        stages = []
        lowest = np.minimum(whole.start, outcomes[0].steps.lowest.min(axis=0))
        for steps, probabilities in outcomes:
            stages.append(Outcomes(self._as_stage(steps, lowest), probabilities))
            lowest = steps.lowest.min(axis=0)
        return trained_policy(StagedProblem(whole, stages, arriving), self._passes)

    def train(
        self, forecast: Forecast, levels: Array, arriving: Array, *, is_first: bool
    ) -> tuple[TrainedPolicy, bool]:
        """The policy for the rest of the forecast, and whether an earlier run had trained it already."""
        began = perf_counter()
        count = max(forecast.remaining, 1)
        size = count * self._most * (len(self._network.edges) + len(levels))
        limits.require(size, 5 * limits.PLAN, "numbers in sddp's outcomes", "Use a shorter `horizon`")
        outcomes = [self.told(forecast, row) for row in range(count)]
        whole = self._whole(outcomes, levels)
        key = self._key(outcomes, levels, arriving)
        if key in _first_policies:
            return _first_policies[key], True
        solves = self._passes * sum(len(own.probabilities) for own in outcomes)
        if is_first and solves > _MANY_SOLVES:
            remedy = "A shorter `horizon` or fewer `passes` would be faster"
            warnings.warn(f"sddp will solve up to {solves:,} problems to learn {count:,} steps. {remedy}", stacklevel=1)
        policy = TrainedPolicy(self._trained(whole, outcomes, arriving), outcomes, perf_counter() - began)
        if is_first:
            _first_policies[key] = policy
            if len(_first_policies) > _REMEMBERED:
                del _first_policies[next(iter(_first_policies))]
        return policy, False
