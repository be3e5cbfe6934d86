"""How much memory there is, and the refusal of work that would not fit."""

import os
from pathlib import Path

from ipmfast.errors import InputError

USABLE_SHARE = 0.7  # of the memory; the rest is left for everything else
ASSUMED_MEMORY = 16e9  # bytes, where the system does not say
ALWAYS_FITS = 2**27  # bytes; too few to be worth reading the limits for

# Where Linux keeps the limit of a container or a batch job: cgroups v2, then v1
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def as_bytes(count: float) -> str:
    """A number of bytes for a message, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:  # any more would round to 1e+03
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def usable_memory() -> float:
    """The bytes that one object may take: most of the machine's memory, or of the job's limit."""
    limit = _physical_memory()
    for path in _LIMIT_FILES:
        try:
            limit = min(limit, float(Path(path).read_text()))
        except (OSError, ValueError):  # there is no such file, or it says "max"
            continue
    return USABLE_SHARE * limit


def _physical_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY


def require_memory(count: float, what: str, advice: str) -> None:
    """Refuse `what` if its `count` of bytes would not fit. The message ends with the `advice`."""
    if count > ALWAYS_FITS and count > usable_memory():
        raise InputError(
            f"{what} needs {as_bytes(count)} of memory, and {as_bytes(usable_memory())} is usable; {advice}"
        )
