"""Bounds of edges and limits of stores that vary in time."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from priceflow.network.graph import Network
from priceflow.supply.clock import Clock
from priceflow.supply.timetable import TimeTable, When
from priceflow.supply.uncertainty import read_uncertainty
from priceflow.validation.arrays import Array, as_floats
from priceflow.validation.errors import InputError, unknown
from priceflow.validation.labels import Names, is_pandas

EDGE_LIMITS = ("upper", "lower")
STORE_LIMITS = ("min", "max")
# Stands for an infinite limit inside a table.
_HUGE = 1e200


def limit_names(network: Network, sets: Any) -> Names:
    """What the columns of a table of these limits may name."""
    if sets in EDGE_LIMITS:
        return Names(network.edges, "edge")
    if sets in STORE_LIMITS:
        return Names([network.nodes[i] for i in np.flatnonzero(network.kinds.stores)], "store")
    raise InputError(f"sets: {unknown('limit', sets, (*EDGE_LIMITS, *STORE_LIMITS))}")


def restored(values: Array) -> Array:
    return np.where(np.abs(values) > np.sqrt(_HUGE), np.copysign(np.inf, values), values)


class Limits(TimeTable):
    """Limits that vary in time. A column replaces the own value of its edge or store. It chooses the enforced plant.

    Args:
        network: The network that the columns belong to.
        times: As for `Samples`.
        values: A frame or a mapping, with a column for each edge or store whose limit varies.
        sets: "upper" or "lower" for edges, and "min" or "max" for stores.
        interpolation: "step", "linear" or "spline". With steps, a limit may be infinite.

    An edge's bound in a step is the table's mean over that step. A store's limit applies at the end of each step. The
    other arguments are those of `Samples`.
    """

    def __init__(
        self,
        network: Network,
        times: Any,
        values: Any,
        *,
        sets: str = "upper",
        interpolation: str = "step",
        unit: str = "hours",
        origin: Any = None,
        max_gap: float | None = None,
        random: str | None = None,
        spread: float | None = None,
        forecast: Any = None,
        _describe: When | None = None,
    ) -> None:
        every = limit_names(network, sets)
        if is_pandas(values) and values.ndim == 1:
            values = values.to_frame()
        if not (isinstance(values, Mapping) or is_pandas(values)):
            raise InputError(
                f"the limits must be a frame or a mapping, with a column for each {every.kind} that varies"
            )
        values, uncertainty = read_uncertainty(values, every, random, spread, forecast)
        labels = [label for label in values if label != getattr(times, "name", None) or every.find(label) is not None]
        if not labels:
            raise InputError(f"the table has no column for any {every.kind}")
        self.sets = sets
        self.holds_rates = sets in EDGE_LIMITS
        self.is_at_ends = sets in STORE_LIMITS
        self.names = tuple(every.names[every(label)] for label in labels)
        if interpolation == "step":
            values = values.copy() if is_pandas(values) else dict(values)
            for label in labels:
                values[label] = np.clip(as_floats(values[label], "the limits"), -_HUGE, _HUGE)
        options: dict[str, Any] = {"interpolation": interpolation, "max_gap": max_gap, "describe": _describe}
        options["uncertainty"] = uncertainty
        super().__init__("limit", Names(self.names, every.kind), times, values, clock=Clock(unit, origin), **options)
        given = as_floats(Clock(unit, origin).read(times)[0], "times")
        describe = _describe or (lambda row: f"t = {given[row]:g}")
        self._rows = [describe(row) for row in np.unique(given, return_index=True)[1].tolist()]
        self._adopt_forecast(partial(Limits, network, sets=sets))

    def _become_draw(self, random: Self, times: Array, values: Array) -> None:
        self._rows = [f"a draw for {random.place(time).removeprefix(self.source + ', ')}" for time in times.tolist()]
        super()._become_draw(random, times, values)

    def place(self, time: float) -> str:
        """The row that is in force at this time."""
        row = self._rows[max(int(self.times.searchsorted(time + 1e-9 * abs(time), "right")) - 1, 0)]
        return f"{self.source}, {row}" if self.source else f"the limits at {row}"

    def at(self, times: Array) -> Array:
        return restored(super().at(times))

    def means(self, times: Array) -> Array:
        """A row for each step between the times."""
        return restored(self.in_steps(times))
