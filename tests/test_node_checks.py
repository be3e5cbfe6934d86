"""The tests that let `auto` reduce a varying kernel: before a run, at each step, and for the mean state."""

import hostile_models
import numpy as np
import pytest
from helpers import ENGINES, quiet
from kill_and_resume import differences
from test_model_classes import by_year, plain, soay
from test_resume import interrupt_after
from twin import assert_agrees

import ipmfast
from ipmfast import InputError
from ipmfast.engine.levels import Levels
from ipmfast.engine.nodes import SEARCH_SHARE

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
    auto, _ = both_engines(model, 1000, 300)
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


def test_rates_that_follow_the_density():
    both_engines(plain(births="exp(2 + 0.3 * x - 0.8 * log(N))"), 200, 2000, start="1000 * normal(3, 1)")
    assert (
        plain(births="0.8 * max(0, 1 + 0.5 * x - 0.001 * N) / (1 + 0.002 * N)").discretize(20_000).simulate(100).N.max()
        < 1000
    )


def test_a_late_jump_falls_back_to_a_large_full_mesh():
    both_engines(
        plain("logistic(0.4 * x - 1) * (1 - h * (x > 6))", h=0), 3100, 6, {"h": "0.3 * (t == 4) * uniform(0, 1)"}
    )


def test_a_short_run_on_a_small_mesh_skips_the_checks(monkeypatch):
    monkeypatch.setattr("ipmfast.engine.nodes.SEARCH_SHARE", SEARCH_SHARE)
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


@pytest.mark.parametrize("seed", range(40))
def test_models_that_are_built_to_defeat_the_checks(seed):
    hostile_models.check(seed)


@pytest.mark.parametrize("years", [64, 65, 400])
def test_any_number_of_year_types_with_a_harvest_limit(years):
    quota = np.zeros(years)
    quota[20:30] = 0.5
    model = plain("logistic(0.3 * x) * (1 - quota[year] * (x > 4))", year=0, quota=quota)
    auto, _ = both_engines(model, 400, 500, {"year": f"t % {years}"})
    assert auto.route == "gauss"


@pytest.mark.parametrize("draw", ["t % 500", "floor(uniform(0, 500))"])
def test_posterior_draws_of_a_width(draw):
    sds = 0.3 * np.exp(np.random.default_rng(0).normal(0, 0.3, 500))
    model = plain(growth="normal(0.5 + 0.9 * x, sds[draw])", draw=0, sds=sds)
    assert assert_agrees(model, 300, steps=150, forcing={"draw": draw}).route == "gauss"


def test_density_that_moves_a_kink_into_the_domain():
    model = plain("logistic(2.5 + 0.3 * x)", "normal(1.5 + 0.7 * x, 0.6)", "max(0, 1 + 0.03 * x - N / 100)")
    both_engines(model, 500, 1500)


@pytest.fixture
def levels_used(monkeypatch):
    """The sizes of the meshes on which steps have been tried, in order."""
    sizes, real = [], Levels.program

    def program(self, source, target, tested=True):
        if source is target:
            sizes.append(source.size)
        return real(self, source, target, tested)

    monkeypatch.setattr(Levels, "program", program)
    return sizes


def test_a_rare_event_is_taken_on_the_mesh_and_the_run_goes_back_to_its_nodes(levels_used):
    limits = np.full((400, 2), 99.0)
    limits[[100, 101, 300], 1] = 4, 5, 6
    model = plain("logistic(0.4 * x - 1) * (1 - 0.5 * (x > limit))", limit=99)
    run = assert_agrees(model, 300, steps=400, forcing={"limit": limits}, replicates=2, threads=1)
    assert run.route == "gauss" and levels_used.count(300) == 2 and levels_used[-1] < 100


def test_moving_between_levels_changes_no_bit_however_the_work_is_cut(levels_used, monkeypatch):
    system = plain(growth="normal(1 + 0.8 * x, sd)", sd=0.5).discretize(400)
    forcing = {"sd": "where(uniform(0, 1) < 0.015, uniform(0.03, 0.4), uniform(0.45, 0.5))"}
    options = {"replicates": 5, "seed": 3, "state_every": 7}
    system.simulate(300, forcing, output="whole.h5", threads=1, **options)
    assert len(set(levels_used)) > 3
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, rounds=40, rows=3)
        system.simulate(300, forcing, output="cut.h5", threads=2, **options)
    ipmfast.resume("cut.h5", threads=3)
    assert differences("whole.h5", "cut.h5") == []


def test_a_step_that_no_level_serves_is_refused_with_its_values():
    model = plain("logistic(0.4 * x - 1) * (1 - 0.5 * (x > limit))", limit=99)
    with pytest.raises(InputError, match="at step 2,500, with limit = 4, a rate has a kink .* use a coarser mesh"):
        model.discretize(200_000).simulate(3000, {"limit": "where(t == 2500, 4, 99)"})


def test_the_error_that_a_run_reports_holds_for_every_step():
    system = soay().discretize(400)
    forcing = {"growth_sd": "uniform(0.06, 0.12)", "survival_slope": "uniform(3, 9)"}
    run = system.simulate(60, forcing, seed=1, state_every=1)
    assert run.route == "gauss"
    for t in range(59):
        values = {key: run[key][t : t + 2, 0] for key in forcing}
        exact = system.simulate(2, values, start=run.sheep[t, 0], engine="direct").sheep[-1, 0]
        assert np.abs(run.sheep[t + 2, 0] - exact).sum() <= run.route_error * exact.sum()
