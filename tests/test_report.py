"""The printed analysis reads from the top: what happens and lambda first, and the theorems after, in words."""

import re
from pathlib import Path

import numpy as np
import pytest

import ipmfast
from ipmfast.results.analysis_text import CONDITIONS


@pytest.mark.parametrize("name", ["soay", "thistle", "thistle-power", "veratrum", "three-stage", "refuge"])
def test_the_verdict_and_lambda_come_before_any_symbol_of_the_theorems(name):
    system = ipmfast.load(name).discretize()
    analysis = system.analyze()
    text = str(analysis)
    opening = text[: text.index("\n", text.index("growth rate lambda"))]
    assert f"Verdict: {analysis.verdict}" in opening and not re.search(r"\b(N\d|P\d|g|p|y|r\(A\))\b", opening)
    assert analysis.growth_rate is None or f"{analysis.growth_rate:.9g}" in opening
    if analysis.gain is not None:
        assert all(CONDITIONS[condition] in text for condition in analysis.conditions)
    for shown in re.findall(r"r\(A\)[ =]+([0-9.]+)", text):  # it is always that of the matrix A
        assert float(shown) == pytest.approx(np.abs(np.linalg.eigvals(system.A)).max(), rel=1e-5)


def test_the_growth_under_a_models_own_forcing_comes_before_that_of_the_fixed_values():
    parts = ipmfast.load("soay").parts | {"forcing": {"survival_intercept": "-9.65 + t % 3"}}
    analysis = ipmfast.Model(**parts).discretize(50).analyze()
    forced, _, fixed = str(analysis).partition("Without the [forcing]")
    assert f"{np.exp(analysis.forced_growth.log_rate):.9g}, over a cycle of 3 steps" in forced
    assert f"{analysis.growth_rate:.9g}" in fixed


def test_the_growth_rate_of_several_species_is_said_to_be_that_of_the_fastest():
    grasses = ipmfast.load(Path(__file__).parent / "models" / "grasses.toml")
    assert re.search(r"lambda.*of the fastest of \d species", str(grasses.discretize().analyze()))
    assert "fastest of" not in str(ipmfast.load("soay").discretize().analyze())


@pytest.mark.parametrize(("types", "shown"), [(4, "choice([0, 1, 2, 3])"), (100, "choice([0, 1, 2, ..., 99])")])
def test_a_run_shows_only_the_ends_of_a_long_list_of_years(types, shown):
    run = ipmfast.matrix([[[0.5, 1], [0.3, 0.5]]] * types).discretize().simulate(2)
    assert f"year = {shown}\n" in str(run)
    assert run.settings.forcing["year"] == f"choice({list(range(types))})"


def test_an_extinction_curve_is_shown_in_one_line():
    run = ipmfast.matrix([[0.5]], start=[100]).discretize().simulate(10, threshold=1)
    assert repr(run.summary.extinction_curve()) == "<ExtinctionCurve from time 0 to 10: the risk reaches 1 +- 0>"
