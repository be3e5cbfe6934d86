"""The record of how a run is computed, from which the same engine can be built again with no more checks."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field


@dataclass
class Route:
    name: str  # direct, full, gauss, blocked, krylov, gauss+blocked or gauss+krylov
    nodes: list[int]  # for each state
    error: float = 0.0  # the worst relative error that the checks found
    tails: list[tuple[int, int]] = field(default_factory=list)  # head and order for each input; order -1 is exact
    key_names: list[str] = field(default_factory=list)  # forced parameters with few values, and
    keys: list[list[float]] = field(default_factory=list)  # the combinations that get a stored matrix each
    cases: list[dict[str, float]] = field(default_factory=list)  # the varying values at which the nodes passed

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def read_route(text: str) -> Route:
    return Route(**json.loads(text))
