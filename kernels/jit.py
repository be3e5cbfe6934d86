"""The two decorators through which every routine is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No routine allocates, so reference counting (_nrt) would only slow the inner loops.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_DIGEST = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a routine that Python calls, and keep the machine code on disk.

    It must return numbers or a plain tuple of them. Numba runs Python code to return a NamedTuple, and crashes if a
    Ctrl-C that came during the routine is raised there.
    """
    # Numba misses a change to a callee in another file; the digest in the cache file's name does not.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each routine that calls it."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
