"""The look shared by all figures."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from priceflow.plotting.fonts import quick_font

COLUMN_WIDTH = 3.5  # inches: one column of a two-column paper
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_DPI = 200
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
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


def _power_of_ten(value: float, _: Any) -> str:
    return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)


def label_logarithmic(axis: Axis) -> None:
    """Plain text for the ticks, since Matplotlib's typesetting of formulas takes a third of a figure's time."""
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    if high < 100 * low:  # too short a range for powers of ten
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
        axis.set_major_formatter("{x:.4g}")
    else:
        axis.set_major_formatter(_power_of_ten)


@contextmanager
def _laid_out(figure: Figure) -> Iterator[None]:
    """With a layout engine left in it, each file would draw the figure twice. Afterwards it is as it was."""
    dpi, canvas, engine = figure.dpi, figure.canvas, figure.get_layout_engine()
    try:
        figure.set_dpi(_DPI)
        FigureCanvasAgg(figure)
        if engine:
            engine.execute(figure)
        figure.set_layout_engine(None)
        yield
    finally:
        figure.set_layout_engine(engine)
        figure.set_dpi(dpi)
        figure.set_canvas(canvas)


def figure_files(name: str, figure: Figure) -> dict[str, bytes]:
    """A vector PDF and a PNG. Neither holds a date, so the same data gives the same bytes."""
    no_engine: dict[Any, Any] = {"figure.constrained_layout.use": False, "figure.autolayout": False}
    with style(), matplotlib.rc_context(no_engine), warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        stack.enter_context(_laid_out(figure))
        png, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(png, format="png", dpi=_DPI)
        with matplotlib.rc_context(quick_font(figure)):
            figure.savefig(pdf, format="pdf", dpi=_DPI, metadata={"CreationDate": None})
    return {f"{name}.png": png.getvalue(), f"{name}.pdf": pdf.getvalue()}
