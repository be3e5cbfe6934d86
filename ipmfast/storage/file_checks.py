"""Telling a whole run file from anything else.

A fault that has a message of its own is an InputError. Any other is a ValueError, which `FileSource` reports as damage.
"""

from __future__ import annotations

import json
import struct
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage import checkpoint
from ipmfast.storage.layout import FORMAT_VERSION, Attributes, Layout
from ipmfast.storage.settings import Settings

if TYPE_CHECKING:
    import h5py

_HDF5_SIGNATURE = b"\x89HDF"
_GROUPS = ("summary", "inputs", "checkpoint")
_NEEDED_ATTRIBUTES = {"model", "model_name", "route", "route_error", "states", "series", "run_id"}

# HDF5's "global heap", as its file format specifies it. Objects are padded to a multiple of eight bytes.
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<8xQ")  # the heap's size
_OBJECT_HEADER = struct.Struct("<H6xQ")  # the object's index and size
_FREE_SPACE = 0  # the index of the object that is the heap's free space; its size counts its header
_HEAP_LIES_WITHIN = 2**16  # bytes from the start of a run file


def require_hdf5(path: Path, shown: Path) -> None:
    """`shown` is the name that the user gave."""
    try:
        with path.open("rb") as raw:
            signature = raw.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        reason = error.strerror or "unknown fault"
        raise InputError(f"{shown}: cannot be read: {reason.lower()}.") from None
    if signature != _HDF5_SIGNATURE:
        raise InputError(f"{shown}: is not an HDF5 file, or its start is damaged.")


def require_sound_heap(path: Path, shown: Path) -> None:
    """HDF5 loops for ever on a zeroed stretch of the heap that holds the attributes' text, so look at that first."""
    try:
        with path.open("rb") as raw:
            data = raw.read(_HEAP_LIES_WITHIN)
    except OSError:
        return  # `require_hdf5` gives the reason
    start = data.find(_HEAP_SIGNATURE)
    if not data.startswith(_HDF5_SIGNATURE) or start < 0 or start + _HEAP_HEADER.size > len(data):
        return
    (heap_size,) = _HEAP_HEADER.unpack_from(data, start)
    end = min(start + heap_size, len(data))
    place = start + _HEAP_HEADER.size
    while place + _OBJECT_HEADER.size <= end:
        index, size = _OBJECT_HEADER.unpack_from(data, place)
        if index != _FREE_SPACE:
            padded_size = (size + 7) // 8 * 8
            place += _OBJECT_HEADER.size + padded_size
        elif size > 0:
            place += size
        else:
            raise InputError(f"{shown}: is damaged: a part of its header has been wiped.")


def require_known_format(file: h5py.File, shown: Path) -> None:
    version = file.attrs.get("format_version")
    if not isinstance(version, np.integer) or "ipmfast_version" not in file.attrs:
        raise InputError(f"{shown}: is an HDF5 file, but not a run of ipmfast.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{shown}: has format {version}, newer than this ipmfast's {FORMAT_VERSION}; upgrade ipmfast to read it."
        )
    if version < 1:
        raise InputError(
            f"{shown}: has format {version}, older than this ipmfast's {FORMAT_VERSION}; no release wrote that."
        )


def checked_layout(file: h5py.File) -> Layout:
    """Links and data in other files are refused: a run is one file, and a missing part must not read as zeros."""
    import h5py

    groups = [file[name] for name in _GROUPS if _is_stored_here(file, name)]
    layout = Layout()
    for group in (file, *groups):
        for key in group:
            if not _is_stored_here(group, key):
                raise ValueError(f"{key} is a link")
            item = group[key]
            if isinstance(item, h5py.Dataset):
                _add_dataset(layout, f"{group.name}/{key}".lstrip("/"), item)
    return layout


def _is_stored_here(group: h5py.Group, key: str) -> bool:
    import h5py

    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _add_dataset(layout: Layout, name: str, dataset: h5py.Dataset) -> None:
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} lies in another file")
    dimensions = _dimensions_of(name, dataset)
    for dimension, length in zip(dimensions, dataset.shape, strict=True):
        if layout.lengths.setdefault(dimension, length) != length:
            raise ValueError(f"{name} has the wrong length")
    layout.add(name, dimensions, dataset.dtype.str)


def _dimensions_of(name: str, dataset: h5py.Dataset) -> tuple[str, ...]:
    """Each is named after the scale attached to it. One with no scale is the dataset's own."""
    if name == checkpoint.DATASET:
        return checkpoint.DIMENSIONS
    dimensions = []
    for axis, scales in enumerate(dataset.dims):
        if len(scales):
            dimensions.append(scales[0].name[1:])
        elif dataset.is_scale:
            dimensions.append(name)
        else:
            dimensions.append(f"{name}/{axis}")
    return tuple(dimensions)


def require_whole(file: h5py.File, attributes: Attributes, layout: Layout) -> None:
    """The file must have the attributes and datasets of a run, and data as far as it says."""
    missing = _NEEDED_ATTRIBUTES - attributes.keys()
    if missing:
        raise ValueError(f"it lacks the attribute {min(missing)}")
    settings = Settings.from_attributes(attributes)
    steps_done = int(file["steps_done"][()])
    for name in (*json.loads(attributes["states"]), *json.loads(attributes["series"]), "summary/count"):
        if name not in layout.datasets:
            raise ValueError(f"it lacks the dataset {name}")
    if not _reaches(file, settings, steps_done):
        raise ValueError("its data does not reach the step that it claims")


def _reaches(file: h5py.File, settings: Settings, steps_done: int) -> bool:
    """Whether the last row that should have been written holds the time that it should."""
    rows = settings.times.before(steps_done + 1)
    if not -1 <= steps_done <= settings.steps or rows > len(file["time"]):
        return False
    if rows == 0:
        return True
    last_row = rows - 1
    return bool(file["time"][last_row] == min(last_row * settings.every, settings.steps))
