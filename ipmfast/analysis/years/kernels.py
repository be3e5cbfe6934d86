"""The kernel of each year, on checked nodes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ipmfast.analysis.algebra.assembly import ALWAYS_DENSE, kernel_of
from ipmfast.analysis.algebra.kernel import Kernel, as_array, stored_entries
from ipmfast.analysis.algebra.matrices import nodes_for
from ipmfast.analysis.algebra.stack import Stack
from ipmfast.analysis.demography.sensitivity import NEAR_ZERO, REVEALING_STEP
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.nodes import RowTests, meshes_for
from ipmfast.analysis.years.chained import ChainedYears, YearKernel
from ipmfast.analysis.years.sequence import Years
from ipmfast.discrete.mesh import Mesh, evenly_picked
from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError, located
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.points import keys_in
from ipmfast.support.memory import require_memory

MOST_PROVED_CELLS = 200_000  # times the year types, for which nodes are held against the mesh in each type
MOST_NODES = 1000  # of kernels that are built anew at each step, or weighed entry by entry
MOST_PRODUCTS = 6 * 10**6  # multiplications in a step of chains that are built anew. It then takes milliseconds
NUMBERS_AT_ONCE = 2**20  # in a block of steps
FEWEST_STEPS_AT_ONCE = 8
MOST_STEPS_AT_ONCE = 4096
SAMPLED_YEARS = 512  # from which nodes are chosen. Every year is then tested on them
CHECKED_SIZES = 16  # at which each year's rates must be valid, besides the nodes. The two ends are among them
BYTES_PER_ENTRY = 12  # of a kernel, with its place if it is in a band


class Nodes(NamedTuple):
    """A mesh on which to follow the years."""

    mesh: Mesh
    are_proved: bool  # to serve in all of them. If not, each step is tested


class Block(NamedTuple):
    """Some consecutive steps."""

    steps: slice
    kernels: Sequence[Kernel | YearKernel]  # of each step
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
        rows = Rows(self._blueprint, self._years.at(steps))
        kernels = self._kernels_of(rows)
        if steps.stop > self._unchecked:
            self._require_valid(rows, steps.start)
            self._unchecked = steps.stop
        return Block(steps, kernels, rows, None)

    def _kernels_of(self, rows: Rows) -> Sequence[Kernel | YearKernel]:
        with np.errstate(all="ignore"):
            stack = Stack([rows.flow_of(term) for term in self._years.terms], rows.count, self.mesh.size)
        parts = stack.in_parts(np.ones(rows.count, dtype=bool))
        return [kernel for _, matrices in parts for kernel in matrices]

    def _require_valid(self, rows: Rows, first_step: int) -> None:
        years = self._years
        discrete = years.discrete
        is_valid = rows.is_valid | discrete.signed
        values = {**years.fixed, **{name: column[:, None] for name, column in rows.swept.items()}}
        for limit in discrete.limits:
            if not limit.expr.names.isdisjoint(years.columns) and not limit.expr.names >= SIZES:
                states = {"x": limit.source or 0, "x_next": limit.target or 0}
                used = limit.expr.names & SIZES
                sizes = {size: self._checked_points(states[size], keys_in(limit.expr, size)) for size in used}
                is_valid &= np.atleast_2d(limit.holds(evaluate(limit.expr, values | sizes))).all(axis=1)
        if not is_valid.all():
            step = first_step + int(is_valid.argmin())
            years.require_valid(step)
            raise InputError(f"at step {step:,}, the kernel is negative or not finite.")

    def _checked_points(self, state: int, keys: Collection[str]) -> np.ndarray:
        nodes, cells = (mesh.axes[state].spanned_by(keys) for mesh in (self.mesh, self.mesh.full))
        return np.concatenate([nodes.nodes, evenly_picked(cells, CHECKED_SIZES ** len(keys)).nodes])

    def serve(self, block: Block, counts: np.ndarray) -> bool:
        return self._tests is None or bool(self._tests.passed(block.rows, counts).all())


class EveryYearInChains(EveryYear):
    """The same for chains, of which only the stages that vary are built anew."""

    def __init__(self, years: Years, nodes: Nodes) -> None:
        super().__init__(years, nodes)
        self.chains = ChainedYears(years, nodes.mesh)
        self.steps_at_once = _steps_at_once(self.chains.numbers_per_year)

    def _kernels_of(self, rows: Rows) -> Sequence[Kernel | YearKernel]:
        return self.chains.kernels_of(rows)


def kernels_on(years: Years, nodes: Nodes) -> Kernels:
    if years.firsts is not None:
        return YearTypes(years, nodes)
    return EveryYearInChains(years, nodes) if years.discrete.has_chains else EveryYear(years, nodes)


def as_matrix(kernel: Kernel | YearKernel, size: int) -> np.ndarray:
    return kernel @ np.eye(size) if isinstance(kernel, YearKernel) else as_array(kernel)


def products_in_a_step(years: Years, mesh: Mesh) -> int:
    """About how many multiplications it takes."""
    return ChainedYears(years, mesh).products if years.discrete.has_chains else mesh.size**2


def is_small(years: Years, mesh: Mesh) -> bool:
    """Whether kernels on these nodes can be built anew at each step, or weighed for their sensitivities."""
    return products_in_a_step(years, mesh) <= (MOST_PRODUCTS if years.discrete.has_chains else MOST_NODES**2)


def too_large(years: Years, work: str) -> InputError:
    """For a kernel that is not small on any nodes that serve. `work` is in the plural."""
    if years.discrete.has_chains:
        return InputError(
            f"with traits or a size that is kept, {work} are limited to {MOST_PRODUCTS:,} multiplications in a step, "
            f"and this mesh takes {products_in_a_step(years, years.discrete.mesh):,}; use a coarser mesh."
        )
    return InputError(
        f"the kernel has a kink or is too narrow to reduce, so {work} are limited to {MOST_NODES:,} cells; use a "
        "coarser mesh."
    )


def nodes_to_try(years: Years, for_derivatives: bool = False) -> Iterator[Nodes]:
    """From the cheapest. A derivative also needs the terms that a parameter near 0 hides."""
    discrete = years.discrete
    full = discrete.mesh
    revealed = _revealed(years) if for_derivatives else {}
    if years.firsts is None:
        yield from _from_a_sample(years, revealed)
        if is_small(years, full):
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
    most_nodes = math.inf if years.discrete.has_chains else ALWAYS_DENSE
    for mesh in meshes_for(years.discrete, sample, years.steps, most_nodes):
        if mesh is not years.discrete.mesh and is_small(years, mesh):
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
