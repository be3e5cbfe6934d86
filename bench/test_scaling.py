"""Memory is level and time is linear, in the steps and in the replicates."""

import os
import subprocess
import sys

import pytest
from test_speed import U, simulation

import ipmfast


def peak_megabytes(*arguments):
    process = subprocess.Popen([sys.executable, "-m", "ipmfast", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


@pytest.fixture
def run(tmp_path):
    line = ("--force", f"u={U['u']}", "--every", 1000, "--seed", 1, "-o", tmp_path / "run.h5", "--overwrite")
    peak_megabytes("run", "thistle", "--steps", 1, *line)  # compiles
    return lambda *arguments: peak_megabytes("run", *arguments, *line)


def test_memory_in_the_steps(run, report):
    long, short = (run("thistle", "--mesh", 1000, "--steps", steps) for steps in (1e9, 1e7))
    report(
        "peak memory, 1e9 steps",
        "1e7 steps",
        f"{long:.0f} MB",
        f"{short:.0f} MB",
        f"{long / short:.2f}x",
        "within 1.1x",
        long <= 1.1 * short,
    )


@pytest.mark.parametrize("model", [("thistle",), ("veratrum", "--force", "v=uniform(0,4)")], ids=lambda model: model[0])
def test_memory_at_a_million_cells(run, report, model):
    peaks = {
        "1e8 steps": run(*model, "--mesh", 1e6, "--steps", 1e8),
        "analysis": peak_megabytes("analyze", model[0], "--mesh", 1e6),
    }
    for what, peak in peaks.items():
        report(f"peak memory, {model[0]}, mesh 1e6, {what}", "", f"{peak:.0f} MB", "", "", "under 1 GB", peak < 1000)


@pytest.mark.parametrize(
    "work, steps, replicates", [("ten times the steps", 2 * 10**7, 10), ("ten times the replicates", 2 * 10**6, 100)]
)
def test_time_is_linear(compare, work, steps, replicates):
    system = ipmfast.thistle().discretize(1000)
    more, fewer = simulation(system, steps, U, replicates=replicates), simulation(system, 2 * 10**6, U, replicates=10)
    compare(f"a step, with {work}", "2e6 steps of 10 replicates", more, fewer, within=1.2, rounds=2)
