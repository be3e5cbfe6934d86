"""The one error for a damaged run file, and turning other failures into it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ipmfast.errors import InputError

# What h5py, or code that takes a file's contents on trust, raises on a damaged file
SIGNS_OF_DAMAGE = (OSError, LookupError, ValueError, RuntimeError, TypeError, ArithmeticError, AttributeError)

# The system refused, which says nothing about the file's contents
_REFUSALS = (PermissionError, BlockingIOError, FileNotFoundError)

UNREADABLE = "a part of it is cut off or cannot be read"


class DamagedFile(InputError):
    """A run file is not as it was written."""


def damaged(path: Path | None, fault: str) -> DamagedFile:
    return DamagedFile(f"{path}: is damaged: {fault}. Use another copy of the file, or do the run again.")


@contextmanager
def failure_as_damage(path: Path, fault: str = UNREADABLE) -> Iterator[None]:
    """Report a failure to read or use a file's contents as this fault. An InputError keeps its own message."""
    try:
        yield
    except InputError:
        raise
    except _REFUSALS:
        raise InputError(f"{path}: cannot be read; another program may have locked or moved it.") from None
    except SIGNS_OF_DAMAGE:
        raise damaged(path, fault) from None
