"""Tables for booktabs."""

import math
import unicodedata

from priceflow_bench.reports.summary import Spread, grouped, shortfall, spread
from priceflow_bench.results import Row

_HEADINGS = {
    "tracking_error": "tracking error",
    "final_error": "final error",
    "capacity_violation": "capacity violation",
    "run_seconds": "run time (s)",
    "step_mean_seconds": "mean step (s)",
}
_SPECIAL = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "-": "-{}",
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    **{
        c: f"\\{name}{{}}"
        for c, name in zip("ßæÆøØœŒłŁ", ["ss", "ae", "AE", "o", "O", "oe", "OE", "l", "L"], strict=True)
    },
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def escape(text: str) -> str:
    """ASCII that any pdflatex prints as `text`. A character that its base fonts lack becomes its code point."""
    parts = []
    for character in unicodedata.normalize("NFC", " ".join(text.split())):
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _SPECIAL:
            parts.append(_SPECIAL[character])
        elif " " <= character <= "~":
            parts.append(character)
        elif base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            parts.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            parts.append(f"{{[}}U+{ord(character):04X}]")
    return "".join(parts)


def _rounded(value: float) -> float:
    return float(f"{value:.1e}")


def _digits(value: float) -> str:
    """Two significant digits, as maths."""
    if value == 0 or math.isinf(value):
        return r"\infty" if value else "0"
    mantissa, exponent = f"{value:.1e}".split("e")
    if -2 <= int(exponent) <= 3:
        return f"{_rounded(value):.{max(1 - int(exponent), 0)}f}"
    return rf"{mantissa}{{\cdot}}10^{{{int(exponent)}}}"


def _cell(found: Spread | None, best: bool) -> str:
    if found is None:
        return "--"
    centre = rf"{{\boldmath ${_digits(found.median)}$}}" if best else f"${_digits(found.median)}$"
    if found.low == found.high:
        return centre
    limits = rf"{{\tiny $[{_digits(found.low)},\,{_digits(found.high)}]$}}"
    return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{centre}\\[-0.8ex]{limits}\end{{tabular}}"


def tabular(rows: list[Row]) -> str:
    """One scenario: a line for each controller. Only one that finished every run can be marked best."""
    runs = grouped(rows, "label")
    metrics = [m for m in _HEADINGS if m != "step_mean_seconds" or any(row[m] is not None for row in rows)]
    spreads = {(label, metric): spread(own, metric) for label, own in runs.items() for metric in metrics}
    eligible = {key: _rounded(s.median) for key, s in spreads.items() if s and not shortfall(runs[key[0]])}
    best = {m: min((value for key, value in eligible.items() if key[1] == m), default=None) for m in metrics}
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(metrics)}l}}",
        r"\toprule",
        " & ".join(["controller", *(_HEADINGS[metric] for metric in metrics), "runs"]) + r" \\",
        r"\midrule",
    ]
    for label, own in runs.items():
        cells = [
            _cell(spreads[label, m], len(runs) > 1 and eligible.get((label, m), math.nan) == best[m]) for m in metrics
        ]
        lines.append(" & ".join([escape(label), *cells, shortfall(own) or str(len(own))]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def document(tables: dict[str, str]) -> str:
    """Every table, in a file that compiles by itself."""
    body = [rf"\subsection*{{{escape(name)}}}" + "\n" + table for name, table in tables.items()]
    return "\n".join(
        [
            r"\documentclass{article}",
            r"\usepackage{booktabs}",
            r"\usepackage[landscape,margin=15mm]{geometry}",
            r"\setlength{\parindent}{0pt}",
            r"\begin{document}",
            r"\small Medians over the seeds that finished, with the range beneath. The best is bold.",
            *body,
            r"\end{document}",
            "",
        ]
    )
