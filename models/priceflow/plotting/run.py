"""The plot of one run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from priceflow.plotting.style import COLOURS, COLUMN_WIDTH, literal, style
from priceflow.validation.arrays import Array


def _curves(axes: Axes, times: Array, values: Array, names: tuple[str, ...], what: str) -> list[int]:
    """The columns that reach furthest, as many as there are colours."""
    shown = sorted(np.argsort(-np.abs(values).max(axis=0), kind="stable")[: len(COLOURS)].tolist())
    for k, colour in zip(shown, COLOURS, strict=False):
        axes.plot(times, values[:, k], color=colour, label=literal(names[k]))
    title = what if len(shown) == len(names) else f"{len(shown)} of {len(names)} {what}"
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, title_fontsize=7)
    return shown


def plot_trajectory(trajectory: Any, truth: Any) -> Figure:
    network, times = trajectory.network, trajectory.times
    comparable = truth is not None and np.array_equal(truth.times, times)
    with style():
        figure = Figure(figsize=(2 * COLUMN_WIDTH, 5.4 if comparable else 3.8))
        panels = figure.subplots(2 + comparable, sharex=True)
        shown = _curves(panels[0], times, trajectory.flows, network.edges, "edges")
        _curves(panels[1], times, trajectory.storage, network.nodes, "nodes")
        panels[0].set_ylabel("flow" if truth is None else "flow (optimum dashed)")
        panels[1].set_ylabel("storage")
        panels[-1].set_xlabel("time")
        if truth is not None:
            for k, colour in zip(shown, COLOURS, strict=False):
                panels[0].plot(truth.times, truth.flows[:, k], color=colour, linestyle="--", linewidth=0.7)
        if truth is not None and comparable:
            errors = np.linalg.norm(trajectory.flows - truth.flows, axis=1)
            panels[2].plot(times, errors, color="black")
            panels[2].set(ylabel="‖flow − optimum‖", yscale="log" if (errors > 0).any() else "linear")
    return figure
