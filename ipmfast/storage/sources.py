"""Where a run is read from: the arrays in memory, or a run file that is opened only for as long as a read takes."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage.settings import FORMAT_VERSION, Layout, Settings
from ipmfast.storage.store import MemoryStore

BLOCK = 2**20  # values read at a time


class Source:
    path: Path | None = None
    attributes: Mapping[str, Any]
    layout: Layout

    @property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {name: dimensions for name, (dimensions, _) in self.layout.datasets.items()}

    def read(self, name: str, index: Any = ()) -> Any:
        raise NotImplementedError

    def blocks(
        self, name: str, count: int | None = None, stride: int = 1
    ) -> Iterator[tuple[int, tuple[Any, ...], np.ndarray]]:
        """Every `stride`-th of the first `count` rows, in pieces, each with its flat offset and index in the result."""
        shape = self.layout.shape(name)
        if not shape:
            yield 0, (), self.read(name)
            return
        shape = (-(-(shape[0] if count is None else count) // stride), *shape[1:])
        axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= BLOCK)
        offset, step = 0, BLOCK // math.prod(shape[axis + 1 :])
        for outer in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                index = (*outer, slice(start, min(start + step, shape[axis])))
                row: Any = index[0]
                row = row * stride if outer else slice(row.start * stride, (row.stop - 1) * stride + 1, stride)
                block = self.read(name, (row, *index[1:]))
                yield offset, index, block
                offset += block.size


class MemorySource(Source):
    def __init__(self, store: MemoryStore) -> None:
        self.attributes, self.layout, self._arrays = store.attributes, store.layout, store.arrays

    def read(self, name: str, index: Any = ()) -> Any:
        return self._arrays[name][index].copy()


class FileSource(Source):
    path: Path

    def __init__(self, path: Path) -> None:
        self.path, self._absolute, self.attributes = path, path.absolute(), {}
        _require_sound_heap(self._absolute, path)
        with self._opened() as file:
            version = file.attrs.get("format_version")
            if not isinstance(version, np.integer) or "ipmfast_version" not in file.attrs:
                raise InputError(f"{path}: is an HDF5 file, but not a run of ipmfast.")
            if version != FORMAT_VERSION:
                hint = "upgrade ipmfast to read it" if version > FORMAT_VERSION else "no release wrote that"
                raise InputError(
                    f"{path}: has format {version}, {'newer' if version > FORMAT_VERSION else 'older'} than "
                    f"this ipmfast's {FORMAT_VERSION}; {hint}."
                )
            self.attributes = {
                key: value.item() if isinstance(value, np.generic) else value for key, value in file.attrs.items()
            }
            self.layout = _layout_in(file)
            self._require_whole(file)

    def _require_whole(self, file: Any) -> None:
        missing = {"model", "model_name", "route", "route_error", "states", "series", "run_id"} - self.attributes.keys()
        if missing:
            raise ValueError(f"it lacks the attribute {min(missing)}")
        settings, done = Settings.from_attributes(self.attributes), int(file["steps_done"][()])
        for name in (*json.loads(self.attributes["states"]), *json.loads(self.attributes["series"]), "summary/count"):
            if name not in self.layout.datasets:
                raise ValueError(f"it lacks the dataset {name}")
        rows = settings.times.before(done + 1)
        in_range = -1 <= done <= settings.steps and rows <= len(file["time"])
        if not in_range or (rows and file["time"][rows - 1] != min((rows - 1) * settings.every, settings.steps)):
            raise ValueError("its data does not reach the step that it claims")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import h5py

        try:
            with self._absolute.open("rb") as raw:
                if raw.read(4) != b"\x89HDF":
                    raise InputError(f"{self.path}: is not an HDF5 file, or its start is damaged.")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {(error.strerror or 'unknown fault').lower()}.") from None
        try:
            try:
                file = h5py.File(self._absolute, "r", locking=False)
            except OSError:  # HDF5 insists on the same flags if this process has the file open already
                file = h5py.File(self._absolute, "r")
            with file:
                if self.attributes and file.attrs.get("run_id") != self.attributes.get("run_id"):
                    raise InputError(f"{self.path}: has been replaced by another run since it was opened.")
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError, TypeError, ZeroDivisionError) as error:
            raise InputError(f"{self.path}: is damaged or cut short: {error}") from None

    def read(self, name: str, index: Any = ()) -> Any:
        with self._opened() as file:
            return file[name][index]

    def contents(self) -> set[str]:
        """The names of all the groups, datasets and attributes."""
        with self._opened() as file:
            names = list(file)
            file.visit(names.append)
            return {*names, *file.attrs, *(f"{name}: {key}" for name in names for key in file[name].attrs)}

    def offsets(self) -> dict[str, Any]:
        """Where each dataset's bytes lie; None for one that is not stored in one piece."""
        with self._opened() as file:
            return {name: file[name].id.get_offset() for name in self.layout.datasets}


def _layout_in(file: Any) -> Layout:
    """Links and data in other files are refused: a run is one file, and a missing part must not read as zeros."""
    import h5py

    layout = Layout({}, {})
    for group in (
        file,
        *(
            file[key]
            for key in ("summary", "inputs", "checkpoint")
            if isinstance(file.get(key, getlink=True), h5py.HardLink)
        ),
    ):
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise ValueError(f"{key} is a link")
            item, name = group[key], f"{group.name}/{key}".lstrip("/")
            if isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    raise ValueError(f"{name} lies in another file")
                found = [
                    axis[0].name[1:] if len(axis) else name if item.is_scale else f"{name}/{i}"
                    for i, axis in enumerate(item.dims)
                ]
                if name == "checkpoint/slots":
                    found = ["checkpoint/slot", "checkpoint/word"]
                for dimension, length in zip(found, item.shape, strict=True):
                    if layout.lengths.setdefault(dimension, length) != length:
                        raise ValueError(f"{name} has the wrong length")
                layout.datasets[name] = (tuple(found), item.dtype.str)
    return layout


def _require_sound_heap(file: Path, shown: Path) -> None:
    """HDF5 loops for ever on a zeroed stretch of the heap that holds the attributes' text, near the file's start."""
    try:
        with file.open("rb") as raw:
            data = raw.read(2**16)
    except OSError:
        return
    start = data.find(b"GCOL\x01\0\0\0") if data.startswith(b"\x89HDF") else -1
    at, end = start + 16, min(start + int.from_bytes(data[start + 8 : start + 16], "little"), len(data))
    while start >= 0 and at + 16 <= end:
        index, size = int.from_bytes(data[at : at + 2], "little"), int.from_bytes(data[at + 8 : at + 16], "little")
        if not index and not size:
            raise InputError(f"{shown}: is damaged: a part of its header has been wiped.")
        at += 16 + (size + 7) // 8 * 8 if index else size
