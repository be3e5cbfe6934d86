"""Sensitivities of the growth rate in varying years, against published values and finite differences."""

from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from helpers import matrix_model, quiet, recruiting, variant
from scipy.special import ndtri

import ipmfast
from ipmfast import InputError, load
from ipmfast.analysis.years import kernels

pytestmark = quiet

# The values for Carlina are from the code of Ellner, Childs and Rees (2016), chapter 7. Its loop pairs year t with
# the reproductive value of t + 2, which is wrong for ordered years; these are with t + 1.
CARLINA = load(Path(__file__).parent / "models" / "carlina.toml")
STEP = 1e-5  # of the finite differences


def published_rows(table):
    """Of the results; or of their errors, where those of P and F add up to at least that of K."""
    growth, f0 = table.log_growth_rate, table.elasticity["f0"]
    P, F = table.by_kernel["P"], table.by_kernel["F"]
    return np.array([growth, table.sensitivity["f0"], f0.whole, f0.to_mean, F.whole, P.to_mean + F.to_mean])


def test_carlina_in_a_cycle():
    table = CARLINA.discretize().stochastic_sensitivity({"year": "t % 20"})
    expected = [-0.0495737912, 0.0684848355, -1.191993390, -1.136837996, 0.3929654938, 1.744865515]
    last_digits = np.array([1e-10, 1e-10, 1e-9, 1e-9, 1e-10, 1e-9])
    assert (np.abs(published_rows(table) - expected) <= last_digits).all()
    assert table.period == 20 and not published_rows(table.standard_errors).any()
    assert "year" not in table.sensitivity and table.elasticity["f1"].to_sd == 0
    assert "exact, for a cycle of period 20" in repr(table)


def test_carlina_in_independent_years():
    table = CARLINA.discretize().stochastic_sensitivity(steps=20_000, seed=1)
    expected = [-0.04550, 0.0833, -1.428, -1.382, 0.4095, 1.689]
    errors = np.hypot([0.00007, 0.0002, 0.004, 0.003, 0.0004, 0.003], published_rows(table.standard_errors))
    assert (np.abs(published_rows(table) - expected) < 3 * errors).all()
    growth = CARLINA.discretize().analyze().forced_growth
    assert abs(growth.log_rate - -0.04550) < 3 * growth.standard_error < 0.01


def test_carlinas_years_one_at_a_time():
    system = CARLINA.discretize()
    rates = np.exp([system.stochastic_sensitivity({"year": year}).log_growth_rate for year in range(20)])
    found = [rates.mean(), rates.std(ddof=1), rates.min(), rates.max()]
    assert found == pytest.approx([1.164611917, 0.7622658224, 0.1896730334, 2.909011317], abs=1e-9)


def with_random_effects(draw):
    parts = CARLINA.parts
    means = {"s0": -2.28439, "s1": 0.9040202, "f0": -16.19, "g1": 0.734684, "g0": 1.135735, "r0": 3.162432}
    parts["parameters"] = means | {"f1": 3.883, "sg": 0.2846671, "sr": 0.4988126}
    parts["rates"] = {name: rate.replace("[year]", "") for name, rate in parts["rates"].items()}
    for transition in parts["transitions"]:
        transition["size"] = transition["size"].replace("[year]", "")
    sds = {"s0": 1.161576, "s1": 0.4136052, "f0": 1.029, "g1": 0.132979}
    A = np.linalg.cholesky([[0.03718619, 0.04022101], [0.04022101, 0.07322512]])
    parts["forcing"] = {name: f"{name} + {sd} * {draw}" for name, sd in sds.items()}
    parts["forcing"] |= {"e": draw, "g0": f"g0 + {A[0, 0]} * e", "r0": f"r0 + {A[1, 0]} * e + {A[1, 1]} * {draw}"}
    return ipmfast.Model(**parts).discretize()


def test_carlina_with_correlated_random_effects():
    cut_off = ndtri(0.999)
    system = with_random_effects(f"truncated_normal(0, 1, -{cut_off}, {cut_off})")
    run = system.stochastic_growth(seed=1)
    assert abs(run.log_growth_rate - 0.1156) < 3 * np.hypot(run.standard_error, 0.0016) < 0.015
    growth = system.analyze().forced_growth
    assert abs(growth.log_rate - 0.1156) < 3 * np.hypot(growth.standard_error, 0.0016)

    system = with_random_effects("normal(0, 1)")
    run = system.stochastic_growth(seed=1)
    assert abs(run.log_growth_rate - 0.1116) < 3 * np.hypot(run.standard_error, 0.0009)
    table = system.stochastic_sensitivity(steps=2000, seed=1)
    assert table.log_growth_rate == pytest.approx(
        system.stochastic_growth(steps=2000, seed=1).log_growth_rate, abs=1e-10
    )


PLANT = {"s": -0.5, "g": 0.7, "sd": 0.4, "seeds": 0.5, "born": 1.0, "stays": 0.4, "a": 0.3, "u": 1.0, "bend": 0.0}


def plant(cells):
    """With a seed bank and a recruitment. The kink at 2.2 is hidden while `bend` is 0."""
    return ipmfast.Model(
        parameters=PLANT,
        states={"plants": {"domain": [0, 5], "mesh": cells, "initial": 1}, "bank": {"initial": 1}},
        transitions=[
            {
                "from": "plants",
                "to": "plants",
                "kind": "survival",
                "rate": "logistic(s + 0.5 * x + bend * max(x - 2.2, 0))",
                "size": "normal(1 + g * x, sd * (1 + 0.1 * x))",
            },
            {"from": "plants", "to": "bank", "kind": "reproduction", "rate": "exp(seeds * x)"},
            {"from": "bank", "to": "bank", "kind": "survival", "rate": "stays"},
        ],
        recruitment={
            "offspring": {"bank": "1 - stays", "plants": "seeds * x"},
            "recruits": {"plants": "normal(born, 0.5)"},
            "establishment": "beverton_holt(a, 2)",
            "forcing": "output",
        },
    ).discretize()


def plant_flows(cells, values):
    """[transition, step, target, source], in plain NumPy."""
    s, g, sd, seeds, born, stays, a, u, bend = (values[name][:, None, None] for name in PLANT)
    width = 5 / cells
    x = (np.arange(cells) + 0.5) * width

    def normal(mean, sd):
        return width * np.exp(-0.5 * ((x[:, None] - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))

    flows = np.zeros((4, len(s), cells + 1, cells + 1))
    flows[0, :, :-1, :-1] = normal(1 + g * x, sd * (1 + 0.1 * x)) / (
        1 + np.exp(-s - 0.5 * x - bend * (x - 2.2).clip(0))
    )
    flows[1, :, -1:, :-1] = np.exp(seeds * x)
    flows[2, :, -1:, -1:] = stays
    flows[3, :, :-1] = u * a / 2 * normal(born, 0.5) * np.concatenate([seeds * x, 1 - stays], axis=2)
    return flows


@pytest.mark.parametrize(("seed", "cells", "levels"), [(0, 12, 2), (1, 12, 1000), (2, 20, 1000), (3, 120, 1000)])
def test_any_forcing_agrees_with_finite_differences(seed, cells, levels, monkeypatch):
    monkeypatch.setattr(kernels, "FEWEST_STEPS_AT_ONCE", 1)
    monkeypatch.setattr(kernels, "MOST_STEPS_AT_ONCE", 2 if seed < 2 else 100)
    random = np.random.default_rng(seed)
    steps, burn_in = 70, 5
    values = {name: np.full(burn_in + steps, value) for name, value in PLANT.items()}
    forced = random.choice(list(PLANT)[:-1], 4, replace=False)
    for name in forced:
        values[name] = values[name] * random.choice(np.linspace(0.8, 1.2, levels), burn_in + steps)
    table = plant(cells).stochastic_sensitivity({name: values[name] for name in forced}, steps=steps, burn_in=burn_in)

    flows = plant_flows(cells, values)
    start = np.append(np.full(cells, 5 / cells), 1)
    for kernel in flows.sum(axis=0)[:burn_in]:
        start = kernel @ start
    flows = flows[:, burn_in:]
    K = flows.sum(axis=0)
    values = {name: column[burn_in:] for name, column in values.items()}

    def log_rate(each_steps_kernel):
        counts = start / start.sum()
        for kernel in each_steps_kernel:
            counts = kernel @ counts
        return np.log(counts.sum()) / steps

    def slope(kernels_at):
        return (log_rate(kernels_at(STEP)) - log_rate(kernels_at(-STEP))) / (2 * STEP)

    def in_parameter(name, direction):
        return slope(lambda e: plant_flows(cells, values | {name: values[name] + e * direction}).sum(axis=0))

    def in_kernel(direction):
        return slope(lambda e: K + e * direction)

    def assert_split(elasticity, whole, to_mean):
        assert astuple(elasticity) == pytest.approx((whole, to_mean, whole - to_mean), abs=1e-8)

    assert table.log_growth_rate == pytest.approx(log_rate(K), abs=1e-11)
    for name in PLANT if cells < 100 else ["bend", "sd"]:
        shift = in_parameter(name, 1)
        assert table.sensitivity[name] == pytest.approx(shift, abs=1e-8), name
        assert_split(table.elasticity[name], in_parameter(name, values[name]), shift * values[name].mean())
    assert list(table.by_transition)[-1] == "recruitment"
    for elasticity, flow in zip(table.by_transition.values(), flows, strict=True):
        assert_split(elasticity, in_kernel(flow), in_kernel(flow.mean(axis=0)))
    births = flows[1] + flows[3]
    assert_split(table.by_kernel["F"], in_kernel(births), in_kernel(births.mean(axis=0)))

    weights = random.random(K.shape[1:]) / cells
    assert (table.kernel_sensitivity() * weights).sum() == pytest.approx(in_kernel(weights), rel=1e-5)
    for part, direction in {"whole": K, "to_mean": K.mean(axis=0), "to_sd": K - K.mean(axis=0)}.items():
        assert (table.kernel_elasticity(part) * weights).sum() == pytest.approx(
            in_kernel(direction * weights), abs=1e-8
        )


def assert_agrees_over_a_cycle(model, name, values, parameters, **mesh):
    """With differences of the product of the dense kernels."""

    def log_rate(parameter, shift):
        product = 1
        for value in values:
            changes = {name: value}
            changes[parameter] = changes.get(parameter, np.array(model.parameters[parameter])) + shift
            product = np.dot(model.with_parameters(**changes).discretize(**mesh).K, product)
        return np.log(np.abs(np.linalg.eigvals(product)).max()) / len(values)

    table = model.discretize(**mesh).stochastic_sensitivity({name: f"{values}[t % {len(values)}]"})
    for parameter in parameters:
        scale = np.abs(model.parameters[parameter]).max()  # a gamma density has only 13 digits to take differences of
        expected = (log_rate(parameter, STEP * scale) - log_rate(parameter, -STEP * scale)) / (2 * STEP)
        assert table.sensitivity[parameter] * scale == pytest.approx(expected, abs=1e-6), parameter
    return table


@pytest.mark.parametrize(
    ("rule", "eviction"), [("midpoint", "nearest_end"), ("galerkin", "truncate"), ("gauss", "ends")]
)
def test_every_rule_and_eviction_with_a_python_function(rule, eviction):
    def edit(parts):
        parts["transitions"][0] |= {"eviction": eviction, "size": "gamma(shape, (growth_intercept + 0.55 * x) / shape)"}
        parts["rates"]["survival"] = lambda x, ceiling: ceiling * np.vectorize(np.tanh)(x - 1.5)

    model = variant("soay", edit, shape=200, ceiling=0.9)
    assert_agrees_over_a_cycle(model, "shape", [150, 250], ["shape", "growth_intercept", "ceiling"], mesh=24, rule=rule)


def test_an_f_of_the_models_own_is_taken_at_low_density():
    model = recruiting("three-stage", establishment=None, f="u * phi * y / (1 + y)")
    assert_agrees_over_a_cycle(model, "u", [0.5, 1, 2], ["u", "phi", "gamma"])


def test_a_list_by_year_and_stage_has_a_mean_for_each_stage():
    def model(rates):
        return ipmfast.Model(
            parameters={"rates": rates, "moves": [[0.2, 2], [0.7, 0.6]], "year": 0},
            states={"n": {"classes": 2}},
            transitions=[{"from": "n", "to": "n", "kind": "both", "kernel": "rates[year, x] * moves[x_next, x]"}],
        )

    def log_rate(rates):
        return model(rates).discretize().stochastic_sensitivity({"year": "[0, 1, 1][t % 3]"}).log_growth_rate

    rates = np.array([[0.3, 0.9], [0.8, 0.5]])
    table = assert_agrees_over_a_cycle(model(rates), "year", [0, 1, 1], ["rates", "moves"])
    mean = (rates[0] + 2 * rates[1]) / 3
    to_mean = (log_rate(rates + STEP * mean) - log_rate(rates - STEP * mean)) / (2 * STEP)
    assert astuple(table.elasticity["rates"]) == pytest.approx((1, to_mean, 1 - to_mean), abs=1e-8)
    assert astuple(table.elasticity["moves"]) == pytest.approx((1, 1, 0)) and table.by_kernel == {}


def test_the_errors_match_the_spread_between_seeds():
    system = load("three-stage").discretize()
    forcing = {"phi": "20 * exp(ar1(0, 1, 0.7) > 0)"}
    tables = [system.stochastic_sensitivity(forcing, steps=6400, burn_in=20, seed=seed) for seed in range(24)]

    def numbers(table):
        parts = [*astuple(table.elasticity["phi"]), *astuple(table.by_kernel["F"])]
        return [table.log_growth_rate, table.sensitivity["phi"], *parts]

    spread = np.std([numbers(table) for table in tables], axis=0, ddof=1)
    errors = np.mean([numbers(table.standard_errors) for table in tables], axis=0)
    assert errors == pytest.approx(spread, rel=0.45)  # three times the error of an sd from 24 values


@pytest.mark.parametrize("signal", ["[-9, -11][t % 2]", "-10 + sin(2 * pi * t / 12)", "-10 + t % 100 / 50"])
def test_a_fine_mesh_is_taken_on_nodes(signal):
    coarse, fine = (
        load("soay").discretize(mesh, rule).stochastic_sensitivity({"survival_intercept": signal})
        for mesh, rule in ((64, "gauss"), (100_000, "midpoint"))
    )
    assert fine.sensitivity == pytest.approx(coarse.sensitivity, rel=1e-6)
    with pytest.raises(InputError, match="limited to 1,000 cells"):
        fine.kernel_elasticity()


def test_what_has_no_derivative_is_nan():
    def edit(parts):
        parts["rates"]["survival"] += " * (x > least) * where(rain < drought, loss, 1) * floor(clutch) / 3"

    system = variant("soay", edit, least=2, rain=0, drought=-1, loss=0.5, clutch=3, spread=0.1).discretize(30)

    def without_derivative(forcing):
        table = system.stochastic_sensitivity(forcing, steps=100, seed=1)
        assert all(
            np.isnan(table.elasticity[name].whole) == np.isnan(slope) for name, slope in table.sensitivity.items()
        )
        return {name for name, slope in table.sensitivity.items() if np.isnan(slope)}

    assert without_derivative({"rain": "choice([-2, 0])"}) == {"least", "clutch"}
    assert without_derivative({"rain": "normal(0, spread)"}) == {"least", "clutch", "rain", "drought", "spread"}


@pytest.mark.parametrize(
    ("forcing", "options", "message"),
    [
        ({"survival_intercept": "-9 - t / 1000"}, {}, "survival_intercept has a trend"),
        ({"survival_intercpt": "normal(0, 1)"}, {}, "survival_intercept"),
        ({"growth_sd": "normal(0.08, 0.04)"}, {"seed": 1}, r"at step \d+, .*must be above 0"),
        ({"growth_sd": "log(t % 3 - 1)"}, {}, "at step 0, the forcing of growth_sd is nan"),
        ({"survival_intercept": [-9, -10]}, {}, "too short"),
        ({"survival_intercept": "[-9, -1000][t % 2]"}, {}, "leaves nobody"),
        ({}, {"steps": 5}, "steps must be a whole number from 32"),
    ],
)
def test_bad_input_is_refused(forcing, options, message):
    with pytest.raises(InputError, match=message):
        load("soay").discretize(30).stochastic_sensitivity(forcing, **options)


def test_a_biennial_has_sensitivities_unless_its_two_cohorts_tie():
    parts = matrix_model([[0, 0], [0.5, 0]], [[0, 3], [0, 0]]).parts
    parts["parameters"]["weather"] = 1
    parts["transitions"][0]["rate"] = "weather"
    system = ipmfast.Model(**parts).discretize()
    table = system.stochastic_sensitivity({"weather": "[1, 0.5][t % 2]"})
    assert (table.log_growth_rate, table.sensitivity["weather"]) == pytest.approx((np.log(1.5) / 2, 0.5))
    with pytest.raises(InputError, match="shared by separate groups"):
        system.stochastic_sensitivity({"weather": "[1, 0.5, 0.5, 1][t % 4]"})


def test_a_series_may_be_cycled_or_resampled():
    system = load("soay").discretize(30)
    forcing = {"survival_intercept": [-9, -10, -9.5]}
    cycled = system.stochastic_sensitivity(forcing, short_series="cycle")
    assert (
        cycled.sensitivity
        == system.stochastic_sensitivity({"survival_intercept": "[-9, -10, -9.5][t % 3]"}).sensitivity
    )
    options = {"steps": 1000, "seed": 2, "short_series": "resample"}
    expected = system.stochastic_growth(forcing, **options).log_growth_rate
    assert system.stochastic_sensitivity(forcing, **options).log_growth_rate == pytest.approx(expected, rel=1e-9)


def test_the_tables_hold_the_same_numbers():
    system = load("soay").discretize(30)
    found = system.stochastic_sensitivity({"survival_intercept": "choice([-9, -10])"}, steps=500, seed=1)
    table = found.to_pandas().set_index(["by", "term", "measure"])
    errors = found.standard_errors
    name = "survival_intercept"
    assert tuple(table.loc["parameter", name, "sensitivity"]) == (found.sensitivity[name], errors.sensitivity[name])
    assert tuple(table.loc["kernel", "F", "to_sd"]) == (found.by_kernel["F"].to_sd, errors.by_kernel["F"].to_sd)

    fixed = system.analyze().sensitivity()
    row = fixed.to_pandas().set_index(["result", "parameter"]).loc["growth_rate", name]
    assert tuple(row) == (fixed.sensitivity["growth_rate"][name], fixed.elasticity["growth_rate"][name])
