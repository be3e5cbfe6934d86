"""A model on a mesh under a rule: the checked source of every operator."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ipmfast.definition.definition import LARGEST_MESH, Definition, Transition, Weights
from ipmfast.definition.laws import Law, named_law
from ipmfast.discrete.limits import Limit, enforce, limits_of
from ipmfast.discrete.mesh import RULES, Mesh, axis_for
from ipmfast.discrete.terms import SIZES, Rule, Term, of_kind
from ipmfast.errors import InputError, located
from ipmfast.language.functions import Values, evaluate, evaluate_along, live_names
from ipmfast.language.graph import ONE, X_NEXT, ZERO, Expr
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_count, as_option

Cells = int | float | str | Mapping[str, Any] | None


@dataclass(frozen=True)
class Equations:
    """x' = (flows) x + (recruits) f + immigration, arranged for the names that vary."""

    varying: frozenset[str]  # forced parameters, and observables that a rate uses
    flows: list[Term]
    recruits: list[Term]
    immigration: list[Term]
    weights: dict[str, Weights]  # total; then y and z if there is a recruitment; then the observables

    @property
    def terms(self) -> list[Term]:
        return [*self.flows, *self.recruits, *self.immigration]

    @cached_property
    def shaping(self) -> list[str]:
        """The varying names that change a function of size, and so could spoil a quadrature."""
        shapes = [expr for term in self.terms for expr in (term.at_source, term.at_target, term.core)]
        shapes += [expr for weights in self.weights.values() for expr in weights.values()]
        return sorted(self.varying & {key for expr in shapes if expr.names & SIZES for key in expr.names})


class Discretisation:
    def __init__(self, definition: Definition, cells: Cells = None, rule: str = "midpoint") -> None:
        self.definition, self.signed = definition, "negative_rates" in definition.allow
        with located(definition.label):
            as_option("rule", rule, RULES)
            counts = self._counts(cells)
            require_memory(250 * sum(counts), f"a mesh of {sum(counts):,} cells", "use a coarser one.")
            ends = {t.target for t in definition.transitions if t.eviction in ("ends", "nearest_end")}
            self.mesh = Mesh([axis_for(s, counts[i], rule, i in ends) for i, s in enumerate(definition.states)])
            self.rule = Rule(definition, self.mesh, rule)
            self.limits = limits_of(self.rule, self.signed)
            self._equations: dict[frozenset[str], Equations] = {}
            self.roots = [limit.expr for limit in self.limits] + (
                [definition.recruitment.f] if definition.recruitment else []
            )
            self._observing = [root for root in self.roots if not root.names.isdisjoint(definition.observables)]
            self.observed = frozenset(
                key for root in self._observing for key in root.names & definition.observables.keys()
            )
            # The model's own start waits for the checks that do not need it, as they give the better messages.
            enforce(
                [x for x in self.limits if x.expr.names.isdisjoint(self.observed)], self.rule, definition.parameters
            )
            self.start = np.concatenate([self.counts_of(s.initial, i) for i, s in enumerate(definition.states)])
            self.values = self.values_at(self.start)
            self.enforce(self.values, self.observed)

    def __reduce__(self) -> tuple[Any, ...]:
        return Discretisation, (self.definition, self.cells, self.rule.kind)

    @property
    def cells(self) -> dict[str, int]:
        return {
            s.name: n for s, n in zip(self.definition.states, self.mesh.counts, strict=True) if s.kind == "continuous"
        }

    @cached_property
    def sign_limits(self) -> list[Limit]:
        """Those that allowing negative rates has lifted."""
        return [limit for limit in limits_of(self.rule, False) if limit not in self.limits]

    def _counts(self, cells: Cells) -> list[int]:
        states = self.definition.states
        continuous = [state.name for state in states if state.kind == "continuous"]
        given = dict(cells) if isinstance(cells, Mapping) else dict.fromkeys(continuous * (cells is not None), cells)
        if cells is not None and not isinstance(cells, Mapping):
            as_count("the mesh", cells, most=LARGEST_MESH)
        for key in given:
            as_option("continuous state", key, continuous)
        return [as_count("the mesh", given.get(state.name, state.cells), most=LARGEST_MESH) for state in states]

    def counts_of(self, density: Expr, state: int) -> np.ndarray:
        """A starting density in x_next, as counts."""
        axis, parameters = self.mesh.axes[state], self.definition.parameters
        what = f"the start of {self.definition.states[state].name}"
        limit = Limit(what, self.rule.pointwise(density, None, X_NEXT), "it cannot be negative", target=state)
        enforce([limit], self.rule, parameters)
        (term,) = self.rule.terms(Transition(what, "start", None, state, ONE, density), parameters)
        return evaluate_along(term.expr, parameters, "x_next", axis.nodes) * axis.weights

    def values_at(self, counts: np.ndarray) -> dict[str, Any]:
        """The parameters, and the observables that rates use, for a state on the full mesh."""
        values = dict(self.definition.parameters)
        for key in self.observed:
            weights = {i: self.rule.weight(w, i, values) for i, w in self.definition.observables[key].items()}
            values[key] = float(weight_vector(weights, self.mesh, values) @ counts)
        return values

    def feedback(self, varying: Collection[str] = (), values: Values | None = None) -> frozenset[str]:
        """The observables that affect a rate. One that is multiplied by a parameter fixed at 0 does not."""
        unknown = self.observed.union(varying)
        return self.observed & {
            key for root in self._observing for key in live_names(root, values or self.values, unknown)
        }

    def enforce(self, values: Values, changed: Collection[str]) -> None:
        enforce([limit for limit in self.limits if not limit.expr.names.isdisjoint(changed)], self.rule, values)

    def law(self, varying: Collection[str] = ()) -> Law | None:
        recruitment = self.definition.recruitment
        if recruitment is None:
            return None
        return named_law(recruitment.establishment, recruitment.placement, self.definition.parameters, varying)

    def equations(self, varying: Collection[str] = ()) -> Equations:
        key = frozenset(varying)
        if key not in self._equations:
            with located(self.definition.label):
                self._equations[key] = self._arrange(key)
        return self._equations[key]

    def _arrange(self, varying: frozenset[str]) -> Equations:
        definition = self.definition
        terms = [term for t in definition.transitions for term in self.rule.terms(t, self.values, varying)]
        weights: dict[str, Weights] = {"total": dict.fromkeys(range(len(definition.states)), ONE)}
        if definition.recruitment:
            weights |= {"y": definition.recruitment.offspring, "z": definition.recruitment.competition}
        weights = {
            key: {i: self.rule.weight(w, i, self.values, varying) for i, w in by_state.items()}
            for key, by_state in (weights | definition.observables).items()
        }
        flows, recruits = of_kind(terms, "survival", "reproduction"), of_kind(terms, "recruits")
        return Equations(varying, flows, recruits, of_kind(terms, "immigration"), weights)

    def immigration(self, equations: Equations) -> list[Term]:
        """Without the terms that are always 0."""
        return [
            term
            for term in equations.immigration
            if term.scalar is not ZERO and (term.scalar.names & equations.varying or evaluate(term.scalar, self.values))
        ]

    def is_linear(self, equations: Equations) -> bool:
        """Twice the state gives twice the next state."""
        law = self.law(equations.varying)
        proportional = self.definition.recruitment is None or (law is not None and law.kind == "constant")
        return proportional and equations.varying.isdisjoint(self.observed) and not self.immigration(equations)

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.definition.label}: {message}")


def weight_vector(weights: Weights, mesh: Mesh, values: Values) -> np.ndarray:
    out = np.zeros(mesh.size)
    for state, expr in weights.items():
        out[mesh.slices[state]] = evaluate_along(expr, values, "x", mesh.axes[state].nodes)
    return out
