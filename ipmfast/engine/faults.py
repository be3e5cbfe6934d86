import numpy as np

from ipmfast.engine.interface import StepError
from ipmfast.kernels.carry import EXPONENT


def overflow(replicate: int, row: int) -> StepError:
    return StepError("the population passed 1e300; it diverges.", replicate, row)


def bad_recruits(values: np.ndarray, replicate: int, row: int) -> StepError:
    """`values` are the row's total, y, z and recruits."""
    y, z, recruits = values[1:4]
    if max(y, recruits) > 1e290 and np.isfinite(y):
        return overflow(replicate, row)
    message = (
        f"the recruitment f is {recruits:.3g} at y = {y:.3g}, z = {z:.3g}; it must be finite, and cannot be negative."
    )
    return StepError(message, replicate, row)


def unscaled(states: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if kept[:, EXPONENT].any():
        with np.errstate(over="ignore"):
            return np.ldexp(states, kept[:, EXPONENT, None].clip(-4000, 4000).astype(np.int32))
    return states
