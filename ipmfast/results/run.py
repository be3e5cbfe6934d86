"""The result of a simulation, the same whether it lies in memory or in a file."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any, TextIO

from ipmfast.errors import InputError, unknown
from ipmfast.results.stochastic_growth import StochasticGrowth, estimate_growth
from ipmfast.storage import export
from ipmfast.storage.layout import traits_of
from ipmfast.storage.reader import RunReader, stored_draws
from ipmfast.storage.summary import Summary
from ipmfast.support.memory import require_memory
from ipmfast.support.optional import optional_library
from ipmfast.support.validation import as_count, as_path

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from pandas import DataFrame

LONGEST_LIST_SHOWN = 12  # numbers of a list within a signal
_PLAIN_LIST = re.compile(r"\[([^][()]*)\]")  # with no list or call inside it


class Run:
    """The result of a simulation, from `System.simulate`, `ipmfast.open` or `ipmfast.resume`.

    Each dataset is an attribute or an item: ``run.total``, ``run["plants"]``. It is read when asked for, and only as
    far as the run has got. `names` lists the datasets, which are these:

    - ``time``: the recorded times; ``replicate``: the replicates' numbers, from 0.
    - ``total``, each observable and each forced parameter, by (time, replicate). A model with a recruitment also has
      ``y``, ``z`` and ``recruits``, and a linear one ``log_total``.
    - ``snapshot``: the times of the stored states.
    - Each state, by (snapshot, replicate, size), or by (snapshot, replicate) if it is a single number. Any traits come
      before the size, as in (snapshot, replicate, age, size).
    - ``STATE_size``, ``STATE_TRAIT`` and ``STATE_weight``: a state's mesh. Its count is the sum of density x weight.

    Attributes
    ----------
    path : pathlib.Path or None
        The run file; None for a run in memory.
    settings : Settings
        What the simulation was asked to do.
    seed : int
        The seed, with which the same draws can be had again.
    route : str
        How the engine computed the run, such as "direct" or "gauss+krylov".
    route_error : float
        The relative error to which the route holds every step, against the full iteration; 0 on the mesh itself.
    model_text : str
        The model, as the text of a model file.
    states : list of str
        The names of the model's states.
    names : list of str
        The names of the datasets.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize(50)
    >>> run = system.simulate(100, {"u": "uniform(0.5, 1.5)"}, replicates=3, every=20, seed=1)
    >>> run.time.tolist()
    [0, 20, 40, 60, 80, 100]
    >>> run.total[-1].round()
    array([448., 452., 569.])
    >>> run["plants"].shape
    (2, 3, 50)
    >>> (run.plants[-1] @ run.plants_weight).round()
    array([448., 452., 569.])
    """

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader
        self.path = reader.path
        self.settings = reader.settings
        self.seed = reader.settings.seed
        self.route: str = reader.attributes["route"]
        self.route_error: float = reader.attributes["route_error"]
        self.model_text: str = reader.attributes["model"]
        self.states = reader.states
        self.names = reader.names

    @property
    def steps_done(self) -> int:
        """The last time that the run has reached, or -1 before any. It rises while the file is being written."""
        return self._reader.steps_done

    @property
    def finished(self) -> bool:
        """Whether the run has taken all its steps. If not, `ipmfast.resume` finishes it."""
        return self._reader.finished

    @property
    def summary(self) -> Summary:
        """The `Summary`: statistics over every step from the burn-in on, recorded or not.

        Raises
        ------
        InputError
            If the run has saved no step after its burn-in.
        """
        return Summary(self._reader)

    @property
    def draws(self) -> Any:
        """The `draws` of `System.simulate`, as a dict: each parameter's value in each replicate. Empty if none."""
        if "draws" in self.names and not self.settings.drawn:  # a state or a series of that name
            return self.read("draws")
        return stored_draws(self._reader.source, self.settings)

    def read(self, name: str, rows: int | slice = slice(None), replicate: int | slice = slice(None)) -> Any:
        """Read a part of a dataset, without loading the rest.

        Parameters
        ----------
        name : str
            One of `names`.
        rows : int or slice, optional
            Which of the recorded times, or of the stored states, by position; -1 is the latest. By default, all.
        replicate : int or slice, optional
            Which of the replicates. By default, all.

        Returns
        -------
        numpy.ndarray or float
            A dimension that is picked by a single number is dropped.

        Raises
        ------
        InputError
            If there is no such dataset, row or replicate, or if the part does not fit in memory.

        Examples
        --------
        >>> import ipmfast
        >>> run = ipmfast.thistle().discretize(50).simulate(100, {"u": "uniform(0.5, 1.5)"}, replicates=3, seed=1)
        >>> run.read("total", slice(-10, None), 0).shape
        (10,)
        """
        return self._reader.read(name, rows, replicate)

    def __getitem__(self, name: str) -> Any:
        """All of a dataset, as far as the run has got."""
        return self.read(name)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getattr__(self, name: str) -> Any:
        names = self.__dict__.get("names", ())  # a run that is being unpickled has none yet
        if name.startswith("_") or name not in names:
            raise AttributeError(str(unknown("dataset", name, names)))
        return self.read(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.names]

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing to close: the file is open only while a read lasts."""

    def stochastic_growth(self) -> StochasticGrowth:
        """Estimate a linear model's log growth rate, from the recorded times after the burn-in.

        Returns
        -------
        StochasticGrowth
            The rate, and a standard error that allows for autocorrelation.

        Raises
        ------
        InputError
            If the model has density dependence or immigration, or if fewer than two times were recorded after the
            burn-in.
        """
        return estimate_growth(self._reader)

    def to_pandas(self, *, every: int = 1, state: str | None = None) -> DataFrame:
        """The run as a tidy table, like the CSV of `export`.

        Parameters
        ----------
        every : int, optional
            Keep every so many of the recorded times. The last step of a finished run is always kept.
        state : str, optional
            Give this state in place of the series, with a row for each cell too, and a column for each trait.

        Returns
        -------
        pandas.DataFrame
            A row for each time and replicate, with those two and each series as its columns.

        Raises
        ------
        InputError
            If pandas is not installed, or the table does not fit in memory.
        """
        pandas = optional_library("pandas", "to_pandas()")
        return pandas.DataFrame(export.tidy_columns(self._reader, as_count("every", every), state))

    def to_xarray(self) -> xarray.Dataset:
        """Load the run into memory as an xarray Dataset.

        For a run that is too large for that, use ``xarray.open_dataset`` on its file.

        Returns
        -------
        xarray.Dataset
            All of `names`, with named dimensions, and with the settings as attributes.

        Raises
        ------
        InputError
            If xarray is not installed, or the run does not fit in memory.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray() needs xarray; install ipmfast with its extra [xarray].") from None
        reader = self._reader
        steps_done = reader.steps_done
        full_size = sum(reader.layout.bytes_of(name) for name in self.names)
        size = full_size * (steps_done + 1) / self.settings.steps
        require_memory(size, "the run", "use xarray.open_dataset on its file.")
        variables = {}
        for name in self.names:
            dimensions = reader.layout.datasets[name].dimensions
            variables[name] = (dimensions, reader.read_up_to(name, steps_done))
        return xarray.Dataset(variables, attrs=dict(reader.attributes))

    def plot(self, kind: str = "trajectory", name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the run. A long one is read in pieces, and keeps its extremes.

        Parameters
        ----------
        kind : {"trajectory", "sizes", "stationary", "extinction"}, optional
            A series over time, with bands across the replicates; a state's stored size distributions; the
            distribution of a series over all steps; or the quasi-extinction curves.
        name : str, optional
            The series, state or threshold. By default the total, the first state with sizes, or all the thresholds.
            A threshold is named by its level, its series, or both, as in "adults=10". The sizes of a state with
            traits are summed over those, and drawn beside their last joint distribution with each. A name such as
            "age" or "sheep_size" gives the distribution of that alone.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        InputError
            If the kind is unknown, or the run does not hold what it needs.
        """
        from ipmfast.plots.runs import plot_run  # which loads matplotlib

        return plot_run(self._reader, kind, name, ax)

    def export(
        self, output: str | os.PathLike[str], *, every: int = 1, state: str | None = None, overwrite: bool = False
    ) -> None:
        """Write the run as a tidy CSV, or as a compressed HDF5 copy.

        Parameters
        ----------
        output : str or path
            A name ending in .csv gives one line for each time and replicate. One ending in .h5 gives a copy that
            opens as a run, but cannot be resumed.
        every : int, optional
            Keep every so many of the recorded times. The last step of a finished run is always kept.
        state : str, optional
            For a CSV: write this state in place of the series, with a line for each cell too, and a column for each
            trait. Classes that have names are given by name.
        overwrite : bool, optional
            Whether a file of that name may be replaced.

        Raises
        ------
        InputError
            If the name has another ending, or the file exists or cannot be written.

        Examples
        --------
        >>> import pathlib
        >>> import ipmfast
        >>> run = ipmfast.thistle().discretize(50).simulate(100)
        >>> run.export("totals.csv", every=10, overwrite=True)
        >>> pathlib.Path("totals.csv").read_text().splitlines()[0]
        'time,replicate,total,y,z,recruits'
        """
        export.export(self._reader, as_path(output), as_count("every", every), state, overwrite)

    def __repr__(self) -> str:
        settings = self.settings
        steps_done = self.steps_done
        lines = [self._headline(steps_done)]
        if settings.mesh:
            cells = ", ".join(f"{count:,} cells for {state}" for state, count in settings.mesh.items())
            lines.append(f"  mesh     {cells} ({settings.rule})")
        for state in self.states:
            if traits_of(self._reader.attributes, state):
                dimensions = self._reader.dimensions_of(state)
                shape = " x ".join(f"{len(each.values):,}" for each in dimensions)
                lines.append(f"  traits   {state} has {shape} cells ({' by '.join(each.label for each in dimensions)})")
        for name, signal in settings.forcing.items():
            lines.append(f"  forcing  {name} = {_PLAIN_LIST.sub(_shortened, signal)}")
        if settings.drawn:
            lines.append(f"  draws    {settings.draws}: {', '.join(settings.drawn)}")
        if settings.start not in ("model", "given"):  # which would tell the user nothing new
            lines.append(f"  start    {settings.start}")
        lines.append(f"  seed     {settings.seed}")
        checked = f", checked to {self.route_error:.0e}" if self.route_error else ""
        lines.append(f"  route    {self.route}{checked}")
        times = self._reader.valid_length("time", steps_done)
        snapshots = self._reader.valid_length("snapshot", steps_done)
        lines.append(f"  holds    {times:,} times and {snapshots:,} states")
        return "\n".join(_printable(line) for line in lines)

    def _headline(self, steps_done: int) -> str:
        settings = self.settings
        if steps_done == settings.steps:
            steps = f"{steps_done:,} steps"
        else:
            steps = f"{max(steps_done, 0):,} of {settings.steps:,} steps (unfinished)"
        noun = "replicates" if settings.replicates > 1 else "replicate"
        place = f", in {self.path}" if self.path else ""
        return f"{self._reader.model_name}: {steps}, {settings.replicates:,} {noun}{place}"


def write_csv(run: Run, file: TextIO, every: int, state: str | None) -> None:
    """Write what `Run.export` would put in a CSV to an open file, such as the standard output."""
    export.write_csv(run._reader, file, every, state)


def _shortened(plain_list: re.Match[str]) -> str:
    """A long one becomes such as "[0, 1, 2, ..., 99]"."""
    entries = [entry.strip() for entry in plain_list[1].split(",")]
    if len(entries) <= LONGEST_LIST_SHOWN:
        return plain_list[0]
    return f"[{', '.join(entries[:3])}, ..., {entries[-1]}]"


def _printable(line: str) -> str:
    """A file's text must not send control characters to the terminal."""
    return "".join(character if character.isprintable() else " " for character in line)
