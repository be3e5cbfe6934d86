"""A model's parts, as the plain data of a model file: their checks, and their TOML."""

import json
import numbers
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmfast.errors import InputError, quoted
from ipmfast.language.callables import label

FORMAT = 1
LARGEST_FILE = 100_000_000

_HINTS = {
    "[\u201c\u201e\u2018]": "Replace the curly quotes by straight ones.",
    "\u2212": "Type the minus sign as a hyphen.",
    r"=\s*c\(": "Write a list as [1, 2].",
    r"<-": "Write = for <-.",
    r"=\s*-?[0-9]+,[0-9]": "Decimals take a point.",
    r"[=\[,]\s*-?\.[0-9]": "Write 0.5, not .5.",
    r"=\s*[^\s\"'\[{]": "Put text and expressions in quotes.",
}

Parts = dict[str, Any]


def copied(value: Any, depth: int = 0) -> Any:
    """A copy in plain lists and dictionaries, which shares only functions with the original."""
    if depth > 8:
        raise InputError("the model's tables and lists nest more than 8 levels deep.")
    if isinstance(value, Mapping):
        return {key: copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copied(item, depth + 1) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def from_toml(text: str) -> Parts:
    try:
        try:
            parts = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # text pasted from a web page may have no-break spaces
            parts = tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError("the file's lists nest too deeply.") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        faulty = text.split("\n")[int(line[1]) - 1].strip() if line else ""
        shown = f": {quoted(faulty)}" * bool(faulty)
        hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, faulty)), "")
        raise InputError(f"not valid TOML: {error}{shown}.{hint}") from None
    if "format" not in parts:
        raise InputError(f"a model file starts with the line: format = {FORMAT}")
    version = parts.pop("format")
    if version != FORMAT or isinstance(version, bool):
        newer = "; upgrade ipmfast" if isinstance(version, int) and version > FORMAT else ""
        raise InputError(f"the model has format {quoted(version)}, and this ipmfast reads format = {FORMAT}{newer}.")
    return parts


def _key(key: str) -> str:
    return key if key.isascii() else _value(key)


def _value(value: Any) -> str:
    if callable(value):
        value = f"<Python function {label(value)}>"
    if isinstance(value, str):
        return json.dumps(value.encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value))


def to_toml(parts: Parts) -> str:
    def section(heading: str, entries: Parts) -> str:
        return heading + "".join(f"\n{_key(key)} = {_value(value)}" for key, value in entries.items())

    tables = {key: value for key, value in parts.items() if isinstance(value, dict) or key == "transitions"}
    sections = [section(f"format = {FORMAT}", {key: value for key, value in parts.items() if key not in tables})]
    for key, value in tables.items():
        if key == "states":
            sections += [section(f"[states.{_key(state)}]", entries) for state, entries in value.items()]
        elif key == "transitions":
            sections += [section("[[transitions]]", entries) for entries in value]
        elif value:
            sections.append(section(f"[{key}]", value))
    return "\n\n".join(sections) + "\n"
