import pandas as pd
import pytest

from bdar_sm.data.time.date_labels import parse_dates


def iso(labels):
    dates = parse_dates(labels)
    assert isinstance(dates, pd.DatetimeIndex)
    return [str(date).removesuffix(" 00:00:00") for date in dates]


@pytest.mark.parametrize(
    "spelling",
    [
        "{y}Q{q}",
        "{y}-Q{q}",
        " {y}\u00a0q{q} ",
        "Q{q} {y}",
        "Q{q}/{y}",
        "{q}Q{y}",
        "{q}. Quartal {y}",
        "{y}T{q}",
        "{y}:{q}",
    ],
)
def test_quarters(spelling):
    expected = pd.period_range("1998Q3", periods=6, freq="Q")
    labels = [spelling.format(y=p.year, q=p.quarter) for p in expected]
    pd.testing.assert_index_equal(parse_dates(labels), expected)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m", "%YM%m", "%Y%m", "%b %Y", "%B %Y", "%m/%Y", "%m.%Y", "%b-%y", "%Y %b"],
)
def test_months(spelling):
    expected = pd.period_range("1999-11", periods=14, freq="M")
    pd.testing.assert_index_equal(parse_dates(expected.strftime(spelling)), expected)


def test_years_keep_their_order_and_duplicates():
    years = parse_dates(["2001", "1999", "1999"])
    pd.testing.assert_index_equal(years, pd.Index([2001, 1999, 1999]))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y-%m-%d 00:00:00",
        "%Y-%m-%dT00:00:00.000Z",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d. %m. %Y",
        "%m/%d/%Y",
        "%m/%d/%y 12:00 AM",
        "%d %b %Y",
        "%d-%b-%y",
        "%A, %B %d, %Y",
    ],
)
def test_dates(spelling):
    days = pd.date_range("1998-01-30", periods=3)
    assert iso(days.strftime(spelling)) == ["1998-01-30", "1998-01-31", "1998-02-01"]


def test_spellings_may_be_mixed():
    labels = ["1998-01-30", "31.01.1998", "1 Feb 1998"]
    assert iso(labels) == ["1998-01-30", "1998-01-31", "1998-02-01"]


def test_time_of_day():
    labels = ["1/31/1998 12:30 PM", "1/31/1998 1:30:15 PM"]
    assert iso(labels) == ["1998-01-31 12:30:00", "1998-01-31 13:30:15"]


def test_summer_time_leaves_days_and_hours_even():
    days = ["2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00"]
    hours = ["2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"]
    assert iso(days) == ["2020-03-29", "2020-03-30"]
    assert iso(hours) == ["2020-03-29", "2020-03-29 01:00:00"]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d"])
@pytest.mark.parametrize("freq", ["QS", "MS"])
def test_spacing_tells_day_from_month_despite_a_gap(spelling, freq):
    dates = pd.date_range("2003-01-01", periods=20, freq=freq).delete(6)
    assert list(parse_dates(dates.strftime(spelling))) == list(dates)


def test_two_digit_years_stay_in_one_piece():
    expected = pd.period_range("1947-01", "2009-12", freq="M")
    pd.testing.assert_index_equal(parse_dates(expected.strftime("%b-%y")), expected)


@pytest.mark.parametrize(
    "labels",
    [
        [],
        ["a", "b"],
        ["row 1", "row 2"],
        ["7", "8"],
        ["", ""],
        ["1998", "a", "b"],
        ["Jan 01", "Jan 02", "Jan 03"],
        [str(t) for t in range(1, 2900)],
    ],
)
def test_other_labels_are_not_dates(labels):
    assert parse_dates(labels) is None


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/1998", "01/03/1998"], "'01/02/1998' could be .* YYYY-MM-DD"),
        (["1998Q1", "1998Q2", "1998Q5"], "'1998Q5' is not a quarter.* 1998Q1"),
        (["1998", "1999", "Total"], "'Total' is not a year"),
        (["1998-02-27", "1998-02-28", "1998-02-30"], "'1998-02-30' is not a date"),
        (["1998-02-27", "", "1998-02-28"], "'' is not a date"),
        (["13/01/1998", "14/01/1998", "01/15/1998"], "'01/15/1998' is not a date"),
    ],
)
def test_errors_name_the_label(labels, message):
    with pytest.raises(ValueError, match=message):
        parse_dates(labels)
