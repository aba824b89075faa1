"""Parses the tables of a MATPOWER case file, and the arithmetic that converts their units. It is never executed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from priceflow.formats.arithmetic import Expression
from priceflow.validation import limits
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError, located

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")

# What MATPOWER's idx_ functions return, in order. A bare name is the column after the one before it.
_COLUMNS = {
    "idx_bus": "PQ=1 PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q "
    "MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS=1 T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF PT QT MU_SF MU_ST "
    "ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS=1 PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN MU_QMAX MU_QMIN PC1=11 PC2 "
    "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
}
_MOST_STATEMENTS, _MOST_FORMULAS = 10_000, 200_000

_TOKEN = re.compile(
    r"""(?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
    |(?P<comment>[%\#][^\n]*)
    |(?P<continuation>\.\.\.[^\n]*\n?(?:[ \t]*[%\#][^\n]*\n)*)
    |(?P<open>[\[{(])|(?P<close>[\]})])|(?P<end>[;,\n])
    |(?P<plain>(?:[^'"%\#\[\]{}();,\n.]+|\.(?!\.\.))+|['"])""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|Inf|inf|NaN|nan)", re.ASCII)
_ASSIGNMENT = re.compile(r"(\[[^\]]*\]|[A-Za-z][^=]*?)\s*=(?!=)\s*(.*)", re.DOTALL)
_BLOCK = re.compile(r"(if|for|parfor|while|switch|try)\b")
_END = re.compile(r"end(if|for|while|switch|function|_try_catch)?")
# Stands for a continued line, so that line numbers can still be counted.
_JOIN = "\v"


def _without_block_comments(text: str) -> str:
    depth = 0
    lines = []
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("%" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    parts: list[str] = []
    depth, line, first = 0, 1, 1
    for token in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        kind = token.lastgroup
        value = token.group()
        line += value.count("\n")
        depth += (kind == "open") - (kind == "close")
        if depth < 0:
            raise InputError(f"line {line}: {value!r} closes nothing")
        if kind == "end" and not depth:
            if statement := "".join(parts).strip():
                yield first, statement
            parts = []
            first = line
        elif kind != "comment":
            parts.append({"continuation": _JOIN * max(value.count("\n"), 1), "text": "''"}.get(kind or "", value))
    if depth:
        raise InputError(f"line {first}: a bracket is never closed. Is the file cut short?")


def _cells(row: str) -> list[str]:
    """Spaces part cells, but not inside brackets or on both sides of an operator: `1 -2` is two, and `1 - 2` one."""
    cells = [""]
    depth = 0
    after_comma = False
    for piece in re.findall(r"[\s,]+|[^\s,]+", row.strip() + " "):
        if not re.match(r"[\s,]", piece):
            binary = piece in "+-" or re.match(r"\.?[*/^]", piece)
            if binary and len(cells) > 1 and not cells[-1] and not after_comma:
                cells.pop()
            cells[-1] += piece
            depth += piece.count("(") - piece.count(")")
        elif depth or (cells[-1].endswith(tuple("+-*/^")) and "," not in piece):
            cells[-1] += piece
        elif cells[-1]:
            cells.append("")
        after_comma = "," in piece
    return [cell for cell in cells if cell]


def _column_names(function: str) -> dict[str, Array]:
    found = {}
    number = 0
    for entry in _COLUMNS[function].split():
        name, _, stated = entry.partition("=")
        number = int(stated) if stated else number + 1
        found[name] = np.array([[float(number)]])
    return found


class _Case:
    """A case file, as far as it has been read. `names` has every variable whose value is known, and the fields."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self.wanted = wanted
        self.name = "mpc"
        self._formulas = 0
        self.names: dict[str, Array] = {}

    def fields(self) -> dict[str, Array]:
        return {field: self.names[key] for field in self.wanted if (key := f"{self.name}.{field}") in self.names}

    def scalar(self, text: str) -> float:
        self._formulas += 1
        limits.require(self._formulas, _MOST_FORMULAS, "cells in rows with formulas")
        if (value := Expression(text, self.names).value()).size != 1:
            raise InputError("it is not one number")
        return value.item()

    def _row(self, name: str, row: str) -> list[float]:
        if all(map(_NUMBER.fullmatch, cells := row.replace(",", " ").split())):
            return [float(cell.lower().replace("d", "e")) for cell in cells]
        values = []
        for cell in _cells(row):
            with located(f"{name} holds {cell[:30]!r}"):
                values.append(self.scalar(cell))
        return values

    def matrix(self, name: str, literal: str, line: int) -> Array:
        rows: list[list[float]] = []
        for text in literal[1:-1].split("\n"):
            with located(f"line {line}"):
                for values in filter(None, (self._row(name, row) for row in text.split(";"))):
                    if rows and len(values) != len(rows[0]):
                        raise InputError(f"this row of {name} has {len(values)} values, not {len(rows[0])}")
                    rows.append(values)
            line += 1 + text.count(_JOIN)
        return np.array(rows).reshape(len(rows), -1) if rows else np.empty((0, 0))

    def _assign_variables(self, target: str, source: str) -> None:
        """One that is not understood is forgotten, and refused only where a table comes to depend on it."""
        variables = re.findall(r"\w+|~", target)
        values = []
        if (function := source.removesuffix("()")) in _COLUMNS:
            values = list(_column_names(function).values())
        elif target.isidentifier():
            with suppress(InputError):
                values = [Expression(source, self.names).value()]
        for variable in variables if target.startswith("[") else variables[:1]:
            self.names.pop(variable, None)
        self.names |= dict(zip(variables, values, strict=False))

    def assign(self, target: str, source: str) -> None:
        field = re.fullmatch(rf"{self.name}\s*\.\s*(\w+)(.*)", target, re.DOTALL)
        if field and field[1] in self.wanted:
            value = Expression(source, self.names).value()
            if not field[2]:
                self.names[f"{self.name}.{field[1]}"] = value
                return
            name, where = Expression(target, self.names).place()
            changed = self.names[name].copy()
            if value.size != 1 and value.shape != changed[where].shape:
                raise InputError("its two sides differ in shape")
            changed[where] = value
            self.names[name] = changed
        elif not re.search(rf"\b{self.name}\b", target) or (not field and re.match(rf"(?!{self.name}\b)\w", target)):
            self._assign_variables(target, source)
        elif not field and (self.fields() or not re.fullmatch(r"struct(\(\))?", source)):
            raise InputError("it replaces the case")


def _skip_branch(statements: Iterator[tuple[int, str]], *, to_else: bool) -> None:
    """Pass over the rest of an `if`, or up to its `else`."""
    depth = 0
    for _, statement in statements:
        if not depth and to_else and statement.startswith("else"):
            if statement != "else":
                raise InputError("of `if`'s further branches, only a bare `else` is understood")
            return
        if (depth := depth + bool(_BLOCK.match(statement)) - bool(_END.fullmatch(statement))) < 0:
            return
    raise InputError("it has no `end`")


def parse_case(text: str, wanted: Sequence[str] = FIELDS) -> dict[str, Array]:
    """The `wanted` fields that the file defines. A statement that may change one in an unknown way is refused."""
    case = _Case(wanted)
    statements = _statements(text)
    inside = False
    for count, (line, statement) in enumerate(statements, 1):
        limits.require(count, _MOST_STATEMENTS, "statements")
        if statement == "return" or (inside and re.match(r"function\b", statement)):
            break
        if re.match(r"function\b", statement):
            header = re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", statement)
            if header is None:
                raise InputError(f"line {line}: only version 2 cases, `function mpc = name`, can be read")
            case.name = header[1]
            inside = True
            continue
        assignment = None if _BLOCK.match(statement) else _ASSIGNMENT.fullmatch(statement)
        name = "".join(assignment[1].split()) if assignment else ""
        if (
            assignment
            and name in (f"{case.name}.{field}" for field in wanted)
            and assignment[2][:1] + assignment[2][-1:] == "[]"
        ):
            case.names[name] = case.matrix(name, assignment[2], line + statement[: assignment.start(2)].count(_JOIN))
            continue
        try:
            if re.match(r"if\b", statement):
                if not case.scalar(statement[2:]):
                    _skip_branch(statements, to_else=True)
            elif re.match(r"else(if)?\b", statement):
                _skip_branch(statements, to_else=False)
            elif assignment:
                case.assign(assignment[1].strip(), assignment[2].strip())
            elif statement == "define_constants":
                case.names |= {name: value for function in _COLUMNS for name, value in _column_names(function).items()}
            elif not _END.fullmatch(statement):
                raise InputError("only assignments with arithmetic are understood")
        except InputError as error:
            raise InputError(
                f"line {line}: `{' '.join(statement.split())[:70]}` may change the case's tables, but {error}. "
                "The file is never executed: load the case in MATPOWER and write it out with savecase"
            ) from None
    return case.fields()
