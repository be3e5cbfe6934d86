"""One step of a model, from one mesh to another, as a program of the vector machine. Only what varies is rebuilt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ipmfast.definition.laws import Y, Z
from ipmfast.definition.structure import Weights
from ipmfast.discrete.assembler import Assembler, Axes
from ipmfast.discrete.chains import is_chained
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.limits import LARGEST, Limit
from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.discrete.reduction.needs import Strain
from ipmfast.discrete.terms import SIZES, Equations, Term
from ipmfast.discrete.tiling import tile_estimate
from ipmfast.discrete.workspace import Slot
from ipmfast.engine.assured import RangeTest, add_range_tests
from ipmfast.engine.chained import ChainWriter
from ipmfast.engine.fixed import by_amount
from ipmfast.engine.intercepts import with_intercepts_apart
from ipmfast.engine.interface import Scenario
from ipmfast.engine.rebuilt import MOST_REBUILT, NEVER, add_kernel
from ipmfast.engine.route import StepRoute
from ipmfast.engine.stored import MOST_STORED, StoredMatrices
from ipmfast.engine.tilt import Tilted, tilted
from ipmfast.engine.vouching import Voucher, varying_at_source
from ipmfast.errors import InputError
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Dot
from ipmfast.kernels.steps import Step
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import ONE, Expr, factors, name, product

SMALL_BLOCK = 128 * 128  # entries up to which a term of rank one joins the matrix


def bind_forced(assembler: Assembler, forced: Sequence[str]) -> Slot:
    """Give the forced parameters consecutive scalars, and return the first."""
    first = assembler.allocate(8 * len(forced))
    for i, key in enumerate(forced):
        assembler.bind(name(key), Slot(first.offset + 8 * i))
    return first


class _Scaling(NamedTuple):
    """The varying factors that some flows between two states share."""

    source: int
    target: int
    before: Expr  # of the size x, or of neither size
    after: Expr  # of x_next


class Tests(NamedTuple):
    """What a step must show before it is trusted; see `vouching`."""

    strains: Sequence[Strain] = ()
    of_source: bool = False  # that what is summed over the nodes is smooth
    of_next_state: bool = False  # that it can be interpolated, for the mean state


class StepProgram(Assembler):
    """In order: the observables, the tests of what varies, the other series, the arrivals, and the flows.

    Attributes
    ----------
    watched : dict
        The offset of each varying name's value.
    """

    def __init__(self, scenario: Scenario, route: StepRoute, source: Mesh, target: Mesh, tests: Tests) -> None:
        discrete = scenario.discrete
        equations = scenario.equations
        super().__init__(discrete.values, {*equations.varying, Y.value, Z.value})
        self.source = source
        self.target = target
        self._route = route
        self._signed = discrete.signed
        self._can_store = source is target or source.size * target.size <= MOST_STORED
        self.state = self._vector_on(source)
        self.next_state = self._vector_on(target)
        self._stored = StoredMatrices(self, route, source.size)
        self._forced = bind_forced(self, scenario.forced)

        series = {key: self._total(equations.weights[key]) for key in discrete.definition.observables}
        for key in discrete.observed & equations.varying:
            self.bind(name(key), series[key])
        self.watched = {key: self.place(name(key), {}).offset for key in sorted(equations.varying)}
        voucher = Voucher(self, source, target)
        self._add_tests_of_what_varies(voucher, equations, tests)
        for key, weights in equations.weights.items():
            if key not in series:
                series[key] = self._total(weights)

        self.clear(self.next_state)
        recruitment = discrete.definition.recruitment
        if recruitment:
            self.bind(Y, series["y"])
            self.bind(Z, series["z"])
            series["recruits"] = self.place(recruitment.f, {})
            self.require(ops.CHECK, series["recruits"], 0.0, LARGEST)
            self._add_arrivals([replace(term, scalar=term.scalar * recruitment.f) for term in equations.recruits])
        self._add_arrivals(discrete.immigration(equations))
        # A limit on a function of both sizes is checked by the kernel's own instruction.
        limits = [each for each in discrete.limits if each.expr.names & self.varying and not each.expr.names >= SIZES]
        self._add_flows([term for term in equations.flows if not is_chained(term, source)], limits)
        self._add_chains([term for term in equations.flows if is_chained(term, source)])
        if tests.of_next_state:
            voucher.require_interpolable(self.next_state)

        self._outputs = np.array([series[key].offset for key in scenario.series])
        self._tiles = self._stored.tiles()
        del self._stored  # it refers back to the program, whose memory would otherwise wait for a collection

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

    def place(self, root: Expr, axes: Axes) -> Slot:
        if root.names & SIZES and root.names & self.varying and not self._route.direct:
            root = with_intercepts_apart(root, self.varying, self.values, axes)
        return super().place(root, axes)

    def _vector_on(self, mesh: Mesh) -> Slot:
        """With room to spare, since the last vector of a state runs on past its end."""
        return self.allocate(mesh.size + 8, vector=True)

    def _add_tests_of_what_varies(self, voucher: Voucher, equations: Equations, tests: Tests) -> None:
        """A factor that depends on the route's keys alone was tried before the run, for each of them."""
        keyed = set(self._route.key_names)
        rates = varying_at_source(equations) if tests.of_source else []

        def add(is_keyed: bool) -> None:
            voucher.require_low([strain for strain in tests.strains if (strain.names <= keyed) == is_keyed])
            for state, factor in rates:
                if (factor.names & self.varying <= keyed) == is_keyed:
                    voucher.require_summable(state, factor, self.state)

        add(is_keyed=False)
        if keyed and (tests.strains or rates):
            with self.skipped_by(self._stored.select):
                add(is_keyed=True)

    def _axes(self, source: int | None, target: int | None) -> Axes:
        return {"x": self.source.axes[source or 0], "x_next": self.target.axes[target or 0]}

    def _check(self, limits: Sequence[Limit]) -> None:
        tests = [
            RangeTest(ops.CHECK, limit.expr, self._axes(limit.source, limit.target), limit.low, limit.high)
            for limit in limits
        ]
        add_range_tests(self, tests, is_repeated=self.source is self.target)

    def _dot(self, weights: Slot, x: Slot) -> Slot:
        result = self.allocate()
        self.instructions.append(Dot(ops.DOT, weights.length, result.offset, weights.offset, x.offset))
        return result

    def _sum_over(self, state: int, weight: Expr) -> Slot:
        """The weighted sum of one state. A vector runs on into the next state, where the fixed weights are 0."""
        fixed = product(factor for factor in factors(weight) if factor.names.isdisjoint(self.varying))
        varying = product(factor for factor in factors(weight) if not factor.names.isdisjoint(self.varying))
        weights = evaluate_along(fixed, self.values, "x", self.source.axes[state].nodes)
        return self._dot(self.constant(weights), self._leaving(state, varying))

    def _leaving(self, state: int, rate: Expr) -> Slot:
        """One state's counts times a rate."""
        counts = self.state.at(self.source.slices[state])
        return counts if rate is ONE else self.compute(ops.MUL, counts, self.place(rate, self._axes(state, None)))

    def _total(self, weights: Weights) -> Slot:
        fixed = {state: weight for state, weight in weights.items() if weight.names.isdisjoint(self.varying)}
        sums = [self._sum_over(state, weights[state]) for state in sorted(weights.keys() - fixed.keys())]
        if fixed:
            sums.append(self._dot(self.constant(weight_vector(fixed, self.source, self.values)), self.state))
        return reduce(partial(self.compute, ops.ADD), sums) if sums else Slot(ops.NOWHERE)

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
        self._stored.add_product(self._stored.store(choices, is_selected), x, out)

    def _add_flows(self, terms: Sequence[Term], limits: Sequence[Limit]) -> None:
        """Terms that depend on nothing varying but the route's keys share a stored matrix for each key."""
        fitting = [term for term in terms if self._can_store and self._fits_matrix(term)]
        keyed = set(self._route.key_names)
        stored = [term for term in fitting if term.names & self.varying <= keyed]
        if not self._has_room_for_keys(stored):
            keyed = set()
            stored = [term for term in stored if term.names.isdisjoint(self.varying)]

        def is_keyed(limit: Limit) -> bool:
            return limit.expr.names & self.varying <= keyed

        self._check([limit for limit in limits if not is_keyed(limit)])
        is_stored = set(stored).__contains__
        self._add_varying_flows([term for term in terms if not is_stored(term)])
        if keyed:
            with self.skipped_by(self._stored.select):  # for values that have no matrix
                self._check([limit for limit in limits if is_keyed(limit)])
                self._add_varying_flows(stored)
            cases = self._route.values_of_keys(self.values)
            matrices = [Operator(stored, self.source, self.target, values, self._signed) for values in cases]
            self._add_product(matrices, self.state, self.next_state, is_selected=True)
        elif stored:
            matrix = Operator(stored, self.source, self.target, self.values, self._signed)
            self._add_product([matrix], self.state, self.next_state)

    def _has_room_for_keys(self, terms: Sequence[Term]) -> bool:
        """A step between two meshes is taken too rarely to repay a matrix for each key."""
        if self.source is not self.target or all(term.names.isdisjoint(self.varying) for term in terms):
            return False
        tiles = tile_estimate(Operator(terms, self.source, self.target, self._route.values_of_keys(self.values)[0]))
        return self._stored.has_room_for_keys(tiles)

    def _add_chains(self, terms: Sequence[Term]) -> None:
        writer = ChainWriter(self, self._stored, self._signed, is_repeated=self.source is self.target)
        for term in terms:
            source = term.transition.source or 0
            target = term.transition.target
            counts = self.state.at(self.source.slices[source])
            next_counts = self.next_state.at(self.target.slices[target])
            writer.add(term, self.source.axes[source], self.target.axes[target], counts, next_counts)

    def _add_varying_flows(self, terms: Sequence[Term]) -> None:
        """Each by the cheapest way that its varying factors allow."""
        scaled: dict[_Scaling, list[Term]] = {}

        def add_to_scaled(term: Term) -> None:
            fixed, varying = term.split(self.varying)
            source = term.transition.source or 0
            scaling = _Scaling(source, term.transition.target, varying.at_source * varying.scalar, varying.at_target)
            scaled.setdefault(scaling, []).append(fixed)

        for term in terms:
            source = term.transition.source or 0
            target = term.transition.target
            if term.core is ONE:
                amount = self.compute(ops.MUL, self._sum_over(source, term.at_source), self.place(term.scalar, {}))
                self._add(target, amount, term.at_target)
            elif self._can_store and term.core.names.isdisjoint(self.varying):
                add_to_scaled(term)
            elif shortcut := self._tilted(term):
                add_to_scaled(shortcut.term)
                self._add_rebuilt_kernel(term, unless=self.place(shortcut.is_safe, {}))
            else:
                self._add_rebuilt_kernel(term, unless=NEVER)
        for scaling, fixed_terms in scaled.items():
            self._add_scaled_matrix(scaling, fixed_terms)

    def _tilted(self, term: Term) -> Tilted | None:
        if self.source is not self.target or self._route.direct:
            return None
        axes = self._axes(term.transition.source, term.transition.target)
        return tilted(term, self.varying, {**self.values, **self._route.typical}, axes)

    def _add_rebuilt_kernel(self, term: Term, unless: Slot) -> None:
        source = term.transition.source or 0
        axes = self._axes(source, term.transition.target)
        if len(axes["x"]) * len(axes["x_next"]) > MOST_REBUILT:
            raise InputError(
                f"{term.transition.label} would be rebuilt on {len(axes['x']):,} cells at each step; "
                "use a coarser mesh."
            )
        leaving = self._leaving(source, term.at_source * term.scalar)
        arriving = self.allocate(len(axes["x_next"]), vector=True)
        add_kernel(self, term.core, axes, leaving, arriving, self._signed, self._route.direct, unless)
        self._add(term.transition.target, arriving, term.at_target)

    def _add_scaled_matrix(self, scaling: _Scaling, terms: Sequence[Term]) -> None:
        """One stored matrix for the fixed terms, with what varies applied before it and after it."""
        axes = self._axes(scaling.source, scaling.target)
        counts = self.next_state.at(self.target.slices[scaling.target])
        leaving = self._leaving(scaling.source, scaling.before)
        signed = self._signed or scaling.before * scaling.after is not ONE  # what varies may be negative too
        matrix = Operator.between(terms, axes["x"], axes["x_next"], self.values, signed)
        if scaling.after is ONE:
            self._add_product([matrix], leaving, counts)
            return
        arriving = self.allocate(len(axes["x_next"]), vector=True)
        self.clear(arriving)
        self._add_product([matrix], leaving, arriving)
        self.emit(ops.FMA, counts, arriving, self.place(scaling.after, axes), counts)
