"""What a model's forcing changes, and so what can no longer be read from its fixed values."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import partial

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.forcing.reach import Reach, own_reach
from ipmfast.language.functions import live_names
from ipmfast.language.graph import X_NEXT, Expr, node, product


def names_in_flows(discrete: Discretisation, unknown: Collection[str]) -> set[str]:
    """Those of the `unknown` on which A, b, c or d depend."""
    roots = _kernels(discrete, unknown, "survival", "reproduction", "recruits")
    recruitment = discrete.definition.recruitment
    if recruitment:
        weights = [*recruitment.offspring.items(), *recruitment.competition.items()]
        roots += [discrete.rule.pointwise(weight, state) for state, weight in weights]
    return _live(discrete, roots, unknown)


def names_in_immigration(discrete: Discretisation, unknown: Collection[str]) -> set[str]:
    """Those of the `unknown` on which the immigration depends."""
    return _live(discrete, _kernels(discrete, unknown, "immigration"), unknown)


def names_in_establishment(discrete: Discretisation, unknown: Collection[str]) -> set[str]:
    """Those of the `unknown` on which f depends."""
    recruitment = discrete.definition.recruitment
    return _live(discrete, [recruitment.f] if recruitment else [], unknown)


def _kernels(discrete: Discretisation, unknown: Collection[str], *kinds: str) -> list[Expr]:
    """Of the transitions of these kinds that may depend on the `unknown`."""
    changing = discrete.observed.union(unknown)
    kernels = []
    for transition in discrete.definition.transitions:
        if transition.kind in kinds and not changing.isdisjoint(transition.names):
            at_points = partial(discrete.rule.pointwise, source=transition.source)
            # An outcome enters as a test, since a class of 0 is no factor of 0.
            of_traits = product(node("==", X_NEXT, at_points(each.expr, at=X_NEXT)) for each in transition.outcomes)
            kernels.append(at_points(transition.rate) * at_points(transition.density, at=X_NEXT) * of_traits)
    return kernels


def _live(discrete: Discretisation, roots: Iterable[Expr], unknown: Collection[str]) -> set[str]:
    """A name that is multiplied by a parameter fixed at 0 does not count. One in an observable that is used does."""
    changing = discrete.observed.union(unknown)
    names: set[str] = set()
    for root in roots:
        if not root.names.isdisjoint(changing):
            names |= live_names(root, discrete.definition.parameters, changing)
    for observable in names & discrete.observed:
        for weight in discrete.definition.observables[observable].values():
            names |= weight.names
    return names.intersection(unknown)


def own_forcing(discrete: Discretisation, swept: Collection[str] = (), ranged: Collection[str] = ()) -> Reach:
    """The reach of the model's [forcing], without the parameters that make no difference to the population.

    That is at any values of the parameters that are `swept`, or `ranged` over in place of their signals.
    """
    reach = own_reach(discrete.definition, swept)
    if not reach.names:
        return reach
    unknown = reach.names.union(swept, ranged)
    relevant = names_in_flows(discrete, unknown)
    relevant |= names_in_immigration(discrete, unknown)
    relevant |= names_in_establishment(discrete, unknown)
    return reach.among(relevant.difference(ranged))


def shown_values(values: Mapping[str, float]) -> str:
    """Such as "season = 0, u = 1.5"."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
