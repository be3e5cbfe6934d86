"""A number for each pair of sizes, such as an elasticity, together with those sizes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.support.validation import as_count

LARGEST_SURFACE = 20_000  # rows, which then take 3.2 GB


class Surface(np.ndarray):
    """A NumPy array whose entry [i, j] belongs to the flow from cell j to cell i, and which knows those cells.

    The states lie end to end. Whatever is computed or cut from it is a plain array.

    Attributes
    ----------
    sizes : ndarray
        The size of each row's cell, which is also that of each column's. A class has its number from 0.
    slices : dict of str to slice
        Where each state lies among the rows and the columns, by name.

    Examples
    --------
    >>> import ipmfast
    >>> surface = ipmfast.load("soay").discretize().analyze().demography.kernel_elasticity()
    >>> surface
    <Surface of 100 by 100 cells: sheep 100>
    >>> round(float(surface.sizes[surface.sum(axis=0).argmax()]), 1)  # the size that matters most
    3.2
    """

    sizes: np.ndarray
    slices: dict[str, slice]

    def __new__(cls, values: np.ndarray, sizes: np.ndarray, slices: dict[str, slice]) -> Surface:
        surface = np.asarray(values).view(cls)
        surface.sizes = sizes
        surface.slices = slices
        return surface

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce__(self) -> Any:
        if not hasattr(self, "slices"):
            return np.asarray(self).__reduce__()
        return Surface, (np.asarray(self), self.sizes, self.slices)

    def __repr__(self) -> str:
        if not hasattr(self, "slices"):  # a view, such as the transpose
            return repr(np.asarray(self))
        states = ", ".join(f"{name} {cells.stop - cells.start:,}" for name, cells in self.slices.items())
        return f"<Surface of {len(self):,} by {len(self):,} cells: {states}>"


class Grid(NamedTuple):
    """The cells on which a surface is given."""

    discrete: Discretisation
    cells: np.ndarray  # their places in the whole mesh
    mesh: Mesh  # of those cells alone

    @classmethod
    def of(cls, discrete: Discretisation, most: float) -> Grid:
        """Every k-th cell of each state, from the middle of its first k, so that about `most` are left in all."""
        full = discrete.mesh
        stride = math.ceil(full.size / as_count("most", most, most=LARGEST_SURFACE))
        kept = [np.arange(min(stride, count) // 2, count, stride) for count in full.counts]
        cells = np.concatenate([own + place.start for own, place in zip(kept, full.slices, strict=True)])
        return cls(discrete, cells, Mesh([axis.part(own) for axis, own in zip(full.axes, kept, strict=True)]))

    @property
    def stands_for(self) -> np.ndarray:
        """How many entries of the whole matrix each of the surface's stands for."""
        cells = np.repeat(np.divide(self.discrete.mesh.counts, self.mesh.counts), self.mesh.counts)
        return np.outer(cells, cells)

    def surface(self, values: np.ndarray) -> Surface:
        names = [state.name for state in self.discrete.definition.states]
        sizes = np.concatenate([axis.nodes for axis in self.mesh.axes])
        return Surface(values, sizes, dict(zip(names, self.mesh.slices, strict=True)))
