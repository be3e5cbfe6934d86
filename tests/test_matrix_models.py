"""Matrix models as people keep them: whole or split, named, by year, and in files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, command
from scipy import sparse
from twin import assert_agrees

import ipmfast

A = np.array([[0.2, 1.5, 3.0], [0.4, 0.3, 0.0], [0.0, 0.5, 0.8]])


def leading(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def unsplit():
    return ipmfast.Model(
        parameters={"A": A, "scale": 1.0},
        states={"stages": {"classes": 3, "initial": 1}},
        transitions=[{"from": "stages", "to": "stages", "kind": "both", "rate": "scale", "kernel": "A[x_next, x]"}],
    )


def test_a_model_that_is_not_split_has_only_the_whole_kernel():
    system = unsplit().discretize()
    assert np.array_equal(system.K, A)
    for part in "PF":
        with pytest.raises(ipmfast.InputError, match=f"not split into survival and births, so it has no {part}"):
            getattr(system, part)
    assert not system.check().problems
    analysis = system.analyze()
    assert analysis.growth_rate == pytest.approx(leading(A))
    assert analysis.verdict == "divergence"
    assert analysis.spectral_radius is None
    assert "spectral_radius" not in analysis.to_dict()


@pytest.mark.parametrize("rows", [2, 200])
def test_a_sweep_makes_nothing_up_without_a_split(rows):
    scales = np.linspace(0.3, 1.2, rows)
    sweep = unsplit().discretize().sweep(scale=scales)
    assert sweep.growth_rate == pytest.approx(scales * leading(A))
    assert np.isnan([sweep.net_reproductive_rate, sweep.generation_time, sweep.spectral_radius]).all()
    assert np.array_equal(sweep.declines_when_rare, scales * leading(A) < 1)


STAGES = ["seed", "2 years", "größer"]
ROWS = ["0.2,1.5,3", "0.4,0.3,0", "0,0.5,0.8"]
PLAIN = "\n".join(ROWS)


def labelled(header, labels=STAGES):
    return "\n".join([header, *(f'"{label}",{row}' for label, row in zip(labels, ROWS, strict=True))])


AS_R = labelled('"","seed","2 years","größer"')


@pytest.mark.parametrize(
    ("text", "encoding", "stages"),
    [
        (AS_R, "utf-8", STAGES),
        (AS_R.replace("\n", "\r\n"), "utf-8-sig", STAGES),
        (AS_R.replace(",", ";").replace(".", ","), "cp1252", STAGES),
        (AS_R.replace(",", "\t"), "utf-16", STAGES),
        (AS_R.removeprefix('"",').replace(",", " "), "utf-8", STAGES),
        (AS_R.removeprefix('"",').replace(",", " ").replace(".", ","), "utf-8", STAGES),
        (labelled("to/from,seed,X2.years,größer"), "utf-8", STAGES),
        (labelled('"","V1","V2","V3"'), "utf-8", STAGES),
        (labelled(",0,1,2"), "utf-8", STAGES),
        (labelled(",seed,2 years,größer", "123"), "utf-8", STAGES),
        (f"Plot 7,,,\n\n# counted in May\n{AS_R}\n,,,\nSource: own data,,,\n", "utf-8", STAGES),
        ("\n".join(f",{line}," for line in AS_R.split("\n")), "utf-8", STAGES),
        (f"seed,2 years,größer\n{PLAIN}", "utf-8", STAGES),
        (labelled("age,1,2,3", "123"), "utf-8", ["1", "2", "3"]),
        (labelled(",0,1,2", "012"), "utf-8", None),
        (PLAIN, "utf-8", None),
        (PLAIN.replace(",", "   "), "utf-8", None),
        ("[0.2 1.5 3;0.4 0.3 0;0 0.5 0.8]\n", "utf-8", None),
    ],
)
def test_a_file_loads_as_people_save_it(text, encoding, stages):
    Path("herb.csv").write_bytes(text.encode(encoding))
    model = ipmfast.load("herb.csv")
    assert np.array_equal(model.parameters["A"], A)
    assert model.stages.get("stages") == stages
    assert model.name == "herb"


def test_other_forms_give_the_same_matrix():
    Path("herb.csv").write_text(AS_R, encoding="utf-8")
    frames = [pd.read_csv("herb.csv"), pd.read_csv("herb.csv", index_col=0)]
    frames[1].to_excel("herb.xlsx")
    for named in [*frames, Path("herb.csv"), "herb.xlsx"]:
        assert ipmfast.matrix(named).stages == {"stages": STAGES}
        assert np.array_equal(ipmfast.matrix(named).parameters["A"], A)
    texts = ["[0.2 1.5 3; 0.4 0.3 0; 0 0.5 0.8]", "0.2 1.5 3; 0.4 0.3 0; 0 0.5 0.8", str(A.tolist()), str(A)]
    for given in [A.tolist(), list(A), sparse.csr_array(A), pd.DataFrame(A), *texts]:
        assert np.array_equal(ipmfast.matrix(given).parameters["A"], A)
        assert np.array_equal(ipmfast.matrix([given, A]).parameters["A"], [A, A])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AS_R.rpartition("\n")[0], "must be square.* 2 by 3"),
        ("a,b,c\n0,1,2\n1,0,0", "must be square.* 2 by 3"),
        (AS_R.replace("0.3", ""), r'line 3 \("2 years"\), column "2 years" has no value'),
        (AS_R.replace(",0.8", ""), r'line 4 \("größer"\), column "größer" has no value'),
        (PLAIN.replace("0.2", "NA"), r"line 1, column 1 has no value \(NA\)"),
        (PLAIN.replace("0.2", ""), "line 1, column 1 has no value"),
        (PLAIN.replace("0.3,", ""), "line 2 has 2"),
        (AS_R.replace("0.5", "-0.5"), 'line 4 .* column "2 years" is -0.5'),
        (AS_R.replace("0.5", "half"), 'line 4 .*: "half" is not a finite number'),
        (AS_R.replace(",", ";").replace("0.5", "0,5"), "mixes decimal points and commas"),
        ("0;1.200\n1;0", "could mark decimals or thousands"),
        (labelled(",seed,größer,2 years"), r'line 3 \("2 years"\) is not named as column 2 is, "größer"'),
        (labelled(",a,a,b", "aab"), '2 stages have the name "a"'),
        ("", "holds no matrix"),
    ],
)
def test_a_fault_in_a_file_is_named_with_its_place(text, message):
    Path("herb.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ipmfast.InputError, match=f"^herb.csv: .*{message}"):
        ipmfast.load("herb.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either the whole matrix A, or both"),
        ({"U": A}, "either the whole matrix A, or both"),
        ({"A": [1, 2]}, "a matrix is a list of rows"),
        ({"A": [[1, 2], [3]]}, "row 2 has 1"),
        ({"A": [A, -A]}, r"A\[1\]: row 1, column 1 is -0.2"),
        ({"A": [[10**400]]}, "not a finite number"),
        ({"A": "[0 NA; 1 0]"}, "row 1, column 2 has no value"),
        ({"A": np.ma.masked_equal(A, 3)}, "row 1, column 3 has no value"),
        ({"U": A, "F": np.eye(2)}, "F has 2 stages, and U has 3"),
        ({"U": [A, A], "F": [A]}, "U has 2 and F has 1"),
        ({"A": [pd.DataFrame(A, columns=list(names)) for names in ("abc", "acb")]}, r'A\[1\] has the stage "c" where'),
        ({"A": pd.DataFrame(A, columns=list("abc")), "stages": list("cba")}, "in another order"),
        ({"A": A, "stages": ["a", "b"]}, "3 stages, and 2 names"),
        ({"A": A, "start": [1, 2]}, "3 stages, and 2 values"),
        ({"A": A, "stages": STAGES, "observables": {"n": ["seeds"]}}, 'did you mean "seed"'),
        ({"A": A, "observables": {"n": ["seed"]}}, "the stages have no names"),
        ({"A": A, "year": "t % 2"}, "needs a list of matrices"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(ipmfast.InputError, match=message):
        ipmfast.matrix(**arguments)


def test_a_model_file_may_still_have_any_name():
    ipmfast.load("soay").save("sheep.txt")
    assert ipmfast.load("sheep.txt").name == "Soay sheep"


def test_a_split_gives_the_net_reproductive_rate():
    F = np.triu(A, 1)
    analysis = ipmfast.matrix(U=A - F, F=F).discretize().analyze()
    assert analysis.net_reproductive_rate == pytest.approx(leading(F @ np.linalg.inv(np.eye(3) - (A - F))))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("years", [3, 100])
def test_year_types_agree_with_the_twin(years, engine):
    matrices = np.random.default_rng(1).random((years, 11, 11)) / 5
    model = ipmfast.matrix(matrices, observables={"weighed": np.arange(11)})
    run = assert_agrees(model, forcing=model.parts["forcing"], engine=engine)
    assert len(np.unique(run["year"])) > min(years - 1, 30)


def test_a_markov_matrix_by_columns_gets_a_hint():
    with pytest.raises(ipmfast.InputError, match="the columns do; transpose it"):
        ipmfast.matrix([A, A], year="markov([[0.9, 0.5], [0.1, 0.5]])").discretize().simulate(5)


def test_three_indices_are_looked_up_within_a_step():
    parts = ipmfast.matrix(np.random.default_rng(2).random((2, 3, 3))).parts
    parts["parameters"]["power"] = 1
    parts["transitions"][0]["kernel"] = "A[year][x_next][x] ^ power"
    model = ipmfast.Model(**parts)
    forcing = {"year": "t % 2", "power": "uniform(1, 2)"}
    run = model.discretize().simulate(20, forcing, seed=1)
    counts = np.ones(3)
    for time in range(20):
        counts = np.array(parts["parameters"]["A"][time % 2]) ** run["power"][time, 0] @ counts
    assert run["stages"][-1, 0] == pytest.approx(counts, rel=1e-12)
    with pytest.raises(ipmfast.InputError, match=r"A has no entry \[2, "):
        model.discretize().simulate(20, forcing | {"year": "t % 3"})


def test_each_years_entries_have_sensitivities():
    table = ipmfast.matrix([A / 2, A]).with_parameters(year=1).discretize().analyze().sensitivity()
    slopes = table.sensitivity["growth_rate"]
    step = np.zeros((3, 3))
    step[2, 1] = 1e-6
    assert slopes["A[1, 2, 1]"] == pytest.approx((leading(A + step) - leading(A - step)) / 2e-6, rel=1e-6)
    assert slopes["A[0, 2, 1]"] == 0


def test_names_give_a_start_and_an_observable_and_outlast_saving_and_resuming():
    model = ipmfast.matrix([A, A / 2], stages=STAGES, start={"2 years": 10}, observables={"plants": STAGES[1:]})
    model.save("herb.toml")
    assert ipmfast.load("herb.toml").parts == model.parts
    system = pickle.loads(pickle.dumps(model)).discretize()
    whole = system.simulate(20, seed=1, state_every=1)
    assert whole["stages"][0, 0].tolist() == [0, 10, 0]
    assert whole["plants"] == pytest.approx(whole["stages"][:, :, 1:].sum(axis=2))
    system.simulate(10, seed=1, output="run.h5")
    assert np.array_equal(ipmfast.resume("run.h5", steps=20)["plants"], whole["plants"])
    for start in ({"größer": 2, "seed": 1}, pd.Series({"größer": 2, "seed": 1}), [1, 0, 2]):
        assert system.simulate(1, start=start)["stages"][0, 0].tolist() == [1, 0, 2]
        assert ipmfast.matrix(A, stages=STAGES, start=start).discretize().simulate(1).total[0, 0] == 3


def test_a_start_in_a_table_goes_by_the_names_of_its_rows():
    system = ipmfast.matrix(A, stages=STAGES).discretize()
    Path("start.csv").write_text("stage,count\ngrößer,2\nseed,1\n", encoding="utf-8")
    assert system.simulate(1, start="start.csv:count")["stages"][0, 0].tolist() == [1, 0, 2]
    Path("start.csv").write_text("stage,stages\ngrößer,2\nseeds,1\n2 years,0\n", encoding="utf-8")
    with pytest.raises(ipmfast.InputError, match='did you mean "seed"'):
        system.simulate(1, start="start.csv")


def test_the_stored_file_with_names_years_and_curves_gives_its_results():
    model = ipmfast.load(Path(__file__).parent / "formats" / "model-1-stages.toml")
    run = model.discretize().simulate(2)
    assert run["plants"].ravel() == pytest.approx([4, 0.1 * 50 + 0.8 * 4, 0.025 * 41 + 0.4 * 8.2])


def test_a_survival_just_above_one_is_taken_for_rounding():
    def with_survival(most):
        return ipmfast.Model(
            states={"n": {"classes": ["young", "old"], "initial": 1}},
            transitions=[
                {"from": "n", "to": "n", "kind": "survival", "rate": [most, 0.5], "size": "x_next == 1"},
                {"from": "n", "to": "n", "kind": "reproduction", "rate": {"old": 0.5}, "size": "x_next == 0"},
            ],
        )

    rounded = ipmfast.matrix(U=[[0.3334, 0], [0.6667, 0.5]], F=[[0, 1], [0, 0]])
    for model in (rounded, with_survival(1.0001)):
        assert not model.discretize().check().problems
        assert model.discretize().simulate(5).finished
    with pytest.raises(ipmfast.InputError, match=r'is 1.02 at x = 0 \("young"\)'):
        with_survival(1.02).discretize()
    with pytest.warns(ipmfast.ModelWarning, match=r'sums to 1.02 at x = 0 \("young"\)'):
        ipmfast.matrix(U=[[0.35, 0], [0.67, 0.5]], F=[[0, 1], [0, 0]], stages=["young", "old"]).discretize().analyze()


def test_the_command_line_takes_files_as_types_of_year(capsys):
    Path("a.csv").write_text(AS_R, encoding="utf-8")
    np.savetxt("b.csv", A / 2)
    status, printed, _ = command(capsys, "analyze", "a.csv", "--json")
    assert status == 0
    assert json.loads(printed)["growth_rate"] == pytest.approx(leading(A))
    for start in ("[0,4,0]", "2 years=4"):
        options = ["--steps", 2, "--force", "year=t%2", "--observable", "young=seed,2 years", "--start", start]
        assert command(capsys, "run", "a.csv", "b.csv", *options, "-o", "run.h5", "--overwrite")[0] == 0
        assert ipmfast.open("run.h5")["young"][-1, 0] == pytest.approx((A / 2 @ A @ [0, 4, 0])[:2].sum())
    status, _, error = command(capsys, "analyze", "soay", "a.csv")
    assert status == 2
    assert "can only follow a matrix" in error


def test_an_entry_is_set_by_the_name_that_the_reports_give_it():
    model = ipmfast.matrix(A)
    changed = A.copy()
    changed[2, 1] = 0.1
    changed[0, 2] = 4
    np.testing.assert_array_equal(model.with_parameters(**{"A[2, 1]": 0.1, "A[0,2]": 4}).parameters["A"], changed)
    np.testing.assert_array_equal(model.parameters["A"], A)
    for label in ("A[3, 1]", "A[1]"):
        with pytest.raises(ipmfast.InputError, match=r"they run from A\[0, 0\] to A\[2, 2\]"):
            model.with_parameters(**{label: 0.1})


def test_draws_of_a_matrix_are_swept_as_the_refusals_say():
    system = unsplit().discretize()
    for table, keywords in [({"A[2, 1]": [0.1]}, {}), ({"A": [0.1]}, {}), (None, {"A": [A, A]})]:
        with pytest.raises(ipmfast.InputError, match="one for each draw"):
            system.sweep(table, **keywords)
    with pytest.warns(ipmfast.ModelWarning, match="its list keeps the model's values"):
        system.sweep({"scale": [1], "A[2, 1]": [0.1]}, ignore="*")

    draws = A * np.random.default_rng(1).uniform(0.5, 1, (70, 3, 3))
    sweep = ipmfast.matrix(draws).discretize().sweep(year=np.arange(70))
    np.testing.assert_allclose(sweep.growth_rate, [leading(draw) for draw in draws], rtol=1e-9)


def test_years_in_another_form_are_told_the_right_one():
    for years in ({2001: A, 2002: A}, (A for _ in range(2))):
        with pytest.raises(ipmfast.InputError, match="several years as a list"):
            ipmfast.matrix(years)
    with pytest.raises(ipmfast.InputError, match="the year must come first"):
        ipmfast.matrix(np.dstack([A, A]))
