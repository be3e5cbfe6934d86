"""Which theorem applies to a Lur'e model, and what it says. Nothing is claimed that a theorem does not give."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems.bounds import Bounds, long_run_bounds
from ipmfast.analysis.theorems.equilibria import Balance, reciprocal
from ipmfast.analysis.theorems.shapes import Shape


@dataclass(frozen=True)
class Condition:
    holds: bool
    evidence: str


@dataclass
class Finding:
    verdict: str = "undecided"
    reason: str = ""
    theorem: str = ""
    conditions: dict[str, Condition] = field(default_factory=dict)
    bounds: Bounds | None = None
    input_to_state_stable: bool = False

    def test(self, name: str, holds: object, evidence: str) -> bool:
        self.conditions[name] = Condition(bool(holds), evidence)
        return bool(holds)

    def conclude(self, verdict: str, reason: str, theorem: str = "") -> Finding:
        self.verdict, self.reason, self.theorem = verdict, reason, theorem
        return self


def compared(left: str, a: float, right: str, b: float) -> str:
    sign = "<" if below(a, b) else ">" if below(b, a) else "ties with"
    digits = 6 if f"{a:.6g}" != f"{b:.6g}" else 11
    return f"{left} = {a:.{digits}g} {sign} {right + ' = ' if right else ''}{b:.{digits}g}"


def _signs(found: Finding, matrices: Matrices, shape: Shape) -> bool:
    full, states = matrices.discrete.mesh, matrices.discrete.definition.states
    faults = ["A has negative entries"] * bool(matrices.flows.min() < 0)
    vectors = {
        "b": matrices.b(full),
        "c": matrices.weights("y", full),
        "d": matrices.weights("z", full) * shape.competes,
    }
    for key, vector in (vectors | {"the immigration": matrices.immigrants(full)}).items():
        for state, axis, cut in zip(states, full.axes, full.slices, strict=True):
            if len(bad := axis.nodes[vector[cut] < 0]):
                sizes = f" from x = {bad[0]:.3g} to {bad[-1]:.3g}" * (state.kind != "number")
                faults.append(f"{key} is negative for {state.name}{sizes}" + ", against Eager's (A4)" * (key == "d"))
    return found.test("A, b, c, d non-negative", not faults, "; ".join(faults) or "none has a negative entry")


def _positivity(found: Finding, pattern: Pattern) -> bool:
    if pattern.tau is not None:
        evidence = f"c(A + bc)^tau is strictly positive, first at tau = {pattern.tau}"
    elif (never := ~pattern.reaches_y).any():
        evidence = f"{pattern.describe(never)} never add to y"
    else:
        evidence = "the life cycle is periodic, so there are always stages that add nothing to y at a given lag"
    found.test("P1", pattern.tau is not None, evidence)
    found.test("P2", pattern.p2, "asks that every stage adds to y in time, and that c.b > 0")
    found.test("P3", pattern.primitive, "asks that A + bc is primitive")
    return pattern.tau is not None


def _proportion(c: np.ndarray, d: np.ndarray) -> float | None:
    """The gamma for which d = gamma c."""
    ratio = float(d.sum() / c.sum())
    return ratio if np.allclose(d, ratio * c, rtol=1e-12, atol=0) else None


def judge(matrices: Matrices, balance: Balance | None, pattern: Pattern, shape: Shape, inflow: np.ndarray) -> Finding:
    """`inflow` holds the least and the greatest y, z and total that immigration alone would keep up."""
    found, r = Finding(), matrices.spectral_radius
    found.test("r(A) < 1", balance is not None, compared("r(A)", r, "", 1))
    signs, p1 = _signs(found, matrices, shape), _positivity(found, pattern)
    if balance is None:
        fate = "can grow without bound" if below(1, r) else "need not decline"
        return found.conclude(
            "undecided", f"The theorems need r(A) < 1. Here the population {fate} even with no recruits."
        )
    if not signs:
        return found.conclude(
            "undecided",
            f"The theorems do not cover this model: {found.conditions['A, b, c, d non-negative'].evidence}.",
        )
    gains = balance.gains * [not pattern.gain_is_zero, shape.competes, 1]
    p, (least, greatest), flaw = reciprocal(gains[0]), shape.g_range(), shape.irregularity()
    if least < 0:
        return found.conclude("undecided", "The theorems need f to be 0 or more, and it is negative for some y.")
    large, small = shape.greatest_g_infinity(), shape.least_g_zero()
    dies = found.test("sup g < p", below(greatest, p) and shape.vanishes_at_zero(), compared("sup g", greatest, "p", p))
    grows = found.test("inf g > p", below(p, least), compared("inf g", least, "p", p))
    n1 = found.test("N1", below(large, p) and not flaw, flaw or compared("greatest g at infinity", large, "p", p))
    n2 = found.test("N2", n1 and below(p, small), compared("least g at 0", small, "p", p) + ", but N1 fails" * (not n1))
    dies = dies or (p == np.inf and shape.vanishes_at_zero())
    if dies and not inflow[1, 2]:
        found.bounds = Bounds((0.0, 0.0), (0.0, 0.0))
    elif n1 or dies or (below(large, p) and shape.vanishes_at_zero()):
        found.bounds = long_run_bounds(shape, gains, inflow * [1, shape.competes, 1], n2 and p1)
    if grows:
        starts = "every start" if p1 else "a start of recruits, though P1 fails, so perhaps not from every start"
        return found.conclude(
            "divergence", f"The population grows without bound from {starts}.", "Rebarber 2012, 3.2; Townley 2012, 2.1"
        )
    if dies and p == np.inf:
        found.conclude(
            "extinction", "The gain is 0: recruits never add to y, so the population dies out from every start."
        )
    elif dies:
        found.conclude(
            "extinction",
            "The population dies out from every start.",
            "Rebarber 2012, 3.1; Townley 2012, 2.1; Eager 2016, 3.1",
        )
    elif n2 and p1:
        _stability(found, matrices, shape, gains)
    else:
        failed = next(key for key in ("N1", "N2", "P1") if not found.conditions[key].holds)
        bounded = " The population is bounded (Franco 2019, 4.4a)." * n1
        found.conclude(
            "undecided",
            f"No theorem gives the fate, since {failed} fails: {found.conditions[failed].evidence}.{bounded}",
        )
    return _with_immigration(found, inflow) if inflow[1, 2] else found


def _n3(shape: Shape, gains: np.ndarray, ratio: float) -> tuple[bool, str]:
    roots = shape.balances((gains[0], gains[1]), (0.0, 0.0))
    if len(roots) != 1:
        return False, f"f meets p y {len(roots)} times"
    return shape.in_sector(1 / gains[0], gains[0] * roots[0], ratio)


def _stability(found: Finding, matrices: Matrices, shape: Shape, gains: np.ndarray) -> None:
    full, p = matrices.discrete.mesh, 1 / gains[0]
    ratio = _proportion(matrices.weights("y", full), matrices.weights("z", full)) if shape.competes else 0.0
    attracts = "Every start that is not empty tends to the equilibrium"
    ranged = shape.u[0] < shape.u[1]
    constant = f"under constant u = {shape.values['u']:g}" if ranged else "under constant u"
    if ratio is not None:
        holds, evidence = _n3(shape, gains, ratio)
        found.test("N3", holds, f"{evidence}, at u = {shape.values['u']:g}" if ranged else evidence)
        if ranged:
            failures = [each.values["u"] for each in shape.at_each_u() if not _n3(each, gains, ratio)[0]]
            evidence = f"it fails at u = {failures[0]:.6g}" if failures else "at each constant u in the range"
            constant = constant if failures else "under any constant u in the range"
            found.test("N3 for every u", not failures, evidence)
        if holds:
            found.input_to_state_stable = True
            theorem = (
                "Eager 2016, 3.2, and Franco 2019, 5.3, since d is a multiple of c"
                if ratio
                else "Franco 2019, 5.2 and 5.3"
            )
            found.conclude(
                "equilibrium",
                f"{attracts} {constant}, and small forcing keeps it near (input-to-state stability).",
                theorem,
            )
            return
        failed = "N3"
    else:
        concave = found.test("f increasing and concave", shape.is_concave(), "Eager's (A5), for f = y g(y + z)")
        evidence = compared("p", p, "p_d", reciprocal(gains[1])) + ", but Eager's (A4) needs a finite p_d" * (
            not gains[1]
        )
        if found.test("p < p_d", gains[1] and below(gains[1], gains[0]), evidence) and concave:
            varying = " No theorem covers a varying u with competition, but the bounds do." * ranged
            found.conclude("equilibrium", f"{attracts} {constant}.{varying}", "Eager 2016, 3.3")
            return
        failed = "p < p_d" if concave else "f increasing and concave"
    reason = "The population stays bounded and away from 0. No theorem gives global stability, since "
    theorem = "Franco 2019, 4.4" + "; with competition, Eager 2016, section 4" * shape.competes
    found.conclude("persistence", f'{reason}"{failed}" fails: {found.conditions[failed].evidence}.', theorem)


def _with_immigration(found: Finding, inflow: np.ndarray) -> Finding:
    """The theorems name the fate without immigration; with it, the bounds say what is left."""
    if found.bounds is None:
        return found
    alone, (floor, ceiling) = f"Without immigration the verdict is {found.verdict}.", found.bounds.total
    if floor > 0 and ceiling - floor <= 1e-7 * ceiling:
        return found.conclude(
            "equilibrium",
            f"Every start tends to the equilibrium, since floor and ceiling meet. {alone}",
            "comparison with constant forcing",
        )
    if not inflow[0, 2] and found.verdict in ("equilibrium", "persistence"):
        found.reason += " That is without immigration; with it, the population stays within the bounds."
        return found
    if inflow[0, 2]:
        return found.conclude(
            "persistence",
            f"The population is bounded, and immigration keeps it away from 0. {alone}",
            "Franco 2019, 2.3 and 4.4a",
        )
    return found.conclude("undecided", f"The population is bounded, and its fate depends on the immigration. {alone}")
