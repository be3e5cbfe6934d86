"""Writing a file so that it is either whole or untouched, and has one writer at a time."""

from __future__ import annotations

import errno
import io
import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ipmfast.errors import InputError
from ipmfast.support.memory import as_bytes


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = (
            "the disk is full, or a quota or size limit is reached" if full else (error.strerror or str(error)).lower()
        )
        raise InputError(f"{path}: cannot be written: {reason}.") from None


_locked: set[io.FileIO] = set()


def _forget_locks() -> None:
    """A forked worker must not keep a killed run's file locked."""
    while _locked:
        _locked.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_locks)


def open_locked(path: Path, shown: Path, create: bool = False) -> io.FileIO:
    """The operating system lifts the lock when the process ends, however it ends."""
    flags = os.O_RDWR | os.O_CREAT * create | getattr(os, "O_BINARY", 0) | getattr(os, "O_NOFOLLOW", 0) * create
    file = io.FileIO(os.open(path, flags, 0o666), "r+")
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
            raise BlockingIOError
    except (BlockingIOError, FileNotFoundError):
        file.close()
        raise InputError(f"{shown}: is in use; another run is writing it, or a program has it open.") from None
    except (ImportError, OSError):  # the platform or file system has no locks
        pass
    _locked.add(file)
    return file


def unlock(file: io.FileIO) -> None:
    _locked.discard(file)
    file.close()


def check_target(path: Path, overwrite: bool) -> None:
    with disk_errors(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device, not a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another name, or overwrite it (--overwrite).")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")


class PendingFile:
    """A file that is made under another name, so that the real one is either whole or untouched."""

    def __init__(self, path: Path, overwrite: bool, held: io.FileIO | None = None) -> None:
        """`held` is the file to be replaced, if it is already locked."""
        check_target(path, overwrite)
        self.path, self._overwrite, self._old, self.published = path, overwrite, held, False
        self._real = Path(os.path.realpath(path))
        self.temporary = self._real.with_name(f".{self._real.name}.partial")
        with disk_errors(path):
            self.file = open_locked(self.temporary, path, create=True)
            try:
                if os.fstat(self.file.fileno()).st_size:  # left by a run that was killed
                    self.file.truncate(0)
                if held is None and path.exists():
                    self._old = open_locked(path, path)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> PendingFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def reserve(self, size: float, advice: str) -> None:
        with disk_errors(self.path):
            free = shutil.disk_usage(self._real.parent).free + os.fstat(self.file.fileno()).st_size
            if size > free:
                raise InputError(
                    f"{self.path}: needs {as_bytes(size)}, and the disk has {as_bytes(free)} free; {advice}"
                )
            try:
                os.posix_fallocate(self.file.fileno(), 0, int(size))
            except (AttributeError, OSError) as error:
                if isinstance(error, OSError) and error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise

    def keep_old(self) -> Path:
        """Copy the file that is to be replaced to a free name beside it."""
        names = (self._real.with_name(f"{self._real.stem}.old{n or ''}{self._real.suffix}") for n in itertools.count())
        name = next(name for name in names if not os.path.lexists(name))
        with disk_errors(name):
            shutil.copy2(self._real, name)
        return name

    def publish(self) -> None:
        if not self.published:
            check_target(self.path, self._overwrite)
            with disk_errors(self.path):
                os.replace(self.temporary, self._real)
            self.published = True

    def close(self) -> None:
        with suppress(OSError):
            if os.path.samestat(os.fstat(self.file.fileno()), os.stat(self.temporary)):
                self.temporary.unlink()
        for file in (self.file, self._old):
            if file is not None:
                unlock(file)
