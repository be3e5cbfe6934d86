"""A run as tidy CSV, or as a compressed HDF5 copy of what has been written. Both are streamed."""

from __future__ import annotations

import csv
import io
import os
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from ipmfast.errors import InputError, unknown
from ipmfast.storage.settings import Layout
from ipmfast.storage.store import create_datasets
from ipmfast.support.safe_writing import PendingFile, disk_errors

if TYPE_CHECKING:
    from ipmfast.results.run import Run

_ROWS = 2**15  # lines formatted at a time


def export(run: Run, path: Path, every: int, state: str | None, overwrite: bool) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".h5", ".hdf5", ".nc"):
        raise InputError(f"{path}: the name must end in .csv or .h5, to say which is wanted.")
    if run.path and path.exists() and os.path.samefile(path, run.path):
        raise InputError(f"{path}: is the run itself; export to another name.")
    if state is not None and suffix != ".csv":
        raise InputError("an HDF5 copy holds all the states; one state is for a .csv file.")
    with PendingFile(path, overwrite) as draft:
        if suffix == ".csv":
            with disk_errors(path), draft.temporary.open("w", encoding="utf-8", newline="") as file:
                write_csv(run, file, every, state)
        else:
            _copy(run, draft, every)
        draft.publish()


def write_csv(run: Run, file: TextIO, every: int, state: str | None) -> None:
    """One line for each time and replicate; for a state, also for each size."""
    if state is not None and state not in run.states:
        raise unknown("state", state, run.states)
    datasets, writer = run._source.layout.datasets, csv.writer(file, lineterminator="\n")
    names = [state] if state else [name for name in run.names if datasets[name][0] == ("time", "replicate")]
    clock = "snapshot" if state else "time"
    axes = [run[state + end] for end in ("_size", "_weight")] if state and f"{state}_size" in datasets else []
    # Names are identifiers, so no spreadsheet takes one for a formula.
    writer.writerow(["time", "replicate", *(["size", "weight", "density"] if axes else names)])
    count, replicates, cells = run._valid(clock), run.settings.replicates, len(axes[0]) if axes else 1
    group = min(replicates, _ROWS // cells + 1)
    step = (_ROWS // (replicates * cells) + 1) * every if group == replicates else every
    last = [slice(count - 1, count)] if run.finished and (count - 1) % every else []  # it stays, whatever the stride
    for rows in chain((slice(start, min(start + step, count), every) for start in range(0, count, step)), last):
        times = run.read(clock, rows)
        for first in range(0, replicates, group):
            some = np.arange(first, min(first + group, replicates))
            values = [
                run.read(name, rows, slice(first, first + group)).reshape(len(times), len(some), cells)
                for name in names
            ]
            columns = [
                column.ravel() for column in np.broadcast_arrays(times[:, None, None], some[:, None], *axes, *values)
            ]
            for at in range(0, len(columns[0]), _ROWS):
                writer.writerows(zip(*(column[at : at + _ROWS].tolist() for column in columns), strict=True))


class _Guarded(io.FileIO):
    """Keeps a failed write from HDF5, which would crash on it."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


def _copy(run: Run, draft: PendingFile, every: int) -> None:
    import h5py

    source, done = run._source, run.steps_done
    if done < 0:
        raise InputError(f"{run.path}: holds no steps yet.")
    settings = replace(run.settings, every=run.settings.every * every)
    lengths = source.layout.lengths | {
        "time": settings.times.before(done + 1),
        "snapshot": run._valid("snapshot", done),
    }
    kept = {
        name: entry for name, entry in source.layout.datasets.items() if not name.startswith(("checkpoint/", "inputs/"))
    }
    layout = Layout(kept, lengths)
    attributes = {"run_id": "", **source.attributes, "every": settings.every}
    with disk_errors(draft.path), _Guarded(draft.temporary, "r+") as raw:
        with h5py.File(raw, "w", libver=("earliest", "v108"), track_order=True) as file:
            create_datasets(file, layout, attributes, compress=True)
            for name, (dimensions, _) in kept.items():
                first = dimensions[0] if dimensions else ""
                count = run._valid(first, done) if first in ("time", "snapshot") else None
                for _, index, block in source.blocks(name, count, every if first == "time" else 1):
                    file[name][index] = block
                    raw.check()
                if first == "time" and done == settings.steps:  # the last step stays, whatever the stride
                    file[name][-1] = source.read(name, -1)
            file["steps_done"][()] = done
        raw.check()
