"""Finding a model by a built-in name or a path."""

import os
import re
from importlib import resources
from pathlib import Path

from ipmfast.columns.workbook import is_workbook
from ipmfast.definition.definition import Definition
from ipmfast.definition.matrix_model import matrix_parts
from ipmfast.definition.model_file import LARGEST_FILE, from_toml
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.support.text_files import read_text, recoded

_BARE_NAME = re.compile(r"[\w -]*")  # with no folder and no extension, so probably not meant as a path
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_AS_IN_A_MODEL_FILE = re.compile(r"""^\s*(["']?format["']?\s*=|\[states)""", re.MULTILINE)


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


def holds_a_matrix(path: str) -> bool:
    """Whether a file is a table. A model file may have any name, so the name alone does not tell."""
    if not path.lower().endswith(_TABLE_SUFFIXES):
        return is_workbook(path)
    with located(path):
        return not _AS_IN_A_MODEL_FILE.search(read_text(path, LARGEST_FILE).text)


def find(model: str | os.PathLike[str]) -> Definition:
    """The built-in model of this name, or else the model or the matrix in this file."""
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
    if holds_a_matrix(origin):
        return Definition(matrix_parts({"A": Path(origin)}), origin=origin)
    with located(origin):
        text, unknown_code_page = read_text(model, LARGEST_FILE)
    if unknown_code_page:
        text = recoded(text)
    return from_text(text, origin)
