"""The result of a simulation, the same whether it lies in memory or in a file."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmfast.errors import InputError, quoted, unknown
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import Source
from ipmfast.storage.summary import Summary
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_count, as_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class StochasticGrowth:
    """The mean of log(total(t + 1) / total(t)): a logarithm, so the population grows where it is above 0."""

    log_growth_rate: float
    standard_error: float


class Run:
    """Each dataset is an attribute or an item: `run.total`, `run["plants"]`. It is read when asked for, and only as
    far as the run has got."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.path = source.path
        self.settings = Settings.from_attributes(source.attributes)
        self.seed = self.settings.seed
        self.route: str = source.attributes["route"]
        self.route_error: float = source.attributes["route_error"]
        self.model_text: str = source.attributes["model"]
        self.states: list[str] = json.loads(source.attributes["states"])
        self.names = [name for name in source.layout.datasets if "/" not in name]

    @property
    def steps_done(self) -> int:
        return min(int(self._source.read("steps_done")), self.settings.steps)

    @property
    def finished(self) -> bool:
        return self.steps_done == self.settings.steps

    @property
    def summary(self) -> Summary:
        return Summary(self._source)

    def _valid(self, dimension: str, done: int | None = None) -> int:
        """How much of a dimension has been written."""
        marks = {"time": self.settings.times, "snapshot": self.settings.snapshots}.get(dimension)
        if marks is None:
            return self._source.layout.lengths[dimension]
        return min(
            marks.before((self.steps_done if done is None else done) + 1), self._source.layout.lengths[dimension]
        )

    def read(self, name: str, rows: int | slice = slice(None), replicate: int | slice = slice(None)) -> Any:
        """Part of a dataset, without loading the rest: `run.read("total", slice(-1000, None), 0)`."""
        if name not in self.names:
            raise unknown("dataset", name, self.names)
        dimensions, index, size = self._source.layout.datasets[name][0], [], 8.0
        for dimension, wanted in zip(dimensions, (rows, replicate, slice(None)), strict=False):
            try:
                picked = range(self._valid(dimension))[wanted]
            except (IndexError, TypeError):
                count = self._valid(dimension)
                raise InputError(
                    f"pick from the {count:,} of {dimension} by a number or a slice, not {quoted(wanted)}."
                ) from None
            if isinstance(picked, range) and picked.step < 0:
                raise InputError("a slice must run forwards.")
            index.append(
                slice(picked.start, max(picked.start, picked.stop), picked.step)
                if isinstance(picked, range)
                else picked
            )
            size *= len(picked) if isinstance(picked, range) else 1
        require_memory(size, f"all of {name}", "take a part with run.read(name, rows, replicate).")
        return self._source.read(name, tuple(index))

    def __getitem__(self, name: str) -> Any:
        return self.read(name)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self.__dict__.get("names", ()):
            raise AttributeError(str(unknown("dataset", name, self.__dict__.get("names", ()))))
        return self.read(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.names]

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing to close: the file is open only while a read lasts."""

    def stochastic_growth(self) -> StochasticGrowth:
        """Of a linear model, from the recorded times after the burn-in. The error allows for autocorrelation."""
        if "log_total" not in self.names:
            raise InputError(
                "a stochastic growth rate belongs to a linear model: no density dependence, and no immigration."
            )
        first, last = self.settings.times.before(self.settings.burn_in), self._valid("time") - 1
        if last <= first:
            raise InputError("the run has fewer than two recorded times after its burn-in.")
        rows = np.unique(np.linspace(first, last, 2 if self.settings.replicates >= 8 else 33).round().astype(int))
        logs, spans = self._source.read("log_total", rows), np.diff(self._source.read("time", rows))[:, None]
        if np.isinf(logs).any():
            return StochasticGrowth(-np.inf, 0.0)
        gains, steps = np.diff(logs, axis=0), spans.sum() * self.settings.replicates
        rate = gains.sum() / steps
        variance = np.sum((gains - rate * spans) ** 2 / spans) / (gains.size - 1) if gains.size > 1 else np.nan
        return StochasticGrowth(float(rate), float(np.sqrt(variance / steps)))

    def to_xarray(self) -> Any:
        """The run as an xarray Dataset in memory. For one too large for that, use xarray.open_dataset on its file."""
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray() needs xarray; install ipmfast with its extra [xarray].") from None
        done, layout = self.steps_done, self._source.layout
        require_memory(
            sum(map(layout.size, self.names)) * (done + 1) / self.settings.steps,
            "the run",
            "use xarray.open_dataset on its file.",
        )
        variables = {}
        for name in self.names:
            dimensions = layout.datasets[name][0]
            variables[name] = (
                dimensions,
                self._source.read(name, tuple(slice(self._valid(d, done)) for d in dimensions)),
            )
        return xarray.Dataset(variables, attrs=dict(self._source.attributes))

    def plot(self, kind: str = "trajectory", name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the "trajectory" or "stationary" distribution of a series, the "sizes" of a state, or "extinction"."""
        from ipmfast.plots.runs import plot_run

        return plot_run(self, kind, name, ax)

    def export(
        self, output: str | os.PathLike[str], *, every: int = 1, state: str | None = None, overwrite: bool = False
    ) -> None:
        """Write a tidy CSV of the series, or of one `state`; or, to a name ending in .h5, a compressed copy."""
        from ipmfast.storage.export import export

        export(self, as_path(output), as_count("every", every), state, overwrite)

    def __repr__(self) -> str:
        settings, done = self.settings, self.steps_done
        steps = (
            f"{done:,} steps"
            if done == settings.steps
            else f"{max(done, 0):,} of {settings.steps:,} steps (unfinished)"
        )
        cells = ", ".join(f"{count:,} cells for {state}" for state, count in settings.mesh.items())
        lines = [
            f"{self._source.attributes['model_name']}: {steps}, {settings.replicates:,} "
            f"replicate{'s' * (settings.replicates > 1)}" + (f", in {self.path}" if self.path else ""),
            *([f"  mesh     {cells} ({settings.rule})"] if cells else []),
            *(f"  forcing  {key} = {signal}" for key, signal in settings.forcing.items()),
            f"  seed     {settings.seed}",
            f"  route    {self.route}" + f", checked to {self.route_error:.0e}" * bool(self.route_error),
            f"  holds    {self._valid('time', done):,} times and {self._valid('snapshot', done):,} states",
        ]
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
