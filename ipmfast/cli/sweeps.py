"""The parts of `ipmfast sweep`: its options, its CSV, and the intervals that it prints."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TextIO

import numpy as np

from ipmfast.analysis.sweeps.quantities import as_quantity, count_of
from ipmfast.api.sweeping import sweep_table
from ipmfast.api.system import System, discretisation_of
from ipmfast.cli.values import read_ignored
from ipmfast.errors import InputError
from ipmfast.results.sweep import Sweep, as_level
from ipmfast.support.executors import Execution
from ipmfast.support.safe_writing import PendingFile, disk_errors
from ipmfast.support.validation import as_path

ROWS_AT_ONCE = 10_000  # that are held as text


def sweep_of(system: System, options: Namespace, executor: object) -> Sweep:
    """Mistakes in the options are found before the work."""
    as_level(options.level)
    for name in options.quantity:
        as_quantity(discretisation_of(system).definition, name)
    execution = Execution(options.threads, executor, progress=sys.stderr.isatty())
    return sweep_table(discretisation_of(system), options.table, read_ignored(options.ignore), {}, execution)


@contextmanager
def output_file(name: str, overwrite: bool) -> Iterator[TextIO]:
    """It gets its name only once it is whole."""
    path = as_path(name)
    if path.suffix.lower() in (".h5", ".hdf5", ".xlsx", ".png", ".pdf", ".toml"):
        raise InputError(f"{name}: a sweep is written as CSV; end the name in .csv.")
    with PendingFile(path, overwrite) as pending:
        with disk_errors(path), pending.temporary.open("w", encoding="utf-8", newline="\n") as file:
            yield file
        pending.publish()


def write_table(table: Mapping[str, np.ndarray], file: TextIO) -> None:
    """With every digit. A quantity that does not exist is an empty cell, which R and pandas read as missing."""
    file.write(",".join(table) + "\n")  # a parameter's name is an identifier, so it needs no quotes
    columns = list(table.values())
    for start in range(0, len(columns[0]), ROWS_AT_ONCE):
        rows = zip(*(column[start : start + ROWS_AT_ONCE].tolist() for column in columns), strict=True)
        file.writelines(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: float) -> str:
    return {"nan": "", "inf": "Inf", "-inf": "-Inf"}.get(repr(value), repr(value))


def intervals_text(sweep: Sweep, table: Mapping[str, np.ndarray], level: float) -> str:
    """The median and the interval of each quantity in the table, whose first columns are the parameters."""
    rows = count_of(table)
    heading = "1 row" if rows == 1 else f"{rows:,} rows"
    lines = [f"{heading:24}{'median':>12}   {100 * level:g}% interval"]
    for name, values in list(table.items())[len(sweep.parameters) :]:
        if np.isnan(values).all():
            lines.append(f"{name:24}{'none':>12}")
        else:
            low, high = sweep.interval(name, level)
            lines.append(f"{name:24}{np.nanmedian(values):12.6g}   {low:.6g} to {high:.6g}")
    return "\n".join(lines)
