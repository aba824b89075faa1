"""The little of MATLAB's arithmetic that case files use, interpreted token by token."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError

_TOKEN = re.compile(
    r"(?:\d+\.(?![*/^])\d*|\.?\d+)(?:[eEdD][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S", re.ASCII
)
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("sqrt", "exp", "log", "log10", "abs", "sin", "cos", "tan", "asin", "acos", "atan")
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# Of one expression. It bounds the parser's depth and its work.
_MOST_TOKENS = 200


def _combined(operator: str, left: Array, right: Array) -> Array:
    """Without a dot, the operator is that of matrices, which is the same only beside a scalar."""
    scalars = {"*": left.size == 1 or right.size == 1, "/": right.size == 1, "^": left.size == right.size == 1}
    if not scalars.get(operator, 1 in (left.size, right.size) or left.shape == right.shape):
        raise InputError(f"{operator!r} of these two matrices is not understood")
    return _OPERATORS[operator[-1]](left, right)


class Expression:
    """The evaluator of one MATLAB expression.

    Every value is a matrix. `names` has the variables, and the case's fields under names such as "mpc.bus".
    """

    def __init__(self, text: str, names: Mapping[str, Array]) -> None:
        if len(text) > 20 * _MOST_TOKENS or len(tokens := _TOKEN.findall(text)) > _MOST_TOKENS:
            raise InputError("the expression is too long")
        self._tokens = ["", *reversed(tokens)]
        self._names = names

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in wanted else ""

    def _expect(self, wanted: str) -> None:
        if self._tokens[-1] != wanted:
            raise InputError(f"{self._tokens[-1] or 'its end'!r} is not understood there")
        self._take(wanted)

    def value(self) -> Array:
        with np.errstate(all="ignore"):
            value = self._sum()
        self._expect("")
        return value

    def place(self) -> tuple[str, Any]:
        """The left side of an assignment to part of a matrix: its name, and NumPy's index."""
        if (name := self._tokens.pop()) not in self._names:
            raise InputError(f"{name} is not defined yet")
        self._expect("(")
        where = self._index(self._names[name])
        self._expect("")
        return name, where

    def _sum(self) -> Array:
        value = self._product()
        while operator := self._take("+", "-"):
            value = _combined(operator, value, self._product())
        return value

    def _product(self) -> Array:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = _combined(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Array]) -> Array:
        sign = 1.0
        while operator := self._take("+", "-"):
            sign *= -1 if operator == "-" else 1
        return sign * operand()

    def _power(self) -> Array:
        value = self._atom()
        while operator := self._take("^", ".^"):
            value = _combined(operator, value, self._signed(self._atom))
        return value

    def _bracketed(self) -> Array:
        value = self._sum()
        self._expect(")")
        return value

    def _atom(self) -> Array:
        if self._take("("):
            return self._bracketed()
        token = self._tokens[-1]
        if re.match(r"\.?[0-9]", token):
            return np.array([[float(self._take(token).lower().replace("d", "e"))]])
        if token in self._names:
            value = self._names[self._take(token)]
            return value[self._index(value)] if self._take("(") else value
        if token in _FUNCTIONS:
            self._take(token)
            self._expect("(")
            argument = self._bracketed()
            if np.isnan(value := _FUNCTIONS[token](argument)).sum() > np.isnan(argument).sum():
                raise InputError(f"{token} gives a complex number")
            return value
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[self._take(token)]]])
        raise InputError(f"{token or 'its end'!r} is not understood there")

    def _index(self, matrix: Array) -> Any:
        rows = self._positions(len(matrix))
        self._expect(",")
        columns = self._positions(matrix.shape[1])
        self._expect(")")
        return np.ix_(rows, columns)

    def _positions(self, count: int) -> Any:
        if self._take(":"):
            return np.arange(count)
        if self._take("["):
            # No arithmetic in here, where a space can change its meaning.
            items = []
            while not self._take("]"):
                items.append(self._atom().ravel())
                self._take(",")
            numbers = np.concatenate([[], *items])
        else:
            numbers = self._sum().ravel()
        if len(numbers) > count or not ((numbers >= 1) & (numbers <= count) & (numbers % 1 == 0)).all():
            raise InputError(f"an index is not a whole number from 1 to {count}")
        return numbers.astype(np.intp) - 1
