"""The limits and slopes of a recruitment whose formula loses its digits near y = 0, or for large y."""

import math

import numpy as np
import pytest
from helpers import quiet
from scipy.special import expit

import ipmfast
from ipmfast import InputError

pytestmark = quiet


def model_with(f, **entries):
    """Its growth rate at low density is 0.5 + 2 g(0), and p is 0.25."""
    return ipmfast.Model(
        states={"n": {"initial": 1}},
        transitions=[{"from": "n", "to": "n", "kind": "survival", "rate": 0.5}],
        recruitment={"offspring": {"n": 2}, "recruits": {"n": 1}, **({"f": f} if f else {}), **entries},
    )


def called(function):
    """The function as one that cannot be traced, so that nothing is known of its formula."""
    return lambda y: function(np.asarray(y, dtype=float))


# For a capacity K: a formula that cancels, the same without cancellation, and g at 0 and at infinity
FORMULAS = {
    "microsites": (
        lambda y, K: K * (1 - 0.5 ** (y / K)),
        lambda y, K: -K * np.expm1(-y / K * math.log(2)),
        math.log(2),
        0,
    ),
    "difference": (lambda y, K: K - K / (1 + y / K), lambda y, K: y / (1 + y / K), 1, 0),
    "logistic": (lambda y, K: K * (expit(3 * y / K) - 0.5), lambda y, K: K * np.tanh(1.5 * y / K) / 2, 0.75, 0),
    "root": (lambda y, K: np.sqrt(K * K + 2 * K * y) - K, lambda y, K: 2 * y / (np.sqrt(1 + 2 * y / K) + 1), 1, 0),
    "logarithm": (lambda y, K: K * (np.log(K + y) - np.log(K)), lambda y, K: K * np.log1p(y / K), 1, 0),
    "beside a sound term": (
        lambda y, K: 0.1 * y + K * (1 - np.exp(-y / K)),
        lambda y, K: 0.1 * y - K * np.expm1(-y / K),
        1.1,
        0.1,
    ),
    "both ends": (
        lambda y, K: (y + K - np.sqrt((y + K) ** 2 - 3 * y * K)) / 1.5,
        lambda y, K: 2 * y * K / (y + K + np.sqrt((y + K) ** 2 - 3 * y * K)),
        1,
        0,
    ),
    "overflow": (
        lambda y, K: y * (1 - 0.9 * np.exp(y / K) / (9 + np.exp(y / K))),
        lambda y, K: y * (1 - 0.9 * expit(y / K - math.log(9))),
        0.91,
        0.1,
    ),
}


@pytest.mark.parametrize("wrap", [lambda function: function, called], ids=["traced", "called"])
@pytest.mark.parametrize("K", [1e-3, 50.0, 1e10])
@pytest.mark.parametrize("kind", FORMULAS)
def test_a_formula_that_cancels_is_analysed_as_its_sound_twin(kind, K, wrap):
    noisy, sound, g_zero, g_infinity = FORMULAS[kind]
    found = model_with(wrap(lambda y: noisy(y, K))).discretize().analyze()
    expected = model_with(lambda y: sound(y, K)).discretize().analyze()
    assert found.g_zero == pytest.approx(g_zero, rel=1e-6)
    assert found.g_infinity == pytest.approx(g_infinity, rel=1e-6)
    assert found.growth_rate == pytest.approx(0.5 + 2 * g_zero, rel=1e-6)
    assert found.verdict == expected.verdict == "equilibrium"
    assert [each.total for each in found.equilibria if each.total] == pytest.approx([expected.equilibrium.total])
    assert found.jacobian_radius == pytest.approx(expected.jacobian_radius, rel=1e-6)


@pytest.mark.parametrize("sites", [1e2, 1e5, 1e7, 1e13])
def test_microsites(sites):
    expected = -sites * math.log1p(-1 / sites)
    as_f = model_with(f"{sites} * (1 - (1 - 1 / {sites})^y)")
    as_g = model_with(None, establishment=f"{sites} * (1 - (1 - 1 / {sites})^s) / s")
    for model in (as_f, as_g):
        assert model.discretize().analyze().g_zero == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "f, g_zero, g_infinity",
    [
        (lambda y: 1 - np.exp(-y) * (1 + y), 0, 0),  # mates are needed
        (lambda y: np.sqrt(1 - np.exp(-y)), np.inf, 0),
        (lambda y: (y - 1 + np.exp(-y)) / y, 0.5, 0),
        (lambda y: (1 - np.exp(-y)) / (1 + np.sqrt(y)), 1, 0),
        (lambda y: np.log(1 + np.exp(y / 5)) - np.log(2), 0.1, 0.2),
        (lambda y: np.floor(90 * y / (100 + y)), 0, 0),  # whole recruits
        (lambda y: 0.9 * np.floor(y) / (1 + np.floor(y) / 100), 0, 0),  # whole offspring
        (lambda y: np.where(y < 1e-3, 0, y / (1 + y)), 0, 0),
        (lambda y: y * (2 + np.sin(y)) / (1 + y), 2, 0),
        (lambda y: 3 * y * np.exp(-(y**2)), 3, 0),
        (lambda y: y / (1 + 1e12 * y), 1, 0),
    ],
)
def test_other_ends(f, g_zero, g_infinity):
    for function in (f, called(f)):
        found = model_with(function).discretize().analyze()
        assert (found.g_zero, found.g_infinity) == pytest.approx((g_zero, g_infinity), rel=1e-5)


def test_the_slope_just_above_extinction():
    f = called(lambda y: 2e8 * (1 - np.exp(-y / 1e9)))
    for immigrants in (1e-6, 1e-2, 100):
        found = model_with(f).with_parameters(v=immigrants).discretize().analyze()
        assert found.jacobian_radius == pytest.approx(0.9, rel=1e-5)
        assert found.equilibrium.total == pytest.approx(10 * immigrants, rel=1e-5)


def test_a_limit_that_cannot_be_found_is_not_made_up():
    system = model_with(called(lambda y: (1e11 + y / (1 + y)) - 1e11)).discretize()
    with pytest.raises(InputError, match="g at 0, cannot be found"):
        system.analyze()
    assert system.simulate(200).total[-1, 0] == pytest.approx(1.5, rel=1e-3)
