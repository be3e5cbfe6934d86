"""A model's parts from TOML, and back."""

import json
import numbers
import re
import textwrap
import tomllib
from collections.abc import Mapping
from typing import Any

from ipmfast.definition.parts import Parts
from ipmfast.errors import InputError, quoted
from ipmfast.language.arguments import label

FORMAT = 1
LARGEST_FILE = 100_000_000  # bytes
LONGEST_LINE = 80  # characters of a list of lists that is written in one line

# Advice for a line that is not valid TOML. That of the first pattern that matches is given.
_HINTS = {
    "[\u201c\u201e\u2018]": "Replace the curly quotes by straight ones.",
    "\u2212": "Type the minus sign as a hyphen.",
    r"=\s*c\(": "Write a list as [1, 2].",
    r"<-": "Write = for <-.",
    r"=\s*-?[0-9]+,[0-9]": "Decimals take a point.",
    r"[=\[,]\s*-?\.[0-9]": "Write 0.5, not .5.",
    r"=\s*[^\s\"'\[{]": "Put text and expressions in quotes.",
}


def from_toml(text: str) -> Parts:
    """The parts in a model file. Only its syntax and its format number are checked."""
    try:
        parts = _parse_toml(text)
    except RecursionError:
        raise InputError("the file's lists nest too deeply.") from None
    except ValueError as error:
        raise InputError(_explain_syntax_error(error, text)) from None
    if "format" not in parts:
        raise InputError(f"a model file starts with the line: format = {FORMAT}")
    _check_format(parts.pop("format"))
    return parts


def _parse_toml(text: str) -> Parts:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # text pasted from a web page may have no-break spaces
        return tomllib.loads(text.replace("\u00a0", " "))


def _explain_syntax_error(error: ValueError, text: str) -> str:
    """The TOML reader's message, with the line at fault and a hint where there are any."""
    message = f"not valid TOML: {error}"
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if not line:
        return f"{message}."
    message += f": {quoted(line)}."
    for pattern, hint in _HINTS.items():
        if re.search(pattern, line):
            return f"{message} {hint}"
    return message


def _check_format(version: object) -> None:
    if version == FORMAT and not isinstance(version, bool):
        return
    message = f"the model has format {quoted(version)}, and this ipmfast reads format = {FORMAT}"
    if isinstance(version, int) and version > FORMAT:
        message += "; upgrade ipmfast"
    raise InputError(f"{message}.")


def to_toml(parts: Parts) -> str:
    """The model file for checked parts. A Python function is only named in it, and cannot be read back."""
    tables = {key: value for key, value in parts.items() if isinstance(value, dict) or key == "transitions"}
    top_level = {key: value for key, value in parts.items() if key not in tables}
    sections = [_section(f"format = {FORMAT}", top_level)]
    for key, table in tables.items():
        if key == "states":
            sections += [_section(f"[states.{_key(state)}]", entries) for state, entries in table.items()]
        elif key == "transitions":
            sections += [_section("[[transitions]]", entries) for entries in table]
        elif table:
            sections.append(_section(f"[{key}]", table))
    return "\n\n".join(sections) + "\n"


def _section(heading: str, entries: Parts) -> str:
    return "\n".join([heading, *_assignments(entries)])


def _assignments(entries: Mapping[str, object]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in entries.items()]


def _key(key: str) -> str:
    """TOML allows a key without quotes only if it is one word in ASCII."""
    return key if re.fullmatch(r"\w+", key, re.ASCII) else _string(key)


def _string(text: str) -> str:
    """A string of JSON is one of TOML, except that TOML forbids a bare DEL character."""
    valid_unicode = text.encode(errors="replace").decode()
    return json.dumps(valid_unicode, ensure_ascii=False).replace("\x7f", "\\u007f")


def _value(value: Any) -> str:
    if callable(value):
        return _string(f"<Python function {label(value)}>")
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list):
        return _list(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, numbers.Integral):
        return str(int(value))
    return repr(float(value))


def _list(items: list[object]) -> str:
    """A long list of lists has a line for each, so that a matrix can be read."""
    texts = [_value(item) for item in items]
    in_one_line = "[" + ", ".join(texts) + "]"
    if len(in_one_line) <= LONGEST_LINE or not isinstance(items[0], list):
        return in_one_line
    return "[\n" + "".join(textwrap.indent(f"{text},\n", "  ") for text in texts) + "]"
