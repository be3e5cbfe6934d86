"""Quasi-extinction thresholds on any series, and results as tables of pandas."""

import sys

import h5py
import numpy as np
import pytest
from helpers import command, variant
from kill_and_resume import differences
from matplotlib import pyplot
from test_resume import interrupt_after

import ipmfast
from ipmfast import InputError


def with_large_plants(name, **parameters):
    return variant(name, lambda parts: parts.update(observables={"large": {"plants": "x > 1"}}), **parameters)


THISTLE = with_large_plants("thistle").discretize(40)
WEATHER = {"u": "exp(ar1(0, 1, 0.8))"}
SURVIVAL = {"survival_intercept": "normal(-0.62, 0.5)"}
OPTIONS = {"replicates": 12, "seed": 1, "burn_in": 5}
THRESHOLDS = [100, {"large": [30, 100], "recruits": 30}]


@pytest.mark.parametrize(
    "system, forcing",
    [
        (THISTLE, WEATHER),
        (THISTLE, SURVIVAL),
        (with_large_plants("thistle-linear", establishment_probability=0.03).discretize(40), SURVIVAL),
    ],
)
def test_first_falls_are_those_of_the_series(system, forcing):
    whole = system.simulate(700, forcing, **OPTIONS)
    levels = {name: float(np.median(whole[name][5:].min(axis=0))) for name in ("large", "total", "y", "recruits")}
    summary = system.simulate(700, forcing, every=300, threshold=levels, **OPTIONS).summary
    for name, level in levels.items():
        below = whole[name][5:] < level
        expected = np.where(below.any(axis=0), 5 + below.argmax(axis=0), np.inf)
        assert 0 < np.isfinite(expected).sum() < 12
        for wanted in (name, level, {name: level}, f"{name}={level!r}"):
            assert np.array_equal(summary.first_fall(wanted), expected)
        curve = summary.extinction_curve(name)
        assert curve.probability.tolist() == [(expected <= time).mean() for time in curve.time]


def test_a_shared_level_means_the_total_or_is_refused():
    run = THISTLE.simulate(99, WEATHER, threshold=THRESHOLDS[::-1], **OPTIONS)
    summary = run.summary
    assert np.array_equal(summary.first_fall(100), summary.first_fall("total"))
    assert not np.array_equal(summary.first_fall(100), summary.first_fall({"large": 100}))
    assert "large fell below 30 in" in str(summary) and "the total fell below 100 in" in str(summary)
    for wanted, message in ((30, 'as in "large=30"'), (7, r"watched \[large=30, "), ("larg", "by its series")):
        with pytest.raises(InputError, match=message):
            summary.first_fall(wanted)
    for name, curves in ((None, 4), ("large", 2), ("large=30", 1), ("100", 1)):
        assert len(run.plot("extinction", name).lines) == curves
    pyplot.close("all")


@pytest.mark.parametrize(
    "threshold, message",
    [({"larg": 1}, 'did you mean "large"'), ({"u": 1}, "unknown series"), ({"large": "few"}, "threshold of large")],
)
def test_a_bad_threshold_is_refused(threshold, message):
    with pytest.raises(InputError, match=message):
        THISTLE.simulate(5, threshold=threshold)


def test_thresholds_survive_stopping_extending_and_export():
    options = OPTIONS | {"threshold": THRESHOLDS}
    whole = THISTLE.simulate(200, WEATHER, output="whole.h5", **options)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, rounds=2, rows=16)
        THISTLE.simulate(90, WEATHER, output="cut.h5", **options)
    ipmfast.resume("cut.h5", steps=200).export("copy.h5")
    assert differences("whole.h5", "cut.h5") == []
    assert str(ipmfast.open("copy.h5").summary) == str(whole.summary)
    with h5py.File("cut.h5", "r+") as file:
        file.attrs["threshold_series"] = '["total"]'
    with pytest.raises(InputError, match="damaged: its thresholds do not fit"):
        ipmfast.open("cut.h5")


def test_thresholds_on_the_command_line(capsys):
    line = ("run", "thistle", "--steps", 9, "-o", "run.h5", "--threshold", 3, "--threshold")
    assert "SERIES=NUMBER" in command(capsys, *line, "recruits<4")[2]
    assert "recruits fell below 1e+09 in 1 of 1" in command(capsys, *line, "recruits=1e9")[1]
    assert ipmfast.open("run.h5").settings.watched == [("total", 3), ("recruits", 1e9)]


def test_results_convert_to_pandas():
    pandas = pytest.importorskip("pandas")
    run = THISTLE.simulate(99, WEATHER, threshold=THRESHOLDS, **OPTIONS)
    for options in ({}, {"every": 10}, {"state": "plants"}):
        run.export("run.csv", overwrite=True, **options)
        pandas.testing.assert_frame_equal(run.to_pandas(**options), pandas.read_csv("run.csv"))
    table = run.summary.to_pandas()
    large = table[table.series == "large"]
    assert np.array_equal(large["mean"], run.summary["large"].mean) and large.replicate.tolist() == list(range(12))
    assert np.array_equal(large.first_fall_100, run.summary.first_fall({"large": 100}))
    assert table[table.series == "total"].first_fall_30.isna().all()
    curve = run.summary.extinction_curve("large")
    assert curve.to_pandas().to_dict("list") == {name: values.tolist() for name, values in vars(curve).items()}


def test_without_pandas_the_message_says_what_to_install(monkeypatch):
    run = THISTLE.simulate(5, threshold=1)
    monkeypatch.setitem(sys.modules, "pandas", None)
    for result in (run, run.summary, run.summary.extinction_curve()):
        with pytest.raises(InputError, match="needs pandas"):
            result.to_pandas()
