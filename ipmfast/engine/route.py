"""The record of how a run is computed, from which the same engine can be built again with no more checks.

There is one kind of route for each engine. A run file stores its route as JSON, in the attribute `route_details`.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from ipmfast.discrete.mesh import Piece, Pieces
from ipmfast.language.functions import Values

EXACT = -1  # the order of a tail that is the matrix itself


class TailShape(NamedTuple):
    """How much is kept of the response to one input."""

    head: int  # the first lags, which are kept exactly
    order: int  # the vectors in the basis of all later lags; or EXACT


def _is_reduced(pieces: list[Pieces]) -> bool:
    return not all(piece.is_whole for own in pieces for piece in own)


@dataclass(frozen=True)
class BlockRoute:
    """For a fixed A: eight steps at a time."""

    pieces: list[Pieces]  # for each line of the mesh
    tails: list[TailShape]  # for each input
    error: float  # the relative error to which each step is held

    @property
    def name(self) -> str:
        name = "blocked" if all(tail.order == EXACT for tail in self.tails) else "krylov"
        return f"gauss+{name}" if _is_reduced(self.pieces) else name

    def to_json(self) -> str:
        return json.dumps({"engine": "blocks", **asdict(self)})


@dataclass(frozen=True)
class StepRoute:
    """For any model: one step at a time."""

    pieces: list[Pieces]
    direct: bool = False  # take no short cut at all, however safe
    error: float = 0.0
    refinements: list[float] = field(default_factory=list)  # the finer levels, as multiples of the nodes
    ends_on_mesh: bool = False  # the full mesh is the last level
    key_names: list[str] = field(default_factory=list)  # forced parameters with few values, and
    keys: list[list[float]] = field(default_factory=list)  # the combinations of those that are known to serve
    typical: dict[str, float] = field(default_factory=dict)  # a value of each forced parameter

    @property
    def name(self) -> str:
        if self.direct:
            return "direct"
        return "gauss" if _is_reduced(self.pieces) else "full"

    def values_of_keys(self, values: Values) -> list[Values]:
        """These values with each key in its turn."""
        return [{**values, **dict(zip(self.key_names, key, strict=True))} for key in self.keys]

    def to_json(self) -> str:
        return json.dumps({"engine": "steps", **asdict(self)})


Route = BlockRoute | StepRoute


def read_route(text: str) -> Route:
    stored = json.loads(text)
    stored["pieces"] = [tuple(Piece(*piece) for piece in own) for own in stored["pieces"]]
    if stored.pop("engine") == "steps":
        return StepRoute(**stored)
    return BlockRoute(stored["pieces"], [TailShape(*tail) for tail in stored["tails"]], stored["error"])
