"""Runs of models with traits: their files, starts, exports and plots, and the arrays of their systems."""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from helpers import RULES, command, quiet, variant
from kill_and_resume import differences
from matplotlib.figure import Figure
from scipy import stats
from test_resume import interrupt_after
from twin import Twin

import ipmfast
from ipmfast import InputError, ModelWarning

pytestmark = quiet

MODELS = Path(__file__).parent / "models"
MEADOW = ipmfast.load(MODELS / "meadow.toml")
QUALITY = ipmfast.load(MODELS / "quality.toml")
SITES = ["dry", "=wet, $low$"]
SHEEP = ipmfast.load("soay-age").discretize(30)
FORCING = {"survival_intercept": "normal(-0.5, 0.2)"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    output = tmp_path_factory.mktemp("traits") / "meadow.h5"
    return MEADOW.discretize().simulate(12, FORCING, replicates=2, seed=1, state_every=6, output=output)


def start_of(system, start, state="plants"):
    return system.simulate(1, start=start)[state][0, 0]


def new_axes():
    return Figure().subplots()


# The system and the model


def test_the_arrays_of_a_system_run_over_its_cells():
    system, twin = MEADOW.discretize(), Twin(MEADOW)
    assert repr(system).endswith("cells: plants 2 x 9 x 16, seeds 9, dead 1>")
    assert system.slices == twin.slices
    assert system.weights == pytest.approx(twin.weights)
    plants, seeds, dead = system.slices.values()
    site, q, size = np.meshgrid([0, 1], np.linspace(-8 / 3, 8 / 3, 9), twin.cells["plants"].nodes, indexing="ij")
    assert system.sizes[plants] == pytest.approx(size.ravel())
    assert list(system.traits) == ["site", "q"]
    assert system.traits["site"][plants].tolist() == site.ravel().tolist()
    assert system.traits["q"][plants] == pytest.approx(q.ravel())
    assert system.traits["q"][seeds] == pytest.approx(q[0, :, 0])
    assert np.isnan(system.traits["site"][seeds]).all() and np.isnan(system.traits["q"][dead]).all()
    assert ipmfast.thistle().discretize().traits == {}


def test_the_matrices_of_a_system_take_the_steps_of_a_run():
    def recruiting(parts):
        parts["recruitment"] = {
            "offspring": {"sheep": "0.01 * age * x"},
            "competition": {"sheep": "age > 1"},
            "recruits": {"sheep": "(age == 1) * normal(2.5, 0.2)"},
            "establishment": "beverton_holt(30, 60)",
        }

    system = variant("soay-age", recruiting).discretize(20)
    age, size = system.traits["age"], system.sizes
    assert system.c == pytest.approx(0.01 * age * size) and system.d == pytest.approx(1.0 * (age > 1))
    assert system.b == pytest.approx((age == 1) * stats.norm.pdf(size, 2.5, 0.2) * system.weights)
    before, after = system.simulate(1, start="age")["sheep"].reshape(2, -1) * system.weights
    recruits = 30 * (system.c @ before) / (60 + (system.c + system.d) @ before)
    assert system.A @ before + system.b * recruits == pytest.approx(after, rel=1e-9)
    assert np.allclose(system.K, system.A + 0.5 * np.outer(system.b, system.c), rtol=1e-12, atol=0)
    assert np.array_equal(system.P + system.F, system.K) and not system.P[age == 0].any()
    assert system.analyze().plot("rates", "size of recruits", ax=new_axes()).lines[0].get_ydata() == pytest.approx(
        stats.norm.pdf(size[:20], 2.5, 0.2)
    )


@pytest.mark.parametrize("name", "APFK")
def test_a_joint_matrix_that_cannot_fit_is_refused(name):
    with pytest.raises(InputError, match="memory"):
        getattr(ipmfast.load("soay-age").discretize(30_000), name)


def test_a_model_with_traits_is_saved_whole():
    ipmfast.Model(**MEADOW.parts).save("again.toml")
    again = ipmfast.load("again.toml")
    assert again.parts == MEADOW.parts
    assert repr(again) == "<Model 'meadow': plants on [-2, 7] by site and q, seeds by q, dead; 2 parameters>"


# The run file


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_stored_states_have_named_dimensions(run, engine):
    with xarray.open_dataset(run.path, engine=engine) as data:
        assert data.plants.dims == ("snapshot", "replicate", "plants_site", "plants_q", "plants_size")
        assert data.seeds.dims == ("snapshot", "replicate", "seeds_q")
        plants = (data.plants * data.plants_weight).sum(data.plants_weight.dims)
        assert plants.values == pytest.approx(run.N[::6])
        assert data.plants.equals(run.to_xarray().plants)


def test_a_run_gives_its_states_with_an_axis_for_each_trait(run):
    assert run["plants"].shape == (3, 2, 2, 9, 16) and run.seeds.shape == (3, 2, 9)
    assert np.array_equal(run.read("plants", -1, 1), run.plants[-1, 1])
    assert "plants has 2 x 9 x 16 cells (site by q by size)" in repr(run)
    every_step = MEADOW.discretize().simulate(12, FORCING, replicates=2, seed=1, state_every=1)
    for state in run.states:
        assert run.summary.mean_state(state) == pytest.approx(every_step[state].mean(axis=(0, 1)))


@pytest.mark.parametrize(
    ("attribute", "value"),
    [
        ("traits", None),
        ("traits", "[1]"),
        ("traits", '{"plants": ["q", "site"], "seeds": ["q"]}'),
        ("traits", '{"plants": ["site", "q"], "seeds": ["q"], "dead": ["q"]}'),
        ("class_names", '{"plants_site": ["dry"]}'),
        ("class_names", '{"plants_site": [1, 2]}'),
    ],
)
def test_attributes_that_do_not_fit_the_states_are_damage(run, attribute, value):
    shutil.copy(run.path, "run.h5")
    with h5py.File("run.h5", "r+") as file:
        del file.attrs[attribute]
        if value:
            file.attrs[attribute] = value
    with pytest.raises(InputError, match="is damaged"):
        ipmfast.open("run.h5")


def test_python_functions_of_traits_resume_if_they_are_the_same(monkeypatch):
    def model_with(slope):
        parts = QUALITY.parts
        parts["rates"]["survival"] = lambda x, q, survival_intercept: stats.norm.cdf(survival_intercept + x + slope * q)
        return ipmfast.Model(**parts)

    system = model_with(0.2).discretize({"plants": 21, "q": 13})
    system.simulate(40, FORCING, replicates=3, seed=1, output="whole.h5")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 2, 5)
        system.simulate(30, FORCING, replicates=3, seed=1, output="cut.h5")
    with pytest.raises(InputError, match="do not return what those of the run did"):
        ipmfast.resume("cut.h5", model=model_with(0.21))
    with ThreadPoolExecutor(2) as executor:
        ipmfast.resume("cut.h5", steps=40, model=model_with(0.2), executor=executor)
    assert differences("whole.h5", "cut.h5") == []


# Exports


def test_a_csv_has_a_column_for_each_trait(run):
    run.export("plants.csv", state="plants")
    with open("plants.csv", newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    assert headings == ["time", "replicate", "site", "q", "size", "weight", "density"]
    assert [row[2] for row in rows[143:145]] == ["dry", "'=wet, $low$"]
    assert [float(row[-1]) for row in rows] == run.plants.ravel().tolist()
    table = run.to_pandas(state="plants").set_index(["time", "replicate", "site", "q", "size"])
    assert table.density[6, 1, SITES[1], run.plants_q[2], run.plants_size[5]] == run.plants[1, 1, 1, 2, 5]
    assert list(run.to_pandas(state="seeds")) == ["time", "replicate", "q", "weight", "density"]


def test_an_hdf5_copy_keeps_the_traits(run):
    run.export("copy.h5")
    assert ipmfast.open("copy.h5").to_pandas(state="plants").equals(run.to_pandas(state="plants"))


def test_a_trait_may_be_called_as_another_column_is():
    states = {"n": {"classes": ["a", "b"], "traits": {"time": {"classes": 3}, "stage": {"classes": 2}}}}
    stay = {"from": "n", "to": "n", "kind": "survival", "rate": 0.5, "keeps_size": True}
    system = ipmfast.Model(states=states, transitions=[stay]).discretize()
    run = system.simulate(1, start=np.arange(12))
    assert list(run.to_pandas(state="n"))[:5] == ["time", "replicate", "n_time", "stage", "n_size"]
    run.export("n.csv", state="n")
    assert start_of(system, "n.csv", "n").ravel().tolist() == (np.arange(12) / 2).tolist()


# Starts


def test_all_forms_of_start_agree():
    ages, sizes = np.arange(22), SHEEP.sizes[:30]
    expected = np.outer(ages + 1, sizes)
    named = xarray.DataArray(expected, {"age": ages, "sheep_size": sizes})
    rows = named.to_series().rename("sheep").sample(frac=1, random_state=1)
    rows.to_csv("shuffled.csv")
    forms = ["(age + 1) * x", lambda age, x: (age + 1) * x, expected, expected.tolist(), expected.ravel()]
    forms += [named.T[::-1, ::-1], xarray.DataArray(expected.T, dims=["size", "sheep_age"]), "shuffled.csv"]
    for form in forms:
        assert start_of(SHEEP, form, "sheep") == pytest.approx(expected)


def test_what_a_run_gives_starts_another(run):
    system = MEADOW.discretize()
    last = {state: run.read(state, -1, 0) for state in run.states}
    for state in run.states:
        run.export(f"{state}.csv", state=state)
    tables = {"plants": "plants.csv:density", "seeds": "seeds.csv:density", "dead": "dead.csv:dead"}
    data = run.to_xarray().isel(snapshot=-1, replicate=0)
    named = {state: data[state] for state in run.states}
    named["plants"] = named["plants"].assign_coords(plants_site=SITES)[::-1]
    for form in (run.path, last, tables, named, np.concatenate([np.ravel(part) for part in last.values()])):
        started = system.simulate(1, start=form)
        for state in run.states:
            assert started[state][0, 0] == pytest.approx(last[state], rel=1e-12)


@pytest.mark.parametrize(
    ("model", "state"),
    [(ipmfast.thistle(), "plants"), (ipmfast.matrix([[0, 2], [0.3, 0.5]], stages=["-1", "b"]), "stages")],
)
def test_the_export_of_a_state_without_traits_reads_back(model, state):
    run = model.discretize().simulate(999, replicates=2)
    run.export("state.csv", state=state)
    assert start_of(model.discretize(), "state.csv", state) == pytest.approx(run[state][-1, 0], rel=1e-12)


def test_a_run_from_the_equilibrium_stays_there():
    system = MEADOW.with_parameters(seeds_per_plant=6).discretize()
    plants = system.simulate(5, start="equilibrium").plants
    assert plants[0].sum() > 0 and plants[-1] == pytest.approx(plants[0], rel=1e-7, abs=1e-9)


def test_a_start_is_interpolated_along_each_axis():
    fine = QUALITY.discretize({"plants": 40, "q": 25})
    fine.simulate(1, start="(x + 2) * (q + 3)", output="run.h5")
    with h5py.File("run.h5", "r+") as file:
        file["plants"][-1] = file["plants"][0]
    ipmfast.open("run.h5").export("run.csv", state="plants")
    coarse = QUALITY.discretize({"plants": 21, "q": 13})
    for file in ("run.h5", "run.csv"):
        assert start_of(coarse, file).ravel() == pytest.approx((coarse.sizes + 2) * (coarse.traits["q"] + 3))


def test_each_age_may_have_sizes_of_its_own_in_a_table():
    Path("start.csv").write_text("age,size,density\n3,3.0,4\n0,2.0,1\n0,2.4,1\n3,3.2,4\n")
    age, size = SHEEP.traits["age"], SHEEP.sizes
    expected = (age == 0) * (abs(size - 2.2) < 0.4) + 4 * (age == 3) * (abs(size - 3.1) < 0.2)
    assert start_of(SHEEP, "start.csv", "sheep").ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones((30, 22)), r"22 x 30 cells \(age by size\), and 30 x 22 values"),
        (np.ones(30), r"22 x 30 cells \(age by size\), and 30 values"),
        (-np.eye(22, 30), "sheep is -1 at x = 1.6.*, age = 0"),
        (xarray.DataArray(np.ones((22, 30))), r"dimensions \(sheep_age, sheep_size\), not \(dim_0, dim_1\)"),
        (xarray.DataArray(np.ones((21, 30)), dims=["age", "x"]), "and 21 x 30 values"),
        ({"sheep": xarray.Dataset({"n": ("age", np.ones(22))})}, "should be a number or an expression"),
        (xarray.DataArray(np.ones((22, 30))).to_series(), "labels of a pandas object"),
        ("size,density\n2,1\n3,1\n", 'varies by age and size, so the table needs a column "age"'),
        ("age,size,density\n22,2,1\n22,3,1\n", "has no age 22; the classes are the whole numbers from 0 to 21"),
        ("age,size,density\n0.5,2,1\n0.5,3,1\n", "has no age 0.5"),
        ("age,size,density\n1,2,1\n1,2,1\n", "age = 1: it needs at least two sizes, all different"),
        ("age,size,density\n1,2,1\n1,3,-1\n", "cannot be negative"),
        ("age,size,density\n1,2,1\n,3,1\n", 'line 3 has no value for "age"'),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, message):
    if isinstance(start, str):
        Path("start.csv").write_text(start)
        start = "start.csv"
    with pytest.raises(InputError, match=message):
        SHEEP.simulate(1, start=start)


@pytest.mark.parametrize("site", ["'=wet, $low$", "=wet, $low$", "1"])
def test_a_table_gives_a_class_by_name_or_by_number(site):
    rows = [f'{time}.0;0;"{site}";{q};{size};{time}' for time in (1, 3) for q in (-3, 3) for size in (-2, 7)]
    Path("start.csv").write_text("\n".join(["time;replicate;Site;q;size;plants", *rows]))
    assert start_of(MEADOW.discretize(), "start.csv").mean(axis=(1, 2)) == pytest.approx([0, 3])


def test_a_run_with_other_traits_is_no_start():
    ipmfast.load("soay").discretize().simulate(1, output="plain.h5")
    with pytest.raises(InputError, match=r"sheep varies by size in plain\.h5, and varies by age and size in the model"):
        SHEEP.simulate(1, start="plain.h5")
    SHEEP.simulate(1, output="run.h5")
    older = variant("soay-age", lambda parts: parts["states"]["sheep"]["traits"]["age"].update(classes=25))
    with pytest.raises(InputError, match="the age of sheep has 25 classes in the model, and 22 in run"):
        older.discretize(30).simulate(1, start="run.h5")


@pytest.mark.parametrize(
    ("start", "cells"),
    [
        ("(site == 1) * normal(1, 0.01) * (q > 1)", "16 cells,"),
        ("normal(2, 1) * density(q, normal(0.1, 0.05))", "9 cells of q,"),
    ],
)
def test_a_start_is_checked_along_each_axis(start, cells):
    with pytest.warns(ModelWarning, match=f"too narrow for {cells}"):
        MEADOW.discretize().simulate(1, start={"plants": start})


# Plots


@pytest.mark.parametrize("rule", RULES)
def test_sizes_are_drawn_summed_over_the_traits_beside_the_joint_distributions(rule):
    run = MEADOW.discretize(rule=rule).simulate(3)
    twin = Twin(MEADOW, rule=rule)
    of_q, of_size = twin.traits["plants"]["q"].weights, twin.cells["plants"].weights
    last = run.plants[-1, 0]
    first = run.plot("sizes", ax=new_axes())
    assert first.lines[-1].get_ydata() == pytest.approx(of_q @ last.sum(axis=0))
    by_site, by_q = first.figure.axes[1:3]
    assert np.asarray(by_site.collections[0].get_array()) == pytest.approx(of_q @ last)
    assert np.asarray(by_q.collections[0].get_array()) == pytest.approx(last.sum(axis=0))
    assert [label.get_text() for label in by_site.get_yticklabels()] == SITES
    assert not any(label.get_parse_math() for label in by_site.get_yticklabels())
    alone = run.plot("sizes", "site", ax=new_axes())
    assert len(alone.figure.axes) == 1 and alone.lines[-1].get_ydata() == pytest.approx(of_q @ last @ of_size)
    assert run.plot("sizes", "seeds", ax=new_axes()).lines[-1].get_ydata() == pytest.approx(run.seeds[-1, 0])


def test_a_rate_has_a_curve_for_each_of_several_ages():
    ax = SHEEP.analyze().plot("rates", "survival", ax=new_axes())
    ages = [0, 5, 10, 16, 21]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f"age = {age}" for age in ages]
    for age, line in zip(ages, ax.lines, strict=True):
        assert line.get_ydata() == pytest.approx(1 / (1 + np.exp(17 - 6.68 * line.get_xdata() + 0.334 * age)))


def test_the_next_value_of_a_trait_is_drawn_as_the_next_size_is():
    first = QUALITY.discretize({"plants": 21, "q": 13}).analyze().plot("rates", ax=new_axes())
    panels = {(ax.get_xlabel(), ax.get_ylabel()): ax for ax in first.figure.axes}
    median = panels["q of plants", "next q"].lines[0]
    assert median.get_ydata() == pytest.approx(0.5 * median.get_xdata(), abs=0.01)
    density = panels["q of offspring", "density"].lines[0]
    assert density.get_ydata() == pytest.approx(stats.norm.pdf(density.get_xdata(), 0, 0.5))


# The command line


def test_the_commands_take_traits(capsys):
    model = MODELS / "quality.toml"
    lines = [
        ("run", model, "--mesh", "21", "--mesh", "q=13", "--steps", "5", "--start", "q > 0", "-o", "run.h5"),
        ("resume", "run.h5", "--steps", "8"),
        ("export", "run.h5", "--state", "plants", "-o", "plants.csv"),
        ("run", model, "--mesh", "q=13", "--steps", "1", "--start", "plants.csv", "-o", "next.h5"),
        ("plot", "run.h5", "--kind", "sizes", "--log"),
    ]
    assert [command(capsys, *line)[0] for line in lines] == [0] * len(lines)
    assert "plants has 13 x 21 cells (q by size)" in command(capsys, "info", "run.h5")[1]
    assert ipmfast.open("next.h5").plants.shape == (2, 1, 13, 80)
    assert "soay-age" in command(capsys, "models")[1]
