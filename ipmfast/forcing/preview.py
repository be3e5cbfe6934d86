"""Finding a forced value that the model cannot take before the run, not hours into it."""

from collections.abc import Iterator

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import explain
from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import evaluate

_BLOCK = 2**16


def at_step(step: int, replicate: int, replicates: int) -> str:
    return f"at step {step:,}" + f" of replicate {replicate}" * (replicates > 1)


def require_finite(forcing: Forcing, values: np.ndarray) -> tuple[str, int, int] | None:
    """A message, replicate and row for the first value that is not finite."""
    if values.size == 0 or np.isfinite(values.sum()) or np.isfinite(values).all():
        return None
    row, replicate, index = np.argwhere(~np.isfinite(values.T))[0]
    return f"the forcing of {forcing.names[index]} is {values[index, replicate, row]}.", int(replicate), int(row)


def _first_fault(discrete: Discretisation, forcing: Forcing, values: np.ndarray) -> tuple[str, int, int] | None:
    if fault := require_finite(forcing, values):
        return fault
    given = {**discrete.values, **dict(zip(forcing.names, values, strict=True))}
    for limit in discrete.limits:
        if limit.expr.names.intersection(forcing.names) and not limit.expr.names & (SIZES | discrete.observed):
            good = limit.holds(evaluate(limit.expr, given))
            if not good.all():
                row, replicate = np.argwhere(~good.T)[0]
                point = {**discrete.values, **dict(zip(forcing.names, values[:, replicate, row], strict=True))}
                return explain(limit, discrete.rule, point), int(replicate), int(row)
    return None


def _suspects(steps: int, replicates: int) -> Iterator[Window]:
    """Times all through the run, with the draws at about the rarest values that it will meet."""
    rare = max(0.01 / (steps * replicates), 2.0**-53)
    for time in np.linspace(0, steps - 64, 5).astype(int).tolist():
        yield from (Window(time, 64, extreme=extreme) for extreme in (rare, 1 - rare))


def preview(discrete: Discretisation, forcing: Forcing, steps: int, replicates: int) -> None:
    """Where there is reason for doubt, go through the run's real forcing, which is much quicker than the run."""
    if not forcing.names or steps < 64 or (steps * replicates < 2**22 and not forcing.series):
        return  # the run itself will meet any fault at once
    memory = np.zeros((replicates, forcing.memory_size))
    try:
        doubt = any(
            _first_fault(discrete, forcing, forcing.values(w, memory[:1].copy())) for w in _suspects(steps, replicates)
        )
    except InputError:
        doubt = True
    horizon = steps if doubt else min(steps, max(map(len, forcing.series.values()), default=0))
    count = replicates if forcing.has_columns or (doubt and forcing.is_random) else 1
    rows = max(1, _BLOCK // count)
    for time in range(0, horizon, rows):
        values = forcing.values(Window(time, min(rows, horizon - time), 0, count), memory[:count])
        if fault := _first_fault(discrete, forcing, values):
            raise discrete.fault(f"{at_step(time + fault[2], fault[1], replicates)}, {fault[0]}")
