"""The routes of runs that were begun in run file format 1, whose other parts are those of today's format."""

from __future__ import annotations

import json

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Piece, Pieces
from ipmfast.engine.route import BlockRoute, Route, StepRoute, TailShape


def route_of_format_1(text: str, discrete: Discretisation) -> Route | None:
    """None for the route gauss. Its steps were not vouched for one by one, so such a run is done again."""
    stored = json.loads(text)
    if stored["name"] == "gauss":
        return None
    if stored["tails"]:
        pieces = [_pieces(discrete, state, nodes) for state, nodes in enumerate(stored["nodes"])]
        return BlockRoute(pieces, [TailShape(*tail) for tail in stored["tails"]], stored["error"])
    return StepRoute(
        discrete.mesh.pieces,
        direct=stored["name"] == "direct",
        key_names=stored["key_names"],
        keys=stored["keys"],
        typical=stored["cases"][0] if stored["cases"] else {},
    )


def _pieces(discrete: Discretisation, state: int, nodes: int) -> Pieces:
    """A state was one piece, apart from end cells that took evicted mass."""
    cells = discrete.mesh.counts[state]
    evictions = {each.eviction for each in discrete.definition.transitions if each.target == state}
    if nodes == cells or evictions.isdisjoint({"ends", "nearest_end"}):
        return (Piece(0, cells, nodes),)
    return Piece(0, 1, 1), Piece(1, cells - 1, nodes - 2), Piece(cells - 1, cells, 1)
