"""Expression graphs to programs of the vector machine. What never varies is computed here, with NumPy."""

from __future__ import annotations

import ctypes
import threading
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Axis, padded
from ipmfast.discrete.terms import SIZES
from ipmfast.kernels import machine
from ipmfast.language.functions import NUMPY, Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, Expr, parts

_OPCODES = {
    **{"+": machine.ADD, "-": machine.SUB, "*": machine.MUL, "/": machine.DIV, "**": machine.POW},
    **{"<": machine.LESS, "<=": machine.LESS_EQUAL, "==": machine.EQUAL},
    **{op: getattr(machine, op.upper()) for op in NUMPY if hasattr(machine, op.upper())},
}
_REGISTER = machine.CHUNK * 8
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class Slot(NamedTuple):
    """A place in the machine's memory. Length 1 is a scalar; within a kernel, length 8 is the current targets."""

    offset: int
    length: int = 1
    stride: int = 0

    def at(self, cut: slice) -> Slot:
        return Slot(self.offset + cut.start, padded(cut.stop - cut.start), 1)


Axes = Mapping[str, Axis]  # for "x" and "x_next"
_Call = tuple[Callable[..., Any], Sequence[Slot | np.ndarray], Slot]


def aligned(count: int, fill: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = fill(count + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + count]


class Workspace:
    """One thread's memory for a program, and its way back to Python for operations that the machine lacks."""

    def __init__(self, memory: np.ndarray, calls: Mapping[int, _Call]) -> None:
        self.memory = memory
        self.errors = errors = list[BaseException]()

        def call_back(row: int) -> int:
            function, args, out = calls[row]
            try:
                with np.errstate(all="ignore"):
                    result = function(*(_read(memory, a, out.length) if isinstance(a, Slot) else a for a in args))
                memory[out.offset : out.offset + padded(out.length)] = result
            except BaseException as error:  # raised again once the compiled code has returned
                errors.append(error)
                return 1
            return 0

        self._callback = _CALLBACK(call_back) if calls else None
        self.callback = ctypes.cast(self._callback, ctypes.c_void_p).value if self._callback else 0

    def reraise(self, status: int) -> None:
        if status == machine.CALL_FAILED:
            raise self.errors.pop()


def _read(memory: np.ndarray, slot: Slot, length: int) -> Any:
    if slot.length == 1:
        return memory[slot.offset]
    return np.resize(memory[slot.offset : slot.offset + slot.length], length)


class Assembler:
    def __init__(self, values: Values, varying: Collection[str] = ()) -> None:
        self.values, self.varying = values, frozenset(varying)
        self.rows: list[list[int]] = []
        self.placed: dict[tuple[Expr, Axis | None], Slot] = {}
        self._size = 8
        self._constants: list[tuple[int, np.ndarray]] = []
        self._calls: dict[int, _Call] = {}
        self._local = threading.local()

    @property
    def code(self) -> np.ndarray:
        return np.array(self.rows, dtype=np.int64).reshape(-1, machine.WIDTH)

    def workspace(self) -> Workspace:
        """This thread's own."""
        if not hasattr(self._local, "workspace"):
            memory = aligned(self._size + 8)
            for offset, data in self._constants:
                memory[offset : offset + len(data)] = data
            self._local.workspace = Workspace(memory, self._calls)
        return self._local.workspace

    def allocate(self, length: int = 1, vector: bool = False) -> Slot:
        if length == _REGISTER:  # a whole number of pages apart, or a load waits for an unrelated store before it
            self._size += -self._size % _REGISTER
        offset, self._size = self._size, self._size + padded(length)
        return Slot(offset, padded(length), 1) if vector else Slot(offset, length)

    def constant(self, data: Any) -> Slot:
        """A scalar, or a vector padded with zeros."""
        vector = np.ndim(data) > 0
        slot = self.allocate(len(data) if vector else 1, vector)
        self._constants.append((slot.offset, data if vector else np.full(8, data)))
        return slot

    def emit(self, op: int, length: int, target: Slot, *args: Slot) -> Slot:
        spare = [0] * (4 - len(args))
        self.rows.append(
            [op, length, target.offset, *(a.offset for a in args), *spare, *(a.stride for a in args), *spare]
        )
        return target

    def control(self, op: int, *fields: int) -> list[int]:
        self.rows.append([op, *fields] + [0] * (machine.WIDTH - 1 - len(fields)))
        return self.rows[-1]

    def compute(self, op: int, *args: Slot) -> Slot:
        length = max(arg.length for arg in args)
        return self.emit(op, length, self.allocate(length, length > 1), *args)

    def bind(self, expr: Expr, slot: Slot) -> None:
        self.placed[expr, None] = slot

    def place(self, root: Expr, axes: Axes) -> Slot:
        """The slot of a function of at most one size, after any instructions that it needs."""

        def key(part: Expr) -> tuple[Expr, Axis | None]:
            return part, next((axes[size] for size in part.names & SIZES), None)

        for part in parts(root, lambda p: bool(p.names & self.varying) and key(p) not in self.placed):
            if key(part) in self.placed or self._list(part) is not None:
                continue
            axis = key(part)[1]
            if part.names & self.varying:
                target = self.allocate(len(axis) if axis else 1, axis is not None)
                self._operate(part, [self._argument(a, lambda a: self.placed[key(a)]) for a in part.args], target)
            elif axis:
                (size,) = part.names & SIZES
                data = evaluate_along(part, self.values, size, axis.nodes)
                target = self.constant(np.concatenate([data, np.full(-len(axis) % 8, data[-1])]))
            else:
                target = self.constant(float(evaluate(part, self.values)))
            self.placed[key(part)] = target
        return self.placed[key(root)]

    def _list(self, part: Expr) -> np.ndarray | None:
        if part.op == "table":
            return part.value.values
        found: Any = self.values.get(part.value) if part.op == "name" else None
        return found if np.ndim(found) else None

    def _argument(self, part: Expr, find: Callable[[Expr], Slot]) -> Any:
        table = self._list(part)
        return find(part) if table is None else table

    def _operate(self, part: Expr, args: list[Any], target: Slot) -> None:
        if part.op == "index":
            table, index = args[:2]
            if table.ndim == 2:  # look up the row's start, and the column itself, so that both are range-checked
                row, column = (self.allocate(target.length, bool(target.stride)) for _ in range(2))
                self._look_up(np.arange(0.0, table.size, table.shape[1]), index, row)
                self._look_up(np.arange(float(table.shape[1])), args[2], column)
                index = self.emit(machine.ADD, target.length, row, row, column)
            self._look_up(table.ravel(), index, target)
        elif part.op in _OPCODES:
            self.emit(_OPCODES[part.op], target.length, target, *args)
        else:
            self._calls[len(self.rows)] = (part.value if part.op == "call" else NUMPY[part.op], args, target)
            self.emit(machine.CALL, target.length, target)

    def _look_up(self, table: np.ndarray, index: Slot, target: Slot) -> None:
        self.emit(machine.LOOKUP, target.length, target, index, self.constant(float(len(table))), self.constant(table))

    def kernel(
        self, root: Expr, axes: Axes, signed: bool, x: Slot, result: Slot | None = None, unless: Slot | None = None
    ) -> Slot:
        """A KERNEL instruction. Returns the slot of its product with `x`, which is 0 where `unless` is not."""
        order = parts(root, lambda part: part.names >= SIZES)
        body = [part for part in order if part.names >= SIZES]
        inputs = {p: self.place(p, axes) for p in order if not p.names >= SIZES and self._list(p) is None}
        one, result = self.place(ONE, axes), result or self.allocate(len(axes["x_next"]), True)
        header = self.control(machine.KERNEL, len(axes["x"]), result.offset, x.offset, len(axes["x_next"]))
        first = len(self.rows)
        for part in (part for part in inputs if "x" in part.names):
            # Filled, so that a Python function never sees a size outside the domain in the unused lanes.
            register = self.constant(np.full(_REGISTER, axes["x"].nodes[0]))
            inputs[part] = self.emit(machine.INPUT, 0, register, inputs[part])
        sources = len(self.rows) - first
        for part in (part for part in inputs if "x_next" in part.names):
            inputs[part] = self.emit(machine.INPUT, 0, self.allocate(8), inputs[part])
        start = len(self.rows)
        uses, spare = Counter(arg for part in body for arg in part.args), list[Slot]()
        for part in body:
            inputs[part] = spare.pop() if spare else self.allocate(_REGISTER, True)
            self._operate(part, [self._argument(arg, inputs.__getitem__) for arg in part.args], inputs[part])
            uses.subtract(part.args)
            spare += [inputs[arg] for arg in dict.fromkeys(part.args) if arg.names >= SIZES and not uses[arg]]
        entries = (
            inputs[root]
            if body
            else self.emit(machine.MUL, _REGISTER, self.allocate(_REGISTER, True), inputs[root], one)
        )
        header[5:] = (
            entries.offset,
            sources,
            start - first - sources,
            len(self.rows) - start,
            signed,
            unless.offset if unless else 0,
        )
        return result
