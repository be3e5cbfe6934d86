"""The checks of a run: under its own forcing, and at the densities that it reaches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from ipmfast.analysis.checks.context import Year
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.demography.forced import names_in_flows, names_in_immigration
from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, and_others
from ipmfast.forcing.draws import Window
from ipmfast.forcing.reach import reach_of
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import evaluate, live_names
from ipmfast.storage.settings import Settings
from ipmfast.storage.summary import Summary

MOST_CASES = 12  # sets of forced values that are checked; each delays the start of the run
PILOT_STEPS = 2048  # of a longer run's forcing, so many are looked at in each of a few places
MOVED_BY_DENSITY = ("narrow", "eviction", "excess survival")  # kinds of flaw that are sought at other densities too
ECHOES = ("excess survival", "immortality")  # kinds of flaw that a narrow distribution brings in its wake


class RunChecks:
    """The flaws of a model under the signals of one run, which may not be the model's own."""

    def __init__(self, inspection: Inspection, signals: Forcing, steps: int) -> None:
        self._inspection = inspection
        discrete = inspection.discrete
        reach = reach_of(signals)
        in_kernel = names_in_flows(discrete, reach.names)
        # The amount of immigration can only be a cause of eviction where immigrants have sizes of their own.
        if "immigration" in discrete.definition.parts:
            in_kernel |= names_in_immigration(discrete, reach.names)
        self._varying = sorted(in_kernel.intersection(reach.ranges))
        self._years = _years_of(signals, self._varying, reach.held, steps)
        self._observed = sorted(discrete.feedback(reach.names))

    @classmethod
    def of(cls, inspection: Inspection, signals: Forcing, steps: int) -> RunChecks:
        """Those of the last run, if that had the same expressions for its signals."""
        if signals.draws or not all(isinstance(source, str) for source in signals.sources.values()):
            return cls(inspection, signals, steps)
        key = ("run", steps, *signals.sources.items())
        return inspection.memory.recall(key, lambda: cls(inspection, signals, steps))

    @property
    def depends_on_density(self) -> bool:
        """Whether `at_the_densities_of` has anything to look at."""
        inspection = self._inspection
        return bool(self._observed and inspection.discrete.cells)

    def under_the_forcing(self) -> list[Flaw]:
        """In a few years that stand for the run's. A system that is run again in the same way is not checked again."""
        return _without_echoes(self._inspection.flaws_in(self._years, self._varying))

    def at_the_densities_of(self, read_summary: Callable[[], Summary]) -> list[Flaw]:
        """The flaws of the mesh and the domain at a run's mean densities. Its summary is only read if they count."""
        if not self.depends_on_density:
            return []
        try:
            summary = read_summary()
        except InputError:  # the run ended within its burn-in
            return []
        means = {name: float(summary[name].mean.mean()) for name in self._observed}
        years = [Year({**year.changes, **means}, year.share) for year in self._years]
        flaws = _without_echoes(self._inspection.flaws_in(years, [*self._varying, *means]))
        return [flaw for flaw in flaws if flaw.place and flaw.kind in MOVED_BY_DENSITY]


def _without_echoes(flaws: list[Flaw]) -> list[Flaw]:
    """Forced values that make a distribution too narrow often make its sum pass 1. That is all one fault."""
    narrow_at = [flaw.place.items() for flaw in flaws if flaw.kind == "narrow" and flaw.place]
    return [
        flaw for flaw in flaws if flaw.kind not in ECHOES or not any(place <= flaw.place.items() for place in narrow_at)
    ]


def _years_of(signals: Forcing, varying: list[str], held: Mapping[str, float], steps: int) -> list[Year]:
    """Each of a few year types; or else, for each signal in turn, some years that show what it does."""
    if not varying:
        return [Year(held)]
    rows = _sample_of_forcing(signals, varying, steps)
    cases, counts = np.unique(rows, axis=0, return_counts=True)
    shares = counts / len(rows)
    if len(cases) > MOST_CASES:
        picks = [pick for column in rows.T for pick in _telling_times(column)][:MOST_CASES]
        cases = rows[[time for time, _ in picks]]
        shares = np.array([share for _, share in picks])
    return [
        Year({**held, **dict(zip(varying, case, strict=True))}, share)
        for case, share in zip(cases.tolist(), shares.tolist(), strict=True)
    ]


def _sample_of_forcing(signals: Forcing, names: list[str], steps: int) -> np.ndarray:
    """values[time, name], from the start of a run; and of a long one from its middle and end too, to see a trend."""
    pilot = signals.pilot(steps, PILOT_STEPS)
    parts = [np.column_stack([pilot[name][:steps] for name in names])]
    if steps > PILOT_STEPS:
        reseeded = signals.as_pilot()
        for time in ((steps - PILOT_STEPS) // 2, steps - PILOT_STEPS):
            with suppress(InputError):  # the run reports it
                later = reseeded.sample(Window(time, PILOT_STEPS))
                parts.append(np.column_stack([later[name] for name in names]))
    rows = np.concatenate(parts)
    return rows[np.isfinite(rows).all(axis=1)]


def _telling_times(signal: np.ndarray) -> list[tuple[int, float]]:
    """A time for each of a signal's few values, or else for its 10% and 90% points; each with its share of the time."""
    _, firsts, counts = np.unique(signal, return_index=True, return_counts=True)
    if len(firsts) <= MOST_CASES:
        return list(zip(firsts.tolist(), (counts / len(signal)).tolist(), strict=True))
    ranked = signal.argsort().tolist()
    return [(ranked[len(signal) // 10], 0.5), (ranked[9 * len(signal) // 10], 0.5)]


def before_a_run(discrete: Discretisation, signals: Forcing, settings: Settings, empty: bool) -> Iterator[str]:
    """The warnings that a run's start and settings call for.

    `empty` says that the run takes the model's own start, and that this holds nobody.
    """
    label = discrete.definition.label
    if empty and not _can_fill(discrete, signals.names):
        yield f'{label}: the population starts empty and stays so; give a state an "initial".'

    used = signals.serving.union(*(root.names for root in discrete.roots))
    for names, verb, noun in ((signals.by_signals, "forcing", "signal"), (signals.draws, "drawing", "column")):
        unused = sorted(set(names) - used)
        if unused:
            others = and_others(len(unused) - 1, noun)
            yield f"{label}: nothing in the model uses {unused[0]}, so {verb} it has no effect.{others}"

    if settings.replicates > max(1, settings.draw_rows) and not (signals.is_random or signals.has_columns):
        copies = "the replicates of each row" if signals.draws else "all the replicates"
        yield f"no signal is random, so {copies} are the same."


def _can_fill(discrete: Discretisation, forced: tuple[str, ...]) -> bool:
    """Whether anyone may come to an empty population: an immigrant, or a recruit of an f that is not 0 there."""
    if discrete.immigration(discrete.equations(forced)):
        return True
    recruitment = discrete.definition.recruitment
    if recruitment is None or recruitment.establishment is not None:
        return False
    empty = {**discrete.values, Y.value: 0.0, Z.value: 0.0}
    live = live_names(recruitment.f, empty, forced)
    return not live.isdisjoint(forced) or bool(evaluate(recruitment.f, empty) > 0)
