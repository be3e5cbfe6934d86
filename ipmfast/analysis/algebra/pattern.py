"""Who can become whom: the pattern of zeros, read from the expressions, since a tail that underflows is not a zero."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import reached
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.discrete.terms import Rule, Term, of_kind
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, Expr, X, node, substitute

_NEVER_ZERO = ("exp", "logistic", "pnorm", "bell", "cell_bell")


def support(root: Expr) -> Expr:
    """1 where the exact value is not 0, and 0 where it is."""
    found: dict[Expr, Expr] = {}
    tailed: set[Expr] = set()  # multiples of a positive function, which do not cancel in a sum but by design
    for part in root.order:
        args = [found.get(arg, ONE) for arg in part.args]
        complement = part.op == "-" and part.args[0] is ONE and part.args[1].op in ("logistic", "pnorm")
        if part.op in _NEVER_ZERO or complement or (part.op == "number" and part.value):
            found[part] = ONE
            tailed.update([part] * (part.op != "number"))
        elif part.op in ("*", "/", "**", "sqrt") and (part.op != "**" or args[0] is ONE):
            found[part] = args[0] * args[1] if part.op == "*" else args[0]
            tailed.update([part] * (part.args[0] in tailed or (part.op == "*" and part.args[1] in tailed)))
        elif part.op == "+" and tailed.issuperset(part.args):
            found[part] = args[0] if args[0] is args[1] else node("max", *args)
            tailed.add(part)
        elif part.op == "where":
            found[part] = args[1] if args[1] is args[2] else node("where", part.args[0], args[1], args[2])
        elif part.op != "table":
            found[part] = ONE - node("==", part, 0)
    return found[root]


class Pattern:
    """Cells that behave alike form one class, so a million cells are usually a class or two."""

    def __init__(self, matrices: Matrices) -> None:
        self.discrete, values, equations = matrices.discrete, matrices.values, matrices.equations
        # A cell's integral may hide that a tail is positive, where the density at its centre shows it.
        centres = Rule(self.discrete.definition, self.discrete.mesh, "midpoint")
        transitions = self.discrete.definition.transitions if self.discrete.rule.kind == "galerkin" else []
        terms = [*equations.terms, *(term for t in transitions for term in centres.terms(t, values))]
        marked = [Term.of(term.transition, support(term.expr)) for term in terms]
        flows, recruits = of_kind(marked, "survival", "reproduction"), of_kind(marked, "recruits")
        immigration = of_kind(marked, "immigration")
        c = {i: support(weight) for i, weight in equations.weights["y"].items()} if recruits else {}
        start = [
            support(self.discrete.rule.pointwise(state.initial, None, X)) for state in self.discrete.definition.states
        ]
        whole = any(term.core is not ONE for term in flows)
        mesh, axes, self.members = matrices.mesh if whole else self.discrete.mesh, [], []
        for i, (state, axis) in enumerate(zip(self.discrete.definition.states, mesh.axes, strict=True)):
            marks = [term.at_source for term in flows if term.transition.source == i] + [c.get(i, ONE), start[i]]
            marks += [term.at_target for term in (*flows, *recruits, *immigration) if term.transition.target == i]
            classes = np.arange(len(axis)) if whole or state.kind != "continuous" else _classes(marks, axis, values)
            axes.append(Axis(axis.nodes[np.unique(classes, return_index=True)[1]], np.ones(classes.max() + 1)))
            self.members += [(i, axis.nodes[cells[0]], axis.nodes[cells[-1]]) for cells in _groups(classes)]
        self.mesh = mesh = Mesh(axes)
        self.survival, self.reproduction = (
            Operator(of_kind(flows, kind), mesh, mesh, values).dense() > 0 for kind in ("survival", "reproduction")
        )
        self.b, self.c = arrival_vector(recruits, mesh, values) > 0, weight_vector(c, mesh, values) > 0
        self.arrivals = arrival_vector(immigration, mesh, values) > 0
        self.start = np.concatenate([_on(mark, axis, values) for mark, axis in zip(start, axes, strict=True)])
        self.births = self.reproduction | np.outer(self.b, self.c)
        self.edges = self.survival | self.births

    @cached_property
    def reaches_y(self) -> np.ndarray:
        return reached(self.edges.T, self.c)

    @cached_property
    def tau(self) -> int | None:
        """P1: the least t for which c(A + bc)^t is strictly positive."""
        if not self.reaches_y.all():
            return None
        row: Any = self.c
        seen = set[bytes]()
        while not row.all() and row.tobytes() not in seen:
            seen.add(row.tobytes())
            row = self.edges[row].any(axis=0)
        return len(seen) if row.all() else None

    @property
    def p2(self) -> bool:
        return bool(self.reaches_y.all() and (self.b & self.c).any())

    @cached_property
    def irreducible(self) -> bool:
        first = np.arange(len(self.edges)) == 0
        return bool(self.edges.any() and reached(self.edges, first).all() and reached(self.edges.T, first).all())

    @cached_property
    def period(self) -> int:
        """The greatest common divisor of the lengths of an irreducible life cycle's loops."""
        level, new = np.full(len(self.edges), -1), np.arange(len(self.edges)) == 0
        while new.any():
            level[new] = level.max() + 1
            new = self.edges[:, new].any(axis=1) & (level < 0)
        targets, sources = np.nonzero(self.edges)
        return int(np.gcd.reduce(level[sources] + 1 - level[targets]))

    @property
    def primitive(self) -> bool:
        """P3."""
        return self.irreducible and self.period == 1

    @property
    def gain_is_zero(self) -> bool:
        return not (reached(self.survival | self.reproduction, self.b) & self.c).any()

    @property
    def barren(self) -> np.ndarray:
        """The classes from which no path leads to a birth."""
        return ~reached(self.edges.T, self.births.any(axis=0))

    def describe(self, classes: np.ndarray) -> str:
        by_state: dict[int, list[tuple[float, float]]] = {}
        for index in np.flatnonzero(classes):
            by_state.setdefault(self.members[index][0], []).append(self.members[index][1:])
        names = []
        for i, spans in by_state.items():
            state, (low, high) = self.discrete.definition.states[i], (np.min(spans), np.max(spans))
            if classes[self.mesh.slices[i]].all():
                names.append(state.name)
            elif state.kind == "classes":
                names.append(f"{state.name} {[int(span[0]) for span in spans[:10]]}")
            else:
                names.append(f"{state.name} at sizes within {low:.3g} to {high:.3g}")
        return ", ".join(names[:6]) + " and others" * (len(names) > 6)


def _on(mark: Expr, axis: Axis, values: Values) -> np.ndarray:
    return evaluate_along(substitute(mark, {"x_next": X}), values, "x", axis.nodes) > 0


def _classes(marks: list[Expr], axis: Axis, values: Values) -> np.ndarray:
    classes = np.zeros(len(axis), dtype=np.int64)
    for mark in dict.fromkeys(marks):
        if mark is not ONE and (found := _on(mark, axis, values)).any() and not found.all():
            classes = np.unique(2 * classes + found, return_inverse=True)[1]
    return classes


def _groups(classes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1])
