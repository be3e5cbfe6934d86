"""A fixed operator on a few nodes: its matrix, inputs and outputs, and the way back to the full mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator, arrival_vector, as_panels
from ipmfast.discrete.terms import Term
from ipmfast.discrete.workspace import aligned
from ipmfast.engine.interface import Scenario
from ipmfast.engine.tails import Response
from ipmfast.kernels import tiles
from ipmfast.language.graph import ONE, Expr

MOST_KEPT = 2**22  # entries up to which the basis is kept on the full mesh


def has_fixed_operator(scenario: Scenario) -> bool:
    """Whether nothing varies but f and the amount of immigration."""
    equations = scenario.equations
    if scenario.discrete.signed or not equations.varying.isdisjoint(scenario.discrete.observed):
        return False
    must_be_fixed = [term.expr for term in (*equations.flows, *equations.recruits)]
    must_be_fixed += [term.at_target for term in equations.immigration]
    must_be_fixed += [weight for weights in equations.weights.values() for weight in weights.values()]
    return all(expr.names.isdisjoint(equations.varying) for expr in must_be_fixed)


def by_amount(terms: Sequence[Term]) -> dict[Expr, list[Term]]:
    """Arrivals that share a scalar factor, under that factor and without it."""
    groups: dict[Expr, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.scalar, []).append(replace(term, scalar=ONE))
    return groups


class LinearPart:
    """A, the inputs and the weights of the series, on a mesh that may be reduced.

    The start is one more coordinate after the mesh's. So its first step comes from the full mesh, however rough it is.
    """

    def __init__(self, scenario: Scenario, mesh: Mesh) -> None:
        discrete = scenario.discrete
        self.scenario = scenario
        self.mesh = mesh
        self.start_unit = float(2.0 ** np.frexp(scenario.start.sum())[1])  # a power of two near the start's total
        self.start = scenario.start / self.start_unit

        immigration = by_amount(discrete.immigration(scenario.equations))
        self.immigration_amounts = list(immigration)
        self.arrivals = list(immigration.values())  # the terms of each input but the start
        if discrete.definition.recruitment:
            self.arrivals.insert(0, scenario.equations.recruits)

        self.matrix = self._matrix()
        self.outputs, self.floors = self._outputs()
        inputs = [np.append(arrival_vector(terms, mesh, discrete.values), 0) for terms in self.arrivals]
        inputs.append(np.append(np.zeros(mesh.size), 1))
        panels = as_panels(self.matrix.T)
        self.responses = [Response(self.matrix, panels, vector) for vector in inputs]

    def flow(self, source: Mesh, target: Mesh) -> Operator:
        return Operator(self.scenario.equations.flows, source, target, self.scenario.discrete.values)

    def _matrix(self) -> np.ndarray:
        full = self.scenario.discrete.mesh
        matrix = np.zeros((self.mesh.size + 1, self.mesh.size + 1))
        matrix[:-1, :-1] = self.flow(self.mesh, self.mesh).dense()
        if self.mesh is full:
            matrix[:-1, -1] = matrix[:-1, :-1] @ self.start
        else:
            matrix[:-1, -1] = self.flow(full, self.mesh).times(self.start)
        return matrix

    def _outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' weights, and the least value that it can have. The recruits have none, being no sum."""
        discrete = self.scenario.discrete
        outputs = np.zeros((len(self.scenario.series), self.mesh.size + 1))
        floors = np.zeros(len(outputs))
        for i, name in enumerate(self.scenario.series):
            weights = self.scenario.equations.weights.get(name)
            if weights is None:
                continue
            on_cells = weight_vector(weights, discrete.mesh, discrete.values)
            outputs[i, :-1] = weight_vector(weights, self.mesh, discrete.values)
            outputs[i, -1] = on_cells @ self.start
            floors[i] = 0 if on_cells.min() >= 0 else -np.inf
        return outputs, floors


class Expansion:
    """From amounts of the basis vectors, at some time, to the densities on the full mesh one step later."""

    def __init__(self, linear: LinearPart, basis: np.ndarray, arrival_places: np.ndarray) -> None:
        """At each of `arrival_places` stands no vector's amount, but how much of an input arrives in that step."""
        discrete = linear.scenario.discrete
        self._linear = linear
        self._full = discrete.mesh
        self._basis = basis
        self._arrival_places = arrival_places
        self._arrivals = [arrival_vector(terms, self._full, discrete.values) for terms in linear.arrivals]
        self._first_of_start = int(arrival_places.max(initial=-1)) + 1  # the start's vectors come last
        self._flow = linear.flow(linear.mesh, self._full)
        self._panels: dict[int, np.ndarray] = {}  # of the stepped basis, by how many of its vectors are used

    def densities(self, amounts: np.ndarray) -> np.ndarray:
        """One for each row of `amounts`."""
        if self._full.size * amounts.shape[1] <= MOST_KEPT:
            return self._from_kept_basis(amounts)
        return self._through_the_nodes(amounts)

    @cached_property
    def _stepped_start(self) -> np.ndarray:
        """A times the start. From the full mesh to itself would take N x N, so it is interpolated from many nodes."""
        linear = self._linear
        if linear.mesh is self._full:
            return linear.matrix[:-1, -1]
        finer = linear.mesh.refined(3)
        return finer.interpolate(linear.flow(self._full, finer).times(linear.start))

    @cached_property
    def _stepped_basis(self) -> np.ndarray:
        """A times each vector of the basis, as counts on the full mesh."""
        if self._linear.mesh is self._full:
            stepped = (self._linear.matrix[:-1] @ self._basis).T
        else:
            stepped = np.hstack([self._basis[:-1].T @ self._flow.transposed(rows) for rows in self._flow.row_slices()])
            stepped += np.outer(self._basis[-1], self._stepped_start)
        stepped[self._arrival_places] = np.reshape(self._arrivals, (-1, self._full.size))
        return stepped

    def _from_kept_basis(self, amounts: np.ndarray) -> np.ndarray:
        start_is_gone = not amounts[:, self._first_of_start :].any()
        used = self._first_of_start if start_is_gone else amounts.shape[1]
        if used not in self._panels:
            self._panels[used] = as_panels(self._stepped_basis[:used] / self._full.weights)
        return products(self._panels[used], amounts[:, :used], 0.0)[:, : self._full.size]

    def _through_the_nodes(self, amounts: np.ndarray) -> np.ndarray:
        on_nodes = products(as_panels(self._basis.T), amounts, 0.0)
        counts = np.empty((len(amounts), self._full.size))
        for rows in self._flow.row_slices():
            panels = self._flow.panels(rows, slice(0, self._linear.mesh.size))
            counts[:, rows] = products(panels, on_nodes, 0.0)[:, : rows.stop - rows.start]
        of_start = on_nodes[:, self._linear.mesh.size]
        for i in np.flatnonzero(of_start):
            counts[i] += of_start[i] * self._stepped_start
        for place, arrivals in zip(self._arrival_places, self._arrivals, strict=True):
            for i in np.flatnonzero(amounts[:, place]):
                counts[i] += amounts[i, place] * arrivals
        counts /= self._full.weights
        return counts


def products(panels: np.ndarray, vectors: np.ndarray, floor: float) -> np.ndarray:
    """A matrix times each row of `vectors`, padded to eights, with no entry below `floor`."""
    out = aligned(len(vectors) * len(panels) * 8, np.empty).reshape(len(vectors), -1)
    tiles.multiply_many(panels, np.ascontiguousarray(vectors), floor, out)
    return out
