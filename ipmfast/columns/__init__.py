"""Columns of numbers from delimited text, as people, spreadsheets and R save it."""

import os

from ipmfast.columns.sheet import Sheet

__all__ = ["Sheet", "split_reference"]


def split_reference(text: str) -> tuple[str, str] | None:
    """The path and column of "rain.csv:column", or None. No expression holds a colon, but paths and names may."""
    cuts = [i for i, character in enumerate(text) if character == ":"]
    for i in reversed(cuts):
        if os.path.isfile(os.path.expanduser(text[:i].strip())):
            return text[:i].strip(), text[i + 1 :]
    return (text[: cuts[-1]].strip(), text[cuts[-1] + 1 :]) if cuts else None
