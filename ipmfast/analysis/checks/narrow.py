"""Size distributions that are too narrow for the mesh, which then counts too few or too many individuals."""

from __future__ import annotations

from collections.abc import Iterator

from ipmfast.analysis.checks.context import NEGLIGIBLE_MISCOUNT, SERIOUS_MISCOUNT, Context
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.definition.structure import Transition

QUICK_MESH = 2000  # cells; a finer mesh is only tried if this one fails, which saves time

# The search for a mesh to advise gives up at either limit.
MOST_DOUBLINGS = 11
FINEST_ADVISED_MESH = 50_000


def narrow_distributions(context: Context) -> Iterator[Flaw]:
    """A warning for each transition whose mass the mesh miscounts."""
    rule = context.discrete.rule.kind
    if rule == "galerkin":  # it integrates over each cell, so no mass falls between them
        return
    counts = context.discrete.mesh.counts
    narrow = []
    for transition in context.sized_transitions:
        cells = counts[transition.target]
        if cells > QUICK_MESH and context.miscount(transition, QUICK_MESH, "midpoint").error <= SERIOUS_MISCOUNT:
            continue
        miscount = context.miscount(transition, cells, rule)
        if miscount.error > SERIOUS_MISCOUNT:
            narrow.append((transition, miscount))
    if not narrow:
        return

    # Only the worst is shown, so the advice is sought for that alone.
    worst, _ = max(narrow, key=lambda pair: pair[1].error)
    advice = _advised_mesh(context, worst, counts[worst.target], rule)
    for transition, miscount in narrow:
        place = "" if transition.source is None else f" from x = {miscount.size:.3g}"
        yield Flaw(
            kind="narrow",
            topic="mesh",
            message=f"the distribution of {transition.label} is too narrow or too abrupt for "
            f"{counts[transition.target]:,} cells, which count {miscount.ratio:.0%} of its mass{place}; use {advice}, "
            'or the rule "galerkin".',
            subject=transition.label,
            badness=miscount.error,
            names=transition.density.names,
        )


def _advised_mesh(context: Context, transition: Transition, cells: int, rule: str) -> str:
    """In words, the first doubling of the mesh that resolves the distribution."""
    for _ in range(MOST_DOUBLINGS):
        cells *= 2
        if cells >= FINEST_ADVISED_MESH:
            break
        if context.miscount(transition, cells, rule).error < NEGLIGIBLE_MISCOUNT:
            return f"a mesh of {cells:,}"
    return "a much finer mesh"
