"""Writing a file so that it is either whole or untouched, and has one writer at a time."""

from __future__ import annotations

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ipmfast.errors import InputError
from ipmfast.support.memory import as_bytes

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CANNOT_PREALLOCATE = (errno.EOPNOTSUPP, errno.EINVAL)

_locked_files: set[io.FileIO] = set()


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn any OSError into an InputError that says why `path` cannot be written."""
    try:
        yield
    except OSError as error:
        if error.errno in _OUT_OF_SPACE:
            reason = "the disk is full, or a quota or size limit is reached"
        else:
            reason = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot be written: {reason}.") from None


def _forget_locks() -> None:
    """A forked worker must not keep a killed run's file locked."""
    while _locked_files:
        _locked_files.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_locks)


def open_locked(path: Path, shown: Path, create: bool = False) -> io.FileIO:
    """Open a file to read and write, as its only writer. `shown` is the name by which messages call it.

    The operating system lifts the lock when the process ends, however it ends.
    """
    flags = os.O_RDWR | getattr(os, "O_BINARY", 0)
    if create:
        flags |= os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    file = io.FileIO(os.open(path, flags, 0o666), "r+")
    if not _try_to_lock(file, path):
        file.close()
        raise InputError(f"{shown}: is in use; another run is writing it, or a program has it open.")
    _locked_files.add(file)
    return file


def _try_to_lock(file: io.FileIO, path: Path) -> bool:
    """Lock a file that was opened at `path`. False means that another process has it."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Another writer may have replaced or removed the file between its opening and its locking.
        return _is_at(file, path)
    except (BlockingIOError, FileNotFoundError):
        return False
    except (ImportError, OSError):  # the platform or file system has no locks
        return True


def _is_at(file: io.FileIO, path: Path) -> bool:
    """Whether `path` still names this open file."""
    return os.path.samestat(os.fstat(file.fileno()), os.stat(path))


def unlock(file: io.FileIO) -> None:
    """Close a file from `open_locked`."""
    _locked_files.discard(file)
    file.close()


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path at which a new file cannot or should not be put."""
    with disk_errors(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device, not a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another name, or overwrite it (--overwrite).")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")


class PendingFile:
    """A file that is made under another name, so that the real one is either whole or untouched.

    Write to `temporary`, then call `publish`. If it is closed before that, nothing is left behind. Until it is closed,
    both the new file and any that it replaces are locked.

    Parameters
    ----------
    path
        Where the file is to be.
    overwrite
        Whether it may replace one that exists.
    held
        The file to be replaced, if it is already locked.

    Attributes
    ----------
    path
        The name as the user gave it.
    temporary
        The hidden name that the file has until it is published.
    file
        The new file, open and locked. It stays so after it is published.
    published
        Whether the file has its real name yet.
    """

    def __init__(self, path: Path, overwrite: bool, held: io.FileIO | None = None) -> None:
        check_target(path, overwrite)
        self.path = path
        self.published = False
        self._overwrite = overwrite
        self._old_file = held
        self._target = Path(os.path.realpath(path))  # so that a link stays a link
        self.temporary = self._target.with_name(f".{self._target.name}.partial")
        with disk_errors(path):
            self.file = open_locked(self.temporary, path, create=True)
            try:
                if self._size():  # left by a run that was killed
                    self.file.truncate(0)
                if held is None and path.exists():
                    self._old_file = open_locked(path, path)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> PendingFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def reserve(self, size: float, advice: str) -> None:
        """Take `size` bytes of the disk now, or refuse with a message that ends with the `advice`."""
        with disk_errors(self.path):
            free = shutil.disk_usage(self._target.parent).free + self._size()
            if size > free:
                raise InputError(
                    f"{self.path}: needs {as_bytes(size)}, and the disk has {as_bytes(free)} free; {advice}"
                )
            if not hasattr(os, "posix_fallocate"):
                return
            try:
                os.posix_fallocate(self.file.fileno(), 0, int(size))
            except OSError as error:
                if error.errno not in _CANNOT_PREALLOCATE:
                    raise

    def keep_old(self) -> Path:
        """Copy the file that is to be replaced to a free name beside it, and return that: run.old.h5, run.old1.h5..."""
        target = self._target
        copy = target.with_name(f"{target.stem}.old{target.suffix}")
        number = 0
        while os.path.lexists(copy):
            number += 1
            copy = target.with_name(f"{target.stem}.old{number}{target.suffix}")
        with disk_errors(copy):
            shutil.copy2(target, copy)
        return copy

    def publish(self) -> None:
        """Give the file its real name, in one step. A second call does nothing."""
        if self.published:
            return
        check_target(self.path, self._overwrite)  # again, since a file may have appeared meanwhile
        with disk_errors(self.path):
            os.replace(self.temporary, self._target)
        self.published = True

    def close(self) -> None:
        """Remove the file unless it was published, and lift the locks."""
        with suppress(OSError):
            if _is_at(self.file, self.temporary):
                self.temporary.unlink()
        unlock(self.file)
        if self._old_file is not None:
            unlock(self._old_file)

    def _size(self) -> int:
        return os.fstat(self.file.fileno()).st_size
