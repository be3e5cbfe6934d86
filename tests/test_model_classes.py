"""Every class of model on both engines, against the NumPy twin and against ipmr 0.0.7."""

import math

import numpy as np
import pytest
from helpers import ENGINES, RULES, quiet, variant
from scipy.interpolate import CubicSpline
from twin import assert_agrees

import ipmfast
from ipmfast import InputError
from ipmfast.discrete import reduction
from ipmfast.engine.plan import ENTRIES_PER_CHECK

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
    assert run.route == (
        "direct" if engine == "direct" else "full" if (name, rule) == ("kept in the end cells", "gauss") else "gauss"
    )


SIZES = [
    "lognormal(log(mean), 0.04)", "gamma(600, mean / 600)", "beta(40 * (mean - 1.5), 40 * (3.8 - mean), 1.5, 3.8)",
    "student_t(mean, 0.1, 5)", "skew_normal(mean, 0.15, -2)", "exponential(mean)", "uniform(mean - 0.2, mean + 0.21)",
    "0.3 * normal(mean, 0.1) + 0.7 * normal(x, 0.2)", "5 * exp(-80 * (x_next - mean)^2) * (1 + 0.1 * sin(x_next))",
]  # fmt: skip


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("size", SIZES, ids=lambda size: size[:9])
def test_each_distribution_fixed_and_forced(size, rule):
    jumps = (
        size.startswith("uniform") and rule == "galerkin"
    )  # no quadrature is exact there, so the twin takes the same
    for forcing in ({}, {"growth_intercept": "uniform(1.38, 1.44)"}):
        assert_agrees(soay(growth=size), 20 if jumps else 120, rule, 3, forcing, order=48 if jumps else 5)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "size, eviction", [(SIZES[1], "truncate"), (SIZES[3], "ends"), (SIZES[-1], "truncate"), (SIZES[0], "nearest_end")]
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


def both_engines(model, mesh, steps, forcing=None, **options):
    auto, direct = (
        model.discretize(mesh).simulate(steps, forcing, seed=1, engine=engine, **options) for engine in ENGINES
    )
    np.testing.assert_allclose(
        auto.log_total if "log_total" in auto.names else np.log(auto.total),
        direct.log_total if "log_total" in auto.names else np.log(direct.total),
        rtol=0,
        atol=1e-9,
    )
    return auto, direct


@pytest.mark.parametrize("when", [0, 1, 2500])
@pytest.mark.parametrize("value", ["growth_sd=0.03", "growth_sd=0.004", "survival_slope=60", "growth_intercept=2.9"])
def test_a_value_far_outside_those_checked(value, when):
    key, far = value.split("=")
    series = np.full((when + 30, 2), ipmfast.load("soay").parameters[key]) * np.random.default_rng(1).uniform(
        0.99, 1.01, (when + 30, 2)
    )
    series[when : when + 3, 1] = far
    auto, direct = both_engines(soay(), 400, when + 30, {key: series}, replicates=2, state_every=when + 2)
    assert (
        auto.route == "gauss"
        and (np.abs(auto.sheep - direct.sheep).sum(axis=2) <= 1e-9 * direct.sheep.sum(axis=2)).all()
    )


@pytest.mark.parametrize(
    "model, key, usual, later",
    [
        (ipmfast.thistle(), "recruit_variance", 0.17, [0.0005]),
        (ipmfast.thistle(), "recruit_variance", 0.17, [0.03]),
        (ipmfast.thistle(), "growth_variance", 0.19, [0.02, 0.0005]),
        (soay(growth="normal(mean, exp(w))", w=-2.5), "w", -2.5, [-2.6, -5]),
        (soay(growth="0.9 * normal(mean, 0.1) + 0.1 * normal(mean, w)", w=0.16), "w", 0.16, [0.1, 0.003]),
        (soay(growth="exp(-0.5 * ((x_next - mean) / w)^2) / (2.6 * abs(w))", w=0.16), "w", 0.16, [0.1, 0.004]),
    ],
)
def test_a_width_that_falls_late_in_the_run(model, key, usual, later):
    series = np.r_[np.full(2100, usual), np.repeat(later, 50)]
    auto, direct = both_engines(model, 300, len(series), {key: series}, burn_in=2000)
    found, wanted = (run.summary.mean_state() for run in (auto, direct))
    assert auto.route == "gauss" and np.abs(found - wanted).sum() <= 1e-9 * wanted.sum()


def test_the_mean_state_counts_a_rare_narrow_year():
    forcing = {"recruit_variance": "where(t % 1500 == 1400, 0.02, 0.17)"}
    found, wanted = (run.summary.mean_state() for run in both_engines(ipmfast.thistle(), 400, 1500, forcing))
    assert np.abs(found - wanted).sum() <= 1e-9 * wanted.sum()


def test_a_density_that_narrows_the_kernel_as_it_grows():
    model = soay(growth="normal(mean, 0.01 + 0.1 / (1 + N / 2000))", births="* 2 / (1 + N / 1e5)")
    auto, _ = both_engines(model, 500, 300)
    assert auto.route == "gauss" and auto.N[-1, 0] > 3e4


def test_a_rare_year_type_without_a_stored_matrix():
    both_engines(by_year(), 200, 3000, {"year": "where(t == 2900, 4, choice([0, 1]))"})
    with pytest.raises(InputError, match=r"at step 2,900.*survival_shift has no entry \[5\]"):
        by_year().discretize().simulate(3000, {"year": "where(t == 2900, 5, choice([0, 1]))"})


def test_long_linear_runs_do_not_drift_apart():
    both_engines(by_year(), 130, 200_000, {"year": "choice([0, 1, 2, 3, 4])"}, every=1000)
    both_engines(soay(), 200, 200_000, every=1000)


def test_a_narrow_kernel_keeps_its_faintest_cells():
    trees = ipmfast.Model(
        states={"trees": {"domain": [0, 200], "initial": "x < 2"}},
        transitions=[
            {
                "from": "trees",
                "to": "trees",
                "kind": "survival",
                "rate": 0.98,
                "size": "normal(x + 0.6 * (1 - x / 200), 0.3)",
            }
        ],
        recruitment={
            "offspring": {"trees": "max(x - 30, 0)"},
            "recruits": {"trees": "normal(2, 0.4)"},
            "establishment": "beverton_holt(1, 1)",
        },
    )
    run = assert_agrees(trees, 1200, steps=60, state_every=20)
    assert run.route == "full" and 0 < run.y[run.y > 0].min() < 1e-100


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


YEAR, SITES = {"year": "choice([0, 1, 2])"}, np.where(np.arange(25).reshape(5, 5) == 8, 0.15, 0.5)
HIDDEN_ROUGHNESS = {
    "one year's young under the next year's kink": (
        plain(
            "min(0.8, 0.1 + slope[year] * x) * (x < 99)",
            "normal(9, 0.2)",
            1,
            "normal(at[year], 0.15)",
            year=0,
            at=[2, 0.7, 0.7],
            slope=[0.07, 0.35, 0.35],
        ),
        YEAR,
    ),
    "a middle year type at high density": (
        plain(births="0.4 * max(0, 1 + 0.5 * x - c[year] * N) / (1 + 0.001 * N)", year=0, c=[2e-4, 3e-3, 2e-4]),
        YEAR,
    ),
    "one site in one year": (
        plain(growth="normal(1 + 0.8 * x, sd[site, year])", site=0, year=0, sd=SITES),
        dict.fromkeys(["site", "year"], "choice([0, 1, 2, 3, 4])"),
    ),
    "two observables at once": (plain(births="0.6 * max(0, 1 + 0.5 * x - 0.3 * N * M / 1e5)"), {}),
    "a mixed corner": (
        plain(births="0.4 * max(0, 1 + 0.5 * x + rain - heat - 0.002 * N)", rain=0, heat=0),
        dict.fromkeys(["rain", "heat"], "uniform(-0.4, 0.4)"),
    ),
}


@pytest.mark.parametrize("name", HIDDEN_ROUGHNESS)
def test_roughness_that_only_a_combination_shows(name):
    both_engines(HIDDEN_ROUGHNESS[name][0], 400, 300, HIDDEN_ROUGHNESS[name][1])


def test_the_checked_range_closes_in_on_a_wall_without_giving_up(monkeypatch):
    real, calls = reduction.mesh_error, []
    monkeypatch.setattr(reduction, "mesh_error", lambda *args: calls.append(1) or real(*args))
    both_engines(plain(births="exp(2 + 0.3 * x - 0.8 * log(N))"), 200, 2000, start="1000 * normal(3, 1)")
    assert len(calls) < 40
    assert (
        plain(births="0.8 * max(0, 1 + 0.5 * x - 0.001 * N) / (1 + 0.002 * N)").discretize(20_000).simulate(100).N.max()
        < 1000
    )


def test_a_late_jump_falls_back_to_a_large_full_mesh():
    both_engines(
        plain("logistic(0.4 * x - 1) * (1 - h * (x > 6))", h=0), 3100, 6, {"h": "0.3 * (t == 4) * uniform(0, 1)"}
    )


def test_galerkin_is_ready_for_a_forced_slope_that_is_zero_by_default():
    assert_agrees(plain(births="exp(b * x - 2)", b=0), 20, "galerkin", 5, {"b": "0.6"}, order=12)


def test_tracing_keeps_numpys_meaning():
    traced, written = (
        plain(survival=rate).discretize().A for rate in (lambda x: 0.5 * ((x > 2) + (x > 4)), "0.5 * (x > 2)")
    )
    assert np.array_equal(traced, written)


def test_a_short_run_on_a_small_mesh_skips_the_checks(monkeypatch):
    monkeypatch.setattr("ipmfast.engine.plan.ENTRIES_PER_CHECK", ENTRIES_PER_CHECK)
    system, forcing = soay().discretize(200), {"growth_sd": "uniform(0.08, 0.1)"}
    short, long = (system.simulate(steps, forcing, seed=1) for steps in (20, 5000))
    assert (short.route, long.route) == ("full", "gauss")
    np.testing.assert_allclose(short.total, long.total[:21], rtol=1e-12)


@pytest.mark.parametrize("steps, burn_in", [(1, 0), (5, 0), (300, 0), (300, 200)])
@pytest.mark.parametrize(
    "model, forcing, start",
    [
        (ipmfast.thistle(recruit_variance=0.01), {"growth_intercept": "normal(0.83, 0.1)"}, None),
        (soay(births="* 0"), {"survival_intercept": "normal(-9.65, 0.3)"}, None),
        (soay(births="/ (1 + N / 500)"), {}, np.eye(400)[250]),
    ],
    ids=["narrow recruits", "one ageing cohort", "one size at the start"],
)
def test_the_mean_state_is_right_where_it_needs_more_nodes_than_the_totals(model, forcing, start, steps, burn_in):
    run = assert_agrees(model, 400, steps=steps, forcing=forcing, start=start, burn_in=burn_in, state_every=None)
    assert run.route == "gauss"
