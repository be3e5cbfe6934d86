"""The work of `ipmfast plot`, which draws a run or a model."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import ipmfast
from ipmfast.cli.loading import load_system
from ipmfast.cli.values import read_ranges
from ipmfast.errors import InputError, quoted
from ipmfast.plots.canvas import saved_figure

_BIFURCATION_VALUES = 400  # of the parameter, along the horizontal axis
_HDF5_SIGNATURE = b"\x89HDF"


def draw(options: Namespace) -> Path:
    """Returns the path of the figure."""
    _check_plot_options(options)
    output = _plot_path(options)
    with saved_figure(output, options.overwrite) as figure:
        ax = figure.subplots()
        if options.range:
            _draw_bifurcation(options, ax)
        else:
            ax = _draw_run_or_model(options, ax)
        if options.log:
            for panel in figure.axes if options.kind == "rates" else [ax]:
                panel.set_yscale("log")
    return output


def _is_run_file(name: str) -> bool:
    """Whether the file is HDF5, by its first bytes or else by its name."""
    with suppress(OSError), open(name, "rb") as file:
        if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            return True
    return name.lower().endswith((".h5", ".hdf5"))


def _check_plot_options(options: Namespace) -> None:
    is_run = _is_run_file(options.model)
    if is_run and (options.set or options.mesh or options.rule):
        raise InputError("--set, --mesh and --rule are for a model; a run is drawn as it was made.")
    is_bifurcation = options.kind == "bifurcation"
    has_range = bool(options.range)
    if is_bifurcation != has_range or (has_range and is_run):
        raise InputError("a bifurcation diagram takes a model, --kind bifurcation and --range NAME=LOW,HIGH.")


def _plot_path(options: Namespace) -> Path:
    if options.output:
        return Path(options.output)
    stem = Path(options.model).stem
    if options.kind:
        return Path(f"{stem}-{options.kind}.png")
    return Path(f"{stem}.png")


def _draw_bifurcation(options: Namespace, ax: Axes) -> None:
    parameter, ends = read_ranges([options.range]).popitem()
    if np.shape(ends) != (2,):
        raise InputError(f"--range takes NAME=LOW,HIGH, not {quoted(options.range)}.")
    low, high = np.asarray(ends)
    system = load_system(options)
    system.bifurcation(parameter, np.linspace(low, high, _BIFURCATION_VALUES)).plot(ax=ax)


def _draw_run_or_model(options: Namespace, ax: Axes) -> Axes:
    """Returns the first panel, if panels have taken the place of the axes."""
    is_run = _is_run_file(options.model)
    subject = ipmfast.open(options.model) if is_run else load_system(options).analyze()
    if options.kind:
        return subject.plot(options.kind, name=options.name, ax=ax)
    return subject.plot(name=options.name, ax=ax)  # a run and a model each have their own default kind
