import gzip
import re
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import ipmfast
from ipmfast import InputError

SYSTEM = ipmfast.veratrum().discretize(40)
OPTIONS = {"steps": 1003, "forcing": {"u": "uniform(0.5, 1.5)", "v": "ar1(4, 0.1, 0.5)"}, "replicates": 3, "seed": 1}
OPTIONS |= {"every": 10, "state_every": 400, "threshold": [30, 1]}


@pytest.fixture
def run():
    return SYSTEM.simulate(**OPTIONS, output="run.h5")


def test_the_layout(run):
    with h5py.File("run.h5") as file:
        assert file["time"][:].tolist() == [*range(0, 1001, 10), 1003]
        assert file["snapshot"][:].tolist() == [0, 400, 800, 1003] and file["steps_done"][()] == 1003
        assert {file[key].shape for key in ("total", "y", "z", "recruits", "u", "v")} == {(102, 3)}
        assert (file["plants"].shape, file["seeds"].shape) == ((4, 3, 40), (4, 3))
        count = file["plants"][-1] @ file["plants_weight"][:] + file["seeds"][-1] + file["seedlings"][-1]
        np.testing.assert_allclose(count, file["total"][-1], rtol=1e-12)
        np.testing.assert_allclose(file["recruits"], 0.52 * run.y / (1 + 3 * run.u * run.y), rtol=1e-14)
        found = [file.attrs[key] for key in ("format_version", "ipmfast_version", "seed", "every", "model")]
        assert found == [2, ipmfast.__version__, "1", 10, ipmfast.veratrum().text]


def test_memory_and_file_hold_the_same_and_thinning_changes_nothing(run):
    in_memory, unthinned = SYSTEM.simulate(**OPTIONS), SYSTEM.simulate(**OPTIONS | {"every": 1})
    assert in_memory.names == run.names
    for name in run.names:
        assert np.array_equal(in_memory[name], run[name])
    assert np.array_equal(unthinned.total[run.time], run.total)
    assert repr(in_memory.summary) == repr(run.summary) == repr(unthinned.summary)
    xarray.testing.assert_equal(in_memory.to_xarray(), run.to_xarray())


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_finds_named_dimensions(run, engine):
    with xarray.open_dataset("run.h5", engine=engine) as data:
        assert data.total.dims == ("time", "replicate") and data.plants.dims == ("snapshot", "replicate", "plants_size")
        assert set(data.sizes) == {"time", "replicate", "snapshot", "plants_size"}
        xarray.testing.assert_equal(data, run.to_xarray())
    with xarray.open_dataset("run.h5", engine=engine, group="summary") as summary:
        assert summary["mean"].dims == ("series", "replicate")


def test_reading_is_lazy_and_partial():
    SYSTEM.simulate(2e6, output="long.h5")
    tracemalloc.start()
    with ipmfast.open("long.h5") as run:
        assert run.read("time", slice(-2, None)).tolist() == [1_999_999, 2_000_000]
        assert run.read("total", -1, 0) > 0
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()
    with pytest.raises(AttributeError, match='did you mean "total"'):
        _ = run.totl


def test_memory_does_not_grow_with_the_steps():
    peaks = []
    for steps in (1, 2e6, 2e7):
        tracemalloc.start()
        SYSTEM.simulate(steps, OPTIONS["forcing"], every=1e5, output="run.h5", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2e6  # a byte for each step would be 2e7


@pytest.mark.parametrize(
    "options, message",
    [
        ({"overwrite": False}, "already exists"),
        ({"steps": 1e14, "every": 1, "state_every": None}, r"needs [\d,.]+ TB, and the disk has"),
        ({"forcing": {"u": "uniform(1, 2) * sin(t)"}}, "u is -"),
        ({"start": {"plants": "x - 1"}}, "the start of plants is -0.956 at x"),
        ({"start": np.full(42, np.nan)}, "must be finite"),
        ({"start": np.ones(5)}, "one array of all 42 values"),
        ({"start": {"plant": 1}}, 'did you mean "plants"'),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"burn_in": 2000}, "longer than the run"),
        ({"replicates": 1e9}, "of memory"),
        ({"output": "missing/run.h5"}, "folder missing does not exist"),
        ({"output": "."}, "is a folder"),
    ],
)
def test_a_refused_run_harms_no_file(run, options, message, tmp_path):
    before = Path("run.h5").read_bytes()
    with pytest.raises(InputError, match=message):
        SYSTEM.simulate(**OPTIONS | {"output": "run.h5", "overwrite": True} | options)
    assert Path("run.h5").read_bytes() == before and [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_what_cannot_fit_in_memory_is_refused():
    with pytest.raises(InputError, match="the output needs .* give an output file"):
        SYSTEM.simulate(1e13)
    with pytest.raises(InputError, match="a mesh of 1,000,000,000 cells needs"):
        ipmfast.thistle().discretize(1e9)
    with pytest.raises(InputError, match="the kernel's matrix needs"):
        ipmfast.thistle().discretize(1e6).simulate(1, engine="direct")


def test_an_open_run_notices_being_replaced(run):
    SYSTEM.simulate(5, output="run.h5", overwrite=True)
    with pytest.raises(InputError, match="replaced by another run"):
        _ = run.total


def edited(edit):
    with h5py.File("run.h5", "r+") as file:
        edit(file)


def as_virtual(file):
    layout = h5py.VirtualLayout(file["y"].shape, float)
    layout[:] = h5py.VirtualSource("lost.h5", "y", file["y"].shape)
    del file["y"]
    file.create_virtual_dataset("y", layout)


@pytest.mark.parametrize(
    "harm, message",
    [
        (lambda: Path("run.h5").unlink(), "cannot be read: no such file"),
        (lambda: Path("run.h5").write_text("time,total"), "is not an HDF5 file"),
        (
            lambda: Path("run.h5").write_bytes(Path("run.h5").read_bytes()[:90_000]),
            "is damaged: a part of it is cut off",
        ),
        (lambda: h5py.File("run.h5", "w").close(), "not a run of ipmfast"),
        (lambda: edited(lambda file: file.attrs.modify("format_version", 3)), "format 3, newer .* upgrade"),
        (lambda: edited(lambda file: file.attrs.modify("format_version", 0)), "format 0, older"),
        (lambda: edited(lambda file: file.pop("plants")), "dataset plants is missing"),
        (lambda: edited(lambda file: file["time"].write_direct(np.zeros(102, int))), "does not reach the step"),
        (
            lambda: Path("run.h5").write_bytes(
                re.sub(rb"(?s)(GCOL.{12}).{64}", rb"\1" + bytes(64), Path("run.h5").read_bytes(), count=1)
            ),
            "wiped",
        ),
        (lambda: edited(as_virtual), "y lies in another file"),
    ],
)
def test_files_that_are_not_whole_runs(run, harm, message):
    harm()
    for action in (ipmfast.open, ipmfast.resume):
        with pytest.raises(InputError, match=message):
            action("run.h5")


def test_format_1_opens_whole_and_can_be_extended():
    formats = Path(__file__).parent / "formats"
    with gzip.open(formats / "run-1.h5.gz") as packed, open("old.h5", "wb") as plain:
        shutil.copyfileobj(packed, plain)
    old, system = ipmfast.open("old.h5"), ipmfast.load(formats / "model-1.toml").discretize()
    again = system.simulate(20, replicates=2, seed=1, state_every=10, threshold=90)
    assert old.names == again.names
    for name in old.names:
        np.testing.assert_allclose(old[name], again[name], rtol=1e-11)
    np.testing.assert_allclose(old.summary["total"].mean, again.summary["total"].mean, rtol=1e-11)
    longer = system.simulate(45, replicates=2, seed=1)
    np.testing.assert_allclose(ipmfast.resume("old.h5", steps=45).total, longer.total, rtol=1e-11)
