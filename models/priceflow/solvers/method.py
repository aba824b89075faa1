"""What every solver of one problem after another offers."""

from typing import NamedTuple, Protocol

import numpy as np

from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.validation.arrays import Array


class PriceRange(NamedTuple):
    """The prices that a solver should reckon with.

    In a solver's units: the size of the prices to expect, and one at which it may give up.
    """

    expected: float = 1.0
    ceiling: float = np.inf


class Method(Protocol):
    """A solver that starts from its last answer. A toll that is `dear` times the other prices costs it accuracy."""

    dear: float

    def shift(self, shift: Shift) -> None:
        """Rearrange the last answer, as the start for the next."""

    def solve(self, problem: Problem, supply: Array, prices: PriceRange) -> Answer:
        """Raises RunError if it finds no optimum."""
