"""The size distributions, each as expressions for its density and its two tails."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ipmfast.language.graph import ONE, ZERO, Expr, add_up, lift, node, rewrite

_legendre = cache(np.polynomial.legendre.leggauss)


class Forms(NamedTuple):
    density: Expr
    below: Expr
    above: Expr


def _log(a: Expr) -> Expr:
    return node("log", a)


def _lgamma(a: Expr) -> Expr:
    return node("lgamma", a)


def _unit(a: Expr) -> Expr:
    return node("min", node("max", a, 0), 1)


def _if_positive(a: Expr, value: Expr) -> Expr:
    return node("where", node("<=", a, 0), 0, value)


def _normal(x: Expr, mean: Expr, sd: Expr) -> Forms:
    z = (x - mean) / sd
    height = lift(1 / math.sqrt(2 * math.pi)) / sd
    return Forms(node("bell", x, mean, ONE / sd) * height, node("pnorm", z), node("pnorm", -z))


def _lognormal(x: Expr, mu: Expr, sigma: Expr) -> Forms:
    safe = node("max", x, 1e-300)
    forms = _normal(_log(safe), mu, sigma)
    return forms._replace(density=forms.density * _if_positive(x, ONE / safe))


def _gamma(x: Expr, shape: Expr, scale: Expr) -> Forms:
    z = node("max", x / scale, 0)
    density = _if_positive(x, node("exp", (shape - 1) * _log(z) - z - _lgamma(shape)) / scale)
    return Forms(density, node("gammainc", shape, z), node("gammaincc", shape, z))


def _beta(x: Expr, a: Expr, b: Expr, lower: Expr = ZERO, upper: Expr = ONE) -> Forms:
    z, rest = _unit((x - lower) / (upper - lower)), _unit((upper - x) / (upper - lower))
    log_density = (a - 1) * _log(z) + (b - 1) * _log(rest) + (_lgamma(a + b) - _lgamma(a) - _lgamma(b))
    density = _if_positive(z * rest, node("exp", log_density) / (upper - lower))
    return Forms(density, node("betainc", a, b, z), node("betainc", b, a, rest))


def _student_t(x: Expr, location: Expr, scale: Expr, df: Expr) -> Forms:
    z, power = (x - location) / scale, (df + 1) * 0.5
    height = node("exp", _lgamma(power) - _lgamma(df * 0.5)) / (node("sqrt", df * math.pi) * scale)
    return Forms(node("**", z * z / df + 1, -power) * height, node("stdtr", df, z), node("stdtr", df, -z))


def _skew_normal(x: Expr, location: Expr, scale: Expr, shape: Expr) -> Forms:
    plain, z = _normal(x, location, scale), (x - location) / scale
    lean = node("owens_t", z, shape) * 2
    return Forms(plain.density * node("pnorm", shape * z) * 2, _unit(plain.below - lean), _unit(plain.above + lean))


def _exponential(x: Expr, mean: Expr) -> Forms:
    z = node("max", x, 0) / mean
    return Forms(node("<=", 0, x) * node("exp", -z) / mean, -node("expm1", -z), node("exp", -z))


def _uniform(x: Expr, lower: Expr, upper: Expr) -> Forms:
    span = upper - lower
    inside = node("<=", lower, x) * node("<=", x, upper)
    return Forms(inside / span, _unit((x - lower) / span), _unit((upper - x) / span))


class Family(NamedTuple):
    forms: Callable[..., Forms]
    arities: tuple[int, ...]
    positive: Callable[..., dict[str, Expr]]  # what must be above 0, by name


FAMILIES = {
    "normal": Family(_normal, (2,), lambda _, sd: {"sd": sd}),
    "lognormal": Family(_lognormal, (2,), lambda _, sigma: {"sigma": sigma}),
    "gamma": Family(_gamma, (2,), lambda shape, scale: {"shape": shape, "scale": scale}),
    "beta": Family(_beta, (2, 4), lambda a, b, low=ZERO, high=ONE: {"a": a, "b": b, "width": high - low}),
    "student_t": Family(_student_t, (3,), lambda _, scale, df: {"scale": scale, "df": df}),
    "skew_normal": Family(_skew_normal, (3,), lambda _, scale, shape: {"scale": scale}),
    "exponential": Family(_exponential, (1,), lambda mean: {"mean": mean}),
    "uniform": Family(_uniform, (2,), lambda low, high: {"width": high - low}),
}
ARITIES = {**{key: family.arities for key, family in FAMILIES.items()}, "density": (2,), "cdf": (2,)}


def forms(distribution: Expr, at: Expr) -> Forms:
    return FAMILIES[distribution.op].forms(at, *distribution.args)


def densities_at(root: Expr, at: Expr) -> Expr:
    """Replace each distribution by its density at `at`."""
    if not any(part.op in FAMILIES for part in root.order):
        return root
    return rewrite(root, lambda part: forms(part, at).density if part.op in FAMILIES else part)


def mass_between(distribution: Expr, lower: Expr, upper: Expr) -> tuple[Expr, Expr]:
    """The mass, taken from whichever tail loses fewer digits, and that tail."""
    low, high = forms(distribution, lower), forms(distribution, upper)
    left = node("<", high.below, low.above)
    mass = node("where", left, high.below - low.below, low.above - high.above)
    return node("max", mass, 0), node("min", high.below, low.above)


def cell_average(function: Callable[[Expr], Expr], centre: Expr, half: float, order: int) -> list[Expr]:
    """The terms of a Gauss-Legendre mean over centre ± half."""
    points, weights = _legendre(order)
    return [function(centre + half * point) * (weight / 2) for point, weight in zip(points, weights, strict=True)]


def cell_density(distribution: Expr, centre: Expr, half: float) -> Expr:
    """The mean density over centre ± half."""
    if distribution.op == "normal":
        mean, sd = distribution.args
        return node("cell_bell", centre, mean, ONE / sd, half) * (lift(1 / math.sqrt(2 * math.pi)) / sd)
    mass, tail = mass_between(distribution, centre - half, centre + half)
    # A cell that holds little of its tail has an even density, and a difference of tails would be mostly rounding.
    even = add_up(cell_average(lambda at: forms(distribution, at).density, centre, half, 4))
    return node("where", node("<=", mass, tail * 0.02 + 1e-14), even, mass / (2 * half))
