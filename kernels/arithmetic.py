"""The vector machine's Arithmetic instructions, with which it evaluates a model's expressions."""

import math
from typing import NamedTuple

from . import instructions as ops
from . import vectors
from .instructions import Arithmetic, Program, decode
from .jit import inlined, kernel
from .simd import (
    Pointer,
    Vector,
    advance,
    all_at_most,
    call_address,
    floor,
    fma,
    if_equal,
    if_less,
    load,
    magnitude,
    pointer,
    root,
    splat,
    store,
)

VANISHED = 38.0  # standard deviations, past which the bell is below the least double


class Machine(NamedTuple):
    """A Program as bare addresses, which cost nothing to pass from one compiled routine to another."""

    code: Pointer
    rows: int
    memory: Pointer
    callback: int


@inlined
def machine_for(program: Program) -> Machine:
    return Machine(pointer(program.code), len(program.code), pointer(program.memory), program.callback)


@inlined
def _vector_operation(op: int, a: Vector, b: Vector, c: Vector) -> Vector:
    zero = splat(0.0)
    one = splat(1.0)
    if op == ops.SUB:
        return a - b
    if op == ops.EXP:
        return vectors.exp(a)
    if op == ops.LOGISTIC:
        return one / (one + vectors.exp(zero - a))
    if op == ops.SQRT:
        return root(a)
    if op == ops.ABS:
        return magnitude(a)
    if op == ops.FLOOR:
        return floor(a)
    if op == ops.MIN:  # NaN if either is, as in NumPy
        return if_equal(a, a, if_less(a, b, a, b), a)
    if op == ops.MAX:
        return if_equal(a, a, if_less(b, a, a, b), a)
    if op == ops.LESS:
        return if_less(a, b, one, zero)
    if op == ops.LESS_EQUAL:
        return if_less(a, b, one, if_equal(a, b, one, zero))
    if op == ops.EQUAL:
        return if_equal(a, b, one, zero)
    return if_equal(a, zero, c, b)  # WHERE


@inlined
def _lane_operation(op: int, a: float, b: float, table: Pointer) -> float:
    if op == ops.LOG:
        return math.log(a)
    if op == ops.POW:
        return a**b
    if op == ops.SIN:
        return math.sin(a)
    if op == ops.COS:
        return math.cos(a)
    if op == ops.TANH:
        return math.tanh(a)
    if op == ops.PNORM:
        return 0.5 * math.erfc(-a * math.sqrt(0.5))
    if op == ops.LGAMMA:
        return math.lgamma(a)
    if 0 <= a < b and a == int(a):  # LOOKUP
        return table[int(a)]
    return math.nan


@inlined
def _operands(memory: Pointer, instruction: Arithmetic, i: int) -> tuple[Vector, Vector, Vector]:
    """Elements i to i + 7 of a, b and c. One that the operation does not use is never loaded."""
    a = load(memory, instruction.a + i * instruction.a_stride)
    b = load(memory, instruction.b + i * instruction.b_stride)
    c = load(memory, instruction.c + i * instruction.c_stride)
    return a, b, c


@inlined
def _lane_by_lane(memory: Pointer, instruction: Arithmetic, length: int) -> None:
    target = advance(memory, instruction.target)
    table = advance(memory, instruction.c)
    for i in range(length):
        # An operand without a stride is one vector, whose lanes may differ.
        a = memory[instruction.a + (i if instruction.a_stride else i & 7)]
        b = memory[instruction.b + (i if instruction.b_stride else i & 7)]
        target[i] = _lane_operation(instruction.op, a, b, table)
    if length == 1:
        store(target, 0, splat(target[0]))


@inlined
def _standardised(memory: Pointer, instruction: Arithmetic, i: int) -> Vector:
    """How many standard deviations a bell's argument lies from its centre."""
    at, centre, inverse_width = _operands(memory, instruction, i)
    return (at - centre) * inverse_width


@inlined
def _bells(memory: Pointer, instruction: Arithmetic, length: int) -> None:
    """Two vectors at a time, so that their long chains of operations overlap."""
    for i in range(0, length, 16):
        j = i + 8 if i + 8 < length else i
        first = vectors.bell(_standardised(memory, instruction, i))
        second = vectors.bell(_standardised(memory, instruction, j))
        store(memory, instruction.target + j, second)
        store(memory, instruction.target + i, first)


@inlined
def _cell_bells(memory: Pointer, instruction: Arithmetic, length: int) -> None:
    """By the cheapest formula that is exact to rounding, which depends on the cell's width in standard deviations."""
    for i in range(0, length, 8):
        target = advance(memory, instruction.target + i)
        inverse_width = advance(memory, instruction.c + i * instruction.c_stride)
        half_cell = advance(memory, instruction.d + i * instruction.d_stride)
        z = magnitude(_standardised(memory, instruction, i))
        half = magnitude(load(half_cell, 0) * load(inverse_width, 0))
        spread = half * (z + splat(3.0))
        if all_at_most(spread, splat(vectors.FOUR_TERMS_SERVE)):
            store(target, 0, vectors.narrow_cell_bell(z, half, 4))
        elif all_at_most(splat(VANISHED), z - half):
            store(target, 0, splat(0.0))
        elif all_at_most(spread, splat(vectors.EIGHT_TERMS_SERVE)):
            store(target, 0, vectors.narrow_cell_bell(z, half, 8))
        else:
            store(target, 0, z)
            for k in range(8):
                target[k] = vectors.wide_cell_bell(target[k], abs(half_cell[k] * inverse_width[k]))


@kernel
def run_arithmetic(machine: Machine, start: int, stop: int, length: int) -> int:
    """Do the Arithmetic instructions in rows `start` to `stop`, and return a status.

    A `length` above 0 takes the place of each instruction's own.
    """
    memory = machine.memory
    for row in range(start, stop):
        instruction = decode(Arithmetic, machine.code, row)
        op = instruction.op
        count = length if length else instruction.length
        target = advance(memory, instruction.target)
        # The four commonest have loops of their own, with no branch inside.
        if op == ops.MUL:
            for i in range(0, count, 8):
                a, b, c = _operands(memory, instruction, i)
                store(target, i, a * b)
        elif op == ops.ADD:
            for i in range(0, count, 8):
                a, b, c = _operands(memory, instruction, i)
                store(target, i, a + b)
        elif op == ops.FMA:
            for i in range(0, count, 8):
                a, b, c = _operands(memory, instruction, i)
                store(target, i, fma(a, b, c))
        elif op == ops.DIV:
            for i in range(0, count, 8):
                a, b, c = _operands(memory, instruction, i)
                store(target, i, a / b)
        elif op < ops.LOG:
            for i in range(0, count, 8):
                a, b, c = _operands(memory, instruction, i)
                store(target, i, _vector_operation(op, a, b, c))
        elif op < ops.BELL:
            _lane_by_lane(memory, instruction, count)
        elif op == ops.BELL:
            _bells(memory, instruction, count)
        elif op == ops.CELL_BELL:
            _cell_bells(memory, instruction, count)
        elif call_address(machine.callback, row):
            return ops.CALL_FAILED
    return ops.OK
