"""A normal kernel times a vector, with a few exponentials for each size in place of one for each pair of sizes.

In standard deviations, let u be a next size and v a mean. A bell is the convolution of two narrower ones:

    exp(-(u - v)² / 2) = sqrt(2 / π) ∫ exp(-(u - z)²) exp(-(z - v)²) dz.

The trapezoidal rule gives that integral to rounding, relative to its own size, on an even grid z = k h that serves
every u and v. On such a grid exp(-(z - v)²) is exp(-v²) exp(2 h v)^k exp(-z²), as in Greengard & Lee (2004). So the
sources are summed onto the grid by repeated multiplication, and each target is a polynomial. Nothing is subtracted,
so a far tail keeps its digits, down to 1e-250 of the whole.
"""

import math

import numpy as np

from . import vectors
from .instructions import NOWHERE, Normal
from .jit import inlined
from .simd import Pointer, advance, fma, if_less, least, load, magnitude, splat, store, total

SPACING = 0.375  # h. The rule's relative error is 2 exp(-π² / 2h²), which is 1e-15
MARGIN = 4.25  # of the grid, past every (u + v) / 2. The integrand has fallen to 2e-16 there
FARTHEST = 20.0  # that u, v or z may lie from 0, for exp(z²) times HEADROOM to be a double
HEADROOM = 2.0**420  # the sum to which the sources are scaled, so that faint ones do not underflow on the way
MOST_POINTS = int(FARTHEST / SPACING) + 2  # of each half of the grid
BATCH = 32  # sizes that are taken together: four vectors, so that no multiplication waits for the one before

# The parts of the scratch memory. Each half of the grid has a vector of partial sums for each of its points.
_STARTS, _UP, _DOWN, _UPPER_HALF = range(0, 4 * BATCH, BATCH)
_LOWER_HALF = _UPPER_HALF + 8 * MOST_POINTS
SCRATCH = _LOWER_HALF + 8 * MOST_POINTS


def grid_bells() -> np.ndarray:
    """exp(-z²) on one half of the grid. Both halves hold z = 0, so there its square is made 1/2."""
    bells = np.exp(-((SPACING * np.arange(MOST_POINTS)) ** 2))
    bells[0] = math.sqrt(0.5)
    return bells


@inlined
def _ends(values: Pointer, count: int) -> tuple[float, float]:
    lowest = highest = load(values, 0)
    for i in range(8, count, 8):
        lowest = if_less(load(values, i), lowest, load(values, i), lowest)
        highest = if_less(highest, load(values, i), load(values, i), highest)
    return least(lowest), -least(splat(0.0) - highest)


@inlined
def _prepare(sizes: Pointer, count: int, centre: float, inverse_sd: float, scratch: Pointer) -> None:
    """exp(-v²), exp(2 h v) and exp(-2 h v), for a batch of sizes. Past `count`, all three are 0."""
    for i in range(0, BATCH, 8):
        start = up = down = splat(0.0)
        if i < count:
            v = (load(sizes, i) - splat(centre)) * splat(inverse_sd)
            start = vectors.exp(splat(0.0) - v * v)
            up = vectors.exp(v * splat(2 * SPACING))
            down = splat(1.0) / up
        store(scratch, _STARTS + i, start)
        store(scratch, _UP + i, up)
        store(scratch, _DOWN + i, down)


@inlined
def _add_powers(starts: Pointer, ratios: Pointer, half: Pointer, points: int) -> None:
    """Add start x ratio^k to point k of half the grid, for a batch of sources."""
    term0, term1, term2, term3 = load(starts, 0), load(starts, 8), load(starts, 16), load(starts, 24)
    ratio0, ratio1, ratio2, ratio3 = load(ratios, 0), load(ratios, 8), load(ratios, 16), load(ratios, 24)
    for at in range(0, 8 * points, 8):
        store(half, at, load(half, at) + ((term0 + term1) + (term2 + term3)))
        term0, term1, term2, term3 = term0 * ratio0, term1 * ratio1, term2 * ratio2, term3 * ratio3


@inlined
def _evaluate_polynomial(ratios: Pointer, half: Pointer, points: int) -> None:
    """Replace each of a batch of ratios by the sum of point k x ratio^k, by Horner's rule."""
    ratio0, ratio1, ratio2, ratio3 = load(ratios, 0), load(ratios, 8), load(ratios, 16), load(ratios, 24)
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for k in range(points - 1, -1, -1):
        point = splat(half[8 * k])
        sum0, sum1 = fma(sum0, ratio0, point), fma(sum1, ratio1, point)
        sum2, sum3 = fma(sum2, ratio2, point), fma(sum3, ratio3, point)
    store(ratios, 0, sum0)
    store(ratios, 8, sum1)
    store(ratios, 16, sum2)
    store(ratios, 24, sum3)


@inlined
def _onto_grid(memory: Pointer, normal: Normal, centre: float, scale: float, points: int) -> None:
    """Sum the sources, times `scale` and HEADROOM. Each point's sum is left in its first lane."""
    scratch = advance(memory, normal.scratch)
    upper = advance(scratch, _UPPER_HALF)
    lower = advance(scratch, _LOWER_HALF)
    vectors.clear(upper, advance(memory, NOWHERE), 8 * points)
    vectors.clear(lower, advance(memory, NOWHERE), 8 * points)
    for first in range(0, normal.source_count, BATCH):
        count = min(BATCH, normal.source_count - first)
        _prepare(advance(memory, normal.means + first), count, centre, memory[normal.inverse_sd], scratch)
        for i in range(0, count, 8):
            amounts = load(memory, normal.by_source + first + i) * load(memory, normal.mask + first + i)
            store(scratch, _STARTS + i, (amounts * splat(scale)) * (load(scratch, _STARTS + i) * splat(HEADROOM)))
        _add_powers(advance(scratch, _STARTS), advance(scratch, _UP), upper, points)
        _add_powers(advance(scratch, _STARTS), advance(scratch, _DOWN), lower, points)
    for k in range(points):
        bell = memory[normal.grid_bells + k]  # its square could underflow
        upper[8 * k] = total(load(upper, 8 * k)) * bell * bell
        lower[8 * k] = total(load(lower, 8 * k)) * bell * bell


@inlined
def _from_grid(memory: Pointer, normal: Normal, centre: float, scale: float, points: int) -> None:
    """Find the targets, and undo the scaling."""
    scratch = advance(memory, normal.scratch)
    weight = splat(SPACING * math.sqrt(2 / math.pi) / HEADROOM)
    for first in range(0, normal.target_count, BATCH):
        count = min(BATCH, normal.target_count - first)
        _prepare(advance(memory, normal.sizes + first), count, centre, memory[normal.inverse_sd], scratch)
        _evaluate_polynomial(advance(scratch, _UP), advance(scratch, _UPPER_HALF), points)
        _evaluate_polynomial(advance(scratch, _DOWN), advance(scratch, _LOWER_HALF), points)
        for i in range(0, count, 8):
            scaled = (load(scratch, _UP + i) + load(scratch, _DOWN + i)) * load(scratch, _STARTS + i)
            store(memory, normal.by_target + first + i, scaled * weight * splat(1 / scale))


@inlined
def apply_normal(memory: Pointer, normal: Normal) -> bool:
    """Do a NORMAL instruction. Returns False, with nothing done, if the sizes span too many standard deviations."""
    inverse_sd = abs(memory[normal.inverse_sd])
    least_mean, greatest_mean = _ends(advance(memory, normal.means), normal.source_count)
    least_size, greatest_size = _ends(advance(memory, normal.sizes), normal.target_count)
    centre = (least_mean + greatest_mean + least_size + greatest_size) / 4
    half_grid = ((greatest_mean + greatest_size) / 2 - centre) * inverse_sd + MARGIN
    farthest = max(max(greatest_mean, greatest_size) - centre, centre - min(least_mean, least_size)) * inverse_sd
    amounts = splat(0.0)
    for i in range(0, normal.source_count, 8):
        amounts = fma(magnitude(load(memory, normal.by_source + i)), load(memory, normal.mask + i), amounts)
    amount = total(amounts)
    if not (0 < half_grid <= FARTHEST and farthest <= FARTHEST and amount < 2.0**1000):
        return False

    scale = 1 / max(amount, 2.0**-1000)
    points = int(half_grid / SPACING) + 2
    _onto_grid(memory, normal, centre, scale, points)
    _from_grid(memory, normal, centre, scale, points)
    return True
