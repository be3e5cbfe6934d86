"""The instruction format of the vector machine. The assembler writes these records, and the machine reads them.

A program is a table with one instruction to a row, and one array of doubles, its memory. A row holds the fields of one
of the records below, in order; its first field, the operation, says which. A field that names data is an offset into
the memory. Vectors there are padded to a multiple of eight, and a scalar fills all eight lanes of one vector.

One compiled machine runs every model's program, so no text of a model ever becomes code.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

# The operations of an Arithmetic instruction. The order of the three groups matters to the machine.
# First those done on whole vectors. FMA is a b + c, and WHERE is b where a is not 0, and c elsewhere.
ADD, SUB, MUL, DIV, FMA, EXP, LOGISTIC, SQRT, ABS, FLOOR, MIN, MAX, LESS, LESS_EQUAL, EQUAL, WHERE = range(16)
# Then those done one lane at a time. LOOKUP is entry a of the table c, whose length is b.
LOG, POW, SIN, COS, TANH, PNORM, LGAMMA, LOOKUP = range(16, 24)
# BELL is exp(-((a - b) c)² / 2), and CELL_BELL its mean over a ± d. CALL asks Python to fill the target.
BELL, CELL_BELL, CALL = range(24, 27)

# The operations that have records of their own
DOT, CLEAR, CHECK, GUARD, SMOOTH, SELECT, MATRIX, KERNEL, INPUT, NORMAL, SKIP, SCATTER = range(27, 39)

# How a program, or a call of a routine, ends
OK = 0
INVALID = 1  # a CHECK failed, or a kernel's entry is negative or not finite
TOO_ROUGH = 2  # a GUARD or a SMOOTH failed: the nodes cannot be trusted with this step
OVERFLOW = 3
CALL_FAILED = 4  # the Python function of a CALL raised an exception

NOWHERE = 0  # the offset of a scalar that is always 0
SOURCES_AT_ONCE = 64  # source cells for which a kernel's body is evaluated together


class Arithmetic(NamedTuple):
    """target = op(a, b, c, d), element by element. An operand's stride is 1 for a vector, and 0 for a scalar."""

    op: int
    length: int  # 1 for a scalar
    target: int
    a: int
    b: int
    c: int
    d: int
    a_stride: int
    b_stride: int
    c_stride: int
    d_stride: int


class Dot(NamedTuple):
    """DOT: the scalar `target` is the sum of a times b, where a is a constant."""

    op: int
    length: int
    target: int
    a: int
    b: int


class Clear(NamedTuple):
    """CLEAR: the vector `target` is set to 0."""

    op: int
    length: int
    target: int


class Check(NamedTuple):
    """CHECK or GUARD: the program ends as INVALID or TOO_ROUGH unless all the values lie within the two ends."""

    op: int
    length: int
    values: int
    ends: int  # the lowest value allowed, and then the highest


class Smooth(NamedTuple):
    """SMOOTH: the program ends as TOO_ROUGH unless the counts on one axis are those of a smooth density.

    In each piece, the counts are multiplied by two vectors, which give the highest terms of the polynomial through the
    densities. The sum of their sizes must be within a share of the counts' total.
    """

    op: int
    length: int  # the nodes, without the padding
    counts: int
    mask: int  # 1 for each node, and 0 in the padding
    piece_count: int
    extents: int  # for each piece: its first node, and its length with the padding
    highest_terms: int  # for each piece: its two vectors
    tolerance: int


class Select(NamedTuple):
    """SELECT: look for some scalars among stored keys. If they are one, choose its matrix and jump ahead."""

    op: int
    key_count: int
    key_length: int
    keys: int  # key_count rows of key_length numbers
    wanted: int  # key_length consecutive scalars
    jump: int  # the instructions that are needless for values that were known before the run


class Skip(NamedTuple):
    """SKIP: jump over some tests if the scalar `value` is at most `most`, since they are then sure to pass."""

    op: int
    value: int
    most: int
    jump: int


class Matrix(NamedTuple):
    """MATRIX: add a stored matrix times `vector` to `target`. The matrix lies in the program's tiles."""

    op: int
    target: int
    vector: int
    scratch: int
    first_panel: int
    panel_count: int
    columns: int
    skips_faint: int  # 1 if tiles that cannot change the result may be passed over
    is_selected: int  # 1 if one matrix for each key follows `first_panel`, of which the last SELECT chose one or none


class Scatter(NamedTuple):
    """SCATTER: add elements of `vector`, each times its weight, to other places in `target`.

    The elements come in runs. Within a run, the places in each of the two rise by a fixed stride.
    """

    op: int
    run_count: int
    runs: int  # three numbers for each: its first place in `vector`, its first in `target`, and its length
    weights: int  # of all the runs, end to end
    vector: int
    target: int
    vector_stride: int
    target_stride: int


class Kernel(NamedTuple):
    """KERNEL: a function of both sizes, which is evaluated a few entries at a time and never held whole.

    The rows that follow belong to it: its source INPUTs, its target INPUTs, and the Arithmetic of its body. The body
    turns the inputs into `entries`, for SOURCES_AT_ONCE sources by eight targets.

    In a step, `by_target` becomes the kernel times `by_source`. When a matrix is filled, the two scale its rows and its
    columns.
    """

    op: int
    source_count: int
    target_count: int
    by_source: int
    by_target: int
    entries: int
    source_inputs: int
    target_inputs: int
    body_length: int
    if_negative: int  # the status with which a negative entry ends the program; OK if that is allowed
    unless: int  # a scalar. Where it is not 0, other instructions do this one's work, and its result is 0


class Input(NamedTuple):
    """INPUT: before a kernel's body is run, the current part of `values`, a function of one size, is put in place."""

    op: int
    register: int
    values: int


class Normal(NamedTuple):
    """NORMAL: `by_target` becomes a bell of sizes less means, times `by_source`, by the short cut of `normal`.

    If that serves, the program jumps over the KERNEL that follows, which does the same entry by entry.
    """

    op: int
    source_count: int
    target_count: int
    by_source: int
    by_target: int
    mask: int  # 1 for each source, and 0 in the padding
    means: int  # for each source
    sizes: int  # for each target
    inverse_sd: int  # a scalar
    grid_bells: int
    scratch: int
    jump: int


Instruction = Arithmetic | Dot | Clear | Check | Smooth | Select | Skip | Matrix | Scatter | Kernel | Input | Normal
WIDTH = max(len(record._fields) for record in Instruction.__args__)  # of a row


class Program(NamedTuple):
    """A program with one thread's memory, as Python hands it to a compiled routine."""

    code: np.ndarray  # [instruction, WIDTH]
    memory: np.ndarray
    callback: int  # the address of a C function that does the CALL in a given row; 0 if there is none


def encode(instructions: list[Instruction]) -> np.ndarray:
    """The table of a program."""
    code = np.zeros((len(instructions), WIDTH), dtype=np.int64)
    for row, instruction in zip(code, instructions, strict=True):
        row[: len(instruction)] = instruction
    return code


def _decode(_: Any, record_class: Any, code_type: Any, row_type: Any) -> Any:
    record = record_class.instance_class
    record_type = types.NamedUniTuple(types.int64, len(record._fields), record)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, code, row = arguments
        start = builder.gep(code, [builder.mul(row, row.type(WIDTH))])
        fields = [builder.load(builder.gep(start, [row.type(i)])) for i in range(len(record._fields))]
        return context.make_tuple(builder, record_type, fields)

    return record_type(record_class, code_type, types.int64), emit


# In compiled code, decode(Matrix, code, row) is the instruction in that row as a Matrix. `code` points to the table.
decode: Any = intrinsic(_decode)
