"""Tables of parameter draws: reading them, their intervals, and `ipmfast sweep`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command, variant

import ipmfast

SOAY = ipmfast.load("soay").discretize(50)
DRAWS = {"survival_intercept": [-9.65, -9.4, -9.9, -9.5], "growth_sd": [0.08, 0.09, 0.075, 0.085]}
RATES = SOAY.sweep(**DRAWS).growth_rate


def written(text, name="draws.csv", encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)
    return name


def workbook():
    pd.DataFrame(DRAWS).to_excel("draws.xlsx", index=False)
    return Path("draws.xlsx")


TABLES = {
    "a dict": lambda: DRAWS,
    "a DataFrame": lambda: pd.DataFrame(DRAWS, index=[7, 3, 5, 1]),
    "rows": lambda: pd.DataFrame(DRAWS).to_dict("records"),
    "fields": lambda: pd.DataFrame(DRAWS).to_records(index=False),
    "chains": lambda: xr.Dataset({key: (("chain", "draw"), np.reshape(cells, (2, 2))) for key, cells in DRAWS.items()}),
    "pandas' CSV": lambda: written(pd.DataFrame(DRAWS).to_csv()),
    "read back": lambda: pd.read_csv(written(pd.DataFrame(DRAWS).to_csv())),
    "write.csv2": lambda: written(pd.DataFrame(DRAWS).to_csv(sep=";", decimal=",", quoting=2), encoding="utf-16"),
    "write.table": lambda: written(pd.DataFrame(DRAWS, index=[1, 2, 3, 4]).to_csv(sep=" ", index_label=False)),
    "Stan's comments": lambda: written("# model = sheep\n" + pd.DataFrame(DRAWS).to_csv(index=False) + "# Elapsed\n"),
    "a workbook": workbook,
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_table_gives_the_same_rows(form):
    assert SOAY.sweep(TABLES[form]()).growth_rate.tolist() == RATES.tolist()


def test_names_that_differ_only_in_case_stay_apart():
    def edit(parts):
        parts["parameters"] |= {"s": 0, "S": 0}
        parts["rates"]["survival"] = "logistic(survival_intercept + s + 2 * S + survival_slope * x)"

    sweep = variant("soay", edit).discretize(50).sweep(written("S,s\n0.1,0.05\n"), growth_sd=0.09)
    assert sweep.growth_rate == pytest.approx(RATES[1:2], rel=1e-12)


@pytest.mark.parametrize(
    "table, words",
    [
        ("survival_intercept,growth_sdd\n-9,0.1\n", 'column "growth_sdd"; did you mean "growth_sd"'),
        ("survival_intercpt\n-9\n", 'did you mean "survival_intercept"'),
        ("survival_intercept,growth_sd\n-9,0.1\n-9,\n-9,0.1\n", 'line 3 has no value for "growth_sd"'),
        ("survival_intercept,growth_sd\n-9,0.1\n-9,NA\n", 'line 3 has no value for "growth_sd"'),
        ("survival_intercept,growth_sd\n-9,0.1\n-9\n", 'line 3 has no value for "growth_sd"'),
        ("growth_sd\n0.1\n# a note\n-0.1\n", "in line 4 of draws.csv, where growth_sd = -0.1, .* must be above 0"),
        ("growth_sd,growth_sd\n0.1,0.1\n", "more than one column"),
        ("growth_sd,survival_slope\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ({"growth_sd": [0.1, np.nan, np.nan]}, r"row 1 \(counting from 0\) has no value .* 1 other row"),
        ({"growth_sd": [0.1, "wide"]}, 'row 1 .* has "wide"'),
        ({"growth_sd": np.ma.masked_equal([0.1, 9], 9)}, "row 1 .* has no value"),
        (pd.DataFrame({"growth_sd": pd.array([0.1, None], dtype="Float64")}), "row 1 .* has no value"),
        ([{"growth_sd": 0.1, "growth_slope": 0.5}, {"growth_sd": 0.1}], 'row 1 .* has no value for "growth_slope"'),
        ({"growth_sd": [0.1, 0.1], "growth_slope": [0.5]}, 'row 1 .* has no value for "growth_slope"'),
        ({"growth_sd": [0.1] * 99 + [-1]}, r"in row 99 of the table \(counting from 0\), where growth_sd = -1"),
        ({"growth_sd": []}, "no rows"),
        (np.ones((3, 2)), "give a CSV file, a DataFrame"),
    ],
)
def test_a_bad_table_gets_one_message_with_the_place(table, words):
    with pytest.raises(ipmfast.InputError, match=words):
        SOAY.sweep(written(table) if isinstance(table, str) else table)


def test_other_columns_can_be_ignored():
    table = DRAWS | {"lp__": [None] * 4, ".chain": list("abcd")}
    for ignore in (True, "*", ["lp__", ".*"]):
        assert SOAY.sweep(table, ignore=ignore).growth_rate.tolist() == RATES.tolist()
    assert list(SOAY.sweep(table, ignore=["*", "growth_sd"]).parameters) == ["survival_intercept"]
    with pytest.warns(ipmfast.ModelWarning, match='"Growth_Slope" is ignored, and the parameter "growth_slope" keeps'):
        SOAY.sweep(table | {"Growth_Slope": [0.5] * 4}, ignore="*")
    with pytest.raises(ipmfast.InputError, match='".chain"'):
        SOAY.sweep(table, ignore="lp__")


def test_an_interval_is_of_the_rows_that_have_a_value_and_says_so():
    drawn = np.linspace(1, 11, 101)
    sweep = ipmfast.lure([[0.5]], [1], [1], "beverton_holt(u, 4.02)", forcing="output").discretize().sweep({"u": drawn})
    totals = (drawn**2 / 0.5 - 4.02)[drawn**2 / 4.02 > 0.5]
    assert sweep.interval("u", 0.9) == pytest.approx((1.5, 10.5))
    with pytest.warns(ipmfast.ModelWarning, match="total does not exist in 5 of 101 rows, first in row 0"):
        assert sweep.interval("total") == pytest.approx(np.quantile(totals, [0.025, 0.975]))
    assert list(sweep.to_pandas()) == [
        "u",
        "growth_rate",
        "net_reproductive_rate",
        "generation_time",
        "total",
        "jacobian_radius",
    ]
    with pytest.raises(ipmfast.InputError, match="does not exist in any row"):
        SOAY.sweep(DRAWS).interval("total")
    with pytest.raises(ipmfast.InputError, match="such as 0.95"):
        sweep.interval("growth_rate", 95)


def test_the_command_writes_every_digit_and_loses_nothing(capsys):
    table = written(pd.DataFrame(DRAWS | {"lp__": 0}).to_csv())
    status, out, _ = command(capsys, "sweep", "soay", table, "--mesh", 50, "--ignore", "lp__", "-o", "out.csv")
    results = pd.read_csv("out.csv", dtype=str).map(float)
    assert status == 0 and results.equals(SOAY.sweep(DRAWS).to_pandas())
    assert f"{np.quantile(RATES, 0.025):.6g} to {np.quantile(RATES, 0.975):.6g}" in out

    before = Path("out.csv").read_bytes()
    for more in ([], ["--overwrite"]):  # the file exists; and then, a column is unknown
        assert command(capsys, "sweep", "soay", table, "-o", "out.csv", *more)[0] == 2
    assert Path("out.csv").read_bytes() == before
    _, out, _ = command(capsys, "sweep", "soay", table, "--ignore", "*", "--quantity", "total")
    assert out.splitlines()[:2] == ["survival_intercept,growth_sd,total", "-9.65,0.08,"]


def test_p_and_f_make_the_kernel_whose_eigenvalue_is_the_growth_rate():
    for system in (SOAY, ipmfast.thistle().discretize(50), ipmfast.veratrum().discretize(50)):
        analysis = system.analyze()
        np.testing.assert_allclose(system.K, system.A + (analysis.g_zero or 0) * np.outer(system.b, system.c))
        next_generation = system.F @ np.linalg.inv(np.eye(len(system.P)) - system.P)
        radii = [np.abs(np.linalg.eigvals(matrix)).max() for matrix in (system.K, next_generation)]
        assert radii == pytest.approx([analysis.growth_rate, analysis.net_reproductive_rate], rel=1e-9)
    with pytest.raises(ipmfast.InputError, match="no F or K"):
        ipmfast.load("thistle-power").discretize().K  # noqa: B018
