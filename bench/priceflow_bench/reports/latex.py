"""Tables for booktabs."""

import math
import unicodedata

from priceflow.scoring import SCORES
from priceflow_bench.reports.summary import Spread, shortfall, spread
from priceflow_bench.reports.verdict import GROUPS, by_group, error_metric, headline, signs, standings
from priceflow_bench.results import Row

_TIMES = {"run_seconds": "run time (s)", "step_mean_seconds": "mean step (s)"}
_HEADINGS = {name: declared.words for name, declared in SCORES.items()} | _TIMES
_BESIDE = ("final_error", "capacity_violation", "storage_violation", "unlevelled_share", *_TIMES)
_MARKS = {"†": r"\dagger", "‡": r"\ddagger"}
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


def _name(label: str, runs: list[Row]) -> str:
    """The gains go beneath the name, so that the table keeps to a page."""
    name, bracket, gains = label.partition("(")
    marks = "".join(_MARKS[sign] for sign in signs(runs))
    name = escape(name) + (f"$^{{{marks}}}$" if marks else "")
    return (
        rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{name}\\[-0.8ex]{{\tiny {escape(bracket + gains)}}}\end{{tabular}}"
        if gains
        else name
    )


def _group_lines(rows: list[Row], metrics: list[str]) -> list[str]:
    """Only a controller that finished every run and earned no mark can be bold."""
    ranked = standings(rows, metrics[0])
    lines = []
    spreads = {(entry.label, metric): spread(entry.runs, metric) for entry in ranked for metric in metrics}
    clear = {entry.label for entry in ranked if entry.eligible and len(ranked) > 1}
    best = {}
    for metric in metrics:
        medians = [_rounded(found.median) for label in clear if (found := spreads[label, metric])]
        best[metric] = min(medians, default=None)
    for entry in ranked:
        cells = [_name(entry.label, entry.runs)]
        for metric in metrics:
            found = spreads[entry.label, metric]
            is_best = found is not None and entry.label in clear and _rounded(found.median) == best[metric]
            cells.append(_cell(found, is_best))
        cells.append(shortfall(entry.runs) or str(len(entry.runs)))
        lines.append(" & ".join(cells) + r" \\")
    return lines


def tabular(rows: list[Row]) -> str:
    """One scenario: a line for each controller, ranked within its group."""
    others = [error_metric(rows), *_BESIDE]
    metrics = list(dict.fromkeys([headline(rows), *(m for m in others if any(row.get(m) is not None for row in rows))]))
    whole = rf"\multicolumn{{{len(metrics) + 2}}}{{l}}"
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(metrics)}l}}",
        r"\toprule",
        " & ".join(["controller", *(_HEADINGS[metric] for metric in metrics), "runs"]) + r" \\",
    ]
    for group, members in by_group(rows).items():
        lines += [r"\midrule", rf"{whole}{{\emph{{{GROUPS[group]}}}}} \\", *_group_lines(members, metrics)]
    marks = r"$\dagger$ breaks a limit or beats the plan. $\ddagger$ leaves the storage unlevelled."
    key = rf"{whole}{{\footnotesize {marks}}} \\"
    lines.append(r"\bottomrule")
    if signs(rows):
        lines.append(key)
    return "\n".join([*lines, r"\end{tabular}", ""])


def document(tables: dict[str, str]) -> str:
    """Every table, in a file that compiles by itself."""
    fitted = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    body = [f"\\subsection*{{{escape(name)}}}\n{fitted}\n{table}}}" for name, table in tables.items()]
    return "\n".join(
        [
            r"\documentclass{article}",
            r"\usepackage{booktabs,graphicx}",
            r"\usepackage[margin=12mm]{geometry}",
            r"\setlength{\parindent}{0pt}",
            r"\begin{document}",
            r"\footnotesize Medians over the seeds that finished, with the range beneath.",
            "The best unmarked one of a group is bold.",
            *body,
            r"\end{document}",
            "",
        ]
    )
