"""A table of chosen results, written as LaTeX, Markdown or CSV."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from priceflow_bench.compare import markdown_text
from priceflow_bench.reports import latex
from priceflow_bench.writing import csv_bytes

# Numbers that agree to this many digits differ by rounding.
_MOST_DIGITS = 6


class Cell(NamedTuple):
    """A score, half the width of its 95% interval if it has one, and the marks of its runs."""

    value: float = math.nan
    margin: float = math.nan
    marks: str = ""
    is_bold: bool = False


def enough_digits(values: Iterable[float]) -> int:
    """The fewest significant digits, from two, that tell these numbers apart."""
    values = list(filter(math.isfinite, values))

    def distinct(digits: int) -> int:
        return len({f"{value:.{digits - 1}e}" for value in values})

    return next(digits for digits in range(2, _MOST_DIGITS + 1) if distinct(digits) >= distinct(_MOST_DIGITS))


def _markdown_number(value: float, digits: int) -> str:
    mantissa, exponent = latex.significant(value, digits)
    return mantissa if exponent is None else f"{mantissa}e{exponent:+03d}"


def _markdown_cell(cell: Cell, digits: int, margin_digits: int) -> str:
    text = "" if math.isnan(cell.value) else _markdown_number(cell.value, digits)
    if not math.isnan(cell.margin):
        text += f" ± {_markdown_number(cell.margin, margin_digits)}"
    return (f"**{text}**" if cell.is_bold else text) + markdown_text(cell.marks)


@dataclass(frozen=True)
class Table:
    """The `header` has a name for the `names` of the rows, and then one for each column of `cells`.

    Controllers are compared along a column, or along a row if they are `across`. The `key` explains the numbers.
    """

    header: list[str]
    names: list[str]
    cells: list[list[Cell]]
    key: list[str]
    digits: int | None
    across: bool

    def _digits(self, row: int, column: int) -> tuple[int, int]:
        """For a cell's value and for its margin. Unless the user asks, no whole number is padded with zeros."""
        if self.digits:
            return self.digits, min(self.digits, 2)
        compared = self.cells[row] if self.across else [line[column] for line in self.cells]
        cell = self.cells[row][column]
        digits = enough_digits(other.value for other in compared)
        return max(digits, _whole_digits(cell.value)), max(2, _whole_digits(cell.margin))

    def _formats(self, row: int) -> list[tuple[Cell, int, int]]:
        return [(cell, *self._digits(row, column)) for column, cell in enumerate(self.cells[row])]

    @property
    def _marks(self) -> str:
        return "".join(cell.marks for line in self.cells for cell in line)

    def csv(self, *, intervals: bool) -> str:
        """It keeps every digit, and has no marks. An interval takes two further columns."""

        def numbers(cell: Cell) -> Sequence[float]:
            return [cell.value, cell.value - cell.margin, cell.value + cell.margin] if intervals else [cell.value]

        suffixes = ["", " low", " high"] if intervals else [""]
        header = [self.header[0], *(name + suffix for name in self.header[1:] for suffix in suffixes)]
        lines = [[number for cell in line for number in numbers(cell)] for line in self.cells]
        return csv_bytes(header, ([name, *line] for name, line in zip(self.names, lines, strict=True))).decode()

    def markdown(self, raw: Sequence[str] = ()) -> str:
        """The `raw` names are not escaped."""

        def label(name: str) -> str:
            return name if name in raw else markdown_text(name)

        rows = [list(map(label, self.header))]
        for row, name in enumerate(self.names):
            rows.append([label(name), *(_markdown_cell(*own) for own in self._formats(row))])
        texts = ["| " + " | ".join(cells) + " |" for cells in rows]
        texts.insert(1, "|---|" + "---:|" * (len(self.header) - 1))
        key = [*self.key, *latex.key_of(self._marks, str)]
        return "\n".join([*texts, *(f"\n{markdown_text(line)}" for line in key), ""])

    def latex(self, raw: Sequence[str] = ()) -> str:
        """The `raw` names are not escaped."""

        def label(name: str) -> str:
            return name if name in raw else latex.escape(name)

        def typeset(cell: Cell, digits: int, margin_digits: int) -> str:
            margin = "" if math.isnan(cell.margin) else rf" \pm {latex.maths(cell.margin, margin_digits)}"
            return latex.number_cell(cell.value, cell.marks, bold=cell.is_bold, digits=digits, suffix=margin)

        lines = [[label(name), *(typeset(*own) for own in self._formats(row))] for row, name in enumerate(self.names)]
        key = [*map(latex.escape, self.key), *latex.key_of(self._marks)]
        return latex.booktabs("l" + "r" * (len(self.header) - 1), list(map(label, self.header)), [lines], key)


def _whole_digits(value: float) -> int:
    """Those before the point, unless there are so many that a power of ten is better."""
    return len(f"{abs(value):.0f}") if abs(value) < 10**_MOST_DIGITS else 0
