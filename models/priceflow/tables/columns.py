"""Turns rows of cells into columns, compactly."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

# Rows are transposed this many at a time, while they are still in the processor's cache.
_BATCH = 256


class PackedColumn(Sequence[str]):
    """Cells of text joined by NUL, which no text file holds. A string for each would take ten times the memory."""

    def __init__(self) -> None:
        self._batches: list[str] = []
        self._size = 0

    def extend(self, cells: Sequence[str]) -> None:
        self._batches.append("\0".join(cells))
        self._size += len(cells)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[str]:
        for batch in self._batches:
            yield from batch.split("\0")

    def __getitem__(self, row: Any) -> Any:
        return self._batches[row // _BATCH].split("\0")[row % _BATCH]


def transpose(rows: Iterator[list[str]], width: int, *, packed: bool) -> Sequence[Sequence[str]]:
    """Cells that came with a type keep it only if they are not `packed`."""
    columns: list[Any] = [PackedColumn() if packed else [] for _ in range(width)]
    while batch := list(islice(rows, _BATCH)):
        for column, cells in zip(columns, zip(*batch, strict=True), strict=True):
            column.extend(cells)
    return columns
