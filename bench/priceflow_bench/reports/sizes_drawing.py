"""Draws the figure against size, as wide as a journal's page."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from priceflow.plotting.style import COLUMN_WIDTH, label_logarithmic, literal, style
from priceflow_bench.reports.sentences import joined
from priceflow_bench.reports.sizes import LOAD, TIME, Experiment, Sizes
from priceflow_bench.reports.summary import RESOLUTIONS, Point, centre_words, grouped, score_words, under_resolution
from priceflow_bench.reports.verdict import PAPERS_LAW, is_enforced

Look = Mapping[str, dict[str, Any]]

_FLOOR_LOOK: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 0.8}
_UNLEVELLED_LOOK: dict[str, Any] = {"linestyle": ":", "markerfacecolor": "white"}
_NOTE: dict[str, Any] = {"fontsize": 7, "textcoords": "offset points", "in_layout": False}
# The curves are moved sideways by up to this share of the axis in all, so that equal values can be told apart.
_DODGE = 0.16
_MOST_TICKS = 5


def _line_look(look: Look, label: str) -> dict[str, Any]:
    return look[label] | {"linestyle": "-", "markersize": 4, "markeredgewidth": 0.8}


def _plot(axes: Axes, points: list[Point], shift: float, look: dict[str, Any], *, least: float, unit: float) -> None:
    """Values under the `least` are drawn on it. `shift` multiplies the sizes, and `unit` the values."""
    nodes = shift * np.array([point["nodes"] for point in points])
    value, low, high = (unit * np.maximum([point[key] for point in points], least) for key in ("value", "low", "high"))
    axes.plot(nodes, value, **look)
    axes.vlines(nodes, low, high, color=look["color"], linewidth=0.7)


def _curves(axes: Axes, sizes: Sizes, experiment: Experiment, metric: str, look: Look) -> None:
    nodes = sorted(grouped(sizes.rows, "nodes"))
    shifts = (nodes[-1] / nodes[0]) ** (_DODGE * (np.arange(len(sizes.labels)) - (len(sizes.labels) - 1) / 2) / 8)
    least = RESOLUTIONS.get(metric, -math.inf)
    for label, shift in zip(sizes.labels, shifts, strict=True):
        own = _line_look(look, label) | (_UNLEVELLED_LOOK if experiment.leaves_unlevelled(label) else {})
        _plot(axes, experiment.curve(label, metric), shift, own, least=least, unit=100 if metric == LOAD else 1)
    axes.set_xscale("log")
    ticks = nodes[:: -math.ceil(len(nodes) / _MOST_TICKS)][::-1]
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def _error_panel(axes: Axes, sizes: Sizes, experiment: Experiment) -> None:
    """Adds the floor and our resolution, where they are near the curves."""
    metric = experiment.error
    if metric not in RESOLUTIONS:
        return
    resolution = RESOLUTIONS[metric]
    axes.set_yscale("log")
    if floor := _floor(experiment):
        axes.plot([point["nodes"] for point in floor], [point["value"] for point in floor], **_FLOOR_LOOK)
    curves = {label: experiment.curve(label, metric) for label in sizes.labels}
    if any(point["low"] < 10 * resolution for curve in curves.values() for point in curve):
        exact = [label for label, curve in curves.items() if curve and max(p["high"] for p in curve) <= resolution]
        names = joined([sizes.names[label] for label in exact], 2) if exact else ""
        text = f"{under_resolution(metric)}, our resolution"
        if 0 < len(names) < 30:
            axes.annotate(
                literal(names), (0.5, resolution), (0, 5), ha="center", xycoords=("axes fraction", "data"), **_NOTE
            )
        bottom = resolution * (resolution / axes.get_ylim()[1]) ** 0.16
        axes.axhspan(bottom, resolution, color="0.88", linewidth=0, zorder=0)
        axes.set_ylim(bottom=bottom)
        axes.annotate(text, (0.5, 0), (0, 2.5), ha="center", xycoords="axes fraction", **_NOTE)
    label_logarithmic(axes.yaxis)


def _floor(experiment: Experiment) -> list[Point]:
    points = experiment.floor if experiment.error == "integral_error" else []
    return [point for point in points if point["value"] > 0]


def _load_panel(axes: Axes) -> None:
    top = max(axes.get_ylim()[1], 125)
    axes.axhspan(100, top, color="#f6dcd6", linewidth=0, zorder=0)
    axes.axhline(100, color="#a32c1e", linewidth=0.7, zorder=1)
    axes.set_ylim(0, top)
    axes.annotate("overloaded", (0, 1), (3, -9), color="#a32c1e", xycoords="axes fraction", **_NOTE)


def _row(figure: Any, sizes: Sizes, experiment: Experiment, look: Look) -> None:
    """A panel that would be empty is left out."""
    error = "relative flow error" if experiment.error == "integral_error" else score_words(experiment.error)
    titles = {experiment.error: error, LOAD: "peak load on a line (%)", TIME: "run time (s)"}
    metrics = [metric for metric in titles if any(row.get(metric) for row in experiment.rows)] or [TIME]
    heading = ": ".join(filter(None, [experiment.name, experiment.start]))
    if heading:
        figure.suptitle(literal(heading, 110), x=0.005, ha="left", fontsize=8.5, fontweight="bold")
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        _curves(axes, sizes, experiment, metric, look)
        axes.set(xlabel="nodes", ylabel=titles[metric])
        axes.xaxis.labelpad = axes.yaxis.labelpad = 1
        if metric == TIME:
            axes.set_yscale("log")
            label_logarithmic(axes.yaxis)
        elif metric != LOAD:
            _error_panel(axes, sizes, experiment)
        elif not is_enforced(experiment.rows):  # the enforced plant lets no line be overloaded
            _load_panel(axes)


def _legend(sizes: Sizes, look: Look) -> list[Line2D]:
    entries = []
    for label in sizes.labels:
        name = f"{label} (the paper's law and gains)" if label == PAPERS_LAW else literal(sizes.names[label], 36)
        text = textwrap.fill(f"{name}: {sizes.told(label)}", 66)
        entries.append(Line2D([], [], label=text, **_line_look(look, label)))
    if any(map(_floor, sizes.drawn)):
        entries.append(Line2D([], [], label="the least error of any run that levels the stores", **_FLOOR_LOOK))
    if any(experiment.leaves_unlevelled(label) for experiment in sizes.drawn for label in sizes.labels):
        text = "dotted and hollow: it leaves the stores uneven"
        entries.append(Line2D([], [], label=text, color="0.3", marker="o", markersize=4, **_UNLEVELLED_LOOK))
    return entries


def draw_sizes(sizes: Sizes, look: Look) -> Figure:
    with style():
        entries = _legend(sizes, look)
        height = 0.45 + 1.85 * len(sizes.drawn) + 0.135 * math.ceil(len(entries) / 2)
        figure = Figure(figsize=(2 * COLUMN_WIDTH, height))
        seeds = len({row["seed"] for row in sizes.rows})
        over = f" ({centre_words(sizes.rows)} and range over {seeds} seeds)" if seeds > 1 else ""
        figure.suptitle(literal(f"How do the controllers fare as a {sizes.family} network grows?{over}", 120), size=9)
        parts = figure.subfigures(len(sizes.drawn), squeeze=False)[:, 0]
        for part, experiment in zip(parts, sizes.drawn, strict=True):
            _row(part, sizes, experiment, look)
        title = {"title": "Each controller, and what it is told", "title_fontsize": 7, "alignment": "left"}
        figure.legend(handles=entries, loc="outside lower left", ncols=2, labelspacing=0.25, **title)
    return figure
