"""The size distributions, each as expressions for its density and its two tails.

To add a distribution, write one function among the others below, under `@_family(...)`. The parser, the eviction
corrections, the Galerkin rule and the checks all find it in `FAMILIES`. The decorator takes:

name
    What a model calls it.
arities
    The numbers of arguments that a model may give it.
positive
    A function of those arguments that says which quantities must be above 0, by the names that a message should use.

The function takes the size `x` and then the arguments, all as expressions, and returns their `Forms`:

- They must hold for every real x, also outside the support, where the density is 0. See `_if_positive`.
  At an end of the support it is 0 too, if it is infinite there for some arguments.
- Give `above` its own formula. As 1 - `below`, it would have no digits left far out in the tail.
- Build them with + - * / and `node(op, ...)`, where op is a key of `functions.NUMPY`; a power is `node("**", a, b)`.
  Shorthands such as "logit" are not written out here. The left side of an operator must be an expression: `ONE - a`.

Then list it in docs/model-file.md; no other list needs it. To test it, give its SciPy equivalent to tests/twin.py, some
arguments to tests/test_distributions.py, and an example to `SIZES` in tests/test_model_classes.py.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ipmfast.language.graph import ONE, SEAMLESS, ZERO, Expr, add_up, lift, node, remembered, rewrite

NORMAL_HEIGHT = 1 / math.sqrt(2 * math.pi)  # of the standard normal density
SMALLEST_LOGGED = 1e-300  # stands in for sizes of 0 and below, to keep their logarithm finite

# A cell that holds no more than this share of its tail has an even density, and a difference of tails would be mostly
# rounding. So would any mass as small as ROUNDING_MASS. A quadrature of a few points is used instead.
EVEN_CELL_SHARE = 0.02
ROUNDING_MASS = 1e-14
EVEN_CELL_POINTS = 4


class Forms(NamedTuple):
    """A distribution at a size x."""

    density: Expr
    below: Expr  # the chance of a size below x
    above: Expr  # the chance of a size above x


FormsFunction = Callable[..., Forms]  # of x and the distribution's arguments
PositiveFunction = Callable[..., dict[str, Expr]]  # of the distribution's arguments


class Family(NamedTuple):
    """A kind of distribution, such as the normal. The module's docstring explains the fields."""

    forms: FormsFunction
    arities: tuple[int, ...]
    positive: PositiveFunction


FAMILIES: dict[str, Family] = {}


def _family(
    name: str, *, arities: tuple[int, ...], positive: PositiveFunction
) -> Callable[[FormsFunction], FormsFunction]:
    """A decorator that enters a function in `FAMILIES`."""

    def enter(function: FormsFunction) -> FormsFunction:
        FAMILIES[name] = Family(forms=function, arities=arities, positive=positive)
        return function

    return enter


def _exp(a: Expr) -> Expr:
    return node("exp", a)


def _log(a: Expr) -> Expr:
    return node("log", a)


def _lgamma(a: Expr) -> Expr:
    return node("lgamma", a)


def _clip_to_unit(a: Expr) -> Expr:
    """The nearest value from 0 to 1."""
    return node("min", node("max", a, 0), 1)


def _if_positive(a: Expr, value: Expr) -> Expr:
    """The value where a is above 0. Elsewhere it is 0, even if the value is NaN or infinite there."""
    return node("where", node("<=", a, 0), 0, value)


# The distributions


@_family("normal", arities=(2,), positive=lambda mean, sd: {"sd": sd})
def _normal(x: Expr, mean: Expr, sd: Expr) -> Forms:
    z = (x - mean) / sd
    height = lift(NORMAL_HEIGHT) / sd
    return Forms(
        density=node("bell", x, mean, ONE / sd) * height,
        below=node("pnorm", z),
        above=node("pnorm", -z),
    )


@_family("lognormal", arities=(2,), positive=lambda mu, sigma: {"sigma": sigma})
def _lognormal(x: Expr, mu: Expr, sigma: Expr) -> Forms:
    positive_x = node("max", x, SMALLEST_LOGGED)
    of_log = _normal(_log(positive_x), mu, sigma)
    return Forms(
        density=of_log.density * _if_positive(x, ONE / positive_x),
        below=of_log.below,
        above=of_log.above,
    )


@_family("gamma", arities=(2,), positive=lambda shape, scale: {"shape": shape, "scale": scale})
def _gamma(x: Expr, shape: Expr, scale: Expr) -> Forms:
    z = node("max", x / scale, 0)
    log_density = (shape - 1) * _log(z) - z - _lgamma(shape)
    return Forms(
        density=_if_positive(x, _exp(log_density) / scale),
        below=node("gammainc", shape, z),
        above=node("gammaincc", shape, z),
    )


@_family("weibull", arities=(2,), positive=lambda shape, scale: {"shape": shape, "scale": scale})
def _weibull(x: Expr, shape: Expr, scale: Expr) -> Forms:
    z = node("max", x / scale, 0)
    cumulative_hazard = node("**", z, shape)
    log_density = (shape - 1) * _log(z) - cumulative_hazard  # as a product, it would be inf * 0 far out in the tail
    return Forms(
        density=_if_positive(x, _exp(log_density) * shape / scale),
        below=-node("expm1", -cumulative_hazard),
        above=_exp(-cumulative_hazard),
    )


@_family("beta", arities=(2, 4), positive=lambda a, b, lower=ZERO, upper=ONE: {"a": a, "b": b, "width": upper - lower})
def _beta(x: Expr, a: Expr, b: Expr, lower: Expr = ZERO, upper: Expr = ONE) -> Forms:
    width = upper - lower
    z = _clip_to_unit((x - lower) / width)
    rest = _clip_to_unit((upper - x) / width)
    log_density = (a - 1) * _log(z) + (b - 1) * _log(rest) + (_lgamma(a + b) - _lgamma(a) - _lgamma(b))
    return Forms(
        density=_if_positive(z * rest, _exp(log_density) / width),
        below=node("betainc", a, b, z),
        above=node("betainc", b, a, rest),
    )


@_family("student_t", arities=(3,), positive=lambda location, scale, df: {"scale": scale, "df": df})
def _student_t(x: Expr, location: Expr, scale: Expr, df: Expr) -> Forms:
    z = (x - location) / scale
    power = (df + 1) * 0.5
    height = _exp(_lgamma(power) - _lgamma(df * 0.5)) / (node("sqrt", df * math.pi) * scale)
    return Forms(
        density=node("**", z * z / df + 1, -power) * height,
        below=node("stdtr", df, z),
        above=node("stdtr", df, -z),
    )


@_family("skew_normal", arities=(3,), positive=lambda location, scale, shape: {"scale": scale})
def _skew_normal(x: Expr, location: Expr, scale: Expr, shape: Expr) -> Forms:
    symmetric = _normal(x, location, scale)
    z = (x - location) / scale
    moved_mass = node("owens_t", z, shape) * 2
    return Forms(
        density=symmetric.density * node("pnorm", shape * z) * 2,
        below=_clip_to_unit(symmetric.below - moved_mass),
        above=_clip_to_unit(symmetric.above + moved_mass),
    )


@_family("exponential", arities=(1,), positive=lambda mean: {"mean": mean})
def _exponential(x: Expr, mean: Expr) -> Forms:
    z = node("max", x, 0) / mean
    return Forms(
        density=node("<=", 0, x) * _exp(-z) / mean,
        below=-node("expm1", -z),
        above=_exp(-z),
    )


@_family("uniform", arities=(2,), positive=lambda lower, upper: {"width": upper - lower})
def _uniform(x: Expr, lower: Expr, upper: Expr) -> Forms:
    width = upper - lower
    inside = node("<=", lower, x) * node("<=", x, upper)
    return Forms(
        density=inside / width,
        below=_clip_to_unit((x - lower) / width),
        above=_clip_to_unit((upper - x) / width),
    )


# What can be done with any distribution: a node whose op is a key of FAMILIES


class Mass(NamedTuple):
    """The chance of a size between two others."""

    inside: Expr
    tail: Expr  # the smaller of the two tails that contain the interval, from which `inside` is taken


def forms(distribution: Expr, at: Expr) -> Forms:
    """The density and the tails of a distribution at a size."""
    return FAMILIES[distribution.op].forms(at, *distribution.args)


@remembered
def has_distribution(root: Expr) -> bool:
    """Whether any part of an expression is a distribution."""
    return any(part.op in FAMILIES for part in root.order)


@remembered
def densities_at(root: Expr, at: Expr) -> Expr:
    """Replace each distribution by its density at `at`."""
    if not has_distribution(root):
        return root

    def density_of(part: Expr) -> Expr:
        return forms(part, at).density if part.op in FAMILIES else part

    return rewrite(root, density_of)


@remembered
def mass_between(distribution: Expr, lower: Expr, upper: Expr) -> Mass:
    """The mass, taken from whichever tail loses fewer digits, and that tail."""
    low = forms(distribution, lower)
    high = forms(distribution, upper)
    left_is_smaller = node("<", high.below, low.above)
    mass = node("where", left_is_smaller, high.below - low.below, low.above - high.above, value=SEAMLESS)
    return Mass(inside=node("max", mass, 0), tail=node("min", high.below, low.above))


_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def cell_average(function: Callable[[Expr], Expr], centre: Expr, half: float, order: int) -> list[Expr]:
    """The terms of a function's mean over centre ± half, by a Gauss-Legendre rule of `order` points."""
    points, weights = _gauss_legendre(order)
    return [function(centre + half * point) * (weight / 2) for point, weight in zip(points, weights, strict=True)]


def cell_density(distribution: Expr, centre: Expr, half: float) -> Expr:
    """The mean density over centre ± half."""
    if distribution.op == "normal":
        mean, sd = distribution.args
        return node("cell_bell", centre, mean, ONE / sd, half) * (lift(NORMAL_HEIGHT) / sd)
    mass = mass_between(distribution, centre - half, centre + half)
    is_even = node("<=", mass.inside, mass.tail * EVEN_CELL_SHARE + ROUNDING_MASS)
    by_quadrature = add_up(cell_average(lambda at: forms(distribution, at).density, centre, half, EVEN_CELL_POINTS))
    return node("where", is_even, by_quadrature, mass.inside / (2 * half), value=SEAMLESS)
