"""Which theorem applies to a Lur'e model, and what it says. Nothing is claimed that a theorem does not give."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems import assumptions
from ipmfast.analysis.theorems.assumptions import CONCAVE, N3_THROUGHOUT, NON_NEGATIVE, WEAK_COMPETITION
from ipmfast.analysis.theorems.bounds import Bounds, long_run_bounds
from ipmfast.analysis.theorems.condition import compared
from ipmfast.analysis.theorems.equilibria import Balance, reciprocal
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.measures import Inflow, Measures
from ipmfast.analysis.theorems.sampled_shape import Shape

PROPORTIONAL = 1e-12  # d is a multiple of c if they differ by no more than this, relatively, which is rounding
BOUNDS_MEET = 1e-7  # relative gap between floor and ceiling; it is wider than the margins that they are given

_ATTRACTS = "Every start that is not empty tends to the equilibrium"


def judge(matrices: Matrices, balance: Balance | None, pattern: Pattern, shape: Shape, inflow: Inflow) -> Finding:
    """The verdict on x' = Ax + b f(u, y, z) + v. `balance` is None if r(A) is not below 1."""
    finding = Finding()
    spectral_radius = matrices.spectral_radius
    finding.record("r(A) < 1", balance is not None, compared("r(A)", spectral_radius, "", 1))
    assumptions.record_signs(finding, matrices, shape.competes)
    assumptions.record_positivity(finding, pattern)
    if balance is None:
        fate = "can grow without bound" if below(1, spectral_radius) else "need not decline"
        finding.conclude("undecided", f"The theorems need r(A) < 1. Here the population {fate} even with no recruits.")
    elif not finding.holds(NON_NEGATIVE):
        finding.conclude("undecided", f"The theorems do not cover this model: {finding.evidence(NON_NEGATIVE)}.")
    else:
        gains = balance.gains
        if pattern.gain_is_zero:
            gains = replace(gains, y=0.0)
        if not shape.competes:
            gains = replace(gains, z=0.0)
            inflow = inflow.without_competition()
        _judge_recruitment(finding, matrices, shape, gains, inflow)
    return finding


def _judge_recruitment(finding: Finding, matrices: Matrices, shape: Shape, gains: Measures, inflow: Inflow) -> None:
    """With the linear part in order, the fate depends on how g = f/y lies against the stability radius p."""
    least_g, greatest_g = shape.g_range()
    if least_g < 0:
        finding.conclude("undecided", "The theorems need f to be 0 or more, and it is negative for some y.")
        return

    p = reciprocal(gains.y)
    g_infinity = shape.greatest_g_infinity()
    always_below = below(greatest_g, p) and shape.vanishes_at_zero()
    always_above = below(p, least_g)
    finding.record("sup g < p", always_below, compared("sup g", greatest_g, "p", p))
    finding.record("inf g > p", always_above, compared("inf g", least_g, "p", p))
    assumptions.record_n1(finding, shape, g_infinity, p)
    assumptions.record_n2(finding, shape, p)

    dies_out = always_below or (p == np.inf and shape.vanishes_at_zero())
    persists = finding.holds("N2") and finding.holds("P1")
    has_immigration = inflow.greatest.total != 0
    if dies_out and not has_immigration:
        finding.bounds = Bounds(y=(0.0, 0.0), total=(0.0, 0.0))
    elif dies_out or finding.holds("N1") or (below(g_infinity, p) and shape.vanishes_at_zero()):
        finding.bounds = long_run_bounds(shape, gains, inflow, persists)

    if always_above:
        _conclude_divergence(finding)
        return
    if dies_out:
        _conclude_extinction(finding, p)
    elif persists:
        _judge_stability(finding, matrices, shape, gains)
    else:
        _conclude_undecided(finding)
    if has_immigration:
        _allow_for_immigration(finding, inflow)


def _conclude_divergence(finding: Finding) -> None:
    starts = "every start"
    if not finding.holds("P1"):
        starts = "a start of recruits, though P1 fails, so perhaps not from every start"
    reason = f"The population grows without bound from {starts}."
    finding.conclude("divergence", reason, "Rebarber 2012, 3.2; Townley 2012, 2.1")


def _conclude_extinction(finding: Finding, p: float) -> None:
    if p == np.inf:
        reason = "The gain is 0: recruits never add to y, so the population dies out from every start."
        finding.conclude("extinction", reason)
    else:
        reason = "The population dies out from every start."
        finding.conclude("extinction", reason, "Rebarber 2012, 3.1; Townley 2012, 2.1; Eager 2016, 3.1")


def _conclude_undecided(finding: Finding) -> None:
    failed = finding.failures_among("N1", "N2", "P1")[0]
    reason = f"No theorem gives the fate, since {failed} fails: {finding.evidence(failed)}."
    if finding.holds("N1"):
        reason += " The population is bounded (Franco 2019, 4.4a)."
    finding.conclude("undecided", reason)


def _judge_stability(finding: Finding, matrices: Matrices, shape: Shape, gains: Measures) -> None:
    """For a population that persists: whether a theorem also makes its equilibrium attract every start."""
    z_per_y = _z_per_y(matrices) if shape.competes else 0.0
    if z_per_y is None:
        _judge_by_concavity(finding, shape, gains)
    else:
        _judge_by_sector(finding, shape, gains, z_per_y)


def _z_per_y(matrices: Matrices) -> float | None:
    """The gamma for which d = gamma c, if there is one. f is then a function of y alone."""
    full = matrices.discrete.mesh
    c = matrices.weights("y", full)
    d = matrices.weights("z", full)
    gamma = float(d.sum() / c.sum())
    return gamma if np.allclose(d, gamma * c, rtol=PROPORTIONAL, atol=0) else None


def _judge_by_sector(finding: Finding, shape: Shape, gains: Measures, z_per_y: float) -> None:
    assumptions.record_n3(finding, shape, gains, z_per_y)
    if not finding.holds("N3"):
        _conclude_persistence(finding, shape, failed="N3")
        return
    if shape.u_varies and finding.holds(N3_THROUGHOUT):
        forcing = "under any constant u in the range"
    else:
        forcing = _under_nominal_u(shape)
    reason = f"{_ATTRACTS} {forcing}, and small forcing keeps it near (input-to-state stability)."
    if z_per_y:
        theorem = "Eager 2016, 3.2, and Franco 2019, 5.3, since d is a multiple of c"
    else:
        theorem = "Franco 2019, 5.2 and 5.3"
    finding.input_to_state_stable = True
    finding.conclude("equilibrium", reason, theorem)


def _judge_by_concavity(finding: Finding, shape: Shape, gains: Measures) -> None:
    assumptions.record_competition(finding, shape, gains)
    failures = finding.failures_among(CONCAVE, WEAK_COMPETITION)
    if failures:
        _conclude_persistence(finding, shape, failed=failures[0])
        return
    reason = f"{_ATTRACTS} {_under_nominal_u(shape)}."
    if shape.u_varies:
        reason += " No theorem covers a varying u with competition, but the bounds do."
    finding.conclude("equilibrium", reason, "Eager 2016, 3.3")


def _under_nominal_u(shape: Shape) -> str:
    return f"under constant u = {shape.nominal_u:g}" if shape.u_varies else "under constant u"


def _conclude_persistence(finding: Finding, shape: Shape, failed: str) -> None:
    reason = (
        "The population stays bounded and away from 0. No theorem gives global stability, since "
        f'"{failed}" fails: {finding.evidence(failed)}.'
    )
    theorem = "Franco 2019, 4.4"
    if shape.competes:
        theorem += "; with competition, Eager 2016, section 4"
    finding.conclude("persistence", reason, theorem)


def bounds_meet(finding: Finding) -> bool:
    """Whether the floor and the ceiling leave the population a single positive total."""
    if finding.bounds is None:
        return False
    floor, ceiling = finding.bounds.total
    return floor > 0 and ceiling - floor <= BOUNDS_MEET * ceiling


def _allow_for_immigration(finding: Finding, inflow: Inflow) -> None:
    """The theorems name the fate without immigration; with it, the bounds say what is left."""
    if finding.bounds is None:
        return
    otherwise = f"Without immigration the verdict is {finding.verdict}."
    if bounds_meet(finding):
        reason = f"Every start tends to the equilibrium, since floor and ceiling meet. {otherwise}"
        finding.conclude("equilibrium", reason, "comparison with constant forcing")
    elif inflow.least.total:
        reason = f"The population is bounded, and immigration keeps it away from 0. {otherwise}"
        finding.conclude("persistence", reason, "Franco 2019, 2.3 and 4.4a")
    elif finding.verdict in ("equilibrium", "persistence"):
        finding.reason += " That is without immigration; with it, the population stays within the bounds."
    else:
        reason = f"The population is bounded, and its fate depends on the immigration. {otherwise}"
        finding.conclude("undecided", reason)
