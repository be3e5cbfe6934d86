"""Where a run is written: arrays in memory, or a run file. Both take flat slices of datasets fixed in advance."""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ipmfast.storage.settings import Layout
from ipmfast.support.memory import require_memory
from ipmfast.support.safe_writing import PendingFile, disk_errors

CHECKPOINTS = "checkpoint/slots"
TOO_MUCH = "record less often, store fewer states, or use fewer replicates."


class MemoryStore:
    def __init__(self, layout: Layout, attributes: Mapping[str, Any]) -> None:
        require_memory(layout.total_size, "the output", f"give an output file, or {TOO_MUCH}")
        self.layout, self.attributes = layout, attributes
        self.arrays = {name: np.zeros(layout.shape(name), kind) for name, (_, kind) in layout.datasets.items()}

    def write(self, name: str, offset: int, values: Any) -> None:
        np.copyto(self.arrays[name].reshape(-1)[offset : offset + np.size(values)].reshape(np.shape(values)), values)


def create_datasets(file: Any, layout: Layout, attributes: Mapping[str, Any], compress: bool = False) -> None:
    """With dimension scales, from which netCDF readers take the dimensions' names."""
    import h5py

    options: dict[str, Any]
    file.attrs.update(attributes)
    for name, (dimensions, kind) in layout.datasets.items():
        if compress and dimensions:
            options = {"compression": "gzip", "compression_opts": 4, "shuffle": True, "chunks": True}
        else:
            options = {"dcpl": h5py.h5p.create(h5py.h5p.DATASET_CREATE), "fill_time": "never"}
            options["dcpl"].set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        if "/" in name and name.split("/")[0] not in file:
            file.create_group(name.split("/")[0], track_order=True)
        file.create_dataset(name, layout.shape(name), kind, None if dimensions else 0, **options)
    for name in layout.lengths.keys() & layout.datasets.keys():
        file[name].make_scale(name.split("/")[-1])
    for name, (dimensions, _) in layout.datasets.items():
        for axis, dimension in enumerate(dimensions):
            if dimension != name and dimension in layout.datasets:
                file[name].dims[axis].attach_scale(file[dimension])


def new_hdf5(target: Any) -> Any:
    import h5py

    # The caller holds the lock. The format's version is the newest that every common reader opens.
    return h5py.File(target, "w", libver=("earliest", "v108"), track_order=True, locking=False)


class FileStore:
    """All space is allocated first. From then on only raw data is written, in place, and never through HDF5, so
    neither a kill nor a full disk can leave the file's structure half changed."""

    def __init__(
        self, path: Path, file: io.FileIO, layout: Layout, offsets: Mapping[str, int], draft: PendingFile | None = None
    ) -> None:
        self.path, self.file, self.layout, self.draft, self._offsets = path, file, layout, draft, offsets
        self.attributes: Mapping[str, Any] = {}
        self.slot = 0  # for the next checkpoint

    @classmethod
    def create(cls, draft: PendingFile, layout: Layout, attributes: Mapping[str, Any], advice: str) -> FileStore:
        # HDF5 crashes on a full disk, so the space is tried before it is let near.
        draft.reserve(
            layout.total_size + 2**17 + 2048 * len(layout.datasets) + 4 * sum(len(str(a)) for a in attributes.values()),
            advice,
        )
        with disk_errors(draft.path), new_hdf5(draft.temporary) as file:
            create_datasets(file, layout, attributes)
            offsets = {name: file[name].id.get_offset() for name in layout.datasets}
        draft.reserve(draft.temporary.stat().st_size, advice)
        store = cls(draft.path, draft.file, layout, offsets, draft)
        store.attributes = attributes
        return store

    @property
    def published(self) -> bool:
        return self.draft is None or self.draft.published

    def write(self, name: str, offset: int, values: Any) -> None:
        array = np.ascontiguousarray(values, self.layout.datasets[name][1])
        data = array.reshape(-1).view(np.uint8).data
        with disk_errors(self.path):
            self.file.seek(self._offsets[name] + offset * array.itemsize)
            while data:
                data = data[self.file.write(data) :]

    def checkpoint(self, time: int, arrays: Sequence[np.ndarray], sync: bool) -> None:
        """Into the older of two slots, so that a kill leaves the other whole. With `sync`, the data is on disk
        first."""
        if sync:
            with disk_errors(self.path):
                os.fsync(self.file.fileno())
        offset = start = self.slot * self.layout.lengths["checkpoint/word"]
        words = [np.array([time], "<i8"), *(np.ascontiguousarray(array).reshape(-1).view("<i8") for array in arrays)]
        for part in words:
            self.write(CHECKPOINTS, offset + 1, part)
            offset += len(part)
        self.write(CHECKPOINTS, start, checksum(words))
        self.slot = 1 - self.slot

    def publish(self) -> None:
        if self.draft:
            self.draft.publish()


def checksum(parts: Sequence[np.ndarray]) -> int:
    value = 1
    for part in parts:
        value = zlib.crc32(part.data, value)
    return value + 2**32  # never 0, which an unwritten slot holds


def latest_checkpoint(slots: np.ndarray) -> tuple[int, int, np.ndarray] | None:
    """The slot, time and words of the newest checkpoint that is whole."""
    whole = [(int(words[1]), slot) for slot, words in enumerate(slots) if words[0] == checksum([words[1:]])]
    if not whole:
        return None
    time, slot = max(whole)
    return slot, time, slots[slot, 2:]
