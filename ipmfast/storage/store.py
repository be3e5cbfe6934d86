"""Where a run is written: arrays in memory, or a run file.

Both have their datasets fixed in advance, and both `write` values into a dataset as if it were flat, from an offset.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.storage.layout import Attributes, Dataset, Layout
from ipmfast.support.memory import require_memory
from ipmfast.support.operating_system import flush_to_disk
from ipmfast.support.safe_writing import Claim, PendingFile, disk_errors

if TYPE_CHECKING:
    import h5py

RECORD_LESS = "record less often, store fewer states, or use fewer replicates."

HDF5_VERSIONS = ("earliest", "v108")  # up to the newest that every common reader opens

# Allowances, in bytes, for what HDF5 writes beside the values
_FILE_OVERHEAD = 2**17
_DATASET_OVERHEAD = 2048
_BYTES_PER_CHARACTER = 4  # at most, in UTF-8


class MemoryStore:
    """A run as one array for each dataset."""

    def __init__(self, layout: Layout, attributes: Attributes) -> None:
        require_memory(layout.total_bytes, "the output", f"give an output file, or {RECORD_LESS}")
        self.layout = layout
        self.attributes = attributes
        self.arrays = {name: np.zeros(layout.shape(name), dataset.dtype) for name, dataset in layout.datasets.items()}

    def write(self, name: str, offset: int, values: ArrayLike) -> None:
        flat = self.arrays[name].reshape(-1)
        target = flat[offset : offset + np.size(values)]
        np.copyto(target.reshape(np.shape(values)), values)


class FileStore:
    """A run file that is open for writing.

    All space is allocated first. From then on only raw data is written, in place, and never through HDF5, so neither a
    kill nor a full disk can leave the file's structure half changed.
    """

    def __init__(self, file: Claim | PendingFile, layout: Layout, offsets: Mapping[str, int]) -> None:
        """The `file` is one that exists, or a new one. `offsets` says at which byte each dataset starts."""
        self.path = file.path
        self.layout = layout
        self._file = file
        self._offsets = offsets
        self._pending = file if isinstance(file, PendingFile) else None
        self._earliest_time = 0

    @classmethod
    def create(cls, pending: PendingFile, layout: Layout, attributes: Attributes, advice: str) -> FileStore:
        """Lay out a new file. `advice` ends the message if the disk has no room for it."""
        import h5py

        # HDF5 crashes on a full disk, so the space is tried before it is let near.
        pending.reserve(_most_bytes(layout, attributes), advice)
        with (
            disk_errors(pending.path),
            h5py.File(pending.temporary, "w", libver=HDF5_VERSIONS, track_order=True, locking=False) as file,
        ):
            create_datasets(file, layout, attributes)
            offsets = {name: file[name].id.get_offset() for name in layout.datasets}
        pending.reserve(pending.temporary.stat().st_size, advice)
        return cls(pending, layout, offsets)

    @property
    def published(self) -> bool:
        """Whether the file has its real name."""
        return self._pending is None or self._pending.published

    def publish_from(self, time: int) -> None:
        """Keep the file that this one replaces until the run has got as far as that had."""
        self._earliest_time = time

    def publish(self, time: int) -> None:
        """Give the file its real name, now that it can be resumed from this time."""
        if self._pending is not None and time >= self._earliest_time:
            self._pending.publish()

    def write(self, name: str, offset: int, values: ArrayLike) -> None:
        array = np.ascontiguousarray(values, self.layout.datasets[name].dtype)
        unwritten = array.reshape(-1).view(np.uint8).data
        with disk_errors(self.path):
            file = self._file.opened()
            file.seek(self._offsets[name] + offset * array.itemsize)
            while unwritten:
                count = file.write(unwritten)
                unwritten = unwritten[count:]

    def sync(self) -> None:
        """Wait until all that has been written is on the disk."""
        with disk_errors(self.path):
            flush_to_disk(self._file.opened())


Store = MemoryStore | FileStore


def _most_bytes(layout: Layout, attributes: Attributes) -> float:
    """The size of a run file, estimated from above."""
    characters = sum(len(str(value)) for value in attributes.values())
    overhead = _FILE_OVERHEAD + _DATASET_OVERHEAD * len(layout.datasets) + _BYTES_PER_CHARACTER * characters
    return layout.total_bytes + overhead


def create_datasets(file: h5py.File, layout: Layout, attributes: Attributes, compress: bool = False) -> None:
    """Give an empty HDF5 file a run's attributes, groups and datasets."""
    file.attrs.update(attributes)
    for name, dataset in layout.datasets.items():
        group, slash, _ = name.partition("/")
        if slash and group not in file:
            file.create_group(group, track_order=True)
        data = None if dataset.dimensions else 0
        file.create_dataset(name, layout.shape(name), dataset.dtype, data, **_storage_options(dataset, compress))
    _name_dimensions(file, layout)


def _storage_options(dataset: Dataset, compress: bool) -> dict[str, object]:
    """A dataset is either compressed, or in one piece whose place in the file is known at once."""
    import h5py

    if compress and dataset.dimensions:
        return {"compression": "gzip", "compression_opts": 4, "shuffle": True, "chunks": True}
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return {"dcpl": properties, "fill_time": "never"}


def _name_dimensions(file: h5py.File, layout: Layout) -> None:
    """Attach dimension scales, from which netCDF readers take the dimensions' names."""
    for name in layout.lengths.keys() & layout.datasets.keys():
        file[name].make_scale(name.split("/")[-1])
    for name, dataset in layout.datasets.items():
        for axis, dimension in enumerate(dataset.dimensions):
            if dimension != name and dimension in layout.datasets:
                file[name].dims[axis].attach_scale(file[dimension])
