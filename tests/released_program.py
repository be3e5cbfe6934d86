"""A user's program that calls every released name, argument and flag, and collects the numbers that it gets.

It must keep working, unchanged, in every later release. Add to it when a release adds names, and never take away.
Wording is free to change, so of a text it keeps only that there is one. To store a release's results:

    python released_program.py formats/results.json
"""

import io
import json
import os
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from test_padrino import write as write_padrino_tables

import ipmfast
from ipmfast.cli import main
from ipmfast.padrino import Database, Entry

U = {"u": "uniform(0.5, 1.5)"}


def fields(record, names):
    return {name: getattr(record, name) for name in names.split()}


def has_text(value):
    return bool(str(value).strip())


def is_drawn(plot):
    """Whether `plot(ax=...)` draws on the Axes that it is given, and returns them."""
    ax = pyplot.subplots()[1]
    returned = plot(ax=ax)
    pyplot.close("all")
    return returned is ax and ax.has_data()


def models():
    model = ipmfast.Model(
        name="herb",
        description="Made-up numbers",
        source="none",
        allow=["eviction"],
        parameters={"slope": 0.8, "year": 0, "shift": [0.0, 0.2]},
        states={"plants": {"domain": [-2, 8], "mesh": 20, "initial": "normal(2, 1)"}, "seeds": {}},
        rates={"seed_set": "exp(slope * x - 3)"},
        observables={"N": {"plants": "1"}},
        transitions=[
            {"from": "plants", "to": "plants", "kind": "survival", "rate": 0.6, "size": "normal(1 + shift[year], 1)"},
            {"from": "plants", "to": "seeds", "kind": "reproduction", "rate": "seed_set"},
        ],
        recruitment={
            "offspring": {"seeds": 9},
            "competition": {"plants": "0.1"},
            "recruits": {"plants": "normal(1, 0.8)"},
            "establishment": "ricker(1, 0.01)",
            "forcing": "output",
        },
        immigration={"seeds": "v"},
        forcing={"year": "choice([0, 1])"},
    )
    model.with_parameters(slope=0.9).save("herb.toml")
    model.with_parameters(slope=0.7).save(file="herb.toml", overwrite=True)
    loaded = ipmfast.load("herb.toml", v=2)
    system = ipmfast.Model(**loaded.parts).discretize(mesh={"plants": 6}, rule="galerkin")
    stages = ipmfast.lure(A=[[0, 0], [0.5, 0.6]], b=[1, 0], c=[0, 2], f="ricker(3, 0.01)", d=[0, 1], forcing="input")
    try:
        ipmfast.load("no such model")
    except ipmfast.InputError as error:
        refused = isinstance(error, ValueError)
    return {
        **fields(loaded, "name parameters"),
        **fields(system, "sizes weights A b c d"),
        "slices": {name: [cut.start, cut.stop] for name, cut in system.slices.items()},
        "texts": [has_text(text) for text in (loaded.text, loaded, system, ipmfast.__version__)],
        "is a system": isinstance(system, ipmfast.System),
        "lure": stages.discretize().simulate(5, U, seed=1).total,
        "function": ipmfast.lure([[0.5]], [1], [1], lambda y: 2 * y / (1 + y)).discretize().simulate(5).total,
        "errors": [refused, issubclass(ipmfast.ModelWarning, UserWarning)],
    }


def runs():
    system = ipmfast.veratrum(u=0.9).discretize(12, "gauss")
    run = system.simulate(
        steps=40,
        forcing={"u": np.array([0.5, 1, 2]), "v": "lognormal(0, 1)"},
        replicates=2,
        seed=3,
        start="equilibrium",
        every=10,
        state_every=20,
        burn_in=5,
        threshold=[14, 20],
        short_series="resample",
        output="run.h5",
        overwrite=True,
        engine="direct",
        threads=2,
        executor=None,
        progress=False,
    )
    summary, total = run.summary, run.summary["total"]
    run.export(output="states.csv", every=2, state="plants", overwrite=True)
    results = {
        **fields(run, "seed route route_error states names steps_done finished total time"),
        "settings": fields(run.settings, "steps replicates seed every state_every burn_in thresholds engine rule mesh"),
        "file": [run.path.name, has_text(run.model_text), has_text(run), "total" in run, isinstance(run, ipmfast.Run)],
        "parts": [run["plants"], run.read(name="y", rows=slice(-2, None), replicate=1), run.to_xarray().z.values],
        "summary": [summary.names, summary.count, has_text(summary), summary.mean_state(name="plants")],
        "statistics": fields(total, "mean variance minimum maximum standard_error"),
        "quantiles": [total.quantile(q=0.5), total.quantile_bounds(q=[0.1, 0.9]), total.histogram()[0].sum()],
        "falls": summary.first_fall(threshold=20),
        "extinction": fields(summary.extinction_curve(threshold=20), "time probability standard_error"),
        "export": np.loadtxt("states.csv", delimiter=",", skiprows=1),
        "plots": [
            is_drawn(lambda ax, kind=kind: run.plot(kind=kind, name=None, ax=ax))
            for kind in ("trajectory", "sizes", "stationary", "extinction")
        ],
    }
    with ThreadPoolExecutor(2) as executor:
        options = {"model": None, "forcing": None, "threads": 2, "executor": executor, "progress": False}
        results["extended"] = ipmfast.resume(file="run.h5", steps=60, **options).total
    with ipmfast.open(file="run.h5") as opened:
        results["opened"] = opened.steps_done
    return results


def analyses():
    system = ipmfast.thistle(delta=0).discretize(40)
    analysis = system.analyze(u=(0.5, 2), v=(0, 1))
    demography, sensitivities = analysis.demography, system.analyze().sensitivity()
    radii = "spectral_radius gain stability_radius competition_radius jacobian_radius"
    return {
        **fields(analysis, f"{radii} g_zero g_infinity tau verdict sampled ranges"),
        **fields(analysis, "growth_rate net_reproductive_rate generation_time"),
        "texts": [has_text(text) for text in (analysis, analysis.reason, analysis.theorem, sensitivities)],
        "conditions": {name: [each.holds, has_text(each.evidence)] for name, each in analysis.conditions.items()},
        "bounds": fields(analysis.bounds, "y total"),
        "equilibrium": fields(analysis.equilibrium, "y z total recruits density counts"),
        "equilibria": len(analysis.equilibria),
        "transfer": analysis.transfer(s=[1, 2]),
        "limit": analysis.limit(u=2).total,
        "distance": analysis.distance(run=system.simulate(10)),
        "keys": dict.fromkeys(analysis.to_dict(sensitivity=True), True),
        "demography": {
            **fields(demography, "growth_rate damping_ratio period irreducible stable_distribution reproductive_value"),
            **fields(demography, "net_reproductive_rate generation_time life_expectancy life_expectancy_at_birth"),
            **fields(demography, "reactivity inertia"),
            "kernel": [demography.kernel_sensitivity(most=4), demography.kernel_elasticity(most=4)],
        },
        "by differences": [
            sensitivities.sensitivity["total"]["survival_intercept"],
            sensitivities.elasticity["growth_rate"]["growth_intercept"],
        ],
        "plots": [
            is_drawn(lambda ax, kind=kind: analysis.plot(kind=kind, name=None, ax=ax))
            for kind in ("distribution", "kernel", "recruitment")
        ],
    }


def questions():
    thistle, stages = ipmfast.thistle(delta=1).discretize(40), ipmfast.load("three-stage").discretize()
    sweep = thistle.sweep(delta=[1, 50])
    diagram = stages.bifurcation(parameter="phi", values=[5, 10], burn_in=20, keep=3, start=[1, 1, 1])
    soay = ipmfast.load("soay").discretize(40)
    growth = soay.stochastic_growth(forcing={"survival_intercept": "normal(-9.65, 1)"}, steps=400, burn_in=20, seed=1)
    check = ipmfast.load("soay", growth_sd=0.02).discretize(25).check(tolerance=1e-3)
    return {
        "sweep": {
            **fields(sweep, "parameters spectral_radius gain stability_radius competition_radius y z total"),
            **fields(sweep, "jacobian_radius g_zero growth_rate declines_when_rare locally_stable"),
        },
        "threshold": thistle.threshold(
            parameter="delta", between=(1, 100), quantity="competition_radius", equals="stability_radius"
        ),
        "bifurcation": fields(diagram, "parameter values total"),
        "growth": fields(growth, "log_growth_rate standard_error"),
        "growth of a run": soay.simulate(20).stochastic_growth().log_growth_rate,
        "check": [check.ok, has_text(check), any(each.serious and each.topic == "mesh" for each in check.problems)],
        "messages": all(has_text(each.message) for each in check.problems),
        "convergence": fields(check.convergence, "quantity value mesh_doubled domain_widened tolerance suggested_mesh"),
        "plots": [is_drawn(lambda ax: sweep.plot(quantity="total", ax=ax)), is_drawn(diagram.plot)],
    }


def padrino():
    write_padrino_tables()
    database = Database(folder=".")
    (entry,) = database.search(words="Exemplum")
    return {
        **fields(entry, "id species authors year citation"),
        "is an entry": isinstance(entry, Entry),
        "cases": database.cases(id=entry.id),
        "growth rate": database.model(id=entry.id).discretize().analyze().growth_rate,
    }


def command(line):
    with redirect_stdout(io.StringIO()) as printed:
        status = main(line.split())
    assert status == 0, line
    return printed.getvalue()


def commands():
    """Of the flags, only --scheduler is left to another test, which has a cluster."""
    write_padrino_tables()
    Path("rain.csv").write_text("year,rain\n2001,1.25\n2002,0.8\n2003,1.1\n")
    lines = [
        "models",
        "models soay",
        "run thistle --set delta=5 --mesh 30 --rule galerkin --steps 2e1 -o run.h5 --overwrite --force u=rain.csv:rain"
        " --short-series cycle --force v=uniform(0,1) --replicates 2 --seed 1 --start plants=normal(2,1) --every 5"
        " --state-every 10 --burn-in 2 --threshold 3 --engine direct --threads 1",
        "resume run.h5 --steps 30 --force u=rain.csv:rain --threads 1",
        "info run.h5",
        "check soay --set growth_sd=0.1 --mesh sheep=25 --rule gauss --tolerance 1e-2",
        "plot run.h5 --kind trajectory --name y --log --output run.png --overwrite",
        "plot three-stage --kind bifurcation --range phi=1,30 --set gamma=0.5 -o diagram.svg",
        "plot soay --mesh 20 --rule gauss --kind kernel",
        "padrino . --search Exemplum",
        "padrino . toy001",
        "reproduce --overwrite",
    ]
    printed = [has_text(command(line)) for line in lines]
    command("export run.h5 -o totals.csv --every 2 --overwrite")
    command("export run.h5 --output copy.h5")
    command("padrino . toy001 -o toy.toml --overwrite")
    report = json.loads(command("analyze veratrum --mesh 20 --range u=0.5,2 --sensitivity --json"))
    states = command("export copy.h5 --state plants").splitlines()
    return {
        "printed": printed,
        "files": [os.path.exists(name) for name in ("run.png", "diagram.svg", "soay-kernel.png", "toy.toml")],
        "totals": Path("totals.csv").read_text().splitlines()[0],
        "rows": np.loadtxt("totals.csv", delimiter=",", skiprows=1),
        "states": [states[0], len(states)],
        "by differences": report.pop("sensitivity")["total"]["u"],
        "json": {key: report[key] for key in report.keys() - {"reason", "theorem", "conditions", "elasticity"}},
    }


PARTS = {part.__name__: part for part in (models, runs, analyses, questions, padrino, commands)}


def results_of(part):
    """As plain lists and dictionaries. The part writes its files in the current folder."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ipmfast.ModelWarning)
        return json.loads(json.dumps(PARTS[part](), default=lambda array: array.tolist()))


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        lines = [f'"{part}": {json.dumps(results_of(part), sort_keys=True)}' for part in PARTS]
        os.chdir(target.parent)
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n")
