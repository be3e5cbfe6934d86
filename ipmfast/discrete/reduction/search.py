"""The search for pieces, and counts of nodes in them, that meet all of a model's needs."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ipmfast.discrete.mesh import WORTH_REDUCING, Axis, Mesh, Piece, Pieces
from ipmfast.discrete.reduction.costs import SETTING_UP, Budget, OverBudget
from ipmfast.discrete.reduction.demands import REFERENCE_NODES, Demand, Trial
from ipmfast.discrete.reduction.needs import Needs, Survey
from ipmfast.discrete.terms import Equations
from ipmfast.language.functions import Values

# The counts of nodes that a piece may have. One that needs more is cut in two, which also follows what is local.
COUNTS = (8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 72, 80, 88, 96, 112, 128)
SHORTEST_CUT = 32  # cells. A piece no longer than this is made whole rather than cut
FIRST_PARTNERS = 64
MOST_NODES = 20_000  # of a line that is reduced
LONGEST_SEARCH = 5.0  # seconds, at a guess, without the passes over all the cells

TOO_ROUGH = (
    "the kernel is too narrow for Gauss nodes, or has a jump or a kink whose place depends on the size or the year"
)


def _fresh(start: int, stop: int) -> Piece:
    return Piece(start, stop, 0).with_nodes(COUNTS[0])


def _cut_at_breaks(pieces: Pieces, needs: Needs) -> Pieces:
    edges = {*needs.breaks, *(piece.start for piece in pieces), pieces[-1].stop}
    edges.update(end for cells in needs.exact if cells for end in (cells.start, cells.stop))
    unchanged = {(piece.start, piece.stop): piece for piece in pieces}
    cut = []
    for start, stop in itertools.pairwise(sorted(edges)):
        if any(start in cells for cells in needs.exact):
            cut.append(Piece(start, stop, stop - start))
        else:
            cut.append(unchanged.get((start, stop)) or _fresh(start, stop))
    return tuple(cut)


def _tidied(pieces: Sequence[Piece]) -> Pieces:
    """With neighbouring whole pieces joined; or all in one whole piece, if they save little."""
    cells = pieces[-1].stop
    nodes = sum(piece.nodes for piece in pieces)
    if nodes >= WORTH_REDUCING * cells:
        return (Piece(0, cells, cells),)
    if nodes > MOST_NODES:
        raise OverBudget
    joined: list[Piece] = []
    for piece in pieces:
        if joined and joined[-1].is_whole and piece.is_whole:
            start = joined.pop().start
            piece = Piece(start, piece.stop, piece.stop - start)
        joined.append(piece)
    return tuple(joined)


def _with_at_least(nodes: int, pieces: Pieces) -> list[Piece]:
    cells = pieces[-1].stop
    return [piece.with_nodes(max(piece.nodes, nodes * piece.cells // cells)) for piece in pieces]


def _first_passing(options: Sequence[Piece], passes: Callable[[Piece], bool], guess: int) -> Piece | None:
    """Of options that pass from some point on. A right guess takes two trials, and a wrong one a bisection more."""
    if passes(options[guess]):
        if guess == 0 or not passes(options[guess - 1]):
            return options[guess]
        return options[bisect.bisect(options, False, hi=guess - 1, key=passes)]
    if guess == len(options) - 1 or not passes(options[-1]):
        return None
    return options[bisect.bisect(options, False, lo=guess + 1, hi=len(options) - 1, key=passes)]


class Search:
    """Starts from the fewest nodes, and only ever adds to them.

    A kernel is tried at the other line's nodes, which change as the search goes on. So it goes round the lines until
    nothing changes. Only then are the pieces held against the cells themselves, which is the costly part.
    """

    def __init__(self, full: Mesh, needs: Sequence[Needs], budget: Budget) -> None:
        self._of_states = full
        self._full = full = full.by_line
        self._needs = needs
        self._budget = budget
        self._pieces = [(_fresh(0, len(axis)),) if axis.spacing else axis.pieces for axis in full.axes]
        self._mesh = full
        self._nodes_per_cell: dict[int, float] = {}  # that each demand last needed. The next piece is often alike
        self._met: set[tuple[object, ...]] = set()
        self._trial = lru_cache(maxsize=32)(self._new_trial)
        self._reference = lru_cache(maxsize=32)(self._new_reference)

    def settle(self) -> Mesh:
        """Nodes that meet the needs as they now stand. Raises OverBudget."""
        for line, needs in enumerate(self._needs):
            if not all(piece.is_whole for piece in self._pieces[line]):
                self._pieces[line] = _tidied(_cut_at_breaks(self._pieces[line], needs))
        with np.errstate(all="ignore"):
            # The first round has more partners than there are nodes yet, or it would see mostly far tails.
            self._mesh = self._full.reduced([_with_at_least(FIRST_PARTNERS, pieces) for pieces in self._pieces])
            self._go_round(self._fitted)
            self._mesh = self._full.reduced(self._pieces)
            while self._go_round(self._fitted) or self._go_round(self._cut_if_hiding):
                pass
        return self._of_states.reduced(self._pieces)

    def _go_round(self, improve: Callable[[int, Piece], list[Piece]]) -> bool:
        """Returns whether any piece has changed."""
        changed = False
        for line, before in enumerate(self._pieces):
            after = _tidied([better for piece in before for better in improve(line, piece)])
            if after != before:
                changed = True
                self._pieces[line] = after
                axes = list(self._mesh.axes)
                axes[line] = self._full.axes[line].reduced(after)
                self._mesh = self._full if tuple(axes) == self._full.axes else Mesh(axes, self._full)
        return changed

    def _new_reference(self, line: int, start: int, stop: int) -> Axis:
        return self._full.axes[line].nodes_of(Piece(start, stop, 0).with_nodes(REFERENCE_NODES))

    def _new_trial(self, line: int, piece: Piece) -> Trial:
        self._budget.spend(5 * SETTING_UP)
        return Trial(self._full.axes[line], piece, self._reference(line, piece.start, piece.stop))

    def _meets(self, demand: Demand, line: int, piece: Piece) -> bool:
        key = (id(demand), piece, *(self._mesh.axes[partner] for partner in demand.partners))
        if key not in self._met and demand.is_met(self._trial(line, piece), self._mesh, self._budget):
            self._met.add(key)
        return key in self._met

    def _fitted(self, line: int, piece: Piece) -> list[Piece]:
        """The piece with enough nodes for every demand, or the parts into which it has to be cut for that."""
        fitted = []
        waiting = [piece]
        while waiting:
            piece = waiting.pop()
            for demand in self._needs[line].demands:
                enough = self._with_enough_nodes(demand, line, piece)
                if enough is None:
                    waiting += reversed(self._halves(demand, line, piece))
                    break
                piece = enough
            else:
                fitted.append(piece)
        return fitted

    def _with_enough_nodes(self, demand: Demand, line: int, piece: Piece) -> Piece | None:
        if piece.is_whole:
            return piece
        larger = [piece.with_nodes(count) for count in COUNTS if count > piece.nodes]
        options = [piece, *(each for each in larger if not each.is_whole)]
        likely = self._nodes_per_cell.get(id(demand), 0) * piece.cells if piece.nodes == COUNTS[0] else 0
        guess = min(bisect.bisect_left(options, round(likely), key=lambda each: each.nodes), len(options) - 1)
        first = _first_passing(options, lambda each: self._meets(demand, line, each), guess)
        if first is None:
            return piece.with_nodes(piece.cells) if piece.cells <= SHORTEST_CUT else None
        self._nodes_per_cell[id(demand)] = first.nodes / first.cells
        return first

    def _halves(self, demand: Demand, line: int, piece: Piece) -> list[Piece]:
        cut = demand.better_cut(self._full.axes[line], piece, self._budget) or (piece.start + piece.stop) // 2
        return [_fresh(piece.start, cut), _fresh(cut, piece.stop)]

    def _cut_if_hiding(self, line: int, piece: Piece) -> list[Piece]:
        if piece.is_whole:
            return [piece]
        for demand in self._needs[line].demands:
            key = (id(demand), piece.start, piece.stop)
            if key not in self._met and not demand.hides_nothing(self._trial(line, piece), self._mesh, self._budget):
                return self._halves(demand, line, piece)
            self._met.add(key)
        return [piece]


def nodes_at(
    equations: Equations,
    full: Mesh,
    cases: Sequence[Values],
    seconds: float,
    also: Sequence[tuple[Equations, Values]] = (),
) -> Mesh:
    """Nodes that serve at each of these sets of values; or the full mesh, if none are found in about so long.

    They must `also` serve any other equations on the same mesh, each at its own values.
    """
    budget = Budget(seconds, LONGEST_SEARCH)
    survey = Survey(equations, full, budget)
    try:
        for values in cases:
            survey.add_known(values)
        for others, values in also:
            Survey(others, full, budget, survey.needs).add_known(values)
        return Search(full, survey.needs, budget).settle()
    except OverBudget:
        return full
