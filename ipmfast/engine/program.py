"""One step of a model, from one mesh to another, as a program of the vector machine. Only what varies is rebuilt."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ipmfast.definition.definition import Weights
from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.assembler import Assembler, Axes, Slot
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.limits import LARGEST, Limit
from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.discrete.operators import Operator, TileStore, arrival_vector
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import Route
from ipmfast.engine.tilt import tilted
from ipmfast.errors import InputError
from ipmfast.kernels import machine
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, Expr, name

MOST_REBUILT = 2.5e9  # entries of a kernel that is evaluated at each step
_SMALL = 128 * 128  # entries up to which a term of rank one joins the matrix
_STORED = 2**22  # entries up to which a step between two different meshes stores its matrices


def bind_forced(program: Assembler, forced: Sequence[str]) -> Slot:
    """Give the forced parameters consecutive scalars."""
    first = program.allocate(8 * len(forced))
    for i, key in enumerate(forced):
        program.bind(name(key), Slot(first.offset + 8 * i))
    return first


class Step(Assembler):
    def __init__(
        self, scenario: Scenario, route: Route, source: Mesh, target: Mesh, guards: Mapping[str, tuple[float, float]]
    ) -> None:
        discrete, equations = scenario.discrete, scenario.equations
        super().__init__(discrete.values, {*equations.varying, Y.value, Z.value})
        self.source, self.target = source, target
        self._signed = discrete.signed
        self._skip, self._operators = route.name != "direct", list[Operator]()
        self._typical = {**self.values, **(route.cases[0] if route.cases else {})}
        self._storable = source is target or source.size * target.size <= _STORED
        self.state, self.next_state = (self.allocate(mesh.size + 8, True) for mesh in (source, target))
        self._sums = self.allocate(source.size // 8 + 1)
        self.forced = bind_forced(self, scenario.forced)

        outputs = {key: self._total(equations.weights[key]) for key in discrete.definition.observables}
        for key in discrete.observed & equations.varying:
            self.bind(name(key), outputs[key])
        self.watched = {key: self.place(name(key), {}).offset for key in sorted(equations.varying)}
        self.guards = {key: self._bound(machine.GUARD, Slot(self.watched[key]), *ends) for key, ends in guards.items()}
        outputs |= {key: self._total(weights) for key, weights in equations.weights.items() if key not in outputs}
        self.emit(machine.CLEAR, padded(target.size), self.next_state)
        if recruitment := discrete.definition.recruitment:
            self.bind(Y, outputs["y"])
            self.bind(Z, outputs["z"])
            outputs["recruits"] = self.place(recruitment.f, {})
            self._bound(machine.CHECK, outputs["recruits"], 0.0, LARGEST)
            self._arrivals([replace(term, scalar=term.scalar * recruitment.f) for term in equations.recruits])
        self._arrivals(discrete.immigration(equations))
        limits = [
            limit for limit in discrete.limits if limit.expr.names & self.varying and not limit.expr.names >= SIZES
        ]
        self._flows(equations.flows, limits, route)
        self.outputs = np.array([outputs[key].offset for key in scenario.series])
        self.tiles, self.instructions = TileStore(self._operators), self.code

    def _axes(self, source: int | None, target: int | None) -> Axes:
        return {"x": self.source.axes[source or 0], "x_next": self.target.axes[target or 0]}

    def _bound(self, op: int, slot: Slot, low: float, high: float) -> int:
        ends = self.constant(np.array([low, high]))
        self.emit(op, slot.length, slot, slot, ends)
        return ends.offset

    def _check(self, limits: Sequence[Limit]) -> None:
        for limit in limits:
            self._bound(
                machine.CHECK, self.place(limit.expr, self._axes(limit.source, limit.target)), limit.low, limit.high
            )

    def _dot(self, weights: Slot, x: Slot) -> Slot:
        return self.emit(machine.DOT, weights.length, self.allocate(), weights, x)

    def _sum_over(self, state: int, weight: Expr) -> Slot:
        """The weighted sum of one state. A vector runs on into the next state, where the mask is 0."""
        x, mask = self.state.at(self.source.slices[state]), self.constant(np.ones(self.source.counts[state]))
        return self._dot(mask, self.compute(machine.MUL, x, self.place(weight, self._axes(state, None))))

    def _total(self, weights: Weights) -> Slot:
        fixed = {i: weight for i, weight in weights.items() if not weight.names & self.varying}
        found = self._dot(self.constant(weight_vector(fixed, self.source, self.values)), self.state)
        for state in sorted(weights.keys() - fixed.keys()):
            found = self.compute(machine.ADD, found, self._sum_over(state, weights[state]))
        return found

    def _add(self, target: int, amount: Slot, shape: Expr) -> None:
        """Add amount x shape x the cells' weights to one state."""
        weights, out = self.constant(self.target.axes[target].weights), self.next_state.at(self.target.slices[target])
        if shape is not ONE:
            weights = self.compute(machine.MUL, weights, self.place(shape, self._axes(None, target)))
        self.emit(machine.FMA, out.length, out, weights, amount, out)

    def _arrivals(self, terms: Sequence[Term]) -> None:
        by_scalar: dict[Expr, list[Term]] = {}
        for term in terms:
            if term.at_target.names & self.varying:
                self._add(term.transition.target, self.place(term.scalar, {}), term.at_target)
            else:
                by_scalar.setdefault(term.scalar, []).append(replace(term, scalar=ONE))
        for scalar, group in by_scalar.items():
            shape = self.constant(arrival_vector(group, self.target, self.values))
            self.emit(machine.FMA, shape.length, self.next_state, shape, self.place(scalar, {}), self.next_state)

    def _fits_matrix(self, term: Term) -> bool:
        counts = self.source.counts[term.transition.source or 0], self.target.counts[term.transition.target]
        return self._storable and (term.core is not ONE or min(counts) == 1 or counts[0] * counts[1] <= _SMALL)

    def _matrices(
        self, terms: Sequence[Term], cases: Sequence[Values], x: Slot, out: Slot, signed: bool, chosen: bool
    ) -> None:
        panels = padded(self.target.size) // 8
        first = len(self._operators) * panels
        self._operators += [Operator(terms, self.source, self.target, values, signed) for values in cases]
        self.control(
            machine.MATRIX, panels, out.offset, x.offset, self._sums.offset, first, self.source.size, self._skip, chosen
        )

    def _flows(self, terms: Sequence[Term], limits: Sequence[Limit], route: Route) -> None:
        keyed = set(route.key_names) if self.source is self.target else set()
        stored = [term for term in terms if self._fits_matrix(term) and term.names & self.varying <= keyed]
        self._check([limit for limit in limits if not limit.expr.names & self.varying <= keyed])
        for term in terms:
            if term not in stored:
                self._flow(term)
        if keyed:
            wanted = self.allocate(8 * len(keyed))
            for i, key in enumerate(route.key_names):
                self.emit(machine.MUL, 1, Slot(wanted.offset + 8 * i), self.place(name(key), {}), self.place(ONE, {}))
            keys = self.constant(np.ravel(route.keys))
            select, after = (
                self.control(machine.SELECT, len(route.keys), 0, keys.offset, wanted.offset, len(keyed)),
                len(self.rows),
            )
            # For values that have no matrix. Nothing later may use its results, since it is usually jumped over.
            self._check([limit for limit in limits if limit.expr.names & self.varying <= keyed])
            for term in stored:
                self._flow(term)
            select[6] = len(self.rows) - after
            cases = [{**self.values, **dict(zip(route.key_names, key, strict=True))} for key in route.keys]
            self._matrices(stored, cases, self.state, self.next_state, self._signed, True)
        elif stored:
            self._matrices(stored, [self.values], self.state, self.next_state, self._signed, False)

    def _flow(self, term: Term) -> None:
        source, target = term.transition.source or 0, term.transition.target
        axes, x = self._axes(source, target), self.state.at(self.source.slices[source])
        if term.core is ONE:
            self._add(
                target,
                self.compute(machine.MUL, self._sum_over(source, term.at_source), self.place(term.scalar, {})),
                term.at_target,
            )
            return
        fixed, rest = term.split(self.varying)
        if self._storable and rest.core is ONE:
            self._between_vectors(fixed, rest)
            return
        shortcut = (
            tilted(term, self.varying, self._typical, axes) if self._skip and self.source is self.target else None
        )
        if shortcut:
            self._between_vectors(*shortcut[0].split(self.varying))
        if len(axes["x"]) * len(axes["x_next"]) > MOST_REBUILT:
            raise InputError(
                f"{term.transition.label} would be rebuilt on {len(axes['x']):,} cells at each step; use a coarser "
                'mesh, or a smooth kernel with the engine "auto".'
            )
        x = self.compute(machine.MUL, x, self.place(term.at_source * term.scalar, axes))
        signed = self._signed or term.core.op in ("bell", "cell_bell")  # which need no check
        unless = self.place(shortcut[1], {}) if shortcut else None
        self._add(target, self.kernel(term.core, axes, signed, x, unless=unless), term.at_target)

    def _between_vectors(self, fixed: Term, rest: Term) -> None:
        """A stored matrix, with what varies applied before it and after it."""
        source, target = fixed.transition.source or 0, fixed.transition.target
        axes, across, down = self._axes(source, target), self.source.slices[source], self.target.slices[target]
        x, scaled = self.state.at(across), self.allocate(self.source.size + 8, True)
        self.emit(machine.MUL, x.length, scaled.at(across), x, self.place(rest.at_source * rest.scalar, axes))
        out = self.next_state
        if rest.at_target is not ONE:
            out = self.emit(machine.CLEAR, padded(self.target.size), self.allocate(self.target.size + 8, True))
        self._matrices([fixed], [self.values], scaled, out, self._signed or rest.expr is not ONE, False)
        if rest.at_target is not ONE:
            into = self.next_state.at(down)
            self.emit(machine.FMA, into.length, into, out.at(down), self.place(rest.at_target, axes), into)
