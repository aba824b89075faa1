"""What a run or a plan has paid."""

from typing import NamedTuple

import numpy as np

from priceflow.plant.plant import Plant
from priceflow.validation.arrays import Array, first_true


class _Overload(NamedTuple):
    edge: int
    time: float
    flow: float


class Account:
    """The running total of a run's costs.

    `bill` is the money paid so far. The lines' curved costs are kept apart for each period between the `times`.

    That lets a line go free afterwards in the periods in which the plan finds it forced onto its bound.
    """

    def __init__(self, plant: Plant, times: Array) -> None:
        self._plant = plant
        self.times = times
        self.bill = 0.0
        self._curved = np.zeros((len(self.times) - 1, len(plant.network.edges)))
        # For each period and line, the time at which its cost first became infinite.
        self._infinite_since: dict[tuple[int, int], float] = {}
        self._overload: _Overload | None = None

    def watch(self, times: Array, flows: Array) -> None:
        """A flow past its bound makes the cost infinite, however briefly it lasts. `flows` has a row for each time."""
        costs = self._plant.network.costs
        if self._overload is not None:
            return
        past = (flows < costs.lower) | (flows > costs.upper)
        for row in np.flatnonzero(past.any(axis=1)).tolist():
            if (edge := first_true(past[row] & self._plant.working(times[row]))) is not None:
                self._overload = _Overload(edge, float(times[row]), float(flows[row, edge]))
                return

    def pay(self, time: float, duration: float, flows: Array, tariff: Array | None = None) -> None:
        """Pay for `duration` at the rate of this `time`."""
        money, curved = self._plant.charges(time, flows, tariff)
        period = min(int(self.times.searchsorted(time, "right")), len(self._curved)) - 1
        self.bill += duration * money
        if np.isinf(curved).any():
            self.watch(np.array([time]), flows[None])
            for edge in np.flatnonzero(np.isinf(curved) & np.isfinite(self._curved[period])).tolist():
                self._infinite_since[period, edge] = time
        self._curved[period] += duration * curved

    def pay_each(self, times: Array, durations: Array, flows: Array, tariffs: Array | None = None) -> None:
        """`pay` for each of the sorted times and its row of flows. No line may fail or return between them."""
        plant = self._plant
        tariffs = plant.tariff.at(times) if tariffs is None else tariffs
        if self._overload is not None:
            self.bill += float(durations @ plant.money(times[0], flows, tariffs))
            return
        curved = plant.curved_costs(times[0], flows)
        if np.isinf(curved).any():
            for payment in zip(times.tolist(), durations.tolist(), flows, tariffs, strict=True):
                self.pay(*payment)
            return
        self.bill += float(durations @ plant.money(times[0], flows, tariffs))
        periods = np.minimum(self.times.searchsorted(times, "right"), len(self._curved)) - 1
        firsts = np.flatnonzero(np.diff(periods, prepend=-1))
        self._curved[periods[firsts]] += np.add.reduceat(durations[:, None] * curved, firsts)

    def hold(self, times: Array, flows: Array) -> None:
        """Pay for a row of commanded flows that is held over each step between the times."""
        plant = self._plant
        for cuts, carried in plant.held(times, flows):
            self.pay_each(cuts[:-1], np.diff(cuts), carried, plant.tariff.means(cuts))

    def total(self, forced: np.ndarray | None) -> float:
        """The whole cost. `forced` masks, for each period, the lines that pay their tolls alone."""
        if self._overload is not None:
            return np.inf
        return self.bill + float(self._curved.sum() if forced is None else self._curved[~forced].sum())

    def why_infinite(self, forced: np.ndarray | None) -> str:
        """The edge and the time that made the total infinite, and what to do about it. Empty if it is finite."""
        network = self._plant.network
        lower, upper = network.costs.lower, network.costs.upper
        if self._overload is not None:
            edge, time, flow = self._overload
            return (
                f"total_cost is infinite, since at t = {time:.6g} the edge {network.edges[edge]!r} carries {flow:.6g}, "
                f"which is past its bounds of {lower[edge]:g} to {upper[edge]:g}. Keep its flow between them"
            )
        for (period, edge), time in self._infinite_since.items():
            if forced is None or not forced[period, edge]:
                return (
                    f"total_cost is infinite, since at t = {time:.6g} the flow on the edge {network.edges[edge]!r} is "
                    f"exactly on one of its bounds, {lower[edge]:g} and {upper[edge]:g}, where its cost has no finite "
                    "value. Keep the flow a little inside them, for example by a millionth of their range"
                )
        return ""
