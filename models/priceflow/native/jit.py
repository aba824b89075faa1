"""Numba's compiler, and a vector of eight floats that it keeps in registers.

Numba does not vectorise loops as short as a row of a panel. These operations emit LLVM vector
instructions, which LLVM maps to whatever the processor has.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, models, register_model

from priceflow.native.cache import keep_on_disk
from priceflow.native.calls import ARRAYS, ROUTINE
from priceflow.validation.errors import InputError

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, but priceflow's kernels run only as machine code. Unset it")

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
# Sums may be reordered, but NaN and infinity keep their meaning.
_FLAGS = ("contract", "reassoc", "nsz")
_OPTIONS = {"fastmath": set(_FLAGS), "error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk if there is anywhere to write it."""
    compiled = numba.njit(**_OPTIONS, forceinline=True)(function)
    keep_on_disk(compiled, function)
    return compiled


def routine(function: Callable[..., None]) -> Callable[[], Any]:
    """Like `kernel`, for a function of a count and six addresses. Calling the result gives the routine to `bind`."""

    @cache
    def compiled() -> Any:
        signature = types.void(*[types.int64] * (1 + ARRAYS))
        code = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(_OPTIONS))
        keep_on_disk(code, function)
        code.compile()
        entry = ROUTINE(code.address)
        vars(entry)["code"] = code  # it owns the machine code
        return entry

    return compiled


def _viewer(number: Any) -> Any:
    """For a routine: a function of an address and a count that gives the array of this kind of number there."""
    kind = types.Array(number, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, count = arguments
        array = context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, number.bitwidth // 8)
        data = builder.inttoptr(address, array.data.type)
        context.populate_array(array, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()  # noqa: SLF001

    return intrinsic(lambda _, address, count: (kind(types.int64, types.int64), emit))


floats = _viewer(types.float64)
integers = _viewer(types.int64)
indices = _viewer(types.uint64)
short_indices = _viewer(types.uint32)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="priceflow_lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = Lanes()


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Entries 8·row to 8·row + 7 of a contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, array, *arguments), align=8)

    return _LANES(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.int64, _LANES), emit


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, value: Any) -> Any:
    """total + scale · value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_splat(builder, arguments[1]), arguments[2], flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _LANES(_LANES, types.float64, _LANES), emit


@intrinsic
def dot(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        total = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{WIDTH}f64")
        return builder.call(total, [ir.DoubleType()(-0.0), builder.fmul(*arguments)], fastmath=_FLAGS)

    return types.float64(_LANES, _LANES), emit
