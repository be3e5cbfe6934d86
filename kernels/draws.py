"""Random numbers as a pure function of (key, replicate, time), so that no way of cutting up a run changes them.

The generator is Philox4x32-10 (Salmon, Moraes, Dror & Shaw 2011).
"""

import math

import numpy as np
from numpy import uint64

from .jit import inlined, kernel
from .simd import Pointer, advance, from_bits, pointer, scalar_fma

_LOW = uint64(0xFFFFFFFF)  # the low half of a word
_HALF = uint64(32)
_ROUNDS = 10

Words = tuple[uint64, uint64, uint64, uint64]  # the generator's state. Only the low half of each counts


@inlined
def _unit(high: uint64, low: uint64) -> float:
    """52 random bits as a number strictly between 0 and 1."""
    return from_bits(uint64(0x3FF << 52) | (high << uint64(20)) | (low >> uint64(12))) - (1 - 2.0**-53)


@inlined
def _counter(replicate: int, pair: int) -> Words:
    """The number of the pair of draws, in two words; the replicate; and 0."""
    return uint64(pair) & _LOW, uint64(pair) >> _HALF, uint64(replicate) & _LOW, uint64(0)


@inlined
def _round(words: Words, key_low: int, key_high: int, number: int) -> Words:
    a, b, c, d = words
    key0 = uint64(key_low) + uint64(number) * uint64(0x9E3779B9)
    key1 = uint64(key_high) + uint64(number) * uint64(0xBB67AE85)
    first = (a & _LOW) * uint64(0xD2511F53)
    second = (c & _LOW) * uint64(0xCD9E8D57)
    return (second >> _HALF) ^ b ^ key0, second, (first >> _HALF) ^ d ^ key1, first


@inlined
def _write_pair(words: Words, low: float, span: float, row: Pointer, pair: int) -> None:
    a, b, c, d = words
    row[2 * pair] = scalar_fma(_unit(a & _LOW, b & _LOW), span, low)
    row[2 * pair + 1] = scalar_fma(_unit(c & _LOW, d & _LOW), span, low)


@kernel
def uniform(key_low: int, key_high: int, replicate: int, pair: int, low: float, span: float, out: np.ndarray) -> None:
    """Fill out[r] with the draws of replicate + r, from `low` to low + span.

    Draws come in pairs, so the first is that of time 2 x `pair`, and the rows of `out` have an even length.
    """
    pairs = out.shape[1] // 2
    half = pairs // 2
    for r in range(len(out)):
        row = pointer(out[r])
        # Each round waits for the one before, so the two halves of a row take turns.
        for i in range(half):
            early = _counter(replicate + r, pair + i)
            late = _counter(replicate + r, pair + half + i)
            for number in range(_ROUNDS):
                early = _round(early, key_low, key_high, number)
                late = _round(late, key_low, key_high, number)
            _write_pair(early, low, span, row, i)
            _write_pair(late, low, span, row, half + i)
        if pairs % 2:
            last = _counter(replicate + r, pair + pairs - 1)
            for number in range(_ROUNDS):
                last = _round(last, key_low, key_high, number)
            _write_pair(last, low, span, row, pairs - 1)


# Numerators and denominators, highest power first, of algorithm AS 241 (Wichura 1988)
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)  # fmt: skip
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)  # fmt: skip
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)  # fmt: skip


@inlined
def _ratio(coefficients: tuple[tuple[float, ...], tuple[float, ...]], x: float) -> float:
    numerator, denominator = coefficients
    above = numerator[0]
    below = denominator[0]
    for n in range(1, 8):
        above = scalar_fma(above, x, numerator[n])
        below = scalar_fma(below, x, denominator[n])
    return above / below


@kernel
def normal_quantile(values: np.ndarray, places: np.ndarray, shares: np.ndarray) -> None:
    """The standard normal's inverse distribution function, in place on a flat array.

    The values in the tails are gathered first, so that the processor need not guess which they are. `places` (of
    integers) and `shares` are room for that, and the work is done in batches of their length.
    """
    for start in range(0, len(values), len(places)):
        batch = advance(pointer(values), start)
        count = min(len(places), len(values) - start)
        in_tails = uint64(0)
        for i in range(count):
            places[in_tails] = i
            shares[in_tails] = batch[i]
            in_tails += uint64(abs(batch[i] - 0.5) > 0.425)
        for i in range(count):
            centred = batch[i] - 0.5
            batch[i] = centred * _ratio(_CENTRE, 0.180625 - centred * centred)
        for n in range(in_tails):
            batch[places[n]] = math.log(min(shares[n], 1 - shares[n]))
        for n in range(in_tails):
            depth = math.sqrt(-batch[places[n]])
            size = _ratio(_TAIL, depth - 1.6) if depth <= 5 else _ratio(_FAR_TAIL, depth - 5)
            batch[places[n]] = math.copysign(size, shares[n] - 0.5)


@inlined
def _stride(length: int) -> int:
    """Along an axis of replicates or of rows: 0 if it has one entry, which then serves for all."""
    return 1 if length > 1 else 0


@kernel
def autoregress(noise: np.ndarray, rho: np.ndarray, share: np.ndarray, last: np.ndarray, fresh: bool) -> None:
    """Turn standard normal noise into an AR(1) series of variance 1, going on from `last` unless fresh.

    Each value is rho times the one before, plus a share of the noise. Both are by [replicate or 0, row or 0].
    """
    by_replicate = _stride(rho.shape[0])
    by_row = _stride(rho.shape[1])
    for r in range(len(noise)):
        values = pointer(noise[r])
        rhos = pointer(rho[r * by_replicate])
        shares = pointer(share[r * by_replicate])
        value = last[r]
        for t in range(noise.shape[1]):
            if fresh and t == 0:
                value = values[t]
            else:
                value = scalar_fma(rhos[t * by_row], value, shares[t * by_row] * values[t])
            values[t] = value
        last[r] = value


@kernel
def walk_chain(shares: np.ndarray, cumulative: np.ndarray, last: np.ndarray, first_row: int) -> None:
    """Turn uniform draws into a Markov chain's states, from `first_row` on. `last` holds the states before that.

    The chances are cumulative[replicate or 0, row or 0, from, to].
    """
    by_replicate = _stride(cumulative.shape[0])
    size = cumulative.shape[3]
    by_row = _stride(cumulative.shape[1]) * size * size
    for r in range(len(shares)):
        matrices = pointer(cumulative[r * by_replicate])
        state = int(last[r])
        for t in range(first_row, shares.shape[1]):
            leaving = advance(matrices, t * by_row + state * size)
            state = 0
            for j in range(size - 1):
                state += shares[r, t] >= leaving[j]
            shares[r, t] = state
        last[r] = state
