"""The flows of a run at all times, kept within a bounded memory for the integral error."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from priceflow.plant.curve import TERMS, Curve, is_too_large
from priceflow.plant.plant import Plant
from priceflow.validation.arrays import Array

# This many numbers are kept as they come. A longer history is compressed, and keeps about this many in memory.
BUDGET = 8_000_000
# What an array costs beside its numbers, counted as numbers.
_OVERHEAD = 20
# However large the network, a compressed piece spans at most this many probes of the supply.
_PROBES = 4


class _StoredCurve:
    """A curve whose terms are in a temporary file, which goes when this object does."""

    def __init__(self, curve: Curve) -> None:
        self._cuts = curve.cuts
        self._rows = curve.rows
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        np.save(self._file, curve.terms)

    def load(self) -> Curve:
        self._file.seek(0)
        return Curve(self._cuts, self._rows, np.load(self._file))

    def __reduce__(self) -> tuple[Any, ...]:
        return _StoredCurve, (self.load(),)


class FlowHistory:
    """A run's flows at all times.

    Pieces of polynomial are kept exactly until they fill the budget. Then they are projected onto longer pieces.

    What a projection drops is orthogonal to every polynomial on the longer piece, so its energy is all that needs
    keeping. The distance from the optimum stays exact as far as the optimum is such a polynomial too. So the longer
    pieces must stay short beside the supply's swings, and on a large network the earlier ones move to the disk.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._stored: list[_StoredCurve] = []
        self._cuts = [0.0]
        self._pieces: list[Array] = []
        # The pieces before this one are compressed for good.
        self._first_open = 0
        self._open_size = 0
        self._dropped_energy = 0.0
        # With no curve of the optimum to compare with, there is no use in keeping anything.
        self.wanted = not is_too_large(len(plant.network.edges), len(plant.smooth_cuts) - 1)

    def add(self, end: float, terms: Array) -> None:
        """Append the piece that runs until `end` with these Legendre coefficients."""
        if not self.wanted or end <= self._cuts[-1]:
            return
        self._cuts.append(end)
        self._pieces.append(terms)
        self._open_size += terms.size + _OVERHEAD
        if self._open_size > BUDGET:
            self._compress()

    def _coarse_cuts(self, start: float, end: float) -> Array:
        """The part from `start` to `end` of one fixed grid over the whole run."""
        plant = self._plant
        count = max(BUDGET // (TERMS * len(plant.network.edges) + _OVERHEAD), 1)
        grid = plant.cuts(_PROBES)
        if len(grid) <= count:
            grid = np.union1d(plant.smooth_cuts, np.linspace(0, plant.horizon, count + 1))
        return np.concatenate([[start], grid[(start < grid) & (grid < end)], [end]])

    def _compress(self) -> None:
        first = self._first_open
        exact = Curve.of(self._cuts[first:], self._pieces[first:])
        cuts = self._coarse_cuts(exact.cuts[0], exact.cuts[-1])
        # Where the optimum is constant, the mean is all that has to be kept.
        counts = [1 if self._plant.is_steady(time) else TERMS for time in cuts[:-1].tolist()]
        coarse = exact.projected(cuts, counts)
        self._dropped_energy += exact.squared_distance(coarse)
        self._cuts[first:] = cuts.tolist()
        self._pieces[first:] = [coarse.piece(number).copy() for number in range(len(counts))]
        # The last piece may not have reached its cut yet, so it is projected again with the next ones.
        self._first_open = len(self._pieces) - 1
        self._open_size = 0
        if sum(piece.size for piece in self._pieces[:-1]) > BUDGET:
            self._stored.append(_StoredCurve(Curve.of(self._cuts[:-1], self._pieces[:-1])))
            del self._cuts[:-2], self._pieces[:-1]
            self._first_open = 0

    def _parts(self) -> Iterator[Curve]:
        yield from (stored.load() for stored in self._stored)
        yield Curve.of(self._cuts, self._pieces)

    def squared_distance(self, optimum: Iterable[Curve]) -> float:
        """∫‖λ − λ*‖² dt over the whole run, given the parts of the optimum's curve."""
        kept = sum(own.squared_distance(part) for part in optimum for own in self._parts())
        return kept + self._dropped_energy
