"""A short trial run, which shows whether Gauss nodes also carry the mean size distribution.

A stored state is one exact step from the nodes to the mesh. The mean is summed on the nodes and then interpolated,
since that step at every time would double the cost of a run. Interpolation can need more nodes than the sums do.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..kernels.stepped import EXPONENT
from .route import StepError
from .stepped import NEVER, Stepped

TOLERANCE = 2e-10
EARLY, LATE = 64, 16  # the first steps, all of which are taken, and those sampled after them
LONGEST, ENTRIES = 1024, 3e8  # steps in a trial, unless they would multiply more entries than this


def _run(engine: Stepped, pilot: Mapping[str, np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows sampled, and the carry after each. A trial ends before a step that cannot be taken."""
    problem = engine.problem
    while rows:
        keep = np.unique(np.r_[: min(rows, EARLY), np.linspace(min(rows, EARLY) - 1, rows - 1, LATE + 1).astype(int)])
        forced = np.array([np.resize(pilot[key], rows) for key in problem.forced]).reshape(-1, 1, rows)
        series, kept = np.empty((len(problem.series) + 1, 1, rows)), np.empty((len(keep), 1, engine.kept_size))
        try:
            engine.advance(engine.begin()[None], 0, forced, series, NEVER, keep, kept)
            return keep, kept[:, 0]
        except InputError as error:
            rows = error.row if isinstance(error, StepError) else 0
    return np.zeros(0, dtype=int), np.zeros((0, engine.kept_size))


def unresolved(engine: Stepped, pilot: Mapping[str, np.ndarray], steps: int) -> list[int]:
    """The states whose mean is not interpolated to the tolerance: over the first steps, or over the later ones."""
    slow = engine.problem.discrete.definition.scope.has_functions
    longest = 2 * EARLY if slow else int(np.clip(ENTRIES / sum(engine.route.nodes) ** 2, EARLY, LONGEST))
    rows, kept = _run(engine, pilot, steps if steps < EARLY else longest)
    if not len(rows):
        return []
    mesh, exact, interpolated = engine.both_ways(kept, rows)
    early = np.exp2(kept[:, EXPONENT] - kept[:EARLY, EXPONENT].max(), where=rows < EARLY, out=np.zeros(len(rows)))
    late = (rows >= EARLY) / (np.abs(exact).sum(axis=1) + 1e-290)
    errors, sizes = (np.abs(np.array([early, late]) @ counts) for counts in (interpolated - exact, exact))
    return [
        state
        for state, cut in enumerate(mesh.slices)
        if (errors[:, cut].sum(axis=1) > TOLERANCE * sizes[:, cut].sum(axis=1) + 1e-290).any()
    ]
