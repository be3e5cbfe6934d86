"""Kill a run outright at random moments, resume it each time, and compare it with an unbroken run.

python tests/kill_and_resume.py [KILLS]
"""

import random
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from helpers import spawn

import ipmfast

KILLED = 1 if sys.platform == "win32" else -9  # the exit status
RUN = ["veratrum", "--mesh", "2000", "--replicates", "3", "--seed", "1", "--every", "997", "--state-every", "1000003"]
RUN += ["--force", "u=exp(ar1(0, 0.3, 0.9))", "--force", "v=markov([[0.9, 0.1], [0.3, 0.7]])", "--threshold", "14"]


def differences(first, second):
    """The datasets whose bytes differ. The checkpoints may, since their times depend on the clock."""
    with h5py.File(first) as a, h5py.File(second) as b:
        names = []
        a.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        return [
            n
            for n in names
            if not n.startswith("checkpoint") and np.asarray(a[n]).tobytes() != np.asarray(b[n]).tobytes()
        ]


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition() and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.001)


def kill_and_resume(folder, kills, steps, seed=1):
    """Returns where each kill left the run: -1 for no file yet."""
    chance, whole, broken = random.Random(seed), Path(folder, "whole.h5"), Path(folder, "broken.h5")
    draft, left = Path(folder, ".broken.h5.partial"), []
    process = spawn("run", *RUN, "--steps", steps, "-o", whole)
    assert (process.communicate()[1], process.returncode) == ("", 0)

    def touched():
        with suppress(FileNotFoundError):
            return (broken if broken.exists() else draft).stat().st_mtime_ns

    while True:
        before, line = touched(), ["resume"] if broken.exists() else ["run", *RUN, "--steps", steps, "-o"]
        process = spawn(*line, broken, "--threads", chance.randint(1, 3))
        if len(left) < kills:  # count from the first write, which for a new run is the start of its creation
            wait_for(lambda before=before: touched() != before, process)
            time.sleep(chance.uniform(0, 1.5) * chance.choice([0.05, 1, 1]))
            process.kill()
        error = process.communicate()[1]
        assert process.returncode in (0, KILLED) and not error, error
        if process.returncode:
            left.append(ipmfast.open(broken).steps_done if broken.exists() else -1)
        else:
            assert differences(whole, broken) == []
            if len(left) >= kills:
                return left
            broken.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = kill_and_resume(scratch, int(sys.argv[1]) if sys.argv[1:] else 50, 10**8)
    print(f"bit-identical after {len(found)} kills, {found.count(-1)} of them before the file had its name: {found}")
