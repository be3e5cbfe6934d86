"""Forcing series, starting states and models, as people save them."""

from pathlib import Path

import numpy as np
import pytest
from helpers import quiet
from hypothesis import given
from hypothesis import strategies as st

import ipmfast
from ipmfast import InputError
from ipmfast.forcing.signals import read_sources

RAIN = [1.5, 0.25, 1200.0]


def series(content, column="rain", encoding="utf-8"):
    Path("f.csv").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return read_sources({"u": f"f.csv:{column}"})[0]["u"].tolist()


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Niederschläge, by year\n\n", "Niederschläge\n", "# station 4; 1990\n"]),
    st.sampled_from(["Niederschläge", " NIEDERSCHLÄGE ", '"Niederschläge"']),
    st.sampled_from(
        [
            [],
            ["year", "2001", "2002", "2003"],
            ['""', '"1"', '"2"', '"3"'],
            [None, '"a"', '"b"', '"c"'],
            ["date", "1.2.2001", "1.3.2001", "1.4.2001"],
        ]
    ),
    st.booleans(),
)
def test_every_way_of_saving_gives_the_clean_result(
    tmp_path_factory, encoding, marks, ending, title, header, beside, gaps
):
    cells = [header, *(f"{value:g}".replace(".", marks[1]) for value in RAIN)]
    lines = [cell if not beside or beside[i] is None else beside[i] + marks[0] + cell for i, cell in enumerate(cells)]
    if gaps:
        lines.insert(3 if beside and beside[0] not in (None, '""') else 4, marks[0] * bool(beside))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.getbasetemp())
        assert series((title + "\n".join(lines) + "\n").replace("\n", ending), "niederschläge", encoding) == RAIN


@pytest.mark.parametrize(
    "content",
    [
        'year,rain\n1,"1,5"\n2,"0,25"\n3,1200\n',
        'year,rain\n1,1.5\n2,0.25\n3,"1,200"\n',
        "year;rain\n1;1,5\n2;0,25\n3;1.200\n",
        "year;rain\n1;1,5\n2;2,5E-01\n3;1 200\n",
        'sep=;\n"year";"rain";\n1;1,5;\n2;,25;\n3;1200;\n;;\n',
        '"year" "rain"\n"1" 7 1.5\n"2" 8 0.25\n"3" 9 1200\n',
        "rain\n\n1.5\n\n0.25\n\n1200\n\n",
        '"rain"\n"2001" 1.5\n"2002" 0.25\n"2003" 1200\n',
        "# rain\n1.5e+00\n2.5e-01\n1.2e+03\n",
    ],
)
def test_particular_forms(content):
    assert series(content) == RAIN


@pytest.mark.parametrize("mark", [" ", ","])
def test_row_names_are_not_glued_to_whole_numbers(mark):
    assert series(f'"rain"\n"2001"{mark}850\n"2002"{mark}920\n') == [850, 920]


def test_other_alphabets_and_colons_in_names():
    assert series("год;осадки\n1;1,5\n", "осадки", "cp1251") == [1.5]
    assert series("t,rain:mm\n1,2\n", "rain:mm") == [2]


@pytest.mark.parametrize(
    "content, message",
    [
        ("year,rain\n1,1.5\n2,NA\n3,1\n", r"line 3 has no value for .rain. \(NA\)"),
        ("title\n\nyear,rain\n1,1.5\n2,\n3,1\n", "line 5 has no value"),
        ("year,rain\n1,1.5\n2\n3,1\n", "line 3 has no value"),
        ("rain\n1\n2\n\n3\n", "line 4 is empty"),
        ('rain\n1\n""\n2\n3\n', "line 3"),
        ("year,rain\n2001,1\n2002,1\n2004,1\n2005,1\n", "line 4: the year jumps from 2002 to 2004"),
        ("year,rain\n1,1.5\n2,wet\n", 'line 3: "wet"'),
        ("year,rain\n1,1e999\n", "not a finite number"),
        ("year,rain\n2001,1,5\n2002,0,25\n", "line 2 has 3 cells"),
        ("rain\n1,5\n2,25\n3,1\n", "a row name and a value, or a number with a decimal comma"),
        ("year;rain\n1;1.200\n2;1.350\n", "could mark decimals or thousands"),
        ('year,rain\n1,"1,200"\n2,"1,350"\n', "could mark decimals or thousands"),
        ("year;rain\n1;1.5\n2;1,5\n", "mixes decimal points and commas"),
        ("year,rainfall\n1,2\n", 'did you mean "rainfall"'),
        ("rain,Rain\n1,2\n", "more than one column"),
        ("1\n2\n3\n", "no header"),
        ("year,rain\n1,1\n2,2\nTotal,3\n", 'line 4 is a row of "total"'),
        ("rain\n1.1\n#N/A\n1.3\n", "line 3 has no value"),
        ("rain\n\n1.1\n1.2\n1.3\n", "line 2 is empty"),
        ('rain\n1.1\n""\n1.2\n""\n1.4\n', "line 3 is empty"),
        ("rain\n1 850\n3 920\n", "a row name and a value, or a number with a space"),
        ("year,rain\n2001,1.1,5\n2002,1.2,6\n", "line 2 has 3 cells"),
        ("year rain temp\n2001 1 5\n2002     6\n2003 1 7\n", "line 3 has 2 cells"),
        ('year,rain,note\n1,1,"dry\n2,1,\n3,1,"wet\n4,1,\n', "line 2 opens a quote"),
        ("date,rain\n2001-06-01,1\n2002-06-01,1\n2005-06-01,1\n2006-06-01,1\n", "line 4: the date jumps"),
        ("Jahr,rain\n2006.0,1\n2005.0,1\n2002.0,1\n2001.0,1\n", "line 4: the jahr jumps"),
        ("year,rain\n2001,1\n2002,2\n2003,3\nMean,2\nSD,1\n", 'line 5 is a row of "mean"'),
        ("year,rain\n2001,1\n2002,2\n2003,3\n,6\n", 'line 5 has "" for its year'),
        ("year,rain\nTotal,6\n2001,1\n2002,2\n2003,3\n", 'line 2 is a row of "total"'),
        ("site,rain\na,1\nb,2\nTotal rainfall,3\n", 'line 4 is a row of "total rainfall"'),
        ("year,rain\n2001,1\n2002,1\n2005,1\n2009,1\n2011,1\n", "line 4: the year jumps"),
        ("water_year,rain\n2001,1\n2002*,1\n2005,1\n", "line 4: the water_year jumps"),
        (",rain\n2002,1\n2003,1\n2007,1\n", "line 4: the row name jumps"),
        ("Datum;rain\n02.01.2001;1\n03.01.2001;1\n09.01.2001;1\n", "line 4: the datum jumps"),
        ("date,rain\n01/02/2001,1\n01/03/2001,1\n01/06/2001,1\n", "line 4: the date jumps"),
        ("date,rain\n2001-02,1\n2001-03,1\n2001-07,1\n", "line 4: the date jumps"),
        ("year,month,rain\n2001,1,1\n2001,2,1\n2001,4,1\n", "line 4: the year jumps from 2001-2 to 2001-4"),
        ("year,season,rain\n2001,a,1\n2001,b,1\n2002,a,1\n2002,b,1\n2004,a,1\n", "line 6: the year jumps"),
        ("year;rain\n2001;1,200\n2002;980\n", "could mark decimals or thousands"),
        ("year,rain\n2001,1\x00\n2002,2\n", "line 2 holds a zero byte"),
        ("year,annual rain\n1,2\n", "annual rain"),
        ("rain\n", "no values"),
        ("", "is empty"),
        (b"PK\x03\x04rest", "is a workbook"),
    ],
)
def test_faults_name_their_cause(content, message):
    with pytest.raises(InputError, match=f"forcing of u: f.csv: .*{message}"):
        series(content)


@pytest.mark.parametrize(
    "header, times",
    [
        ("date", "20010130 20010131 20010201 20010202"),
        ("date", "200111 200112 200201 200202"),
        ("date", "2001-01-01 2001-01-15 2001-02-01 2001-02-15"),
        ("date", "2001-06-03 2002-05-28 2003-06-11 2004-06-01"),
        ("date", "12/30/2001 12/31/2001 01/01/2002 01/02/2002"),
        ("year", "1998/99 1999/00 2000/01 2001/02"),
        ("time", "0 0.5 1.0 1.5"),
        ("T", "11 12 13 15"),
        ("year,T", "2001,1 2002,2 2003,3 2004,5"),
        ("year,stat", "2001,wet 2002,dry 2003,wet 2004,average"),
        ("stat", "mean mean mean mean"),
        ("seeds per year", "3 4 9 20"),
        ("year,month", "2001,6 2001,7 2002,6 2002,7"),
        ("year,month,day", "2001,Feb,27 2001,Feb,28 2001,Mar,1 2001,Mar,2"),
        ("year,season", "2001,a 2001,b 2002,a 2002,b"),
    ],
)
def test_whole_series_are_not_taken_for_broken_ones(header, times):
    assert series(f"{header},rain\n" + "".join(f"{t},{i}\n" for i, t in enumerate(times.split()))) == [0, 1, 2, 3]


@pytest.mark.parametrize("times", ["03/01/2001 02/01/2001 01/01/2001", "2001 2003 2002", "2001 2001 2002"])
def test_rows_out_of_order_get_a_warning(times):
    with pytest.warns(ipmfast.ModelWarning, match="from the top down"):
        assert series("date,rain\n" + "".join(f"{t},{i}\n" for i, t in enumerate(times.split()))) == [0, 1, 2]


def test_a_number_names_a_column_only_in_the_header():
    assert series("site,2001,2002\na,1,2\nb,2001,4\n", "2001") == [1, 2001]
    with pytest.raises(InputError, match='unknown column "2"; choose from rain, site, year'):
        series("year,site,rain\n2001,a,0.9\n2002,a,2\n2003,a,1.5\n", "2")


@given(st.text(alphabet='rain,;\t\n\r"01.- #\x00é', max_size=40))
def test_any_text_gives_numbers_or_a_refusal(tmp_path_factory, text):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.getbasetemp())
        try:
            assert np.isfinite(series("rain" + text)).all()
        except InputError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize("encoding, ending", [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_model_files_in_other_encodings(encoding, ending):
    Path("m.toml").write_bytes(ipmfast.veratrum().text.replace("\n", ending).encode(encoding))
    assert ipmfast.load("m.toml").parts == ipmfast.veratrum().parts


@quiet
def test_starting_states_from_files():
    system = ipmfast.veratrum().discretize(7, "galerkin")

    def start(given):
        run = system.simulate(1, start=given)
        return [*run.plants[0, 0], run.seedlings[0, 0], run.seeds[0, 0]]

    Path("s.csv").write_text("Plants;seeds\n" + "0,5;9\n" + "1,5;\n" * 6, encoding="utf-16")
    with pytest.warns(ipmfast.ModelWarning, match="no column seedlings"):
        assert start("s.csv") == [0.5, *[1.5] * 6, 0, 9]
    Path("s.csv").write_text("size,n\n0,0\n3.5,7\n")
    assert start({"plants": "s.csv:n"}) == pytest.approx([*(2 * system.sizes[:7]), 0, 0])
    earlier = system.simulate(30, output="earlier.h5")
    assert start("earlier.h5") == pytest.approx(
        [*earlier.plants[-1, 0], earlier.seedlings[-1, 0], earlier.seeds[-1, 0]]
    )
    for content, message in (
        ("plants\n1\n2\n", "7 cells, and 2 values"),
        ("x,plants\n0,1\n1,-1\n", "negative"),
        ("x,plants\n8,1\n9,1\n", "cover no point"),
    ):
        Path("s.csv").write_text(content)
        with pytest.raises(InputError, match=message):
            start("s.csv")


def test_a_run_names_the_file_that_it_started_from():
    Path("start.csv").write_text("size,density\n0,1\n3,2\n", encoding="utf-8")
    run = ipmfast.thistle().discretize(30).simulate(2, start="start.csv:density")
    assert "  start    start.csv:density\n" in repr(run)


def test_starts_on_another_scale_or_of_no_shape():
    system = ipmfast.thistle().discretize(30)
    Path("s.csv").write_text("size,plants\n1,10\n5,30\n20,20\n60,5\n")
    with pytest.warns(ipmfast.ModelWarning, match="sizes from 1 to 60; those outside"):
        system.simulate(1, start="s.csv")
    with pytest.raises(InputError, match="must be a list of numbers"):
        system.simulate(1, start=[[1, 2], [3]])
