"""Signals that are built from others: lags, joint draws, and draws whose arguments vary."""

from pathlib import Path

import numpy as np
import pytest
from helpers import quiet
from kill_and_resume import differences
from scipy import stats

import ipmfast
from ipmfast import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.reach import reach_of
from ipmfast.forcing.sampling import poisson_quantile, truncated_normal_quantile
from ipmfast.forcing.signals import Forcing

COVARIANCE = np.array([[1, 0.6, -0.3], [0.6, 4, 0.5], [-0.3, 0.5, 0.25]])
PROBE = ipmfast.Model(
    states={"n": {"initial": 1}},
    parameters={"a": 0, "b": 0, "c": 0, "p": 0.3, "covariance": COVARIANCE.tolist()},
    immigration={"n": "abs(a) + abs(b) + abs(c)"},
).discretize()
COMPONENTS = {"a": "e[0]", "b": "e[1]", "c": "e[2]"}


def forcing_of(signals):
    return Forcing(PROBE._discrete.definition, signals, 1, "refuse")


def values(signals, steps=100_000):
    return forcing_of(signals).sample(Window(0, steps))


def test_quantiles_are_those_of_scipy():
    shares = np.append(np.random.default_rng(0).random(2000), [1e-15, 1e-9, 1 - 1e-9])[None]
    for mean in (1e-3, 0.7, 30, 999, 1e6):
        expected = stats.poisson.ppf(shares, mean)
        assert np.array_equal(poisson_quantile(shares, mean), expected)
        assert np.array_equal(poisson_quantile(shares, np.full((1, 1), mean)), expected)
    assert not poisson_quantile(shares, 0.0).any() and not poisson_quantile(shares, np.zeros((1, 1))).any()
    for lower, upper in ((-1, 2), (30, 31), (-40, -8), (-3.09, 3.09)):
        expected = stats.truncnorm.ppf(shares, lower, upper)
        np.testing.assert_allclose(truncated_normal_quantile(shares, lower, upper), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "text, laws",
    [
        ("gamma(0.5 + t % 2 * 0.5, 2)", [stats.gamma(0.5, scale=2), stats.gamma(1, scale=2)]),
        ("beta(0.1 + t % 2 * 50, 3)", [stats.beta(0.1, 3), stats.beta(50.1, 3)]),
        ("truncated_normal(t % 2, 1, 0, 2)", [stats.truncnorm(0, 2), stats.truncnorm(-1, 1, 1)]),
    ],
)
def test_arguments_may_vary(text, laws):
    drawn = values({"a": text})["a"]
    for parity, law in enumerate(laws):
        assert stats.kstest(drawn[parity::2], law.cdf).pvalue > 1e-3


def test_probabilities_may_vary():
    drawn = values(
        {"p": "0.1 + 0.5 * (t % 2)", "a": "choice([0, 2 * p], [1 - p, p])", "b": "markov([[1 - p, p], [1, 0]])"}
    )
    for parity, p in enumerate((0.1, 0.6)):
        assert drawn["a"][parity::2].mean() == pytest.approx(2 * p * p, rel=0.05)
        times = np.arange(2 + parity, 100_000, 2)
        assert drawn["b"][times][drawn["b"][times - 1] == 0].mean() == pytest.approx(p, abs=0.01)


def test_parameters_in_a_list_give_the_draws_of_their_values():
    for form in ("choice([0, 1], [1 - {0}, {0}])", "markov([[1 - {0}, {0}], [0.5, 0.5]], [3, 4])"):
        literal = form.replace("1 - {0}", "0.7").format(0.3)
        assert np.array_equal(values({"a": form.format("p")}, 999)["a"], values({"a": literal}, 999)["a"])


def test_a_lag_gives_earlier_values():
    forcing = {"rain": np.arange(10.0, 20), "a": "normal(0, 1)", "b": "lag(a, 3, -7)", "c": "lag(rain, 1, p) - rain"}
    run = PROBE.simulate(9, forcing, replicates=2)
    assert np.array_equal(run.b[3:], run.a[:-3]) and (run.b[:3] == -7).all()
    assert run.c[:, 1].tolist() == [0.3 - 10] + [-1] * 9
    assert values({"a": "lag(lag(t, 1, 8), 2, 9)"}, 6)["a"].tolist() == [9, 9, 8, 0, 1, 2]
    assert not forcing_of({"a": "lag(t, 1, 0)"}).is_random
    assert forcing_of({"a": "lag(t, 1, 5)"}).sample(Window(100, 2))["a"].tolist() == [5, 100]


@pytest.mark.parametrize("matrix", ["covariance", str(COVARIANCE.tolist())])
@pytest.mark.parametrize("noise, rho", [("", 0), (", ar1(0, 1, 0.5)", 0.5)])
def test_a_joint_draw_has_its_covariance(matrix, noise, rho):
    drawn = np.array(list(values({"e": f"correlated_normal({matrix}{noise})", **COMPONENTS}).values()))
    scale = np.sqrt(np.outer(*[COVARIANCE.diagonal()] * 2))
    assert np.abs((np.cov(drawn) - COVARIANCE) / scale).max() < 0.02
    assert np.abs((drawn[:, 1:] @ drawn[:, :-1].T / drawn.shape[1] - rho * COVARIANCE) / scale).max() < 0.02
    assert stats.kstest(drawn[1, ::20], stats.norm(0, 2).cdf).pvalue > 1e-3


def test_a_covariance_may_be_singular_or_hold_parameters():
    drawn = values({"e": "correlated_normal([[0.01, 0, -0.03], [0, 0, 0], [-0.03, 0, 0.09]])", **COMPONENTS}, 99)
    np.testing.assert_allclose(drawn["c"], -3 * drawn["a"], rtol=1e-12)
    assert drawn["a"].all() and not drawn["b"].any()
    drawn = values({"e": "correlated_normal([[1, p], [p, 1]])", "p": "0.8 - 1.3 * (t % 2)", "a": "e[0]", "b": "e[1]"})
    for parity, p in enumerate((0.8, -0.5)):
        assert np.corrcoef(drawn["a"][parity::2], drawn["b"][parity::2])[0, 1] == pytest.approx(p, abs=0.015)


@quiet
def test_carlina_with_correlated_random_effects():
    """Ellner, Childs & Rees (2016), chapter 7. The reference is from a long run of their model in NumPy."""
    system = ipmfast.load(Path(__file__).parent / "models" / "carlina-random-effects.toml").discretize()
    growth = system.stochastic_growth(steps=200_000, seed=1, threads=1)
    assert growth.standard_error < 0.003
    assert growth.log_growth_rate == pytest.approx(0.1156, abs=3 * np.hypot(0.0016, growth.standard_error))


def test_bounded_signals_have_a_bounded_reach():
    joint = "correlated_normal([[4, -2], [-2, 2]], truncated_normal(0, 1, -1, 3))"
    reach = reach_of(forcing_of({"e": joint, "a": "e[0]", "b": "e[1]", "c": "lag(beta(2, 2, 3, 4), 1, 7)"}))
    assert reach.ranges == {"a": (-2, 6), "b": (-4, 4), "c": (3, 7)}


def test_no_draw_depends_on_chunks_threads_or_resuming(monkeypatch):
    forcing = {
        "p": "beta(0.5 + t % 2, 2)",
        "e": "correlated_normal([[1, p], [p, 1]], ar1(0, 1, p))",
        "a": "e[0] + lag(e[1], 11, 0) + poisson(5 * p) + poisson(2)",
        "b": "gamma(0.5 + p, 1) + truncated_normal(p, 1, 0, 2) + lag(a, 2, 1)",
        "c": "markov([[1 - p, p], [0.2, 0.8]]) + choice([p, 2], [p, 1 - p])",
    }
    PROBE.simulate(90, forcing, replicates=19, seed=1, threads=1, output="whole.h5")
    for rows in (1, 7):
        monkeypatch.setattr("ipmfast.simulation.driver.Driver._most_rows", lambda _, rows=rows: rows)
        PROBE.simulate(5, forcing, replicates=19, seed=1, threads=2, output=f"{rows}.h5")
        ipmfast.resume(f"{rows}.h5", steps=90)
        assert differences("whole.h5", f"{rows}.h5") == []


@pytest.mark.parametrize(
    "signals, message",
    [
        ({"a": "gamma(0, 1)"}, "a shape and a scale above 0"),
        ({"a": "beta(1, -1)"}, "a and b above 0"),
        ({"a": "beta(1, 1, 2, 2)"}, "lower < upper"),
        ({"a": "poisson(-1)"}, "a mean from 0 to"),
        ({"a": "rpois(1)"}, r"write poisson\(mean\)"),
        ({"a": "truncated_normal(0, 1, 2, 1)"}, "lower < upper"),
        ({"a": "truncated_normal(0, 1, 50, 60)"}, "within 35 sds"),
        ({"a": "lag(t, 1.5, 0)"}, "a whole number from 1 to 10,000"),
        ({"a": "lag(t, 1)"}, "takes 3 arguments"),
        ({"a": "lag(a, 1, 0)"}, "cannot lag itself"),
        ({"a": "0.5 * lag(log(a + 1), 1, 0)"}, "cannot lag itself"),
        ({"a": "choice([0, 1], [p, p])"}, "sum to 1"),
        ({"a": "choice([0, 1], [q, 1 - q])"}, 'unknown name "q"'),
        ({"a": "markov([[p, 1 - p], [1]])"}, "of one length"),
        ({"a": "[p, 1][0]"}, "only numbers and fractions"),
        ({"a": "correlated_normal(covariance)"}, "a signal of its own"),
        ({"a": "1 + correlated_normal(covariance)"}, "a signal of its own"),
        ({"a": "correlated_normal(covariance)[0]"}, "a signal of its own"),
        ({"e": "correlated_normal(covariance)", "a": "e"}, r"as in e\[0\]"),
        ({"e": "correlated_normal(covariance)", "a": "e[3]"}, "from 0 to 2"),
        ({"e": "correlated_normal(covarience)", "a": "e[0]"}, 'did you mean "covariance"'),
        ({"e": "correlated_normal([1, 2], covariance)", "a": "e[0]"}, "takes no means"),
        ({"e": "correlated_normal([1, 2])", "a": "e[0]"}, "a square covariance matrix"),
        ({"e": "correlated_normal(covariance, p)", "a": "e[0]"}, "must be a draw"),
        ({"e": "correlated_normal([[1, 0.5], [0, 1]])", "a": "e[0]"}, r"not symmetric: entry \[0, 1\] is 0.5"),
        ({"e": "correlated_normal([[1, 2], [2, 1]])", "a": "e[0]"}, "least eigenvalue is -1,"),
        ({"e": "correlated_normal([[0, 1], [1, 1]])", "a": "e[0]"}, "not positive semi-definite"),
        ({"e": "correlated_normal([[-1, 0], [0, 1]])", "a": "e[0]"}, "variances of 0 or more"),
    ],
)
def test_bad_signals_are_refused(signals, message):
    with pytest.raises(InputError, match=message):
        PROBE.simulate(10, signals)
