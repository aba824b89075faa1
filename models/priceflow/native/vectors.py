"""Writes loops over vectors of floats in LLVM's language, with Python's operators, and compiles them in milliseconds.

Numba would take seconds for each cost, and would not vectorise its exponentials and logarithms.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partialmethod
from typing import Any

from llvmlite import binding, ir

from priceflow.native.calls import ARRAYS, ROUTINE

_FLOAT = ir.DoubleType()
_WHOLE = ir.IntType(64)


class Vector:
    """Floats, 64-bit integers or truth values, one in each lane. A Python number beside one takes its type."""

    __array_ufunc__ = None

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.memo: dict[str, Vector] = {}

    def like(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return other
        kind = self.value.type
        return Vector(
            self.builder, kind([kind.element(float(other) if kind.element == _FLOAT else other)] * kind.count)
        )

    def _binary(self, floats: str, wholes: str, other: Any, swap: bool = False) -> "Vector":
        operands = [self.value, self.like(other).value][:: -1 if swap else 1]
        if self.value.type.element != _FLOAT:
            return Vector(self.builder, getattr(self.builder, wholes)(*operands))
        return Vector(self.builder, getattr(self.builder, floats)(*operands))

    def _compare(self, relation: str, other: Any) -> "Vector":
        return Vector(self.builder, self.builder.fcmp_ordered(relation, self.value, self.like(other).value))

    __add__ = __radd__ = partialmethod(_binary, "fadd", "add")
    __mul__ = __rmul__ = partialmethod(_binary, "fmul", "mul")
    __sub__ = partialmethod(_binary, "fsub", "sub")
    __rsub__ = partialmethod(_binary, "fsub", "sub", swap=True)
    __truediv__ = partialmethod(_binary, "fdiv", "")
    __rtruediv__ = partialmethod(_binary, "fdiv", "", swap=True)
    __and__ = partialmethod(_binary, "", "and_")
    __or__ = partialmethod(_binary, "", "or_")
    __xor__ = partialmethod(_binary, "", "xor")
    __lshift__ = partialmethod(_binary, "", "shl")
    __rshift__ = partialmethod(_binary, "", "ashr")
    __lt__ = partialmethod(_compare, "<")
    __le__ = partialmethod(_compare, "<=")
    __gt__ = partialmethod(_compare, ">")
    equals = partialmethod(_compare, "==")

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> "Vector":
        return Vector(self.builder, self.builder.not_(self.value))

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs")

    def _declared(self, name: str, kind: Any, count: int) -> Any:
        module = self.builder.module
        return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * count), name)

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        kind = self.value.type
        function = self._declared(f"llvm.{name}.v{kind.count}f64", kind, 1 + len(others))
        return Vector(self.builder, self.builder.call(function, [self.like(v).value for v in (self, *others)]))

    def lane_by_lane(self, name: str, *others: Any) -> "Vector":
        """A function of the C library."""
        builder = self.builder
        result = self.value
        function = self._declared(name, _FLOAT, 1 + len(others))
        for lane in map(_WHOLE, range(self.value.type.count)):
            arguments = [builder.extract_element(self.like(v).value, lane) for v in (self, *others)]
            result = builder.insert_element(result, builder.call(function, arguments), lane)
        return Vector(builder, result)

    def reread(self) -> "Vector":
        """The same bits, as integers if they were floats and as floats if they were integers."""
        kind = self.value.type
        other = ir.VectorType(_WHOLE if kind.element == _FLOAT else _FLOAT, kind.count)
        return Vector(self.builder, self.builder.bitcast(self.value, other))

    def where(self, true: Any, false: Any) -> "Vector":
        """Of a mask."""
        floats = Vector(self.builder, ir.VectorType(_FLOAT, self.value.type.count)(None))
        return Vector(self.builder, self.builder.select(self.value, floats.like(true).value, floats.like(false).value))

    def any(self) -> Any:
        whole = ir.IntType(self.value.type.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(self.value, whole), whole(0))


class Cell:
    """A vector that changes from one pass of a loop to the next."""

    def __init__(self, first: Vector) -> None:
        self._builder = builder = first.builder
        with builder.goto_entry_block():
            self._place = builder.alloca(first.value.type)
        self.set(first)

    def get(self) -> Vector:
        return Vector(self._builder, self._builder.load(self._place))

    def set(self, vector: Vector) -> None:
        self._builder.store(vector.value, self._place)


class Block:
    """The same `lanes` entries of each array that a loop was given. An array may have rows, laid end to end."""

    def __init__(self, builder: Any, lanes: int, first: Any) -> None:
        self.builder = builder
        self._kind = ir.VectorType(_FLOAT, lanes)
        self._first = first

    def _place(self, array: int, row: int) -> Any:
        builder = self.builder
        count, *arrays = self.builder.function.args
        entry = builder.add(self._first, builder.mul(count, _WHOLE(row)))
        return builder.bitcast(builder.gep(arrays[array], [entry]), self._kind.as_pointer())

    def load(self, array: int, row: int = 0) -> Vector:
        return Vector(self.builder, self.builder.load(self._place(array, row), align=8))

    def store(self, array: int, vector: Vector) -> None:
        self.builder.store(vector.value, self._place(array, 0), align=8)

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Vector], None]]:
        """Repeats what is written inside, until the mask given to the yielded function is empty."""
        builder = self.builder
        top = builder.append_basic_block()
        after = builder.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)

        def continue_while(mask: Vector) -> None:
            builder.cbranch(mask.any(), rest := builder.append_basic_block(), after)
            builder.position_at_end(rest)

        yield continue_while
        builder.branch(top)
        builder.position_at_end(after)


def compile_loop(body: Callable[[Block], None], lanes: int) -> Any:
    """A routine whose count is the arrays' length, which must be at least `lanes`. Its last two blocks may overlap."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WHOLE, *[_FLOAT.as_pointer()] * ARRAYS]), "loop")
    entry, top, end = (function.append_basic_block() for _ in range(3))
    builder = ir.IRBuilder(entry)
    last = builder.sub(function.args[0], _WHOLE(lanes))
    builder.branch(top)
    builder.position_at_end(top)
    first = builder.phi(_WHOLE)
    first.add_incoming(_WHOLE(0), entry)
    body(Block(builder, lanes, first))
    following = builder.add(first, _WHOLE(lanes))
    first.add_incoming(builder.select(builder.icmp_signed("<", following, last), following, last), builder.block)
    builder.cbranch(builder.icmp_signed("<", first, last), top, end)
    ir.IRBuilder(end).ret_void()

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    processor = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True, **processor)
    module.triple = machine.triple
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    compiled: Any = ROUTINE(engine.get_function_address("loop"))
    compiled.engine = engine  # it owns the machine code
    return compiled
