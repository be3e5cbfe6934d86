"""Loops that go round only once or twice, within a loop that must be quick.

LLVM prepares any loop for many rounds: it unrolls it, and gives each address in it a counter of its own. For a short
loop that costs several times the work itself. It cannot do so if the loop's counter goes through `hidden`.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .jit import inlined
from .simd import Pointer, Vector, advance, fma, load, splat, store
from .vectors import eight_columns

llvm.initialize_native_asmparser()


def _hidden(_: Any, number: Any) -> Any:
    """The same integer, of which the compiler then knows nothing. It passes through assembly that is empty."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.asm(kind, "", "=r,0", values, side_effect=False)

    return types.int64(types.int64), emit


hidden: Any = intrinsic(_hidden)


@inlined
def combine(columns: Pointer, weights: Pointer, start: int, stop: int, result: Vector) -> Vector:
    """As `vectors.combine`."""
    while start < stop:
        result = eight_columns(advance(columns, start * 8), advance(weights, start), result)
        start = hidden(start + 8)
    return result


@inlined
def add_scaled(source: Pointer, factor: float, target: Pointer, count: int) -> None:
    """As `vectors.add_scaled`."""
    at = 0
    while at < count:
        store(target, at, fma(load(source, at), splat(factor), load(target, at)))
        at = hidden(at + 8)


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    """As `vectors.copy`."""
    at = 0
    while at < count:
        store(target, at, load(source, at))
        at = hidden(at + 8)
