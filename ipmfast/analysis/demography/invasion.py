"""The growth of a rare species, or of a rare mutant, among residents that are at their equilibrium."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel, among, plus_outer
from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.algebra.spectra import below, radius
from ipmfast.analysis.demography.forced import own_forcing, shown_values
from ipmfast.analysis.density.community import Species, at_densities, nodes_of, species_of
from ipmfast.analysis.density.search import find_equilibria
from ipmfast.analysis.theorems.equilibria import Equilibrium
from ipmfast.analysis.theorems.jacobian import recruits_at
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.errors import InputError, located, warn
from ipmfast.language.functions import Values


@dataclass(frozen=True, repr=False)
class Invasion:
    """How a species or a mutant grows while it is too rare to affect anyone. It is given by `System.invasion`.

    Attributes
    ----------
    growth_rate : float
        Lambda: the factor by which the invader grows at each step. It invades if this is above 1.
    log_growth_rate : float
        Its logarithm, which the theory of coexistence calls the invasion growth rate. It invades if this is above 0.
    invades : bool
        Whether it grows, by more than a tie.
    residents : Equilibrium or None
        The population that it meets. None if there is nobody.

    Examples
    --------
    >>> import ipmfast
    >>> invasion = ipmfast.thistle().discretize().invasion(survival_intercept=-0.5)
    >>> invasion.invades, round(invasion.residents.total, 1)
    (True, 429.1)
    """

    growth_rate: float
    residents: Equilibrium | None

    @property
    def log_growth_rate(self) -> float:
        """The logarithm of `growth_rate`."""
        return math.log(self.growth_rate) if self.growth_rate else -math.inf

    @property
    def invades(self) -> bool:
        """Whether `growth_rate` is above 1, by more than a tie."""
        return below(1, self.growth_rate)

    def __repr__(self) -> str:
        outcome = "invades" if self.invades else "does not invade"
        met = f"residents with a total of {self.residents.total:.6g}" if self.residents else "no residents"
        return f"<Invasion: {outcome}; lambda {self.growth_rate:.9g}, log lambda {self.log_growth_rate:.9g}; {met}>"


class Environment:
    """What residents at their equilibrium leave for one who is rare.

    Attributes
    ----------
    equilibrium
        None if there are no residents, or if they die out.
    states
        Those that are not empty there.
    is_stable
        Whether it is, among the residents' own species.
    """

    def __init__(self, matrices: Matrices, residents: Sequence[Species]) -> None:
        self._matrices = matrices
        self._discrete = matrices.discrete
        findings = find_equilibria(matrices, residents) if residents else None
        solution = findings.main if findings else None
        self.equilibrium = solution.equilibrium if solution else None
        self.states = solution.states if solution else frozenset()
        observables = self.equilibrium.observables if self.equilibrium else {}
        self._values = {**matrices.values, **{name: observables.get(name, 0.0) for name in self._discrete.observed}}
        self.is_stable = solution is None or solution.is_stable_among(residents)
        if findings and solution is None:
            self._require_extinction(residents, findings.obstacle)

    def _require_extinction(self, residents: Sequence[Species], obstacle: str) -> None:
        if obstacle:
            raise InputError(f"no equilibrium of the residents can be given: {obstacle}")
        when_rare = [radius(self.kernels(species, [{}])[0]) for species in residents]
        if not below(max(when_rare), 1) or self._matrices.immigrants().any():
            raise InputError("the residents do not die out, and a search found no equilibrium at which to invade them.")

    def kernels(self, species: Species, mutants: Sequence[Values]) -> list[Kernel]:
        """K of a species with each of these changes to its parameters, all on the same nodes."""
        cases = [{**self._values, **changes} for changes in mutants]
        for values, changes in zip(cases, mutants, strict=True):
            numbers = {name: value for name, value in changes.items() if not np.ndim(value)}
            with located(f"for a mutant with {shown_values(numbers)}" if numbers else "while the invader is rare"):
                self._discrete.enforce(values, self._discrete.observed.union(changes))
        nodes = nodes_for(self._discrete, cases)
        return [self._kernel(species, values, nodes) for values in cases]

    def _kernel(self, species: Species, values: Values, nodes: Mesh) -> Kernel:
        discrete = self._discrete
        if discrete.rule.kind == "galerkin":  # its quadrature is chosen for the values
            parameters = {name: values[name] for name in discrete.definition.parameters}
            discrete = discrete.with_parameters(parameters)
        matrices = at_densities(Matrices(discrete, nodes, values), {})  # for a quadrature that suits any density
        kernel = matrices.flows
        own = nodes_of(nodes, species)
        if matrices.b()[own].any():
            kernel = plus_outer(kernel, matrices.b(), self._establishment(matrices) * matrices.weights("y"))
        return among(kernel, own)

    def _establishment(self, matrices: Matrices) -> float:
        """The invader's offspring are crowded by the residents' y and z alone."""
        y, z = (self.equilibrium.y, self.equilibrium.z) if self.equilibrium else (0.0, 0.0)
        if y:
            return recruits_at(matrices, y, z) / y
        shape = shape_of(matrices.discrete, matrices.values)
        establishment = shape.slopes(0.0, z).by_y if z else shape.g_zero(shape.nominal_u)
        if not np.isfinite(establishment):
            raise InputError("the probability of establishing is infinite for a rare invader, so it always invades.")
        return establishment


def invasion(
    matrices: Matrices, states: Sequence[str], residents: Sequence[str] | None, changes: Mapping[str, object]
) -> Invasion:
    """See `System.invasion`."""
    discrete = matrices.discrete
    changed = discrete.definition.with_parameters(changes).parameters
    mutant = {name: changed[name] for name in changes}
    with located(discrete.definition.label):
        if not (states or changes):
            raise InputError("name the invader: a state of a rare species, or the parameters of a mutant.")
        everyone = species_of(discrete, matrices.values)
        invader = named_species(discrete, everyone, states) if states else species_with(discrete, everyone, changes)
        if residents is not None:
            names = [residents] if isinstance(residents, str) else residents
            present = sorted({named_species(discrete, everyone, [name]) for name in names})
        else:
            present = [each for each in everyone if changes or each != invader]
        if not changes and invader in present:
            raise InputError("the invader is among the residents; for a mutant, give its parameters.")
        if not changes and len(everyone) == 1 and len(states) < len(invader):
            raise InputError("individuals pass between all the states, so there is no other species to invade.")
        if species_of(discrete, {**matrices.values, **mutant}) != everyone:
            raise InputError("the mutant's parameters change which states are linked, so it is no longer one species.")
        environment = Environment(matrices, present)
        (kernel,) = environment.kernels(invader, [mutant])
    if changes and environment.equilibrium is None and residents is None:
        warn(f"{discrete.definition.label}: the residents die out, so the mutant meets nobody.")
    warn_of_doubts(discrete, environment)
    return Invasion(radius(kernel), environment.equilibrium)


def warn_of_doubts(discrete: Discretisation, environment: Environment) -> None:
    """Of anything that keeps the residents from staying at their equilibrium."""
    label = discrete.definition.label
    if not environment.is_stable:
        warn(f"{label}: the residents' equilibrium is not stable, so an invader's growth there may not tell its fate.")
    if own_forcing(discrete).names:
        warn(f"{label}: the growth of an invader is that of the fixed values, without the model's [forcing].")


def named_species(discrete: Discretisation, everyone: Sequence[Species], states: Sequence[str]) -> Species:
    """The one that these states belong to."""
    indices = {discrete.definition.state_index(name) for name in states}
    species, *others = (each for each in everyone if indices.intersection(each))
    if others:
        raise InputError(f"{' and '.join(states)} belong to separate species; name one invader at a time.")
    return species


def species_with(discrete: Discretisation, everyone: Sequence[Species], parameters: Collection[str]) -> Species:
    """The one whose own rates use these parameters."""
    equations = discrete.equations()
    recruitment = discrete.definition.recruitment
    of_recruitment: frozenset[str] = frozenset()
    if recruitment:
        of_recruitment = recruitment.f.names.union(*(weight.names for weight in recruitment.offspring.values()))
    used = [(term, term.names) for term in equations.flows]
    used += [(term, term.names | of_recruitment) for term in equations.recruits]
    states = {term.transition.target for term, names in used if not names.isdisjoint(parameters)}
    candidates = [each for each in everyone if states.intersection(each)]
    shown = ", ".join(parameters)
    if not candidates:
        raise InputError(f"no survival, growth or reproduction uses {shown}, so a mutant would be no different.")
    if len(candidates) > 1:
        names = " or ".join(discrete.definition.states[each[0]].name for each in candidates)
        raise InputError(f"several species use {shown}; name the state of the one that mutates: {names}.")
    return candidates[0]
