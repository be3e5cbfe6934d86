"""The table of docs/benchmarks.md: `pytest bench`. Only the public interface is timed, with its set-up.

Each test gives `compare` two functions, ours and a baseline. Each does some work and returns its count of steps.
"""

import compileall
import subprocess
import sys
import time
from pathlib import Path

import baselines
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import expit

import ipmfast
from ipmfast.published.numbers import carter_parameters

RANDOM_U = {"u": "uniform(0.5, 1.5)"}
RANDOM_GROWTH = {"growth_intercept": "normal(0.83, 0.1)"}
FEW_STEPS = 8  # a run that is all set-up

each_species = pytest.mark.parametrize("name", ["thistle", "veratrum"])


def simulation(system, steps, forcing, **options):
    """The work of one run, with its set-up."""
    options = {"every": 1000, "threads": 1, "seed": 1, **options}
    system.simulate(FEW_STEPS, forcing, **options)  # loads the compiled code

    def work():
        system.simulate(steps, forcing, **options)
        return steps * options.get("replicates", 1)

    return work


def steps_alone(system, steps, engine="auto", forcing=RANDOM_U):
    """The difference between a long run and a short one, which leaves out the set-up."""
    system.simulate(FEW_STEPS, forcing, engine=engine)  # loads the compiled code

    def seconds_for(count):
        began = time.perf_counter()
        system.simulate(count, forcing, every=1000, threads=1, seed=1, engine=engine)
        return time.perf_counter() - began

    def work():
        short = seconds_for(FEW_STEPS)
        long = seconds_for(FEW_STEPS + steps)
        return steps, long - short

    return work


def as_one_step(function, *arguments, **options):
    """The work of one call, for a job that is timed as a whole."""

    def work():
        function(*arguments, **options)
        return 1

    return work


@each_species
@pytest.mark.parametrize("mesh, target", [(100, 150), (1000, 4000)])
def test_fixed_kernel(compare, name, mesh, target):
    system = ipmfast.load(name).discretize(mesh)
    baseline = baselines.lure_loop(name, system, steps=100_000 if mesh == 100 else 3000)
    ours = simulation(system, 30_000_000, RANDOM_U)
    compare(f"{name}, u forced, mesh {mesh:,}", "NumPy loop", ours, baseline, at_least=target)


@each_species
def test_million_cells(compare, name):
    ours = steps_alone(ipmfast.load(name).discretize(1e6), 200_000_000)
    baseline = baselines.scalar_loop()
    compare(f"{name}, a step at mesh 1e6", "compiled scalar recurrence", ours, baseline, within=2.5, rounds=3)


@each_species
def test_mesh_does_not_matter(compare, name):
    fine = steps_alone(ipmfast.load(name).discretize(1e6), 200_000_000)
    coarse = steps_alone(ipmfast.load(name).discretize(100), 200_000_000)
    compare(f"{name}, a step at mesh 1e6", "a step at mesh 100", fine, coarse, within=1.5, rounds=2)


@each_species
def test_replicates(compare, name):
    system = ipmfast.load(name).discretize(1000)
    ours = simulation(system, 200_000, RANDOM_U, replicates=256)
    baseline = baselines.lure_loop(name, system, steps=50, replicates=256)
    compare(f"{name}, 256 replicates, mesh 1,000", "NumPy, one matrix product a step", ours, baseline, at_least=2000)


def test_threads(compare):
    system = ipmfast.thistle().discretize(1000)
    two = simulation(system, 400_000, RANDOM_U, replicates=256, threads=2)
    one = simulation(system, 400_000, RANDOM_U, replicates=256, threads=1)
    compare("thistle, 256 replicates, two threads", "one thread", two, one, at_least=1.7)


def test_new_kernel_at_each_step(compare):
    system = ipmfast.thistle().discretize(500)
    ours = simulation(system, 200_000, RANDOM_GROWTH)
    baseline = baselines.rebuilding_loop(system, steps=300)
    work = "thistle, growth_intercept drawn at each step, mesh 500"
    compare(work, "NumPy rebuilding the kernel", ours, baseline, at_least=300)


def test_year_types(compare):
    parts = ipmfast.load("soay").parts
    parts["parameters"] |= {"year": 0, "shift": [-0.6, -0.3, 0, 0.3, 0.6], "lift": [0.02, -0.02, 0, 0.01, -0.01]}
    parts["rates"]["survival"] = "logistic(survival_intercept + shift[year] + survival_slope * x)"
    parts["transitions"][0]["size"] = "normal(growth_intercept + lift[year] + growth_slope * x, growth_sd)"
    systems = [ipmfast.Model(**parts).with_parameters(year=year).discretize(500) for year in range(5)]
    with pytest.warns(ipmfast.ModelWarning, match="log_total"):
        ours = simulation(systems[2], 2_000_000, {"year": "choice([0, 1, 2, 3, 4])"})
        baseline = baselines.year_type_loop(systems, steps=10_000)
        compare("Soay, five year types, mesh 500", "NumPy on stored matrices", ours, baseline, at_least=50)


def test_density_dependence(compare):
    parts = ipmfast.load("soay").parts
    parts["observables"] = {"N": {"sheep": 1}}
    parts["parameters"]["u"] = 1
    parts["transitions"][1]["rate"] += " * u / (1 + N / 500)"
    system = ipmfast.Model(**parts).discretize(500)
    ours = simulation(system, 1_000_000, {"u": "lognormal(0, 0.3)"})
    baseline = baselines.crowded_loop(system.sizes, steps=5000)
    compare("Soay, density dependent, mesh 500", "NumPy on stored matrices", ours, baseline, at_least=50)


def soay_with_survival(survival):
    parts = ipmfast.load("soay").parts
    parts["rates"]["survival"] = survival
    return ipmfast.Model(**parts)


def spline_survival():
    """A cubic spline through ten knots, on the logit scale, as a GAM would give."""
    knots = np.linspace(1.6, 3.7, 10)
    spline = CubicSpline(knots, 3.77 * knots + 0.4 * np.sin(7 * knots))
    return lambda x, survival_intercept: expit(survival_intercept + spline(x))


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize(
    "shape, survival",
    [
        ("a jump", "logistic(survival_intercept + survival_slope * x) * where(x > 3, 0.8, 1)"),
        ("a ten-knot spline", spline_survival()),
    ],
)
def test_piecewise_survival(compare, shape, survival):
    forcing = {"survival_intercept": "normal(-9.65, 0.3)"}
    piecewise = steps_alone(soay_with_survival(survival).discretize(1e6), 2_000_000, forcing=forcing)
    plain = steps_alone(ipmfast.load("soay").discretize(1e6), 4_000_000, forcing=forcing)
    work = f"Soay with {shape} in survival, intercept forced, a step at mesh 1e6"
    compare(work, "plain Soay", piecewise, plain, within=4, rounds=2)


def test_narrow_growth(compare):
    trees = ipmfast.Model(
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
    )
    system = trees.discretize(4000)
    ours = simulation(system, 20_000, RANDOM_U)
    baseline = baselines.sparse_loop(system, steps=2000)
    compare("narrow growth, mesh 4,000", "SciPy CSR loop", ours, baseline, at_least=3)


@pytest.mark.parametrize("mesh, steps", [(100, 200_000), (300, 50_000), (1000, 5000), (2000, 800), (4000, 300)])
def test_direct(compare, mesh, steps):
    system = ipmfast.thistle().discretize(mesh)
    ours = steps_alone(system, steps, engine="direct")
    baseline = baselines.lure_loop("thistle", system, steps // 2)
    compare(f"direct, mesh {mesh:,}", "NumPy loop", ours, baseline, at_least=1, rounds=3)


@pytest.mark.parametrize("rule, against", [("midpoint", "NumPy broadcasting"), ("galerkin", "NumPy with ndtr")])
def test_building_the_kernel(compare, rule, against):
    build_with_numpy = {"midpoint": baselines.thistle_midpoint, "galerkin": baselines.thistle_galerkin}[rule]
    model = ipmfast.thistle()
    system = model.discretize(4000, rule)
    np.testing.assert_allclose(system.A, build_with_numpy(system.sizes), rtol=1e-8, atol=1e-15)
    ours = as_one_step(lambda: model.discretize(4000, rule).A)
    baseline = as_one_step(lambda: build_with_numpy(system.sizes))
    compare(f"building the dense kernel, mesh 4,000, {rule}", against, ours, baseline, at_least=3)


def test_storing_states(compare, tmp_path):
    steps = 200_000
    path = tmp_path / "a"
    block = np.random.default_rng(1).random((1000, 1000))
    system = ipmfast.thistle().discretize(1000)
    store_run = simulation(system, steps, RANDOM_U, every=1, state_every=1, output=path, overwrite=True)

    def store_plainly():
        with open(path, "wb") as file:
            for _ in range(steps // len(block)):
                file.write(block)
        return steps

    def into_a_new_file(store):
        """Deleting the last round's file is not timed."""

        def work():
            path.unlink()
            began = time.perf_counter()
            stored = store()
            return stored, time.perf_counter() - began

        return work

    ours = into_a_new_file(store_run)
    baseline = into_a_new_file(store_plainly)
    compare("whole states stored at each step, mesh 1,000", "a plain file write", ours, baseline, within=2)


@each_species
def test_set_up(compare, name):
    def set_up(mesh):
        ipmfast.load(name).discretize(mesh).simulate(FEW_STEPS, RANDOM_U, threads=1)

    fine = as_one_step(set_up, mesh=1e6)
    coarse = as_one_step(set_up, mesh=1e5)
    compare(f"{name}, set-up at mesh 1e6", "set-up at mesh 1e5", fine, coarse, within=12, rounds=3)


def test_whole_process(compare, tmp_path):
    package = Path(ipmfast.__file__).parent
    for folder in (package, package / "kernels"):  # as installing does
        compileall.compile_dir(folder, quiet=1)

    def python(*arguments):
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    options = ["--steps", "1000", "--force", f"u={RANDOM_U['u']}", "-o", tmp_path / "a.h5", "--overwrite"]
    ours = as_one_step(python, "-m", "ipmfast", "run", "thistle", *options)
    baseline = as_one_step(python, "-c", "import numba, h5py, scipy.linalg")
    compare("a short run, whole process", "importing numba, h5py and scipy.linalg", ours, baseline, within=2.5)


@pytest.mark.parametrize(
    "name, mesh, forcing", [("thistle", 100, RANDOM_U), ("veratrum", 500, RANDOM_U), ("thistle", 100, RANDOM_GROWTH)]
)
def test_auto_on_short_runs(compare, name, mesh, forcing):
    def short_run(engine):
        ipmfast.load(name).discretize(mesh).simulate(100, forcing, engine=engine)

    auto = as_one_step(short_run, engine="auto")
    direct = as_one_step(short_run, engine="direct")
    (forced,) = forcing
    compare(f"{name}, 100 steps, mesh {mesh}, {forced} forced", "direct", auto, direct, within=2, rounds=9)


@pytest.mark.parametrize("clock", ["year", "date"])
def test_reading_a_long_file(compare, long_csv, clock):
    path = long_csv(clock)
    system = ipmfast.thistle().discretize()
    ours = as_one_step(system.simulate, FEW_STEPS, {"u": f"{path}:rain"})
    columns = None if clock == "year" else 1  # loadtxt cannot read dates as numbers
    baseline = as_one_step(np.loadtxt, path, delimiter=",", skiprows=1, usecols=columns)
    compare(f"a million-row CSV with a {clock} column, in a short run", "numpy.loadtxt", ours, baseline, within=3)


def test_sweep(compare):
    parameters = carter_parameters("large", 10**6)
    system = ipmfast.load("three-stage").discretize()

    sample = {name: values[:5000] for name, values in parameters.items()}
    sweep = system.sweep(**sample)
    expected = baselines.carter_sweep(**sample)
    np.testing.assert_allclose([sweep.spectral_radius, sweep.total, sweep.jacobian_radius], expected, rtol=1e-7)

    def ours():
        return system.sweep(**parameters, threads=1).jacobian_radius.size

    def baseline():
        return baselines.carter_sweep(**parameters).total.size

    compare("a million three-stage models, for each", "vectorised NumPy", ours, baseline, at_least=10, rounds=2)
