"""Tolls and reservoir prices that vary in time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.reduction import toll_names
from priceflow.supply.clock import Clock
from priceflow.supply.interpolation import Segment
from priceflow.supply.series import Series
from priceflow.supply.timetable import TimeTable, When
from priceflow.supply.uncertainty import read_uncertainty
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, located


class Tolls(TimeTable):
    """A tariff: tolls and prices that vary in time.

    Args:
        network: The network that the columns belong to.
        times: Numbers, durations or dates.
        values: A frame or a mapping. A column for an edge adds to its toll, and one for a reservoir to its price.
        interpolation: "spline", "linear" or "step".
        unit: The unit in which dates and durations are counted: "seconds", "minutes", "hours" or "days".
        origin: The date at time 0. By default it is the first date.
        max_gap: The longest interval to interpolate across. Without it, one far longer than the rest is refused.
        random, spread, forecast: As for `Samples`.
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
        max_gap: float | None = None,
        random: str | None = None,
        spread: float | None = None,
        forecast: Any = None,
        _describe: When | None = None,
    ) -> None:
        names = toll_names(network)
        self.names = tuple(names.names)
        options: dict[str, Any] = {"interpolation": interpolation, "max_gap": max_gap, "describe": _describe}
        values, options["uncertainty"] = read_uncertainty(values, names, random, spread, forecast)
        super().__init__("tariff", names, times, values, clock=Clock(unit, origin), **options)
        self._adopt_forecast(partial(Tolls, network))


@dataclass(frozen=True)
class _Sum:
    parts: list[Segment]

    @property
    def series(self) -> Series:
        return Series.sum(part.series for part in self.parts)

    def value(self, time: float) -> Array:
        return np.sum([part.value(time) for part in self.parts], axis=0)


class Tariff:
    """The sum of a scenario's tables of tolls, in the order of `names`. It is false if there are none."""

    def __init__(self, network: Network, tables: Tolls | Iterable[Tolls] | None, horizon: float) -> None:
        tables = () if tables is None else tables
        self.tables = list(tables) if isinstance(tables, Iterable) else [tables]
        if not all(isinstance(table, Tolls) for table in self.tables):
            raise InputError("tolls must be Tolls(network, times, values), or a list of them")
        self._size = len(network.edges) + int(network.kinds.reservoirs.sum())
        self.names = tuple(toll_names(network).names) if self.tables else ()
        for number, table in enumerate(self.tables, 1):
            with located(f"tolls entry {number}"):
                if table.names != self.names:
                    raise InputError("it was made for a network with other edges or reservoirs")
                table.prepare(0.0, horizon)

    def __bool__(self) -> bool:
        return bool(self.tables)

    def __iter__(self) -> Iterator[Tolls]:
        """Its tables, so that it can be the tolls of another scenario."""
        return iter(self.tables)

    @property
    def charged(self) -> np.ndarray:
        """A mask of the names that some table charges."""
        return np.any([table.values.any(axis=0) for table in self.tables], axis=0)

    def segment(self, time: float) -> _Sum:
        return _Sum([table.segment(time) for table in self.tables])

    def value(self, time: float) -> Array:
        return sum((table.value(time) for table in self.tables), np.zeros(self._size))

    def integral(self, start: float, end: float) -> Array:
        return sum((table.integral(start, end) for table in self.tables), np.zeros(self._size))

    def at(self, times: Array) -> Array:
        """A row for each of the times."""
        return sum((table.at(times) for table in self.tables), np.zeros((len(times), self._size)))

    def means(self, times: Array) -> Array:
        """A row for each step between the times."""
        totals = sum((table.integrals(times) for table in self.tables), np.zeros((len(times) - 1, self._size)))
        return totals / np.diff(times)[:, None]

    def knots(self, start: float, end: float) -> Array:
        return np.concatenate([[], *(table.knots(start, end) for table in self.tables)])
