"""The vector machine with a replicate in each lane, so that eight share each instruction and each stored matrix.

A *wide* program is an ordinary one in which every number of the memory has become a vector. Its Arithmetic is run by
the same routine. Its sums are made in the order of `machine`, so each lane gets the very bits that it would get there.

It takes only plain steps. A lane that fails a test, comes near to failing, or needs a kernel to be evaluated is
*declined*, and `machine` must take that step.
"""

import numpy as np

from . import instructions as ops
from . import vectors
from .arithmetic import Machine, run_arithmetic
from .instructions import (
    Arithmetic,
    Check,
    Clear,
    Dot,
    Instruction,
    Kernel,
    Matrix,
    Skip,
    Smooth,
    decode,
)
from .jit import inlined
from .machine import NEAR_UNDERFLOW
from .simd import (
    LANES,
    Pointer,
    Vector,
    advance,
    all_at_most,
    fma,
    if_equal,
    if_less,
    load,
    magnitude,
    pointer,
    splat,
    store,
)
from .tiles import NEGLIGIBLE, REMOTE, Tiles

CLEARLY = 0.999  # the share of a tolerance within which a test passes in whatever order its sums are rounded

# The fields of each record that are offsets into the widened memory, or lengths there
_WIDENED = {
    Arithmetic: ("length", "target", "a", "b", "c", "d"),
    Dot: ("target", "b"),
    Clear: ("length", "target"),
    Check: ("length", "values", "ends"),
    Smooth: ("counts", "tolerance"),
    Skip: ("value", "most"),
    Matrix: ("target", "vector", "scratch", "columns"),
    Kernel: ("unless",),
}
# Those of constants that all lanes read from one place. A copy of the ordinary memory follows the widened one for them.
_SHARED = {Dot: ("a",), Smooth: ("extents", "highest_terms")}
GROWTH = LANES + 1  # of the memory


def can_widen(instructions: list[Instruction]) -> bool:
    """Not if lanes could differ in their matrix or kernel, nor with a SCATTER or a call of Python.

    CELL_BELL would choose one formula for all the lanes.
    """
    row = 0
    while row < len(instructions):
        instruction = instructions[row]
        if instruction.op in (ops.SELECT, ops.NORMAL, ops.SCATTER, ops.CALL, ops.CELL_BELL):
            return False
        if isinstance(instruction, Kernel):
            if instruction.unless == ops.NOWHERE:
                return False
            row += instruction.source_inputs + instruction.target_inputs + instruction.body_length
        row += 1
    return True


def widened(instructions: list[Instruction], memory: np.ndarray, wide_memory: np.ndarray) -> np.ndarray:
    """Fill the memory of the wide program, which is GROWTH times as long, and return its table."""
    shared = LANES * len(memory)
    wide_memory[:shared] = np.repeat(memory, LANES)
    wide_memory[shared:] = memory
    wide = []
    for instruction in instructions:
        fields = {field: LANES * getattr(instruction, field) for field in _WIDENED.get(type(instruction), ())}
        fields |= {field: shared + getattr(instruction, field) for field in _SHARED.get(type(instruction), ())}
        if isinstance(instruction, Arithmetic) and instruction.op == ops.LOOKUP:
            fields["c"] = shared + instruction.c
        wide.append(instruction._replace(**fields))
    return ops.encode(wide)


@inlined
def _total(x: Pointer) -> Vector:
    """Of eight vectors, in the order in which `simd.total` adds the lanes of one."""
    evens = (load(x, 0) + load(x, 32)) + (load(x, 16) + load(x, 48))
    odds = (load(x, 8) + load(x, 40)) + (load(x, 24) + load(x, 56))
    return evens + odds


@inlined
def _total_magnitude(x: Pointer) -> Vector:
    """The same, of their absolute values."""
    evens = (magnitude(load(x, 0)) + magnitude(load(x, 32))) + (magnitude(load(x, 16)) + magnitude(load(x, 48)))
    odds = (magnitude(load(x, 8)) + magnitude(load(x, 40))) + (magnitude(load(x, 24)) + magnitude(load(x, 56)))
    return evens + odds


@inlined
def _strand(a: Pointer, b: Pointer, first: int, length: int) -> Vector:
    """The sum that `vectors.dot` makes in one of its lanes."""
    even = odd = splat(0.0)
    for i in range(first, length, 8):
        even, odd = odd, fma(splat(a[i]), load(b, 8 * i), even)
    return even + odd


@inlined
def _dot(memory: Pointer, dot: Dot) -> None:
    """The scalar `target` has room for eight vectors, which serves for the strands."""
    sums = advance(memory, dot.target)
    for k in range(8):
        store(sums, 8 * k, _strand(advance(memory, dot.a), advance(memory, dot.b), k, dot.length))
    store(sums, 0, _total(sums))


@inlined
def _unless_at_most(a: Vector, b: Vector, declined: Vector) -> Vector:
    """Decline the lanes in which a is above b, or either is NaN."""
    return if_less(a, b, declined, if_equal(a, b, declined, splat(1.0)))


@inlined
def _check(memory: Pointer, check: Check, declined: Vector) -> Vector:
    low = load(memory, check.ends)
    high = load(memory, check.ends + 8)
    for i in range(0, check.length, 8):
        values = load(memory, check.values + i)
        if not (all_at_most(low, values) and all_at_most(values, high)):
            declined = _unless_at_most(low, values, _unless_at_most(values, high, declined))
    return declined


@inlined
def _check_smooth(memory: Pointer, test: Smooth, declined: Vector) -> Vector:
    counts = advance(memory, test.counts)
    terms = advance(memory, test.highest_terms)
    roughness = splat(0.0)
    for piece in range(test.piece_count):
        own = advance(counts, 8 * int(memory[test.extents + 2 * piece]))
        length = int(memory[test.extents + 2 * piece + 1])
        highest = second = other_highest = other_second = splat(0.0)
        for i in range(0, length, 2):
            highest = fma(load(own, 8 * i), splat(terms[i]), highest)
            second = fma(load(own, 8 * i), splat(terms[length + i]), second)
            other_highest = fma(load(own, 8 * i + 8), splat(terms[i + 1]), other_highest)
            other_second = fma(load(own, 8 * i + 8), splat(terms[length + i + 1]), other_second)
        roughness = roughness + magnitude(highest + other_highest) + magnitude(second + other_second)
        terms = advance(terms, 2 * length)
    size = l1_norms(counts, test.length)
    allowed = fma(load(memory, test.tolerance), size, splat(NEAR_UNDERFLOW))
    return _unless_at_most(roughness, allowed * splat(CLEARLY), declined)


@inlined
def l1_norms(x: Pointer, count: int) -> Vector:
    """Of each lane of so many vectors, summed in no particular order."""
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    in_fours = count & ~3
    for i in range(0, 8 * in_fours, 32):
        sum0, sum1 = sum0 + magnitude(load(x, i)), sum1 + magnitude(load(x, i + 8))
        sum2, sum3 = sum2 + magnitude(load(x, i + 16)), sum3 + magnitude(load(x, i + 24))
    for i in range(in_fours, count):
        sum0 = sum0 + magnitude(load(x, 8 * i))
    return (sum0 + sum1) + (sum2 + sum3)


@inlined
def _tile_row(tile: Pointer, row: int, x: Pointer) -> Vector:
    """One row of a tile times eight vectors, in the order of `vectors.eight_columns`."""
    even = splat(tile[row]) * load(x, 0)
    odd = splat(tile[row + 8]) * load(x, 8)
    for j in range(16, 64, 16):
        even = fma(splat(tile[row + j]), load(x, j), even)
        odd = fma(splat(tile[row + j + 8]), load(x, j + 8), odd)
    return even + odd


@inlined
def _add_tile(stored: Tiles, number: int, x: Pointer, rows: tuple[Vector, ...]) -> tuple[Vector, ...]:
    tile = advance(pointer(stored.values), 64 * number)
    x = advance(x, 8 * pointer(stored.columns)[number])
    return (
        rows[0] + _tile_row(tile, 0, x),
        rows[1] + _tile_row(tile, 1, x),
        rows[2] + _tile_row(tile, 2, x),
        rows[3] + _tile_row(tile, 3, x),
        rows[4] + _tile_row(tile, 4, x),
        rows[5] + _tile_row(tile, 5, x),
        rows[6] + _tile_row(tile, 6, x),
        rows[7] + _tile_row(tile, 7, x),
    )


@inlined
def _least(rows: tuple[Vector, ...]) -> Vector:
    smallest = rows[0]
    for row in rows:
        smallest = if_less(row, smallest, row, smallest)
    return smallest


@inlined
def _multiply(stored: Tiles, matrix: Matrix, memory: Pointer) -> None:
    """Each lane passes over the tiles that `tiles.multiply` would pass over."""
    x = advance(memory, matrix.vector)
    x_sums = advance(memory, matrix.scratch)
    zero = splat(0.0)
    x_total = zero
    if matrix.skips_faint:
        for column in range(0, matrix.columns, 64):
            store(x_sums, column >> 3, _total_magnitude(advance(x, column)))
            x_total = x_total + load(x_sums, column >> 3)

    for index in range(matrix.panel_count):
        panel = stored.panels[matrix.first_panel + index]
        rows = (zero, zero, zero, zero, zero, zero, zero, zero)
        first_in_doubt = panel.faint if matrix.skips_faint else panel.end
        for tile in range(panel.strong, first_in_doubt):
            rows = _add_tile(stored, tile, x, rows)
        negligible = splat(NEGLIGIBLE) * _least(rows)
        end = panel.remote if all_at_most(splat(REMOTE) * x_total, negligible) else panel.end
        for tile in range(first_in_doubt, end):
            most = splat(pointer(stored.peaks)[tile]) * load(x_sums, pointer(stored.columns)[tile])
            if not all_at_most(most, negligible):
                rows = _where_less(negligible, most, _add_tile(stored, tile, x, rows), rows)
        place = matrix.target + 64 * index
        for row in rows:
            store(memory, place, load(memory, place) + row)
            place += 8


@inlined
def _where_less(a: Vector, b: Vector, yes: tuple[Vector, ...], no: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return (
        if_less(a, b, yes[0], no[0]),
        if_less(a, b, yes[1], no[1]),
        if_less(a, b, yes[2], no[2]),
        if_less(a, b, yes[3], no[3]),
        if_less(a, b, yes[4], no[4]),
        if_less(a, b, yes[5], no[5]),
        if_less(a, b, yes[6], no[6]),
        if_less(a, b, yes[7], no[7]),
    )


@inlined
def execute_wide(machine: Machine, stored: Tiles) -> Vector:
    """Run a wide program once. Returns 1 in each lane that is declined, and 0 in the others."""
    memory = machine.memory
    declined = splat(0.0)
    row = 0
    while row < machine.rows:
        op = machine.code[row * ops.WIDTH]
        next_row = row + 1
        if op <= ops.CALL:
            while next_row < machine.rows and machine.code[next_row * ops.WIDTH] <= ops.CALL:
                next_row += 1
            run_arithmetic(machine, row, next_row, 0)
        elif op == ops.DOT:
            _dot(memory, decode(Dot, machine.code, row))
        elif op == ops.CLEAR:
            clear = decode(Clear, machine.code, row)
            vectors.clear(advance(memory, clear.target), advance(memory, ops.NOWHERE), clear.length)
        elif op in (ops.CHECK, ops.GUARD):
            declined = _check(memory, decode(Check, machine.code, row), declined)
        elif op == ops.SMOOTH:
            declined = _check_smooth(memory, decode(Smooth, machine.code, row), declined)
        elif op == ops.SKIP:
            skip = decode(Skip, machine.code, row)
            if all_at_most(load(memory, skip.value), load(memory, skip.most)):
                next_row += skip.jump
        elif op == ops.MATRIX:
            _multiply(stored, decode(Matrix, machine.code, row), memory)
        else:  # a KERNEL, whose result stays 0 from the start
            header = decode(Kernel, machine.code, row)
            declined = if_equal(load(memory, header.unless), splat(0.0), splat(1.0), declined)
            next_row += header.source_inputs + header.target_inputs + header.body_length
        row = next_row
    return declined
