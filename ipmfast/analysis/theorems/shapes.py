"""What the theorems ask of the recruitment f: exactly for the named laws, and from samples for any other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmfast.analysis.algebra.spectra import below
from ipmfast.definition.laws import Law, Y, Z, named_law
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import ONE, Expr, node, rewrite

Range = tuple[float, float]
SAMPLES = np.unique(np.r_[np.logspace(-100, 100, 801), np.logspace(-9, 15, 4801)])


@dataclass(frozen=True)
class PlainLaw:
    """f = y g(y + z) for a named g, with u worked into its arguments. These may be arrays."""

    kind: str
    a: Any
    k: Any

    @classmethod
    def of(cls, law: Law, values: Values) -> PlainLaw:
        a, k, u = (
            np.asarray(value, dtype=float) for value in (evaluate(law.a, values), evaluate(law.k, values), values["u"])
        )
        a, crowding = a * u if law.scales else a, u if law.crowds else np.float64(1)
        with np.errstate(all="ignore"):
            if law.kind == "power":
                return cls(law.kind, a * crowding**-k, k)
            # Beverton-Holt is kept as a / (1 + k s), which also covers no crowding at all.
            forms = {"beverton_holt": (a / k, crowding / k), "ricker": (a, k * crowding), "constant": (a, 0 * k)}
        return cls(law.kind, *forms[law.kind])

    @property
    def g_zero(self) -> Any:
        return np.where((self.kind == "power") & (self.k > 0) & (self.a > 0), np.inf, self.a)

    @property
    def g_infinity(self) -> Any:
        return np.where(self.k > 0, 0.0, self.a)

    def inverse(self, p: Any) -> Any:
        """The s at which g is p; NaN if there is none."""
        with np.errstate(all="ignore"):
            ratio = self.a / p
            s = (
                ratio ** (1 / self.k)
                if self.kind == "power"
                else (np.log(ratio) if self.kind == "ricker" else ratio - 1) / self.k
            )
        return np.where((s > 0) & (s < np.inf) & (self.k > 0), s, np.nan)

    def log_slope(self, s: Any) -> Any:
        """g'(s) / g(s)."""
        return -self.k / (s if self.kind == "power" else 1 + self.k * s if self.kind == "beverton_holt" else 1)


def _without_cancellation(part: Expr) -> Expr:
    """1 - exp(a) and log(1 + a) lose all their digits for small a, which is where g at 0 is found."""
    if part.op == "-" and part.args[0] is ONE and part.args[1].op == "exp":
        return -node("expm1", *part.args[1].args)
    if part.op == "-" and part.args[1] is ONE and part.args[0].op == "exp":
        return node("expm1", *part.args[0].args)
    if part.op == "log" and (inner := part.args[0]).op == "+" and ONE in inner.args:
        return node("log1p", inner.args[inner.args[0] is ONE])
    return part


class Shape:
    """A user's f, sampled at y from 1e-100 to 1e100, 200 to a decade between 1e-9 and 1e15."""

    exact = False

    def __init__(self, discrete: Discretisation, values: Values, u: Range, competes: bool) -> None:
        """The nominal u is in `values`. Unless `competes`, z is 0."""
        assert discrete.definition.recruitment is not None
        self.recruitment, self.values, self.u = discrete.definition.recruitment, values, u
        self.competes = competes and Z.value in self.recruitment.f.names
        self._discrete = discrete
        self._formula = rewrite(self.recruitment.f, _without_cancellation)

    def f(self, y: Any, z: Any = 0.0, u: Any = None) -> Any:
        given = {**self.values, Y.value: y, Z.value: z, "u": self.values["u"] if u is None else u}
        return evaluate(self._formula, given) + np.zeros(np.broadcast_shapes(np.shape(y), np.shape(z), np.shape(u)))

    def envelope(self, y: np.ndarray, z: Range) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest f at each y, over the ranges of u and z. An extreme between samples is sought out."""
        zs = np.unique(np.r_[z, np.linspace(*z, 9), np.logspace(-6, 12, 19).clip(*z)] if self.competes else [0.0])
        grids, sides = (np.array(self._each_u()), zs), []
        first = self.f(y, zs[:, None], grids[0][:, None, None]).reshape(-1, len(y))
        for sign in (-1, 1):
            found = np.nan_to_num(sign * first, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
            # `at` holds a place in each grid, which may fall between its points.
            best, at = found.max(axis=0), np.array(np.divmod(found.argmax(axis=0), len(zs)), dtype=float)
            for halving, axis, side in itertools.product(range(1, 15), (0, 1), (-1, 1)):
                if len(grids[axis]) > 1:
                    tried = at.copy()
                    tried[axis] += side / 2**halving
                    u, there = (np.interp(i, np.arange(len(grid)), grid) for i, grid in zip(tried, grids, strict=True))
                    better = (found := sign * self.f(y, there, u)) > best
                    best, at = np.where(better, found, best), np.where(better, tried, at)
            sides.append(np.where(np.isnan(first).all(axis=0), np.nan, sign * best))
        return sides[0], sides[1]

    def turning_points(self) -> list[float]:
        return []

    def at_each_u(self) -> Iterator[Shape]:
        """With u held at values all over its range."""
        for u in self._each_u():
            yield shape_of(self._discrete, {**self.values, "u": u}, None, self.competes)

    def _limit(self, u: float, far: float, near: float) -> float:
        """Of g = f/y. `near` serves where the formula breaks down at `far`."""
        for y in (far, near):
            inner, outer = self.f(np.array([y**0.8, y]), 0.0, u) / [y**0.8, y]
            if 0 < outer < np.inf:
                return float(outer if abs(np.log(outer / inner)) < 1e-3 else np.inf if outer > inner else 0.0)
        return float(np.nan_to_num(outer, posinf=np.inf))

    def g_zero(self, u: float) -> float:
        return self._limit(u, 1e-100, 1e-8)

    def g_infinity(self, u: float) -> float:
        return self._limit(u, 1e100, 1e15)

    def _each_u(self) -> list[float]:
        return np.unique([*np.linspace(*self.u, 33), self.values["u"]]).tolist()

    def least_g_zero(self) -> float:
        return min(map(self.g_zero, self._each_u()))

    def greatest_g_infinity(self) -> float:
        """Or at the last sample, since a g that is still falling there may never get below p."""
        last = self.envelope(np.array([1e100]), (0.0, 1e100))[1][0] / 1e100
        return max(*map(self.g_infinity, self._each_u()), float(last) if last > 1e-15 else 0.0)

    def g_range(self) -> Range:
        """The infimum and supremum of g over all y, z and u."""
        low, high = (side / SAMPLES for side in self.envelope(SAMPLES, (0.0, 1e100)))
        limits = [limit(u) for u in self._each_u() for limit in (self.g_zero, self.g_infinity)]
        return min(float(np.nanmin(low)), *limits), max(float(np.nanmax(high)), *limits)

    def vanishes_at_zero(self) -> bool:
        return bool(self.envelope(np.array([0.0, 1e-300]), (0.0, 1e100))[1].max() < 1e-6) and not self.f(0.0)

    def irregularity(self) -> str | None:
        """Why f is not continuous, and positive for y > 0; None if it is."""
        low, high = self.envelope(SAMPLES, (0.0, 0.0))
        if not np.isfinite(high[SAMPLES <= 1]).all() or high[0] > 1e3 * high[SAMPLES.searchsorted(1e-50)] > 0:
            return "f is not finite near y = 0"
        positive = np.flatnonzero(low > 0)
        inner = (SAMPLES > 1e-8) & (low <= 0)
        if len(positive) and low[positive[-1]] < 1e-100:  # what follows has underflowed
            inner[positive[-1] :] = False
        return f"f is {low[inner][0]:.3g} at y = {SAMPLES[inner][0]:.3g}" if inner.any() else None

    def in_sector(self, p: float, y: float, ratio: float) -> tuple[bool, str]:
        """N3 at the nominal u, with z = ratio y."""
        points = np.r_[SAMPLES[(1e-6 * y < SAMPLES) & (np.abs(SAMPLES / y - 1) > 1e-5)], y * (1 - 1e-5), y * (1 + 1e-5)]
        slopes = np.abs(self.f(points, ratio * points) - p * y) / np.abs(points - y)
        small = SAMPLES[(SAMPLES > 1e-8) & (1e-6 * y >= SAMPLES)]
        holds = np.nanmax(slopes) < p * (1 - 1e-8) and bool((self.f(small, ratio * small) > p * small).all())
        return bool(holds), f"|f(y) - p y*| / |y - y*| is at most {np.nanmax(slopes) / p:.6g} p"

    def is_concave(self) -> bool:
        """Eager's (A5): f = y g(y + z), with g falling to 0 and f rising and concave in y."""
        if self.recruitment.establishment is None or self.g_infinity(self.values["u"]) > 0:
            return False
        y = np.logspace(-4, 10, 561)
        f = self.f(y, np.r_[0, np.logspace(-3, 9, 13)][:, None])
        slopes, noise = np.diff(f) / np.diff(y), 1e-12 * f[:, 1:] / y[1:]
        return bool(
            (np.diff(f[0] / y) <= noise[0]).all()
            and (slopes >= -noise).all()
            and (np.diff(slopes) <= noise[:, 1:]).all()
        )

    def slopes(self, y: float, z: float) -> tuple[float, float]:
        """The derivatives of f by y and by z."""
        dy, dz = 1e-5 * y or 1e-9, 1e-5 * (abs(z) or y) or 1e-9
        low_y, low_z = max(y - dy, 0), z - dz if z else 0
        by_y = (self.f(y + dy, z) - self.f(low_y, z)) / (y + dy - low_y)
        return float(by_y), float((self.f(y, z + dz) - self.f(y, low_z)) / (z + dz - low_z))

    def balances(self, gains: Range, offsets: Range) -> list[float]:
        """Each positive number of recruits F for which F = f(y, z), where (y, z) = gains F + offsets; in rising
        order."""
        from scipy.optimize import brentq

        def surplus(recruits: Any) -> Any:
            return self.f(gains[0] * recruits + offsets[0], gains[1] * recruits + offsets[1]) / recruits - 1

        signs = surplus(SAMPLES)
        clear = np.flatnonzero(np.isfinite(signs) & (np.abs(signs) > 1e-12) & ((SAMPLES > 1e-8) | (signs != -1)))
        crossings = [(a, b) for a, b in zip(clear, clear[1:], strict=False) if signs[a] * signs[b] < 0]
        found = [brentq(surplus, SAMPLES[a], SAMPLES[b], xtol=1e-300, rtol=1e-15) for a, b in crossings[:20]]
        return [float(root) for root in found if abs(surplus(root)) < 1e-6]


class NamedShape(Shape):
    exact = True

    def __init__(self, law: Law, *args: Any) -> None:
        super().__init__(*args)
        self.law, self.plain = law, PlainLaw.of(law, self.values)

    def _at(self, u: float) -> PlainLaw:
        return PlainLaw.of(self.law, {**self.values, "u": u})

    def _each_u(self) -> list[float]:
        return list(self.u)

    def g_zero(self, u: float) -> float:
        return float(self._at(u).g_zero)

    def g_infinity(self, u: float) -> float:
        return float(self._at(u).g_infinity)

    def greatest_g_infinity(self) -> float:
        return max(map(self.g_infinity, self.u))

    def g_range(self) -> Range:
        return min(map(self.g_infinity, self.u)), max(map(self.g_zero, self.u))

    def envelope(self, y: np.ndarray, z: Range) -> tuple[np.ndarray, np.ndarray]:
        """f falls with z, and has at most one peak in u."""
        z, us = z if self.competes else (0.0, 0.0), np.array(self.u)[:, None]
        high = self.f(y, z[0], us).max(axis=0)
        if self.law.kind == "ricker" and self.law.scales and self.law.crowds:
            with np.errstate(all="ignore"):
                high = np.fmax(high, self.f(y, z[0], (1 / self._at(1).k / (y + z[0])).clip(*self.u)))
        return self.f(y, z[1], us).min(axis=0), high

    def turning_points(self) -> list[float]:
        return [float(1 / k) for u in self.u if self.law.kind == "ricker" and (k := self._at(u).k) > 0]

    def vanishes_at_zero(self) -> bool:
        return self.law.kind != "power" or bool(self.plain.k < 1)

    def irregularity(self) -> str | None:
        if not self.vanishes_at_zero():
            return "a power law with k of 1 or more is not continuous at y = 0"
        return None if self.least_g_zero() > 0 else "f is 0" + " at u = 0" * (self.u[0] == 0)

    def in_sector(self, p: float, y: float, ratio: float) -> tuple[bool, str]:
        if self.law.kind != "ricker":
            return True, "f is increasing and concave"
        bound = math.exp(2) * p
        return below(self.plain.a, bound), f"Ricker's a = {self.plain.a:.6g} against e^2 p = {bound:.6g}"

    def is_concave(self) -> bool:
        return self.law.kind in ("beverton_holt", "power") and bool(self.plain.k > 0) and self.vanishes_at_zero()

    def slopes(self, y: float, z: float) -> tuple[float, float]:
        if y == 0:
            return float(self.plain.g_zero) if z == 0 else float(self.f(1e-100, z) * 1e100), 0.0
        by_z = float(self.f(y, z) * self.plain.log_slope(y + z))
        return float(self.f(y, z)) / y + by_z, by_z

    def balances(self, gains: Range, offsets: Range) -> list[float]:
        if any(offsets):
            return super().balances(gains, offsets)
        recruits = self.plain.inverse(1 / gains[0]) / sum(gains) if gains[0] > 0 and sum(gains) > 0 else np.nan
        return [float(recruits)] if recruits > 0 else []


def shape_of(discrete: Discretisation, values: Values, u: Range | None = None, competes: bool = True) -> Shape:
    recruitment = discrete.definition.recruitment
    assert recruitment is not None
    law = named_law(recruitment.establishment, recruitment.placement, values)
    if law and u and u[0] < u[1] and recruitment.establishment and "u" in recruitment.establishment.names:
        law = None  # its extremes need not lie at the ends of u
    args = discrete, values, u or (values["u"], values["u"]), competes
    return NamedShape(law, *args) if law else Shape(*args)
