"""The columns of results.csv and summary.csv, and how they are written and read."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict, cast, get_type_hints

import numpy as np

from priceflow import InputError
from priceflow.files.formulas import unguard
from priceflow.files.text import check_version
from priceflow.scoring import SCORES
from priceflow.tables.table import TableOptions, having, read_table
from priceflow.validation.errors import listing, located, unknown
from priceflow.validation.labels import fold
from priceflow_bench.writing import csv_bytes

FORMAT_VERSION = 1
STATUSES = ("ok", "failed", "timeout", "skipped")


class Names(TypedDict, total=False):
    """The columns that say which run a row is. An empty cell is None.

    `swept` and `own_scores` name the further columns that the row has, with spaces between them.
    """

    scenario: str
    seed: int | None
    label: str
    controller: str
    parameters: str | None
    description: str | None
    knows: str | None
    group: str | None
    nodes: int | None
    edges: int | None
    disturbances: str | None
    block: str | None
    swept: str | None
    own_scores: str | None
    future: str | None


class Row(Names, total=False):
    """A row of results.csv, or a part of one. It also has a column for each score, which `number` reads."""

    status: str
    message: str | None
    setup_seconds: float | None
    run_seconds: float | None
    run_seconds_repeats: str | None
    step_mean_seconds: float | None
    step_median_seconds: float | None
    step_p99_seconds: float | None
    evaluations: int | None
    factorisations: int | None
    messages: int | None
    peak_memory_mib: float | None
    instants: int | None
    truth_seconds: float | None
    truth_kkt_residual: float | None
    truth_method: str | None
    solver: str | None
    expected_bound: float | None
    cost_scale: float | None
    ipopt_backend: str | None
    jobs: int | None
    threads: int | None
    cpu_share: float | None
    load_average: float | None
    cpu: str | None
    case: str | None
    format_version: int | None


# A line of any CSV file, for code that chooses its columns as it runs.
Line = Mapping[str, Any]

ACCURACY = list(SCORES)
EFFORT = [
    *("setup_seconds", "run_seconds", "step_mean_seconds", "step_median_seconds", "step_p99_seconds"),
    *("evaluations", "factorisations", "messages", "peak_memory_mib", "truth_seconds", "truth_kkt_residual"),
]
# Each release has added its columns at the end, so the scores stand in several places. New ones come last.
COLUMNS = [
    *("scenario", "nodes", "edges", "controller", "status", "message"),
    *ACCURACY[:10],
    *EFFORT,
    *("label", "parameters", "seed", "group", "instants", "case", "run_seconds_repeats"),
    *("jobs", "threads", "cpu_share", "load_average", "cpu", "ipopt_backend", "format_version"),
    *ACCURACY[10:16],
    *("truth_method", "knows"),
    *ACCURACY[16:20],
    "disturbances",
    *ACCURACY[20:22],
    "description",
    *("block", "swept", "own_scores", "future", "expected_bound", "solver"),
    *ACCURACY[22:24],
    "cost_scale",
    *ACCURACY[24:],
]
_TYPES = get_type_hints(Row)
TEXT = {name for name, kind in _TYPES.items() if kind in (str, str | None)} | {"event", "edge", "source", "target"}
_WHOLE = {name for name, kind in _TYPES.items() if kind == int | None}
IDENTITY = ("scenario", "seed", "label")
ERROR_COLUMNS = [*IDENTITY, "time", "error", "utilisation", "spread", "fill"]
EVENT_COLUMNS = ["scenario", "seed", "event", "start", "end"]
NETWORK_COLUMNS = [
    *("scenario", "seed", "time", "edge", "source", "target", "flow", "utilisation", "source_price", "target_price")
]

# In a row that was read, the columns that its file does not have.
LACKING = " lacking"


def number(row: Line, column: str) -> float | None:
    """A score, or any other column of numbers. It is None if the cell is empty or the row lacks it."""
    return row.get(column)


def score_failure(name: str) -> str:
    """What a row's message says, before the reason, if the user's score of this name has raised."""
    return f"the score {name} failed"


def is_uncertain(rows: Iterable[Line]) -> bool:
    """Whether some of these runs had a table whose future they were not told."""
    return any(row.get("future") in ("random", "recorded") for row in rows)


def with_columns(row: Line, *others: Line) -> Row:
    """A row with the cells of the `others` added."""
    merged = dict(row)
    for other in others:
        merged.update(other)
    return cast(Row, merged)


def named_in(rows: Iterable[Line], column: str) -> list[str]:
    """The columns that these rows name as "swept" or as "own_scores"."""
    return list(dict.fromkeys(name for row in rows for name in (row.get(column) or "").split()))


def further_columns(rows: Sequence[Line]) -> list[str]:
    return [name for name in named_in(rows, "swept") + named_in(rows, "own_scores") if name not in COLUMNS]


def swept_name(scenario: str, values: Mapping[str, float]) -> str:
    return " ".join([scenario, *(f"{key}={value:.12g}" for key, value in values.items())])


def unswept_name(row: Line) -> str:
    """The name that the row's scenario would have without its sweep."""
    return str(row["scenario"]).rsplit(" ", len(named_in([row], "swept")))[0]


def identity(row: Line) -> tuple[Any, ...]:
    return tuple(row[key] for key in IDENTITY)


def title(row: Line) -> str:
    seed = "" if row["seed"] is None else f" seed {row['seed']}"
    return f"{row['scenario']}{seed} / {row['label']}"


def rows_csv(rows: Iterable[Line], columns: Sequence[str] | None = None) -> bytes:
    """By default with the columns of results.csv."""
    rows = list(rows)
    columns = columns or COLUMNS + further_columns(rows)
    return csv_bytes(columns, ([row.get(column) for column in columns] for row in rows))


def _number(value: float, whole: bool) -> float | None:
    if np.isnan(value):
        return None
    return int(value) if whole and value.is_integer() else value


def read_rows(path: Path, columns: Sequence[str], required: Sequence[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """Rows with every one of `columns`, and where each row stands. Other columns are kept as text."""
    table = read_table(path, having([name] for name in required), TableOptions(offered=False))
    for note in table.notes:
        print(f"note: {note}", file=sys.stderr)
    for name in required:
        table.require([name])
    headers = {fold(header): header for header in table.columns}
    lists = (table.columns[headers[name]] for name in ("swept", "own_scores") if name in columns and name in headers)
    further = {name for cells in lists for cell in set(cells) for name in cell.split()} - set(columns)
    # The key in a row for each header. A spreadsheet may have changed a header's letter case.
    known = {fold(name): name for name in [*further, *columns]}
    keys = {header: known.get(fold(header), header) for header in table.columns}
    numeric = {header for header, key in keys.items() if key in further or (key in columns and key not in TEXT)}
    table.mark_text(table.columns.keys() - numeric)
    data: dict[str, list[Any]] = {column: [None] * len(table.lines) for column in [*columns, *further]}
    data[LACKING] = [set(columns) - set(keys.values())] * len(table.lines)
    for header, key in keys.items():
        if header in numeric:
            data[key] = [_number(value, key in _WHOLE) for value in table.numbers(header, optional=True).tolist()]
        else:
            data[key] = [unguard(cell) or None for cell in table.columns[header]]
    if absent := further - set(keys.values()):
        print(f"note: {path} names the columns {listing(sorted(absent))}, but does not have them", file=sys.stderr)
    rows = [dict(zip(data, values, strict=True)) for values in zip(*data.values(), strict=True)]
    return rows, [f"{path}, row {line}" for line in table.lines]


def read_results(path: Path) -> list[Row]:
    lines, places = read_rows(path, COLUMNS, ("scenario", "controller", "status", "tracking_error"))
    rows = cast(list[Row], lines)
    seen = set()
    for row, place in zip(rows, places, strict=True):
        with located(place):
            check_version({"format_version": row["format_version"] or 1}, FORMAT_VERSION)
            if not (row["scenario"] and row["controller"]):
                raise InputError("the scenario or the controller is empty")
            row["status"] = fold(row["status"] or "")
            row["label"] = row["label"] or row["controller"]
            if row["status"] not in STATUSES:
                raise InputError(unknown("status", row["status"], STATUSES))
            if identity(row) in seen:
                raise InputError(f"{title(row)} is there twice")
            seen.add(identity(row))
            repeats(row)
    return rows


def repeats(row: Row) -> list[float]:
    """The run time of each repeat."""
    try:
        return [float(text.replace(",", ".")) for text in (row["run_seconds_repeats"] or "").split()]
    except ValueError:
        raise InputError(f"run_seconds_repeats is not a list of numbers: {row['run_seconds_repeats']!r}") from None
