"""The search for a model's equilibria: of each species alone, and then of ever more of them together."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.assembly import LARGEST_DENSE
from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.density.community import Community, Species, nodes_of, species_of
from ipmfast.analysis.density.newton import SAME_POINT, Points, solve
from ipmfast.analysis.density.polishing import polished, with_densities_of
from ipmfast.analysis.density.scan import equilibria_of_one, is_exhaustive
from ipmfast.analysis.theorems.equilibria import Equilibrium, equilibrium_of
from ipmfast.analysis.theorems.jacobian import jacobian_radius, step
from ipmfast.errors import InputError, without_place

MOST_SPECIES = 12
FEW_SPECIES = 4  # up to which every set of them is tried. Of more: each alone, all but one, and all
MOST_ROUNDS = 6  # of choosing nodes for the densities that were found, and searching again on those
STAYS = 1e-9  # relative; an equilibrium changes by less in a step
NEWCOMERS = (0.01, 1.0)  # guesses at a species that has no equilibrium alone, as shares of the others' total
RUN_STEPS = 300  # of a run that gives a last guess, as the mean of its second half


class Solution(NamedTuple):
    """An equilibrium, with what it was made from."""

    equilibrium: Equilibrium
    matrices: Matrices  # at its densities
    counts: np.ndarray  # on their nodes

    @property
    def states(self) -> frozenset[int]:
        """Those that are not empty."""
        return frozenset(state for state, nodes in enumerate(self.matrices.mesh.slices) if self.counts[nodes].any())

    def is_stable_among(self, species: Sequence[Species]) -> bool:
        """If none but these can arrive."""
        nodes = np.sort(np.concatenate([nodes_of(self.matrices.mesh, each) for each in species]))
        return below(jacobian_radius(self.matrices, self.counts, nodes), 1)


@dataclass
class Findings:
    """What a search has found.

    Attributes
    ----------
    solutions
        The last is the one of most interest.
    obstacle
        Why the search could not be made, or why a solution does not count.
    """

    solutions: list[Solution] = field(default_factory=list)
    obstacle: str = ""

    @property
    def main(self) -> Solution | None:
        return self.solutions[-1] if self.solutions else None


def find_equilibria(matrices: Matrices, species: Sequence[Species] | None = None) -> Findings:
    """Of some species, or of all; on nodes that serve at the densities of each equilibrium."""
    discrete = matrices.discrete
    if species is None:
        species = species_of(discrete, matrices.values)
    if len(species) > MOST_SPECIES:
        return Findings(obstacle=f"the search is limited to {MOST_SPECIES} species, and there are {len(species)}.")
    cases = [matrices.values]
    try:
        for attempt in range(MOST_ROUNDS):
            search = _Search(matrices, species)
            if matrices.mesh is discrete.mesh:
                return search.findings()
            cases += [{**matrices.values, **densities} for densities in search.densities_of_interest()]
            nodes = nodes_for(discrete, cases)
            if nodes.pieces == matrices.mesh.pieces:
                return search.findings()
            # If the nodes keep changing, the last round is on the full mesh, which serves at any density.
            is_last_chance = attempt == MOST_ROUNDS - 2 and discrete.mesh.size <= LARGEST_DENSE
            matrices = Matrices(discrete, discrete.mesh if is_last_chance else nodes, matrices.values)
    except InputError as error:
        return Findings(obstacle=without_place(discrete.definition.label, error))
    return Findings(obstacle="the kernel changes too sharply with the density for so fine a mesh; use a coarser one.")


def find_on_these_nodes(matrices: Matrices) -> Findings:
    """For nodes that are known to serve."""
    return _Search(matrices, species_of(matrices.discrete, matrices.values)).findings()


def nearby(matrices: Matrices, counts: np.ndarray) -> Equilibrium | None:
    """The equilibrium that is close to these counts on the nodes, and has the same species."""
    present = [each for each in species_of(matrices.discrete, matrices.values) if _total(matrices, each, counts)]
    community = Community(matrices, present)
    points = _solved_from(community, [counts])
    settled = _counts_at(community, points[0]) if len(points) else polished(matrices, counts)
    solution = _verified(matrices, settled, present)
    return solution.equilibrium if solution else None


def _total(matrices: Matrices, species: Species, counts: np.ndarray) -> float:
    return float(counts[nodes_of(matrices.mesh, species)].sum())


def _solved_from(community: Community, populations: Sequence[np.ndarray]) -> np.ndarray:
    points = np.array([community.point_of(counts) for counts in populations])
    return solve(community, Points(np.zeros(len(points), dtype=int), points)).points


def _counts_at(community: Community, point: np.ndarray) -> np.ndarray:
    """With nobody at all, and not just rounding, where a density is held at 0."""
    counts = community.counts_at(point)
    is_held_at_zero = point[: community.densities] == 0
    counts[community.weights()[is_held_at_zero].any(axis=0)] = 0
    return counts


def _verified(model: Matrices, counts: np.ndarray, species: Sequence[Species]) -> Solution | None:
    """None unless a step of the whole model leaves the population as it is. That step may raise InputError.

    Each species is held to its own total, since the last few of one that is dying out hardly change the whole.
    """
    matrices = with_densities_of(model, counts)
    with np.errstate(all="ignore"):
        change = np.abs(step(matrices, counts) - counts)
    if not change.sum() < STAYS * np.abs(counts).sum():
        return None
    if any(_total(matrices, each, change) > STAYS * _total(matrices, each, np.abs(counts)) for each in species):
        return None
    return Solution(equilibrium_of(matrices, counts), matrices, counts)


class _Search:
    """One search, on the nodes of the matrices."""

    def __init__(self, matrices: Matrices, species: Sequence[Species]) -> None:
        self._matrices = matrices
        self._species = tuple(species)
        self._by_members: dict[tuple[Species, ...], list[Solution]] = {}  # by the species that are present
        self._guessed: list[dict[str, float]] = []  # densities at which a growth rate seemed to be 1
        self._obstacle = ""
        for members in _sets_of(self._species):
            community = Community(matrices, members)
            self._by_members[members] = []
            for point in self._alone(community) if len(members) == 1 else self._together(community):
                self._keep(_counts_at(community, point))
        is_search_exhaustive = len(species) == 1 and is_exhaustive(Community(matrices, self._species))
        state_count = sum(map(len, species))
        fills_every_state = any(len(solution.states) == state_count for solution in self._solutions)
        if not (fills_every_state or is_search_exhaustive):
            self._follow_a_run()

    def _alone(self, community: Community) -> np.ndarray:
        if not (community.densities or community.uses_totals):
            return np.empty((0, 1))
        even = community.point_of(self._evenly(community.species[0], 1.0))
        solutions, guesses = equilibria_of_one(community, even[None, :-1])
        if not len(solutions.points) and is_exhaustive(community):
            self._guessed += [community.observables_at(point) for point in guesses.points]
        return solutions.points

    def _together(self, community: Community) -> np.ndarray:
        """The guesses are the equilibria that lack one of the species, with that one added; and the model's start."""
        members = tuple(community.species)
        guesses = [self._start(members)]
        for newcomer in members:
            others = tuple(each for each in members if each != newcomer)
            alone = [solution.counts for solution in self._found_alone(newcomer)]
            for residents in self._by_members.get(others, []):
                added = alone or [self._evenly(newcomer, share * residents.equilibrium.total) for share in NEWCOMERS]
                guesses += [residents.counts + counts for counts in added]
        if len(guesses) == 1 and all(self._found_alone(each) for each in members):
            guesses.append(np.mean([self._found_alone(each)[-1].counts for each in members], axis=0))
        # The guessed shapes give way to the stable ones.
        shaped = [community.counts_at(community.point_of(counts)) for counts in np.unique(guesses, axis=0)]
        return _solved_from(community, shaped)

    def _found_alone(self, species: Species) -> list[Solution]:
        return self._by_members[(species,)]

    def _follow_a_run(self) -> None:
        """A last resort: the mean of a short run is a guess, for all the species and for those that hold their own."""
        matrices = self._matrices
        run = [self._start(self._species)]
        with suppress(InputError), np.errstate(all="ignore"):
            while len(run) < RUN_STEPS and np.isfinite(run[-1]).all():
                run.append(step(with_densities_of(matrices, run[-1]), run[-1]))
        if len(run) < RUN_STEPS:
            return
        second_half = np.array(run[RUN_STEPS // 2 :])
        earlier, later = (quarter.mean(axis=0) for quarter in np.array_split(second_half, 2))
        lasting = [
            each for each in self._species if _total(matrices, each, later) > _total(matrices, each, earlier) / 2
        ]
        for members in {self._species, tuple(lasting)} - {()}:
            community = Community(matrices, members)
            is_member = np.isin(np.arange(len(later)), np.concatenate(community.nodes))
            guess = is_member * (earlier + later) / 2
            points = _solved_from(community, [guess])
            self._keep(_counts_at(community, points[0]) if len(points) else polished(matrices, guess))

    def _evenly(self, states: Sequence[int], total: float) -> np.ndarray:
        """So many individuals, spread over all the sizes of these states."""
        mesh = self._matrices.mesh
        counts = np.zeros(mesh.size)
        for state in states:
            weights = mesh.axes[state].weights
            counts[mesh.slices[state]] = total / len(states) * weights / weights.sum()
        return counts

    def _start(self, members: Sequence[Species]) -> np.ndarray:
        """Of each species, as many as in the model's own start, or else one."""
        discrete = self._matrices.discrete
        totals = {each: discrete.start[nodes_of(discrete.mesh, each)].sum() or 1.0 for each in members}
        return np.sum([self._evenly(each, total) for each, total in totals.items()], axis=0)

    def _keep(self, counts: np.ndarray) -> None:
        """If it is a new equilibrium, at which the rates are valid."""
        discrete = self._matrices.discrete
        try:
            solution = _verified(self._matrices, counts, self._species)
            if solution is None:
                return
            discrete.enforce(solution.matrices.values, discrete.observed)
        except InputError as error:
            self._obstacle = f"where the population would be level, {error}"
            return
        present = tuple(each for each in self._species if not solution.states.isdisjoint(each))
        kept = self._by_members.setdefault(present, [])
        distances = [np.abs(counts - other.counts).sum() for other in kept]
        if min(distances, default=np.inf) > SAME_POINT * solution.equilibrium.total:
            kept.append(solution)

    @property
    def _solutions(self) -> list[Solution]:
        return [solution for solutions in self._by_members.values() for solution in solutions]

    def densities_of_interest(self) -> list[dict[str, float]]:
        """Those of the solutions; and of the guesses that failed, since unfit nodes may be to blame."""
        observed = self._matrices.discrete.observed
        return [{name: each.matrices.values[name] for name in observed} for each in self._solutions] + self._guessed

    def findings(self) -> Findings:
        """The largest comes last. If they differ in who is present: one with every species, or else a stable one."""
        solutions = self._solutions
        has_choice = len(self._species) > 1 or len({solution.states for solution in solutions}) > 1

        def rank(solution: Solution) -> tuple[float, ...]:
            has_everyone = all(not solution.states.isdisjoint(each) for each in self._species)
            is_stable = has_choice and solution.is_stable_among(self._species)
            return has_everyone, is_stable, len(solution.states), solution.equilibrium.total

        return Findings(sorted(solutions, key=rank), self._obstacle)


def _sets_of(species: Sequence[Species]) -> Iterator[tuple[Species, ...]]:
    """The smaller first."""
    count = len(species)
    for size in range(1, count + 1):
        if count <= FEW_SPECIES or size in (1, count - 1, count):
            yield from itertools.combinations(species, size)
