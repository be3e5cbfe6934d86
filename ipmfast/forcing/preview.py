"""Finding a forced value that the model cannot take before the run, not hours into it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import explain
from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.signals import Forcing
from ipmfast.kernels.tally import extremes
from ipmfast.language.functions import Values, evaluate

QUICK_RUN = 2**22  # steps over all replicates; a shorter run meets any fault at once by itself
BLOCK = 2**16  # values of each signal that are made at a time

# Extreme draws are tried in a few short windows, spread through the run.
TRIAL_WINDOWS = 5
TRIAL_ROWS = 64
UNLIKELY = 0.01  # the chance that any draw in the run passes the extreme that is tried
RAREST_DRAW = 2.0**-53  # the generator comes no closer than this to 0 or 1


class Fault(NamedTuple):
    """A forced value that the model cannot take, and where it lies in its window."""

    message: str
    replicate: int
    row: int


def at_step(step: int, replicate: int, replicates: int) -> str:
    """A place in a run, in words. The replicate is only named if there are several."""
    if replicates > 1:
        return f"at step {step:,} of replicate {replicate}"
    return f"at step {step:,}"


def first_not_finite(forcing: Forcing, values: np.ndarray) -> Fault | None:
    """The fault of the earliest of values[name, replicate, row] that is not finite, if there is one."""
    if values.size == 0 or all(map(math.isfinite, extremes(values.reshape(-1)))):
        return None
    row, replicate, signal = np.argwhere(~np.isfinite(values.T))[0]
    message = f"the forcing of {forcing.names[signal]} is {values[signal, replicate, row]}."
    return Fault(message, int(replicate), int(row))


def preview(discrete: Discretisation, forcing: Forcing, steps: int, replicates: int) -> None:
    """Raise the InputError that the forcing would cause in a long run.

    Where there is reason for doubt, this goes through the run's real forcing, which is much quicker than the run.
    Otherwise it only goes as far as the longest series.
    """
    is_quick = steps * replicates < QUICK_RUN and not forcing.series
    if not forcing.by_signals or steps < TRIAL_ROWS or is_quick:
        return

    doubtful = _fails_at_extremes(discrete, forcing, steps, replicates)
    longest_series = max(map(len, forcing.series.values()), default=0)
    horizon = steps if doubtful else min(steps, longest_series)
    replicates_differ = forcing.has_columns or (doubtful and (forcing.is_random or forcing.draws))
    count = replicates if replicates_differ else 1

    memory = np.zeros((count, forcing.memory_size))
    rows = max(1, BLOCK // count)
    for time in range(0, horizon, rows):
        window = Window(time, min(rows, horizon - time), count=count)
        fault = _first_fault(discrete, forcing, forcing.values(window, memory))
        if fault:
            place = at_step(time + fault.row, fault.replicate, replicates)
            raise discrete.fault(f"{place}, {fault.message}")


def _fails_at_extremes(discrete: Discretisation, forcing: Forcing, steps: int, replicates: int) -> bool:
    try:
        for window in _extreme_windows(steps, replicates):
            values = forcing.values(window, np.zeros((1, forcing.memory_size)))
            if _first_fault(discrete, forcing, values):
                return True
    except InputError:
        return True
    return False


def _extreme_windows(steps: int, replicates: int) -> Iterator[Window]:
    """Times all through the run, with the draws at about the rarest values that it will meet."""
    rare = max(UNLIKELY / (steps * replicates), RAREST_DRAW)
    for time in np.linspace(0, steps - TRIAL_ROWS, TRIAL_WINDOWS).astype(int).tolist():
        yield Window(time, TRIAL_ROWS, extreme=rare)
        yield Window(time, TRIAL_ROWS, extreme=1 - rare)


def _first_fault(discrete: Discretisation, forcing: Forcing, values: np.ndarray) -> Fault | None:
    """A value that is not finite, or that breaks a limit which depends on neither size nor density."""
    fault = first_not_finite(forcing, values)
    if fault:
        return fault

    def with_forced(forced: np.ndarray) -> Values:
        return {**discrete.values, **dict(zip(forcing.names, forced, strict=True))}

    parameters = with_forced(values)
    known_only_in_the_run = SIZES | discrete.observed
    for limit in discrete.limits:
        names = limit.expr.names
        if names.isdisjoint(forcing.names) or names & known_only_in_the_run:
            continue
        holds = limit.holds(evaluate(limit.expr, parameters))
        if not holds.all():
            row, replicate = np.argwhere(~holds.T)[0]
            message = explain(limit, discrete.rule, with_forced(values[:, replicate, row]))
            return Fault(message, int(replicate), int(row))
    return None
