"""A short trial run, which shows what populations and densities a run will mostly meet.

Nodes that suit those let most steps stay on level 0. That saves time, and nothing else depends on it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Axis, Mesh, Pieces, padded
from ipmfast.discrete.reduction.breaks import Sample
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import StepRoute
from ipmfast.engine.steps import NEVER, StepEngine
from ipmfast.engine.vouching import INTERPOLABLE
from ipmfast.errors import InputError
from ipmfast.kernels.carry import Chunk

FINER = 2  # times the nodes, on which the trial is run
SETTLING = 16  # steps at least, after which the start is taken to be forgotten
POPULATIONS = 24  # that are looked at
FEW_NODES = 16  # up to which a piece is given one more at a time
MARGIN = 3  # by which the populations of the trial pass the test that later ones will face

Pilot = Mapping[str, np.ndarray]  # a sample of each forced parameter, row by row


class Outlook(NamedTuple):
    """The later steps of a trial."""

    engine: StepEngine
    kept: np.ndarray  # the carries after some of them
    sample: Sample  # of all that varies, in each


def try_out(scenario: Scenario, route: StepRoute, pilot: Pilot, steps: int) -> Outlook | None:
    """None if the trial fails. The run itself will then say why, if it gets that far."""
    mesh = scenario.discrete.mesh.reduced(route.pieces).refined(FINER)
    rows = np.arange(max(SETTLING, steps // 4), steps)
    keep = rows[:: len(rows) // POPULATIONS + 1].copy()
    forced = np.array([np.resize(pilot[key], steps) for key in scenario.forced]).reshape(-1, 1, steps)
    series = np.empty((len(scenario.series) + 1, 1, steps))
    try:
        engine = StepEngine(scenario, replace(route, pieces=mesh.pieces), tested=False)
        kept = np.empty((len(keep), 1, engine.kept_size))
        engine.advance(Chunk(engine.begin()[None], 0, forced, series, NEVER, keep, kept))
    except InputError:
        return None
    sample = dict(zip(scenario.forced, forced[:, 0, rows], strict=True))
    for key in scenario.equations.varying.difference(scenario.forced):
        sample[key] = series[scenario.series.index(key), 0, rows]
    return Outlook(engine, kept[:, 0], sample)


def nodes_to_interpolate(mesh: Mesh, outlook: Outlook) -> Mesh:
    """The same pieces, with nodes enough for the trial's populations to pass as interpolable."""
    first = mesh.pieces
    while True:
        counts = outlook.engine.counts_on(mesh, outlook.kept)
        pieces = []
        for ((state, key), line), at_first in zip(mesh.lines.items(), first, strict=True):
            own = counts[:, mesh.slices[state]][:, mesh.axes[state].along(key)]
            pieces.append(_with_more_where_rough(line, own, at_first))
        if pieces == mesh.pieces:
            return mesh
        mesh = mesh.full.reduced(pieces)


def _with_more_where_rough(axis: Axis, counts: np.ndarray, at_first: Pieces) -> Pieces:
    """From counts[population, layer, row, node]. Each layer of each population must pass."""
    if not axis.reduction:
        return axis.pieces
    totals = np.abs(counts).sum(axis=(2, 3))
    pieces = []
    for (piece, place), original in zip(axis.places(), at_first, strict=True):
        if not piece.is_whole and piece.nodes < FINER * original.nodes:
            roughness = np.abs(counts[..., place] @ axis.part(place).highest_terms().T).sum(axis=(2, 3))
            # Half the tolerance is shared out among the pieces by their numbers, and half evenly.
            share = (np.abs(counts[..., place]).sum(axis=(2, 3)) + totals / len(axis.pieces)) / 2
            if (roughness > share * INTERPOLABLE / MARGIN).any():
                piece = piece.with_nodes(piece.nodes + 1 if piece.nodes < FEW_NODES else padded(piece.nodes + 1))
        pieces.append(piece)
    return tuple(pieces)
