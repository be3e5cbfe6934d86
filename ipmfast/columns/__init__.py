"""Columns of numbers from delimited text, as people, spreadsheets and R save it.

`layout` finds the table in a file, `cells` reads one cell, `clock` checks a column of years or dates, and `sheet` puts
them together.
"""

import os

from ipmfast.columns.sheet import Sheet

__all__ = ["Sheet", "split_reference"]


def split_reference(text: str) -> tuple[str, str] | None:
    """The path and column of "rain.csv:column", or None if the text has no colon.

    No expression holds a colon, but paths and names may. So the cut is at the last colon that follows the name of a
    file that exists, or else at the last of all.
    """
    colons = [position for position, character in enumerate(text) if character == ":"]
    readings = [(text[:colon].strip(), text[colon + 1 :]) for colon in colons]
    for path, column in reversed(readings):
        if os.path.isfile(os.path.expanduser(path)):
            return path, column
    return readings[-1] if readings else None
