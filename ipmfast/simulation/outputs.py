"""Making the store of a new run: its attributes and datasets, filled as far as the start."""

from __future__ import annotations

import json
from collections.abc import Sequence

from ipmfast import __version__
from ipmfast.definition.structure import State
from ipmfast.simulation.inputs import RESAMPLE_TOGETHER, inputs_of
from ipmfast.simulation.job import Job
from ipmfast.simulation.recorder import Recorder
from ipmfast.storage import checkpoint, evidence, statistics
from ipmfast.storage.layout import (
    CHECKSUM,
    CLASS_NAMES,
    DRAWN_PREFIX,
    FORMAT_VERSION,
    INTEGER,
    SERIES_DIMENSIONS,
    TRAITS,
    Layout,
)
from ipmfast.storage.store import RECORD_LESS, FileStore, MemoryStore
from ipmfast.storage.stored_inputs import checksum_of
from ipmfast.support.safe_writing import PendingFile


def new_memory_store(job: Job) -> MemoryStore:
    store = MemoryStore(layout_of(job), _attributes_of(job))
    Recorder(job, store).begin()
    return store


def new_file_store(job: Job, pending: PendingFile, run_id: str, advice: str = RECORD_LESS) -> FileStore:
    """A run file also holds its inputs and checkpoints, so that it can be resumed alone.

    `run_id` lets a reader notice that another run has taken the file's name. `advice` is given if the disk is too full.
    """
    inputs = inputs_of(job)
    layout = layout_of(job)
    checkpoint.add_to_layout(layout, job.sizes)
    for name, values in inputs.items():
        layout.add_array(name, values.shape)
    attributes = _attributes_of(job) | {"run_id": run_id, "python_functions": int(job.has_functions)}
    drawn = {DRAWN_PREFIX + name: values for name, values in job.forcing.draws.items()}
    attributes[CHECKSUM] = checksum_of(attributes, inputs | drawn)
    store = FileStore.create(pending, layout, attributes, advice)
    for name, values in inputs.items():
        store.write(name, 0, values)
    Recorder(job, store).begin()
    return store


def _attributes_of(job: Job) -> dict[str, object]:
    definition = job.discrete.definition
    return {
        "format_version": FORMAT_VERSION,
        "ipmfast_version": __version__,
        "model_name": definition.name.replace("\0", " "),  # HDF5 cannot hold that character in a text
        "model": definition.text,
        **job.settings.to_attributes(),
        RESAMPLE_TOGETHER: int(job.forcing.resample_together),
        evidence.ATTRIBUTE: job.forcing_kind,
        "route": job.route.name,
        "route_error": job.route.error,
        "route_details": job.route.to_json(),
        "states": json.dumps([state.name for state in definition.states], ensure_ascii=False),
        "series": json.dumps(job.series, ensure_ascii=False),
        "recorded": json.dumps(job.recorded, ensure_ascii=False),
        **_attributes_of_states(definition.states),
    }


def _attributes_of_states(states: Sequence[State]) -> dict[str, str]:
    """Each is left out if no state has what it tells of."""
    tables = {
        TRAITS: {state.name: [trait.name for trait in state.traits] for state in states if state.traits},
        CLASS_NAMES: {
            name: state.dimensions[key].stage_names
            for state in states
            for key, name in state.stored_dimensions.items()
            if state.dimensions[key].stage_names
        },
    }
    return {name: json.dumps(table, ensure_ascii=False) for name, table in tables.items() if table}


def layout_of(job: Job) -> Layout:
    """The datasets that every run has."""
    settings = job.settings
    layout = Layout()
    layout.add_dimension("time", len(settings.times), INTEGER)
    layout.add_dimension("replicate", settings.replicates, INTEGER)
    layout.add_dimension("snapshot", len(settings.snapshots), INTEGER)
    for name in job.recorded:
        layout.add(name, SERIES_DIMENSIONS)
    for state, axis in zip(job.discrete.definition.states, job.discrete.mesh.axes, strict=True):
        layout.add_state(state.name, {name: len(axis.lines[key]) for key, name in state.stored_dimensions.items()})
    layout.add("steps_done", (), INTEGER)
    statistics.add_to_layout(layout, job.series, settings)
    return layout
