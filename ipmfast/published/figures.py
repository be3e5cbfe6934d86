"""The papers' figures, drawn again. Each caption states what we chose where the paper gives no value."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ipmfast.api.model import load
from ipmfast.api.system import System
from ipmfast.plots.canvas import DASHES, INK, labelled, saved_figure
from ipmfast.support.safe_writing import check_target, disk_errors

Panels = Sequence[Axes]

_DISTANCE_LABEL = "L1 distance from equilibrium"
_THIN_LINE = 0.8  # points
_CAPTION_CHARACTERS_PER_INCH = 13


@dataclass(frozen=True)
class PublishedFigure:
    """How to draw one figure. `draw` is given the axes of its panels, row by row."""

    draw: Callable[[Panels], None]
    caption: str
    rows: int = 1
    columns: int = 1


def draw_all(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Draw each of FIGURES into the folder, and yield its path. None is drawn unless all may be written."""
    with disk_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{name}.png" for name in FIGURES}
    for path in paths.values():
        check_target(path, overwrite)
    for name, path in paths.items():
        _save(FIGURES[name], path, overwrite)
        yield path


def _save(published: PublishedFigure, path: Path, overwrite: bool) -> None:
    width = 3 + 3 * published.columns  # inches
    height = 1.5 + 2.5 * published.rows
    with saved_figure(path, overwrite, (width, height)) as figure:
        grid = figure.subplots(published.rows, published.columns, squeeze=False)
        published.draw(list(grid.flat))
        caption = textwrap.fill(published.caption, _CAPTION_CHARACTERS_PER_INCH * width)
        figure.suptitle(caption, fontsize="medium")


def _draw_totals(ax: Axes, system: System, steps: int, starts: Sequence[str | None], title: str = "") -> None:
    """The total population from each start, with the equilibrium dashed. None is the model's own start."""
    labelled(ax, "time", "total", title)
    for start in starts:
        run = system.simulate(steps, start=start)
        ax.plot(run.total, color=INK, linewidth=_THIN_LINE)
    equilibrium = system.analyze().equilibrium
    assert equilibrium is not None
    ax.axhline(equilibrium.total, color="black", linestyle="--", linewidth=_THIN_LINE)


# The Platte thistle: Eager 2016, and Rebarber et al. 2012


def _starts_of_recruits(counts: Iterable[int]) -> list[str]:
    return [f"{count} * recruit_size" for count in counts]


def _draw_size_distribution(ax: Axes, model: str) -> None:
    """The sizes of thistles at the equilibrium, scaled to a total of 1."""
    system = load(model).discretize(500)
    equilibrium = system.analyze().equilibrium
    assert equilibrium is not None
    labelled(ax, "log root-crown diameter", "density")
    ax.plot(system.sizes, equilibrium.density["plants"] / equilibrium.total, color=INK)


def _eager_1(panels: Panels) -> None:
    system = load("thistle", competition_shift=0).discretize(100)
    sweep = system.sweep(delta=np.linspace(0, 100, 101))
    sweep.plot("jacobian_radius", ax=panels[0])


def _eager_2(panels: Panels) -> None:
    _draw_size_distribution(panels[0], "thistle")


def _eager_3(panels: Panels) -> None:
    starts = _starts_of_recruits(range(50, 501, 50))
    for ax, delta in zip(panels, (1, 25, 50, 100), strict=True):
        system = load("thistle", delta=delta, competition_shift=0).discretize(100)
        _draw_totals(ax, system, steps=40, starts=starts, title=f"delta = {delta}")


def _rebarber_2(panels: Panels) -> None:
    _draw_size_distribution(panels[0], "thistle-power")


def _rebarber_3(panels: Panels) -> None:
    system = load("thistle-power").discretize(100)
    starts = _starts_of_recruits([100, 1000, 3000, 7000, 12000])
    _draw_totals(panels[0], system, steps=60, starts=starts)


# The refuge model and Veratrum: Franco et al. 2019


def _draw_refuge(panels: Panels, forcing: Mapping[str, str]) -> None:
    """From two starts, the total in one panel and the distance from the equilibrium in the other."""
    totals, distances = panels
    labelled(totals, "time", "total")
    labelled(distances, "time", _DISTANCE_LABEL)
    system = load("refuge").discretize()
    starts = ([1, 0], [0, 2])
    for dashes, start in zip(DASHES, starts, strict=False):
        run = system.simulate(40, forcing, start=start, state_every=1, seed=1)
        totals.plot(run.total, dashes, color=INK, label=f"start {start}")
        distances.plot(system.analyze().distance(run), dashes, color=INK)
    totals.legend(frameon=False)


def _franco_2(panels: Panels) -> None:
    _draw_refuge(panels, {"u": "uniform(0.9, 1.1)", "v": "uniform(0, 0.2)", "v_refuge": "uniform(0, 0.2)"})


def _franco_3(panels: Panels) -> None:
    _draw_refuge(panels, {"u": "1 + (-0.8)^t", "v": "0.2 * 0.7^t", "v_refuge": "0.2 * 0.7^t"})


def _random_start(system: System, total: float, seed: int) -> NDArray[np.float64]:
    """Densities that share out the total at random among the cells."""
    shares = np.random.default_rng(seed).random(len(system.weights))
    return total * shares / shares.sum() / system.weights


def _draw_veratrum(ax: Axes, k: int, forcing: Mapping[str, str], start: float | str, label: str, u: float = 1) -> None:
    """The distance of one run from the equilibrium at `u`.

    k counts the curves of a figure from 1, and sets the seed and the dashes. A number for `start` is the total of a
    random one.
    """
    system = load("veratrum").discretize(30, "galerkin")
    first_state = start if isinstance(start, str) else _random_start(system, start, seed=k)
    run = system.simulate(100, forcing, start=first_state, state_every=1, seed=k)
    labelled(ax, "time", _DISTANCE_LABEL)
    ax.plot(system.analyze(u=u).distance(run), DASHES[k - 1], color=INK, label=label)
    ax.legend(frameon=False)


def _franco_5(panels: Panels) -> None:
    for k, total in enumerate((5, 25, 50), 1):
        _draw_veratrum(panels[0], k, forcing={}, start=total, label=f"total {total}")


def _franco_6(panels: Panels) -> None:
    starts: list[float | str] = [0, "equilibrium"]
    for ax, start in zip(panels, starts, strict=True):
        for k in (1, 2, 3):
            forcing = {"v": f"{4 * k} + uniform(0, 0.1)"}
            _draw_veratrum(ax, k, forcing, start, label=f"k = {k}")


def _franco_7(panels: Panels) -> None:
    starts: list[float | str] = ["equilibrium", 10, 30]
    for k, start in enumerate(starts, 1):
        forcing = {"u": f"{k / 2} * (1 + 0.8 * sin(t))"}
        _draw_veratrum(panels[k - 1], k, forcing, start, label=f"k = {k}")


def _franco_8(panels: Panels) -> None:
    ripples = ["0", "(-0.8)^t * cos(t)", "0.9^t"]
    for k, ripple in enumerate(ripples, 1):
        forcing = {"u": f"0.8 * (1 + {ripple})", "v": f"{k} * uniform(0, 1) * 0.9^t"}
        _draw_veratrum(panels[k - 1], k, forcing, "equilibrium", label=f"k = {k}", u=0.8)


# The three-stage model: Carter & Predescu 2010


def _title(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:g}" for name, value in parameters.items())


def _draw_beverton_holt_totals(panels: Panels, cases: Sequence[Mapping[str, float]]) -> None:
    """In each panel, the total under one set of parameters."""
    for ax, parameters in zip(panels, cases, strict=True):
        system = load("three-stage", ricker=0, c1=0, **parameters).discretize()
        _draw_totals(ax, system, steps=100, starts=[None], title=_title(parameters))


def _carter_1(panels: Panels) -> None:
    cases: list[dict[str, float]] = [
        {"phi": 2.2, "gamma": 0.5, "sigma": 0.5, "c2": 0},
        {"phi": 0.7, "gamma": 0.7, "sigma": 0.75, "c2": 0},
        {"phi": 0.45, "gamma": 0.9, "sigma": 0.8, "c2": 0},
        {"phi": 3, "gamma": 0.3, "sigma": 0.9, "c2": 0},
    ]
    _draw_beverton_holt_totals(panels, cases)


def _carter_2(panels: Panels) -> None:
    cases: list[dict[str, float]] = [
        {"phi": 8, "gamma": 0.5, "sigma": 0.5, "c2": 0.3},
        {"phi": 12, "gamma": 0.9, "sigma": 0.2, "c2": 0.7},
        {"phi": 40, "gamma": 0.3, "sigma": 0.1, "c2": 0.2},
        {"phi": 5, "gamma": 0.7, "sigma": 0.8, "c2": 0.1},
    ]
    _draw_beverton_holt_totals(panels, cases)


def _draw_bifurcation(ax: Axes, largest_phi: float, ricker: int, **parameters: float) -> None:
    system = load("three-stage", ricker=ricker, **parameters).discretize()
    diagram = system.bifurcation("phi", np.linspace(0, largest_phi, 700), burn_in=100, keep=70)
    diagram.plot(ax=ax)
    labelled(ax, "phi", "total in steps 101 to 170", _title(parameters))


def _carter_3(panels: Panels) -> None:
    _draw_bifurcation(panels[0], largest_phi=400, ricker=1, gamma=0.6, sigma=0.3, c1=0.3, c2=0.3)


def _carter_4(panels: Panels) -> None:
    _draw_bifurcation(panels[0], largest_phi=100, ricker=0, gamma=0.4, sigma=0.1, c1=0.9, c2=0.05)
    _draw_bifurcation(panels[1], largest_phi=100, ricker=0, gamma=0.4, sigma=0.05, c1=0.02, c2=0.9)


# Each figure, under the name of its file.
FIGURES = {
    "eager-1": PublishedFigure(_eager_1, "Eager 2016, figure 1, with D = delta x."),
    "eager-2": PublishedFigure(_eager_2, "Eager 2016, figure 2: the equilibrium size distribution, scaled to 1."),
    "eager-3": PublishedFigure(
        _eager_3,
        "Eager 2016, figure 3, with D = delta x, from 50 to 500 recruits. Dashed: the equilibrium.",
        rows=2,
        columns=2,
    ),
    "rebarber-4.2": PublishedFigure(
        _rebarber_2, "Rebarber et al. 2012, figure 4.2: the limiting size distribution under the power law."
    ),
    "rebarber-4.3": PublishedFigure(
        _rebarber_3, "Rebarber et al. 2012, figure 4.3. Our starts: 100, 1000, 3000, 7000 and 12000 recruits."
    ),
    "franco-2": PublishedFigure(
        _franco_2, "Franco et al. 2019, figure 2. Our draws: u uniform on 0.9 to 1.1, each v on 0 to 0.2.", columns=2
    ),
    "franco-3": PublishedFigure(_franco_3, "Franco et al. 2019, figure 3: the convergent forcing (6.8).", columns=2),
    "franco-5": PublishedFigure(
        _franco_5,
        "Franco et al. 2019, figure 5, with the printed seed function. Our starts are random, with these totals.",
    ),
    "franco-6": PublishedFigure(
        _franco_6,
        "Franco et al. 2019, figure 6: v = 4k, from 0 and from the equilibrium. Our noise: uniform on 0 to 0.1.",
        columns=2,
    ),
    "franco-7": PublishedFigure(
        _franco_7,
        "Franco et al. 2019, figure 7: u = k (1 + 0.8 sin t) / 2. Our random starts total 10 and 30.",
        columns=3,
    ),
    "franco-8": PublishedFigure(
        _franco_8,
        "Franco et al. 2019, figure 8: the forcing (6.28), and the distance from the limit x*/0.8.",
        columns=3,
    ),
    "carter-1": PublishedFigure(
        _carter_1,
        "Carter & Predescu 2010, figure 1. Our four models meet Theorem 5.1. Dashed: the equilibrium.",
        rows=2,
        columns=2,
    ),
    "carter-2": PublishedFigure(
        _carter_2,
        "Carter & Predescu 2010, figure 2. Our four models meet Theorem 5.2. Dashed: the equilibrium.",
        rows=2,
        columns=2,
    ),
    "carter-3": PublishedFigure(
        _carter_3, "Carter & Predescu 2010, figure 3: Ricker, from (10, 20, 30). The parameters are ours."
    ),
    "carter-4": PublishedFigure(
        _carter_4,
        "Carter & Predescu 2010, figure 4: Beverton-Holt, from (10, 20, 30). The parameters are ours.",
        columns=2,
    ),
}
