"""Axes to draw on, and figures to files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ipmfast.errors import InputError
from ipmfast.support.safe_writing import PendingFile, disk_errors

# One hue, so that only lightness and dashes tell lines apart.
INK = "#12355b"
MID = "#7fa6c9"
PALE = "#d5e2ee"
DASHES = ("-", "--", "-.", ":")

LONGEST_TITLE = 90  # characters
DOTS_PER_INCH = 130


def labelled(ax: Axes | None, x: str, y: str, title: str = "") -> Axes:
    """The given axes, or those of a new figure, with their labels and title set.

    Users' names stay text: a $ in one is not mathematics.
    """
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    printable_title = "".join(character if character.isprintable() else " " for character in title[:LONGEST_TITLE])
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(printable_title, parse_math=False, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextmanager
def saved_figure(path: Path, overwrite: bool, size: tuple[float, float] = (7, 4)) -> Iterator[Figure]:
    """A figure to draw on, of `size` in inches. It is saved to `path` if the block ends without an error."""
    file_format = path.suffix.lower().lstrip(".")
    if file_format not in ("png", "pdf", "svg", "jpg", "eps"):
        raise InputError(f"{path}: the name must end in .png, .pdf, .svg, .jpg or .eps.")
    with PendingFile(path, overwrite) as pending:
        figure = Figure(size, dpi=DOTS_PER_INCH, layout="constrained")
        yield figure
        with disk_errors(path):
            figure.savefig(pending.temporary, format=file_format)
        pending.publish()
