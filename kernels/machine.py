"""The vector machine: it runs a whole program, in the format of `instructions`."""

from typing import NamedTuple

import numpy as np

from . import instructions as ops
from . import tiles, vectors
from .arithmetic import Machine, machine_for, run_arithmetic
from .instructions import (
    SOURCES_AT_ONCE,
    Check,
    Clear,
    Dot,
    Input,
    Kernel,
    Matrix,
    Normal,
    Program,
    Scatter,
    Select,
    Skip,
    Smooth,
    decode,
)
from .jit import inlined, kernel
from .normal import apply_normal
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
    advance,
    all_at_most,
    fma,
    if_less,
    load,
    magnitude,
    pointer,
    prefetch,
    set_float_mode,
    splat,
    store,
    total,
)

NO_CHOICE = -1
NEAR_UNDERFLOW = 1e-290  # a roughness below it comes of numbers being flushed to 0


class Strides(NamedTuple):
    """How far apart a matrix holds its entries: for the next source, and for the next eight targets."""

    across: int
    down: int


@inlined
def _operation(machine: Machine, row: int) -> int:
    return machine.code[row * ops.WIDTH]


@inlined
def _set_sources(machine: Machine, row: int, first: int, count: int) -> None:
    """Fill the source registers of the kernel in `row`: a whole vector for each of `count` sources."""
    header = decode(Kernel, machine.code, row)
    for input_row in range(row + 1, row + 1 + header.source_inputs):
        source = decode(Input, machine.code, input_row)
        for j in range(count):
            store(machine.memory, source.register + 8 * j, splat(machine.memory[source.values + first + j]))


@inlined
def _evaluate_entries(machine: Machine, row: int, source_count: int, first_target: int) -> int:
    """Find the entries of the kernel in `row`, from the sources that are set to eight targets. Returns a status."""
    header = decode(Kernel, machine.code, row)
    first_input = row + 1 + header.source_inputs
    body = first_input + header.target_inputs
    for input_row in range(first_input, body):
        target = decode(Input, machine.code, input_row)
        store(machine.memory, target.register, load(machine.memory, target.values + first_target))
    return run_arithmetic(machine, body, body + header.body_length, 8 * source_count)


@inlined
def _apply_kernel(machine: Machine, row: int) -> int:
    """Multiply the kernel in `row` by its vector over the sources. Returns a status."""
    header = decode(Kernel, machine.code, row)
    entries = advance(machine.memory, header.entries)
    result = advance(machine.memory, header.by_target)
    lowest = splat(0.0)
    for first in range(0, header.source_count, SOURCES_AT_ONCE):
        count = min(SOURCES_AT_ONCE, header.source_count - first)
        amounts = advance(machine.memory, header.by_source + first)
        _set_sources(machine, row, first, count)
        for target in range(0, header.target_count, 8):
            if _evaluate_entries(machine, row, count, target):
                return ops.CALL_FAILED
            if header.if_negative != ops.OK:
                for j in range(count):
                    lowest = if_less(load(entries, 8 * j), lowest, load(entries, 8 * j), lowest)
            for j in range(count, (count + 7) & ~7):  # the product takes eight sources at a time
                store(entries, 8 * j, splat(0.0))
            so_far = load(result, target) if first else splat(0.0)
            store(result, target, vectors.combine(entries, amounts, 0, count, so_far))
    return ops.OK if all_at_most(splat(0.0), lowest) else header.if_negative


@kernel
def fill_matrix(program: Program, matrix: np.ndarray, strides: Strides) -> int:
    """Store the kernel that is the program's first instruction, scaled by its two vectors. Returns a status."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    machine = machine_for(program)
    header = decode(Kernel, machine.code, 0)
    entries = advance(machine.memory, header.entries)
    lowest = splat(0.0)
    poison = splat(0.0)  # 0 times each entry, summed: NaN if any is not finite
    for first in range(0, header.source_count, SOURCES_AT_ONCE):
        count = min(SOURCES_AT_ONCE, header.source_count - first)
        column_scales = advance(machine.memory, header.by_source + first)
        _set_sources(machine, 0, first, count)
        for target in range(0, header.target_count, 8):
            if _evaluate_entries(machine, 0, count, target):
                set_float_mode(mode)
                return ops.CALL_FAILED
            row_scales = load(machine.memory, header.by_target + target)
            place = advance(pointer(matrix), first * strides.across + (target >> 3) * strides.down)
            for j in range(count):
                entry = load(entries, 8 * j) * splat(column_scales[j]) * row_scales
                prefetch(place, j * strides.across + strides.down)
                store(place, j * strides.across, entry)
                lowest = if_less(entry, lowest, entry, lowest)
                poison = fma(entry, splat(0.0), poison)
    set_float_mode(mode)
    worst = poison if header.if_negative == ops.OK else poison + lowest
    return ops.OK if all_at_most(splat(0.0), worst) else ops.INVALID


@inlined
def _is_within(memory: Pointer, check: Check) -> bool:
    low = splat(memory[check.ends])
    high = splat(memory[check.ends + 1])
    for i in range(0, check.length, 8):
        values = load(memory, check.values + i)
        if not (all_at_most(low, values) and all_at_most(values, high)):
            return False
    return True


@inlined
def _is_rough(memory: Pointer, test: Smooth) -> bool:
    """False for counts that are not finite, which are another kind of fault."""
    counts = advance(memory, test.counts)
    terms = advance(memory, test.highest_terms)
    roughness = 0.0
    for piece in range(test.piece_count):
        own = advance(counts, int(memory[test.extents + 2 * piece]))
        length = int(memory[test.extents + 2 * piece + 1])
        highest = second = splat(0.0)
        for i in range(0, length, 8):
            highest = fma(load(own, i), load(terms, i), highest)
            second = fma(load(own, i), load(terms, length + i), second)
        roughness += abs(total(highest)) + abs(total(second))
        terms = advance(terms, 2 * length)
    size = splat(0.0)
    for i in range(0, test.length, 8):
        size = fma(magnitude(load(counts, i)), load(memory, test.mask + i), size)
    return roughness > memory[test.tolerance] * total(size) + NEAR_UNDERFLOW


@inlined
def _choose(memory: Pointer, select: Select) -> int:
    """The number of the key that equals the wanted scalars, or NO_CHOICE."""
    for choice in range(select.key_count):
        key = advance(memory, select.keys + choice * select.key_length)
        same = True
        for k in range(select.key_length):
            same &= key[k] == memory[select.wanted + 8 * k]
        if same:
            return choice
    return NO_CHOICE


@inlined
def _scatter(memory: Pointer, scatter: Scatter) -> None:
    weights = advance(memory, scatter.weights)
    is_consecutive = scatter.vector_stride == 1 and scatter.target_stride == 1
    for run in range(scatter.runs, scatter.runs + 3 * scatter.run_count, 3):
        vector = advance(memory, scatter.vector + int(memory[run]))
        target = advance(memory, scatter.target + int(memory[run + 1]))
        length = int(memory[run + 2])
        in_vectors = length & ~7 if is_consecutive else 0
        for i in range(0, in_vectors, 8):
            store(target, i, fma(load(weights, i), load(vector, i), load(target, i)))
        for i in range(in_vectors, length):
            target[i * scatter.target_stride] += weights[i] * vector[i * scatter.vector_stride]
        weights = advance(weights, length)


@inlined
def execute(machine: Machine, stored: tiles.Tiles, backwards: bool) -> int:
    """Run a program once, and return its status. `backwards` is the direction in which stored matrices are read."""
    memory = machine.memory
    choice = NO_CHOICE
    row = 0
    while row < machine.rows:
        op = _operation(machine, row)
        next_row = row + 1
        status = ops.OK
        if op <= ops.CALL:
            while next_row < machine.rows and _operation(machine, next_row) <= ops.CALL:
                next_row += 1
            status = run_arithmetic(machine, row, next_row, 0)
        elif op == ops.DOT:
            dot = decode(Dot, machine.code, row)
            store(memory, dot.target, splat(vectors.dot(advance(memory, dot.a), advance(memory, dot.b), dot.length)))
        elif op == ops.CLEAR:
            clear = decode(Clear, machine.code, row)
            vectors.clear(advance(memory, clear.target), advance(memory, ops.NOWHERE), clear.length)
        elif op in (ops.CHECK, ops.GUARD):
            if not _is_within(memory, decode(Check, machine.code, row)):
                status = ops.INVALID if op == ops.CHECK else ops.TOO_ROUGH
        elif op == ops.SMOOTH:
            if _is_rough(memory, decode(Smooth, machine.code, row)):
                status = ops.TOO_ROUGH
        elif op == ops.SELECT:
            select = decode(Select, machine.code, row)
            choice = _choose(memory, select)
            if choice != NO_CHOICE:
                next_row += select.jump
        elif op == ops.SKIP:
            skip = decode(Skip, machine.code, row)
            if memory[skip.value] <= memory[skip.most]:
                next_row += skip.jump
        elif op == ops.MATRIX:
            matrix = decode(Matrix, machine.code, row)
            if not matrix.is_selected or choice != NO_CHOICE:
                first_panel = matrix.first_panel + (choice * matrix.panel_count if matrix.is_selected else 0)
                tiles.multiply(stored, first_panel, matrix, memory, backwards)
        elif op == ops.SCATTER:
            _scatter(memory, decode(Scatter, machine.code, row))
        elif op == ops.NORMAL:
            normal = decode(Normal, machine.code, row)
            if apply_normal(memory, normal):
                next_row += normal.jump
        else:
            header = decode(Kernel, machine.code, row)
            if memory[header.unless]:
                vectors.clear(advance(memory, header.by_target), advance(memory, ops.NOWHERE), header.target_count)
            else:
                status = _apply_kernel(machine, row)
            next_row += header.source_inputs + header.target_inputs + header.body_length
        if status != ops.OK:
            return status
        row = next_row
    return ops.OK
