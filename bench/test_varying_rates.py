"""Everyday runs in which vital rates are drawn anew at each step. Each is timed from the `Model`, with its set-up."""

import baselines
import numpy as np
import pytest
from scipy.special import expit

import ipmfast

pytestmark = pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")

FIVE_RATES = {
    "survival_intercept": "normal(-0.62, 0.2)",
    "growth_intercept": "normal(0.83, 0.1)",
    "seed_intercept": "normal(0.37, 0.2)",
    "growth_slope": "normal(0.69, 0.03)",
    "growth_variance": "lognormal(-1.66, 0.15)",
}


def simulate(name, mesh, steps, forcing, **options):
    return ipmfast.load(name).discretize(mesh).simulate(steps, forcing, threads=1, seed=1, **options)


def simulation(name, mesh, steps, forcing, **options):
    """The work of one run, which returns its count of steps."""

    def work():
        simulate(name, mesh, steps, forcing, **options)
        return steps * options.get("replicates", 1)

    work()  # loads the compiled code
    return work


def midpoints(lower, upper, mesh):
    return lower + (np.arange(mesh) + 0.5) * (upper - lower) / mesh


def soay_totals(intercepts, mesh):
    """totals[year, replicate], from intercepts[year, replicate].

    Survival is a factor of both P and F, so a year is one matrix product. Its exponential is an outer product, and no
    large array is made within the loop.
    """
    x = midpoints(1.6, 3.7, mesh)
    births = expit(-7.23 + 2.6 * x) * 0.5 * expit(1.93)
    kernel = baselines.normal_kernel(x, 1.41 + 0.557 * x, 0.0799, 1)
    kernel += baselines.normal_kernel(x, 0.362 + 0.709 * x, 0.159, births)
    by_size = np.exp(-3.77 * x)[:, None]
    n = np.full((mesh, intercepts.shape[1]), 100 / mesh)
    survivors = np.empty_like(n)
    totals = [n.sum(axis=0)]
    for intercept in intercepts:
        np.multiply(by_size, np.exp(-intercept), out=survivors)
        survivors += 1
        np.divide(n, survivors, out=survivors)
        np.matmul(kernel, survivors, out=n)
        totals.append(n.sum(axis=0))
    return np.array(totals)


def thistle_totals(draws, mesh):
    """The totals, from a row for each step that holds the FIVE_RATES in their order."""
    x = midpoints(-2, 5.5, mesh)
    flowering = expit(-10.22 + 4.25 * x)
    recruit_sizes = baselines.normal_kernel(x, 0.75, 0.17**0.5, 1)[:, 0]
    a, k = baselines.BEVERTON_HOLT["thistle"]
    n = 100 * recruit_sizes
    totals = [n.sum()]
    for survival_intercept, growth_intercept, seed_intercept, growth_slope, growth_variance in draws:
        survival = expit(survival_intercept + 0.85 * x)
        y = (survival * flowering * np.exp(seed_intercept + 2.02 * x)) @ n
        mean = growth_intercept + growth_slope * x
        kernel = baselines.normal_kernel(x, mean, growth_variance**0.5, survival * (1 - flowering))
        n = kernel @ n + recruit_sizes * (a * y / (k + y))
        totals.append(n.sum())
    return np.array(totals)


def test_viability(compare):
    years = 100
    replicates = 10_000
    forcing = {"survival_intercept": "normal(-9.65, 0.3)"}
    run = simulate("soay", 100, years, forcing, replicates=replicates)
    np.testing.assert_allclose(run.total, soay_totals(run["survival_intercept"][:-1], 100), rtol=1e-9)

    def baseline():
        soay_totals(baselines.RANDOM.normal(-9.65, 0.3, (years, replicates)), 100)
        return years * replicates

    ours = simulation("soay", 100, years, forcing, replicates=replicates)
    work = "Soay, survival_intercept drawn yearly, 10,000 replicates of 100 years, mesh 100"
    compare(work, "NumPy, one matrix product a step", ours, baseline, at_least=3)


def test_five_rates(compare):
    steps = 300
    run = simulate("thistle", 500, 100_000, FIVE_RATES)
    draws = np.column_stack([run[key][:steps, 0] for key in FIVE_RATES])
    np.testing.assert_allclose(run.total[: steps + 1, 0], thistle_totals(draws, 500), rtol=1e-9)

    def baseline():
        thistle_totals(draws, 500)
        return steps

    ours = simulation("thistle", 500, 100_000, FIVE_RATES)
    work = "thistle, five rates drawn at each step, mesh 500"
    compare(work, "NumPy rebuilding the kernel", ours, baseline, at_least=200)


def test_replicates_with_a_drawn_survival(compare):
    options = {"replicates": 256, "every": 1000}
    survival = simulation("thistle", 1000, 20_000, {"survival_intercept": "normal(-0.62, 0.2)"}, **options)
    only_u = simulation("thistle", 1000, 20_000, {"u": "uniform(0.5, 1.5)"}, **options)
    work = "thistle, survival_intercept drawn at each step, 256 replicates of 20,000 steps, mesh 1,000"
    compare(work, "only u drawn", survival, only_u, within=20, rounds=3)
