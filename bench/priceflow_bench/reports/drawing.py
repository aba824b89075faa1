"""Draws a chart at the width of a column, with a panel for each group of controllers where curves would crowd."""

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from colorsys import hls_to_rgb
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, label_logarithmic, literal, style
from priceflow_bench.reports.charts import Chart, axis_words
from priceflow_bench.reports.summary import grouped
from priceflow_bench.reports.verdict import GROUPS
from priceflow_bench.results import Line

# After the colours of all figures come those of Paul Tol's muted scheme.
_COLOURS = [*COLOURS, "#888888", "#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#117733", "#CC6677"]
_MARKERS = "o^sxPvD*X<>hp"
# These laws have the first colours and markers, in this order, in the figures of every suite.
_USUAL_LAWS = ("pricing", "tracker", "safe", "ipopt", "distributed", "gradient", "newton", "pi")
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
_LINEAR = ("share", "utilisation", "fill")
# A panel's logarithmic axis shows at most this many decades, so that one exact curve cannot flatten the others.
_DECADES = 6
# A legend has two columns if no name is longer than this.
_HALF_WIDTH = 24


def _colour(number: int) -> Any:
    return _COLOURS[number] if number < len(_COLOURS) else hls_to_rgb(0.618 * number % 1, 0.45, 0.6)


def looks(rows: Sequence[Line]) -> dict[str, dict[str, Any]]:
    """One look for each label and each law in all figures. A law has a colour, and each of its labels a marker."""
    places = {law: place for place, law in enumerate(_USUAL_LAWS)}
    settings = Counter[str]()
    labels: dict[str, dict[str, Any]] = {}
    laws: dict[str, dict[str, Any]] = {}
    for k, (label, runs) in enumerate(grouped(rows, "label").items()):
        law = runs[0]["controller"]
        place = places.setdefault(law, len(places))
        marker = _MARKERS[(place + settings[law]) % len(_MARKERS)]
        settings[law] += 1
        labels[label] = {"color": _colour(place), "marker": marker, "linestyle": _DASHES[k % len(_DASHES)]}
        laws.setdefault(law, labels[label])
    return labels | {law: look for law, look in laws.items() if law not in labels}


def _label(chart: Chart, name: str) -> str:
    fit = f", slope {chart.exponents[name]:.2f}" if name in chart.exponents else ""
    lines = textwrap.wrap(chart.legend.get(name, name), 48, max_lines=2, placeholder="…", break_on_hyphens=False)
    return "\n".join(map(literal, lines)) + fit


def _is_sweep(chart: Chart) -> bool:
    """Its axes may hold any numbers, zero and negative ones too."""
    return chart.has_ranges and chart.x != "nodes"


def _spans_decades(values: list[float]) -> bool:
    return bool(values) and 0 < 10 * min(values) < max(values)


def _scales(axes: Axes, chart: Chart, points: list[dict[str, Any]]) -> None:
    values = [point[chart.y] for point in points if 0 < point[chart.y] < math.inf]
    if chart.y in _LINEAR:
        axes.set_ylim(-0.03, max([1.0, *values]) * 1.05)
    elif values and (not _is_sweep(chart) or _spans_decades([point[chart.y] for point in points])):
        axes.set_yscale("log", nonpositive="mask")
        if chart.x == "time" and min(values) < (floor := max(values) * 10**-_DECADES):
            axes.set_ylim(floor, 2 * max(values))
    places = [point[chart.x] for point in chart.points]
    if _spans_decades(places) if _is_sweep(chart) else chart.x != "time" and any(place > 0 for place in places):
        axes.set_xscale("log")
    elif _is_sweep(chart) and min(places) == 0 and _spans_decades(positive := [place for place in places if place]):
        axes.set_xscale("symlog", linthresh=min(positive), linscale=0.5)
        axes.set_xticks(sorted(set(places)), [f"{place:g}" for place in sorted(set(places))])
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            label_logarithmic(axis)


def draw_panel(axes: Axes, chart: Chart, names: list[str], look: Mapping[str, dict[str, Any]]) -> None:
    series = grouped(chart.points, "series")
    for k, name in enumerate(names):
        points = series.get(name, [])
        x, y = (np.array([point[key] for point in points], dtype=float) for key in (chart.x, chart.y))
        options: dict[str, Any] = look[name] | ({"markevery": (k % 6, len(x) // 8)} if len(x) > 24 else {})
        options |= {"drawstyle": "steps-post" if chart.y == "share" else "default", "markeredgewidth": 0.7}
        axes.plot(x, y, label=_label(chart, name), markerfacecolor="none", **options)
        if chart.has_ranges and points:
            axes.vlines(x, [p["low"] for p in points], [p["high"] for p in points], color=options["color"], lw=0.6)
    for event in chart.events:
        if event["event"] == "switch":
            axes.axvline(event["start"], color="0.4", linewidth=0.6, linestyle=":", zorder=0)
        else:
            axes.axvspan(event["start"], event["end"], color="0.88", linewidth=0, zorder=0)
    if chart.y == "utilisation":
        axes.axhline(1, color="0.3", linewidth=0.6, zorder=1)
    _scales(axes, chart, chart.points)
    for line, name in zip(axes.lines, names, strict=False):
        if name in series and max(point[chart.y] for point in series[name]) < axes.get_ylim()[0]:
            line.set_label(f"{line.get_label()}, below the axis")
    axes.set(xlabel=literal(axis_words(chart.x)), ylabel=literal(axis_words(chart.y)))


def draw(chart: Chart, look: Mapping[str, dict[str, Any]]) -> Figure:
    """The panels share their axes and one legend."""
    names = [name for name in look if name in chart.groups]
    panels = {group: [name for name in names if chart.groups[name] == group] for group in GROUPS}
    panels = {GROUPS[group]: own for group, own in panels.items() if own} if chart.split else {"": names}
    lines = [line for name in names for line in _label(chart, name).splitlines()]
    columns = 2 if max(map(len, lines), default=0) <= _HALF_WIDTH else 1
    plots_height = 1.45 * len(panels) if len(panels) > 1 else 2.1
    with style():
        figure = Figure(figsize=(COLUMN_WIDTH, 0.5 + plots_height + 0.11 * math.ceil(len(lines) / columns)))
        if chart.title:
            figure.suptitle(literal(chart.title), fontsize=8)
        every = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False).ravel()
        for axes, (title, own) in zip(every, panels.items(), strict=True):
            draw_panel(axes, chart, own, look)
            axes.set_title(title, loc="left", fontsize=7, fontweight="bold", pad=2)
            axes.label_outer()
        figure.legend(loc="outside lower left", ncols=columns, handlelength=3, labelspacing=0.2, fontsize=6.5)
    return figure
