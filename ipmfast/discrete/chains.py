"""A flow between states with traits, as a chain of small products in place of one joint matrix.

A term's core is a product with a factor for each coordinate of the target: the growth, the change of quality, the next
age. So the counts can take on their new coordinates one at a time, and lose each old one once no factor needs it. With
n sizes and q qualities, that costs n²q + nq² where the joint matrix costs n²q².

On the way, the counts are an array over some old coordinates and some new ones. A chain has two kinds of stage, which
take turns. It begins and ends with a `Move`.

- A `Spread` shares individuals out along a new coordinate, by a matrix.
- A `Move` only changes their places in the array. It puts the axes in order for the next stage, sums over those that
  are done with, and follows the *rules*: the factors that say `new coordinate == function of the old ones`. A class, a
  trait that is kept and a size that is copied are all rules.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ipmfast.definition.structure import Transition
from ipmfast.discrete.mesh import Axis, Grid, Mesh, grid_of, padded, unweighted
from ipmfast.discrete.terms import Term
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import ONE, Expr, factors, product, remembered
from ipmfast.language.points import Coordinate, as_points, coordinate_read_by, coordinates_in

# Costs by which the order of the stages is chosen, each as so many multiplications by an entry of a matrix
FETCHING = 4  # an entry, or computing it
MOVING = 8  # one count

MOST_REMEMBERED = 10_000  # points of a grid whose chains are kept. On more, planning is a small part of any work

Layout = tuple[Coordinate, ...]  # the axes of an array of counts, of which the last changes fastest
Lines = Mapping[Coordinate, Axis]


def joins_grids(transition: Transition, source: Mesh, target: Mesh) -> bool:
    """Whether a flow has traits at either end. One that keeps the size counts too, since it has a rule."""
    ends = (source.axes[transition.source or 0], target.axes[transition.target])
    return transition.keeps_size or any(isinstance(axis, Grid) for axis in ends)


def is_chained(term: Term, mesh: Mesh) -> bool:
    """Whether a term needs a chain. One of rank one does not, since it is a sum and a vector."""
    return term.core is not ONE and joins_grids(term.transition, mesh, mesh)


class Link(NamedTuple):
    """The factors of a core that give some new coordinates: nearly always a single one."""

    expr: Expr
    old: frozenset[Coordinate]  # on which they depend
    new: frozenset[Coordinate]

    def is_rule(self, varying: Collection[str]) -> bool:
        """A rule that changes from step to step does not count, as its places cannot be listed beforehand."""
        if self.expr.op != "==" or not self.expr.names.isdisjoint(varying):
            return False
        left, right = self.expr.args
        return coordinate_read_by(left) in self.new and "x_next" not in right.names


@remembered
def links_of(core: Expr) -> list[Link]:
    """No two have a new coordinate in common."""
    links: list[Link] = []
    for factor in [] if core is ONE else factors(core):
        sharing = [link for link in links if not link.new.isdisjoint(coordinates_in(factor))]
        expr = product([*(link.expr for link in sharing), factor])
        old = frozenset(each for each in coordinates_in(expr) if each.side == "x")
        links = [link for link in links if link not in sharing] + [Link(expr, old, coordinates_in(expr) - old)]
    return links


def _size(layout: Iterable[Coordinate], lines: Lines) -> int:
    return math.prod(len(lines[each]) for each in layout)


class Places(NamedTuple):
    """The count at each of `before` is added to that at the same entry of `after`."""

    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True, eq=False)
class Move:
    """From one layout to another. Along a new coordinate that no rule gives, each count is repeated."""

    before: Layout
    after: Layout
    rules: Sequence[Link]
    lines: Lines

    @cached_property
    def size_before(self) -> int:
        return _size(self.before, self.lines)

    @cached_property
    def size_after(self) -> int:
        return _size(self.after, self.lines)

    @property
    def is_idle(self) -> bool:
        """Whether it leaves the array as it is. An axis of length 1 makes no difference to that."""
        before, after = ([each for each in layout if len(self.lines[each]) > 1] for layout in (self.before, self.after))
        return before == after and not self.rules

    @cached_property
    def parts(self) -> list[Move]:
        """The same as up to three moves: the sums, then the rules, then the repeats.

        Taken at once, a sum over n sizes and a repeat along n others would have n² places.
        """
        read = {each for rule in self.rules for each in rule.old}
        ruled = {each for rule in self.rules for each in rule.new}
        needed = tuple(each for each in self.before if each in self.after or each in read)
        given = tuple(each for each in self.after if each in self.before or each in ruled)
        parts = [
            Move(self.before, needed, [], self.lines),
            Move(needed, given, self.rules, self.lines),
            Move(given, self.after, [], self.lines),
        ]
        return [part for part in parts if not part.is_idle]

    def places(self, values: Values) -> Places:
        """Whoever is led by a rule to a value that is no node is left out. The limits have refused such a class."""
        ruled = {each for rule in self.rules for each in rule.new}
        repeated = [each for each in self.after if each not in self.before and each not in ruled]
        axes = [*self.before, *repeated]
        shape = [len(self.lines[each]) for each in axes]
        indices = dict(zip(axes, np.indices(shape, sparse=True), strict=True))

        arrives = np.ones(shape, dtype=bool)
        for rule in self.rules:
            (new,) = rule.new
            points = as_points({each.key: self.lines[each].nodes[indices[each]] for each in rule.old})
            wanted = evaluate(rule.expr.args[1], {**values, "x": points})
            nodes = self.lines[new].nodes
            indices[new] = np.minimum(np.searchsorted(nodes, wanted), len(nodes) - 1)
            arrives &= nodes[indices[new]] == wanted

        def flat_places(layout: Layout) -> np.ndarray:
            places = np.zeros((), dtype=np.intp)
            for each in layout:
                places = places * len(self.lines[each]) + indices[each]
            return np.broadcast_to(places, shape)[arrives]

        return Places(flat_places(self.before), flat_places(self.after))


class SpreadShape(NamedTuple):
    """counts[matrix, row, source] @ entries[matrix, source, target] gives counts[matrix, row, target]."""

    matrices: int
    rows: int
    sources: int
    targets: int

    @property
    def entries(self) -> int:
        return self.matrices * self.sources * self.targets

    @property
    def products(self) -> int:
        return self.entries * self.rows


@dataclass(frozen=True, eq=False)
class Spread:
    """A matrix for each value of the old coordinates that stay, from those that are summed to the new ones."""

    expr: Expr
    by_matrix: Layout  # old coordinates on which the factor depends, and which a later stage needs
    by_row: Layout  # coordinates on which it does not depend
    summed: Layout
    new: Layout
    lines: Lines

    @property
    def before(self) -> Layout:
        return (*self.by_matrix, *self.by_row, *self.summed)

    @property
    def after(self) -> Layout:
        return (*self.by_matrix, *self.by_row, *self.new)

    @cached_property
    def shape(self) -> SpreadShape:
        return SpreadShape(*(_size(each, self.lines) for each in (self.by_matrix, self.by_row, self.summed, self.new)))

    @cached_property
    def source(self) -> Axis:
        """The sources of all the matrices, one matrix after another."""
        return grid_of({each.key: self.lines[each] for each in (*self.by_matrix, *self.summed)})

    def source_of(self, matrix: int) -> Axis:
        return self.source.part(slice(matrix * self.shape.sources, (matrix + 1) * self.shape.sources))

    @cached_property
    def target(self) -> Axis:
        """With weights of 1. The cells' own are applied once, at the end of the chain."""
        return unweighted(grid_of({each.key: self.lines[each] for each in self.new}).nodes)

    @property
    def cost(self) -> int:
        matrices, rows, sources, targets = self.shape
        per_matrix = padded(sources) * padded(targets) * (rows + FETCHING) + MOVING * rows * (sources + targets)
        return matrices * per_matrix


class Chain(NamedTuple):
    """moves[0], spreads[0], moves[1], and so on to the last move. Together they multiply by the core's values."""

    moves: list[Move]
    spreads: list[Spread]

    @property
    def stages(self) -> list[Move | Spread]:
        """In order, with each move in its parts."""
        stages: list[Move | Spread] = [*self.moves[0].parts]
        for spread, move in zip(self.spreads, self.moves[1:], strict=True):
            stages += [spread, *move.parts]
        return stages

    @property
    def entries(self) -> int:
        """Of all its matrices."""
        return sum(spread.shape.entries for spread in self.spreads)

    @property
    def products(self) -> int:
        """The multiplications that it takes, at a guess, with its moves."""
        moved = sum(max(move.size_before, move.size_after) for move in self.moves)
        return sum(spread.shape.products for spread in self.spreads) + MOVING * moved


def chain_of(core: Expr, source: Axis, target: Axis, varying: Collection[str] = ()) -> Chain:
    """The cheapest of the few orders in which the new coordinates can be taken. Nothing is evaluated."""
    is_small = max(len(source), len(target)) <= MOST_REMEMBERED
    return (_remembered_chain if is_small else _cheapest_chain)(core, source, target, core.names & set(varying))


def _cheapest_chain(core: Expr, source: Axis, target: Axis, varying: frozenset[str]) -> Chain:
    lines = {Coordinate("x", key): line for key, line in source.lines.items()}
    lines |= {Coordinate("x_next", key): line for key, line in target.lines.items()}
    chains = [_in_order(links, lines, varying) for links in itertools.permutations(links_of(core))]
    return min(chains, key=lambda chain: sum(spread.cost for spread in chain.spreads))


_remembered_chain = lru_cache(maxsize=32)(_cheapest_chain)


def _in_order(links: Sequence[Link], lines: Lines, varying: Collection[str]) -> Chain:
    def layout_of(coordinates: Collection[Coordinate]) -> Layout:
        return tuple(each for each in lines if each in coordinates)

    chain = Chain([], [])
    layout = tuple(each for each in lines if each.side == "x")
    rules: list[Link] = []  # since the last spread
    for place, link in enumerate(links):
        if link.is_rule(varying):
            rules.append(link)
            continue
        given = {each for earlier in links[:place] for each in earlier.new}
        needed_later = {each for later in links[place + 1 :] for each in later.old}
        spread = Spread(
            link.expr,
            by_matrix=layout_of(link.old & needed_later),
            by_row=layout_of(given | (needed_later - link.old)),
            summed=layout_of(link.old - needed_later),
            new=layout_of(link.new),
            lines=lines,
        )
        chain.moves.append(Move(layout, spread.before, rules, lines))
        chain.spreads.append(spread)
        layout = spread.after
        rules = []
    chain.moves.append(Move(layout, tuple(each for each in lines if each.side == "x_next"), rules, lines))
    return chain
