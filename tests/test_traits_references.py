"""The models with traits of Ellner, Childs & Rees (2016, chapter 6), to every digit that their code gives.

Their code gives no R0 or lifespan for size and quality; those values are from an independent version in NumPy.
"""

from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from helpers import quiet, to_the_digits

import ipmfast

pytestmark = quiet

QUALITY = Path(__file__).parent / "models" / "quality.toml"


@pytest.mark.parametrize("file", [resources.files("ipmfast") / "data" / "built_in" / "soay-age.toml", QUALITY])
def test_a_model_with_traits_fits_in_40_lines(file):
    assert len(file.read_text(encoding="utf-8").splitlines()) <= 40


@pytest.fixture(scope="module")
def sheep():
    system = ipmfast.load("soay-age").discretize()
    return system, system.analyze().demography


def test_the_growth_of_sheep_by_age(sheep):
    system, demography = sheep
    _, of_births = demography.elasticity_by_transition.values()
    found = [demography.growth_rate, demography.net_reproductive_rate, of_births]
    assert found == to_the_digits("1.0148326986", "1.0948138846", "0.1639158018")
    assert [system.stochastic_sensitivity().by_kernel["F"].whole] == to_the_digits("0.1639158018")


def test_the_stable_ages_and_sizes_of_sheep(sheep):
    system, demography = sheep
    by_age = (demography.stable_distribution["sheep"] * system.weights.reshape(22, 100)).sum(axis=1)
    assert [by_age[0], by_age[1], 1e10 * by_age[21]] == to_the_digits("0.2263623605", "0.1213095509", "3.98770666")
    means = demography.stable_means["sheep"]
    assert [means["age"], means["x"]] == to_the_digits("3.719875115", "2.984503067")


def test_a_cohort_of_lambs(sheep):
    lambs = sheep[1].cohort()
    found = [lambs.life_expectancy, lambs.lifespan_variance, lambs.lifetime_offspring]
    assert found == to_the_digits("4.672171701", "19.17937039", "1.088232145")


SIZE_AND_QUALITY = {  # lambda; the stable means and covariance; the elasticity from q > 0; R0; a cohort's lifespan
    (80, 50): "1.2152085755 2.058702732 0.008752591942 0.1159264889 0.6160151298 3.039360107 4.662041378 49.75388585",
    (40, 20): "1.2152151816 2.058727684 0.008754397940 0.1159385905 0.6169147800 3.039813693 4.662540079 49.77388184",
}


@pytest.mark.parametrize(("sizes", "qualities"), SIZE_AND_QUALITY)
def test_size_and_quality(sizes, qualities):
    system = ipmfast.load(QUALITY).discretize({"plants": sizes, "q": qualities})
    demography = system.analyze().demography
    q = -2.5 + 5 * (np.arange(qualities) + 0.5) / qualities
    x = -1 + 8 * (np.arange(sizes) + 0.5) / sizes
    shares = demography.stable_distribution["plants"] * system.weights.reshape(qualities, sizes)
    means = demography.stable_means["plants"]
    covariance = (q - means["q"]) @ shares @ (x - means["x"])
    from_good_quality = (demography.reproductive_value["plants"] * shares)[q > 0].sum()
    cohort = demography.cohort()
    found = [demography.growth_rate, means["x"], means["q"], covariance, from_good_quality]
    found += [demography.net_reproductive_rate, cohort.life_expectancy, cohort.lifespan_variance]
    assert found == to_the_digits(*SIZE_AND_QUALITY[sizes, qualities].split())
