"""Numba's compiler, for two kinds of function: a kernel takes arrays, and a routine takes their addresses."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from priceflow.native.cache import keep_on_disk
from priceflow.native.calls import ARRAYS, ROUTINE
from priceflow.validation.errors import InputError

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, but priceflow's kernels run only as machine code. Unset it")

# The floats in a row of a panel, and in a vector of `lanes`.
WIDTH = 8
# Sums may be reordered, but NaN and infinity keep their meaning.
FAST_MATH = ("contract", "reassoc", "nsz")
# Without Numba's runtime (`_nrt`), a kernel counts no references and cannot allocate.
_OPTIONS = {"fastmath": set(FAST_MATH), "error_model": "numpy", "_nrt": False}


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
        entry: Any = ROUTINE(code.address)
        entry.code = code  # it owns the machine code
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

    @intrinsic
    def view(_: Any, address: Any, count: Any) -> Any:
        return kind(types.int64, types.int64), emit

    return view


floats = _viewer(types.float64)
integers = _viewer(types.int64)
indices = _viewer(types.uint64)
short_indices = _viewer(types.uint32)
