"""Show that a change to the code has changed no bit of a run: the README's main job, and a job on each route.

    python tests/same_bits.py write FOLDER       # with the code as it was
    python tests/same_bits.py compare FOLDER     # with the code as it is

Bits differ between processors, and with the threads of BLAS, so run both in one shell. With --quick, the main job is
left out.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import pytest
from helpers import recruiting, variant
from kill_and_resume import differences
from released_files import JOBS

import ipmfast

U = {"u": "uniform(0.5, 1.5)"}


def crowd_the_lambs(parts):
    parts["observables"] = {"N": {"sheep": 1}}
    parts["transitions"][1]["rate"] += " / (1 + N / 500)"


def write_runs(folder, quick):
    def run(name, model, mesh, forcing, rule="midpoint", steps=500, **options):
        options = {"seed": 1, "state_every": 97, "output": folder / f"{name}.h5", **options}
        model.discretize(mesh, rule).simulate(steps, forcing, **options)

    if not quick:
        run("main job", ipmfast.thistle(), 1e6, U, steps=1e8, every=1000, state_every=None)
    soay = ipmfast.load("soay")
    own_f = recruiting("veratrum", establishment=None, forcing=None, f="y / (u + y^0.7 + log1p(z))")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ipmfast.engine.nodes.SEARCH_SHARE", 1e9)  # or runs this short would skip the nodes
        for route, job in JOBS.items():
            job.run(output=folder / f"{route}.h5")
        run("lanes", ipmfast.veratrum(), 300, U | {"v": "uniform(0, 2)"}, replicates=11, threads=1, state_every=None)
        run("ricker", recruiting("thistle", establishment="ricker(0.5, 0.001)"), 50, U, replicates=8, threads=1)
        run("own f", own_f, 50, U, replicates=3)
        run("linear", soay, 2000, {}, "galerkin", steps=20_000, every=100, state_every=5000)
        run("year types", soay, 300, {"growth_sd": "choice([0.08, 0.1, 0.12])"}, replicates=2)
        run("shifted mean", ipmfast.thistle(), 300, {"growth_intercept": "normal(0.83, 0.1)"})
        run("rebuilt kernel", soay, 60, {"growth_slope": "uniform(0.5, 0.6)"}, "galerkin", steps=50)
        run("crowding", variant("soay", crowd_the_lambs), 300, {}, "gauss")


def route_of(path):
    with h5py.File(path) as file:
        return file.attrs["route_details"]


def compare(folder, quick):
    """Returns how many runs differ."""
    changed = 0
    with tempfile.TemporaryDirectory() as scratch:
        write_runs(Path(scratch), quick)
        for path in sorted(Path(scratch).iterdir()):
            names = differences(folder / path.name, path)
            if route_of(path) != route_of(folder / path.name):
                names.append("the route")
            print(f"{path.stem}: {'differs in ' + ', '.join(names) if names else 'the same bits'}")
            changed += bool(names)
    return changed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    if arguments.action == "write":
        arguments.folder.mkdir(exist_ok=True)
        write_runs(arguments.folder, arguments.quick)
    else:
        sys.exit(bool(compare(arguments.folder, arguments.quick)))
