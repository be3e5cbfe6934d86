"""The little of R's syntax that the tables use. It is rewritten as text and never run, so formulas stay
recognisable."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator

from ipmfast.errors import InputError, quoted
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import DEEPEST, LONGEST, parse

NAME = r"(?:[^\W\d]|\.(?![0-9]))[\w.]*"
_ITEM = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|({NAME})(?:\s*(\()|\s*\[\s*([0-9]+)\s*\])?")
MOST_VALUES = 10**6


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    depth = 0
    for i, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if depth > DEEPEST or i > LONGEST:
            raise InputError(f"{quoted(text)} is too long or too deeply nested.")
        yield i, character, depth


def split(text: str, separator: str) -> list[str]:
    """At each separator that is outside all brackets."""
    cuts = [-1, *(i for i, character, depth in _depths(text) if character == separator and not depth), len(text)]
    return [text[a + 1 : b].strip() for a, b in zip(cuts, cuts[1:], strict=False)]


def factors(text: str) -> list[str]:
    """The factors of a product, or the text itself if it is anything else."""
    outer = "".join(character for _, character, depth in _depths(text) if not depth)
    return [text] if re.search(r"[-+<>=&|%]|\*\*", re.sub(r"[0-9.][eE][-+][0-9]", "", outer)) else split(text, "*")


def _closing(text: str, start: int) -> int:
    for i, _, depth in _depths(text[start:]):
        if not depth:
            return start + i
    raise InputError(f"{quoted(text)} lacks a closing bracket.")


def as_call(text: str) -> tuple[str, list[str]] | None:
    """The function and arguments, if the whole text is one call."""
    found = re.match(rf"({NAME})\s*\(", text)
    if not found or _closing(text, found.end() - 1) != len(text) - 1:
        return None
    return found[1], split(text[found.end() : -1], ",")


def rewrite(text: str, name: Callable[[str, int | None], str], call: Callable[[str, list[str]], str]) -> str:
    """Replace each name, which may have an index, and each call, whose arguments come untranslated."""
    out, at = [], 0
    while found := _ITEM.search(text, at):
        out.append(text[at : found.start()])
        at = found.end()
        if found[2]:
            end = _closing(text, at - 1)
            out.append(call(found[1], split(text[at:end], ",")))
            at = end + 1
        else:
            out.append(name(found[1], int(found[3]) if found[3] else None) if found[1] else found[0])
    if "[" in re.sub(rf"{NAME}\s*\[\s*[0-9]+\s*\]", "", text):
        raise InputError(f"{quoted(text)} indexes by something other than a number.")
    return " ".join(("".join(out) + text[at:]).replace("%%", "%").split()).replace("( ", "(").replace(" )", ")")


def number(text: str) -> float:
    expr = finish(parse(text, ARITHMETIC), {})
    if expr.names or not math.isfinite(value := float(evaluate(expr, {}))):
        raise InputError(f"{quoted(text)} is not a number.")
    return value


def values(text: str) -> list[float | str]:
    """Of a vector written with c(), rep(), a:b, numbers and strings."""
    text = text.strip()
    function, args = as_call(text) or ("", [])
    if re.fullmatch(r"'[^']*'|\"[^\"]*\"", text):
        return [text[1:-1]]
    if function in ("c", "sig_mat"):
        found: list[float | str] = []
        for arg in args:
            found += values(arg) if len(found) <= MOST_VALUES else []
    elif function == "rep" and len(args) == 2:
        repeated = values(args[0])
        found = repeated * min(int(number(args[1])), MOST_VALUES // max(1, len(repeated)) + 1)
    elif len(ends := split(text, ":")) == 2:
        first, last = map(number, ends)
        found = [first + math.copysign(i, last - first) for i in range(min(int(abs(last - first)), MOST_VALUES) + 1)]
    else:
        found = [number(text)]
    if not 0 < len(found) <= MOST_VALUES:
        raise InputError(f"{quoted(text)} must have from 1 to {MOST_VALUES:,} values.")
    return found


def numbers(text: str) -> list[float]:
    return [number(value) if isinstance(value, str) else value for value in values(text)]


def shown(value: float) -> str:
    return repr(int(value) if value == int(value) and abs(value) < 1e15 else value)
