"""Growth that no real population has: individuals who never die, and explosive increase."""

from __future__ import annotations

from collections.abc import Iterator

from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import below, perron
from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.problem import Problem, warning

NEARLY_IMMORTAL = 0.98  # survival above this on the small mesh may be 1 on the model's own
QUICK_MESH = 1000  # cells; a finer mesh of the model's own is only analysed in a thorough check
IMPLAUSIBLE_GROWTH = 100  # fold in one step, which suggests a mistake in the units


def implausible_growth(context: Context, thorough: bool) -> Iterator[Problem]:
    """Warnings of a population that lasts for ever with no births, or that explodes.

    No eigenvalue exceeds the largest sum of a column, so that cheap test comes first in each case.
    """
    matrices = context.matrices
    has_recruitment = context.definition.recruitment is not None
    A = matrices.flows if has_recruitment else matrices.survival
    if A.sum(axis=0).max() > NEARLY_IMMORTAL:
        yield from _immortality(context, thorough)

    if not has_recruitment and matrices.flows.sum(axis=0).max() > IMPLAUSIBLE_GROWTH:
        rate, _ = perron(matrices.flows)
        if rate > IMPLAUSIBLE_GROWTH:
            yield warning(
                "growth", f"the population grows {rate:,.0f}-fold at each step; check the units of the rates."
            )


def _immortality(context: Context, thorough: bool) -> Iterator[Problem]:
    matrices = context.matrices
    approximate = matrices.discrete is not context.discrete
    affordable = thorough or context.discrete.mesh.size <= QUICK_MESH
    if approximate and matrices.spectral_radius > NEARLY_IMMORTAL and affordable:
        matrices = Matrices.of(context.discrete)
        approximate = False

    births = "recruitment" if context.definition.recruitment else "reproduction"
    consequence = f"so the population lasts for ever with no {births}"
    if not below(matrices.spectral_radius, 1):
        about = "about " if approximate else ""
        yield warning(
            "growth", f"r(A) is {about}{matrices.spectral_radius:.9g}, {consequence}; is survival 1 somewhere?"
        )
    elif immortal_nodes(matrices).any():
        yield warning("growth", f"survival is 1 at sizes that nobody leaves, {consequence}.")
