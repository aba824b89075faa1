"""What the commands print, and where they write."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from priceflow import InputError


def out_folder(given: Path | None, name: str) -> Path:
    """Checked before any long work, so that the work is not lost to a typo."""
    folder = given or Path("results", "runs", re.sub(r"[^\w-]+", "-", name))
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out {folder}: {existing} is not a folder that can be written to")
    return folder


def protect_inputs(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """A run writes supply.csv, and a scenario may well read a file of that name."""
    read = {path.resolve() for path in inputs}
    for name in names:
        if (folder / name).resolve() in read:
            raise InputError(f"--out {folder} would overwrite the input file {name}. Choose another folder")


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {note}", file=sys.stderr)


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    texts = [["" if v is None else f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())
