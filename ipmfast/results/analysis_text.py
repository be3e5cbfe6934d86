"""An analysis as text."""

from __future__ import annotations

import textwrap
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ipmfast.analysis.algebra.spectra import below
from ipmfast.errors import InputError, quoted

if TYPE_CHECKING:
    from ipmfast.results.analysis import Analysis

LABELS = {
    "spectral_radius": "spectral radius r(A)",
    "gain": "gain G(1)",
    "stability_radius": "stability radius p",
    "competition_radius": "competition radius p_d",
    "g_zero": "g at 0",
    "g_infinity": "g at infinity",
    "tau": "tau",
    "jacobian_radius": "Jacobian's spectral radius",
    "growth_rate": "growth rate lambda",
    "net_reproductive_rate": "net reproductive rate R0",
    "generation_time": "generation time, log R0 / log lambda",
}


def describe(analysis: Analysis) -> str:
    discrete, values = analysis._matrices.discrete, analysis._matrices.values
    cells = ", ".join(f"{count:,}" for count in discrete.cells.values())
    shown = {
        key: analysis.ranges.get(key, (values[key],) * 2) for key in (*["u", "v"] * analysis._lure, *analysis.ranges)
    }
    setting = [f"{cells} cells, {discrete.rule.kind}"] * bool(cells)
    setting += [
        f"{key} = {values[key]:g}" + f" within {low:g} to {high:g}" * (low < high) for key, (low, high) in shown.items()
    ]
    lines = [quoted(discrete.definition.name)[1:-1] + f" ({'; '.join(setting)})" * bool(setting), ""]
    verdict = f"Verdict: {analysis.verdict}. {analysis.reason}" + f" ({analysis.theorem})" * bool(analysis.theorem)
    verdict += " The conditions on f were sampled, not proved, and f is taken to be continuous." * analysis.sampled
    verdict += " The model's [forcing] is left out: each parameter has its fixed value." * bool(
        discrete.definition.forcing
    )
    lines += [textwrap.fill(verdict, 100), ""]
    lines += [f"  {'holds' if c.holds else 'fails'}  {key}: {c.evidence}" for key, c in analysis.conditions.items()]
    return "\n".join(
        [*lines, *[""] * bool(analysis.conditions), *(f"  {label:38}{text}" for label, text in _table(analysis))]
    )


def _table(analysis: Analysis) -> list[tuple[str, str]]:
    def numbers(*pairs: tuple[str, Any]) -> list[tuple[str, str]]:
        return [(label, f"{value:.9g}") for label, value in pairs if value is not None]

    labelled = [(label, getattr(analysis, key)) for key, label in LABELS.items()]
    rows, discrete = numbers(*labelled[:7]), analysis._matrices.discrete
    if at := analysis.equilibrium:
        rows += numbers(
            *[("equilibrium y", at.y), ("equilibrium z", at.z)] * analysis._lure, ("equilibrium total", at.total)
        )
        assert analysis.jacobian_radius is not None
        local = (
            "locally stable"
            if below(analysis.jacobian_radius, 1)
            else "unstable"
            if below(1, analysis.jacobian_radius)
            else "a tie"
        )
        rows.append((LABELS["jacobian_radius"], f"{analysis.jacobian_radius:.9g} ({local})"))
        rows += [("a smaller equilibrium's total", f"{other.total:.9g}") for other in analysis.equilibria[:-1]]
    if analysis.bounds and analysis.bounds.total[1]:
        rows += [
            (f"long-run {key}", f"{low:.6g} to {high:.6g}")
            for key, (low, high) in vars(analysis.bounds).items()
            if high
        ]
    if life := analysis.demography:
        law = discrete.law()
        if analysis._matrices.feedback or (analysis._lure and not (law and law.kind == "constant")):
            empty = not any(analysis._matrices.values[key] for key in analysis._matrices.feedback)
            rows.append(("at low density:" if empty else "at the start's density:", ""))
        rows += numbers(*labelled[8:], ("life expectancy at birth", life.life_expectancy_at_birth))
        if life.growth_rate:
            rows += numbers(("damping ratio", life.damping_ratio), ("reactivity", life.reactivity))
            with suppress(InputError):
                rows.append(("inertia", "{:.6g} to {:.6g}".format(*life.inertia)))
        cycle = (
            "reducible"
            if life.period is None
            else "primitive"
            if life.period == 1
            else f"periodic, with period {life.period}"
        )
        barren = f"; {analysis._pattern.describe(analysis._pattern.barren)} can never reproduce" * bool(
            analysis._pattern.barren.any()
        )
        rows.append(("life cycle", cycle + barren))
    return rows
