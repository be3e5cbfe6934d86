"""The command line. Results go to stdout; progress, warnings and errors to stderr."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ipmfast.cli.arguments import parser
from ipmfast.errors import InputError, Interrupted, ModelWarning, WorkersLost


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _terminate(number: int, _: Any) -> None:
    raise Interrupted("stopped.", number)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # this is the whole process
        signal.signal(signal.SIGTERM, _terminate)  # so that it cleans up as Ctrl-C does
        # Numba brings so many objects that searching them for garbage would take a quarter of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        options = parser().parse_args(arguments)
        from ipmfast.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = _show_warning
            status = getattr(commands, options.command)(options) or 0
        sys.stdout.flush()
        return status
    except (InputError, WorkersLost) as error:
        print(f"ipmfast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("ipmfast: out of memory; use a coarser mesh or fewer replicates.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print(f"ipmfast: {str(stop) or 'stopped.'}", file=sys.stderr)
        return 128 + (stop.signal if isinstance(stop, Interrupted) else 2)
    except OSError as error:  # files report for themselves, so this is stdout
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # as after `| head`
            return 141
        print(f"ipmfast: {error}", file=sys.stderr)
        return 2
