"""Finding a model by a built-in name or a path."""

import os
import re
from importlib import resources
from pathlib import Path

from ipmfast.definition.definition import Definition
from ipmfast.definition.parts import LARGEST_FILE, from_toml
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.support.text_files import read_text, recoded


def built_in() -> dict[str, str]:
    """The text of each built-in model."""
    files = [
        file for file in resources.files("ipmfast.data").joinpath("built_in").iterdir() if file.name.endswith(".toml")
    ]
    return dict(sorted((file.name.removesuffix(".toml"), file.read_text(encoding="utf-8")) for file in files))


def from_text(text: str, origin: str) -> Definition:
    with located(origin):
        parts = from_toml(text)
    parts.setdefault("name", Path(origin).stem)
    return Definition(parts, text, origin)


def find(model: str | os.PathLike[str]) -> Definition:
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a model is a built-in name or a file's path, not {quoted(model)}.")
    if isinstance(model, str):
        models = built_in()
        if model in models:
            return from_text(models[model], model)
        if re.fullmatch(r"[\w -]*", model) and not os.path.isfile(model):
            raise unknown("model", model, [*models, *(path.name for path in Path().glob("*.toml"))])
    with located(os.fspath(model)):
        text, legacy = read_text(model, LARGEST_FILE)
    return from_text(recoded(text) if legacy else text, os.fspath(model))
