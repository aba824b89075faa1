"""Joins the rows of a table in time: by a spline, by straight lines or by steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from priceflow.supply.series import Series
from priceflow.validation.arrays import Array, first_true, positive_number
from priceflow.validation.errors import InputError, unknown

INTERPOLATIONS = ("spline", "linear", "step")
# As a share of a column's range. A sinusoid with a dozen samples a period stays under it.
_NOTICEABLE = 0.03
_BATCH = 4096


class SpacingError(InputError):
    """A time is repeated, or a gap is too long. A change of the clocks can cause either."""


@dataclass(frozen=True, eq=False)
class Segment:
    """The polynomial of one interval. It holds at both ends, where the table itself may jump."""

    origin: float
    coefficients: Array  # highest power first

    @property
    def series(self) -> Series:
        return Series.of(self.coefficients, origin=self.origin, power=np.arange(len(self.coefficients))[::-1])

    def value(self, time: float) -> Array:
        return (time - self.origin) ** np.arange(len(self.coefficients))[::-1] @ self.coefficients

    def rate(self, time: float) -> Array:
        powers = np.arange(len(self.coefficients))[:0:-1]
        return powers * (time - self.origin) ** (powers - 1) @ self.coefficients[:-1]


def longest_allowed(intervals: Array, kind: str) -> float:
    """The longest interval to interpolate across, unless the user says otherwise."""
    if kind == "step" or len(intervals) <= 3:
        return np.inf  # a schedule may list its changes alone, and a handful of intervals sets no norm
    return 4 * float(np.quantile(intervals, 0.9, method="lower"))


def check_spacing(times: Array, kind: str, max_gap: float | None, when: Callable[[int], str]) -> str:
    """Refuses repeated times and long gaps in sorted `times`, and returns a note on lesser gaps."""
    if kind not in INTERPOLATIONS:
        raise InputError(unknown("interpolation", kind, INTERPOLATIONS))
    intervals = np.diff(times)
    if (k := first_true(intervals == 0)) is not None:
        raise SpacingError(f"a time is repeated: {when(k)} and {when(k + 1)}")
    usual = float(np.median(intervals))
    k = int(intervals.argmax())
    allowed = longest_allowed(intervals, kind) if max_gap is None else positive_number(max_gap, "max_gap")
    longest = f"{intervals[k]:.6g} from {when(k)} to {when(k + 1)}, where the usual interval is {usual:.6g}"
    if intervals[k] > allowed * (1 + 1e-9):
        raise SpacingError(
            f"there is a gap of {longest}. Add the samples, or set max_gap = {intervals[k] * 1.001:.4g} "
            "to interpolate across it"
        )
    count = np.count_nonzero(intervals > 1.5 * usual)
    verb = "held" if kind == "step" else "interpolated"
    return f"{verb} across {count} long interval(s); the longest gap is {longest}" if count else ""


class Interpolant:
    """Through `values`, with a row for each of the sorted `times`. It is linear in the data, so zero sums stay zero.

    A step holds until the next sample, and the last one for as long as the one before it.
    """

    def __init__(self, times: Array, values: Array, kind: str) -> None:
        from scipy.interpolate import CubicSpline, PPoly

        self.kind = kind
        self._values = values
        self._active = np.flatnonzero(values.any(axis=0))
        active = values[:, self._active]
        if kind == "spline":
            self._curve = CubicSpline(times, active)
        elif kind == "linear":
            self._curve = PPoly(np.array([np.diff(active, axis=0) / np.diff(times)[:, None], active[:-1]]), times)
        else:
            self._curve = PPoly(active[None], np.append(times, 2 * times[-1] - times[-2]))
        self._breaks: Array = self._curve.x
        self.start = float(self._breaks[0])
        self.end = float(self._breaks[-1])
        # An output step that falls on a sample, but for rounding, must get that sample's step and not the last one's.
        self._slack = min(1e-11 * max(abs(self.start), abs(self.end)), 1e-3 * float(np.diff(times).min()))

    def _spread(self, active: Array) -> Array:
        result = np.zeros((*active.shape[:-1], self._values.shape[1]))
        result[..., self._active] = active
        return result

    def segment(self, time: float) -> Segment:
        k = min(max(int(self._breaks.searchsorted(time + self._slack, "right")), 1), len(self._breaks) - 1) - 1
        return Segment(self._breaks[k], self._spread(self._curve.c[:, k]))

    def integral(self, start: float, end: float) -> Array:
        return self._spread(self._curve.integrate(start, end))

    def _pieces(self, times: Array) -> np.ndarray:
        """The interval that each time lies in, as `segment` finds it."""
        return np.clip(self._breaks.searchsorted(times + self._slack, "right"), 1, len(self._breaks) - 1) - 1

    def values(self, times: Array) -> Array:
        """A row for each of the times."""
        pieces = self._pieces(times)
        since = (times - self._breaks[pieces])[:, None]
        values = self._curve.c[0, pieces]
        for coefficients in self._curve.c[1:]:
            values = values * since + coefficients[pieces]
        return self._spread(values)

    def integrals(self, times: Array) -> Array:
        """A row for each step between the sorted times. A sample that is on a time but for rounding counts as on it."""
        knots = self.knots(times[0], times[-1])
        following = times.searchsorted(knots)
        apart = np.minimum(times[following] - knots, knots - times[following - 1]) > self._slack
        cuts = np.union1d(times, knots[apart])
        pieces = self._pieces(cuts[:-1])
        widths = np.diff(cuts)[:, None]
        if self.kind == "step":
            parts = widths * self._curve.c[0, pieces]
        else:  # Simpson's rule is exact for a cubic
            since = (cuts[:-1] - self._breaks[pieces])[:, None]
            points = [np.polyval(self._curve.c[:, pieces], since + share * widths) for share in (0, 0.5, 1)]
            parts = widths * (points[0] + 4 * points[1] + points[2]) / 6
        return self._spread(np.add.reduceat(parts, cuts.searchsorted(times[:-1])))

    def knots(self, start: float, end: float) -> Array:
        inner = self._breaks[1:-1]
        return inner[inner.searchsorted(start + self._slack, "right") : inner.searchsorted(end - self._slack)]

    def probes(self, start: float, end: float) -> Array:
        knots = np.concatenate([[start], self.knots(start, end), [end]])
        if self.kind == "step":
            return np.column_stack([knots[:-1], np.maximum(knots[1:] - 3 * self._slack, knots[:-1])]).ravel()
        return np.interp(np.arange(4 * len(knots) - 3) / 4, np.arange(len(knots)), knots)

    def peak(self, start: float, end: float) -> float:
        """The largest sample that bears on the interval."""
        first, last = self._breaks.searchsorted([start, end], "right")
        return float(np.abs(self._values[max(first - 1, 0) : last]).max(initial=0))

    def check_overshoot(self, names: Sequence[str], varying: np.ndarray, when: Callable[[int], str]) -> str:
        """Refuses a spline that leaves a `varying` column's range by more than that range. Notes a lesser one."""
        if self.kind != "spline" or not varying[self._active].any():
            return ""
        low = self._values.min(axis=0)[self._active]
        high = self._values.max(axis=0)[self._active]
        spans = np.where(varying[self._active], np.maximum(high - low, 1e-9 * np.maximum(high, -low)), np.inf)
        worst = (0.0, 0, 0, 0.0)
        for first in range(0, len(self._breaks) - 1, _BATCH):
            a, b, c, d = self._curve.c[:, first : first + _BATCH]
            widths = np.diff(self._breaks[first : first + _BATCH + 1])[:, None]
            with np.errstate(all="ignore"):
                q = -(b + np.copysign(np.sqrt(b * b - 3 * a * c), b))
                turns = np.clip(np.nan_to_num([q / (3 * a), c / q]), 0, widths)
            reached = ((a * turns + b) * turns + c) * turns + d
            shares = np.maximum(reached - high, low - reached) / spans
            at = np.unravel_index(shares.argmax(), shares.shape)
            worst = max(worst, (float(shares[at]), first + int(at[1]), int(at[2]), float(reached[at])))
        share, row, column, value = worst
        if share <= _NOTICEABLE:
            return ""
        message = (
            f"the spline overshoots: {names[self._active[column]]!r} reaches {value:.6g} after {when(row)}, and its "
            f'samples lie from {low[column]:.6g} to {high[column]:.6g}. Set interpolation = "step" or "linear"'
        )
        if share > 1:
            raise InputError(message)
        return message + " if it should not"
