"""Opening and resuming run files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .errors import as_path
from .runs.run import Run
from .runs.sources import FileSource

if TYPE_CHECKING:
    from .model import Model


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
    from .runs import launch

    definition = None if model is None else model._definition
    return launch.resume(as_path(file), steps, definition, forcing or {}, launch.Crew(threads, executor, progress))
