"""Reading what moves individuals into and between states: the transitions, the recruitment and the immigration."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from ipmfast.definition import laws, stages
from ipmfast.definition.outcomes import keeps_size, read_outcomes, require_every_trait
from ipmfast.definition.parts import Parts
from ipmfast.definition.scope import FUNCTIONS, Scope, variable
from ipmfast.definition.structure import Recruitment, State, Transition, Weights
from ipmfast.errors import InputError, located, quoted
from ipmfast.language.graph import ONE, X_NEXT, ZERO, Expr, X, name, substitute
from ipmfast.support.validation import MOST_PARTS, as_option, as_table

# What a model file may say
TRANSITION_ENTRIES = ("from", "to", "kind", "rate", "size", "kernel", "keeps_size", "becomes", "eviction")
RECRUITMENT_ENTRIES = ("offspring", "recruits", "competition", "establishment", "forcing", "f", "eviction")
KINDS = ("survival", "reproduction", "both")  # the last is for a flow in which the two cannot be told apart
EVICTIONS = ("lost", "truncate", "ends", "nearest_end")
RECRUIT_EVICTIONS = ("lost", "truncate", "ends")  # a recruit has no earlier size for an end to be nearest to


class FlowReader:
    """Reads the tables of a model that name its states."""

    def __init__(self, states: Sequence[State], state_index: Callable[[object], int], scope: Scope) -> None:
        self._states = states
        self._state_index = state_index
        self._scope = scope

    def _by_state(self, what: str, table: object) -> dict[int, object]:
        """A table whose keys are the names of states, with their indices as its keys."""
        entries = as_table(what, table)
        with located(what):
            return {self._state_index(key): value for key, value in entries.items()}

    def weights(self, what: str, table: object, feedback: bool = True) -> Weights:
        """A function of x for each of some states. With `feedback`, it may depend on the observables."""
        weights = {}
        for index, value in self._by_state(what, table).items():
            with located(what):
                weights[index] = self._scope.read_along(self._states[index], value, feedback=feedback)
        return weights

    def transitions(self, tables: object) -> list[Transition]:
        if not isinstance(tables, list) or len(tables) > MOST_PARTS:
            raise InputError(f"give each transition as a [[transitions]] table, and at most {MOST_PARTS:,} of them.")
        return [self._transition(f"transition {number}", table) for number, table in enumerate(tables, start=1)]

    def _transition(self, what: str, table: object) -> Transition:
        entries = as_table(what, table, TRANSITION_ENTRIES, needed=["from", "to", "kind"])
        with located(what):
            source = self._state_index(entries["from"])
            target = self._state_index(entries["to"])
            kind = as_option("kind", entries["kind"], KINDS)
            eviction = as_option("eviction", entries.get("eviction", "lost"), EVICTIONS)
            origin = self._states[source]
            into = self._states[target]
            density_key = _density_key(entries, into)
            if eviction != "lost" and not into.has_domain:
                raise InputError(f"{into.name} has no domain, so nothing is evicted from it.")
            with located("rate"):
                rate = self._scope.read_along(origin, entries.get("rate", 1))
            density = ONE
            if density_key is not None:
                with located(density_key):
                    density = _read_next_size(density_key, entries[density_key], origin, into, self._scope)
            outcomes = read_outcomes(entries, origin, into, self._scope)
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

    def _arrivals(self, kind: str, table: object, eviction: str) -> list[Transition]:
        """The transitions of "recruits" or of "immigration", from a density for each state that they enter."""
        arrivals = []
        for target, value in self._by_state(kind, table).items():
            state = self._states[target]
            label = f"{kind} into {state.name}"
            with located(label):
                density = self._scope.read_density(state, value, is_start=False)
                require_every_trait(density, state)
            arrival = Transition(
                label=label,
                kind=kind,
                source=None,
                target=target,
                rate=ONE,
                density=density,
                eviction=eviction if state.has_domain else "lost",
                is_distribution=kind == "recruits",
            )
            arrivals.append(arrival)
        return arrivals

    def immigration(self, table: object) -> list[Transition]:
        return self._arrivals("immigration", table, eviction="lost")

    def recruits(self, entries: Parts) -> list[Transition]:
        """Where those of a [recruitment] land."""
        eviction = as_option("eviction", entries.get("eviction", "lost"), RECRUIT_EVICTIONS)
        return self._arrivals("recruits", entries["recruits"], eviction)

    def recruitment(self, entries: Parts) -> Recruitment:
        """How many recruits there are."""
        given = entries.keys() & {"f", "establishment", "forcing"}
        if given not in ({"f"}, {"establishment"}, {"establishment", "forcing"}):
            raise InputError('[recruitment] needs either an "establishment", with its "forcing", or an "f" of its own.')
        placement = as_option("forcing", entries.get("forcing", "crowding"), laws.PLACEMENTS)
        if "f" in entries:
            establishment = None
            with located("f"):
                f = self._scope.read(entries["f"], ("u", "y", "z"))
            f = substitute(f, {variable("u").value: laws.U})  # unlike y and z, u is a parameter
        else:
            with located("establishment"):
                establishment = self._scope.read(entries["establishment"], ("s",), functions=FUNCTIONS | laws.ARITIES)
            f = laws.recruits(establishment, placement)
        offspring = self.weights("offspring", entries["offspring"])
        competition = self.weights("competition", entries.get("competition", {}))
        competition = {index: weight for index, weight in competition.items() if weight is not ZERO}
        return Recruitment(offspring, competition, establishment, placement, f)


def _read_next_size(key: str, value: object, origin: State, into: State, scope: Scope) -> Expr:
    """A "size" or a "kernel". For named stages it may also be one name, or a table of shares by name."""
    both_sizes = origin.trial_sizes("x") | into.trial_sizes("x_next")

    def read(given: object) -> Expr:
        return scope.read(given, list(both_sizes), both_sizes, traits=origin.traits)

    if scope.is_class_name(value, into):
        value = {value: 1}
    if into.stage_names and isinstance(value, Mapping):
        return stages.from_table(value, X_NEXT, into.stage_names, read)
    density = read(value)
    if key == "size" and density is X and (origin.traits or into.traits):  # as `becomes` copies a value
        raise InputError('"x" is no distribution; to leave the size as it is, write keeps_size = true instead.')
    if key == "size" and density.op == "number" and len(into.stage_names) > 1:
        raise InputError(
            f"{quoted(value)} would be the share that goes to every stage; name the next one, as in "
            f"size = {quoted(into.stage_names[0])}."
        )
    return density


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


def immigration_like_recruits(transitions: Iterable[Transition]) -> list[Transition]:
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
