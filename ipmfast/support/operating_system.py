"""All that differs between Linux, macOS and Windows, and between a desktop and a cluster's job."""

from __future__ import annotations

import errno
import io
import math
import os
import platform
import re
import shlex
import signal
import struct
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

# Locks

_FAR_BYTE = 2**62  # past the end of any file, so that a lock on it is in nobody's way
_BYTE_LOCK = struct.Struct("hhqqi4x")  # Linux's struct flock: type, whence, start, length, process


def try_to_lock(file: io.FileIO) -> bool:
    """Lock a file until it is closed, or its process ends. False means that another has locked it.

    On Windows and on SMB mounts the lock also bars reading and writing, so it is not for a file that holds data.
    """
    from filelock import lock_descriptor

    try:
        return lock_descriptor(file.fileno(), blocking=False)
    except OSError:  # the file system has no locks
        return True


def is_locked(path: Path) -> bool:
    """Whether a program has locked this file, as HDF5 does with each that it opens."""
    from filelock import unlock_descriptor

    with io.FileIO(path, "r+") as file:
        if not try_to_lock(file):
            return True
        with suppress(OSError):  # Windows can be slow to unlock a file that is merely closed
            unlock_descriptor(file.fileno())
    return False


def try_to_mark(file: io.FileIO) -> bool:
    """Mark an open file as being written, whatever name it is given meanwhile. False means that another has.

    Only Linux has a lock for this. Windows needs none, since it does not let an open file be renamed.
    """
    if sys.platform == "linux":
        try:
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, _BYTE_LOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, _FAR_BYTE, 1, 0))
        except OSError as error:
            return error.errno != errno.EAGAIN  # any other means that the file system has no such locks
    return True


def in_forked_children(action: Callable[[], None]) -> None:
    """Have each forked copy of this process do something first. Windows does not fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


# Files

SECONDS_TO_WAIT_FOR_READERS = 5.0
_BETWEEN_TRIES = 0.02  # seconds
_CANNOT_PREALLOCATE = (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)
_FILLED_AT_ONCE = 2**22  # bytes


def open_or_create(path: Path) -> io.FileIO:
    """Open a file of our own to read and write. A link that was left in its place is not followed."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0) | getattr(os, "O_NOFOLLOW", 0)
    return io.FileIO(os.open(path, flags, 0o666), "r+")


def replace(source: Path, target: Path) -> None:
    """Rename a closed file, in one step. Windows refuses while a reader or a virus scanner has either name open."""
    deadline = time.monotonic() + SECONDS_TO_WAIT_FOR_READERS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(_BETWEEN_TRIES)
    return os.replace(source, target)


def reason_for(error: OSError) -> str:
    """Why a file cannot be written, for a message."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "the disk is full, or a quota or size limit is reached"
    if isinstance(error, PermissionError) and sys.platform == "win32":
        return "another program has it open, or permission is denied"
    return (error.strerror or str(error)).lower()


def allocate(file: io.FileIO, size: int) -> None:
    """Take the disk space for a file's first `size` bytes, and keep what it holds."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in _CANNOT_PREALLOCATE:
                raise
    return _write_every_byte(file, size)


def _write_every_byte(file: io.FileIO, size: int) -> None:
    """Write a file over with its own content, which fills its holes, and on to `size` with zeros."""
    with open(file.fileno(), "r+b", closefd=False) as buffered:  # which finishes a short read or write
        for start in range(0, size, _FILLED_AT_ONCE):
            count = min(_FILLED_AT_ONCE, size - start)
            buffered.seek(start)
            content = buffered.read(count)
            buffered.seek(start)
            buffered.write(content.ljust(count, b"\0"))


def flush_to_disk(file: io.FileIO) -> None:
    """Wait until all that has been written would outlast a power cut."""
    if sys.platform == "darwin":  # its fsync stops at the drive's own cache
        with suppress(OSError):  # some network drives lack this
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    os.fsync(file.fileno())


# Memory and cores. On Linux a container or a batch job is a *cgroup*, and is bound by its parents' limits too.

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, or its job's if that is less."""
    import psutil

    limit = float(psutil.virtual_memory().total)
    for folder in _cgroup_folders("memory"):
        limits = _numbers_in(folder / "memory.max") + _numbers_in(folder / "memory.limit_in_bytes")
        limit = min([limit, *limits])
    return limit


def cores() -> int:
    """How many this process may use."""
    import psutil

    process = psutil.Process()
    count = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        numbers = [number for file in files for number in _numbers_in(folder / file)]
        if len(numbers) == 2:  # with no limit, only the period is a number
            quota, period = numbers
            count = min(count, math.ceil(quota / period))
    return count


def _cgroup_folders(resource: str) -> Iterator[Path]:
    """Every folder that may hold a limit on this process's use of a resource."""
    try:
        lines = OWN_CGROUPS.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
    except OSError:  # it is not Linux
        return
    for line in lines:
        _, resources, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        is_version_2 = not resources  # which has one tree for all resources
        if is_version_2 or resource in resources.split(","):
            root = CGROUP_ROOT if is_version_2 else CGROUP_ROOT / resource
            for own_or_parent in (group, *group.parents):
                yield root / own_or_parent


def _numbers_in(path: Path) -> list[int]:
    """Without the "max" or -1 that stands for no limit. There are none if the file is missing."""
    try:
        return [int(word) for word in path.read_text(encoding="ascii").split() if word.isdigit()]
    except OSError:
        return []


# The terminal

_NEEDS_NO_QUOTES = re.compile(r"[\w.:/\\-]+")  # in cmd.exe and in PowerShell


def requests_to_end() -> list[int]:
    """The signal that a batch system sends, and that of Ctrl-Break on Windows."""
    return [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def stopping_signals() -> list[int]:
    """Those, Ctrl-C, and the signal of a closed terminal."""
    numbers = [signal.SIGINT, *requests_to_end()]
    hang_up = getattr(signal, "SIGHUP", None)
    if hang_up and signal.getsignal(hang_up) == signal.SIG_DFL:  # nohup sets it to be ignored, and so it stays
        numbers.append(hang_up)
    return numbers


def for_the_shell(word: str) -> str:
    """A word as it must be typed in a command."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if _NEEDS_NO_QUOTES.fullmatch(word) else f'"{word}"'


def is_closed_pipe(error: OSError) -> bool:
    """Whether a write failed because the program that read the output has ended, as `head` does."""
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def hide_false_warnings() -> None:
    """On Apple's M4, some builds of NumPy warn of sound matrix products (NumPy issue 28687)."""
    if sys.platform == "darwin" and platform.machine() == "arm64":
        warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning, module=r"ipmfast\.")
