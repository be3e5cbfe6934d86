"""The tests of the theorems' assumptions. Each records its outcome in a Finding, under the papers' name for it.

g = f/y is the share of the possible recruits that establish, and p = 1/gain is the share that would keep the
population level. docs/analysis.md lists the conditions, and docs/models.md the papers.
"""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems.condition import Condition, compared
from ipmfast.analysis.theorems.equilibria import reciprocal
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.measures import NOBODY, Measures
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.analysis.theorems.shapes import at_each_u

NON_NEGATIVE = "A, b, c, d non-negative"
N3_THROUGHOUT = "N3 for every u"
CONCAVE = "f increasing and concave"
WEAK_COMPETITION = "p < p_d"


def record_signs(finding: Finding, matrices: Matrices, competes: bool) -> None:
    """Every theorem needs A, b, c, d and the immigration to have no negative entry."""
    full = matrices.discrete.mesh
    faults = []
    if matrices.flows.min() < 0:
        faults.append("A has negative entries")
    faults += _negative_parts("b", matrices.b(full), matrices)
    faults += _negative_parts("c", matrices.weights("y", full), matrices)
    if competes:
        of_competition = _negative_parts("d", matrices.weights("z", full), matrices)
        faults += [f"{fault}, against Eager's (A4)" for fault in of_competition]
    faults += _negative_parts("the immigration", matrices.immigrants(full), matrices)
    finding.record(NON_NEGATIVE, not faults, "; ".join(faults) or "none has a negative entry")


def _negative_parts(name: str, vector: np.ndarray, matrices: Matrices) -> list[str]:
    """A phrase for each state in which a vector on the full mesh is negative."""
    full = matrices.discrete.mesh
    phrases = []
    for state, axis, cells in zip(matrices.discrete.definition.states, full.axes, full.slices, strict=True):
        points = axis.nodes[vector[cells] < 0]
        if len(points) == 0:
            continue
        phrase = f"{name} is negative for {state.name}"
        if state.traits:
            phrase += f", first at {state.describe(points[0])}"
        elif state.kind != "number":
            phrase += f" from x = {points[0]:.3g} to {points[-1]:.3g}"
        phrases.append(phrase)
    return phrases


def record_positivity(finding: Finding, pattern: Pattern) -> None:
    """P1, P2 and P3, which ask in rising strength that every stage leads to recruits. The theorems need only P1."""
    if pattern.tau is not None:
        evidence = f"c(A + bc)^tau is strictly positive, first at tau = {pattern.tau}"
    elif not pattern.reaches_y.all():
        evidence = f"{pattern.describe(~pattern.reaches_y)} never add to y"
    else:
        evidence = "the life cycle is periodic, so there are always stages that add nothing to y at a given lag"
    finding.record("P1", pattern.tau is not None, evidence)
    finding.record("P2", pattern.p2, "asks that every stage adds to y in time, and that c.b > 0")
    finding.record("P3", pattern.primitive, "asks that A + bc is primitive")


def record_n1(finding: Finding, shape: Shape, g_infinity: float, p: float) -> None:
    """f is continuous and positive, and g ends below p for every u. `g_infinity` is the greatest over u."""
    irregularity = shape.irregularity()
    if irregularity:
        finding.record("N1", False, irregularity)
    else:
        finding.record("N1", below(g_infinity, p), compared("greatest g at infinity", g_infinity, "p", p))


def record_n2(finding: Finding, shape: Shape, p: float) -> None:
    """N1, and g starts above p for every u."""
    g_zero = shape.least_g_zero()
    evidence = compared("least g at 0", g_zero, "p", p)
    if finding.holds("N1"):
        finding.record("N2", below(p, g_zero), evidence)
    else:
        finding.record("N2", False, f"{evidence}, but N1 fails")


def record_n3(finding: Finding, shape: Shape, gains: Measures, z_per_y: float) -> None:
    """f lies in the sector about its one equilibrium: at the nominal u, and at each u if that has a range."""
    nominal = _sector_condition(shape, gains, z_per_y)
    if not shape.u_varies:
        finding.record("N3", nominal.holds, nominal.evidence)
        return
    finding.record("N3", nominal.holds, f"{nominal.evidence}, at u = {shape.nominal_u:g}")
    failing = [held.nominal_u for held in at_each_u(shape) if not _sector_condition(held, gains, z_per_y).holds]
    if failing:
        finding.record(N3_THROUGHOUT, False, f"it fails at u = {failing[0]:.6g}")
    else:
        finding.record(N3_THROUGHOUT, True, "at each constant u in the range")


def _sector_condition(shape: Shape, gains: Measures, z_per_y: float) -> Condition:
    steady = shape.steady_recruits(gains, immigrants=NOBODY)
    if len(steady) != 1:
        return Condition(False, f"f meets p y {len(steady)} times")
    (recruits,) = steady
    return shape.in_sector(p=1 / gains.y, y_star=gains.y * recruits, z_per_y=z_per_y)


def record_competition(finding: Finding, shape: Shape, gains: Measures) -> None:
    """The two conditions of Eager's theorem 3.3, for a d that is not a multiple of c."""
    finding.record(CONCAVE, shape.is_concave(), "Eager's (A5), for f = y g(y + z)")
    evidence = compared("p", 1 / gains.y, "p_d", reciprocal(gains.z))
    if gains.z:
        finding.record(WEAK_COMPETITION, below(gains.z, gains.y), evidence)
    else:
        finding.record(WEAK_COMPETITION, False, f"{evidence}, but Eager's (A4) needs a finite p_d")
