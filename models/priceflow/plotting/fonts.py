"""A small copy of Matplotlib's default font, for PDF files.

Each PDF embeds the letters that it uses. Picking them out of the whole font takes longer than drawing the figure.
"""

import os
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"
_SMALL = "DejaVu Sans for priceflow"
_FILES = {400: "DejaVuSans.ttf", 700: "DejaVuSans-Bold.ttf"}
_LETTERS = frozenset([*map(chr, range(0x20, 0x7F)), *"\n−–×·…†‡▸⁻⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉λζ‖"])


def _write_small_copy(whole: Path, small: Path) -> None:
    from fontTools import subset

    options = subset.Options(layout_features=[], legacy_kern=True, glyph_names=True, notdef_outline=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    options.name_IDs = ["*"]
    subsetter = subset.Subsetter(options)
    subsetter.populate(text="".join(_LETTERS))
    partial = small.with_suffix(f".{os.getpid()}")  # another process may be writing it too
    with subset.load_font(whole, options) as font:
        subsetter.subset(font)
        font.save(partial)
    partial.replace(small)


@cache
def _has_small_font() -> bool:
    """It is made once, in Matplotlib's own cache."""
    entries = []
    for weight, name in _FILES.items():
        small = Path(matplotlib.get_cachedir(), f"priceflow-{matplotlib.__version__}-{len(_LETTERS)}-{name}")
        try:
            if not small.exists():
                _write_small_copy(Path(matplotlib.get_data_path(), "fonts", "ttf", name), small)
            font_manager.get_font(small)
        except (OSError, RuntimeError):
            return False
        entries.append(font_manager.FontEntry(fname=str(small), name=_SMALL, weight=weight, size="scalable"))
    font_manager.fontManager.ttflist += entries
    return True


def quick_font(figure: Figure) -> dict[Any, Any]:
    """The settings that choose the small font, if it stands for the one in use and has all of the figure's text."""
    fonts = matplotlib.rcParams["font.sans-serif"]
    texts = figure.findobj(Text)
    is_plain = all(_LETTERS.issuperset(text.get_text()) and text.get_fontstyle() == "normal" for text in texts)
    return {"font.sans-serif": [_SMALL, *fonts]} if fonts[:1] == [_DEFAULT] and is_plain and _has_small_font() else {}
