"""The routes for a fixed operator, against published trajectories and the NumPy twin."""

import tracemalloc
from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from helpers import ENGINES, RULES, appendix_b, quiet, recruiting, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from twin import Twin, assert_agrees, counts

import ipmfast

RANDOM = {"u": "uniform(0.5, 1.5)", "v": "lognormal(-1, 1)"}


@pytest.mark.parametrize("engine", ENGINES)
def test_reference_trajectories(engine):
    thistle = ipmfast.thistle(delta=25).discretize(200).simulate(200, {"u": "1 + 0.5*sin(t)"}, engine=engine)
    veratrum = (
        ipmfast.veratrum(v=4).discretize(30, "galerkin").simulate(200, {"u": "0.5*(1 + 0.8*sin(t))"}, engine=engine)
    )
    assert thistle.total[[1, 10, 200], 0] == pytest.approx(
        [50.67090927542, 121.84287663224, 193.48735412939], rel=1e-10
    )
    assert veratrum.total[[1, 10, 200], 0] == pytest.approx([4.30652279459, 11.50601919225, 48.95418111525], rel=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("mesh", [37, 300])
@pytest.mark.parametrize("model", [ipmfast.thistle(delta=25), ipmfast.veratrum()], ids=["thistle", "veratrum"])
def test_both_species_agree_with_the_twin(model, mesh, rule, engine):
    run = assert_agrees(model, mesh, rule, 100, RANDOM, engine=engine, burn_in=mesh % 13)
    assert run.route == ("direct" if engine == "direct" else "krylov" if mesh < 100 else "gauss+krylov")
    assert run.route_error < 1e-10


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("placement", ["crowding", "input", "output"])
@pytest.mark.parametrize(
    "law", ["constant(0.02)", "beverton_holt(200, 700)", "ricker(0.1, 1e-4)", "power(1, 0.33)", "0.3 / (1 + sqrt(s))"]
)
def test_each_establishment_and_placement_of_u(law, placement, engine):
    model = recruiting("thistle", establishment=law, forcing=placement).with_parameters(delta=3)
    assert_agrees(model, 60, forcing=RANDOM, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_own_f_and_forced_establishment(engine):
    own = recruiting("thistle", establishment=None, forcing=None, f="y / (u + y^0.7 + 0.1 * z)").with_parameters(
        delta=2
    )
    assert_agrees(own, 200, forcing=RANDOM, engine=engine)
    assert_agrees(ipmfast.thistle(), 200, forcing={"most_recruits": "uniform(100, 300)", **RANDOM}, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["soay", "veratrum"])
def test_several_kinds_of_immigration_with_and_without_recruitment(name, engine):
    def edit(parts):
        first, *others = parts["states"]
        parts["immigration"] = {
            first: "w * normal(2.4, 0.2) + v * normal(2.7, 0.15)",
            **dict(zip(others, ["v", "0.3"], strict=False)),
        }

    assert_agrees(
        variant(name, edit, w=0, v=0), 200, forcing={"w": "uniform(0, 9)", "v": "uniform(0, 1)"}, engine=engine
    )


def test_f_as_a_python_function_whether_or_not_it_can_be_traced():
    import math

    A, b, c = [[0, 0.2], [0.5, 0.6]], [1, 0], [0.1, 2]
    versions = ["y / (u + exp(y / 9))", lambda u, y: y / (u + np.exp(y / 9)), lambda w, s, z: s / (w + math.exp(s / 9))]
    for engine in ENGINES:
        first, *others = (
            ipmfast.lure(A, b, c, f).discretize().simulate(50, RANDOM, seed=1, engine=engine).total for f in versions
        )
        for other in others:
            np.testing.assert_allclose(other, first, rtol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rule", RULES)
def test_rounding_creates_no_life(rule, engine):
    run = appendix_b().discretize(rule=rule).simulate(3000, {"u": "uniform(0.5, 1.5)"}, engine=engine)
    assert not run.y.any() and not run.recruits.any() and not run.plants[-1, 0, :100].any()
    assert run.total[1, 0] > 0
    empty = ipmfast.load("thistle-power").discretize(1000, rule).simulate(300, start=0, engine=engine)
    assert not empty.total.any() and not empty.plants.any()


def test_a_passing_zero_of_y_stays_zero_under_a_steep_power_law():
    run = assert_agrees(recruiting("veratrum", establishment="power(0.1, 0.95)"), 400)
    assert run.y[1, 0] == 0 and run.recruits[1, 0] == 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "model, steps", [(ipmfast.thistle(most_recruits=1), 1500), (ipmfast.veratrum(seedling_survival=1e-3), 14000)]
)
def test_a_dying_population_keeps_its_digits_and_ends_at_zero(model, steps, engine):
    run = assert_agrees(model, 200, steps=steps, forcing={"u": "uniform(0.5, 1.5)"}, engine=engine, state_every=100)
    assert run.total[-1, 0] == 0 and 0 < run.total[run.total > 0].min() < 1e-295
    assert run.total.min() >= 0 and run.y.min() >= 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("probability", [0.067, 1e-3])
def test_a_linear_population_is_carried_on_a_log_scale(probability, engine, recwarn):
    model = ipmfast.load("thistle-linear", establishment_probability=probability)
    run = model.discretize(200).simulate(20000, engine=engine, state_every=1000)
    A, b, c, _ = (twin := Twin(model, 200)).operators(twin.values)
    K, x, logs = A + probability * np.outer(b, c), twin.start(), []
    for _ in range(20001):
        logs.append(np.log(x.sum()))
        x = K @ (x / x.sum())
    exact_sums = [float(total) for total in accumulate(map(Fraction, logs))]
    np.testing.assert_allclose(run.log_total[:, 0], exact_sums, rtol=0, atol=1e-9)
    assert not any(np.isnan(run[name]).any() for name in run.names)
    assert not np.isnan([run.summary["total"].mean, run.summary["total"].variance]).any()
    assert (run.total[-1, 0], len(recwarn)) == ((np.inf, 1) if probability == 0.067 else (0, 0))
    np.testing.assert_allclose(counts(run)[1].sum(), run.total[1000, 0], rtol=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_divergence_with_immigration_stops_with_a_message(engine):
    with pytest.raises(ipmfast.InputError, match=r"at step 2,\d\d\d, the population passed 1e300"):
        ipmfast.load("thistle-linear", v=1).discretize().simulate(5000, engine=engine)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("cell", [0, 211, -1])
@pytest.mark.parametrize("name", ["thistle-power", "veratrum"])
def test_a_start_of_one_plant(name, cell, rule):
    start = np.zeros(402 if name == "veratrum" else 400)
    start[np.arange(400)[cell]] = 1
    assert assert_agrees(ipmfast.load(name), 400, rule, 40, {"u": "uniform(0.5, 1.5)"}, start).route == "gauss+krylov"


@pytest.mark.parametrize(
    "model, forcing",
    [
        (ipmfast.veratrum(clone_intercept=-1.9), RANDOM),
        (ipmfast.veratrum(clone_intercept=-1.3), RANDOM),
        (ipmfast.thistle(survival_intercept=12, flowering_intercept=-22), RANDOM),
        (ipmfast.thistle(seed_slope=6), RANDOM),
        (ipmfast.load("thistle-power"), {"u": "lognormal(0, 12)", "v": "lognormal(0, 20) * (uniform(0, 1) < 0.02)"}),
        (ipmfast.thistle(delta=100, competition_shift=0), RANDOM),
    ],
    ids=["r near 1", "r above 1", "long lived", "steep weights", "wild forcing", "negative competition"],
)
@quiet
def test_hard_cases(model, forcing):
    assert assert_agrees(model, 250, steps=1500, forcing=forcing, state_every=50).route == "gauss+krylov"


def test_chaos_agrees_briefly_and_in_its_statistics():
    model = recruiting("thistle", establishment="ricker(30, 1e-3)")
    assert_agrees(model, 200, steps=15)
    auto, direct = (model.discretize(100).simulate(100_000, engine=engine).summary["total"] for engine in ENGINES)
    assert abs(auto.mean[0] - direct.mean[0]) < 5 * auto.standard_error + 1e-3 * auto.mean[0]
    assert auto.quantile(0.9) == pytest.approx(direct.quantile(0.9), rel=0.03)


@pytest.mark.parametrize(
    "rate", ["min(1, 0.3 + 0.2 * (x + 2))", "0.5 * (1 - (abs(x - 1.2325) < 0.002))"], ids=["kink", "narrow gap"]
)
def test_a_kink_or_a_gap_is_reduced_in_pieces(rate):
    model = variant("thistle", lambda parts: parts["rates"].update(survival=rate))
    assert "gauss" in assert_agrees(model, 1500, steps=10, forcing=RANDOM).route


@quiet
@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 40), st.floats(0.02, 1), st.floats(0.05, 1.2), st.integers(0, 20))
def test_random_sparse_matrix_models(seed, size, fill, radius, burn_in):
    random = np.random.default_rng(seed)
    A, b, c, d, start = (
        random.lognormal(0, 2, shape) * (random.random(shape) < fill) for shape in [(size, size), *[size] * 4]
    )
    A *= radius / max(A.sum(axis=0).max(), 1e-9)
    model = ipmfast.lure(A, b, c, "beverton_holt(3, 2)", d)
    for engine in ENGINES:
        assert_agrees(model, steps=150, forcing={"u": "uniform(0.5, 2)"}, start=start, engine=engine, burn_in=burn_in)


@pytest.mark.parametrize("rule", RULES)
def test_a_huge_mesh_takes_no_square_array_and_reaches_the_limit(rule):
    tracemalloc.start()
    run = (
        ipmfast.veratrum()
        .discretize(100_000, rule)
        .simulate(50, RANDOM, seed=1, state_every=1 if rule == "midpoint" else None)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    limit = Twin(ipmfast.veratrum(), 80, "gauss").run(50, {key: run[key][:, 0] for key in RANDOM})
    np.testing.assert_allclose(run.total[:, 0], limit["total"], rtol=1e-8)
    np.testing.assert_allclose(counts(run).sum(axis=1), run.total[run.snapshot, 0], rtol=1e-11)


def test_starts_from_an_array_an_expression_and_a_function():
    system = ipmfast.thistle().discretize(50)
    starts = [
        np.exp(-system.sizes),
        "exp(-x)",
        lambda size: np.exp(-size),
        {"plants": lambda x: np.vectorize(np.exp)(-x)},
    ]
    for start in starts:
        np.testing.assert_allclose(system.simulate(1, start=start).plants[0, 0], starts[0], rtol=1e-14)
    run = ipmfast.veratrum().discretize().simulate(1, start={"seeds": 7})
    assert (run.seeds[0, 0], run.total[0, 0]) == (7, 7)
