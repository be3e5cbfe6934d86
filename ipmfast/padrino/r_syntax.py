"""The little of R's syntax that the tables use.

It is rewritten as text and never run, so formulas stay recognisable.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ipmfast.errors import InputError, quoted
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import DEEPEST, LONGEST, parse

_MOST_VALUES = 10**6  # in a vector, so that rep(1, 1e12) cannot fill the memory
_LARGEST_PLAIN_INTEGER = 1e15  # a float holds 15 digits for certain, so larger numbers are written as floats

_NAME = r"(?:[^\W\d]|\.(?![0-9]))[\w.]*"  # R allows dots in names
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_INDEX = r"\s*\[\s*(?P<index>[0-9]+)\s*\]"
_OPENING = r"\s*(?P<opening>\()"

# A number, a name, a name with an index, or the start of a call.
_ITEM = re.compile(rf"{_NUMBER}|(?P<name>{_NAME})(?:{_OPENING}|{_INDEX})?")
_CALL_START = re.compile(rf"(?P<name>{_NAME}){_OPENING}")
_INDEXED_NAME = re.compile(_NAME + _INDEX)
_STRING = re.compile(r"'[^']*'|\"[^\"]*\"")
_SIGNED_EXPONENT = re.compile(r"[0-9.][eE][-+][0-9]")
_OTHER_OPERATOR = re.compile(r"[-+<>=&|%]|\*\*")  # one that makes it wrong to cut a formula at each *


class Call(NamedTuple):
    """A call of an R function, with the text of each argument."""

    function: str
    arguments: list[str]


class _Character(NamedTuple):
    position: int
    text: str
    depth: int  # the brackets that are open once it has been read


def factors(text: str) -> list[str]:
    """The factors of a product, or the text itself if it is anything else."""
    outside_brackets = "".join(character.text for character in _characters(text) if character.depth == 0)
    without_exponents = _SIGNED_EXPONENT.sub("", outside_brackets)  # the sign in 1e-3 is no operator
    if _OTHER_OPERATOR.search(without_exponents):
        return [text]
    return _split(text, "*")


def as_call(text: str) -> Call | None:
    """The function and arguments, if the whole text is one call."""
    start = _CALL_START.match(text)
    if not start or _closing_bracket(text, start.start("opening")) != len(text) - 1:
        return None
    return Call(start["name"], _split(text[start.end() : -1], ","))


def rewrite(text: str, replace_name: Callable[[str, int | None], str], replace_call: Callable[[Call], str]) -> str:
    """Replace each name, which may have an index, and each call, whose arguments come untranslated."""
    pieces = []
    position = 0
    while item := _ITEM.search(text, position):
        pieces.append(text[position : item.start()])
        position = item.end()
        if item["opening"]:
            closing = _closing_bracket(text, item.start("opening"))
            arguments = _split(text[position:closing], ",")
            pieces.append(replace_call(Call(item["name"], arguments)))
            position = closing + 1
        elif item["name"]:
            index = int(item["index"]) if item["index"] else None
            pieces.append(replace_name(item["name"], index))
        else:
            pieces.append(item.group())  # a number
    pieces.append(text[position:])
    if "[" in _INDEXED_NAME.sub("", text):
        raise InputError(f"{quoted(text)} indexes by something other than a number.")
    rewritten = "".join(pieces).replace("%%", "%")
    return _tidy_spaces(rewritten)


def read_number(text: str) -> float:
    """The value of a finite number, or of arithmetic on numbers."""
    expression = finish(parse(text, ARITHMETIC), {})
    if not expression.names:
        value = float(evaluate(expression, {}))
        if math.isfinite(value):
            return value
    raise InputError(f"{quoted(text)} is not a number.")


def read_vector(text: str) -> list[float | str]:
    """The values of a vector written with c(), rep(), a:b, numbers and strings."""
    text = text.strip()
    if _STRING.fullmatch(text):
        return [text[1:-1]]
    call = as_call(text)
    if call and call.function in ("c", "sig_mat"):  # the second lists the entries of a covariance matrix
        values = _joined(call.arguments)
    elif call and call.function == "rep" and len(call.arguments) == 2:
        values = _repeated(*call.arguments)
    else:
        values = _range_or_number(text)
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"{quoted(text)} must have from 1 to {_MOST_VALUES:,} values.")
    return values


def read_numbers(text: str) -> list[float]:
    """The values of a vector, with any strings in it read as numbers."""
    return [read_number(value) if isinstance(value, str) else value for value in read_vector(text)]


def number_text(value: float) -> str:
    """A number in full, and without ".0" if it is whole."""
    if value == int(value) and abs(value) < _LARGEST_PLAIN_INTEGER:
        return repr(int(value))
    return repr(value)


# These three stop soon after _MOST_VALUES, which leaves it to `read_vector` to refuse the vector.


def _joined(vectors: list[str]) -> list[float | str]:
    values: list[float | str] = []
    for vector in vectors:
        values += read_vector(vector)
        if len(values) > _MOST_VALUES:
            break
    return values


def _repeated(vector: str, times: str) -> list[float | str]:
    values = read_vector(vector)
    too_many = _MOST_VALUES // len(values) + 1
    return values * min(int(read_number(times)), too_many)


def _range_or_number(text: str) -> list[float | str]:
    ends = _split(text, ":")
    if len(ends) != 2:
        return [read_number(text)]
    first = read_number(ends[0])
    last = read_number(ends[1])
    steps = min(int(abs(last - first)), _MOST_VALUES)
    return [first + math.copysign(step, last - first) for step in range(steps + 1)]


def _characters(text: str) -> Iterator[_Character]:
    depth = 0
    for position, character in enumerate(text):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if depth > DEEPEST or position > LONGEST:
            raise InputError(f"{quoted(text)} is too long or too deeply nested.")
        yield _Character(position, character, depth)


def _split(text: str, separator: str) -> list[str]:
    """Cut the text at each separator that is outside all brackets."""
    pieces = []
    start = 0
    for character in _characters(text):
        if character.text == separator and character.depth == 0:
            pieces.append(text[start : character.position].strip())
            start = character.position + 1
    pieces.append(text[start:].strip())
    return pieces


def _closing_bracket(text: str, opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    for character in _characters(text[opening:]):
        if character.depth == 0:
            return opening + character.position
    raise InputError(f"{quoted(text)} lacks a closing bracket.")


def _tidy_spaces(text: str) -> str:
    single_spaced = " ".join(text.split())
    return single_spaced.replace("( ", "(").replace(" )", ")")
