"""The settings of a run, and the datasets that follow from them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ipmfast.errors import InputError

FORMAT_VERSION = 1
_AS_JSON = ("thresholds", "mesh", "forcing")


@dataclass(frozen=True)
class Settings:
    steps: int
    replicates: int
    seed: int
    every: int
    state_every: int  # 0: only the first and last states
    burn_in: int
    thresholds: list[float]
    engine: str
    rule: str
    mesh: dict[str, int]
    forcing: dict[str, str]
    short_series: str
    start: str

    def __post_init__(self) -> None:
        if self.burn_in > self.steps:
            raise InputError(f"the burn-in of {self.burn_in:,} steps is longer than the run of {self.steps:,}.")

    def to_attributes(self) -> dict[str, Any]:
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return found | {key: json.dumps(found[key], ensure_ascii=False) for key in _AS_JSON} | {"seed": str(self.seed)}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Settings:
        def read(key: str, kind: object) -> Any:
            return json.loads(attributes[key]) if key in _AS_JSON else (int if kind == "int" else str)(attributes[key])

        return cls(**{field.name: read(field.name, field.type) for field in fields(cls)})

    @property
    def times(self) -> Marks:
        return Marks(self.every, self.steps)

    @property
    def snapshots(self) -> Marks:
        return Marks(self.state_every or self.steps, self.steps)


@dataclass(frozen=True)
class Marks:
    """The times 0, stride, 2 stride, ..., and the last."""

    stride: int
    last: int

    def __len__(self) -> int:
        return self.before(self.last + 1)

    def before(self, time: int) -> int:
        """How many marks are earlier than `time`."""
        return -(-min(time, self.last) // self.stride) + (time > self.last)

    def within(self, start: int, stop: int) -> np.ndarray:
        return np.minimum(np.arange(self.before(start), self.before(stop)) * self.stride, self.last)


@dataclass(frozen=True)
class Layout:
    """Each dataset's dimensions and type, and each dimension's length. A dimension is also a dataset."""

    datasets: dict[str, tuple[tuple[str, ...], str]]
    lengths: dict[str, int]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.lengths[dimension] for dimension in self.datasets[name][0])

    def size(self, name: str) -> float:
        return float(np.prod(self.shape(name), dtype=float)) * np.dtype(self.datasets[name][1]).itemsize

    @property
    def total_size(self) -> float:
        return sum(map(self.size, self.datasets))
