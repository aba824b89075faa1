"""The look shared by all figures."""

import io
import warnings
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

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
