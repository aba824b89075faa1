"""One picture of every controller on every scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from priceflow.plotting.style import COLUMN_WIDTH, literal, style
from priceflow_bench.reports.marks import signs
from priceflow_bench.reports.sentences import short_names
from priceflow_bench.reports.summary import Point, centre_words, grouped, score_words, spread, star
from priceflow_bench.reports.verdict import Block

# Shades tell scores apart over this many decades.
_DECADES = 4


@dataclass(frozen=True)
class Grid:
    """The data of the picture of all scores.

    Each of the `points` has a scenario, a controller's label and name, a value and marks. They are also the CSV.
    """

    metric: str
    centre: str
    points: list[Point]

    @property
    def caption(self) -> str:
        return (
            f"The {score_words(self.metric)} of every controller on every scenario, as the {self.centre} over the "
            "seeds. Lighter is better. † and ‡ mark faults, with the number of seeds that have them, and "
            "* marks a number that leaves out some runs."
        )


def grids(ranked: list[Block]) -> list[Grid]:
    """Blocks share a picture if they have the same score and the same controllers."""
    alike: dict[tuple[str, str, frozenset[str]], list[Block]] = {}
    for block in ranked:
        if not block.swept:
            labels = frozenset(one.label for one in block.everyone)
            alike.setdefault((block.metric, centre_words(block.rows), labels), []).append(block)
    found = []
    for (metric, centre, labels), own in alike.items():
        rows = [row for block in own for row in block.rows]
        names = short_names(rows)
        cells = grouped(rows, "scenario", "label")
        points = [
            {"scenario": scenario, "label": standing.label, "name": names[standing.label]}
            | {"value": value.centre if (value := spread(runs := cells[scenario, standing.label], metric)) else None}
            | {"marks": signs(runs) + star(runs, metric)}
            for scenario in grouped(rows, "scenario")
            for standing in own[0].everyone
        ]
        if 1 < len(labels) < len(points) and any(point["value"] is not None for point in points):
            found.append(Grid(metric, centre, points))
    return found


def _digits(value: float) -> str:
    if math.isnan(value):
        return ""
    return (
        f"{value:.2g}"
        if 0.01 <= abs(value) < 100 or value == 0
        else f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e")
    )


def draw_grid(grid: Grid) -> Figure:
    scenarios = grouped(grid.points, "scenario")
    names = [point["name"] for point in next(iter(scenarios.values()))]
    values = np.array([[point["value"] for point in own] for own in scenarios.values()], dtype=float)
    sizes = values[np.isfinite(values) & (values > 0)]
    high = float(np.quantile(sizes, 0.95)) if len(sizes) else 1.0
    norm = LogNorm(max(sizes.min(initial=high) / 2, high * 10**-_DECADES), high)
    shades = np.clip(values, norm.vmin, norm.vmax)
    labels = [literal(name, 44) for name in names]
    with style():
        height = 0.5 + 0.24 * len(scenarios) + 0.04 * max(map(len, labels))
        figure = Figure(figsize=(COLUMN_WIDTH * (1 if len(names) <= 7 else 2), height))
        axes = figure.subplots()
        axes.grid(visible=False)
        axes.pcolormesh(np.ma.masked_invalid(shades), norm=norm, cmap="YlOrBr", edgecolors="white", linewidth=0.5)
        for row, own in enumerate(scenarios.values()):
            for column, point in enumerate(own):
                is_dark = shades[row, column] > 0 and norm(shades[row, column]) > 0.7
                look: dict[str, Any] = {"color": "white" if is_dark else "black", "ha": "center", "va": "center"}
                middle = row + (0.35 if point["marks"] else 0.55)
                axes.text(column + 0.5, middle, _digits(values[row, column]), size=6, in_layout=False, **look)
                if point["marks"]:
                    axes.text(column + 0.5, row + 0.78, point["marks"], size=5, in_layout=False, **look)
        axes.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=40, ha="right", rotation_mode="anchor")
        axes.set_yticks(np.arange(len(scenarios)) + 0.5, [literal(name, 24) for name in scenarios])
        axes.tick_params(length=0, labelsize=6.5)
        axes.invert_yaxis()
        axes.spines[:].set_visible(False)
        axes.set_title(f"{grid.centre.capitalize()} {score_words(grid.metric)}", loc="left")
    return figure
