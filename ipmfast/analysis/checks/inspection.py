"""The classic mistakes in an IPM, which give a wrong answer without a word."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.masses import formula_masses, immortal_nodes, mass_within, summed_density
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below, perron, reached
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import Balance
from ipmfast.definition.definition import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import breach, survival_limits
from ipmfast.discrete.mesh import Axis, axis_for
from ipmfast.discrete.operators import block
from ipmfast.discrete.terms import of_kind, spread
from ipmfast.errors import InputError
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import Expr
from ipmfast.simulation.starts import miscounted_initials

SERIOUS_LOSS, NOTABLE_LOSS = 1e-3, 0.05  # of the population's flow; of the flow from one size
SERIOUS_MISCOUNT = 0.02  # of a distribution's mass, by the mesh
SERIOUS_EXCESS = 1.001  # of the survival, as the mesh sums it
PROXY = 160  # cells on which the population is estimated


@dataclass(frozen=True)
class Problem:
    serious: bool
    topic: str  # eviction, mesh, survival, negative, rate, growth or life cycle
    message: str


class Inspection:
    """At the parameters' fixed values, and quick at any mesh."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, self.definition, self.values = discrete, discrete.definition, discrete.values

    def _at(self, case: Mapping[str, float]) -> Inspection:
        other = Inspection(self.discrete)
        other.values, other._matrices = {**self.values, **case}, self._matrices.changed(case)
        self.discrete.enforce(other.values, case)
        return other

    def problems_at(self, cases: Sequence[Mapping[str, float]]) -> list[Problem]:
        """The eviction and the narrow distributions that other values bring: each once, at the first that does."""
        found: dict[tuple[str, str], Problem | None] = {}
        affected = [t for t in self._sized() if any(t.density.names.intersection(case) for case in cases)]
        for case in ({}, *cases):
            with np.errstate(all="ignore"), suppress(InputError):  # the run reports a value that is not valid
                other = self._at(case) if case else self
                shown = ", ".join(f"{key} = {value:.4g}" for key, value in case.items())
                for t in affected:
                    for problem in (*other._narrow([t]), *other._evicted([t], False)):
                        if problem.serious:  # one that the fixed values have is reported with them
                            placed = replace(problem, message=f"at {shown}, {problem.message}")
                            found.setdefault((problem.topic, t.label), placed if case else None)
        return [problem for problem in found.values() if problem]

    def problems(self, notes: bool) -> list[Problem]:
        with np.errstate(all="ignore"):
            found = [*self._narrow(self._sized()), *self._rates(), *self._meant_as_draws()]
            try:
                found += [*self._evicted(self._sized(), notes), *self._growth(notes), *self._life_cycle()]
            except InputError as error:
                found.append(Problem(False, "life cycle", f"eviction and the life cycle could not be checked: {error}"))
        if notes:  # a run may have another start
            found += [Problem(True, "mesh", message) for message in miscounted_initials(self.discrete)]
        return [problem for problem in found if notes or problem.serious]

    def _sized(self) -> list[Transition]:
        states = self.definition.states
        return [t for t in self.definition.transitions if states[t.target].kind == "continuous" and t.label != "v"]

    def _sources(self, transition: Transition, discrete: Discretisation) -> Axis:
        return (
            Axis(np.zeros(1), np.ones(1))
            if transition.source is None
            else spread(discrete.mesh.axes[transition.source], PROXY)
        )

    def _along(self, expr: Expr, transition: Transition, sources: Axis) -> np.ndarray:
        return evaluate_along(self.discrete.rule.pointwise(expr, transition.source), self.values, "x", sources.nodes)

    def _miscount(self, transition: Transition, cells: int, rule: str) -> tuple[float, float, float]:
        """The worst error of a mesh's sum of the density: its size, that sum over the true mass, and where."""
        discrete, state = self.discrete, self.definition.states[transition.target]
        sources, exact = self._sources(transition, discrete), mass_within(discrete, transition)
        counted = summed_density(discrete, transition, sources, axis_for(state, cells, rule, False), self.values)
        if exact is None:
            true = summed_density(
                discrete, transition, sources, axis_for(state, 5 * cells, "midpoint", False), self.values
            )
        else:
            true = self._along(exact, transition, sources)
        errors = np.nan_to_num(np.abs(counted - true) / true.max()) * (
            self._along(transition.rate, transition, sources) != 0
        )
        worst = int(errors.argmax())
        return float(errors[worst]), float(counted[worst] / true[worst]), float(sources.nodes[worst])

    def _narrow(self, transitions: Sequence[Transition]) -> Iterator[Problem]:
        rule = self.discrete.rule.kind
        for transition in transitions if rule != "galerkin" else ():
            cells = self.discrete.mesh.counts[transition.target]
            if cells > 2000 and self._miscount(transition, 2000, "midpoint")[0] <= SERIOUS_MISCOUNT:
                continue
            error, ratio, x = self._miscount(transition, cells, rule)
            if error > SERIOUS_MISCOUNT:
                tries = (cells * 2**k for k in range(1, 12) if cells * 2**k < 50_000)
                enough = next(
                    (f"a mesh of {n:,}" for n in tries if self._miscount(transition, n, rule)[0] < 1e-3),
                    "a much finer mesh",
                )
                place = f" from x = {x:.3g}" * (transition.source is not None)
                yield Problem(
                    True, "mesh",
                    f"the distribution of {transition.label} is too narrow or too abrupt for {cells:,} cells, which "
                    f'count {ratio:.0%} of its mass{place}; use {enough}, or the rule "galerkin".',
                )  # fmt: skip

    @cached_property
    def _matrices(self) -> Matrices:
        """On a small mesh: the model's own, or a stand-in that resolves or integrates its distributions."""
        discrete = self.discrete
        if max(discrete.cells.values(), default=0) > PROXY:
            cells = {key: min(count, PROXY) for key, count in discrete.cells.items()}
            smooth = all(self._miscount(t, PROXY, "midpoint")[0] < 1e-3 for t in self._sized())
            with suppress(InputError):  # the rates need only be valid on the model's own mesh
                found = Matrices.of(Discretisation(self.definition, cells, "midpoint" if smooth else "galerkin"))
                if np.isfinite(found.flows).all():
                    return found
        return Matrices.of(discrete)

    @cached_property
    def _population(self) -> np.ndarray:
        """The equilibrium or the stable distribution, as counts on the stand-in's mesh."""
        matrices = self._matrices
        balance = Balance.of(matrices) if self.definition.recruitment else None
        if balance and (balance.equilibria or establishment_at_low_density(matrices) == np.inf):
            nodes = balance.per_recruit
        else:
            nodes = perron(
                matrices.flows
                if establishment_at_low_density(matrices) == np.inf
                else matrices.survival + births_of(matrices)
            )[1]
        return matrices.mesh.interpolate(nodes, matrices.discrete.mesh)

    def _evicted(self, transitions: Sequence[Transition], notes: bool) -> Iterator[Problem]:
        intended = "eviction" in self.definition.allow
        for t in transitions if notes or not intended else ():
            inside, whole = (mass_within(self.discrete, t, line) for line in (False, True))
            if t.eviction != "lost":
                continue
            proxy, state = self._matrices.discrete, self.definition.states[t.target]
            sources = self._sources(t, proxy) if t.source is None else proxy.mesh.axes[t.source]
            if inside is None or whole is None:
                kept, offered = formula_masses(self.discrete, t, sources, self.values)
            else:
                kept, offered = self._along(inside, t, sources), self._along(whole, t, sources)
            if t.is_distribution and t.source is not None and abs(offered.max() - 1) > SERIOUS_MISCOUNT:
                message = (
                    f"the size of {t.label} integrates to {offered.max():.3g}, not 1; is it a distribution, such "
                    'as "normal(mean, sd)"?'
                )
                yield Problem(True, "survival" if t.kind == "survival" else "growth", message)
            flow = self._along(t.rate, t, sources) * offered
            lost = np.nan_to_num(1 - kept / offered) * (flow > 0)
            if lost.max() < SERIOUS_LOSS:
                continue
            flow = flow * (1 if t.source is None else self._population[proxy.mesh.slices[t.source]])
            share = float(np.nan_to_num(flow @ lost / flow.sum()))
            if share >= SERIOUS_LOSS or lost.max() >= NOTABLE_LOSS:
                worst = f", and {_percent(lost.max())} of those from x = {sources.nodes[lost.argmax()]:.3g}" * (
                    t.source is not None
                )
                advice = (
                    'widen the domain or set eviction = "truncate"' if share >= SERIOUS_LOSS else "few are that size"
                )
                yield Problem(
                    share >= SERIOUS_LOSS and not intended, "eviction",
                    f"{_percent(share)} of {t.label} falls outside [{state.domain[0]:g}, {state.domain[1]:g}] and is "
                    f"lost{worst}; {'the model declares this as intended' if intended else advice}.",
                )  # fmt: skip

    def _rates(self) -> list[Problem]:
        discrete, allow = self.discrete, self.definition.allow
        relaxed = [("survival", limit) for limit in survival_limits(discrete.rule) if "survival_above_one" in allow]
        relaxed += [("negative", limit) for limit in discrete.sign_limits] if discrete.signed else []
        breaches = [(topic, breach(limit, discrete.rule, self.values)) for topic, limit in relaxed]
        found = [Problem(True, topic, f"{message} The model allows it.") for topic, message in breaches if message]
        flows = of_kind(discrete.equations().flows, "survival")
        for source, state in enumerate(self.definition.states):
            terms = [term for term in flows if term.transition.source == source]
            # Beside a recruitment, a matrix of stages is just the linear part, which may hold births too.
            meant = state.kind == "continuous" or not self.definition.recruitment
            if meant and terms and not any(problem.topic == "survival" for problem in found):
                sources = spread(discrete.mesh.axes[source], 2**17 // min(discrete.mesh.size, 1024))
                targets = [discrete.mesh.axes[term.transition.target] for term in terms]
                if any(len(axis) > 4096 for axis in targets):  # a mesh this fine adds no error of its own
                    terms = [term for term in terms if not term.transition.is_distribution]
                    targets = [spread(discrete.mesh.axes[term.transition.target], 4096) for term in terms]
                sums = sum(
                    (
                        block(t.expr, sources, axis, self.values).sum(axis=1)
                        for t, axis in zip(terms, targets, strict=True)
                    ),
                    np.zeros(len(sources)),
                )
                if sums.max() > SERIOUS_EXCESS:
                    where = f"{sums.max():.4g} at x = {sources.nodes[sums.argmax()]:.3g}"
                    found.append(
                        Problem(
                            True,
                            "survival",
                            f"on this mesh the survival of {state.name} sums to {where}; it cannot exceed 1.",
                        )
                    )
        return found

    def _meant_as_draws(self) -> Iterator[Problem]:
        """In a signal normal() draws a number, but in a rate it is a density."""
        rates = [(f"the rate of {t.label}", t.rate, t.source) for t in self.definition.transitions]
        if recruitment := self.definition.recruitment:
            rates += [("the offspring", weight, state) for state, weight in recruitment.offspring.items()]
        for what, rate, source in rates:
            linked = {inner for part in rate.order if part.op in ("logistic", "exp", "pnorm") for inner in part.order}
            for part in (part for part in rate.order if part.op in FAMILIES and source is not None):
                axis = spread(self.discrete.mesh.axes[source or 0], 4096)
                density = evaluate_along(self.discrete.rule.pointwise(part, source), self.values, "x", axis.nodes)
                if part in linked or density @ axis.weights < 0.01:
                    yield Problem(
                        True, "rate",
                        f"{part.op}() in {what} is a density at x, and draws no random number; for variation "
                        'between years, force a parameter, as in --force "NAME=normal(0, 0.3)".',
                    )  # fmt: skip
                    return

    def _growth(self, thorough: bool) -> Iterator[Problem]:
        matrices, what = self._matrices, "recruitment" if self.definition.recruitment else "reproduction"
        linear = matrices.flows if self.definition.recruitment else matrices.survival
        if linear.sum(axis=0).max() > 0.98:
            near = matrices.discrete is not self.discrete and matrices.spectral_radius > 0.98
            own = Matrices.of(self.discrete) if near and (thorough or self.discrete.mesh.size <= 1000) else matrices
            if not below(own.spectral_radius, 1):
                found = f"r(A) is {'about ' * (own.discrete is not self.discrete)}{own.spectral_radius:.9g}"
                yield Problem(
                    True,
                    "growth",
                    f"{found}, so the population lasts for ever with no {what}; is survival 1 somewhere?",
                )
            elif immortal_nodes(own).any():
                yield Problem(
                    True,
                    "growth",
                    f"survival is 1 at sizes that nobody leaves, so the population lasts for ever with no {what}.",
                )
        if (
            not self.definition.recruitment
            and matrices.flows.sum(axis=0).max() > 100
            and (rate := perron(matrices.flows)[0]) > 100
        ):
            yield Problem(
                True, "growth", f"the population grows {rate:,.0f}-fold at each step; check the units of the rates."
            )

    def _life_cycle(self) -> Iterator[Problem]:
        pattern = Pattern(self._matrices)
        fed = {t.target for t in self.definition.transitions if t.kind == "immigration" and t.label != "v"}
        entries = pattern.start | pattern.arrivals | pattern.births.any(axis=1)
        entries |= np.repeat([i in fed for i in range(len(pattern.mesh.axes))], pattern.mesh.counts)
        unreached, states = ~reached(pattern.edges, entries), self.definition.states
        if unreached.any():
            whole = any(unreached[cut].all() for cut in pattern.mesh.slices)
            yield Problem(
                whole, "life cycle", f"nothing leads to {pattern.describe(unreached)}; is a transition missing?"
            )
        if pattern.barren.all():
            attempted = any(t.kind in ("reproduction", "recruits") for t in self.definition.transitions)
            yield Problem(
                attempted or (not fed and any(s.kind == "continuous" for s in states)),
                "life cycle",
                "nobody ever reproduces.",
            )
        elif pattern.barren.any():
            yield Problem(
                False,
                "life cycle",
                f"{pattern.describe(pattern.barren)} can never reproduce, so the life cycle is reducible.",
            )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.0995 else f"{100 * share:.2g}%"
