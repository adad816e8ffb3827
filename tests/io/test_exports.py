"""Real downloads, by the manual's calls, against pandas told each file's layout."""

import numpy as np
import pandas as pd
import pytest

from bdar_sm import read_series

pytestmark = pytest.mark.filterwarnings("ignore:Skipped as not data")
UNIT = "CLV_PCH_PRE_HAB"


def numbers(table):
    first_words = table.apply(lambda column: column.astype(str).str.split().str[0])
    return first_words.apply(pd.to_numeric, errors="coerce")


def assert_same(found, expected, index):
    assert list(found) == list(expected)
    np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=1e-14)
    assert list(found.index) == list(index)


def test_eurostat_tsv(exports):
    path = exports / "eurostat_sdg_08_10.tsv"
    table = pd.read_csv(path, sep="\t", index_col=0).T
    expected = numbers(table.filter(like=UNIT)).rename(
        columns=lambda key: key.split(",")[2]
    )
    assert_same(
        read_series(path, list(expected), where={"unit": UNIT}),
        expected,
        range(2000, 2023),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "code", "geo", "time", "value"),
    [
        ("eurostat_sdmx_sdg_08_10", "unit", UNIT, "geo", "TIME_PERIOD", "OBS_VALUE"),
        ("oecd_DP_LIVE", "SUBJECT", "RENT", "LOCATION", "TIME", "Value"),
    ],
)
def test_long_files(exports, name, key, code, geo, time, value):
    path = exports / f"{name}.csv"
    rows = pd.read_csv(path).query(f"{key} == '{code}'")
    expected = rows.pivot(index=time, columns=geo, values=value)
    times = [pd.Period(t) if isinstance(t, str) else t for t in expected.index]
    assert_same(read_series(path, list(expected), where={key: code}), expected, times)
    with pytest.raises(ValueError, match=f"differ in {key}: .*'{code}'.*where="):
        read_series(path, expected.columns[2])


def test_eurostat_workbook(exports):
    import openpyxl

    path = exports / "eurostat_une_rt_m.xlsx"
    with pytest.warns(UserWarning, match="style"):
        rows = list(openpyxl.load_workbook(path)["Sheet 1"].values)
    expected = numbers(
        pd.DataFrame(rows[12:431], columns=rows[10])[["Slovakia", "Czechia"]]
    )[::-1]
    months = pd.period_range("1990-01", "2024-11", freq="M")
    assert_same(read_series(path, ["Slovakia", "Czechia"]), expected, months)


def test_world_bank(exports):
    path = exports / "worldbank_unemployment.csv"
    expected = (
        pd.read_csv(path, skiprows=4, index_col=1).loc[["DEU", "FRA"], "1960":"2018"].T
    )
    assert_same(read_series(path, ["DEU", "FRA"]), expected, range(1960, 2019))


def test_ons(exports):
    path = exports / "ons_cpih.csv"
    rows = pd.read_csv(path, skiprows=8, names=["time", "L522"])
    for freq, length, times in [
        ("Y", 4, range(1988, 2023)),
        ("Q", 7, pd.period_range("1988Q1", "2022Q4", freq="Q")),
        ("M", 8, pd.period_range("1988-01", "2025-05", freq="M")),
    ]:
        expected = rows.loc[rows["time"].str.len() == length, ["L522"]]
        assert_same(read_series(path, "L522", freq=freq), expected, times)
    with pytest.raises(ValueError, match=r"35 years \(freq='Y'\), 140 quarters"):
        read_series(path)


@pytest.mark.parametrize(
    ("name", "skip", "columns"),
    [
        ("frb_h15_raw", 5, ["RIFLGFCM03_N.B", "RIFLGFCY10_N.B"]),
        ("fred_unemployment", 0, ["UNRATE", "MOUR"]),
    ],
)
def test_the_federal_reserves_files(exports, name, skip, columns):
    path = exports / f"{name}.csv"
    expected = pd.read_csv(path, skiprows=skip, index_col=0, na_values="ND")[columns]
    assert_same(read_series(path, columns), expected, pd.to_datetime(expected.index))


def test_french(exports):
    path, names = exports / "french_factors.CSV", ["SMB", "HML"]
    monthly, annual = (
        pd.read_csv(path, skiprows=skip, nrows=n)[names]
        for skip, n in [(3, 1097), (1103, 90)]
    )
    with pytest.warns(UserWarning, match="2 tables.*Annual Factors.*table="):
        found = read_series(path, names)
    assert_same(found, monthly, pd.period_range("1926-07", "2017-11", freq="M"))
    assert_same(read_series(path, names, table=2), annual, range(1927, 2017))


@pytest.mark.parametrize(
    ("name", "skip", "first"),
    [("cdc_ilinet", 1, "2024-09-30"), ("cdc_ilinet_1997", 0, "1997-09-28")],
)
def test_cdc(exports, name, skip, first):
    path, names = exports / f"{name}.csv", ["% WEIGHTED ILI", "ILITOTAL"]
    expected = pd.read_csv(path, skiprows=skip, na_values="X")[names]
    weeks = pd.date_range(first, periods=len(expected), freq="7D")
    assert_same(read_series(path, names), expected, weeks)
