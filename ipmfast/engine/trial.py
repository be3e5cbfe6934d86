"""A short trial run, which shows what populations and densities a run will mostly meet.

Nodes that suit those let most steps stay on level 0. That saves time, and nothing else depends on it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Axis, Mesh, Piece, Pieces
from ipmfast.discrete.reduction.breaks import Sample
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import StepRoute
from ipmfast.engine.steps import NEVER, StepEngine
from ipmfast.engine.vouching import INTERPOLABLE
from ipmfast.errors import InputError
from ipmfast.kernels.carry import Chunk

FINER = 2  # times the nodes, on which the trial is run
SETTLING = 16  # steps at least, after which the start is taken to be forgotten
MARGIN = 3  # by which the populations of the trial pass the test that later ones will face

Pilot = Mapping[str, np.ndarray]  # a sample of each forced parameter, row by row


class Outlook(NamedTuple):
    """The later steps of a trial."""

    mesh: Mesh
    counts: np.ndarray  # [step, node]
    sample: Sample  # of all that varies


def try_out(scenario: Scenario, route: StepRoute, pilot: Pilot, steps: int) -> Outlook | None:
    """None if the trial fails. The run itself will then say why, if it gets that far."""
    mesh = scenario.discrete.mesh.reduced(route.pieces).refined(FINER)
    rows = np.arange(max(SETTLING, steps // 4), steps)
    forced = np.array([np.resize(pilot[key], steps) for key in scenario.forced]).reshape(-1, 1, steps)
    series = np.empty((len(scenario.series) + 1, 1, steps))
    try:
        engine = StepEngine(scenario, replace(route, pieces=mesh.pieces), tested=False)
        kept = np.empty((len(rows), 1, engine.kept_size))
        engine.advance(Chunk(engine.begin()[None], 0, forced, series, NEVER, rows, kept))
    except InputError:
        return None
    sample = dict(zip(scenario.forced, forced[:, 0, rows], strict=True))
    for key in scenario.equations.varying.difference(scenario.forced):
        sample[key] = series[scenario.series.index(key), 0, rows]
    return Outlook(mesh, engine.counts_on_nodes(kept[:, 0]), sample)


def pieces_to_interpolate(mesh: Mesh, outlook: Outlook) -> list[Pieces]:
    """The same pieces, with nodes enough for the trial's populations to pass as interpolable."""
    pieces = []
    for state, axis in enumerate(mesh.axes):
        if not axis.reduction:
            pieces.append(axis.pieces)
            continue
        cells = mesh.full.axes[state]
        finer = outlook.mesh.axes[state]
        counts = outlook.counts[:, outlook.mesh.slices[state]]
        shares = counts / (np.abs(counts).sum(axis=1, keepdims=True) + np.finfo(float).tiny)
        own = []
        for piece, place in zip(axis.pieces, _places_of(axis.pieces, finer), strict=True):
            # Half the tolerance is shared out among the pieces by their numbers, and half evenly.
            allowed = (np.abs(shares[:, place]).sum(axis=1) + 1 / len(axis.pieces)) / 2 * INTERPOLABLE / MARGIN
            own.append(_enough_to_interpolate(cells, piece, finer.part(place), shares[:, place], allowed))
        pieces.append(tuple(own))
    return pieces


def _places_of(pieces: Pieces, finer: Axis) -> list[slice]:
    """Where each piece lies on a finer axis, which may be the full one."""
    if finer.reduction:
        return [place for _, place in finer.places()]
    return [slice(piece.start, piece.stop) for piece in pieces]


def _enough_to_interpolate(cells: Axis, piece: Piece, finer: Axis, counts: np.ndarray, allowed: np.ndarray) -> Piece:
    while not piece.is_whole and piece.nodes < len(finer):
        nodes = cells.nodes_of(piece)
        # The polynomials that give the highest terms, applied to the finer nodes
        highest = np.array([nodes.densities_at(row * nodes.weights, finer.nodes) for row in nodes.highest_terms()])
        if (np.abs(counts @ highest.T).sum(axis=1) <= allowed).all():
            break
        piece = piece.with_nodes(piece.nodes + (1 if piece.nodes < 24 else 8 - piece.nodes % 8))
    return piece
