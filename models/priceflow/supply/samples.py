"""Supply from a table of samples."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from priceflow import limits
from priceflow.arrays import Array, as_floats, positive_number
from priceflow.errors import InputError
from priceflow.network.graph import Network
from priceflow.supply.balance import rebalance
from priceflow.supply.base import Supply
from priceflow.supply.fitting import HarmonicFit, fit_harmonics


class Samples(Supply):
    """A cubic spline through `values` (times × nodes). It is linear in the data, so it stays balanced.

    Samples that do not sum to zero need `slack` (a node that takes the difference) or `share` ("equal",
    "proportional", a list of nodes, or their weights); `moved` holds what was taken out of each sample.
    An interval far longer than the rest is refused unless `max_gap` allows it. `fit` (a count, or a list of
    angular frequencies) fits harmonics, whose frequencies `observer` is then told; the plant still gets the samples.
    """

    def __init__(
        self,
        network: Network,
        times: Any,
        values: Any,
        *,
        slack: Any = None,
        share: Any = None,
        max_gap: float | None = None,
        fit: int | Iterable[float] | None = None,
        _describe: Callable[[int], str] | None = None,
    ) -> None:
        from scipy.interpolate import CubicSpline

        times, values = as_floats(times, "times"), as_floats(values, "the supply")
        if times.ndim != 1 or len(times) < 2:
            raise InputError("a supply table needs at least two samples")
        if values.shape != (len(times), len(network.nodes)):
            raise InputError(f"the supply must be {len(times)} times × {len(network.nodes)} nodes, not {values.shape}")
        limits.require(values.size, limits.VALUES, "supply values (samples × nodes)", "Use a shorter table")
        describe = _describe or (lambda row, given=times: f"t = {given[row]:g}")  # type: ignore[misc]
        for row, node in np.argwhere(~np.isfinite(values + times[:, None]))[:1]:
            raise InputError(f"the supply of node {network.nodes[node]!r} at {describe(row)} is a gap or not finite")
        order = np.argsort(times, kind="stable")
        self.nodes, self.times = network.nodes, times[order]

        def when(sample: int) -> str:
            return describe(int(order[sample]))

        self._span = when(0), when(-1)
        gap_note = self._check_spacing(max_gap, when)
        self.values, self.moved, balance_note = rebalance(network, values[order], slack, share, when)
        self._active = np.flatnonzero(self.values.any(axis=0))
        self._spline = CubicSpline(self.times, self.values[:, self._active])
        self.fit: HarmonicFit | None = None
        if fit is not None:
            self.fit = fit_harmonics(network, self.times, self.values, fit)
            self.frequencies = self.fit.harmonics.frequencies
        self.notes = tuple(note for note in (gap_note, balance_note, str(self.fit or "")) if note)

    def _check_spacing(self, max_gap: float | None, when: Callable[[int], str]) -> str:
        intervals = np.diff(self.times)
        for k in np.flatnonzero(intervals == 0).tolist():
            raise InputError(f"a time is repeated: {when(k)} and {when(k + 1)}")
        usual, k = float(np.median(intervals)), int(intervals.argmax())
        if max_gap is None:
            # A handful of intervals does not say what is usual.
            allowed = 4 * float(np.quantile(intervals, 0.9, method="lower")) if len(intervals) > 3 else np.inf
        else:
            allowed = positive_number(max_gap, "max_gap")
        longest = f"{intervals[k]:.6g} from {when(k)} to {when(k + 1)}, where the usual interval is {usual:.6g}"
        if intervals[k] > allowed * (1 + 1e-9):
            raise InputError(
                f"there is a gap of {longest}. Add the samples, or set max_gap = {intervals[k] * 1.001:.4g} "
                "to interpolate across it"
            )
        count = np.count_nonzero(intervals > 1.5 * usual)
        return f"interpolated across {count} long interval(s); the longest gap is {longest}" if count else ""

    def prepare(self, start: float, end: float) -> None:
        slack = 1e-9 * (self.times[-1] - self.times[0])
        if start < self.times[0] - slack:
            raise InputError(f"it is needed from t = {start:g}, but the table begins at {self._span[0]}")
        if end > self.times[-1] + slack:
            raise InputError(
                f"the horizon is past the data: it is needed until t = {end:g}, but the table ends at "
                f"{self._span[1]}. Shorten the horizon or add samples"
            )

    def _spread(self, active: Array) -> Array:
        result = np.zeros(len(self.nodes))
        result[self._active] = active
        return result

    def value(self, time: float) -> Array:
        return self._spread(self._spline(time))

    def rate(self, time: float) -> Array:
        return self._spread(self._spline(time, 1))

    def integral(self, start: float, end: float) -> Array:
        return self._spread(self._spline.integrate(start, end))

    def knots(self, start: float, end: float) -> Array:
        return self.times[(start < self.times) & (self.times < end)]

    def probes(self, start: float, end: float) -> Array:
        knots = np.concatenate([[start], self.knots(start, end), [end]])
        return np.interp(np.arange(4 * len(knots) - 3) / 4, np.arange(len(knots)), knots)
