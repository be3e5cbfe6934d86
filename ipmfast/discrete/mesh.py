"""Meshes, and the few Gauss nodes that stand in for a mesh's many cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ipmfast.definition.definition import State
from ipmfast.kernels.interpolation import barycentric

RULES = ("midpoint", "galerkin", "gauss")


def padded(count: int) -> int:
    """Rounded up to whole vectors of eight."""
    return (count + 7) & ~7


@dataclass(frozen=True, eq=False)
class Axis:
    """One state's points and weights: count = density x weight."""

    nodes: np.ndarray
    weights: np.ndarray
    spacing: str = ""  # "even" or "gauss" if the axis can be reduced
    keep_ends: bool = False  # the end cells take evicted mass, so no smooth function describes them

    def __len__(self) -> int:
        return len(self.nodes)

    def part(self, cut: slice | np.ndarray) -> Axis:
        return Axis(self.nodes[cut], self.weights[cut])

    def pieces(self, length: int) -> Iterator[tuple[slice, Axis]]:
        for start in range(0, len(self), length):
            cut = slice(start, min(start + length, len(self)))
            yield cut, self.part(cut)

    def reduced(self, count: int) -> Axis:
        """The Gauss rule of this axis's own sum, which gives that sum exactly for polynomials below degree 2 count."""
        if count >= len(self) or not self.spacing:
            return self
        if self.keep_ends:
            inner = replace(self.part(slice(1, -1)), spacing=self.spacing).reduced(count - 2)
            nodes, weights = (
                np.r_[a[0], b, a[-1]] for a, b in ((self.nodes, inner.nodes), (self.weights, inner.weights))
            )
            return Axis(nodes, weights, keep_ends=True)
        even = self.spacing == "even"
        points, shares = _gauss_of_cells(count, len(self)) if even else gauss_legendre(count)
        span = self.weights[0] * len(self) if even else self.weights.sum()
        return Axis((self.nodes[0] + self.nodes[-1]) / 2 + points * (span / 2), shares * (span / 2))

    def interpolate(self, counts: np.ndarray, finer: Axis) -> np.ndarray:
        """The counts on a finer axis, from the polynomial through this reduced axis's densities."""
        if len(finer) == len(self):
            return counts
        inner = slice(1, -1) if self.keep_ends else slice(None)
        nodes, density = self.nodes[inner], (counts / self.weights)[inner]
        weights, out = _barycentric_weights(nodes), np.resize(finer.nodes, padded(len(finer)))
        # Outer nodes can match mesh points to rounding, where the polynomial is too steep to evaluate.
        barycentric(nodes, weights, density, 1e-13 * np.abs(nodes).max(), out)
        out = np.maximum(out[: len(finer)], 0) * finer.weights
        if self.keep_ends:
            out[[0, -1]] = counts[[0, -1]]
        return out

    def roughness(self, counts: np.ndarray) -> float:
        """About the L1 error of `interpolate`, from above: the size of the polynomial's two highest terms."""
        inner = slice(1, -1) if self.keep_ends else slice(None)
        nodes, roots = self.nodes[inner], np.sqrt(self.weights[inner])
        top = _barycentric_weights(nodes) / roots
        terms = np.array([top, top * (nodes - nodes.mean())])
        coefficients = terms @ (counts[inner] / roots) / np.linalg.norm(terms, axis=1)
        return float(np.linalg.norm(coefficients) * np.linalg.norm(roots))


def _barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    logs = -np.log(np.abs(nodes[:, None] - nodes + np.eye(len(nodes)))).sum(axis=1)
    return np.exp(logs - logs.max()) * (-1.0) ** np.arange(len(nodes))


@lru_cache(maxsize=64)
def _gauss_of_cells(count: int, cells: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (-1, 1), from the recurrence of the discrete Legendre polynomials."""
    k = np.arange(1.0, count)
    couplings = k * np.sqrt((1 - (k / cells) ** 2) / (4 * k * k - 1))
    if count <= 256:
        points, vectors = np.linalg.eigh(np.diag(couplings, -1))
    else:
        from scipy.linalg import eigh_tridiagonal

        points, vectors = eigh_tridiagonal(np.zeros(count), couplings)
    shares = vectors[0] ** 2 + vectors[0, ::-1] ** 2
    return (points - points[::-1]) / 2, shares * (2 / shares.sum())


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    if count <= 2000:
        return _gauss_of_cells(count, np.inf)
    from scipy.special import j0, j1

    # Olver's expansion about the zeros of the Bessel function J0; its error falls as count^-4.
    zeros = (np.arange((count + 1) // 2) + 0.75) * np.pi
    for _ in range(4):
        zeros += j0(zeros) / j1(zeros)
    order = count + 0.5
    plain = zeros / order
    angle = plain + (1 / np.tan(plain) - 1 / plain) / (8 * order**2)
    stretch = 1 + (1 / plain**2 - 1 / np.sin(plain) ** 2) / (8 * order**2)
    points, shares = np.cos(angle), 2 * np.sin(angle) * stretch / (order * zeros * j1(zeros) ** 2)
    return np.r_[-points, points[: count // 2][::-1]], np.r_[shares, shares[: count // 2][::-1]]


def axis_for(state: State, cells: int, rule: str, keep_ends: bool) -> Axis:
    if state.kind != "continuous":
        return Axis(np.arange(float(cells)), np.ones(cells))
    lower, span = state.domain[0], state.domain[1] - state.domain[0]
    if rule == "gauss":
        points, shares = gauss_legendre(cells)
        return Axis(lower + (points + 1) * (span / 2), shares * (span / 2), "" if keep_ends else "gauss")
    return Axis(lower + (np.arange(cells) + 0.5) * (span / cells), np.full(cells, span / cells), "even", keep_ends)


class Mesh:
    """All the states' axes, end to end in one vector of counts."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.counts = [len(axis) for axis in axes]
        edges = [0, *itertools.accumulate(self.counts)]
        self.slices = [slice(a, b) for a, b in itertools.pairwise(edges)]
        self.size = edges[-1]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([axis.weights for axis in self.axes])

    def reduced(self, counts: Sequence[int]) -> Mesh:
        axes = tuple(axis.reduced(count) for axis, count in zip(self.axes, counts, strict=True))
        return self if axes == self.axes else Mesh(axes)

    def enlarged(self, counts: Sequence[int], factor: int) -> Mesh:
        """Reduced to a multiple of `counts`; an axis that would save little stays whole."""
        return self.reduced(
            [n * factor if n * factor < 0.75 * all_ else all_ for n, all_ in zip(counts, self.counts, strict=True)]
        )

    def interpolate(self, counts: np.ndarray, finer: Mesh) -> np.ndarray:
        pairs = zip(self.axes, self.slices, finer.axes, strict=True)
        return np.concatenate([axis.interpolate(counts[cut], other) for axis, cut, other in pairs])
