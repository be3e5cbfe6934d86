"""The two decorators through which every routine is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from .cache import ForgivingCache

# No routine allocates, so reference counting (_nrt) would only slow the inner loops.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a routine that Python calls, and keep the machine code on disk.

    It must return numbers or a plain tuple of them. Numba runs Python code to return a NamedTuple, and crashes if a
    Ctrl-C that came during the routine is raised there.
    """
    routine: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no cache folder is writable
        routine._cache = ForgivingCache(function)  # as cache=True would do with Numba's own
    return routine


def is_compiling() -> bool:
    """False if Numba has been told to leave routines as Python, in which the vector instructions do not exist."""
    settings: Any = numba.config
    return not settings.DISABLE_JIT


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each routine that calls it."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
