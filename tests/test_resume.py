"""Stopping, resuming and extending: the result never depends on how the work was cut up."""

import errno
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import command, spawn, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from kill_and_resume import differences, kill_and_resume, wait_for

import ipmfast
from ipmfast import InputError
from ipmfast.simulation.recorder import Recorder
from ipmfast.storage.store import FileStore
from ipmfast.support.safe_writing import PendingFile

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
LONG = ("run", "thistle", "--force", "u=uniform(0.5, 1.5)", "--steps", "1e10", "--every", "1e6", "-o", "run.h5")
MODELS = Path(__file__).parent / "models"
WITH_ARRIVALS = ipmfast.load(MODELS / "last_size.toml").parts
WITH_ARRIVALS["parameters"]["v"] = 1
WITH_ARRIVALS["immigration"] = {"plants": "v * normal(1, 0.6) * density(last, normal(0.5, 0.6))"}
CASES = {
    "krylov": (
        ipmfast.veratrum().discretize(300),
        {"u": "exp(ar1(0, 0.3, 0.9))", "v": "markov([[0.9, 0.1], [0.3, 0.7]])"},
        "auto",
    ),
    "direct": (ipmfast.thistle(delta=9).discretize(30), {"u": "uniform(0.5, 1.5)"}, "direct"),
    "linear": (
        ipmfast.load("thistle-linear", establishment_probability=0.5).discretize(),
        {"u": "uniform(1, 2)"},
        "auto",
    ),
    "gauss": (ipmfast.load("soay").discretize(400), {"growth_sd": "0.15 / (1 + t % 50 / 9) * uniform(0.9, 1)"}, "auto"),
    "all parts": (ipmfast.load(Path(__file__).parent / "formats/model-1.toml").discretize(), {}, "auto"),
    "by age": (ipmfast.load("soay-age").discretize(200), {"survival_intercept": "normal(-17, 0.3)"}, "auto"),
    "two traits": (ipmfast.load(MODELS / "meadow.toml").discretize(), {"seeds_per_plant": "uniform(1, 3)"}, "auto"),
    "fixed traits": (ipmfast.Model(**WITH_ARRIVALS).discretize(24), {"v": "uniform(0, 2)"}, "auto"),
}


def interrupt_after(patch, rounds, rows):
    """Make the rounds short, and press Ctrl-C in the middle of recording one."""
    real, calls = Recorder.rows, iter(range(10**9))

    def recording(*args):
        real(*args)
        if next(calls) == rounds:
            raise KeyboardInterrupt

    patch.setattr(Recorder, "rows", recording)
    patch.setattr("ipmfast.simulation.driver.Driver._most_rows", lambda _: rows)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(
    st.integers(1, 40), st.integers(1, 3), st.integers(1, 9), st.integers(1, 30), st.integers(0, 130), st.integers(1, 3)
)
def test_stopped_resumed_and_extended_equals_unbroken(
    tmp_path_factory, case, rows, rounds, every, state_every, burn_in, threads
):
    (system, forcing, engine), folder = CASES[case], tmp_path_factory.mktemp("cut")
    options = {
        "replicates": 3,
        "seed": 5,
        "every": every,
        "state_every": 7 * state_every,
        "burn_in": burn_in,
        "threshold": 80,
    }
    system.simulate(301, forcing, engine=engine, output=folder / "whole.h5", threads=1, **options)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt, match="ipmfast resume"):
        interrupt_after(patch, rounds, rows)
        system.simulate(173, forcing, engine=engine, output=folder / "cut.h5", threads=threads, **options)
    stopped, whole = ipmfast.open(folder / "cut.h5"), ipmfast.open(folder / "whole.h5")
    assert not stopped.finished and stopped.time[-1] <= stopped.steps_done
    assert np.array_equal(stopped.total, whole.total[: len(stopped.time)])
    assert ipmfast.resume(folder / "cut.h5", threads=4 - threads).finished
    ipmfast.resume(folder / "cut.h5", steps=301)
    assert differences(folder / "whole.h5", folder / "cut.h5") == []


def test_kills_at_random_moments(tmp_path):
    assert len(kill_and_resume(tmp_path, 3, 10**7)) >= 3


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_live_run_can_be_read_but_not_written_and_stops_cleanly(number, capsys):
    process = spawn(*LONG)
    try:
        wait_for(Path("run.h5").exists, process)
        live = ipmfast.open("run.h5")
        first = live.steps_done
        wait_for(lambda: live.steps_done > first + 10**6, process)
        assert live.total.min() > 0 and (np.diff(live.time) == 10**6).all() and live.snapshot.tolist() == [0]
        assert "unfinished" in command(capsys, "info", "run.h5")[1]
        for arguments in (("resume", "run.h5"), (*LONG, "--overwrite")):
            assert "is in use" in command(capsys, *arguments)[2]
        process.send_signal(number)
        error = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert process.returncode == 128 + number and error.endswith("ipmfast resume run.h5\n") and error.count("\n") == 1
    assert live.summary.count >= live.steps_done


@posix
def test_a_full_disk_at_creation_leaves_no_file(tmp_path):
    import resource

    ipmfast.thistle().discretize().simulate(1, {"u": "uniform(0.5, 1.5)"})  # the compiled code is stored first
    process = spawn(*LONG, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)))
    assert "the disk is full" in process.communicate()[1] and process.returncode == 2
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_during_the_run_leaves_a_file_that_resumes(monkeypatch):
    system, forcing, _ = CASES["krylov"]
    system.simulate(500, forcing, seed=1, output="whole.h5")
    real, writes = FileStore.write, iter(range(10**9))

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def write(store, *args):
        if next(writes) > 150:
            patch.setattr(PendingFile, "opened", full)
        real(store, *args)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"the disk is full.*ipmfast resume cut\.h5"):
        patch.setattr(FileStore, "write", write)
        patch.setattr("ipmfast.simulation.driver.FIRST_CHECKPOINT", -1)
        interrupt_after(patch, -1, 10)
        system.simulate(500, forcing, seed=1, output="cut.h5")
    ipmfast.resume("cut.h5")
    assert differences("whole.h5", "cut.h5") == []


def test_a_torn_checkpoint_gives_way_to_the_older_one(monkeypatch):
    system, forcing, _ = CASES["direct"]
    system.simulate(500, forcing, seed=1, output="whole.h5")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ipmfast.simulation.driver.FIRST_CHECKPOINT", -1)
        interrupt_after(patch, 5, 10)
        system.simulate(500, forcing, seed=1, output="cut.h5")
    with h5py.File("cut.h5", "r+") as file:
        file["checkpoint/slots"][file["checkpoint/slots"][:, 1].argmax(), 20] += 1
    ipmfast.resume("cut.h5")
    assert differences("whole.h5", "cut.h5") == []
    with h5py.File("cut.h5", "r+") as file:
        file["checkpoint/slots"][:, 20] += 1
    with pytest.raises(InputError, match="neither of its checkpoints is whole"):
        ipmfast.resume("cut.h5", steps=600)


def test_a_late_fault_keeps_all_the_steps_before_it(monkeypatch):
    monkeypatch.setattr("ipmfast.simulation.driver.FIRST_CHECKPOINT", -1)
    interrupt_after(monkeypatch, -1, 100)
    with pytest.raises(InputError, match=r"at step 555, u is -1.*holds the run up to step 554"):
        CASES["direct"][0].simulate(999, {"u": "where(t == 555, -1, 1)"}, output="run.h5")
    assert len(ipmfast.open("run.h5").total) == 555 and ipmfast.open("run.h5").summary.count == 556
    ipmfast.resume(ipmfast.open("run.h5"), steps=555)
    CASES["direct"][0].simulate(555, {"u": "where(t == 555, -1, 1)"}, output="short.h5")
    assert differences("run.h5", "short.h5") == []


def test_the_file_alone_holds_model_start_and_series():
    Path("rain.csv").write_text("rain\n" + "\n".join(map(str, np.linspace(1, 2, 30))))
    ipmfast.thistle(delta=3).save("mine.toml")
    system = ipmfast.load("mine.toml").discretize()
    whole = system.simulate(30, {"u": "rain.csv:rain"}, start=lambda x: x**2)
    system.simulate(10, {"u": "rain.csv:rain"}, start=lambda x: x**2, output="run.h5")
    Path("rain.csv").unlink(), Path("mine.toml").unlink()
    assert np.array_equal(ipmfast.resume("run.h5", steps=30).total, whole.total)
    for options, message in (
        ({"steps": 31}, "too short"),
        ({"steps": 5}, "new total"),
        ({"steps": 40, "forcing": {"u": np.ones(40)}}, "differs"),
    ):
        with pytest.raises(InputError, match=message):
            ipmfast.resume("run.h5", **options)
    longer = np.r_[np.linspace(1, 2, 30), np.full(10, 3.0)]
    expected = system.simulate(40, {"u": longer}, start=lambda x: x**2)
    assert np.array_equal(ipmfast.resume("run.h5", steps=40, forcing={"u": longer}).total, expected.total)


def test_python_functions_are_passed_again_and_checked():
    def model(slope):
        return variant(
            "thistle", lambda parts: parts["rates"].update(survival=lambda x: np.interp(x, [-2, 6], [0.1, slope]))
        )

    forcing = {"u": lambda t: 1 + np.sin(t) ** 2}
    model(0.9).discretize().simulate(10, forcing, output="run.h5")
    refusals = [
        ({}, "pass the model again"),
        ({"model": model(0.9)}, "forced by a Python function"),
        ({"model": model(0.8), "forcing": forcing}, "do not return what"),
        ({"model": model(0.9), "forcing": {"u": lambda t: 1 + 0 * t}}, "do not return what"),
        ({"model": ipmfast.thistle(), "forcing": forcing}, "differs from the one in the file"),
    ]
    for options, message in refusals:
        with pytest.raises(InputError, match=message):
            ipmfast.resume("run.h5", steps=20, **options)
    resumed = ipmfast.resume("run.h5", steps=20, model=model(0.9), forcing=forcing)
    assert np.array_equal(resumed.total, model(0.9).discretize().simulate(20, forcing).total)


def test_resuming_a_finished_run_changes_nothing(capsys):
    CASES["direct"][0].simulate(10, output="run.h5")
    before = Path("run.h5").read_bytes()
    assert command(capsys, "resume", "run.h5")[0] == 0 and Path("run.h5").read_bytes() == before


@pytest.mark.parametrize("owner", ["/", "total", "notes"])
def test_extending_keeps_what_another_program_added(owner, tmp_path):
    system, forcing, _ = CASES["krylov"]
    system.simulate(50, forcing, seed=1, output="run.h5")
    ipmfast.resume("run.h5", steps=60)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
    with h5py.File("run.h5", "r+") as file:
        (file.get(owner) or file.create_group(owner)).attrs["site"] = "Nebraska"
    (tmp_path / "run.old.h5").write_text("something else")
    with pytest.warns(ipmfast.ModelWarning, match=r"is kept as .*run\.old1\.h5"):
        assert ipmfast.resume("run.h5", steps=70).steps_done == 70
    with h5py.File("run.old1.h5") as file:
        assert file[owner].attrs["site"] == "Nebraska" and file["steps_done"][()] == 60
    assert (tmp_path / "run.old.h5").read_text() == "something else"


INTERRUPTED_OFTEN = """
import contextlib, signal, ipmfast

def interrupt(*_):
    raise KeyboardInterrupt

signal.signal(signal.SIGALRM, interrupt)
system = ipmfast.thistle().discretize(30)
for engine in ("auto", "direct"):
    system.simulate(10, {"u": "uniform(1, 2)"}, engine=engine)
    for turn in range(15):
        with contextlib.suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.04 + 0.001 * turn, 0.5)
            system.simulate(1e12, {"u": "uniform(1, 2)"}, every=1e10, engine=engine)
        signal.setitimer(signal.ITIMER_REAL, 0)
"""


@posix
def test_an_interrupt_that_arrives_in_compiled_code_is_raised_after_it():
    assert subprocess.run([sys.executable, "-c", INTERRUPTED_OFTEN], capture_output=True, timeout=300).returncode == 0
