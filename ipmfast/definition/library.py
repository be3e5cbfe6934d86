"""Finding a model by a built-in name or a path."""

import os
import re
from importlib import resources
from pathlib import Path

from ipmfast.definition.definition import Definition
from ipmfast.definition.model_file import LARGEST_FILE, from_toml
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.support.text_files import read_text, recoded

_BARE_NAME = re.compile(r"[\w -]*")  # with no folder and no extension, so probably not meant as a path


def built_in() -> dict[str, str]:
    """The text of each built-in model, in the order of their names."""
    texts = {}
    for file in resources.files("ipmfast.data").joinpath("built_in").iterdir():
        if file.name.endswith(".toml"):
            texts[file.name.removesuffix(".toml")] = file.read_text(encoding="utf-8")
    return dict(sorted(texts.items()))


def from_text(text: str, origin: str) -> Definition:
    """The model in the text of a file. Messages call it `origin`, which also names a model that has no name."""
    with located(origin):
        parts = from_toml(text)
    parts.setdefault("name", Path(origin).stem)
    return Definition(parts, text, origin)


def find(model: str | os.PathLike[str]) -> Definition:
    """The built-in model of this name, or else the model in this file."""
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a model is a built-in name or a file's path, not {quoted(model)}.")
    if isinstance(model, str):
        texts = built_in()
        if model in texts:
            return from_text(texts[model], model)
        if _BARE_NAME.fullmatch(model) and not os.path.isfile(model):
            files_here = [path.name for path in Path().glob("*.toml")]
            raise unknown("model", model, [*texts, *files_here])
    origin = os.fspath(model)
    with located(origin):
        text, unknown_code_page = read_text(model, LARGEST_FILE)
    if unknown_code_page:
        text = recoded(text)
    return from_text(text, origin)
