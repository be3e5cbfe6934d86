"""An analysis as text: a title, the verdict, the conditions, and a table of numbers."""

from __future__ import annotations

import math
import textwrap
from contextlib import suppress
from typing import NamedTuple

from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.demography.forced import names_in_flows, shown_values
from ipmfast.analysis.demography.forced_verdict import ForcedAssessment
from ipmfast.errors import InputError, quoted

LINE_WIDTH = 100
LABEL_WIDTH = 38


class _Row(NamedTuple):
    label: str
    text: str


def describe(assessment: ForcedAssessment) -> str:
    """The report that printing an analysis gives."""
    sections = [_title(assessment), _verdict(assessment)]
    if assessment.finding.conditions:
        sections.append(_conditions(assessment))
    sections.append(_table(assessment))
    return "\n\n".join(sections)


def _title(assessment: ForcedAssessment) -> str:
    """The model's name, with its mesh and forcing."""
    discrete = assessment.discrete
    settings = []
    if discrete.cells:
        cells = ", ".join(f"{count:,}" for count in discrete.cells.values())
        settings.append(f"{cells} cells, {discrete.rule.kind}")
    forced = ["u", "v"] if assessment.is_lure else []
    forced += [name for name in assessment.ranges if name not in forced]
    settings += [_setting(assessment, name) for name in forced]
    name = quoted(discrete.definition.name)[1:-1]  # made safe to print, without the quotation marks
    return f"{name} ({'; '.join(settings)})" if settings else name


def _setting(assessment: ForcedAssessment, name: str) -> str:
    value = assessment.matrices.values[name]
    low, high = assessment.ranges.get(name, (value, value))
    text = f"{name} = {value:g}"
    if low < high:
        text += f" within {low:g} to {high:g}"
    return text


def _verdict(assessment: ForcedAssessment) -> str:
    finding = assessment.finding
    text = f"Verdict: {finding.verdict}. {finding.reason}"
    if finding.theorem:
        text += f" ({finding.theorem})"
    if assessment.sampled:
        text += " The conditions on f were sampled, not proved, and f is taken to be continuous."
    return textwrap.fill(text, LINE_WIDTH)


def _conditions(assessment: ForcedAssessment) -> str:
    lines = []
    for name, condition in assessment.finding.conditions.items():
        outcome = "holds" if condition.holds else "fails"
        lines.append(f"  {outcome}  {name}: {condition.evidence}")
    return "\n".join(lines)


def _table(assessment: ForcedAssessment) -> str:
    numbers = _theorem_rows(assessment) + _equilibrium_rows(assessment)
    if assessment.fixed_values:  # the bounds hold under the forcing, and all the rest is without it
        heading = _Row(f"at the fixed values ({shown_values(assessment.fixed_values)}), without the [forcing]:", "")
        rows = [*_bound_rows(assessment), heading, *numbers]
    else:
        rows = numbers + _bound_rows(assessment)
    rows += _demography_rows(assessment)
    return "\n".join(f"  {row.label:{LABEL_WIDTH}}{row.text}" for row in rows)


def _number_rows(numbers: dict[str, float | None]) -> list[_Row]:
    """A row for each labelled number that applies."""
    return [_Row(label, f"{value:.9g}") for label, value in numbers.items() if value is not None]


def _theorem_rows(assessment: ForcedAssessment) -> list[_Row]:
    return _number_rows(
        {
            "spectral radius r(A)": assessment.spectral_radius,
            "gain G(1)": assessment.gain,
            "stability radius p": assessment.stability_radius,
            "competition radius p_d": assessment.competition_radius,
            "g at 0": assessment.g_zero,
            "g at infinity": assessment.g_infinity,
            "tau": assessment.tau,
        }
    )


def _equilibrium_rows(assessment: ForcedAssessment) -> list[_Row]:
    if not assessment.equilibria:
        return []
    *smaller, largest = assessment.equilibria
    rows = []
    if assessment.is_lure:
        rows += _number_rows({"equilibrium y": largest.y, "equilibrium z": largest.z})
    rows += _number_rows({"equilibrium total": largest.total})
    radius = assessment.jacobian_radius
    assert radius is not None
    rows.append(_Row("Jacobian's spectral radius", f"{radius:.9g} ({_local_stability(radius)})"))
    for equilibrium in smaller:
        rows += _number_rows({"a smaller equilibrium's total": equilibrium.total})
    return rows


def _local_stability(jacobian_radius: float) -> str:
    if below(jacobian_radius, 1):
        return "locally stable"
    if below(1, jacobian_radius):
        return "unstable"
    return "lost in rounding" if math.isnan(jacobian_radius) else "a tie"


def _bound_rows(assessment: ForcedAssessment) -> list[_Row]:
    """A bound with a ceiling of 0 is left out."""
    bounds = assessment.finding.bounds
    if bounds is None:
        return []
    least_y, greatest_y = bounds.y
    least_total, greatest_total = bounds.total
    if greatest_total == 0:
        return []
    rows = []
    if greatest_y:
        rows.append(_Row("long-run y", _span(least_y, greatest_y)))
    rows.append(_Row("long-run total", _span(least_total, greatest_total)))
    return rows


def _span(low: float, high: float) -> str:
    return f"{low:.6g} to {high:.6g}"


def _demography_rows(assessment: ForcedAssessment) -> list[_Row]:
    demography = assessment.demography
    if demography is None:
        return []
    rows = []
    if _depends_on_density(assessment):
        matrices = assessment.matrices
        at_the_start = any(matrices.values[name] for name in matrices.feedback)
        rows.append(_Row("at the start's density:" if at_the_start else "at low density:", ""))
    rows += _number_rows(
        {
            "growth rate lambda": demography.growth_rate,
            "net reproductive rate R0": demography.net_reproductive_rate,
            "generation time, log R0 / log lambda": demography.generation_time,
            "life expectancy at birth": demography.life_expectancy_at_birth,
        }
    )
    if demography.growth_rate:
        rows += _number_rows({"damping ratio": demography.damping_ratio, "reactivity": demography.reactivity})
        with suppress(InputError):  # the inertia needs a single reproductive value
            rows.append(_Row("inertia", _span(*demography.inertia)))
    rows.append(_Row("life cycle", _life_cycle(assessment)))
    return rows


def _depends_on_density(assessment: ForcedAssessment) -> bool:
    if assessment.matrices.feedback:
        return True
    law = assessment.discrete.law()
    is_constant = law is not None and law.kind == "constant"
    return assessment.is_lure and not is_constant


def _life_cycle(assessment: ForcedAssessment) -> str:
    """That of the fixed values, unless the forcing may open other ways through it."""
    fixed = _in_words(assessment.pattern)
    forced = names_in_flows(assessment.discrete, assessment.forcing.names)
    if forced and _in_words(Pattern(assessment.matrices, forced)) != fixed:
        return "depends on the [forcing]"
    return fixed


def _in_words(pattern: Pattern) -> str:
    if not pattern.irreducible:
        text = "reducible"
    elif pattern.period == 1:
        text = "primitive"
    else:
        text = f"periodic, with period {pattern.period}"
    if pattern.barren.any():
        text += f"; {pattern.describe(pattern.barren)} can never reproduce"
    return text
