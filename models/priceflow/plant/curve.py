"""Flows as piecewise polynomials of time. Both a run's flows and the optimal ones are kept in this form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from priceflow.validation.arrays import Array, Indices

# The most Legendre terms that a piece has.
TERMS = 8
# The optimum's curve is found in parts of about this many numbers. It has none if a part takes more solves than this.
MOST_VALUES = 15_000_000
MOST_SOLVES = 200_000
# The pieces that are evaluated at once have about this many edges in all.
_BATCH = 16_384


@dataclass(frozen=True)
class Quadrature:
    """Gauss's rule on (0, 1). The matrix `fit` turns values at the `nodes` into Legendre coefficients."""

    nodes: Array
    weights: Array
    fit: Array


@cache
def gauss(count: int) -> Quadrature:
    nodes, weights = legendre.leggauss(count)
    fit = np.linalg.inv(legendre.legvander(nodes, count - 1)).astype(float)
    return Quadrature((nodes + 1) / 2, weights / 2, fit)


def is_too_large(edges: int, pieces: int) -> bool:
    """Whether the optimum can be seen in advance to have no curve."""
    return edges * max(pieces, 100) > MOST_VALUES or pieces > MOST_SOLVES


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise polynomial of time for each edge.

    Piece k runs from `cuts[k]` to `cuts[k + 1]`. Its Legendre coefficients are `terms[rows[k] : rows[k + 1]]`.
    """

    cuts: Array
    rows: Indices
    terms: Array

    @staticmethod
    def of(cuts: Sequence[float] | Array, pieces: Sequence[Array]) -> "Curve":
        """From the coefficients of each piece."""
        return Curve(np.array(cuts), np.cumsum([0, *map(len, pieces)]), np.vstack(pieces))

    @property
    def start(self) -> float:
        return float(self.cuts[0])

    @property
    def end(self) -> float:
        return float(self.cuts[-1])

    def piece(self, number: int) -> Array:
        return self.terms[self.rows[number] : self.rows[number + 1]]

    @property
    def energy(self) -> float:
        """∫‖λ‖² dt."""
        counts = np.diff(self.rows)
        degrees = np.arange(len(self.terms)) - np.repeat(self.rows[:-1], counts)
        weights = np.repeat(np.diff(self.cuts), counts) / (2 * degrees + 1)
        return float(weights @ np.einsum("ij,ij->i", self.terms, self.terms))

    def squared_distance(self, other: "Curve") -> float:
        """∫‖λ − μ‖² dt, exactly, for another curve μ, over the time that both cover."""
        cuts = np.union1d(self.cuts, other.cuts)
        cuts = cuts[(max(self.start, other.start) <= cuts) & (cuts <= min(self.end, other.end))]
        weights = gauss(TERMS).weights
        batch = 1 + _BATCH // self.terms.shape[1]
        total = 0.0
        for first in range(0, len(cuts) - 1, batch):
            parts = cuts[first : first + batch + 1]
            errors = self.samples(parts) - other.samples(parts)
            total += np.diff(parts) @ np.einsum("pij,pij->pi", errors, errors) @ weights
        return float(total)

    def projected(self, cuts: Array, counts: Sequence[int]) -> "Curve":
        """The nearest curve, by least squares, that has these `cuts` and `counts[k]` terms in piece k."""
        parts = np.union1d(self.cuts, cuts)
        weights = gauss(TERMS).weights
        pieces = [np.zeros((count, self.terms.shape[1])) for count in counts]
        batch = 1 + _BATCH // self.terms.shape[1]
        for first in range(0, len(parts) - 1, batch):
            ends = parts[first : first + batch + 1]
            for width, values, number, basis in zip(
                np.diff(ends), self.samples(ends), *_bases(cuts, ends), strict=True
            ):
                share = width / (cuts[number + 1] - cuts[number])
                norms = 2 * np.arange(counts[number])[:, None] + 1
                pieces[number] += share * norms * weights * basis[:, : counts[number]].T @ values
        return Curve.of(cuts, pieces)

    def samples(self, parts: Array) -> Array:
        """For each part, a row of values for each of Gauss's nodes. The parts must not straddle a cut."""
        numbers, bases = _bases(self.cuts, parts)
        counts = self.rows[numbers + 1] - self.rows[numbers]
        degrees = np.arange(counts.max())
        rows = self.rows[numbers, None] + np.minimum(degrees, counts[:, None] - 1)
        present = degrees < counts[:, None]
        return (bases[:, :, : len(degrees)] * present[:, None]) @ self.terms[rows]


def _bases(cuts: Array, parts: Array) -> tuple[Indices, Array]:
    """For each part: the piece that holds it, and that piece's Legendre polynomials at Gauss's nodes of the part."""
    numbers = np.searchsorted(cuts, parts[:-1], "right") - 1
    since = (parts[:-1] - cuts[numbers])[:, None] + np.diff(parts)[:, None] * gauss(TERMS).nodes
    shares = since / (cuts[numbers + 1] - cuts[numbers])[:, None]
    return numbers, legendre.legvander(2 * shares - 1, TERMS - 1).astype(float, copy=False)
