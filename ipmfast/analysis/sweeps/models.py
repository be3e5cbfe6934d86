"""The models of a sweep, and what has been computed of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.sweeps import shared_nodes, small
from ipmfast.analysis.sweeps.doubts import Doubts, RowChecks, one_warning
from ipmfast.analysis.sweeps.job import Batch, Job
from ipmfast.analysis.sweeps.kinds import Kinds
from ipmfast.analysis.sweeps.nodes import meshes_for
from ipmfast.analysis.sweeps.one_by_one import fault_at, place_of
from ipmfast.analysis.sweeps.quantities import (
    BALANCE,
    BUILDS_ON,
    GENERATIONS,
    GROWTH,
    STABILITY,
    Columns,
    Group,
    groups_of,
    needs_equilibrium,
)
from ipmfast.analysis.sweeps.stacked import groups_served
from ipmfast.definition.entries import HOW_TO_VARY_A_LIST
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Pieces
from ipmfast.errors import InputError, WorkersLost
from ipmfast.language.intervals import Range
from ipmfast.support.executors import Execution, in_order, progress_bar
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_finite

FEWEST_FAST = 64  # rows. Fewer are analysed and checked one by one, which needs no compiling
FEWEST_SHARING = 4  # rows, which repay one search for nodes that suit them all
SAMPLED_ROWS = 1000  # from which the nodes are chosen
BATCHES_PER_TASK = 16  # for an executor, to which each task costs milliseconds to send
FEWEST_TASKS = 32  # so that its workers all have some


class SweptModels:
    """One model for each entry of some arrays of parameter values.

    Attributes
    ----------
    discrete
        The model that they are made from.
    parameters, shape
        The values by name, broadcast to one shape.
    """

    def __init__(
        self,
        discrete: Discretisation,
        given: Mapping[str, ArrayLike],
        execution: Execution,
        name_row: Callable[[int], str] | None = None,
    ) -> None:
        """`name_row` gives what a message calls a row, if the values came from a table."""
        self.discrete = discrete
        self.parameters = _broadcast_parameters(discrete, given)
        self._execution = execution
        self._name_row = name_row
        first = next(iter(self.parameters.values()))
        self.shape = first.shape
        self._count = first.size
        require_memory(8 * len(BALANCE) * self._count, f"a sweep of {self._count:,} models", "sweep in parts.")
        self._columns: Columns = {}
        self._has_unchecked_equilibria = bool(discrete.cells and discrete.feedback(self.parameters))
        self._meshes: list[list[Pieces]] | None = None
        self._shared: list[list[Pieces]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_execution": Execution()}  # an executor cannot be pickled

    def main_quantities(self) -> list[str]:
        """Those that a table of the sweep has by default."""
        discrete = self.discrete
        has_immigration = discrete.immigration(discrete.equations(self.parameters))
        can_settle = discrete.definition.recruitment or discrete.feedback(self.parameters) or has_immigration
        return [*GROWTH, *GENERATIONS, *(["total", *STABILITY] if can_settle else [])]

    def describe_row(self, row: int) -> str:
        """Such as "in line 5 of draws.csv, where a = 1"."""
        return place_of(self._changes_at(row), self._name_row(row) if self._name_row else "")

    def is_known(self, quantity: str) -> bool:
        return quantity in self._columns

    def column(self, quantity: str) -> np.ndarray:
        """In the parameters' shape, with NaN where it does not exist. Its group is computed if it has not been."""
        if quantity not in self._columns:
            self._compute_later(groups_of(self.discrete.definition)[quantity])
        return self._columns[quantity].reshape(self.shape)

    def columns(self, quantities: Sequence[str]) -> Columns:
        """Several at once. A group is computed with the one that it builds on, so an equilibrium is sought once."""
        group_of = groups_of(self.discrete.definition)
        for quantity in quantities:
            if group_of[quantity] in BUILDS_ON:
                self.column(quantity)
        return {quantity: self.column(quantity) for quantity in quantities}

    def _compute_later(self, group: Group) -> None:
        groups = [group]
        if group in BUILDS_ON and not self.is_known(BUILDS_ON[group][0]):
            groups.insert(0, BUILDS_ON[group])
        compute: Callable[[Sequence[Group]], None] = self._compute
        if self._has_unchecked_equilibria and needs_equilibrium(groups):
            compute = self._compute_and_check_equilibria
        try:
            compute(groups)
        except WorkersLost:  # the executor may have been shut down since the sweep was made
            self._execution = replace(self._execution, threads=None, executor=None)
            compute(groups)

    def _compute_and_check_equilibria(self, groups: Sequence[Group]) -> None:
        with one_warning(self.discrete, "equilibria of the sweep") as doubts:
            self._compute(groups, doubts, at_equilibrium=True)
        self._has_unchecked_equilibria = False

    def check(self, doubts: Doubts) -> None:
        """Check every row, and keep the quantities that come with that at little cost."""
        discrete = self.discrete
        if self._is_small([BALANCE]):
            groups = [BALANCE, STABILITY]
        elif discrete.feedback(self.parameters):
            groups = [GROWTH]
        elif self._stacked_meshes([GROWTH]) or discrete.mesh.has_traits:
            groups = [GROWTH, BALANCE] if discrete.definition.recruitment else [GROWTH]
        else:
            groups = [GROWTH, BALANCE, STABILITY]
        self._compute(groups, doubts)

    def check_alone(self, doubts: Doubts, densities: Columns) -> None:
        """For a run of the rows. `densities` gives each a value of the observables that the rates depend on."""
        if not densities and (self._is_small([BALANCE]) or self._stacked_meshes([GROWTH])):
            self.check(doubts)
            return
        checks = RowChecks(self.discrete, self.parameters)
        for row in range(self._count):
            changes = self._changes_at(row) | {name: float(values[row]) for name, values in densities.items()}
            doubts.add(row, changes, checks.flaws_at(changes))

    def _is_small(self, groups: Sequence[Group]) -> bool:
        return self._count >= FEWEST_FAST and small.serves(self.discrete, self.parameters, groups)

    def _stacked_meshes(self, groups: Sequence[Group]) -> list[list[Pieces]]:
        """Those of the stacked method; none if it does not serve."""
        if self._count < FEWEST_FAST or not set(groups) <= set(groups_served(self.discrete, self.parameters)):
            return []
        if self._meshes is None:
            self._meshes = [mesh.pieces for mesh in meshes_for(self.discrete, self._sample(), self._count)]
        return self._meshes

    def _shared_meshes(self, groups: Sequence[Group]) -> list[list[Pieces]]:
        """Those for the rows that are taken one by one; none if each is to choose its own."""
        if self._count < FEWEST_SHARING or not shared_nodes.serves(self.discrete, self.parameters, groups):
            return []
        if self._shared is None:
            meshes = shared_nodes.shared_meshes_for(self.discrete, self._sample(), self._count)
            self._shared = [mesh.pieces for mesh in meshes]
        return self._shared

    def _sample(self) -> Columns:
        rows = np.random.default_rng(0).integers(self._count, size=SAMPLED_ROWS)
        return {name: values.flat[rows] for name, values in self.parameters.items()}

    def _compute(self, groups: Sequence[Group], doubts: Doubts | None = None, at_equilibrium: bool = False) -> None:
        """The rows are checked if there are `doubts` to add to: at low density, or else `at_equilibrium`."""
        if doubts is not None and self._name_row:
            doubts.describe_row = self.describe_row
        box = {name: Range(values.min(), values.max()) for name, values in self.parameters.items()}
        is_small = self._is_small(groups)
        meshes = [] if is_small else self._stacked_meshes(groups)
        job = Job(self.discrete, box, is_small, meshes, self._shared_meshes(groups))
        length = job.rows_per_batch
        if self._execution.executor is not None:
            batches_per_task = min(BATCHES_PER_TASK, self._count // (length * FEWEST_TASKS))
            length *= max(batches_per_task, 1)
        columns = {name: np.empty(self._count) for group in groups for name in group}
        kinds = Kinds()
        at_low_density = doubts is not None and not at_equilibrium
        batches = self._batches(length, groups, at_low_density, at_equilibrium)
        outcomes = in_order(job, batches, self._execution, "a part of the sweep")
        with progress_bar(self._execution, self._count, "model") as show, closing(outcomes):
            for start, outcome in zip(range(0, self._count, length), outcomes, strict=False):
                if doubts is not None:
                    doubts.update(outcome.doubts)
                    kinds.update(outcome.kinds)
                if outcome.fault:
                    row, message = outcome.fault
                    raise fault_at(self.discrete, self.describe_row(row), message)
                for name, column in outcome.columns.items():
                    columns[name][start : start + length] = column
                show(min(start + length, self._count))
        if doubts is not None:
            self._check_each_kind(kinds, job.checks, doubts)
        self._columns |= columns

    def _batches(self, length: int, groups: Sequence[Group], checked: bool, at_equilibrium: bool) -> Iterator[Batch]:
        needed = [name for group in groups for name in BUILDS_ON.get(group, ()) if name in self._columns]
        for start in range(0, self._count, length):
            rows = slice(start, start + length)
            swept = {name: _flat_part(values, rows) for name, values in self.parameters.items()}
            known = {name: self._columns[name][rows] for name in needed}
            yield Batch(start, swept, groups, known, checked, at_equilibrium)

    def _check_each_kind(self, kinds: Kinds, checks: RowChecks, doubts: Doubts) -> None:
        @cache
        def flaws_of(row: int) -> list[Flaw]:
            return checks.flaws_at(self._changes_at(row))

        def is_evicting(row: int) -> bool:
            return any(flaw.kind == "eviction" for flaw in flaws_of(row))

        for speaker, number in kinds.verdicts(is_evicting):
            doubts.add(speaker, self._changes_at(speaker), flaws_of(speaker), number)
        doubts.is_estimate = kinds.is_ranked

    def _changes_at(self, row: int) -> dict[str, float]:
        return {name: float(values.flat[row]) for name, values in self.parameters.items()}


def _flat_part(values: np.ndarray, rows: slice) -> np.ndarray:
    """Of an array that may be broadcast, which is not to be copied whole."""
    return values.reshape(-1)[rows] if values.flags.c_contiguous else values.flat[rows]


def _broadcast_parameters(discrete: Discretisation, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    discrete.definition.require_parameters(given)
    if not given:
        raise InputError("give a table, or an array of values for at least one parameter.")
    for name in given:
        if np.ndim(discrete.values[name]):
            raise InputError(f'the parameter "{name}" is a list, and cannot be swept. {HOW_TO_VARY_A_LIST}')
    arrays = [np.reshape(as_finite(name, np.ravel(values), [1]), np.shape(values)) for name, values in given.items()]
    try:
        broadcast = np.broadcast_arrays(*arrays)
    except ValueError:
        raise InputError(f"the shapes {[array.shape for array in arrays]} do not broadcast together.") from None
    return dict(zip(given, broadcast, strict=True))
