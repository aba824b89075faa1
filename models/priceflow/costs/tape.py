"""Replays a scalar CasADi expression on NumPy arrays, CasADi vectors, Pyomo variables or LLVM vectors.

A cost is written and differentiated once, for one edge. Replaying the result on arrays vectorises it
over a family, and every part that depends on the parameters alone is computed ahead of time.
"""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError

Operations = Mapping[int, Callable[..., Any]]

_FUNCTIONS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_ARITHMETIC: Operations = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
}


def operations(module: Any, *, all_functions: bool = False) -> dict[int, Callable[..., Any]]:
    """The arithmetic operators, and the functions that `module` has under CasADi's names."""
    names = _FUNCTIONS.split()
    if all_functions:
        names += ["log1p", "expm1", "hypot", "fabs", "sign"]
    return {**_ARITHMETIC, **{getattr(ca, f"OP_{name.upper()}"): getattr(module, name) for name in names}}


NUMPY = operations(np, all_functions=True)
CASADI = operations(ca, all_functions=True)


class Tape:
    """A recorded expression. `function(x, *parameters)` as a list of steps, with the parameters bound to arrays."""

    def __init__(self, function: ca.Function, parameters: Sequence[Array]) -> None:
        self._values: list[Any] = [None]  # slot 0 is x; None marks a value that depends on it
        self._steps: list[tuple[int, int, list[int]]] = []
        self._results = [0] * function.n_out()
        slots: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            inputs = function.instruction_input(k)
            if code == ca.OP_OUTPUT:
                self._results[function.instruction_output(k)[0]] = slots[inputs[0]]
                continue
            if code == ca.OP_INPUT:
                slot = self._store(parameters[inputs[0] - 1]) if inputs[0] else 0
            elif code == ca.OP_CONST:
                slot = self._store(np.float64(function.instruction_constant(k)))
            else:
                slot = self._record(code, [slots[i] for i in inputs])
            slots[function.instruction_output(k)[0]] = slot

    @property
    def expanded_size(self) -> int:
        """The operations in the first output as a tree, in which a part that is used twice stands twice."""
        sizes = [1] * len(self._values)
        for _, slot, arguments in self._steps:
            sizes[slot] = 1 + sum(sizes[argument] for argument in arguments)
        return sizes[self._results[0]]

    def _store(self, value: Any) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _record(self, code: int, arguments: list[int]) -> int:
        if code not in NUMPY:
            name = next(n for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == code)
            raise InputError(
                f"the operation {name[3:].lower()!r} is not smooth or not supported. "
                f"Use arithmetic, powers and {_FUNCTIONS} log1p expm1 hypot"
            )
        known = [self._values[slot] for slot in arguments]
        if all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return self._store(NUMPY[code](*known))
        if code in (ca.OP_ADD, ca.OP_SUB) and known[1] is not None and not np.any(known[1]):
            return arguments[0]
        slot = self._store(None)
        self._steps.append((code, slot, arguments))
        return slot

    def _play(self, x: Any, values: list[Any], table: Operations) -> Any:
        values[0] = x
        for code, slot, arguments in self._steps:
            if len(arguments) == 1:
                values[slot] = table[code](values[arguments[0]])
            else:
                values[slot] = table[code](values[arguments[0]], values[arguments[1]])
        return values[self._results[0]]

    def __call__(self, x: Array) -> Array:
        """The value on every edge. One that does not depend on `x` is not broadcast to its shape."""
        return self._play(x, self._values.copy(), NUMPY)

    @cached_property
    def _varying(self) -> list[int]:
        """The slots in use that hold a constant for each edge."""
        used = {slot for _, _, arguments in self._steps for slot in arguments} | set(self._results)
        return [slot for slot in sorted(used) if np.ndim(self._values[slot])]

    @cached_property
    def constants(self) -> Array:
        return np.array([self._values[slot] for slot in self._varying], dtype=float)

    @cached_property
    def structure(self) -> Hashable:
        """Equal for tapes that differ in their `constants` alone."""
        return repr((self._steps, self._results, ["" if np.ndim(value) else value for value in self._values]))

    def on_vectors(self, x: Any, constant: Callable[[int], Any], table: Operations) -> list[Any]:
        """Every output. `constant` gives a row of `constants`."""
        values = self._values.copy()
        for row, slot in enumerate(self._varying):
            values[slot] = constant(row)
        self._play(x, values, table)
        return [values[slot] for slot in self._results]

    def symbolic(self, x: Any) -> Any:
        values = [None if value is None else ca.DM(value) for value in self._values]
        return self._play(x, values, CASADI) + type(x).zeros(x.shape)

    def each(self, variables: Sequence[Any], table: Operations) -> list[Any]:
        """One scalar expression for each edge, built from another library's operations."""
        count = len(variables)
        columns = [[None] * count if v is None else np.broadcast_to(v, count).tolist() for v in self._values]
        rows = zip(*columns, strict=True)
        return [self._play(x, list(row), table) for x, row in zip(variables, rows, strict=True)]
