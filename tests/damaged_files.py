"""Harming run files at random, and judging what ipmfast then says. For a long trial, run in this folder:

python damaged_files.py FIRST_SEED COUNT [RUN_FILE]
"""

import faulthandler
import io
import os
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import redirect_stdout, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from test_resume import interrupt_after

import ipmfast

STEPS = 60
FORCING = {"weather": "normal(0, 0.1)", "survival_intercept": "weather - 9.65", "growth_sd": np.linspace(0.1, 0.2, 200)}
OPTIONS = {"replicates": 2, "seed": 5, "every": 2, "state_every": 20, "threshold": 80, "threads": 1}
PATH = Path("harmed.h5")
SECONDS_OF_A_HANG = 60


def unfinished_run():
    """The bytes of a file that has every kind of dataset."""
    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        interrupt_after(patch, rounds=2, rows=11)
        ipmfast.load("soay").discretize(40).simulate(STEPS, FORCING, **OPTIONS, output=PATH, overwrite=True)
    return PATH.read_bytes()


def places_to_harm(whole):
    """Of the bytes in a file, all but most of the histograms and checkpoints, which would draw nearly every blow."""
    wanted = np.ones(len(whole), bool)
    with h5py.File(io.BytesIO(whole)) as file:
        for name in ("summary/histogram", "summary/bin_start", "checkpoint/slots"):
            start = file[name].id.get_offset() if name in file else None
            if start is not None:
                wanted[start : start + file[name].nbytes] = np.arange(file[name].nbytes) % 199 == 0
    return np.flatnonzero(wanted)


def harmed(whole, places, seed):
    random = np.random.default_rng(seed)
    data = bytearray(whole)
    place = random.choice(places)
    length = min(2 ** random.integers(13), len(data) - place)
    kind = random.choice(["flip", "zero", "scramble", "cut"], p=[0.5, 0.25, 0.2, 0.05])
    if kind == "flip":
        data[place] ^= 1 << random.integers(8)
    elif kind == "zero":
        data[place : place + length] = bytes(int(length))
    elif kind == "scramble":
        data[place : place + length] = random.bytes(length)
    else:
        del data[place:]
    return bytes(data)


def uses_of(run, plots):
    yield lambda: repr(run)
    yield lambda: [run[name] for name in run.names]
    yield lambda: repr(run.summary)
    yield lambda: run.summary["total"].histogram()
    yield lambda: run.summary.extinction_curve()
    yield run.stochastic_growth
    yield run.to_xarray
    yield lambda: run.export("copy.csv", overwrite=True)
    if plots:
        yield lambda: run.export("copy.h5", overwrite=True)
        for kind in ("trajectory", "sizes", "stationary", "extinction"):
            yield lambda kind=kind: run.plot(kind, ax=Figure().subplots())


def require_clear(error):
    message = str(error)
    assert message.startswith(f"{PATH}: ") and "damaged" in message, message


def outcome_of_reading(plots=False):
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        try:
            run = ipmfast.open(PATH)
        except ipmfast.InputError as error:
            require_clear(error)
            return "refused"
        outcome = "warned" if any("is damaged" in str(warning.message) for warning in caught) else "read"
        for use in uses_of(run, plots):
            try:
                use()
            except ipmfast.InputError as error:
                if "damaged" in str(error):
                    require_clear(error)
                    outcome = "partly refused"
    return outcome


def last_totals():
    """Those of the file once it has been finished and then extended."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = ipmfast.resume(PATH, threads=1).settings.steps
        return ipmfast.resume(PATH, steps=steps + 10, threads=1).read("total", -1)


def outcome_of_resuming(expected):
    try:
        totals = last_totals()
    except ipmfast.InputError as error:
        require_clear(error)
        return "refused"
    return "same" if np.array_equal(totals, expected) else "DIFFERENT"


def trials(whole, seeds, plot_every):
    """For each seed, what came of reading the harmed file, and of resuming it."""
    PATH.write_bytes(whole)
    expected = last_totals()
    places = places_to_harm(whole)
    for seed in seeds:
        PATH.write_bytes(harmed(whole, places, seed))
        try:
            yield outcome_of_reading(plots=seed % plot_every == 0), outcome_of_resuming(expected)
        except Exception as error:
            yield "FAILED", f"seed {seed}: {error!r}"


if __name__ == "__main__":
    faulthandler.enable()
    first, count = int(sys.argv[1]), int(sys.argv[2])
    given = Path(sys.argv[3]).read_bytes() if sys.argv[3:] else None
    home = Path.cwd()
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for seed, outcome in enumerate(trials(given or unfinished_run(), range(first, first + count), 10), first):
            faulthandler.dump_traceback_later(SECONDS_OF_A_HANG, exit=True)
            outcomes[outcome] += 1
            print(seed, *outcome, file=sys.stderr)
        os.chdir(home)
    for (reading, resuming), number in outcomes.most_common():
        print(f"{number:6} reading: {reading}; resuming: {resuming}")
