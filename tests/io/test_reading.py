import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from bdar_sm import read_series

NAMES = ["Österreich", "Côte"]
QUARTERS = pd.period_range("1998Q3", periods=6, freq="Q", name="quarter")
EXPECTED = pd.DataFrame(
    {NAMES[0]: [1.5, -2.25, 3.5, 4.5, 1.5, 6.5], NAMES[1]: [7, 8, 9, 7, 8, 9]}, QUARTERS
)
CLEAN = EXPECTED.to_csv(lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, *args, **options)

    return read


def assert_clean(data):
    pd.testing.assert_frame_equal(data, EXPECTED, check_column_type=False)


def assert_values(column, expected):
    np.testing.assert_array_equal(column.to_numpy(dtype=float), expected)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ô", "o\u0302"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": EXPECTED.to_csv(decimal=","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "declared": "sep=~\n" + CLEAN.replace(",", "~"),
    "padded": CLEAN.replace(",", " , "),
    "empty rows": "\n" + HEADER + ",,\n".join(ROWS) + "\n,,\n",
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "other quarters": CLEAN.replace("Q", "-Q"),
    "flags": CLEAN.replace("1.5", "1.5 p").replace("3.5", "3.5 (be)"),
    "per cent": CLEAN.replace("5,", "5%,"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "dates across": EXPECTED.T.to_csv(),
    "a row for each value": EXPECTED.melt(var_name="geo", ignore_index=False).to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "row numbers": EXPECTED.reset_index().to_csv(),
    "row numbers from R": EXPECTED.reset_index()
    .rename(columns={"quarter": "when"})
    .to_csv(index_label=False),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_ways_to_save_a_table(read, content):
    assert_clean(read(content).rename_axis("quarter"))


@pytest.mark.parametrize(
    "content",
    [
        "Rates\n\n" + CLEAN,
        "Rates, quarterly, per cent\n" + CLEAN,
        "Dataset,une_rt,\nExported,2024-05-01,\n,,\n" + CLEAN,
        HEADER + ",%,%\n" + BODY,
        HEADER + "".join(ROWS[:3]) + HEADER + "# revised\n" + "".join(ROWS[3:]),
        CLEAN + "Total,15.25,48\n",
        CLEAN + "\nSpecial value\n:,not available\nUpdated,2024-05-01\n",
    ],
)
def test_lines_around_the_data_are_skipped_with_a_note(read, content):
    with pytest.warns(UserWarning, match="Skipped as not data: line"):
        assert_clean(read(content))


def test_a_guessed_code_page_is_told(read):
    with pytest.warns(UserWarning, match="read as cp1252.*encoding="):
        assert_clean(read(CLEAN.encode("cp1252")))


def test_a_code_page_is_settled_by_the_option_or_by_the_names(read):
    content = CLEAN.replace("Côte", "Česko").encode("cp1250")
    names = ["Österreich", "Česko"]
    assert list(read(content, encoding="cp1250")) == names
    assert list(read(content, names)) == names


@pytest.mark.parametrize("mark", ["", ":", ": c", ".", "..", "NA", "#N/A", "-", "null"])
def test_a_missing_value_keeps_its_row(read, mark):
    data = read(CLEAN.replace("3.5,9", f"{mark},{mark}"))
    assert data.index.equals(QUARTERS)
    assert_values(data["Côte"], [7, 8, np.nan, 7, 8, 9])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1,2\n2,1\n,\n3,1\n", [1, 2, np.nan, 3]),
        ("a,b\n1,2\n2,1\n\n3,1\n", [1, 2, np.nan, 3]),
        ("a,b\n\n1,2\n\n2,1\n\n,\n\n3,1\n", [1, 2, np.nan, 3]),
    ],
)
def test_an_empty_row_without_dates_is_a_gap(read, content, expected):
    with pytest.warns(UserWarning, match="counts as a missing period"):
        assert_values(read(content)["a"], expected)


def test_double_spacing_is_not_a_gap(read):
    data = read("a,b\n\n1,2\n\n2,1\n\n3,1\n\n")
    assert_values(data["a"], [1, 2, 3])
    assert data.index.name is None


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("t", ["4", "2", "1"], ["1", "2", "4"]),
        ("wave", ["1", "2", "3"], ["1", "2", "3"]),
        ("Jahr", ["1998", "2000", "2002"], ["1998", "2000", "2002"]),
        ("year,quarter", ["1998,4", "1999,Q1"], ["1998Q4", "1999Q1"]),
        ("Year,Month", ["1998,Dec", "1999,1"], ["1998-12", "1999-01"]),
        ("year,month,day", ["1998,1,2", "1998,1,3"], ["1998-01-02", "1998-01-03"]),
        ("year,day", ["2014,365", "2015,1"], ["2014-12-31", "2015-01-01"]),
        ("DATE", ["31.01.1998", "28.02.1998"], ["1998-01-31", "1998-02-28"]),
    ],
)
def test_time_becomes_a_named_index(read, header, times, expected):
    data = read(f"{header},a,b\n" + "".join(f"{time},1,2\n" for time in times))
    assert list(data.index.astype(str)) == expected
    assert data.index.name == header.replace(",", "/")
    assert list(data) == ["a", "b"]


def test_excel_day_numbers(read):
    with pytest.warns(UserWarning, match="Excel"):
        data = read("date,a,b\n35796,1,2\n35886,2,1\n")
    assert list(data.index.astype(str)) == ["1998-01-01", "1998-04-01"]


def test_values_that_look_like_years_stay_data(read):
    data = read("P,T\n1998,2001\n1999,2001\n2000,1500\n")
    assert data.to_numpy().tolist() == [[1998, 2001], [1999, 2001], [2000, 1500]]


def test_no_header(read):
    with pytest.warns(UserWarning, match="no header, so line 1 is read as data"):
        data = read(BODY)
    assert_values(data, EXPECTED)


@pytest.mark.parametrize("header", ["quarter,1,2", ",1,2"])
def test_series_named_by_numbers(read, header):
    assert list(read(f"{header}\n{BODY}")) == ["1", "2"]


def test_text_states_keep_rare_rows_and_words_for_nothing(read):
    data = read("a,b\nrare,odd\n" + "none,-\nmild,+\n" * 3 + "NA,+\nlast,final\n")
    assert data["a"].fillna("?").tolist() == [
        *("rare", "none", "mild", "none", "mild", "none", "mild", "?", "last")
    ]
    assert data["b"][1] == "-"


def test_a_declared_state_is_not_missing(read):
    data = read("t,a,b\n1,NA,EU\n2,EU,-\n", states=["NA", "EU"])
    assert data.fillna("?").to_numpy().tolist() == [["NA", "EU"], ["EU", "?"]]


def test_booleans(read):
    data = read("t,a,b\n1,TRUE,false\n2,FALSE,true\n")
    assert data.to_numpy().tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b\n1.234;0,5\n2.000;1\n", [1234, 2000]),
        ("a;b\n1.234;0.5\n2.000;1\n", [1.234, 2]),
        ("a,b\n1.234,1\n2.000,2\n", [1.234, 2]),
        ('a,b\n"1,234",1\n"2,000.5",2\n', [1234, 2000.5]),
        ("a;b\n1 234,5;1\n2'000;2\n", [1234.5, 2000]),
    ],
)
def test_the_file_settles_the_decimal_mark(read, content, expected):
    assert_values(read(content)["a"], expected)


def test_a_code_for_missing_is_pointed_out(read):
    with pytest.warns(UserWarning, match=r"'Côte' holds -999.*na_values=\[-999\]"):
        read(CLEAN.replace("3.5,9", "3.5,-999"))


def test_columns_are_chosen_in_order_whatever_their_case(read):
    data = read("a,B,c\n1,2,3\n1,5,oops\n", ["b", "a"])
    assert data.to_dict("list") == {"B": [2, 5], "a": [1, 1]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "The file is empty"),
        (HEADER, "no rows of data"),
        (b"PK\x03\x04\x00", "spreadsheet.* CSV"),
        (CLEAN.replace("3.5", "3\0"), "Line 4 holds a NUL"),
        (CLEAN.encode() + b"\xe9\n", "UTF-8 but for a character on line 8"),
        (CLEAN.replace("3.5", "3.5.1"), "Line 4: '3.5.1' in column 'Österreich'"),
        ("a,b\n" + "1,2\n" * 5 + "###,1\n2,1\n", "Line 7: '###'"),
        (CLEAN.replace("3.5", "3,5"), "Line 4 has 4 cells"),
        (CLEAN.replace(".", ","), "Line 2 has 4 cells"),
        (CLEAN.replace("3.5", '"3.5'), "Line 4 opens a quotation mark"),
        (CLEAN.replace("1999Q4", "1999Q5"), "Line 7, .*'1999Q5' is not a quarter"),
        (CLEAN.replace("1999Q4", ""), "Line 7, .*'' is not a quarter"),
        (CLEAN.replace("1999Q4", "1999Q3"), "Lines 6 and 7 .* 1999Q3"),
        ("t,a,b\n" + "".join(f"{t},x,y\n" for t in "123?"), r"Line 5: '\?'"),
        ("a;b\n1.234;1\n2.500;2\n", "Line 2: '1.234' .* 1.234 or 1234"),
        ("date,a,b\n01/02/2020,1,2\n01/03/2020,2,1\n", "'01/02/2020' could be"),
        ("date,a,b\nspring,1,2\nsummer,2,1\n", "'spring' .* is not a date"),
    ],
)
def test_errors_name_the_cause_in_one_line(read, content, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        with pytest.raises(ValueError, match=message) as error:
            read(content)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["Côte", "x"]}, "No column is named 'x'"),
        ({"columns": ["Côte", "côte"]}, "'Côte' twice"),
        ({"time": "when"}, "names 'when', and the columns are 'quarter'"),
        ({"time": "Côte", "date_format": "%Y"}, "Line 2.*'7' does not have"),
        ({"decimal": ","}, "Line 2: '1.5'.* not a number with decimal=','"),
        ({"delimiter": ";;"}, "one character"),
        ({"freq": "M"}, "is quarterly.* cannot be monthly"),
        ({"sheet": 1}, "needs a workbook"),
        ({"table": 2}, "no table 2"),
        ({"where": {"unit": "PC"}}, "names 'unit'"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"encoding": "klingon"}, "Unknown encoding 'klingon'"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)
