"""Bar charts with one bar for each controller of a ranking."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from matplotlib.figure import Figure

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, literal, style
from priceflow.scoring import SCORES
from priceflow_bench.reports import sentences
from priceflow_bench.reports.marks import signs
from priceflow_bench.reports.summary import Point, grouped, rough_score
from priceflow_bench.reports.verdict import GROUPS, Block, Standing, worst

_CLEAN, _MARKED = COLOURS[0], "0.72"
# The axis ends at this many times the median, so that one runaway value cannot flatten the others.
_REACH = 5
_READINGS = {
    "missed_saving": "0 is the cheapest possible operation, and 1 is no better than leaving the stores idle.",
    "excess_cost": "It is what a controller pays above the cheapest possible operation.",
    "regret": "It is the share by which a controller pays more than the cheapest possible operation.",
}
# For the limits: the column, the axis, and what a bar means.
_FAULTS = (
    ("capacity_violation", "worst overload (% of the capacity)", "the most by which a flow passes a line's capacity"),
    ("unmet_share", "worst shortage (% of the demand)", "the share of the demand that goes unmet"),
)


@dataclass(frozen=True)
class Bars:
    """The data of one bar chart.

    Each of the `points` has a controller's group, label, name, value and marks. They are also the CSV. If the values
    are those of a score, `metric` names it, so that its unresolved digits are left out.
    """

    title: str
    caption: str
    axis: str
    points: list[Point]
    metric: str = ""


def _points(block: Block, value_of: Callable[[Standing], float | None]) -> list[Point]:
    points = []
    for group, contest in block.groups.items():
        for standing in contest.ranked:
            if (value := value_of(standing)) is not None:
                point = {
                    "knows": group,
                    "label": standing.label,
                    "name": sentences.short_name(block, standing),
                    "value": value,
                }
                points.append(point | {"marks": signs(standing.runs), "eligible": standing.eligible})
    return points


def ranking(block: Block) -> Bars | None:
    points = _points(block, lambda standing: standing.score)
    reading = _READINGS.get(
        block.metric, "It is the distance of the flows from the cheapest ones, relative to their size."
    )
    words = SCORES[block.metric].words
    caption = f"The {words} on {sentences.title(block)}, as a mean over the runs. Shorter is better. {reading}"
    if not all(point["eligible"] for point in points):
        caption += " A grey bar does not count, and comes after the others. That controller breaks a limit or beats the"
        caption += " plan (†), leaves the storage unlevelled in over a tenth of its runs (‡) or did not always finish."
        caption += " The numbers after a mark say in how many runs."
    return Bars(sentences.heading(block), caption, f"mean {words}", points, block.metric) if len(points) > 1 else None


def worst_faults(block: Block) -> Bars | None:
    """The overloads, or where the plant prevents those, the shortages. None if there are neither."""
    for column, axis, meaning in _FAULTS:
        points = _points(block, lambda standing, column=column: worst(standing.runs, column))  # type: ignore[misc]
        if len(points) > 1 and any(point["value"] > 1e-4 for point in points):
            caption = (
                f"Each bar is {meaning}, in a controller's worst run on {sentences.title(block)}. The best have no bar."
            )
            return Bars(
                sentences.heading(block), caption, axis, [p | {"value": round(100 * p["value"], 6)} for p in points]
            )
    return None


def draw_bars(bars: Bars) -> Figure:
    sizes = [point["value"] for point in bars.points if 0 < point["value"] < math.inf] or [1.0]
    end = min(max(sizes), max(_REACH * median(sizes), 2.0))
    groups = grouped(bars.points, "knows")
    with style():
        figure = Figure(figsize=(COLUMN_WIDTH, 0.7 + 0.24 * len(bars.points) + 0.2 * len(groups)))
        axes = figure.subplots()
        depth = 0.0
        for group, points in groups.items():
            axes.text(0, depth, GROUPS[group], fontsize=7, fontweight="bold", va="center")
            depth += 0.8
            for point in points:
                length = min(max(point["value"], 0), end)
                axes.text(0, depth - 0.05, literal(f"{point['name']} {point['marks']}", 62), fontsize=6.5, va="center")
                axes.barh(depth + 0.38, length, height=0.32, color=_CLEAN if point["eligible"] else _MARKED)
                number = rough_score(point["value"], bars.metric)
                cut = "▸" if point["value"] > end else ""
                axes.text(length, depth + 0.4, f"{cut} {number}", fontsize=6.5, va="center", in_layout=False)
                depth += 1
            depth += 0.1
        axes.set(xlim=(0, 1.22 * end), ylim=(depth - 0.2, -0.5), yticks=[], xlabel=bars.axis)
        axes.set_title(literal(bars.title, 56), loc="left")
        axes.spines["left"].set_visible(False)
    return figure
