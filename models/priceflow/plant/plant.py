"""What flows do to storage and what they cost, and which lines work when.

The simulator, the ground truth, the plan and `check` ask here.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.network.graph import Network
from priceflow.network.one_way import shut_lines
from priceflow.network.reduction import Reduction
from priceflow.plant.instant import Instant, Instants
from priceflow.plant.outages import Outage
from priceflow.plant.store_limits import LevelChange, extreme_inflows
from priceflow.supply.base import Schedule
from priceflow.supply.interpolation import Segment
from priceflow.supply.tolls import Tariff
from priceflow.validation.arrays import Array


class Charges(NamedTuple):
    """What some flows cost.

    `money` is all the tolls and what the reservoirs charge. `curved` is the rest of each line's cost.
    """

    money: float
    curved: Array


class Plant:
    """A network with its supply, tariff and outages, in continuous time.

    It moves as ẋ = Bλ + p. A line that is out carries nothing and costs nothing, and no limit is enforced.
    """

    def __init__(self, network: Network, supply: Schedule, tariff: Tariff, outages: tuple[Outage, ...]) -> None:
        self.network = network
        self.supply = supply
        self.tariff = tariff
        self.outages = outages
        self.reduction = Reduction(network)
        self.horizon = supply.ends[-1]
        self._out = np.array([network.edges.index(outage.edge) for outage in outages], dtype=np.intp)
        self._spells = np.array([(outage.start, outage.end) for outage in outages], dtype=float).reshape(-1, 2)
        self.never_fails = not (outages or network.closed.any())
        self._changes = np.unique(self._spells)
        self._instants = Instants(self.reduction)

    @cached_property
    def _costs(self) -> EdgeCosts:
        """A table of limits may move a hard bound, so a flow past one is not charged for here."""
        return self.reduction.network.costs.unbounded()

    def working(self, time: float) -> np.ndarray:
        """A mask of the lines that carry flow from `time` on."""
        mask = ~self.network.closed
        mask[self._out[(self._spells[:, 0] <= time) & (time < self._spells[:, 1])]] = False
        return mask

    def spans(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The interval, cut wherever a line fails or returns."""
        return pairwise([start, *self._changes[(start < self._changes) & (self._changes < end)].tolist(), end])

    def breaks(self) -> Array:
        """Every time at which something may jump, and an integrator should restart."""
        changes = self._changes[self._changes < self.horizon]
        return np.concatenate([self.supply.breaks(), self.tariff.knots(0.0, self.horizon), changes])

    @cached_property
    def smooth_cuts(self) -> Array:
        """Times that cut the run at every jump, and into pieces so short that no swing of the supply hides in one."""
        return self.cuts(16)

    def cuts(self, probes: int) -> Array:
        """Times at which to cut the run: at every jump, and in between after each stretch of so many `probes`.

        A supply's probes are times that lie close enough to show its every swing, such as 32 in a harmonic's period.
        """
        breaks = np.union1d(self.breaks(), [self.horizon])
        # A cut very near to the next jump would leave a sliver.
        chosen = slice(probes, -max(probes // 4, 2), probes)
        between = [self.supply.probes(start, end)[chosen] for start, end in pairwise(breaks.tolist())]
        return np.union1d(breaks, np.concatenate(between))

    def is_steady(self, time: float) -> bool:
        """Whether the supply and the tariff are constant from `time` until the next jump."""
        segments = [self.supply.piece(time).segment(time), *self.tariff.segment(time).parts]
        return all(isinstance(part, Segment) and len(part.coefficients) == 1 for part in segments)

    def instant(self, time: float, supply: Array | None = None) -> Instant:
        """The static problem at `time`, perhaps for another supply."""
        balanced = self.reduction.supply(self.supply.value(time) if supply is None else supply)
        return self._instants(balanced, self.working(time), self.tariff.value(time) if self.tariff else None)

    @staticmethod
    def rate(incidence: Any, flows: Any, supply: Any) -> Any:
        """ẋ, on numbers or on symbols. Its integral has the same form."""
        return incidence @ flows + supply

    def carried(self, time: float, flows: Array) -> Array:
        """What the lines make of commanded flows."""
        return flows.copy() if self.never_fails else np.where(self.working(time), flows, 0.0)

    def held(self, times: Array, flows: Array) -> Iterator[tuple[Array, Array]]:
        """What the lines carry of flows that are held between the `times`, with a row for each step.

        For each of the `spans`, it gives the times that cut it into steps, and a row of carried flows for each.
        """
        for start, end in self.spans(times[0], times[-1]):
            cuts = np.concatenate([[start], times[(start < times) & (times < end)], [end]])
            yield cuts, self.carried(start, flows[times.searchsorted(cuts[:-1], "right") - 1])

    def hold(self, storage: Array, flows: Array, start: float, end: float) -> Array:
        """The storage after commanded flows have been held from `start` to `end`."""
        shipped = sum((b - a) * self.carried(a, flows) for a, b in self.spans(start, end))
        return storage + self.rate(self.network.incidence, shipped, self.supply.integral(start, end))

    def open_times(self, start: float, end: float) -> Array:
        """For how long each line works in this interval."""
        return np.sum([(b - a) * self.working(a) for a, b in self.spans(start, end)], axis=0)

    def open_times_of_steps(self, times: Array) -> Array:
        """A row of `open_times` for each step between the times."""
        open_times = np.outer(np.diff(times), ~self.network.closed)
        for start, end in self._spells.tolist():
            first = max(int(times.searchsorted(start, "right")) - 1, 0)
            for k in range(first, min(int(times.searchsorted(end)), len(open_times))):
                open_times[k] = self.open_times(times[k], times[k + 1])
        return open_times

    def level_changes(self, start: float, end: float) -> LevelChange:
        """The least and the most by which each node's own edges and supply can change its level in this interval."""
        costs = self.network.costs
        open_times = self.open_times(start, end)
        amounts = (np.where(open_times > 0, bound, 0) * open_times for bound in (costs.lower, costs.upper))
        least, most = extreme_inflows(self.network, *amounts)
        supplied = self.supply.integral(start, end)
        return LevelChange(least + supplied, most + supplied)

    def charges(self, time: float, flows: Array, tariff: Array | None = None, *, resting: bool = False) -> Charges:
        """What is charged in a unit of time, under the `tariff` of that time unless another is given.

        A one-way line that carries exactly nothing costs nothing, if no flow could use it. There are more such lines
        if the stores are `resting`.
        """
        reduction = self.reduction
        costs = self._costs
        working = self.working(time)
        tolls = costs.linear
        curved = costs.value(flows) - tolls * flows
        if self.tariff:
            tolls = tolls + reduction.tolls(self.tariff.value(time) if tariff is None else tariff)
        if (np.isinf(curved) & (flows == 0) & working).any():
            supply = reduction.supply(self.supply.value(time))
            buffered = None if resting or reduction.plain else ~reduction.kinds.junctions
            working &= (flows != 0) | ~shut_lines(reduction.network, supply, working, buffered)
        return Charges(float(tolls[working] @ flows[working]), np.where(working, curved, 0.0))

    def money(self, time: float, flows: Array, tariffs: Array) -> Array:
        """The `charges` in money for each row of flows and of `tariffs`, on the lines that work at this time."""
        tolls = self._costs.linear
        if self.tariff:
            tolls = tolls + self.reduction.tolls(tariffs)
        return (tolls * flows) @ self.working(time)

    def curved_costs(self, time: float, flows: Array) -> Array:
        """The rest of the `charges` for each row of flows, except that no one-way line is let off."""
        curved = self._costs.value(flows) - self._costs.linear * flows
        curved[:, ~self.working(time)] = 0.0
        return curved

    def cost_rate(self, time: float, flows: Array, *, resting: bool = False) -> float:
        """All the `charges` in a unit of time. It is infinite past a capacity."""
        money, curved = self.charges(time, flows, resting=resting)
        return money + float(curved.sum())

    def total_demand(self, times: Array) -> float:
        """All that is demanded over the run, or if nothing is, all that is supplied."""
        cuts = np.union1d(times, np.clip(self.supply.breaks(), times[0], times[-1]))
        amounts = self.supply.integrals(cuts)[:, ~self.network.kinds.reservoirs]
        return float(-amounts[amounts < 0].sum() or amounts.sum())
