"""What the theorems ask of a recruitment f, answered from samples. Throughout, g = f/y."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.theorems.condition import Condition
from ipmfast.analysis.theorems.measures import Measures, Numbers
from ipmfast.analysis.theorems.rounding import Rounding
from ipmfast.analysis.theorems.samples import HUGE, SAMPLES, TINY, U_SAMPLES, greatest_over_grid, z_samples
from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.forcing.reach import Ends
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import ONE, Expr, node, rewrite

ANY_Z = (0.0, HUGE)
NO_Z = (0.0, 0.0)

# A formula may lose its digits below SMALL_Y, or overflow above LARGE_Y, with no fault in the f that it stands for.
SMALL_Y = 1e-8
LARGE_Y = 1e15

LEVELLED = 1e-3  # g has reached a limit if its logarithm changes by less than this from y^0.8 to y
NEGLIGIBLE_G = 1e-15  # a smaller g at HUGE counts as 0
VANISHED_G = 1e-50  # no rounding of a g that levels off leaves so little at HUGE
NEGLIGIBLE_F = 1e-6  # a smaller f next to y = 0 counts as 0
BLOW_UP = 1e3  # an f that grows by this factor from y = 1e-50 down to TINY counts as unbounded

# In the test of N3, the slope of the chord from the equilibrium y* is 0/0 at y*, and tends to p as y tends to 0.
NEAR_EQUILIBRIUM = 1e-5  # so no sample is taken closer than this to y*, relatively
NEAR_ZERO = 1e-6  # and below this share of y*, f is compared with p y instead
SECTOR_MARGIN = 1e-8  # the inequality is strict, and must hold by more than rounding

ROUNDING = 1e-12  # a relative difference in f that is smaller than this has no trustworthy sign
NOISE_IN_SLOPE = 200  # times that in f: for a difference of two slopes, each over 6% of y
RELATIVE_STEP = 1e-5  # of a central difference: about the cube root of the precision, where its error is least
SLOPE_ACCURACY = 1e-7  # for which that step is lengthened where f is noisy,
LONGEST_STEP = 5e-3  # as far as this
STEP_AT_ZERO = 1e-9  # where a relative step would be 0

MOST_ROOTS = 20  # bounds the work on an f that keeps oscillating
ROOT_RESIDUAL = 1e-6  # a change of sign that leaves more than this is a jump in f, not a root


class Envelope(NamedTuple):
    """The least and the greatest f at each y."""

    low: np.ndarray
    high: np.ndarray


class Slopes(NamedTuple):
    """The derivatives of f."""

    by_y: float
    by_z: float


class Shape:
    """Any recruitment f(u, y, z), sampled at the values of y in SAMPLES.

    Attributes
    ----------
    values
        The parameters, with the nominal u.
    u
        The range of u. Its ends are equal if u is fixed.
    competes
        Whether z matters. If not, it is taken to be 0.
    exact
        Whether the answers are proved, and not sampled.
    """

    exact = False

    def __init__(self, discrete: Discretisation, values: Values, u: Ends, competes: bool) -> None:
        assert discrete.definition.recruitment is not None
        self.discrete = discrete
        self.recruitment = discrete.definition.recruitment
        self.values = values
        self.u = u
        self.competes = competes and Z.value in self.recruitment.f.names
        self._formula = rewrite(self.recruitment.f, _without_cancellation)
        self._roundings: dict[tuple[float, float], Rounding] = {}

    @property
    def nominal_u(self) -> float:
        return self.values["u"]

    @property
    def u_varies(self) -> bool:
        low, high = self.u
        return low < high

    def u_samples(self) -> list[float]:
        """The values that stand for the whole range of u."""
        return np.unique([*np.linspace(*self.u, U_SAMPLES), self.nominal_u]).tolist()

    def f(self, y: Numbers, z: Numbers = 0.0, u: Numbers | None = None) -> np.ndarray:
        """The recruits, at the nominal u unless one is given. The arguments broadcast, even those that f ignores.

        Where the formula has lost its digits, f is continued from where it has not.
        """
        if u is None:
            u = self.nominal_u
        if self.exact:
            return self._as_written(y, z, u)
        rounding = self._rounding(self.nominal_u)
        factor: Numbers = 1.0
        for end, further_in in ((rounding.low, np.maximum), (rounding.high, np.minimum)):
            if end and not np.isnan(end.limit):
                sound_y = np.where(y == 0, 0.0, further_in(y, end.y))
                with np.errstate(all="ignore"):
                    factor = factor * np.where(y == 0, 1.0, (y / sound_y) ** (1 + end.power))
                y = sound_y
        with np.errstate(all="ignore"):
            return self._as_written(y, z, u) * factor

    def _rounding(self, u: float, z: float = 0.0) -> Rounding:
        if (u, z) not in self._roundings:
            rounding = Rounding(lambda y: self._as_written(y, z, u))
            if any(part.op == "floor" and Y.value in part.names for part in self._formula.order):
                rounding.low = None  # its steps are meant
            self._roundings[u, z] = rounding
        return self._roundings[u, z]

    def _as_written(self, y: Numbers, z: Numbers, u: Numbers) -> np.ndarray:
        recruits = evaluate(self._formula, {**self.values, Y.value: y, Z.value: z, "u": u})
        return recruits + np.zeros(np.broadcast_shapes(np.shape(y), np.shape(z), np.shape(u)))

    def envelope(self, y: np.ndarray, z: Ends) -> Envelope:
        """The least and greatest f at each y, over the ranges of u and z. An extreme between samples is sought out."""
        us = np.array(self.u_samples())
        zs = z_samples(z) if self.competes else np.zeros(1)
        on_grid = self.f(y, zs[:, None], us[:, None, None])
        low = -greatest_over_grid(lambda u, z: -self.f(y, z, u), -on_grid, us, zs)
        high = greatest_over_grid(lambda u, z: self.f(y, z, u), on_grid, us, zs)
        return Envelope(low, high)

    def turning_points(self) -> list[float]:
        """The values of y at which f is known to peak."""
        return []

    def g_zero(self, u: float) -> float:
        """The limit of g as y tends to 0. Raises InputError if it cannot be found."""
        return self._g_zero_among(u, z=0.0)

    def _g_zero_among(self, u: float, z: float) -> float:
        end = self._rounding(u, z).low
        if end is None:
            return self._limit_of_g(u, z, far=TINY, near=SMALL_Y)
        if np.isnan(end.limit):
            raise self.discrete.fault(
                "the share of offspring that become recruits at low density, g at 0, cannot be found: f loses its "
                "digits near y = 0 before f/y settles. Write it without a difference of nearly equal numbers, as "
                "with expm1 and log1p; or if it rises in steps on purpose, with floor."
            )
        return end.limit

    def g_infinity(self, u: float) -> float:
        """The limit of g as y grows without bound; NaN if it cannot be found."""
        end = self._rounding(u).high
        if end is None:
            return self._limit_of_g(u, 0.0, far=HUGE, near=LARGE_Y)
        if np.isnan(end.limit) and 0 < self._as_written(HUGE, 0.0, u) / HUGE < VANISHED_G:
            return 0.0  # f keeps wavering, but within bounds
        return end.limit

    def _limit_of_g(self, u: float, z: float, far: float, near: float) -> float:
        """Judged from the trend of g on the way to y = `far`. `near` serves where the formula fails there."""
        for y in (far, near):
            points = np.array([y**0.8, y])
            on_the_way, at_the_end = self._as_written(points, z, u) / points
            if 0 < at_the_end < np.inf:
                if abs(np.log(at_the_end / on_the_way)) < LEVELLED:
                    return float(at_the_end)
                return np.inf if at_the_end > on_the_way else 0.0
        return float(np.nan_to_num(at_the_end, posinf=np.inf))

    def least_g_zero(self) -> float:
        """Over the range of u."""
        return min(self.g_zero(u) for u in self.u_samples())

    def greatest_g_infinity(self) -> float:
        """Over the range of u. The last sample counts too, since a g still falling there may never get below p."""
        (last_f,) = self.envelope(np.array([HUGE]), ANY_Z).high
        last_g = float(last_f / HUGE)
        limits = [self.g_infinity(u) for u in self.u_samples()]
        return float(np.max([*limits, last_g if last_g > NEGLIGIBLE_G else 0.0]))

    def g_range(self) -> Ends:
        """The infimum and supremum of g over all y, z and u."""
        envelope = self.envelope(SAMPLES, ANY_Z)
        least_sampled = float(np.nanmin(envelope.low / SAMPLES))
        greatest_sampled = float(np.nanmax(envelope.high / SAMPLES))
        limits = []
        for u in self.u_samples():
            limits += [self.g_zero(u), self.g_infinity(u)]
        if np.isnan(limits).any():
            return min(least_sampled, 0.0), np.inf
        return min(least_sampled, *limits), max(greatest_sampled, *limits)

    def vanishes_at_zero(self) -> bool:
        """Whether f is 0 at y = 0, and tends to 0 there."""
        next_to_zero = self.envelope(np.array([0.0, 1e-300]), ANY_Z).high
        return bool(next_to_zero.max() < NEGLIGIBLE_F and self.f(0.0) == 0)

    def irregularity(self) -> str | None:
        """Why f is not continuous, and positive for y > 0; None if it is."""
        low, high = self.envelope(SAMPLES, NO_Z)
        halfway_to_tiny = high[SAMPLES.searchsorted(1e-50)]
        blows_up = halfway_to_tiny > 0 and high[0] > BLOW_UP * halfway_to_tiny
        if blows_up or not np.isfinite(high[SAMPLES <= 1]).all():
            return "f is not finite near y = 0"
        not_positive = (SAMPLES > SMALL_Y) & (low <= 0)
        positive = np.flatnonzero(low > 0)
        if len(positive) and low[positive[-1]] < TINY:  # what follows has underflowed
            not_positive[positive[-1] :] = False
        if not not_positive.any():
            return None
        first = np.argmax(not_positive)
        return f"f is {low[first]:.3g} at y = {SAMPLES[first]:.3g}"

    def in_sector(self, p: float, y_star: float, z_per_y: float) -> Condition:
        """N3 at the nominal u: |f(y) - p y*| < p |y - y*|, where y* is the equilibrium and z is a multiple of y."""
        near_zero = NEAR_ZERO * y_star >= SAMPLES
        apart = np.abs(SAMPLES / y_star - 1) > NEAR_EQUILIBRIUM
        closest = [y_star * (1 - NEAR_EQUILIBRIUM), y_star * (1 + NEAR_EQUILIBRIUM)]
        y = np.concatenate([SAMPLES[apart & ~near_zero], closest])
        steepest = np.nanmax(np.abs(self.f(y, z_per_y * y) - p * y_star) / np.abs(y - y_star))
        small = SAMPLES[near_zero & (SAMPLES > SMALL_Y)]
        holds = steepest < p * (1 - SECTOR_MARGIN) and (self.f(small, z_per_y * small) > p * small).all()
        return Condition(bool(holds), f"|f(y) - p y*| / |y - y*| is at most {steepest / p:.6g} p")

    def is_concave(self) -> bool:
        """Eager's (A5): f = y g(y + z), with g falling to 0 and f rising and concave in y."""
        if self.recruitment.establishment is None or not self.g_infinity(self.nominal_u) <= 0:
            return False
        y = np.logspace(-4, 10, 561)
        z = np.concatenate([[0.0], np.logspace(-3, 9, 13)])
        f = self.f(y, z[:, None])  # a row for each z, starting with z = 0
        slopes = np.diff(f) / np.diff(y)
        measured = NOISE_IN_SLOPE * self._rounding(self.nominal_u).noise_at(y[1:])
        noise = np.maximum(ROUNDING, measured) * f[:, 1:] / y[1:]
        g_falls = (np.diff(f[0] / y) <= noise[0]).all()
        f_rises = (slopes >= -noise).all()
        f_bends_down = (np.diff(slopes) <= noise[:, 1:]).all()
        return bool(g_falls and f_rises and f_bends_down)

    def slopes(self, y: float, z: float) -> Slopes:
        """At the nominal u, by central differences; by a forward one where z is 0."""
        if y == 0:
            return self._slopes_without_offspring(z)
        noise = self._rounding(self.nominal_u).noise_at(y)
        step = float(np.clip(noise / SLOPE_ACCURACY, RELATIVE_STEP, LONGEST_STEP))
        high_y = y + step * y
        low_y = y - step * y
        by_y = (self.f(high_y, z) - self.f(low_y, z)) / (high_y - low_y)

        scale_of_z = abs(z) if z else y
        dz = step * scale_of_z
        low_z = z - dz if z else 0
        by_z = (self.f(y, z + dz) - self.f(y, low_z)) / (z + dz - low_z)
        return Slopes(float(by_y), float(by_z))

    def _slopes_without_offspring(self, z: float) -> Slopes:
        """By forward differences, unless g has a finite limit: that is then the slope in y."""
        at_zero = self.f(0.0, z)
        by_y = self._g_zero_among(self.nominal_u, z) if at_zero == 0 else np.inf
        if by_y == np.inf:
            by_y = float(self.f(STEP_AT_ZERO, z) - at_zero) / STEP_AT_ZERO
        dz = RELATIVE_STEP * abs(z) or STEP_AT_ZERO
        return Slopes(by_y, float(self.f(0.0, z + dz) - at_zero) / dz)

    def steady_recruits(self, gains: Measures, immigrants: Measures) -> list[float]:
        """Each positive number of recruits F that renews itself, in rising order.

        That is F = f(y, z) at the nominal u, where y and z are F times the gains plus what immigration keeps up.
        """
        from scipy.optimize import brentq

        def surplus(recruits: Numbers) -> np.ndarray:
            y = gains.y * recruits + immigrants.y
            z = gains.z * recruits + immigrants.z
            return self.f(y, z) / recruits - 1

        sampled = surplus(SAMPLES)
        rounded_to_nothing = (SAMPLES <= SMALL_Y) & (sampled == -1)
        has_sign = np.isfinite(sampled) & (np.abs(sampled) > ROUNDING) & ~rounded_to_nothing
        brackets = [
            (SAMPLES[left], SAMPLES[right])
            for left, right in itertools.pairwise(np.flatnonzero(has_sign))
            if sampled[left] * sampled[right] < 0
        ]
        # To full relative precision, however small the root.
        roots = [brentq(surplus, low, high, xtol=1e-300, rtol=1e-15) for low, high in brackets[:MOST_ROOTS]]
        return [float(root) for root in roots if abs(surplus(root)) < ROOT_RESIDUAL]


def _without_cancellation(part: Expr) -> Expr:
    """1 - exp(a), 1 - b^a and log(1 + a) lose all their digits for small a, which is where g at 0 is found."""
    if part.op == "-":
        left, right = part.args
        if left is ONE and right.op in ("exp", "**"):
            return -_less_one(right)
        if right is ONE and left.op in ("exp", "**"):
            return _less_one(left)
    if part.op == "log":
        return _logarithm(*part.args)
    return part


def _less_one(power: Expr) -> Expr:
    if power.op == "exp":
        return node("expm1", *power.args)
    base, exponent = power.args
    return node("where", node("<", 0, base), node("expm1", exponent * _logarithm(base)), power - ONE)


def _logarithm(argument: Expr) -> Expr:
    if argument.op in ("+", "-"):
        left, right = argument.args
        if left is ONE:
            return node("log1p", right if argument.op == "+" else -right)
        if right is ONE and argument.op == "+":
            return node("log1p", left)
    return node("log", argument)
