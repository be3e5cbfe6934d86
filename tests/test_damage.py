"""A damaged run file gets a clear message, and damaged inputs are never resumed."""

import shutil
import subprocess
import tarfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from damaged_files import PATH, STEPS, last_totals, outcome_of_reading, trials, unfinished_run
from helpers import command, quiet

import ipmfast
from ipmfast import InputError, ModelWarning
from ipmfast.simulation import resume

pytestmark = quiet
DAMAGED = r"^harmed\.h5: is damaged: "


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("whole"))
        return unfinished_run()


@pytest.fixture(autouse=True)
def fresh_file(in_scratch_folder_and_always_reducing, whole):
    PATH.write_bytes(whole)


def editing():
    return h5py.File(PATH, "r+")


def assert_not_resumed():
    before = PATH.read_bytes()
    with pytest.raises(InputError, match=DAMAGED):
        ipmfast.resume(PATH)
    assert PATH.read_bytes() == before


def test_random_harm_is_reported_or_changes_no_step(whole):
    outcomes = list(trials(whole, range(14), plot_every=20))
    assert {resuming for _, resuming in outcomes} == {"same", "refused"}
    assert {"refused", "warned", "read"} <= {reading for reading, _ in outcomes}


@pytest.mark.parametrize("value", [None, '{"cut": [', np.arange(3)], ids=["missing", "bad JSON", "array"])
def test_any_attribute_that_is_missing_or_wrong(whole, value):
    with editing() as file:
        names = list(file.attrs)
    for name in names:
        PATH.write_bytes(whole)
        with editing() as file:
            del file.attrs[name]
            if value is not None:
                file.attrs[name] = value
        assert_not_resumed()


@pytest.mark.parametrize(
    "replace",
    [
        lambda file, name, old: None,
        lambda file, name, old: file.create_dataset(name, old.shape, "S20"),
        lambda file, name, old: file.create_dataset(name, (10**6,) * max(old.ndim, 1), old.dtype, chunks=True),
    ],
    ids=["missing", "text", "huge"],
)
def test_any_dataset_that_is_missing_or_wrong(whole, replace):
    names = []
    with editing() as file:
        file.visit(names.append)
        names = [name for name in names if isinstance(file[name], h5py.Dataset)]
    for name in names:
        PATH.write_bytes(whole)
        with editing() as file:
            old = np.asarray(file[name])
            del file[name]
            replace(file, name, old)
        if name.startswith(("inputs/", "checkpoint/")):
            assert outcome_of_reading() in ("warned", "partly refused"), name
        assert_not_resumed()


@pytest.mark.parametrize(
    "name, old, new",
    [
        ("model", "-9.65", "-9.64"),
        ("forcing", "0.1", "0.2"),
        ("seed", "5", "6"),
        ("short_series", "refuse", "cycle"),
        ("route_details", "false", "true"),
        ("inputs/start", None, None),
        ("inputs/forcing_growth_sd", None, None),
    ],
)
def test_a_changed_input_is_not_resumed_but_the_results_can_be_read(name, old, new):
    totals = ipmfast.open(PATH).total
    with editing() as file:
        if old:
            file.attrs[name] = file.attrs[name].replace(old, new)
        else:
            file[name][-1] = np.nextafter(file[name][-1], 1e9)
    assert_not_resumed()
    with pytest.warns(ModelWarning, match=DAMAGED + ".* cannot be resumed"):
        np.testing.assert_array_equal(ipmfast.open(PATH).total, totals)


@pytest.mark.parametrize("line", ["info", "resume", "export -o copy.csv", "plot -o picture.png"])
def test_each_command_says_so(whole, line, capsys):
    PATH.write_bytes(whole[: len(whole) // 2])
    status, _, message = command(capsys, *line.split(), PATH)
    assert status != 0 and "harmed.h5: is damaged" in message and message.count("\n") == 1


def test_info_does_not_pass_over_a_damaged_summary(capsys):
    ipmfast.resume(PATH)
    with editing() as file:
        file["summary/histogram"][...] = 0
    status, _, message = command(capsys, "info", PATH)
    assert status != 0 and "harmed.h5: is damaged: its summary" in message


def add_own_things():
    with editing() as file:
        file.attrs["site"] = "Hirta"
        file.attrs["plots"] = np.arange(4)
        file.create_dataset("rain", data=np.arange(50.0), compression="gzip")
        file["notes"] = ["wet", "dry"]
        file["nothing"] = h5py.Empty("f8")
        file["sheep_in_all"] = h5py.SoftLink("/total")
        file["inputs/forcing_mine"] = np.ones(3)
    assert ipmfast.open(PATH).rain[-1] == 49


def repack():
    if not shutil.which("h5repack"):
        pytest.skip("h5repack is not installed")
    subprocess.run(["h5repack", "-f", "GZIP=1", PATH, "packed.h5"], check=True)
    Path("packed.h5").replace(PATH)


@pytest.mark.parametrize("change", [add_own_things, repack])
def test_what_a_user_does_with_other_tools_is_no_damage(whole, change):
    expected = last_totals()
    PATH.write_bytes(whole)
    change()
    assert outcome_of_reading() == "read"
    ipmfast.open(PATH).export("copy.h5")
    np.testing.assert_array_equal(last_totals(), expected)


def test_an_export_opens_without_a_warning():
    ipmfast.open(PATH).export("copy.h5", every=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not ipmfast.open("copy.h5").finished


def take_file_of_format_1():
    with tarfile.open(Path(__file__).parent / "formats" / "runs-1.tar.xz") as archive:
        PATH.write_bytes(archive.extractfile("blocked-unfinished.h5").read())


def test_extending_format_1_adds_the_checksum():
    take_file_of_format_1()
    ipmfast.resume(PATH, steps=160)
    with editing() as file:
        file.attrs["seed"] = "8"
    assert_not_resumed()


@pytest.mark.parametrize("name, value", [("route_details", "{}"), ("mesh", '{"fish": 3}'), ("model", "[states")])
def test_format_1_with_inputs_that_cannot_be_used(name, value):
    take_file_of_format_1()
    with editing() as file:
        file.attrs[name] = value
    with pytest.raises(InputError, match=r"^harmed\.h5: (is|may be) damaged"):
        ipmfast.resume(PATH)


def test_the_settings_are_those_found_under_the_lock(monkeypatch):
    real = resume.Claim

    def after_another_writer(path):
        monkeypatch.setattr(resume, "Claim", real)
        ipmfast.resume(path, steps=2 * STEPS)
        return real(path)

    monkeypatch.setattr(resume, "Claim", after_another_writer)
    run = ipmfast.resume(PATH)
    assert run.finished and run.settings.steps == 2 * STEPS
