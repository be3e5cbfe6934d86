"""Things that happen at most once in a life: first reaching a size or a stage, and a fatal event such as flowering."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import exact_survival, immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.demography.ages import moved, sums_over_ages
from ipmfast.analysis.demography.moments import moments_of
from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import State
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.limits import CERTAIN, Limit, enforce
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.discrete.terms import Equations
from ipmfast.errors import InputError, located, quoted, unknown, warn
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, Expr, X, factors, node
from ipmfast.language.points import SIZE, coordinate, in_words, keys_in
from ipmfast.support.validation import as_finite

MOST_CHANCE = 1.001  # chances may sum to this by the mesh's error, or by the rounding of a published matrix
VARIANCE_DECIMALS = 20  # that are shown. Where all have one class, rounding leaves a variance of about 1e-32
TO_INTERPOLATE = 2  # times the nodes: a polynomial through so many has the degree to which the nodes' sums are exact


@dataclass(frozen=True, eq=False)
class Event:
    """The chance that something happens to a member of a cohort, and the age and size at which it does.

    It is made by `Cohort.first_reaching` and `Cohort.fatal_event`. The ages and sizes are those of the individuals to
    whom it happens. They are None if it happens to nobody, and the sizes are None in a state that is a single number.

    Attributes
    ----------
    chance : float
        The share of the cohort to whom it ever happens.
    mean_age, age_variance : float or None
        In steps, from age 0 at the cohort's first census.
    mean_size, size_variance : float or None
        A class has its number from 0 as its size.
    sizes, size_distribution : ndarray or None
        The size of each cell of the state, and the density there. Densities times the cells' widths sum to 1. With
        traits, the density has an axis for each trait and then the size.
    trait_means, trait_variances : dict of str to float
        For each trait of the state. They are empty if it has none, or if the event happens to nobody.
    """

    chance: float
    mean_age: float | None = None
    age_variance: float | None = None
    mean_size: float | None = None
    size_variance: float | None = None
    sizes: np.ndarray | None = None
    size_distribution: np.ndarray | None = None
    trait_means: dict[str, float] = field(default_factory=dict)
    trait_variances: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        parts = [f"chance {self.chance:.6g}"]
        if self.mean_age is not None:
            parts.append(f"mean age {self.mean_age:.6g} (variance {self.age_variance:.6g})")
        if self.mean_size is not None:
            parts.append(f"mean size {self.mean_size:.6g} (variance {self.size_variance:.6g})")
        for trait, mean in self.trait_means.items():
            variance = round(self.trait_variances[trait], VARIANCE_DECIMALS)
            parts.append(f"trait {trait} has mean {mean:.6g} (variance {variance:.6g})")
        return f"<Event: {', '.join(parts)}>"


class _Chance(NamedTuple):
    """The chance of an event at one census. It is 0 outside one state."""

    state: int
    expr: Expr
    values: Values
    is_fatal: bool = False

    def on(self, mesh: Mesh) -> np.ndarray:
        return weight_vector({self.state: self.expr}, mesh, self.values)

    def going_on(self, mesh: Mesh) -> np.ndarray:
        """The share whose survivors may yet meet the event. A fatal one leaves no survivors to be taken out."""
        return np.ones(mesh.size) if self.is_fatal else 1 - self.on(mesh)


def first_reaching(matrices: Matrices, at_birth: np.ndarray, goal: object, state_name: str | None) -> Event:
    """For a cohort whose shares on the full mesh are `at_birth`. The help of `Cohort` describes the rest."""
    full_mesh = matrices.discrete.mesh
    chance = _read_goal(matrices, goal, state_name)
    in_goal = chance.on(full_mesh)
    if not np.isin(in_goal, (0, 1)).all():
        raise InputError(f'{quoted(goal)} is no size, state or condition; a condition is true or false, as "x > 3" is.')
    if not in_goal.any():
        raise InputError(_out_of_reach(goal, chance.expr, full_mesh.axes[chance.state]))
    return _event(_on_nodes_for(matrices, chance), chance, at_birth)


def _out_of_reach(goal: object, condition: Expr, axis: Axis) -> str:
    keys = sorted(keys_in(condition, "x"))
    spans = {key: f"from {line.nodes[0]:g} to {line.nodes[-1]:g}" for key, line in axis.lines.items()}
    if set(keys) <= {SIZE}:
        return f"no size on the mesh reaches {quoted(goal)}; they run {spans[SIZE]}."
    return f"no cell of the mesh meets {quoted(goal)}; {' and '.join(f'{key} runs {spans[key]}' for key in keys)}."


def fatal_event(matrices: Matrices, at_birth: np.ndarray, rate: object, state_name: str | None) -> Event:
    """As `first_reaching`, for an event whose chance at each census is the `rate`."""
    discrete = matrices.discrete
    state = _state_of_event(discrete.definition, state_name)
    written = _read_function(discrete.definition, state, rate)
    values = _with_all_observables(matrices)
    what = f"the chance of the event, {quoted(getattr(rate, '__name__', rate))},"
    limit = Limit(what, discrete.rule.pointwise(written, state), "a chance must be from 0 to 1", state, high=CERTAIN)
    enforce([limit], discrete.rule, values)
    chance = _Chance(state, discrete.rule.weight(written, state, values), values, is_fatal=True)

    matrices = _on_nodes_for(matrices, chance)
    _require_fatal(matrices, chance, what)
    _warn_if_survival_comes_first(discrete.definition, state, written)
    return _event(matrices, chance, at_birth)


def _event(matrices: Matrices, chance: _Chance, at_birth: np.ndarray) -> Event:
    """Age 0 is taken on the full mesh, and all later ages on the nodes."""
    full_mesh = matrices.discrete.mesh
    nodes = matrices.mesh
    newborns_going_on = at_birth * chance.going_on(full_mesh)
    at_age_one = moved(matrices, "survival", newborns_going_on, full_mesh, nodes)
    staying = matrices.survival * chance.going_on(nodes)
    immortal = immortal_nodes(matrices) if chance.is_fatal else None  # a goal is a way out even for the immortal
    sums = sums_over_ages(staying, at_age_one, chance.on(nodes), immortal)
    if sums is None:
        raise InputError("the event has no mean age that can be computed, since some who may meet it hardly ever die.")

    at_age_zero = chance.on(full_mesh) * at_birth
    total = float(at_age_zero.sum()) + sums.plain
    if total > MOST_CHANCE:
        raise InputError(f"the event's chance would be {total:.4g}, since too many survive on this mesh; see check().")
    if not total > 0:
        return Event(0.0)
    mean_age = sums.by_age / total
    age_variance = max(sums.by_squared_age / total - mean_age**2, 0.0)

    state = matrices.discrete.definition.states[chance.state]
    axis = full_mesh.axes[chance.state]
    cells = full_mesh.slices[chance.state]
    at_later_ages = chance.on(nodes) * sums.visits
    points = np.concatenate([axis.nodes, nodes.axes[chance.state].nodes])
    shares = np.concatenate([at_age_zero[cells], at_later_ages[nodes.slices[chance.state]]]) / total
    means, variances = moments_of(points, shares, state.differs_in)
    mean_size = means.pop(SIZE, None)
    size_variance = variances.pop(SIZE, None)
    event = Event(total, mean_age, age_variance, mean_size, size_variance, trait_means=means, trait_variances=variances)
    if state.kind == "number":
        return event

    visits = at_birth + _visits_to_cells(matrices, newborns_going_on, sums.visits * chance.going_on(nodes))
    density = (chance.on(full_mesh) * visits)[cells] / (total * axis.weights)
    return replace(event, sizes=axis.sizes.nodes.copy(), size_distribution=density.reshape(axis.shape))


def _visits_to_cells(matrices: Matrices, newborns: np.ndarray, older: np.ndarray) -> np.ndarray:
    """Where the survivors land on the full mesh, of `newborns` on that mesh and of `older` ones on the nodes."""
    finer = matrices.mesh.refined(TO_INTERPOLATE)
    landed = moved(matrices, "survival", newborns, matrices.discrete.mesh, finer)
    landed += moved(matrices, "survival", older, matrices.mesh, finer)
    return finer.interpolate(landed)


def _on_nodes_for(matrices: Matrices, chance: _Chance) -> Matrices:
    """On nodes that also serve the chance of an event, and so are cut at any threshold in it."""
    discrete = matrices.discrete
    is_over_a_domain = any(discrete.mesh.lines[chance.state, key].spacing for key in keys_in(chance.expr, "x"))
    if matrices.mesh is discrete.mesh or not is_over_a_domain:
        return matrices
    counted = Equations(frozenset(), [], [], [], weights={"event": {chance.state: chance.expr}})
    return Matrices(discrete, nodes_for(discrete, [matrices.values], [(counted, chance.values)]), matrices.values)


def _with_all_observables(matrices: Matrices) -> Values:
    """One that no rate of the model uses has no value yet. It is 0 at low density."""
    return {**dict.fromkeys(matrices.discrete.definition.observables, 0.0), **matrices.values}


def _state_of_event(definition: Definition, name: str | None) -> int:
    """The named state; or else the only one, or the only one with sizes, classes or traits."""
    if name is not None:
        return definition.state_index(name)
    with_sizes = [index for index, state in enumerate(definition.states) if state.differs_in]
    candidates = with_sizes or range(len(definition.states))
    if len(candidates) > 1:
        first = definition.states[candidates[0]].name
        raise InputError(f'the model has several states, so say which one is meant, as with state="{first}".')
    return candidates[0]


def _read_function(definition: Definition, state: int, value: object) -> Expr:
    with located("the event"):
        return definition.read_weight(definition.states[state], value)


def _read_goal(matrices: Matrices, goal: object, state_name: str | None) -> _Chance:
    """1 in the goal, and 0 elsewhere. A cell is in it if its centre is, under every rule."""
    definition = matrices.discrete.definition
    values = _with_all_observables(matrices)
    if isinstance(goal, str) and goal in [state.name for state in definition.states]:
        if state_name not in (None, goal):
            raise InputError(f"the goal is the state {quoted(goal)}, so no other state can be given.")
        return _Chance(definition.state_index(goal), ONE, values)

    dimensions = [dimension for state in definition.states for dimension in state.dimensions.values()]
    stage_names = [stage for dimension in dimensions for stage in dimension.stage_names]
    is_stage = isinstance(goal, str) and goal in stage_names
    if isinstance(goal, str) and goal in definition.observables and not is_stage:
        return _goal_of_observable(matrices, goal, state_name)
    if isinstance(goal, str) and goal.isidentifier() and not is_stage and goal not in definition.scope.shapes:
        raise unknown("state or stage", goal, [*(state.name for state in definition.states), *stage_names])
    state = _state_of_event(definition, state_name)
    if is_stage:
        return _Chance(state, _in_class(definition.states[state], str(goal)), values)
    if not isinstance(goal, numbers.Real):
        condition = matrices.discrete.rule.pointwise(_read_function(definition, state, goal), state)
        if "x" not in condition.names:
            raise InputError(
                f'{quoted(goal)} does not depend on x; give a size as a number, or a condition as "x > 3".'
            )
        return _Chance(state, condition, values)
    if definition.states[state].kind == "number":
        raise InputError(f"{definition.states[state].name} has no sizes; give the state's name as the goal.")
    return _Chance(state, node("<=", as_finite("the size to reach", goal, [0]), X), values)


def _in_class(state: State, name: str) -> Expr:
    """1 in the class of this name, be it a stage or a class of a trait."""
    places = {key: each.stage_names.index(name) for key, each in state.dimensions.items() if name in each.stage_names}
    if not places:
        raise InputError(f"{state.name} has no class {quoted(name)}; name the state that has it, with state=.")
    (key, place), *others = places.items()
    if others:
        raise InputError(
            f'{state.name} has several classes called {quoted(name)}; give a condition, as "{key} == {place}".'
        )
    return node("==", coordinate("x", key), place)


def _goal_of_observable(matrices: Matrices, name: str, state_name: str | None) -> _Chance:
    """Those whom it counts, such as the adults."""
    definition = matrices.discrete.definition
    weights = definition.observables[name]
    states = [definition.state_index(state_name)] if state_name is not None else list(weights)
    if len(states) != 1 or states[0] not in weights:
        counted = ", ".join(definition.states[state].name for state in weights)
        raise InputError(f"a goal lies in one state, and {quoted(name)} counts {counted}; name one with state=.")
    (state,) = states
    return _Chance(state, matrices.discrete.rule.pointwise(weights[state], state), _with_all_observables(matrices))


def _require_fatal(matrices: Matrices, chance: _Chance, what: str) -> None:
    """Those to whom a fatal event happens cannot be among the survivors too."""
    dying = chance.on(matrices.mesh)
    summed = matrices.survival.sum(axis=0)
    surviving = np.minimum(summed, exact_survival(matrices, summed))
    both = np.where(dying > 0, dying + surviving, 0)
    worst = int(both.argmax())
    if both[worst] > MOST_CHANCE:
        point = matrices.mesh.axes[chance.state].nodes[worst - matrices.mesh.slices[chance.state].start]
        raise InputError(
            f"{what} is {dying[worst]:.3g} at {in_words(point, 'x')}, where {surviving[worst]:.3g} survive. "
            "Together they pass 1, so the event is not fatal in this model."
        )


def _warn_if_survival_comes_first(definition: Definition, state: int, event: Expr) -> None:
    """If growth goes with s * (1 - p) and seeds with s * p, the chance of flowering is s * p, and not p."""
    leaving = [each for each in definition.transitions if each.source == state]
    of_survivors = {factor for each in leaving if each.kind == "survival" for factor in factors(each.rate)}
    births = [each.rate for each in leaving if each.kind == "reproduction"]
    if definition.recruitment and state in definition.recruitment.offspring:
        births.append(definition.recruitment.offspring[state])

    of_event = set(factors(event))
    of_parents = [set(factors(rate)) for rate in births if of_event <= set(factors(rate))]
    if not of_parents or ONE - event not in of_survivors:
        return
    names = {expr: name for name, expr in definition.scope.rates.items()}
    shared = of_survivors.intersection(*of_parents) - of_event
    if shared:
        first = min((names[factor] for factor in shared if factor in names), default="survival")
        warn(
            f'{definition.label}: in this model the event comes after "{first}", which the chance given leaves out. '
            f'Give the whole chance from one census, as in "{first} * {names.get(event, "...")}".'
        )
