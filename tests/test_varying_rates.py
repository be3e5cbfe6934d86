"""The short cuts for rates that vary: replicates side by side, normal kernels, intercepts and assured tests."""

import numpy as np
import pytest
from helpers import ENGINES, quiet
from kill_and_resume import differences
from test_model_classes import by_year, plain, soay
from twin import assert_agrees

import ipmfast
from ipmfast import InputError
from ipmfast.engine import side_by_side

pytestmark = quiet

SURVIVAL = {"survival_intercept": "normal(-9.65, 0.3)"}
CASES = {
    "an intercept": (soay(), 100, SURVIVAL),
    "recruitment": (ipmfast.thistle(delta=2), 300, {"survival_intercept": "normal(-0.6, 0.3)", "v": "uniform(0, 9)"}),
    "density": (soay("- N / 500", births="/ (1 + mass / 1e4)"), 200, {"survival_slope": "normal(3.8, 0.1)"}),
    "a mean that sometimes shifts far": (soay(), 200, {"growth_intercept": "normal(1.41, 0.06)"}),
    "pieces": (soay("- 2 * (x > 3)", eviction="ends"), 300, SURVIVAL),
    "rescaling": (soay(births="* 1e9"), 100, SURVIVAL),
    "dying out": (plain("1e-9 * s", births="1e-9 * s / (1 + N)", s=1), 100, {"s": "uniform(0, 1)"}),
    "rough years": (plain("logistic(b * (x - 4))", b=1), 300, {"b": "where(uniform(0, 1) < 0.02, 30, uniform(0, 1))"}),
    "faint tiles": (plain("s", "normal(x + 0.1, 0.03)", "0", s=1), 400, {"s": "uniform(0.5, 1)"}),
    "a look-up": (plain("s[floor(r)] * r / 3", s=[0.3, 0.6, 0.9], r=0), 100, {"r": "uniform(0, 3)"}),
}


@pytest.fixture
def wide_steps(monkeypatch):
    """The steps that each call has taken side by side."""
    counts = []
    real = side_by_side.run_wide_steps

    def counting(step, layout, chunk, schedule, lanes):
        before = schedule.next_row.sum()
        real(step, layout, chunk, schedule, lanes)
        counts.append(schedule.next_row.sum() - before)

    monkeypatch.setattr(side_by_side, "run_wide_steps", counting)
    monkeypatch.setattr(side_by_side, "FEWEST_STEPS", 0)
    return counts


def assert_same_bits_alone(system, forcing, monkeypatch, **options):
    options |= {"replicates": 13, "seed": 2, "state_every": 17, "burn_in": 9, "threshold": 50, "threads": 1}
    system.simulate(70, forcing, output="together.h5", **options)
    monkeypatch.setattr(side_by_side, "FEWEST_LANES", 99)
    system.simulate(70, forcing, output="alone.h5", **options)
    assert differences("together.h5", "alone.h5") == []


@pytest.mark.parametrize("case", CASES)
def test_replicates_side_by_side_have_the_bits_that_they_have_alone(case, wide_steps, monkeypatch):
    model, mesh, forcing = CASES[case]
    assert_same_bits_alone(model.discretize(mesh), forcing, monkeypatch)
    assert sum(wide_steps) > 100


def test_year_types_keep_their_own_matrices(wide_steps, monkeypatch):
    forcing = {"year": "choice([0, 1, 4])"}
    assert_same_bits_alone(by_year().discretize(100), forcing, monkeypatch)
    assert not wide_steps


@pytest.mark.parametrize("rule", ["midpoint", "galerkin"])
def test_direct_goes_side_by_side_too(rule, wide_steps, monkeypatch):
    assert_same_bits_alone(soay().discretize(50, rule), SURVIVAL, monkeypatch, engine="direct")
    assert sum(wide_steps) == 13 * 71


@pytest.mark.parametrize("case", ["an intercept", "recruitment", "density", "pieces"])
def test_replicates_side_by_side_agree_with_the_twin(case, wide_steps):
    model, mesh, forcing = CASES[case]
    assert_agrees(model, mesh, steps=35, forcing=forcing, replicates=8, threads=1)
    assert sum(wide_steps) > 100


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "survival, bad, message",
    [
        ("s * logistic(x)", 1.5, "cannot exceed 1"),
        ("logistic(log(s) + x)", -1, "log or root of a negative number"),
        (
            "logistic(x) * 0.5 * exp(s / 1000 - x / 10)",
            5000,
            "cannot exceed 1",
        ),  # outside the box in which it is assured
    ],
)
def test_the_first_fault_among_many_replicates_is_reported(survival, bad, message, engine, wide_steps):
    values = np.random.default_rng(1).uniform(0.5, 0.9, (100, 12))
    values[[60, 40, 40], [2, 5, 9]] = bad
    system = plain(survival, s=0.7).discretize(200)
    with pytest.raises(InputError, match=f"at step 40 of replicate 5.*{message}"):
        system.simulate(99, {"s": values}, replicates=12, threads=1, engine=engine)
    assert sum(wide_steps) > 400


@pytest.mark.parametrize("intercept", [-600, -30, 0, 30, 600, 1e40])
def test_an_extreme_intercept_keeps_its_digits(intercept):
    values = np.random.default_rng(1).normal(0, 1, 80)
    values[5] = intercept
    model = plain("logistic(a + 0.4 * x)", births="exp(min(a, 30) + 0.3 * x - 2)", a=0)
    assert_agrees(model, 120, steps=8, forcing={"a": values})


def test_a_comparison_with_a_rate_is_not_rounded_differently():
    model = ipmfast.Model(
        parameters={"a": 0},
        states={"n": {"classes": 8, "initial": "1"}},
        observables={"above": {"n": "exp(a + x) >= 1"}, "from": {"n": "1 - exp(a - x)"}},
        transitions=[{"from": "n", "to": "n", "kind": "survival", "kernel": "(1 - exp(a - x)) * (x_next == x)"}],
    )
    assert_agrees(model, steps=5, forcing={"a": "min(0, 2 - t) * uniform(0, 1)"})


FIVE_RATES = {
    "survival_intercept": "normal(-0.62, 0.2)",
    "growth_intercept": "normal(0.83, 0.1)",
    "seed_intercept": "normal(0.37, 0.2)",
    "growth_slope": "normal(0.69, 0.03)",
    "growth_variance": "lognormal(-1.66, 0.15)",
}
NORMAL_KERNELS = {
    "five rates": (ipmfast.thistle(), FIVE_RATES),
    "too narrow in some years": (soay(), {"growth_sd": "uniform(0.04, 0.1)"}),
    "lognormal": (soay(growth="lognormal(log(mean), w)", w=0.05), {"w": "uniform(0.04, 0.06)"}),
    "a curved mean": (plain(growth="normal(2 + b * sqrt(x + 1), 0.6)", b=1), {"b": "normal(1.5, 0.3)"}),
    "a tiny population": (plain("1e-7", "normal(b * x, 0.6)", "0", b=1), {"b": "uniform(0.6, 0.9)"}),
}


@pytest.mark.parametrize("case", NORMAL_KERNELS)
def test_a_normal_kernel_that_is_new_at_each_step(case):
    model, forcing = NORMAL_KERNELS[case]
    assert_agrees(model, 203, steps=35, forcing=forcing)


@pytest.mark.parametrize("seed", range(8))
def test_a_normal_kernel_keeps_the_digits_of_its_far_tails(seed):
    """From one cell, so that a cell 20 standard deviations away gets nothing else."""
    random = np.random.default_rng(seed)
    forcing = {"b": random.uniform(-1, 1, 80), "sd": random.uniform(0.3, 0.6, 80)}
    start = 10.0 ** random.integers(-30, 200) * np.eye(45)[random.integers(45)]
    system = plain("1", "normal(5 + b * (x - 5), sd)", "0", b=1, sd=1).discretize(45)
    auto, direct = (system.simulate(1, forcing, start=start, engine=engine).n[-1] for engine in ENGINES)
    assert not np.array_equal(auto, direct)
    np.testing.assert_allclose(auto, direct, rtol=1e-12, atol=1e-240 * direct.max())
