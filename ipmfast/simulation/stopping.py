"""Turning Ctrl-C, SIGTERM and a hang-up into one interrupt, after which a run can save its file in peace."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class StopRequest:
    """Whether the process has been asked to stop."""

    def __init__(self) -> None:
        self.signal = 0  # the number of the latest signal, or 0 before any

    @contextmanager
    def listening(self) -> Iterator[None]:
        """The first signal raises KeyboardInterrupt; later ones wait while the file is saved."""
        handlers_before = {}
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            for number in _stopping_signals():
                handlers_before[number] = signal.signal(number, self._handle)
        try:
            yield
        finally:
            for number, handler in handlers_before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        is_first = not self.signal
        self.signal = number
        if is_first:
            raise KeyboardInterrupt


def _stopping_signals() -> list[int]:
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    hang_up = getattr(signal, "SIGHUP", None)
    if hang_up and signal.getsignal(hang_up) == signal.SIG_DFL:  # nohup sets it to be ignored, and so it stays
        numbers.append(hang_up)
    return numbers
