"""The look shared by all figures, and the plot of one run."""

import io
import warnings
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from priceflow.arrays import Array

if TYPE_CHECKING:
    from priceflow.simulation.trajectory import Trajectory
    from priceflow.truth.optimum import GroundTruth

COLUMN_WIDTH = 3.5  # inches: one column of a two-column paper
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "axes.axisbelow": True,
    "figure.constrained_layout.use": True,
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


def style() -> AbstractContextManager[Any]:
    return matplotlib.rc_context(_SETTINGS)


def literal(text: str, longest: int = 52) -> str:
    """A user's text, safe from Matplotlib's maths mode and from its hiding of labels that begin with `_`."""
    if len(text) > longest:  # it would squeeze the axes out of a column's width
        text = f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}"
    escaped = text.replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped


def figure_files(name: str, figure: Figure) -> dict[str, bytes]:
    """A vector PDF and a PNG. Neither holds a date, so the same data gives the same bytes."""
    files = {}
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            stream = io.BytesIO()
            figure.savefig(stream, format=kind, dpi=200, metadata=metadata)
            files[f"{name}.{kind}"] = stream.getvalue()
            figure.set_layout_engine("none")  # laid out once, for both
    return files


def _curves(axes: Axes, times: Array, values: Array, names: tuple[str, ...], what: str) -> list[int]:
    """The columns that reach furthest, as many as there are colours."""
    shown = sorted(np.argsort(-np.abs(values).max(axis=0), kind="stable")[: len(COLOURS)].tolist())
    for k, colour in zip(shown, COLOURS, strict=False):
        axes.plot(times, values[:, k], color=colour, label=literal(names[k]))
    title = what if len(shown) == len(names) else f"{len(shown)} of {len(names)} {what}"
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, title_fontsize=7)
    return shown


def plot_trajectory(trajectory: "Trajectory", truth: "GroundTruth | None") -> Figure:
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
