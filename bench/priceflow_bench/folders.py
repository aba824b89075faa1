"""Where output goes."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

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
