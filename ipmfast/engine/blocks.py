"""The routes for a fixed A, which take eight steps at a time in a few dozen coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.assembler import Assembler, aligned
from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import as_panels
from ipmfast.engine.faults import bad_recruits, overflow, unscaled
from ipmfast.engine.fixed import Expansion, Linear, products
from ipmfast.engine.interface import Scenario, StepError, batches
from ipmfast.engine.program import bind_forced
from ipmfast.engine.route import Route
from ipmfast.engine.tails import Tail
from ipmfast.errors import InputError
from ipmfast.kernels import blocks as lifted
from ipmfast.kernels import lanes, machine
from ipmfast.kernels.carry import Chunk
from ipmfast.kernels.steps import EXPONENT, HEADER
from ipmfast.language.functions import evaluate

_LAWS = {
    "constant": lifted.CONSTANT,
    "beverton_holt": lifted.BEVERTON_HOLT,
    "ricker": lifted.RICKER,
    "power": lifted.POWER,
}
FEWEST_LANES, FEWEST_ROWS = 5, 16  # from which replicates are faster side by side than in turn


class Lifted:
    def __init__(self, scenario: Scenario, route: Route, linear: Linear | None = None) -> None:
        discrete = scenario.discrete
        self.scenario, self.full, self.route = scenario, discrete.mesh, route
        self.linear = linear = linear or Linear(scenario, self.full.reduced(route.nodes))
        tails = [response.tail(*shape) for response, shape in zip(linear.responses, route.tails, strict=True)]
        lengths = [padded(len(tail.entry)) + len(tail.head) for tail in tails]
        offsets, self._size = np.cumsum([0, *lengths[:-1]]), sum(lengths)
        updates = [self._update(tail) for tail in tails]
        places = np.cumsum([0, *(update.size for update in updates)])
        self._stretches = np.column_stack([offsets, [padded(len(tail.entry)) for tail in tails], lengths, places[:-1]])
        self._tails = aligned(places[-1])
        self._tails[:] = np.concatenate([update.ravel() for update in updates])
        # The state at a block's row k is basis @ views[k] @ coordinates. Each input has a stretch of the basis too.
        bases = [np.column_stack([tail.basis, tail.head[:-8].T, np.zeros(len(tail.basis))]) for tail in tails]
        self._basis, self._ends = np.hstack(bases), np.cumsum([basis.shape[1] for basis in bases])
        self._views = np.zeros((8, self._ends[-1], self._size))
        for tail, end, offset in zip(tails, self._ends, offsets, strict=True):
            view = self._view(tail)
            self._views[:, end - view.shape[1] : end, offset : offset + view.shape[2]] = view
        self._readout = aligned(len(linear.outputs) * self._size * 8).reshape(-1, self._size, 8)
        self._readout[:] = (linear.outputs @ self._basis @ self._views).transpose(1, 2, 0)
        self.kept_size, self.carry_size = HEADER + self._size, HEADER + 3 * self._size
        self._homogeneous = scenario.linear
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
        """At each row, from an input's coordinates: its tail, its values at the head's lags, and the row's own."""
        order, head = len(tail.entry), len(tail.head) - 8
        first, lags = padded(order), np.arange(head)
        view = np.zeros((8, order + head + 1, first + head + 8))
        view[0, :order, :order] = np.eye(order)
        for k in range(8):
            if k:
                view[k, :order] = tail.matrix @ view[k - 1, :order]
                view[k, :order, first + k - 1] = tail.entry
            view[k, order + lags, first + k + lags[::-1]] = view[k, -1, first + head + k] = 1
        return view

    def _feedback(self) -> None:
        discrete, forced = self.scenario.discrete, self.scenario.forced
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

    def seconds_per_step(self) -> float:
        return 3e-8

    def advance(self, chunk: Chunk) -> None:
        carry, time, forced, series, sum_from, keep, kept = chunk
        values = {**self.scenario.discrete.values, **dict(zip(self.scenario.forced, forced, strict=True))}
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
            if np.ndim(u) == 2 and "u" in self.scenario.forced
            else np.full((1, series.shape[2]), u if self._law[0] else 1.0)
        )
        space = self._program.workspace()
        model = (self._stretches, self._tails, self._readout, self.linear.floors, *self._law, self._competes)
        program, work = (self._code, space.memory), (forced, u, inputs, series, sum_from)
        done = int(keep[0] if len(keep) else series.shape[2]) & ~7
        in_lanes = len(carry) >= FEWEST_LANES and done >= FEWEST_ROWS and time % 8 == 0 and not space.callback
        if in_lanes and self._law[0] != lifted.NONE and not self._homogeneous:
            before, scratch = carry.copy(), aligned(lanes.COORDINATES + 32 * self._size)
            if not lanes.run_lanes(*model, *program, self._slots, carry, done, *work, scratch):
                carry[:], done = before, 0
            elif done == series.shape[2]:
                return
        else:
            done = 0
        status, replicate, row = lifted.run_blocks(
            *model, *program, space.callback, self._slots, self._homogeneous, carry, time, done, *work, keep, kept,
            aligned(self._size + 8),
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
        discrete, values = (
            self.scenario.discrete,
            dict(zip(self.scenario.forced, forced[:, replicate, row], strict=True)),
        )
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            return StepError(str(error), replicate, row)
        return StepError("immigration cannot be negative.", replicate, row)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.linear, self._basis, self._ends[:-1] - 1)

    @cached_property
    def _view_panels(self) -> list[np.ndarray]:
        return [as_panels(view.T) for view in self._views]

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        amounts = np.empty((len(kept), padded(self._ends[-1])))
        for k in range(8):
            if len(chosen := np.flatnonzero(rows & 7 == k)):
                amounts[chosen] = products(self._view_panels[k], kept[chosen, HEADER:], -np.inf)
        for cut in batches(len(kept), self.full.size):
            yield unscaled(self._expansion(amounts[cut, : self._ends[-1]]), kept[cut])

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        current, middle, first = carry[:, HEADER:].reshape(len(carry), 3, -1).transpose(1, 0, 2)
        current = unscaled(current, carry).sum(axis=0)
        start, stop = sum_from % 8, (time - 1) % 8 + 1
        if sum_from // 8 == (time - 1) // 8:
            parts = [(slice(start, stop), current)]
        else:
            parts = [(slice(start, 8), first.sum(axis=0)), (slice(8), middle.sum(axis=0)), (slice(stop), current)]
        return self._expansion(np.sum([self._views[cut].sum(axis=0) @ x for cut, x in parts], axis=0)[None])[0]
