"""Turns delimited text into rows of cells, starting at the header."""

import csv
import datetime
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from priceflow.validation import limits
from priceflow.validation.errors import InputError

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]
# How much a row looks like the header: 1 or more when every required column is there.
HeaderScore = Callable[[Sequence[str]], float]

_TITLE_ROWS = 50


class Exact(str):
    """A cell that was a number already, so no decimal mark applies to it."""

    __slots__ = ()


class Unusable(str):
    """A cell that shows no value of its own, which is an error only if its column is read."""

    problem: str

    @classmethod
    def of(cls, text: str, problem: str) -> "Unusable":
        cell = cls(text)
        cell.problem = problem
        return cell


@dataclass(frozen=True)
class Grid:
    """The header, then the rows below it that are not empty. The `title` is the text above the header."""

    rows: Iterator[Row]
    delimiter: str = ""
    title: str = ""


class Body(NamedTuple):
    """The `rows` from the header on, and the `title` above them. The `rank` says how sure that header is."""

    rank: tuple[float, int]
    rows: Iterator[Row]
    title: str


def as_text(rows: Iterable[Row]) -> str:
    return "\n".join(" ".join(cells) for _, cells in rows)


def _filled(rows: Iterable[Row], comments: list[Row]) -> Iterator[Row]:
    """Comments are moved to that list."""
    for line, cells in rows:
        if cells and cells[0].startswith("#") and not any(cells[1:]) and not isinstance(cells[0], Unusable):
            comments.append((line, cells))
        elif any(cells):
            yield line, cells


def from_header(rows: Iterable[Row], score: HeaderScore) -> Body:
    """Skip any title: the header is the first of the top rows that score best."""
    comments: list[Row] = []
    rest = _filled(rows, comments)
    top = list(islice(rest, _TITLE_ROWS))
    ranks = [(score(cells), sum(map(bool, cells))) for _, cells in top]
    if not ranks:
        return Body((-1, 0), iter(()), "")
    best = max(range(len(ranks)), key=lambda k: ranks[k][0])
    return Body(ranks[best], chain(top[best:], rest), as_text([*comments, *top[:best]]))


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            if strict and reader.line_num > line + 1 and cells[-1].endswith("\n") and text.count('"') % 2:
                raise InputError(f"row {line + 1}: a quotation mark is never closed")
            yield line + 1, [cell.strip() for cell in cells]
            line = reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"row {line + 1}: {error}. Is a quotation mark left open?") from None


def text_grid(text: str, score: HeaderScore) -> Grid:
    head = text[: 2**24]
    ranks = {d: from_header(_split(head, d, strict=False), score).rank for d in ",;\t|"}
    delimiter = max(ranks, key=ranks.__getitem__)
    limits.require(text.count(delimiter), limits.VALUES, "cells")
    body = from_header(_split(text, delimiter, strict=True), score)
    return Grid(body.rows, delimiter, body.title)


def cell_text(value: Any) -> str:
    """A typed cell of a workbook, a frame or a graph, as text that keeps its value."""
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, datetime.datetime):
        # Spreadsheets keep dates as floats, which leaves microseconds of noise.
        return (value + datetime.timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        return Exact(repr(float(value)).removesuffix(".0")) if value == value else ""
    return str(value)
