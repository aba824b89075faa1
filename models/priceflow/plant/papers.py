"""The paper's plant, which enforces no limit."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from priceflow.network.cuts import has_unlimited_tree
from priceflow.plant.account import Account
from priceflow.plant.plant import Plant
from priceflow.plant.stepped import Course, SteppedPlant
from priceflow.plant.steps import read_steps
from priceflow.plant.store_limits import StoreLimits
from priceflow.problem.horizon import Horizon
from priceflow.problem.steps import Steps
from priceflow.solvers.feasibility import forced_flows
from priceflow.solvers.units import Units
from priceflow.validation import limits as sizes
from priceflow.validation.arrays import Array, Indices


class PapersPlant(SteppedPlant):
    """The plant ẋ = Bλ + p over its steps.

    It may be very large or very long, so its table of steps is read only as far as it is asked for.
    """

    def __init__(self, plant: Plant, times: Array, start: Array) -> None:
        super().__init__(plant, times, start)
        self.reduced_kinds = plant.reduction.kinds
        self.must_balance = not self.network.kinds.absorbing

    @cached_property
    def units(self) -> Units:
        return Units.of(self.plant.reduction.network, self.plant.supply.size())

    @cached_property
    def limits(self) -> StoreLimits:
        kinds = self.network.kinds
        changes = (self.plant.level_changes(*step) for step in pairwise(self.times.tolist()))
        return StoreLimits(self.times, kinds.min, kinds.max).eased(self.start, changes)

    @cached_property
    def periods(self) -> Array:
        """The ends of the periods in each of which a line is either forced onto its bound or free to move.

        With the paper's unlimited stores, a line is forced in every step or in none. So one period is enough there.
        """
        by_step = self.network.kinds.listed and self.plan_size <= sizes.PLAN
        return self.times if by_step else self.times[[0, -1]]

    @cached_property
    def forced_lines(self) -> np.ndarray | None:
        """For each of the `periods`, a mask of the lines that no operation keeps off a bound, if there can be any.

        They pay their tolls alone. Finding them takes one test of feasibility, and no optimum.
        """
        plant = self.plant
        always_working = np.all([plant.working(start) for start, _ in plant.spans(0.0, plant.horizon)], axis=0)
        if has_unlimited_tree(plant.reduction.network, always_working) or self.plan_size > sizes.PLAN:
            return None
        return forced_flows(self.horizon(self.periods))

    def stated_steps(self, rows: Indices) -> Steps:
        steps = read_steps(self.plant, self.times[rows[0] : rows[-1] + 2], ()).take(rows - rows[0])
        return replace(steps, tolls=np.where(self.network.closed, 0.0, steps.tolls))

    def horizon(self, times: Array | None = None) -> Horizon:
        """It ends at the resting levels. Its steps may end at other `times` than the plant's own."""
        times = self.times if times is None else times
        reduction = self.plant.reduction
        lowest, highest = np.stack([self.limits.at(time) for time in times[1:].tolist()], axis=1)
        steps = replace(read_steps(self.plant, times, ()), lowest=lowest, highest=highest)
        return Horizon(
            network=reduction.network,
            kinds=reduction.kinds,
            steps=steps.at_nodes(reduction.kept),
            start=reduction.selection @ self.start,
            end=reduction.resting(self.start + self.plant.supply.integral(0.0, self.plant.horizon)),
        )

    def idle_horizon(self) -> Horizon:
        """With no reservoir, the stores still take up the net supply by their shares."""
        horizon = self.horizon()
        kinds, steps = horizon.kinds, horizon.steps
        taken_up = np.outer(steps.supplied.sum(axis=1).cumsum(), kinds.shares * kinds.stores)
        levels = np.clip(horizon.start + taken_up, steps.lowest, steps.highest)
        return replace(horizon.with_steps(lowest=levels, highest=levels), end=levels[-1])

    def solver_units(self, horizon: Horizon) -> Units:
        """Those of an instant under the dearest tariff."""
        network = horizon.network
        tariffs = (horizon.steps.paid - network.costs.all_tolls) * (horizon.steps.open_times > 0)
        return Units.of(network.with_tolls(np.abs(tariffs).max(axis=0)), self.plant.supply.size())

    def cost_scale(self, prices: Array) -> float:
        units = self.solver_units(self.horizon())
        spread = float(np.median(np.ptp(prices, axis=1)))
        return units.flow * max(units.price, spread) * self.plant.horizon

    def follow(self, flows: Array, forced: np.ndarray) -> Course:
        account = Account(self.plant, self.periods)
        storage = [self.start]
        for row, (start, end) in zip(flows, pairwise(self.times.tolist()), strict=True):
            storage.append(self.plant.hold(storage[-1], row, start, end))
        account.hold(self.times, flows)
        if len(forced) > len(self.periods) - 1:
            forced = np.atleast_2d(forced.any(axis=0))
        if self.forced_lines is not None:
            forced = forced | self.forced_lines
        return Course(np.array(storage), account.total(forced), account.bill)
