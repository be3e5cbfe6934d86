"""What a piece's nodes must be able to do, and the probes by which that is tried.

A known function of size is tried by its sums against *probes*: bumps all along the piece, each as narrow as a function
can be that passes the same trial. So any two functions that pass can be summed against each other. Each sum must be
right relative to its own size, so that a rare path through the life cycle is as exact as a common one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ipmfast.discrete.mesh import Axis, Mesh, Piece, grid_of
from ipmfast.discrete.reduction.costs import Budget, seconds_to_evaluate
from ipmfast.discrete.reduction.sides import OPPOSITE, Partner, Side
from ipmfast.discrete.reduction.strain import Spacing
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr

TOLERANCE = 1e-12  # of each sum
LOOSEST = 1e-11  # where the rounding of the sizes themselves allows no better, as for narrow growth far from 0
PAIRED = 10  # times the tolerance, by which two functions that each just pass can miss their own sum
GENTLE_PROBES = 2
GOLDEN = (math.sqrt(5) - 1) / 2
REFERENCE_NODES = 264  # of the rule that stands for a long piece's cells, but in the last trial
OVERLAPPING = 8  # so many neighbouring rows or columns of a resolved kernel overlap
MOST_PARTNERS = 6000  # on a grid of several lines, up to which all are tried
THINNING = 4  # beyond that, every fourth along each line; half of OVERLAPPING, so that nothing resolved is passed over


def tolerance_of(cells: Axis, piece: Piece) -> float:
    first, last = cells.nodes[[piece.start, piece.stop - 1]]
    rounding = 8 * np.spacing(max(abs(first), abs(last))) * piece.nodes / (last - first)
    return float(min(TOLERANCE + rounding, LOOSEST))


def error_on(mesh: Mesh) -> float:
    """The relative error to which the trials hold a step on these nodes."""
    lines = zip(mesh.full.lines.values(), mesh.pieces, strict=True)
    tolerances = [tolerance_of(cells, piece) for cells, pieces in lines for piece in pieces if not piece.is_whole]
    return PAIRED * max(tolerances, default=0.0)


class Trial:
    """A piece with some count of nodes."""

    def __init__(self, cells: Axis, piece: Piece, reference: Axis) -> None:
        self.cells = cells
        self.piece = piece
        self.nodes = cells.nodes_of(piece)
        self.reference = reference  # the piece's cells, or a much finer rule for them
        first = cells.nodes[piece.start] - cells.weights[piece.start] / 2
        last = cells.nodes[piece.stop - 1] + cells.weights[piece.stop - 1] / 2
        self._middle = (first + last) / 2
        self._half = (last - first) / 2
        self.tolerance = tolerance_of(cells, piece)

    def _narrow_probes(self, axis: Axis) -> np.ndarray:
        """[point, probe], with the points' weights. The nodes are even in an angle, and so are the probes."""
        count = self.piece.nodes
        # Two bells of this precision, in the angle, have a product that the nodes just sum to the tolerance.
        precision = count * (count - 3) / math.log(1 / TOLERANCE)
        angles = np.arccos(np.clip((axis.nodes - self._middle) / self._half, -1, 1))
        # A sum's error goes through 0 twice from one node to the next, so the probes lie irregularly among the nodes.
        steps = np.arange(count // 3 + 3)
        centres = (steps + steps * GOLDEN % 1 - 0.5) * np.pi / steps[-1]
        along = precision * (np.outer(np.cos(angles), np.cos(centres)) - 1)
        across = precision * np.outer(np.sin(angles), np.sin(centres))
        return (np.exp(along + across) + np.exp(along - across)) * axis.weights[:, None]

    @cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """On the nodes, and on the reference: the narrow probes, and then the gentle ones."""
        on_nodes, on_reference = (
            np.hstack([self._narrow_probes(axis), self.gentle_probes(axis)]) for axis in (self.nodes, self.reference)
        )
        return on_nodes, on_reference

    def gentle_probes(self, axis: Axis) -> np.ndarray:
        """GENTLE_PROBES of them, one rising and one falling, which are cheap enough for a million cells."""
        rising = (axis.nodes - self._middle) / self._half
        return np.column_stack([(1 + rising) * axis.weights, (1 - rising) * axis.weights])


class Demand(Protocol):
    """Something that the nodes of one line must do. `mesh` has an axis for each line, with its nodes so far."""

    @property
    def partners(self) -> tuple[int, ...]:
        """The lines at whose nodes it is tried."""

    def is_met(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool: ...

    def hides_nothing(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool:
        """Whether the cells themselves agree. They show a feature that is too narrow for the reference."""

    def better_cut(self, cells: Axis, piece: Piece, budget: Budget) -> int | None:
        """Where to cut a piece that cannot meet the demand, if it knows a better place than the middle."""


def thinned(mesh: Mesh, line: int, every: int) -> Axis:
    """Some of a line's nodes, with both ends of each piece; but all its classes."""
    axis = mesh.axes[line]
    if every == 1 or not mesh.full.axes[line].spacing:
        return axis
    picks = [[*range(place.start, place.stop, every), place.stop - 1] for _, place in axis.places()]
    return axis.part(np.unique(np.concatenate(picks)))


def partner_points(partners: tuple[Partner, ...], mesh: Mesh) -> Axis:
    """The grid of the partners' nodes, or of some of them if they are many."""
    are_many = len(partners) > 1 and math.prod(mesh.counts[each.line] for each in partners) > MOST_PARTNERS
    return grid_of({each.key: thinned(mesh, each.line, THINNING if are_many else 1) for each in partners})


@dataclass(frozen=True)
class LowStrain:
    """A strain should be at most 1 at some typical values, so that most steps can be taken on these nodes."""

    side: Side  # whose function is the strain
    values: Values  # each that varies is an array, [case, 1, 1]

    @property
    def partners(self) -> tuple[int, ...]:
        return tuple(each.line for each in self.side.partners)

    def is_met(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool:
        side = self.side
        spacing = Spacing(side.size)
        known: dict[Expr, Any] = spacing.values_on(trial.cells, trial.piece, trial.nodes.nodes)
        known[spacing.widest_reach] = known[spacing.reach].max()
        sizes = {side.size: trial.nodes.nodes, OPPOSITE[side.size]: partner_points(side.partners, mesh).nodes[:, None]}
        strains = evaluate(side.expr, {**self.values, **sizes}, known)
        budget.spend(seconds_to_evaluate(side.expr, 5 * np.size(strains)))  # NumPy is slower than the machine
        return bool(np.all(strains <= 1))

    def hides_nothing(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool:
        return True

    def better_cut(self, cells: Axis, piece: Piece, budget: Budget) -> int | None:
        return None
