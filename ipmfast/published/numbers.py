"""The papers' numbers beside ours. Theirs are in data/published.toml, under the keys that are used here."""

from __future__ import annotations

import textwrap
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from ipmfast.api.model import load


class _Normal(NamedTuple):
    mean: float
    sd: float


# Carter and Predescu's experiment draws the fecundity of each model from one of these.
_FECUNDITIES = {"small": _Normal(mean=8, sd=3), "large": _Normal(mean=40, sd=10)}
_CARTER_MODELS = 10**6

_THISTLE_MESH = 1000
_VERATRUM_MESH = 30

# Ours agrees if it is less than one unit of the last printed digit away, whether the paper rounded or cut it off.
_UNITS_OF_LAST_DIGIT = 0.999

_REASON_WIDTH = 100
_REASON_INDENT = " " * 6

_Numbers = dict[str, float | None]  # an analysis gives None for what does not apply to its model


class _PublishedNumber(TypedDict):
    """One entry of published.toml. The value is text, which keeps the count of printed digits."""

    source: str
    what: str
    value: str
    within: NotRequired[float]
    reason: NotRequired[str]


@dataclass(frozen=True)
class Comparison:
    """One number as a paper prints it and as we compute it, with the reason if the two differ."""

    source: str
    what: str
    published: str
    ours: float
    agrees: bool
    reason: str


def comparisons() -> list[Comparison]:
    """Recompute every published number."""
    text = resources.files("ipmfast.data").joinpath("published.toml").read_text(encoding="utf-8")
    published = tomllib.loads(text)
    ours = _thistle_numbers() | _veratrum_numbers() | _matrix_numbers() | _competition_numbers() | _carter_numbers()
    rows = []
    for key, entry in published.items():
        value = ours[key]
        assert value is not None
        rows.append(_compare(entry, float(value)))
    return rows


def comparison_table(rows: Sequence[Comparison]) -> str:
    """The comparisons as text, under their papers. A reason that several rows share follows the last of them."""
    lines = [f"{'':60}{'published':>10}{'ours':>12}"]
    source = ""
    for i, row in enumerate(rows):
        if row.source != source:
            source = row.source
            lines.append(source)
        verdict = "agrees" if row.agrees else "differs"
        lines.append(f"  {row.what:58}{row.published:>10}{row.ours:>12.7g}  {verdict}")
        next_has_same_reason = i + 1 < len(rows) and rows[i + 1].reason == row.reason
        if row.reason and not next_has_same_reason:
            lines.append(
                textwrap.fill(
                    row.reason, _REASON_WIDTH, initial_indent=_REASON_INDENT, subsequent_indent=_REASON_INDENT
                )
            )
    return "\n".join(lines)


def carter_parameters(fecundity: str, count: int, seed: int = 1) -> dict[str, NDArray[np.float64]]:
    """Parameters for `count` three-stage models, drawn as in Carter and Predescu's experiment.

    `fecundity` is "small" or "large". A negative fecundity is drawn again; the other parameters are uniform on 0 to 1.
    """
    random = np.random.default_rng(seed)
    mean, sd = _FECUNDITIES[fecundity]
    phi = random.normal(mean, sd, count)
    while np.any(phi < 0):
        negative = phi < 0
        phi[negative] = random.normal(mean, sd, negative.sum())
    parameters = {"phi": phi}
    for name in ("gamma", "sigma", "c1", "c2"):
        parameters[name] = random.random(count)
    return parameters


def _compare(entry: _PublishedNumber, ours: float) -> Comparison:
    decimals = len(entry["value"].partition(".")[2])
    tolerance = entry.get("within", _UNITS_OF_LAST_DIGIT * 10.0**-decimals)
    agrees = abs(ours - float(entry["value"])) <= tolerance
    return Comparison(
        source=entry["source"],
        what=entry["what"],
        published=entry["value"],
        ours=ours,
        agrees=agrees,
        reason="" if agrees else entry.get("reason", "No reason is known."),
    )


def _thistle_numbers() -> _Numbers:
    """The thistle with Beverton-Holt, power-law and constant establishment."""
    thistle = load("thistle").discretize(_THISTLE_MESH).analyze()
    power = load("thistle-power").discretize(_THISTLE_MESH).analyze()
    linear = load("thistle-linear").discretize(_THISTLE_MESH).analyze()
    assert power.equilibrium is not None
    return {
        "thistle_p": thistle.stability_radius,
        "thistle_g0": thistle.g_zero,
        "power_p": power.stability_radius,
        "power_y": power.equilibrium.y,
        "power_total": power.equilibrium.total,
        "linear_growth": linear.growth_rate,
    }


def _veratrum_numbers() -> _Numbers:
    """Veratrum with the seed function as printed, and with that of Hesse and colleagues."""
    printed = load("veratrum").discretize(_VERATRUM_MESH, "galerkin").analyze()
    hesse = load("veratrum", seed_intercept=2.01, seed_slope=1.68).discretize(_VERATRUM_MESH, "galerkin").analyze()
    assert printed.equilibrium is not None
    return {
        "veratrum_radius": printed.spectral_radius,
        "veratrum_y": printed.equilibrium.y,
        "veratrum_gain": printed.gain,
        "veratrum_tau": printed.tau,
        "veratrum_gain_hesse": hesse.gain,
        "veratrum_p_hesse": hesse.stability_radius,
    }


def _matrix_numbers() -> _Numbers:
    return {
        "refuge_p": load("refuge").discretize().analyze().stability_radius,
        "dormancy_tau": load("dormancy").discretize().analyze().tau,
    }


def _competition_numbers() -> _Numbers:
    """The thistle with competition from adults: with D = delta x, and with the shifted D that is printed."""
    numbers: _Numbers = {}
    for suffix, shift in (("", 0), ("_printed", 2)):
        system = load("thistle", delta=1, competition_shift=shift).discretize(_THISTLE_MESH)
        numbers[f"competition_radius{suffix}"] = system.analyze().competition_radius
        numbers[f"competition_threshold{suffix}"] = system.threshold(
            "delta", (1, 100), "competition_radius", "stability_radius"
        )
    return numbers


def _carter_numbers() -> _Numbers:
    """The percentages of random three-stage models that are locally stable, and that die out."""
    percentages: _Numbers = {}
    for fecundity in _FECUNDITIES:
        parameters = carter_parameters(fecundity, _CARTER_MODELS)
        for law in ("ricker", "beverton_holt"):
            system = load("three-stage", ricker=(law == "ricker")).discretize()
            sweep = system.sweep(**parameters)
            percentages[f"{law}_{fecundity}"] = 100 * sweep.locally_stable.mean()
        # Either sweep serves, as the two laws are the same when the population is rare.
        percentages[f"extinct_{fecundity}"] = 100 * sweep.declines_when_rare.mean()
    return percentages
