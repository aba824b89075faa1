"""A table with named columns, whose errors give the file, the row and the column."""

import copy
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from priceflow.files.formulas import unguard
from priceflow.files.text import decode, read_bytes, text_value
from priceflow.tables.columns import transpose
from priceflow.tables.grids import Exact, Grid, HeaderScore, Row, Unusable, as_text, text_grid
from priceflow.tables.numbers import decimal_evidence, is_number, parse_number
from priceflow.tables.workbooks import workbook_grid
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, listing, located, nearest, unknown
from priceflow.validation.labels import fold

# The names that one column may have; the first is the documented one.
Aliases = Sequence[str]

# Ways to say that there is no value, and ways to say that the value is not known.
_EMPTY = {"", "-", "none"}
_UNKNOWN = {"na", "n/a", "#n/a", "nan", "null"}
_MISSING = _EMPTY | _UNKNOWN

_SUMMARY = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|mean|average|avg|min|max|minimum|maximum)\b")
# The width and the type of a column, as in the row under the header of an RDB file.
_FORMAT = re.compile(r"\d+[sdn]")


@dataclass(frozen=True)
class TableOptions:
    """The scenario keys that settle how a table is read. Where a user cannot set them, they are not `offered`."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    ignore_columns: Sequence[str] = ()
    offered: bool = True

    def __post_init__(self) -> None:
        for key in ("encoding", "sheet"):
            if getattr(self, key) is not None:
                text_value(getattr(self, key), key)
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}')
        if not isinstance(self.ignore_columns, list | tuple):
            raise InputError(f"ignore_columns must be a list of names, not {self.ignore_columns!r}")

    def remedy(self, with_key: str, without: str) -> str:
        return with_key if self.offered else without

    @classmethod
    def take(cls, keys: dict[str, Any]) -> "TableOptions":
        return cls(**{key: keys[key] for key in TABLE_KEYS if key in keys})


TABLE_KEYS = [field.name for field in fields(TableOptions) if field.name != "offered"]


class Published(NamedTuple):
    """What a table in time may have: a first column with no header, which gets the name "", and a legend under it.

    If some columns are `picked` by their folded names, the others may repeat a name or have none.
    """

    is_time: Callable[[str], bool]
    picked: Collection[str] = ()


class Table:
    """Columns of text by their headers. The `remarks` are the text above and below them."""

    def __init__(self, source: str, grid: Grid, options: TableOptions, published: Published | None = None) -> None:
        self.source = source
        self._options = options
        self._delimiter = grid.delimiter
        self.notes: list[str] = []
        self.remarks = grid.title
        with located(source):
            self.header_line, header = next(grid.rows, (0, []))
            self.lines: list[int] = []
            rows = self._data_rows(grid.rows, header, published.is_time) if published else grid.rows
            columns = transpose(self._rows(rows, len(header)), len(header), packed=bool(grid.delimiter))
            if not self.lines:
                raise InputError("the table has no rows" + (" below its header" if header else ""))
        ignored = {fold(str(name)) for name in options.ignore_columns}
        self.columns: dict[str, Sequence[str]] = {}
        for position, (name, column) in enumerate(zip(header, columns, strict=True)):
            is_spare = published and published.picked and fold(name) not in published.picked
            if is_spare and (name in self.columns or (position and not name)):
                continue
            if name in self.columns and fold(name) not in ignored:
                raise InputError(f"{source}, row {self.header_line}: the column {name!r} is there twice")
            if name and fold(name) not in ignored:
                self.columns[unguard(name)] = column
            elif not name and published and not self.columns and any(column) and not _counts_rows(column):
                self.columns[name] = column
            elif not name and any(column) and not (position == 0 and _counts_rows(column)):
                raise InputError(f"{source}, row {self.header_line}: column {position + 1} has values but no name")
        self.headers = [unguard(name) for name in header if name]
        self._names: set[str] = set()

    def _data_rows(self, rows: Iterator[Row], header: list[str], is_time: Callable[[str], bool]) -> Iterator[Row]:
        """Without a row of column formats, any further header, and the legend above that or under the table.

        A row may be part of a legend if it is labelled as a total, or holds neither a number nor a time.
        """
        aside: list[Row] = []
        for line, cells in rows:
            if not self.lines and all(map(_FORMAT.fullmatch, cells)):
                continue
            is_plain = cells[0][:1].isdigit() and any(cells[1:2])
            has_data = is_plain or any(map(is_number, reversed(cells))) or any(map(is_time, cells))
            if cells[1:] == header[1:] and cells[0].lstrip("\ufeff") == header[0]:
                self.notes.append(f"{self.source}: passed over the header that comes again in row {line}")
                aside.clear()
            elif is_plain or (has_data and not _SUMMARY.match(fold(cells[0]))):
                yield from aside
                aside.clear()
                yield line, cells
            else:
                aside.append((line, cells))
        if not self.lines:
            yield from aside
        elif aside:
            self.remarks += "\n" + as_text(aside)
            self.notes.append(f"{self.source}: passed over the text under the table, from row {aside[0][0]} on")

    def _rows(self, rows: Iterator[Row], width: int) -> Iterator[list[str]]:
        for line, cells in rows:
            if any(cells[width:]):
                raise InputError(
                    f"row {line} has more cells than the header's {width}. "
                    "Quote any name or number that holds the separator"
                )
            self.lines.append(line)
            yield cells[:width] + [""] * (width - len(cells))

    def take(self, rows: Sequence[int]) -> "Table":
        """The table of these rows alone. It shares its notes with this one."""
        part = copy.copy(self)
        part.lines = [self.lines[row] for row in rows]
        part.columns = {}
        for name, column in self.columns.items():
            cells = list(column)
            part.columns[name] = [cells[row] for row in rows]
        return part

    def is_void(self, row: int, columns: Iterable[str]) -> bool:
        """Whether the row has nothing but gaps and zeros in these columns."""
        cells = (self.columns[column][row] for column in columns)
        return all(cell.casefold() in _MISSING or not cell.strip("0.,") for cell in cells)

    def place(self, row: int) -> str:
        """For a message about a row. It says so if the row does not look like data at all."""
        cells = [column[row] for column in self.columns.values()]
        filled = [cell for cell in cells if cell]
        kind = ""
        below = [column[row + 1] for column in self.columns.values()] if row + 1 < len(self.lines) else []
        labelled = bool(filled and _SUMMARY.match(fold(filled[0])))
        if row and filled and (labelled or not (below or cells[0])) and all(map(is_number, filled[labelled:])):
            kind = "a row of totals"
        elif len(filled) == 1 < len(cells) and not any(map(str.isdigit, filled[0][:1])) and " " in filled[0]:
            kind = "a remark"
        elif row == 0 and any(map(is_number, below)) and all(map(_may_be_unit, self.columns, cells, below)):
            kind = "a row of units"
        return f"{self.source}, row {self.lines[row]}" + (f" (this looks like {kind}: delete it)" if kind else "")

    def find(self, aliases: Aliases) -> str | None:
        """The column's name as the file spells it."""
        found = [name for name in self.columns if fold(name) in map(fold, aliases)]
        if len(found) > 1:
            raise InputError(f"{self.source}: the columns {listing(map(repr, found))} both give {aliases[0]!r}")
        return found[0] if found else None

    def require(self, aliases: Aliases) -> str:
        if (name := self.find(aliases)) is None:
            close = nearest(aliases[0], self.columns)
            hint = f"Is {close!r} a misspelling of it?" if close else f"Found: {listing(map(repr, self.columns))}"
            raise InputError(f"{self.source}, row {self.header_line}: the column {aliases[0]!r} is missing. {hint}")
        return name

    def pass_over(self, name: str, valid: Sequence[str], problem: str, *, counter: bool = False) -> None:
        """Drop an unknown column of remarks, or a row `counter`. Numbers or a near miss may be data, so they raise."""
        column = self.columns.pop(name)
        numeric = any(is_number(cell) or isinstance(cell, Unusable) for cell in column)
        if not name:
            raise InputError(f"{self.source}, row {self.header_line}: the first column has values but no name")
        if nearest(name, valid, 0.8) or (numeric and not (counter and _counts_rows(column))):
            raise InputError(f"{self.source}, row {self.header_line}: {problem}. {self.how_to_ignore(name)}")
        reason = "" if numeric else ", which has no number"
        self.notes.append(f"{self.source}: passed over the column {name!r}{reason}")

    def how_to_ignore(self, name: str) -> str:
        return self._options.remedy(f'To pass over it, set ignore_columns = ["{name}"]', "Drop it if it is not needed")

    def _usable(self, column: str) -> list[str]:
        cells = list(self.columns[column])
        for row, cell in enumerate(cells if not self._delimiter else ()):
            if isinstance(cell, Unusable):
                raise InputError(f"{self.source}, row {self.lines[row]}, column {column!r}: {cell.problem}")
        return cells

    def find_numbers(self, wanted: Mapping[str, Aliases]) -> dict[str, str | None]:
        """`find` for each of some optional columns. One that holds no number is a column of remarks."""
        found = {}
        for name, aliases in wanted.items():
            candidates = (fold(column) for column in self.columns if fold(column) in aliases and self._is_data(column))
            found[name] = self.find(list(candidates))
        return found

    def _is_data(self, column: str) -> bool:
        """Whether it holds a number, or nothing but defaults."""
        cells = self.columns[column]
        return any(map(is_number, cells)) or all(cell.casefold() in _EMPTY for cell in cells)

    def allow_only(
        self,
        valid: Sequence[str],
        *,
        also: Sequence[str] = (),
        suggested: Sequence[str] = (),
        hints: Mapping[str, str] | None = None,
    ) -> None:
        """Pass over the columns that are neither `valid` nor `also` in use, or refuse them.

        A message offers the `suggested` names too, and adds any of the `hints` for the column's name.
        """
        known = set(map(fold, [*valid, *also]))
        for name in [name for name in self.columns if fold(name) not in known]:
            problem = unknown("column", name, [*valid, *suggested])
            if hints and fold(name) in hints:
                problem += f". {hints[fold(name)]}"
            self.pass_over(name, valid, problem, counter=fold(name) in ("id", "index", "no", "#"))

    def mark_text(self, columns: Iterable[str]) -> None:
        """Keep these columns out of the choice of decimal mark. Call it before reading any numbers."""
        self._names.update(columns)

    def names(self, column: str) -> list[str]:
        """A column of names, none of them empty."""
        self.mark_text([column])
        cells = self._usable(column)
        if "" in cells:
            raise InputError(f"{self.place(cells.index(''))}: {column!r} is empty")
        if "#N/A" in cells:
            raise InputError(f"{self.place(cells.index('#N/A'))}: {column!r} holds the spreadsheet's error #N/A")
        return [unguard(cell) for cell in cells]

    @cached_property
    def _mark(self) -> str:
        """The decimal mark: as the option says, else as the numbers show, else as the separator implies."""
        if self._options.decimal:
            return self._options.decimal
        columns = (cells for name, cells in self.columns.items() if name not in self._names)
        found = decimal_evidence(cell for cells in columns for cell in cells if not isinstance(cell, Exact))
        for mark in ".,":
            if mark in found:
                return mark
        example = found.get("?", ".")
        mark = "," if "," in example else "."
        if "?" not in found or (mark, self._delimiter) in ((",", ";"), (".", ","), (".", "\t"), (".", "")):
            return mark
        raise InputError(
            f"{self.source}: {example!r} is ambiguous, since {mark!r} may mark decimals or thousands. "
            + self._options.remedy('Set decimal = "." or decimal = ","', "Write it without a thousands separator")
        )

    def numbers(self, column: str, *, optional: bool = False, infinite: bool = False) -> Array:
        """Numbers, which may be `infinite` if that is set. An `optional` column allows that, and has NaN for a gap."""
        cells = self._usable(column)
        mark = self._mark
        joined = "".join(cells)
        if "_" not in joined and (mark == "." or "." not in joined):
            try:
                values = np.array([c.replace(",", ".") for c in cells] if mark == "," else cells, dtype=float)
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        return np.array([self._number(cell, column, row, optional, infinite) for row, cell in enumerate(cells)])

    def optional_numbers(self, column: str, applies: np.ndarray) -> Array:
        """Numbers for which an empty cell, which is NaN, stands for a default.

        In the rows that the column `applies` to, a cell such as `n/a` is refused, since it may hide a lost value.
        """
        values = self.numbers(column, optional=True)
        for row, (cell, gap) in enumerate(zip(self.columns[column], np.isnan(values) & applies, strict=True)):
            if gap and cell.casefold() in _UNKNOWN:
                raise InputError(
                    f"{self.place(row)}, column {column!r}: {cell!r} is not a number. "
                    "Write the value, or leave the cell empty for the default"
                )
        return values

    def _number(self, cell: str, column: str, row: int, optional: bool, infinite: bool) -> float:
        mark = self._mark
        value = float(cell) if isinstance(cell, Exact) else parse_number(cell, mark)
        if value is not None and (optional or infinite or np.isfinite(value)):
            return value
        if cell.casefold() in _MISSING:
            if optional:
                return np.nan
            problem = f"the value is missing{f' ({cell!r})' if cell else ''}. A gap is never filled in"
        elif cell.startswith("="):
            problem = f"the formula {cell!r} has no saved result. Formulas are never evaluated"
        elif value is None and parse_number(cell, "," if mark == "." else ".") is not None:
            problem = f"{cell!r} does not use this table's decimal mark, {mark!r}"
            problem += self._options.remedy(" (see the key `decimal`)", "")
        else:
            problem = f"{cell[:40]!r} is not a finite number"
        raise InputError(f"{self.place(row)}, column {column!r}: {problem}")


def _may_be_unit(header: str, cell: str, below: str) -> bool:
    """Any text may be the unit of numbers. Above names or dates stands a blank, a pattern or the header again."""
    if is_number(below):
        return not is_number(cell)
    return not below or fold(header) in fold(cell) or bool(re.search(r"^\W*$|^[\[(]|yy|hh|utc|name|text", fold(cell)))


def _counts_rows(column: Sequence[str]) -> bool:
    """Whether this is the index that pandas or R writes."""
    return any(all(cell == str(k) for k, cell in enumerate(column, first)) for first in (0, 1))


def having(required: Iterable[Aliases]) -> HeaderScore:
    """Takes for the header the first row that has the `required` columns."""
    wanted = [set(map(fold, aliases)) for aliases in required]

    def score(cells: Sequence[str]) -> float:
        names = {fold(cell) for cell in cells if cell}
        return sum(bool(names & aliases) for aliases in wanted) / len(wanted) if len(names) > 1 else -0.5

    return score


def read_table(path: Path, score: HeaderScore, options: TableOptions, published: Published | None = None) -> Table:
    data = read_bytes(path)
    guessed = False
    with located(path):
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("this is an old .xls or an encrypted workbook. Save it as .xlsx or CSV")
        if data.startswith(b"PK\x03\x04"):
            grid = workbook_grid(data, options.sheet, score, options.remedy("Choose one with `sheet`", "Keep one"))
        else:
            text, guessed = decode(
                data, options.encoding, "Save it as UTF-8" + options.remedy(", or set `encoding`", "")
            )
            grid = text_grid(text, score)
    table = Table(str(path), grid, options, published)
    if guessed:
        remedy = options.remedy(". Set `encoding` if names look wrong", "")
        table.notes.append(f"{path}: not UTF-8, so read as Windows-1252{remedy}")
    return table
