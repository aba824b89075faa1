"""A table or a figure of chosen results, to go into a paper as it is."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from priceflow import InputError
from priceflow.validation.arrays import whole_number
from priceflow.validation.errors import listing, unknown
from priceflow_bench.api import Place, results_file
from priceflow_bench.filters import filtered
from priceflow_bench.results import ACCURACY, EFFORT, Row, named_in, read_results
from priceflow_bench.writing import write_files

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from priceflow_bench.reports.tables import Cell

_NAMES = ("label", "controller", "scenario", "block", "group", "knows", "nodes", "seed", "disturbances")
_CONTROLLERS = ("label", "controller")


def _chosen_rows(results: Any, filters: str | Sequence[str]) -> list[Row]:
    with results_file(results) as path:
        return filtered(read_results(path), filters, lambda row: row)


def _require(name: str, what: str, choices: Sequence[str]) -> None:
    if name not in choices:
        raise InputError(unknown(what, name, choices))


def _chosen_scores(score: str | Sequence[str] | None, rows: list[Row]) -> list[str]:
    from priceflow_bench.reports.verdict import headline

    names = [headline(rows)] if score is None else [score] if isinstance(score, str) else list(score)
    for name in names:
        _require(name, "score", [*ACCURACY, *EFFORT, *named_in(rows, "own_scores")])
        if all(row.get(name) is None for row in rows):
            raise InputError(f"none of the chosen rows has a value for {name}")
    return names


def _shown_names(rows: list[Row], labels: Mapping[str, str] | None, others: Sequence[Any]) -> dict[Any, Any]:
    """What to print for each controller's label. The user's `labels` may also rename any of the `others`."""
    from priceflow_bench.reports.sentences import short_names

    names: dict[Any, Any] = short_names(rows)
    for old, new in (labels or {}).items():
        matches = [label for label, short in names.items() if old in (label, short)]
        matches += [other for other in others if _text(other) == old]
        if not matches:
            raise InputError(f"labels: {unknown('name', old, [*names, *map(_text, others)])}")
        names |= dict.fromkeys(matches, new)
    return names


def _own_labels(rows: list[Row], names: dict[Any, Any], labels: Mapping[str, str] | None) -> list[str]:
    """The names that the user has written. Ours have underscores, which must always be escaped."""
    in_suite = [row["label"] for row in rows if row["label"].partition("(")[0] != row["controller"]]
    return [*(labels or {}).values(), *(names[label] for label in in_suite)]


def _text(value: Any) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _target(out: Place, kinds: Sequence[str]) -> Path:
    path = Path(out)
    if path.suffix.lower() not in kinds:
        raise InputError(f"{path}: its name must end in one of {listing(kinds)}")
    if path.name == "results.csv":
        raise InputError(f"{path}: that would replace a suite's results")
    return path


def _warn_of_gaps(runs: list[Row], scores: Sequence[str]) -> None:
    """A score that a controller never has, such as a sampled one's step time, is no gap."""
    from priceflow_bench.reports.summary import grouped, shortfall

    for label, own in grouped(runs, "label").items():
        for gap in dict.fromkeys(shortfall(own, name) for name in scores):
            if gap:
                warnings.warn(f"the numbers of {label} leave out some runs: {gap}", stacklevel=3)


def _cell(runs: list[Any], *, is_mean: bool, interval: bool) -> "Cell":
    """Of the score that these runs name."""
    from priceflow_bench.reports.marks import signs
    from priceflow_bench.reports.pairs import mean_score
    from priceflow_bench.reports.summary import over_seeds, star
    from priceflow_bench.reports.tables import Cell

    if not runs:
        return Cell()
    score = runs[0]["score"]
    cell = Cell(marks=signs(runs) + star(runs, score))
    if not is_mean:
        spread = over_seeds(runs, score)
        return cell._replace(value=spread.centre) if spread else cell
    if (found := mean_score(runs, score)) is None:
        return cell
    if interval and found.evidence == "sample" and found.high is not None:
        cell = cell._replace(margin=found.high - found.mean)
    return cell._replace(value=found.mean)


def _best_labels(runs: list[Any]) -> set[str]:
    """The first of a ranking of these runs by the score that they name, and all that it cannot tell from the first."""
    from priceflow_bench.reports.verdict import Contest, standings

    contest = Contest(standings(runs, runs[0]["score"]), runs[0]["score"])
    return set() if contest.first.score is None else {one.label for one in (contest.first, *contest.tied)}


def _in_bold(found: list[list[list[Any]]], *, across: bool) -> list[list[bool]]:
    """For the runs of each cell. Controllers are compared along a column, or along a row if they are `across`."""
    lines = found if across else [list(column) for column in zip(*found, strict=True)]
    flags = []
    for line in lines:
        best = _best_labels([run for runs in line for run in runs])
        flags.append([bool(runs) and runs[0]["label"] in best for runs in line])
    return flags if across else [list(row) for row in zip(*flags, strict=True)]


def _key(cells: list[list["Cell"]], *, interval: bool, bold: bool) -> list[str]:
    lines = ["Means over the seeds" + ", with their 95% intervals" * interval + "."] * (interval or bold)
    if interval and any(math.isfinite(cell.value) and math.isnan(cell.margin) for line in cells for cell in line):
        lines.append("An interval needs three seeds whose scores differ.")
    if bold:
        lines.append("Bold: the best, and all that a paired test cannot tell from it.")
    if bold and any(cell.marks for line in cells for cell in line):
        lines.append("A controller with a mark ranks behind those that have none.")
    return lines


def table(
    results: Any,
    score: str | Sequence[str] | None = None,
    *,
    rows: str = "label",
    columns: str | None = None,
    filters: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    out: Place | None = None,
    digits: int | None = None,
    interval: bool = False,
    bold: bool = False,
    raw_labels: bool = False,
) -> "pd.DataFrame":
    """Make a table of chosen results, as `priceflow table` does.

    Args:
        results: A suite's folder, its results.csv, or a frame from `run_suite`.
        score: A column of the results, or a list of them. By default it is the score that ranks.
        rows: The column of the results whose values are the table's rows, such as "label", "scenario" or "block".
        columns: The same for its columns. By default that is "scenario" for one score, and "score" for several.
        filters: Patterns such as `scenario=grid-*`, which keep the results that match.
        labels: Your own name for any controller, scenario or score.
        out: A .tex, .md or .csv file to write too. The first two mark faults and unfinished runs.
        digits: The significant digits in that file. By default there are enough to tell the controllers apart.
        interval: Whether each cell is a mean, with its 95% interval over the seeds.
        bold: Whether each cell is a mean, and the best is bold with all that the ranking cannot tell from it.
        raw_labels: Whether your `labels`, and those in your suite, go into the file unescaped.

    Returns:
        A frame. Each cell is the median over its scenarios, and then over the seeds, of the runs that finished.
        Where the future is uncertain, it is the mean over the seeds. With `interval`, the lists `attrs["low"]` and
        `attrs["high"]` have the ends of each cell's interval. With `bold`, `attrs["bold"]` says which cells are.

    Example:
        >>> frame = bench.run_suite("smoke", "out", ["safe"], filters=["nodes=4"], report=False)
        >>> bench.table("out", ["integral_error", "final_error"], labels={"safe": "Ours"}).index.tolist()
        ['Ours']
    """
    import pandas as pd

    from priceflow_bench.reports.summary import grouped, score_words
    from priceflow_bench.reports.tables import Table

    digits = None if digits is None else min(whole_number(digits, "digits", 1), 17)
    path = None if out is None else _target(out, (".tex", ".md", ".csv"))
    runs = _chosen_rows(results, filters)
    scores = _chosen_scores(score, runs)
    columns = columns or (
        "scenario" if len(scores) == 1 and rows != "scenario" else "score" if len(scores) > 1 else "label"
    )
    for key in (rows, columns):
        _require(key, "column", [*_NAMES, *named_in(runs, "swept"), "score"])
    if rows == columns or (len(scores) > 1 and "score" not in (rows, columns)):
        raise InputError('`rows` and `columns` must differ, and with several scores one of them must be "score"')
    cells = grouped(({**run, "score": name} for name in scores for run in runs), rows, columns)
    if any(len(grouped(own, "label")) > 1 for own in cells.values()):
        raise InputError('a cell would pool several controllers. Take "label" for `rows` or `columns`, or filter')
    down, across = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    names = {name: score_words(name) for name in scores} | _shown_names(runs, labels, [*down, *across])
    found: list[list[Any]] = [[cells.get((row, column), []) for column in across] for row in down]
    shown = [[_cell(own, is_mean=interval or bold, interval=interval) for own in line] for line in found]
    is_across = columns in _CONTROLLERS and rows not in _CONTROLLERS
    if bold:
        if not is_across and rows not in _CONTROLLERS:
            raise InputError('`bold` compares controllers. Take "label" for `rows` or `columns`')
        for line, flags in zip(shown, _in_bold(found, across=is_across), strict=True):
            line[:] = [cell._replace(is_bold=flag) for cell, flag in zip(line, flags, strict=True)]
    index = pd.Index([names.get(name, name) for name in down], name="controller" if rows == "label" else rows)
    frame = pd.DataFrame([[cell.value for cell in line] for line in shown], index, [names.get(n, n) for n in across])
    frame.attrs["marks"] = [[cell.marks for cell in line] for line in shown]
    if interval:
        frame.attrs["low"] = [[cell.value - cell.margin for cell in line] for line in shown]
        frame.attrs["high"] = [[cell.value + cell.margin for cell in line] for line in shown]
    if bold:
        frame.attrs["bold"] = [[cell.is_bold for cell in line] for line in shown]
    header = [_text(name) for name in (index.name, *frame.columns)]
    written = Table(
        header, list(map(_text, index)), shown, _key(shown, interval=interval, bold=bold), digits, is_across
    )
    raw = _own_labels(runs, names, labels) if raw_labels else []
    frame.attrs["markdown"] = written.markdown(raw)
    _warn_of_gaps(runs, scores)
    if path is not None:
        texts = {".tex": written.latex(raw), ".md": frame.attrs["markdown"], ".csv": written.csv(intervals=interval)}
        write_files(path.parent, {path.name: texts[path.suffix.lower()].encode()})
    return frame


def plot(
    results: Any,
    x: str,
    y: str | None = None,
    *,
    filters: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
    out: Place | None = None,
) -> "Figure":
    """Plot a score against a swept key, with a curve for each controller, as `priceflow plot` does.

    Args:
        results: A suite's folder, its results.csv, or a frame from `run_suite`.
        x: A key that the suite gave a list of values, such as "noise". It may also be "nodes", "edges" or "seed".
        y: A column of the results. By default it is the score that ranks.
        filters: Patterns such as `label=safe`, which keep the results that match.
        labels: Your own name for any controller, and for `x` and `y`.
        ax: Matplotlib axes to draw on. By default it makes a figure as wide as a paper's column.
        out: A .pdf or .png file to write too.

    Returns:
        The figure. A point is the median over the scenarios and then over the seeds, and its bar is the seeds' range.
        Where the future is uncertain, it is the mean over the seeds.

    Example:
        >>> frame = bench.run_suite("smoke", "out", ["tracker"], filters=["nodes=4", "nodes=16"], report=False)
        >>> bench.plot("out", "nodes", "integral_error").axes[0].get_xlabel()
        'nodes'
    """
    from priceflow.plotting.style import figure_files, literal
    from priceflow_bench.reports import charts, drawing

    path = None if out is None else _target(out, (".pdf", ".png"))
    runs = _chosen_rows(results, filters)
    _require(x, "column", [*named_in(runs, "swept"), "nodes", "edges", "seed"])
    runs = [run for run in runs if run.get(x) is not None]
    (y,) = _chosen_scores(y, runs)
    names = _shown_names(runs, labels, [x, y])
    _warn_of_gaps(runs, [y])
    chart = charts.against_column("", runs, x, y)
    chart = replace(chart, groups=dict.fromkeys(chart.groups, "other"), legend=charts.legend(runs, "label", names, y))
    look = drawing.looks(runs)
    if ax is None:
        ax = drawing.draw(chart, look).axes[0]
    else:
        drawing.draw_panel(ax, chart, list(chart.groups), look)
        ax.legend()
    ax.set(**{axis: literal(names[name]) for axis, name in (("xlabel", x), ("ylabel", y)) if name in names})
    figure: Any = ax.figure
    if path is not None:
        write_files(path.parent, {path.name: figure_files("", figure)[path.suffix.lower()]})
    return figure
