"""Runs in which each replicate keeps one row of a table of parameter values."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ENGINES, command, quiet, variant
from kill_and_resume import differences
from test_resume import interrupt_after
from twin import Twin, counts

import ipmfast
from ipmfast import InputError, ModelWarning

SHEEP = ipmfast.load("soay").discretize(50)
YEARS = {"survival_intercept": "survival_intercept + normal(0, 0.5)"}
TABLE = {"survival_intercept": [-9.6, -9.9, -9.3], "growth_sd": [0.08, 0.1, 0.12]}


def probe(**changes):
    parameters = {"a": 0, "b": 0, "mu": 0, "sd": 1, "p": 0.5} | changes
    return ipmfast.Model(states={"n": {"initial": 1}}, parameters=parameters, immigration={"n": "abs(a)"}).discretize()


PROBE = probe()


def around(model, names, rows):
    random = np.random.default_rng(0)
    return {name: model.parameters[name] * random.uniform(0.98, 1.02, rows) for name in names}


def crowded_by_the_large(parts):
    parts["observables"] = {"large": {"sheep": "x > limit"}}
    parts["transitions"][0]["rate"] += " * exp(-large / 500)"


@quiet
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rows", [3, 70])  # few rows have a stored matrix each
@pytest.mark.parametrize(
    "model, mesh, names, forcing",
    [
        (ipmfast.load("soay"), 200, ["survival_intercept", "growth_sd", "growth_intercept"], YEARS),
        (variant("soay", crowded_by_the_large, limit=3), 60, ["limit", "survival_intercept"], {}),
        (ipmfast.thistle(), 60, ["growth_intercept", "seed_intercept"], {"v": "uniform(0, 1)"}),
        (ipmfast.thistle(), 60, ["u"], {"v": "uniform(0, u)"}),
    ],
)
def test_each_replicate_is_the_twin_at_its_row(model, mesh, names, forcing, rows, engine):
    table = around(model, names, rows)
    run = model.discretize(mesh).simulate(6, forcing, draws=table, seed=1, engine=engine)
    assert run.total.shape == (7, rows)
    assert set(names).intersection(run.names) == set(names).intersection(forcing)
    for row in (1, rows - 1):
        parts = model.parts
        parts["parameters"] |= {name: values[row] for name, values in table.items()}
        expected = Twin(ipmfast.Model(**parts), mesh).run(6, {name: run[name][:, row] for name in forcing})
        for name in run.summary.names:
            np.testing.assert_allclose(run[name][:, row], expected[name], rtol=1e-9)
        assert np.abs(counts(run, row)[-1] - expected["counts"][-1]).sum() < 1e-9 * expected["total"][-1]


@pytest.mark.parametrize(
    "forcing",
    [
        {"a": "normal(mu, sd) + gamma(sd, p) + poisson(sd) + beta(p, sd) + truncated_normal(mu, sd, -1, 9)"},
        {"a": "ar1(mu, sd, p) + lag(mu * t, 2, sd)"},
        {"a": "markov([[1 - p, p], [0.5, 0.5]], [mu, sd]) + choice([mu, 1], [p, 1 - p])"},
        {"e": "correlated_normal([[sd^2, p * sd], [p * sd, 1]])", "mu": "mu + e[0]", "a": "mu + e[1]"},
    ],
)
def test_signals_see_their_own_row(forcing):
    table = {"mu": [0, 5, -2], "sd": [1, 0.5, 3], "p": [0.1, 0.5, 0.9]}
    run = PROBE.simulate(50, forcing, draws=table, replicates=6, seed=1, threads=2)
    for row in range(3):
        alone = probe(**{name: values[row] for name, values in table.items()})
        expected = alone.simulate(50, forcing, replicates=6, seed=1)
        np.testing.assert_allclose(run.a[:, row::3], expected.a[:, row::3], rtol=1e-13, atol=1e-13)


def test_fewer_or_more_replicates_than_rows():
    for replicates, rows in ((None, [0, 1, 2]), (2, [0, 1]), (6, [0, 1, 2, 0, 1, 2])):
        run = SHEEP.simulate(3, YEARS, draws=TABLE, replicates=replicates)
        assert run.draws["growth_sd"].tolist() == [TABLE["growth_sd"][row] for row in rows]
        assert ("the first 2 of 3 rows" in str(run)) == (replicates == 2)
    assert SHEEP.simulate(3).draws == {}
    with pytest.raises(InputError, match="take a multiple, such as 6"):
        SHEEP.simulate(3, YEARS, draws=TABLE, replicates=4)
    with pytest.warns(ModelWarning, match="the replicates of each row are the same"):
        SHEEP.simulate(3, draws=TABLE, replicates=6)


def test_a_state_called_draws_is_still_an_attribute():
    run = ipmfast.Model(states={"draws": {"initial": 3}}, immigration={"draws": 1}).discretize().simulate(1)
    assert run.draws.tolist() == [[3], [1]]


def test_standard_errors_count_each_row_once():
    run = SHEEP.simulate(200, YEARS, draws=TABLE, replicates=60, threshold=40, seed=1)
    by_row = run.summary["total"].mean.reshape(20, 3).mean(axis=0)
    assert run.summary["total"].standard_error == pytest.approx(by_row.std(ddof=1) / 3**0.5)
    rates = ((run.log_total[-1] - run.log_total[0]) / 200).reshape(20, 3).mean(axis=0)
    assert run.stochastic_growth().standard_error == pytest.approx(rates.std(ddof=1) / 3**0.5)
    curve = run.summary.extinction_curve()
    shares = (run.summary.first_fall().reshape(20, 3) <= curve.time[:, None, None]).mean(axis=1)
    binomial = np.sqrt(curve.probability * (1 - curve.probability) / 60)
    np.testing.assert_allclose(curve.standard_error, np.maximum(shares.std(axis=1) / 3**0.5, binomial))
    assert curve.standard_error[-1] > 2 * binomial[-1]


def test_the_file_alone_resumes_extends_and_exports():
    options = {"draws": TABLE, "replicates": 12, "seed": 1, "threshold": 80}
    whole = SHEEP.simulate(120, YEARS, output="whole.h5", threads=1, **options)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, rounds=2, rows=7)
        SHEEP.simulate(60, YEARS, output="cut.h5", threads=2, **options)
    with ThreadPoolExecutor(2) as executor:
        assert ipmfast.resume("cut.h5", executor=executor).finished
    ipmfast.resume("cut.h5", steps=120).export("copy.h5")
    assert differences("whole.h5", "cut.h5") == []
    for run in (ipmfast.open("copy.h5"), pickle.loads(pickle.dumps(whole))):
        assert {name: values[:3].tolist() for name, values in run.draws.items()} == TABLE

    with h5py.File("cut.h5", "r+") as file:
        file["summary/drawn_growth_sd"][1] = 0.2
    with pytest.raises(InputError, match="draws or forcing have changed"):
        ipmfast.resume("cut.h5", steps=130)


def test_draws_on_the_command_line(capsys):
    Path("draws.csv").write_text("growth_sd,lp__\n0.08,1\n0.1,2\n")
    line = ("run", "soay", "--steps", 5, "--draws", "draws.csv", "-o", "run.h5")
    assert "--ignore" in command(capsys, *line)[2]
    assert "draws.csv (2 rows): growth_sd" in command(capsys, *line, "--ignore", "lp__")[1]
    Path("draws.csv").write_text("growth_sd\n0.08\n-0.1\n")
    assert "in line 3 of draws.csv" in command(capsys, *line, "--overwrite")[2]


@quiet
@pytest.mark.parametrize(
    "system, options, message",
    [
        (SHEEP, {"draws": TABLE, "forcing": {"growth_sd": "uniform(0.1, 0.2)"}}, "growth_sd is both drawn and forced"),
        (SHEEP, {"draws": TABLE, "forcing": {"growth_sd": np.ones(9)}}, "growth_sd is both drawn and forced"),
        (SHEEP, {"draws": {"growth_sd": [0.1] * 99 + [-1]}}, "in row 99 of the table"),
        (SHEEP, {"draws": TABLE, "start": "normal(3, growth_sd)"}, "sheep depends on growth_sd"),
        (SHEEP, {"ignore": "*"}, "no draws="),
        (ipmfast.thistle().discretize(), {"draws": {"u": [1, 2]}, "start": "equilibrium"}, "equilibrium depends on u"),
        (PROBE, {"draws": {"sd": [1] * 5000 + [-1, -2]}, "forcing": {"a": "normal(0, sd)"}}, "row 5,000 .* negative"),
        (PROBE, {"draws": {"sd": [1, 2]}, "forcing": {"a": "normal(sd, -1)"}}, "^forcing of a: a standard"),
        (PROBE, {"draws": {"sd": [9, 3]}, "forcing": {"a": "log(sd - t)"}}, "step 3 of replicate 1.* has row 1 of"),
    ],
)
def test_bad_draws_are_refused(system, options, message):
    with pytest.raises(InputError, match=message):
        system.simulate(8, **options)


def test_a_start_that_would_follow_the_rows_is_refused():
    system = variant("soay", lambda parts: parts["states"]["sheep"].update(initial="n0"), n0=50).discretize()
    with pytest.raises(InputError, match='the "initial" of sheep depends on n0'):
        system.simulate(3, draws={"n0": [1, 2]})


def test_doubtful_rows_give_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SHEEP.simulate(3, YEARS, draws={"growth_sd": [0.1, 0.004, 0.005]})
    (warning,) = caught
    assert "2 of 3 rows of the draws are doubtful. The first is in row 1" in str(warning.message)
    with pytest.warns(ModelWarning, match="nothing in the model uses b, so drawing it"):
        PROBE.simulate(3, {"a": "normal(mu, 1)"}, draws={"b": [1, 2], "mu": [1, 2]})
