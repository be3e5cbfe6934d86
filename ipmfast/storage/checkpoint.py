"""The checkpoint: all that a run needs to go on from some time, and how the run file holds it.

The dataset `checkpoint/slots` has two rows, the *slots*. A slot is a row of 64-bit *words*, in this order:

    part       words                         holds
    checksum   1                             of all the words after it
    time       1                             t: the steps that have been taken
    carries    replicates x carry            each replicate's population at time t, in the engine's own form
    signals    replicates x signals          what each random draw remembers, such as an AR(1) series' last value
    forced     replicates x forced           the forced parameters in the step that led to time t
    sums       replicates x series x FIELDS  the running sums (kernels/tally_format.py)
    falls      replicates x thresholds       when the total first fell below each threshold, or -1
    histogram  series x BINS                 the counts of each series' values, over all replicates

Each part lies row after row. The checksum, the time and the histogram are integers; every other word holds the bits of
a double. The forced values stand in for those of the last row, if the run ends where its forcing has no valid value. No
random generator is saved, since a draw depends only on the seed, the name, the replicate and the time.

The last three parts are the *tallies*. They cover the times from the burn-in up to, but not including, t. They end the
slot, so an unfinished run can be summarised without building its engine to learn how long a carry is.

Checkpoints go into the two slots in turn, and the checksum is written last. So a kill can spoil only the slot that is
being written, whose checksum then fails. A reader takes the later of the slots that are whole.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmfast.kernels.tally_format import BINS, FIELDS
from ipmfast.storage.layout import INTEGER, Layout
from ipmfast.storage.store import FileStore

DATASET = "checkpoint/slots"
DIMENSIONS = ("checkpoint/slot", "checkpoint/word")
SLOTS = 2

# The places in a slot
_CHECKSUM = 0
_TIME = 1
_FIRST_PART = 2


class Tallies(NamedTuple):
    """The parts from which a summary is made."""

    sums: np.ndarray  # [replicate, :]
    falls: np.ndarray  # [replicate, threshold]
    histogram: np.ndarray  # [series, bin]


class RunState(NamedTuple):
    """The parts as arrays: all that some replicates need to go on."""

    carries: np.ndarray  # [replicate, :]
    signals: np.ndarray  # [replicate, draw]
    forced: np.ndarray  # [replicate, forced parameter]
    sums: np.ndarray  # [replicate, :]
    falls: np.ndarray  # [replicate, threshold]
    histogram: np.ndarray  # [series, bin]

    @property
    def tallies(self) -> Tallies:
        return Tallies(self.sums, self.falls, self.histogram)


@dataclass(frozen=True)
class Sizes:
    """The counts that set the lengths of the parts."""

    replicates: int
    carry: int  # numbers in one replicate's carry
    signals: int  # random draws in all the signals
    forced: int  # forced parameters
    series: int
    thresholds: int

    @property
    def words(self) -> int:
        """Of all the parts together."""
        return _count_words(_parts(self))

    @property
    def words_per_replicate(self) -> int:
        """The histogram, which the replicates share, is left out."""
        return (self.words - self.series * BINS) // self.replicates


class _Part(NamedTuple):
    name: str  # a field of RunState
    shape: tuple[int, int]
    dtype: type[np.number] = np.float64


def _parts(sizes: Sizes) -> list[_Part]:
    """The parts in the order in which a slot holds them. All sizing, writing and reading goes by this list."""
    return [
        _Part("carries", (sizes.replicates, sizes.carry)),
        _Part("signals", (sizes.replicates, sizes.signals)),
        _Part("forced", (sizes.replicates, sizes.forced)),
        *_tally_parts(sizes.replicates, sizes.series, sizes.thresholds),
    ]


def _tally_parts(replicates: int, series: int, thresholds: int) -> list[_Part]:
    return [
        _Part("sums", (replicates, series * FIELDS)),
        _Part("falls", (replicates, thresholds)),
        _Part("histogram", (series, BINS), np.int64),
    ]


def _count_words(parts: Sequence[_Part]) -> int:
    return sum(math.prod(part.shape) for part in parts)


def _checksum(arrays: Sequence[np.ndarray]) -> int:
    """The CRC-32 of arrays of words, end to end; raised so that it is never 0, which an unwritten slot holds."""
    crc = 1  # the first value is part of the format
    for words in arrays:
        crc = zlib.crc32(words.data, crc)
    return crc + 2**32


def zero_state(sizes: Sizes) -> RunState:
    return RunState(**{part.name: np.zeros(part.shape, part.dtype) for part in _parts(sizes)})


def add_to_layout(layout: Layout, sizes: Sizes) -> None:
    slot, word = DIMENSIONS
    layout.lengths[slot] = SLOTS
    layout.lengths[word] = _FIRST_PART + sizes.words
    layout.add(DATASET, DIMENSIONS, INTEGER)


def may_have_shape(shape: tuple[int, ...], replicates: int, series: int, thresholds: int) -> bool:
    """Whether a dataset has the slots, with room for the tallies. Only the engine knows their exact length."""
    fewest_words = _FIRST_PART + _count_words(_tally_parts(replicates, series, thresholds))
    return len(shape) == len(DIMENSIONS) and shape[0] == SLOTS and shape[1] > fewest_words


class Writer:
    """Writes checkpoints into the slots in turn."""

    def __init__(self, store: FileStore, sizes: Sizes, first_slot: int) -> None:
        self._store = store
        self._sizes = sizes
        self._next_slot = first_slot

    def write(self, time: int, state: RunState) -> None:
        arrays = [np.array([time], INTEGER)]
        for part in _parts(self._sizes):
            array = np.ascontiguousarray(getattr(state, part.name))
            arrays.append(array.reshape(-1).view(INTEGER))

        slot_start = self._next_slot * (_FIRST_PART + self._sizes.words)
        offset = slot_start + _TIME
        for words in arrays:
            self._store.write(DATASET, offset, words)
            offset += len(words)
        self._store.write(DATASET, slot_start + _CHECKSUM, _checksum(arrays))
        self._next_slot = (self._next_slot + 1) % SLOTS


@dataclass(frozen=True)
class Checkpoint:
    """A slot that was read, and is whole."""

    slot: int
    time: int
    words: np.ndarray  # of the parts

    @property
    def other_slot(self) -> int:
        """Where the next checkpoint must go, so that this one stays whole meanwhile."""
        return (self.slot + 1) % SLOTS

    def fits(self, sizes: Sizes) -> bool:
        return len(self.words) == sizes.words

    def state(self, sizes: Sizes) -> RunState:
        """A copy of all the parts. The sizes must fit."""
        views = _split(self.words, _parts(sizes))
        return RunState(**{name: view.copy() for name, view in views.items()})

    def tallies(self, replicates: int, series: int, thresholds: int) -> Tallies:
        """The tallies alone, counted back from the end."""
        parts = _tally_parts(replicates, series, thresholds)
        return Tallies(**_split(self.words[-_count_words(parts) :], parts))


def _split(words: np.ndarray, parts: Sequence[_Part]) -> dict[str, np.ndarray]:
    """A view of each part, by name."""
    views = {}
    start = 0
    for part in parts:
        stop = start + math.prod(part.shape)
        views[part.name] = words[start:stop].view(part.dtype).reshape(part.shape)
        start = stop
    return views


def latest(slots: np.ndarray) -> Checkpoint | None:
    """The latest checkpoint that is whole, from the values of the dataset. Two of one time hold the same state."""
    whole = []
    for slot, words in enumerate(slots):
        if words[_CHECKSUM] == _checksum([words[_TIME:]]):
            whole.append(Checkpoint(slot, int(words[_TIME]), words[_FIRST_PART:]))
    return max(whole, key=lambda checkpoint: (checkpoint.time, checkpoint.slot), default=None)
