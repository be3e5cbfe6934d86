"""The settings of a run, and the times at which they have it recorded."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage.layout import Attributes
from ipmfast.storage.thresholds import TOTAL, Threshold


@dataclass(frozen=True)
class Settings:
    """What a simulation was asked to do: the `settings` of a `Run`.

    Attributes
    ----------
    steps : int
        The length of the run, which covers the times 0 to `steps`.
    replicates : int
        The number of populations, each with its own random draws.
    seed : int
        The seed of those draws. If none was given, this is the one that was drawn.
    every : int
        The steps between the recorded values of the total and the other series.
    state_every : int
        The steps between stored states; 0 if only the first and the last are stored.
    burn_in : int
        The first time that the summary counts.
    thresholds : list of float
        The levels of the quasi-extinction thresholds that were watched.
    engine : str
        "auto" or "direct".
    rule : str
        The integration rule: "midpoint", "galerkin" or "gauss".
    mesh : dict of str to int
        The number of cells of each state with a continuous size, and of each such trait, as in "plants_q".
    forcing : dict of str to str
        Each signal as it was written; for an array or a Python function, a note in angle brackets.
    short_series : str
        What is done with a series shorter than the run: "refuse", "cycle" or "resample".
    start : str
        "model" for the model's own start, the text or file name that was given, or else "given".
    threshold_series : list of str
        The series on which each of the `thresholds` lies.
    draws : str
        Where the table of `draws` came from; "" if there is none.
    drawn : list of str
        The parameters that it gives. `Run.draws` has their values.
    draw_rows : int
        How many of its rows the replicates take in turn; 0 if there is none.

    Examples
    --------
    >>> import ipmfast
    >>> run = ipmfast.thistle().discretize(50).simulate(100, {"u": "uniform(0.5, 1.5)"}, every=10, seed=1)
    >>> run.settings.steps, run.settings.every, run.settings.mesh
    (100, 10, {'plants': 50})
    >>> run.settings.forcing
    {'u': 'uniform(0.5, 1.5)'}
    """

    steps: int
    replicates: int
    seed: int
    every: int
    state_every: int
    burn_in: int
    thresholds: list[float]
    engine: str
    rule: str
    mesh: dict[str, int]
    forcing: dict[str, str]
    short_series: str
    start: str
    threshold_series: list[str] = field(default_factory=list)
    draws: str = ""
    drawn: list[str] = field(default_factory=list)
    draw_rows: int = 0

    def __post_init__(self) -> None:
        if not self.threshold_series:
            object.__setattr__(self, "threshold_series", [TOTAL] * len(self.thresholds))
        if self.burn_in > self.steps:
            raise InputError(f"the burn-in of {self.burn_in:,} steps is longer than the run of {self.steps:,}.")

    def to_attributes(self) -> dict[str, int | str]:
        """The settings in the form that a run file holds them.

        Returns
        -------
        dict
            A number or a text for each setting. Lists and tables are JSON. Those of draws, and of thresholds on other
            series than the total, are left out where there are none.
        """
        attributes: dict[str, int | str] = {
            "steps": self.steps,
            "replicates": self.replicates,
            "seed": str(self.seed),  # it may have more than 64 bits
            "every": self.every,
            "state_every": self.state_every,
            "burn_in": self.burn_in,
            "thresholds": json.dumps(self.thresholds, ensure_ascii=False),
            "engine": self.engine,
            "rule": self.rule,
            "mesh": json.dumps(self.mesh, ensure_ascii=False),
            "forcing": json.dumps(self.forcing, ensure_ascii=False),
            "short_series": self.short_series,
            "start": self.start,
        }
        if any(series != TOTAL for series in self.threshold_series):
            attributes["threshold_series"] = json.dumps(self.threshold_series, ensure_ascii=False)
        if self.drawn:
            drawn = json.dumps(self.drawn, ensure_ascii=False)
            attributes |= {"draws": self.draws, "drawn": drawn, "draw_rows": self.draw_rows}
        return attributes

    @classmethod
    def from_attributes(cls, attributes: Attributes) -> Settings:
        """Read the settings from the attributes of a run file.

        Parameters
        ----------
        attributes : mapping
            What `to_attributes` gives. Other entries are ignored.

        Returns
        -------
        Settings
        """
        return cls(
            steps=int(attributes["steps"]),
            replicates=int(attributes["replicates"]),
            seed=int(attributes["seed"]),
            every=int(attributes["every"]),
            state_every=int(attributes["state_every"]),
            burn_in=int(attributes["burn_in"]),
            thresholds=json.loads(attributes["thresholds"]),
            engine=str(attributes["engine"]),
            rule=str(attributes["rule"]),
            mesh=json.loads(attributes["mesh"]),
            forcing=json.loads(attributes["forcing"]),
            short_series=str(attributes["short_series"]),
            start=str(attributes["start"]),
            threshold_series=json.loads(attributes.get("threshold_series", "[]")),
            draws=str(attributes.get("draws", "")),
            drawn=json.loads(attributes.get("drawn", "[]")),
            draw_rows=int(attributes.get("draw_rows", 0)),
        )

    @property
    def watched(self) -> list[Threshold]:
        """Each threshold as a pair of its `series` and its `level`."""
        return [Threshold(*pair) for pair in zip(self.threshold_series, self.thresholds, strict=True)]

    @property
    def times(self) -> Marks:
        """The times at which the series are recorded. `Run.time` has them as an array."""
        return Marks(self.every, self.steps)

    @property
    def snapshots(self) -> Marks:
        """The times at which the states are stored. `Run.snapshot` has them as an array."""
        return Marks(self.state_every or self.steps, self.steps)


@dataclass(frozen=True)
class Marks:
    """The times 0, stride, 2 stride, ..., and the last.

    Attributes
    ----------
    stride : int
        The steps between them.
    last : int
        The last time, whether or not it is a multiple of the stride.
    """

    stride: int
    last: int

    def __len__(self) -> int:
        return self.before(self.last + 1)

    def before(self, time: int) -> int:
        """Count the marks that are earlier than a time.

        Parameters
        ----------
        time : int

        Returns
        -------
        int
        """
        if time > self.last:
            return math.ceil(self.last / self.stride) + 1
        return math.ceil(time / self.stride)

    def within(self, start: int, stop: int) -> np.ndarray:
        """List the marks in a span of time.

        Parameters
        ----------
        start, stop : int
            The span, which takes in `start` and leaves out `stop`.

        Returns
        -------
        numpy.ndarray
        """
        multiples = np.arange(self.before(start), self.before(stop)) * self.stride
        return np.minimum(multiples, self.last)
