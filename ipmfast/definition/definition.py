"""A model's checked parts, as expressions. It knows no mesh but the default counts of cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ipmfast.definition import laws, stages
from ipmfast.definition.entries import HOW_TO_VARY_A_LIST, as_whole_parameters, list_of_entry
from ipmfast.definition.model_file import to_toml
from ipmfast.definition.outcomes import keeps_size, read_outcomes, require_every_trait, tied_meshes, with_tied_cells
from ipmfast.definition.parts import Parts, copied
from ipmfast.definition.scope import FUNCTIONS, Scope, variable
from ipmfast.definition.states import read_states
from ipmfast.definition.structure import Recruitment, State, Transition, Weights
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.graph import ONE, ZERO, Expr, name, substitute
from ipmfast.language.parser import MOST_INDICES
from ipmfast.language.points import on_side
from ipmfast.support.validation import MOST_PARTS, as_finite, as_option, as_table

# What a model file may say
TEXTS = ("name", "description", "source")
TABLES = ("parameters", "states", "rates", "observables", "transitions", "recruitment", "immigration", "forcing")
TRANSITION_ENTRIES = ("from", "to", "kind", "rate", "size", "kernel", "keeps_size", "becomes", "eviction")
RECRUITMENT_ENTRIES = ("offspring", "recruits", "competition", "establishment", "forcing", "f", "eviction")
KINDS = ("survival", "reproduction", "both")  # the last is for a flow in which the two cannot be told apart
ALLOWANCES = ("eviction", "survival_above_one", "negative_rates")
EVICTIONS = ("lost", "truncate", "ends", "nearest_end")
RECRUIT_EVICTIONS = ("lost", "truncate", "ends")  # a recruit has no earlier size for an end to be nearest to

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
            self.observables = {
                key: self._read_weights(f'observable "{key}"', entries, feedback=False)
                for key, entries in observables.items()
            }

            self.transitions = self._read_transitions(parts.get("transitions", []))
            self.ties = tied_meshes(self.states, self.transitions)
            self.states = with_tied_cells(self.states, parts["states"], self.ties)
            self.recruitment: Recruitment | None = None
            if "recruitment" in parts:
                entries = as_table(
                    "[recruitment]", parts["recruitment"], RECRUITMENT_ENTRIES, ["offspring", "recruits"]
                )
                self.transitions += self._read_recruits(entries)
                self.recruitment = self._read_recruitment(entries)
            if "immigration" in parts:
                self.transitions += self._read_arrivals("immigration", parts["immigration"], eviction="lost")
            else:
                self.transitions += _immigration_like_recruits(self.transitions)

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

    def read_start(self, state: State, value: object) -> Expr:
        """The density that a run is told to start from, as a function of x_next."""
        with self._apart_from_the_model():
            return self._read_density(state, value, is_start=True)

    def read_weight(self, state: State, value: object) -> Expr:
        """A function of x that an analysis is asked about, such as the chance of flowering."""
        with self._apart_from_the_model():
            return self._read_along(state, value)

    @contextmanager
    def _apart_from_the_model(self) -> Iterator[None]:
        """Warn of the defaults of any Python function that is read meanwhile, and then forget them."""
        earlier_defaults = len(self.scope.defaults)
        yield
        self.scope.warn_of_defaults(earlier_defaults)
        del self.scope.defaults[earlier_defaults:]

    def _read_density(self, state: State, value: object, is_start: bool) -> Expr:
        """A density over a state that is written in x, as a function of x_next."""
        density = self._read_along(state, value, is_start=is_start, feedback=not is_start)
        return on_side(density, "x_next")

    def _read_along(self, state: State, value: object, *, is_start: bool = False, feedback: bool = True) -> Expr:
        """A function of x. For classes it may also be a list with a number for each, or a table by their names."""
        sizes = state.trial_sizes("x")

        def read(given: object) -> Expr:
            return self.scope.read(given, list(sizes), sizes, traits=state.traits, is_start=is_start, feedback=feedback)

        if state.kind == "classes" and isinstance(value, Mapping):
            return stages.from_table(value, state.stage_names, read)
        if state.kind == "classes" and isinstance(value, list):
            return stages.from_list(value, state.cells)
        return read(value)

    def _with_initial(self, state: State, entries: Parts) -> State:
        with located(f'state "{state.name}"'), located("initial"):
            return replace(state, initial=self._read_density(state, entries.get("initial", 0), is_start=True))

    def _by_state(self, what: str, table: object) -> dict[int, object]:
        """A table whose keys are the names of states, with their indices as its keys."""
        entries = as_table(what, table)
        with located(what):
            return {self.state_index(key): value for key, value in entries.items()}

    def _read_weights(self, what: str, table: object, feedback: bool = True) -> Weights:
        weights = {}
        for index, value in self._by_state(what, table).items():
            with located(what):
                weights[index] = self._read_along(self.states[index], value, feedback=feedback)
        return weights

    def _read_transitions(self, tables: object) -> list[Transition]:
        if not isinstance(tables, list) or len(tables) > MOST_PARTS:
            raise InputError(f"give each transition as a [[transitions]] table, and at most {MOST_PARTS:,} of them.")
        return [self._read_transition(f"transition {number}", table) for number, table in enumerate(tables, start=1)]

    def _read_transition(self, what: str, table: object) -> Transition:
        entries = as_table(what, table, TRANSITION_ENTRIES, needed=["from", "to", "kind"])
        with located(what):
            source = self.state_index(entries["from"])
            target = self.state_index(entries["to"])
            kind = as_option("kind", entries["kind"], KINDS)
            eviction = as_option("eviction", entries.get("eviction", "lost"), EVICTIONS)
            origin = self.states[source]
            into = self.states[target]
            density_key = _density_key(entries, into)
            if eviction != "lost" and all(each.kind != "continuous" for each in into.dimensions.values()):
                raise InputError(f"{into.name} has no domain, so nothing is evicted from it.")
            with located("rate"):
                rate = self._read_along(origin, entries.get("rate", 1))
            density = ONE
            if density_key is not None:
                both_sizes = origin.trial_sizes("x") | into.trial_sizes("x_next")
                with located(density_key):
                    density = self.scope.read(entries[density_key], list(both_sizes), both_sizes, traits=origin.traits)
            outcomes = read_outcomes(entries, origin, into, self.scope)
        return Transition(
            label=f"{what} ({kind}, {entries['from']} to {into.name})",
            kind="reproduction" if kind == "both" else kind,
            source=source,
            target=target,
            rate=rate,
            density=density,
            eviction=eviction,
            is_distribution=density_key != "kernel",
            is_split=kind != "both",
            outcomes=outcomes,
        )

    def _read_arrivals(self, kind: str, table: object, eviction: str) -> list[Transition]:
        """The transitions of "recruits" or of "immigration", from a density for each state that they enter."""
        arrivals = []
        for target, value in self._by_state(kind, table).items():
            state = self.states[target]
            label = f"{kind} into {state.name}"
            with located(label):
                density = self._read_density(state, value, is_start=False)
                require_every_trait(density, state)
            arrival = Transition(
                label=label,
                kind=kind,
                source=None,
                target=target,
                rate=ONE,
                density=density,
                eviction=eviction if state.kind == "continuous" else "lost",
                is_distribution=kind == "recruits",
            )
            arrivals.append(arrival)
        return arrivals

    def _read_recruits(self, entries: Parts) -> list[Transition]:
        eviction = as_option("eviction", entries.get("eviction", "lost"), RECRUIT_EVICTIONS)
        return self._read_arrivals("recruits", entries["recruits"], eviction)

    def _read_recruitment(self, entries: Parts) -> Recruitment:
        given = entries.keys() & {"f", "establishment", "forcing"}
        if given not in ({"f"}, {"establishment"}, {"establishment", "forcing"}):
            raise InputError('[recruitment] needs either an "establishment", with its "forcing", or an "f" of its own.')
        placement = as_option("forcing", entries.get("forcing", "crowding"), laws.PLACEMENTS)
        if "f" in entries:
            establishment = None
            with located("f"):
                f = self.scope.read(entries["f"], ("u", "y", "z"))
            f = substitute(f, {variable("u").value: laws.U})  # unlike y and z, u is a parameter
        else:
            with located("establishment"):
                establishment = self.scope.read(entries["establishment"], ("s",), functions=FUNCTIONS | laws.ARITIES)
            f = laws.recruits(establishment, placement)
        offspring = self._read_weights("offspring", entries["offspring"])
        competition = self._read_weights("competition", entries.get("competition", {}))
        competition = {index: weight for index, weight in competition.items() if weight is not ZERO}
        return Recruitment(offspring, competition, establishment, placement, f)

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


def _density_key(entries: Parts, into: State) -> str | None:
    """Which entry of a transition says where individuals land: "size", "kernel", or none if no size is drawn."""
    keys = [key for key in ("size", "kernel") if key in entries]
    if keeps_size(entries):
        if keys:
            raise InputError(f'keeps_size takes the place of "{keys[0]}"; give only one of the two.')
        return None
    if into.kind == "number":
        if keys:
            raise InputError(f'{into.name} is a single number, so the transition takes a "rate" alone.')
        return None
    if len(keys) != 1:
        raise InputError(
            f'give either a "size" or a "kernel", to say where in {into.name} individuals land; or keeps_size = true.'
        )
    return keys[0]


def _immigration_like_recruits(transitions: Iterable[Transition]) -> list[Transition]:
    """The immigration of a model that gives none of its own: v individuals, who land where the recruits do."""
    return [
        Transition(
            label="v",
            is_default_immigration=True,
            kind="immigration",
            source=None,
            target=recruits.target,
            rate=name("v"),
            density=recruits.density,
            eviction=recruits.eviction,
            is_distribution=False,
        )
        for recruits in transitions
        if recruits.kind == "recruits"
    ]


def _read_forcing(table: object) -> dict[str, str]:
    signals = as_table("[forcing]", table)
    for key, signal in signals.items():
        if not isinstance(signal, str):
            raise InputError(f'[forcing] "{key}" must be a signal in quotes, such as "normal(0, 1)".')
    return signals
