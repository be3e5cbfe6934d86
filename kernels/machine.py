"""A vector machine that evaluates a model's expressions, so that one cached routine serves every model.

An instruction is a row of WIDTH integers: operation, length, target, four operands, and the operands' four strides.
Target and operands are offsets into one array of doubles. A scalar fills eight lanes and has stride 0; its
instructions have length 1. No text of a model ever becomes code.
"""

import math

import numpy as np

from . import tiles, vectors
from .jit import inlined, kernel
from .simd import (
    FLUSH_SUBNORMALS,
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
    prefetch,
    root,
    set_float_mode,
    splat,
    store,
)

WIDTH = 11
CHUNK = 64  # source cells evaluated together in a kernel

# Whole vectors at once
ADD, SUB, MUL, DIV, FMA, EXP, LOGISTIC, SQRT, ABS, FLOOR, MIN, MAX, LESS, LESS_EQUAL, EQUAL, WHERE = range(16)
# One lane at a time
LOG, POW, SIN, COS, TANH, PNORM, LGAMMA, LOOKUP = range(16, 24)
BELL, CELL_BELL, CALL = range(24, 27)
# Structure. Their operands are described where they are executed.
DOT, CLEAR, CHECK, GUARD, SELECT, MATRIX, KERNEL, INPUT = range(27, 35)

OK, INVALID, UNCHECKED, OVERFLOW, CALL_FAILED = range(5)


@inlined
def _vector_operation(op: int, a: Vector, b: Vector, c: Vector) -> Vector:
    zero, one = splat(0.0), splat(1.0)
    if op == SUB:
        return a - b
    if op == DIV:
        return a / b
    if op == EXP:
        return vectors.exp(a)
    if op == LOGISTIC:
        return one / (one + vectors.exp(zero - a))
    if op == SQRT:
        return root(a)
    if op == ABS:
        return magnitude(a)
    if op == FLOOR:
        return floor(a)
    if op == MIN:
        return if_equal(a, a, if_less(a, b, a, b), a)
    if op == MAX:
        return if_equal(a, a, if_less(b, a, a, b), a)
    if op == LESS:
        return if_less(a, b, one, zero)
    if op == LESS_EQUAL:
        return if_less(a, b, one, if_equal(a, b, one, zero))
    if op == EQUAL:
        return if_equal(a, b, one, zero)
    return if_equal(a, zero, c, b)


@inlined
def _lane_operation(op: int, a: float, b: float, table: Pointer) -> float:
    if op == LOG:
        return math.log(a)
    if op == POW:
        return a**b
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TANH:
        return math.tanh(a)
    if op == PNORM:
        return 0.5 * math.erfc(-a * math.sqrt(0.5))
    if op == LGAMMA:
        return math.lgamma(a)
    return table[int(a)] if 0 <= a < b and a == int(a) else math.nan


@kernel
def elementwise(code: Pointer, start: int, stop: int, memory: Pointer, length: int, callback: int) -> int:
    """Execute arithmetic instructions; a positive `length` overrides their own."""
    for row in range(start, stop):
        at = row * WIDTH
        op, n, out = code[at], length if length else code[at + 1], advance(memory, code[at + 2])
        a, b = advance(memory, code[at + 3]), advance(memory, code[at + 4])
        c, d = advance(memory, code[at + 5]), advance(memory, code[at + 6])
        sa, sb, sc, sd = code[at + 7], code[at + 8], code[at + 9], code[at + 10]
        if op == MUL:
            for i in range(0, n, 8):
                store(out, i, load(a, i * sa) * load(b, i * sb))
        elif op == ADD:
            for i in range(0, n, 8):
                store(out, i, load(a, i * sa) + load(b, i * sb))
        elif op == FMA:
            for i in range(0, n, 8):
                store(out, i, fma(load(a, i * sa), load(b, i * sb), load(c, i * sc)))
        elif op < LOG:
            for i in range(0, n, 8):
                store(out, i, _vector_operation(op, load(a, i * sa), load(b, i * sb), load(c, i * sc)))
        elif op < BELL:
            for i in range(n):
                out[i] = _lane_operation(op, a[i if sa else i & 7], b[i if sb else i & 7], c)
            if n == 1:
                store(out, 0, splat(out[0]))
        elif op == BELL:  # at a, centred on b, with inverse width c
            for i in range(0, n, 16):  # two at a time, so that their long chains overlap
                j = i + 8 if i + 8 < n else i
                first = vectors.bell((load(a, i * sa) - load(b, i * sb)) * load(c, i * sc))
                store(out, j, vectors.bell((load(a, j * sa) - load(b, j * sb)) * load(c, j * sc)))
                store(out, i, first)
        elif op == CELL_BELL:  # the same, averaged over a ± d
            for i in range(0, n, 8):
                z = magnitude((load(a, i * sa) - load(b, i * sb)) * load(c, i * sc))
                half = magnitude(load(d, i * sd) * load(c, i * sc))
                if all_at_most(half * (z + splat(3.0)), splat(0.04)):
                    store(out, i, vectors.narrow_cell_bell(z, half, 4))
                elif all_at_most(splat(38.0), z - half):
                    store(out, i, splat(0.0))
                elif all_at_most(half * (z + splat(3.0)), splat(0.5)):
                    store(out, i, vectors.narrow_cell_bell(z, half, 8))
                else:
                    store(out, i, z)
                    for k in range(8):
                        out[i + k] = vectors.wide_cell_bell(out[i + k], abs(d[i * sd + k] * c[i * sc + k]))
        elif call_address(callback, row):
            return CALL_FAILED
    return OK


@inlined
def _sweep(code: Pointer, row: int, memory: Pointer, callback: int, matrix: Pointer, across: int, down: int) -> int:
    """Evaluate a kernel, CHUNK sources by eight targets at a time.

    The KERNEL row holds: sources, a vector over targets, a vector over sources, targets, the body's result, the
    counts of source INPUT rows, target INPUT rows and body rows that follow it, and whether entries may be negative.
    Without strides, the kernel times the second vector goes into the first. With them, the entries are scaled by
    both vectors and stored in `matrix`, `across` apart for each source and `down` for each eight targets.
    """
    at = row * WIDTH
    sources, out, x = code[at + 1], advance(memory, code[at + 2]), advance(memory, code[at + 3])
    targets, entries = code[at + 4], advance(memory, code[at + 5])
    target_inputs = row + 1 + code[at + 6]
    body = target_inputs + code[at + 7]
    lowest = poison = splat(0.0)
    for first in range(0, sources, CHUNK):
        count = min(CHUNK, sources - first)
        for link in range((row + 1) * WIDTH, target_inputs * WIDTH, WIDTH):
            register, values = advance(memory, code[link + 2]), advance(memory, code[link + 3] + first)
            for j in range(count):
                store(register, j * 8, splat(values[j]))
        for panel in range(0, targets, 8):
            for link in range(target_inputs * WIDTH, body * WIDTH, WIDTH):
                store(memory, code[link + 2], load(memory, code[link + 3] + panel))
            if elementwise(code, body, body + code[at + 8], memory, count * 8, callback):
                return CALL_FAILED
            if across:
                weights, place = load(out, panel), advance(matrix, first * across + (panel >> 3) * down)
                for j in range(count):
                    entry = load(entries, j * 8) * splat(x[first + j]) * weights
                    prefetch(place, j * across + down)
                    store(place, j * across, entry)
                    lowest, poison = if_less(entry, lowest, entry, lowest), fma(entry, splat(0.0), poison)
            else:
                for j in range(0 if code[at + 9] else count):
                    lowest = if_less(load(entries, j * 8), lowest, load(entries, j * 8), lowest)
                for j in range(count, (count + 7) & ~7):
                    store(entries, j * 8, splat(0.0))
                before = load(out, panel) if first else splat(0.0)
                store(out, panel, vectors.combine(entries, advance(x, first), 0, count, before))
    return OK if all_at_most(splat(0.0), poison if code[at + 9] else poison + lowest) else INVALID


@kernel
def fill_matrix(code: np.ndarray, memory: np.ndarray, callback: int, matrix: np.ndarray, across: int, down: int) -> int:
    """Store the kernel whose KERNEL row opens `code`. INVALID if an entry is not finite, or negative without leave."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    status = _sweep(pointer(code), 0, pointer(memory), callback, pointer(matrix), across, down)
    set_float_mode(mode)
    return status


@inlined
def _choose(keys: Pointer, wanted: Pointer, width: int, count: int) -> int:
    for choice in range(count):
        same = True
        for k in range(width):
            same &= keys[choice * width + k] == wanted[k * 8]
        if same:
            return choice
    return -1


@inlined
def execute(
    code: Pointer, rows: int, memory: Pointer, callback: int, values: Pointer, columns: Pointer, peaks: Pointer,
    panels: Pointer, backwards: bool,
) -> int:  # fmt: skip
    """Run a whole program once, and return its status."""
    row = choice = 0
    while row < rows:
        at = row * WIDTH
        op, n, out = code[at], code[at + 1], advance(memory, code[at + 2])
        a, b = advance(memory, code[at + 3]), advance(memory, code[at + 4])
        status = OK
        if op <= CALL:
            stop = row + 1
            while stop < rows and code[stop * WIDTH] <= CALL:
                stop += 1
            status, row = elementwise(code, row, stop, memory, 0, callback), stop - 1
        elif op == DOT:
            store(out, 0, splat(vectors.dot(a, b, n)))
        elif op == CLEAR:
            vectors.fill(out, 0.0, n)
        elif op in (CHECK, GUARD):  # every value of a lies from b[0] to b[1]
            for i in range(0, n, 8):
                if not (all_at_most(splat(b[0]), load(a, i)) and all_at_most(load(a, i), splat(b[1]))):
                    status = INVALID if op == CHECK else UNCHECKED
        elif op == SELECT:  # find the scalars from b among n keys from a; if they are there, jump
            choice = _choose(a, b, code[at + 5], n)
            if choice >= 0:
                row += code[at + 6]
        elif op == MATRIX:  # n panels times a, with scratch b. Then: first panel, columns, skip, chosen by SELECT
            if choice >= 0 or not code[at + 8]:
                first = code[at + 5] + code[at + 8] * choice * n
                tiles.multiply(
                    values, columns, peaks, panels, first, n, a, code[at + 6], out, b, code[at + 7] != 0, backwards
                )
        else:
            if memory[code[at + 10]]:  # another instruction does its work this time; offset 0 always holds 0
                vectors.fill(out, 0.0, code[at + 4])
            else:
                status = _sweep(code, row, memory, callback, memory, 0, 0)
            row += code[at + 6] + code[at + 7] + code[at + 8]
        if status:
            return status
        row += 1
    return OK
