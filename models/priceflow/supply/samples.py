"""Supply from a table of samples."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.supply.balance import rebalance
from priceflow.supply.base import Supply
from priceflow.supply.clock import Clock
from priceflow.supply.fitting import HarmonicFit, fit_harmonics
from priceflow.supply.interpolation import Interpolant, Segment, check_spacing
from priceflow.validation import limits
from priceflow.validation.arrays import Array, as_floats
from priceflow.validation.errors import InputError
from priceflow.validation.labels import Names, is_pandas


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


class Samples(Supply):
    """`values` is times × nodes. A frame's or a mapping's columns go by their labels, and missing nodes are zero.

    `times` are numbers, or durations or dates, which are counted in `unit` from `origin` (the first date).
    `interpolation` is "spline", "linear" or "step".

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
        interpolation: str = "spline",
        unit: str = "hours",
        origin: Any = None,
        slack: Any = None,
        share: Any = None,
        max_gap: float | None = None,
        fit: int | Iterable[float] | None = None,
        _describe: Callable[[int], str] | None = None,
    ) -> None:
        values, label_note = _by_label(times, values, Names(network.nodes, "node"))
        clock = Clock(unit, origin)
        (times, time_note), values = clock.read(times), as_floats(values, "the supply")
        self.clock = clock if time_note else None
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

        # How a message names the first and the last sample.
        self.span = when(0), when(-1)
        gap_note = check_spacing(self.times, interpolation, max_gap, when)
        self.values, self.moved, balance_note = rebalance(network, values[order], slack, share, when)
        self._curve = Interpolant(self.times, self.values, interpolation)
        overshoot_note = self._curve.check_overshoot(self.nodes, np.ptp(values, axis=0) > 0, when)
        self.fit: HarmonicFit | None = None
        if fit is not None:
            self.fit = fit_harmonics(network, self.times, self.values, fit)
            self.frequencies = self.fit.harmonics.frequencies
        notes = label_note, time_note, gap_note, balance_note, overshoot_note, str(self.fit or "")
        self.notes = tuple(filter(None, notes))

    def prepare(self, start: float, end: float, step: float = np.inf) -> None:
        curve = self._curve
        slack = 1e-9 * (curve.end - curve.start)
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

    def knots(self, start: float, end: float) -> Array:
        return self._curve.knots(start, end)

    def probes(self, start: float, end: float) -> Array:
        return self._curve.probes(start, end)

    def peak(self, start: float, end: float) -> float:
        return self._curve.peak(start, end)
