"""Opening and resuming run files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ipmfast.results.run import Run
from ipmfast.storage.reader import open_run
from ipmfast.support.validation import as_path

if TYPE_CHECKING:
    from ipmfast.api.model import Model


def open(file: str | os.PathLike[str]) -> Run:
    """Open a run file, finished or still being written.

    Parameters
    ----------
    file : str or path
        An HDF5 file written by `System.simulate`, by ``ipmfast run`` or by `Run.export`.

    Returns
    -------
    Run
        Its data is read when asked for, and there is nothing to close.

    Raises
    ------
    InputError
        If the file is missing or damaged, is not a run, or was written in a newer format.

    Examples
    --------
    >>> import ipmfast
    >>> _ = ipmfast.thistle().discretize(50).simulate(100, output="thistle.h5", overwrite=True)
    >>> run = ipmfast.open("thistle.h5")
    >>> run.finished, run.total.shape
    (True, (101, 1))
    """
    return Run(open_run(as_path(file)))


def resume(
    file: str | os.PathLike[str],
    *,
    steps: float | None = None,
    model: Model | None = None,
    forcing: Mapping[str, object] | None = None,
    threads: int | None = None,
    executor: object = None,
    progress: bool = False,
) -> Run:
    """Finish a stopped run, or extend one.

    On the same machine, the result is that of an unbroken run, to the last digit. The file alone is enough, unless the
    run used Python functions.

    Parameters
    ----------
    file : str or path
        The run file, which is brought up to date.
    steps : int, optional
        A new total length, no less than the steps already saved. By default, the length that the run was given.
        Changing it needs room on the disk for a second copy of the file.
    model : Model, optional
        The run's model, if it has Python functions.
    forcing : dict, optional
        Those of the run's signals that are Python functions. It may also replace a series by a longer one that starts
        the same.
    threads : int, optional
        How many threads share the replicates; by default, one for each core. With an executor, the number of shares.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers to share the replicates among, such as those of a cluster.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    Run
        The finished run.

    Raises
    ------
    InputError
        If the file is damaged, is being written or is an exported copy; if a function is needed and is not given; or
        if the model or forcing differs from the run's.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize(50)
    >>> _ = system.simulate(100, {"u": "uniform(0.5, 1.5)"}, seed=1, output="thistle.h5", overwrite=True)
    >>> longer = ipmfast.resume("thistle.h5", steps=250)
    >>> longer.steps_done, longer.total.shape
    (250, (251, 1))
    """
    # These load the engine and Numba, for which `open` should not wait.
    from ipmfast.api.model import definition_of
    from ipmfast.simulation.inputs import PassedAgain
    from ipmfast.simulation.resume import resume as resume_file
    from ipmfast.support.executors import Execution

    definition = None if model is None else definition_of(model)
    path = as_path(file)
    passed = PassedAgain(definition, forcing or {})
    return Run(resume_file(path, steps, passed, Execution(threads, executor, progress)))
