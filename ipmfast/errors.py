"""What ipmfast raises and warns with, and the checks that many readers of input share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A model, setting or file that cannot be used. The message names the cause."""


class ModelWarning(UserWarning):
    """Something that makes a result doubtful, though it can be computed."""


class WorkersLost(RuntimeError):
    """An executor stopped doing the work that it was given."""


class Interrupted(KeyboardInterrupt):
    """A run to a file was stopped by a signal. The message says how to go on."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    level, frame, package = 1, sys._getframe(), os.path.dirname(__file__)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put a place in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        error.args = (f"{where}: {str(error).removeprefix(f'{where}: ')}",)
        raise


def quoted(value: object) -> str:
    """A user's text, cut short and with control characters made visible."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)[:200])
    return f'"{text}"' if len(text) <= 70 else f'"{text[:67]}..."'


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    names = {other.lower(): other for other in known}
    close = difflib.get_close_matches(str(name).lower()[:200], names, 1)
    if close:
        hint = f'did you mean "{names[close[0]]}"?'
    else:
        shown = sorted(names.values())
        hint = f"choose from {', '.join(shown[:20])}{', ...' * (len(shown) > 20)}." if shown else "there are none."
    return InputError(f"unknown {what} {quoted(name)}; {hint}")
