"""Scores that a user writes: functions of a run and its ground truth."""

import math
from pathlib import Path
from typing import Any

from priceflow import GroundTruth, InputError, Trajectory
from priceflow.files import plugins
from priceflow.files.text import text_value
from priceflow.validation.labels import fold
from priceflow_bench.results import COLUMNS, Row, score_failure, with_columns
from priceflow_bench.sweep.cases import ScoreSource
from priceflow_bench.sweep.inputs import Blobs, collect, unpack

# The report's own tables and figures have columns of these names.
_RESERVED = ("series", "low", "high", "time", "error", "metric", "value")


def is_free_name(name: str, taken: list[str]) -> bool:
    """Whether a user's score or option can have a column of this name."""
    return name.isidentifier() and fold(name) not in map(fold, [*COLUMNS, *_RESERVED, *taken])


def read_scores(entries: Any, folder: Path, blobs: Blobs, taken: list[str]) -> list[ScoreSource]:
    """Each is loaded here once, so that a mistake stops the sweep before it starts. `taken` are the suite's keys."""
    scores: list[ScoreSource] = []
    for entry in entries if isinstance(entries, list) else [entries]:
        file, _, name = text_value(entry, "a score").rpartition(":")
        if not (file.endswith(".py") and name.isidentifier()):
            raise InputError(f'a score must be "file.py:function", not {entry!r}')
        if not is_free_name(name, [*taken, *(score["function"] for score in scores)]):
            raise InputError(f"the name of the score {name!r} is taken by another column. Rename its function")
        path = folder / file.replace("\\", "/")
        plugins.load_function(path, name)
        scores.append({"function": name, "file": collect(path, blobs)})
    return scores


def _checked(value: Any) -> float | None:
    if value is None:
        return None
    try:
        number = float(value) if not isinstance(value, str) else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"it returned {' '.join(repr(value).split())[:40]}, which is not one number")
    return number


def with_own_scores(
    row: Row, scores: list[ScoreSource], run: Trajectory, truth: GroundTruth | None, blobs: Blobs, scratch: Path
) -> Row:
    """A score that fails leaves its cell empty, and adds the reason to the row's message."""
    cells: dict[str, float | None] = {}
    messages = [row["message"]]
    for score in scores:
        name = score["function"]
        try:
            cells[name] = _checked(plugins.load_function(unpack(score["file"], blobs, scratch), name)(run, truth))
        except (Exception, SystemExit) as error:
            messages.append(f"{score_failure(name)}: {plugins.describe_exception(error)}")
    return with_columns(row, cells, {"message": "; ".join(filter(None, messages)) or None})
