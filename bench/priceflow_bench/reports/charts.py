"""The line charts. Each is described by its points, which are also its CSV."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, literal, style
from priceflow_bench.reports.summary import grouped, shortfall, spread
from priceflow_bench.results import Row

_MARKERS = "os^DvP*X<>hp"
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
_NAMES = {
    "tracking_error": "tracking error",
    "run_seconds": "run time (s)",
    "step_mean_seconds": "mean step (s)",
    "messages": "messages",
    "error": "relative flow error",
    "share": "share of problems",
    "ratio": "within this factor of the best",
}
# Errors below this are rounding: they tie in a performance profile.
_FLOOR = 1e-12


@dataclass(frozen=True)
class Chart:
    """A line for each `series` in `points`. `legend` gives a series a longer name."""

    title: str
    x: str
    y: str
    points: list[Row]
    log_x: bool = True
    legend: Mapping[str, str] = field(default_factory=dict)
    exponents: Mapping[str, float] = field(default_factory=dict)


def looks(series: list[str]) -> dict[str, dict[str, Any]]:
    """One look for each series in all figures. Marker and dash tell them apart without colour."""
    return {
        name: {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)], "linestyle": _DASHES[k % 5]}
        for k, name in enumerate(dict.fromkeys(series))
    }


def _point(runs: list[Row], metric: str, **others: Any) -> list[Row]:
    found = spread(runs, metric)
    return [{**others, metric: found.median, "low": found.low, "high": found.high}] if found else []


def _with_failures(rows: list[Row], key: str) -> dict[str, str]:
    return {
        name: f"{name}, {shortfall(runs)}" if shortfall(runs) else name for name, runs in grouped(rows, key).items()
    }


def error_against_time(title: str, errors: list[Row], rows: list[Row]) -> Chart:
    groups = grouped(errors, "label", "time").items()
    points = [p for (label, time), runs in groups for p in _point(runs, "error", series=label, time=time)]
    return Chart(title, "time", "error", points, log_x=False, legend=_with_failures(rows, "label"))


def fitted_exponent(sizes: list[float], seconds: list[float]) -> tuple[float, float] | None:
    """The slope on log axes, and the least size that it covers. Under 100 nodes, fixed overheads hide it."""
    least = 100 if sum(size >= 100 for size in sizes) > 1 else 0
    pairs = [
        (size, value) for size, value in zip(sizes, seconds, strict=True) if size >= least and 0 < value < math.inf
    ]
    if len({size for size, _ in pairs}) < 2:
        return None
    return float(np.polyfit(*np.log(pairs).T, 1)[0]), min(pairs)[0]  # type: ignore[call-overload]


def against_size(title: str, rows: list[Row], metric: str) -> Chart:
    points, exponents = [], {}
    for label, runs in grouped(rows, "label").items():
        sizes = sorted(grouped(runs, "nodes").items())
        own = [p for nodes, alike in sizes for p in _point(alike, metric, series=label, nodes=nodes)]
        if metric.endswith("seconds") and (fit := fitted_exponent([p["nodes"] for p in own], [p[metric] for p in own])):
            own = [p | {"exponent": fit[0], "fitted_from_nodes": fit[1]} for p in own]
            exponents[label] = fit[0]
        points += own
    return Chart(title, "nodes", metric, points, legend=_with_failures(rows, "label"), exponents=exponents)


def work_precision(title: str, rows: list[Row], work: str) -> Chart:
    """A line joins the settings of one controller."""
    points = []
    for (controller, label), runs in grouped(rows, "controller", "label").items():
        if cost := spread(runs, work):
            points += _point(runs, "tracking_error", series=controller, label=label, **{work: cost.median})
    points.sort(key=lambda point: point["tracking_error"])
    shown = [row for row in rows if work != "messages" or row["controller"] in {p["series"] for p in points}]
    return Chart(title, work, "tracking_error", points, legend=_with_failures(shown, "controller"))


def performance_profile(rows: list[Row], metric: str) -> Chart:
    """Dolan and Moré's profile, over the largest block of controllers that were all given the same problems.

    A run that did not finish never comes within any factor, and its problem still counts.
    """
    every = [{run["label"]: run for run in runs} for runs in grouped(rows, "scenario", "seed").values()]

    def block(labels: tuple[str, ...]) -> list[list[Row]]:
        return [[runs[label] for label in labels] for runs in every if runs.keys() >= set(labels)]

    labels = max(dict.fromkeys(map(tuple, every)), key=lambda own: (len(own) > 1, len(own) * len(block(own))))
    problems = block(labels)
    ratios: dict[str, list[float]] = {label: [] for label in labels}
    for runs in problems:
        finished = [run for run in runs if run["status"] == "ok" and run[metric] is not None and run[metric] < math.inf]
        values = {run["label"]: max(run[metric], _FLOOR) for run in finished}
        for label, value in values.items():
            ratios[label].append(value / min(values.values()))
    end = 2 * max((ratio for own in ratios.values() for ratio in own), default=1)
    points = [
        {"series": label, "ratio": step, "share": sum(ratio <= step for ratio in own) / len(problems)}
        for label, own in ratios.items()
        for step in sorted({1.0, *own, end})
    ]
    return Chart(f"{_NAMES[metric]} (problems: {len(problems)})", "ratio", "share", points)


def draw(chart: Chart, look: Mapping[str, dict[str, Any]]) -> Figure:
    series = grouped(chart.points, "series")
    names = {name: chart.legend.get(name, name) for name in look if name in series or name in chart.legend}
    columns = 2 if max(map(len, names.values())) <= (20 if chart.exponents else 27) else 1
    profile = chart.y == "share"
    with style():
        figure = Figure(figsize=(COLUMN_WIDTH, 2.4 + 0.14 * math.ceil(len(names) / columns)))
        axes = figure.subplots()
        for k, (name, text) in enumerate(names.items()):
            points = series.get(name, [])
            x, y = (np.array([point[key] for point in points], dtype=float) for key in (chart.x, chart.y))
            sparse = {"markevery": (k % 6, len(x) // 8)} if len(x) > 24 else {}
            options: dict[str, Any] = look[name] | sparse | {"drawstyle": "steps-post" if profile else "default"}
            fit = rf" $\propto n^{{{chart.exponents[name]:.2f}}}$" if name in chart.exponents else ""
            axes.plot(x, y, label=literal(text) + fit, markerfacecolor="none", markeredgewidth=0.7, **options)
            if chart.x == "nodes" and points:
                axes.vlines(x, [p["low"] for p in points], [p["high"] for p in points], color=options["color"], lw=0.6)
        if profile:
            axes.set_ylim(-0.03, 1.03)
        elif any(0 < point[chart.y] < math.inf for point in chart.points):
            axes.set_yscale("log", nonpositive="mask")
        if chart.log_x and any(point[chart.x] > 0 for point in chart.points):
            axes.set_xscale("log")
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                axis.set_minor_formatter(NullFormatter())
                if high < 100 * low:  # too short a range for powers of ten
                    axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
                    axis.set_major_formatter("{x:.4g}")
        axes.set(title=literal(chart.title), xlabel=_NAMES.get(chart.x, chart.x), ylabel=_NAMES[chart.y])
        figure.legend(loc="outside lower center", ncols=columns, handlelength=3, columnspacing=1, fontsize=6.5)
    return figure
