"""Text to graph. The grammar has numbers, names, operators, lists, indexing and a fixed list of functions: no more."""

import math
import re
from collections.abc import Mapping

import numpy as np

from ipmfast.errors import InputError, quoted, unknown
from ipmfast.language.graph import Expr, Table, lift, name, node
from ipmfast.support.validation import NAME

LONGEST, DEEPEST = 100_000, 64

_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|({NAME.pattern})|(\*\*|//|[<>=!]=|\S))")
_TYPESET = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"})
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(_COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "//": 5, "%": 5, "**": 7}
_SIGN = 6
_FROM_R = {
    **{"plogis": "logistic(x)", "qlogis": "logit(p)", "ifelse": "where(condition, yes, no)", "c": "a list as [1, 2]"},
    **dict.fromkeys(("dnorm", "rnorm"), "normal(mean, sd)"),
    **dict.fromkeys(("dlnorm", "rlnorm"), "lognormal(mu, sigma)"),
    **dict.fromkeys(("dunif", "runif"), "uniform(low, high)"),
    **{"pmin": "min(a, b)", "pmax": "max(a, b)", "sample": "choice([1, 2])"},
}

Arities = Mapping[str, tuple[int, ...]]


def parse(text: str, functions: Arities) -> Expr:
    """Each call's node gets its position as its value if its name ends in "!" among `functions`: a random draw."""
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text):,} characters; the limit is {LONGEST:,}.")
    parser = _Parser(text, functions)
    result = parser.expression(0)
    if parser.peek():
        raise parser.unexpected("an operator such as *")
    return result


class _Parser:
    def __init__(self, text: str, functions: Arities) -> None:
        self.text, self.functions = text, functions
        self.tokens = list(_TOKEN.finditer(text.translate(_TYPESET).rstrip()))
        self.at = self.depth = 0

    def peek(self) -> str:
        token = self.tokens[self.at].group().strip() if self.at < len(self.tokens) else ""
        return "**" if token == "^" else token

    def take(self, token: str) -> bool:
        found = self.peek() == token
        self.at += found
        return found

    def unexpected(self, wanted: str) -> InputError:
        if not self.peek():
            return InputError(f"{quoted(self.text)} ends where {wanted} should follow.")
        hint = " Decimals take a point." if self.peek() == "," and self.depth == 0 else ""
        return InputError(
            f"{quoted(self.text)} has {quoted(self.peek())} at character {self.tokens[self.at].end()}, "
            f"where {wanted} should stand.{hint}"
        )

    def expression(self, tighter_than: int) -> Expr:
        self.depth += 1
        if self.depth > DEEPEST:
            raise InputError(f"{quoted(self.text)} nests more than {DEEPEST} levels deep; name some of its parts.")
        if self.take("-"):
            left = -self.expression(_SIGN)
        elif self.take("+"):
            left = self.expression(_SIGN)
        else:
            left = self.atom()
            while self.take("["):
                left = node("index", *(left.args if left.op == "index" else [left]), *self.items("]"))
        while _BINDING.get(op := self.peek(), 0) > tighter_than:
            self.at += 1
            left = self.binary(op, left, self.expression(_SIGN if op == "**" else _BINDING[op]))
            if op in _COMPARISONS and self.peek() in _COMPARISONS:
                raise InputError(f"{quoted(self.text)} chains comparisons; write (a < b) & (b < c).")
        self.depth -= 1
        return left

    def binary(self, op: str, left: Expr, right: Expr) -> Expr:
        if op == "**" and left.op == right.op == "number":
            with np.errstate(all="ignore"):
                return self.number(float(np.power(left.value, right.value)))
        if op in (">", ">="):
            return node(op.replace(">", "<"), right, left)
        return node(op, left, right)

    def number(self, value: float) -> Expr:
        if not math.isfinite(value):
            raise InputError(f"{quoted(self.text)} holds a number that is too large or not real.")
        return lift(value)

    def items(self, closing: str) -> list[Expr]:
        found = [self.expression(0)]
        while self.take(","):
            found.append(self.expression(0))
        if not self.take(closing):
            if self.peek() == "=":
                raise InputError(f"{quoted(self.text)} names an argument; arguments go by position.")
            raise self.unexpected(f'"{closing}"')
        return found

    def atom(self) -> Expr:
        if self.take("("):
            inner = self.expression(0)
            if not self.take(")"):
                raise self.unexpected('")"')
            return inner
        if self.take("["):
            return self.table(self.items("]"))
        if not self.peek() or self.tokens[self.at].group(3):
            raise self.unexpected("a number or a name")
        digits, word = self.tokens[self.at].group(1, 2)
        self.at += 1
        if digits:
            return self.number(float(digits))
        if not self.take("("):
            return name(word)
        position = self.at if word + "!" in self.functions else None
        arities = self.functions.get(word + "!" * bool(position))
        if arities is None and word in _FROM_R:
            raise InputError(f"{word}() is R's; write {_FROM_R[word]}.")
        if arities is None:
            raise unknown("function", word, (known.rstrip("!") for known in self.functions))
        args = self.items(")")
        if len(args) not in arities:
            wanted = " or ".join(map(str, arities[:2])) + " or more" * (len(arities) > 2)
            raise InputError(f"{word}() takes {wanted} argument{'s' * (wanted != '1')}, not {len(args)}.")
        return node(word, *args, value=position)

    def table(self, items: list[Expr]) -> Expr:
        values = [item.value.values if item.op == "table" else self.constant(item) for item in items]
        if len({np.shape(value) for value in values}) > 1 or np.ndim(values[0]) > 1:
            raise InputError(f"{quoted(self.text)}: a list must hold numbers, or lists of numbers of one length.")
        return node("table", value=Table(np.array(values)))

    def constant(self, item: Expr) -> float:
        if item.op == "/" and all(arg.op == "number" for arg in item.args) and item.args[1].value:
            return float(self.number(item.args[0].value / item.args[1].value).value)
        if item.op != "number":
            raise InputError(f"{quoted(self.text)}: a list may hold only numbers and fractions.")
        return float(item.value)
