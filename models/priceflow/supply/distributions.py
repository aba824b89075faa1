"""Discrete distributions, and a few outcomes that stand for many."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from priceflow.validation.arrays import Array

# Probabilities that differ by less are equal but for rounding.
SLACK = 1e-12


class Distribution(NamedTuple):
    """The outcomes of one step, and their probabilities. `values` has a row for each outcome."""

    values: Array
    probabilities: Array

    @staticmethod
    def equal(values: Array) -> "Distribution":
        return Distribution(values, np.full(len(values), 1 / len(values)))

    @property
    def mean(self) -> Array:
        """A column that does not vary keeps its value exactly."""
        return np.where((self.values == self.values[0]).all(axis=0), self.values[0], self.probabilities @ self.values)

    def reached(self, probability: float) -> Array:
        """For each column, the largest value that is reached with at least this probability."""
        from_highest = np.argsort(-self.values, axis=0, kind="stable")
        chances = self.probabilities[from_highest].cumsum(axis=0)
        ranks = (chances[:-1] < probability - SLACK).sum(axis=0)
        columns = np.arange(self.values.shape[1])
        return self.values[from_highest[ranks, columns], columns]

    def strata(self, count: int) -> Array:
        """The means of `count` equally likely groups, from the lowest sum to the highest. They keep the whole mean."""
        order = np.argsort(self.values.sum(axis=1), kind="stable")
        ends = np.cumsum(self.probabilities[order])
        cuts = np.linspace(0, ends[-1], count + 1)[:, None]
        overlaps = np.maximum(np.minimum(ends, cuts[1:]) - np.maximum(ends - self.probabilities[order], cuts[:-1]), 0)
        means = overlaps / overlaps.sum(axis=1, keepdims=True) @ self.values[order]
        return np.where((self.values == self.values[0]).all(axis=0), self.values[0], means)


def jointly(factors: Sequence[Distribution], most: int, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """The rows of each of some independent factors in every joint outcome, and the probabilities of those.

    If there are more than `most`, each factor is cut into that many strata, which are paired at random.
    """
    sizes = [len(factor.values) for factor in factors]
    if math.prod(sizes) > most:
        return [rng.permutation(factor.strata(most)) for factor in factors], np.full(most, 1 / most)
    picks = np.array(list(product(*map(range, sizes))), dtype=np.intp).T
    probabilities = np.ones(math.prod(sizes))
    for factor, rows in zip(factors, picks, strict=True):
        probabilities *= factor.probabilities[rows]
    return [factor.values[rows] for factor, rows in zip(factors, picks, strict=True)], probabilities
