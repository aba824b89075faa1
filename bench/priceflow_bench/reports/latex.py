"""Tables for booktabs."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

from priceflow_bench.reports.marks import signs
from priceflow_bench.reports.summary import score_words, star
from priceflow_bench.reports.verdict import GROUPS, Contest, blocks, error_metric
from priceflow_bench.results import Row, is_uncertain, named_in

_BESIDE = (
    "final_error",
    "capacity_violation",
    "storage_violation",
    "unlevelled_share",
    "run_seconds",
    "step_mean_seconds",
)
_MARKS = str.maketrans({"†": r"\dagger", "‡": r"\ddagger", " ": r"\,"})
_MEANINGS = {
    "†": "breaks a limit or beats the plan",
    "‡": "leaves the storage unlevelled",
    "*": "leaves out runs that did not finish or have no value",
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
    "[": "{[}",
    "*": "{*}",
    "–": "–",
    "—": "—",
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
    return re.sub("-(?=-)", "-{}", "".join(parts)).replace("\u2013", "--").replace("\u2014", "---")


def significant(value: float, digits: int) -> tuple[str, int | None]:
    """A number to this many significant digits, and its power of ten if it is too large or small to go without."""
    if value == 0 or math.isinf(value):
        return f"{value:g}", None
    rounded = f"{value:.{digits - 1}e}"
    mantissa, _, power = rounded.partition("e")
    if -2 <= int(power) < max(4, digits):
        return f"{float(rounded):.{max(digits - 1 - int(power), 0)}f}", None
    return mantissa, int(power)


def maths(value: float, digits: int) -> str:
    mantissa, exponent = significant(value, digits)
    return mantissa.replace("inf", r"\infty") if exponent is None else rf"{mantissa} \cdot 10^{{{exponent}}}"


def number_cell(value: float | None, marks: str = "", *, bold: bool = False, digits: int = 2, suffix: str = "") -> str:
    """A number, further maths as its `suffix`, and any marks as a superscript."""
    if value is None or math.isnan(value):
        return "--" + _superscript(marks)
    cell = f"${maths(value, digits)}{suffix}${_superscript(marks)}".replace("$$", r"\,{}")
    return rf"{{\boldmath {cell}}}" if bold else cell


def _superscript(marks: str) -> str:
    return f"$^{{{marks.translate(_MARKS)}}}$" if marks else ""


def key_of(marks: str, typeset: Callable[[str], str] = _superscript) -> list[str]:
    """A line for each of these marks, which says what it means."""
    lines = [f"{typeset(sign)} {meaning}" for sign, meaning in _MEANINGS.items() if sign in marks]
    return lines + ["The numbers after a mark say in how many runs, of how many."] * ("/" in marks)


def booktabs(alignment: str, header: Sequence[str], parts: Sequence[Sequence[Sequence[str]]], key: list[str]) -> str:
    """Cells that are LaTeX already. A rule comes before each part, and a row of one cell spans the table."""

    def line(cells: Sequence[str]) -> str:
        spanning = rf"\multicolumn{{{len(header)}}}{{l}}{{{cells[0]}}}"
        return (spanning if len(cells) == 1 < len(header) else " & ".join(cells)) + r" \\"

    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(header)]
    for part in parts:
        lines += [r"\midrule", *map(line, part)]
    lines += [r"\bottomrule", *(line([rf"\footnotesize {text}"]) for text in key)]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _lines(contest: Contest, metrics: list[str], *, with_mean: bool) -> list[list[str]]:
    """Only the score of a clear winner is bold."""
    lines = []
    for entry in contest.ranked:
        is_winner = entry is contest.winner and len(contest.ranked) > 1
        value = entry.value
        span = f"{number_cell(value.low)} to {number_cell(value.high)}" if value and value.low < value.high else ""
        cells = [escape(entry.label) + _superscript(signs(entry.runs))]
        cells += [number_cell(value.centre if value else None, bold=is_winner), span]
        cells += [number_cell(entry.score)] if with_mean else []
        cells += [number_cell(entry.centre(metric), _lacking(entry.runs, metric)) for metric in metrics]
        lines.append([*cells, entry.shortfall or str(len(entry.runs))])
    return lines


def _lacking(runs: list[Row], metric: str) -> str:
    """Runs that did not finish have a column of their own."""
    return star([run for run in runs if run["status"] == "ok"], metric)


def tabular(rows: list[Row]) -> str:
    """One scenario: a line for each controller, ranked within its group."""
    (block,) = blocks(rows)
    wanted = dict.fromkeys([*named_in(rows, "own_scores"), error_metric(rows), *_BESIDE])
    metrics = [name for name in wanted if name != block.metric and any(row.get(name) is not None for row in rows)]
    with_mean = block.seeds > 1 and not is_uncertain(rows)
    header = ["controller", score_words(block.metric), "its range", *["its mean"] * with_mean]
    header += [*(escape(score_words(metric)) for metric in metrics), "runs"]
    parts = [
        [[rf"\emph{{{GROUPS[group]}}}"], *_lines(contest, metrics, with_mean=with_mean)]
        for group, contest in block.groups.items()
    ]
    stars = "".join(_lacking(entry.runs, metric) for entry in block.everyone for metric in metrics)
    return booktabs(f"l{'r' * (len(header) - 2)}l", header, parts, key_of(signs(rows) + stars))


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
            r"\footnotesize Medians over the seeds that finished, or means where the future is uncertain.",
            "A score is bold if its controller is the clear winner of its group, by the mean.",
            *body,
            r"\end{document}",
            "",
        ]
    )
