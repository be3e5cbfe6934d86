"""What each command does: options to calls of the Python interface, and results to text."""

from __future__ import annotations

import json
import re
import sys
import time
import tomllib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import ipmfast
from ipmfast.definition.library import built_in
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import parse
from ipmfast.support.validation import as_count


def _pairs(option: str, given: Sequence[str], form: str) -> dict[str, str]:
    found = {}
    for item in given:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"{option} takes {form}, not {quoted(item)}.")
        if key in found:
            raise InputError(f"{option} gives {key} twice.")
        found[key] = value
    return found


def _constant(option: str, text: str) -> Any:
    with located(option):
        expr = parse(text, ARITHMETIC)
        if expr.op == "table":
            return expr.value.values
        if expr.names - {"pi"}:
            raise InputError(f"{quoted(text)} is not a number.")
        return float(evaluate(finish(expr, {}), {}))


def _system(options: Namespace) -> ipmfast.System:
    values = {key: _constant(f"--set {key}", text) for key, text in _pairs("--set", options.set, "NAME=VALUE").items()}
    by_state = any("=" in item for item in options.mesh)
    mesh: Any = _pairs("--mesh", options.mesh, "STATE=N") if by_state else options.mesh[-1] if options.mesh else None
    return ipmfast.load(options.model, **values).discretize(mesh, options.rule)


@contextmanager
def _workers(options: Namespace) -> Iterator[dict[str, Any]]:
    found = {"threads": options.threads, "progress": sys.stderr.isatty()}
    if not options.scheduler:
        yield found
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install ipmfast with its extra [dask].") from None
    try:
        client = Client(options.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {quoted(options.scheduler)}: {error}") from None
    with client:
        if not client.nthreads():
            print("waiting for workers", file=sys.stderr)
        yield found | {"executor": client}


def _describe(run: ipmfast.Run) -> None:
    print(run)
    with suppress(InputError):  # a run still in its burn-in has no summary
        print(run.summary)
    with suppress(InputError):
        growth = run.stochastic_growth()
        print(f"log growth rate {growth.log_growth_rate:.6g}, standard error {growth.standard_error:.2g}")


def run(options: Namespace) -> None:
    began = time.perf_counter()
    single = len(options.start) == 1 and not re.match(r"\s*\w+\s*=(?!=)", options.start[0])
    start = options.start[0] if single else _pairs("--start", options.start, "STATE=DENSITY") or None
    passed = (
        "replicates",
        "seed",
        "every",
        "state_every",
        "burn_in",
        "threshold",
        "short_series",
        "output",
        "overwrite",
        "engine",
    )
    forcing, system = _pairs("--force", options.force, "NAME=SIGNAL"), _system(options)
    with _workers(options) as workers:
        result = system.simulate(
            options.steps, forcing, start=start, **{key: getattr(options, key) for key in passed}, **workers
        )
    _describe(result)
    print(f"took {time.perf_counter() - began:.1f} s")


def resume(options: Namespace) -> None:
    forcing = _pairs("--force", options.force, "NAME=FILE:COLUMN")
    with _workers(options) as workers:
        _describe(ipmfast.resume(options.file, steps=options.steps, forcing=forcing, **workers))


def info(options: Namespace) -> None:
    _describe(ipmfast.open(options.file))


def models(options: Namespace) -> None:
    texts = built_in()
    if options.name is None:
        for name, text in texts.items():
            print(f"{name:16}{tomllib.loads(text)['description']}")
    elif options.name in texts:
        print(texts[options.name], end="")
    else:
        raise unknown("model", options.name, texts)


def export(options: Namespace) -> None:
    from ipmfast.storage.export import write_csv

    found = ipmfast.open(options.file)
    if options.output in (None, "-"):
        write_csv(found, sys.stdout, as_count("every", options.every), options.state)
    else:
        found.export(options.output, every=options.every, state=options.state, overwrite=options.overwrite)


def _ranges(given: Sequence[str]) -> dict[str, Any]:
    pairs = _pairs("--range", given, "NAME=LOW,HIGH").items()
    return {key: _constant(f"--range {key}", f"[{text.strip('[]()').replace(':', ',')}]") for key, text in pairs}


def analyze(options: Namespace) -> None:
    analysis = _system(options).analyze(**_ranges(options.range))
    if options.json:
        print(json.dumps(analysis.to_dict(options.sensitivity), indent=2, allow_nan=False))
    else:
        print(analysis, *[f"\n{analysis.sensitivity()}"] if options.sensitivity else [], sep="\n")


def check(options: Namespace) -> None:
    print(_system(options).check(options.tolerance))


def _is_run(name: str) -> bool:
    with suppress(OSError), open(name, "rb") as file:
        if file.read(4) == b"\x89HDF":
            return True
    return name.lower().endswith((".h5", ".hdf5"))


def plot(options: Namespace) -> None:
    from ipmfast.plots.canvas import saved_figure

    if _is_run(options.model) and (options.set or options.mesh):
        raise InputError("--set and --mesh are for a model; a run is drawn as it was made.")
    if (options.kind == "bifurcation") != bool(options.range) or (options.range and _is_run(options.model)):
        raise InputError("a bifurcation diagram takes a model, --kind bifurcation and --range NAME=LOW,HIGH.")
    output = Path(options.output or Path(options.model).stem + f"-{options.kind}" * bool(options.kind) + ".png")
    with saved_figure(output, options.overwrite) as figure:
        ax = figure.subplots()
        if options.range:
            ((key, ends),) = _ranges([options.range]).items()
            if np.shape(ends) != (2,):
                raise InputError(f"--range takes NAME=LOW,HIGH, not {quoted(options.range)}.")
            _system(options).bifurcation(key, np.linspace(ends[0], ends[1], 400)).plot(ax=ax)
        else:
            subject: Any = ipmfast.open(options.model) if _is_run(options.model) else _system(options).analyze()
            subject.plot(*[options.kind] * bool(options.kind), name=options.name, ax=ax)
        if options.log:
            ax.set_yscale("log")
    print(output)


def reproduce(options: Namespace) -> None:
    from ipmfast.published.numbers import comparisons, table

    if options.output:
        from ipmfast.published.figures import draw_all

        for path in draw_all(Path(options.output), options.overwrite):
            print(f"drew {path}", file=sys.stderr)
    print(table(comparisons()))


def padrino(options: Namespace) -> None:
    from ipmfast.padrino import Database

    database = Database(options.folder)
    if options.id and options.output:
        database.model(options.id).save(options.output, overwrite=options.overwrite)
    elif options.id:
        print(database.model(options.id).text, end="")
    elif options.output:
        raise InputError("give the ID of the model to write; without -o, the models are listed.")
    else:
        entries = database.search(options.search)
        for entry in entries:
            print(f"{entry.id:8}{entry.species:34}{entry.authors.partition(';')[0]} {entry.year}")
        print(f"{len(entries)} model{'s' * (len(entries) != 1)}", file=sys.stderr)
