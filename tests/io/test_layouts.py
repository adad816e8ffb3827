"""Layouts, time in several columns, valid CSV and workbooks."""

import datetime
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bdar_sm import read_series
from bdar_sm.data.time.date_labels import parse_dates

pytestmark = pytest.mark.filterwarnings("ignore:Skipped as not data")
YEARS = range(2019, 2023)
VALUES = {"DE": [1.5, 2.5, np.nan, 4.5], "FR": [5.5, 6.5, 7.5, 8.5]}


def read(text, *args, **options):
    return read_series(io.StringIO(text), *args, **options)


def long(header, row):
    lines = [
        row.format(
            geo=geo,
            year=year,
            value="" if np.isnan(value) else value,
            flag="p" * (year == 2020),
        )
        for geo, values in VALUES.items()
        for year, value in zip(YEARS, values, strict=True)
    ]
    return "\n".join([header, *lines[::-1]]) + "\n"


def assert_right(data):
    assert list(data.index) == list(YEARS)
    np.testing.assert_equal(data.to_dict("list"), VALUES)


LAYOUTS = {
    "long": long("geo,year,rate", "{geo},{year},{value}"),
    "long with flags": long(
        "geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG", "{geo},{year},{value},{flag}"
    ),
    "long with unnamed flags": long("geo,TIME,Value,F", "{geo},{year},{value},{flag}"),
    "long with labels": long("geo,time,value", "{geo}:Country {geo},{year},{value}"),
    "long with a dotted key": long("KEY,REF_DATE,VALUE", "A.{geo}.UNR,{year},{value}"),
    "long with time twice": long(
        "geo,Time,Time Code,rate", "{geo},{year},YR{year},{value}"
    ),
    "long with a base year": long("geo,base,year,value", "{geo},2020,{year},{value}"),
    "wide from R": (
        ",geo,X2019,X2020,X2021,X2022\n1,DE,1.5,2.5,NA,4.5\n2,FR,5.5,6.5,7.5,8.5\n"
    ),
    "wide": "geo,2019,2020,2021,2022\nDE,1.5,2.5 b,: @C,4.5\nFR,5.5,6.5,7.5,8.5 (P)\n",
    "wide with joined keys": (
        "freq,geo\\TIME_PERIOD\t2022 \t2021 \t2020 \t2019\n"
        "A,DE\t4.5 \t: \t2.5 \t1.5\n"
        "A,FR\t8.5\t7.5\t6.5\t5.5\n"
    ),
    "wide with a footer": (
        "Name,Code,2019 [YR2019],2020 [YR2020],2021 [YR2021],2022 [YR2022]\n"
        "Germany,DE,1.5,2.5,..,4.5\n"
        "France,FR,5.5,6.5,7.5,8.5\n"
        ",,,\n"
        "Last Updated: 2024,,\n"
    ),
    "metadata": (
        "Title,Germany,France\n"
        "Multiplier:,1,1\n"
        "Currency:,NA,NA\n"
        "Period,DE,FR\n"
        "Unit,%,%\n"
        "2019,1.5,5.5\n"
        "2020,2.5,6.5\n"
        "2021,ND,7.5\n"
        "2022,4.5,8.5\n"
    ),
    "pages": (
        "year,DE,FR\n"
        "2019,1.5,5.5\n"
        "2020,2.5,6.5\n"
        "2021,,7.5\n"
        "\n"
        "year,DE,FR\n"
        "2022,4.5,8.5\n"
    ),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_codes_are_found_in_any_layout(text):
    assert_right(read(text, ["DE", "FR"]))


TIMES = {
    "years": lambda n: [str(1990 + i) for i in range(n)],
    "quarters": lambda n: list(
        pd.period_range("1990Q3", periods=n, freq="Q").strftime("%Y-Q%q")
    ),
    "months": lambda n: list(
        pd.period_range("1990-11", periods=n, freq="M").strftime("%YM%m")
    ),
    "days": lambda n: list(pd.date_range("1990-12-30", periods=n).strftime("%Y-%m-%d")),
}


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(list(TIMES)),
    st.integers(3, 30),
    st.integers(2, 6),
    st.sampled_from([(1, 4, 0), (-50, 50, 1), (1500, 2500, 0), (0, 10**6, 2)]),
    st.sampled_from(["columns", "wide", "long"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", ".")]),
    st.sampled_from(
        ["", "Some title\n\n", "Dataset{0}rates\nUpdated{0}2024-05-01\n\n"]
    ),
    st.sampled_from(["", "\nSource: ours\n"]),
    st.integers(0, 1000),
)
def test_any_layout_gives_the_values_that_were_written(
    time, periods, count, sizes, layout, marks, title, footer, seed
):
    rng = np.random.default_rng(seed)
    values = rng.uniform(*sizes[:2], (periods, count)).round(sizes[2])
    values[1:][rng.random((periods - 1, count)) < 0.1] = np.nan
    table = pd.DataFrame(
        values, TIMES[time](periods), ["DE", "FR", "IT", "ES", "PT", "NL"][:count]
    )
    table = table.rename_axis(index="TIME", columns="geo").convert_dtypes()[
        :: rng.choice([-1, 1])
    ]
    written = {
        "columns": table,
        "wide": table.T,
        "long": table.melt(ignore_index=False).sample(frac=1, random_state=seed),
    }[layout]
    body = (
        written.astype(object)
        .where(written.notna(), ":")
        .to_csv(sep=marks[0])
        .replace(".", marks[1])
    )
    found = read(title.format(marks[0]) + body + footer, ["FR", "DE"])
    np.testing.assert_equal(found.to_numpy(dtype=float), values[:, [1, 0]])
    assert list(found.index) == list(parse_dates(TIMES[time](periods)))


def test_several_series_for_a_code_are_listed_and_chosen():
    text = long("unit,geo,time,value", "PC,{geo},{year},{value}\nTHS,{geo},{year},0")
    with pytest.raises(ValueError, match=r"2 series for 'DE'.*'PC', 'THS'.*where="):
        read(text, ["DE", "FR"])
    for where in ({"unit": "pc"}, "PC", ["unit=PC"]):
        assert_right(read(text, ["DE", "FR"], where=where))
    assert read(text, "PC,FR").iloc[:, 0].tolist() == VALUES["FR"]
    with pytest.raises(ValueError, match=r"No series has the code 'IT'.*'FR', 'DE'"):
        read(text, "IT")


def test_series_that_only_follow_each_other_are_not_joined():
    text = (
        "geo,base,time,value\n"
        "DE,old,2019,1\n"
        "DE,old,2020,2\n"
        "DE,new,2021,70\n"
        "DE,new,2022,80\n"
    )
    with pytest.raises(ValueError, match="differ in base"):
        read(text, "DE")


def test_a_panel_is_never_read_as_one_series():
    rows = pd.DataFrame(
        {"firm": np.repeat([7, 8], 4), "year": [*YEARS] * 2, "a": range(8), "b": 1}
    )
    with pytest.raises(ValueError, match=r"2 series for 'a'. They differ in firm"):
        read(rows.to_csv(), ["a", "b"])
    assert read(rows.to_csv(), ["a", "b"], where={"firm": 8})["a"].tolist() == [
        4,
        5,
        6,
        7,
    ]


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("YEAR,WEEK", ["2022,52", "2023,1"], ["2022-12-26", "2023-01-02"]),
        ("YEAR,WEEK", ["2020,53", "2021,1"], ["2020-12-28", "2021-01-04"]),
        ("YEAR,WEEK", ["2014,53", "2015,1"], ["2014-12-28", "2015-01-04"]),
        (
            "date,hour",
            ["2024-03-01,23", "2024-03-02,0", "2024-03-02,1"],
            ["2024-03-01 23:00:00", "2024-03-02 00:00:00", "2024-03-02 01:00:00"],
        ),
        (
            "Date,Time",
            ["1.3.2024,9:30", "13.3.2024,9:30", "13.3.2024,10:00"],
            ["2024-03-01 09:30:00", "2024-03-13 09:30:00", "2024-03-13 10:00:00"],
        ),
        ("Year,Period", ["2020,M12", "2021,M01"], ["2020-12", "2021-01"]),
        ("Year,Period", ["2020,Q04", "2021,Q01"], ["2020Q4", "2021Q1"]),
        (
            "Jahr,Monat",
            ["2020,1", "2020,2", "2021,3", "2021,4"],
            ["2020-01", "2020-02", "2021-03", "2021-04"],
        ),
        ("year", ["2000/01", "2001/02"], ["2000", "2001"]),
        ("year", ["1999-00", "2000-01", "2012-13"], ["1999", "2000", "2012"]),
        ("TIME_PERIOD", ["1990-S2", "1991-S1"], ["1990-07-01", "1991-01-01"]),
        ("time", ["1998.75", "1999"], ["1998Q4", "1999Q1"]),
        ("wave", ["w9", "w10"], ["w9", "w10"]),
    ],
)
def test_ways_to_write_time(header, times, expected):
    lines = [f"{time},{i},5\n" for i, time in enumerate(times)]
    data = read(f"{header},a,b\n" + "".join(lines[::-1]))
    assert list(data.index.astype(str)) == expected
    assert data["a"].tolist() == list(range(len(times)))


def test_what_is_stated_wins():
    text = "when;a;b\n01/02/2020;1.234;-9\n01/03/2020;2.500;1\n"
    data = read(
        text, time="when", date_format="%m/%d/%Y", decimal=",", na_values={"b": -9}
    )
    assert list(data.index.astype(str)) == ["2020-01-02", "2020-01-03"]
    np.testing.assert_equal(data.to_numpy(), [[1234, np.nan], [2500, 1]])


ACROSS = "geo,2019,2020,2021"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("geo,2019,2020*,2021p|DE,1,2,3|FR,4,5,6", {}, {2019: 1, 2020: 2, 2021: 3}),
        ("freq,geo\\TIME,2020,2021|A,DE,1,2", {}, {2020: 1, 2021: 2}),
        (
            "code," + ACROSS + "|134,DE,1,2,3|132,FR,4,5,6",
            {},
            {2019: 1, 2020: 2, 2021: 3},
        ),
        (
            ACROSS + "|KR,1993,1967,1908|DE,1961,1917,1731",
            {},
            {2019: 1961, 2020: 1917, 2021: 1731},
        ),
        ("geo,2019,,2020,|,M,F,M,F|DE,1,2,3,4", {"where": "F"}, {2019: 2, 2020: 4}),
        (
            "geo,2019,,2020,|,Q3,Q4,Q1,Q2|DE,1,2,3,4",
            {},
            {"2019Q3": 1, "2019Q4": 2, "2020Q1": 3, "2020Q2": 4},
        ),
        (
            ACROSS + "|Men|DE,1,2,3|Women|DE,4,5,6",
            {"where": "Women"},
            {2019: 4, 2020: 5, 2021: 6},
        ),
        (
            ACROSS + "|FR,1,2,3|geo,2022,2023,2024|DE,4,5,6",
            {"table": 2},
            {2022: 4, 2023: 5, 2024: 6},
        ),
        (
            "geo,age,year,value|DE,20,2019,1|DE,30,2019,2|DE,20,2020,3|DE,30,2020,4",
            {"where": {"age": 30}},
            {2019: 2, 2020: 4},
        ),
        (
            "year,rating,geo|2019,low,DE|2019,mid,FR|2020,mid,DE|2020,low,FR",
            {},
            {2019: "low", 2020: "mid"},
        ),
        ("geo,year,x|FR,2019,1|,2020,2|DE,2019,3|,2020,4", {}, {2019: 3, 2020: 4}),
        (
            "Year,Quarter,DE|2019,Q3,1|,Q4,2|2020,Q1,3",
            {},
            {"2019Q3": 1, "2019Q4": 2, "2020Q1": 3},
        ),
        (
            "year,Rate (M.DE.UNR),Rate (M.FR.UNR)|2019,1,2|2020,3,4",
            {},
            {2019: 1, 2020: 3},
        ),
        (
            "date,DE|2019Q3,1|2019Q4,2|2019,3|2020Q1,4",
            {"freq": "Q"},
            {"2019Q3": 1, "2019Q4": 2, "2020Q1": 4},
        ),
        (
            ",DE,DE_FLAGS|unit,%,|2020-01,1,|2020-02,2,Provisional",
            {},
            {"2020-01": 1, "2020-02": 2},
        ),
    ],
)
def test_harder_layouts(text, options, expected):
    found = read(text.replace("|", "\n"), "DE", **options)["DE"]
    assert found.rename(str).to_dict() == {str(k): v for k, v in expected.items()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ACROSS + ",|DE,1,2,3,6|FR,1,2,4,7", "Column 5 holds values"),
        (ACROSS + "|DE,1,2,3,6|FR,1,2,4,7", "Line 2 has 5 cells"),
        (ACROSS + ",2O22|DE,1,2,3,4", "'2O22' is not a date"),
        ("geo,2018,2O19,2020,2021|DE,1,2,3,4", "'2O19' is not a date"),
        (
            "year,FR,,year,DE|2000,1,,2010,1|2001,2,,2011,2|2002,3,,2012,3",
            "different dates",
        ),
        ("geo,base,year,value|DE,2010,2019,1|DE,2015,2020,2", "differ in base"),
        ("geo,year,value|DE,2019,1|de,2020,2|DE,2021,3", "differ in geo: 'DE', 'de'"),
        ("t;DE;FR|1;2,108;0,5|2;2.345;1|3;2,110;1", "Line 3: '2.345'"),
        ("t,DE|1,950 m|2,1|3,1|4,1|5,1|6,1", "'950 m'"),
    ],
)
def test_layouts_that_could_be_misread_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text.replace("|", "\n"), "DE")


def test_plain_tables_are_not_taken_for_other_layouts():
    text = "year,growth,value\n2000,low,low\n2001,high,low\n2002,low,high\n"
    assert list(read(text)) == ["growth", "value"]
    assert len(read("a,b\n1,low\n2,mid\n1,low\n,low\nNA,mid\n2,low\n1,mid\n")) == 7
    stars = ["1", "1*", "2"]
    assert read("t,a\n1,1\n2,1*\n3,2\n", states=stars)["a"].tolist() == stars


def test_several_frequencies_and_tables():
    months = "".join(f"20200{month},{month},0\n" for month in range(1, 6))
    years = "2018,7,0\n2019,8,0\n"
    with pytest.raises(ValueError, match=r"5 months \(freq='M'\), 2 years"):
        read("date,a,b\n" + months + years)
    assert read("date,a,b\n" + months + years, freq="Y")["a"].tolist() == [7, 8]
    text = ",a,b\n" + months + "\nAnnual\n,a,b\n" + years
    with pytest.warns(
        UserWarning, match=r"2 tables.*'Annual' from line 8.*Only table 1"
    ):
        assert len(read(text)) == 5
    assert read(text, table=2)["a"].tolist() == [7, 8]


@pytest.mark.parametrize(
    "note",
    ["p;q", "a, b, c\nand d", 'he said "no"', "x" * 140_000, "a|b\tc"],
    ids=range(5),
)
def test_any_valid_csv(note):
    data = pd.DataFrame(VALUES, YEARS).assign(**{note[:20]: note})
    assert_right(read(data.to_csv(index_label="year"), ["DE", "FR"]))


def test_a_declared_state_is_no_total():
    text = "a,b\n" + "low,high\n" * 4 + "average,average\n"
    assert len(read(text, states=["low", "average", "high"])) == 5


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_workbooks():
    def sheet(unit, last):
        return [
            ["Unit", None, unit],
            [],
            ["TIME", "2019", None, "2020", None, "2021", None, "2022"],
            ["GEO (Codes)"],
            ["DE", 1.5, "b", 2.5, None, ":", "c", 4.5, "p"],
            ["FR", 5.5, None, 6.5, None, 7.5, None, last],
            [],
            ["b", "break in time series"],
        ]

    sheets = {
        "Notes": [["Read me", "first"]],
        "One": sheet("Persons", 0),
        "Two": sheet("Rate", 8.5),
    }
    with pytest.raises(ValueError, match=r"'One' \(Persons\), 'Two' \(Rate\).*sheet="):
        read_series(workbook(**sheets), ["DE", "FR"])
    assert_right(read_series(workbook(**sheets), ["DE", "FR"], sheet="two"))
    days = [[datetime.date(2020, 1, day), 1.234 + day, day > 1] for day in (1, 2, 3)]
    data = read_series(workbook(Data=[["day", "a", "b"], *days]))
    assert data["a"].tolist() == pytest.approx([2.234, 3.234, 4.234])
    assert data["b"].tolist() == [False, True, True]
    assert data.index[0] == pd.Timestamp("2020-01-01")


def test_a_workbook_without_openpyxl(monkeypatch):
    file = workbook(Data=[["a"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_series(file)
