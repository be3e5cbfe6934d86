"""Every class of model on both engines, against the NumPy twin and against ipmr 0.0.7."""

import math

import numpy as np
import pytest
from helpers import ENGINES, RULES, quiet, variant
from scipy.interpolate import CubicSpline
from twin import assert_agrees

import ipmfast
from ipmfast import InputError

pytestmark = quiet
YEARS = {"year": 0, "survival_shift": [-0.6, -0.3, 0, 0.3, 0.6], "growth_shift": [0.02, -0.02, 0, 0.01, -0.01]}


def soay(survival="", growth=None, births="", upper=3.7, eviction="lost", **parameters):
    """With text added to the survival's logit and to the birth rate, or another growth distribution."""

    def edit(parts):
        parts["observables"] = {"N": {"sheep": "1"}, "mass": {"sheep": "exp(x)"}}
        parts["states"]["sheep"]["domain"][1] = upper
        parts["rates"]["survival"] = f"logistic(survival_intercept + survival_slope * x {survival})"
        parts["rates"]["mean"] = "growth_intercept + growth_slope * x"
        parts["transitions"][1]["rate"] += births
        for transition in parts["transitions"]:
            transition["eviction"] = eviction
        if growth:
            del parts["transitions"][0]["size"]
            parts["transitions"][0]["kernel" if "x_next" in growth else "size"] = growth

    return variant("soay", edit, **parameters)


def by_year(**options):
    return soay("+ survival_shift[year]", "normal(mean + growth_shift[year], growth_sd)", **YEARS, **options)


def two_sizes():
    def edit(parts):
        parts["states"] |= {"lambs": {"domain": [1, 3.5], "mesh": 90}, "away": {"initial": 3}}
        parts["transitions"][1]["to"] = "lambs"
        parts["observables"] = {"N": {"sheep": "1", "lambs": "0.5", "away": "0.1"}}
        parts["transitions"][0]["rate"] = "0.9 * survival"
        parts["transitions"] += [
            {
                "from": "lambs",
                "to": "sheep",
                "kind": "survival",
                "rate": "0.9 / (1 + N / 900)",
                "size": "normal(1.4 + 0.6 * x, 0.12)",
            },
            {"from": "sheep", "to": "away", "kind": "survival", "rate": "0.1 * survival"},
            {
                "from": "away",
                "to": "sheep",
                "kind": "survival",
                "rate": "0.8",
                "size": "normal(1.6 + growth_intercept, 0.15)",
            },
        ]

    return variant("soay", edit)


CLASSES = {
    "year types": (by_year(), {"year": "markov([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], [0, 2, 4])"}),
    "a new kernel at each step": (
        soay(),
        {"growth_intercept": "normal(1.41, 0.03)", "growth_sd": "uniform(0.08, 0.12)"},
    ),
    "both at once, correlated": (
        by_year(),
        {
            "year": "choice([0, 1, 2, 3, 4])",
            "e": "normal(0, 1)",
            "breeding_intercept": "-7.2 + 0.3 * e",
            "lamb_size_intercept": "0.36 + 0.02 * e",
        },
    ),
    "a random intercept, now and then far out": (soay(), {"growth_intercept": "normal(1.41, 0.02) - 0.4 * (t == 4)"}),
    "crowded births": (soay(births="/ (1 + N / 500)"), {}),
    "crowded survival": (soay("- mass / 9000"), {"survival_intercept": "ar1(-9.65, 0.3, 0.5)"}),
    "crowded growth": (soay(growth="normal(mean - N / 5000, growth_sd)"), {}),
    "several states": (two_sizes(), {"growth_intercept": "uniform(1.38, 1.44)"}),
    "forced recruitment": (
        ipmfast.thistle(),
        {"seed_slope": "normal(2, 0.1)", "delta": "uniform(0, 9)", "recruit_mean": "uniform(0.5, 1)", "v": "1"},
    ),
    "truncated": (soay(upper=3.1, eviction="truncate"), {"growth_intercept": "normal(1.41, 0.03)"}),
    "kept in the end cells": (soay(upper=3.1, eviction="ends"), {"growth_intercept": "normal(1.41, 0.03)"}),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", CLASSES)
def test_each_class_under_each_rule(name, rule, engine):
    model, forcing = CLASSES[name]
    run = assert_agrees(
        model, {"sheep": 150} if name == "several states" else 150, rule, 9, forcing, engine=engine, order=4
    )
    assert run.route == ("direct" if engine == "direct" else "gauss")


SIZES = {
    "lognormal": "lognormal(log(mean), 0.04)",
    "gamma": "gamma(600, mean / 600)",
    "beta": "beta(40 * (mean - 1.5), 40 * (3.8 - mean), 1.5, 3.8)",
    "student_t": "student_t(mean, 0.1, 5)",
    "skew_normal": "skew_normal(mean, 0.15, -2)",
    "exponential": "exponential(mean)",
    "uniform": "uniform(mean - 0.2, mean + 0.21)",
    "weibull": "weibull(20, mean)",
    "mixture": "0.3 * normal(mean, 0.1) + 0.7 * normal(x, 0.2)",
    "formula": "5 * exp(-80 * (x_next - mean)^2) * (1 + 0.1 * sin(x_next))",
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
def test_each_distribution_fixed_and_forced(size, rule):
    jumps = (
        size.startswith("uniform") and rule == "galerkin"
    )  # no quadrature is exact there, so the twin takes the same
    for forcing in ({}, {"growth_intercept": "uniform(1.38, 1.44)"}):
        assert_agrees(soay(growth=size), 20 if jumps else 120, rule, 3, forcing, order=48 if jumps else 5)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "size, eviction",
    [
        (SIZES["gamma"], "truncate"),
        (SIZES["student_t"], "ends"),
        (SIZES["weibull"], "ends"),
        (SIZES["formula"], "truncate"),
        (SIZES["lognormal"], "nearest_end"),
    ],
)
def test_eviction_of_other_distributions(size, eviction, rule):
    kinked = eviction == "nearest_end" and rule == "galerkin"
    model = soay(growth=size, upper=3.1, eviction=eviction)
    if not kinked:
        assert_agrees(model, 100, rule, 3, order=5)
    model = variant(
        "soay", lambda parts: parts.update(model.parts | {"transitions": [model.parts["transitions"][0] | {"rate": 1}]})
    )
    assert model.discretize(100, rule).A.sum(axis=0) == pytest.approx(1, abs=1e-11 if rule == "galerkin" else 0.02)


@pytest.mark.parametrize("engine", ENGINES)
def test_ipmrs_values(engine):
    def growth(model, mesh=100):
        system = model.discretize(mesh)
        total = system.simulate(400, engine=engine).total
        assert system.analyze().growth_rate == pytest.approx(total[-1, 0] / total[-2, 0], rel=1e-12)
        return total[-1, 0] / total[-2, 0]

    found = [growth(soay()), growth(soay(), 500), growth(soay(upper=3.1)), growth(soay(upper=3.1, eviction="truncate"))]
    assert found == pytest.approx([1.02026080605557, 1.02026080386075, 0.653527078949, 0.951004708307], rel=1e-11)
    run = soay(births="* u / (1 + N / 500)", u=1).discretize().simulate(200, {"u": "exp(0.3 * sin(t))"}, engine=engine)
    assert run.N[[1, 10, 200], 0] == pytest.approx([66.674209443007, 80.102844848468, 137.207479693784], rel=1e-11)
    found = (
        by_year().discretize().stochastic_growth({"year": "(t^2 + t // 3) % 5"}, steps=500, burn_in=0, engine=engine)
    )
    assert found.log_growth_rate == pytest.approx(0.01030620214755, rel=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_forced_values_are_held_to_the_same_limits(engine):
    scaled = variant("soay", lambda parts: parts["transitions"][0].update(rate="boost * survival"), boost=1).discretize(
        200
    )
    cases = [
        ({"boost": "1 + (t == 7) / 2"}, "at step 7.*cannot exceed 1"),
        ({"boost": "uniform(0.9, 1) - (t == 7)"}, "at step 7.*cannot be negative"),
    ]
    for forcing, message in [*cases, ({"growth_sd": "0.08 - (t == 7)"}, "at step 7.*the sd of normal.*above 0")]:
        with pytest.raises(InputError, match=message):
            scaled.simulate(20, forcing, engine=engine)


class Fitted:
    def predict(self, sizes):
        return 1 / (1 + np.exp(7.23 - 2.6 * np.asarray(sizes).reshape(-1, 1)))


@pytest.mark.parametrize("rule", RULES)
def test_python_functions_give_the_files_answer(rule):
    text = soay("- N / 900")
    parts, knots = text.parts, np.linspace(1, 4, 9)
    parts["rates"] |= {
        "line": CubicSpline(knots, 0.557 * knots),
        "mean": lambda line, growth_intercept: growth_intercept + line,
        "breeding": Fitted().predict,
        "survival": lambda x, N: np.interp(1 / (1 + np.exp(9.65 - 3.77 * x + N / 900)), [0, 1], [0, 1]),
    }
    parts["transitions"][0]["size"] = lambda x_next, mean: (
        np.asarray(np.exp(-0.5 * ((x_next - mean) / 0.0799) ** 2)) / 0.0799 / math.sqrt(2 * math.pi)
    )
    forcing = {"growth_intercept": "normal(1.41, 0.02)"}
    expected, found = (
        model.discretize(140, rule).simulate(5, forcing, seed=1) for model in (text, ipmfast.Model(**parts))
    )
    np.testing.assert_allclose(found.total, expected.total, rtol=1e-10)


def test_integral_and_increments():
    plain = soay(births="* 2.1").discretize()
    same = soay(births="* integral(1)", growth="density(x_next - x, normal(mean - x, growth_sd))").discretize()
    np.testing.assert_allclose(same.A, plain.A, rtol=1e-11)
    forced = soay(births="* integral(2 * x * share) / (3.7^2 - 1.6^2)", share=1), soay(births="* share", share=1)
    first, second = (model.discretize(200).simulate(9, {"share": "uniform(1, 2)"}, seed=1).total for model in forced)
    np.testing.assert_allclose(first, second, rtol=1e-11)


def test_an_observable_times_zero_does_not_feed_back_unless_the_zero_is_forced():
    model = soay(births="/ (1 + 0.1 * crowding * N)", crowding=0)
    assert assert_agrees(model).route == "krylov" and model.discretize().analyze().verdict == "divergence"
    assert "log_total" not in assert_agrees(model, forcing={"crowding": "uniform(0, 0.1)"}).names
    assert model.with_parameters(crowding=1).discretize().analyze().verdict == "undecided"


def plain(
    survival="logistic(0.4 * x - 1)",
    growth="normal(1 + 0.8 * x, 0.5)",
    births="exp(0.3 * x - 2)",
    young="normal(2, 0.5)",
    **parameters,
):
    flows = [("survival", survival, growth), ("reproduction", births, young)]
    return ipmfast.Model(
        parameters=parameters,
        states={"n": {"domain": [0, 10], "initial": "normal(3, 1)"}},
        observables={"N": {"n": 1}, "M": {"n": "x"}},
        transitions=[{"from": "n", "to": "n", "kind": kind, "rate": rate, "size": size} for kind, rate, size in flows],
    )


def test_galerkin_is_ready_for_a_forced_slope_that_is_zero_by_default():
    assert_agrees(plain(births="exp(b * x - 2)", b=0), 20, "galerkin", 5, {"b": "0.6"}, order=12)


def test_tracing_keeps_numpys_meaning():
    traced, written = (
        plain(survival=rate).discretize().A for rate in (lambda x: 0.5 * ((x > 2) + (x > 4)), "0.5 * (x > 2)")
    )
    assert np.array_equal(traced, written)
