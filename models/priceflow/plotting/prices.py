"""The plot of what stored goods are worth."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, literal, style

_MOST_STORES = 6
_TIMES = 4
_LEVELS = 25


def plot_prices(scenario: Any, prices: Callable[[float, Any], dict[str, float]]) -> Figure:
    """A panel for each of the first stores, while the others have their initial levels."""
    kinds = scenario.network.kinds
    stores = np.flatnonzero(kinds.stores)[:_MOST_STORES]
    times = scenario.times[np.unique(np.linspace(0, len(scenario.times) - 2, _TIMES).round().astype(int))]
    reach = 5 * scenario.units.flow * scenario.step
    with style():
        figure = Figure(figsize=(COLUMN_WIDTH, 0.7 + 1.5 * max(len(stores), 1)))
        for axes, i in zip(figure.subplots(max(len(stores), 1), squeeze=False).ravel(), stores, strict=False):
            name = kinds.nodes[i]
            ends = np.nan_to_num(
                [kinds.min[i], kinds.max[i]], neginf=kinds.target[i] - reach, posinf=kinds.target[i] + reach
            )
            cuts = np.linspace(ends[0], ends[1], _LEVELS + 1)
            levels = (cuts[:-1] + cuts[1:]) / 2
            for time, colour, width in zip(times, COLOURS, (2.2, 1.7, 1.2, 0.7), strict=False):
                values = [prices(time, {name: level})[name] for level in levels]
                axes.plot(levels, values, color=colour, linewidth=width, drawstyle="steps-mid", label=f"t = {time:g}")
            axes.set(xlabel=literal(f"level of {name}"), ylabel="worth of a unit")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=_TIMES)
    return figure
