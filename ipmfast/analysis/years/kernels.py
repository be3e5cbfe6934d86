"""The years of a forcing, and the kernel of each on checked nodes."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ipmfast.analysis.algebra.assembly import kernel_of
from ipmfast.analysis.algebra.kernel import Kernel, stored_entries
from ipmfast.analysis.algebra.matrices import nodes_for, when_rare
from ipmfast.analysis.algebra.stack import Stack
from ipmfast.analysis.demography.sensitivity import NEAR_ZERO, REVEALING_STEP
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.nodes import RowTests, meshes_for
from ipmfast.analysis.sweeps.quantities import Columns
from ipmfast.analysis.years.rare import terms_when_rare
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh, spread
from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError, located
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import first_not_finite
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import Values, evaluate
from ipmfast.support.memory import require_memory

MOST_TYPES = 64  # distinct years whose kernels are built once and kept
MOST_PROVED_CELLS = 200_000  # times the year types, for which nodes are held against the mesh in each type
MOST_NODES = 1000  # of kernels that are built anew at each step, or weighed entry by entry
NUMBERS_AT_ONCE = 2**20  # in a block of steps
FEWEST_STEPS_AT_ONCE = 8
MOST_STEPS_AT_ONCE = 4096
SAMPLED_YEARS = 512  # from which nodes are chosen. Every year is then tested on them
EXAMINED_YEARS = 4  # in which the limit of f and the jumps in the rates are looked for
CHECKED_SIZES = 16  # at which each year's rates must be valid, besides the nodes. The two ends are among them
BYTES_PER_VALUE = 48  # of a signal at one step, with the copies that are made on the way
BYTES_PER_ENTRY = 12  # of a kernel, with its place if it is in a band

NO_SIGNAL = "<nothing forced>"  # the one column of years that are all alike


class Years:
    """The forced values at the first steps of a run's first replicate.

    Attributes
    ----------
    columns
        The values of each forced name, by step.
    fixed
        All the values of the model at low density, without the forcing.
    types, firsts
        If there are few distinct years: the number of each step's type, and the first step of each type. Else None.
    terms
        Of the kernel at low density.
    """

    def __init__(self, discrete: Discretisation, signals: Forcing, names: Collection[str], steps: int) -> None:
        require_memory(BYTES_PER_VALUE * steps * (len(signals.sources) + 1), "the forcing", "take fewer steps.")
        drawn = signals.values(Window(0, steps), np.zeros((1, signals.memory_size)))
        fault = first_not_finite(signals, drawn)
        if fault:
            raise InputError(f"at step {fault.row:,}, {fault.message}")
        self.discrete = discrete
        self.steps = steps
        self.fixed = when_rare(discrete)
        self.columns = {name: own for name, own in zip(signals.names, drawn[:, 0], strict=True) if name in names}
        self.columns = self.columns or {NO_SIGNAL: np.zeros(steps)}
        self.types = _types_of(self.columns)
        self.firsts = None if self.types is None else np.unique(self.types, return_index=True)[1]
        self.terms = terms_when_rare(discrete, self.columns, self.examples())

    def at(self, steps: slice | np.ndarray) -> Columns:
        return {name: column[steps] for name, column in self.columns.items()}

    def values_at(self, step: int) -> Values:
        return {**self.fixed, **{name: float(column[step]) for name, column in self.columns.items()}}

    def examples(self) -> list[Values]:
        """The values of a few different years."""
        steps = range(self.steps) if self.firsts is None else self.firsts
        return [self.values_at(step) for step in steps[:EXAMINED_YEARS]]

    def require_valid(self, step: int) -> None:
        try:
            self.discrete.enforce(self.values_at(step), self.columns)
        except InputError as error:
            raise InputError(f"at step {step:,}, {error}") from None


def _types_of(columns: Columns) -> np.ndarray | None:
    """Number the distinct years from 0. None if there are too many."""
    types = np.zeros(1, dtype=np.intp)
    for column in columns.values():
        levels, level_by_step = np.unique(column, return_inverse=True)
        distinct, types = np.unique(types * len(levels) + level_by_step, return_inverse=True)
        if len(distinct) > MOST_TYPES:
            return None
    return types


class Nodes(NamedTuple):
    """A mesh on which to follow the years."""

    mesh: Mesh
    are_proved: bool  # to serve in all of them. If not, each step is tested


class Block(NamedTuple):
    """Some consecutive steps."""

    steps: slice
    kernels: Sequence[Kernel]  # of each step
    rows: Rows  # the distinct years
    types: np.ndarray | None  # the row of each step; None if each has its own


class Kernels(Protocol):
    """The kernels of some years, on one set of nodes."""

    mesh: Mesh
    steps_at_once: int

    def block(self, steps: slice) -> Block:
        """Raises InputError if the model is not valid at one of these steps."""

    def serve(self, block: Block, counts: np.ndarray) -> bool:
        """Whether the nodes stand for the mesh in these steps, which start from counts[step, node]."""


def _steps_at_once(numbers_per_step: int) -> int:
    return min(max(NUMBERS_AT_ONCE // numbers_per_step, FEWEST_STEPS_AT_ONCE), MOST_STEPS_AT_ONCE)


class YearTypes:
    """For few distinct years, whose kernels are kept. A kernel may be a band of any size."""

    def __init__(self, years: Years, nodes: Nodes) -> None:
        assert years.types is not None and years.firsts is not None
        self.mesh = mesh = nodes.mesh
        self._years = years
        self.steps_at_once = _steps_at_once(mesh.size)
        self._types = years.types
        self._rows = Rows(Blueprint(years.discrete, years.columns, mesh, years.fixed), years.at(years.firsts))
        self._tests = None if nodes.are_proved else RowTests(self._rows.blueprint)
        self._kernels: list[Kernel] = []
        for step in years.firsts:
            with located(f"at step {step:,}"):
                self._kernels.append(kernel_of(years.terms, mesh, years.values_at(step), years.discrete.signed))
            needed = BYTES_PER_ENTRY * stored_entries(self._kernels[-1]) * len(years.firsts)
            require_memory(needed, "a kernel for each year type", "use a coarser mesh.")

    def block(self, steps: slice) -> Block:
        types = self._types[steps]
        return Block(steps, [self._kernels[year_type] for year_type in types.tolist()], self._rows, types)

    def serve(self, block: Block, counts: np.ndarray) -> bool:
        if self._tests is None:
            return True
        rows = Rows(self._rows.blueprint, self._years.at(block.steps))
        return bool(self._tests.passed(rows, counts).all())


class EveryYear:
    """For years that all differ. They are built and tested as the rows of a sweep are."""

    def __init__(self, years: Years, nodes: Nodes) -> None:
        self.mesh = mesh = nodes.mesh
        self.steps_at_once = _steps_at_once(mesh.size**2)
        self._years = years
        self._blueprint = Blueprint(years.discrete, years.columns, mesh, years.fixed)
        self._tests = None if nodes.are_proved else RowTests(self._blueprint)
        self._unchecked = 0  # the first step whose rates have not been found valid

    def block(self, steps: slice) -> Block:
        years = self._years
        rows = Rows(self._blueprint, years.at(steps))
        with np.errstate(all="ignore"):
            stack = Stack([rows.flow_of(term) for term in years.terms], rows.count, self.mesh.size)
        parts = stack.in_parts(np.ones(rows.count, dtype=bool))
        kernels = [kernel for _, matrices in parts for kernel in matrices]
        if steps.stop > self._unchecked:
            self._require_valid(rows, steps.start)
            self._unchecked = steps.stop
        return Block(steps, kernels, rows, None)

    def _require_valid(self, rows: Rows, first_step: int) -> None:
        years = self._years
        discrete = years.discrete
        is_valid = rows.is_valid | discrete.signed
        values = {**years.fixed, **{name: column[:, None] for name, column in rows.swept.items()}}
        for limit in discrete.limits:
            if not limit.expr.names.isdisjoint(years.columns) and not limit.expr.names >= SIZES:
                states = {"x": limit.source or 0, "x_next": limit.target or 0}
                sizes = {size: self._checked_sizes(states[size]) for size in limit.expr.names & SIZES}
                is_valid &= np.atleast_2d(limit.holds(evaluate(limit.expr, values | sizes))).all(axis=1)
        if not is_valid.all():
            step = first_step + int(is_valid.argmin())
            years.require_valid(step)
            raise InputError(f"at step {step:,}, the kernel is negative or not finite.")

    def _checked_sizes(self, state: int) -> np.ndarray:
        return np.union1d(self.mesh.axes[state].nodes, spread(self.mesh.full.axes[state], CHECKED_SIZES).nodes)

    def serve(self, block: Block, counts: np.ndarray) -> bool:
        return self._tests is None or bool(self._tests.passed(block.rows, counts).all())


def kernels_on(years: Years, nodes: Nodes) -> Kernels:
    return EveryYear(years, nodes) if years.firsts is None else YearTypes(years, nodes)


def nodes_to_try(years: Years, for_derivatives: bool = False) -> Iterator[Nodes]:
    """From the cheapest. A derivative also needs the terms that a parameter near 0 hides."""
    discrete = years.discrete
    full = discrete.mesh
    revealed = _revealed(years) if for_derivatives else {}
    if years.firsts is None:
        yield from _from_a_sample(years, revealed)
        if full.size <= MOST_NODES:
            yield Nodes(full, are_proved=True)
        return
    for step in years.firsts:
        years.require_valid(step)
    if len(years.firsts) * full.size > MOST_PROVED_CELLS and not any(map(np.ndim, revealed.values())):
        yield from _from_a_sample(years, revealed)
    cases = [years.values_at(step) for step in years.firsts]
    if revealed:
        cases += [{**values, **revealed} for values in years.examples()]
    yield Nodes(nodes_for(discrete, cases), are_proved=True)


def _from_a_sample(years: Years, revealed: Values) -> Iterator[Nodes]:
    sample = years.at(np.linspace(0, years.steps - 1, SAMPLED_YEARS).astype(int))
    sample |= {name: np.full(SAMPLED_YEARS, value) for name, value in revealed.items() if not np.ndim(value)}
    for mesh in meshes_for(years.discrete, sample, years.steps):
        if mesh is not years.discrete.mesh:
            yield Nodes(mesh, are_proved=False)


def _revealed(years: Years) -> Values:
    """The fixed parameters that are near 0, a little way off, as far as the model is valid there."""
    revealed = {}
    for name, value in years.discrete.definition.parameters.items():
        is_in_kernel = any(name in term.names for term in years.terms)
        if is_in_kernel and name not in years.columns and (np.abs(value) < NEAR_ZERO).any():
            with suppress(InputError):
                years.discrete.enforce({**years.values_at(0), name: value + REVEALING_STEP}, [name])
                revealed[name] = value + REVEALING_STEP
    return revealed
