"""Starting a new run."""

from __future__ import annotations

import uuid
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.engine.interface import Scenario
from ipmfast.engine.plan import plan
from ipmfast.forcing.preview import preview
from ipmfast.forcing.signals import Forcing
from ipmfast.results.run import Run
from ipmfast.simulation.driver import Driver, Position
from ipmfast.simulation.job import Job
from ipmfast.simulation.outputs import new_file_store, new_memory_store
from ipmfast.simulation.workers import Execution
from ipmfast.storage.reader import RunReader
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import FileSource, MemorySource
from ipmfast.storage.store import MemoryStore, Store
from ipmfast.support.safe_writing import PendingFile


def simulate(
    discrete: Discretisation,
    start: np.ndarray,
    forcing: Forcing,
    settings: Settings,
    output: Path | None,
    overwrite: bool,
    execution: Execution,
) -> Run:
    """Run a model from the counts `start`, into the file `output` or into memory."""
    # The file is claimed first, so that a name that cannot be used is refused before any long work.
    with PendingFile(output, overwrite) if output else nullcontext() as pending:
        job = _plan_job(Scenario(discrete, start, forcing.names), forcing, settings)
        job.require_memory()
        position = Position(0, job.first_state())
        store = new_file_store(job, pending, uuid.uuid4().hex) if pending else new_memory_store(job)
        preview(discrete, forcing, settings.steps, settings.replicates)
        Driver(job, store, execution, position).run()
        return Run(_reader_of(store))


def _plan_job(scenario: Scenario, forcing: Forcing, settings: Settings) -> Job:
    """Choose the route."""
    forcing.require_length(settings.steps, settings.replicates)
    direct = settings.engine == "direct"
    engine = plan(scenario, forcing.pilot(settings.steps), direct, settings.steps, settings.replicates)
    return Job(scenario, forcing, settings, engine.route, engine)


def _reader_of(store: Store) -> RunReader:
    if isinstance(store, MemoryStore):
        return RunReader(MemorySource(store))
    return RunReader(FileSource(store.path))
