"""A model's checked parts, as expressions. It knows no mesh but the default counts of cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ipmfast.definition import laws
from ipmfast.definition.parts import Parts, copied, to_toml
from ipmfast.definition.scope import FUNCTIONS, Scope
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.graph import ONE, X_NEXT, ZERO, Expr, name, substitute
from ipmfast.support.validation import MOST_PARTS, as_count, as_finite, as_option, as_table

TEXTS = ("name", "description", "source")
TABLES = ("parameters", "states", "rates", "observables", "transitions", "recruitment", "immigration", "forcing")
ALLOWANCES = ("eviction", "survival_above_one", "negative_rates")
EVICTIONS = ("lost", "truncate", "ends", "nearest_end")
LARGEST_MESH = 10**9

Weights = dict[int, Expr]  # by state


@dataclass(frozen=True)
class State:
    name: str
    kind: Literal["continuous", "classes", "number"]
    cells: int
    domain: tuple[float, float]
    initial: Expr


@dataclass(frozen=True)
class Transition:
    """A flow of rate(x) x density(x, x_next). Recruits and immigrants have no source."""

    label: str
    kind: str  # survival, reproduction, recruits or immigration
    source: int | None
    target: int
    rate: Expr
    density: Expr
    eviction: str = "lost"
    is_distribution: bool = True  # the density was given as a `size`, so it should integrate to 1


@dataclass(frozen=True)
class Recruitment:
    offspring: Weights
    competition: Weights
    establishment: Expr | None  # g in "<s>", with the named laws still in it
    placement: str
    f: Expr  # in "<y>" and "<z>"


class Definition:
    def __init__(self, parts: Parts, text: str | None = None, origin: str | None = None) -> None:
        """`text` is the file that the parts came from, and `origin` the name by which messages call it."""
        self._text = text
        self.label = origin or str(parts.get("name", "model"))
        with located(self.label):
            self.parts: Parts = copied(as_table("the model", parts, (*TEXTS, "allow", *TABLES), ["states"]))
            self._read(self.parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Definition, (self.parts, self._text, self.label)

    @cached_property
    def text(self) -> str:
        return self._text or to_toml(self.parts)

    def with_parameters(self, changes: Mapping[str, Any]) -> Definition:
        if not changes:
            return self
        self.require_parameters(changes)
        return Definition(
            {**self.parts, "parameters": {**self.parts.get("parameters", {}), **changes}}, None, self.label
        )

    def require_parameters(self, names: Any) -> None:
        for key in names:
            if key not in self.parameters:
                raise unknown(f"parameter of {self.label}:", key, self.parameters)

    def state_index(self, key: object) -> int:
        if not isinstance(key, str) or key not in self._indices:
            raise unknown("state", key, self._indices)
        return self._indices[key]

    def _read(self, parts: Parts) -> None:
        for key in TEXTS:
            if not isinstance(parts.get(key, ""), str):
                raise InputError(f'"{key}" must be text in quotes.')
        self.name: str = parts.get("name", "model")
        allow = parts.get("allow", [])
        self.allow = {as_option("allowance", a, ALLOWANCES) for a in (allow if isinstance(allow, list) else [allow])}
        given = as_table("[parameters]", parts.get("parameters", {}))
        self.parameters = {key: as_finite(f'parameter "{key}"', value) for key, value in given.items()}
        if "recruitment" in parts:
            self.parameters |= {k: as_finite(k, given.get(k, default), [0]) for k, default in (("u", 1), ("v", 0))}
        observables = as_table("[observables]", parts.get("observables", {}))
        self.scope = Scope(self.parameters, observables, as_table("[rates]", parts.get("rates", {})))
        states = as_table("[states]", parts["states"])
        if not states:
            raise InputError("the model needs at least one state, such as [states.plants].")
        self._indices = {key: i for i, key in enumerate(states)}
        self.states = [self._state(key, entries) for key, entries in states.items()]
        self.observables = {k: self._weights(f'observable "{k}"', v, feedback=False) for k, v in observables.items()}
        transitions = parts.get("transitions", [])
        if not isinstance(transitions, list) or len(transitions) > MOST_PARTS:
            raise InputError(f"give each transition as a [[transitions]] table, and at most {MOST_PARTS:,} of them.")
        self.transitions = [self._transition(i + 1, entries) for i, entries in enumerate(transitions)]
        self.recruitment = self._recruitment(parts["recruitment"]) if "recruitment" in parts else None
        if "immigration" in parts:
            self.transitions += self._arrivals("immigration", parts["immigration"], "lost")
        else:
            self.transitions += [
                Transition("v", "immigration", None, t.target, name("v"), t.density, t.eviction, False)
                for t in self.transitions
                if t.kind == "recruits"
            ]
        self.forcing = as_table("[forcing]", parts.get("forcing", {}))
        for key, signal in self.forcing.items():
            if not isinstance(signal, str):
                raise InputError(f'[forcing] "{key}" must be a signal in quotes, such as "normal(0, 1)".')
        self.output_names = self._output_names()

    def _state(self, key: str, entries: Any) -> State:
        with located(f'state "{key}"'):
            entries = as_table("the state", entries, ("domain", "mesh", "classes", "initial"))
            if "domain" not in entries:
                if "mesh" in entries:
                    raise InputError('a state with a "mesh" needs a "domain".')
                cells = as_count("classes", entries.get("classes", 1), most=10**6)
                kind: Any = "classes" if "classes" in entries else "number"
                domain = (-0.5, cells - 0.5)
            else:
                ends = as_finite("the domain", entries["domain"], [1])
                if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf or "classes" in entries:
                    raise InputError('the domain must be [lower, upper] with lower < upper, and excludes "classes".')
                kind, domain = "continuous", (float(ends[0]), float(ends[1]))
                cells = as_count("the mesh", entries.get("mesh", 100), most=LARGEST_MESH)
            with located("initial"):
                return State(key, kind, cells, domain, self.read_density(kind, entries.get("initial", 0), False))

    def read_density(self, kind: str, value: Any, feedback: bool) -> Expr:
        """A density that is written in x, as a function of x_next."""
        return substitute(self.scope.read(value, self._sizes(kind, "x"), feedback=feedback), {"x": X_NEXT})

    @staticmethod
    def _sizes(kind: str, variable: str) -> tuple[str, ...]:
        return () if kind == "number" else (variable,)

    def _by_state(self, what: str, entries: Any) -> list[tuple[int, Any]]:
        entries = as_table(what, entries)
        with located(what):
            return [(self.state_index(key), value) for key, value in entries.items()]

    def _weights(self, what: str, entries: Any, feedback: bool = True) -> Weights:
        pairs = self._by_state(what, entries)
        with located(what):
            return {i: self.scope.read(v, self._sizes(self.states[i].kind, "x"), feedback=feedback) for i, v in pairs}

    def _arrivals(self, kind: str, entries: Any, eviction: str) -> list[Transition]:
        found = []
        for i, value in self._by_state(kind, entries):
            state = self.states[i]
            with located(label := f"{kind} into {state.name}"):
                density, continuous = self.read_density(state.kind, value, True), state.kind == "continuous"
            corrected = eviction if continuous else "lost"
            found.append(Transition(label, kind, None, i, ONE, density, corrected, kind == "recruits"))
        return found

    def _transition(self, number: int, entries: Any) -> Transition:
        keys = ("from", "to", "kind", "rate", "size", "kernel", "eviction")
        entries = as_table(f"transition {number}", entries, keys, keys[:3])
        with located(f"transition {number}"):
            source, target = self.state_index(entries["from"]), self.state_index(entries["to"])
            kind = as_option("kind", entries["kind"], ("survival", "reproduction"))
            eviction = as_option("eviction", entries.get("eviction", "lost"), EVICTIONS)
            shapes = [key for key in ("size", "kernel") if key in entries]
            into = self.states[target]
            if len(shapes) != (into.kind != "number"):
                raise InputError(
                    f'{into.name} is a single number, so the transition takes a "rate" alone.'
                    if into.kind == "number"
                    else f'give either a "size" or a "kernel", to say where in {into.name} individuals land.'
                )
            if eviction != "lost" and into.kind != "continuous":
                raise InputError(f"{into.name} has no domain, so nothing is evicted from it.")
            sizes = self._sizes(self.states[source].kind, "x")
            with located("rate"):
                rate = self.scope.read(entries.get("rate", 1), sizes)
            density = ONE
            for key in shapes:
                with located(key):
                    density = self.scope.read(entries[key], (*sizes, "x_next"))
        label = f"transition {number} ({kind}, {entries['from']} to {into.name})"
        return Transition(label, kind, source, target, rate, density, eviction, "kernel" not in entries)

    def _recruitment(self, entries: Any) -> Recruitment:
        keys = ("offspring", "recruits", "competition", "establishment", "forcing", "f", "eviction")
        entries = as_table("[recruitment]", entries, keys, keys[:2])
        eviction = as_option("eviction", entries.get("eviction", "lost"), EVICTIONS[:3])
        self.transitions += self._arrivals("recruits", entries["recruits"], eviction)
        if ("f" in entries) == ("establishment" in entries) or {"f", "forcing"} <= entries.keys():
            raise InputError('[recruitment] needs either an "establishment", with its "forcing", or an "f" of its own.')
        placement = as_option("forcing", entries.get("forcing", "crowding"), laws.PLACEMENTS)
        if "f" in entries:
            with located("f"):
                establishment, f = None, substitute(self.scope.read(entries["f"], ("u", "y", "z")), {"<u>": name("u")})
        else:
            with located("establishment"):
                establishment = self.scope.read(entries["establishment"], ("s",), functions=FUNCTIONS | laws.ARITIES)
            f = laws.recruits(establishment, placement)
        offspring = self._weights("offspring", entries["offspring"])
        competition = self._weights("competition", entries.get("competition", {}))
        return Recruitment(
            offspring, {i: w for i, w in competition.items() if w is not ZERO}, establishment, placement, f
        )

    def _output_names(self) -> set[str]:
        """The names of a run's datasets, which must all differ."""
        names = {"time", "replicate", "snapshot", "total", "log_total", "steps_done", "summary", "checkpoint", "inputs"}
        names |= {"y", "z", "recruits"} if self.recruitment else set()
        axes = [s.name + end for s in self.states if s.kind != "number" for end in ("_size", "_weight")]
        for key in [*(state.name for state in self.states), *axes, *self.observables]:
            if key in names:
                raise InputError(f"a run records something else as {quoted(key)}; rename the state or observable.")
            names.add(key)
        return names
