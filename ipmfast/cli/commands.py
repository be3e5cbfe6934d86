"""What each command does: options to calls of the Python interface, and results to text.

Each public function here is the command of the same name. What only one command needs is imported inside it, so that
the others do not wait for it.
"""

from __future__ import annotations

import json
import sys
import time
import tomllib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import ipmfast
from ipmfast.cli.loading import load_system
from ipmfast.cli.values import (
    read_ignored,
    read_pairs,
    read_parameters,
    read_ranges,
    read_start,
    read_thresholds,
)
from ipmfast.definition.library import built_in
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.storage.damage import DamagedFile
from ipmfast.support.validation import as_count

if TYPE_CHECKING:
    from distributed import Client

    from ipmfast.padrino import Entry

_SCHEDULER_TIMEOUT = 10  # seconds, so that a mistyped address is soon reported


def run(options: Namespace) -> None:
    """Simulate a model into an HDF5 file."""
    began = time.perf_counter()
    start = read_start(options.start)
    forcing = read_pairs("--force", options.force, "NAME=SIGNAL")
    system = load_system(options)
    with _dask_client(options.scheduler) as executor:
        result = system.simulate(
            options.steps,
            forcing,
            replicates=options.replicates,
            seed=options.seed,
            start=start,
            every=options.every,
            state_every=options.state_every,
            burn_in=options.burn_in,
            threshold=read_thresholds(options.threshold),
            draws=options.draws,
            ignore=read_ignored(options.ignore),
            short_series=options.short_series,
            output=options.output,
            overwrite=options.overwrite,
            engine=options.engine,
            threads=options.threads,
            executor=executor,
            progress=sys.stderr.isatty(),
        )
    _describe(result)
    print(f"took {time.perf_counter() - began:.1f} s")


def resume(options: Namespace) -> None:
    """Finish a stopped run, or extend a finished one."""
    forcing = read_pairs("--force", options.force, "NAME=FILE:COLUMN")
    with _dask_client(options.scheduler) as executor:
        result = ipmfast.resume(
            options.file,
            steps=options.steps,
            forcing=forcing,
            threads=options.threads,
            executor=executor,
            progress=sys.stderr.isatty(),
        )
        _describe(result)


def info(options: Namespace) -> None:
    """Describe a run file."""
    _describe(ipmfast.open(options.file))


def models(options: Namespace) -> None:
    """List the built-in models, or print one's file."""
    texts = built_in()
    if options.name is None:
        for name, text in texts.items():
            description = tomllib.loads(text)["description"]
            print(f"{name:16}{description}")
    elif options.name in texts:
        _stdout_as_file().write(texts[options.name])
    else:
        raise unknown("model", options.name, texts)


def export(options: Namespace) -> None:
    """Write a run as CSV, or as a compressed copy."""
    from ipmfast.results.run import write_csv

    stored = ipmfast.open(options.file)
    if options.output in (None, "-"):
        write_csv(stored, _stdout_as_file(), as_count("every", options.every), options.state)
    else:
        stored.export(options.output, every=options.every, state=options.state, overwrite=options.overwrite)


def analyze(options: Namespace) -> None:
    """Say what the population will do."""
    system = load_system(options)
    analysis = system.analyze(**read_ranges(options.range))
    if options.json:
        print(json.dumps(analysis.to_dict(options.sensitivity), indent=2, allow_nan=False))
    elif options.sensitivity:
        sensitivity = analysis.sensitivity()
        print(f"{analysis}\n\n{sensitivity}")
    else:
        print(analysis)


def sweep(options: Namespace) -> None:
    """Analyse a model for each row of a table. Write the results, and print their intervals."""
    from ipmfast.cli.sweeps import intervals_text, output_file, sweep_of, write_table
    from ipmfast.results.sweep import table_of

    system = load_system(options)
    to_stdout = options.output in (None, "-")
    with _dask_client(options.scheduler) as executor:
        destination = nullcontext(_stdout_as_file()) if to_stdout else output_file(options.output, options.overwrite)
        with destination as file:
            swept = sweep_of(system, options, executor)
            table = table_of(swept, options.quantity)
            write_table(table, file)
    print(intervals_text(swept, table, options.level), file=sys.stderr if to_stdout else sys.stdout)


def ltre(options: Namespace) -> None:
    """Share out the difference between two growth rates."""
    if not (options.other or options.treatment):
        raise InputError("give a second model as the treatment, or its values as --treatment NAME=VALUE.")
    reference = load_system(options)
    changes = read_parameters(options.treatment, "--treatment")
    with located("the treatment"):
        treatment = load_system(options, options.other, changes)
    result = ipmfast.ltre(reference, treatment, order=options.order)
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if options.json else result)


def check(options: Namespace) -> None:
    """Look for the classic mistakes in a model."""
    print(load_system(options).check(options.tolerance))


def plot(options: Namespace) -> None:
    """Draw a run or a model into a file, and print the file's name."""
    from ipmfast.cli.plots import draw

    print(draw(options))


def reproduce(options: Namespace) -> None:
    """Print the papers' numbers beside ours, and draw their figures if a folder is given."""
    from ipmfast.published.numbers import comparison_table, comparisons

    if options.output:
        from ipmfast.published.figures import draw_all

        for path in draw_all(Path(options.output), options.overwrite):
            print(f"drew {path}", file=sys.stderr)
    print(comparison_table(comparisons()))


def padrino(options: Namespace) -> None:
    """List the models of PADRINO, or translate one."""
    from ipmfast.padrino import Database

    database = Database(options.folder)
    if options.id and options.output:
        database.model(options.id).save(options.output, overwrite=options.overwrite)
    elif options.id:
        _stdout_as_file().write(database.model(options.id).text)
    elif options.output:
        raise InputError("give the ID of the model to write; without -o, the models are listed.")
    else:
        _list_entries(database.search(options.search))


@contextmanager
def _dask_client(address: str | None) -> Iterator[Client | None]:
    """A connection to the Dask scheduler at the address, or None if there is no address."""
    if not address:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install ipmfast with its extra [dask].") from None
    try:
        client = Client(address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {quoted(address)}: {error}") from None
    with client:
        if not client.nthreads():
            print("waiting for workers", file=sys.stderr)
        yield client


def _describe(result: ipmfast.Run) -> None:
    """Print a run, with its summary and its growth rate if it has them."""
    print(result)
    with _if_it_has_one():  # a run still in its burn-in has no summary
        print(result.summary)
    with _if_it_has_one():
        growth = result.stochastic_growth()
        print(f"log growth rate {growth.log_growth_rate:.6g}, standard error {growth.standard_error:.2g}")


@contextmanager
def _if_it_has_one() -> Iterator[None]:
    """Pass over a result that a run does not have, but not over damage to its file."""
    try:
        yield
    except DamagedFile:
        raise
    except InputError:
        pass


def _list_entries(entries: Sequence[Entry]) -> None:
    for entry in entries:
        first_author = entry.authors.partition(";")[0]
        print(f"{entry.id:8}{entry.species:34}{first_author} {entry.year}")
    noun = "model" if len(entries) == 1 else "models"
    print(f"{len(entries)} {noun}", file=sys.stderr)


def _stdout_as_file() -> TextIO:
    """For output that is meant to be saved: it has the bytes that -o would write, whatever the terminal's code page."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    return sys.stdout
