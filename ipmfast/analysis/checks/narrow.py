"""Distributions that are too narrow for the mesh, which then counts too few or too many individuals."""

from __future__ import annotations

from collections.abc import Iterator

from ipmfast.analysis.checks.context import NEGLIGIBLE_MISCOUNT, SERIOUS_MISCOUNT, Context, Miscount
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.landings import is_integrated_by_galerkin, source_in_words
from ipmfast.definition.structure import Landing
from ipmfast.language.points import SIZE

QUICK_MESH = 2000  # cells; a finer mesh is only tried if this one fails, which saves time

# The search for a mesh to advise gives up at either limit.
MOST_DOUBLINGS = 11
FINEST_ADVISED_MESH = 50_000


def narrow_distributions(context: Context) -> Iterator[Flaw]:
    """A warning for each distribution, of a size or of a trait, whose mass the mesh miscounts."""
    rule = context.discrete.rule.kind
    narrow: dict[str, dict[Landing, Miscount]] = {}  # by the key of the line
    for landing in context.landings:
        if rule == "galerkin" and is_integrated_by_galerkin(landing):
            continue
        cells = context.cells_along(landing)
        if cells > QUICK_MESH and context.miscount(landing, QUICK_MESH, "midpoint").error <= SERIOUS_MISCOUNT:
            continue
        miscount = context.miscount(landing, cells, rule)
        if miscount.error > SERIOUS_MISCOUNT:
            narrow.setdefault(landing.key, {})[landing] = miscount
    for miscounts in narrow.values():
        yield from _flaws_along_a_line(context, miscounts)


def _flaws_along_a_line(context: Context, miscounts: dict[Landing, Miscount]) -> Iterator[Flaw]:
    """Only the worst is shown, so the advice is sought for that alone."""
    advice = _advice(context, max(miscounts, key=lambda landing: miscounts[landing].error))
    for landing, miscount in miscounts.items():
        source = source_in_words(context.definition, landing, miscount.point)
        place = f" from {source}" if source else ""
        yield Flaw(
            kind="narrow",
            topic="mesh",
            message=f"the distribution of {landing.label} is too narrow or too abrupt for "
            f"{context.cells_along(landing):,} cells, which count {miscount.ratio:.0%} of its mass{place}; "
            f"use {advice}.",
            subject=landing.label,
            line=landing.key,
            badness=miscount.error,
            names=landing.density.names,
        )


def _advice(context: Context, landing: Landing) -> str:
    cells = _cells_that_resolve(context, landing)
    if landing.key == SIZE:
        mesh = f"a mesh of {cells:,}" if cells else "a much finer mesh"
    elif cells:
        mesh = f'mesh={{"{landing.key}": {cells}}} (--mesh {landing.key}={cells})'
    else:
        mesh = f"a much finer mesh for {landing.key}"
    return f'{mesh}, or the rule "galerkin"' if is_integrated_by_galerkin(landing) else mesh


def _cells_that_resolve(context: Context, landing: Landing) -> int | None:
    """The first doubling of the mesh that does."""
    cells = context.cells_along(landing)
    for _ in range(MOST_DOUBLINGS):
        cells *= 2
        if cells >= FINEST_ADVISED_MESH:
            break
        if context.miscount(landing, cells, context.discrete.rule.kind).error < NEGLIGIBLE_MISCOUNT:
            return cells
    return None
