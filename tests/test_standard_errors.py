"""Replicates are evidence only so far as they are independent."""

import numpy as np
import pytest
from helpers import quiet

import ipmfast

pytestmark = quiet
STEPS = 4096
SD = 0.3
SERIES = np.random.default_rng(0).normal(0, SD, (STEPS + 1, 12))
TRUE_ERROR = SD / np.sqrt(STEPS)  # of the mean of one column
ROUGHLY = 0.35  # an error from 16 or 32 batches is itself uncertain by up to a sixth


def one_number(**parts):
    return ipmfast.Model(parameters={"a": 0.0}, states={"n": {"initial": 1}}, **parts).discretize()


GROWING = one_number(transitions=[{"from": "n", "to": "n", "kind": "reproduction", "rate": "exp(a)"}])
REPLACED = one_number(immigration={"n": "5 + a"})  # its total is 5 plus the last value of a


def growth_error(forcing, replicates):
    return GROWING.simulate(STEPS, forcing, replicates=replicates, seed=1).stochastic_growth().standard_error


def summary_error(forcing, replicates):
    run = REPLACED.simulate(STEPS, forcing, replicates=replicates, burn_in=1, seed=1)
    return run.summary["total"].standard_error


each_error = pytest.mark.parametrize("error", [growth_error, summary_error])


@each_error
@pytest.mark.parametrize("replicates", [4, 20])
def test_copies_add_nothing(error, replicates):
    forcing = {"a": SERIES[:, 0]}
    assert error(forcing, replicates) == pytest.approx(error(forcing, 1), rel=1e-12)
    assert error(forcing, replicates) == pytest.approx(TRUE_ERROR, rel=ROUGHLY)


@each_error
@pytest.mark.parametrize("columns", [3, 12])
def test_some_copies(error, columns):
    distinct = error({"a": SERIES[:, :columns]}, columns)
    assert distinct == pytest.approx(TRUE_ERROR / np.sqrt(columns), rel=ROUGHLY)
    assert error({"a": np.tile(SERIES[:, :columns], 5)}, 5 * columns) == pytest.approx(distinct, rel=1e-12)

    picks = [0] * 20 + list(range(columns))
    shares = np.bincount(picks) / len(picks)
    expected = TRUE_ERROR * np.linalg.norm(shares)
    assert error({"a": SERIES[:, picks]}, len(picks)) == pytest.approx(expected, rel=ROUGHLY)


@each_error
@pytest.mark.parametrize("replicates", [4, 50])
@pytest.mark.parametrize("shared", [SERIES[:, 0], "t / 40000 - 0.05", lambda t: np.sin(t / 300) / 20])
def test_a_shared_series_or_trend_is_not_averaged_away(error, shared, replicates):
    with_noise = error({"shared": shared, "a": "shared + normal(0, 0.001)"}, replicates)
    assert with_noise == pytest.approx(error({"a": shared}, 1), rel=0.05)


@each_error
def test_independent_replicates_still_count(error):
    for signal in (f"normal(0, {SD})", f"normal(0, {SD}) + 1e-9 * t"):
        assert error({"a": signal}, 100) == pytest.approx(TRUE_ERROR / 10, rel=0.2)


def test_replicates_that_agree_by_chance_are_no_copies():
    run = GROWING.simulate(3, {"a": "choice([0, -1], [0.9, 0.1])"}, replicates=1000, threshold=0.5, seed=1)
    assert run.stochastic_growth().standard_error == pytest.approx(0.3 / np.sqrt(3000), rel=0.1)
    assert run.summary.extinction_curve().standard_error[-1] == pytest.approx(np.sqrt(0.271 * 0.729 / 1000), rel=0.1)


def test_the_extinction_curve_counts_copies_once():
    def curve(copies):
        columns = np.tile(SERIES[:20], copies)
        return GROWING.simulate(20, {"a": columns}, replicates=12 * copies, threshold=0.5).summary.extinction_curve()

    assert curve(1).standard_error[-1] > 0
    np.testing.assert_allclose(curve(10).standard_error, curve(1).standard_error)
