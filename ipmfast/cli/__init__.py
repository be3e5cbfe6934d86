"""The command line. Results go to stdout; progress, warnings and errors to stderr."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

from ipmfast.cli.arguments import build_parser
from ipmfast.errors import InputError, Interrupted, ModelWarning, WorkersLost
from ipmfast.support.operating_system import is_closed_pipe, requests_to_end

# Exit statuses. Shells report a process that a signal ended as 128 plus the signal's number.
_SUCCESS = 0
_WORKERS_LOST = 1
_BAD_INPUT = 2
_SIGNALLED = 128
_BROKEN_PIPE = _SIGNALLED + 13  # SIGPIPE, which the signal module lacks on Windows

# Numba brings so many objects that searching them for garbage would take a quarter of a short run.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. With no `arguments`, those of the process are used."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        _set_up_process()
    try:
        _run_command(arguments)
    except InputError as error:
        _show_error(error)
        return _BAD_INPUT
    except WorkersLost as error:
        _show_error(error)
        return _WORKERS_LOST
    except MemoryError:
        _show_error("out of memory; use a coarser mesh or fewer replicates.")
        return _BAD_INPUT
    except KeyboardInterrupt as stop:
        _show_error(str(stop) or "stopped.")
        number = stop.signal if isinstance(stop, Interrupted) else int(signal.SIGINT)
        return _SIGNALLED + number
    except OSError as error:  # files report for themselves, so this is stdout
        _discard_stdout()
        if is_closed_pipe(error):
            return _BROKEN_PIPE
        _show_error(error)
        return _BAD_INPUT
    return _SUCCESS


def _set_up_process() -> None:
    """Make the settings that are ours to make only when the command is the whole process."""
    for number in requests_to_end():
        signal.signal(number, _raise_interrupted)  # so that it cleans up as Ctrl-C does
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run_command(arguments: Sequence[str] | None) -> None:
    options, strays = build_parser().parse_known_args(arguments)
    if strays:
        raise InputError(f"unrecognized arguments: {' '.join(strays)}; see 'ipmfast {options.command} --help'.")
    from ipmfast.cli import commands  # only now, so that --help does not wait for NumPy

    command = getattr(commands, options.command)
    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = _show_warning
        command(options)
    sys.stdout.flush()


def _raise_interrupted(number: int, _frame: FrameType | None) -> NoReturn:
    raise Interrupted("stopped.", number)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _show_error(message: Exception | str) -> None:
    print(f"ipmfast: {message}", file=sys.stderr)


def _discard_stdout() -> None:
    """Point stdout at the null device, or Python would fail again when it flushes it at exit."""
    null_device = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_device, sys.stdout.fileno())
