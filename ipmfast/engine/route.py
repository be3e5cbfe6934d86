"""The record of how a run is computed, from which the same engine can be built again with no more checks.

There is one kind of route for each engine. A run file stores its route as JSON, in the attribute `route_details`.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import NamedTuple

EXACT = -1  # the order of a tail that is the matrix itself


class TailShape(NamedTuple):
    """How much is kept of the response to one input."""

    head: int  # the first lags, which are kept exactly
    order: int  # the vectors in the basis of all later lags; or EXACT


@dataclass(frozen=True)
class BlockRoute:
    """For a fixed A: eight steps at a time."""

    nodes: list[int]  # for each state
    on_nodes: bool  # some state has fewer of them than cells
    tails: list[TailShape]  # for each input
    error: float  # the worst relative error that the checks found

    @property
    def name(self) -> str:
        name = "blocked" if all(tail.order == EXACT for tail in self.tails) else "krylov"
        return f"gauss+{name}" if self.on_nodes else name

    def to_json(self) -> str:
        return _to_json(self, tails=self.tails)


@dataclass(frozen=True)
class StepRoute:
    """For any model: one step at a time."""

    nodes: list[int]
    on_nodes: bool = False
    direct: bool = False  # take no short cut at all, however safe
    error: float = 0.0
    key_names: list[str] = field(default_factory=list)  # forced parameters with few values, and
    keys: list[list[float]] = field(default_factory=list)  # the combinations of those that get a stored matrix each
    cases: list[dict[str, float]] = field(default_factory=list)  # the varying values at which the nodes passed

    @property
    def name(self) -> str:
        if self.direct:
            return "direct"
        return "gauss" if self.on_nodes else "full"

    def to_json(self) -> str:
        return _to_json(self, key_names=self.key_names, keys=self.keys, cases=self.cases)


Route = BlockRoute | StepRoute


def _to_json(route: Route, **details: object) -> str:
    """Every route is stored with all the entries, those of the other kind being empty."""
    common = {"name": route.name, "nodes": route.nodes, "error": route.error}
    return json.dumps({**common, "tails": [], "key_names": [], "keys": [], "cases": [], **details})


def read_route(text: str) -> Route:
    stored = json.loads(text)
    name = stored["name"]
    on_nodes = name.startswith("gauss")
    if name.endswith(("blocked", "krylov")):
        return BlockRoute(stored["nodes"], on_nodes, [TailShape(*tail) for tail in stored["tails"]], stored["error"])
    return StepRoute(
        nodes=stored["nodes"],
        on_nodes=on_nodes,
        direct=name == "direct",
        error=stored["error"],
        key_names=stored["key_names"],
        keys=stored["keys"],
        cases=stored["cases"],
    )
