"""A short trial run, which shows how many Gauss nodes also carry the mean size distribution.

A stored state is one exact step from the nodes to the mesh. The mean is summed on the nodes and then interpolated,
since that step at every time would double the cost of a run. Interpolation can need more nodes than the sums do.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmfast.discrete.mesh import padded
from ipmfast.engine.interface import Scenario, StepError
from ipmfast.engine.route import StepRoute
from ipmfast.engine.steps import NEVER, StepEngine
from ipmfast.errors import InputError
from ipmfast.kernels.carry import EXPONENT, Chunk

TOLERANCE = 2e-10
EARLY, LATE = 64, 16  # the first steps, all of which are compared, and those sampled after them
LONGEST, ENTRIES = 1024, 3e8  # steps in a trial, unless they would multiply more entries than this

Pilot = Mapping[str, np.ndarray]  # a sample of each forced parameter, row by row


def nodes_for_the_mean(scenario: Scenario, route: StepRoute, pilot: Pilot, steps: int) -> list[int]:
    """At most twice the route's nodes, which interpolate as well as those sum."""
    nodes, full, slow = route.nodes, scenario.discrete.mesh, scenario.discrete.definition.has_functions
    length = 2 * EARLY if slow else int(np.clip(ENTRIES / sum(nodes) ** 2, EARLY, LONGEST))
    length = steps if steps < EARLY else length
    forced = np.empty((len(scenario.forced), 1, length + len(route.cases)))
    for row, key in zip(forced, scenario.forced, strict=True):  # each checked case comes at the end, however rare
        row[0] = np.r_[np.resize(pilot[key], length), [case.get(key, pilot[key][0]) for case in route.cases]]
    for factor in (1.1, 1.25, 1.5, 2):
        if nodes == full.counts or not (
            states := _unresolved(StepEngine(scenario, StepRoute(nodes, on_nodes=True)), forced, length)
        ):
            break
        more = full.enlarged([padded(int(count * factor)) for count in route.nodes], 1).counts
        nodes = [more[state] if state in states else count for state, count in enumerate(nodes)]
    return nodes


def _carries(engine: StepEngine, forced: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """After each of these rows, as far as the steps can be taken."""
    while len(rows):
        series = np.empty((len(engine.scenario.series) + 1, 1, rows[-1] + 1))
        kept = np.empty((len(rows), 1, engine.kept_size))
        try:
            engine.advance(
                Chunk(engine.begin()[None], 0, forced[:, :, : rows[-1] + 1].copy(), series, NEVER, rows, kept)
            )
            return kept[:, 0]
        except InputError as error:
            rows = rows[rows < (error.row if isinstance(error, StepError) else 0)]
    return np.zeros((0, engine.kept_size))


def _unresolved(engine: StepEngine, forced: np.ndarray, length: int) -> list[int]:
    """The states whose mean is not interpolated to the tolerance: over the first steps, or over the later ones."""
    first = min(length, EARLY)
    rows = np.unique(np.r_[:first, np.linspace(first - 1, length - 1, LATE + 1).astype(int), length : forced.shape[2]])
    kept = _carries(engine, forced, rows)
    if not len(kept):
        return []
    mesh, exact, interpolated = engine.both_ways(kept, rows)
    weights = np.zeros((2, len(kept)))
    weights[0, :first] = np.exp2(kept[:first, EXPONENT] - kept[:first, EXPONENT].max())
    weights[1, first:] = 1 / (np.abs(exact[first:]).sum(axis=1) + 1e-290)
    errors, sizes = np.abs(weights @ (interpolated - exact)), np.abs(weights @ exact)
    return [
        state
        for state, cut in enumerate(mesh.slices)
        if (errors[:, cut].sum(axis=1) > TOLERANCE * sizes[:, cut].sum(axis=1) + 1e-290).any()
    ]
