"""Turning Ctrl-C and other requests to stop into one interrupt, after which a run can save its file in peace."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ipmfast.support.operating_system import stopping_signals


class StopRequest:
    """Whether the process has been asked to stop."""

    def __init__(self) -> None:
        self.signal = 0  # the number of the latest signal, or 0 before any

    @contextmanager
    def listening(self) -> Iterator[None]:
        """The first signal raises KeyboardInterrupt; later ones wait while the file is saved."""
        handlers_before = {}
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            for number in stopping_signals():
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
