"""What a change in the kernel does to the long-run growth, by the formula of Tuljapurkar (1990).

A change dK in the kernel of step t changes the logarithm of the final population by

    v(t + 1) . dK w(t) / v(t + 1) . K(t) w(t),

where w is the size distribution and v the reproductive value. So each entry of each year's kernel has an *influence*.
A term is a product of a function of the source, a core, and a function of the target. The influence is summed over one
side once, after which a parameter in the other side costs only a vector.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.years.sequence import Years
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.terms import Term
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr
from ipmfast.support.lazy import cached_property

JUMP = 1e-3  # relative to a function's largest value. Over the step of a difference, a smooth one changes far less


class Influence(Protocol):
    """influence[year, source, target], for one pair of states. An argument with one year serves for all."""

    def by_source(self, core: np.ndarray, by_target: np.ndarray) -> np.ndarray:
        """[year, source]: the sum over the targets of influence x core x by_target."""

    def by_target(self, core: np.ndarray, by_source: np.ndarray) -> np.ndarray:
        """[year, target], likewise."""


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """matrices[year] @ vectors[year], for each year."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


class OfSteps(NamedTuple):
    """Where each year comes once, its influence is an outer product, which is never formed."""

    shares: np.ndarray  # [step, source]
    values: np.ndarray  # [step, target], divided by the formula's denominator

    def by_source(self, core: np.ndarray, by_target: np.ndarray) -> np.ndarray:
        return self.shares * _times(core, self.values * by_target)

    def by_target(self, core: np.ndarray, by_source: np.ndarray) -> np.ndarray:
        return self.values * _times(core.transpose(0, 2, 1), self.shares * by_source)


class OfTypes(NamedTuple):
    """Where years come again, the influence of each type is the sum of its steps'."""

    entries: np.ndarray

    def by_source(self, core: np.ndarray, by_target: np.ndarray) -> np.ndarray:
        return _times(self.entries * core, by_target)

    def by_target(self, core: np.ndarray, by_source: np.ndarray) -> np.ndarray:
        return _times((self.entries * core).transpose(0, 2, 1), by_source)


@dataclass(frozen=True, eq=False)
class Perturbation:
    """A parameter goes to itself plus epsilon x `direction`, in every year."""

    parameter: str
    direction: float | np.ndarray
    step: float  # in epsilon, of a central difference
    may_jump: bool


def _difference(at: Callable[[float], np.ndarray], change: Perturbation) -> np.ndarray:
    """The derivative in epsilon: central, or one-sided where the function ends. It is NaN at a jump."""
    step = change.step
    above = at(step)
    below = at(-step)
    slopes = (above - below) / (2 * step)
    if np.isfinite(slopes).all() and not change.may_jump:
        return slopes
    here = at(0.0)
    # Where the function ends on one side, the other side stands in for it.
    rise = np.where(np.isfinite(above), above - here, here - below)
    earlier_rise = np.where(np.isfinite(below), here - below, rise)
    largest = max(np.abs(here).max(), np.abs(here + rise).max(), np.abs(here - earlier_rise).max())
    bend = np.abs(rise - earlier_rise)
    jumps = change.may_jump & (bend > JUMP * largest)
    return np.where(jumps, np.nan, (rise + earlier_rise) / (2 * step))


class Factors:
    """The three factors of one term in some years, and their derivatives, which are kept.

    Attributes
    ----------
    by_source, core, by_target
        The factors, as in `Flow`, with the year as the first axis. `by_target` includes the nodes' `weights`.
    bell
        The parts of a core that is a bell and changes with the year; None for any other.
    """

    def __init__(self, years: Years, rows: Rows, term: Term, source: Axis, target: Axis) -> None:
        self.term = term
        self._years = years
        self._rows = rows
        self._axes = {"x": source, "x_next": target}
        self._values = {**years.fixed, **{name: column[:, None] for name, column in rows.swept.items()}}
        self._known: dict[str, dict[Expr, np.ndarray]] = {"x": {}, "x_next": {}}
        self._slopes: dict[tuple[Expr, str, Perturbation], np.ndarray] = {}
        self._slopes_of_core: dict[Perturbation, np.ndarray] = {}
        self.at_source = term.at_source * term.scalar
        self.by_source = self._along(self.at_source, "x", {}, self._known["x"])
        self.weights = target.weights
        self.by_target = self._along(term.at_target, "x_next", {}, self._known["x_next"]) * self.weights
        self.core = rows.blueprint.stored(term.core, source, target, rows.swept)
        self.bell = rows.bell_of(term.core, source, target)

    def _along(
        self, expr: Expr, size: str, changed: dict[str, np.ndarray], known: dict[Expr, np.ndarray]
    ) -> np.ndarray:
        """A function of one size, as [year, node]."""
        nodes = self._axes[size].nodes
        values = np.atleast_2d(evaluate(expr, {**self._values, **changed, size: nodes}, known))
        return np.broadcast_to(values, (len(values), len(nodes)))

    def slope_along(self, expr: Expr, size: str, change: Perturbation) -> np.ndarray:
        """The derivative of a function of one size."""
        name = change.parameter
        if (expr, size, change) not in self._slopes:
            self._along(expr, size, {}, self._known[size])  # which leaves its parts among the known
            unchanged = {part: value for part, value in self._known[size].items() if name not in part.names}

            def at(epsilon: float) -> np.ndarray:
                return self._along(expr, size, {name: self._values[name] + epsilon * change.direction}, dict(unchanged))

            self._slopes[expr, size, change] = _difference(at, change)
        return self._slopes[expr, size, change]

    def slope_of_core(self, change: Perturbation) -> np.ndarray:
        """It is as large as the core, so it is kept only if that is the same in all years."""
        if change in self._slopes_of_core:
            return self._slopes_of_core[change]
        name = change.parameter
        axes = self._axes

        def at(epsilon: float) -> np.ndarray:
            values = dict(self._years.fixed)
            columns = dict(self._rows.swept)
            changed = columns if name in columns else values
            changed[name] = changed[name] + epsilon * change.direction
            blueprint = Blueprint(self._years.discrete, self._years.columns, self._rows.mesh, values)
            return blueprint.stored(self.term.core, axes["x"], axes["x_next"], columns)

        slope = _difference(at, change)
        if len(self.core) == 1:
            self._slopes_of_core[change] = slope
        return slope

    def summed(self, counts: np.ndarray) -> np.ndarray:
        """[source, target]: the term added up over the years, each taken so many times."""
        by_source = counts[:, None] * self.by_source
        if len(self.core) == 1:
            return self.core[0] * (by_source.T @ np.broadcast_to(self.by_target, (len(counts), len(self.weights))))
        if len(self.by_target) == 1:
            return (by_source.T[:, None] @ self.core.transpose(1, 0, 2))[:, 0] * self.by_target
        return np.einsum("yj,yji,yi->ji", by_source, self.core, self.by_target)


class Weighed:
    """One term in some years, under their influence. Each result has a number for each year."""

    def __init__(self, factors: Factors, influence: Influence) -> None:
        self._factors = factors
        self._influence = influence
        self._of_source = influence.by_source(factors.core, factors.by_target)

    @property
    def whole(self) -> np.ndarray:
        """The effect of scaling the term."""
        return np.vecdot(self._of_source, self._factors.by_source)

    def effect_of(self, change: Perturbation) -> np.ndarray:
        factors = self._factors
        term = factors.term
        effect = np.zeros(len(self._of_source))
        if change.parameter in factors.at_source.names:
            effect += np.vecdot(self._of_source, factors.slope_along(factors.at_source, "x", change))
        if change.parameter in term.at_target.names:
            effect += np.vecdot(self._of_target, factors.slope_along(term.at_target, "x_next", change))
        if change.parameter in term.core.names:
            effect += np.vecdot(self._through_core(change), factors.by_source)
        return effect

    @cached_property
    def _of_target(self) -> np.ndarray:
        factors = self._factors
        return self._influence.by_target(factors.core, factors.by_source) * factors.weights

    def _through_core(self, change: Perturbation) -> np.ndarray:
        """[year, source]. For a bell, a change in its centre or width needs only the influence's first two moments."""
        factors = self._factors
        core = factors.term.core
        if factors.bell is None or change.parameter in core.args[0].names:
            return self._influence.by_source(factors.slope_of_core(change), factors.by_target)
        moved = _among(core.args[1:], change.parameter)
        effects = (self._of_bell[part] * factors.slope_along(part, "x", change) for part in moved)
        return sum(effects, np.zeros(self._of_source.shape))

    @cached_property
    def _of_bell(self) -> dict[Expr, np.ndarray]:
        """The effects of a unit change in the centre, and in 1 / sd, at each source."""
        factors = self._factors
        assert factors.bell is not None
        at, centre, inverse_sd = factors.bell
        middle = at.mean(axis=1, keepdims=True)  # moments about 0 would lose digits on a domain far from it
        first = self._influence.by_source(factors.core, factors.by_target * (at - middle))
        second = self._influence.by_source(factors.core, factors.by_target * (at - middle) ** 2)
        offset = centre - middle
        distance = first - offset * self._of_source
        squared_distance = second - offset * (first + distance)
        _, of_centre, of_inverse_sd = factors.term.core.args
        effects = {of_centre: distance * inverse_sd**2}
        effects[of_inverse_sd] = effects.get(of_inverse_sd, 0) - squared_distance * inverse_sd
        return effects


def _among(parts: Collection[Expr], name: str) -> list[Expr]:
    """The distinct ones that use a name."""
    return [part for part in dict.fromkeys(parts) if name in part.names]
