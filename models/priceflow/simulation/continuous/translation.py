"""Turns a CasADi function of vectors into a program of native routines, so that evaluating it needs no Python.

CasADi's own evaluation cannot be called from machine code, and would call back into Python for each Laplacian solve.
A function with an operation that is not translated here still runs, through CasADi.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from priceflow.native.buffers import BufferedFunction
from priceflow.native.programs import Step
from priceflow.simulation.continuous.assembler import ELEMENTWISE, Assembler, Places, span
from priceflow.validation.arrays import Array, Indices

Binders = Mapping[str, Callable[..., Step]]
# These put their operands' entries one after another, and those cut one operand's entries into parts.
_JOINS = (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT, ca.OP_RESHAPE, ca.OP_SPARSITY_CAST)
_SPLITS = (ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT)
_MOST_PRODUCTS = 50_000_000


class Translated(NamedTuple):
    """The `steps` compute the `result` from the `inputs`, of which they read only those that are `used`."""

    inputs: list[Array]
    used: set[int]
    result: Array
    steps: list[Step]


class _Unsupported(Exception):
    pass


def _entries(matrix: ca.MX) -> tuple[Indices, Indices]:
    """The row and the column of each stored entry. CasADi stores them column by column."""
    if matrix.is_dense():
        columns, rows = np.divmod(np.arange(matrix.nnz()), max(matrix.size1(), 1))
        return rows, columns
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def _find(matrix: ca.MX, rows: Indices, columns: Indices) -> Indices:
    """Which stored entry stands at each row and column, or −1 if none does."""
    height = matrix.size1()
    wanted = rows + height * columns
    if matrix.is_dense():
        return wanted
    own_rows, own_columns = _entries(matrix)
    stored = np.append(own_rows + height * own_columns, matrix.numel())
    found = stored.searchsorted(wanted)
    return np.where(stored[found] == wanted, found, -1)


def _picked(description: dict[str, Any]) -> Indices:
    """The entries that CasADi gets or sets. It writes −1 for one that is not stored."""

    def sliced(name: str) -> Indices:
        return np.arange(*(description[name][key] for key in ("start", "stop", "step")))

    if "nz" in description:
        return np.array(description["nz"], dtype=np.intp)
    if "slice" in description:
        return sliced("slice")
    return np.add.outer(sliced("outer"), sliced("inner")).ravel()


class _Translator:
    def __init__(self, binders: Binders) -> None:
        self.assembler = Assembler()
        self._binders = binders
        self._zero = self.assembler.constant(0)
        self._one = self.assembler.constant(1)

    def _pick(self, places: Places, entries: Indices) -> Places:
        return np.append(places, self._zero)[entries]

    def _sums(self, count: int, entries: Indices, places: Places) -> Places:
        return self.assembler.products(count, entries, places, np.repeat(self._one, len(places)))

    def _dot(self, left: Places, right: Places) -> Places:
        return self.assembler.products(1, np.zeros_like(left), left, right)

    def _multiply(self, node: ca.MX, addend: Places, left: Places, right: Places) -> Places:
        """addend + left @ right. Each entry of the right matrix meets every entry of one column of the left."""
        left_rows, left_columns = _entries(node.dep(1))
        right_rows, right_columns = _entries(node.dep(2))
        firsts = left_columns.searchsorted(right_rows)
        counts = left_columns.searchsorted(right_rows, "right") - firsts
        if counts.sum() > _MOST_PRODUCTS:
            raise _Unsupported
        of_right = np.repeat(np.arange(len(right)), counts)
        of_left = np.arange(len(of_right)) + np.repeat(firsts - counts.cumsum() + counts, counts)
        entries = _find(node, left_rows[of_left], right_columns[of_right])
        stored = entries >= 0
        return self.assembler.products(
            len(addend),
            np.append(np.arange(len(addend)), entries[stored]),
            np.append(addend, left[of_left[stored]]),
            np.append(np.repeat(self._one, len(addend)), right[of_right[stored]]),
        )

    def _assign(self, node: ca.MX, old: Places, new: Places) -> Places:
        entries = _picked(node.info())
        stored = entries >= 0
        if node.info()["add"]:
            return self._sums(len(old), np.append(np.arange(len(old)), entries[stored]), np.append(old, new[stored]))
        result = old.copy()
        result[entries[stored]] = new[stored]
        return result

    def _extreme(self, code: int, node: ca.MX, values: Places) -> Places:
        assembler = self.assembler
        if code == ca.OP_NORMINF or not node.dep(0).is_dense():
            values = np.append(values, self._zero)
        if code == ca.OP_MMIN:
            return assembler.least(values)
        if code == ca.OP_NORMINF:
            values = assembler.elementwise(ca.OP_FABS, values)
        return assembler.elementwise(ca.OP_NEG, assembler.least(assembler.elementwise(ca.OP_NEG, values)))

    def result(self, code: int, node: ca.MX, operands: list[Places]) -> Places:
        """The places of an operation's one result."""
        assembler = self.assembler
        if code in ELEMENTWISE:
            return assembler.elementwise(code, *operands)
        if code in _JOINS:
            return np.concatenate(operands)
        match code:
            case ca.OP_CONST:
                return assembler.constant(node.to_DM().nonzeros())
            case ca.OP_GETNONZEROS:
                return self._pick(operands[0], _picked(node.info()))
            case ca.OP_SETNONZEROS | ca.OP_ADDNONZEROS:
                return self._assign(node, *operands)
            case ca.OP_PROJECT:
                return self._pick(operands[0], _find(node.dep(0), *_entries(node)))
            case ca.OP_TRANSPOSE:
                rows, columns = _entries(node)
                return operands[0][_find(node.dep(0), columns, rows)]
            case ca.OP_HORZREPMAT:
                return np.resize(operands[0], node.nnz())
            case ca.OP_MTIMES:
                return self._multiply(node, *operands)
            case ca.OP_DOT:
                return self._dot(*operands)
            case ca.OP_NORMF:
                return assembler.elementwise(ca.OP_SQRT, self._dot(operands[0], operands[0]))
            case ca.OP_NORM1:
                return self._sums(1, np.zeros_like(operands[0]), assembler.elementwise(ca.OP_FABS, operands[0]))
            case ca.OP_MMIN | ca.OP_MMAX | ca.OP_NORMINF:
                return self._extreme(code, node, operands[0])
            case ca.OP_CALL if (name := node.which_function().name()) in self._binders:
                return assembler.call(self._binders[name], len(operands[-1]), *operands)
        raise _Unsupported


def _natively(function: ca.Function, binders: Binders) -> Translated:
    translator = _Translator(binders)
    assembler = translator.assembler
    inputs = [assembler.variable(function.nnz_in(i)) for i in range(function.n_in())]
    used = set()
    output = np.repeat(assembler.constant(0), function.nnz_out(0))
    registers: dict[int, Places] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        node = function.instruction_MX(k)
        sources = function.instruction_input(k)
        if code == ca.OP_INPUT:
            used.add(sources[0])
            results = [inputs[sources[0]]]
        elif code == ca.OP_OUTPUT:
            part = registers[sources[0]]
            output[node.info()["offset"] :][: len(part)] = part
            continue
        elif code in _SPLITS:
            results = np.split(registers[sources[0]], node.info()["offset"][1:-1])
        else:
            results = [translator.result(code, node, [registers[source] for source in sources])]
            if code != ca.OP_CALL and len(results[0]) != node.nnz():
                raise _Unsupported
        registers.update(zip(function.instruction_output(k), results, strict=True))
    output = assembler.consecutive(output)
    memory, steps = assembler.finish()
    return Translated([span(memory, places) for places in inputs], used, span(memory, output), steps)


def _through_casadi(function: ca.Function) -> Translated:
    buffered = BufferedFunction(function)
    inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
    result = np.zeros(function.nnz_out(0))
    return Translated(inputs, set(range(len(inputs))), result, [lambda: np.copyto(result, buffered(*inputs)[0])])


def translate(function: ca.Function, binders: Binders) -> Translated:
    """`function` has plain symbols as inputs, and one output. `binders` make the steps for its callbacks, by name."""
    try:
        return _natively(function, binders)
    except (_Unsupported, RuntimeError, OSError):  # the latter two if LLVM cannot compile for this processor
        return _through_casadi(function)
