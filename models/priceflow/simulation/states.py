"""Keeps what a controller holds inside, for a run's `states`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from priceflow.controllers.interface import SampledController, defaults
from priceflow.network.graph import Network
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError


class StateLog:
    """A controller's states in time. A row for each of the steps in `keep`, which is NaN until it is noted."""

    def __init__(self, keep: Indices) -> None:
        self._keep = keep
        self._tables: dict[str, Array] = {}

    def note(self, first: int, count: int, states: Mapping[str, Array]) -> None:
        """Each of the `states` has a row for each of `count` steps from `first` on."""
        rows = slice(*self._keep.searchsorted([first, first + count]))
        for name, values in states.items() if rows.start < rows.stop else ():
            if name not in self._tables:
                self._tables[name] = np.full((len(self._keep), *values.shape[1:]), np.nan)
            if (shape := self._tables[name].shape[1:]) != values.shape[1:]:
                raise RunError(f"the recorded {name!r} has changed its shape from {shape} to {values.shape[1:]}")
            self._tables[name][rows] = values[self._keep[rows] - first]

    def first(self, count: int) -> dict[str, Array]:
        """A copy of this many rows."""
        return {name: table[:count].copy() for name, table in self._tables.items()}


def recorded_names(controller: SampledController) -> tuple[str, ...]:
    """A controller that uses `records` for a parameter or for a log of its own names nothing."""
    names: Any = type(controller).records if "records" not in defaults(type(controller)) else ()
    if isinstance(names, str):
        return (names,)
    return tuple(names) if isinstance(names, tuple | list) and all(isinstance(name, str) for name in names) else ()


def recorded(controller: SampledController, names: tuple[str, ...]) -> dict[str, Array]:
    """These attributes, each as one row."""
    rows = {}
    for name in names:
        if not hasattr(controller, name):
            raise RunError(f"{controller.name}.records names {name!r}, but it has no such attribute after its step")
        try:
            rows[name] = np.array([getattr(controller, name)], dtype=float)
        except (TypeError, ValueError):
            raise RunError(f"{controller.name}.records names {name!r}, which is not a number or an array") from None
    return rows


def state_columns(network: Network, name: str, values: Array) -> tuple[list[str], Array]:
    """A name and a column for each number in one of a run's states. They go by node or by edge where that is plain."""
    shape = values.shape[1:]
    fitting = [names for names in (network.nodes, network.edges) if shape == (len(names),)]
    if name == "prices" and shape == (len(network.nodes),):
        fitting = [network.nodes]
    places = fitting[0] if len(fitting) == 1 else [", ".join(map(str, index)) for index in np.ndindex(shape)]
    return [f"{name}[{place}]" if shape else name for place in places], values.reshape(len(values), -1)
