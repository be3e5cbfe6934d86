"""From a model's equations to what each line's nodes need: their breaks, their demands, and their strains."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Axis, Mesh, grid_of
from ipmfast.discrete.reduction.breaks import (
    Sample,
    breaks_of,
    few_settings,
    has_slanting_break,
    live_parts,
    swept_cells,
    switches_in,
)
from ipmfast.discrete.reduction.costs import Budget
from ipmfast.discrete.reduction.demands import Demand, LowStrain
from ipmfast.discrete.reduction.known import JointFunction, KnownFunction
from ipmfast.discrete.reduction.sides import Side, copied_lines, sides_of
from ipmfast.discrete.reduction.strain import Spacing, Strains, opaque_leaf
from ipmfast.discrete.terms import SIZES, Equations
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, Expr, factors, node, product
from ipmfast.language.points import SIZE, keys_in

TYPICAL = (0.02, 0.5, 0.98)  # the quantiles of each varying name at which the nodes are made to serve
SECONDS_PER_CLASS = 4e-4  # to write a function out for one, and find its breaks
MOST_CLASSES = 2000  # combinations of classes, for each of which a function is tried. With more, its line stays whole


def without(names: Collection[str], expr: Expr) -> Expr:
    """The product of the factors that depend on a size, and on none of these names."""
    return product(factor for factor in factors(expr) if factor.names & SIZES and factor.names.isdisjoint(names))


def varying_factors(side: Side, varying: Collection[str]) -> list[Expr]:
    return [factor for factor in factors(side.expr) if side.size in factor.names and factor.names.intersection(varying)]


class Strain(NamedTuple):
    """An expression that must be at most 1 at all of a line's nodes."""

    side: Side  # whose function is that expression
    names: frozenset[str]  # that vary in the factor whose strain it is

    def on_nodes(self, source: Mesh, target: Mesh) -> tuple[Expr, dict[str, Axis]] | None:
        """In the model's own coordinates, and the points of each side at which to try it. None on a whole line."""
        side = self.side
        meshes = {"x": source, "x_next": target}
        own = meshes[side.size]
        line = own.by_line.axes[side.line]
        if not line.reduction:
            return None
        expr = Spacing(side.size).on_axis(side.expr, own.full.by_line.axes[side.line], line)
        expr = side.restored(expr, own)
        states = [state for state, _ in own.lines]
        state_on = {side.size: states[side.line], **{each.original.side: states[each.line] for each in side.partners}}
        axes = {size: mesh.axes[state_on.get(size, 0)].spanned_by(keys_in(expr, size)) for size, mesh in meshes.items()}
        return expr, axes


def operations_that_vary(equations: Equations, mesh: Mesh) -> int:
    sides = sides_of(equations, mesh)
    return sum(len(factor.order) for side in sides for factor in varying_factors(side, equations.varying))


def strains_of(equations: Equations, mesh: Mesh) -> list[Strain]:
    """Of all the factors that vary."""
    strains = []
    for side in sides_of(equations, mesh):
        along = Strains(side.size, mesh.by_line.axes[side.line], equations.varying)
        for factor in varying_factors(side, equations.varying):
            for expr in along.of(factor):
                # A whole piece has no strain, even where the formula breaks down.
                guarded = node("where", Spacing(side.size).reach, expr, 0) if side.size in expr.names else expr
                strained = side._replace(only_from=ONE).with_function(guarded)
                strains.append(Strain(strained, factor.names & equations.varying))
    return list(dict.fromkeys(strains))


@dataclass
class Needs:
    """Of one line's nodes."""

    breaks: set[int] = field(default_factory=set)  # the cells at which pieces must start
    exact: list[range] = field(default_factory=list)  # cells that must stay whole
    demands: list[Demand] = field(default_factory=list)


class Survey:
    """Gathers the needs of all the lines."""

    def __init__(self, equations: Equations, mesh: Mesh, budget: Budget, needs: list[Needs] | None = None) -> None:
        """Given the `needs` of another survey, it adds to those. Its methods raise OverBudget."""
        self._budget = budget
        self.needs = needs or [Needs() for _ in mesh.lines]
        self._equations = equations
        self._mesh = mesh.by_line
        self._sides = sides_of(equations, mesh)
        self._seen: set[tuple[object, ...]] = set()
        for line in copied_lines(equations, mesh):
            self._keep_whole(line)

    def _keep_whole(self, line: int) -> None:
        self.needs[line].exact.append(range(self._mesh.counts[line]))

    def _in_each_class(self, side: Side) -> Iterator[Side]:
        """A function of traits with classes counts as so many functions, each with its own breaks and its own trial."""
        side = side.with_function(side.expr)
        classes = [each for each in side.partners if each.key != SIZE and not self._mesh.axes[each.line].spacing]
        counts = [self._mesh.counts[each.line] for each in classes]
        if math.prod(counts) > MOST_CLASSES:
            self._keep_whole(side.line)
            return
        if classes:
            self._budget.spend(SECONDS_PER_CLASS * math.prod(counts))
        for numbers in itertools.product(*map(range, counts)):
            yield side.at_classes(dict(zip(classes, numbers, strict=True)))

    def _is_new(self, what: object, expr: Expr, values: Values) -> bool:
        """Whether it has not been met before with the same values, of those that it can tell apart."""
        numbers = [np.asarray(values[key]).tobytes() for key in sorted(expr.names - SIZES)]
        key = (what, expr, *numbers)
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _add_breaks(self, side: Side, switch: Expr, values: Values) -> None:
        if self._is_new(("breaks", side.line), switch, values):
            self.needs[side.line].breaks.update(breaks_of(switch, side.size, self._mesh.axes[side.line], values))

    def _add_function(self, side: Side, values: Values) -> None:
        if side.size not in side.expr.names or not self._is_new(side, side.expr * side.only_from, values):
            return
        for case in self._in_each_class(side):
            for switch in switches_in(case.expr, case.size):
                self._add_breaks(case, switch, values)
            if case.size == "x_next":
                self._keep_whole_where_slanting(case, values)
            self.needs[case.line].demands.append(_demand_of(case, values))

    def _keep_whole_where_slanting(self, side: Side, values: Values) -> None:
        """Of what arrives. Each partner is looked along in turn, with the others at their middle cells."""
        lines = {each.key: self._mesh.axes[each.line] for each in side.partners}
        middles = {key: line.part(np.array([len(line) // 2])) for key, line in lines.items()}
        for partner in side.partners:
            line = lines[partner.key]
            source = grid_of(middles | {partner.key: line})
            if line.spacing and has_slanting_break(side.expr, source, self._mesh.axes[side.line], values):
                self._keep_whole(partner.line)
                self._keep_whole(side.line)

    def add_known(self, values: Values, unknown: Collection[str] = ()) -> None:
        """The nodes must serve at these values, for all the factors that are free of the `unknown` names."""
        for side in self._sides:
            known = side._replace(expr=without(unknown, side.expr), only_from=without(unknown, side.only_from))
            self._add_function(known, values)
            # Strain takes it on trust that the fixed switches and Python functions within a varying factor are served.
            for factor in varying_factors(side, unknown):
                for case in self._in_each_class(side.with_function(factor)):
                    for leaf in _fixed_leaves(case.expr, side.size, unknown):
                        self._add_function(Side(side.line, side.size, leaf), values)

    def add_typical(self, strains: Sequence[Strain], values: Values, sample: Sample, smoothly: Collection[str]) -> None:
        """The nodes should serve most rows of a sample. This saves time, and vouches for nothing.

        The names in `smoothly` take a continuum of values, however few the sample shows.
        """
        unsampled = self._equations.varying - sample.keys()
        for side, switch in self._moving_switches(sample, unsampled):
            settings = few_settings(switch, values, sample) if switch.names.isdisjoint(smoothly) else None
            for setting in settings or []:
                self._add_breaks(side, switch, setting)
            if settings is None:
                cells = self._mesh.axes[side.line]
                self.needs[side.line].exact.append(swept_cells(switch, side.size, cells, values, sample))
        for side, names in strains:
            if names.isdisjoint(unsampled):
                rows = _typical_rows(sample, side.expr.names & names)
                typical = {key: column[rows, None, None] for key, column in sample.items()}
                self.needs[side.line].demands.append(LowStrain(side, {**values, **typical}))

    def _moving_switches(self, sample: Sample, unsampled: Collection[str]) -> Iterator[tuple[Side, Expr]]:
        for side in self._sides:
            for case in self._in_each_class(side) if side.expr.names & sample.keys() else ():
                for switch in switches_in(case.expr, side.size):
                    if not switch.names.isdisjoint(sample) and switch.names.isdisjoint(unsampled):
                        yield side, switch


def _demand_of(side: Side, values: Values) -> Demand:
    if side.partners and side.plain_partner is None:
        return JointFunction(side, values)
    return KnownFunction(side.expr, side.size, side.plain_partner, values, side.only_from)


def _fixed_leaves(factor: Expr, size: str, unknown: Collection[str]) -> list[Expr]:
    """The Python functions and the switches within a varying factor that depend on this size alone."""
    calls = [part for part in live_parts(factor, size) if opaque_leaf(part, unknown)]
    return calls + [switch for switch in switches_in(factor, size) if switch.names.isdisjoint(unknown)]


def _typical_rows(sample: Sample, names: Collection[str]) -> list[int]:
    rows: set[int] = set()
    for key in names:
        order = np.argsort(sample[key], kind="stable")
        rows.update(int(order[int(share * (len(order) - 1))]) for share in TYPICAL)
    return sorted(rows) or [0]
