"""Axes to draw on, and figures to files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ipmfast.errors import InputError
from ipmfast.support.safe_writing import PendingFile, disk_errors

INK, MID, PALE = "#12355b", "#7fa6c9", "#d5e2ee"  # one hue, so that only lightness and dashes tell lines apart
DASHES = ("-", "--", "-.", ":")


def labelled(ax: Axes | None, x: str, y: str, title: str = "") -> Axes:
    """Users' names stay text: a $ in one is not mathematics."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title("".join(c if c.isprintable() else " " for c in title[:90]), parse_math=False, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextmanager
def saved_figure(path: Path, overwrite: bool, size: tuple[float, float] = (7, 4)) -> Iterator[Figure]:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg", "eps"):
        raise InputError(f"{path}: the name must end in .png, .pdf, .svg, .jpg or .eps.")
    with PendingFile(path, overwrite) as draft:
        figure = Figure(size, dpi=130, layout="constrained")
        yield figure
        with disk_errors(path):
            figure.savefig(draft.temporary, format=kind)
        draft.publish()
