"""The routes for a fixed A, which take eight steps at a time in a few dozen coordinates."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.assembler import Assembler, aligned
from ..discrete.discretisation import weight_vector
from ..discrete.mesh import Mesh, padded
from ..discrete.operators import Operator, arrival_vector, as_panels
from ..discrete.terms import Term
from ..errors import InputError
from ..kernels import lifted, machine, tiles
from ..kernels.stepped import EXPONENT, HEADER
from ..language.functions import evaluate
from ..language.graph import ONE, Expr
from ..models.laws import Y, Z
from .program import bind_forced
from .route import Problem, Route, StepError, bad_recruits, overflow
from .stepped import unscaled
from .tails import Response, Tail

_LAWS = {
    "constant": lifted.CONSTANT,
    "beverton_holt": lifted.BEVERTON_HOLT,
    "ricker": lifted.RICKER,
    "power": lifted.POWER,
}
_KEPT_EXTENSION = 2**22  # entries


def has_fixed_operator(problem: Problem) -> bool:
    """Nothing varies but f and the amount of immigration."""
    equations = problem.equations
    fixed = [term.expr for term in (*equations.flows, *equations.recruits)] + [
        t.at_target for t in equations.immigration
    ]
    fixed += [weight for weights in equations.weights.values() for weight in weights.values()]
    plain = not problem.discrete.feedback and not problem.discrete.signed
    return plain and all(expr.names.isdisjoint(equations.varying) for expr in fixed)


class Linear:
    """The fixed part on a mesh. The start is one more coordinate, so that its first step comes from the full mesh."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        discrete, equations = problem.discrete, problem.equations
        self.problem, self.mesh, values, size = problem, mesh, discrete.values, mesh.size
        by_scalar: dict[Expr, list[Term]] = {}
        for term in discrete.immigration(equations):
            by_scalar.setdefault(term.scalar, []).append(replace(term, scalar=ONE))
        self.amounts = list(by_scalar)
        self.arrivals = [equations.recruits] * bool(discrete.definition.recruitment) + list(by_scalar.values())
        self.unit = float(2.0 ** np.frexp(problem.start.sum())[1])  # of the start's coordinate
        self.matrix = np.zeros((size + 1, size + 1))
        self.matrix[:size, :size] = self.flow(mesh, mesh).dense()
        start = problem.start / self.unit
        self.matrix[:size, size] = (
            self.matrix[:size, :size] @ start if mesh is discrete.mesh else self.flow(discrete.mesh, mesh).times(start)
        )
        self.outputs, self.floors = np.zeros((len(problem.series), size + 1)), np.zeros(len(problem.series))
        for i, key in enumerate(problem.series):
            if key in equations.weights:
                whole = weight_vector(equations.weights[key], discrete.mesh, values)
                self.outputs[i] = np.append(weight_vector(equations.weights[key], mesh, values), whole @ start)
                self.floors[i] = 0 if whole.min() >= 0 else -np.inf
        vectors = [np.append(arrival_vector(terms, mesh, values), 0) for terms in self.arrivals]
        panels = as_panels(self.matrix.T)
        self.responses = [Response(self.matrix, panels, vector) for vector in (*vectors, np.append(np.zeros(size), 1))]

    def flow(self, source: Mesh, target: Mesh) -> Operator:
        return Operator(self.problem.equations.flows, source, target, self.problem.discrete.values)


class Lifted:
    def __init__(self, problem: Problem, route: Route, linear: Linear | None = None) -> None:
        discrete = problem.discrete
        self.problem, self.full = problem, discrete.mesh
        self.linear = linear = linear or Linear(problem, self.full.reduced(route.nodes))
        tails = [response.tail(*shape) for response, shape in zip(linear.responses, route.tails, strict=True)]
        lengths = [padded(len(tail.entry)) + len(tail.head) for tail in tails]
        offsets, self._size = np.cumsum([0, *lengths[:-1]]), sum(lengths)
        updates = [self._update(tail) for tail in tails]
        places = np.cumsum([0, *(update.size for update in updates)])
        self._stretches = np.column_stack([offsets, [padded(len(tail.entry)) for tail in tails], lengths, places[:-1]])
        self._tails = aligned(places[-1])
        self._tails[:] = np.concatenate([update.ravel() for update in updates])
        # views[k] takes the coordinates to the state at the block's row k.
        self._views = np.concatenate([self._view(tail) for tail in tails], axis=2)
        self._readout = aligned(len(linear.outputs) * self._size * 8).reshape(-1, self._size, 8)
        self._readout[:] = (linear.outputs @ self._views[:8]).transpose(1, 2, 0)
        self.kept_size, self.carry_size = HEADER + self._size, HEADER + 3 * self._size
        self._homogeneous = problem.linear
        self._feedback()

    @staticmethod
    def _update(tail: Tail) -> np.ndarray:
        """The tail after a block, from the tail and the eight oldest values."""
        order = len(tail.entry)
        transposed = np.zeros((padded(order) + 8, order))
        transposed[:order] = np.linalg.matrix_power(tail.matrix, 8).T
        transposed[-1] = tail.entry
        for j in range(2, 9):
            transposed[-j] = tail.matrix @ transposed[1 - j]
        return as_panels(transposed)

    @staticmethod
    def _view(tail: Tail) -> np.ndarray:
        order, length = len(tail.entry), len(tail.head)
        view, basis = np.zeros((9, len(tail.basis), padded(order) + length)), tail.basis
        for k in range(9):
            view[k, :, :order] = basis
            view[k, :, padded(order) : padded(order) + length - 8 + k] = tail.head[: length - 8 + k][::-1].T
            basis = basis @ tail.matrix
        return view

    def _feedback(self) -> None:
        discrete, forced = self.problem.discrete, self.problem.forced
        law, recruitment = discrete.law(forced), discrete.definition.recruitment
        self._program = program = Assembler(discrete.values, {*forced, Y.value, Z.value})
        self._slots, self._law = np.zeros(4, dtype=np.int64), (lifted.NONE, 0.0, 0.0, False, False)
        self._limits = [
            limit
            for limit in discrete.limits
            if not limit.expr.names.isdisjoint(forced) and not limit.expr.names & {"x_next"}
        ]
        if law and (law.a.names | law.k.names).isdisjoint(forced):
            a, k = (float(evaluate(value, discrete.values)) for value in (law.a, law.k))
            self._law = (_LAWS[law.kind], a, k, law.scales, law.crowds)
        elif recruitment:
            y, z, first = program.allocate(), program.allocate(), bind_forced(program, forced)
            program.bind(Y, y)
            program.bind(Z, z)
            self._slots[:] = y.offset, z.offset, program.place(recruitment.f, {}).offset, first.offset
            self._law = (lifted.PROGRAM, 0.0, 0.0, False, False)
        self._code, self._competes = program.code, bool(recruitment and self.linear.outputs[2].any())

    def begin(self) -> np.ndarray:
        carry = np.zeros(self.carry_size)
        if self._homogeneous:
            carry[EXPONENT], carry[HEADER + self._size - 1] = np.log2(self.linear.unit), 1
        else:
            carry[HEADER + self._size - 1] = self.linear.unit
        return carry

    def advance(
        self, carry: np.ndarray, time: int, forced: np.ndarray, series: np.ndarray, sum_from: int, keep: np.ndarray,
        kept: np.ndarray,
    ) -> None:  # fmt: skip
        values = {**self.problem.discrete.values, **dict(zip(self.problem.forced, forced, strict=True))}
        inputs = np.empty((len(self.linear.amounts), *series.shape[1:]))
        for row, amount in zip(inputs, self.linear.amounts, strict=True):
            row[:] = evaluate(amount, values)
        for limit in self._limits:
            found = evaluate(limit.expr, values)
            if not (limit.holds(found.min()) and limit.holds(found.max())):
                raise self._failure(~limit.holds(found), forced)
        if len(inputs) and not 0 <= inputs.min() <= inputs.max() < np.inf:
            raise self._failure(~((inputs >= 0) & (inputs < np.inf)).all(axis=0), forced)
        u = values.get("u", 1.0)
        u = (
            u
            if np.ndim(u) == 2 and "u" in self.problem.forced
            else np.full((1, series.shape[2]), u if self._law[0] else 1.0)
        )
        space = self._program.workspace()
        status, replicate, row = lifted.run_blocks(
            self._stretches, self._tails, self._readout, self.linear.floors, *self._law, self._competes, self._code,
            space.memory, space.callback, self._slots, self._homogeneous, carry, time, forced, u, inputs, series,
            sum_from, keep, kept, aligned(self._size),
        )  # fmt: skip
        space.reraise(status)
        if status:
            raise (
                overflow(replicate, row)
                if status == machine.OVERFLOW
                else bad_recruits(series[:, replicate, row], replicate, row)
            )

    def _failure(self, bad: Any, forced: np.ndarray) -> StepError:
        row, replicate = map(int, np.argwhere(bad.T)[0])
        discrete, values = self.problem.discrete, dict(zip(self.problem.forced, forced[:, replicate, row], strict=True))
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            return StepError(str(error), replicate, row)
        return StepError("immigration cannot be negative.", replicate, row)

    @cached_property
    def _sources(self) -> np.ndarray:
        """sources[k] takes the coordinates to what the state after the block's row k is made from."""
        if self.linear.mesh is self.full:
            return self._views[1:, :-1]
        inputs = np.zeros((8, len(self.linear.arrivals), self._size))
        for i, (offset, _, length, _) in enumerate(self._stretches[:-1]):
            inputs[np.arange(8), i, offset + length - 8 + np.arange(8)] = 1
        return np.concatenate([self._views[:8], inputs], axis=1)

    @cached_property
    def _source_panels(self) -> list[np.ndarray]:
        return [as_panels(source.T) for source in self._sources]

    @cached_property
    def _arrivals(self) -> list[np.ndarray]:
        return [arrival_vector(terms, self.full, self.problem.discrete.values) for terms in self.linear.arrivals]

    @cached_property
    def _first_step(self) -> np.ndarray:
        """A times the start. From the full mesh to itself would take N x N, so it is interpolated from many nodes."""
        finer = self.full.enlarged(self.linear.mesh.counts, 3)
        return finer.interpolate(
            self.linear.flow(self.full, finer).times(self.problem.start / self.linear.unit), self.full
        )

    @cached_property
    def _extension(self) -> np.ndarray:
        flow = self.linear.flow(self.linear.mesh, self.full).transposed()
        return as_panels(np.vstack([flow, np.zeros(self.full.size), *self._arrivals]))

    def _extend(self, sources: np.ndarray) -> np.ndarray:
        """One step from the nodes to the full mesh, in which every term is positive."""
        mesh, size = self.linear.mesh, self.full.size
        if mesh is self.full:
            return sources[:, :size]
        if size * mesh.size <= _KEPT_EXTENSION:
            out = _products(self._extension, sources)[:, :size]
        else:
            out, flow = np.empty((len(sources), size)), self.linear.flow(mesh, self.full)
            for rows in flow.row_pieces():
                out[:, rows] = _products(flow.panels(rows), sources[:, : padded(mesh.size)])[
                    :, : rows.stop - rows.start
                ]
            for amounts, arrival in zip(sources[:, mesh.size + 1 :].T, self._arrivals, strict=False):
                out += amounts[:, None] * arrival
        for i in np.flatnonzero(sources[:, mesh.size]):
            out[i] += sources[i, mesh.size] * self._first_step
        return out

    def states(self, kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sources = np.empty((len(kept), padded(self._sources.shape[1])))
        for k in np.unique(rows % 8):
            sources[rows % 8 == k] = _products(self._source_panels[k], kept[rows % 8 == k, HEADER:])
        return unscaled(self._extend(sources), kept)

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        current, middle, first = carry[:, HEADER:].reshape(len(carry), 3, -1).transpose(1, 0, 2)
        current = unscaled(current, carry).sum(axis=0)
        start, stop = sum_from % 8, (time - 1) % 8 + 1
        if sum_from // 8 == (time - 1) // 8:
            sources = self._sources[start:stop].sum(axis=0) @ current
        else:
            parts = ((slice(start, 8), first.sum(axis=0)), (slice(8), middle.sum(axis=0)), (slice(stop), current))
            sources = sum(self._sources[cut].sum(axis=0) @ coordinates for cut, coordinates in parts)
        return self._extend(np.pad(np.maximum(sources, 0), (0, -len(sources) % 8))[None])[0]


def _products(panels: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.empty((len(vectors), len(panels) * 8))
    tiles.multiply_many(panels, np.ascontiguousarray(vectors), out)
    return out
