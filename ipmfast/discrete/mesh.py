"""Meshes, and the few Gauss nodes that stand in for a mesh's many cells.

A sum over cells can be split anywhere. So a *reduced* axis is cut into *pieces*, each with the Gauss rule of its own
sum. A piece that has as many nodes as cells is *whole*: its nodes are its cells, and its sum is exact.

A state with traits is a `Grid`, which has a *line* for each trait and one for the size. Its points are laid end to end
like any other axis, but each line is reduced by itself. The axis of a state without traits is its own single line.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ipmfast.definition.structure import Dimension
from ipmfast.discrete.quadrature import barycentric_weights, gauss_legendre, gauss_of_cells, gauss_of_points
from ipmfast.kernels.interpolation import barycentric
from ipmfast.language.points import SIZE, as_points

RULES = ("midpoint", "galerkin", "gauss")
WORTH_REDUCING = 0.75  # nodes must be fewer than this share of the cells
SAME_POINT = 1e-13  # relative to the largest size. An outer node can match a cell's centre to rounding


def padded(count: int) -> int:
    """Rounded up to whole vectors of eight."""
    return (count + 7) & ~7


class Piece(NamedTuple):
    """The cells from `start` up to `stop`, and how many nodes stand for them."""

    start: int
    stop: int
    nodes: int

    @property
    def cells(self) -> int:
        return self.stop - self.start

    @property
    def is_whole(self) -> bool:
        return self.nodes == self.cells

    def with_nodes(self, nodes: int) -> Piece:
        """It is made whole if so many would save little."""
        return Piece(self.start, self.stop, nodes if nodes < WORTH_REDUCING * self.cells else self.cells)


Pieces = tuple[Piece, ...]  # of one axis, in order
LineKey = tuple[int, str]  # a state's index, and the key of one of its coordinates


@dataclass(frozen=True, eq=False)
class Axis:
    """One state's points and weights: count = density x weight."""

    nodes: np.ndarray  # sizes; or records, in a state with traits. See language/points.py
    weights: np.ndarray
    spacing: Literal["even", "gauss"] | None = None  # of a continuous state's own cells, which can be reduced
    reduction: Pieces = ()  # of a reduced axis

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def lines(self) -> Mapping[str, Axis]:
        """By the keys of a point's coordinates."""
        return {SIZE: self}

    @property
    def sizes(self) -> Axis:
        """The line of the size."""
        return self.lines[SIZE]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the counts as an array with an axis for each line."""
        return tuple(map(len, self.lines.values()))

    def spanned_by(self, keys: Collection[str]) -> Axis:
        """Points enough for a function of these coordinates alone, with their weights."""
        if self.lines.keys() <= set(keys):
            return self
        return grid_of({key: line for key, line in self.lines.items() if key in keys})

    def along(self, key: str) -> np.ndarray:
        """The places of the points, as [layer, row, node of this line].

        There is a layer for each value of the other lines that are whole, and a row for each of those that are reduced.
        """
        keys = list(self.lines)
        whole = [each for each in keys if each != key and not self.lines[each].reduction]
        reduced = [each for each in keys if each != key and each not in whole]
        order = [keys.index(each) for each in (*whole, *reduced, key)]
        places = np.arange(len(self)).reshape(self.shape).transpose(order)
        return places.reshape(math.prod(places.shape[: len(whole)]), -1, len(self.lines[key]))

    @property
    def pieces(self) -> Pieces:
        """An axis that is not reduced is one whole piece."""
        return self.reduction or (Piece(0, len(self), len(self)),)

    def places(self) -> Iterator[tuple[Piece, slice]]:
        """Each piece, and where its nodes lie on this axis."""
        start = 0
        for piece in self.pieces:
            yield piece, slice(start, start + piece.nodes)
            start += piece.nodes

    def part(self, cut: slice | np.ndarray) -> Axis:
        return Axis(self.nodes[cut], self.weights[cut])

    def parts(self, length: int) -> Iterator[Axis]:
        for start in range(0, len(self), length):
            yield self.part(slice(start, start + length))

    def nodes_of(self, piece: Piece) -> Axis:
        """The Gauss rule of a piece's own sum. With m nodes, it is exact for polynomials below degree 2m."""
        cells = self.part(slice(piece.start, piece.stop))
        if piece.is_whole:
            return cells
        middle = (cells.nodes[0] + cells.nodes[-1]) / 2
        half = (self.weights[0] * piece.cells if self.spacing == "even" else cells.weights.sum()) / 2
        if self.spacing == "even":
            rule = gauss_of_cells(piece.nodes, piece.cells)
        elif piece.cells == len(self):
            rule = gauss_legendre(piece.nodes)
        else:
            rule = gauss_of_points(piece.nodes, (cells.nodes - middle) / half, cells.weights / half)
        return Axis(middle + rule.points * half, rule.weights * half)

    def reduced(self, pieces: Sequence[Piece]) -> Axis:
        """It is this very axis if all the pieces are whole."""
        if all(piece.is_whole for piece in pieces):
            return self
        parts = [self.nodes_of(piece) for piece in pieces]
        nodes = np.concatenate([part.nodes for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return Axis(nodes, weights, reduction=tuple(pieces))

    def densities_at(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of the polynomial through the densities at these nodes, which must be those of one piece."""
        values = np.resize(sizes, padded(len(sizes)))
        same_point = SAME_POINT * np.abs(self.nodes).max()
        barycentric(self.nodes, barycentric_weights(self.nodes), counts / self.weights, same_point, values)
        return values[: len(sizes)]

    def interpolate(self, counts: np.ndarray, cells: Axis) -> np.ndarray:
        """The counts on the cells that this axis stands for."""
        on_cells = np.empty(len(cells))
        for piece, place in self.places():
            cut = slice(piece.start, piece.stop)
            if piece.is_whole:
                on_cells[cut] = counts[place]
            else:
                densities = self.part(place).densities_at(counts[place], cells.nodes[cut])
                on_cells[cut] = np.maximum(densities, 0) * cells.weights[cut]
        return on_cells

    def highest_terms(self) -> np.ndarray:
        """Two rows. Their products with the counts at one piece's nodes are the polynomial's two highest terms, in L1.

        Those are about the error of interpolating, from above. Two are needed, since a symmetric density lacks one.
        """
        highest = barycentric_weights(self.nodes) / self.weights  # the orthogonal polynomial, at the nodes
        centre = np.average(self.nodes, weights=self.weights * highest**2)
        polynomials = np.array([highest, highest * (self.nodes - centre)])
        scales = (np.abs(polynomials) @ self.weights) / (polynomials**2 @ self.weights)
        return polynomials * scales[:, None]


@dataclass(frozen=True, eq=False)
class Grid(Axis):
    """Every combination of some lines' nodes, with the last line changing fastest."""

    by_key: Mapping[str, Axis] = field(default_factory=dict)

    @property
    def lines(self) -> Mapping[str, Axis]:
        return self.by_key

    def interpolate(self, counts: np.ndarray, cells: Axis) -> np.ndarray:
        array = counts.reshape(self.shape)
        for place, (key, line) in enumerate(self.lines.items()):
            if line.reduction:
                array = np.apply_along_axis(line.interpolate, place, array, cells.lines[key])
        return array.ravel()


def unweighted(points: np.ndarray) -> Axis:
    """With weights of 1, so that the entries of a block onto it are a function's own values."""
    return Axis(points, np.ones(len(points)))


def grid_of(lines: Mapping[str, Axis]) -> Axis:
    """The line of the size alone is left as it is. With no lines at all, there is a single point."""
    if not lines:
        return Axis(np.zeros(1), np.ones(1))
    if list(lines) == [SIZE]:
        return lines[SIZE]
    nodes = np.ix_(*(line.nodes for line in lines.values()))
    weights = math.prod(np.ix_(*(line.weights for line in lines.values())))
    return Grid(as_points(dict(zip(lines, nodes, strict=True))).ravel(), np.ravel(weights), by_key=lines)


def axis_for(dimension: Dimension, cells: int, rule: str) -> Axis:
    """The line of a size or of a trait."""
    if dimension.kind != "continuous":
        return Axis(np.arange(float(cells)), np.ones(cells))
    lower, upper = dimension.domain
    span = upper - lower
    if rule == "gauss":
        points, weights = gauss_legendre(cells)
        return Axis(lower + (points + 1) * (span / 2), weights * (span / 2), "gauss")
    width = span / cells
    return Axis(lower + (np.arange(cells) + 0.5) * width, np.full(cells, width), "even")


def evenly_picked(axis: Axis, count: int) -> Axis:
    """At most `count` of the cells, evenly picked, with both ends; each weighs for those left out."""
    if isinstance(axis, Grid):
        return axis if count >= len(axis) else _picked_from_grid(axis, count)
    if count >= len(axis):
        return Axis(axis.nodes, axis.weights)
    picks = np.linspace(0, len(axis) - 1, count).round().astype(int)
    return Axis(axis.nodes[picks], axis.weights[picks] * (len(axis) / len(picks)))


def _picked_from_grid(grid: Grid, count: int) -> Axis:
    """The lines have equal shares. What a short one does not need goes to the others."""
    picked: dict[str, Axis] = {}
    for key in sorted(grid.lines, key=lambda key: len(grid.lines[key])):
        share = int(count ** (1 / (len(grid.lines) - len(picked))))
        picked[key] = evenly_picked(grid.lines[key], share)
        count //= len(picked[key])
    return grid_of({key: picked[key] for key in grid.lines})


class Mesh:
    """All the states' axes, end to end in one vector of counts."""

    def __init__(self, axes: Sequence[Axis], full: Mesh | None = None) -> None:
        """`full` is the mesh that this one is reduced from."""
        self.axes = tuple(axes)
        self._full = full
        self.counts = [len(axis) for axis in axes]
        edges = [0, *itertools.accumulate(self.counts)]
        self.slices = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.size = edges[-1]

    @property
    def full(self) -> Mesh:
        return self._full or self

    @cached_property
    def lines(self) -> dict[LineKey, Axis]:
        """Of all the states in order."""
        return {(state, key): line for state, axis in enumerate(self.axes) for key, line in axis.lines.items()}

    @property
    def by_line(self) -> Mesh:
        """With each line as an axis of its own. Without traits, it is this very mesh."""
        return self._by_line if self.has_traits else self

    @cached_property
    def _by_line(self) -> Mesh:
        return Mesh(list(self.lines.values()), self._full and self._full.by_line)

    @cached_property
    def has_traits(self) -> bool:
        return any(isinstance(axis, Grid) for axis in self.axes)

    @property
    def pieces(self) -> list[Pieces]:
        """Of each line."""
        return [line.pieces for line in self.lines.values()]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([axis.weights for axis in self.axes])

    def reduced(self, pieces: Sequence[Sequence[Piece]]) -> Mesh:
        """With these pieces for each line. It is this very mesh if all are whole."""
        reduced = {place: line.reduced(own) for (place, line), own in zip(self.lines.items(), pieces, strict=True)}
        axes = []
        for state, axis in enumerate(self.axes):
            lines = {key: reduced[state, key] for key in axis.lines}
            axes.append(axis if lines == axis.lines else grid_of(lines))
        return self if tuple(axes) == self.axes else Mesh(axes, self)

    def refined(self, factor: float) -> Mesh:
        """With so many times the nodes in each piece."""
        pieces = [[piece.with_nodes(math.ceil(piece.nodes * factor)) for piece in own] for own in self.pieces]
        return self.full.reduced(pieces)

    def interpolate(self, counts: np.ndarray) -> np.ndarray:
        """The counts on the full mesh."""
        states = zip(self.axes, self.slices, self.full.axes, strict=True)
        return np.concatenate([axis.interpolate(counts[cut], cells) for axis, cut, cells in states])
