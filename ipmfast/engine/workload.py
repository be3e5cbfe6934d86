"""What a run would cost on its full mesh or on some nodes, at a guess. `auto` must never cost much more than that."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from ipmfast.discrete.chains import Spread, chain_of, is_chained
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.reduction.costs import STORED_ENTRY, seconds_per_entry
from ipmfast.discrete.reduction.needs import Strain
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.discrete.tiling import TILE_BYTES, tile_estimate
from ipmfast.engine.chained import tiles_of_spread
from ipmfast.engine.interface import Scenario
from ipmfast.engine.rebuilt import MOST_REBUILT
from ipmfast.engine.route import StepRoute
from ipmfast.engine.tilt import tilted
from ipmfast.language.graph import ONE, Expr
from ipmfast.support.memory import fits


class _Product(NamedTuple):
    """A kernel that a step applies: the core of a plain term, or a spread of a chained one."""

    core: Expr
    entries: int
    rows: int  # to which it is applied
    is_rebuilt: bool


class _Stored(NamedTuple):
    entries: int
    products: int  # the multiplications by them in a step


class Workload:
    """A run of some size, whose keys are those of `route`."""

    def __init__(self, scenario: Scenario, route: StepRoute, steps: int, replicates: int) -> None:
        self.steps = steps
        self.replicates = replicates
        self.steps_in_all = steps * replicates
        self._full = scenario.discrete.mesh
        self._route = route
        self._values = {**scenario.discrete.values, **route.typical}
        self._varying = scenario.equations.varying
        self._unknown = self._varying.difference(route.key_names)
        with_cores = [term for term in scenario.equations.flows if term.core is not ONE]
        self._plain = [term for term in with_cores if not is_chained(term, self._full)]
        self._chained = [term for term in with_cores if is_chained(term, self._full)]

    def _is_rebuilt(self, term: Term, mesh: Mesh) -> bool:
        if term.core.names.isdisjoint(self._varying) or term.names.isdisjoint(self._unknown):
            return False
        axes = {"x": mesh.axes[term.transition.source or 0], "x_next": mesh.axes[term.transition.target]}
        return tilted(term, self._varying, self._values, axes) is None

    def _spreads(self, mesh: Mesh) -> Iterator[tuple[Term, Spread]]:
        for term in self._chained:
            ends = (mesh.axes[term.transition.source or 0], mesh.axes[term.transition.target])
            for spread in chain_of(term.core, *ends, self._varying).spreads:
                yield term, spread

    def _products(self, mesh: Mesh) -> Iterator[_Product]:
        for term in self._plain:
            entries = mesh.counts[term.transition.source or 0] * mesh.counts[term.transition.target]
            yield _Product(term.core, entries, 1, self._is_rebuilt(term, mesh))
        for _, spread in self._spreads(mesh):
            is_rebuilt = not spread.expr.names.isdisjoint(self._unknown)
            yield _Product(spread.expr, spread.shape.entries, spread.shape.rows, is_rebuilt)

    def _stored(self, mesh: Mesh) -> _Stored:
        entries = products = 64 * tile_estimate(Operator(self._plain, mesh, mesh, self._values))
        for term, spread in self._spreads(mesh):
            own = 64 * tiles_of_spread(term.transition, spread, self._values)
            entries += own
            products += own * spread.shape.rows
        return _Stored(entries, products)

    @cached_property
    def _stored_on_mesh(self) -> _Stored:
        return self._stored(self._full)

    @cached_property
    def fits_on_mesh(self) -> bool:
        varying = [each for each in self._products(self._full) if not each.core.names.isdisjoint(self._varying)]
        if any(each.entries * each.rows > MOST_REBUILT for each in varying):
            return False
        return fits(self.bytes_on_mesh)

    @property
    def bytes_on_mesh(self) -> float:
        """Of the stored matrices."""
        return self._stored_on_mesh.entries / 64 * TILE_BYTES

    def seconds_for_a_step(self, mesh: Mesh, strains: Sequence[Strain] = ()) -> float:
        stored = self._stored_on_mesh if mesh is self._full else self._stored(mesh)
        seconds = STORED_ENTRY * (stored.products + 10 * mesh.size)
        for each in self._products(mesh):
            if each.is_rebuilt:
                seconds += each.entries * each.rows * seconds_per_entry(each.core)
        counts = mesh.by_line.counts
        for side, _ in strains:
            if side.expr.names >= SIZES and not side.expr.names.isdisjoint(self._unknown):
                points = counts[side.line] * math.prod(counts[partner.line] for partner in side.partners)
                seconds += points * seconds_per_entry(side.expr)
        return seconds

    @cached_property
    def seconds_on_mesh(self) -> float:
        """For the whole run, with the building of its matrices."""
        products = list(self._products(self._full))
        share_stored = min(1, self._stored_on_mesh.entries / max(1, sum(each.entries for each in products)))
        building = sum(each.entries * seconds_per_entry(each.core) for each in products)
        building *= share_stored * max(1, len(self._route.keys))
        return building + self.steps_in_all * self.seconds_for_a_step(self._full)
