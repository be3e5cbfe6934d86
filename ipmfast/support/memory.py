"""How much memory there is, and the refusal of work that would not fit."""

from ipmfast.errors import InputError
from ipmfast.support.operating_system import memory_limit

USABLE_SHARE = 0.7  # of the memory; the rest is left for everything else
ALWAYS_FITS = 2**27  # bytes; too few to be worth reading the limits for


def as_bytes(count: float) -> str:
    """A number of bytes for a message, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:  # any more would round to 1e+03
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def usable_memory() -> float:
    """The bytes that one object may take: most of the machine's memory, or of the job's limit."""
    return USABLE_SHARE * memory_limit()


def fits(count: float) -> bool:
    """Whether there is room for so many bytes."""
    return count <= ALWAYS_FITS or count <= usable_memory()


def require_memory(count: float, what: str, advice: str) -> None:
    """Refuse `what` if its `count` of bytes would not fit. The message ends with the `advice`."""
    if not fits(count):
        raise InputError(
            f"{what} needs {as_bytes(count)} of memory, and {as_bytes(usable_memory())} is usable; {advice}"
        )
