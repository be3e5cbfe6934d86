"""The one place where users' text files are opened and decoded."""

import codecs
import os
from typing import NamedTuple

from ipmfast.errors import InputError
from ipmfast.support.memory import as_bytes
from ipmfast.support.validation import as_path

CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac_roman", "cp850")

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# By their first four bytes
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "an HDF5 file",
}

# UTF-16 with no mark shows by its zero bytes: one in each ASCII character, where other text has none.
_SAMPLE_BYTES = 200
_UTF16_ZERO_SHARE = 1 / 8

_BYTE_ORDER_MARK = "\ufeff"
_UNDECODED = "\ufffd"  # what a byte becomes if it cannot be decoded
_DOS_END_OF_FILE = "\x1a"


class FileText(NamedTuple):
    """A file's text. If its code page is unknown, it is decoded as Latin-1, which keeps every byte for `recoded`."""

    text: str
    unknown_code_page: bool


def read_text(path: str | os.PathLike[str], largest: int) -> FileText:
    """The text of a file of at most `largest` bytes, with plain line ends."""
    data = read_bytes(path, largest)
    if data[:4] in _BINARY_FORMATS:
        raise InputError(f"is {_BINARY_FORMATS[data[:4]]}, where a text file is needed; save it as text, such as CSV.")
    text, unknown_code_page = _decode(data)
    del data  # or a long file would be in memory three times
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"is not plain text: line {line} holds a zero byte.")
    for ending in ("\r\r\n", "\r\n", "\r"):
        if "\r" in text:  # far quicker than a search for the whole ending
            text = text.replace(ending, "\n")
    return FileText(text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE), unknown_code_page)


def recoded(text: str, code_page: str = CODE_PAGES[0]) -> str:
    """Text whose code page was unknown, read in this one."""
    return text.encode("latin-1").decode(code_page, errors="replace")


def read_bytes(path: str | os.PathLike[str], largest: int) -> bytes:
    """The contents of a file of at most `largest` bytes."""
    try:
        with as_path(path).open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        reason = error.strerror or "unknown fault"
        raise InputError(f"cannot be read: {reason.lower()}.") from None
    if len(data) > largest:
        raise InputError(f"is larger than the limit of {as_bytes(largest)}.")
    return data


def _likely_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) <= _UTF16_ZERO_SHARE * len(sample):
        return "utf-8"
    zeros_come_first = sample[0::2].count(0) > sample[1::2].count(0)
    return "utf-16-be" if zeros_come_first else "utf-16-le"


def _decode(data: bytes) -> FileText:
    encoding = _likely_encoding(data)
    try:
        return FileText(data.decode(encoding), unknown_code_page=False)
    except UnicodeError:
        text = data.decode(encoding, errors="replace")
    if encoding == "utf-8" and _accents_mostly_failed(text):
        return FileText(data.removeprefix(codecs.BOM_UTF8).decode("latin-1"), unknown_code_page=True)
    return FileText(text, unknown_code_page=False)


def _accents_mostly_failed(text: str) -> bool:
    """A few bad bytes among good accents do not make it a code page; half of what is not ASCII must be bad."""
    not_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return not_ascii <= 2 * text.count(_UNDECODED)
