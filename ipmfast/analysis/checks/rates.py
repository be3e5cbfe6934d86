"""Vital rates that cannot be right: survival above 1, negative rates, and densities mistaken for random draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.landings import FEWEST_SAMPLED
from ipmfast.discrete.chains import links_of
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.limits import CERTAIN_AS_PRINTED, breach, survival_limits
from ipmfast.discrete.mesh import Axis, evenly_picked, grid_of
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.language.distributions import FAMILIES, has_distribution
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import Expr
from ipmfast.language.points import SIZE

SERIOUS_SURVIVAL = CERTAIN_AS_PRINTED  # as the mesh sums it; a smaller excess over 1 is let pass
FINE_MESH = 4096  # cells; a mesh finer than this adds no error of its own to a sum
NEGLIGIBLE_MASS = 0.01  # a density with less than this in the domain is hardly meant as a function of size
LINK_FUNCTIONS = ("logistic", "exp", "pnorm")

# Survival is summed from as many sizes as keep the work to about this many entries, but from no fewer than this.
SUMMED_ENTRIES = 2**17
FEWEST_SUMMED_SIZES = 128


def impossible_rates(context: Context) -> list[Flaw]:
    """The rates that are only accepted because the model allows them, and survival that the mesh sums above 1."""
    flaws = list(_allowed_breaches(context))
    if any(flaw.topic == "survival" for flaw in flaws):
        return flaws

    by_source: dict[int, list[Term]] = {}
    for term in of_kind(context.discrete.equations().flows, "survival"):
        by_source.setdefault(term.transition.source or 0, []).append(term)
    for source, terms in by_source.items():
        # Beside a recruitment, a matrix of stages is just the linear part, which may hold births too.
        if context.definition.recruitment and context.definition.states[source].kind != "continuous":
            continue
        names = frozenset().union(*(term.names for term in terms))
        work = partial(_excess_survival, context, source, terms, names)
        flaw = context.memory.recall(("survival", source), work, context.values, names)
        if flaw:
            flaws.append(flaw)
    return flaws


def _allowed_breaches(context: Context) -> Iterator[Flaw]:
    """What would have been refused, but for the model's `allow`."""
    discrete = context.discrete
    lifted = []
    if "survival_above_one" in context.definition.allow:
        lifted += [("survival", limit) for limit in survival_limits(discrete.rule)]
    if discrete.signed:
        lifted += [("negative", limit) for limit in discrete.sign_limits]
    for topic, limit in lifted:
        message = breach(limit, discrete.rule, context.values)
        if message:
            yield Flaw(
                kind=f"allowed {topic}",
                topic=topic,
                message=f"{message} The model allows it.",
                subject=limit.what,
                noun="rate",
                names=limit.expr.names,
            )


def _excess_survival(context: Context, source: int, terms: Sequence[Term], names: frozenset[str]) -> Flaw | None:
    """A warning if the survival terms that leave one state sum above 1 on the mesh."""
    mesh = context.discrete.mesh
    state = context.definition.states[source]
    count = max(SUMMED_ENTRIES // mesh.size, FEWEST_SUMMED_SIZES)
    sources = context.sample(source, mesh.axes[source].lines, count, most_classes=count)
    very_fine = any(max(mesh.axes[term.transition.target].shape) > FINE_MESH for term in terms)

    sums = np.zeros(len(sources))
    for term in terms:
        transition = term.transition
        lines = dict(mesh.axes[transition.target].lines)
        if very_fine:
            if transition.is_distribution:  # only the mesh's error could take it above its rate
                continue
            lines |= {landing.key: evenly_picked(lines[landing.key], FINE_MESH) for landing in transition.landings}
        sums += _summed_over(term, sources, lines, context.values)

    if sums.max() > SERIOUS_SURVIVAL:
        point = sources.nodes[sums.argmax()]
        where = "on this mesh " if context.discrete.cells else ""
        return Flaw(
            kind="excess survival",
            topic="survival",
            message=f"{where}the survival of {state.name} sums to {sums.max():.4g} at {state.describe(point)}; "
            "it cannot exceed 1.",
            subject=state.name,
            noun="state",
            badness=sums.max(),
            names=names,
        )
    return None


def _summed_over(term: Term, sources: Axis, lines: Mapping[str, Axis], values: Values) -> np.ndarray:
    """From each source, the sum over all the cells of the target. It is a product of sums along its lines."""
    sums = evaluate_along(term.at_source * term.scalar, values, "x", sources.nodes)
    unused = dict(lines)
    for link in links_of(term.core * term.at_target):
        targets = grid_of({each.key: unused.pop(each.key) for each in sorted(link.new)})
        parts = targets.parts(ENTRIES_AT_ONCE // len(sources) + 1)
        sums *= sum(block(link.expr, sources, part, values).sum(axis=1) for part in parts)
    return sums * grid_of(unused).weights.sum()


def densities_meant_as_draws(context: Context) -> Iterator[Flaw]:
    """In a signal normal() draws a number, but in a rate it is a density. A warning for each such mistake."""
    definition = context.definition
    rates = [
        (f"the rate of {transition.label}", transition.rate, transition.source) for transition in definition.transitions
    ]
    if definition.recruitment:
        offspring = definition.recruitment.offspring.items()
        rates += [(f"the offspring of {definition.states[state].name}", weight, state) for state, weight in offspring]

    for what, rate, source in rates:
        if source is None:
            continue
        density = _suspect_density(context, rate, source)
        if density is not None:
            yield Flaw(
                kind="draw in a rate",
                topic="rate",
                message=f"{density.op}() in {what} is a density at x, and draws no random number; for variation "
                'between years, force a parameter, as in --force "NAME=normal(0, 0.3)".',
                subject=what,
                noun="rate",
                names=density.names,
            )


def _suspect_density(context: Context, rate: Expr, source: int) -> Expr | None:
    """The first distribution in a rate that lies inside a link function, or outside the domain."""
    if not has_distribution(rate):
        return None
    links = [part for part in rate.order if part.op in LINK_FUNCTIONS]
    inside_a_link = {inner for link in links for inner in link.order}
    lines = context.discrete.mesh.axes[source].lines
    picked = {key: evenly_picked(line, FINE_MESH if key == SIZE else FEWEST_SAMPLED) for key, line in lines.items()}
    cells = grid_of(picked)
    for part in rate.order:
        if part.op not in FAMILIES:
            continue
        masses = context.evaluate(part, source, cells).reshape(cells.shape) @ cells.sizes.weights
        if part in inside_a_link or masses.max() < NEGLIGIBLE_MASS:
            return part
    return None
