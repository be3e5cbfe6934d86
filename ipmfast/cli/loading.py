"""The model that a command's options name, on the mesh that they give."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ipmfast
from ipmfast.api.model import definition_of
from ipmfast.cli.values import Constant, read_mesh, read_pairs, read_parameters
from ipmfast.definition.library import holds_a_matrix
from ipmfast.errors import InputError, quoted


def load_system(
    options: Namespace, model: str | None = None, changes: Mapping[str, Constant] | None = None
) -> ipmfast.System:
    """The model that the options name, or another, with their parameters and any further changes, on their mesh."""
    parameters = {**read_parameters(options.set), **(changes or {})}
    loaded = ipmfast.load(model) if model else _load_model(options)
    sized_states = [state.name for state in definition_of(loaded).states if state.kind == "continuous"]
    mesh: Any = read_mesh(options.mesh, sized_states)  # `discretize` is declared for numbers, and reads "1e6" too
    return loaded.with_parameters(**parameters).discretize(mesh, options.rule or "midpoint")


def _load_model(options: Namespace) -> ipmfast.Model:
    """Only some commands take several matrices, or observables."""
    files = [options.model, *getattr(options, "years", [])]
    totals = read_pairs("--observable", getattr(options, "observable", []), "NAME=STAGE,STAGE")
    if len(files) == 1 and not totals:
        return ipmfast.load(options.model)
    if not holds_a_matrix(options.model):
        extra = "--observable" if totals else f"a second file, {quoted(files[1])},"
        raise InputError(f"{extra} can only follow a matrix in a table, which {quoted(options.model)} is not.")
    observables = {name: [stage.strip() for stage in stages.split(",")] for name, stages in totals.items()}
    paths = [Path(file) for file in files]
    return ipmfast.matrix(paths if len(paths) > 1 else paths[0], observables=observables)
