"""The leading eigenvalue of a dense matrix with no negative entry.

LAPACK takes milliseconds for a matrix of 100 rows, and ARPACK's interface about as long. Here Arnoldi's method takes
microseconds. It only proposes: a radius is accepted if the bounds of Collatz and Wielandt prove it.

Every vector is padded with zeros to a multiple of eight.
"""

import math
from typing import NamedTuple

from . import vectors
from .jit import inlined
from .simd import Pointer, advance, fma, load, splat, store

BASIS = 24  # vectors, after which Arnoldi's method starts again from its best guess
RESTARTS = 8
MOST_NEWTON_STEPS = 100  # for an eigenvalue of the small matrix; from afar, each gains little
LEAST_SHARE = 1e-200  # of a node. The proof needs every share above 0
LEAST_GROWTH = 1e-100  # whose product with that share is still a number
ROUNDING = 2.0**-52
TRUSTED_RESIDUAL = 1e-2  # relative. Below it, the last eigenvalue is near enough to start the search for the next


class Matrix(NamedTuple):
    entries: Pointer  # [source, target]
    size: int
    width: int  # the size with its padding
    is_transposed: bool


@inlined
def _multiply(matrix: Matrix, x: Pointer, out: Pointer, backwards: bool) -> None:
    """Products that take turns at going `backwards` each begin with the entries that are still in the nearest cache."""
    entries, size, width, is_transposed = matrix
    vectors.fill(out, 0.0, width)
    if is_transposed:
        for j in range(size):
            out[j] = vectors.dot(advance(entries, j * width), x, width)
        return
    in_fours = size - size % 4
    for count in range(0, in_fours, 4):
        j = in_fours - 4 - count if backwards else count
        columns = advance(entries, j * width)
        a, b, c, d = splat(x[j]), splat(x[j + 1]), splat(x[j + 2]), splat(x[j + 3])
        for i in range(0, width, 8):
            one_pair = fma(load(columns, i), a, fma(load(columns, width + i), b, load(out, i)))
            other_pair = fma(load(columns, 2 * width + i), c, load(columns, 3 * width + i) * d)
            store(out, i, one_pair + other_pair)
    for j in range(in_fours, size):
        vectors.add_scaled(advance(entries, j * width), x[j], out, width)


class _Work(NamedTuple):
    """The parts of the scratch memory."""

    image: Pointer  # the matrix times the shares
    spare: Pointer
    per_share: Pointer  # 1 over each share
    basis: Pointer  # BASIS + 1 vectors
    small: Pointer  # the Hessenberg matrix, with a row of BASIS for each of those
    mixture: Pointer  # its eigenvector: how much of each vector of the basis
    slopes: Pointer  # the derivative of that in the eigenvalue


def scratch_size(width: int) -> int:
    return (BASIS + 4) * width + (BASIS + 3) * BASIS


@inlined
def _work_in(scratch: Pointer, width: int) -> _Work:
    small = advance(scratch, (BASIS + 4) * width)
    return _Work(
        scratch,
        advance(scratch, width),
        advance(scratch, 2 * width),
        advance(scratch, 3 * width),
        small,
        advance(small, (BASIS + 1) * BASIS),
        advance(small, (BASIS + 2) * BASIS),
    )


@inlined
def _small_eigenvalue(work: _Work, order: int, start: float) -> float:
    """The first that Newton's method meets from `start`. Hyman's recurrence gives the determinant, and the mixture."""
    mixture = work.mixture
    slopes = work.slopes
    value = start
    for _ in range(MOST_NEWTON_STEPS):
        mixture[order - 1] = 1.0
        slopes[order - 1] = 0.0
        remainder = slope = 0.0
        for i in range(order - 1, -1, -1):
            row = advance(work.small, i * BASIS)
            remainder = value * mixture[i]
            slope = value * slopes[i] + mixture[i]
            for j in range(order - 1, i - 1, -1):
                remainder -= row[j] * mixture[j]
                slope -= row[j] * slopes[j]
            if i:
                mixture[i - 1] = remainder / row[i - 1]
                slopes[i - 1] = slope / row[i - 1]
        step = remainder / slope
        if not abs(step) > 8 * ROUNDING * abs(value):
            break
        value -= step
    return value


@inlined
def _extend_basis(matrix: Matrix, shares: Pointer, work: _Work, order: int) -> float:
    """Add a vector to the `order` that there are. Returns the length that it had before it was scaled to 1."""
    width = matrix.width
    last = advance(work.basis, (order - 1) * width)
    new = advance(last, width)
    if order > 1:  # the product of the first is the image, which is at hand
        for i in range(0, width, 8):
            store(work.spare, i, load(last, i) * load(shares, i))
        _multiply(matrix, work.spare, new, order % 2 == 1)
    else:
        vectors.copy(work.image, new, width)
        vectors.scale(new, last[0], width)
    for i in range(0, width, 8):
        store(new, i, load(new, i) * load(work.per_share, i))
    for earlier in range(order):
        vector = advance(work.basis, earlier * width)
        overlap = vectors.dot(vector, new, width)
        work.small[earlier * BASIS + order - 1] = overlap
        vectors.add_scaled(vector, -overlap, new, width)
    length = math.sqrt(vectors.dot(new, new, width))
    work.small[order * BASIS + order - 1] = length
    vectors.scale(new, 1 / length, width)
    return length


@inlined
def _improve(matrix: Matrix, shares: Pointer, work: _Work, precision: float) -> None:
    """One round of Arnoldi's method. Each node is counted in units of its share, so rare sizes get their digits too."""
    size = matrix.size
    width = matrix.width
    vectors.fill(work.per_share, 0.0, width)
    vectors.fill(work.basis, 0.0, width)
    ceiling = 0.0  # no eigenvalue is above it
    for i in range(size):
        work.per_share[i] = 1 / shares[i]
        work.basis[i] = 1 / math.sqrt(size)
        ceiling = max(ceiling, work.image[i] * work.per_share[i])

    value = ceiling
    residual = 1.0
    order = 0
    while order < BASIS and residual * math.sqrt(size) > precision / 2:
        order += 1
        length = _extend_basis(matrix, shares, work, order)
        is_complete = order == size or not length > size * ROUNDING * value
        if order % 2 and not is_complete:  # to look after every vector would cost more than it saves
            continue
        value = _small_eigenvalue(work, order, value * (1 + residual) if residual < TRUSTED_RESIDUAL else ceiling)
        squares = 0.0
        for k in range(order):
            squares += work.mixture[k] ** 2
        residual = 0.0 if is_complete else length / (math.sqrt(squares) * abs(value))

    vectors.fill(work.spare, 0.0, width)
    for k in range(order):
        vectors.add_scaled(advance(work.basis, k * width), work.mixture[k] / work.mixture[0], work.spare, width)
    for i in range(size):
        shares[i] *= abs(work.spare[i])


@inlined
def _step(matrix: Matrix, shares: Pointer, image: Pointer) -> float:
    """Make the shares positive and of sum 1, and multiply. Returns the growth of the total."""
    vectors.scale(shares, 1 / vectors.l1_norm(shares, matrix.width), matrix.width)
    for i in range(matrix.size):
        if shares[i] < LEAST_SHARE:
            shares[i] = LEAST_SHARE
    _multiply(matrix, shares, image, True)
    return vectors.l1_norm(image, matrix.width)


@inlined
def _is_proved(matrix: Matrix, shares: Pointer, work: _Work, growth: float, precision: float) -> bool:
    """No node may grow faster. Some may fade, if the rest keep up this growth by themselves."""
    most = growth * (1 + precision)
    least = growth * (1 - 2 * precision)
    keeping_up = work.spare
    vectors.copy(shares, keeping_up, matrix.width)
    some_fade = False
    for i in range(matrix.size):
        if not work.image[i] <= most * shares[i]:
            return False
        if work.image[i] < least * shares[i]:
            keeping_up[i] = 0.0
            some_fade = True
    if some_fade:
        _multiply(matrix, keeping_up, work.per_share, False)
        for i in range(matrix.size):
            if work.per_share[i] < least * keeping_up[i]:
                return False
    return True


@inlined
def leading_pair(matrix: Matrix, shares: Pointer, scratch: Pointer, precision: float) -> float:
    """Turn the shares into the eigenvector, and return the radius; or NaN, and then the shares mean nothing."""
    work = _work_in(scratch, matrix.width)
    for attempt in range(RESTARTS):
        growth = _step(matrix, shares, work.image)
        if attempt > 1 and growth:  # a plain step mends the far tails, which are fed by the rest
            vectors.copy(work.image, shares, matrix.width)
            growth = _step(matrix, shares, work.image)
        if growth and not LEAST_GROWTH < growth < math.inf:
            break
        if _is_proved(matrix, shares, work, growth, precision):
            if growth:
                vectors.copy(work.image, shares, matrix.width)
                vectors.scale(shares, 1 / growth, matrix.width)
            return growth
        _improve(matrix, shares, work, precision)
    return math.nan
