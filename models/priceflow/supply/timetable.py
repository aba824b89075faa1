"""Named columns of samples in time: what a table of supplies and a table of tolls have in common."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from priceflow.supply.clock import Clock
from priceflow.supply.distributions import Distribution
from priceflow.supply.interpolation import Interpolant, Segment, check_spacing
from priceflow.supply.uncertainty import PROBABILITY, Past, Uncertainty, outcomes_by_time
from priceflow.validation import limits
from priceflow.validation.arrays import Array, as_floats
from priceflow.validation.errors import InputError, listing, located
from priceflow.validation.labels import Names, is_pandas

# Names a sample in a message.
When = Callable[[int], str]
_FOR_EVER = 1e9


def _by_label(times: Any, values: Any, columns: Names) -> tuple[Any, str]:
    """A frame or a mapping with its columns in the order of the names, and its rows in that of `times`."""
    if isinstance(values, Mapping) or (is_pandas(values) and values.ndim == 1):
        import pandas as pd

        try:
            values = pd.DataFrame(values)
        except ValueError as error:
            raise InputError(f"each {columns.kind} needs a value for each time ({error})") from None
    if not is_pandas(values):
        return values, ""
    rows = times.index if is_pandas(times) else times
    if hasattr(rows, "is_unique") and rows.is_unique and len(rows) == len(values) and rows.isin(values.index).all():
        values = values.loc[rows]
    if (name := getattr(times, "name", None)) in values.columns and columns.find(name) is None:
        values = values.drop(columns=name)
    if columns.positions(values.columns) is None:
        counted = list(values.columns) == list(range(values.shape[1]))
        return values, "" if counted else f"no column is labelled with a {columns.kind}, so they were taken in order"
    return columns.arrange(values.T, fill=0.0).T, ""


class TimeTable:
    """Named columns of samples in time.

    `describe` names a row as it was given. `adjust` may change the sorted samples, and says so in a note.

    A table of outcomes has their means as its `values`, and their `chances` at each of its `times`.
    """

    # Whether its values are amounts for each unit of time, and whether they apply at the end of a step.
    holds_rates = False
    is_at_ends = False
    # The file that it came from, for a message.
    source = ""
    # The random table of which this is one draw.
    drawn_from: "TimeTable | None" = None

    def __init__(
        self,
        what: str,
        columns: Names,
        times: Any,
        values: Any,
        *,
        interpolation: str,
        clock: Clock,
        max_gap: float | None,
        describe: When | None,
        uncertainty: Uncertainty,
        adjust: Callable[[Array, When], tuple[Array, str]] = lambda values, _: (values, ""),
    ) -> None:
        values, label_note = _by_label(times, values, columns)
        times, time_note = clock.read(times)
        values = as_floats(values, f"the {what}")
        self.clock = clock if time_note else None
        if times.ndim != 1 or len(times) < (1 if uncertainty.random else 2):
            raise InputError(f"a {what} table needs at least two samples")
        if values.shape != (len(times), len(columns.names)):
            wanted = f"{len(times)} times × {len(columns.names)} columns, one for each {columns.kind}"
            raise InputError(f"the {what} must be {wanted}, not {values.shape}")
        limits.require(values.size, limits.VALUES, f"{what} values (samples × columns)", "Use a shorter table")
        describe = describe or (lambda row: f"t = {times[row]:g}")
        for row, k in np.argwhere(~np.isfinite(values + times[:, None]))[:1]:
            raise InputError(f"the {what} of {columns.names[k]!r} at {describe(row)} is a gap or not finite")
        if isinstance(uncertainty.forecast, Past):
            uncertainty = replace(uncertainty, forecast=uncertainty.forecast.on(clock.local, clock.unit))
        self.uncertainty = uncertainty
        self._columns = columns.names
        self.distributions: list[Distribution] | None = None
        order = np.argsort(times, kind="stable")
        if uncertainty.random == "outcomes":
            order, self.distributions = outcomes_by_time(times, values, uncertainty.probabilities, describe)
            values = values.copy()
            values[order] = [chances.mean for chances in self.distributions]
            interpolation = "step"
        self.times: Array = times[order]
        if len(order) == 1:  # one time stands for all that follow
            order, interpolation = order.repeat(2), "step"
            self.times = np.append(self.times, self.times + _FOR_EVER)
            self.distributions = self.distributions and self.distributions * 2

        def when(sample: int) -> str:
            return describe(int(order[sample]))

        # How a message names the first and the last sample.
        self.span = when(0), when(-1)
        self.gap_note = check_spacing(self.times, interpolation, max_gap, when)
        self.values, adjust_note = adjust(values[order], when)
        self._curve = Interpolant(self.times, self.values, interpolation)
        overshoot_note = self._curve.check_overshoot(columns.names, np.ptp(values, axis=0) > 0, when)
        self.notes = tuple(filter(None, (label_note, time_note, self.gap_note, adjust_note, overshoot_note)))

    def _adopt_forecast(self, make: Callable[..., "TimeTable"]) -> None:
        """A frame becomes a table of outcomes by `make`, which takes its times, its values and further arguments."""
        forecast = self.uncertainty.forecast
        if is_pandas(forecast):
            clock = self.clock or Clock()
            with located("forecast"):
                is_plain = forecast.index.is_unique and len(forecast) > 1 and PROBABILITY not in forecast
                options = {"interpolation": self._curve.kind} if is_plain else {"random": "outcomes"}
                forecast = make(forecast.index, forecast, unit=clock.unit, origin=clock.origin, **options)
            self.uncertainty = Uncertainty(forecast=forecast)
        if forecast is None or isinstance(forecast, Past):
            return
        if type(forecast) is not type(self):
            raise InputError(f"forecast must be a frame, a {type(self).__name__}, or a dict with `period` and `count`")
        for key in ("nodes", "names", "sets"):
            if getattr(self, key, None) != getattr(forecast, key, None):
                raise InputError("the forecast must have the table's own columns, in the same order")
        if forecast.uncertainty.random not in (None, "outcomes") or forecast.uncertainty.forecast is not None:
            raise InputError('a forecast may have random = "outcomes", but no other uncertainty of its own')
        if len(unforeseen := np.flatnonzero(self.values.any(axis=0) & ~forecast.values.any(axis=0))):
            names = listing(repr(self._columns[k]) for k in unforeseen.tolist())
            name = f"the forecast {forecast.source}".strip()
            self.notes += (f"{name} has no column for {names}, or only zeros, so controllers are told to expect 0",)

    def in_steps(self, times: Array) -> Array:
        """A row for each step between the times, with the table's mean, or its value at the end if it applies there."""
        if self.is_at_ends:
            return self._curve.values(times[1:])
        first = self._curve.values(times[:-1])
        means = self.integrals(times) / np.diff(times)[:, None]
        # A step over which a value is constant gets it exactly.
        return np.where(np.isclose(means, first, rtol=1e-14, atol=0), first, means)

    def drawn(self, times: Array, values: Array) -> Self:
        """A certain table that has these values `in_steps`."""
        other: Self = copy.copy(self)
        other._become_draw(self, times, values)
        return other

    def _become_draw(self, random: Self, times: Array, values: Array) -> None:
        """Turn this copy of a `random` table into one of its draws."""
        rows = [self._curve.values(times[:1]), values] if self.is_at_ends else [values, values[-1:]]
        self.drawn_from = random
        self.times = times
        self.values = np.vstack(rows)
        self.uncertainty = Uncertainty()
        self.distributions = None
        self._curve = Interpolant(times, self.values, "step")

    def prepare(self, start: float, end: float, step: float = np.inf) -> None:
        curve = self._curve
        slack = 1e-9 * (curve.end - curve.start if curve.end < _FOR_EVER else end - start)
        if start < curve.start - slack:
            raise InputError(f"it is needed from t = {start:g}, but the table begins at {self.span[0]}")
        if end > curve.end + slack:
            held = f", which holds until t = {curve.end:g}" if curve.kind == "step" else ""
            raise InputError(
                f"the horizon is past the data: it is needed until t = {end:g}, but the table ends at "
                f"{self.span[1]}{held}. Shorten the horizon or add samples"
            )

    def segment(self, time: float) -> Segment:
        return self._curve.segment(time)

    def value(self, time: float) -> Array:
        return self.segment(time).value(time)

    def rate(self, time: float) -> Array:
        return self.segment(time).rate(time)

    def integral(self, start: float, end: float) -> Array:
        return self._curve.integral(start, end)

    def at(self, times: Array) -> Array:
        """A row for each of the times."""
        return self._curve.values(times)

    def integrals(self, times: Array) -> Array:
        """A row for each step between the times."""
        return self._curve.integrals(times)

    def knots(self, start: float, end: float) -> Array:
        return self._curve.knots(start, end)

    def probes(self, start: float, end: float) -> Array:
        return self._curve.probes(start, end)

    def peak(self, start: float, end: float) -> float:
        return self._curve.peak(start, end)
