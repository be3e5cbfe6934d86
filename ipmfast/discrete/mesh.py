"""Meshes, and the few Gauss nodes that stand in for a mesh's many cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ipmfast.definition.definition import State
from ipmfast.discrete.quadrature import barycentric_weights, gauss_legendre, gauss_of_cells
from ipmfast.kernels.interpolation import barycentric

RULES = ("midpoint", "galerkin", "gauss")
WORTH_REDUCING = 0.75  # nodes must be fewer than this share of the cells
SAME_POINT = 1e-13  # relative to the largest size. An outer node can match a cell's centre to rounding


def padded(count: int) -> int:
    """Rounded up to whole vectors of eight."""
    return (count + 7) & ~7


@dataclass(frozen=True, eq=False)
class Axis:
    """One state's points and weights: count = density x weight."""

    nodes: np.ndarray
    weights: np.ndarray
    spacing: Literal["even", "gauss"] | None = None  # None if the axis cannot be reduced
    keep_ends: bool = False  # the end cells take evicted mass, so no smooth function describes them

    def __len__(self) -> int:
        return len(self.nodes)

    def part(self, cut: slice | np.ndarray) -> Axis:
        return Axis(self.nodes[cut], self.weights[cut])

    def pieces(self, length: int) -> Iterator[tuple[slice, Axis]]:
        for start in range(0, len(self), length):
            cut = slice(start, min(start + length, len(self)))
            yield cut, self.part(cut)

    @property
    def _smooth(self) -> slice:
        """The points that a polynomial describes."""
        return slice(1, -1) if self.keep_ends else slice(None)

    def reduced(self, count: int) -> Axis:
        """The Gauss rule of this axis's own sum, which gives that sum exactly for polynomials below degree 2 count."""
        if count >= len(self) or self.spacing is None:
            return self
        if self.keep_ends:
            inner = replace(self.part(self._smooth), spacing=self.spacing).reduced(count - 2)
            nodes = np.concatenate([self.nodes[:1], inner.nodes, self.nodes[-1:]])
            weights = np.concatenate([self.weights[:1], inner.weights, self.weights[-1:]])
            return Axis(nodes, weights, keep_ends=True)
        if self.spacing == "even":
            rule = gauss_of_cells(count, len(self))
            span = self.weights[0] * len(self)
        else:
            rule = gauss_legendre(count)
            span = self.weights.sum()
        middle = (self.nodes[0] + self.nodes[-1]) / 2
        return Axis(middle + rule.points * (span / 2), rule.weights * (span / 2))

    def interpolate(self, counts: np.ndarray, finer: Axis) -> np.ndarray:
        """The counts on a finer axis, from the polynomial through this reduced axis's densities."""
        if len(finer) == len(self):
            return counts
        nodes = self.nodes[self._smooth]
        densities = (counts / self.weights)[self._smooth]
        values = np.resize(finer.nodes, padded(len(finer)))
        barycentric(nodes, barycentric_weights(nodes), densities, SAME_POINT * np.abs(nodes).max(), values)
        finer_counts = np.maximum(values[: len(finer)], 0) * finer.weights
        if self.keep_ends:
            finer_counts[[0, -1]] = counts[[0, -1]]
        return finer_counts

    def roughness(self, counts: np.ndarray) -> float:
        """About the L1 error of `interpolate`, from above: the size of the polynomial's two highest terms."""
        nodes = self.nodes[self._smooth]
        roots = np.sqrt(self.weights[self._smooth])
        highest = barycentric_weights(nodes) / roots
        terms = np.array([highest, highest * (nodes - nodes.mean())])
        coefficients = terms @ (counts[self._smooth] / roots) / np.linalg.norm(terms, axis=1)
        return float(np.linalg.norm(coefficients) * np.linalg.norm(roots))


def axis_for(state: State, cells: int, rule: str, keep_ends: bool) -> Axis:
    if state.kind != "continuous":
        return Axis(np.arange(float(cells)), np.ones(cells))
    lower, upper = state.domain
    span = upper - lower
    if rule == "gauss":
        points, weights = gauss_legendre(cells)
        return Axis(lower + (points + 1) * (span / 2), weights * (span / 2), None if keep_ends else "gauss")
    width = span / cells
    return Axis(lower + (np.arange(cells) + 0.5) * width, np.full(cells, width), "even", keep_ends)


class Mesh:
    """All the states' axes, end to end in one vector of counts."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.counts = [len(axis) for axis in axes]
        edges = [0, *itertools.accumulate(self.counts)]
        self.slices = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.size = edges[-1]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([axis.weights for axis in self.axes])

    def reduced(self, counts: Sequence[int]) -> Mesh:
        """On so many nodes for each state. It is this very mesh if no state has fewer."""
        axes = tuple(axis.reduced(count) for axis, count in zip(self.axes, counts, strict=True))
        return self if axes == self.axes else Mesh(axes)

    def enlarged(self, counts: Sequence[int], factor: int) -> Mesh:
        """Reduced to a multiple of `counts`; an axis that would save little stays whole."""
        wanted = []
        for count, cells in zip(counts, self.counts, strict=True):
            wanted.append(count * factor if count * factor < WORTH_REDUCING * cells else cells)
        return self.reduced(wanted)

    def interpolate(self, counts: np.ndarray, finer: Mesh) -> np.ndarray:
        states = zip(self.axes, self.slices, finer.axes, strict=True)
        return np.concatenate([axis.interpolate(counts[cut], finer_axis) for axis, cut, finer_axis in states])


def spread(axis: Axis, count: int) -> Axis:
    """At most `count` of the cells, evenly picked, with both ends; each weighs for those left out."""
    picks = np.linspace(0, len(axis) - 1, min(count, len(axis))).round().astype(int)
    return Axis(axis.nodes[picks], axis.weights[picks] * (len(axis) / len(picks)))
