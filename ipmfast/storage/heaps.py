"""Checking the "global heaps", where HDF5 keeps the attributes' text. It loops for ever on a damaged one."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ipmfast.storage.damage import damaged

# As HDF5's file format specifies them. Objects are padded to a multiple of eight bytes.
_SIGNATURE = b"GCOL\x01"
_HEAP_HEADER = struct.Struct("<8xQ")  # the heap's size
_OBJECT_HEADER = struct.Struct("<H6xQ")  # the object's index and size
_FREE_SPACE = 0  # the index of the object that is the heap's free space; its size counts its header

# A run's heaps come before its data, and those that another program adds come after.
_BYTES_SEARCHED = 2**21  # at each end of the file
_BYTES_AT_A_TIME = 2**16


def require_sound_heaps(raw: BinaryIO, file_size: int, shown: Path) -> None:
    for start in _heap_starts(raw, file_size):
        if not _is_sound(raw, start, file_size):
            raise damaged(shown, "a part of its header has been wiped or overwritten")


def _heap_starts(raw: BinaryIO, file_size: int) -> Iterator[int]:
    front = range(0, min(_BYTES_SEARCHED, file_size), _BYTES_AT_A_TIME)
    back = range(max(_BYTES_SEARCHED, file_size - _BYTES_SEARCHED), file_size, _BYTES_AT_A_TIME)
    for offset in (*front, *back):
        raw.seek(offset)
        data = raw.read(_BYTES_AT_A_TIME + len(_SIGNATURE) - 1)  # a signature may lie across two reads
        place = data.find(_SIGNATURE)
        while place >= 0:
            yield offset + place
            place = data.find(_SIGNATURE, place + 1)


def _is_sound(raw: BinaryIO, start: int, file_size: int) -> bool:
    """Whether each object has a length, and ends within the heap."""
    if start + _HEAP_HEADER.size > file_size:
        return True  # see below
    raw.seek(start)
    (heap_size,) = _HEAP_HEADER.unpack(raw.read(_HEAP_HEADER.size))
    end = start + heap_size
    if end > file_size:
        return True  # HDF5 refuses such a heap by itself, and recorded numbers may happen to spell the signature
    place = start + _HEAP_HEADER.size
    while place + _OBJECT_HEADER.size <= end:
        raw.seek(place)
        index, size = _OBJECT_HEADER.unpack(raw.read(_OBJECT_HEADER.size))
        padded_size = (size + 7) // 8 * 8
        length = size if index == _FREE_SPACE else _OBJECT_HEADER.size + padded_size
        place += length
        if length == 0 or place > end:
            return False
    return True
