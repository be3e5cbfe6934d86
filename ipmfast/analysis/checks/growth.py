"""Growth that no real population has: individuals who never die, and explosive increase.

Both are claims about the long run, so neither is made from a single year if the rates concerned vary.
"""

from __future__ import annotations

from collections.abc import Iterator

from ipmfast.analysis.algebra.kernel import Kernel
from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.spectra import below, radius
from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.flaws import Flaw

NEARLY_IMMORTAL = 0.98  # survival above this on the small mesh may be 1 on the model's own
MOST_POWERS = 32  # of A that are tried, before its eigenvalue is sought
QUICK_MESH = 1000  # cells; a finer mesh of the model's own is only analysed in a thorough check
IMPLAUSIBLE_GROWTH = 100  # fold in one step, which suggests a mistake in the units


def _names_in(context: Context, *kinds: str) -> frozenset[str]:
    transitions = [each for each in context.definition.transitions if each.kind in kinds]
    return frozenset().union(*(each.names for each in transitions))


def _clearly_dies_out(A: Kernel) -> bool:
    """A quick test: no eigenvalue of a power of A exceeds that power's largest sum of a column."""
    sums = A.sum(axis=0)
    if A.min() < 0:
        return bool(sums.max() <= NEARLY_IMMORTAL)
    for power in range(1, MOST_POWERS):
        if sums.max() <= NEARLY_IMMORTAL**power:
            return True
        sums = sums @ A
    return False


def immortality(context: Context, thorough: bool) -> Iterator[Flaw]:
    """A warning of a population that lasts for ever with no births."""
    if not context.definition.is_split:
        return
    has_recruitment = context.definition.recruitment is not None
    names = _names_in(context, "survival", "reproduction") if has_recruitment else _names_in(context, "survival")
    if not names.isdisjoint(context.varying):
        return
    matrices = context.matrices
    A = matrices.flows if has_recruitment else matrices.survival
    if _clearly_dies_out(A):
        return

    approximate = matrices.discrete is not context.discrete
    affordable = thorough or context.discrete.mesh.size <= QUICK_MESH
    if approximate and matrices.spectral_radius > NEARLY_IMMORTAL and affordable:
        matrices = context.own_matrices
        approximate = False

    consequence = f"so the population lasts for ever with no {'recruitment' if has_recruitment else 'reproduction'}"
    if not below(matrices.spectral_radius, 1):
        about = "about " if approximate else ""
        radius_name = "r(A)" if has_recruitment else "r(P)"
        message = f"{radius_name} is {about}{matrices.spectral_radius:.9g}, {consequence}; is survival 1 somewhere?"
    elif immortal_nodes(matrices).any():
        message = f"survival is 1 at sizes that nobody leaves, {consequence}."
    else:
        return
    yield Flaw("immortality", "growth", message, names=names)


def explosion(context: Context) -> Iterator[Flaw]:
    """A warning of a growth rate that suggests a mistake in the units. Under forcing, each year must have it."""
    names = _names_in(context, "survival", "reproduction")
    sees_too_few_years = len(context.years) == 1 and not names.isdisjoint(context.varying)
    if context.definition.recruitment or sees_too_few_years:
        return
    average = context.matrices
    if any(average.values[name] for name in average.feedback):  # a rate such as 7500 / seeds may be huge at the start
        return
    if average.flows.sum(axis=0).max() <= IMPLAUSIBLE_GROWTH:
        return
    rates = [radius(average.changed(year.first_changes).flows) for year in context.each_year]
    if min(rates) > IMPLAUSIBLE_GROWTH:
        at_least = "at least " if len(rates) > 1 else ""
        message = f"the population grows {at_least}{min(rates):,.0f}-fold at each step; check the units of the rates."
        yield Flaw("explosion", "growth", message, names=names)
