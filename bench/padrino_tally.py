"""Import and analyse every model of PADRINO, and print the tally.

    python bench/padrino_tally.py FOLDER GROWTH_RATES.csv
    python bench/padrino_tally.py FOLDER --cells 100000

The table has the columns ipm_id, name and lambda; a name is "lambda", or that followed by the index values.
With --cells, the first model of each species is instead analysed on so many cells, each in a process of its own.
"""

import argparse
import csv
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ipmfast
from ipmfast.padrino import Database

# The relative errors that are a mismatch. The second is the agreement that the README promises.
TOLERANCES = {"growth rate": 1e-6, "auto against direct": 1e-9}

# What the analysis of one species on a fine mesh may take
MOST_SECONDS = 10
MOST_MEGABYTES = 1000


class Tally:
    """What has been counted, the worst error of each kind, and a line for each mismatch."""

    def __init__(self):
        self.counts = Counter()
        self.worst = dict.fromkeys(TOLERANCES, 0.0)
        self.mismatches = []

    def add_error(self, where, kind, error):
        self.worst[kind] = max(self.worst[kind], error)
        if np.isnan(error) or error > TOLERANCES[kind]:
            self.mismatches.append(f"{where}: {kind} is off by {error:.1e}")

    def show(self):
        for what, count in sorted(self.counts.items()):
            print(f"{count:6}  {what}")
        for kind, error in self.worst.items():
            print(f"worst relative error of the {kind}: {error:.1e}")
        print("\n".join(self.mismatches) or "no mismatches")


def read_growth_rates(path):
    """The reference growth rates, by model and then by case."""
    growth_rates = defaultdict(dict)
    with open(path, newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            case = row["name"].removeprefix("lambda").lstrip("_")
            growth_rates[row["ipm_id"]][case] = float(row["lambda"])
    return growth_rates


def import_model(database, id):
    """The model by way of a file, as users get it."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.toml")
        database.model(id).save(path)
        return ipmfast.load(path)


def states_of(run):
    """A row for each stored state, and then one for the mean state."""
    stored = np.column_stack([run[state][:, 0] for state in run.states])
    mean = np.hstack([run.summary.mean_state(state) for state in run.states])
    return np.vstack([stored, mean])


def disagreement(system):
    """The route of `auto`, and how far it ends up from `direct` over 200 steps."""
    auto = system.simulate(200, seed=1, engine="auto", state_every=50)
    direct = system.simulate(200, seed=1, engine="direct", state_every=50)
    auto_states = states_of(auto)
    direct_states = states_of(direct)
    with np.errstate(all="ignore"):
        distances = np.abs(auto_states - direct_states) @ system.weights
        state_errors = distances / (np.abs(direct_states) @ system.weights)
        total_errors = np.abs(auto.log_total - direct.log_total)
    return auto.route, np.nanmax([*state_errors, *total_errors.ravel()])


def tally_model(tally, database, id, growth_rates):
    """Import one model, and check each of its cases."""
    tally.counts["models"] += 1
    try:
        model = import_model(database, id)
    except ipmfast.InputError as error:
        tally.counts["refused"] += 1
        print(error)
        return
    if "forcing" in model.parts:
        tally.counts["imported, with resampled parameters"] += 1
    else:
        tally.counts["imported, deterministic"] += 1
    for rule in model.parts.get("allow", ()):
        tally.counts[f"allowing {rule}"] += 1

    cases = database.cases(id)
    routes = []
    for case, settings in cases.items():
        system = model.with_parameters(**settings).discretize()
        growth_rate = system.analyze().growth_rate
        if case in growth_rates:
            expected = growth_rates[case]
            error = abs(growth_rate / expected - 1) if expected else abs(growth_rate)
            tally.counts["growth rates compared"] += 1
            tally.add_error(f"{id} {case}", "growth rate", error)
        route, error = disagreement(system)
        routes.append(route)
        tally.add_error(f"{id} {case}", "auto against direct", error)
    tally.counts[f"route {routes[0]}"] += 1
    tally.mismatches += [f"{id} has no case {case}" for case in growth_rates if case not in cases]


class Measurement(NamedTuple):
    """Of one analysis, with all that its process took from the start of Python."""

    outcome: str  # the growth rate, or the refusal
    is_analysed: bool
    seconds: float  # of CPU time
    megabytes: float


def measure_analysis(path, cells):
    """Make the whole report of a model, with its checks."""
    import resource  # which Windows lacks

    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    try:
        analysis = ipmfast.load(path).discretize(cells).analyze()
        str(analysis)
        outcome = f"growth rate {analysis.growth_rate:.12g}"
    except ipmfast.InputError as error:
        analysis = None
        outcome = str(error)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return Measurement(outcome, analysis is not None, time.process_time(), megabytes)


def first_of_each_species(database):
    """The first model that can be imported, by its id."""
    models = {}
    species = set()
    for entry in database.search():
        if entry.species not in species:
            with suppress(ipmfast.InputError):
                models[entry.id] = database.model(entry.id)
                species.add(entry.species)
    return models


def tally_fine_meshes(database, cells):
    """Print a line for each species, and then how many were analysed within the limits."""
    models = first_of_each_species(database)
    within_limits = []
    fresh = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        for id, model in models.items():
            path = Path(scratch, f"{id}.toml")
            model.save(path)
            taken = pool.submit(measure_analysis, path, cells).result()
            print(f"{id}  {taken.seconds:5.1f} s  {taken.megabytes:5.0f} MB  {taken.outcome}", flush=True)
            if taken.is_analysed and taken.seconds < MOST_SECONDS and taken.megabytes < MOST_MEGABYTES:
                within_limits.append(taken)
    print(f"{len(within_limits)} of {len(models)} species analysed in under {MOST_SECONDS} s and {MOST_MEGABYTES} MB")


def main():
    """Print the tally, and return the exit status: 1 if there is any mismatch."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    wanted = parser.add_mutually_exclusive_group(required=True)
    wanted.add_argument("growth_rates", nargs="?")
    wanted.add_argument("--cells", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ipmfast.ModelWarning)

    database = Database(options.folder)
    if options.cells:
        tally_fine_meshes(database, options.cells)
        return 0

    growth_rates = read_growth_rates(options.growth_rates)
    tally = Tally()
    for entry in database.search():
        tally_model(tally, database, entry.id, growth_rates[entry.id])
    tally.show()
    return 1 if tally.mismatches else 0


if __name__ == "__main__":
    sys.exit(main())
