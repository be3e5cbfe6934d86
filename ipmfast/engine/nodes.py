"""Finding the Gauss nodes for a run, and the levels above them."""

from __future__ import annotations

from dataclasses import replace

from ipmfast.discrete.mesh import WORTH_REDUCING, Mesh
from ipmfast.discrete.reduction.costs import Budget, OverBudget
from ipmfast.discrete.reduction.demands import error_on
from ipmfast.discrete.reduction.needs import Survey, operations_that_vary, strains_of
from ipmfast.discrete.reduction.search import LONGEST_SEARCH, TOO_ROUGH, Search
from ipmfast.discrete.reduction.sides import copied_lines
from ipmfast.discrete.terms import SIZES
from ipmfast.engine.fixed import has_fixed_operator
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import StepRoute
from ipmfast.engine.trial import FINER, SETTLING, Pilot, nodes_to_interpolate, try_out
from ipmfast.engine.vouching import VOUCHED
from ipmfast.engine.workload import Workload

SEARCH_SHARE = 0.5  # of the time that the run would take on its mesh, which the search may take
SHORTEST_SEARCH = 0.01  # seconds, in which none would end
SECONDS_PER_OPERATION = 2e-4  # to work out the strain of one that varies
LONGEST_TRIAL = 256  # steps
TRIAL_SECONDS = 0.05  # at most, unless that is too short for the start to be forgotten

REFINEMENTS = [1.5, 2.5]  # of the levels that serve when no shape varies, and only the mean state asks for more
FURTHER_REFINEMENTS = [4.0, 8.0]
MOST_ON_A_LEVEL = 8192  # nodes of a further level. The full mesh is always a level if it has no more cells than this
MOST_CARRIED = 2e7  # cells of all the replicates, up to which a larger mesh is one too
MOST_ON_A_GRID = 100_000  # points of a further level with traits, whose steps cost far less than their square
MOST_HELD_FOR_A_GRID = 2e9  # bytes of a grid's own matrices, up to which it is a level. Each carry grows with it

IS_COPIED = "no Gauss nodes can stand in for a size or a trait that is kept or copied"


class NoNodes(Exception):
    """The run goes on its full mesh. The message says why."""


def route_on_nodes(scenario: Scenario, on_mesh: StepRoute, pilot: Pilot, workload: Workload) -> StepRoute:
    seconds = SEARCH_SHARE * workload.seconds_on_mesh
    if seconds < SHORTEST_SEARCH or not scenario.discrete.cells:
        raise NoNodes("there is nothing to gain from Gauss nodes")
    _require_known_functions(scenario, on_mesh)
    try:
        return _Planner(scenario, on_mesh, pilot, workload, Budget(seconds, LONGEST_SEARCH)).route()
    except OverBudget:
        raise NoNodes(TOO_ROUGH) from None


def _require_known_functions(scenario: Scenario, route: StepRoute) -> None:
    unknown = scenario.equations.varying.difference(route.key_names)
    for term in scenario.equations.terms:
        for part in term.expr.order:
            if part.op == "call" and part.names & SIZES and part.names & unknown:
                raise NoNodes(
                    f"in {term.transition.label}, a function of size that is computed in Python changes with "
                    f"{min(part.names & unknown)}"
                )


class _Planner:
    """What is known before the run decides what the nodes must be. The pilot and a trial only make them suit it."""

    def __init__(
        self, scenario: Scenario, on_mesh: StepRoute, pilot: Pilot, workload: Workload, budget: Budget
    ) -> None:
        self._scenario = scenario
        self._on_mesh = on_mesh
        self._pilot = pilot
        self._workload = workload
        self._budget = budget
        self._full = scenario.discrete.mesh
        self._values = scenario.discrete.values
        budget.spend(SECONDS_PER_OPERATION * operations_that_vary(scenario.equations, self._full))
        self._strains = strains_of(scenario.equations, self._full)
        self._unkeyed_strains = [each for each in self._strains if not each.names <= set(on_mesh.key_names)]
        self._survey = Survey(scenario.equations, self._full, budget)
        self._search = Search(self._full, self._survey.needs, budget)

    def route(self) -> StepRoute:
        varying = self._scenario.equations.varying
        self._survey.add_known(self._values, unknown=varying)
        for values in self._on_mesh.values_of_keys(self._values):
            self._survey.add_known(values, unknown=varying.difference(self._on_mesh.key_names))
        self._survey.add_typical(self._unkeyed_strains, self._values, self._pilot, smoothly=())
        mesh = self._worthwhile(self._search.settle())
        if self._workload.steps > 2 * SETTLING and not has_fixed_operator(self._scenario):
            mesh = self._worthwhile(self._suited_to_a_trial(mesh))
        return self._with_levels(mesh)

    def _worthwhile(self, mesh: Mesh) -> Mesh:
        on_nodes = self._workload.seconds_for_a_step(mesh, self._unkeyed_strains)
        if mesh is self._full or on_nodes > WORTH_REDUCING * self._workload.seconds_for_a_step(self._full):
            raise NoNodes(IS_COPIED if copied_lines(self._scenario.equations, self._full) else TOO_ROUGH)
        return mesh

    def _suited_to_a_trial(self, mesh: Mesh, has_seen_densities: bool = False) -> Mesh:
        seconds = self._workload.seconds_for_a_step(mesh.refined(FINER))
        steps = min(self._workload.steps, LONGEST_TRIAL, max(2 * SETTLING, int(TRIAL_SECONDS / seconds)))
        self._budget.spend_on_the_mesh(steps * seconds)
        outlook = try_out(self._scenario, replace(self._on_mesh, pieces=mesh.pieces), self._pilot, steps)
        if outlook is None:
            return mesh
        observed = self._scenario.discrete.observed
        driven = [strain for strain in self._strains if strain.names & observed]
        if driven and not has_seen_densities:
            self._survey.add_typical(driven, self._values, outlook.sample, smoothly=observed)
            suited = self._worthwhile(self._search.settle())
            if suited.pieces != mesh.pieces:
                return self._suited_to_a_trial(suited, has_seen_densities=True)
        return nodes_to_interpolate(mesh, outlook)

    def _with_levels(self, mesh: Mesh) -> StepRoute:
        route = replace(self._on_mesh, pieces=mesh.pieces, error=error_on(mesh), refinements=REFINEMENTS)
        if not self._scenario.equations.shaping:
            return route
        most = min(MOST_ON_A_GRID if mesh.has_traits else MOST_ON_A_LEVEL, self._full.size / 4)
        reduced_lines = max(sum(bool(line.reduction) for line in axis.lines.values()) for axis in mesh.axes)
        further = [factor for factor in FURTHER_REFINEMENTS if factor**reduced_lines * mesh.size <= most]
        return replace(
            route,
            error=max(route.error, VOUCHED),
            refinements=REFINEMENTS + further,
            ends_on_mesh=self._can_end_on_mesh(),
        )

    def _can_end_on_mesh(self) -> bool:
        """Whether there is room for the full mesh as the last level: for its matrices, and in every carry."""
        if self._full.has_traits and self._workload.bytes_on_mesh > MOST_HELD_FOR_A_GRID:
            return False
        cells = self._full.size
        can_be_carried = cells <= MOST_ON_A_LEVEL or cells * self._workload.replicates <= MOST_CARRIED
        return can_be_carried and self._workload.fits_on_mesh
