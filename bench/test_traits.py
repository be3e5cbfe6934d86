"""Runs of states with traits, against NumPy that uses the same structure. ipmfast's set-up is part of its time."""

from pathlib import Path

import baselines
import numpy as np
import pytest
from scipy.special import expit
from test_scaling import peak_megabytes
from test_varying_rates import midpoints

import ipmfast

pytestmark = pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")

QUALITY = Path(__file__).parent.parent / "tests" / "models" / "quality.toml"
BASELINE_STEPS = 100


def bell(at, mean, sd):
    return np.exp(-0.5 * ((at - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def soay_by_age(mesh):
    """The function from the survival intercepts to the totals, with a stored matrix for each age and one for lambs."""
    x = midpoints(1.6, 3.7, mesh)
    age = np.arange(22.0)[:, None]
    growth = np.array([baselines.normal_kernel(x, 1.27 + 0.612 * x - 0.00724 * a, 0.0787, 1) for a in range(22)])
    lamb_sizes = baselines.normal_kernel(x, 0.362 + 0.709 * x, 0.159, 1)
    lambs = (age >= 1) * 0.5 * expit(-7.88 + 3.11 * x - 0.078 * age) * expit(1.11 + 0.184 * age)
    odds = np.exp(-(6.68 * x - 0.334 * age))

    def totals(intercepts):
        n = 100 * (age == 0) * bell(x, 2.5, 0.2) * (x[1] - x[0])
        recorded = [n.sum()]
        for intercept in intercepts:
            survivors = n / (1 + np.exp(-intercept) * odds)
            grown = np.matmul(growth, survivors[:, :, None])[:, :, 0]
            n = np.vstack([lamb_sizes @ (lambs * survivors).sum(axis=0), grown[:-1]])
            n[-1] += grown[-1]
            recorded.append(n.sum())
        return np.array(recorded)

    return totals


def size_by_quality(mesh):
    """The same for size by quality. Each axis has its own product, by matmul, which is quicker here than einsum."""
    x = midpoints(-1, 7, mesh)
    q = midpoints(-2.5, 2.5, mesh)
    growth = np.array([baselines.normal_kernel(x, 1 + quality + 0.7 * x, 0.3, 1) for quality in q])
    mixing = baselines.normal_kernel(q, 0.5 * q, 0.5, 1)
    seedling_sizes = baselines.normal_kernel(x, 0.8 + 0.2 * x, 0.35, 0.75)
    seedling_qualities = bell(q, 0, 0.5) * (q[1] - q[0])

    def totals(intercepts):
        n = 100 * np.outer(seedling_qualities, bell(x, 1, 0.4) * (x[1] - x[0]))
        recorded = [n.sum()]
        for intercept in intercepts:
            survivors = n * expit(intercept + x)
            n = mixing @ np.matmul(growth, survivors[:, :, None])[:, :, 0]
            n += np.outer(seedling_qualities, seedling_sizes @ survivors.sum(axis=0))
            recorded.append(n.sum())
        return np.array(recorded)

    return totals


@pytest.mark.parametrize(
    "work, model, mesh, signal, numpy_totals, at_least",
    [
        ("Soay, 22 ages x 500 cells", "soay-age", 500, "normal(-17, 0.3)", lambda: soay_by_age(500), 50),
        (
            "size by quality, 200 x 200",
            QUALITY,
            {"plants": 200, "q": 200},
            "normal(-1, 0.3)",
            lambda: size_by_quality(200),
            20,
        ),
    ],
    ids=["age", "quality"],
)
def test_a_forced_step(compare, work, model, mesh, signal, numpy_totals, at_least):
    def simulate(steps, **options):
        system = ipmfast.load(model).discretize(mesh)
        return system.simulate(steps, {"survival_intercept": signal}, threads=1, seed=1, **options)

    totals = numpy_totals()
    short = simulate(BASELINE_STEPS * 10)
    intercepts = short["survival_intercept"][:BASELINE_STEPS, 0]
    np.testing.assert_allclose(short.total[: BASELINE_STEPS + 1, 0], totals(intercepts), rtol=1e-9)

    def ours():
        simulate(100_000, every=1000)
        return 100_000

    def theirs():
        return len(totals(intercepts)) - 1

    against = "NumPy, a stored matrix for each " + ("age" if model == "soay-age" else "quality, and one for mixing")
    compare(f"{work}, survival intercept forced", against, ours, theirs, at_least=at_least, rounds=3)


def test_memory_at_a_thousand_by_a_thousand(tmp_path, report):
    mesh = ("--mesh", "plants=1000", "--mesh", "q=1000")
    forcing = ("--force", "survival_intercept=normal(-1,0.3)", "--steps", 1e5, "--every", 1000, "--seed", 1)
    peak = peak_megabytes("run", QUALITY, *mesh, *forcing, "-o", tmp_path / "run.h5")
    report(
        work="peak memory, size by quality, 1,000 x 1,000, 1e5 forced steps",
        ours=f"{peak:.0f} MB",
        target="under 1 GB",
        met=peak < 1000,
    )
