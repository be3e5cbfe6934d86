"""Series as stations and climate services publish them: codes, times, units, workbooks, pandas and xarray."""

import datetime
import random
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import ipmfast
from ipmfast import InputError, ModelWarning
from ipmfast.cli import main
from ipmfast.columns import sheet
from ipmfast.columns.reference import Reference, as_reference
from ipmfast.forcing.signals import read_sources

RAIN = [1.25, 0.8, 1.1]


def write(text, name="f.csv"):
    Path(name).write_text(text, encoding="utf-8")


def values_of(signal):
    return read_sources({"u": signal}).sources["u"].tolist()


def series(text, column="rain"):
    write(text)
    return values_of(f"f.csv:{column}")


def yearly(values, first=2001):
    return "year,rain\n" + "".join(f"{first + i},{value}\n" for i, value in enumerate(values))


def timed(header, times):
    return f"{header},rain\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times.split("|")))


@pytest.mark.parametrize(
    "code", ["-99.9", "-9999", "-999", "-99.99", "999.9", "9999", "1e20", "9.96921e36", "-9999.000", "-32768"]
)
def test_codes_are_refused_unless_said_to_be_real(code):
    text = yearly([1.25, code, -1.1, code])
    with pytest.raises(InputError, match=r"line 3 has no value .*\(2 of 4 rows\).*:real="):
        series(text)
    assert series(text, f"rain:real={code}") == [1.25, float(code), -1.1, float(code)]


@pytest.mark.parametrize("values", [[1010, 999.9, 1011], [-150, -99.9, 150], [640, 999, 720], [97, 99.9, 98], [999]])
def test_codes_among_their_like_are_values(values):
    assert series(yearly(values)) == values


@pytest.mark.parametrize(
    "text",
    [
        yearly([0, -99, 1200]),
        yearly([-9999, -9999]),
        "Missing: -1\n" + yearly([-2, -1, 3]),
        "# 888 = no data\n" + yearly([800, 888, 900]),
    ],
)
def test_codes_that_are_declared_or_alone_negative(text):
    with pytest.raises(InputError, match="code for a missing value"):
        series(text)


@pytest.mark.parametrize(
    "text",
    [
        "year,rain\n2001,1.25\n2002,0.8\n2003,1.1\n#2004,9.9\n",
        "year,rain\n#2000,9.9\n2001,1.25\n2002,0.8\n2003,1.1\n",
        "plot,rain\n#1,1.25\n#2,0.8\nB,1.1\n",
        "year,rain\n,furlongs\n2001,1.25\n2002,0.8\n2003,1.1\n",
        "rain\n(mm)\n1.25\n0.8\n1.1\n",
        "year rain\n---- ----\n2001 1.25\n2002 0.8\n2003 1.1\n",
        "Ely\n yyyy mm tmax rain\n   degC mm\n 2020 9 --- 1.25\n 2020 10 4* 0.8# Provisional\n 2020 11 3 1.1*\n",
        "Rain, Ely\n# year, rain\n2001, 1.25\n2002, 0.8\n2003, 1.1\n",
        "     rain  snow\n2001  1.25  3\n2002  0.8  4\n2003  1.1  5\n",
        "count,rain\n1520,1.25\n1610,0.8\n1935,1.1\n",
    ],
)
def test_layouts(text):
    assert series(text) == RAIN


@pytest.mark.parametrize(
    "text, message",
    [
        ("rain\ntrace\n1\n2\n", 'line 2: "trace"'),
        ("site,rain\na,trace\nb,1\n", 'line 2: "trace"'),
        ("year,rain\n,NA\n2001,1\n2002,1\n", "line 2 has no value"),
        ("Rain,Oxford\nyear,amount\n2001,1\n2002,1\n", 'line 2: "year"'),
        ("Rain, Ely\n# plot, rain\n7, 1\n3, 1\n", "line 1 and line 2 could each be the header"),
        ("site rain note\nA 4 x\nPlot 1 5 dry\nB 4 x\nC 4 x\n", "line 3 has 4 cells"),
        ("year,rain\n2001,1\n#2002,2\n2003,3\n2004,4\n", "line 4: the year jumps"),
    ],
)
def test_what_only_looks_like_units_or_a_remark(text, message):
    with pytest.raises(InputError, match=message):
        series(text)


@pytest.mark.parametrize(
    "header, times",
    [
        ("YYYY", "2001|2002|2003|2004|2005"),
        ("winter", "2001/02|2002/03|2003/04|2004/05|2005/06"),
        ("valid_time", "2001-01-01|2002-01-01|2003-01-01|2004-01-01|2005-01-01"),
        ("year", "2001.5|2002.5|2003.5|2004.5|2005.5"),
        ("year", "2001.79|2001.88|2001.96|2002.04|2002.13"),
        ("year", "2001.10|2001.11|2001.12|2002.01|2002.02"),
        ("when", "200110|200111|200112|200201|200202"),
        ("when", "2001Q1|2001Q2|2001Q3|2001Q4|2002Q1|2002Q2|2002Q3|2002Q4"),
        ("site,seen", "a,30.1.01|a,31.1.01|a,1.2.01|a,2.2.01|a,3.2.01"),
        ("month", "Oct-99|Nov-99|Dec-99|Jan-00|Feb-00"),
        ("Datum", "1. Januar 2001|1. Februar 2001|1. März 2001|1. April 2001|1. Mai 2001"),
        ("date", "1/1/2001 10:00 PM|1/1/2001 11:00 PM|1/2/2001 12:00 AM|1/2/2001 1:00 AM|1/2/2001 2:00 AM"),
        ("YEAR,MO,DY", "2001,1,30|2001,1,31|2001,2,1|2001,2,2|2001,2,3"),
        ("year,month", "2001,4|2001,5|2001,6|2001,7|2002,4"),
        ("YEAR,DOY", "2001,362|2001,363|2001,364|2001,365|2002,1"),
        ("SEAS,YR", "SON,1950|DJF,1951|MAM,1951|JJA,1951|SON,1951|DJF,1952|MAM,1952|JJA,1952|SON,1952"),
        ("date,hour", "2001-01-01,0|2001-01-01,12|2001-01-02,0|2001-01-02,12|2001-01-03,0"),
    ],
)
def test_a_row_taken_from_any_clock_leaves_a_gap(header, times):
    rows = times.split("|")
    assert series(timed(header, times)) == list(range(len(rows)))
    broken = timed(header, "|".join(rows[:2] + rows[3:]))
    with pytest.raises(InputError, match="line 4: the .* jumps"):
        series(broken)
    assert series(broken, "rain:time=none")


@pytest.mark.parametrize(
    "header, times",
    [
        ("year,site", "2001,A|2001,B|2002,A|2002,B"),
        ("year,site", "2001,A|2002,A|2001,B|2002,B"),
        ("year", "2001|2002|2003|2003"),
        ("year,month", "2001,1|2001,1|2001,2|2001,2"),
    ],
)
def test_repeats_get_a_warning(header, times):
    with pytest.warns(ModelWarning, match="repeats .* no month or day explains it"):
        assert series(timed(header, times)) == [0, 1, 2, 3]


def test_years_that_differ_get_a_warning():
    write(yearly(RAIN, 1990), "a.csv")
    later = pd.Series(RAIN, index=pd.period_range("1992", periods=3, freq="Y"))
    with pytest.warns(ModelWarning, match="1990 to 1992.*1992 to 1994.*row by row"):
        read_sources({"u": "a.csv:rain", "v": later})
    write(yearly([*RAIN, 1], 1990), "b.csv")
    read_sources({"u": "a.csv:rain", "v": "b.csv:rain"})
    with pytest.warns(ModelWarning, match="row by row"):
        read_sources({"u": "a.csv:rain", "v": "b.csv:rain"}, "cycle")


def test_the_command_line_says_what_it_read(capsys):
    write(yearly([1, 999, 2]))
    assert (
        main(["run", "thistle", "--mesh", "30", "--steps", "3", "--force", "u=f.csv:rain:real=999", "-o", "run.h5"])
        == 0
    )
    assert "u = f.csv:rain (3 values, 2001 to 2003)" in capsys.readouterr().out
    write(yearly([1, 999, 2, 1]))
    assert main(["resume", "run.h5", "--steps", "4", "--force", "u=f.csv:rain:real=999"]) == 0
    assert "u = f.csv:rain (4 values, 2001 to 2004)" in capsys.readouterr().out


def test_references():
    assert as_reference(r"C:\data\rain.csv") == Reference(r"C:\data\rain.csv")
    assert as_reference(r"C:\a.csv:rain:real=-9:real=9") == Reference(r"C:\a.csv", "rain", (9, -9))
    assert as_reference("2 * 1.e5") is None
    with pytest.raises(InputError, match="name the column too, as in book.xlsx:u"):
        values_of("book.xlsx")


@pytest.mark.parametrize(
    "text, start, message",
    [
        ("size,count\n1.6,1\n2.5,20\n3.7,3\n", "f.csv", 'holds counts, and a start needs a density.*"density"'),
        ("size,density\n1.6,1\n2.5,20\n3.7,NA\n", "f.csv", r'line 4 has no value for "density" \(NA\)'),
        ("size,density\n1.6,1\n2.5,20\n,3\n", "f.csv", 'line 4 has no value for "size"'),
        ("size,density\n1.6,1\n2.5,9999\n3.7,3\n", "f.csv", "line 3 has no value"),
        ("size,density\n1.6,1\n3.7,3\n", {"sheep": "f.csv"}, "as in sheep=f.csv:density"),
    ],
)
def test_faults_of_starts(text, start, message):
    write(text)
    with pytest.raises(InputError, match=message):
        ipmfast.load("soay").discretize().simulate(1, start=start)


def test_workbooks(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rain"])
    data = book.create_sheet("Data")
    for row in [["Station 4"], [], ["date", "Rain"], [None, "mm"]]:
        data.append(row)
    for year, value in enumerate([1.234, 980, 1.1], 2001):
        data.append([datetime.date(year, 4, 1), value])
    book.save("b.xlsx")
    assert values_of("b.xlsx:rain") == [1.234, 980, 1.1]

    book.copy_worksheet(data)["B6"] = None
    book.save("b.xlsx")
    assert values_of("b.xlsx:rain:sheet=data") == [1.234, 980, 1.1]
    write("not a workbook", "bad.xlsx")
    for signal, message in [
        ("b.xlsx:rain", "adding :sheet=Data"),
        ("b.xlsx:rain:sheet=Data Copy", "line 6 has no value"),
        ("bad.xlsx:rain", "cannot be opened"),
    ]:
        with pytest.raises(InputError, match=message):
            values_of(signal)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl.*save the sheet as CSV"):
        values_of("b.xlsx:rain")


def dates_of(years):
    return pd.to_datetime([f"{year}-06-01" for year in years])


@pytest.mark.parametrize(
    "make",
    [
        lambda years, values: pd.Series(values, index=years),
        lambda years, values: pd.Series(values, index=dates_of(years).tz_localize("UTC"), dtype="Float64"),
        lambda years, values: pd.Series(values, index=dates_of(years).to_period("M")),
        lambda years, values: pd.DataFrame({"year": years, "rain": values}),
        lambda years, values: pd.DataFrame({"site": "a", "yr": years, "rain": values}).set_index(["site", "yr"]),
        lambda years, values: xr.DataArray(values, {"time": dates_of(years)}),
        lambda years, values: xr.DataArray([values], {"member": [0], "time": dates_of(years)}),
        lambda years, values: xr.Dataset({"rain": ("year", values)}, {"year": years}),
    ],
)
def test_objects_get_the_checks_of_files(make):
    read = read_sources({"u": make([2001, 2002, 2003], RAIN)})
    assert read.sources["u"].ravel().tolist() == RAIN
    assert "3 values, 2001" in read.descriptions["u"]
    with pytest.raises(InputError, match="position 2: the .* jumps from 2002"):
        values_of(make([2001, 2002, 2007], RAIN))
    with pytest.warns(ModelWarning, match="repeats 2002"):
        values_of(make([2001, 2002, 2002], RAIN))
    for missing in (np.nan, -9999):
        with pytest.raises(InputError, match="position 1 has"):
            values_of(make([2001, 2002, 2003], [1, missing, 2]))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2001-03-24 22:00", periods=6, freq="h", tz="Europe/London"),
        pd.period_range("2001-01-01", periods=6, freq="W"),
        pd.period_range("2001-01-01", periods=8, freq="Q"),
    ],
)
def test_summer_time_is_no_gap_and_a_missing_period_is(index):
    whole = pd.Series(1.0, index=index)
    assert len(values_of(whole)) == len(index)
    with pytest.raises(InputError, match="position 2: the index jumps"):
        values_of(whole.drop(index[2]))


def test_objects_without_times():
    assert values_of(pd.Series(RAIN)) == values_of(xr.DataArray(RAIN)) == RAIN
    assert values_of(pd.Series([1, -9999]).to_numpy()) == [1, -9999]
    with pytest.warns(ModelWarning, match="rows may be missing"):
        values_of(pd.Series([1, 2, None, 3]).dropna())
    with pytest.raises(InputError, match="code for a missing value"):
        values_of(xr.DataArray([-2, -1, 3], attrs={"missing_value": -1}))


def outcome():
    try:
        read = read_sources({"u": "f.csv:rain"})
    except InputError as error:
        return str(error)
    return read.sources["u"].tolist(), read.descriptions["u"]


@pytest.mark.parametrize("seed", range(60))
def test_any_way_of_saving_gives_the_values_or_the_faulty_line(seed, monkeypatch):
    """Long files are also read row by row, which is the twin of reading in bulk."""
    pick = random.Random(seed)
    delimiter, mark = pick.choice(
        [(",", "."), (",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]
    )
    spelling = pick.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%dT%H:%M:%SZ"])
    days = [datetime.date(1999, 12, 20) + datetime.timedelta(i) for i in range(pick.choice([40, 1100, 1100]))]
    values = [round(pick.uniform(-5, 50), 2) for _ in days]
    quote = pick.choice(["", '"'])
    rows = [
        [quote + day.strftime(spelling) + quote, "é", str(value).replace(".", mark)]
        for day, value in zip(days, values, strict=True)
    ]
    title = pick.choice([[], ["Station 4, daily", ""]])
    fault = pick.choice([None, None, None, "gap", "NA", "nan", "-9999", "wet"])
    row = len(rows) - 20
    if fault == "gap":
        del rows[row]
    elif fault:
        rows[row][-1] = fault
    header = [pick.choice(["date", "valid_time", "when"]), "site", "rain"]
    text = pick.choice(["\n", "\r\n", "\r"]).join([*title, *map(delimiter.join, [header, *rows]), ""])
    Path("f.csv").write_bytes(text.encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))

    result = outcome()
    if fault:
        assert f"line {len(title) + row + 2}" in result
    else:
        assert result[0] == values
    monkeypatch.setattr(sheet, "read_in_bulk", lambda *arguments: None)
    assert outcome() == result


def test_a_regular_long_file_is_read_in_bulk(monkeypatch):
    monkeypatch.delattr(sheet, "read_by_rows")
    assert series(yearly(RAIN * 400)) == RAIN * 400


def test_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr("ipmfast.columns.layout._MOST_LINES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 rows"):
        series(yearly(RAIN * 500))
