"""Times each piece of work beside its baseline, in alternation, and prints the table of ratios."""

import os
import platform
import time
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # before NumPy loads; subprocesses inherit it

import numpy as np  # noqa: E402
import pytest  # noqa: E402

HEADER = ("work", "against", "ipmfast", "the other", "ratio", "target", "")
ROWS = []


def duration_text(seconds):
    """A time to three digits, in the largest unit that suits it."""
    for unit, length in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def ratio_text(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.2f}x"


def seconds_per_step(work):
    """Call `work`, which returns its count of steps, or (steps, seconds) where only part of its time counts."""
    began = time.perf_counter()
    result = work()
    elapsed = time.perf_counter() - began
    if isinstance(result, tuple):
        steps, seconds = result
        return seconds / steps
    return elapsed / result


@pytest.fixture
def report():
    """Adds a row to the table; its last cell says whether the target was met."""

    def add_row(*, work, ours, target, met, against="", theirs="", ratio=""):
        ROWS.append((work, against, ours, theirs, ratio, target, "met" if met else "missed"))

    return add_row


@pytest.fixture
def compare(benchmark, report):
    """Times `ours` and `baseline`, as `seconds_per_step` does, and reports the best round of each.

    The target is a speed-up of `at_least`, or a time `within` so many times the baseline's.
    """

    def measure(work, against, ours, baseline, *, at_least=None, within=None, rounds=5):
        our_times = []
        their_times = []

        def time_ours():
            our_times.append(seconds_per_step(ours))

        def time_baseline():
            their_times.append(seconds_per_step(baseline))

        benchmark.pedantic(time_ours, setup=time_baseline, rounds=rounds)
        our_best = min(our_times)
        their_best = min(their_times)
        if at_least:
            ratio = their_best / our_best
            shown = ratio_text(ratio)
            target = f"{at_least:,}x"
            met = ratio >= at_least
        else:
            ratio = our_best / their_best
            shown = f"{ratio_text(ratio)} the time"
            target = f"within {within}x"
            met = ratio <= within
        report(
            work=work,
            against=against,
            ours=duration_text(our_best),
            theirs=duration_text(their_best),
            ratio=shown,
            target=target,
            met=met,
        )
        benchmark.extra_info.update(ratio=ratio, target=target)

    return measure


@pytest.fixture
def long_csv(tmp_path):
    """Writes a million rows of rain beside a "year" or a "date", and gives the file's path."""

    def write(clock):
        first = 1 if clock == "year" else np.datetime64("1000-01-01")
        rain = np.random.default_rng(1).uniform(0.5, 1.5, 10**6)
        path = tmp_path / f"{clock}.csv"
        with path.open("w", encoding="utf-8") as file:
            file.write(f"{clock},rain\n")
            file.writelines(f"{first + row},{value:.4f}\n" for row, value in enumerate(rain))
        return path

    return write


def processor_name():
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        for line in cpu_info.read_text().splitlines():
            if "model name" in line:
                return line.partition(": ")[2]
    return platform.processor()


def pytest_terminal_summary(terminalreporter):
    """Print the machine, and the table in Markdown."""
    import numba

    machine = f"{processor_name()}, {os.cpu_count()} cores"
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}"
    terminalreporter.write_line(f"\n{machine}; {versions}\n")
    rule = ["---"] * len(HEADER)
    for row in [HEADER, rule, *ROWS]:
        terminalreporter.write_line("| " + " | ".join(row) + " |")
