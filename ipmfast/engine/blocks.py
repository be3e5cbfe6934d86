"""The engine for a fixed A, which takes eight steps at a time in a few dozen coordinates.

kernels/recurrence.py describes the coordinates. This module builds the matrices that act on them.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import as_panels
from ipmfast.discrete.workspace import Workspace, aligned
from ipmfast.engine.faults import bad_recruits, overflow
from ipmfast.engine.fixed import Expansion, LinearPart, products
from ipmfast.engine.interface import Scenario, StepError, batches, unscaled
from ipmfast.engine.program import bind_forced
from ipmfast.engine.route import BlockRoute
from ipmfast.engine.tails import Tail
from ipmfast.errors import InputError
from ipmfast.kernels import blocks, carry, lanes, recurrence
from ipmfast.kernels.carry import EXPONENT, HEADER, Chunk
from ipmfast.kernels.instructions import OK, OVERFLOW
from ipmfast.kernels.ledger import Ledger
from ipmfast.kernels.recurrence import STRETCH, Feedback, Inputs, Law, Recurrence, Slots
from ipmfast.kernels.tally import extremes
from ipmfast.language.functions import evaluate

# From these on, replicates are faster side by side than in turn.
FEWEST_REPLICATES = 5
FEWEST_ROWS = 16

_LAWS = {
    "constant": recurrence.CONSTANT,
    "beverton_holt": recurrence.BEVERTON_HOLT,
    "ricker": recurrence.RICKER,
    "power": recurrence.POWER,
}


def _update(tail: Tail) -> np.ndarray:
    """The matrix, as panels, from a tail and the eight oldest recent values to the tail a block later."""
    transposed = np.zeros((padded(tail.order) + 8, tail.order))
    transposed[: tail.order] = np.linalg.matrix_power(tail.matrix, 8).T
    transposed[-1] = tail.entry  # the newest of the eight has just entered, and each older one has gone a step further
    for age in range(1, 8):
        transposed[-1 - age] = tail.matrix @ transposed[-age]
    return as_panels(transposed)


def _basis(tail: Tail) -> np.ndarray:
    """The vectors of an input's share of the state: its tail's, one for each lag of its head, and an empty one."""
    return np.column_stack([tail.basis, tail.head[:-8].T, np.zeros(len(tail.basis))])


def _view(tail: Tail) -> np.ndarray:
    """view[step] takes an input's stretch to the amounts of its basis at that step of the block.

    The empty vector's amount is what arrives in that step.
    """
    order = tail.order
    recent = padded(order)  # where the recent values start
    lags = np.arange(tail.lags)
    view = np.zeros((8, order + tail.lags + 1, recent + tail.lags + 8))
    view[0, :order, :order] = np.eye(order)
    for step in range(8):
        if step:  # the tail moves on, and takes in the oldest value
            view[step, :order] = tail.matrix @ view[step - 1, :order]
            view[step, :order, recent + step - 1] = tail.entry
        view[step, order + lags, recent + step + lags[::-1]] = 1
        view[step, -1, recent + tail.lags + step] = 1
    return view


def _stretches(tails: Sequence[Tail], updates: Sequence[np.ndarray]) -> np.ndarray:
    stretches = np.zeros(len(tails), dtype=STRETCH)
    stretches["order"] = [padded(tail.order) for tail in tails]
    stretches["length"] = [padded(tail.order) + tail.lags + 8 for tail in tails]
    stretches["offset"][1:] = np.cumsum(stretches["length"][:-1])
    stretches["update"][1:] = np.cumsum([update.size for update in updates[:-1]])
    return stretches


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned(array.size).reshape(array.shape)
    copy[:] = array
    return copy


class BlockEngine:
    """The Engine of the routes blocked and krylov, on the mesh or on Gauss nodes."""

    def __init__(self, scenario: Scenario, route: BlockRoute, linear: LinearPart | None = None) -> None:
        """`linear` saves building it again."""
        self.scenario = scenario
        self.route = route
        self._linear = linear or LinearPart(scenario, scenario.discrete.mesh.reduced(route.pieces))
        tails = [response.tail(shape) for response, shape in zip(self._linear.responses, route.tails, strict=True)]
        updates = [_update(tail) for tail in tails]
        stretches = _stretches(tails, updates)
        self._size = int(stretches["length"].sum())  # of the coordinates
        self.kept_size = HEADER + self._size
        self.carry_size = HEADER + 3 * self._size

        # The state at step k of a block is basis @ views[k] @ coordinates.
        bases = [_basis(tail) for tail in tails]
        self._basis = np.hstack(bases)
        self._basis_ends = np.cumsum([basis.shape[1] for basis in bases])
        self._views = np.zeros((8, self._basis.shape[1], self._size))
        for tail, end, offset in zip(tails, self._basis_ends, stretches["offset"], strict=True):
            view = _view(tail)
            self._views[:, end - view.shape[1] : end, offset : offset + view.shape[2]] = view

        self._recurrence = Recurrence(
            stretches=stretches,
            updates=_aligned_copy(np.concatenate([update.ravel() for update in updates])),
            readout=_aligned_copy((self._linear.outputs @ self._basis @ self._views).transpose(1, 2, 0)),
            floors=self._linear.floors,
            linear=scenario.linear,
        )
        self._assembler = Assembler(scenario.discrete.values, {*scenario.forced, Y.value, Z.value})
        self._law, self._slots = self._compile_recruitment()
        self.arrays_per_chunk = 2 * len(self._linear.immigration_amounts)  # each is worked out, and then copied
        self._threads = threading.local()
        self._has_feedback = self._law.kind != recurrence.NO_FEEDBACK
        self._competes = self._has_feedback and bool(self._linear.outputs[carry.Z].any())
        self._forced_limits = [
            limit
            for limit in scenario.discrete.limits
            if not limit.expr.names.isdisjoint(scenario.forced) and "x_next" not in limit.expr.names
        ]

    def _compile_recruitment(self) -> tuple[Law, Slots]:
        """A named law with fixed arguments is built into the kernels. Any other f becomes a program."""
        discrete = self.scenario.discrete
        forced = self.scenario.forced
        recruitment = discrete.definition.recruitment
        if recruitment is None:
            return Law(recurrence.NO_FEEDBACK), Slots()
        named = discrete.law(forced)
        if named and (named.a.names | named.k.names).isdisjoint(forced):
            a = float(evaluate(named.a, discrete.values))
            k = float(evaluate(named.k, discrete.values))
            return Law(_LAWS[named.kind], a, k, named.scales, named.crowds), Slots()
        y = self._assembler.allocate()
        z = self._assembler.allocate()
        first_forced = bind_forced(self._assembler, forced)
        self._assembler.bind(Y, y)
        self._assembler.bind(Z, z)
        f = self._assembler.place(recruitment.f, {})
        return Law(recurrence.PROGRAM), Slots(y.offset, z.offset, first_forced.offset, f.offset)

    def seconds_per_step(self) -> float:
        return 3e-8

    def begin(self) -> np.ndarray:
        """The start is the last input, and has just arrived."""
        first = np.zeros(self.carry_size)
        newest = HEADER + self._size - 1
        if self._recurrence.linear:
            first[EXPONENT] = np.log2(self._linear.start_unit)
            first[newest] = 1
        else:
            first[newest] = self._linear.start_unit
        return first

    def advance_into(self, ledger: Ledger, chunk: Chunk) -> None:
        inputs = self._inputs(chunk)
        workspace = self._assembler.workspace()
        feedback = Feedback(self._law, self._competes, workspace.program, self._slots)
        if not hasattr(self._threads, "scratch"):
            self._threads.scratch = aligned(lanes.scratch_size(self._size))
        scratch = self._threads.scratch
        done = self._rows_for_lanes(chunk, workspace)
        if done:
            before = chunk.carry.copy()
            if not lanes.run_lanes(self._recurrence, feedback, inputs, chunk, ledger, done, scratch):
                chunk.carry[:] = before  # for the fault to be found in turn
                done = 0
        if done == chunk.forced.shape[2]:
            return
        ending = blocks.run_blocks(self._recurrence, feedback, inputs, chunk, ledger, done, scratch)
        status, replicate, row, row_on_page = ending
        workspace.reraise(status)
        if status == OVERFLOW:
            raise overflow(replicate, row)
        if status != OK:
            raise bad_recruits(chunk.series[:, blocks.PLACE_ON_PAGE, row_on_page], replicate, row)

    def _rows_for_lanes(self, chunk: Chunk, workspace: Workspace) -> int:
        """The whole blocks before the first stored state, if those can be done in lanes and that pays; or else 0."""
        stop = int(chunk.keep[0]) if len(chunk.keep) else chunk.forced.shape[2]
        stop -= stop % 8
        possible = self._has_feedback and not self._recurrence.linear and not workspace.calls_python
        if not possible or chunk.time % 8 or len(chunk.carry) < FEWEST_REPLICATES or stop < FEWEST_ROWS:
            return 0
        return stop

    def _inputs(self, chunk: Chunk) -> Inputs:
        """u and the immigration over the chunk. Raises StepError where the forcing makes the model invalid."""
        forced = dict(zip(self.scenario.forced, chunk.forced, strict=True))
        values = {**self.scenario.discrete.values, **forced}
        for limit in self._forced_limits:
            limited = evaluate(limit.expr, values)
            lowest, highest = extremes(np.asarray(limited, dtype=float).ravel())
            if not (limit.holds(lowest) and limit.holds(highest)):
                raise self._failure(~limit.holds(limited), chunk)

        amounts = self._linear.immigration_amounts
        immigration = np.empty((len(amounts), *chunk.forced.shape[1:]))
        for row, amount in zip(immigration, amounts, strict=True):
            row[:] = evaluate(amount, values)
        lowest, highest = extremes(immigration.reshape(-1)) if amounts else (0.0, 0.0)
        if not 0 <= lowest <= highest < np.inf:
            valid = (immigration >= 0) & (immigration < np.inf)
            raise self._failure(np.any(~valid, axis=0), chunk)

        if "u" in forced:
            return Inputs(forced["u"], immigration)
        fixed_u = values["u"] if self._has_feedback else 1.0
        return Inputs(np.full((1, chunk.forced.shape[2]), fixed_u), immigration)

    def _failure(self, bad: np.ndarray, chunk: Chunk) -> StepError:
        """For the first row of bad[replicate, row]."""
        row, replicate = np.argwhere(bad.T)[0].tolist()
        discrete = self.scenario.discrete
        forced = dict(zip(self.scenario.forced, chunk.forced[:, replicate, row], strict=True))
        try:
            discrete.enforce({**discrete.values, **forced}, forced)
        except InputError as error:
            return StepError(str(error), replicate, row)
        return StepError("immigration cannot be negative.", replicate, row)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._linear, self._basis, self._basis_ends[:-1] - 1)

    @cached_property
    def _view_panels(self) -> list[np.ndarray]:
        return [as_panels(view.T) for view in self._views]

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        vectors = self._basis.shape[1]
        amounts = np.empty((len(kept), padded(vectors)))
        for step in range(8):
            chosen = np.flatnonzero(rows % 8 == step)
            if len(chosen):
                amounts[chosen] = products(self._view_panels[step], kept[chosen, HEADER:], -np.inf)
        for batch in batches(len(kept), self.scenario.discrete.mesh.size):
            yield unscaled(self._expansion.densities(amounts[batch, :vectors]), kept[batch])

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        current_block, whole_blocks, first_block = np.split(carry[:, HEADER:], 3, axis=1)
        current = unscaled(current_block, carry).sum(axis=0)
        first_step = sum_from % 8
        stop_step = (time - 1) % 8 + 1

        def amounts(steps: slice, coordinates: np.ndarray) -> np.ndarray:
            return self._views[steps].sum(axis=0) @ coordinates

        if sum_from // 8 == (time - 1) // 8:
            summed = amounts(slice(first_step, stop_step), current)
        else:
            summed = amounts(slice(first_step, 8), first_block.sum(axis=0))
            summed += amounts(slice(8), whole_blocks.sum(axis=0))
            summed += amounts(slice(stop_step), current)
        return self._expansion.densities(summed[None])[0]
