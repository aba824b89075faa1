"""Notices a line that does not carry what it was asked to."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from priceflow.controllers.forecast import Forecast
from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.validation.arrays import Array

# A command counts as a test of its line only if it is this many times the error of the measurements.
_CLEAR = 6.0
# What a line that is out is still asked for, as a share of a typical flow.
_PROBE = 1e-6
# A measurement may be this many commands late.
_REMEMBERED = 12
# The standard deviation of Gaussian noise is about this many times its median size.
_MEDIAN_TO_DEVIATION = 1.5


class LineWatch:
    """Tells which lines work, from the commanded and the measured flows.

    A line is out once a clear command has brought next to nothing, and works again once one has arrived.

    Measurements may be late or noisy. So they are compared with the recent command that fits them best, and their
    error is taken from how well that fits on the other lines.
    """

    def __init__(self, count: int, flow: float) -> None:
        self._flow = flow
        self._commands: deque[Array] = deque(maxlen=_REMEMBERED)
        self._error = 0.0
        self.working = np.ones(count, dtype=bool)

    def observe(self, measured: Array, starved: Callable[[Array, float], np.ndarray]) -> None:
        """Compare the measured flows with the commands.

        Given those commands and the measurements' error, `starved` masks the lines whose nodes had nothing to send.
        """
        if not self._commands or (self.working.all() and np.array_equal(measured, self._commands[0])):
            return
        # An exact zero is no noisy measurement, so it says nothing of the error or the delay.
        informative = self.working & (measured != 0)
        if not informative.any():
            # Nothing has been measured yet, or there is nothing left to plan around.
            self.working |= measured != 0
            return
        misfits = np.median(np.abs(np.array(self._commands) - measured)[:, informative], axis=1)
        lag = int(misfits.argmin())
        command = self._commands[lag]
        self._error = _MEDIAN_TO_DEVIATION * float(misfits[lag])
        faint = _CLEAR / 2 * self._error
        silent = np.abs(measured) <= faint
        excused = silent & starved(command, faint)
        tested = (np.abs(command) > _CLEAR * self._error) & ~excused
        self.working = np.where(tested, ~silent, self.working)

    def probes(self, lower: Array, upper: Array) -> Array:
        """A small flow on each line that is out, which shows when it returns."""
        size = max(_PROBE * self._flow, 2 * _CLEAR * self._error)
        idle = np.clip(0.0, lower, upper)
        room = np.where(upper > idle, upper, lower) - idle
        return ~self.working * (idle + np.clip(room / 2, -size, size))

    def command(self, planned: Array, lower: Array, upper: Array) -> Array:
        """The planned flows, with the `probes` on the lines that are out."""
        planned = np.minimum(np.maximum(planned, lower), upper)
        if not self.working.all():
            planned = np.where(self.working, planned, self.probes(lower, upper))
        self._commands.appendleft(planned)
        return planned


class Rerouting:
    """Lets a controller that plans from a forecast do without the lines that are out. `flow` is a typical one."""

    def __init__(self, network: Network, kinds: Kinds, flow: float, *, is_enforced: bool) -> None:
        self._network = network
        self._reservoirs = kinds.reservoirs
        self._is_enforced = is_enforced
        self._lines = LineWatch(len(network.edges), flow)

    @property
    def working(self) -> np.ndarray:
        return self._lines.working

    def _starved(self, seen: Any, commands: Array, error: float) -> np.ndarray:
        """The lines that should have drawn on a node which is empty, and through which nothing has passed."""
        network, forecast = self._network, seen.forecast
        if not self._is_enforced:
            return np.zeros(len(commands), dtype=bool)
        moving = np.abs(seen.flows) > error
        if hasattr(seen, "in_transit"):
            moving |= seen.in_transit[:1].any(axis=0)
        has_goods = self._reservoirs | (seen.levels > forecast.min[0] + error) | (forecast.supply[0] > error)
        has_goods[network.links[:, moving]] = True
        return ~has_goods[np.where(commands < 0, network.targets, network.sources)]

    def observe(self, seen: Any) -> None:
        self._lines.observe(seen.flows, partial(self._starved, seen))

    def with_probes(self, forecast: Forecast) -> Forecast:
        """The enforced plant ships only what is there, so the probes are a demand."""
        if not self._is_enforced or self.working.all():
            return forecast
        probes = self._lines.probes(forecast.lower[0], forecast.upper[0])
        givers = np.where(probes < 0, self._network.targets, self._network.sources)
        supply = forecast.supply.copy()
        np.subtract.at(supply[0], givers, np.abs(probes))
        return replace(forecast, supply=supply)

    def command(self, planned: Array, forecast: Forecast) -> Array:
        return self._lines.command(planned, forecast.lower[0], forecast.upper[0])
