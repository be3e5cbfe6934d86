"""Where a run is read from: the arrays in memory, or a run file.

A source gives the datasets as they lie, rows that the run has not reached included. `RunReader` leaves those out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage import file_checks
from ipmfast.storage.attributes import plain, read_attributes
from ipmfast.storage.damage import failure_as_damage
from ipmfast.storage.layout import Attributes, Layout
from ipmfast.storage.store import MemoryStore

if TYPE_CHECKING:
    import h5py

BLOCK = 2**20  # values read at a time

Index = int | np.ndarray | tuple[int | slice, ...]


class Block(NamedTuple):
    """A piece of the rows that were asked for, and its place among them."""

    offset: int  # of its first value, with those rows taken as flat
    place: tuple[int | slice, ...]  # the same as an index
    values: np.ndarray


class Source(ABC):
    """A run's attributes, layout and raw datasets."""

    path: Path | None = None
    attributes: Attributes
    layout: Layout

    @abstractmethod
    def read(self, name: str, index: Index = ()) -> np.ndarray:
        """A copy of a part of a dataset; by default, of all of it. A single value comes as a NumPy scalar."""

    def blocks(self, name: str, count: int | None = None, stride: int = 1) -> Iterator[Block]:
        """Every `stride`-th of a dataset's first `count` rows, in pieces of at most BLOCK values."""
        shape = self.layout.shape(name)
        if not shape:
            yield Block(0, (), self.read(name))
            return
        if count is None:
            count = shape[0]
        offset = 0
        for place in _pieces((math.ceil(count / stride), *shape[1:])):
            values = self.read(name, (_spread(place[0], stride), *place[1:]))
            yield Block(offset, place, values)
            offset += values.size


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Indices that go through an array in order, cutting it along the first axis whose items fit in a block."""
    axis = 0
    while math.prod(shape[axis + 1 :]) > BLOCK:
        axis += 1
    step = BLOCK // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*outer, slice(start, min(start + step, shape[axis])))


def _spread(rows: int | slice, stride: int) -> int | slice:
    """From places among every `stride`-th row, to places among all rows."""
    if isinstance(rows, slice):
        last = (rows.stop - 1) * stride
        return slice(rows.start * stride, last + 1, stride)
    return rows * stride


class MemorySource(Source):
    """A run that was kept in memory."""

    def __init__(self, store: MemoryStore) -> None:
        self.attributes = store.attributes
        self.layout = store.layout
        self._arrays = store.arrays

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        return self._arrays[name][index].copy()


class FileSource(Source):
    """A run file, which is checked at first and is open only for as long as a read takes."""

    path: Path

    def __init__(self, path: Path) -> None:
        self.path = path
        self._absolute = path.absolute()  # the working folder may change between reads
        self.attributes = {}
        file_checks.require_safe_to_open(self._absolute, path)
        with self._opened() as file:
            file_checks.require_known_format(file, path)
            self.attributes = read_attributes(file, path)
            self.layout = file_checks.checked_layout(file, self.attributes, path)
            self.is_export = file_checks.is_export(file)

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        """The file, if it still holds the same run. A failure to read it becomes an InputError."""
        file_checks.require_hdf5(self._absolute, self.path)
        with failure_as_damage(self.path), _open_hdf5(self._absolute) as file:
            if self.attributes and plain(file.attrs.get("run_id")) != self.attributes["run_id"]:
                raise InputError(f"{self.path}: has been replaced by another run since it was opened.")
            yield file

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        with self._opened() as file:
            return file[name][index]

    def contents(self) -> set[str]:
        """The names of all the groups, datasets and attributes, whichever program wrote them."""
        with self._opened() as file:
            items = list(file)
            file.visit(items.append)
            their_attributes = [f"{item}: {key}" for item in items for key in file[item].attrs]
            return {*items, *file.attrs, *their_attributes}

    def offsets(self, names: Iterable[str]) -> dict[str, int] | None:
        """At which byte each of these datasets starts; None if any is not stored in one piece."""
        with self._opened() as file:
            offsets = {name: file[name].id.get_offset() for name in names}
        return None if None in offsets.values() else offsets


@contextmanager
def _open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Without a lock, since a run may be writing the file."""
    import h5py

    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 insists on a lock if HDF5_USE_FILE_LOCKING says so, or if this process has the file open with one.
            # It takes none on a file that Python has opened, but reads that more slowly.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)
