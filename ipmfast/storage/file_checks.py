"""Telling a whole run file from anything else.

The attributes say which datasets a run must have, and of what shape and type. Nothing is read from a dataset until it
has been held against that, so the code that uses a run can take its layout on trust.
"""

from __future__ import annotations

import json
import math
import os
from contextlib import suppress
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage import checkpoint, statistics
from ipmfast.storage.damage import SIGNS_OF_DAMAGE, damaged, failure_as_damage
from ipmfast.storage.heaps import require_sound_heaps
from ipmfast.storage.layout import (
    CLASS_NAMES,
    FINGERPRINT,
    FLOAT,
    FORMAT_VERSION,
    INTEGER,
    SERIES_DIMENSIONS,
    SERIES_PREFIX,
    START,
    Attributes,
    Layout,
    traits_of,
)
from ipmfast.storage.settings import Marks, Settings

if TYPE_CHECKING:
    import h5py

_HDF5_SIGNATURE = b"\x89HDF"
_GROUPS = ("summary", "inputs", "checkpoint")
_MARKS_OF_A_RUN = ("ipmfast_version", "run_id", "route_details")  # attributes that other programs' files lack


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


def require_safe_to_open(path: Path, shown: Path) -> None:
    """Look for the damage that would hang HDF5, before it is let near."""
    require_hdf5(path, shown)
    with failure_as_damage(shown), path.open("rb") as raw:
        require_sound_heaps(raw, os.fstat(raw.fileno()).st_size, shown)


def require_known_format(file: h5py.File, shown: Path) -> None:
    if not any(name in file.attrs for name in _MARKS_OF_A_RUN):
        raise InputError(f"{shown}: is an HDF5 file, but not a run of ipmfast, or its header is damaged.")
    version = file.attrs.get("format_version")
    if not isinstance(version, np.integer):
        raise damaged(shown, "its attribute format_version is missing or has no valid value")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{shown}: has format {version}, newer than this ipmfast's {FORMAT_VERSION}; upgrade ipmfast to read it."
        )
    if version < 1:
        raise damaged(shown, f"it has format {version}, older than any that a release wrote")


def is_export(file: h5py.File) -> bool:
    """An exported copy has neither of the groups that `resume` needs."""
    groups = set(file)
    return "inputs" not in groups and "checkpoint" not in groups


def checked_layout(file: h5py.File, attributes: Attributes, shown: Path) -> Layout:
    """The datasets that can be used, in the file's order.

    Those that hold the results must all be sound. One that only `resume` needs is left out if it is not, and so is one
    that a user added, unless it is a plain array.
    """
    stored = _stored_datasets(file)
    settings = Settings.from_attributes(attributes)
    steps_done = _read_count(stored, "steps_done", range(-1, settings.steps + 1), shown)
    own = _layout_of_results(stored, attributes, steps_done)
    for name in own.datasets:
        fault = _fault_of(stored.get(name), own.shape(name), own.datasets[name].dtype)
        if fault:
            raise damaged(shown, f"its dataset {name} {fault}")
    for dimension, names in json.loads(attributes.get(CLASS_NAMES, "{}")).items():
        if own.lengths.get(dimension) != len(names):
            raise damaged(shown, f"its attribute {CLASS_NAMES} does not fit its dataset {dimension}")
    _read_count(stored, "summary/count", range(settings.steps - settings.burn_in + 2), shown)
    if not _reaches(stored["time"], settings, steps_done):
        raise damaged(shown, "its data does not reach the step that it claims")
    _add_sound_inputs(own, stored, attributes)
    if _overlap([stored[name] for name in own.datasets]):
        raise damaged(shown, "two of its datasets lie in the same place")

    layout = Layout(lengths=own.lengths)
    for name, dataset in stored.items():
        if name in own.datasets:
            layout.datasets[name] = own.datasets[name]
        elif not name.startswith(("inputs/", "checkpoint/")):
            with suppress(*SIGNS_OF_DAMAGE):
                _add_foreign(layout, name, dataset)
    return layout


def _stored_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Those at the top and in a run's groups. Links are not followed, and what cannot be opened is left out."""
    import h5py

    items = _members(file)
    for name in _GROUPS:
        if isinstance(items.get(name), h5py.Group):
            with suppress(*SIGNS_OF_DAMAGE):
                items |= {f"{name}/{key}": item for key, item in _members(items[name]).items()}
    return {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    import h5py

    members = {}
    for key in group:
        with suppress(*SIGNS_OF_DAMAGE):
            if isinstance(key, str) and isinstance(group.get(key, getlink=True), h5py.HardLink):
                members[key] = group[key]
    return members


def _read_count(stored: dict[str, h5py.Dataset], name: str, possible: range, shown: Path) -> int:
    fault = _fault_of(stored.get(name), (), INTEGER)
    if fault:
        raise damaged(shown, f"its dataset {name} {fault}")
    count = int(stored[name][()])
    if count not in possible:
        raise damaged(shown, f"its dataset {name} does not agree with the length of the run")
    return count


def _layout_of_results(stored: dict[str, h5py.Dataset], attributes: Attributes, steps_done: int) -> Layout:
    """What the attributes promise."""
    settings = Settings.from_attributes(attributes)
    series = json.loads(attributes["series"])
    layout = Layout()
    layout.add_dimension("time", _clock_length(stored.get("time"), settings.times, steps_done), INTEGER)
    layout.add_dimension("replicate", settings.replicates, INTEGER)
    layout.add_dimension("snapshot", _clock_length(stored.get("snapshot"), settings.snapshots, steps_done), INTEGER)
    for name in _recorded(stored, attributes):
        layout.add(name, SERIES_DIMENSIONS)
    for state in json.loads(attributes["states"]):
        layout.add_state(state, _lengths_of_state(stored, attributes, state))
    statistics.add_to_layout(layout, series, settings)
    layout.add("steps_done", (), INTEGER)
    return layout


def _lengths_of_state(stored: dict[str, h5py.Dataset], attributes: Attributes, state: str) -> dict[str, int]:
    """Of its own dimensions. The attributes do not count the cells, so the state's dataset does.

    A trait for which that has no axis gets the length 0, which no dataset may have.
    """
    lengths = _shape_of(stored.get(state))[2:]
    traits = traits_of(attributes, state)
    names = [*traits, "size"] if len(lengths) > len(traits) else traits
    return {f"{state}_{name}": length for name, length in zip(names, chain(lengths, repeat(0)), strict=False)}


def _recorded(stored: dict[str, h5py.Dataset], attributes: Attributes) -> list[str]:
    """The datasets by time and replicate. Format 1 does not list them, and not every signal has one."""
    if attributes["format_version"] > 1:
        return list(json.loads(attributes["recorded"]))
    possible = [*json.loads(attributes["forcing"]), "log_total"]
    return [*json.loads(attributes["series"]), *(name for name in possible if name in stored)]


def _shape_of(dataset: h5py.Dataset | None) -> tuple[int, ...]:
    return () if dataset is None or dataset.shape is None else dataset.shape


def _clock_length(clock: h5py.Dataset | None, marks: Marks, steps_done: int) -> int:
    """A run file has room for all its marks, and an exported copy ends at the last that was reached."""
    reached = marks.before(steps_done + 1)
    if clock is not None and clock.shape == (reached,) and is_export(clock.parent):
        return reached
    return marks.before(marks.last + 1)


def _fault_of(dataset: h5py.Dataset | None, shape: tuple[int, ...], dtype: str) -> str | None:
    if dataset is None:
        return "is missing or cannot be read"
    if dataset.shape != shape or 0 in shape:
        return "has the wrong shape"
    if not _has_type(dataset, dtype):
        return "holds the wrong kind of values"
    if dataset.is_virtual or dataset.external:
        return "lies in another file"
    if not _is_all_stored(dataset):
        return "has lost some of its values"
    return None


def _has_type(dataset: h5py.Dataset, dtype: str) -> bool:
    """HDF5's own types are compared, since h5py gives a garbled one the nearest type that NumPy has."""
    import h5py

    stored = dataset.id.get_type()
    wanted = h5py.h5t.py_create(np.dtype(dtype))
    if isinstance(wanted, h5py.h5t.TypeStringID):  # programs differ in how they pad a text
        return isinstance(stored, h5py.h5t.TypeStringID) and stored.get_size() == wanted.get_size()
    return bool(stored == wanted)


def _is_all_stored(dataset: h5py.Dataset) -> bool:
    """A missing part would read as zeros, and would let a small file claim any size."""
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() == dataset.nbytes)
    chunks = math.prod(math.ceil(length / chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() == chunks)


def _reaches(time: h5py.Dataset, settings: Settings, steps_done: int) -> bool:
    """Whether the last row that should have been written holds the time that it should."""
    last_row = settings.times.before(steps_done + 1) - 1
    return last_row < 0 or bool(time[last_row] == min(last_row * settings.every, settings.steps))


def _add_sound_inputs(layout: Layout, stored: dict[str, h5py.Dataset], attributes: Attributes) -> None:
    """Add the datasets that only `resume` needs. It misses any that is not sound."""
    settings = Settings.from_attributes(attributes)
    for name in (START, FINGERPRINT, *(SERIES_PREFIX + forced for forced in settings.forcing)):
        shape = _shape_of(stored.get(name))
        if shape and not _fault_of(stored[name], shape, FLOAT):
            layout.add_array(name, shape)
    shape = _shape_of(stored.get(checkpoint.DATASET))
    series = layout.lengths["summary/series"]
    if not checkpoint.may_have_shape(shape, settings.replicates, series, len(settings.thresholds)):
        return
    if not _fault_of(stored[checkpoint.DATASET], shape, INTEGER):
        layout.lengths.update(zip(checkpoint.DIMENSIONS, shape, strict=True))
        layout.add(checkpoint.DATASET, checkpoint.DIMENSIONS, INTEGER)


def _overlap(datasets: list[h5py.Dataset]) -> bool:
    """A dataset whose address is wrong would be read from another, and `resume` would write over that one."""
    places = [(dataset.id.get_offset(), dataset.nbytes) for dataset in datasets]
    spans = sorted((start, start + size) for start, size in places if start is not None)
    return any(next_start < stop for (_, stop), (next_start, _) in pairwise(spans))


def _add_foreign(layout: Layout, name: str, dataset: h5py.Dataset) -> None:
    """Add a dataset of another program's, if it is a plain array that agrees with the run's dimensions."""
    if dataset.dtype.kind not in "biufcS" or not dataset.size or dataset.is_virtual or dataset.external:
        return
    dimensions = _dimensions_of(name, dataset)
    lengths = list(zip(dimensions, dataset.shape, strict=True))
    if all(layout.lengths.get(dimension, length) == length for dimension, length in lengths):
        layout.lengths.update(lengths)
        layout.add(name, dimensions, dataset.dtype.str)


def _dimensions_of(name: str, dataset: h5py.Dataset) -> tuple[str, ...]:
    """Each is named after the scale attached to it. One with no scale is the dataset's own."""
    dimensions = []
    for axis, scales in enumerate(dataset.dims):
        if len(scales):
            dimensions.append(scales[0].name[1:])
        elif dataset.is_scale:
            dimensions.append(name)
        else:
            dimensions.append(f"{name}/{axis}")
    return tuple(dimensions)
