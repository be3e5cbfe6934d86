"""The mesh's own sum of a size distribution, from each size, which some corrections for eviction need."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.definition.structure import Transition
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.mesh import Axis, Mesh, unweighted
from ipmfast.discrete.reduction.search import nodes_at
from ipmfast.discrete.terms import Equations, Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, Expr, X, call, name
from ipmfast.language.points import SIZE, as_points, coordinate, keys_in

FEW_ENTRIES = 2.5e7  # of a kernel that is summed on the cells without more ado
MOST_ENTRIES = 4e8  # of one that is summed there because no Gauss nodes serve
REMEMBERED = 128  # sets of parameter values whose nodes are kept


class ColumnSums:
    """A function of x, of any traits that the density uses, and of its other names in alphabetical order."""

    def __init__(
        self, density: Expr, transition: Transition, source: Axis | None, target: Axis, parameters: Values, most: float
    ) -> None:
        """`density` is as a cell of the target sees it. A sum is cut down to `most`."""
        self._transition = transition
        self._term = Term.of(replace(transition, source=0, target=1, outcomes=()), density)
        self._traits = sorted(keys_in(density, "x") - {SIZE})
        self._source = None if source is None else source.spanned_by([SIZE, *self._traits])
        self._target = target
        self._parameters = parameters
        self._most = most
        self._keys = sorted(key for key in density.names - {"x", "x_next"} if not np.ndim(parameters.get(key, 0)))
        self._points = lru_cache(REMEMBERED)(self._find_points)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_points"}  # a cache cannot be pickled

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._points = lru_cache(REMEMBERED)(self._find_points)

    def as_expression(self) -> Expr:
        size = X if SIZE in keys_in(self._term.expr, "x") else ONE
        return call(self, size, *(coordinate("x", key) for key in self._traits), *map(name, self._keys))

    def __call__(self, sizes: ArrayLike, *others: ArrayLike) -> np.ndarray:
        arguments = others[len(self._traits) :]
        if self._traits:
            sizes = as_points({SIZE: sizes, **dict(zip(self._traits, others, strict=False))})
        sizes, *columns = np.broadcast_arrays(sizes, *arguments)
        settings = np.reshape(columns, (len(columns), sizes.size)).T
        if all(np.ndim(argument) == 0 for argument in arguments):
            return self._sums(sizes.ravel(), tuple(settings[0])).reshape(sizes.shape)
        sums = np.full(sizes.size, np.nan)
        for setting in np.unique(settings, axis=0):
            own = (settings == setting).all(axis=1)
            sums[own] = self._sums(sizes.ravel()[own], tuple(setting))
        return sums.reshape(sizes.shape)

    def _values(self, setting: tuple[float, ...]) -> Values:
        return {**self._parameters, **dict(zip(self._keys, setting, strict=True))}

    def _sums(self, sizes: np.ndarray, setting: tuple[float, ...]) -> np.ndarray:
        sources = unweighted(sizes)
        points = self._points(setting)
        sums = np.zeros(len(sizes))
        for part in points.parts(ENTRIES_AT_ONCE // len(sizes) + 1):
            sums += block(self._term.expr, sources, part, self._values(setting)).sum(axis=1)
        return np.minimum(sums, self._most)

    def _find_points(self, setting: tuple[float, ...]) -> Axis:
        """The target's cells; or on a large mesh, Gauss nodes that give the same sums."""
        if self._source is None or "x" not in self._term.expr.names:
            return self._target
        if len(self._source) * len(self._target) <= FEW_ENTRIES:
            return self._target
        equations = Equations(frozenset(), flows=[self._term], recruits=[], immigration=[], weights={})
        _, points = nodes_at(equations, Mesh([self._source, self._target]), [self._values(setting)], math.inf).axes
        if len(self._source) * len(points) > MOST_ENTRIES and points is self._target:
            raise InputError(
                f'{self._transition.label}: eviction = "{self._transition.eviction}" sums each column of this kernel, '
                f"which is too narrow or too abrupt for Gauss nodes. That limits the mesh to {MOST_ENTRIES**0.5:,.0f} "
                "cells."
            )
        return points
