"""Linear demography, and the mistakes that give wrong answers without a word elsewhere."""

import numpy as np
import pytest
from helpers import command, matrix_model, quiet, variant
from test_model_classes import by_year, soay
from twin import Twin

import ipmfast
from ipmfast import InputError, ModelWarning, load


@pytest.mark.parametrize(
    "model, mesh", [(load("soay"), 60), (load("soay"), 500), (load("thistle-linear"), 400), (soay("+ abs(x - 3)"), 300)]
)
def test_demography_equals_the_textbook_formulas(model, mesh):
    system, twin = model.discretize(mesh), Twin(model, mesh)
    life, (A, b, c, _) = system.analyze().demography, twin.operators(twin.values)
    K, P, (key,) = A + 0.067 * np.outer(b, c), twin.matrix(kinds=["survival"]), twin.slices
    (values, right), (others, left) = np.linalg.eig(K), np.linalg.eig(K.T)
    rate, w, v = values.real.max(), np.abs(right[:, values.real.argmax()]), np.abs(left[:, others.real.argmax()])
    w, v = w / w.sum(), v * w.sum() / (v @ w)
    visits = np.linalg.inv(np.eye(mesh) - P)
    r0 = max(abs(np.linalg.eigvals((K - P) @ visits)))
    found = [
        life.growth_rate,
        life.damping_ratio,
        life.net_reproductive_rate,
        life.generation_time,
        life.reactivity,
        *life.inertia,
    ]
    assert found == pytest.approx(
        [
            rate,
            rate / np.sort(abs(values))[-2],
            r0,
            np.log(r0) / np.log(rate),
            K.sum(axis=0).max() / rate,
            v.min(),
            v.max(),
        ],
        rel=1e-8,
    )
    np.testing.assert_allclose(life.stable_distribution[key] * system.weights, w, rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(life.reproductive_value[key], v, rtol=1e-8)
    np.testing.assert_allclose(life.life_expectancy[key], visits.sum(axis=0), rtol=1e-9)
    np.testing.assert_allclose(life.kernel_elasticity(), np.outer(v, w) * K / rate, rtol=1e-7, atol=1e-14)
    assert life.life_expectancy_at_birth == pytest.approx(visits.sum(axis=0) @ (K - P) @ w / ((K - P) @ w).sum())


def test_high_resolution_and_parameter_sensitivity():
    found = load("soay").discretize(200_000).analyze()
    assert found.growth_rate == pytest.approx(1.0202608038, abs=1e-9)
    assert found.demography.kernel_elasticity(400).sum() == pytest.approx(1, abs=1e-4)
    assert found.demography.stable_distribution["sheep"].shape == (200_000,)
    low, high = (
        load("soay", growth_slope=0.557 + step).discretize(500).analyze().growth_rate for step in (-1e-5, 1e-5)
    )
    assert found.sensitivity().elasticity["growth_rate"]["growth_slope"] == pytest.approx(
        (high - low) / 2e-5 * 0.557 / found.growth_rate, rel=1e-6
    )


def test_the_stochastic_growth_rate_never_overflows_and_knows_its_error():
    scalar = ipmfast.Model(
        states={"n": {"initial": 1}},
        parameters={"r": 1},
        transitions=[{"from": "n", "to": "n", "kind": "reproduction", "rate": "exp(r)"}],
    )
    for mean in (5, -5):
        found = scalar.discretize().stochastic_growth({"r": f"ar1({mean}, 1, 0.5)"}, steps=1e6, seed=1)
        assert found.standard_error == pytest.approx(np.sqrt(3 / 1e6), rel=0.35)
        assert abs(found.log_growth_rate - mean) < 4 * found.standard_error
    assert by_year().discretize().stochastic_growth({"year": "2"}).log_growth_rate == pytest.approx(
        np.log(1.02026080605557)
    )
    with pytest.raises(InputError, match="belongs to a linear model"):
        ipmfast.thistle().discretize().stochastic_growth()


def test_eviction_is_reported_with_the_share_lost(capsys):
    soay(upper=3.1).save("short.toml")
    with pytest.warns(ModelWarning, match=r"\d+% of transition 1 .* falls outside \[1.6, 3.1\]") as caught:
        found = soay(upper=3.1).discretize().analyze()
    twin = Twin(soay(upper=3.1))
    w, survival = found.demography.stable_distribution["sheep"], twin.functional({"sheep": "survival"}, twin.values)
    assert found.growth_rate == pytest.approx(0.6535, abs=5e-5)
    assert f"{1 - twin.matrix(kinds=['survival']).sum(axis=0) @ w / (survival @ w):.0%} of" in str(caught[0].message)
    for arguments in (("run", "--steps", 5, "-o", "run.h5"), ("analyze",)):
        status, _, error = command(capsys, arguments[0], "short.toml", "--mesh", 5000, *arguments[1:])
        assert status == 0 and error.startswith("warning: short.toml: ") and "truncate" in error
    assert command(capsys, "check", "short.toml")[1].startswith("warning: ")
    assert soay(upper=3.1, eviction="truncate").discretize().check().ok


@quiet
def test_a_kernel_too_narrow_for_the_mesh():
    system = soay(growth_sd=0.005).discretize(50)
    report = system.check()
    assert system.analyze().growth_rate == pytest.approx(2.397, abs=5e-4) and not report.ok
    assert 'a mesh of 400, or the rule "galerkin"' in report.problems[0].message
    for remedy in ((400,), (report.convergence.suggested_mesh,), (50, "galerkin")):
        mended = soay(growth_sd=0.005).discretize(*remedy)
        assert mended.check().ok and mended.analyze().growth_rate == pytest.approx(1.020, abs=2e-3)


def test_survival_above_one_is_refused_unless_allowed():
    def edit(parts):
        parts["rates"]["survival"] += " * 1.5"

    with pytest.raises(InputError, match=r'rate "survival" is 1.48 at x = 3.69.*cannot exceed 1'):
        variant("soay", edit).discretize()
    with pytest.warns(ModelWarning) as caught:
        variant("soay", lambda parts: (edit(parts), parts.update(allow=["survival_above_one"]))).discretize().simulate(
            3
        )
    assert "cannot exceed 1" in str(caught[0].message)


@pytest.mark.parametrize(
    "rate, message",
    [("log(x - 2)", r'rate "breeding" is nan at x = 1.61'), ("3 - x", r'rate "breeding" is -0.69 at x = 3.69')],
)
def test_a_nan_or_negative_rate_is_named_with_its_size(rate, message):
    with pytest.raises(InputError, match=message):
        variant("soay", lambda parts: parts["rates"].update(breeding=rate)).discretize()


@pytest.mark.parametrize("rule", ["midpoint", "galerkin"])
@pytest.mark.parametrize(
    "growth, eviction",
    [
        ("normal(0.5 * x + 1.75, 0.05)", "truncate"),
        ("normal(x + 0.1, 0.08)", "truncate"),
        ("normal(x + 0.2, 0.05)", "ends"),
    ],
)
def test_with_no_way_out_life_expectancy_is_infinite(growth, eviction, rule):
    parts = soay(growth=growth, eviction=eviction).parts
    parts["rates"]["survival"] = "where(x > 2.5, 1, 0.6)"
    with pytest.warns(ModelWarning) as caught:
        life = ipmfast.Model(**parts).discretize(rule=rule).analyze().demography
    assert any("lasts for ever" in str(warning.message) for warning in caught)
    assert (
        np.isinf(life.life_expectancy["sheep"]).all()
        and life.life_expectancy_at_birth == life.net_reproductive_rate == np.inf
    )


@quiet
def test_immortals_that_few_reach_leave_the_rest_finite():
    life = (
        matrix_model([[0, 0, 0], [0.5, 0.5, 0], [0.1, 0, 1]], [[0, 3, 0], [0, 0, 0], [0, 0, 0]])
        .discretize()
        .analyze()
        .demography
    )
    assert life.life_expectancy["n"].tolist() == [np.inf, 2, np.inf] and life.net_reproductive_rate == pytest.approx(3)


def test_a_periodic_matrix():
    life = matrix_model([[0, 0], [0.5, 0]], [[0, 4], [0, 0]]).discretize().analyze().demography
    assert (life.growth_rate, life.period, life.damping_ratio) == (
        pytest.approx(1.41421356, abs=5e-9),
        2,
        pytest.approx(1),
    )


@pytest.mark.parametrize("stages", [7, 140, 210])
def test_a_long_cycle(stages):
    survival, births = (
        np.diag(np.resize([0.6218, 0.598, 0.5666, 0.488, 0.217, 0.725, 1], stages - 1), -1),
        np.zeros((stages, stages)),
    )
    births[0, -1] = 705.75 ** (stages // 7)
    life = matrix_model(survival, births).discretize().analyze().demography
    assert (life.growth_rate, life.period) == (pytest.approx(1.41602522, abs=5e-9), stages)
    assert life.kernel_elasticity()[survival + births > 0] == pytest.approx(np.full(stages, 1 / stages))


def test_a_stage_past_reproduction():
    system = matrix_model([[0, 0, 0], [0.5, 0.4, 0], [0, 0.3, 0.9]], [[0, 2, 0], [0, 0, 0], [0, 0, 0]]).discretize()
    found = system.analyze()
    assert found.growth_rate == pytest.approx(0.2 + 1.04**0.5) and found.demography.reproductive_value["n"][2] == 0
    assert (
        "reducible; n [2] can never reproduce" in str(found)
        and "reducible" in str(system.check())
        and system.check().ok
    )


def test_stages_that_cannot_be_reached_or_never_reproduce():
    stranded = variant("soay", lambda parts: parts["states"].update(rams={}))
    barren = variant("soay", lambda parts: parts["rates"].update(breeding=0))
    for model, message in ((stranded, "nothing leads to rams"), (barren, "nobody ever reproduces")):
        with pytest.warns(ModelWarning, match=message):
            model.discretize().simulate(1)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-8])
def test_the_suggested_mesh_meets_the_tolerance(tolerance):
    suggested = ipmfast.veratrum().discretize().check(tolerance).convergence.suggested_mesh
    exact, found = (
        ipmfast.veratrum().discretize(*mesh).analyze().equilibrium.total for mesh in ((80, "gauss"), (suggested,))
    )
    assert tolerance / 10 < abs(found / exact - 1) < tolerance


def test_mistakes_in_written_out_formulas_are_found_too():
    cases = {
        "falls outside": soay(upper=3.1, growth="density(x_next - mean, normal(0, growth_sd))"),
        "integrates to": variant("soay", lambda parts: parts["transitions"][1].update(size="0.362 + 0.709 * x")),
        "sums to 1.8": matrix_model([[0.9, 0], [0.9, 0.5]], [[0, 1], [0, 0]]),
    }
    for words, model in cases.items():
        assert any(words in problem.message and problem.serious for problem in model.discretize().check().problems)


@quiet
def test_survival_just_below_one_is_mortal_and_a_moving_jump_has_no_derivative():
    parts = soay(growth="normal(x + 0.1, 0.08)", eviction="truncate", survival_slope=6).parts
    assert ipmfast.Model(**parts).discretize().analyze().net_reproductive_rate < np.inf
    model = variant("soay", lambda parts: parts["rates"].update(breeding="0.8 * (x > mature)"), mature=2.6)
    found = model.discretize().analyze().sensitivity().sensitivity["growth_rate"]
    assert np.isnan(found["mature"]) and found["survival_slope"] > 0


def test_a_narrow_kernel_has_crowded_eigenvalues():
    model = variant("soay", lambda parts: parts["transitions"][0].update(size="normal(x + 0.008 * (3.6 - x), 0.003)"))
    system = model.discretize(1300)
    life, expected = system.analyze().demography, np.sort(np.abs(np.linalg.eigvals(system.A)))
    assert (life.growth_rate, life.damping_ratio) == pytest.approx(
        (expected[-1], expected[-1] / expected[-2]), rel=1e-8
    )


@pytest.mark.parametrize(
    "factor, mistaken",
    [("logistic(normal(2, 0.3) + x)", True), ("(1 + normal(0, 0.1))", True), ("0.5 * normal(3, 0.5)", False)],
)
def test_a_density_in_a_rate_that_was_meant_as_a_draw(factor, mistaken):
    parts = ipmfast.load("soay").parts
    parts["transitions"][1]["rate"] += f" * {factor}"
    assert ("draws no random number" in str(ipmfast.Model(**parts).discretize().check())) == mistaken
