"""The table of docs/benchmarks.md: `pytest bench`. Only the public interface is timed, with its set-up."""

import compileall
import subprocess
import sys
import time
from pathlib import Path

import baselines
import numpy as np
import pytest

import ipmfast
from ipmfast.published.numbers import carter_parameters

U = {"u": "uniform(0.5, 1.5)"}
species = pytest.mark.parametrize("name", ["thistle", "veratrum"])


def simulation(system, steps, forcing, **options):
    options = {"every": 1000, "threads": 1, "seed": 1, **options}
    system.simulate(8, forcing, **options)  # loads the compiled code
    return lambda: system.simulate(steps, forcing, **options) and steps * options.get("replicates", 1)


def per_step(system, steps, engine="auto"):
    """The difference between a long run and a short one, which leaves out the set-up."""

    def timed():
        marks = [time.perf_counter()]
        for count in (8, steps + 8):
            system.simulate(count, U, every=1000, threads=1, seed=1, engine=engine)
            marks.append(time.perf_counter())
        return steps, marks[2] - 2 * marks[1] + marks[0]

    system.simulate(8, U, engine=engine)
    return timed


@species
@pytest.mark.parametrize("mesh, target", [(100, 150), (1000, 4000)])
def test_fixed_kernel(compare, name, mesh, target):
    system = ipmfast.load(name).discretize(mesh)
    baseline = baselines.lure_loop(name, system, 100_000 if mesh == 100 else 3000)
    compare(f"{name}, u forced, mesh {mesh:,}", "NumPy loop", simulation(system, 30_000_000, U), baseline, target)


@species
def test_million_cells(compare, name):
    fine = per_step(ipmfast.load(name).discretize(1e6), 200_000_000)
    compare(
        f"{name}, a step at mesh 1e6", "compiled scalar recurrence", fine, baselines.scalar_floor(), within=6, rounds=2
    )


@species
def test_mesh_does_not_matter(compare, name):
    fine, coarse = (per_step(ipmfast.load(name).discretize(mesh), 200_000_000) for mesh in (1e6, 100))
    compare(f"{name}, a step at mesh 1e6", "a step at mesh 100", fine, coarse, within=1.5, rounds=2)


@species
def test_replicates(compare, name):
    system = ipmfast.load(name).discretize(1000)
    ours, baseline = simulation(system, 200_000, U, replicates=256), baselines.lure_loop(name, system, 50, 256)
    compare(f"{name}, 256 replicates, mesh 1,000", "NumPy, one matrix product a step", ours, baseline, 2000)


def test_threads(compare):
    system = ipmfast.thistle().discretize(1000)
    two, one = (simulation(system, 400_000, U, replicates=256, threads=threads) for threads in (2, 1))
    compare("thistle, 256 replicates, two threads", "one thread", two, one, 1.7)


def test_new_kernel_at_each_step(compare):
    system = ipmfast.thistle().discretize(500)
    ours = simulation(system, 200_000, {"growth_intercept": "normal(0.83, 0.1)"})
    compare(
        "thistle, growth_intercept drawn at each step, mesh 500",
        "NumPy rebuilding the kernel",
        ours,
        baselines.rebuilding_loop(system, 300),
        300,
    )


def test_year_types(compare):
    parts = ipmfast.load("soay").parts
    parts["parameters"] |= {"year": 0, "shift": [-0.6, -0.3, 0, 0.3, 0.6], "lift": [0.02, -0.02, 0, 0.01, -0.01]}
    parts["rates"]["survival"] = "logistic(survival_intercept + shift[year] + survival_slope * x)"
    parts["transitions"][0]["size"] = "normal(growth_intercept + lift[year] + growth_slope * x, growth_sd)"
    systems = [ipmfast.Model(**parts).with_parameters(year=year).discretize(500) for year in range(5)]
    with pytest.warns(ipmfast.ModelWarning, match="log_total"):
        ours = simulation(systems[2], 2_000_000, {"year": "choice([0, 1, 2, 3, 4])"})
        compare(
            "Soay, five year types, mesh 500",
            "NumPy on stored matrices",
            ours,
            baselines.year_type_loop(systems, 10_000),
            50,
        )


def test_density_dependence(compare):
    parts = ipmfast.load("soay").parts | {"observables": {"N": {"sheep": 1}}}
    parts["parameters"]["u"] = 1
    parts["transitions"][1]["rate"] += " * u / (1 + N / 500)"
    system = ipmfast.Model(**parts).discretize(500)
    ours = simulation(system, 1_000_000, {"u": "lognormal(0, 0.3)"})
    compare(
        "Soay, density dependent, mesh 500",
        "NumPy on stored matrices",
        ours,
        baselines.crowded_loop(system.sizes, 5000),
        50,
    )


def test_narrow_growth(compare):
    system = ipmfast.Model(
        states={"trees": {"domain": [0, 200], "initial": "100 * normal(3, 0.6)"}},
        transitions=[
            {
                "from": "trees",
                "to": "trees",
                "kind": "survival",
                "rate": 0.98,
                "size": "normal(x + 0.6 * (1 - x / 200), 0.3)",
            }
        ],
        recruitment={
            "offspring": {"trees": "x^2 / 1000"},
            "recruits": {"trees": "normal(3, 0.6)"},
            "establishment": "beverton_holt(50, 100)",
        },
    ).discretize(4000)
    compare(
        "narrow growth, mesh 4,000",
        "SciPy CSR loop",
        simulation(system, 20_000, U),
        baselines.sparse_loop(system, 2000),
        3,
    )


@pytest.mark.parametrize("mesh, steps", [(100, 200_000), (300, 50_000), (1000, 5000), (2000, 800), (4000, 300)])
def test_direct(compare, mesh, steps):
    system = ipmfast.thistle().discretize(mesh)
    compare(
        f"direct, mesh {mesh:,}",
        "NumPy loop",
        per_step(system, steps, "direct"),
        baselines.lure_loop("thistle", system, steps // 2),
        1,
        rounds=3,
    )


@pytest.mark.parametrize("rule, against", [("midpoint", "NumPy broadcasting"), ("galerkin", "NumPy with ndtr")])
def test_building_the_kernel(compare, rule, against):
    model, build = ipmfast.thistle(), getattr(baselines, f"thistle_{rule}")
    system = model.discretize(4000, rule)
    np.testing.assert_allclose(system.A, build(system.sizes), rtol=1e-8, atol=1e-15)
    compare(
        f"building the dense kernel, mesh 4,000, {rule}",
        against,
        lambda: model.discretize(4000, rule).A.ndim - 1,
        lambda: build(system.sizes).ndim - 1,
        3,
    )


def test_storing_states(compare, tmp_path):
    steps, block = 200_000, np.random.default_rng(1).random((1000, 1000))
    run = simulation(
        ipmfast.thistle().discretize(1000), steps, U, every=1, state_every=1, output=tmp_path / "a", overwrite=True
    )

    def plain():
        with open(tmp_path / "a", "wb") as file:
            for _ in range(steps // len(block)):
                file.write(block)
        return steps

    def fresh(write):
        def timed():
            Path(tmp_path / "a").unlink()
            began = time.perf_counter()
            return write(), time.perf_counter() - began

        return timed

    compare("whole states stored at each step, mesh 1,000", "a plain file write", fresh(run), fresh(plain), within=2)


@species
def test_set_up(compare, name):
    fine, coarse = (
        lambda mesh=mesh: ipmfast.load(name).discretize(mesh).simulate(8, U, threads=1) and 1 for mesh in (1e6, 1e5)
    )
    compare(f"{name}, set-up at mesh 1e6", "set-up at mesh 1e5", fine, coarse, within=12, rounds=3)


def test_whole_process(compare, tmp_path):
    for folder in ("", "kernels"):  # as installing does
        compileall.compile_dir(Path(ipmfast.__file__).parent / folder, quiet=1)
    run = [
        "-m",
        "ipmfast",
        "run",
        "thistle",
        "--steps",
        "1000",
        "--force",
        f"u={U['u']}",
        "-o",
        tmp_path / "a.h5",
        "--overwrite",
    ]
    ours, baseline = (
        lambda line=line: subprocess.run([sys.executable, *line], check=True, capture_output=True) and 1
        for line in (run, ["-c", "import numba, h5py, scipy.linalg"])
    )
    compare("a short run, whole process", "importing numba, h5py and scipy.linalg", ours, baseline, within=2.5)


@pytest.mark.parametrize(
    "name, mesh, forcing",
    [("thistle", 100, U), ("veratrum", 500, U), ("thistle", 100, {"growth_intercept": "normal(0.83, 0.1)"})],
)
def test_auto_on_short_runs(compare, name, mesh, forcing):
    auto, direct = (
        lambda engine=engine: ipmfast.load(name).discretize(mesh).simulate(100, forcing, engine=engine) and 1
        for engine in ("auto", "direct")
    )
    compare(f"{name}, 100 steps, mesh {mesh}, {next(iter(forcing))} forced", "direct", auto, direct, within=2, rounds=9)


def test_sweep(compare):
    drawn, system = carter_parameters("large", 10**6), ipmfast.load("three-stage").discretize()
    few = {key: values[:5000] for key, values in drawn.items()}
    found = system.sweep(**few)
    np.testing.assert_allclose(
        [found.spectral_radius, found.total, found.jacobian_radius], baselines.carter_sweep(**few), rtol=1e-7
    )
    compare(
        "a million three-stage models, for each",
        "vectorised NumPy",
        lambda: system.sweep(**drawn).gain.size,
        lambda: len(baselines.carter_sweep(**drawn)[0]),
        10,
        rounds=2,
    )
