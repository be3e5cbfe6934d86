"""The one place where users' text files are opened and decoded."""

import codecs
import os

from ipmfast.errors import InputError
from ipmfast.support.memory import as_bytes
from ipmfast.support.validation import as_path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {b"PK\x03\x04": "a workbook or zip file", b"\xd0\xcf\x11\xe0": "a workbook", b"\x89HDF": "an HDF5 file"}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac_roman", "cp850")


def read_text(path: str | os.PathLike[str], largest: int) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page is unknown.

    Such text is decoded as Latin-1, which keeps every byte for `recoded` to read another way.
    """
    try:
        with as_path(path).open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {(error.strerror or 'unknown fault').lower()}.") from None
    if len(data) > largest:
        raise InputError(f"is larger than the limit of {as_bytes(largest)}.")
    if data[:4] in _BINARY:
        raise InputError(f"is {_BINARY[data[:4]]}, where a text file is needed.")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 8 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text, legacy = data.decode(encoding), False
    except UnicodeError:
        text = data.decode(encoding, errors="replace")
        stray = text.count("\ufffd")  # a few bad bytes among good accents do not make it a code page
        legacy = encoding == "utf-8" and len(text) - len(text.encode("ascii", "ignore")) <= 2 * stray
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1") if legacy else text
    if "\0" in text:
        raise InputError(f"is not plain text: line {text.count(chr(10), 0, text.index(chr(0))) + 1} holds a zero byte.")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), legacy


def recoded(text: str, code_page: str = CODE_PAGES[0]) -> str:
    return text.encode("latin-1").decode(code_page, errors="replace")
