"""The two promises: a program written for a release keeps working, and the files of a release open and resume."""

import json
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import quiet
from released_files import IN_PIECES, JOBS, ONLY_FROM_FORMAT_2, STEPS, route_of
from released_program import PARTS, results_of

import ipmfast

pytestmark = quiet
FORMATS = Path(__file__).parent / "formats"
VERSIONS = (1, 2)
each_format = pytest.mark.parametrize("version", VERSIONS)
each_job = pytest.mark.parametrize(
    "version, job",
    [(version, job) for version in VERSIONS for job in JOBS if version > 1 or job not in ONLY_FROM_FORMAT_2],
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The folder of each format's files."""
    folders = {version: tmp_path_factory.mktemp(f"format-{version}") for version in VERSIONS}
    for version, folder in folders.items():
        with tarfile.open(FORMATS / f"runs-{version}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
    return folders


@pytest.fixture
def released(folders, version):
    return folders[version]


def assert_holds_all_of(result, expected, place):
    """A result may have gained entries, and must have lost none."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in result, f"{place} lacks {key}"
            assert_holds_all_of(result[key], value, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(result) == len(expected), place
        for item, value in zip(result, expected, strict=True):
            assert_holds_all_of(item, value, place)
    elif isinstance(expected, float):
        tolerance = 1e-6 if "by differences" in place else 1e-9  # a difference quotient has fewer digits
        assert result == pytest.approx(expected, rel=tolerance, abs=1e-13, nan_ok=True), place
    else:
        assert result == expected, place


@pytest.mark.parametrize("part", PARTS)
def test_a_released_program_gives_its_results(part):
    expected = json.loads((FORMATS / "results.json").read_text())[part]
    assert_holds_all_of(results_of(part), expected, part)


def assert_same_density(density, expected):
    assert np.abs(density - expected).sum() <= 1e-9 * np.abs(expected).sum()


def assert_same_run(run, expected):
    assert run.finished
    assert run.names == expected.names
    for name in expected.names:
        if name in expected.states:
            for density, stored in zip(run[name], expected[name], strict=True):
                assert_same_density(density, stored)
            assert_same_density(run.summary.mean_state(name), expected.summary.mean_state(name))
        else:
            np.testing.assert_allclose(run[name], expected[name], rtol=1e-9, atol=1e-13, err_msg=name)
    for name in expected.summary.names:
        for statistic in ("mean", "minimum", "maximum"):
            values = getattr(run.summary[name], statistic)
            np.testing.assert_allclose(values, getattr(expected.summary[name], statistic), rtol=1e-9)
    np.testing.assert_array_equal(run.summary.first_fall(), expected.summary.first_fall())


@each_job
def test_a_finished_run_opens_whole_and_its_seed_gives_it_again(job, released):
    stored = ipmfast.open(released / f"{job}.h5")
    assert stored.route == route_of(job)
    with h5py.File(stored.path) as file:
        for name in stored.names:
            np.testing.assert_array_equal(stored[name], file[name])
    assert_same_run(JOBS[job].run(), stored)


@each_job
def test_an_unfinished_run_opens_and_resumes(job, released):
    shutil.copy(released / f"{job}-unfinished.h5", "run.h5")
    unfinished, finished = ipmfast.open("run.h5"), ipmfast.open(released / f"{job}.h5")
    assert 0 < unfinished.steps_done < STEPS
    np.testing.assert_array_equal(unfinished.total, finished.total[: len(unfinished.time)])
    assert unfinished.summary["total"].maximum.max() > 0
    assert_same_run(ipmfast.resume("run.h5"), finished)


@each_job
@pytest.mark.parametrize("suffix", ["", "-unfinished"])
def test_a_run_can_be_extended(job, suffix, released):
    shutil.copy(released / f"{job}{suffix}.h5", "run.h5")
    assert_same_run(ipmfast.resume("run.h5", steps=2 * STEPS), JOBS[job].run(2 * STEPS))


@pytest.mark.parametrize("suffix", ["", "-unfinished"])
def test_the_stored_run_in_pieces_has_several(suffix, folders):
    with h5py.File(folders[2] / f"{IN_PIECES}{suffix}.h5") as file:
        (pieces,) = json.loads(file.attrs["route_details"])["pieces"]
    assert sum(nodes < stop - start for start, stop, nodes in pieces) > 1


@each_format
def test_an_export_opens_and_is_written_the_same_way_today(released):
    source, copy = ipmfast.open(released / "krylov.h5"), ipmfast.open(released / "export.h5")
    np.testing.assert_array_equal(copy.total, source.total[::2])
    np.testing.assert_array_equal(copy.summary["y"].mean, source.summary["y"].mean)
    source.export("export.csv", every=2)
    assert Path("export.csv").read_bytes() == (released / "export.csv").read_bytes()


@each_format
def test_a_saved_model_opens(released):
    saved, built_in = ipmfast.load(released / "saved.toml"), ipmfast.veratrum(u=0.7)
    assert saved.parameters == built_in.parameters
    np.testing.assert_array_equal(saved.discretize(20).simulate(10).total, built_in.discretize(20).simulate(10).total)
