"""The line charts. Each is described by its points, which are also its CSV."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from priceflow_bench.reports.marks import signs
from priceflow_bench.reports.sentences import short_names
from priceflow_bench.reports.summary import (
    RESOLUTIONS,
    Point,
    centre_words,
    grouped,
    over_seeds,
    score_words,
    shortfall,
    spread,
)
from priceflow_bench.reports.verdict import by_group, error_metric, group_of
from priceflow_bench.results import Line, Row, number

_AXES = {
    "error": "relative flow error",
    "utilisation": "fullest line / capacity",
    "spread": "storage spread",
    "fill": "stores' share full",
    "share": "share of problems",
    "ratio": "within this factor of the best",
}
# What each quantity in time is, and how to read it.
_COURSES = {
    "error": (
        "The distance of the flows from the optimum",
        "A curve that keeps falling converges. One that levels off lags behind the supply.",
    ),
    "utilisation": ("The load of the fullest line", "Wherever a curve is above 1, that controller overloads a line."),
    "spread": (
        "The gap between the fullest and the emptiest node",
        "A curve that stays flat belongs to a controller that never levels the storage.",
    ),
    "fill": (
        "How full the stores are, all together,",
        "A curve that swings uses the stores to move supply in time. A flat one leaves them idle.",
    ),
}
# More curves than this are parted into a panel for each group.
_CROWD = 4
_ROUNDING = 1e-12
_FLAT = 1e-9
# A slope is fitted through at least this many sizes, over which the time grows at least this much.
FITTED_SIZES = 3
_FITTED_GROWTH = 3.0


def axis_words(column: str) -> str:
    return _AXES.get(column) or score_words(column)


@dataclass(frozen=True)
class Chart:
    """A line for each `series` in `points`. `groups` has every series' group, and `legend` its longer name."""

    title: str
    caption: str
    x: str
    y: str
    points: list[Point]
    groups: Mapping[str, str]
    legend: Mapping[str, str] = field(default_factory=dict)
    exponents: Mapping[str, float] = field(default_factory=dict)
    events: Sequence[Line] = ()
    has_ranges: bool = False

    @property
    def split(self) -> bool:
        crowded = len(self.groups) > _CROWD and self.x in ("time", "nodes")
        return len(set(self.groups.values())) > 1 and (crowded or self.y == "share")

    @property
    def compares(self) -> bool:
        """One curve in time, one point, or curves that never move show nothing that the tables do not."""
        values = [point[self.y] for point in self.points]
        if self.x == "time" and max(values, default=0) - min(values, default=0) <= _FLAT:
            return False
        series = grouped(self.points, "series")
        return len(series) > 1 or (self.x not in ("time", "ratio") and len(self.points) > 1)


def _point(runs: Sequence[Line], metric: str, **others: Any) -> list[Point]:
    found = spread(runs, metric)
    return [{**others, metric: found.median, "low": found.low, "high": found.high}] if found else []


def legend(rows: list[Row], key: str, names: Mapping[str, str], metric: str | None = None) -> dict[str, str]:
    """Each series' name, with its marks and failures."""
    return {
        series: ", ".join(filter(None, [f"{names.get(series, series)} {signs(runs)}".strip(), shortfall(runs, metric)]))
        for series, runs in grouped(rows, key).items()
    }


def _described(rows: list[Row], key: str, metric: str | None = None) -> tuple[dict[str, str], dict[str, str]]:
    """Each series' group, and its legend."""
    groups = {series: group_of(runs[0]) for series, runs in grouped(rows, key).items()}
    return groups, legend(rows, key, short_names(rows) if key == "label" else {}, metric)


def against_time(title: str, course: list[Point], rows: list[Row], quantity: str, events: Sequence[Line]) -> Chart:
    groups = grouped(course, "label", "time").items()
    points = [p for (label, time), runs in groups for p in _point(runs, quantity, series=label, time=time)]
    what, reading = _COURSES[quantity]
    caption = f"{what} on {title}, as the median over the seeds. {reading}"
    kinds = {event["event"] for event in events}
    if "switch" in kinds:
        caption += " At a dotted vertical line the supply jumps."
    if "outage" in kinds:
        caption += " In a shaded period a line is out of service."
    if quantity == "error" and any(row["step_mean_seconds"] for row in rows):
        caption += " A sampled controller is seen just after each update."
    return Chart(title, caption, "time", quantity, points, *_described(rows, "label"), events=events)


def fitted_exponent(sizes: list[float], seconds: list[float]) -> tuple[float, float] | None:
    """The slope on log axes through the largest sizes, and the least size that it covers."""
    pairs = [(size, value) for size, value in zip(sizes, seconds, strict=True) if 0 < value < math.inf]
    pairs = sorted(pairs)[-FITTED_SIZES:]
    if len(pairs) < FITTED_SIZES or pairs[-1][1] < _FITTED_GROWTH * pairs[0][1]:
        return None
    return float(np.polyfit(*np.log(pairs).T, 1)[0]), pairs[0][0]  # type: ignore[call-overload]


def against_size(title: str, rows: list[Row], metric: str) -> Chart:
    points = []
    exponents = {}
    for label, runs in grouped(rows, "label").items():
        sizes = sorted(grouped(runs, "nodes").items())
        own = [p for nodes, alike in sizes for p in _point(alike, metric, series=label, nodes=nodes)]
        if metric.endswith("seconds") and (fit := fitted_exponent([p["nodes"] for p in own], [p[metric] for p in own])):
            exponents[label], least_size = fit
            own = [p | {"exponent": exponents[label], "fitted_from_nodes": least_size} for p in own]
        points += own
    caption = (
        f"The {axis_words(metric)} against the number of nodes on {title}: the median over the seeds, and their range."
    )
    if exponents:
        caption += " A slope of 1 means that the time grows in proportion to the size."
        caption += " No slope is given where a fixed overhead hides the growth."
    elif not metric.endswith("seconds"):
        caption += " A flat line means that a controller does as well on large networks as on small ones."
    return Chart(
        title, caption, "nodes", metric, points, *_described(rows, "label", metric), exponents, has_ranges=True
    )


def against_column(title: str, rows: list[Row], x: str, metric: str) -> Chart:
    """A score against a key that was swept, or against any other column of numbers."""
    points = []
    for label, runs in grouped(rows, "label").items():
        for value, alike in sorted(grouped((run for run in runs if run.get(x) is not None), x).items()):
            if found := over_seeds(alike, metric):
                points.append({"series": label, x: value, metric: found.centre, "low": found.low, "high": found.high})
    caption = (
        f"The {axis_words(metric)} against the {axis_words(x)} on {title}: the {centre_words(rows)} over the seeds, "
        "and their range."
    )
    return Chart(title, caption, x, metric, points, *_described(rows, "label", metric), has_ranges=True)


def work_precision(title: str, rows: list[Row], work: str) -> Chart:
    """A line joins the settings of one controller."""
    points = []
    error = error_metric(rows)
    # Exact solvers all have the integral error of holding the flows. Only the instants tell them apart.
    if (found := spread(rows, error)) and found.high < 1.05 * found.low:
        error = "tracking_error"
    for (controller, label), runs in grouped(rows, "controller", "label").items():
        if cost := spread(runs, work):
            points += _point(runs, error, series=controller, label=label, **{work: cost.median})
    points.sort(key=lambda point: point[error])
    shown = [row for row in rows if work != "messages" or row["controller"] in {p["series"] for p in points}]
    caption = f"The {axis_words(error)} against the {axis_words(work)} on {title}. Lower and further left is better."
    caption += " A line joins the settings of one controller."
    return Chart(title, caption, work, error, points, *_described(shown, "controller"))


def performance_profile(rows: list[Row], metric: str) -> Chart:
    """Dolan and Moré's profile, over the largest block of controllers that were all given the same problems.

    Each is measured against the best of its own group. A run that did not finish never comes within any factor, and
    its problem still counts.
    """
    every = [{run["label"]: run for run in runs} for runs in grouped(rows, "scenario", "seed").values()]

    def block(labels: tuple[str, ...]) -> list[list[Row]]:
        return [[runs[label] for label in labels] for runs in every if runs.keys() >= set(labels)]

    labels = max(dict.fromkeys(map(tuple, every)), key=lambda own: (len(own) > 1, len(own) * len(block(own))))
    problems = block(labels)
    ratios: dict[str, list[float]] = {label: [] for label in labels}
    for runs in (members for problem in problems for members in by_group(problem).values()):
        measured = {run["label"]: number(run, metric) for run in runs if run["status"] == "ok"}
        floor = RESOLUTIONS.get(metric, _ROUNDING)
        values = {
            label: max(value, floor) for label, value in measured.items() if value is not None and value < math.inf
        }
        for label, value in values.items():
            ratios[label].append(value / min(values.values()))
    end = 2 * max((ratio for own in ratios.values() for ratio in own), default=1)
    points = [
        {"series": label, "ratio": step, "share": sum(ratio <= step for ratio in own) / len(problems)}
        for label, own in ratios.items()
        if len(problems) > 1 and any(ratios.values())
        for step in sorted({1.0, *own, end})
    ]
    caption = (
        f"The share of {len(problems)} problems on which each controller's {axis_words(metric)} is within a factor of "
        "the best in its group. Higher is better."
    )
    described = _described([run for runs in problems for run in runs], "label")
    return Chart(f"{axis_words(metric)} (problems: {len(problems)})", caption, "ratio", "share", points, *described)
