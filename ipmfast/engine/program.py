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
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.discrete.tiling import panel_count, tiled
from ipmfast.engine.fixed import by_amount
from ipmfast.engine.interface import Scenario
from ipmfast.engine.route import StepRoute
from ipmfast.engine.tilt import tilted
from ipmfast.errors import InputError
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Check, Clear, Dot, Matrix, Select
from ipmfast.kernels.steps import Step
from ipmfast.language.graph import ONE, Expr, name

MOST_REBUILT = 2.5e9  # entries of a kernel that is evaluated at each step, which then takes seconds
SMALL_BLOCK = 128 * 128  # entries up to which a term of rank one joins the matrix
MOST_STORED = 2**22  # entries up to which a step between two different meshes stores its matrices


def bind_forced(assembler: Assembler, forced: Sequence[str]) -> Slot:
    """Give the forced parameters consecutive scalars, and return the first."""
    first = assembler.allocate(8 * len(forced))
    for i, key in enumerate(forced):
        assembler.bind(name(key), Slot(first.offset + 8 * i))
    return first


class StepProgram(Assembler):
    """In order: the observables, the guards, the other series, the arrivals, and the flows.

    Attributes
    ----------
    watched : dict
        The offset of each varying name's value.
    guards : dict
        For each guarded name, the offset of the two ends between which it must lie.
    """

    def __init__(
        self,
        scenario: Scenario,
        route: StepRoute,
        source: Mesh,
        target: Mesh,
        guards: Mapping[str, tuple[float, float]],
    ) -> None:
        discrete = scenario.discrete
        equations = scenario.equations
        super().__init__(discrete.values, {*equations.varying, Y.value, Z.value})
        self.source = source
        self.target = target
        self._route = route
        self._signed = discrete.signed
        self._typical = {**self.values, **(route.cases[0] if route.cases else {})}
        self._can_store = source is target or source.size * target.size <= MOST_STORED
        self._operators: list[Operator] = []
        self.state = self._vector_on(source)
        self.next_state = self._vector_on(target)
        self._scratch = self.allocate(source.size // 8 + 1)
        self._forced = bind_forced(self, scenario.forced)

        series = {key: self._total(equations.weights[key]) for key in discrete.definition.observables}
        for key in discrete.observed & equations.varying:
            self.bind(name(key), series[key])
        self.watched = {key: self.place(name(key), {}).offset for key in sorted(equations.varying)}
        self.guards = {key: self._require(ops.GUARD, Slot(self.watched[key]), *ends) for key, ends in guards.items()}
        for key, weights in equations.weights.items():
            if key not in series:
                series[key] = self._total(weights)

        self._clear(self.next_state, target)
        recruitment = discrete.definition.recruitment
        if recruitment:
            self.bind(Y, series["y"])
            self.bind(Z, series["z"])
            series["recruits"] = self.place(recruitment.f, {})
            self._require(ops.CHECK, series["recruits"], 0.0, LARGEST)
            self._add_arrivals([replace(term, scalar=term.scalar * recruitment.f) for term in equations.recruits])
        self._add_arrivals(discrete.immigration(equations))
        # A limit on a function of both sizes is checked by the kernel's own instruction.
        limits = [each for each in discrete.limits if each.expr.names & self.varying and not each.expr.names >= SIZES]
        self._add_flows(equations.flows, limits)

        self._outputs = np.array([series[key].offset for key in scenario.series])
        self._tiles = tiled(self._operators)

    def for_this_thread(self, state: np.ndarray | None, linear: bool) -> Step:
        """What `run_steps` takes. With a `state`, every replicate steps from that and not from its carry."""
        workspace = self.workspace()
        if state is not None:
            workspace.memory[self.state.offset : self.state.offset + len(state)] = state
        return Step(
            program=workspace.program,
            stored=self._tiles,
            state=self.state.offset,
            state_size=padded(self.source.size),
            next_state=self.next_state.offset,
            next_size=padded(self.target.size),
            forced=self._forced.offset,
            outputs=self._outputs,
            state_is_set=state is not None,
            linear=linear,
        )

    def _vector_on(self, mesh: Mesh) -> Slot:
        """With room to spare, since the last vector of a state runs on past its end."""
        return self.allocate(mesh.size + 8, vector=True)

    def _clear(self, vector: Slot, mesh: Mesh) -> None:
        self.instructions.append(Clear(ops.CLEAR, padded(mesh.size), vector.offset))

    def _axes(self, source: int | None, target: int | None) -> Axes:
        return {"x": self.source.axes[source or 0], "x_next": self.target.axes[target or 0]}

    def _require(self, op: int, values: Slot, low: float, high: float) -> int:
        """Add a CHECK or a GUARD, and return the offset of its ends."""
        ends = self.constant(np.array([low, high]))
        self.instructions.append(Check(op, values.length, values.offset, ends.offset))
        return ends.offset

    def _check(self, limits: Sequence[Limit]) -> None:
        for limit in limits:
            values = self.place(limit.expr, self._axes(limit.source, limit.target))
            self._require(ops.CHECK, values, limit.low, limit.high)

    def _dot(self, weights: Slot, x: Slot) -> Slot:
        result = self.allocate()
        self.instructions.append(Dot(ops.DOT, weights.length, result.offset, weights.offset, x.offset))
        return result

    def _sum_over(self, state: int, weight: Expr) -> Slot:
        """The weighted sum of one state. A vector runs on into the next state, where the mask is 0."""
        x = self.state.at(self.source.slices[state])
        mask = self.constant(np.ones(self.source.counts[state]))
        return self._dot(mask, self.compute(ops.MUL, x, self.place(weight, self._axes(state, None))))

    def _total(self, weights: Weights) -> Slot:
        fixed = {state: weight for state, weight in weights.items() if weight.names.isdisjoint(self.varying)}
        total = self._dot(self.constant(weight_vector(fixed, self.source, self.values)), self.state)
        for state in sorted(weights.keys() - fixed.keys()):
            total = self.compute(ops.ADD, total, self._sum_over(state, weights[state]))
        return total

    def _add(self, state: int, amount: Slot, shape: Expr) -> None:
        """Add amount x shape x the cells' weights to one state."""
        weights = self.constant(self.target.axes[state].weights)
        if shape is not ONE:
            weights = self.compute(ops.MUL, weights, self.place(shape, self._axes(None, state)))
        counts = self.next_state.at(self.target.slices[state])
        self.emit(ops.FMA, counts, weights, amount, counts)

    def _add_arrivals(self, terms: Sequence[Term]) -> None:
        fixed_shapes = []
        for term in terms:
            if term.at_target.names.isdisjoint(self.varying):
                fixed_shapes.append(term)
            else:
                self._add(term.transition.target, self.place(term.scalar, {}), term.at_target)
        counts = self.next_state.at(slice(0, self.target.size))
        for amount, group in by_amount(fixed_shapes).items():
            shape = self.constant(arrival_vector(group, self.target, self.values))
            self.emit(ops.FMA, counts, shape, self.place(amount, {}), counts)

    def _fits_matrix(self, term: Term) -> bool:
        """A large term of rank one is cheaper as a sum and a vector."""
        sources = self.source.counts[term.transition.source or 0]
        targets = self.target.counts[term.transition.target]
        return term.core is not ONE or min(sources, targets) == 1 or sources * targets <= SMALL_BLOCK

    def _add_product(self, choices: Sequence[Operator], x: Slot, out: Slot, is_selected: bool = False) -> None:
        """Store the operators, and add one of them times x to `out`."""
        panels = panel_count(choices[0])
        instruction = Matrix(
            op=ops.MATRIX,
            target=out.offset,
            vector=x.offset,
            scratch=self._scratch.offset,
            first_panel=len(self._operators) * panels,
            panel_count=panels,
            columns=self.source.size,
            skips_faint=not self._route.direct,
            is_selected=is_selected,
        )
        self.instructions.append(instruction)
        self._operators += choices

    def _add_flows(self, terms: Sequence[Term], limits: Sequence[Limit]) -> None:
        """Terms that depend on nothing varying but the route's keys share a stored matrix. Others go one by one."""
        keyed = set(self._route.key_names) if self.source is self.target else set()

        def is_stored(term: Term) -> bool:
            return self._can_store and self._fits_matrix(term) and term.names & self.varying <= keyed

        def is_keyed(limit: Limit) -> bool:
            return limit.expr.names & self.varying <= keyed

        self._check([limit for limit in limits if not is_keyed(limit)])
        stored = [term for term in terms if is_stored(term)]
        for term in terms:
            if not is_stored(term):
                self._add_flow(term)
        if keyed:
            self._add_keyed_flows(stored, [limit for limit in limits if is_keyed(limit)])
        elif stored:
            matrix = Operator(stored, self.source, self.target, self.values, self._signed)
            self._add_product([matrix], self.state, self.next_state)

    def _add_keyed_flows(self, terms: Sequence[Term], limits: Sequence[Limit]) -> None:
        """A stored matrix for each of the route's keys, and instructions for values that have none."""
        names = self._route.key_names
        keys = self._route.keys
        wanted = self.allocate(8 * len(names))
        for i, key_name in enumerate(names):
            self.emit(ops.MUL, Slot(wanted.offset + 8 * i), self.place(name(key_name), {}), self.place(ONE, {}))
        select = Select(ops.SELECT, len(keys), len(names), self.constant(np.ravel(keys)).offset, wanted.offset, jump=0)
        row = len(self.instructions)
        self.instructions.append(select)
        # Nothing later may use the results of these, since they are usually jumped over.
        self._check(limits)
        for term in terms:
            self._add_flow(term)
        self.instructions[row] = select._replace(jump=len(self.instructions) - row - 1)

        cases = [{**self.values, **dict(zip(names, key, strict=True))} for key in keys]
        matrices = [Operator(terms, self.source, self.target, values, self._signed) for values in cases]
        self._add_product(matrices, self.state, self.next_state, is_selected=True)

    def _add_flow(self, term: Term) -> None:
        """By the cheapest way that its varying factors allow."""
        source = term.transition.source or 0
        target = term.transition.target
        if term.core is ONE:
            amount = self.compute(ops.MUL, self._sum_over(source, term.at_source), self.place(term.scalar, {}))
            self._add(target, amount, term.at_target)
            return
        fixed, varying = term.split(self.varying)
        if self._can_store and varying.core is ONE:
            self._add_scaled_matrix(fixed, varying)
            return
        axes = self._axes(source, target)
        shortcut = None
        if self.source is self.target and not self._route.direct:
            shortcut = tilted(term, self.varying, self._typical, axes)
        if shortcut:
            self._add_scaled_matrix(*shortcut.term.split(self.varying))
        self._add_rebuilt_kernel(term, unless=self.place(shortcut.is_safe, {}) if shortcut else Slot(ops.NOWHERE))

    def _add_rebuilt_kernel(self, term: Term, unless: Slot) -> None:
        source = term.transition.source or 0
        axes = self._axes(source, term.transition.target)
        if len(axes["x"]) * len(axes["x_next"]) > MOST_REBUILT:
            raise InputError(
                f"{term.transition.label} would be rebuilt on {len(axes['x']):,} cells at each step; use a coarser "
                'mesh, or a smooth kernel with the engine "auto".'
            )
        x = self.state.at(self.source.slices[source])
        leaving = self.compute(ops.MUL, x, self.place(term.at_source * term.scalar, axes))
        arriving = self.allocate(len(axes["x_next"]), vector=True)
        needs_no_check = self._signed or term.core.op in ("bell", "cell_bell")
        self.kernel(term.core, axes, needs_no_check, leaving, arriving, unless)
        self._add(term.transition.target, arriving, term.at_target)

    def _add_scaled_matrix(self, fixed: Term, varying: Term) -> None:
        """A stored matrix, with what varies applied before it and after it."""
        source = fixed.transition.source or 0
        target = fixed.transition.target
        axes = self._axes(source, target)
        columns = self.source.slices[source]
        scaled = self._vector_on(self.source)
        by_source = self.place(varying.at_source * varying.scalar, axes)
        self.emit(ops.MUL, scaled.at(columns), self.state.at(columns), by_source)

        signed = self._signed or varying.expr is not ONE  # the varying factors may be negative too
        matrix = Operator([fixed], self.source, self.target, self.values, signed)
        if varying.at_target is ONE:
            self._add_product([matrix], scaled, self.next_state)
            return
        product = self._vector_on(self.target)
        self._clear(product, self.target)
        self._add_product([matrix], scaled, product)
        rows = self.target.slices[target]
        counts = self.next_state.at(rows)
        self.emit(ops.FMA, counts, product.at(rows), self.place(varying.at_target, axes), counts)
