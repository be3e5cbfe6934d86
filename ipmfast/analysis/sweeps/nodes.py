"""Gauss nodes for a sweep, and the test of each row on them.

This is how a run treats its steps (see engine/vouching.py). What is fixed is tried against the mesh once. A sample of
the rows only helps to choose nodes that suit most; each row must then show for itself that they serve.
"""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.assembly import ALWAYS_DENSE
from ipmfast.analysis.algebra.matrices import FEW_CELLS, when_rare
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.quantities import Columns
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.discrete.reduction.costs import Budget, OverBudget
from ipmfast.discrete.reduction.needs import Survey, strains_of
from ipmfast.discrete.reduction.search import LONGEST_SEARCH, Search
from ipmfast.engine.vouching import SUMMABLE, varying_at_source
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import ONE, Expr

REFINEMENTS = (1.5, 2.5)  # of the nodes, for the rows that fail on fewer
MOST_NODES = ALWAYS_DENSE  # on more, a row is analysed by itself, as a band if it is one
SECONDS_PER_ENTRY = 4e-9  # of a row's matrix, to build and solve it


def meshes_for(discrete: Discretisation, sample: Columns, rows: int, most_nodes: float = MOST_NODES) -> list[Mesh]:
    """On which to try a row, in turn. There are none if each would have too many nodes."""
    full = discrete.mesh
    nodes = _nodes(discrete, sample, rows) if max(discrete.cells.values(), default=0) > FEW_CELLS else full
    meshes = {mesh.size: mesh for mesh in [nodes, *map(nodes.refined, REFINEMENTS), full]}
    return [mesh for size, mesh in meshes.items() if size <= most_nodes]


def _nodes(discrete: Discretisation, sample: Columns, rows: int) -> Mesh:
    full = discrete.mesh
    equations = discrete.equations(sample)
    values = when_rare(discrete)
    seconds = SECONDS_PER_ENTRY * rows * full.size**2 / 2 if full.size <= MOST_NODES else np.inf
    budget = Budget(seconds, LONGEST_SEARCH)
    survey = Survey(equations, full, budget)
    try:
        survey.add_known(values, unknown=equations.varying)
        if discrete.observed:  # at an equilibrium these vary too
            survey.add_known(values, unknown=equations.varying | discrete.observed)
        survey.add_typical(strains_of(equations, full), values, sample, smoothly=())
        return Search(full, survey.needs, budget).settle()
    except OverBudget:
        return full


class RowTests:
    """The tests by which a row vouches for the nodes of a blueprint."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._mesh = mesh = blueprint.mesh
        equations = blueprint.equations
        strains = strains_of(equations, mesh.full) if mesh is not mesh.full else []
        self._strains = [placed for strain in strains if (placed := strain.on_nodes(mesh, mesh))]
        rates = [*((state, ONE) for state in range(len(mesh.axes))), *varying_at_source(equations)]
        self._rates: list[tuple[int, Expr]] = [
            (state, rate) for state, rate in rates if mesh.axes[state] is not mesh.full.axes[state]
        ]
        self._highest_terms = {line: _highest_terms(line) for line in mesh.lines.values() if line.reduction}

    def passed(self, rows: Rows, counts: np.ndarray) -> np.ndarray:
        """For each row: whether it passes both tests."""
        return self.has_low_strain(rows) & self.has_smooth_sums(rows, counts)

    def has_low_strain(self, rows: Rows) -> np.ndarray:
        """For each row: whether no strain passes 1."""
        passed = np.ones(rows.count, dtype=bool)
        values = {**rows.blueprint.values, **{name: column[:, None, None] for name, column in rows.swept.items()}}
        for strain, axes in self._strains:
            sizes = {"x": axes["x"].nodes[:, None], "x_next": axes["x_next"].nodes}
            is_low = np.array(evaluate(strain, {**values, **sizes}) <= 1, ndmin=3)
            passed &= is_low.all(axis=(1, 2))
        return passed

    def has_smooth_sums(self, rows: Rows, counts: np.ndarray) -> np.ndarray:
        """For each row: whether its population times each varying rate is smooth."""
        passed = np.ones(rows.count, dtype=bool)
        for state, rate in self._rates:
            axis = self._mesh.axes[state]
            passed &= self._is_smooth(counts[:, self._mesh.slices[state]] * rows.along(rate, "x", axis), axis)
        return passed

    def _is_smooth(self, counts: np.ndarray, axis: Axis) -> np.ndarray:
        """For each row of counts: along each line that is reduced, and in each class of any traits by itself."""
        is_smooth = np.ones(len(counts), dtype=bool)
        for key, line in axis.lines.items():
            if line.reduction:
                places = axis.along(key)
                along = counts[:, places.ravel()].reshape(-1, len(line))
                by_layer = (len(counts), len(places), -1)
                roughness = np.abs(along @ self._highest_terms[line]).reshape(by_layer).sum(axis=2)
                is_smooth &= (roughness <= SUMMABLE * np.abs(along).reshape(by_layer).sum(axis=2)).all(axis=1)
        return is_smooth


def _highest_terms(axis: Axis) -> np.ndarray:
    """[node, term], with two terms for each piece that is reduced."""
    terms = []
    for piece, place in axis.places():
        if not piece.is_whole:
            own = np.zeros((len(axis), 2))
            own[place] = axis.part(place).highest_terms().T
            terms.append(own)
    return np.hstack(terms)
