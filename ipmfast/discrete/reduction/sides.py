"""The functions that a step sums along each line of the mesh, each written as a function of that line's own value.

A sum over a grid is a sum along each of its lines in turn. So its lines can be reduced one by one, if each serves at
all the values of the others. To that end a flow with traits is renamed for each line: the line's own coordinate takes
the name of its side, x or x_next, and all its other coordinates become those of a point on the opposite side. What
tries and strains the nodes of a size then does the same for a trait.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ipmfast.discrete.chains import joins_grids
from ipmfast.discrete.mesh import Grid, LineKey, Mesh
from ipmfast.discrete.terms import Equations, Term
from ipmfast.language.graph import ONE, Expr, factors, lift, name, product
from ipmfast.language.points import SIZE, Coordinate, coordinate, coordinates_in, keys_in, with_coordinates

OPPOSITE = {"x": "x_next", "x_next": "x"}


class Partner(NamedTuple):
    """Another coordinate on which a side depends."""

    line: int  # its place among the mesh's lines
    key: str  # which it has in the side's expression, where it is on the opposite side
    original: Coordinate


class Side(NamedTuple):
    """A function that is summed over one line's cells: what arrives there, or what leaves or is counted."""

    line: int
    size: str  # x_next for what arrives, and x for the rest
    expr: Expr
    partners: tuple[Partner, ...] = ()
    only_from: Expr = ONE  # the rate, for what arrives from a single partner

    @property
    def plain_partner(self) -> int | None:
        """The line of the other size, if that is all that there is."""
        return self.partners[0].line if [partner.key for partner in self.partners] == [SIZE] else None

    def with_function(self, expr: Expr) -> Side:
        """With those of the partners that it needs."""
        used = keys_in(expr, OPPOSITE[self.size])
        return self._replace(expr=expr, partners=tuple(each for each in self.partners if each.key in used))

    def at_classes(self, classes: dict[Partner, int]) -> Side:
        """With numbers for some of the partners. If just one is left, and is across the flow, it becomes plain."""
        opposite = OPPOSITE[self.size]
        meanings = {Coordinate(opposite, partner.key): lift(number) for partner, number in classes.items()}
        left = tuple(partner for partner in self.partners if partner not in classes)
        if len(left) == 1 and left[0].original.side == opposite:
            meanings[Coordinate(opposite, left[0].key)] = name(opposite)
            left = (left[0]._replace(key=SIZE),)
        return self._replace(expr=with_coordinates(self.expr, meanings), partners=left)

    def restored(self, expr: Expr, mesh: Mesh) -> Expr:
        """A function of the side's own line and partners, in the model's own coordinates."""
        _, own_key = list(mesh.lines)[self.line]
        originals = {Coordinate(OPPOSITE[self.size], partner.key): partner.original for partner in self.partners}
        originals[Coordinate(self.size, SIZE)] = Coordinate(self.size, own_key)
        meanings = {
            renamed: name(side) if key == SIZE else coordinate(side, key)
            for renamed, (side, key) in originals.items()
            if renamed != (side, key)
        }
        return with_coordinates(expr, meanings)


def copied_lines(equations: Equations, mesh: Mesh) -> set[int]:
    """Those from which or into which a value is copied.

    They cannot be reduced. What arrives along them is not smooth by construction, but as rough as the population is;
    and under selection on a trait that is kept, its faintest tail may come to be all that matters.
    """
    places = _places_of_lines(mesh)
    lines = set()
    for transition in {term.transition for term in equations.flows}:
        for key, kind, expr in transition.outcomes:
            if kind == "copy":
                lines |= {places[transition.source or 0, expr.value.key], places[transition.target, key]}
    return lines


def sides_of(equations: Equations, mesh: Mesh) -> list[Side]:
    """Those of the lines that can be reduced."""
    places = _places_of_lines(mesh)
    sides: list[Side] = []
    for term in equations.terms:
        source = term.transition.source
        if joins_grids(term.transition, mesh, mesh):
            sides += _along_each_line(term.expr, {"x": source or 0, "x_next": term.transition.target}, places)
        else:
            sides += _of_plain_term(term, places)
    for weights in equations.weights.values():
        for state, weight in weights.items():
            if isinstance(mesh.axes[state], Grid):
                sides += _along_each_line(weight, {"x": state}, places)
            else:
                sides.append(Side(places[state, SIZE], "x", weight))
    with_domains = {place for place, line in enumerate(mesh.lines.values()) if line.spacing}
    reducible = with_domains - copied_lines(equations, mesh)
    return [side for side in dict.fromkeys(sides) if side.line in reducible and side.size in side.expr.names]


def _places_of_lines(mesh: Mesh) -> dict[LineKey, int]:
    return {line: place for place, line in enumerate(mesh.lines)}


def _of_plain_term(term: Term, places: dict[LineKey, int]) -> Sequence[Side]:
    target = places[term.transition.target, SIZE]
    if term.transition.source is None:
        return [Side(target, "x_next", term.at_target)]
    source = places[term.transition.source, SIZE]
    if term.core is ONE:
        return [Side(target, "x_next", term.at_target), Side(source, "x", term.at_source)]
    from_source = Partner(source, SIZE, Coordinate("x", SIZE))
    to_target = Partner(target, SIZE, Coordinate("x_next", SIZE))
    return [
        Side(target, "x_next", term.core * term.at_target, (from_source,), term.at_source),
        Side(source, "x", term.core * term.at_source * term.at_target, (to_target,)),
    ]


def _along_each_line(expr: Expr, states: dict[str, int], places: dict[LineKey, int]) -> Iterator[Side]:
    """`states` has the state on each side. Along a line, only the factors that change along it matter."""
    for own in sorted(coordinates_in(expr)):
        along = product(factor for factor in factors(expr) if own in coordinates_in(factor))
        # Those of its own side come first, so that on a grid of the partners, each of their values is one stretch.
        others = sorted(coordinates_in(along) - {own}, key=lambda each: (each.side != own.side, each))
        partners = tuple(Partner(places[states[each.side], each.key], each.label, each) for each in others)
        meanings = {partner.original: coordinate(OPPOSITE[own.side], partner.key) for partner in partners}
        renamed = with_coordinates(along, {**meanings, own: name(own.side)})
        yield Side(places[states[own.side], own.key], own.side, renamed, partners)
