"""A fixed operator on a few nodes: its matrix, inputs and outputs, and the way back to the full mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ipmfast.discrete.assembler import aligned
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator, arrival_vector, as_panels
from ipmfast.discrete.terms import Term
from ipmfast.engine.interface import Scenario
from ipmfast.engine.tails import Response
from ipmfast.kernels import tiles
from ipmfast.language.graph import ONE, Expr

_KEPT = 2**22  # entries up to which the basis is kept on the full mesh


def has_fixed_operator(scenario: Scenario) -> bool:
    """Nothing varies but f and the amount of immigration."""
    equations = scenario.equations
    fixed = [term.expr for term in (*equations.flows, *equations.recruits)] + [
        t.at_target for t in equations.immigration
    ]
    fixed += [weight for weights in equations.weights.values() for weight in weights.values()]
    plain = equations.varying.isdisjoint(scenario.discrete.observed) and not scenario.discrete.signed
    return plain and all(expr.names.isdisjoint(equations.varying) for expr in fixed)


class Linear:
    """The fixed part on a mesh. The start is one more coordinate, so that its first step comes from the full mesh."""

    def __init__(self, scenario: Scenario, mesh: Mesh) -> None:
        discrete, equations = scenario.discrete, scenario.equations
        self.scenario, self.mesh, values, size = scenario, mesh, discrete.values, mesh.size
        by_scalar: dict[Expr, list[Term]] = {}
        for term in discrete.immigration(equations):
            by_scalar.setdefault(term.scalar, []).append(replace(term, scalar=ONE))
        self.amounts = list(by_scalar)
        self.arrivals = [equations.recruits] * bool(discrete.definition.recruitment) + list(by_scalar.values())
        self.unit = float(2.0 ** np.frexp(scenario.start.sum())[1])  # of the start's coordinate
        self.matrix = np.zeros((size + 1, size + 1))
        self.matrix[:size, :size] = self.flow(mesh, mesh).dense()
        start = scenario.start / self.unit
        self.matrix[:size, size] = (
            self.matrix[:size, :size] @ start if mesh is discrete.mesh else self.flow(discrete.mesh, mesh).times(start)
        )
        self.outputs, self.floors = np.zeros((len(scenario.series), size + 1)), np.zeros(len(scenario.series))
        for i, key in enumerate(scenario.series):
            if key in equations.weights:
                whole = weight_vector(equations.weights[key], discrete.mesh, values)
                self.outputs[i] = np.append(weight_vector(equations.weights[key], mesh, values), whole @ start)
                self.floors[i] = 0 if whole.min() >= 0 else -np.inf
        vectors = [np.append(arrival_vector(terms, mesh, values), 0) for terms in self.arrivals]
        panels = as_panels(self.matrix.T)
        self.responses = [Response(self.matrix, panels, vector) for vector in (*vectors, np.append(np.zeros(size), 1))]

    def flow(self, source: Mesh, target: Mesh) -> Operator:
        return Operator(self.scenario.equations.flows, source, target, self.scenario.discrete.values)


class Expansion:
    """From amounts of the basis vectors, at some time, to the densities on the full mesh one step later."""

    def __init__(self, linear: Linear, basis: np.ndarray, inputs: np.ndarray) -> None:
        """`inputs` are the places that hold, in place of a vector's amount, what arrives in that step."""
        self.linear, self.full, self._basis, self._inputs = linear, linear.scenario.discrete.mesh, basis, inputs
        self._arrivals = [
            arrival_vector(terms, self.full, linear.scenario.discrete.values) for terms in linear.arrivals
        ]
        self._start = int(inputs.max(initial=-1)) + 1
        self._flow, self._panels = linear.flow(linear.mesh, self.full), dict[int, np.ndarray]()

    @cached_property
    def _first_step(self) -> np.ndarray:
        """A times the start. From the full mesh to itself would take N x N, so it is interpolated from many nodes."""
        linear = self.linear
        if linear.mesh is self.full:
            return linear.matrix[:-1, -1]
        finer = self.full.enlarged(linear.mesh.counts, 3)
        return finer.interpolate(linear.flow(self.full, finer).times(linear.scenario.start / linear.unit), self.full)

    @cached_property
    def _stepped_basis(self) -> np.ndarray:
        if self.linear.mesh is self.full:
            found = (self.linear.matrix[:-1] @ self._basis).T
        else:
            found = np.hstack([self._basis[:-1].T @ self._flow.transposed(rows) for rows in self._flow.row_pieces()])
            found += np.outer(self._basis[-1], self._first_step)
        found[self._inputs] = np.reshape(self._arrivals, (-1, self.full.size))
        return found

    def __call__(self, amounts: np.ndarray) -> np.ndarray:
        size = self.full.size
        if size * amounts.shape[1] <= _KEPT:
            used = amounts.shape[1] if amounts[:, self._start :].any() else self._start  # the start's part dies away
            if used not in self._panels:
                self._panels[used] = as_panels(self._stepped_basis[:used] / self.full.weights)
            return products(self._panels[used], amounts[:, :used], 0.0)[:, :size]
        nodes, out = products(as_panels(self._basis.T), amounts, 0.0), np.empty((len(amounts), size))
        for rows in self._flow.row_pieces():
            out[:, rows] = products(self._flow.panels(rows), nodes, 0.0)[:, : rows.stop - rows.start]
        for weights, vector in zip(
            (nodes[:, self.linear.mesh.size], *amounts.T[self._inputs]), (None, *self._arrivals), strict=True
        ):
            for i in np.flatnonzero(weights):
                out[i] += weights[i] * (self._first_step if vector is None else vector)
        out /= self.full.weights
        return out


def products(panels: np.ndarray, vectors: np.ndarray, floor: float) -> np.ndarray:
    out = aligned(len(vectors) * len(panels) * 8, np.empty).reshape(len(vectors), -1)
    tiles.multiply_many(panels, np.ascontiguousarray(vectors), floor, out)
    return out
