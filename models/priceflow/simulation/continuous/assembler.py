"""Lays out vectors in one array of memory, and writes the steps of a program that compute them."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from priceflow.costs.response import ON_VECTORS
from priceflow.native.calls import bind
from priceflow.native.jit import WIDTH, floats, indices, routine
from priceflow.native.programs import Step
from priceflow.native.vectors import Block, Vector, compile_loop
from priceflow.validation.arrays import Array, Indices

# A vector is the places of its entries in the memory. So picking, joining and reshaping take no step at all.
Places = Indices


def _number(truth: Vector) -> Vector:
    return truth.where(1, 0)


ELEMENTWISE: dict[int, Callable[..., Vector]] = ON_VECTORS | {
    ca.OP_LT: lambda x, y: _number(x < y),
    ca.OP_LE: lambda x, y: _number(x <= y),
    ca.OP_EQ: lambda x, y: _number(x.equals(y)),
    ca.OP_NE: lambda x, y: _number(~x.equals(y)),
    ca.OP_NOT: lambda x: _number(x.equals(0)),
    ca.OP_AND: lambda x, y: _number(~(x.equals(0) | y.equals(0))),
    ca.OP_OR: lambda x, y: _number(~(x.equals(0) & y.equals(0))),
    ca.OP_IF_ELSE_ZERO: lambda x, y: x.equals(0).where(0, y),
    ca.OP_FMIN: lambda x, y: x.intrinsic("minnum", y),
    ca.OP_FMAX: lambda x, y: x.intrinsic("maxnum", y),
    ca.OP_FLOOR: lambda x: x.intrinsic("floor"),
    ca.OP_CEIL: lambda x: x.intrinsic("ceil"),
    ca.OP_COPYSIGN: lambda x, y: x.intrinsic("copysign", y),
    ca.OP_FMOD: lambda x, y: x.lane_by_lane("fmod", y),
    ca.OP_ATAN2: lambda x, y: x.lane_by_lane("atan2", y),
    ca.OP_ERF: lambda x: x.lane_by_lane("erf"),
}


@cache
def _elementwise(code: int, operands: int) -> Any:
    def body(block: Block) -> None:
        block.store(0, ELEMENTWISE[code](*(block.load(1 + k) for k in range(operands))))

    return compile_loop(body, WIDTH)


@routine
def _gather(count: int, result_at: int, memory_at: int, places_at: int, _a: int, _b: int, _c: int) -> None:
    result = floats(result_at, count)
    memory = floats(memory_at, 0)  # no kernel checks a length
    places = indices(places_at, count)
    for i in range(count):
        result[i] = memory[places[i]]


@routine
def _products(count: int, result_at: int, memory_at: int, ends_at: int, left_at: int, right_at: int, _: int) -> None:
    result = floats(result_at, count)
    memory = floats(memory_at, 0)
    ends = indices(ends_at, count)
    left = indices(left_at, 0)
    right = indices(right_at, 0)
    k = np.uint64(0)
    for i in range(count):
        total = 0.0
        while k != ends[i]:
            total += memory[left[k]] * memory[right[k]]
            k += np.uint64(1)
        result[i] = total


@routine
def _least(count: int, result_at: int, values_at: int, _a: int, _b: int, _c: int, _d: int) -> None:
    least = np.inf
    for value in floats(values_at, count):
        if value < least:
            least = value
    floats(result_at, 1)[0] = least


def span(memory: Array, places: Places) -> Array:
    """The part of the memory that holds a vector whose places are consecutive."""
    return memory[places[0] : places[0] + len(places)] if len(places) else memory[:0]


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


class Assembler:
    """Writes a program, one vector operation at a time.

    Each method returns the places of its result. What has been computed once is not computed again.
    """

    def __init__(self) -> None:
        # The constants, and NaN wherever a step will write.
        self._values = np.full(1024, np.nan)
        self._size = 0
        self._known: dict[Hashable, Places] = {}
        self._steps: list[Callable[[Array], Step]] = []

    def variable(self, count: int) -> Places:
        start = self._size
        self._size += _padded(count)
        if self._size + WIDTH > len(self._values):
            self._values = np.append(self._values, np.full(self._size, np.nan))
        return np.arange(start, start + count)

    def constant(self, values: Any) -> Places:
        values = np.asarray(values, dtype=float).ravel()
        key = values.tobytes()
        if key not in self._known:
            self._known[key] = self.variable(len(values))
            self._values[self._known[key]] = values
        return self._known[key]

    def _computed(self, what: Hashable, operands: list[Places], count: int, step: Callable[..., Step]) -> Places:
        """`step` takes the memory and the result's part of it."""
        key = (what, *(places.tobytes() for places in operands))
        if key not in self._known:
            result = self._known[key] = self.variable(count)
            if count:
                self._steps.append(lambda memory: step(memory, span(memory, result)))
        return self._known[key]

    def consecutive(self, places: Places) -> Places:
        """The same values, side by side."""
        if (places[1:] - places[:-1] == 1).all():
            return places
        if not np.isnan(self._values[places]).any():
            return self.constant(self._values[places])

        def step(memory: Array, result: Array) -> Step:
            return bind(_gather(), len(result), result, memory, places.astype(np.uint64), work=1e-3 * len(result))

        return self._computed("gather", [places], len(places), step)

    def elementwise(self, code: int, *operands: Places) -> Places:
        """One of the `ELEMENTWISE` operations. An operand with one entry stands for as many as the other has."""
        vectors = [self.consecutive(places) for places in np.broadcast_arrays(*operands)]

        def step(memory: Array, result: Array) -> Step:
            arrays = (span(memory, places) for places in vectors)
            return bind(_elementwise(code, len(vectors)), _padded(len(result)), result, *arrays)

        return self._computed(code, vectors, len(vectors[0]), step)

    def products(self, count: int, entries: Indices, left: Places, right: Places) -> Places:
        """A vector of `count` sums. The product of left[k] and right[k] goes to its entry entries[k]."""
        # A constant zero times a NaN is NaN, so only a product of two constants can be left out.
        kept = np.flatnonzero(self._values[left] * self._values[right] != 0)
        kept = kept[np.argsort(entries[kept], kind="stable")]
        tables = [np.bincount(entries[kept], minlength=count).cumsum(), left[kept], right[kept]]

        def step(memory: Array, result: Array) -> Step:
            unsigned = (table.astype(np.uint64) for table in tables)
            return bind(_products(), count, result, memory, *unsigned, work=1e-3 * (count + len(kept)))

        return self._computed("products", tables, count, step)

    def least(self, places: Places) -> Places:
        values = self.consecutive(places)

        def step(memory: Array, result: Array) -> Step:
            return bind(_least(), len(values), result, span(memory, values))

        return self._computed("least", [values], 1, step)

    def call(self, binder: Callable[..., Step], count: int, *operands: Places) -> Places:
        """`binder` makes the step from the arrays of the operands and of the result."""
        vectors = [self.consecutive(places) for places in operands]

        def step(memory: Array, result: Array) -> Step:
            return binder(*map(partial(span, memory), vectors), result)

        # Two solvers of one network give the same answers.
        return self._computed(getattr(binder, "__func__", binder), vectors, count, step)

    def finish(self) -> tuple[Array, list[Step]]:
        """The memory, and the steps that work on it."""
        memory = self._values[: self._size + WIDTH].copy()
        return memory, [step(memory) for step in self._steps]
