"""Where a recruitment's formula loses its digits, and the limits of g = f/y as read from where it has not.

A formula such as M (1 - (1 - 1/M)^y) gives only rounding noise near y = 0, and further down it gives 0. Nothing shows
which operations a Python function does, so the noise is measured: on a ladder of values of y, as the roughness of f
over a very short stretch at each rung.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError

RUNGS_PER_DECADE = 4
LADDER = np.logspace(-40, 40, 80 * RUNGS_PER_DECADE + 1) * 1.0123  # off the round numbers, where f may really jump
LOWER_TOPS = (100.0, 1.0)  # of the ladder, for a Python function that raises for large y

# The points of a stretch, relative to its rung. They are uneven, or the steps of rounding might fall in line with them.
STRETCH = 1e-3 * np.array([0, 0.0913, 0.2371, 0.4142, 0.5772, 0.7321, 0.8862, 1])
_POLYNOMIALS, _ = np.linalg.qr(np.vander(STRETCH / STRETCH[-1], 5), mode="complete")
_ROUGH_PARTS = _POLYNOMIALS[:, 5:]  # what no polynomial of degree 4 fits

NOISY = 1e-9  # relative; a smooth f is rougher than this only where it turns very sharply
NEGLIGIBLE_G = 1e-50  # a Ricker curve turns that sharply below this
LEAST_NOISY_RUNGS = 4  # fewer in a row are a jump, a kink or a sharp turn
LONGEST_LULL = 2 * RUNGS_PER_DECADE  # among them; a stretch may lie on a single step of the rounding
SERIOUS_NOISE = 3e-8  # that they must reach; a part of f that makes less is too small to change a limit
LARGE_STEP = 0.01  # in f. Rounding seldom makes one, so it may be meant

READ_RUNGS = 3 * RUNGS_PER_DECADE  # beyond the noisy ones, from which a limit may also be read
READABLE = 1e-4  # the greatest noise at a rung that is read
ACCURACY = 3e-6  # that a finite limit must be estimated to have
LEAST_POWER = 0.02  # g tends to 0 or infinity if it goes as a power of y that is at least this far from 0,
STEADY_POWER = 0.98  # and that keeps this share of itself over a decade


class End(NamedTuple):
    """How g goes on towards y = 0 or infinity, where its formula breaks down: past `y`, as y to the `power`."""

    limit: float  # NaN if it cannot be found
    y: float
    power: float


UNKNOWN = End(np.nan, np.nan, np.nan)


class Rounding:
    """The noise in one function f of y.

    Attributes
    ----------
    low, high
        The ends towards 0 and towards infinity; None where the formula does not break down.
    """

    def __init__(self, f: Callable[[np.ndarray], np.ndarray]) -> None:
        self.low: End | None = None
        self.high: End | None = None
        self._f = f
        self._y, stretches = _on_ladder(f)
        with np.errstate(all="ignore"):
            self._g = stretches[:, 0] / self._y
            roughness = np.linalg.norm((stretches / stretches[:, :1] - 1) @ _ROUGH_PARTS, axis=1)
            self._noise = np.where(np.isfinite(roughness) & (np.abs(self._g) > NEGLIGIBLE_G), roughness, 0.0)
            self._find_ends(np.isfinite(stretches).all(axis=1))

    def noise_at(self, y: float | np.ndarray) -> np.ndarray:
        """Relative to f: the worst within a decade, since that of one rung may be small by chance."""
        padded = np.pad(self._noise, RUNGS_PER_DECADE // 2)
        worst = np.lib.stride_tricks.sliding_window_view(padded, RUNGS_PER_DECADE + 1).max(axis=1)
        return np.asarray(np.interp(y, self._y, worst))

    def _find_ends(self, is_finite: np.ndarray) -> None:
        finite = np.flatnonzero(is_finite)
        if not len(finite):
            return
        if finite[-1] < len(self._y) - 1:  # it overflows, as exp(y) / (1 + exp(y)) does
            self.high = self._end(np.arange(finite[-1] - READ_RUNGS, finite[-1] + 1))
        noisy = np.flatnonzero(self._noise > NOISY)
        if len(noisy) < LEAST_NOISY_RUNGS:
            return
        for run in np.split(noisy, np.flatnonzero(np.diff(noisy) > LONGEST_LULL) + 1):
            quietest = self._noise[run].argmin()  # one run may hold the noise of both ends
            downwards = run[quietest::-1]
            if self._grows_along(downwards):
                self.low = self._low_end(downwards)
            upwards = run[quietest:]
            starts_sound = self._noise[upwards[0]] <= READABLE  # or it is only what lies below a low end
            if starts_sound and self._grows_along(upwards):
                self.high = self._end(np.arange(upwards[0] - READ_RUNGS, upwards[-1] + 1))
                return  # nothing further out means anything

    def _grows_along(self, rungs: np.ndarray) -> bool:
        """Whether the formula breaks down in the direction of these noisy rungs."""
        if len(rungs) < LEAST_NOISY_RUNGS:
            return False
        noise = self._noise[rungs]
        return bool(noise.max() >= SERIOUS_NOISE and noise.argmax() >= len(rungs) // 2)

    def _low_end(self, downwards: np.ndarray) -> End | None:
        """None if the steps in f at these noisy rungs are meant: they count whole recruits, or whole offspring."""
        y = self._y[downwards]
        f = self._f(y)
        counts_recruits = np.array_equal(f, np.round(f))
        is_stepwise = any(np.array_equal(f, self._f(whole(y))) for whole in (np.floor, np.round, np.ceil))
        if counts_recruits or (is_stepwise and (self._f(y + 1) != f).all()):
            return None
        steps = 10 * self._noise[downwards] * np.abs(f)  # about a tenth of a step shows as noise
        if np.median(steps) >= LARGE_STEP:
            return UNKNOWN
        return self._end(np.arange(downwards[0] + READ_RUNGS, downwards[-1] - 1, -1))

    def _end(self, rungs: np.ndarray) -> End:
        """From rungs in the order in which they near the end."""
        rungs = rungs[(rungs >= 0) & (rungs < len(self._y))]
        noise = np.maximum.accumulate(np.maximum(self._noise[rungs], np.finfo(float).eps))
        # The rungs after a lull show how noisy it really was.
        is_measured = (self._noise[rungs] >= noise / 10) | (noise < NOISY)
        is_read = np.arange(len(rungs)) <= np.flatnonzero(is_measured & (noise <= READABLE)).max(initial=-1)
        y = self._y[rungs][is_read]
        g = self._g[rungs][is_read]
        if len(g) <= 2 * RUNGS_PER_DECADE:
            return UNKNOWN
        if abs(g[-1]) <= NEGLIGIBLE_G:
            return End(0.0, y[-1], 0.0)
        return _as_power(y, g) or _as_level(y, g, noise[is_read])


def _on_ladder(f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rungs, and f[rung, point of its stretch]."""
    rungs = LADDER
    for top in LOWER_TOPS:
        try:
            return rungs, f(rungs[:, None] * (1 + STRETCH))
        except InputError:
            rungs = rungs[rungs < top]
    return rungs, f(rungs[:, None] * (1 + STRETCH))


def _as_power(y: np.ndarray, g: np.ndarray) -> End | None:
    """The end of a g that keeps rising or falling by the same factor, or a greater one, in each decade."""
    a_decade_apart = g[[-1 - 2 * RUNGS_PER_DECADE, -1 - RUNGS_PER_DECADE, -1]]
    earlier, later = np.diff(np.log10(np.abs(a_decade_apart)))
    if not (abs(later) >= LEAST_POWER and earlier * later > 0 and later / earlier >= STEADY_POWER):
        return None
    limit = np.copysign(np.inf, g[-1]) if later > 0 else 0.0
    return End(float(limit), y[-1], later * np.sign(y[-1] - y[0]))


def _as_level(y: np.ndarray, g: np.ndarray, noise: np.ndarray) -> End:
    """The best-supported finite limit: g where it is flattest, or Aitken's extrapolation from before the noise."""
    limit = np.nan
    least_error = ACCURACY
    for estimates in (g, _aitken(g, stride=1), _aitken(g, stride=2)):
        neighbours = np.lib.stride_tricks.sliding_window_view(estimates, RUNGS_PER_DECADE + 1)
        for last, near in enumerate(neighbours, start=len(g) - len(neighbours)):  # the last rung that they use
            estimate = near[len(near) // 2]
            error = np.ptp(near) / abs(estimate) + noise[last]
            misses = np.abs(g[last:] / estimate - 1)
            stays_near = (misses <= misses[0] + error + 10 * noise[last:]).all()  # or it only pauses on its way
            if error < least_error and stays_near:
                limit = float(estimate)
                least_error = error
    nearest = np.argmin(np.abs(g / limit - 1) + noise)
    return End(limit, y[nearest], 0.0)


def _aitken(g: np.ndarray, stride: int) -> np.ndarray:
    """The limit of a + b y^c, for any b and c, through each three rungs that are `stride` apart."""
    change = g[stride:] - g[:-stride]
    return g[2 * stride :] - change[stride:] ** 2 / (change[stride:] - change[:-stride])
