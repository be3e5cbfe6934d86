"""The strain of an expression on the nodes: a formula for how near it comes to being too rough for them.

A piece's m nodes resolve a function that stays tame within an ellipse around the piece, in the complex plane. The
distance from a node to that ellipse is its *reach*. Each operation has a distance by which its argument may move before
it stops being tame: a logarithm's is that to 0, and a logistic's that to its nearest pole. Its strain is how far the
argument moves within the reach, over that distance. Strains add up from the inside of an expression outward. A jump or
a kink that lies within a piece has infinite strain, and so has a Python function that varies, whose inside is unknown.

Where the strain is at most 1 at every node, no feature can hide between the nodes, however small its coefficient.
Strain is itself an expression. Often it is free of all that varies, and then a step pays nothing for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from ipmfast.discrete.mesh import Axis, Piece
from ipmfast.discrete.terms import SIZES
from ipmfast.language.derivatives import Derivatives, standardised
from ipmfast.language.graph import SEAMLESS, ZERO, Expr, add_up, call, lift, name, node, rewrite, substitute

# The ellipse is the one within which a tame function's m-th coefficient has fallen by this factor. The error of the
# nodes' sum is near its square.
DECAY = 1e7
BELL_WIDTHS = 2.7  # standard deviations within the reach, at which a bell's coefficients fall as fast
BELL_BULK = 4.0  # standard deviations out to which a bend in the bell's argument matters
BELL_END = 12.0  # past which it is below 1e-31, and need not be resolved
LEAST_EXPONENT = -70.0  # the same for an exponential
MOST_POLYNOMIAL = 8  # a whole power up to this has no singularity, and no strain of its own
SHORTEST_STEP = 1e-7  # of the domain
TINY = 1e-300  # keeps 0 / 0 out of a strain

SWITCHES = frozenset({"<", "<=", "==", "min", "max", "abs", "floor", "end_cell", "piece"})
_PLAIN = frozenset({"name", "+", "-", "*", "index", "coefficient"})  # with no strain of their own


def _abs(a: Expr) -> Expr:
    return node("abs", a)


def _max(a: Expr | float, b: Expr | float) -> Expr:
    return node("max", a, b)


def _within(width: Expr | float, singular: Expr) -> Expr:
    """The distance for a function that changes over `width`, and is singular where `singular` is 0."""
    return node("min", lift(BELL_WIDTHS) * width, _abs(singular))


def _gamma_distances(shape: Expr, z: Expr) -> list[Expr]:
    sd = node("sqrt", _max(shape, 1))
    return [_within(sd, shape), _within(sd, z)]


def _beta_distances(a: Expr, b: Expr, z: Expr) -> list[Expr]:
    sd = node("sqrt", a * b / (a + b + 1)) / (a + b)
    return [_within(node("sqrt", a), a), _within(node("sqrt", b), b), _within(sd, node("min", z, lift(1) - z))]


# For each argument of an operation: how far it may move
_DISTANCES: dict[str, Callable[..., list[Expr]]] = {
    "logistic": lambda u: [_max(_abs(u), math.pi)],
    "tanh": lambda u: [_max(_abs(u), math.pi / 2)],
    "log": lambda u: [_abs(u)],
    "sqrt": lambda u: [_abs(u)],
    "lgamma": lambda u: [_max(u, 0)],
    "log1p": lambda u: [_abs(u + 1)],
    "sin": lambda u: [lift(BELL_WIDTHS)],
    "cos": lambda u: [lift(BELL_WIDTHS)],
    "gammainc": _gamma_distances,
    "gammaincc": _gamma_distances,
    "betainc": _beta_distances,
    "stdtr": lambda df, z: [_abs(df), _within(1.0, node("sqrt", df + z * z))],
    "owens_t": lambda z, shape: [lift(BELL_WIDTHS) / node("sqrt", shape * shape + 1), node("sqrt", shape * shape + 1)],
}


def is_switch(part: Expr) -> bool:
    """Whether this operation makes a jump or a kink."""
    return part.op in SWITCHES


def opaque_leaf(part: Expr, varying: Collection[str]) -> bool:
    """Whether a part is a fixed Python function of one size, which is tried against the mesh in place of its strain."""
    return part.op == "call" and len(part.names & SIZES) == 1 and part.names.isdisjoint(varying)


class Spacing:
    """What a strain needs to know of the nodes along one size. Each is a placeholder, until it is given an axis."""

    def __init__(self, size: str) -> None:
        self.reach = node("reach", name(size))  # 0 in a whole piece
        self.least_reach = node("least_reach", name(size))  # in the node's piece, which is at its ends
        self.widest_reach = node("widest_reach", value=size)  # on the axis
        self.left = node("left", name(size))  # the ends of the sizes that the node stands for
        self.right = node("right", name(size))

    def values_on(self, cells: Axis, piece: Piece, nodes: np.ndarray) -> dict[Expr, np.ndarray]:
        """At one piece's nodes."""
        if piece.is_whole:
            zeros = np.zeros(len(nodes))
            return {self.reach: zeros, self.least_reach: zeros, self.left: nodes, self.right: nodes}
        first = cells.nodes[piece.start]
        last = cells.nodes[piece.stop - 1]
        half = (last - first) / 2
        offset = np.abs(nodes - (first + half)) / half
        angle = math.log(DECAY) / piece.nodes
        # The ellipse has its foci at the piece's ends. Near them, its nearest point is its own end.
        beside = math.sinh(angle) * np.sqrt(np.maximum(1 - offset**2, 0))
        reach = half * np.where(offset * math.cosh(angle) < 1, beside, math.cosh(angle) - offset)
        edges = np.concatenate([[first], (nodes[1:] + nodes[:-1]) / 2, [last]])
        least = np.full(len(nodes), reach.min())
        return {self.reach: reach, self.least_reach: least, self.left: edges[:-1], self.right: edges[1:]}

    def on_axis(self, strain: Expr, cells: Axis, axis: Axis) -> Expr:
        """The strain with each placeholder as a function of the nodes of a reduced axis."""
        by_piece = [self.values_on(cells, piece, axis.nodes[place]) for piece, place in axis.places()]
        tables = {key: np.concatenate([own[key] for own in by_piece]) for key in by_piece[0]}

        def filled_in(part: Expr) -> Expr:
            if part is self.widest_reach:
                return lift(tables[self.reach].max())
            if part in tables:
                return call(lambda sizes: np.interp(sizes, axis.nodes, tables[part]), *part.args)
            return part

        return rewrite(strain, filled_in)


class Strains:
    """Works out strains along one size, for a run in which these names vary."""

    def __init__(self, size: str, cells: Axis, varying: Collection[str]) -> None:
        self.size = size
        self.spacing = Spacing(size)
        self._varying = frozenset(varying)
        # A Python function is differenced within the domain, but over no less than rounding allows.
        call_step = max(float(cells.weights.min()) / 8, SHORTEST_STEP * float(cells.weights.sum()))
        self._slope = Derivatives(size, call_step).of

    def of(self, root: Expr) -> list[Expr]:
        """The strain of an expression is the largest of these."""
        strains: dict[Expr, list[Expr]] = {}
        for part in root.order:
            if self.size not in part.names or opaque_leaf(part, self._varying):
                strains[part] = []
            elif part.op == "where":
                strains[part] = self._of_choice(part, strains)
            else:
                inner = _distinct(strain for arg in part.args for strain in strains[arg])
                strains[part] = self._with_own(part, inner)
        return strains[root]

    def _with_own(self, part: Expr, inner: list[Expr]) -> list[Expr]:
        if is_switch(part):
            is_fixed_break = part.names.isdisjoint(self._varying) and not part.names >= SIZES
            return inner if is_fixed_break else _distinct([*inner, self._of_switch(part)])
        own = self._own(part)
        if own is ZERO:
            return inner
        return [own + strain for strain in inner] or [own]

    def _of_choice(self, part: Expr, strains: dict[Expr, list[Expr]]) -> list[Expr]:
        """Of where(condition, yes, no): each branch counts only where it is taken."""
        condition, yes, no = part.args
        chosen = [node("where", condition, strain, 0) for strain in strains[yes]]
        chosen += [node("where", condition, 0, strain) for strain in strains[no]]
        if part.value == SEAMLESS:
            return chosen
        if self._slope(condition) is not ZERO:  # a number that is used as a test
            chosen.append(self._unless_steady(condition, _sign))
        return _distinct([*strains[condition], *chosen])

    def _of_switch(self, part: Expr) -> Expr:
        if part.op in ("floor", "piece"):
            *lists, argument = part.args
            return self._unless_steady(argument, lambda u: node(part.op, *lists, u))
        return self._unless_steady(part.args[0] if part.op == "abs" else part.args[0] - part.args[1], _sign)

    def _unless_steady(self, u: Expr, side: Callable[[Expr], Expr]) -> Expr:
        """0 where side(u) is the same for all the sizes that a node stands for, and infinite elsewhere."""
        slope = self._slope(u)
        if slope is ZERO:
            return ZERO
        ends = [{self.size: self.spacing.left}, {self.size: self.spacing.right}]
        at_left, at_right = (side(substitute(u, end)) for end in ends)
        steady = node("==", at_left, side(u)) * node("==", at_right, side(u))
        if self.size in slope.names:  # it could turn round, and so cross and come back
            left_slope, right_slope = (substitute(slope, end) for end in ends)
            swing = (_abs(left_slope) + _abs(right_slope)) * (self.spacing.right - self.spacing.left)
            stays_clear = node("==", side(u - swing), side(u + swing))
            steady = steady * _max(node("<", 0, left_slope * right_slope), stays_clear)
        return node("where", steady, 0, math.inf)

    def _own(self, part: Expr) -> Expr:
        """The strain of one operation, if its arguments had none."""
        if part.op in _PLAIN:
            return ZERO
        if part.op in _DISTANCES:
            distances = _DISTANCES[part.op](*part.args)
            return add_up(self._moving(arg, distance) for arg, distance in zip(part.args, distances, strict=True))
        if part.op in ("bell", "cell_bell"):
            return self._of_bell(standardised(part))
        if part.op == "pnorm":
            return self._of_bell(part.args[0])
        if part.op in ("exp", "expm1"):
            return self._of_exponential(part.args[0])
        if part.op == "/":
            return self._of_reciprocal(part.args[1])
        if part.op == "**":
            return self._of_power(*part.args)
        return node("where", self.spacing.reach, math.inf, 0)

    def _times_reach(self, rate: Expr) -> Expr:
        """A rate that is the same all along the axis needs only the widest reach, which spares a step much work."""
        return rate * (self.spacing.reach if self.size in rate.names else self.spacing.widest_reach)

    def _moving(self, u: Expr, distance: Expr) -> Expr:
        slope = self._slope(u)
        return ZERO if slope is ZERO else self._times_reach(_abs(slope) / (distance + TINY))

    def _of_bell(self, z: Expr) -> Expr:
        slope = self._slope(z)
        if slope is ZERO:
            return ZERO
        bend = self._slope(slope)
        steepness = _abs(slope) if bend is ZERO else node("sqrt", slope * slope + _abs(bend) * BELL_BULK)
        if z.names >= SIZES and not steepness.names >= SIZES:  # to ask where it ends would cost a step far more
            return self._times_reach(steepness / BELL_WIDTHS)
        nearest = _abs(z) - _abs(slope) * self.spacing.reach * 0.5
        return node("where", node("<", BELL_END, nearest), 0, steepness * self.spacing.reach / BELL_WIDTHS)

    def _of_exponential(self, u: Expr) -> Expr:
        """A bend in the exponent makes a bell. So does a slope, at the end of a piece, where the nodes crowd."""
        slope = self._slope(u)
        if slope is ZERO:
            return ZERO
        reach = self.spacing.reach
        squared = _abs(slope) * self.spacing.least_reach * 2
        bend = self._slope(slope)
        if bend is not ZERO:
            squared = squared + _abs(bend) * reach * reach
        strain = node("sqrt", squared) / BELL_WIDTHS
        if bend is ZERO and not slope.names >= SIZES:
            return strain
        highest = u + _abs(slope) * reach * 0.5
        return node("where", node("<", highest, LEAST_EXPONENT), 0, strain)

    def _of_reciprocal(self, u: Expr) -> Expr:
        if u.op == "+" and lift(1) in u.args:
            for addend in u.args:
                if addend.op == "exp":  # a logistic, written out
                    return self._own(node("logistic", *addend.args))
        return self._moving(u, _abs(u))

    def _of_power(self, base: Expr, exponent: Expr) -> Expr:
        if exponent.op == "number" and exponent.value in range(MOST_POLYNOMIAL + 1):
            return ZERO
        return self._moving(base, _abs(base)) + self._of_exponential(exponent * node("log", _abs(base) + TINY))


def _sign(u: Expr) -> Expr:
    return node("<", 0, u) - node("<", u, 0)


def _distinct(strains: Iterable[Expr]) -> list[Expr]:
    return [strain for strain in dict.fromkeys(strains) if strain is not ZERO]
