"""What every step needs is worked out for many steps at once, since a call of NumPy costs more than its numbers."""

from collections.abc import Callable

from priceflow.validation.arrays import Array

_STEPS = 512
_VALUES = 500_000


def block_steps(width: int) -> int:
    """How many steps to take at a time, if each has this many numbers."""
    return max(min(_STEPS, _VALUES // width), 1)


class Block:
    """Holds some of the rows of a table that has `width` columns."""

    def __init__(self, width: int) -> None:
        self._steps = block_steps(width)
        self._first = self._stop = 0

    def row(self, step: int, make: Callable[[int, int], Array]) -> Array:
        """`make` gives the rows from one step up to another, as far as there are any."""
        if not self._first <= step < self._stop:
            self._rows = make(step, step + self._steps)
            self._first, self._stop = step, step + len(self._rows)
        return self._rows[step - self._first]
