"""The messages for a step that cannot be taken, which both engines give."""

import numpy as np

from ipmfast.engine.interface import StepError
from ipmfast.kernels.carry import RECRUITS, Y, Z

NEAR_OVERFLOW = 1e290  # a value this large has spoilt f by its size, and not by a fault in the formula


def overflow(replicate: int, row: int) -> StepError:
    return StepError("the population passed 1e300; it diverges.", replicate, row)


def bad_recruits(series: np.ndarray, replicate: int, row: int) -> StepError:
    """`series` holds each series' value in that row."""
    y, z, recruits = series[[Y, Z, RECRUITS]]
    if max(y, recruits) > NEAR_OVERFLOW and np.isfinite(y):
        return overflow(replicate, row)
    return StepError(
        f"the recruitment f is {recruits:.3g} at y = {y:.3g}, z = {z:.3g}; it must be finite, and cannot be negative.",
        replicate,
        row,
    )
