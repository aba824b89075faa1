"""What every kind of supply provides, and a schedule that switches between them."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np

from priceflow.network.graph import Network
from priceflow.supply.clock import Clock
from priceflow.supply.series import Series
from priceflow.validation.arrays import Array, finite_number
from priceflow.validation.errors import InputError, located


class Smooth(Protocol):
    @property
    def series(self) -> Series | None: ...

    def value(self, time: float) -> Array: ...

    def rate(self, time: float) -> Array: ...


class Supply(ABC):
    """p(t) in absolute time: smooth between its knots, in the order of `network.nodes`.

    It sums to zero, unless the network has stores or reservoirs to take up the sum.
    """

    nodes: tuple[str, ...]
    # The angular frequencies in p, where they are known.
    frequencies: Array | None = None
    # What was done to the data, for the user to read.
    notes: tuple[str, ...] = ()
    # How its times were counted, if they came as dates or durations.
    clock: Clock | None = None
    # Whether its network takes up its sum.
    absorbed = False

    @abstractmethod
    def value(self, time: float) -> Array:
        """p(t)."""

    @abstractmethod
    def rate(self, time: float) -> Array:
        """ṗ(t)."""

    @abstractmethod
    def integral(self, start: float, end: float) -> Array:
        """∫ p dt."""

    def at(self, times: Array) -> Array:
        """A row of p for each of the times."""
        return np.array([self.value(time) for time in times.tolist()])

    def integrals(self, times: Array) -> Array:
        """A row of ∫ p dt for each step between the times."""
        return np.array([self.integral(*step) for step in pairwise(times.tolist())])

    @abstractmethod
    def probes(self, start: float, end: float) -> Array:
        """Times so close together that no swing of p falls between them."""

    @abstractmethod
    def prepare(self, start: float, end: float, step: float = np.inf) -> None:
        """Get ready for use from `start` to `end`, losing nothing that lasts a `step`, or raise InputError."""

    @property
    def series(self) -> Series | None:
        """p in closed form, if it has one. That spares an integrator its calls into Python."""
        return None

    def knots(self, start: float, end: float) -> Array:
        """Times inside the interval that an integrator must not step across."""
        return np.empty(0)

    def segment(self, time: float) -> Smooth:
        """p from `time` to the next knot, without any jump there."""
        return self

    def peak(self, start: float, end: float) -> float:
        """The largest |p|, where it may be too brief for a few instants to find."""
        return 0.0


class Schedule:
    """Supplies that each hold from their start to the next one's."""

    def __init__(
        self, network: Network, entries: Supply | Iterable[tuple[float, Supply]], horizon: float, step: float
    ) -> None:
        try:
            pairs = [(0.0, entries)] if isinstance(entries, Supply) else [(t, piece) for t, piece in entries]
        except (TypeError, ValueError):
            pairs = []
        if not pairs or not all(isinstance(piece, Supply) for _, piece in pairs):
            raise InputError("supply must be Harmonics, Samples or an Exosystem, or a list of (start, supply)")
        starts = [finite_number(start, "a supply's start") for start, _ in pairs]
        if starts[0] != 0 or any(later <= earlier for earlier, later in pairwise(starts)):
            raise InputError(f"supply entries must start at 0 and then ever later, not at {starts}")
        self._entries = pairs
        self.starts = [start for start in starts if start <= horizon]
        self.pieces = [piece for _, piece in pairs[: len(self.starts)]]
        self.ends = [*self.starts[1:], horizon]
        for number, (start, end, piece) in enumerate(self.spans(), 1):
            with located(f"supply entry {number}"):
                if piece.nodes != network.nodes:
                    raise InputError("it was made for a network with other nodes")
                if piece.absorbed and not network.kinds.absorbing:
                    raise InputError("it was made for a network with stores or reservoirs, so it need not balance")
                piece.prepare(start, end, step)

    def __iter__(self) -> Iterator[tuple[float, Supply]]:
        """The (start, supply) that it was made of, so that it can be the supply of another scenario."""
        return iter(self._entries)

    def spans(self) -> Iterable[tuple[float, float, Supply]]:
        return zip(self.starts, self.ends, self.pieces, strict=True)

    def piece(self, time: float) -> Supply:
        """The supply in force at `time`: at a switch, the new one."""
        return self.pieces[max(bisect_right(self.starts, time) - 1, 0)]

    def value(self, time: float) -> Array:
        return self.piece(time).value(time)

    def rate(self, time: float) -> Array:
        return self.piece(time).rate(time)

    def integral(self, start: float, end: float) -> Array:
        cuts = [start, *(switch for switch in self.starts if start < switch < end), end]
        parts = [self.piece(a).integral(a, b) for a, b in pairwise(cuts)]
        return sum(parts[1:], parts[0])

    def at(self, times: Array) -> Array:
        """A row for each of the sorted times."""
        parts = np.split(times, times.searchsorted(self.starts[1:]))
        rows = [piece.at(own) for piece, own in zip(self.pieces, parts, strict=True) if len(own)]
        return np.vstack(rows) if rows else np.zeros((0, len(self.pieces[0].nodes)))

    def integrals(self, times: Array) -> Array:
        """A row for each step between the times."""
        cuts = np.union1d(times, np.clip(self.starts, times[0], times[-1]))
        firsts = cuts.searchsorted(np.clip([*self.starts, np.inf], times[0], times[-1])).tolist()
        spans = zip(self.pieces, pairwise(firsts), strict=True)
        parts = np.vstack([piece.integrals(cuts[first : last + 1]) for piece, (first, last) in spans if first < last])
        return np.add.reduceat(parts, cuts.searchsorted(times[:-1]))

    def probes(self, start: float, end: float) -> Array:
        return np.concatenate(
            [piece.probes(max(a, start), min(b, end)) for a, b, piece in self.spans() if a < end and start < b]
        )

    def breaks(self) -> Array:
        """Every time at which an integrator should restart."""
        return np.concatenate([self.starts, *(piece.knots(a, b) for a, b, piece in self.spans())])

    def size(self) -> float:
        """The largest |p| at a few irregular instants of each entry: a unit for flows."""
        fractions = np.append((np.arange(12) * 0.618034) % 1, 1)
        values = (piece.value(a + (b - a) * f) for a, b, piece in self.spans() for f in fractions)
        pulse = max(piece.peak(a, b) for a, b, piece in self.spans())
        return max(0.1 * pulse, *(float(np.abs(value).max()) for value in values))

    def frequencies(self) -> Array | None:
        known = [piece.frequencies for piece in self.pieces if piece.frequencies is not None]
        return np.unique(np.concatenate(known)) if len(known) == len(self.pieces) else None
