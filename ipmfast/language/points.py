"""Where an individual is within its state: its size, and its traits if the state has any.

The names x and x_next stand for a *point*, now and a step later. In a state without traits, a point is just a size, and
an array of points is an array of numbers. In a state with traits it is a record, with a field for each trait and the
field "x" for the size. Either way, the name by itself evaluates to the size, and a `coordinate` reads one field.

So `expr.names` says whether an expression depends on where an individual comes from, where it goes, or both, and
whatever evaluates an expression at a state's points need not know whether the state has traits.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipmfast.language.graph import X_NEXT, Expr, X, name, node, remembered, rewrite, substitute

SIZE = "x"  # the key of the size among a point's coordinates. Those of the traits are their names


class Coordinate(NamedTuple):
    """One number of a point."""

    side: str  # "x" or "x_next"
    key: str

    @property
    def label(self) -> str:
        """Its key on a grid that has coordinates of both sides. No trait can have such a name."""
        return f"{self.key} of {self.side}"


def coordinate(side: str, key: str) -> Expr:
    """The leaf for one coordinate.

    That of the size is the centre of its cell, even under a rule that averages the name x over the cell.
    """
    return node("coordinate", value=Coordinate(side, key))


def read_coordinate(points: Any, key: str) -> Any:
    """From one point, or from an array of them."""
    has_fields = isinstance(points, np.ndarray | np.void) and points.dtype.names is not None
    return points[key] if has_fields or key != SIZE else points


def as_points(coordinates: Mapping[str, Any]) -> np.ndarray:
    """Records from an array for each field. The arrays are broadcast together."""
    shape = np.broadcast_shapes(*map(np.shape, coordinates.values()))
    points = np.empty(shape, dtype=[(key, float) for key in coordinates])
    for key, values in coordinates.items():
        points[key] = values
    return points


def noun_for(key: str) -> str:
    """What messages call a coordinate."""
    return "size" if key == SIZE else key


def in_words(point: Any, side: str) -> str:
    """One point, as messages give it: "x = 2.5, age = 3". The traits of x_next are called "age_next"."""
    keys = np.asarray(point).dtype.names or (SIZE,)
    size_first = sorted(keys, key=lambda key: key != SIZE)
    return ", ".join(f"{key}{side.removeprefix('x')} = {read_coordinate(point, key):.3g}" for key in size_first)


def coordinate_read_by(part: Expr) -> Coordinate | None:
    """None for any part but a coordinate, x or x_next."""
    if part is X or part is X_NEXT:
        return Coordinate(part.value, SIZE)
    return part.value if part.op == "coordinate" else None


@remembered
def coordinates_in(root: Expr) -> frozenset[Coordinate]:
    """All that an expression depends on."""
    return frozenset(filter(None, map(coordinate_read_by, root.order)))


def keys_in(root: Expr, side: str) -> set[str]:
    """The coordinates of one side that an expression depends on."""
    return {each.key for each in coordinates_in(root) if each.side == side}


def with_coordinates(root: Expr, meanings: Mapping[Coordinate, Expr]) -> Expr:
    """Replace some coordinates, all at once. That of a size stands for the bare name too."""

    def meaning_of(part: Expr) -> Expr:
        read = coordinate_read_by(part)
        return part if read is None else meanings.get(read, part)

    return root if coordinates_in(root).isdisjoint(meanings) else rewrite(root, meaning_of)


def at_centres(root: Expr) -> Expr:
    """With the size x held at the centre of its cell."""
    return substitute(root, {"x": coordinate("x", SIZE)})


def on_side(root: Expr, side: str) -> Expr:
    """A function of one point, written as a function of the point on this side."""
    meanings = {
        each: name(side) if each.key == SIZE else coordinate(side, each.key)
        for each in coordinates_in(root)
        if each.side != side
    }
    return with_coordinates(root, meanings)
