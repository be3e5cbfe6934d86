"""What a run would cost on its full mesh or on some nodes, at a guess. `auto` must never cost much more than that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.reduction.costs import STORED_ENTRY, seconds_per_entry
from ipmfast.discrete.reduction.needs import Strain
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.discrete.tiling import TILE_BYTES, tile_estimate
from ipmfast.engine.interface import Scenario
from ipmfast.engine.rebuilt import MOST_REBUILT
from ipmfast.engine.route import StepRoute
from ipmfast.engine.tilt import tilted
from ipmfast.language.graph import ONE
from ipmfast.support.memory import fits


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
        self._with_cores = [term for term in scenario.equations.flows if term.core is not ONE]

    def _is_rebuilt(self, term: Term, mesh: Mesh) -> bool:
        if term.core.names.isdisjoint(self._varying) or term.names.isdisjoint(self._unknown):
            return False
        axes = {"x": mesh.axes[term.transition.source or 0], "x_next": mesh.axes[term.transition.target]}
        return tilted(term, self._varying, self._values, axes) is None

    @staticmethod
    def _entries(term: Term, mesh: Mesh) -> int:
        return mesh.counts[term.transition.source or 0] * mesh.counts[term.transition.target]

    def _stored_entries(self, mesh: Mesh) -> int:
        return 64 * tile_estimate(Operator(self._with_cores, mesh, mesh, self._values))

    @cached_property
    def _stored_on_mesh(self) -> int:
        return self._stored_entries(self._full)

    @cached_property
    def fits_on_mesh(self) -> bool:
        varying = [term for term in self._with_cores if not term.core.names.isdisjoint(self._varying)]
        if any(self._entries(term, self._full) > MOST_REBUILT for term in varying):
            return False
        return fits(self._stored_on_mesh / 64 * TILE_BYTES)

    def seconds_for_a_step(self, mesh: Mesh, strains: Sequence[Strain] = ()) -> float:
        stored = self._stored_on_mesh if mesh is self._full else self._stored_entries(mesh)
        seconds = STORED_ENTRY * (stored + 10 * mesh.size)
        for term in self._with_cores:
            if self._is_rebuilt(term, mesh):
                seconds += self._entries(term, mesh) * seconds_per_entry(term.core)
        for side, expr, _ in strains:
            if expr.names >= SIZES and not expr.names.isdisjoint(self._unknown):
                seconds += mesh.counts[side.state] * mesh.counts[side.partner or 0] * seconds_per_entry(expr)
        return seconds

    @cached_property
    def seconds_on_mesh(self) -> float:
        """For the whole run, with the building of its matrices."""
        all_entries = sum(self._entries(term, self._full) for term in self._with_cores)
        building = sum(self._entries(term, self._full) * seconds_per_entry(term.core) for term in self._with_cores)
        building *= min(1, self._stored_on_mesh / max(1, all_entries)) * max(1, len(self._route.keys))
        return building + self.steps_in_all * self.seconds_for_a_step(self._full)
