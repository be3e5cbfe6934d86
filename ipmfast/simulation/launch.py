"""Starting a new run."""

from __future__ import annotations

import uuid
from contextlib import nullcontext
from pathlib import Path

from ipmfast.engine.interface import Scenario
from ipmfast.engine.plan import plan
from ipmfast.forcing.preview import preview
from ipmfast.forcing.signals import Forcing
from ipmfast.simulation.driver import Driver, Position
from ipmfast.simulation.job import Job
from ipmfast.simulation.outputs import new_file_store, new_memory_store
from ipmfast.storage.reader import RunReader
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import FileSource, MemorySource
from ipmfast.storage.store import MemoryStore, Store
from ipmfast.support.executors import Execution
from ipmfast.support.safe_writing import PendingFile


def simulate(
    scenario: Scenario, forcing: Forcing, settings: Settings, execution: Execution, output: Path | None, overwrite: bool
) -> RunReader:
    """Run a scenario into the file `output` or into memory."""
    # The file is claimed first, so that a name that cannot be used is refused before any long work.
    with PendingFile(output, overwrite) if output else nullcontext() as pending:
        job = plan_job(scenario, forcing, settings)
        job.require_memory()
        position = Position(0, job.first_state())
        store = new_file_store(job, pending, uuid.uuid4().hex) if pending else new_memory_store(job)
        preview(scenario.discrete, forcing, settings.steps, settings.replicates)
        Driver(job, store, execution, position).run()
        return _reader_of(store)


def plan_job(scenario: Scenario, forcing: Forcing, settings: Settings) -> Job:
    """Choose the route."""
    forcing.require_length(settings.steps, settings.replicates)
    direct = settings.engine == "direct"
    engine = plan(scenario, forcing.pilot(settings.steps), direct, settings.steps, settings.replicates)
    return Job(scenario, forcing, settings, engine.route, engine)


def _reader_of(store: Store) -> RunReader:
    if isinstance(store, MemoryStore):
        return RunReader(MemorySource(store))
    return RunReader(FileSource(store.path))
