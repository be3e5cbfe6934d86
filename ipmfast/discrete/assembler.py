"""Expression graphs to programs of the vector machine. What never varies is computed here, with NumPy.

The instructions are described in kernels/instructions.py.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ipmfast.discrete.mesh import Axis, padded
from ipmfast.discrete.terms import SIZES
from ipmfast.discrete.workspace import Call, Slot, Workspace, aligned
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import (
    Arithmetic,
    Check,
    Clear,
    Input,
    Instruction,
    Kernel,
    Normal,
    Scatter,
    Select,
    Skip,
)
from ipmfast.language.curves import coefficients
from ipmfast.language.functions import NUMPY, Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, Expr, parts

# The operations of a graph that the machine has. For any other it calls back to NumPy.
_OPCODES = {
    "+": ops.ADD,
    "-": ops.SUB,
    "*": ops.MUL,
    "/": ops.DIV,
    "fma": ops.FMA,
    "**": ops.POW,
    "<": ops.LESS,
    "<=": ops.LESS_EQUAL,
    "==": ops.EQUAL,
    "where": ops.WHERE,
    "min": ops.MIN,
    "max": ops.MAX,
    "abs": ops.ABS,
    "floor": ops.FLOOR,
    "sqrt": ops.SQRT,
    "exp": ops.EXP,
    "log": ops.LOG,
    "logistic": ops.LOGISTIC,
    "sin": ops.SIN,
    "cos": ops.COS,
    "tanh": ops.TANH,
    "pnorm": ops.PNORM,
    "lgamma": ops.LGAMMA,
    "bell": ops.BELL,
    "cell_bell": ops.CELL_BELL,
}
_REGISTER = 8 * ops.SOURCES_AT_ONCE  # numbers in one piece of a kernel
_STRIDES_SAMPLED = 1001  # steps of a scatter, of which the median is taken for the stride of its runs

Axes = Mapping[str, Axis]  # for "x" and "x_next"


_UNUSED = Slot(ops.NOWHERE)


def _in_runs(places: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Cut places[source or target, entry] into runs in which both move by their usual strides.

    Returns a row for each run, with its first source, its first target and its length; and the two strides.
    """
    count = places.shape[1]
    steps = np.diff(places)
    strides = np.median(steps[:, :_STRIDES_SAMPLED], axis=1).astype(int) if count > 1 else np.ones(2, int)
    is_break = (steps != strides[:, None]).any(axis=0)
    starts = np.flatnonzero(np.append(True, is_break))
    return np.column_stack([*places[:, starts], np.diff(starts, append=count)]), strides.tolist()


class Assembler:
    """Collects instructions and lays out their memory. An expression is computed once, however often it is asked for.

    Parts that depend on no name in `varying` become constants, at the given `values`.
    """

    def __init__(self, values: Values, varying: Collection[str] = ()) -> None:
        self.values = values
        self.varying = frozenset(varying)
        self.instructions: list[Instruction] = []
        self._placed: dict[tuple[Expr, Axis | None], Slot] = {}
        self._computed: dict[tuple[int, tuple[Slot, ...]], Slot] = {}
        self._size = 8  # of the memory, which starts with the scalar NOWHERE
        self._constants: dict[int, np.ndarray] = {}  # by offset
        self._calls: dict[int, Call] = {}  # by row
        self._threads = threading.local()

    @cached_property
    def _code(self) -> np.ndarray:
        return ops.encode(self.instructions)

    def workspace(self) -> Workspace:
        """This thread's own. The program must be complete."""
        if not hasattr(self._threads, "workspace"):
            self._threads.workspace = Workspace(self._code, self.new_memory(), self._calls)
        return self._threads.workspace

    def new_memory(self) -> np.ndarray:
        """As it is before the program is first run: the constants, and 0 elsewhere."""
        memory = aligned(self._size + 8)
        for offset, data in self._constants.items():
            memory[offset : offset + len(data)] = data
        return memory

    def allocate(self, length: int = 1, vector: bool = False) -> Slot:
        if length == _REGISTER:  # a whole number of pages apart, or a load waits for an unrelated store before it
            self._size += -self._size % _REGISTER
        offset = self._size
        self._size += padded(length)
        return Slot(offset, padded(length), 1) if vector else Slot(offset, length)

    def constant(self, data: float | np.ndarray) -> Slot:
        """A scalar, or a vector padded with zeros."""
        if np.ndim(data) == 0:
            slot = self.allocate()
            self._constants[slot.offset] = np.full(8, data)
        else:
            slot = self.allocate(np.size(data), vector=True)
            self._constants[slot.offset] = np.asarray(data)
        return slot

    def emit(
        self, op: int, target: Slot, a: Slot = _UNUSED, b: Slot = _UNUSED, c: Slot = _UNUSED, d: Slot = _UNUSED
    ) -> Slot:
        """Add an Arithmetic instruction, and return its target."""
        offsets = (a.offset, b.offset, c.offset, d.offset)
        strides = (a.stride, b.stride, c.stride, d.stride)
        self.instructions.append(Arithmetic(op, target.length, target.offset, *offsets, *strides))
        return target

    def compute(self, op: int, *operands: Slot) -> Slot:
        """The same, into a slot of its own. It is done only once, so the operands must not be written again."""
        if (op, operands) not in self._computed:
            length = max(operand.length for operand in operands)
            self._computed[op, operands] = self.emit(op, self.allocate(length, vector=length > 1), *operands)
        return self._computed[op, operands]

    @contextmanager
    def skipped_by(self, jumping: Select | Skip | Normal) -> Iterator[None]:
        """Add an instruction that may jump over what is added meanwhile. Nothing later can count on those results."""
        row = len(self.instructions)
        placed = dict(self._placed)
        computed = dict(self._computed)
        self.instructions.append(jumping)
        yield
        self.instructions[row] = jumping._replace(jump=len(self.instructions) - row - 1)
        self._placed = placed
        self._computed = computed

    def clear(self, vector: Slot) -> None:
        """Add a CLEAR."""
        self.instructions.append(Clear(ops.CLEAR, vector.length, vector.offset))

    def zeros(self, length: int) -> Slot:
        """A vector that is cleared at each step. It has room to spare, since a product may run on past its end."""
        vector = self.allocate(length + 8, vector=True)
        self.clear(vector)
        return vector.at(slice(0, length))

    def scatter(self, vector: Slot, sources: np.ndarray, out: Slot, targets: np.ndarray, weights: np.ndarray) -> None:
        """Add a SCATTER, for out[targets] += weights x vector[sources]."""
        is_needed = weights != 0
        places = np.stack([sources[is_needed], targets[is_needed]])
        if not is_needed.any():
            return
        runs, (vector_stride, target_stride) = _in_runs(places)
        instruction = Scatter(
            op=ops.SCATTER,
            run_count=len(runs),
            runs=self.constant(runs.ravel()).offset,
            weights=self.constant(weights[is_needed]).offset,
            vector=vector.offset,
            target=out.offset,
            vector_stride=vector_stride,
            target_stride=target_stride,
        )
        self.instructions.append(instruction)

    def require(self, op: int, values: Slot, low: float, high: float) -> None:
        """Add a CHECK or a GUARD."""
        self.instructions.append(Check(op, values.length, values.offset, self.constant(np.array([low, high])).offset))

    def bind(self, expr: Expr, slot: Slot) -> None:
        """Say where the value of a varying scalar will be."""
        self._placed[expr, None] = slot

    def place(self, root: Expr, axes: Axes) -> Slot:
        """The slot of a function of at most one size, after any instructions that it needs."""

        def axis_of(part: Expr) -> Axis | None:
            return next((axes[size] for size in part.names & SIZES), None)

        def is_placed(part: Expr) -> bool:
            return (part, axis_of(part)) in self._placed

        def slot_of(part: Expr) -> Slot:
            return self._placed[part, axis_of(part)]

        def needs_instructions(part: Expr) -> bool:
            return not part.names.isdisjoint(self.varying) and not is_placed(part)

        for part in parts(root, needs_instructions):
            if is_placed(part) or self._list(part) is not None:
                continue
            axis = axis_of(part)
            if part.names.isdisjoint(self.varying):
                slot = self._fixed(part, axis)
            else:
                slot = self.allocate() if axis is None else self.allocate(len(axis), vector=True)
                self._operate(part, slot_of, slot)
            self._placed[part, axis] = slot
        return slot_of(root)

    def _fixed(self, part: Expr, axis: Axis | None) -> Slot:
        if axis is None:
            return self.constant(float(evaluate(part, self.values)))
        (size,) = part.names & SIZES
        data = evaluate_along(part, self.values, size, axis.nodes)
        padding = np.full(-len(axis) % 8, data[-1])  # a value that is valid wherever the others are
        return self.constant(np.concatenate([data, padding]))

    def _list(self, part: Expr) -> np.ndarray | None:
        """The numbers of a part that is a list, or a list of lists."""
        if part.op == "table":
            return part.value.values
        if part.op == "name" and np.ndim(self.values.get(part.value, 0)):
            return self.values[part.value]
        return None

    def _operate(self, part: Expr, slot_of: Callable[[Expr], Slot], target: Slot) -> None:
        """Add the instructions for one operation of a graph, whose arguments have their slots."""
        if part.op in _OPCODES:
            self.emit(_OPCODES[part.op], target, *map(slot_of, part.args))
        elif part.op == "index":
            self._index(np.asarray(self._list(part.args[0])), [slot_of(arg) for arg in part.args[1:]], target)
        elif part.op == "piece":
            points, at = part.args
            self._find_piece(evaluate(points, self.values), slot_of(at), target)
        elif part.op == "coefficient":
            *of_curve, piece = part.args
            self._look_up(coefficients(*(evaluate(arg, self.values) for arg in of_curve)), slot_of(piece), target)
        else:
            lists = [self._list(arg) for arg in part.args]
            operands = [slot_of(arg) if whole is None else whole for arg, whole in zip(part.args, lists, strict=True)]
            function = part.value if part.op == "call" else NUMPY[part.op]
            self._calls[len(self.instructions)] = Call(function, operands, target)
            self.emit(ops.CALL, target)

    def _like(self, target: Slot) -> Slot:
        return self.allocate(target.length, bool(target.stride))

    def _index(self, table: np.ndarray, indices: Sequence[Slot], target: Slot) -> None:
        """Each index's share of the flat position is itself looked up, so that each is checked against its range."""
        if table.ndim == 1:
            self._look_up(table, indices[0], target)
            return
        position = self._like(target)
        share = self._like(target)
        stride = table.size
        for dimension, (length, index) in enumerate(zip(table.shape, indices, strict=True)):
            stride //= length
            self._look_up(stride * np.arange(float(length)), index, share if dimension else position)
            if dimension:
                self.emit(ops.ADD, position, position, share)
        self._look_up(table.ravel(), position, target)

    def _find_piece(self, points: np.ndarray, at: Slot, target: Slot) -> None:
        """Count the points at or below `at`, by bisection."""
        halvings = len(points).bit_length()
        filled_up = np.concatenate([points, np.full(2**halvings - len(points), np.inf)])
        is_passed = self._like(target)
        count = self.constant(0.0)
        for step in 2 ** np.arange(halvings)[::-1]:
            self._look_up(filled_up[step - 1 :], count, is_passed)
            self.emit(ops.LESS_EQUAL, is_passed, is_passed, at)
            count = self.emit(ops.FMA, target, is_passed, self.constant(float(step)), count)

    def _look_up(self, table: np.ndarray, index: Slot, target: Slot) -> None:
        self.emit(ops.LOOKUP, target, index, self.constant(float(len(table))), self.constant(table))

    def kernel(
        self, root: Expr, axes: Axes, if_negative: int, by_source: Slot, by_target: Slot, unless: Slot = _UNUSED
    ) -> None:
        """Add a KERNEL instruction for a function of both sizes, with the rows that belong to it."""
        order = parts(root, lambda part: part.names >= SIZES)
        body = [part for part in order if part.names >= SIZES]
        leaves = [part for part in order if not part.names >= SIZES and self._list(part) is None]
        slots = {part: self.place(part, axes) for part in leaves}
        one = self.place(ONE, axes)

        header_row = len(self.instructions)
        self.instructions.append(Input(ops.INPUT, 0, 0))  # holds the header's place until its counts are known
        of_source = [part for part in leaves if "x" in part.names]
        of_target = [part for part in leaves if "x_next" in part.names]
        for part in of_source:
            # Filled, so that a Python function never sees a size or trait outside its domain in the unused lanes.
            fixed = self._constants.get(slots[part].offset)
            register = self.constant(np.full(_REGISTER, 1.0 if fixed is None else fixed[0]))
            slots[part] = self._input(slots[part], register)
        for part in of_target:
            slots[part] = self._input(slots[part], self.allocate(8))

        body_row = len(self.instructions)
        if body:
            entries = self._body(body, slots)
        else:
            entries = self.emit(ops.MUL, self.allocate(_REGISTER, vector=True), slots[root], one)
        self.instructions[header_row] = Kernel(
            op=ops.KERNEL,
            source_count=len(axes["x"]),
            target_count=len(axes["x_next"]),
            by_source=by_source.offset,
            by_target=by_target.offset,
            entries=entries.offset,
            source_inputs=len(of_source),
            target_inputs=len(of_target),
            body_length=len(self.instructions) - body_row,
            if_negative=if_negative,
            unless=unless.offset,
        )

    def _input(self, values: Slot, register: Slot) -> Slot:
        self.instructions.append(Input(ops.INPUT, register.offset, values.offset))
        return register

    def _body(self, body: Sequence[Expr], slots: dict[Expr, Slot]) -> Slot:
        """The slot of the last of these parts. A register is used again once nothing needs it, to stay in the cache."""
        uses = Counter(arg for part in body for arg in part.args)
        free: list[Slot] = []
        for part in body:
            slots[part] = free.pop() if free else self.allocate(_REGISTER, vector=True)
            self._operate(part, slots.__getitem__, slots[part])
            uses.subtract(part.args)
            free += [slots[arg] for arg in dict.fromkeys(part.args) if arg.names >= SIZES and not uses[arg]]
        return slots[body[-1]]
