"""Text to graph. The grammar has numbers, names, operators, lists, indexing and a fixed list of functions: no more."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError, quoted, unknown
from ipmfast.language.graph import Expr, Table, lift, name, node
from ipmfast.support.validation import NAME

LONGEST = 100_000  # characters in an expression
DEEPEST = 64  # levels of nesting; the parser recurses, and must stay within Python's limit
MOST_INDICES = 3  # of a list of lists, as in A[year, x_next, x]

# For each function that an expression may call, the numbers of arguments that it may have
Arities = Mapping[str, tuple[int, ...]]

# A function is a random draw if its key in the `Arities` ends in this mark: {"normal!": (2,)}. Users write it without.
#
# Equal parts of a graph are one node. That is wrong for draws, since "normal(0, 1) - normal(0, 1)" is the difference
# of two draws, and not 0. So the node of a marked function gets its place in the text as its value, which keeps it
# apart from every other. Its op is the plain name.
DRAW_MARK = "!"

LIST = "[]"  # among the `Arities`, it lets a list hold expressions. Such a list is a node of this op, with them as args

_TOKEN = re.compile(
    r"\s*(?:"
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|//|[<>=!]=|\S)"
    r")"
)
# The minus signs and multiplication signs of a formula that was pasted from a paper
_TYPESET = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"})

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_MIRRORED = {">": "<", ">=": "<="}  # a > b is held as b < a

# How tightly each operator binds. A sign comes between * and **, so -a ** 2 is -(a ** 2).
_LOOSEST = 0
_SIGN_PRECEDENCE = 6
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(_COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "//": 5,
    "%": 5,
    "**": 7,
}

# What to write in place of a function of R
_FROM_R = {
    "plogis": "logistic(x)",
    "qlogis": "logit(p)",
    "ifelse": "where(condition, yes, no)",
    "c": "a list as [1, 2]",
    "dnorm": "normal(mean, sd)",
    "rnorm": "normal(mean, sd)",
    "dlnorm": "lognormal(mu, sigma)",
    "rlnorm": "lognormal(mu, sigma)",
    "dunif": "uniform(low, high)",
    "runif": "uniform(low, high)",
    "rbeta": "beta(a, b)",
    "rgamma": "gamma(shape, scale)",
    "rpois": "poisson(mean)",
    "mvrnorm": "correlated_normal(covariance)",
    "pmin": "min(a, b)",
    "pmax": "max(a, b)",
    "sample": "choice([1, 2])",
    "approx": "interpolate(x, points, values)",
    "splinefun": "spline(x, points, values)",
}


def parse(text: str, functions: Arities) -> Expr:
    """The graph of an expression that may call `functions`. See `DRAW_MARK` for those that are random draws.

    The graph may still hold shorthands, which `functions.finish` writes out.
    """
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text):,} characters; the limit is {LONGEST:,}.")
    return _Parser(text, functions).whole_text()


class _Token(NamedTuple):
    kind: str  # "number", "name" or "symbol"; or "end", after the last
    text: str
    end: int  # the place of its last character, counted from 1


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPESET).rstrip()):
        kind = str(match.lastgroup)
        spelling = "**" if match[kind] == "^" else match[kind]
        tokens.append(_Token(kind, spelling, match.end()))
    tokens.append(_Token("end", "", len(text)))
    return tokens


def _arguments_in_words(arities: tuple[int, ...]) -> str:
    """Such as "1 argument" or "2 or 4 arguments"."""
    if arities == (1,):
        return "1 argument"
    counts = " or ".join(map(str, arities[:2]))
    if len(arities) > 2:
        counts += " or more"
    return f"{counts} arguments"


def _is_plain(item: Expr) -> bool:
    """Whether it is a number, a fraction, or a list of those."""
    is_fraction = item.op == "/" and all(argument.op == "number" for argument in item.args)
    return is_fraction or item.op in ("number", "table")


class _Parser:
    """Reads one expression by precedence climbing. Each method that returns a graph moves past the tokens it reads."""

    def __init__(self, text: str, functions: Arities) -> None:
        self.text = text
        self.functions = functions
        self.tokens = _tokens(text)
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> _Token:
        """The next one to be read."""
        return self.tokens[self.position]

    def take(self, symbol: str) -> bool:
        """Move past this symbol if it comes next, and say whether it did."""
        if self.token.text != symbol:
            return False
        self.position += 1
        return True

    def unexpected(self, wanted: str) -> InputError:
        token = self.token
        if token.kind == "end":
            return InputError(f"{quoted(self.text)} ends where {wanted} should follow.")
        message = f"{quoted(self.text)} has {quoted(token.text)} at character {token.end}, where {wanted} should stand."
        if token.text == "," and self.depth == 0:
            message += " Decimals take a point."
        return InputError(message)

    def whole_text(self) -> Expr:
        result = self.expression()
        if self.token.kind != "end":
            raise self.unexpected("an operator such as *")
        return result

    def expression(self, tighter_than: int = _LOOSEST) -> Expr:
        """Operands and the operators between them, up to the first operator that does not bind tightly enough."""
        self.depth += 1
        if self.depth > DEEPEST:
            raise InputError(f"{quoted(self.text)} nests more than {DEEPEST} levels deep; name some of its parts.")
        left = self.operand()
        while _PRECEDENCE.get(self.token.text, _LOOSEST) > tighter_than:
            op = self.token.text
            self.position += 1
            # Powers group from the right: a ** b ** c is a ** (b ** c).
            right = self.expression(_SIGN_PRECEDENCE if op == "**" else _PRECEDENCE[op])
            left = self.binary(op, left, right)
            if op in _COMPARISONS and self.token.text in _COMPARISONS:
                raise InputError(f"{quoted(self.text)} chains comparisons; write (a < b) & (b < c).")
        self.depth -= 1
        return left

    def operand(self) -> Expr:
        """Something with a sign, or an atom with any indices."""
        if self.take("-"):
            return -self.expression(_SIGN_PRECEDENCE)
        if self.take("+"):
            return self.expression(_SIGN_PRECEDENCE)
        result = self.atom()
        while self.take("["):
            so_far = result.args if result.op == "index" else (result,)  # A[i][j] is A[i, j]
            result = node("index", *so_far, *self.items("]"))
        return result

    def binary(self, op: str, left: Expr, right: Expr) -> Expr:
        if op == "**" and left.op == "number" and right.op == "number":
            with np.errstate(all="ignore"):
                return self.number(float(np.power(left.value, right.value)))
        if op in _MIRRORED:
            return node(_MIRRORED[op], right, left)
        return node(op, left, right)

    def number(self, value: float) -> Expr:
        if not math.isfinite(value):
            raise InputError(f"{quoted(self.text)} holds a number that is too large or not real.")
        return lift(value)

    def items(self, closing: str) -> list[Expr]:
        """Expressions between commas, and the bracket that closes them."""
        items = [self.expression()]
        while self.take(","):
            items.append(self.expression())
        if self.take(closing):
            return items
        if self.token.text == "=":
            raise InputError(f"{quoted(self.text)} names an argument; arguments go by position.")
        raise self.unexpected(f'"{closing}"')

    def atom(self) -> Expr:
        """A number, a name, a call, a list, or an expression in brackets."""
        if self.take("("):
            inner = self.expression()
            if not self.take(")"):
                raise self.unexpected('")"')
            return inner
        if self.take("["):
            return self.table(self.items("]"))
        token = self.token
        if token.kind not in ("number", "name"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if token.kind == "number":
            return self.number(float(token.text))
        if self.take("("):
            return self.function_call(token.text)
        return name(token.text)

    def function_call(self, function: str) -> Expr:
        """The rest of a call, after its opening bracket."""
        if function + DRAW_MARK in self.functions:
            arities = self.functions[function + DRAW_MARK]
            place_of_draw = self.position
        elif function in self.functions:
            arities = self.functions[function]
            place_of_draw = None
        elif function in _FROM_R:
            raise InputError(f"{function}() is R's; write {_FROM_R[function]}.")
        else:
            raise unknown("function", function, (key.removesuffix(DRAW_MARK) for key in self.functions if key != LIST))
        args = self.items(")")
        if len(args) not in arities:
            raise InputError(f"{function}() takes {_arguments_in_words(arities)}, not {len(args)}.")
        return node(function, *args, value=place_of_draw)

    def table(self, items: list[Expr]) -> Expr:
        """The node for a list of numbers, or for a list of such lists."""
        if LIST in self.functions and not all(map(_is_plain, items)):
            return node(LIST, *items)
        rows = [item.value.values if item.op == "table" else self.constant(item) for item in items]
        shapes = {np.shape(row) for row in rows}
        if len(shapes) > 1:
            raise InputError(f"{quoted(self.text)}: a list must hold numbers, or lists of numbers of one length.")
        if np.ndim(rows[0]) >= MOST_INDICES:
            raise InputError(f"{quoted(self.text)}: lists may nest {MOST_INDICES} levels deep.")
        return node("table", value=Table(np.array(rows)))

    def constant(self, item: Expr) -> float:
        """The value of a number in a list, which may be written as a fraction such as 1/3."""
        if item.op == "/":
            numerator, denominator = item.args
            if numerator.op == "number" and denominator.op == "number" and denominator.value != 0:
                item = self.number(numerator.value / denominator.value)
        if item.op != "number":
            raise InputError(f"{quoted(self.text)}: a list may hold only numbers and fractions.")
        return float(item.value)
