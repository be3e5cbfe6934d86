"""The papers' numbers beside ours."""

from __future__ import annotations

import textwrap
import tomllib
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from ipmfast.api.model import load

FECUNDITIES = {"small": (8, 3), "large": (40, 10)}  # mean and sd in Carter's experiment


@dataclass(frozen=True)
class Comparison:
    source: str
    what: str
    published: str
    ours: float
    agrees: bool
    reason: str


def carter_parameters(fecundity: str, count: int, seed: int = 1) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    phi = random.normal(*FECUNDITIES[fecundity], count)
    while (negative := phi < 0).any():
        phi[negative] = random.normal(*FECUNDITIES[fecundity], negative.sum())
    return {"phi": phi, **{key: random.random(count) for key in ("gamma", "sigma", "c1", "c2")}}


def _carter() -> dict[str, float]:
    found = {}
    for size in FECUNDITIES:
        parameters = carter_parameters(size, 10**6)
        for law in ("ricker", "beverton_holt"):
            sweep = load("three-stage", ricker=law == "ricker").discretize().sweep(**parameters)
            found[f"{law}_{size}"] = 100 * sweep.locally_stable.mean()
        found[f"extinct_{size}"] = 100 * sweep.declines_when_rare.mean()
    return found


def ours() -> dict[str, float]:
    def analysis(name: str, *mesh: Any, **parameters: float) -> Any:
        return load(name, **parameters).discretize(*mesh).analyze()

    thistle, power = analysis("thistle", 1000), analysis("thistle-power", 1000)
    printed, hesse = (
        analysis("veratrum", 30, "galerkin"),
        analysis("veratrum", 30, "galerkin", seed_intercept=2.01, seed_slope=1.68),
    )
    found = {
        **{"thistle_p": thistle.stability_radius, "thistle_g0": thistle.g_zero},
        **{"power_p": power.stability_radius, "power_y": power.equilibrium.y, "power_total": power.equilibrium.total},
        **{"linear_growth": analysis("thistle-linear", 1000).growth_rate, "veratrum_radius": printed.spectral_radius},
        **{"veratrum_y": printed.equilibrium.y, "veratrum_gain": printed.gain, "veratrum_tau": printed.tau},
        **{"veratrum_gain_hesse": hesse.gain, "veratrum_p_hesse": hesse.stability_radius},
        **{"refuge_p": analysis("refuge").stability_radius, "dormancy_tau": analysis("dormancy").tau},
    }
    for suffix, shift in (("", 0), ("_printed", 2)):
        system = load("thistle", delta=1, competition_shift=shift).discretize(1000)
        found[f"competition_radius{suffix}"] = system.analyze().competition_radius
        found[f"competition_threshold{suffix}"] = system.threshold(
            "delta", (1, 100), "competition_radius", "stability_radius"
        )
    return found | _carter()


def comparisons() -> list[Comparison]:
    published = tomllib.loads(resources.files("ipmfast.data").joinpath("published.toml").read_text(encoding="utf-8"))
    found, rows = ours(), []
    for key, entry in published.items():
        within = entry.get("within", 0.999 * 10.0 ** -len(entry["value"].partition(".")[2]))
        agrees = bool(abs(found[key] - float(entry["value"])) <= within)
        reason = "" if agrees else entry.get("reason", "No reason is known.")
        rows.append(Comparison(entry["source"], entry["what"], entry["value"], float(found[key]), agrees, reason))
    return rows


def table(rows: list[Comparison]) -> str:
    lines, source = [f"{'':60}{'published':>10}{'ours':>12}"], ""
    for row, following in zip(rows, [*rows[1:], None], strict=True):
        lines += [row.source] * (row.source != source)
        source = row.source
        lines.append(f"  {row.what:58}{row.published:>10}{row.ours:>12.7g}  {'agrees' if row.agrees else 'differs'}")
        if row.reason and not (following and following.reason == row.reason):
            lines.append(textwrap.fill(row.reason, 100, initial_indent=" " * 6, subsequent_indent=" " * 6))
    return "\n".join(lines)
