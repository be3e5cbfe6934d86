"""Times each piece of work beside its baseline, in alternation, and prints the table of ratios."""

import os
import platform
import time
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # before NumPy loads; subprocesses inherit it

import pytest  # noqa: E402

ROWS = []


def duration(seconds):
    unit, scale = next(pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= pair[1])
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


@pytest.fixture
def report():
    """Adds a row to the table; its last cell says whether the target was met."""
    return lambda *cells: ROWS.append((*cells[:-1], "met" if cells[-1] else "missed"))


@pytest.fixture
def compare(benchmark, report):
    """`ours` and `baseline` each do some work and return how many steps it was. The best round of each counts.

    The target is a speed-up of `at_least`, or a time `within` so many times the baseline's. A function may return
    (steps, seconds) where only part of its time counts.
    """

    def measure(work, against, ours, baseline, at_least=None, within=None, rounds=5):
        times = {ours: [], baseline: []}

        def timed(function):
            began = time.perf_counter()
            done = function()
            steps, seconds = done if isinstance(done, tuple) else (done, time.perf_counter() - began)
            times[function].append(seconds / steps)

        benchmark.pedantic(lambda: timed(ours), setup=lambda: timed(baseline), rounds=rounds)
        mine, theirs = min(times[ours]), min(times[baseline])
        ratio = theirs / mine if at_least else mine / theirs
        shown = f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.2f}x"
        met = ratio >= at_least if at_least else ratio <= within
        target = f"{at_least:,}x" if at_least else f"within {within}x"
        report(work, against, duration(mine), duration(theirs), shown + " the time" * (not at_least), target, met)
        benchmark.extra_info.update(ratio=ratio, target=target)

    return measure


def pytest_terminal_summary(terminalreporter):
    import numba
    import numpy

    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(": ")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    write = terminalreporter.write_line
    write(
        f"\n{names[0] if names else platform.processor()}, {os.cpu_count()} cores; Python "
        f"{platform.python_version()}, NumPy {numpy.__version__}, Numba {numba.__version__}\n"
    )
    for row in [("work", "against", "ipmfast", "the other", "ratio", "target", ""), ("---",) * 7, *ROWS]:
        write("| " + " | ".join(row) + " |")
