"""What `resume` relies on in a run file, and the one checksum over it.

The checksum is of values, and not of bytes in the file, so it survives repacking and whatever a user adds. It is the
CRC-32 of the attributes as JSON, and then of each input's name, shape and values. Stored files rely on that order.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.storage import checkpoint
from ipmfast.storage.attributes import (
    FOR_DRAWS,
    FOR_NAMED_CLASSES,
    FOR_OTHER_THRESHOLDS,
    FOR_READING,
    FOR_READING_FROM_FORMAT_2,
    FOR_RESUMING,
    FOR_TRAITS,
    first_fault,
)
from ipmfast.storage.damage import DamagedFile
from ipmfast.storage.layout import CHECKSUM, DRAWN_PREFIX, FINGERPRINT, FLOAT, SERIES_PREFIX, START, Attributes

if TYPE_CHECKING:
    from ipmfast.storage.sources import FileSource

_ATTRIBUTES_COVERED = (*FOR_READING, *FOR_READING_FROM_FORMAT_2, *FOR_RESUMING)
_COVERED_IF_PRESENT = (*FOR_OTHER_THRESHOLDS, *FOR_DRAWS, *FOR_TRAITS, *FOR_NAMED_CLASSES)


class _Input(NamedTuple):
    shape: tuple[int, ...]
    pieces: Iterable[np.ndarray]  # its values in order, so that a long series need not be in memory at once


def checksum_of(attributes: Attributes, inputs: Mapping[str, np.ndarray]) -> int:
    """For a file that is about to be written."""
    return _checksum(attributes, {name: _Input(values.shape, [values]) for name, values in inputs.items()})


def _checksum(attributes: Attributes, inputs: Mapping[str, _Input]) -> int:
    covered = {name: attributes.get(name) for name in _ATTRIBUTES_COVERED}
    covered |= {name: attributes[name] for name in _COVERED_IF_PRESENT if name in attributes}
    crc = zlib.crc32(json.dumps(covered, sort_keys=True, default=str).encode("ascii"))
    for name in sorted(inputs):
        crc = zlib.crc32(json.dumps([name, inputs[name].shape]).encode("ascii"), crc)
        for values in inputs[name].pieces:
            crc = zlib.crc32(np.ascontiguousarray(values, FLOAT).data, crc)
    return crc


def fault_in_inputs(source: FileSource) -> str | None:
    """Why the run cannot be trusted to resume; None if it can, or if the file is an exported copy."""
    if source.is_export:
        return None
    for name in (START, FINGERPRINT, checkpoint.DATASET):
        if name not in source.layout.datasets:
            return f"its dataset {name} is missing or cannot be read"
    return first_fault(source.attributes, FOR_RESUMING) or _fault_by_checksum(source)


def _fault_by_checksum(source: FileSource) -> str | None:
    attributes = source.attributes
    if CHECKSUM not in attributes:
        return None if attributes["format_version"] == 1 else "the checksum of its inputs is missing"
    series = [SERIES_PREFIX + name for name in json.loads(attributes["forcing"])]
    drawn = [DRAWN_PREFIX + name for name in json.loads(attributes.get("drawn", "[]"))]
    inputs = {
        name: _Input(source.layout.shape(name), (block.values for block in source.blocks(name)))
        for name in (START, FINGERPRINT, *series, *drawn)
        if name in source.layout.datasets
    }
    try:
        present = _checksum(attributes, inputs)
    except DamagedFile:
        return "its stored inputs cannot be read"
    if isinstance(attributes[CHECKSUM], int) and attributes[CHECKSUM] == present:
        return None
    return f"its model, settings, start{', draws' if drawn else ''} or forcing have changed since they were written"
