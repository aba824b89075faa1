"""Turns a sheet of an .xlsx workbook into rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from priceflow.tables.grids import Exact, Grid, HeaderScore, Row, Unusable, cell_text, from_header
from priceflow.validation import limits
from priceflow.validation.errors import InputError, listing, unknown

_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcCompleted=["'](?:0|false)""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NOT_COMPUTED = (
    "the formula {!r} has no saved result: it was never computed, and priceflow evaluates none. "
    "Recalculate the workbook in a spreadsheet and save it, or write values"
)


class _Placeholder(Exact):
    """A formula's zero in a workbook that asks to be computed on loading. XlsxWriter leaves one in every formula."""

    formula: str


def _cell(cell: Any, source: Any, epoch: Any, pending: bool) -> str:
    value = cell.value
    layout = cell.number_format or ""
    if source.data_type == "f":
        formula = str(getattr(source.value, "text", source.value))
        if value is None and cell.data_type != "str":
            return Unusable.of(formula, _NOT_COMPUTED.format(formula))
        if pending and value in (0, None, datetime.time(), datetime.timedelta()):
            placeholder = _Placeholder(cell_text(value))
            placeholder.formula = formula
            return placeholder
    if cell.data_type == "e" and value != "#N/A":
        return Unusable.of(value, f"the cell holds the spreadsheet's error {value}")
    if isinstance(value, datetime.datetime) and not re.search("[dy]", re.sub(r'\[.*?\]|".*?"', "", layout.lower())):
        from openpyxl.utils.datetime import to_excel

        # Shown as h:mm, 24:00 is stored as a whole day, which reads as a date at the dawn of the calendar.
        if (days := to_excel(value, epoch)) < 3660:
            value = datetime.timedelta(days=days)
    text = cell_text(value)
    return text.zfill(len(layout)) if text.isdigit() and re.fullmatch("00+", layout) else text


def _sheet_rows(values: Any, formulas: Any, pending: bool, computed: set[int]) -> Iterator[Row]:
    """`computed` collects the columns in which some formula has a result."""
    count = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers record them wrongly, which would cut the table short
    for line, (cells, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        count += len(cells)
        limits.require(count, limits.VALUES, "cells")
        row = [_cell(*pair, values.parent.epoch, pending) for pair in zip(cells, sources, strict=True)]
        computed.update(
            k for k, cell in enumerate(row) if sources[k].data_type == "f" and not isinstance(cell, _Placeholder)
        )
        yield line, row


def _refuse_placeholders(rows: list[Row], computed: set[int]) -> None:
    """A writer that supplies its formulas' results leaves some that are not zero."""
    for _, cells in rows:
        for k, cell in enumerate(cells):
            if isinstance(cell, _Placeholder) and k not in computed:
                cells[k] = Unusable.of(cell.formula, _NOT_COMPUTED.format(cell.formula))


def _spread_merged(rows: list[Row], sheet_xml: bytes) -> None:
    """Below the header, a merged cell counts for every row and named column that it covers."""
    from openpyxl.utils.cell import range_boundaries

    header = rows[0][1]
    by_line = dict(rows[1:])
    for reference in _MERGED.findall(sheet_xml):
        left, top, right, bottom = range_boundaries(reference.decode())
        if len(by_line.get(top, ())) < left:
            continue
        value = by_line[top][left - 1]
        columns = [k for k in range(left - 1, min(right, len(header))) if header[k]]
        if right > left and sum(map(bool, by_line[top])) == 1:
            continue  # a heading or a footnote across the table
        for line in range(top, min(bottom, rows[-1][0]) + 1):
            cells = by_line.get(line, [])
            cells += [""] * (len(header) - len(cells))
            for k in columns:
                cells[k] = value


def workbook_grid(data: bytes, sheet: str | None, score: HeaderScore, choose: str) -> Grid:
    """`choose` tells the user how to pick one of several sheets."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            limits.require(sum(f.file_size for f in archive.infolist()), limits.FILE_BYTES, "bytes unpacked")
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=d) for d in (True, False)]
            names = [page.title for page in books[0].worksheets]
            if sheet is not None and sheet not in names:
                raise InputError(unknown("sheet", sheet, names))
            # openpyxl reports these flags as set where they are absent, and a read-only sheet has no merged cells.
            pending = any(
                _RECALCULATE.search(archive.read(n)) for n in archive.namelist() if n.endswith("workbook.xml")
            )
            computed: dict[str, set[int]] = {name: set() for name in names}
            found = {
                name: from_header(_sheet_rows(books[0][name], books[1][name], pending, computed[name]), score)
                for name in ([sheet] if sheet else names)
            }
            best = max(found, key=lambda name: found[name].rank)
            best_score, _ = found[best].rank
            matching = [name for name, body in found.items() if body.rank >= (max(best_score, 1), 0)]
            if len(matching) > 1:
                raise InputError(f"the sheets {listing(map(repr, matching))} all fit. {choose}")
            if rows := list(found[best].rows):
                _refuse_placeholders(rows, computed[best])
                _spread_merged(rows, archive.read(books[0][best]._worksheet_path))  # noqa: SLF001
            return Grid(iter(rows), title=found[best].title)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this is not a readable .xlsx workbook ({error})") from None
