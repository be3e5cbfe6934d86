import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import command
from hypothesis import given, settings
from hypothesis import strategies as st
from test_resume import interrupt_after

import ipmfast
from ipmfast import InputError

THISTLE = ipmfast.thistle(delta=10).discretize(40)
WILD = {"u": "exp(ar1(0, 1.5, 0.9))"}
# The total is the last step's v, so its statistics are known.
ECHO = ipmfast.Model(
    states={"n": {"initial": 1e9}}, parameters={"v": 0}, immigration={"n": "v"}, observables={"debt": {"n": "-1"}}
).discretize()


@settings(max_examples=25)
@given(st.integers(1, 9000), st.floats(0, 1), st.integers(1, 3), st.sampled_from(["auto", "direct"]))
def test_summaries_cover_every_step_after_the_burn_in(steps, share, replicates, engine):
    burn_in = int(share**3 * steps)
    options = {"seed": steps, "replicates": replicates, "engine": engine}
    summary = THISTLE.simulate(steps, WILD, every=1000, burn_in=burn_in, threshold=[60, 1e-9], **options).summary
    full = THISTLE.simulate(steps, WILD, state_every=1, **options)
    for name in ("total", "y", "z", "recruits"):
        found, values = summary[name], full[name][burn_in:]
        np.testing.assert_allclose(found.mean, values.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(found.variance, values.var(axis=0), rtol=1e-9)
        assert np.array_equal([found.minimum, found.maximum], [values.min(axis=0), values.max(axis=0)])
        exact = np.quantile(values, (q := [0, 0.013, 0.5, 0.977, 1]), method="inverted_cdf")
        low, high = found.quantile_bounds(q)
        assert (low <= exact).all() and (exact <= high).all()
        np.testing.assert_allclose(found.quantile(q), exact, rtol=0.002)
    np.testing.assert_allclose(summary.mean_state(), full.plants[burn_in:].mean(axis=(0, 1)), rtol=1e-9, atol=1e-11)
    below = full.total[burn_in:] < 60
    assert np.array_equal(summary.first_fall(60), np.where(below.any(axis=0), below.argmax(axis=0) + burn_in, np.inf))
    assert np.isinf(summary.first_fall(1e-9)).all()


def test_a_small_variance_about_a_large_mean_and_values_outside_the_fine_bins():
    run = ECHO.simulate(50_000, {"v": "normal(1e9, 1e-3)"}, seed=1)
    assert run.summary["total"].variance == pytest.approx(run.total.var(), rel=1e-4)
    run = ECHO.simulate(5000, {"v": "lognormal(0, 80) * choice([0, 1, 1])"}, seed=1)
    for name in ("total", "debt"):
        low, high = run.summary[name].quantile_bounds(q := np.linspace(0, 1, 41))
        exact = np.quantile(run[name], q, method="inverted_cdf")
        assert (low <= exact).all() and (exact <= high).all() and (high - low <= np.abs(exact) + 1e-300).all()


@pytest.mark.parametrize("replicates", [1, 3, 40])
def test_the_standard_error_allows_for_autocorrelation(replicates):
    steps, rho = 200_000 // replicates, 0.9
    errors = [
        ECHO.simulate(steps, {"v": f"ar1(50, 1, {rho})"}, seed=seed, burn_in=1, replicates=replicates)
        .summary["total"]
        .standard_error
        for seed in range(12)
    ]
    assert np.mean(errors) == pytest.approx(np.sqrt((1 + rho) / (1 - rho) / (steps * replicates)), rel=0.12)


def test_the_extinction_curve_of_a_known_hazard():
    run = ECHO.simulate(60, {"v": "uniform(0, 1)"}, replicates=20_000, threshold=0.05, every=60, seed=1)
    curve = run.summary.extinction_curve()
    assert (np.abs(curve.probability - (1 - 0.95**curve.time)) <= 4 * curve.standard_error).all() and curve.time[
        -1
    ] == 60
    with pytest.raises(InputError, match="watched no thresholds"):
        ECHO.simulate(5).summary.extinction_curve()


@pytest.fixture
def run():
    return (
        ipmfast.veratrum()
        .discretize(5, "galerkin")
        .simulate(25, WILD, replicates=2, every=2, state_every=10, seed=1, output="run.h5")
    )


@pytest.mark.parametrize("block", [3, 2**15])
def test_csv_export_is_tidy_and_exact(run, block, capsys, monkeypatch):
    monkeypatch.setattr("ipmfast.storage.export.LINES_AT_A_TIME", block)
    rows = list(csv.DictReader(command(capsys, "export", "run.h5", "--every", 3)[1].splitlines()))
    assert list(rows[0]) == ["time", "replicate", "total", "y", "z", "recruits", "u"]
    assert [(int(row["time"]), int(row["replicate"])) for row in rows] == [
        (t, r) for t in (*range(0, 25, 6), 25) for r in (0, 1)
    ]
    assert [float(row["u"]) for row in rows] == run.u[[0, 3, 6, 9, 12, 13]].ravel().tolist()
    run.export("plants.csv", state="plants")
    table = np.genfromtxt("plants.csv", delimiter=",", names=True)
    assert np.array_equal(table["density"], run.plants.ravel()) and np.array_equal(table["size"][:5], run.plants_size)
    for name, message in (
        ("plants.csv", "already exists"),
        ("run.h5", "is the run itself"),
        ("run.xlsx", "must end in"),
    ):
        with pytest.raises(InputError, match=message):
            run.export(name)


@pytest.mark.parametrize("block", [1, 7, 25, 1000])
def test_blocks_of_any_size_cover_a_dataset(run, block, monkeypatch):
    monkeypatch.setattr("ipmfast.storage.sources.BLOCK", block)
    found = np.zeros((2, 2, 5))
    for offset, index, values in run._reader.source.blocks("plants", 3, 2):
        assert offset == np.count_nonzero(found)
        found[index] = values + 1
    assert np.array_equal(found, run.plants[:3:2] + 1)


def test_hdf5_export_is_compressed_and_trimmed(run):
    run.export("copy.h5", every=5)
    copy = ipmfast.open("copy.h5")
    assert copy.time.tolist() == [0, 10, 20, 25] and np.array_equal(copy.y, run.y[[0, 5, 10, 13]])
    assert np.array_equal(copy.plants, run.plants) and repr(copy.summary) == repr(run.summary)
    assert Path("copy.h5").stat().st_size < Path("run.h5").stat().st_size / 5
    with pytest.raises(InputError, match="exported copy"):
        ipmfast.resume("copy.h5", steps=50)


def test_an_unfinished_run_exports_without_its_tail(monkeypatch):
    interrupt_after(monkeypatch, 3, 10)
    with pytest.raises(KeyboardInterrupt):
        THISTLE.simulate(1000, output="cut.h5")
    ipmfast.open("cut.h5").export("copy.h5")
    with xarray.open_dataset("copy.h5", engine="netcdf4") as data:
        assert data.time.values.tolist() == list(range(30)) and data.total.min() > 0 and data.sizes["snapshot"] == 1


@pytest.mark.parametrize("threshold", [None, [60, 300]])
def test_a_killed_run_is_summarised_up_to_its_checkpoint(threshold, monkeypatch):
    options = {"replicates": 3, "seed": 1, "burn_in": 7, "threshold": threshold}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ipmfast.simulation.driver.Driver._close", lambda *_: None)
        interrupt_after(patch, 5, 100)
        THISTLE.simulate(5000, WILD, output="cut.h5", **options)
    cut = ipmfast.open("cut.h5")
    assert cut.summary.count == cut.steps_done + 1 - 7 > 100
    assert repr(cut.summary) == repr(THISTLE.simulate(cut.steps_done, WILD, **options).summary)
    assert cut.plot("stationary").get_xlabel() == "total"
    with pytest.raises(InputError, match="no mean state yet"):
        cut.summary.mean_state()


def test_identical_replicates_do_not_shrink_the_standard_error():
    forcing = {"u": "1 + 0.5 * sin(t / 20)"}
    with pytest.warns(ipmfast.ModelWarning, match="all the replicates are the same"):
        errors = [THISTLE.simulate(1000, forcing, replicates=n).summary["total"].standard_error for n in (1, 7, 8)]
    assert errors[0] == errors[1] == errors[2] > 1


def test_the_median_of_an_extinct_run_is_zero():
    assert ECHO.simulate(9).summary["total"].quantile(0.5) == 0


def test_a_thinned_csv_keeps_the_last_step():
    THISTLE.simulate(105, every=10).export("thin.csv", every=4)
    assert np.loadtxt("thin.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [0, 40, 80, 105]
