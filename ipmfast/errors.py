"""What ipmfast raises and warns with, and the checks that many readers of input share."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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


def as_count(what: str, value: object, least: int = 1, most: int = 10**15) -> int:
    """A whole number, which may be written 1e7."""
    number: object = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(value, str):
        try:
            number = int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            number = None
    if isinstance(number, numbers.Real) and not isinstance(number, bool) and number == number:
        whole: Any = math.floor(number) if abs(number) != math.inf else None
        if whole == number and whole is not None and least <= whole <= most:
            return whole
    raise InputError(f"{what} must be a whole number from {least:,} to {most:.0e}, not {quoted(value)}.")


def as_path(value: Any) -> Path:
    """Also from an open run. A leading ~ is a home folder where there is one."""
    value = getattr(value, "path", value)
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise InputError(f"a file's name is needed, not {quoted(value)}.")
    return Path(os.path.expanduser(value))


def as_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def usable_memory() -> float:
    """The bytes that one object may take: most of the machine's memory, or of the job's limit."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        limit = 16e9
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return 0.7 * limit


def require_memory(count: float, what: str, advice: str) -> None:
    if count > 2**27 and count > usable_memory():
        raise InputError(
            f"{what} needs {as_bytes(count)} of memory, and {as_bytes(usable_memory())} is usable; {advice}"
        )
