"""A model on a mesh under a rule: the checked source of every operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ipmfast.definition.definition import Definition
from ipmfast.definition.laws import Law, named_law
from ipmfast.definition.outcomes import with_ties
from ipmfast.definition.states import LARGEST_MESH
from ipmfast.definition.structure import State, Transition, Weights
from ipmfast.discrete.limits import NOT_NEGATIVE, Limit, enforce, limits_of
from ipmfast.discrete.memory import Memory, Result
from ipmfast.discrete.mesh import RULES, Axis, Mesh, axis_for, grid_of
from ipmfast.discrete.rule import Rule
from ipmfast.discrete.terms import Equations, Term, of_kind
from ipmfast.errors import InputError, located
from ipmfast.kernels.jit import is_compiling
from ipmfast.language.functions import Values, evaluate, evaluate_along, live_names
from ipmfast.language.graph import ONE, X_NEXT, ZERO, Expr
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_count, as_option

BYTES_PER_CELL = 250  # that a run or an analysis needs, about
BYTES_PER_CELL_OF_A_GRID = 600  # the same with traits, whose first and last steps have tables of their own
# Of a mesh that a model keeps for its copies. On more cells, the algebra is a small part of any work.
MOST_SHARED_CELLS = 10_000
MOST_SHARED_LAYOUTS = 4

Cells = float | str | Mapping[str, float | str] | None  # for all the continuous sizes, or for states and traits by name


class Discretisation:
    """A model whose rates have been found valid on a mesh.

    Attributes
    ----------
    signed : bool
        Whether the model allows negative rates.
    limits : list of Limit
        What its rates must satisfy.
    roots : list of Expr
        Every expression that a step evaluates.
    observed : frozenset of str
        The observables that those use.
    memory : Memory
        Of work done on this mesh, also for copies of the model with other values.
    start : ndarray
        The model's own start, as counts.
    values : dict
        The parameters, and those observables at the start.
    """

    def __init__(self, definition: Definition, cells: Cells = None, rule: str = "midpoint") -> None:
        if not is_compiling():
            raise InputError("NUMBA_DISABLE_JIT is set, and ipmfast cannot work without compiling; unset it.")
        self.definition = definition
        self.signed = "negative_rates" in definition.allow
        with located(definition.label):
            as_option("rule", rule, RULES)
            layout = _layout_for(definition, _counts_of_cells(definition, cells), rule, self.law(), self.signed)
            self.mesh = layout.rule.mesh
            self.rule = layout.rule
            self.limits = layout.limits
            self.memory = layout.memory
            self._equations = layout.equations
            self.roots = [limit.expr for limit in self.limits]
            if definition.recruitment:
                self.roots.append(definition.recruitment.f)
            self._observing = [root for root in self.roots if not root.names.isdisjoint(definition.observables)]
            self.observed = frozenset(
                key for root in self._observing for key in root.names if key in definition.observables
            )
            # The model's own start waits for the checks that do not need it, as they give the better messages.
            unobserved = [limit for limit in self.limits if limit.expr.names.isdisjoint(self.observed)]
            for limit in unobserved:
                self._recall(limit, partial(enforce, [limit], self.rule, definition.parameters), limit.expr.names)
            self.start = np.concatenate([self._own_start(index) for index in range(len(definition.states))])
            self.values = self.values_at(self.start)
            self.enforce(self.values, self.observed)

    def _recall(self, key: Hashable, work: Callable[[], Result], names: Collection[str]) -> Result:
        """A copy of the model may have done this work already, with the same values of these names."""
        if self.mesh.size > MOST_SHARED_CELLS:
            return work()
        return self.memory.recall(key, work, self.definition.parameters, names)

    def _own_start(self, state: int) -> np.ndarray:
        density = self.definition.states[state].initial
        return self._recall(("start", state), partial(self.counts_of, density, state), density.names)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Discretisation, (self.definition, self.cells, self.rule.kind)

    def with_parameters(self, changes: Mapping[str, object]) -> Discretisation:
        """On the same mesh and by the same rule. Raises InputError if the model is not valid with the changes."""
        return Discretisation(self.definition.with_parameters(changes), self.cells, self.rule.kind)

    @property
    def cells(self) -> dict[str, int]:
        """Of each size and trait that has a domain, by `State.mesh_name`."""
        states = self.definition.states
        return {
            states[state].mesh_name(key): len(line) for (state, key), line in self.mesh.lines.items() if line.spacing
        }

    @property
    def has_chains(self) -> bool:
        """Whether the model has traits, or a transition that keeps the size. See chains.py."""
        return self.mesh.has_traits or any(transition.keeps_size for transition in self.definition.transitions)

    @cached_property
    def sign_limits(self) -> list[Limit]:
        """Those that allowing negative rates has lifted."""
        return [limit for limit in limits_of(self.rule, signed=False) if limit not in self.limits]

    def counts_of(self, density: Expr, state: int) -> np.ndarray:
        """A starting density in x_next, as counts."""
        axis = self.mesh.axes[state]
        parameters = self.definition.parameters
        what = f"the start of {self.definition.states[state].name}"
        limit = Limit(what, self.rule.pointwise(density, None, X_NEXT), NOT_NEGATIVE, target=state)
        enforce([limit], self.rule, parameters)
        (term,) = self.rule.terms(Transition(what, "start", None, state, ONE, density), parameters)
        return evaluate_along(term.expr, parameters, "x_next", axis.nodes) * axis.weights

    def values_at(self, counts: np.ndarray) -> dict[str, Any]:
        """The parameters, and the observables that rates use, for a state on the full mesh."""
        values = dict(self.definition.parameters)
        for key in self.observed:
            weights = self._as_cells_see(self.definition.observables[key], values)
            values[key] = float(weight_vector(weights, self.mesh, values) @ counts)
        return values

    def feedback(self, varying: Collection[str] = (), values: Values | None = None) -> frozenset[str]:
        """The observables that affect a rate. One that is multiplied by a parameter fixed at 0 does not."""
        unknown = self.observed.union(varying)
        live = {key for root in self._observing for key in live_names(root, values or self.values, unknown)}
        return self.observed & live

    def enforce(self, values: Values, changed: Collection[str]) -> None:
        """Raise InputError if the model is not valid now that these names have changed."""
        enforce([limit for limit in self.limits if not limit.expr.names.isdisjoint(changed)], self.rule, values)

    def law(self, varying: Collection[str] = ()) -> Law | None:
        """The named law of the recruitment, if it has one whatever these names are."""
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
        terms = []
        for transition in definition.transitions:
            terms += self.rule.terms(transition, self.values, varying)
        weights: dict[str, Weights] = {"total": dict.fromkeys(range(len(definition.states)), ONE)}
        if definition.recruitment:
            weights["y"] = definition.recruitment.offspring
            weights["z"] = definition.recruitment.competition
        weights |= definition.observables
        return Equations(
            varying=varying,
            flows=of_kind(terms, "survival", "reproduction"),
            recruits=of_kind(terms, "recruits"),
            immigration=of_kind(terms, "immigration"),
            weights={key: self._as_cells_see(by_state, self.values, varying) for key, by_state in weights.items()},
        )

    def _as_cells_see(self, weights: Weights, values: Values, varying: Collection[str] = ()) -> Weights:
        return {state: self.rule.weight(weight, state, values, varying) for state, weight in weights.items()}

    def immigration(self, equations: Equations) -> list[Term]:
        """Without the terms that are always 0."""

        def can_bring_any(amount: Expr) -> bool:
            if amount is ZERO:
                return False
            return not amount.names.isdisjoint(equations.varying) or bool(evaluate(amount, self.values))

        return [term for term in equations.immigration if can_bring_any(term.scalar)]

    def is_linear(self, equations: Equations) -> bool:
        """Whether twice the state gives twice the next state."""
        law = self.law(equations.varying)
        proportional = self.definition.recruitment is None or (law is not None and law.kind == "constant")
        return proportional and equations.varying.isdisjoint(self.observed) and not self.immigration(equations)

    def fault(self, message: str) -> InputError:
        """An error that names the model."""
        return InputError(f"{self.definition.label}: {message}")


class _Layout(NamedTuple):
    """All of a discretisation that the values of single parameters do not change."""

    rule: Rule
    limits: list[Limit]
    equations: dict[frozenset[str], Equations]  # by the names that vary
    memory: Memory


def _layout_for(definition: Definition, counts: Mapping[str, int], kind: str, law: Law | None, signed: bool) -> _Layout:
    """Copies of a model share the last few small layouts. Galerkin's rule is left out, as it suits the values."""
    key = (*counts.values(), kind, law)
    layouts: dict[Hashable, _Layout] = definition.shared.setdefault("layouts", {})
    layout = layouts.get(key)
    if layout is None:
        mesh = Mesh([_axis_of(state, counts, kind) for state in definition.states])
        rule = Rule(definition, mesh, kind)
        layout = _Layout(rule, limits_of(rule, signed), equations={}, memory=Memory())
        if mesh.size <= MOST_SHARED_CELLS and kind != "galerkin":
            if len(layouts) >= MOST_SHARED_LAYOUTS:
                layouts.clear()
            layouts[key] = layout
    return layout


def _axis_of(state: State, counts: Mapping[str, int], kind: str) -> Axis:
    return grid_of({key: axis_for(each, counts[state.mesh_name(key)], kind) for key, each in state.dimensions.items()})


def _counts_of_cells(definition: Definition, cells: Cells) -> dict[str, int]:
    """Of every size and trait, by `State.mesh_name`. A mesh that cannot fit is refused before any of it is made."""
    given = with_ties(_given_counts(definition, cells), definition.ties)
    counts: dict[str, int] = {}
    shapes = []
    for state in definition.states:
        own = {state.mesh_name(key): each.cells for key, each in state.dimensions.items()}
        counts |= {name: given.get(name, count) for name, count in own.items()}
        shapes.append([counts[name] for name in own])
    size = sum(map(math.prod, shapes))
    largest = max(shapes, key=math.prod)
    grid = f", with a grid of {' x '.join(f'{count:,}' for count in largest)}," if len(largest) > 1 else ""
    require_memory(
        (BYTES_PER_CELL_OF_A_GRID if grid else BYTES_PER_CELL) * size,
        f"a mesh of {size:,} cells{grid}",
        "use a coarser one.",
    )
    return counts


def _given_counts(definition: Definition, cells: Cells) -> dict[str, int]:
    """One count is for all the sizes. A trait's own name stands for it in every state, unless that is named too."""
    if cells is None:
        return {}
    if not isinstance(cells, Mapping):
        count = as_count("the mesh", cells, most=LARGEST_MESH)
        return {state.name: count for state in definition.states if state.kind == "continuous"}

    meshes: dict[str, list[str]] = {}  # that each name stands for
    for state in definition.states:
        for key, dimension in state.dimensions.items():
            if dimension.kind == "continuous":
                for name in dict.fromkeys([dimension.name, state.mesh_name(key)]):
                    meshes.setdefault(name, []).append(state.mesh_name(key))
    has_traits = any(state.traits for state in definition.states)
    for name in cells:
        as_option("state or trait with a domain" if has_traits else "continuous state", name, meshes)
    general_first = sorted(cells, key=lambda name: name in meshes[name])
    return {
        mesh: as_count("the mesh", cells[name], most=LARGEST_MESH) for name in general_first for mesh in meshes[name]
    }


def weight_vector(weights: Weights, mesh: Mesh, values: Values) -> np.ndarray:
    """The weights at all the mesh's points; 0 in a state that has none."""
    out = np.zeros(mesh.size)
    for state, expr in weights.items():
        out[mesh.slices[state]] = evaluate_along(expr, values, "x", mesh.axes[state].nodes)
    return out
