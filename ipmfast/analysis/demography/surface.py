"""A number for each pair of sizes, such as an elasticity, together with those sizes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh, grid_of
from ipmfast.language.points import SIZE
from ipmfast.support.validation import as_count

LARGEST_SURFACE = 20_000  # rows, which then take 3.2 GB


class Surface(np.ndarray):
    """A NumPy array whose entry [i, j] belongs to the flow from cell j to cell i, and which knows those cells.

    The states lie end to end. A state with traits has a row and a column for each size, which take in all values of
    the traits. Whatever is computed or cut from it is a plain array.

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


class SurfaceCells:
    """The sizes on which a surface is given: every k-th of each state, so that about `most` are left in all.

    Attributes
    ----------
    sizes
        The mesh of those sizes alone, which are the rows and columns of the surface.
    mesh, places
        The cells of those sizes at all values of the traits, and where they lie in the whole mesh.
    """

    def __init__(self, discrete: Discretisation, most: float) -> None:
        self._discrete = discrete
        full = discrete.mesh
        self._counts = [len(axis.sizes) for axis in full.axes]
        stride = math.ceil(sum(self._counts) / as_count("most", most, most=LARGEST_SURFACE))
        axes = []
        places = []
        for axis, cells, count in zip(full.axes, full.slices, self._counts, strict=True):
            kept = np.arange(min(stride, count) // 2, count, stride)
            axes.append(grid_of({**axis.lines, SIZE: axis.sizes.part(kept)}))
            places.append(np.add.outer(np.arange(cells.start, cells.stop, count), kept).ravel())
        self.mesh = Mesh(axes)
        self.sizes = Mesh([axis.sizes for axis in axes])
        self.places = np.concatenate(places)

    @property
    def strides(self) -> np.ndarray:
        """For each state, how many of its sizes each one that is kept stands for."""
        return np.divide(self._counts, self.sizes.counts)

    @property
    def stands_for(self) -> np.ndarray:
        """How many pairs of sizes each entry of the surface stands for."""
        cells = np.repeat(self.strides, self.sizes.counts)
        return np.outer(cells, cells)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Over the traits, along the last axis: from the cells of `mesh` to the `sizes`."""
        by_state = [
            values[..., cells].reshape(*values.shape[:-1], -1, count).sum(axis=-2)
            for cells, count in zip(self.mesh.slices, self.sizes.counts, strict=True)
        ]
        return np.concatenate(by_state, axis=-1)

    def trait_shares(self, counts: np.ndarray) -> np.ndarray:
        """Each cell's share of the individuals of its size. Where there are none, the traits are spread evenly."""
        states = zip(self.mesh.counts, self.sizes.slices, strict=True)
        size_of_cell = np.concatenate([np.resize(np.arange(own.start, own.stop), count) for count, own in states])
        counts = np.where(self.summed(counts)[..., size_of_cell] > 0, counts, self.mesh.weights)
        return counts / self.summed(counts)[..., size_of_cell]

    def averaged(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The mean of some values over the individuals of each size."""
        return self.summed(values * self.trait_shares(counts))

    def surface(self, values: np.ndarray) -> Surface:
        names = [state.name for state in self._discrete.definition.states]
        sizes = np.concatenate([axis.nodes for axis in self.sizes.axes])
        return Surface(values, sizes, dict(zip(names, self.sizes.slices, strict=True)))
