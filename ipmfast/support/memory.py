"""How much memory there is, and the refusal of work that would not fit."""

import os
from pathlib import Path

from ipmfast.errors import InputError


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
