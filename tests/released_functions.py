"""Runs that format 1's release began with Python functions, or with resampled series of several lengths.

The archive holds each after STEPS steps, and the totals that the release gave for a run four times as long. With that
release installed, it is written by:

    python released_functions.py formats/functions-1.tar.xz
"""

import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.special import expit

import ipmfast

STEPS = 10
SERIES = {"a": np.linspace(-1.2, -0.8, 5), "slope": np.linspace(0.04, 0.06, 7)}


def plants(seeds, recruits="normal(2, 0.5)"):
    return ipmfast.Model(
        parameters={"a": -1.0, "slope": 0.05},
        states={"p": {"domain": [0, 10], "mesh": 30, "initial": "1"}},
        transitions=[
            {"from": "p", "to": "p", "kind": "survival", "rate": "logistic(a + x)", "size": "normal(1 + x / 2, 0.6)"},
            {"from": "p", "to": "p", "kind": "reproduction", "rate": seeds, "size": recruits},
        ],
    )


def bent(x):
    return np.interp(x, [0, 3, 10], [0, 0.4, 0.1])


# The model and the forcing of each run
JOBS = {
    "two lengths": (plants("slope * x"), SERIES),
    "one length": (plants("slope * x"), {key: series[:5] for key, series in SERIES.items()}),
    "now traced": (
        plants(lambda x, a: expit(a + bent(x)), lambda x, x_next: np.clip(x_next, 0, 2) / 18),
        {"a": "normal(-1, 0.1)"},
    ),
    "ones": (plants(lambda x: np.ones_like(x)), {"a": "normal(-1, 0.1)"}),
    "default is the value": (plants(lambda x, slope=0.05: slope * x), {"a": "normal(-1, 0.1)"}),
    "default is forced": (plants(lambda x, a=-1.0: np.where(a > -0.5, 0, 0.1) * x), {"a": "normal(-1, 0.5)"}),
    "collapsed": (plants(lambda x: np.mean([0.05 * x, 0.01 * x**2])), {"a": "normal(-1, 0.1)"}),
}


def run(job, steps, **options):
    model, forcing = JOBS[job]
    return model.discretize().simulate(steps, forcing, short_series="resample", seed=3, threads=1, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        for job in JOBS:
            run(job, STEPS, output=Path(scratch) / f"{job}.h5")
        totals = {job: run(job, 4 * STEPS).total[:, 0].tolist() for job in JOBS}
        (Path(scratch) / "totals.json").write_text(json.dumps(totals))
        for path in sorted(Path(scratch).iterdir()):
            archive.add(path, path.name)
