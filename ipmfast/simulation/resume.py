"""Taking a run up again from its file: to finish it, or to give it another length."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import Route, read_route
from ipmfast.errors import InputError, located, quoted, warn
from ipmfast.forcing.preview import preview
from ipmfast.simulation.driver import Driver, Position
from ipmfast.simulation.inputs import PassedAgain, same_model_and_forcing, stored_start
from ipmfast.simulation.job import Job
from ipmfast.simulation.launch import plan_job
from ipmfast.simulation.migration import route_of_format_1
from ipmfast.simulation.outputs import layout_of, new_file_store
from ipmfast.simulation.recorder import Recorder
from ipmfast.storage import checkpoint
from ipmfast.storage.damage import damaged, failure_as_damage
from ipmfast.storage.reader import RunReader
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import FileSource
from ipmfast.storage.store import FileStore
from ipmfast.storage.stored_inputs import fault_in_inputs
from ipmfast.support.executors import Execution
from ipmfast.support.safe_writing import Claim, PendingFile, disk_errors
from ipmfast.support.validation import as_count


@dataclass(frozen=True)
class _Restored:
    """A run as its file left it, ready to go on."""

    source: FileSource
    job: Job  # of the new length
    position: Position
    latest: checkpoint.Checkpoint  # its time is that of the position, unless the run has to be done again


def resume(path: Path, steps: float | None, passed: PassedAgain, execution: Execution) -> RunReader:
    """Run on to a total of `steps`, or to the length that the run was given."""
    wanted = None if steps is None else as_count("steps", steps)
    reader = RunReader(_undamaged(path))
    if reader.finished and wanted in (None, reader.settings.steps):
        return reader  # with no lock, which a file that cannot be written would refuse
    with Claim(path) as claim:
        source = _undamaged(path)  # anew, since another writer may have extended or replaced it before the lock
        before = Settings.from_attributes(source.attributes)
        total = wanted or before.steps
        run = _restore(source, before, total, passed)
        offsets = source.offsets([*layout_of(run.job).datasets, checkpoint.DATASET])
        if total == before.steps and offsets is not None and run.position.time == run.latest.time > 0:
            store = FileStore(claim, run.source.layout, offsets)
            Driver(run.job, store, execution, run.position, run.latest.other_slot).run()
        else:  # of another length, to be done again, or repacked by another tool
            preview(run.job.discrete, run.job.forcing, total, before.replicates)
            with PendingFile(path, True, claim) as pending:
                store = _move_to_new_file(run, pending)
                store.publish_from(run.latest.time)
                Driver(run.job, store, execution, run.position).run()
    return RunReader(FileSource(path))


def _undamaged(path: Path) -> FileSource:
    source = FileSource(path)
    fault = fault_in_inputs(source)
    if fault:
        raise damaged(path, f"{fault}, so it cannot be resumed")
    return source


def _restore(source: FileSource, before: Settings, steps: int, passed: PassedAgain) -> _Restored:
    """Refuse whatever would not continue the same run."""
    path = source.path
    if source.is_export:
        raise InputError(f"{path}: is an exported copy, which has no checkpoint; resume the original.")
    with located(os.fspath(path)):
        discrete, forcing, descriptions = same_model_and_forcing(source, before, passed)
        forcing.require_length(steps, before.replicates)
        scenario = Scenario(discrete, stored_start(source, discrete), forcing.names)
        settings = replace(before, steps=steps, forcing=descriptions)
        latest = _latest_checkpoint(source, steps)
        with failure_as_damage(path, "its route does not fit its model"):  # format 1 has no checksum to tell
            route = _stored_route(source, discrete)
            # The run keeps its route where it can, since the carries are in that engine's form.
            job = Job(scenario, forcing, settings, route) if route else plan_job(scenario, forcing, settings)
            job.require_memory()
        _require_same_datasets(source, job)
        if route is None:
            return _Restored(source, job, Position(0, job.first_state()), latest)
        if not latest.fits(job.sizes):
            version = quoted(source.attributes["ipmfast_version"])
            raise InputError(
                f"its checkpoint does not fit this engine; resume it with ipmfast {version}, or else it is damaged."
            )
    return _Restored(source, job, Position(latest.time, latest.state(job.sizes)), latest)


def _require_same_datasets(source: FileSource, job: Job) -> None:
    """The job must find a place of the right shape for all that it records. Only the length in time may differ."""
    layout = layout_of(job)
    for name, dataset in layout.datasets.items():
        first_axis = 1 if dataset.clock else 0
        is_there = source.layout.datasets.get(name) == dataset
        if not is_there or source.layout.shape(name)[first_axis:] != layout.shape(name)[first_axis:]:
            raise damaged(source.path, f"its dataset {name} is missing, or does not fit its model")


def _stored_route(source: FileSource, discrete: Discretisation) -> Route | None:
    """None if the run has to be done again from its start, which its seed makes possible."""
    text = source.attributes["route_details"]
    return route_of_format_1(text, discrete) if source.attributes["format_version"] == 1 else read_route(text)


def _latest_checkpoint(source: FileSource, steps: int) -> checkpoint.Checkpoint:
    latest = checkpoint.latest(source.read(checkpoint.DATASET))
    if latest is None:
        raise damaged(source.path, "neither of its checkpoints is whole")
    if steps < latest.time:
        raise InputError(f"the run has done {latest.time:,} steps; give the new total, which cannot be less.")
    return latest


def _move_to_new_file(run: _Restored, pending: PendingFile) -> FileStore:
    """Lay out a file for the new length, with all that has been recorded. It replaces the old one when first saved."""
    with disk_errors(pending.path):
        shutil.copymode(pending.path, pending.temporary)
    advice = "extending a run needs room for a second copy of it."
    store = new_file_store(run.job, pending, run.source.attributes["run_id"], advice)
    _keep_old_file_if_added_to(run.source, pending)
    _copy_records(run.source, store, run.job.settings, run.position.time)
    if run.position.time == run.job.settings.steps:
        Recorder(run.job, store).states(run.position.time, run.position.state.carries)
    return store


def _keep_old_file_if_added_to(old: FileSource, pending: PendingFile) -> None:
    added = old.contents() - FileSource(pending.temporary).contents()
    if added:
        kept_as = pending.keep_old()
        warn(
            f"{old.path}: what another program added, such as {quoted(min(added))}, is not carried over; the old "
            f"file is kept as {kept_as}."
        )


def _copy_records(source: FileSource, store: FileStore, settings: Settings, time: int) -> None:
    """Copy all that a run with these settings has recorded by `time`."""
    counts = {
        "time": settings.times.before(time),
        "snapshot": settings.snapshots.before(min(time + 1, settings.steps)),
    }
    for name, dataset in source.layout.datasets.items():
        if dataset.clock and name in store.layout.datasets:
            for block in source.blocks(name, counts[dataset.clock]):
                store.write(name, block.offset, block.values)
    store.write("steps_done", 0, time - 1)
