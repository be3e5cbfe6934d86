"""The work on one batch of a sweep's rows, which a thread or a worker on another machine can do by itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import is_defined_at, low_density, when_rare
from ipmfast.analysis.sweeps import small
from ipmfast.analysis.sweeps.doubts import Doubts, RowChecks
from ipmfast.analysis.sweeps.kinds import Kinds, Sign
from ipmfast.analysis.sweeps.limits import doubtful_limits, rows_at_the_same_start, rows_within
from ipmfast.analysis.sweeps.one_by_one import assessment_of, matrices_at, quantities_of
from ipmfast.analysis.sweeps.quantities import Columns, Group, count_of
from ipmfast.analysis.sweeps.shared_nodes import SharedNodes
from ipmfast.analysis.sweeps.stacked import Stacked
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import Limit, survival_limits
from ipmfast.discrete.mesh import Pieces
from ipmfast.errors import InputError
from ipmfast.language.intervals import Range


class Batch(NamedTuple):
    """Consecutive rows, and what is wanted of them."""

    first: int  # its place in the sweep
    swept: Columns
    groups: Sequence[Group]
    known: Columns  # the groups on which those build
    checked: bool  # whether the rows are to be checked, at low density
    checked_at_equilibrium: bool

    def changes_at(self, row: int) -> dict[str, float]:
        return {name: float(column[row]) for name, column in self.swept.items()}


class Fault(NamedTuple):
    """A row at which the model is not valid."""

    row: int
    message: str


@dataclass
class Outcome:
    """Of a batch. The rows that were taken one by one have been checked, and the others sorted into kinds."""

    columns: Columns
    doubts: Doubts = field(default_factory=Doubts)
    kinds: Kinds = field(default_factory=Kinds)
    fault: Fault | None = None


class Job:
    """Each row is taken by the first method that can vouch for it.

    Parameters
    ----------
    box
        The least and greatest value of each swept parameter.
    is_small
        Whether to use the method for small matrix models.
    meshes
        The pieces of each set of nodes on which to try the stacked method.
    shared_meshes
        Likewise, for the rows that are taken one by one.
    """

    def __init__(
        self,
        discrete: Discretisation,
        box: Mapping[str, Range],
        is_small: bool,
        meshes: Sequence[Sequence[Pieces]],
        shared_meshes: Sequence[Sequence[Pieces]],
    ) -> None:
        self._discrete = discrete
        self._box = box
        self._is_small = is_small
        self._meshes = [discrete.mesh.reduced(pieces) for pieces in meshes]
        self._stacked: dict[int, Stacked] = {}  # by level, when first needed
        self._shared_meshes = shared_meshes
        self._shared = [SharedNodes(discrete, box, discrete.mesh.reduced(pieces)) for pieces in shared_meshes]
        self._values = when_rare(discrete)
        self._is_at_start = not is_defined_at(discrete, low_density(discrete))  # and not at a density of 0
        self.checks = RowChecks(discrete, box)
        # The fast methods do not test the limits on the rates, so any that a row might break are tested here.
        self._limits: list[Limit] = []
        self._waived_limits: list[Limit] = []  # which a row may break, though that changes what the checks say of it
        if is_small or meshes or shared_meshes:
            self._limits = doubtful_limits(discrete.limits, discrete.mesh, self._values, box)
            if "survival_above_one" in discrete.definition.allow:
                self._waived_limits = doubtful_limits(survival_limits(discrete.rule), discrete.mesh, self._values, box)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        meshes = [mesh.pieces for mesh in self._meshes]
        return Job, (self._discrete, self._box, self._is_small, meshes, self._shared_meshes)

    @property
    def rows_per_batch(self) -> int:
        if self._is_small:
            return small.ROWS_PER_BATCH
        return self._stacked_at(0).rows_at_once if self._meshes else 1

    def __call__(self, batch: Batch) -> Outcome:
        count = count_of(batch.swept)
        outcome = Outcome({name: np.empty(count) for group in batch.groups for name in group})
        is_usual = self._suits_fast_methods(batch.swept)
        waiting = np.flatnonzero(is_usual)
        if self._is_small and len(waiting):
            waiting = self._take(small.Small(self._discrete), batch, waiting, outcome)
        for level in range(len(self._meshes)):
            if len(waiting):
                method = self._stacked_at(level)
                parts = np.array_split(waiting, math.ceil(len(waiting) / method.rows_at_once))
                waiting = np.concatenate([self._take(method, batch, rows, outcome) for rows in parts])
        for row in sorted([*waiting.tolist(), *np.flatnonzero(~is_usual).tolist()]):
            try:
                self._take_alone(batch, row, outcome, self._shared if is_usual[row] else [])
            except InputError as error:
                outcome.fault = Fault(batch.first + row, str(error))
                break
        return outcome

    def _suits_fast_methods(self, swept: Columns) -> np.ndarray:
        """For each row: whether it keeps the limits, and is taken at the same density as the model itself."""
        suits = np.ones(count_of(swept), dtype=bool)
        if self._is_at_start:
            suits &= rows_at_the_same_start(self._discrete, swept)
        for limit in self._limits:
            suits &= rows_within(limit, self._discrete.mesh, self._values, swept)
        return suits

    def _stacked_at(self, level: int) -> Stacked:
        if level not in self._stacked:
            self._stacked[level] = Stacked(self._discrete, self._box, self._meshes[level])
        return self._stacked[level]

    def _take(self, method: Stacked | small.Small, batch: Batch, rows: np.ndarray, outcome: Outcome) -> np.ndarray:
        """Returns the rows for which the method could not vouch."""
        is_whole_batch = len(rows) == count_of(batch.swept)
        taken = slice(None) if is_whole_batch else rows
        swept = {name: column[taken] for name, column in batch.swept.items()}
        known = {name: column[taken] for name, column in batch.known.items()}
        try:
            solved = method.solve(swept, batch.groups, known, batch.checked)
        except (InputError, np.linalg.LinAlgError):  # the row that is to blame will say so when taken by itself
            return rows
        all_are_sound = bool(solved.is_sound.all())
        if is_whole_batch and all_are_sound:
            outcome.columns.update(solved.columns)  # which spares a copy
        else:
            for name, column in solved.columns.items():
                outcome.columns[name][taken] = column
        if batch.checked:
            sound = slice(None) if all_are_sound else solved.is_sound
            mesh = self._discrete.mesh
            breaches = [~rows_within(limit, mesh, self._values, swept) for limit in self._waived_limits]
            signs = [_among(sign, sound) for sign in [*solved.signs, *breaches]]
            outcome.kinds.add(batch.first + rows[sound], signs, _among(solved.ranks, sound))
        if batch.checked_at_equilibrium and solved.densities:
            for place in np.flatnonzero(solved.is_sound):
                densities = {name: float(column[place]) for name, column in solved.densities.items()}
                exists = not np.isnan(list(densities.values())).any()
                self._check_equilibrium(batch, int(rows[place]), densities if exists else {}, outcome)
        return rows[~solved.is_sound]

    def _check_equilibrium(self, batch: Batch, row: int, densities: Mapping[str, float], outcome: Outcome) -> None:
        changes = batch.changes_at(row)
        outcome.doubts.add(batch.first + row, changes, self.checks.flaws_at_equilibrium(changes, densities))

    def _take_alone(self, batch: Batch, row: int, outcome: Outcome, shared: Sequence[SharedNodes]) -> None:
        """On the first of the `shared` nodes that serve it, or else on its own."""
        changes = batch.changes_at(row)
        vouched = next(filter(None, (nodes.assessment_at(changes, batch.groups) for nodes in shared)), None)
        matrices = vouched.matrices if vouched else matrices_at(self._discrete, changes)
        if batch.checked:
            outcome.doubts.add(batch.first + row, changes, self.checks.flaws_at(changes, matrices))
        assessment = vouched or assessment_of(matrices)
        for name, value in quantities_of(assessment, batch.groups).items():
            outcome.columns[name][row] = value
        if batch.checked_at_equilibrium:
            self._check_equilibrium(batch, row, assessment.densities, outcome)


def _among(sign: Sign, kept: slice | np.ndarray) -> Sign:
    """A sign of one entry stands for all the rows."""
    if isinstance(sign, bool):
        return sign
    return sign if len(sign) == 1 else sign[kept]
