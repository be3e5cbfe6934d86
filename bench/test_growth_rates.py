"""Growth rates: of many parameter draws, of one, and of a tree. Each starts from the `Model`, with its checks."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from baselines import ALONG_EACH_AXIS, normal_kernel, quality_growth_rate
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.special import expit
from test_speed import as_one_step

import ipmfast

RANDOM = np.random.default_rng(1)
SETTLED = 1e-13


def soay_draws(count):
    return {
        "survival_intercept": RANDOM.normal(-9.65, 0.3, count),
        "growth_intercept": RANDOM.normal(1.41, 0.02, count),
    }


def soay_by_power_iteration(cells, survival_intercept, growth_intercept):
    x = 1.6 + (np.arange(cells) + 0.5) * 2.1 / cells
    survival = expit(survival_intercept + 3.77 * x)
    births = survival * expit(-7.23 + 2.6 * x) * 0.5 * expit(1.93)
    K = normal_kernel(x, growth_intercept + 0.557 * x, 0.0799, survival)
    K += normal_kernel(x, 0.362 + 0.709 * x, 0.159, births)
    n = np.full(cells, 1 / cells)
    last = 0.0
    while True:
        n = K @ n
        rate = n.sum()
        n /= rate
        if abs(rate - last) < SETTLED * rate:
            return rate
        last = rate


def numpy_loop(cells, count):
    def loop():
        for row in zip(*soay_draws(count).values(), strict=True):
            soay_by_power_iteration(cells, *row)
        return count

    return loop


@pytest.mark.parametrize("cells, target, baseline_draws", [(100, 5, 1000), (500, 100, 100)])
def test_many_draws(compare, cells, target, baseline_draws):
    soay = ipmfast.load("soay")
    draws = soay_draws(10_000)

    def growth_rates():
        return soay.discretize(cells).sweep(**draws, threads=1).growth_rate

    expected = [soay_by_power_iteration(cells, *(values[row] for values in draws.values())) for row in range(20)]
    np.testing.assert_allclose(growth_rates()[:20], expected, rtol=1e-9)
    work = f"lambda of Soay, each of 10,000 draws, mesh {cells}"
    against = "NumPy: build the kernel, power iteration"
    compare(work, against, lambda: growth_rates().size, numpy_loop(cells, baseline_draws), at_least=target)


def test_one_growth_rate(compare):
    soay = ipmfast.load("soay")

    def one_at_a_time(count=200):
        for survival, growth in zip(*soay_draws(count).values(), strict=True):
            model = soay.with_parameters(survival_intercept=survival, growth_intercept=growth)
            assert model.discretize(100).analyze().growth_rate
        return count

    work = "one with_parameters().discretize().analyze().growth_rate, mesh 100"
    compare(work, "NumPy: build the kernel, power iteration", one_at_a_time, numpy_loop(100, 1000), within=10)


@pytest.mark.parametrize("product", ["einsum", "matmul"])
def test_size_by_quality(compare, product):
    plants = ipmfast.load(Path(__file__).parents[1] / "tests" / "models" / "quality.toml")

    def growth_rate(intercept):
        return plants.with_parameters(growth_intercept=intercept).discretize().analyze().growth_rate

    def one_at_a_time(solve, count=50):
        def loop():
            for intercept in RANDOM.normal(1, 0.02, count):
                assert solve(intercept)
            return count

        return loop

    by_numpy = partial(quality_growth_rate, ALONG_EACH_AXIS[product], 80, 50)
    assert growth_rate(1.01) == pytest.approx(by_numpy(1.01), rel=1e-11)
    compare(
        "lambda of size by quality, 80 x 50, from with_parameters()",
        f"NumPy: `{product}` for each axis, power iteration, no checks",
        one_at_a_time(growth_rate),
        one_at_a_time(by_numpy),
        at_least=1,
    )


def tree_by_renewal_equation(cells):
    """The root of c (lambda I - P)^-1 b = 1. P is built as a band of nine standard deviations each way."""
    width = 200 / cells
    x = (np.arange(cells) + 0.5) * width
    offsets = np.arange(-int(9 * 0.3 / width), int((9 * 0.3 + 0.6) / width) + 1)
    z = (offsets[:, None] * width - 0.6 * (1 - x / 200)) / 0.3
    diagonals = 0.98 * width / (0.3 * np.sqrt(2 * np.pi)) * np.exp(-0.5 * z**2)
    P = sparse.dia_array((diagonals, -offsets), shape=(cells, cells)).tocsc()
    b = width / (0.6 * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - 3) / 0.6) ** 2)
    identity = sparse.identity(cells, format="csc")

    def log_renewal(rate):
        return np.log(x**2 / 10_000 @ splu(rate * identity - P, permc_spec="NATURAL").solve(b))

    return brentq(log_renewal, 0.99, 2, xtol=SETTLED)


def test_a_tree(compare):
    growth = {"kind": "survival", "rate": 0.98, "size": "normal(x + 0.6 * (1 - x / 200), 0.3)"}
    births = {"kind": "reproduction", "rate": "x^2 / 10000", "size": "normal(3, 0.6)"}
    transitions = [{"from": "trees", "to": "trees", **each} for each in (growth, births)]

    def growth_rate():
        trees = ipmfast.Model(states={"trees": {"domain": [0, 200]}}, transitions=transitions)
        return trees.discretize(4000).analyze().growth_rate

    assert growth_rate() == pytest.approx(tree_by_renewal_equation(4000), rel=1e-9)
    compare(
        "lambda of a tree with narrow growth, mesh 4,000",
        "sparse LU in a root search",
        as_one_step(growth_rate),
        as_one_step(tree_by_renewal_equation, 4000),
        at_least=1,
    )
