"""Memory is level and time is linear, in the steps and in the replicates."""

import subprocess
import sys

import pytest
from test_speed import RANDOM_U, simulation

import ipmfast

RSS_UNITS_PER_MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3  # macOS counts bytes, and Linux kilobytes
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_megabytes(*arguments):
    """The most memory that one ipmfast command holds, in a process of its own."""
    # A process starts with the peak of the one that made it, so a small one has to stand between.
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "ipmfast", *map(str, arguments)]
    return int(subprocess.run(command, check=True, capture_output=True).stdout) / RSS_UNITS_PER_MEGABYTE


@pytest.fixture
def peak_of_run(tmp_path):
    """Gives the peak megabytes of `ipmfast run` with u forced, for the rest of its arguments."""
    shared = ("--force", f"u={RANDOM_U['u']}", "--every", 1000, "--seed", 1, "-o", tmp_path / "run.h5", "--overwrite")

    def measure(*arguments):
        return peak_megabytes("run", *arguments, *shared)

    measure("thistle", "--steps", 1)  # compiles
    return measure


def test_memory_in_the_steps(peak_of_run, report):
    long = peak_of_run("thistle", "--mesh", 1000, "--steps", 1e9)
    short = peak_of_run("thistle", "--mesh", 1000, "--steps", 1e7)
    report(
        work="peak memory, 1e9 steps",
        against="1e7 steps",
        ours=f"{long:.0f} MB",
        theirs=f"{short:.0f} MB",
        ratio=f"{long / short:.2f}x",
        target="within 1.1x",
        met=long <= 1.1 * short,
    )


@pytest.mark.parametrize(
    "name, more_forcing",
    [("thistle", []), ("veratrum", ["--force", "v=uniform(0,4)"])],
    ids=["thistle", "veratrum"],
)
def test_memory_at_a_million_cells(peak_of_run, report, name, more_forcing):
    peaks = {
        "1e8 steps": peak_of_run(name, *more_forcing, "--mesh", 1e6, "--steps", 1e8),
        "analysis": peak_megabytes("analyze", name, "--mesh", 1e6),
    }
    for job, peak in peaks.items():
        report(
            work=f"peak memory, {name}, mesh 1e6, {job}",
            ours=f"{peak:.0f} MB",
            target="under 1 GB",
            met=peak < 1000,
        )


@pytest.mark.parametrize(
    "work, steps, replicates", [("ten times the steps", 2 * 10**7, 10), ("ten times the replicates", 2 * 10**6, 100)]
)
def test_time_is_linear(compare, work, steps, replicates):
    system = ipmfast.thistle().discretize(1000)
    more = simulation(system, steps, RANDOM_U, replicates=replicates)
    fewer = simulation(system, 2 * 10**6, RANDOM_U, replicates=10)
    compare(f"a step, with {work}", "2e6 steps of 10 replicates", more, fewer, within=1.2, rounds=2)


def test_memory_with_a_long_file(peak_of_run, long_csv, report):
    peak = peak_of_run("thistle", "--force", f"v={long_csv('date')}:rain", "--steps", 1e6)
    report(
        work="peak memory, a run on a million-row CSV with dates",
        ours=f"{peak:.0f} MB",
        target="under 300 MB",
        met=peak < 300,
    )
