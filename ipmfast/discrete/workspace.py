"""The memory in which a program of the vector machine runs, and its way back to Python."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.discrete.mesh import padded
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Program

_CACHE_LINE = 64  # bytes
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class Slot(NamedTuple):
    """A place in the machine's memory. Length 1 is a scalar; within a kernel, length 8 is the current targets."""

    offset: int
    length: int = 1
    stride: int = 0  # 1 for a vector

    def at(self, cut: slice) -> Slot:
        return Slot(self.offset + cut.start, padded(cut.stop - cut.start), 1)


Operand = Slot | np.ndarray  # an array is a list of numbers, which is looked up in or passed whole


class Call(NamedTuple):
    """What a CALL instruction asks of Python."""

    function: Callable[..., ArrayLike]
    operands: Sequence[Operand]
    target: Slot


def aligned(count: int, fill: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """Numbers that start on a cache line, so that no vector straddles two."""
    raw = fill(count + 8)
    start = (-raw.ctypes.data % _CACHE_LINE) // raw.itemsize
    return raw[start : start + count]


class Workspace:
    """One thread's memory for a program, and its way back to Python for operations that the machine lacks."""

    def __init__(self, code: np.ndarray, memory: np.ndarray, calls: Mapping[int, Call]) -> None:
        errors: list[BaseException] = []

        def call_back(row: int) -> int:  # a method would make a cycle, which keeps the memory until a collection
            function, operands, target = calls[row]
            try:
                with np.errstate(all="ignore"):
                    result = function(*(_read(memory, operand, target.length) for operand in operands))
                memory[target.offset : target.offset + padded(target.length)] = result
            except BaseException as error:  # raised again once the compiled code has returned
                errors.append(error)
                return 1
            return 0

        self.memory = memory
        self.calls_python = bool(calls)
        self._errors = errors
        address = 0
        if calls:
            self._callback = _C_FUNCTION(call_back)  # its address is valid as long as it is kept
            address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.program = Program(code, memory, address)

    def reraise(self, status: int) -> None:
        if status == ops.CALL_FAILED:
            raise self._errors.pop()


def _read(memory: np.ndarray, operand: Operand, length: int) -> ArrayLike:
    if not isinstance(operand, Slot):
        return operand
    if operand.length == 1:
        return memory[operand.offset]
    return np.resize(memory[operand.offset : operand.offset + operand.length], length)
