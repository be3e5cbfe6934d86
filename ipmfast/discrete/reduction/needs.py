"""From a model's equations to what each state's nodes need: their breaks, their demands, and their strains."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.reduction.breaks import (
    Sample,
    breaks_of,
    few_settings,
    has_slanting_break,
    live_parts,
    swept_cells,
    switches_in,
)
from ipmfast.discrete.reduction.demands import Demand, KnownFunction, LowStrain
from ipmfast.discrete.reduction.strain import Spacing, Strains, opaque_leaf
from ipmfast.discrete.terms import SIZES, Equations
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, Expr, factors, node, product

TYPICAL = (0.02, 0.5, 0.98)  # the quantiles of each varying name at which the nodes are made to serve


class Side(NamedTuple):
    """A function that is summed over one state's cells: what arrives there, or what leaves or is counted."""

    state: int
    size: str  # x_next for what arrives, and x for the rest
    expr: Expr
    partner: int | None = None  # the state of its other size, if it has one
    only_from: Expr = ONE  # the rate, for what arrives from a partner


def sides_of(equations: Equations, mesh: Mesh) -> list[Side]:
    """Those of the states that can be reduced."""
    sides = []
    for term in equations.terms:
        source = term.transition.source
        target = term.transition.target
        if term.core is ONE:
            sides.append(Side(target, "x_next", term.at_target))
            if source is not None:
                sides.append(Side(source, "x", term.at_source))
        elif source is not None:
            sides.append(Side(target, "x_next", term.core * term.at_target, source, term.at_source))
            sides.append(Side(source, "x", term.core * term.at_source * term.at_target, target))
    for weights in equations.weights.values():
        sides += [Side(state, "x", weight) for state, weight in weights.items()]
    return [side for side in dict.fromkeys(sides) if mesh.axes[side.state].spacing and side.size in side.expr.names]


def without(names: Collection[str], expr: Expr) -> Expr:
    """The product of the factors that depend on a size, and on none of these names."""
    return product(factor for factor in factors(expr) if factor.names & SIZES and factor.names.isdisjoint(names))


def varying_factors(side: Side, varying: Collection[str]) -> list[Expr]:
    return [factor for factor in factors(side.expr) if side.size in factor.names and factor.names.intersection(varying)]


class Strain(NamedTuple):
    """An expression that must be at most 1 at all of a side's nodes."""

    side: Side
    expr: Expr
    names: frozenset[str]  # that vary in the factor whose strain it is


def operations_that_vary(equations: Equations, mesh: Mesh) -> int:
    sides = sides_of(equations, mesh)
    return sum(len(factor.order) for side in sides for factor in varying_factors(side, equations.varying))


def strains_of(equations: Equations, mesh: Mesh) -> list[Strain]:
    """Of all the factors that vary."""
    strains = {}
    for side in sides_of(equations, mesh):
        along = Strains(side.size, mesh.axes[side.state], equations.varying)
        for factor in varying_factors(side, equations.varying):
            names = factor.names & equations.varying
            for expr in along.of(factor):
                # A whole piece has no strain, even where the formula breaks down.
                guarded = node("where", Spacing(side.size).reach, expr, 0) if side.size in expr.names else expr
                partner = side.partner if guarded.names - {side.size} & SIZES else None
                strains[side.state, side.size, partner, guarded, names] = Strain(
                    side._replace(partner=partner), guarded, names
                )
    return list(strains.values())


@dataclass
class Needs:
    """Of one state's nodes."""

    breaks: set[int] = field(default_factory=set)  # the cells at which pieces must start
    exact: list[range] = field(default_factory=list)  # cells that must stay whole
    demands: list[Demand] = field(default_factory=list)


class Survey:
    """Gathers the needs of all the states."""

    def __init__(self, equations: Equations, mesh: Mesh, needs: list[Needs] | None = None) -> None:
        """Given the `needs` of another survey, it adds to those."""
        self.needs = needs or [Needs() for _ in mesh.axes]
        self._equations = equations
        self._mesh = mesh
        self._sides = sides_of(equations, mesh)
        self._seen: set[tuple[object, ...]] = set()

    def _is_new(self, what: object, expr: Expr, values: Values) -> bool:
        """Whether it has not been met before with the same values, of those that it can tell apart."""
        numbers = [np.asarray(values[key]).tobytes() for key in sorted(expr.names - SIZES)]
        key = (what, expr, *numbers)
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _add_breaks(self, side: Side, switch: Expr, values: Values) -> None:
        if self._is_new(("breaks", side.state), switch, values):
            self.needs[side.state].breaks.update(breaks_of(switch, side.size, self._mesh.axes[side.state], values))

    def _add_function(self, side: Side, values: Values) -> None:
        if side.size not in side.expr.names or not self._is_new(side, side.expr * side.only_from, values):
            return
        for switch in switches_in(side.expr, side.size):
            self._add_breaks(side, switch, values)
        partner = side.partner if side.expr.names >= SIZES else None
        if partner is not None and side.size == "x_next":
            source = self._mesh.axes[partner]
            target = self._mesh.axes[side.state]
            if source.spacing and has_slanting_break(side.expr, source, target, values):
                self.needs[partner].exact.append(range(len(source)))
                self.needs[side.state].exact.append(range(len(target)))
        expr = side.expr if partner is not None else without(SIZES - {side.size}, side.expr)
        self.needs[side.state].demands.append(KnownFunction(expr, side.size, partner, values, side.only_from))

    def add_known(self, values: Values, unknown: Collection[str] = ()) -> None:
        """The nodes must serve at these values, for all the factors that are free of the `unknown` names."""
        for side in self._sides:
            known = side._replace(expr=without(unknown, side.expr), only_from=without(unknown, side.only_from))
            self._add_function(known, values)
            # Strain takes it on trust that the fixed switches and Python functions within a varying factor are served.
            for factor in varying_factors(side, unknown):
                leaves = [part for part in live_parts(factor, side.size) if opaque_leaf(part, unknown)]
                leaves += [switch for switch in switches_in(factor, side.size) if switch.names.isdisjoint(unknown)]
                for leaf in leaves:
                    self._add_function(Side(side.state, side.size, leaf), values)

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
                cells = self._mesh.axes[side.state]
                self.needs[side.state].exact.append(swept_cells(switch, side.size, cells, values, sample))
        for side, expr, names in strains:
            if names.isdisjoint(unsampled):
                rows = _typical_rows(sample, expr.names & names)
                typical = {key: column[rows, None, None] for key, column in sample.items()}
                self.needs[side.state].demands.append(LowStrain(expr, side.size, side.partner, {**values, **typical}))

    def _moving_switches(self, sample: Sample, unsampled: Collection[str]) -> Iterator[tuple[Side, Expr]]:
        for side in self._sides:
            for switch in switches_in(side.expr, side.size):
                if not switch.names.isdisjoint(sample) and switch.names.isdisjoint(unsampled):
                    yield side, switch


def _typical_rows(sample: Sample, names: Collection[str]) -> list[int]:
    rows: set[int] = set()
    for key in names:
        order = np.argsort(sample[key], kind="stable")
        rows.update(int(order[int(share * (len(order) - 1))]) for share in TYPICAL)
    return sorted(rows) or [0]
