"""Opening and resuming run files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ipmfast.results.run import Run
from ipmfast.storage.sources import FileSource
from ipmfast.support.validation import as_path

if TYPE_CHECKING:
    from ipmfast.api.model import Model


def open(file: str | os.PathLike[str]) -> Run:
    """A run file, finished or still being written. Its data is read when asked for."""
    return Run(FileSource(as_path(file)))


def resume(
    file: str | os.PathLike[str],
    *,
    steps: float | None = None,
    model: Model | None = None,
    forcing: Mapping[str, Any] | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Run:
    """Finish a stopped run, or extend one to a new total of `steps`.

    The file alone is enough, unless the run used Python functions: pass that `model` or `forcing` again. `forcing`
    may also replace a series by a longer one that starts the same.
    """
    from ipmfast.simulation import launch

    definition = None if model is None else model._definition
    return launch.resume(as_path(file), steps, definition, forcing or {}, launch.Execution(threads, executor, progress))
