import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import command, spawn

import ipmfast
from ipmfast.cli import main

RUN = ("run", "thistle", "--steps", "1e3", "-o", "run.h5")


def test_run_and_info(capsys):
    options = (
        "--set",
        "delta=50/2",
        "--mesh",
        "3e2",
        "--rule",
        "galerkin",
        "--force",
        "u=uniform(0.5,1.5)",
        "--seed",
        "7",
    )
    status, out, err = command(
        capsys, *RUN, *options, "--replicates", "2", "--every", "1e1", "--start", "plants=exp(-x)"
    )
    assert (status, err) == (0, "") and "1,000 steps, 2 replicates" in out and "gauss+krylov" in out
    system = ipmfast.thistle(delta=25).discretize(300, "galerkin")
    expected = system.simulate(1000, {"u": "uniform(0.5,1.5)"}, seed=7, replicates=2, every=10, start="exp(-x)")
    assert np.array_equal(ipmfast.open("run.h5").total, expected.total)
    assert out.startswith(command(capsys, "info", "run.h5")[1])


def test_a_built_in_model_is_an_ordinary_file(capsys):
    names = [line.split()[0] for line in command(capsys, "models")[1].splitlines()]
    assert {"thistle", "thistle-power", "thistle-linear", "veratrum", "soay"} <= set(names)
    for name in names:
        Path("copy.toml").write_text(command(capsys, "models", name)[1], encoding="utf-8")
        assert ipmfast.load("copy.toml").parts == ipmfast.load(name).parts and ipmfast.load(name).parts["source"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("run", "thisle", *RUN[2:]), 'unknown model "thisle"; did you mean "thistle"?'),
        (("run", "mine.toml", *RUN[2:]), "mine.toml: cannot be read"),
        (("rnu",), 'did you mean "run"?'),
        (RUN[:4], "required: -o/--output"),
        ((*RUN, "--set", "detla=1"), 'did you mean "delta"?'),
        ((*RUN, "--set", "delta"), "--set takes NAME=VALUE"),
        ((*RUN, "--set", "delta=nan"), '"nan" is not a number'),
        ((*RUN, "--set", "delta=0,5"), "Decimals take a point"),
        ((*RUN, "--set", "v=-1"), "v is -1"),
        ((*RUN, "--set", "growth_variance=-1"), "is nan"),
        ((*RUN, "--mesh", "0"), "the mesh must be a whole number"),
        ((*RUN, "--mesh", "1e9"), "of memory"),
        ((*RUN, "--rule", "galerkn"), 'did you mean "galerkin"?'),
        ((*RUN, "--threads", "0"), "threads must be"),
        ((*RUN, "--seed", "-1"), "the seed must be"),
        ((*RUN, "--force", "u=1", "--force", "u=2"), "gives u twice"),
        ((*RUN, "--force", "u=rain.csv"), "name the column too"),
        (("info", "~nobody-here/run.h5"), "cannot be read"),
        ((*RUN[:5], "run.csv"), "export makes a CSV"),
        ((*RUN, "--start", "equilibirum"), 'did you mean "equilibrium"'),
        ((*RUN, "--start", "where(x>=2,-1,0)"), "cannot be negative"),
        ((*RUN, "--force", "u=rnorm(1, 0.1)"), "write normal(mean, sd)"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(capsys, arguments, message, tmp_path):
    status, out, err = command(capsys, *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not list(tmp_path.iterdir())


def test_help_and_version_import_nothing_heavy():
    for flag, text in (("--help", "run"), ("--version", ipmfast.__version__)):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "ipmfast", flag], capture_output=True, text=True, check=True
        )
        assert text in done.stdout and "numba" not in done.stderr and "numpy" not in done.stderr


def test_a_second_run_compiles_nothing():
    first = spawn(*RUN, "--force", "u=normal(1, 0.1)")
    assert (first.communicate()[1], first.returncode) == ("", 0)
    other = ("run", "veratrum", "--steps", "99", "--force", "v=lognormal(0, 1)", "--replicates", "3", "-o", "other.h5")
    log = spawn(*other, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}).communicate()[0]
    assert "data loaded" in log and "data saved" not in log


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar():
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    line = [sys.executable, "-m", "ipmfast", "run", "thistle", "--steps", "1e11", "--every", "1e8", "-o", "run.h5"]
    with subprocess.Popen(line, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        try:
            while b"step/s" not in shown:
                shown += os.read(ours, 1000)
        finally:
            process.kill()
    os.close(ours)
    assert b"%|" in shown


def test_an_option_of_another_command_points_to_this_ones_help(capsys):
    assert main(["analyze", "soay", "--force", "u=1"]) == 2
    assert "see 'ipmfast analyze --help'" in capsys.readouterr().err
