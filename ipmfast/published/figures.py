"""The papers' figures, drawn again. Each caption states what we chose where the paper gives no value."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ipmfast.api.model import load
from ipmfast.api.system import System
from ipmfast.plots.canvas import DASHES, INK, labelled, saved_figure
from ipmfast.support.safe_writing import check_target, disk_errors

Panels = Sequence[Axes]
FIGURES: dict[str, tuple[Callable[[Panels], None], tuple[int, int], str]] = {}
_DISTANCE = "L1 distance from equilibrium"


def _figure(name: str, caption: str, grid: tuple[int, int] = (1, 1)) -> Callable[[Callable[[Panels], None]], None]:
    return lambda draw: FIGURES.update({name: (draw, grid, caption)})


def _totals(ax: Axes, system: System, steps: int, starts: Sequence[Any], title: str = "") -> None:
    labelled(ax, "time", "total", title)
    for start in starts:
        ax.plot(system.simulate(steps, start=start).total, color=INK, linewidth=0.8)
    equilibrium = system.analyze().equilibrium
    assert equilibrium is not None
    ax.axhline(equilibrium.total, color="black", linestyle="--", linewidth=0.8)


def _shares(ax: Axes, name: str) -> None:
    system = load(name).discretize(500)
    equilibrium = system.analyze().equilibrium
    assert equilibrium is not None
    labelled(ax, "log root-crown diameter", "density").plot(
        system.sizes, equilibrium.density["plants"] / equilibrium.total, color=INK
    )


@_figure("eager-1", "Eager 2016, figure 1, with D = delta x.")
def _eager_1(panels: Panels) -> None:
    load("thistle", competition_shift=0).discretize(100).sweep(delta=np.linspace(0, 100, 101)).plot(
        "jacobian_radius", ax=panels[0]
    )


@_figure("eager-2", "Eager 2016, figure 2: the equilibrium size distribution, scaled to 1.")
def _eager_2(panels: Panels) -> None:
    _shares(panels[0], "thistle")


@_figure("eager-3", "Eager 2016, figure 3, with D = delta x, from 50 to 500 recruits. Dashed: the equilibrium.", (2, 2))
def _eager_3(panels: Panels) -> None:
    for ax, delta in zip(panels, (1, 25, 50, 100), strict=True):
        system = load("thistle", delta=delta, competition_shift=0).discretize(100)
        _totals(ax, system, 40, [f"{count} * recruit_size" for count in range(50, 501, 50)], f"delta = {delta}")


@_figure("rebarber-4.2", "Rebarber et al. 2012, figure 4.2: the limiting size distribution under the power law.")
def _rebarber_2(panels: Panels) -> None:
    _shares(panels[0], "thistle-power")


@_figure("rebarber-4.3", "Rebarber et al. 2012, figure 4.3. Our starts: 100, 1000, 3000, 7000 and 12000 recruits.")
def _rebarber_3(panels: Panels) -> None:
    _totals(
        panels[0],
        load("thistle-power").discretize(100),
        60,
        [f"{count} * recruit_size" for count in (100, 1000, 3000, 7000, 12000)],
    )


def _refuge(panels: Panels, forcing: dict[str, str]) -> None:
    system = load("refuge").discretize()
    for dashes, start in zip(DASHES, ([1, 0], [0, 2]), strict=False):
        run = system.simulate(40, forcing, start=start, state_every=1, seed=1)
        labelled(panels[0], "time", "total").plot(run.total, dashes, color=INK, label=f"start {start}")
        labelled(panels[1], "time", _DISTANCE).plot(system.analyze().distance(run), dashes, color=INK)
    panels[0].legend(frameon=False)


@_figure("franco-2", "Franco et al. 2019, figure 2. Our draws: u uniform on 0.9 to 1.1, each v on 0 to 0.2.", (1, 2))
def _franco_2(panels: Panels) -> None:
    _refuge(panels, {"u": "uniform(0.9, 1.1)", "v": "uniform(0, 0.2)", "v_refuge": "uniform(0, 0.2)"})


@_figure("franco-3", "Franco et al. 2019, figure 3: the convergent forcing (6.8).", (1, 2))
def _franco_3(panels: Panels) -> None:
    _refuge(panels, {"u": "1 + (-0.8)^t", "v": "0.2 * 0.7^t", "v_refuge": "0.2 * 0.7^t"})


def _veratrum(ax: Axes, k: int, forcing: dict[str, str], start: float | str, label: str, u: float = 1) -> None:
    """A number for `start` is the total of a random one."""
    system, shares = load("veratrum").discretize(30, "galerkin"), np.random.default_rng(k).random(32)
    given = start if isinstance(start, str) else start * shares / shares.sum() / system.weights
    run = system.simulate(100, forcing, start=given, state_every=1, seed=k)
    labelled(ax, "time", _DISTANCE).plot(system.analyze(u=u).distance(run), DASHES[k - 1], color=INK, label=label)
    ax.legend(frameon=False)


@_figure(
    "franco-5",
    "Franco et al. 2019, figure 5, with the printed seed function. Our starts are random, with these totals.",
)
def _franco_5(panels: Panels) -> None:
    for k, total in enumerate((5, 25, 50), 1):
        _veratrum(panels[0], k, {}, total, f"total {total}")


@_figure(
    "franco-6",
    "Franco et al. 2019, figure 6: v = 4k, from 0 and from the equilibrium. Our noise: uniform on 0 to 0.1.",
    (1, 2),
)
def _franco_6(panels: Panels) -> None:
    starts: tuple[float | str, ...] = (0, "equilibrium")
    for ax, start in zip(panels, starts, strict=True):
        for k in (1, 2, 3):
            _veratrum(ax, k, {"v": f"{4 * k} + uniform(0, 0.1)"}, start, f"k = {k}")


@_figure(
    "franco-7", "Franco et al. 2019, figure 7: u = k (1 + 0.8 sin t) / 2. Our random starts total 10 and 30.", (1, 3)
)
def _franco_7(panels: Panels) -> None:
    starts: tuple[float | str, ...] = ("equilibrium", 10, 30)
    for k, (ax, start) in enumerate(zip(panels, starts, strict=True), 1):
        _veratrum(ax, k, {"u": f"{k / 2} * (1 + 0.8 * sin(t))"}, start, f"k = {k}")


@_figure(
    "franco-8", "Franco et al. 2019, figure 8: the forcing (6.28), and the distance from the limit x*/0.8.", (1, 3)
)
def _franco_8(panels: Panels) -> None:
    for k, (ax, ripple) in enumerate(zip(panels, ("0", "(-0.8)^t * cos(t)", "0.9^t"), strict=True), 1):
        _veratrum(
            ax, k, {"u": f"0.8 * (1 + {ripple})", "v": f"{k} * uniform(0, 1) * 0.9^t"}, "equilibrium", f"k = {k}", 0.8
        )


def _named(parameters: dict[str, float]) -> str:
    return ", ".join(f"{key} {value:g}" for key, value in parameters.items())


def _rational(panels: Panels, *cases: tuple[float, float, float, float]) -> None:
    for ax, case in zip(panels, cases, strict=True):
        parameters = dict(zip(("phi", "gamma", "sigma", "c2"), case, strict=True))
        _totals(ax, load("three-stage", ricker=0, c1=0, **parameters).discretize(), 100, [None], _named(parameters))


@_figure(
    "carter-1", "Carter & Predescu 2010, figure 1. Our four models meet Theorem 5.1. Dashed: the equilibrium.", (2, 2)
)
def _carter_1(panels: Panels) -> None:
    _rational(panels, (2.2, 0.5, 0.5, 0), (0.7, 0.7, 0.75, 0), (0.45, 0.9, 0.8, 0), (3, 0.3, 0.9, 0))


@_figure(
    "carter-2", "Carter & Predescu 2010, figure 2. Our four models meet Theorem 5.2. Dashed: the equilibrium.", (2, 2)
)
def _carter_2(panels: Panels) -> None:
    _rational(panels, (8, 0.5, 0.5, 0.3), (12, 0.9, 0.2, 0.7), (40, 0.3, 0.1, 0.2), (5, 0.7, 0.8, 0.1))


def _diagram(ax: Axes, most: float, **parameters: float) -> None:
    system = load("three-stage", **parameters).discretize()
    system.bifurcation("phi", np.linspace(0, most, 700), burn_in=100, keep=70).plot(ax=ax)
    labelled(
        ax,
        "phi",
        "total in steps 101 to 170",
        _named({key: value for key, value in parameters.items() if key != "ricker"}),
    )


@_figure("carter-3", "Carter & Predescu 2010, figure 3: Ricker, from (10, 20, 30). The parameters are ours.")
def _carter_3(panels: Panels) -> None:
    _diagram(panels[0], 400, ricker=1, gamma=0.6, sigma=0.3, c1=0.3, c2=0.3)


@_figure(
    "carter-4", "Carter & Predescu 2010, figure 4: Beverton-Holt, from (10, 20, 30). The parameters are ours.", (1, 2)
)
def _carter_4(panels: Panels) -> None:
    _diagram(panels[0], 100, ricker=0, gamma=0.4, sigma=0.1, c1=0.9, c2=0.05)
    _diagram(panels[1], 100, ricker=0, gamma=0.4, sigma=0.05, c1=0.02, c2=0.9)


def draw_all(folder: Path, overwrite: bool) -> Iterator[Path]:
    with disk_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for name in FIGURES:
        check_target(folder / f"{name}.png", overwrite)
    for name, (draw, (rows, columns), caption) in FIGURES.items():
        width = 3 + 3 * columns
        with saved_figure(folder / f"{name}.png", overwrite, (width, 1.5 + 2.5 * rows)) as figure:
            draw(list(figure.subplots(rows, columns, squeeze=False).flat))
            figure.suptitle(textwrap.fill(caption, 13 * width), fontsize="medium")
        yield folder / f"{name}.png"
