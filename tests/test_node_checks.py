"""The checks that let `auto` reduce a varying kernel: before a run, during it, and for the mean state."""

import numpy as np
import pytest
from helpers import ENGINES, quiet
from test_model_classes import by_year, plain, soay
from twin import assert_agrees

import ipmfast
from ipmfast import InputError
from ipmfast.discrete import reduction
from ipmfast.engine.plan import ENTRIES_PER_CHECK

pytestmark = quiet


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
