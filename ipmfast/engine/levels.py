"""The meshes on which the step engine can take a step, the programs between them, and the layout of its carry.

Level 0 is the route's own nodes. Each higher one has more nodes in the same pieces. The last may be the full mesh.
"""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np

from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.discrete.reduction.needs import Strain, strains_of
from ipmfast.engine.interface import Scenario
from ipmfast.engine.program import StepProgram, Tests
from ipmfast.engine.route import StepRoute
from ipmfast.engine.side_by_side import SideBySide
from ipmfast.kernels.carry import HEADER
from ipmfast.kernels.steps import CarryLayout


class Levels:
    """A level's programs are built when a replicate first needs them."""

    def __init__(self, scenario: Scenario, route: StepRoute, tested: bool) -> None:
        self._scenario = scenario
        self._route = route
        self._tested = tested
        self.full = scenario.discrete.mesh
        self.meshes = [self.full.reduced(route.pieces)]
        finer = [self.meshes[0].refined(factor) for factor in route.refinements]
        if route.ends_on_mesh:
            finer.append(self.full)
        for mesh in finer:
            if mesh.size > self.meshes[-1].size:
                self.meshes.append(mesh)
        self.top = len(self.meshes) - 1

        before = HEADER + padded(len(scenario.forced))
        width = padded(self.meshes[-1].size)
        self.kept_size = before + 2 * width
        sums = np.cumsum([self.kept_size, *(padded(mesh.size) for mesh in self.meshes)]).tolist()
        self.carry_size = sums.pop()
        self.layouts = [CarryLayout(before, before + width, width, start) for start in sums]
        self._programs: dict[tuple[Mesh, Mesh, bool], StepProgram] = {}
        self._side_by_side: dict[tuple[StepProgram, bool], SideBySide] = {}
        self._lock = threading.RLock()

    @cached_property
    def _strains(self) -> list[Strain]:
        return strains_of(self._scenario.equations, self.full)

    def program(self, source: Mesh, target: Mesh, tested: bool = True) -> StepProgram:
        """The source of a step between two meshes is the start, or has been vouched for by an earlier try."""
        key = (source, target, tested)
        with self._lock:
            if key not in self._programs:
                tests = self._tests(source, target) if tested and self._tested else Tests()
                self._programs[key] = StepProgram(self._scenario, self._route, source, target, tests)
            return self._programs[key]

    def side_by_side(self, program: StepProgram, level: int, is_first: bool) -> SideBySide:
        """The wide form of a program onto this level. On the full mesh, one program serves first and later steps."""
        key = (program, is_first)
        with self._lock:
            if key not in self._side_by_side:
                self._side_by_side[key] = SideBySide(program, self.layouts[level])
            return self._side_by_side[key]

    def _tests(self, source: Mesh, target: Mesh) -> Tests:
        if target is self.full:
            return Tests()
        strains = [strain for strain in self._strains if source is target or strain.side.size == "x_next"]
        # The last level has over twice the nodes that a sum needs, which is enough to interpolate.
        return Tests(strains, of_source=source is target, of_next_state=target is not self.meshes[-1])
