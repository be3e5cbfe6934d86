"""Small building blocks on whole vectors: copies, sums, exp and the normal density. Lengths round up to eight."""

import math

from .jit import inlined
from .simd import Pointer, Vector, advance, as_exponent, fma, if_less, load, magnitude, splat, store, total

ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves round(x) + 1023 in the low bits
# log 2 in two parts, the first with so few digits that its product with a whole number is exact
_LOG2_HIGH = 6.93147180369123816490e-01
_LOG2_LOW = 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
# A Chebyshev fit to 2^r for |r| <= 1/2, good to 1e-17
_POWER = (
    1.0, 0.6931471805599453, 0.24022650695910097, 0.0555041086648216,
    0.009618129107606888, 0.0013333558146416936, 0.0001540353044173605, 1.525273382983612e-05,
    1.321544258792169e-06, 1.0178062445845774e-07, 7.072585949269223e-09, 4.4549605981865186e-10,
)  # fmt: skip
_CELL_SERIES = tuple(1 / math.factorial(2 * n + 1) for n in range(8))
# Up to these values of half (|z| + 3), the series of `narrow_cell_bell` is exact to rounding.
FOUR_TERMS_SERVE = 0.04
EIGHT_TERMS_SERVE = 0.5


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(0, count, 8):
        store(target, i, load(source, i))


@inlined
def fill(target: Pointer, value: float, count: int) -> None:
    for i in range(0, count, 8):
        store(target, i, splat(value))


@inlined
def clear(target: Pointer, zero: Pointer, count: int) -> None:
    """With a 0 from the memory. Given a constant, LLVM would call memset, which is slow to start."""
    fill(target, zero[0], count)


@inlined
def scale(target: Pointer, factor: float, count: int) -> None:
    for i in range(0, count, 8):
        store(target, i, load(target, i) * splat(factor))


@inlined
def add_scaled(source: Pointer, factor: float, target: Pointer, count: int) -> None:
    for i in range(0, count, 8):
        store(target, i, fma(load(source, i), splat(factor), load(target, i)))


@inlined
def dot(a: Pointer, b: Pointer, count: int) -> float:
    even = odd = splat(0.0)  # two sums that take turns, so that neither waits for its last addition
    for i in range(0, count, 8):
        even, odd = odd, fma(load(a, i), load(b, i), even)
    return total(even + odd)


@inlined
def l1_norm(a: Pointer, count: int) -> float:
    running = splat(0.0)
    for i in range(0, count, 8):
        running = running + magnitude(load(a, i))
    return total(running)


@inlined
def combine(columns: Pointer, weights: Pointer, start: int, stop: int, result: Vector) -> Vector:
    """`result` plus the weighted sum of adjacent vectors, from `start` to `stop` in whole eights."""
    while start < stop:
        result = eight_columns(advance(columns, start * 8), advance(weights, start), result)
        start += 8
    return result


@inlined
def eight_columns(tile: Pointer, x: Pointer, result: Vector) -> Vector:
    """`result` plus an 8 x 8 tile, stored column by column, times eight numbers."""
    even = load(tile, 0) * splat(x[0])
    odd = load(tile, 8) * splat(x[1])
    for j in range(2, 8, 2):
        even = fma(load(tile, j * 8), splat(x[j]), even)
        odd = fma(load(tile, j * 8 + 8), splat(x[j + 1]), odd)
    return result + (even + odd)


@inlined
def _pair(n: int, r: Vector) -> Vector:
    return fma(splat(_POWER[n + 1]), r, splat(_POWER[n]))


@inlined
def _power_of_two(r: Vector) -> Vector:
    """By Estrin's scheme, whose short chains of operations overlap."""
    r2 = r * r
    r4 = r2 * r2
    low = fma(_pair(2, r), r2, _pair(0, r))
    middle = fma(_pair(6, r), r2, _pair(4, r))
    high = fma(_pair(10, r), r2, _pair(8, r))
    return fma(fma(high, r4, middle), r4, low)


@inlined
def exp(x: Vector) -> Vector:
    """As 2^k 2^r, for a whole k and |r| <= 1/2. Good to 3 ulp; results below 1e-307 become 0."""
    rounded = fma(x, splat(_LOG2_E), splat(ROUNDER - 1))
    k = rounded - splat(ROUNDER - 1)
    r = fma(k, splat(-_LOG2_LOW), fma(k, splat(-_LOG2_HIGH), x)) * splat(_LOG2_E)
    value = if_less(x, splat(-707.0), splat(0.0), _power_of_two(r) * splat(2.0) * as_exponent(rounded))
    return if_less(splat(709.78), x, splat(math.inf), value)


@inlined
def bell(z: Vector) -> Vector:
    """exp(-z²/2). At the floor the exponent's bits are all 0, and so is the result."""
    x = z * z * splat(-0.5 * _LOG2_E)
    x = if_less(x, splat(-1023.0), splat(-1023.0), x)
    rounded = x + splat(ROUNDER)
    return _power_of_two(x - (rounded - splat(ROUNDER))) * as_exponent(rounded)


@inlined
def narrow_cell_bell(z: Vector, half: Vector, terms: int) -> Vector:
    """The mean of the bell over z ± half by its Hermite series."""
    slope = z * half
    square = half * half
    even = splat(1.0)  # the last two Hermite polynomials, each times that power of half
    odd = slope
    series = splat(1.0)
    for n in range(1, terms):
        even = fma(slope, odd, splat(1.0 - 2 * n) * square * even)
        odd = fma(slope, even, splat(-2.0 * n) * square * odd)
        series = fma(even, splat(_CELL_SERIES[n]), series)
    return bell(z) * series


@inlined
def wide_cell_bell(z: float, half: float) -> float:
    """The same for a cell so wide that the difference of two tails loses little."""
    tails = math.erfc((abs(z) - half) * math.sqrt(0.5)) - math.erfc((abs(z) + half) * math.sqrt(0.5))
    return tails * math.sqrt(math.pi / 8) / half
