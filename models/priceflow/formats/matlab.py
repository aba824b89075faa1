"""Parses the tables of a MATPOWER case file. The file is never executed."""

import re
from collections.abc import Iterator

import numpy as np

from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")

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
_CONTROL = re.compile(r"(if|else|elseif|for|parfor|while|switch|case|try|catch|do|until)\b")
# Stands for a continued line, so that line numbers can still be counted.
_JOIN = "\v"


def _without_block_comments(text: str) -> str:
    depth, lines = 0, []
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("%" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    parts: list[str] = []
    depth, line, first = 0, 1, 1
    for token in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        kind, value = token.lastgroup, token.group()
        line += value.count("\n")
        depth += (kind == "open") - (kind == "close")
        if depth < 0:
            raise InputError(f"line {line}: {value!r} closes nothing")
        if kind == "end" and not depth:
            if statement := "".join(parts).strip():
                yield first, statement
            parts, first = [], line
        elif kind != "comment":
            parts.append({"continuation": _JOIN * max(value.count("\n"), 1), "text": "''"}.get(kind or "", value))
    if depth:
        raise InputError(f"line {first}: a bracket is never closed. Is the file cut short?")


def _matrix(name: str, literal: str, line: int) -> Array:
    body = literal[1:-1] if literal.startswith("[") and literal.endswith("]") else literal
    rows: list[list[float]] = []
    for text in body.split("\n"):
        for row in text.split(";"):
            cells = row.replace(",", " ").split()
            for cell in cells:
                if not _NUMBER.fullmatch(cell):
                    raise InputError(
                        f"line {line}: {name} holds {cell[:30]!r}, which is not a plain number. Expressions are "
                        "never evaluated: load the case in MATPOWER and write it out with savecase"
                    )
            if cells and rows and len(cells) != len(rows[0]):
                raise InputError(f"line {line}: this row of {name} has {len(cells)} values, not {len(rows[0])}")
            if cells:
                rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
        line += 1 + text.count(_JOIN)
    return np.array(rows).reshape(len(rows), -1) if rows else np.empty((0, 0))


def parse_case(text: str) -> dict[str, Array]:
    """The FIELDS that the file defines. A statement that might change one in any other way is refused."""
    found: dict[str, Array] = {}
    case, inside = "mpc", False
    for line, statement in _statements(text):
        if statement == "return" or (inside and re.match(r"function\b", statement)):
            break
        if re.match(r"function\b", statement):
            header = re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", statement)
            if header is None:
                raise InputError(f"line {line}: only version 2 cases, `function mpc = name`, can be read")
            case, inside = header[1], True
            continue
        if statement in ("end", "endfunction", "define_constants"):
            continue
        assignment = None if _CONTROL.match(statement) else _ASSIGNMENT.fullmatch(statement)
        if assignment:
            target = "".join(assignment[1].split())
            field = re.fullmatch(rf"{case}\.(\w+)(.*)", target)
            if field and field[1] in FIELDS and not field[2]:
                line += statement[: assignment.start(2)].count(_JOIN)
                found[field[1]] = _matrix(target, assignment[2], line)
                continue
            unused_field = field and field[1] not in FIELDS
            other_variable = not re.search(rf"\b{case}\b", assignment[1])
            if unused_field or other_variable or (not found and re.fullmatch(r"struct(\(\))?", assignment[2])):
                continue
        raise InputError(
            f"line {line}: `{' '.join(statement.split())[:70]}` may change the case's tables, and statements are "
            "never executed. Load the case in MATPOWER and write it out with savecase"
        )
    return found
