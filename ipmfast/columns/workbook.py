"""The sheets of an Excel workbook as CSV text, so that they are read by the same rules as any other table."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing

from ipmfast.errors import InputError
from ipmfast.support.text_files import read_bytes

_LARGEST_WORKBOOK = 50_000_000  # bytes; a workbook is compressed about tenfold


def is_workbook(path: str) -> bool:
    """Whether the file's name is that of a workbook which can be read."""
    return path.lower().endswith((".xlsx", ".xlsm"))


def sheets_as_text(path: str) -> dict[str, str]:
    """The text of each sheet, by its name. A line's number is that of its row."""
    data = read_bytes(path, _LARGEST_WORKBOOK)
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            'is a workbook, which needs openpyxl; type "pip install openpyxl", or save the sheet as CSV.'
        ) from None
    texts = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which hold no values
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs record too few rows
                    texts[sheet.title] = _as_csv(sheet.iter_rows(values_only=True))
    except MemoryError:
        raise
    except Exception as error:  # a damaged workbook may fail in the zip, the XML or the cells, each in its own way
        raise InputError("is a workbook that cannot be opened; save it again, as .xlsx or as CSV.") from error
    return texts


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = ["" if value is None else " ".join(str(value).split()) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cell.removesuffix(" 00:00:00") for cell in cells)
    return text.getvalue()
