"""What a run records, and where each value goes."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ipmfast import __version__
from ipmfast.engine.interface import batches
from ipmfast.kernels import tally
from ipmfast.simulation.job import Carry, Job, Piece
from ipmfast.storage import statistics
from ipmfast.storage.settings import FORMAT_VERSION, Layout
from ipmfast.storage.store import CHECKPOINTS, FileStore, MemoryStore


def attributes_of(job: Job) -> dict[str, Any]:
    definition = job.scenario.discrete.definition
    return {
        "format_version": FORMAT_VERSION,
        "ipmfast_version": __version__,
        "model_name": definition.name.replace("\0", " "),
        "model": definition.text,
        **job.settings.to_attributes(),
        "route": job.route.name,
        "route_error": job.route.error,
        "route_details": job.route.to_json(),
        "states": json.dumps([state.name for state in definition.states], ensure_ascii=False),
        "series": json.dumps(job.series, ensure_ascii=False),
    }


def layout_of(job: Job, inputs: dict[str, np.ndarray] | None) -> Layout:
    """A run file also holds its `inputs` and checkpoints, so that it can be resumed alone."""
    settings, discrete = job.settings, job.scenario.discrete
    lengths = {"time": len(settings.times), "replicate": settings.replicates, "snapshot": len(settings.snapshots)}
    datasets: dict[str, tuple[tuple[str, ...], str]] = {key: ((key,), "<i8") for key in lengths}
    datasets |= dict.fromkeys(job.recorded, (("time", "replicate"), "<f8"))
    for state, axis in zip(discrete.definition.states, discrete.mesh.axes, strict=True):
        sizes = () if state.kind == "number" else (f"{state.name}_size",)
        for size in sizes:
            lengths[size] = len(axis)
            datasets |= dict.fromkeys((size, f"{state.name}_weight"), (sizes, "<f8"))
        datasets[state.name] = (("snapshot", "replicate", *sizes), "<f8")
        datasets[f"summary/mean_{state.name}"] = (sizes, "<f8")
    datasets["steps_done"] = ((), "<i8")
    statistics.add_to_layout(datasets, lengths, job.series, len(settings.thresholds))
    if inputs is not None:
        words = 2 + settings.replicates * sum(job.widths) + len(job.series) * tally.BINS
        lengths |= {"checkpoint/slot": 2, "checkpoint/word": words}
        datasets[CHECKPOINTS] = (("checkpoint/slot", "checkpoint/word"), "<i8")
        for key, array in inputs.items():
            dimensions = tuple(f"inputs/{key}/{axis}" for axis in range(array.ndim))
            lengths |= dict(zip(dimensions, array.shape, strict=True))
            datasets[f"inputs/{key}"] = (dimensions, "<f8")
    return Layout(datasets, lengths)


class Recorder:
    def __init__(self, job: Job, store: MemoryStore | FileStore) -> None:
        self.job, self.store, self.settings = job, store, job.settings
        discrete = job.scenario.discrete
        self._states = list(zip(discrete.definition.states, discrete.mesh.axes, discrete.mesh.slices, strict=True))
        self._start = job.scenario.start / discrete.mesh.weights

    def begin(self) -> None:
        store, replicates, start = self.store, self.settings.replicates, self._start
        store.write("steps_done", 0, -1)
        store.write("replicate", 0, np.arange(replicates))
        for state, axis, _ in self._states:
            if state.kind != "number":
                store.write(f"{state.name}_size", 0, axis.nodes)
                store.write(f"{state.name}_weight", 0, axis.weights)
        for cut in batches(replicates, len(start)):
            self._write_states("", cut.start, np.tile(start, (cut.stop - cut.start, 1)))

    def _write_states(self, prefix: str, first: int, densities: np.ndarray) -> None:
        for state, axis, cut in self._states:
            self.store.write(prefix + state.name, first * len(axis), densities[:, cut])

    def rows(self, start: int, stop: int, pieces: Sequence[Piece]) -> None:
        """Record the rows from `start`, and the states that they lead to."""
        settings, store, count = self.settings, self.store, self.settings.replicates
        if len(times := settings.times.within(start, stop)):
            first = settings.times.before(start)
            store.write("time", first, times)
            for i, name in enumerate(self.job.recorded):
                store.write(name, first * count, _side_by_side([piece.records[i] for piece in pieces]))
        if len(times := settings.snapshots.within(start + 1, stop + 1)):
            self._snapshots(times, _side_by_side([piece.kept for piece in pieces]))

    def last_states(self, carry: Carry) -> None:
        """For a run that is ended at its checkpoint, where no step is left to yield them."""
        self._snapshots(np.array([self.settings.steps]), carry.engine[None, :, : self.job.engine.kept_size])

    def _snapshots(self, times: np.ndarray, kept: np.ndarray) -> None:
        first, count = self.settings.snapshots.before(int(times[0])), self.settings.replicates
        self.store.write("snapshot", first, times)
        at = first * count
        for states in self.job.engine.states(kept.reshape(len(times) * count, -1), np.repeat(times - 1, count)):
            self._write_states("", at, states)
            at += len(states)

    def summary(self, carry: Carry, time: int, last: Carry) -> None:
        """Summarise up to `time`. `carry` stands at that time, and `last` has also done its row."""
        job, burn_in = self.job, self.settings.burn_in
        count = time + 1 - burn_in
        if count < 1:
            return
        self.store.write("summary/count", 0, 0)  # until the rest is whole
        for name, values in statistics.finish(
            last.sums, last.histogram, last.falls, count, job.series, self.settings.thresholds
        ):
            self.store.write(f"summary/{name}", 0, values)
        with np.errstate(all="ignore"):
            summed = self._start * (self.settings.replicates * (burn_in == 0))
            if time > job.sum_from:
                summed = summed + job.engine.summed_state(carry.engine, job.sum_from, time)
        if not last.sums[:, tally.HIGHEST].max() < 1e290 or not np.isfinite(summed).all():
            summed = np.full_like(summed, np.inf)
        self._write_states("summary/mean_", 0, summed[None] / (count * self.settings.replicates))
        self.store.write("summary/count", 0, count)


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)
