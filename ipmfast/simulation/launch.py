"""Starting a run, and taking one up again from its file."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ipmfast.definition.definition import Definition
from ipmfast.definition.laws import Y, Z
from ipmfast.definition.library import from_text
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.terms import spread
from ipmfast.engine.interface import Scenario
from ipmfast.engine.plan import plan
from ipmfast.engine.route import read_route
from ipmfast.errors import InputError, located, quoted, warn
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import preview
from ipmfast.forcing.signals import Forcing, Source, read_sources
from ipmfast.language.functions import evaluate
from ipmfast.results.run import Run
from ipmfast.simulation.driver import Driver
from ipmfast.simulation.job import Carry, Job
from ipmfast.simulation.recorder import Recorder, attributes_of, layout_of
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import FileSource, MemorySource
from ipmfast.storage.store import CHECKPOINTS, TOO_MUCH, FileStore, MemoryStore, latest_checkpoint
from ipmfast.support.memory import require_memory
from ipmfast.support.safe_writing import PendingFile, disk_errors, open_locked, unlock
from ipmfast.support.validation import as_count


@dataclass(frozen=True)
class Execution:
    """Who does the work. It changes no result."""

    threads: int | None = None
    executor: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", as_count("threads", self.threads, most=10**4))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a concurrent.futures.Executor or a Dask client.")

    def drive(self, driver: Driver) -> None:
        driver.run(self.threads, self.executor, self.progress)


def _fingerprint(discrete: Discretisation, forcing: Forcing, steps: int) -> np.ndarray:
    """Some values of each Python function, by which the same model can be recognised."""
    found = [np.zeros(1)]
    if discrete.definition.scope.has_functions:
        nudged = {
            key: value * 1.01 + 0.001 if key in discrete.observed.union(forcing.names) else value
            for key, value in discrete.values.items()
        }
        recruitment = discrete.definition.recruitment
        for values in (discrete.values, nudged):
            for limit in discrete.limits:
                x, x_next = (spread(discrete.mesh.axes[state or 0], 24).nodes for state in (limit.source, limit.target))
                found.append(np.ravel(evaluate(limit.expr, {**values, "x": x[:, None], "x_next": x_next})))
            if recruitment:
                sizes = np.logspace(-2, 6, 9)
                found.append(np.ravel(evaluate(recruitment.f, {**values, Y.value: sizes[:, None], Z.value: sizes})))
    if any(map(callable, forcing.sources.values())):
        for time in (0, steps // 2, max(0, steps - 16)):
            found += forcing.sample(Window(time, min(16, steps - time))).values()
    return np.concatenate(found)


def _create(job: Job, draft: PendingFile, identity: str, advice: str = TOO_MUCH) -> FileStore:
    inputs = {
        "start": job.scenario.start,
        "fingerprint": _fingerprint(job.scenario.discrete, job.forcing, job.settings.steps),
    }
    inputs |= {f"forcing_{key}": series for key, series in job.forcing.series.items()}
    attributes = attributes_of(job) | {
        "run_id": identity,
        "python_functions": int(job.scenario.discrete.definition.scope.has_functions),
    }
    store = FileStore.create(draft, layout_of(job, inputs), attributes, advice)
    for key, array in inputs.items():
        store.write(f"inputs/{key}", 0, array)
    Recorder(job, store).begin()
    return store


def _begin(job: Job) -> Carry:
    size = 8 * 6 * job.settings.replicates * sum(job.widths)  # the carry, its next copy, and a round's records
    require_memory(size, f"advancing {job.settings.replicates:,} replicates", "use fewer, or a coarser mesh.")
    return job.begin()


def simulate(
    discrete: Discretisation, start: np.ndarray, forcing: Forcing, settings: Settings, output: Path | None,
    overwrite: bool, execution: Execution,
) -> Run:  # fmt: skip
    with ExitStack() as stack:
        draft = stack.enter_context(PendingFile(output, overwrite)) if output else None
        forcing.require_length(settings.steps, settings.replicates)
        scenario = Scenario(discrete, start, forcing.names)
        engine = plan(
            scenario, forcing.pilot(settings.steps), settings.engine == "direct", settings.steps, settings.replicates
        )
        job = Job(scenario, forcing, settings, engine.route, engine)
        carry = _begin(job)
        store = (
            _create(job, draft, uuid.uuid4().hex) if draft else MemoryStore(layout_of(job, None), attributes_of(job))
        )
        if isinstance(store, MemoryStore):
            Recorder(job, store).begin()
        preview(discrete, forcing, settings.steps, settings.replicates)
        execution.drive(Driver(job, store, 0, carry))
        return Run(MemorySource(store) if isinstance(store, MemoryStore) else FileSource(store.path))


def _same_model(source: FileSource, model: Definition | None) -> Definition:
    if model is None:
        if source.attributes["python_functions"]:
            raise InputError(
                "its model has Python functions; pass the model again, as in ipmfast.resume(file, model=model)."
            )
        return from_text(source.attributes["model"], source.attributes["model_name"])
    if model.text != source.attributes["model"]:
        raise InputError("the model given differs from the one in the file.")
    return model


def _same_sources(source: FileSource, settings: Settings, given: Mapping[str, Any]) -> dict[str, Source]:
    """The file's signals, with its functions passed again, and any series replaced by a longer one."""
    again = read_sources(given)[0]
    for key in again.keys() - settings.forcing.keys():
        raise InputError(f"{key} is not forced in this run.")
    sources: dict[str, Source] = {}
    for key, note in settings.forcing.items():
        new, stored = again.get(key), f"inputs/forcing_{key}"
        if stored in source.dimensions:
            sources[key] = old = source.read(stored)
            same = isinstance(new, np.ndarray) and np.array_equal(
                new[: len(old) if settings.short_series == "refuse" else None], old
            )
        elif note.startswith("<"):
            if not (same := callable(new)):
                raise InputError(
                    f"{key} is forced by a Python function; pass it again, as in ipmfast.resume(file, forcing=...)."
                )
        else:
            sources[key], same = note, isinstance(new, str) and new == note
        if new is not None:
            if not same:
                raise InputError(f"the forcing of {key} differs from the one in the file.")
            sources[key] = new
    return sources


def _restore(job: Job, source: FileSource) -> tuple[int, int, Carry]:
    found = latest_checkpoint(source.read(CHECKPOINTS))
    if found is None:
        raise InputError("is damaged: neither of its checkpoints is whole.")
    slot, time, words = found
    carry = _begin(job)
    if sum(array.size for array in carry.arrays) != len(words):
        raise InputError(
            f"its checkpoint does not fit this engine; resume it with ipmfast {source.attributes['ipmfast_version']}."
        )
    for array in carry.arrays:
        array[:], words = words[: array.size].view(array.dtype).reshape(array.shape), words[array.size :]
    return slot, time, carry


def _copy_records(source: FileSource, store: FileStore, settings: Settings, time: int) -> None:
    """All that a run with these settings has recorded by `time`."""
    for name, dimensions in source.dimensions.items():
        if dimensions[:1] in (("time",), ("snapshot",)) and name in store.layout.datasets:
            count = (
                settings.times.before(time)
                if dimensions[0] == "time"
                else settings.snapshots.before(min(time + 1, settings.steps))
            )
            for offset, _, block in source.blocks(name, count):
                store.write(name, offset, block)
    store.write("steps_done", 0, time - 1)


def resume(path: Path, steps: Any, model: Definition | None, given: Mapping[str, Any], execution: Execution) -> Run:
    source = FileSource(path)
    before = Settings.from_attributes(source.attributes)
    steps = before.steps if steps is None else as_count("steps", steps)
    if steps == before.steps == source.read("steps_done"):
        return Run(source)
    with ExitStack() as stack:
        with disk_errors(path):
            file = open_locked(path, path)
        stack.callback(unlock, file)
        source = FileSource(path)
        if CHECKPOINTS not in source.dimensions:
            raise InputError(f"{path}: is an exported copy, which has no checkpoint; resume the original.")
        with located(os.fspath(path)):
            discrete = Discretisation(_same_model(source, model), before.mesh, before.rule)
            forcing = Forcing(
                discrete.definition, _same_sources(source, before, given), before.seed, before.short_series
            )
            old, new = source.read("inputs/fingerprint"), _fingerprint(discrete, forcing, before.steps)
            if old.shape != new.shape or not np.allclose(old, new, rtol=1e-11, atol=0, equal_nan=True):
                raise InputError("the Python functions given do not return what those of the run did.")
            forcing.require_length(steps, before.replicates)
            scenario = Scenario(discrete, source.read("inputs/start"), forcing.names)
            job = Job(scenario, forcing, replace(before, steps=steps), read_route(source.attributes["route_details"]))
            slot, time, carry = _restore(job, source)
            if steps < time:
                raise InputError(f"the run has done {time:,} steps; give the new total, which cannot be less.")
        offsets = source.offsets()
        if steps == before.steps and None not in offsets.values():
            store = FileStore(path, file, source.layout, offsets)
            store.slot = 1 - slot
        else:  # of another length, or repacked by another tool: a new file replaces it
            preview(discrete, forcing, steps, before.replicates)
            draft = stack.enter_context(PendingFile(path, True, file))
            with disk_errors(path):
                shutil.copymode(path, draft.temporary)
            advice = "extending a run needs room for a second copy of it."
            store = _create(job, draft, source.attributes["run_id"], advice)
            if added := sorted(source.contents() - FileSource(draft.temporary).contents()):
                warn(
                    f"{path}: what another program added, such as {quoted(added[0])}, is not carried over; the old "
                    f"file is kept as {draft.keep_old()}."
                )
            _copy_records(source, store, job.settings, time)
            if time == steps:
                Recorder(job, store).last_states(carry)
        execution.drive(Driver(job, store, time, carry))
    return Run(FileSource(path))
