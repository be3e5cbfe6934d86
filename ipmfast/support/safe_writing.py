"""Writing a file so that it is either whole or untouched, and has one writer at a time.

Windows' rule is kept on every system: a file is closed before it is renamed. A lock on the file itself would lapse at
that moment, and would bar readers on some systems. So a writer locks an empty file beside it, `.NAME.lock`.
"""

from __future__ import annotations

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from ipmfast.errors import InputError
from ipmfast.support import operating_system
from ipmfast.support.memory import as_bytes

_locked_files: set[io.FileIO] = set()


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn any OSError into an InputError that says why `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {operating_system.reason_for(error)}.") from None


def _forget_locks() -> None:
    """A forked worker must not keep a killed run's file locked."""
    while _locked_files:
        _locked_files.pop().close()


operating_system.in_forked_children(_forget_locks)


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path at which a new file cannot or should not be put."""
    with disk_errors(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device, not a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another name, or overwrite it (--overwrite).")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")


class Claim:
    """The sole right to write the file at a path. It ends when it is closed, or its process ends in any way.

    Attributes
    ----------
    path
        The name as the user gave it.
    target
        The file that it leads to, if it is a link.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.target = Path(os.path.realpath(path))
        self._lock: io.FileIO | None = None
        self._file: io.FileIO | None = None
        try:
            with disk_errors(path):
                self._take_lock()
                if self.target.exists():
                    self._require_unused()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def beside(self, suffix: str) -> Path:
        """A hidden name in the target's folder."""
        return self.target.with_name(f".{self.target.name}.{suffix}")

    def opened(self) -> io.FileIO:
        """The file, open to read and write until `close_file`."""
        if self._file is None or self._file.closed:
            file = io.FileIO(self.target, "r+")
            if not operating_system.try_to_mark(file):  # it is being written under another name
                file.close()
                raise self._in_use()
            _locked_files.add(file)
            self._file = file
        return self._file

    def close_file(self) -> None:
        """Close the file, and keep the claim."""
        if self._file is not None:
            _close(self._file)

    def close(self) -> None:
        """Give up the claim."""
        self.close_file()
        lock, self._lock = self._lock, None
        if lock is None or lock.closed:
            return
        # Where an open file can be removed, it must be while it is still locked: the next writer may have it open.
        # Where it cannot, that next writer keeps it from being removed after it is closed.
        is_removed = _try_to_remove(self.beside("lock"))
        _close(lock)
        if not is_removed:
            _try_to_remove(self.beside("lock"))

    def _take_lock(self) -> None:
        name = self.beside("lock")
        try:
            lock = operating_system.open_or_create(name)
        except PermissionError:  # the folder is read-only, though a run in it may not be
            return
        # Another writer may have removed the file between its opening and its locking.
        if not (operating_system.try_to_lock(lock) and _is_at(lock, name)):
            lock.close()
            raise self._in_use()
        _locked_files.add(lock)
        self._lock = lock

    def _require_unused(self) -> None:
        if operating_system.is_locked(self.target):
            raise self._in_use()
        self.opened()
        self.close_file()

    def _in_use(self) -> InputError:
        return InputError(f"{self.path}: is in use; another run is writing it, or a program has it open.")


def _is_at(file: io.FileIO, path: Path) -> bool:
    """Whether `path` still names this open file."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _close(file: io.FileIO) -> None:
    _locked_files.discard(file)
    file.close()


def _try_to_remove(path: Path) -> bool:
    with suppress(OSError):
        path.unlink(missing_ok=True)
        return True
    return False


class PendingFile:
    """A file that is made under another name, so that the real one is either whole or untouched.

    Write to `temporary`, then call `publish`. If it is closed before that, nothing is left behind. Until it is closed,
    no other writer is admitted.

    Parameters
    ----------
    path
        Where the file is to be.
    overwrite
        Whether it may replace one that exists.
    claim
        On the path, if the caller has one already. It is closed with this file.

    Attributes
    ----------
    path
        The name as the user gave it.
    temporary
        The hidden name that the file has until it is published.
    published
        Whether the file has its real name yet.
    """

    def __init__(self, path: Path, overwrite: bool, claim: Claim | None = None) -> None:
        check_target(path, overwrite)
        self.path = path
        self.published = False
        self._overwrite = overwrite
        self._claim = claim or Claim(path)
        self._draft: io.FileIO | None = None
        self.temporary = self._claim.beside("partial")
        try:
            with disk_errors(path):
                self.temporary.unlink(missing_ok=True)  # left by a run that was killed
                self._draft = operating_system.open_or_create(self.temporary)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def opened(self) -> io.FileIO:
        """The new file, open to read and write, under whichever name it has. Ask again after `publish`."""
        if self.published:
            return self._claim.opened()
        if self._draft is None or self._draft.closed:
            self._draft = io.FileIO(self.temporary, "r+")
        return self._draft

    def reserve(self, size: float, advice: str) -> None:
        """Take `size` bytes of the disk now, or refuse with a message that ends with the `advice`."""
        with disk_errors(self.path):
            file = self.opened()
            free = shutil.disk_usage(self.temporary.parent).free + os.fstat(file.fileno()).st_size
            if size > free:
                raise InputError(
                    f"{self.path}: needs {as_bytes(size)}, and the disk has {as_bytes(free)} free; {advice}"
                )
            operating_system.allocate(file, int(size))

    def keep_old(self) -> Path:
        """Copy the file that is to be replaced to a free name beside it, and return that: run.old.h5, run.old1.h5..."""
        target = self._claim.target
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
            self._close_both_files()
            operating_system.replace(self.temporary, self._claim.target)
            self.published = True

    def close(self) -> None:
        """Remove the file unless it was published, and give up the claim."""
        self._close_both_files()
        if not self.published:
            _try_to_remove(self.temporary)
        self._claim.close()

    def _close_both_files(self) -> None:
        if self._draft is not None:
            self._draft.close()
        self._claim.close_file()
