"""Writes the whole report of a set of results."""

import re
from contextlib import suppress
from pathlib import Path

from priceflow import InputError
from priceflow.files.text import read_text
from priceflow_bench.provenance import read_provenance
from priceflow_bench.reports import latex
from priceflow_bench.reports.figures import Companions, Picture, omissions, pictures, slug
from priceflow_bench.reports.page import page
from priceflow_bench.reports.painters import paint
from priceflow_bench.reports.summary import Point, grouped, medians_csv, speed_table, tidy_csv
from priceflow_bench.reports.verdict import verdict_rows
from priceflow_bench.results import (
    ERROR_COLUMNS,
    EVENT_COLUMNS,
    LACKING,
    NETWORK_COLUMNS,
    read_results,
    read_rows,
    rows_csv,
)
from priceflow_bench.writing import write_files

# Lists the figures and tables of the last report, so that outdated ones can be removed.
_MANIFEST = ".report-files"
_MAY_BE_EMPTY = {"seed", "error", "utilisation", "spread", "fill"}
_OWN_FILE = re.compile(r"(figures|tables)/[\w-]+\.(pdf|png|csv|tex)", re.ASCII)


def _companion(results: Path, name: str, columns: list[str]) -> list[Point]:
    """A sweep's other CSV, if it is there and has rows."""
    path = results.with_name(name)
    if results.name != "results.csv" or not path.exists() or len(read_text(path).strip().splitlines()) < 2:
        return []
    rows, places = read_rows(path, columns, [name for name in columns if name not in _MAY_BE_EMPTY])
    for row, place in zip(rows, places, strict=True):
        for column in columns:
            if row[column] is None and column not in _MAY_BE_EMPTY:
                raise InputError(f"{place}: {column!r} is empty")
    return rows


def _figure_files(chosen: list[Picture], jobs: int) -> dict[str, bytes]:
    files = paint([(f"figures/{picture.name}", picture.draw) for picture in chosen], jobs)
    for picture in chosen:
        columns = list(dict.fromkeys(key for point in picture.points for key in point if key != LACKING))
        files[f"figures/{picture.name}.csv"] = rows_csv(picture.points, columns)
    return files


def write_report(results: Path, folder: Path, *, every_scenario: bool = False, jobs: int = 1) -> list[str]:
    """Returns a note on each kind of figure that is left out."""
    rows = read_results(results)
    described = results.name == "results.csv" and results.with_name("provenance.json").exists()
    provenance = read_provenance(results.parent) if described else {}
    tables = {name: latex.tabular(own) for name, own in grouped(rows, "scenario").items()}
    companions = Companions(
        course=_companion(results, "errors.csv", ERROR_COLUMNS),
        events=_companion(results, "events.csv", EVENT_COLUMNS),
        networks=_companion(results, "networks.csv", NETWORK_COLUMNS),
    )
    chosen = pictures(rows, companions, provenance, every_scenario)
    left_out = omissions(rows, companions, every_scenario)
    files = _figure_files(chosen, jobs)
    files |= {f"tables/{slug(name)}.tex": table.encode() for name, table in tables.items()}
    images = [(picture, files[f"figures/{picture.name}.png"]) for picture in chosen]
    earlier = read_text(folder / _MANIFEST).split() if (folder / _MANIFEST).is_file() else []
    pages = {
        "tables.tex": latex.document(tables),
        "report.html": page(rows, images, provenance, left_out),
    }
    summaries = {"tidy.csv": tidy_csv(rows), "medians.csv": medians_csv(rows)}
    verdict = verdict_rows(rows)
    summaries["verdict.csv"] = rows_csv(verdict, list(verdict[0]))
    if speeds := speed_table(rows):
        files["tables/speed.csv"] = rows_csv(speeds, list(speeds[0]))
    pages[_MANIFEST] = "\n".join(files)
    write_files(folder, files | summaries | {name: text.encode() for name, text in pages.items()})
    for name in earlier:
        if name not in files and _OWN_FILE.fullmatch(name):
            with suppress(OSError):
                (folder / name).unlink()
    return left_out
