"""A run as tidy CSV, or as a compressed HDF5 copy of what has been written. Both are streamed."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ipmfast.columns.cells import as_cell, name_key
from ipmfast.errors import InputError, unknown
from ipmfast.storage.layout import CHECKSUM, Layout
from ipmfast.storage.reader import RunReader, StoredDimension
from ipmfast.storage.store import HDF5_VERSIONS, create_datasets
from ipmfast.support.memory import require_memory
from ipmfast.support.safe_writing import PendingFile, disk_errors

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

LINES_AT_A_TIME = 2**15  # of a CSV that are read and formatted together
_BYTES_PER_CELL = 3 * 8  # of a table in memory: as a piece, as a column, and as pandas copies it


def export(reader: RunReader, path: Path, every: int, state: str | None, overwrite: bool) -> None:
    """Write every `every`-th recorded time, in the format that the name's ending asks for."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".h5", ".hdf5", ".nc"):
        raise InputError(f"{path}: the name must end in .csv or .h5, to say which is wanted.")
    if reader.path and path.exists() and os.path.samefile(path, reader.path):
        raise InputError(f"{path}: is the run itself; export to another name.")
    if state is not None and suffix != ".csv":
        raise InputError("an HDF5 copy holds all the states; one state is for a .csv file.")
    with PendingFile(path, overwrite) as pending:
        if suffix == ".csv":
            with disk_errors(path), pending.temporary.open("w", encoding="utf-8", newline="") as file:
                write_csv(reader, file, every, state)
        else:
            _write_hdf5(reader, pending, every)
        pending.publish()


@dataclass(frozen=True)
class _Table:
    """What a CSV holds after its columns of time and replicate."""

    clock: str  # the dataset of its times
    headings: list[str]
    by_cell: list[np.ndarray]  # the columns that depend on the cell alone: its traits, size and weight; or nothing
    datasets: list[str]  # for the other columns

    @property
    def cells(self) -> int:
        """The lines for one time and replicate."""
        return len(self.by_cell[0]) if self.by_cell else 1


def _table_of(reader: RunReader, state: str | None, as_text: Callable[[str], str]) -> _Table:
    """`as_text` says how to write the name of a class."""
    if state is None:
        series = reader.recorded_series
        return _Table("time", headings=series, by_cell=[], datasets=series)
    if state not in reader.states:
        raise unknown("state", state, reader.states)
    dimensions = reader.dimensions_of(state)
    if not dimensions:
        return _Table("snapshot", headings=[state], by_cell=[], datasets=[state])
    places = [_places_along(dimension, as_text) for dimension in dimensions]
    by_cell = [grid.ravel() for grid in (*np.meshgrid(*places, indexing="ij"), reader.read(f"{state}_weight"))]
    return _Table("snapshot", [*_headings_of(dimensions), "weight", "density"], by_cell, datasets=[state])


def _places_along(dimension: StoredDimension, as_text: Callable[[str], str]) -> np.ndarray:
    if dimension.class_names:
        return np.array([as_text(name) for name in dimension.class_names], dtype=object)
    return dimension.values.astype(int) if dimension.trait and dimension.has_classes else dimension.values


def _headings_of(dimensions: list[StoredDimension]) -> list[str]:
    """One whose label is that of an earlier column, such as a trait called "time", has its dataset's name."""
    taken = {"time", "replicate", "weight", "density"}
    headings = []
    for dimension in dimensions:
        headings.append(dimension.name if name_key(dimension.label) in taken else dimension.label)
        taken.add(name_key(dimension.label))
    return headings


def write_csv(reader: RunReader, file: TextIO, every: int, state: str | None) -> None:
    """One line for each time and replicate; for a state, also for each cell."""
    table = _table_of(reader, state, as_cell)
    writer = csv.writer(file, lineterminator="\n")
    # The headings are identifiers, so no spreadsheet takes one for a formula.
    writer.writerow(["time", "replicate", *table.headings])
    for columns in _column_pieces(reader, table, every):
        for first in range(0, len(columns[0]), LINES_AT_A_TIME):
            values = [column[first : first + LINES_AT_A_TIME].tolist() for column in columns]
            writer.writerows(zip(*values, strict=True))


def tidy_columns(reader: RunReader, every: int, state: str | None) -> dict[str, np.ndarray]:
    """What `write_csv` writes, by heading."""
    table = _table_of(reader, state, str)
    headings = ["time", "replicate", *table.headings]
    lines = (reader.valid_length(table.clock) // every + 1) * reader.settings.replicates * table.cells
    require_memory(_BYTES_PER_CELL * lines * len(headings), "the table", "thin it with every=, or export it as a CSV.")
    pieces = list(_column_pieces(reader, table, every))
    if not pieces:
        raise InputError(f"{reader.path}: holds no steps yet.")
    return {heading: np.concatenate([piece[place] for piece in pieces]) for place, heading in enumerate(headings)}


def _column_pieces(reader: RunReader, table: _Table, every: int) -> Iterator[list[np.ndarray]]:
    """All the columns, for some times of all replicates or for one time of some replicates."""
    replicates = reader.settings.replicates
    replicates_at_once = min(replicates, LINES_AT_A_TIME // table.cells + 1)
    times_at_once = LINES_AT_A_TIME // (replicates * table.cells) + 1
    for rows in _row_slices(reader, table.clock, every, times_at_once):
        times = reader.read(table.clock, rows)
        for first in range(0, replicates, replicates_at_once):
            stop = min(first + replicates_at_once, replicates)
            shape = (len(times), stop - first, table.cells)
            columns = [times[:, None, None], np.arange(first, stop)[:, None], *table.by_cell]
            columns += [reader.read(name, rows, slice(first, stop)).reshape(shape) for name in table.datasets]
            yield [np.broadcast_to(column, shape).ravel() for column in columns]


def _row_slices(reader: RunReader, clock: str, every: int, at_once: int) -> Iterator[slice]:
    """Every `every`-th valid row, `at_once` to a slice. The last step of the run stays, whatever the stride."""
    count = reader.valid_length(clock)
    misses_the_end = reader.finished and (count - 1) % every != 0
    span = at_once * every
    for start in range(0, count, span):
        yield slice(start, min(start + span, count), every)
    if misses_the_end:
        yield slice(count - 1, count)


class _GuardedFile(io.FileIO):
    """Keeps a failed write from HDF5, which would crash on it. `check` raises it later."""

    error: OSError | None = None

    def write(self, data: ReadableBuffer) -> int:
        view = memoryview(data)
        unwritten = view.cast("B")
        try:
            while unwritten and not self.error:
                count = super().write(unwritten)
                unwritten = unwritten[count:]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


def _write_hdf5(reader: RunReader, pending: PendingFile, every: int) -> None:
    import h5py

    steps_done = reader.steps_done
    if steps_done < 0:
        raise InputError(f"{reader.path}: holds no steps yet.")
    thinned = replace(reader.settings, every=reader.settings.every * every)
    layout = _layout_of_copy(reader, thinned.times.before(steps_done + 1), reader.valid_length("snapshot", steps_done))
    attributes = {"run_id": "", **reader.attributes, "every": thinned.every}  # a run in memory has no id
    attributes.pop(CHECKSUM, None)  # the copy has no inputs
    with disk_errors(pending.path), _GuardedFile(pending.temporary, "r+") as raw:
        with h5py.File(raw, "w", libver=HDF5_VERSIONS, track_order=True) as file:
            create_datasets(file, layout, attributes, compress=True)
            for name, dataset in layout.datasets.items():
                count = reader.valid_length(dataset.clock, steps_done) if dataset.clock else None
                stride = every if dataset.clock == "time" else 1
                for block in reader.source.blocks(name, count, stride):
                    file[name][block.place] = block.values
                    raw.check()
                if dataset.clock == "time" and steps_done == thinned.steps:
                    file[name][-1] = reader.source.read(name, -1)  # the last step stays, whatever the stride
            file["steps_done"][()] = steps_done
        raw.check()


def _layout_of_copy(reader: RunReader, times: int, snapshots: int) -> Layout:
    """Cut to these lengths, and without what only resuming needs."""
    datasets = {
        name: dataset
        for name, dataset in reader.layout.datasets.items()
        if not name.startswith(("checkpoint/", "inputs/"))
    }
    return Layout(datasets, reader.layout.lengths | {"time": times, "snapshot": snapshots})
