"""The run files that a release wrote, which every later release must open and resume.

To add the files of a new format, check out the code that first wrote it, and run in this folder:

    python released_files.py formats/runs-2.tar.xz
"""

import sys
import tarfile
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from test_resume import interrupt_after

import ipmfast

STEPS = 150
OPTIONS = {"replicates": 2, "seed": 7, "every": 3, "state_every": 75, "burn_in": 10, "threshold": 80, "threads": 1}
MODEL_WITH_EVERY_PART = Path(__file__).parent / "formats" / "model-1.toml"

# Its two stages take turns, so no response settles and the engine finds no Krylov basis.
BIENNIAL = ipmfast.Model(
    states={"young": {"domain": [0, 8], "initial": "100 * normal(3, 0.7)"}, "old": {"domain": [0, 8]}},
    transitions=[
        {"from": "young", "to": "old", "kind": "survival", "rate": 0.5, "size": "normal(2 + 0.6 * x, 0.6)"},
        {"from": "old", "to": "young", "kind": "reproduction", "rate": "0.52 * x", "size": "normal(3, 0.7)"},
    ],
)


@dataclass(frozen=True)
class Job:
    model: ipmfast.Model
    mesh: int | None
    forcing: dict
    engine: str = "auto"
    options: dict = field(default_factory=dict)

    def run(self, steps=STEPS, **options):
        system = self.model.discretize(self.mesh)
        options = OPTIONS | self.options | options
        return system.simulate(steps, self.forcing, engine=self.engine, short_series="cycle", **options)


# One job for each route, under the route's name. Between them they use every kind of draw that format 1 had.
JOBS = {
    "direct": Job(ipmfast.load("thistle"), 30, {"u": "uniform(0.5, 1.5)"}, "direct"),
    "full": Job(ipmfast.load(MODEL_WITH_EVERY_PART), None, {}),
    "blocked": Job(ipmfast.load("chinook"), None, {"u": "lognormal(0, 0.2)", "v": np.array([0.0, 1.0, 0.5])}),
    "krylov": Job(
        ipmfast.load("veratrum"), 60, {"u": "exp(ar1(0, 0.3, 0.9))", "v": "markov([[0.9, 0.1], [0.3, 0.7]])"}
    ),
    "gauss": Job(
        ipmfast.load("soay"), 300, {"growth_sd": "0.15 / (1 + t % 50 / 30)", "survival_intercept": "normal(-9.65, 0.1)"}
    ),
    "gauss+krylov": Job(ipmfast.load("thistle"), 400, {"u": "choice([0.5, 1, 2], [0.25, 0.5, 0.25])"}),
    "gauss+blocked": Job(BIENNIAL, 400, {}),
}

# A threshold in survival cuts the mesh into pieces, each with its own nodes. Format 1 had no such route.
_SOAY_PARTS = ipmfast.load("soay").parts
_SOAY_PARTS["transitions"][0]["rate"] += " * where(x > 3, 0.8, 1)"
IN_PIECES = "gauss-in-pieces"
JOBS[IN_PIECES] = Job(ipmfast.Model(**_SOAY_PARTS), 400, {"survival_intercept": "normal(-9.65, 0.1)"})

# Nor had it a table of draws, thresholds on other series, or these signals.
WITH_DRAWS = "direct-with-draws"
JOBS[WITH_DRAWS] = Job(
    ipmfast.load("thistle"),
    30,
    {
        "effects": "correlated_normal([[0.04, 0.01], [0.01, 0.01]])",
        "survival_intercept": "survival_intercept + effects[0] + lag(effects[1], 5, 0)",
        "u": "gamma(4, 0.25) + beta(0.5, 2) + truncated_normal(0, 1, 0, 1)",
        "v": "poisson(2)",
    },
    "direct",
    {"draws": {"survival_intercept": [-0.6, -0.8], "seed_intercept": [0.3, 0.4]}, "threshold": [{"y": 3000}, 80]},
)

# Nor had it traits, or classes with names.
_AGED_PARTS = ipmfast.load("soay-age").parts
_AGED_PARTS["states"]["sheep"]["traits"]["age"]["classes"] = ["lamb", "yearling", "adult"]
_AGED_PARTS["transitions"][0]["becomes"]["age"] = "min(age + 1, 2)"
WITH_TRAITS = "gauss-with-traits"
JOBS[WITH_TRAITS] = Job(ipmfast.Model(**_AGED_PARTS), 200, {"survival_intercept": "normal(-17, 0.3)"})
ONLY_FROM_FORMAT_2 = (IN_PIECES, WITH_DRAWS, WITH_TRAITS)


def route_of(name):
    return name.partition("-")[0]


def write_files(folder):
    """A finished and an unfinished run on each route, an export of each kind, and a saved model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ipmfast.engine.nodes.SEARCH_SHARE", 1e9)  # or runs this short would skip the nodes
        for name, job in JOBS.items():
            finished = job.run(output=folder / f"{name}.h5")
            assert finished.route == route_of(name), f"{name} took the route {finished.route}"
            with pytest.MonkeyPatch.context() as stopping, suppress(KeyboardInterrupt):
                interrupt_after(stopping, rounds=3, rows=21)
                job.run(output=folder / f"{name}-unfinished.h5")
    source = ipmfast.open(folder / "krylov.h5")
    source.export(folder / "export.h5", every=2)
    source.export(folder / "export.csv", every=2)
    ipmfast.veratrum(u=0.7).save(folder / "saved.toml")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        write_files(Path(scratch))
        for path in sorted(Path(scratch).iterdir()):
            archive.add(path, path.name)
