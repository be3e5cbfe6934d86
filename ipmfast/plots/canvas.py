"""Axes to draw on, and figures to files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from ipmfast.errors import InputError
from ipmfast.support.safe_writing import PendingFile, disk_errors

# One hue, so that only lightness and dashes tell lines apart.
INK = "#12355b"
MID = "#7fa6c9"
PALE = "#d5e2ee"
DASHES = ("-", "--", "-.", ":")

LONGEST_TITLE = 90  # characters
DOTS_PER_INCH = 130
PANELS_IN_A_ROW = 3
MOST_NAMED_CLASSES = 30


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


def name_classes(side: XAxis | YAxis, names: Sequence[str]) -> None:
    """Mark the classes 0, 1, ... with their names, if they have any and are few enough."""
    if 0 < len(names) <= MOST_NAMED_CLASSES:
        slant = {"rotation": 30, "horizontalalignment": "right"} if isinstance(side, XAxis) else {}
        side.set_ticks(range(len(names)), names, minor=False, parse_math=False, **slant)


def mark_classes(side: XAxis | YAxis, names: Sequence[str]) -> None:
    """By their names, or else at whole numbers."""
    side.set_major_locator(MaxNLocator("auto", integer=True))
    name_classes(side, names)


def keep_as_text(legend: Legend) -> None:
    """A $ in a user's name is not mathematics."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def subdivided(ax: Axes, count: int, advice: str, in_a_row: int = PANELS_IN_A_ROW) -> list[Axes]:
    """Panels that take the place of the axes, whose title goes above them. `advice` says how to ask for just one."""
    if count == 1:
        return [ax]
    place = ax.get_subplotspec()
    if place is None:
        raise InputError(f"these axes cannot be divided into panels; {advice}")
    figure = ax.figure
    columns = 2 if count == 4 else min(count, in_a_row)
    grid = place.subgridspec(math.ceil(count / columns), columns)
    if len(figure.axes) == 1:
        figure.suptitle(ax.get_title(), parse_math=False, fontsize="medium")
    ax.remove()
    return [figure.add_subplot(grid[index]) for index in range(count)]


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
