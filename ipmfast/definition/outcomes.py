"""What a transition does to traits, from its `becomes`; and to a size that it keeps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from ipmfast.definition.parts import Parts
from ipmfast.definition.scope import Scope, variable
from ipmfast.definition.structure import Dimension, Outcome, State, Transition
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.distributions import has_distribution
from ipmfast.language.graph import X_NEXT, Expr, lift, substitute
from ipmfast.language.points import SIZE, coordinate, coordinate_read_by, keys_in
from ipmfast.support.validation import as_table


def read_outcomes(entries: Parts, source: State, target: State, scope: Scope) -> tuple[Outcome, ...]:
    """One for each of the target's traits, and one for its size if that is kept."""
    becomes = as_table("becomes", entries.get("becomes", {}))
    traits = {trait.name: trait for trait in target.traits}
    for key in becomes:
        if not traits:
            raise InputError(f"{target.name} has no traits, so there is nothing for becomes to set.")
        if key not in traits:
            raise unknown(f"trait of {target.name}:", key, traits)

    outcomes = []
    for trait in target.traits:
        if trait.name in becomes:
            with located(f"becomes {trait.name}"):
                outcomes.append(_read_outcome(becomes[trait.name], trait, source, target, scope))
        elif entries["kind"] == "survival" and trait.name in source.dimensions:
            outcomes.append(_kept(trait, source, target))
        else:
            raise InputError(_unset(trait, source, entries["kind"]))
    if keeps_size(entries):
        with located("keeps_size"):
            outcomes.append(_kept_size(source, target))
    return tuple(outcomes)


def keeps_size(entries: Parts) -> bool:
    """Whether a transition says so."""
    keeps = entries.get("keeps_size", False)
    if not isinstance(keeps, bool):
        raise InputError(f"keeps_size must be true or false, not {quoted(keeps)}.")
    return keeps


def _unset(trait: Dimension, source: State, kind: str) -> str:
    lower, upper = trait.domain
    example = "0" if trait.kind == "classes" else f"normal({(lower + upper) / 2:g}, {(upper - lower) / 10:.2g})"
    who = f"{source.name} has no {trait.name} to keep" if kind == "survival" else "a birth must set every trait"
    return f'the trait "{trait.name}" is not set, and {who}; add becomes = {{ {trait.name} = "{example}" }}.'


def _kept(trait: Dimension, source: State, target: State) -> Outcome:
    before = source.dimensions[trait.name]
    if before.kind != trait.kind:
        raise InputError(f'the trait "{trait.name}" has classes in only one of the two states; set it with becomes.')
    if trait.kind == "continuous":
        return _copy(source, trait.name, target, trait.name)
    if any(old != new for old, new in zip(before.stage_names, trait.stage_names, strict=False)):
        raise InputError(f'the classes of "{trait.name}" have other names in the two states; set it with becomes.')
    return Outcome(trait.name, "class", coordinate("x", trait.name))


def _kept_size(source: State, target: State) -> Outcome:
    if "number" in (source.kind, target.kind) or source.kind != target.kind:
        raise InputError(f"{source.name} and {target.name} must both have a domain, or both have classes.")
    if target.kind == "classes":
        return Outcome(SIZE, "class", coordinate("x", SIZE))
    return _copy(source, SIZE, target, SIZE)


def _copy(source: State, from_key: str, target: State, to_key: str) -> Outcome:
    before = source.dimensions[from_key]
    after = target.dimensions[to_key]
    if before.kind != "continuous" or before.domain != after.domain:
        raise InputError(
            f"{source.name_of(from_key)} is copied into {target.name_of(to_key)}, so the two need the same domain, "
            f"{list(after.domain)}."
        )
    return Outcome(to_key, "copy", coordinate("x", from_key))


def _read_outcome(given: object, trait: Dimension, source: State, target: State, scope: Scope) -> Outcome:
    if trait.kind == "classes":
        return Outcome(trait.name, "class", _read_class(given, trait, source, scope))

    # Within its distribution, the trait's next value takes the part that x_next has in a `size`.
    next_value = f"{trait.name}_next"
    expr = _read_at_source(given, source, scope, {next_value: trait})
    copied = coordinate_read_by(expr)
    if copied:
        return _copy(source, copied.key, target, trait.name)
    if not has_distribution(expr) and variable(next_value).value not in expr.names:
        raise InputError(
            f'{quoted(given)} is no distribution. A trait with a domain takes one, such as "normal(mean, sd)"; or "x" '
            "or the name of a trait, to copy that."
        )
    return Outcome(trait.name, "distribution", substitute(expr, {variable(next_value).value: X_NEXT}))


def _read_class(given: object, trait: Dimension, source: State, scope: Scope) -> Expr:
    if scope.is_class_name(given, trait):
        return lift(trait.stage_names.index(str(given)))
    if trait.stage_names and isinstance(given, str) and given.isidentifier() and given not in scope.shapes:
        raise unknown("class", given, trait.stage_names)
    is_table_of_chances = isinstance(given, Mapping | list)
    expr = None if is_table_of_chances else _read_at_source(given, source, scope, {})
    if expr is None or has_distribution(expr):
        raise InputError(
            "a trait with classes takes the number of a class, not a distribution. If the class is a matter of chance, "
            "write a transition for each, with the chance in its rate."
        )
    return expr


def _read_at_source(given: object, source: State, scope: Scope, also: Mapping[str, Dimension]) -> Expr:
    """A function of the individual before the step, and `also` of some other variables."""
    trials = source.trial_sizes("x") | {key: dimension.trial_values() for key, dimension in also.items()}
    variables = [*source.trial_sizes("x"), *also]
    return scope.read(given, variables, trials, traits=source.traits, is_density=True)


def require_every_trait(density: Expr, state: State) -> None:
    """Of recruits or immigrants. Without a trait in their density, as many would arrive at each of its values."""
    for trait in state.traits:
        if trait.name not in keys_in(density, "x_next"):
            factor = f"({trait.name} == 0)" if trait.kind == "classes" else f"density({trait.name}, normal(0, 1))"
            raise InputError(f'the trait "{trait.name}" is not set; multiply by a factor such as "{factor}".')


def tied_meshes(states: Sequence[State], transitions: Iterable[Transition]) -> list[set[str]]:
    """The groups of meshes, by `State.mesh_name`, between which values are copied. Each must have one count."""
    groups: list[set[str]] = []
    for transition in transitions:
        for outcome in transition.outcomes:
            if outcome.kind != "copy":
                continue
            source = states[transition.source or 0]
            pair = {source.mesh_name(outcome.expr.value.key), states[transition.target].mesh_name(outcome.key)}
            joined = pair.union(*(group for group in groups if group & pair))
            groups = [group for group in groups if not group & pair] + [joined]
    return groups


def with_ties(counts: Mapping[str, int], ties: Iterable[set[str]]) -> dict[str, int]:
    """The counts of cells that were given for some meshes, with those that follow from them."""
    extended = dict(counts)
    for group in ties:
        given = {key: count for key, count in counts.items() if key in group}
        if len(set(given.values())) > 1:
            listed = " and ".join(f"{key} has {count:,}" for key, count in given.items())
            raise InputError(
                f"a value is kept or copied between meshes that must then have as many cells, but {listed}."
            )
        for count in given.values():
            extended |= dict.fromkeys(group, count)
    return extended


def with_tied_cells(states: Sequence[State], tables: Mapping[str, Parts], ties: Sequence[set[str]]) -> list[State]:
    """A size or trait that has no "mesh" in the model takes that of one to which it is tied."""
    given = {}
    for state in states:
        entries = tables[state.name]
        for key, dimension in state.dimensions.items():
            if "mesh" in (entries if key == SIZE else entries["traits"][key]):
                given[state.mesh_name(key)] = dimension.cells
    counts = with_ties(given, ties)

    def with_cells(state: State) -> State:
        traits = [replace(each, cells=counts.get(state.mesh_name(each.name), each.cells)) for each in state.traits]
        return replace(state, cells=counts.get(state.name, state.cells), traits=tuple(traits))

    return [with_cells(state) for state in states]
