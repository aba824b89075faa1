"""A vector of eight floats that a kernel keeps in registers.

Numba does not vectorise loops as short as a row of a panel. These operations emit LLVM vector instructions, which LLVM
maps to whatever the processor has. Each is one of Numba's intrinsics: it is called with the types of its arguments, and
returns its signature together with a function that emits its instructions.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from priceflow.native.jit import FAST_MATH, WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """Numba's type for such a vector."""

    def __init__(self) -> None:
        super().__init__(name="priceflow_lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = Lanes()


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """The address of this row of eight entries."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _splat(builder: Any, scalar: Any) -> Any:
    """A vector with the scalar in every lane. A mask of zeros makes the shuffle copy the first lane to all."""
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


@intrinsic
def zeros(_: Any) -> Any:
    """A vector of zeros."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(_VECTOR, None)

    return _LANES(), emit


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Entries 8·row to 8·row + 7 of a contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, array, *arguments), align=8)

    return _LANES(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, number, values = arguments
        builder.store(values, _row(context, builder, array, target, number), align=8)

    return types.void(array, types.int64, _LANES), emit


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, value: Any) -> Any:
    """total + scale · value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, factor, vector = arguments
        product = builder.fmul(_splat(builder, factor), vector, flags=("contract",))
        return builder.fadd(start, product, flags=("contract",))

    return _LANES(_LANES, types.float64, _LANES), emit


@intrinsic
def dot(_: Any, left: Any, right: Any) -> Any:
    """The sum of the products of two vectors' lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double, _VECTOR])
        add_lanes = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{WIDTH}f64")
        products = builder.fmul(*arguments)
        return builder.call(add_lanes, [double(-0.0), products], fastmath=FAST_MATH)

    return types.float64(_LANES, _LANES), emit
