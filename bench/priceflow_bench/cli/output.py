"""What the commands print."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {note}", file=sys.stderr)


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    texts = [["" if v is None else f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())
