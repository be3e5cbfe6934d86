"""An analysis as text, for an ecologist to read from the top."""

from __future__ import annotations

import math
import textwrap
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.forced import names_in_flows, shown_values
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.density.community import species_of
from ipmfast.analysis.density.description import stability_in_words
from ipmfast.analysis.theorems.assumptions import CONCAVE, N3_THROUGHOUT, NON_NEGATIVE, WEAK_COMPETITION
from ipmfast.analysis.theorems.verdict import bounds_meet
from ipmfast.analysis.years.verdict import ForcedAssessment
from ipmfast.definition.structure import State
from ipmfast.discrete.mesh import Axis
from ipmfast.errors import InputError, printable
from ipmfast.language.points import noun_for

LINE_WIDTH = 100
LABEL_WIDTH = 57
MOST_CLASSES = 3  # whose shares fit in a row

# What each of the theorems' conditions asks
CONDITIONS = {
    "r(A) < 1": "With no recruits, the population would die out.",
    NON_NEGATIVE: "No rate or weight is negative.",
    "P1": "After some number of steps, an individual of any size has descendants that add to y.",
    "P2": "Every size adds to y in time, and new recruits add to it at once.",
    "P3": "Every size leads to every other, and not only in a fixed cycle.",
    "sup g < p": "At every density, too few establish to keep the population level.",
    "inf g > p": "At every density, more than enough establish.",
    "N1": "At high density, too few establish.",
    "N2": "Besides that, at low density more than enough establish.",
    "N3": "Recruitment never overshoots the equilibrium by more than the population was off it.",
    N3_THROUGHOUT: "That is so in every constant environment within the range.",
    CONCAVE: "Recruitment rises with y, ever more slowly.",
    WEAK_COMPETITION: "In its life, a recruit adds less to the competition than to y.",
}
SYMBOLS = (
    "In a step the population makes y possible recruits, such as seeds, and exerts the competition z. Of the y, f "
    "establish, which is a share g. u is the environment, v the immigration, and A all that happens apart from "
    "recruitment."
)


class _Row(NamedTuple):
    label: str
    text: str


def describe(assessment: ForcedAssessment) -> str:
    """The report that printing an analysis gives: what happens and lambda, the life history, and then the theorem."""
    sections = [
        _title(assessment),
        textwrap.fill(_what_happens(assessment), LINE_WIDTH),
        _table(_main_rows(assessment)),
        _table(_life_history_rows(assessment)),
        _table(_trait_rows(assessment)),
        *_theorem(assessment),
    ]
    return "\n\n".join(section for section in sections if section)


def _title(assessment: ForcedAssessment) -> str:
    """The model's name, with its mesh and forcing."""
    discrete = assessment.discrete
    settings = []
    if discrete.cells:
        states = zip(discrete.definition.states, discrete.mesh.axes, strict=True)
        cells = {state.name: _cells_of(state, axis) for state, axis in states if state.traits or axis.spacing}
        needs_names = discrete.mesh.has_traits and len(cells) > 1
        listed = ", ".join(f"{name}: {count}" if needs_names else count for name, count in cells.items())
        settings.append(f"{listed} cells, {discrete.rule.kind}")
    forced = ["u", "v"] if assessment.is_lure else []
    forced += [name for name in assessment.ranges if name not in forced]
    settings += [_setting(assessment, name) for name in forced]
    name = printable(discrete.definition.name)
    return f"{name} ({'; '.join(settings)})" if settings else name


def _cells_of(state: State, axis: Axis) -> str:
    """Such as "100", or with traits "22 age x 100 size"."""
    if not state.traits:
        return f"{len(axis):,}"
    return " x ".join(f"{len(axis.lines[key]):,} {noun_for(key)}" for key in state.differs_in)


def _setting(assessment: ForcedAssessment, name: str) -> str:
    value = assessment.matrices.values[name]
    low, high = assessment.ranges.get(name, (value, value))
    text = f"{name} = {value:g}"
    if low < high:
        text += f" within {low:g} to {high:g}"
    return text


def _what_happens(assessment: ForcedAssessment) -> str:
    """The reason itself, unless it is in the terms of the theorems on recruitment, which come later."""
    finding = assessment.finding
    if not assessment.is_lure:
        source = f" ({finding.theorem})" if finding.theorem else ""
        return f"Verdict: {finding.verdict}. {finding.reason}{source}"
    plainly = {
        "extinction": "The population dies out.",
        "divergence": "The population grows without bound.",
        "persistence": "The population stays bounded and away from 0, but need not settle.",
        "undecided": "No theorem gives the fate of the population; see below for why. A run shows it.",
        "equilibrium": "While nothing varies, the population settles at an equilibrium.",
    }
    return f"Verdict: {finding.verdict}. {plainly[finding.verdict]}"


def _table(rows: list[_Row]) -> str:
    """A row with no text is a heading."""
    return "\n".join(f"  {row.label:{LABEL_WIDTH}}{row.text}" if row.text else row.label for row in rows)


def _number_rows(numbers: dict[str, float | None]) -> list[_Row]:
    """A row for each labelled number that applies."""
    return [_Row(label, f"{value:.9g}") for label, value in numbers.items() if value is not None]


def _main_rows(assessment: ForcedAssessment) -> list[_Row]:
    """What holds under the model's own forcing comes before what is of the fixed values."""
    of_fixed_values = _growth_rows(assessment) + _equilibrium_rows(assessment)
    if not assessment.fixed_values:
        return of_fixed_values + _bound_rows(assessment)
    heading = _Row(f"Without the [forcing], at the fixed values ({shown_values(assessment.fixed_values)}):", "")
    return [*_forced_growth_rows(assessment), *_bound_rows(assessment), heading, *of_fixed_values]


def _forced_growth_rows(assessment: ForcedAssessment) -> list[_Row]:
    heading = _Row("Under the [forcing]:", "")
    growth = assessment.forced_growth
    label = "growth rate for a step" + (", at low density" if _depends_on_density(assessment) else "")
    if growth is None:
        return [heading, _Row(label, f"none: {assessment.why_no_forced_growth}")]
    if growth.period is None:
        rate = f"{math.exp(growth.log_rate):.5g}"
        logarithm = f"{growth.log_rate:.5g}, with a standard error of {growth.standard_error:.2g}"
    else:
        cycle = f", over a cycle of {growth.period:,} steps" if growth.period > 1 else ""
        rate = f"{math.exp(growth.log_rate):.9g}{cycle}"
        logarithm = f"{growth.log_rate:.9g}"
    return [heading, _Row(label, rate), _Row("its logarithm", logarithm)]


def _growth_rows(assessment: ForcedAssessment) -> list[_Row]:
    label = f"growth rate lambda{_at_which_density(assessment)}"
    if assessment.demography is None:
        return [_Row(label, "infinite, as is the chance of establishing")]
    rate = assessment.demography.growth_rate
    change = f" ({100 * (rate - 1):+.3g}% a step)" if 0 < rate < 2 else ""
    species = len(species_of(assessment.discrete, assessment.matrices.values))
    whose = f", of the fastest of {species:,} species" if species > 1 else ""
    return [_Row(label, f"{rate:.9g}{change}{whose}")]


def _at_which_density(assessment: ForcedAssessment) -> str:
    if not _depends_on_density(assessment):
        return ""
    matrices = assessment.matrices
    is_at_start = any(matrices.values[name] for name in matrices.feedback)  # as the model is not defined at 0
    return ", at the start's density" if is_at_start else ", at low density"


def _equilibrium_rows(assessment: ForcedAssessment) -> list[_Row]:
    equilibrium = assessment.equilibrium
    if equilibrium is None:
        return []
    rows = _number_rows({"equilibrium total": equilibrium.total})
    rows += _number_rows({f"equilibrium {name}": value for name, value in equilibrium.observables.items()})
    radius = equilibrium.jacobian_radius
    stability = f"{radius:.9g} ({stability_in_words(radius)})"
    rows.append(_Row("share of a disturbance left after a step (Jacobian)", stability))
    for other in assessment.equilibria[:-1]:
        total = f"{other.total:.9g} ({stability_in_words(other.jacobian_radius)})"
        rows.append(_Row("another equilibrium's total", total))
    return rows


def _theorem(assessment: ForcedAssessment) -> list[str]:
    """The sections on a model with a recruitment, for which the papers' theorems give the verdict."""
    if not assessment.is_lure:
        return []
    finding = assessment.finding
    why = f"Why: {finding.reason}"
    if finding.theorem:
        why += f" ({finding.theorem})"
    if assessment.sampled:
        why += " The conditions on f were sampled, not proved, and f is taken to be continuous."
    rows = _theorem_rows(assessment)
    if assessment.fixed_values:
        rows.insert(0, _Row("At the fixed values:", ""))
    return [textwrap.fill(why, LINE_WIDTH), textwrap.fill(SYMBOLS, LINE_WIDTH), _table(rows), _conditions(assessment)]


def _conditions(assessment: ForcedAssessment) -> str:
    lines = []
    for name, condition in assessment.finding.conditions.items():
        outcome = "holds" if condition.holds else "fails"
        lines.append(f"  {outcome}  {CONDITIONS.get(name, name)}")
        lines.append(f"           {name}: {condition.evidence}")
    return "\n".join(["The theorems' conditions, of which each verdict needs only some:", *lines]) if lines else ""


def _theorem_rows(assessment: ForcedAssessment) -> list[_Row]:
    equilibrium = assessment.equilibrium
    competes = assessment.shape is not None and assessment.shape.competes
    rows = _number_rows(
        {
            "growth rate with no recruits, r(A)": assessment.spectral_radius,
            "y that one recruit ever yields, the gain G(1)": assessment.gain,
            "g that keeps the population level, stability radius p": assessment.stability_radius,
            "1 / the z that one recruit ever exerts, p_d": assessment.competition_radius if competes else None,
            "g at low density": assessment.g_zero,
            "g at high density": assessment.g_infinity,
            "equilibrium y": equilibrium.y if equilibrium else None,
            "equilibrium z": equilibrium.z if equilibrium and competes else None,
        }
    )
    bounds = assessment.finding.bounds
    if bounds and bounds.y[1] and not bounds_meet(assessment.finding):
        rows.append(_Row("long-run y" + (", under the [forcing]" if assessment.fixed_values else ""), _span(*bounds.y)))
    return rows


def _bound_rows(assessment: ForcedAssessment) -> list[_Row]:
    """Bounds that say no more than the verdict or the equilibrium are left out."""
    bounds = assessment.finding.bounds
    if bounds is None or bounds.total[1] == 0 or (bounds_meet(assessment.finding) and not assessment.fixed_values):
        return []
    return [_Row("long-run total", _span(*bounds.total))]


def _span(low: float, high: float) -> str:
    return f"{low:.6g} to {high:.6g}"


def _life_history_rows(assessment: ForcedAssessment) -> list[_Row]:
    demography = assessment.demography
    if demography is None:
        return []
    rows = [_Row(f"Life history{_at_which_values(assessment)}:", "")]
    definition = assessment.discrete.definition
    is_radius_of_survival = definition.is_split and definition.recruitment is None  # with a recruitment it is r(A)
    old_survival = assessment.spectral_radius if is_radius_of_survival else None
    rows += _number_rows(
        {
            "net reproductive rate R0": demography.net_reproductive_rate,
            "generation time, log R0 / log lambda": demography.generation_time,
            "mean age of parents": demography.mean_age_of_parents,
            "life expectancy at birth, in censuses": demography.life_expectancy_at_birth,
            "survival in a step of a very old cohort, r(P)": old_survival,
        }
    )
    if not definition.is_split:
        rows.append(_Row("R0, generation time and life expectancy", "need survival and births apart, as U and F"))
    if demography.growth_rate:
        rows += _number_rows(
            {
                "how fast the structure settles (damping ratio)": demography.damping_ratio,
                "most growth in one step, over lambda (reactivity)": demography.reactivity,
            }
        )
        with suppress(InputError):  # the inertia needs a single reproductive value
            rows.append(_Row("long-run size of a start, over a stable one's (inertia)", _span(*demography.inertia)))
    rows.append(_Row("life cycle", _life_cycle(assessment)))
    return rows


def _at_which_values(assessment: ForcedAssessment) -> str:
    return _at_which_density(assessment) + (", at the fixed values" if assessment.fixed_values else "")


def _trait_rows(assessment: ForcedAssessment) -> list[_Row]:
    """For each state that has traits: their means and the mean size, or the shares of classes that have names."""
    demography = assessment.demography
    states = [state for state in assessment.discrete.definition.states if state.traits]
    if not (states and demography and demography.growth_rate):
        return []
    means = demography.stable_means
    rows = []
    for state in states:
        for key, mean in means.get(state.name, {}).items():
            noun = state.label_of(key)
            what = f"{noun} of {state.name}"
            if state.dimensions[key].stage_names:
                rows.append(_Row(what, _largest_classes(assessment, demography, state, key)))
            else:
                rows.append(_Row(f"mean {what}", f"{mean:.9g}"))
    return [_Row(f"In the stable distribution{_at_which_values(assessment)}:", ""), *rows] if rows else []


def _largest_classes(assessment: ForcedAssessment, demography: Demography, state: State, key: str) -> str:
    """Such as "70% wet, 30% dry"."""
    axis = assessment.discrete.mesh.axes[assessment.discrete.definition.state_index(state.name)]
    counts = demography.stable_distribution[state.name].ravel() * axis.weights
    shares = np.bincount(axis.nodes[key].astype(int), counts) / counts.sum()
    names = state.dimensions[key].stage_names
    largest = [f"{100 * shares[each]:.3g}% {printable(names[each])}" for each in np.argsort(-shares)[:MOST_CLASSES]]
    return ", ".join(largest) + (", ..." if len(names) > MOST_CLASSES else "")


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
        text = "primitive: every stage leads to every other"
    else:
        text = f"periodic, with period {pattern.period}"
    if pattern.barren.any():
        text += f"; {pattern.describe(pattern.barren)} can never reproduce"
    return text
