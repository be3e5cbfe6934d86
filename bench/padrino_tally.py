"""Import and analyse every model of PADRINO, and print the tally.

    python bench/padrino_tally.py FOLDER GROWTH_RATES.csv

The table has the columns ipm_id, name and lambda; a name is "lambda", or that followed by the index values.
"""

import argparse
import csv
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import ipmfast
from ipmfast.padrino import Database


def states_of(run):
    """The stored states, and then the mean state."""
    stored = np.hstack([np.atleast_2d(run[key][:, 0].T).T for key in run.states])
    return np.vstack([stored, np.hstack([run.summary.mean_state(key) for key in run.states])])


def disagreement(system):
    """The route of `auto`, and how far it ends up from `direct` over 200 steps."""
    auto, direct = (system.simulate(200, seed=1, engine=engine, state_every=50) for engine in ("auto", "direct"))
    states = [states_of(run) for run in (auto, direct)]
    with np.errstate(all="ignore"):
        errors = np.abs(states[0] - states[1]) @ system.weights / (np.abs(states[1]) @ system.weights)
        totals = np.abs(auto.log_total - direct.log_total)
    return auto.route, np.nanmax([*errors, *totals.ravel()])


def tally(folder, growth_rates):
    database, published, counts, faults = Database(folder), defaultdict(dict), Counter(), []
    with open(growth_rates, newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            published[row["ipm_id"]][row["name"].removeprefix("lambda").lstrip("_")] = float(row["lambda"])
    worst = {"growth rate": 0.0, "auto against direct": 0.0}
    for entry in database.search():
        counts["models"] += 1
        try:
            with tempfile.TemporaryDirectory() as scratch:  # through a file, as users get it
                database.model(entry.id).save(Path(scratch, "model.toml"))
                model = ipmfast.load(Path(scratch, "model.toml"))
        except ipmfast.InputError as error:
            counts["refused"] += 1
            print(error)
            continue
        counts["imported, with resampled parameters" if "forcing" in model.parts else "imported, deterministic"] += 1
        counts.update(f"allowing {rule}" for rule in model.parts.get("allow", ()))
        routes = []
        for name, settings in database.cases(entry.id).items():
            system = model.with_parameters(**settings).discretize()
            errors = {}
            found = system.analyze().growth_rate
            if (expected := published[entry.id].pop(name, None)) is not None:
                counts["growth rates compared"] += 1
                errors["growth rate"] = abs(found / expected - 1) if expected else abs(found)
            route, errors["auto against direct"] = disagreement(system)
            routes.append(route)
            for key, error in errors.items():
                worst[key] = max(worst[key], error)
                if not error <= (1e-6 if key == "growth rate" else 1e-9):
                    faults.append(f"{entry.id} {name}: {key} is off by {error:.1e}")
        counts[f"route {routes[0]}"] += 1
        faults += [f"{entry.id} has no case {name}" for name in published[entry.id]]
    for key, count in sorted(counts.items()):
        print(f"{count:6}  {key}")
    for key, error in worst.items():
        print(f"worst relative error of the {key}: {error:.1e}")
    print(*faults or ["no mismatches"], sep="\n")
    return len(faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("growth_rates")
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    sys.exit(bool(tally(**vars(parser.parse_args()))))
