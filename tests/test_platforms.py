"""The rules of Windows, macOS and clusters, imposed on whichever system runs the tests."""

import errno
import os
import signal
import subprocess
import sys
import threading
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import command, python, spawn
from hypothesis import given
from hypothesis import strategies as st
from kill_and_resume import differences, wait_for
from test_resume import CASES, LONG, interrupt_after

import ipmfast
from ipmfast import InputError
from ipmfast.support import operating_system
from ipmfast.support.safe_writing import Claim, PendingFile

ROOT = Path(__file__).parent.parent
SYSTEM, FORCING, _ = CASES["krylov"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc or its locks")


def files_here():
    return sorted(path.name for path in Path().iterdir())


def is_open(path):
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.path.samefile(descriptor, path):
                return True
    return False


@pytest.fixture
def windows_rule(monkeypatch):
    """An open file cannot be renamed, replaced or deleted."""

    def refusing(real):
        def strict(*paths, **options):
            if any(is_open(path) for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return real(*paths, **options)

        return strict

    if sys.platform == "linux":
        for name in ("replace", "rename", "unlink", "remove"):
            monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    elif sys.platform != "win32":
        pytest.skip("needs /proc to see which files are open")
    monkeypatch.setattr(operating_system, "SECONDS_TO_WAIT_FOR_READERS", 0.05)


# Files


def test_every_writer_keeps_windows_rule(windows_rule, monkeypatch, capsys):
    monkeypatch.setattr("ipmfast.simulation.driver.FIRST_CHECKPOINT", -1)  # so that it is renamed on the way
    SYSTEM.simulate(300, FORCING, seed=1, output="whole.h5")
    SYSTEM.simulate(10, FORCING, seed=2, output="cut.h5")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 3, 20)
        SYSTEM.simulate(200, FORCING, seed=1, output="cut.h5", overwrite=True)
    ipmfast.resume("cut.h5")
    ipmfast.resume("cut.h5", steps=300)
    assert differences("whole.h5", "cut.h5") == []
    for _ in range(2):
        for action, name in (("export", "a.csv"), ("export", "a.h5"), ("plot", "a.png")):
            assert command(capsys, action, "cut.h5", "-o", name, "--overwrite")[0] == 0
        ipmfast.thistle().save("a.toml", overwrite=True)
    assert files_here() == ["a.csv", "a.h5", "a.png", "a.toml", "cut.h5", "whole.h5"]


def test_a_failed_run_leaves_nothing_under_windows_rule(windows_rule):
    with pytest.raises(InputError):
        SYSTEM.simulate(100, {"u": "-1 - t"}, output="run.h5")
    assert files_here() == []


def test_a_file_that_is_kept_open_is_not_replaced(windows_rule):
    Path("a.toml").write_text("old", encoding="utf-8")
    with open("a.toml", "rb"), pytest.raises(InputError, match=r"a\.toml: cannot be written"):
        ipmfast.thistle().save("a.toml", overwrite=True)
    assert files_here() == ["a.toml"]
    assert Path("a.toml").read_text(encoding="utf-8") == "old"


def test_a_passing_reader_is_waited_for(windows_rule, monkeypatch):
    monkeypatch.setattr(operating_system, "SECONDS_TO_WAIT_FOR_READERS", 60)
    Path("a").write_bytes(b"old")
    with PendingFile(Path("a"), overwrite=True) as pending, open("a", "rb") as reader:
        pending.temporary.write_bytes(b"new")
        threading.Timer(0.1, reader.close).start()
        pending.publish()
    assert Path("a").read_bytes() == b"new"


def test_a_second_writer_is_refused_before_and_after_the_file_has_its_name(windows_rule):
    with PendingFile(Path("a"), overwrite=True) as first:
        first.temporary.write_bytes(b"first")
        for _ in range(2):
            with pytest.raises(InputError, match="is in use"):
                PendingFile(Path("a"), overwrite=True)
            first.publish()
    assert Path("a").read_bytes() == b"first"
    assert files_here() == ["a"]


def test_what_a_kill_leaves_is_cleared_by_the_next_writer():
    Path(".a.toml.lock").touch()
    Path(".a.toml.partial").write_bytes(b"x" * 10**5)
    ipmfast.thistle().save("a.toml")
    assert files_here() == ["a.toml"]
    assert Path("a.toml").read_text(encoding="utf-8") == ipmfast.thistle().text


@linux
@pytest.mark.parametrize("name_again", [os.link, os.symlink, os.rename])
def test_a_second_writer_is_refused_under_another_name(name_again):
    Path("a").touch()
    with Claim(Path("a")) as first:
        first.opened()
        name_again("a", "b")
        with pytest.raises(InputError, match="is in use"):
            Claim(Path("b"))


@linux
def test_a_run_that_another_program_has_open_is_not_written():
    SYSTEM.simulate(10, FORCING, output="run.h5")
    with h5py.File("run.h5", "r"), pytest.raises(InputError, match="is in use"):
        ipmfast.resume("run.h5", steps=20)


@linux
def test_no_file_with_data_is_locked_as_a_whole():
    """Such a lock is mandatory on SMB mounts, and HDF5 tries for one wherever it reads."""
    with PendingFile(Path("a"), overwrite=False) as pending:
        assert not operating_system.is_locked(pending.temporary)
        pending.publish()
        pending.opened()
        assert not operating_system.is_locked(Path("a"))


def test_a_file_system_without_locks_is_written(monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("filelock.lock_descriptor", unsupported)
    SYSTEM.simulate(10, FORCING, output="run.h5")
    assert ipmfast.resume("run.h5", steps=20).steps_done == 20


@pytest.mark.parametrize("setting", ["TRUE", "BEST_EFFORT"])
def test_a_cluster_may_insist_on_hdf5s_locks(setting):
    code = """
import ipmfast
ipmfast.thistle().discretize(30).simulate(10, {"u": "uniform(1, 2)"}, output="run.h5")
ipmfast.resume("run.h5", steps=20).export("copy.h5")
"""
    assert python(code, HDF5_USE_FILE_LOCKING=setting).stderr == b""
    assert ipmfast.open("copy.h5").steps_done == 20


def test_a_run_is_read_while_this_process_has_it_open_with_a_lock():
    expected = SYSTEM.simulate(10, FORCING, output="run.h5").total
    with h5py.File("run.h5", "r"):
        assert np.array_equal(ipmfast.open("run.h5").total, expected)


def test_space_is_taken_without_posix_fallocate(monkeypatch):
    SYSTEM.simulate(20, FORCING, seed=1, output="usual.h5")
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    SYSTEM.simulate(20, FORCING, seed=1, output="same.h5")
    assert differences("usual.h5", "same.h5") == []
    interrupt_after(monkeypatch, 1, 10)
    with pytest.raises(KeyboardInterrupt):
        SYSTEM.simulate(300_000, FORCING, output="long.h5")
    status = os.stat("long.h5")
    assert status.st_size > 10**7
    if sys.platform == "linux":
        assert status.st_blocks * 512 >= status.st_size


@given(content=st.binary(max_size=40), size=st.integers(0, 60))
def test_taking_space_keeps_what_a_file_holds(content, size):
    Path("a").write_bytes(content)
    with pytest.MonkeyPatch.context() as patch, operating_system.open_or_create(Path("a")) as file:
        patch.delattr(os, "posix_fallocate", raising=False)
        patch.setattr(operating_system, "_FILLED_AT_ONCE", 7)
        operating_system.allocate(file, size)
    assert Path("a").read_bytes() == content.ljust(size, b"\0")


@linux
def test_macos_is_asked_to_flush_the_drive_itself(monkeypatch):
    requests = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", lambda _, request: requests.append(request))
    with operating_system.open_or_create(Path("a")) as file:
        operating_system.flush_to_disk(file)
    assert requests == [51]


# Limits of a job


def in_cgroups(monkeypatch, membership, files):
    Path("own").write_text(membership, encoding="utf-8")
    for name, content in files.items():
        Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
        Path("groups", name).write_text(f"{content}\n", encoding="utf-8")
    monkeypatch.setattr(operating_system, "OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(operating_system, "CGROUP_ROOT", Path("groups"))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/memory.max": 10**9,
                "slurm/job_7/memory.max": 3 * 10**8,
                "slurm/job_7/cpu.max": "50000 100000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/step_0/cpu.max": "max 100000",
                "slurm/job_8/memory.max": 10**8,
            },
        ),
        (
            "5:cpu,cpuacct:/slurm/job_7\n4:memory:/slurm/job_7/step_0\n1:name=systemd:/other\n",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": 3 * 10**8,
                "cpu/slurm/job_7/cpu.cfs_quota_us": 100000,
                "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
            },
        ),
        ("0::/not/seen/from/inside\n", {"memory.max": 3 * 10**8, "cpu.max": "100000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_limits_of_a_nested_cgroup_hold(monkeypatch, membership, files):
    in_cgroups(monkeypatch, membership, files)
    assert operating_system.cores() == 1
    with pytest.raises(InputError, match="and 210 MB is usable"):
        SYSTEM.simulate(10**7, FORCING)


def test_without_cgroups_the_machine_is_the_limit(monkeypatch):
    import psutil

    monkeypatch.setattr(operating_system, "OWN_CGROUPS", Path("missing"))
    assert operating_system.memory_limit() == psutil.virtual_memory().total
    assert 1 <= operating_system.cores() <= os.cpu_count()


# The terminal


@pytest.mark.parametrize(
    ("platform", "word", "typed"),
    [
        ("linux", "my run.h5", "'my run.h5'"),
        ("win32", r"C:\runs\a.h5", r"C:\runs\a.h5"),
        ("win32", r"C:\my runs\a.h5", r'"C:\my runs\a.h5"'),
        ("win32", "R&D.h5", '"R&D.h5"'),
    ],
)
def test_hints_are_quoted_for_the_systems_shell(monkeypatch, platform, word, typed):
    monkeypatch.setattr(sys, "platform", platform)
    assert operating_system.for_the_shell(word) == typed


def test_export_into_a_closed_pipe_ends_quietly():
    SYSTEM.simulate(50_000, FORCING, output="run.h5")
    with subprocess.Popen(
        [sys.executable, "-m", "ipmfast", "export", "run.h5"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


@pytest.mark.parametrize("code_page", ["cp1251", "cp932", "gbk"])
def test_a_printed_model_is_utf_8_under_any_code_page(code_page):
    printed = python("from ipmfast.cli import main; main(['models', 'veratrum'])", PYTHONIOENCODING=code_page).stdout
    assert not printed.isascii()
    assert tomllib.loads(printed.decode("utf-8")) == tomllib.loads(ipmfast.veratrum().text)


def test_ctrl_break_stops_a_run(monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", getattr(signal, "SIGBREAK", signal.SIGABRT), raising=False)
    monkeypatch.setattr("ipmfast.simulation.driver.Driver._most_rows", lambda _: 10)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match=r"ipmfast resume run\.h5"):
        patch.setattr("ipmfast.simulation.pace.Pace.learn", lambda *_: signal.raise_signal(signal.SIGBREAK))
        SYSTEM.simulate(1000, FORCING, output="run.h5")
    assert ipmfast.resume("run.h5").finished


def test_a_live_run_can_be_read_but_not_written(capsys):
    process = spawn(*LONG)
    try:
        wait_for(Path("run.h5").exists, process)
        assert "unfinished" in command(capsys, "info", "run.h5")[1]
        with h5py.File("run.h5", "r") as file:
            assert file["total"][0, 0] > 0
        for arguments in (("resume", "run.h5"), (*LONG, "--overwrite")):
            assert "is in use" in command(capsys, *arguments)[2]
    finally:
        process.kill()
        process.communicate()


def test_only_our_own_false_matmul_warnings_are_hidden_on_apples_processors(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        operating_system.hide_false_warnings()
        for module in ("ipmfast.engine.blocks", "theirs"):
            warnings.warn_explicit("overflow encountered in matmul", RuntimeWarning, module, 1, module)
    assert [warning.filename for warning in shown] == ["theirs"]
