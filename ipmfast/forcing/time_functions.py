"""Signals that a user gives as Python functions of time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.vectorised import Vectorised

TRIAL_LENGTHS = (8, 2)  # times in the trial block; a function that indexes a short series may know only a few
SINGLE_CALLS = 16  # to compare with that block; more than it has times, so that each time is asked for again
SAME_VALUE = 1e-12  # relative; rounding may differ between a block and a single time

TimeFunction = Callable[..., object]


def call_with_times(function: TimeFunction, times: np.ndarray) -> np.ndarray:
    """Times are given as floats; a function that indexes with them gets integers."""
    try:
        return Vectorised(function)(times)
    except InputError as error:
        if not isinstance(error.__cause__, IndexError | TypeError):
            raise
    return Vectorised(function)(times.astype(np.int64))


def require_pure(function: TimeFunction) -> None:
    """Refuse a function whose value depends on more than the time.

    It is called on blocks of times, which are cut differently from run to run.
    """
    together = _trial_block(function)
    for call in range(SINGLE_CALLS):
        time = call % len(together)
        alone = call_with_times(function, np.full((1, 1), float(time)))
        if not np.allclose(alone, together[time], rtol=SAME_VALUE, atol=0, equal_nan=True):
            raise InputError(
                "the function gives different values for the same t, when called again or with other times; pass "
                'the whole series as an array, or draw with a signal such as "uniform(0, 1)".'
            )


def _trial_block(function: TimeFunction) -> np.ndarray:
    """The values at the first few times, from a single call. Raises InputError if even time 0 fails."""
    for length in TRIAL_LENGTHS:
        try:
            return _first_values(function, length)
        except InputError:
            continue
    return _first_values(function, 1)


def _first_values(function: TimeFunction, length: int) -> np.ndarray:
    times = np.arange(float(length)).reshape(1, length)
    return np.broadcast_to(call_with_times(function, times), times.shape)[0]
