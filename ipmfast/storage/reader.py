"""Reading a run as far as it has got. Export, plots and starts use this, and the public `Run` wraps it."""

from __future__ import annotations

import json
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError, quoted, unknown, warn
from ipmfast.storage.layout import CLASS_NAMES, DRAWN_PREFIX, SERIES_DIMENSIONS, traits_of
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import FileSource, Source
from ipmfast.storage.stored_inputs import fault_in_inputs
from ipmfast.support.memory import require_memory

ALL = slice(None)
_BYTES_PER_VALUE = 8.0


class StoredDimension(NamedTuple):
    """A trait or the size of a state, as a run holds it."""

    name: str  # of its dataset, such as "sheep_age"
    trait: str | None  # None for the size
    values: np.ndarray  # the points of its mesh, or the numbers of its classes
    has_classes: bool
    class_names: list[str]  # empty if they have none

    @property
    def label(self) -> str:
        """What a table or a plot calls it."""
        return self.trait or ("stage" if self.class_names else "size")


class RunReader:
    """A run's names and settings, and the rows of it that are valid.

    The run may still be going, so how far it has got is read anew at each use.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.path = source.path
        self.layout = source.layout
        self.attributes = source.attributes
        self.settings = Settings.from_attributes(source.attributes)
        self.model_name = str(source.attributes["model_name"])
        self.states: list[str] = json.loads(source.attributes["states"])
        self.names = [name for name in source.layout.datasets if "/" not in name]  # those outside the groups

    @property
    def recorded_series(self) -> list[str]:
        """The datasets with a value for each time and replicate."""
        return [name for name in self.names if self.layout.datasets[name].dimensions == SERIES_DIMENSIONS]

    def dimensions_of(self, state: str) -> list[StoredDimension]:
        """A state's own, in the order of its axes. A single number has none."""
        traits = {f"{state}_{trait}": trait for trait in traits_of(self.attributes, state)}
        class_names = json.loads(self.attributes.get(CLASS_NAMES, "{}"))
        return [
            StoredDimension(
                name,
                trait=traits.get(name),
                values=self.read(name),
                has_classes=(name if name in traits else state) not in self.settings.mesh,
                class_names=class_names.get(name, []),
            )
            for name in self.layout.datasets[state].dimensions[2:]
        ]

    @property
    def steps_done(self) -> int:
        """The last time that is valid, or -1."""
        return min(int(self.source.read("steps_done")), self.settings.steps)

    @property
    def finished(self) -> bool:
        return self.steps_done == self.settings.steps

    def valid_length(self, dimension: str, steps_done: int | None = None) -> int:
        """How much of a dimension has been written. Pass `steps_done` to make several answers agree."""
        length = self.layout.lengths[dimension]
        if dimension not in ("time", "snapshot"):
            return length
        if steps_done is None:
            steps_done = self.steps_done
        marks = self.settings.times if dimension == "time" else self.settings.snapshots
        return min(marks.before(steps_done + 1), length)

    def read(self, name: str, rows: int | slice = ALL, replicate: int | slice = ALL) -> np.ndarray:
        """A part of what is valid of a dataset. `rows` picks along its first dimension, and `replicate` the second."""
        if name not in self.names:
            raise unknown("dataset", name, self.names)
        dimensions = self.layout.datasets[name].dimensions
        index: list[int | slice] = []
        size = _BYTES_PER_VALUE
        for dimension, wanted in zip(dimensions, chain([rows, replicate], repeat(ALL)), strict=False):
            picked = self._pick(dimension, wanted)
            if isinstance(picked, range):
                index.append(slice(picked.start, max(picked.start, picked.stop), picked.step))
                size *= len(picked)
            else:
                index.append(picked)
        require_memory(size, f"all of {name}", "take a part with run.read(name, rows, replicate).")
        return self.source.read(name, tuple(index))

    def _pick(self, dimension: str, wanted: int | slice) -> int | range:
        """The places that a user's index means, with negative ones counted from the end of what is valid."""
        count = self.valid_length(dimension)
        try:
            picked = range(count)[wanted]
        except (IndexError, TypeError):
            raise InputError(
                f"pick from the {count:,} of {dimension} by a number or a slice, not {quoted(wanted)}."
            ) from None
        if isinstance(picked, range) and picked.step < 0:
            raise InputError("a slice must run forwards.")
        return picked

    def read_up_to(self, name: str, steps_done: int) -> np.ndarray:
        """All of a dataset that was valid when the run had got this far."""
        dimensions = self.layout.datasets[name].dimensions
        index = tuple(slice(self.valid_length(dimension, steps_done)) for dimension in dimensions)
        return self.source.read(name, index)


def stored_draws(source: Source, settings: Settings) -> dict[str, np.ndarray]:
    """Each drawn parameter's value in each replicate."""
    return {name: source.read(DRAWN_PREFIX + name) for name in settings.drawn}


def open_run(path: Path) -> RunReader:
    """A run file's results. Damage to its inputs only brings a warning, so that the results are not lost with them."""
    source = FileSource(path)
    fault = fault_in_inputs(source)
    if fault:
        warn(
            f"{path}: is damaged: {fault}. Its results can be read, but it cannot be resumed, and what it says of its "
            "model and settings may be wrong."
        )
    return RunReader(source)
