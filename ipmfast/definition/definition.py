"""A model's checked parts, as expressions. It knows no mesh but the default counts of cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ipmfast.definition.entries import HOW_TO_VARY_A_LIST, as_whole_parameters, list_of_entry
from ipmfast.definition.flows import RECRUITMENT_ENTRIES, FlowReader, immigration_like_recruits
from ipmfast.definition.model_file import to_toml
from ipmfast.definition.outcomes import tied_meshes, with_tied_cells
from ipmfast.definition.parts import Parts, copied
from ipmfast.definition.scope import Scope
from ipmfast.definition.states import read_states
from ipmfast.definition.structure import Dimension, Landing, Recruitment, State
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.graph import Expr
from ipmfast.language.parser import MOST_INDICES
from ipmfast.support.validation import as_finite, as_option, as_table

# What a model file may say
TEXTS = ("name", "description", "source")
TABLES = ("parameters", "states", "rates", "observables", "transitions", "recruitment", "immigration", "forcing")
ALLOWANCES = ("eviction", "survival_above_one", "negative_rates")
RECRUITMENT_DEFAULTS = {"u": 1, "v": 0}  # the parameters that a recruitment brings: the environment and immigration

# The names that a run file uses for itself, and those that it adds for a recruitment
RUN_NAMES = ("time", "replicate", "snapshot", "total", "log_total", "steps_done", "summary", "checkpoint", "inputs")
RECRUITMENT_SERIES = ("y", "z", "recruits")


class Definition:
    """A model whose parts have been checked and read.

    Parameters
    ----------
    parts
        The model as plain data.
    text
        The file that the parts came from, if any.
    origin
        The name by which messages call the model, if not its own.

    Attributes
    ----------
    label
        What messages call the model.
    name, parts
        Its own name, and a copy of the parts.
    allow
        Those of the `ALLOWANCES` that it makes.
    parameters
        A float or an array for each name.
    scope
        The reader of its expressions.
    states, transitions, recruitment
        The structure. Recruits and immigrants are transitions too, after the model's own.
    ties
        The groups of meshes that must have the same count of cells, since values are copied between them.
    observables
        The weights of each observable.
    forcing
        The text of each signal of the model's own.
    has_functions
        Whether any of its expressions was given as a Python function.
    output_names
        The names that are taken in the file of a run.
    shared
        What has been worked out from the expressions. It is one object for all the copies of a model that differ only
        in parameters that are single numbers.
    """

    def __init__(self, parts: Parts, text: str | None = None, origin: str | None = None) -> None:
        self._text = text
        self.shared: dict[Hashable, Any] = {}
        self.label = origin or str(parts.get("name", "model"))
        with located(self.label):
            parts = copied(as_table("the model", parts, (*TEXTS, "allow", *TABLES), needed=["states"]))
            _check_texts(parts)
            self.parts = parts
            self.name: str = parts.get("name", "model")
            self.allow = _read_allowances(parts.get("allow", []))
            self.parameters = _read_parameters(parts)
            observables = as_table("[observables]", parts.get("observables", {}))
            rates = as_table("[rates]", parts.get("rates", {}))
            states = read_states(parts["states"])
            self.scope = Scope(self.parameters, observables, rates, states)

            self.states = [self._with_initial(state, parts["states"][state.name]) for state in states]
            self._state_indices = {state.name: index for index, state in enumerate(self.states)}
            reader = FlowReader(self.states, self.state_index, self.scope)
            self.observables = {
                key: reader.weights(f'observable "{key}"', entries, feedback=False)
                for key, entries in observables.items()
            }

            self.transitions = reader.transitions(parts.get("transitions", []))
            self.ties = tied_meshes(self.states, self.transitions)
            self.states = with_tied_cells(self.states, parts["states"], self.ties)
            self.recruitment: Recruitment | None = None
            if "recruitment" in parts:
                entries = as_table(
                    "[recruitment]", parts["recruitment"], RECRUITMENT_ENTRIES, ["offspring", "recruits"]
                )
                self.transitions += reader.recruits(entries)
                self.recruitment = reader.recruitment(entries)
            if "immigration" in parts:
                self.transitions += reader.immigration(parts["immigration"])
            else:
                self.transitions += immigration_like_recruits(self.transitions)

            self.forcing = _read_forcing(parts.get("forcing", {}))
            self.output_names = self._distinct_output_names()
        self.has_functions = self.scope.has_functions  # a start that the scope reads later is no part of the model

    def __reduce__(self) -> tuple[type[Definition], tuple[Parts, str | None, str]]:
        """Pickle the parts and not the graphs, whose equal nodes must be one object in each process."""
        return Definition, (self.parts, self._text, self.label)

    @property
    def text(self) -> str:
        """The model file: the one that was read, or else one made from the parts."""
        return self._text or to_toml(self.parts)

    @property
    def is_split(self) -> bool:
        """Whether survival can be told from births. If not, there is no P or F, nor anything that follows from them."""
        return all(transition.is_split for transition in self.transitions)

    def require_split(self, wanted: str) -> None:
        """Refuse what is `wanted`, such as "P", unless survival can be told from births."""
        if not self.is_split:
            raise InputError(
                f"{self.label}: the model is not split into survival and births, so it has no {wanted}. Give the two "
                'apart: as ipmfast.matrix(U=, F=), or as transitions of the kinds "survival" and "reproduction".'
            )

    def with_parameters(self, changes: Mapping[str, object]) -> Definition:
        """The same model with other values for some parameters, or for some entries of those that are lists."""
        if not changes:
            return self
        changes = as_whole_parameters(changes, self.parameters)
        self.require_parameters(changes)
        parts = {**self.parts, "parameters": {**self.parts.get("parameters", {}), **changes}}
        only_numbers = all(
            isinstance(each, float | int) for key in changes for each in (changes[key], self.parameters[key])
        )
        if self.has_functions or not only_numbers:  # a function's graph is held against its values at the parameters
            return Definition(parts, origin=self.label)

        changed = Definition.__new__(Definition)
        vars(changed).update(vars(self))
        changed._text = None
        changed.parts = parts | {"parameters": copied(parts["parameters"])}
        with located(self.label):
            numbers = {key: as_finite(f'parameter "{key}"', value) for key, value in changes.items()}
        changed.parameters = self.parameters | numbers
        changed.scope = self.scope.with_parameters(changed.parameters)
        return changed

    def require_parameters(self, names: Iterable[str]) -> None:
        """Refuse any name that is not a parameter."""
        for key in names:
            if list_of_entry(key, self.parameters):
                raise InputError(f"{quoted(key)} is an entry of a list, so it can only be set. {HOW_TO_VARY_A_LIST}")
            if key not in self.parameters:
                raise unknown(f"parameter of {self.label}:", key, self.parameters)

    def state_index(self, key: object) -> int:
        """The place in `states` of the state with this name."""
        if not isinstance(key, str) or key not in self._state_indices:
            raise unknown("state", key, self._state_indices)
        return self._state_indices[key]

    def dimension_of(self, landing: Landing) -> Dimension:
        """The size or the trait along which individuals land."""
        return self.states[landing.transition.target].dimensions[landing.key]

    def read_start(self, state: State, value: object) -> Expr:
        """The density that a run is told to start from, as a function of x_next."""
        with self._apart_from_the_model():
            return self.scope.read_density(state, value, is_start=True)

    def read_weight(self, state: State, value: object) -> Expr:
        """A function of x that an analysis is asked about, such as the chance of flowering."""
        with self._apart_from_the_model():
            return self.scope.read_along(state, value)

    @contextmanager
    def _apart_from_the_model(self) -> Iterator[None]:
        """Warn of the defaults of any Python function that is read meanwhile, and then forget them."""
        earlier_defaults = len(self.scope.defaults)
        yield
        self.scope.warn_of_defaults(earlier_defaults)
        del self.scope.defaults[earlier_defaults:]

    def _with_initial(self, state: State, entries: Parts) -> State:
        with located(f'state "{state.name}"'), located("initial"):
            return replace(state, initial=self.scope.read_density(state, entries.get("initial", 0), is_start=True))

    def _distinct_output_names(self) -> set[str]:
        """The names of a run's datasets, which must all differ."""
        wanted = [state.name for state in self.states]
        for state in self.states:
            if state.stored_dimensions:
                wanted += [*state.stored_dimensions.values(), f"{state.name}_weight"]
        wanted.extend(self.observables)
        taken = set(RUN_NAMES)
        if self.recruitment:
            taken.update(RECRUITMENT_SERIES)
        for key in wanted:
            if key in taken:
                raise InputError(
                    f"a run records something else as {quoted(key)}; rename the state, trait or observable."
                )
            taken.add(key)
        return taken


def _check_texts(parts: Parts) -> None:
    for key in TEXTS:
        if not isinstance(parts.get(key, ""), str):
            raise InputError(f'"{key}" must be text in quotes.')


def _read_allowances(given: object) -> set[str]:
    allowances = given if isinstance(given, list) else [given]
    return {as_option("allowance", allowance, ALLOWANCES) for allowance in allowances}


def _read_parameters(parts: Parts) -> dict[str, Any]:
    given = as_table("[parameters]", parts.get("parameters", {}))
    parameters = {key: as_finite(f'parameter "{key}"', value, range(MOST_INDICES + 1)) for key, value in given.items()}
    if "recruitment" in parts:
        for key, default in RECRUITMENT_DEFAULTS.items():
            parameters[key] = as_finite(key, given.get(key, default), [0])
    return parameters


def _read_forcing(table: object) -> dict[str, str]:
    signals = as_table("[forcing]", table)
    for key, signal in signals.items():
        if not isinstance(signal, str):
            raise InputError(f'[forcing] "{key}" must be a signal in quotes, such as "normal(0, 1)".')
    return signals
