"""Putting each value that a run yields in its place in the store."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.engine.interface import batches
from ipmfast.kernels.carry import TOTAL
from ipmfast.kernels.tally_format import named_sums
from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import TaskResult, joined
from ipmfast.storage.checkpoint import Tallies
from ipmfast.storage.layout import DRAWN_PREFIX
from ipmfast.storage.statistics import summary_datasets
from ipmfast.storage.store import Store

_LARGEST_SUMMABLE = 1e290  # past this total, the sum of the states may have overflowed


class Recorder:
    """Writes a job's series, states and summary."""

    def __init__(self, job: Job, store: Store) -> None:
        self._job = job
        self._store = store
        self._settings = job.settings
        mesh = job.discrete.mesh
        self._states = list(zip(job.discrete.definition.states, mesh.axes, mesh.slices, strict=True))
        self._start_density = job.scenario.start / mesh.weights

    def begin(self) -> None:
        """Write the coordinates, the draws, and the states at time 0."""
        replicates = self._settings.replicates
        self._store.write("steps_done", 0, -1)
        self._store.write("replicate", 0, np.arange(replicates))
        for name, values in self._job.forcing.draws.items():
            self._store.write(DRAWN_PREFIX + name, 0, values)
        for state, axis, _ in self._states:
            for key, dimension in state.stored_dimensions.items():
                self._store.write(dimension, 0, axis.lines[key].nodes)
            if state.stored_dimensions:
                self._store.write(f"{state.name}_weight", 0, axis.weights)
        for batch in batches(replicates, len(self._start_density)):
            copies = np.broadcast_to(self._start_density, (batch.stop - batch.start, len(self._start_density)))
            self._write_densities(copies, batch.start)

    def rows(self, start: int, stop: int, results: Sequence[TaskResult]) -> None:
        """Record the rows from `start` up to `stop`, and the states between them."""
        settings = self._settings
        times = settings.times.within(start, stop)
        if len(times):
            first = settings.times.before(start)
            self._store.write("time", first, times)
            for place, name in enumerate(self._job.recorded):
                values = joined([result.records[place] for result in results], axis=1)
                self._store.write(name, first * settings.replicates, values)
        snapshots = settings.snapshots.within(start + 1, stop)
        if len(snapshots):
            self._write_snapshots(snapshots, joined([result.kept for result in results], axis=1))

    def states(self, time: int, carries: np.ndarray) -> None:
        """Store the states of the carries, which stand at this time, if they are due."""
        snapshots = self._settings.snapshots.within(time, time + 1)
        if len(snapshots):
            self._write_snapshots(snapshots, carries[None, :, : self._job.engine.kept_size])

    def summary(self, time: int, carries: np.ndarray, tallies: Tallies) -> None:
        """Summarise up to and including `time`. The carries stand at that time; the tallies take in its row too."""
        count = time + 1 - self._settings.burn_in
        if count < 1:
            return
        self._store.write("summary/count", 0, 0)  # until the rest is whole
        kind = self._job.forcing_kind
        for name, values in summary_datasets(tallies, count, self._job.series, self._settings, kind).items():
            self._store.write(f"summary/{name}", 0, values)
        mean_density = self._summed_density(time, carries, tallies) / (count * self._settings.replicates)
        self._write_densities(mean_density[None], 0, prefix="summary/mean_")
        self._store.write("summary/count", 0, count)

    def _summed_density(self, time: int, carries: np.ndarray, tallies: Tallies) -> np.ndarray:
        """Over all replicates and the times of the summary; infinity throughout if it may have overflowed."""
        job = self._job
        # The engine sums the states that rows lead to, and none leads to the start.
        starts_counted = self._settings.replicates if self._settings.burn_in == 0 else 0
        with np.errstate(all="ignore"):
            summed = self._start_density * starts_counted
            if time > job.sum_from:
                summed = summed + job.engine.summed_state(carries, job.sum_from, time)
        highest_total = named_sums(tallies.sums).highest[TOTAL].max()
        if highest_total < _LARGEST_SUMMABLE and np.isfinite(summed).all():
            return summed
        return np.full_like(summed, np.inf)

    def _write_snapshots(self, times: np.ndarray, kept: np.ndarray) -> None:
        """Store the states of consecutive snapshots, from kept[snapshot, replicate, :]."""
        replicates = self._settings.replicates
        first = self._settings.snapshots.before(int(times[0]))
        self._store.write("snapshot", first, times)
        fronts = kept.reshape(len(times) * replicates, -1)
        rows = np.repeat(times - 1, replicates)
        written = first * replicates
        for densities in self._job.engine.states(fronts, rows):
            self._write_densities(densities, written)
            written += len(densities)

    def _write_densities(self, densities: np.ndarray, skip: int, prefix: str = "") -> None:
        """Part whole populations into their states, and write them after the first `skip` in each dataset."""
        for state, axis, cells in self._states:
            self._store.write(prefix + state.name, skip * len(axis), densities[:, cells])
