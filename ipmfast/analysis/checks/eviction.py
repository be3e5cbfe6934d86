"""Eviction: individuals who grow, or are born, outside the domain of sizes, and so vanish from the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ipmfast.analysis.algebra.masses import Masses, formula_masses, mass_within
from ipmfast.analysis.checks.context import SERIOUS_MISCOUNT, Context
from ipmfast.analysis.checks.problem import Problem, warning
from ipmfast.definition.definition import Transition
from ipmfast.discrete.mesh import Axis

SERIOUS_LOSS = 1e-3  # share of the whole population's flow; losing this much is a warning
NOTABLE_LOSS = 0.05  # share of the flow from any one size; losing this much is a note, however rare the size


def evictions(context: Context, transitions: Sequence[Transition], notes: bool) -> Iterator[Problem]:
    """The losses of each transition, and any `size` that is no distribution.

    A model that declares eviction as intended is only examined if `notes` are wanted.
    """
    intended = "eviction" in context.definition.allow
    if intended and not notes:
        return
    for transition in transitions:
        if transition.eviction != "lost":
            continue
        sources = _sources(context, transition)
        masses = _masses(context, transition, sources)
        yield from _not_a_distribution(transition, masses)
        yield from _loss(context, transition, sources, masses, intended)


def _sources(context: Context, transition: Transition) -> Axis:
    """The cells that the transition leaves, on the mesh where the population is known."""
    small_mesh = context.matrices.discrete.mesh
    if transition.source is None:
        return context.sample_of_sources(transition)
    return small_mesh.axes[transition.source]


def _masses(context: Context, transition: Transition, sources: Axis) -> Masses:
    inside = mass_within(context.discrete, transition)
    whole = mass_within(context.discrete, transition, whole_line=True)
    if inside is None or whole is None:
        return formula_masses(context.discrete, transition, sources, context.values)
    return Masses(
        inside=context.evaluate(inside, transition.source, sources),
        whole=context.evaluate(whole, transition.source, sources),
    )


def _not_a_distribution(transition: Transition, masses: Masses) -> Iterator[Problem]:
    """A warning if what was given as a `size` does not integrate to 1."""
    if not transition.is_distribution or transition.source is None:
        return
    integral = masses.whole.max()
    if abs(integral - 1) > SERIOUS_MISCOUNT:
        topic = "survival" if transition.kind == "survival" else "growth"
        yield warning(
            topic,
            f"the size of {transition.label} integrates to {integral:.3g}, not 1; is it a distribution, such "
            'as "normal(mean, sd)"?',
        )


def _loss(context: Context, transition: Transition, sources: Axis, masses: Masses, intended: bool) -> Iterator[Problem]:
    """What one transition loses, if that is worth telling: over the population, and from the worst size."""
    flow = context.evaluate(transition.rate, transition.source, sources) * masses.whole
    lost_by_size = np.where(flow > 0, np.nan_to_num(1 - masses.inside / masses.whole), 0.0)
    worst_loss = lost_by_size.max()
    if worst_loss < SERIOUS_LOSS:
        return

    if transition.source is not None:
        cells = context.matrices.discrete.mesh.slices[transition.source]
        flow = flow * context.population[cells]
    overall_loss = float(np.nan_to_num(flow @ lost_by_size / flow.sum()))
    matters = overall_loss >= SERIOUS_LOSS
    if not matters and worst_loss < NOTABLE_LOSS:
        return

    lower, upper = context.definition.states[transition.target].domain
    message = f"{_percent(overall_loss)} of {transition.label} falls outside [{lower:g}, {upper:g}] and is lost"
    if transition.source is not None:
        worst_size = sources.nodes[lost_by_size.argmax()]
        message += f", and {_percent(worst_loss)} of those from x = {worst_size:.3g}"
    if intended:
        advice = "the model declares this as intended"
    elif matters:
        advice = 'widen the domain or set eviction = "truncate"'
    else:
        advice = "few are that size"
    yield Problem(serious=matters and not intended, topic="eviction", message=f"{message}; {advice}.")


def _percent(share: float) -> str:
    """To two digits, or a whole number from what rounds to 10%."""
    if share >= 0.0995:
        return f"{100 * share:.0f}%"
    return f"{100 * share:.2g}%"
