"""Which datasets a run has, with their dimensions and types. docs/run-file.md describes them for users."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 2  # of the files that are written. Every one from 1 on is read

FLOAT = "<f8"
INTEGER = "<i8"

SERIES_DIMENSIONS = ("time", "replicate")

DRAWN_PREFIX = "summary/drawn_"  # a parameter's value in each replicate, if the run has a table of draws

# What only `resume` needs
START = "inputs/start"
FINGERPRINT = "inputs/fingerprint"
SERIES_PREFIX = "inputs/forcing_"
CHECKSUM = "inputs_checksum"  # an attribute

# Attributes that only some runs have
TRAITS = "traits"  # the names of each state's traits, in the order of its dimensions
CLASS_NAMES = "class_names"  # of each dimension whose classes have names

Attributes = Mapping[str, Any]  # of a run as a whole; each is a text or a number


def traits_of(attributes: Attributes, state: str) -> list[str]:
    """The dimension of the trait "age" of the state "sheep" is "sheep_age"."""
    return json.loads(attributes.get(TRAITS, "{}")).get(state, [])


class Dataset(NamedTuple):
    """The names of a dataset's dimensions, and the type of its values."""

    dimensions: tuple[str, ...]
    dtype: str

    @property
    def clock(self) -> str | None:
        """The dimension, "time" or "snapshot", along which it fills as the run goes on; if there is one."""
        if self.dimensions and self.dimensions[0] in ("time", "snapshot"):
            return self.dimensions[0]
        return None


@dataclass(frozen=True)
class Layout:
    """The datasets in their order, and the length of each dimension.

    A dataset with the name of a dimension holds the coordinates along it.
    """

    datasets: dict[str, Dataset] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)

    def add(self, name: str, dimensions: tuple[str, ...], dtype: str = FLOAT) -> None:
        self.datasets[name] = Dataset(dimensions, dtype)

    def add_dimension(self, name: str, length: int, dtype: str = FLOAT) -> None:
        """A dimension, and the dataset of its coordinates."""
        self.lengths[name] = length
        self.add(name, (name,), dtype)

    def add_array(self, name: str, shape: tuple[int, ...]) -> None:
        """A dataset that shares no dimension with another."""
        dimensions = tuple(f"{name}/{axis}" for axis in range(len(shape)))
        self.lengths.update(zip(dimensions, shape, strict=True))
        self.add(name, dimensions)

    def add_state(self, name: str, lengths: Mapping[str, int]) -> None:
        """A state, its mesh and its mean. `lengths` has its own dimensions; a single number has none."""
        for dimension, length in lengths.items():
            self.add_dimension(dimension, length)
        if lengths:
            self.add(f"{name}_weight", tuple(lengths))
        self.add(name, ("snapshot", "replicate", *lengths))
        self.add(f"summary/mean_{name}", tuple(lengths))

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.lengths[dimension] for dimension in self.datasets[name].dimensions)

    def bytes_of(self, name: str) -> float:
        """As a float, since a run that is about to be refused may ask for more than an integer holds."""
        count = float(np.prod(self.shape(name), dtype=float))
        return count * np.dtype(self.datasets[name].dtype).itemsize

    @property
    def total_bytes(self) -> float:
        return sum(self.bytes_of(name) for name in self.datasets)
