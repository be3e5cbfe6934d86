"""Vectors of eight doubles for Numba, which LLVM maps to whatever the processor has.

Explicit vectors fix the order of every sum, so a result never depends on where a loop starts or stops,
and they spare short loops the set-up code of the automatic vectoriser.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# These exist only in compiled code, so Python has no type for them.
Vector = Any  # eight doubles, each in its own *lane*
Pointer = Any  # the address of a number in an array; it is indexed like the array
Record = Any  # an element of a structured array, whose fields are its attributes

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_DOUBLES = ir.VectorType(_DOUBLE, LANES)
_INT64S = ir.VectorType(_INT64, LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_X86 = platform.machine().lower() in ("x86_64", "amd64")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float64x8")


_vector = _VectorType()
_pointer = types.CPointer(types.float64)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _DOUBLES)


def _primitive(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)`, which writes LLVM's code, into a function that compiled code can call.

    The caller leaves out `builder`: it writes `load(base, at)`.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def handle(*_: Any) -> Any:
            raise TypeError(f"{emit.__name__} exists only in compiled code")

        def typer(_: Any) -> Any:
            # Numba reads the number of arguments from the function that it is given, so *args will not do.
            def one(a: Any) -> Any:
                return signature

            def two(a: Any, b: Any) -> Any:
                return signature

            def three(a: Any, b: Any, c: Any) -> Any:
                return signature

            def four(a: Any, b: Any, c: Any, d: Any) -> Any:
                return signature

            return (one, two, three, four)[len(signature.args) - 1]

        type_callable(handle)(typer)
        lower_builtin(handle, *signature.args)(lambda context, builder, _, values: emit(builder, *values))
        return handle

    return define


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    full = f"llvm.{name}.{'v8f64' if kind == _DOUBLES else 'f64'}"
    declared = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(values)), full)
    return builder.call(declared, values)


def _shuffle(builder: Any, a: Any, order: list[int], b: Any = None) -> Any:
    """Lanes 8 and up are those of b, or 0."""
    b = ir.Constant(_DOUBLES, None) if b is None else b
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, LANES), order))


def _address(builder: Any, base: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(base, [at]), _DOUBLES.as_pointer())


def _fold(builder: Any, a: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        a = combine(a, _shuffle(builder, a, [i ^ step for i in range(LANES)]))
    return builder.extract_element(a, _INT32(0))


def _overload(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(function, _vector, _vector)(lambda context, builder, _, values: emit(builder, *values))


for _operator, _method in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _overload(getattr(operator, _operator), getattr(ir.IRBuilder, _method))


def _first_element(_: Any, array: Any) -> Any:
    """The address of an array's first element."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


pointer: Any = intrinsic(_first_element)


@_primitive(_pointer(_pointer, types.int64))
def advance(builder: Any, base: Any, count: Any) -> Any:
    """The address `count` numbers further on."""
    return builder.gep(base, [count])


@_primitive(_vector(_pointer, types.int64))
def load(builder: Any, base: Any, at: Any) -> Any:
    """The eight numbers from base[at] on."""
    return builder.load(_address(builder, base, at), align=8)


@_primitive(types.int64(_pointer, types.int64, _vector))
def store(builder: Any, base: Any, at: Any, a: Any) -> Any:
    """Write eight numbers from base[at] on."""
    builder.store(a, _address(builder, base, at), align=8)
    return at


@_primitive(types.int64(_pointer, types.int64))
def prefetch(builder: Any, base: Any, at: Any) -> Any:
    """Ask for a place to be brought into the cache. It need not exist."""
    address = builder.bitcast(builder.gep(base, [at]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    declared = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(declared, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, into every level, as data
    return at


@_primitive(types.int64(_pointer, _pointer))
def transpose(builder: Any, source: Any, target: Any) -> Any:
    """Copy eight adjacent vectors, turning rows into columns. The source may be the target."""
    rows = [builder.load(_address(builder, source, _INT64(LANES * i)), align=8) for i in range(LANES)]
    for bit in (1, 2, 4):
        orders = [[(j & ~bit) + half + LANES * bool(j & bit) for j in range(LANES)] for half in (0, bit)]
        rows = [_shuffle(builder, rows[i & ~bit], orders[bool(i & bit)], rows[i | bit]) for i in range(LANES)]
    for i, row in enumerate(rows):
        builder.store(row, _address(builder, target, _INT64(LANES * i)), align=8)
    return _INT64(0)


@_primitive(_vector(types.float64))
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    return _shuffle(builder, builder.insert_element(ir.Constant(_DOUBLES, None), value, _INT32(0)), [0] * LANES)


@_primitive(types.float64(_vector, types.int64))
def lane(builder: Any, a: Any, index: Any) -> Any:
    """One number of a vector."""
    return builder.extract_element(a, index)


@_primitive(_vector(_vector, types.int64, _vector))
def with_lane(builder: Any, a: Any, index: Any, b: Any) -> Any:
    """`a`, but for one lane, which is that of `b`."""
    chosen = builder.bitcast(builder.trunc(builder.shl(_INT64(1), index), ir.IntType(LANES)), _FLAGS)
    return builder.select(chosen, b, a)


@_primitive(_vector(_vector, _vector, _vector))
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once where the processor can."""
    return _llvm(builder, "fmuladd", a, b, c)


@_primitive(types.float64(types.float64, types.float64, types.float64))
def scalar_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "fmuladd", a, b, c)


@_primitive(_vector(_vector))
def root(builder: Any, a: Any) -> Any:
    return _llvm(builder, "sqrt", a)


@_primitive(_vector(_vector))
def magnitude(builder: Any, a: Any) -> Any:
    return _llvm(builder, "fabs", a)


@_primitive(_vector(_vector))
def floor(builder: Any, a: Any) -> Any:
    return _llvm(builder, "floor", a)


@_primitive(_vector(_vector, _vector, _vector, _vector))
def if_less(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """In each lane: `yes` if a < b, and `no` otherwise, or if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


@_primitive(_vector(_vector, _vector, _vector, _vector))
def if_equal(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """In each lane: `yes` if a == b, and `no` otherwise, or if either is NaN."""
    return builder.select(builder.fcmp_ordered("==", a, b), yes, no)


@_primitive(types.boolean(_vector, _vector))
def all_at_most(builder: Any, a: Any, b: Any) -> Any:
    """False if any lane is NaN."""
    mask = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("==", mask, ir.IntType(LANES)(-1))


@_primitive(types.float64(_vector))
def total(builder: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _fold(builder, a, builder.fadd)


@_primitive(types.float64(_vector))
def least(builder: Any, a: Any) -> Any:
    """The smallest lane."""
    return _fold(builder, a, lambda p, q: builder.select(builder.fcmp_ordered("<", p, q), p, q))


@_primitive(_vector(_vector))
def as_exponent(builder: Any, a: Any) -> Any:
    """Move the low bits of each lane into its exponent."""
    return builder.bitcast(builder.shl(builder.bitcast(a, _INT64S), ir.Constant(_INT64S, [52] * LANES)), _DOUBLES)


@_primitive(_vector(_vector))
def exponent(builder: Any, a: Any) -> Any:
    """floor(log2 a), for a above 0."""
    field = builder.lshr(builder.bitcast(a, _INT64S), ir.Constant(_INT64S, [52] * LANES))
    lifted = builder.bitcast(builder.or_(field, ir.Constant(_INT64S, [0x433 << 52] * LANES)), _DOUBLES)
    return builder.fsub(lifted, ir.Constant(_DOUBLES, [2.0**52 + 1023] * LANES))


@_primitive(types.int64(types.float64))
def to_bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INT64)


@_primitive(types.float64(types.uint64))
def from_bits(builder: Any, bits: Any) -> Any:
    return builder.bitcast(bits, _DOUBLE)


@_primitive(types.int64(types.int64, types.int64))
def call_address(builder: Any, address: Any, argument: Any) -> Any:
    """Call a C function from int64 to int64."""
    return builder.call(builder.inttoptr(address, ir.FunctionType(_INT64, [_INT64]).as_pointer()), [argument])


FLUSH_SUBNORMALS = 0x9FC0  # the default x86 control word, but with numbers below 2e-308 taken as 0: they are very slow


@_primitive(types.int64(types.int64))
def set_float_mode(builder: Any, mode: Any) -> Any:
    """Set this thread's x86 float control word and return the old one. Other processors have fast subnormals."""
    if not _X86:
        return mode
    slot = cgutils.alloca_once(builder, _INT32)
    address = builder.bitcast(slot, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
    before = builder.load(slot)
    builder.store(builder.trunc(mode, _INT32), slot)
    builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
    return builder.zext(before, _INT64)
