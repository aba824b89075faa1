"""Turns delimited text and workbooks into rows of cells, starting at the header."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from priceflow import limits
from priceflow.errors import InputError, listing, unknown

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]
# How much a row looks like the header: 1 or more when every required column is there.
HeaderScore = Callable[[Sequence[str]], float]

_TITLE_ROWS = 50


class Exact(str):
    """A cell that was a number already, so no decimal mark applies to it."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """The header, then the rows below it that are not empty."""

    rows: Iterator[Row]
    delimiter: str = ""


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for line, cells in rows:
        comment = cells and cells[0].startswith("#") and not any(cells[1:])
        if any(cells) and not comment:
            yield line, cells


def _from_header(rows: Iterable[Row], score: HeaderScore) -> tuple[tuple[float, int], Iterator[Row]]:
    """Skip any title: the header is the first of the top rows that score best."""
    rest = _filled(rows)
    top = list(islice(rest, _TITLE_ROWS))
    ranks = [(score(cells), sum(map(bool, cells))) for _, cells in top]
    if not ranks:
        return (-1, 0), iter(())
    best = max(range(len(ranks)), key=lambda k: ranks[k][0])
    return ranks[best], chain(top[best:], rest)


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
    ranks = {d: _from_header(_split(head, d, strict=False), score)[0] for d in ",;\t|"}
    delimiter = max(ranks, key=ranks.__getitem__)
    limits.require(text.count(delimiter), limits.VALUES, "cells")
    return Grid(_from_header(_split(text, delimiter, strict=True), score)[1], delimiter)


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


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    count = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers record them wrongly, which would cut the table short
    for line, (cells, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        count += len(cells)
        limits.require(count, limits.VALUES, "cells")
        row = []
        for cell, source in zip(cells, sources, strict=True):
            # A formula with no saved result must not pass for an empty cell.
            text = cell_text(source.value if cell.value is None and cell.data_type != "str" else cell.value)
            padded = text.isdigit() and re.fullmatch("00+", cell.number_format or "")
            row.append(text.zfill(len(cell.number_format)) if padded else text)
        yield line, row


def workbook_grid(data: bytes, sheet: str | None, score: HeaderScore) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            limits.require(sum(f.file_size for f in archive.infolist()), limits.FILE_BYTES, "bytes unpacked")
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=d) for d in (True, False)]
            names = [page.title for page in books[0].worksheets]
            if sheet is not None and sheet not in names:
                raise InputError(unknown("sheet", sheet, names))
            found = {
                name: _from_header(_sheet_rows(books[0][name], books[1][name]), score)
                for name in ([sheet] if sheet else names)
            }
            matching = [name for name, (rank, _) in found.items() if rank[0] >= 1]
            if len(matching) > 1:
                raise InputError(f"the sheets {listing(map(repr, matching))} all fit. Choose one with `sheet`")
            return Grid(iter(list(max(found.values(), key=lambda entry: entry[0])[1])))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this is not a readable .xlsx workbook ({error})") from None
