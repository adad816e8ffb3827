"""Times: stated, safely inferred or refused; and the clock of new rows."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly, words
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm import BDAR1Model, DARModel, ordinal_kappa, read_series
from bdar_sm.data.time import time_labels

DATA = design().simulate(48, rng=0).set_axis(["a", "b"], axis=1)
MONTH_END = pd.offsets.MonthEnd()
QUARTERS = pd.date_range("2000-03-31", periods=49, freq=3 * MONTH_END)
PARAMS = [0.2, 0.5, 0.2, 0.3, 0.4, 0.3]


def model(index, data=DATA, **options):
    return BDAR1Model(data.set_axis(index), variant=1, **options)


def llf(model):
    return model.loglike(PARAMS)


def plain(positions):
    """The likelihood of DATA at these periods, with rows of NaN between them."""
    rows = DATA.set_axis(positions).reindex(range(max(positions) + 1))
    return llf(BDAR1Model(rows.to_numpy(), variant=1))


def next_label(model):
    return fit(model).forecast(1, method="exact").index[0]


SKIPPING = [*range(20), *range(22, 50)]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2015-01-02", periods=51, freq=pd.offsets.SemiMonthBegin()),
        pd.date_range("2015-01-02", periods=51, freq=pd.offsets.BusinessHour()),
        pd.date_range("2015", periods=51, freq="WOM-3FRI"),
        pd.date_range("2015", periods=51, freq="W-FRI"),
        pd.date_range("2015", periods=51, freq="B"),
        pd.date_range("2015", periods=51, freq="15min"),
        pd.date_range("2023-03-01", periods=51, freq="D", tz="Europe/Berlin"),
        pd.date_range("2023-10-28", periods=51, freq="60min", tz="Europe/Berlin"),
        pd.date_range("1990", periods=51, freq="QS-FEB"),
    ],
    ids=lambda index: index.freqstr,
)
def test_a_frequency_is_inferred_stated_and_kept(index):
    bare = pd.DatetimeIndex(list(index))
    assert_allclose(llf(model(bare[:48])), plain(range(48)))
    assert next_label(model(bare[:48])) == index[48]
    stated = model(bare[SKIPPING], freq=index.freq)
    assert_allclose(llf(stated), plain(SKIPPING))
    assert next_label(stated) == index[50]
    first = fit(model(index[:20], DATA[:20]))
    appended = quietly(first.append, DATA[20:].set_axis(bare[22:50]), refit=True)
    assert_allclose(llf(appended.model), plain(SKIPPING))


def test_one_odd_date_is_named_and_a_span_takes_it():
    index = QUARTERS[:47].append(pd.DatetimeIndex(["2011-11-30"]))
    for freq in (None, "QE"):
        with pytest.raises(ValueError, match=r"2011-11-30.*freq='Q'"):
            model(index, freq=freq)
    assert_allclose(llf(model(index, freq="Q")), plain(range(48)))
    assert next_label(model(index, freq="Q")) == pd.Period("2012Q1")
    with pytest.raises(ValueError, match="quarterly but for 2000-04"):
        model(QUARTERS[:48].to_period("M").delete(0).insert(0, pd.Period("2000-04")))


def test_one_firm_that_moves_its_year_end_is_named():
    years = pd.date_range("2010-12-31", periods=8, freq=12 * MONTH_END)
    moved = years[:4].append(years[4:] - MONTH_END)
    options = {
        "groups": np.arange(48) // 8,
        "time": np.concatenate([years] * 5 + [moved]),
    }
    with pytest.raises(ValueError, match="yearly but for 2014-11-30"):
        BDAR1Model(DATA, **options)
    assert BDAR1Model(DATA, freq="Y", **options).endog.shape == (48, 2)


def test_a_date_that_is_off_by_days_warns_unless_a_period_is_skipped():
    index = QUARTERS.delete(9).insert(9, pd.Timestamp("2002-06-28"))
    with pytest.warns(ValueWarning, match="quarterly but for 2002-06-28"):
        found = model(index[:48])
    assert_allclose(llf(found), plain(range(48)))
    assert next_label(found) == QUARTERS[48]
    with pytest.raises(ValueError, match="2002-06-28"):
        model(index.delete(30))


def test_a_stated_frequency_is_never_guessed():
    every_other = range(0, 96, 2)
    assert_allclose(llf(model(range(1900, 1996, 2))), plain(range(48)))
    for freq in (1, "Y"):
        assert_allclose(llf(model(range(1900, 1996, 2), freq=freq)), plain(every_other))
    assert_allclose(llf(model(QUARTERS[:48], freq="M")), plain(range(0, 144, 3)))
    assert "Frequency: monthly" in words(fit(model(QUARTERS[:48], freq="M")))
    assert "Frequency: quarterly" in words(fit(model(QUARTERS[:48])))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (np.cumsum([1, 2, 1, 3, 1, 4] * 8) + 1800, "unevenly spaced|regular intervals"),
        (
            [10 * year + term for year in range(2000, 2016) for term in (1, 2, 3)],
            "regular intervals",
        ),
        (
            [100 * year + month for year in range(90, 94) for month in range(1, 13)],
            "regular intervals",
        ),
        ([*range(1950, 1997), 2197], "longer than the data"),
    ],
)
def test_doubtful_gaps_warn_until_the_reading_is_stated(index, message):
    with pytest.warns(ValueWarning, match=message):
        model(index)
    assert_allclose(llf(model(index, freq="irregular")), plain(range(48)))
    assert_allclose(llf(model(index, freq=1)), plain(np.subtract(index, index[0])))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2024-01-10", periods=50).strftime("%Y%m%d").astype(int),
        pd.date_range("2024-01-10", periods=50, freq="60min")
        .strftime("%Y%m%d%H")
        .astype(int),
        pd.date_range("2023-12-10", periods=50).strftime("%Y%j").astype(int),
        [10 * year + half for year in range(1990, 2015) for half in (1, 2)],
        [f"{year}-S{half}" for year in range(1990, 2015) for half in (1, 2)],
        [f"{year}/{(year + 1) % 100:02}" for year in range(1970, 2020)],
        [f"wave{i}" for i in range(1, 51)],
        [f"FY{year % 100:02}" for year in range(1980, 2030)],
        np.arange(50) / 10,
        pd.period_range("2020", periods=50, freq="W").astype(str),
        pd.CategoricalIndex(
            [a + b for a in "zyxwv" for b in "abcdefghij"]
        ).reorder_categories(
            [a + b for a in "zyxwv" for b in "abcdefghij"], ordered=True
        ),
    ],
)
def test_other_labels_give_order_and_gaps(labels):
    table = DATA.assign(when=pd.Index(labels)[SKIPPING]).sample(frac=1, random_state=0)
    assert_allclose(llf(BDAR1Model(table, time="when", variant=1)), plain(SKIPPING))
    table = table.sort_index()
    results = fit(BDAR1Model(table[:30], time="when", variant=1))
    assert_allclose(llf(results.append(table[30:]).model), plain(SKIPPING))


def test_numbered_labels_that_start_again_are_not_sorted():
    weeks = pd.Index([f"W{n}" for n in [*range(30, 53), *range(1, 26)]], name="week")
    with pytest.warns(ValueWarning, match="order given"):
        assert_allclose(llf(model(weeks)), plain(range(48)))
    assert_allclose(llf(model(weeks.rename(None))), plain(range(48)))
    with pytest.raises(ValueError, match="ordered Categorical"):
        BDAR1Model(DATA, time=["Q3", "Q4", "Q1", "Q2"] * 12, groups=np.arange(48) // 4)


def test_times_that_cannot_be_read_or_were_not_named():
    table = DATA.assign(
        id=np.arange(48) // 4, season=["spring", "summer", "autumn", "winter"] * 12
    )
    with pytest.raises(
        ValueError, match=r"'season' holds 'spring'.*ordered Categorical"
    ):
        BDAR1Model(table, groups="id", time="season")
    with pytest.warns(ValueWarning, match=r"'season'.*order given"):
        BDAR1Model(table.set_index(["id", "season"]))
    table["year"] = [2001, 2002, 2003, 2004] * 12
    BDAR1Model.from_formula("a + b ~ 1", table, groups="id")
    for rows, message in [
        (table[::-1], "out of order"),
        (table.drop(5).reset_index(), "skips"),
    ]:
        with pytest.warns(ValueWarning, match=f"'year'.*{message}.*time='year'"):
            BDAR1Model.from_formula("a + b ~ 1", rows, groups="id")
    with pytest.warns(ValueWarning, match="'week' starts again at 1"):
        model(pd.Index([*range(30, 53), *range(1, 26)], name="week"))


@pytest.mark.parametrize(
    ("index", "freq", "message"),
    [
        (range(48), "Q", "cannot have the frequency 'quarterly'"),
        (QUARTERS[:48], 1, "cannot have the frequency"),
        (QUARTERS[:48], "fortnightly", "Cannot read freq"),
        (range(48), 0, "Cannot read freq"),
        (QUARTERS[:48].to_period("Q"), "M", "cannot be monthly"),
        (QUARTERS[:48], "Y", "2000"),
        (QUARTERS[:48], "s", "the limit is 10,000,000"),
        (range(1900, 1948), 2, "1901, which is off the stated frequency"),
    ],
)
def test_a_frequency_that_does_not_suit_is_refused(index, freq, message):
    with pytest.raises(ValueError, match=message):
        model(index, freq=freq)


def test_new_rows_keep_the_clock():
    results = fit(model(QUARTERS[:48]))
    months = DATA.set_axis(pd.date_range("2012-01-31", periods=48, freq=MONTH_END))
    for extend in (results.append, results.apply):
        with pytest.raises(
            ValueError, match=r"2012-0[12]-.*model's frequency, quarterly"
        ):
            extend(months)
    assert results.apply(months, refit=True).nobs == 47
    yearly = DATA.set_axis(pd.date_range("1950-12-31", periods=48, freq=12 * MONTH_END))
    assert_allclose(llf(results.apply(yearly).model), plain(range(0, 192, 4)))


def test_a_stated_span_holds_for_new_rows():
    results = fit(model(QUARTERS[:48], freq="Q"))
    for time in (pd.Timestamp("2012-05-15"), "2012Q2"):
        later = results.append(DATA[:1].set_axis([time]))
        assert later.forecast(1, method="exact").index[0] == pd.Period("2012Q3")


def test_local_midnights_in_utc_and_a_skipped_third_friday():
    days = pd.date_range("2020-03-01", periods=48, tz="Europe/London")
    with pytest.warns(ValueWarning, match="2020-03-29 23:00"):
        assert_allclose(llf(model(list(days.tz_convert("UTC")))), plain(range(48)))
    fridays = pd.date_range("2020", periods=50, freq="WOM-3FRI")[SKIPPING]
    assert_allclose(llf(model(fridays, freq="WOM-3FRI")), plain(SKIPPING))


def test_time_zones():
    days = pd.date_range("2023-03-11", periods=51).tz_localize(
        "Africa/Cairo", nonexistent="shift_forward"
    )
    assert days[48].hour == 1
    assert next_label(model(days[:48])) == days[48]
    assert next_label(model(days[1:49])) == days[49]
    assert "2023-04-29" in words(fit(model(days[2:50])))
    results = fit(model(days[:48]))
    new = DATA[:2].set_axis(days[48:50])
    assert results.append(new.tz_convert("UTC")).llf == results.append(new).llf
    with pytest.raises(
        ValueError, match=r"no time zone.*tz_localize\('Africa/Cairo'\)"
    ):
        results.append(new.tz_localize(None))


def test_every_entry_takes_time():
    table = DATA.assign(year=QUARTERS.year[:48], quarter=QUARTERS.quarter[:48])[::-1]
    time = ["year", "quarter"]
    assert ordinal_kappa(table, 2, time=time).equals(ordinal_kappa(DATA, 2))
    results = DARModel.from_formula("a ~ 1", table, time=time).fit()
    assert_allclose(results.llf, DARModel(DATA["a"]).fit().llf)
    later = results.append({"quarter": 2, "year": 2012, "a": 1})
    assert later.forecast(1, method="exact").index[0] == pd.Period("2012Q3")


def test_rows_with_names_are_numbered_once_more_are_added():
    results = fit(model([f"{i}x{i}" for i in range(48)])).append([1, 2])
    assert results.forecast(1, method="exact").index[0] == 49


def four_a_year(spelling):
    labels = [spelling.format(2000 + i // 4, i % 4 + 1) for i in range(12)]
    return pd.Series([1, 1, 2, 2, 1, 2, 2, 2, 1, 1, 1, 2], labels, name="y")


@pytest.mark.parametrize(
    ("spelling", "reading", "rows"),
    [
        ("{}-{:02}", "January to April", 28),
        ("{}{:02}", "January to April", 28),
        ("{}:{:02}", "quarters", 12),
        ("{}/{}", "quarters", 12),
    ],
)
def test_one_to_four_in_each_year_may_be_months_or_quarters(spelling, reading, rows):
    series = four_a_year(spelling)
    with pytest.warns(ValueWarning, match=f"are read as {reading}"):
        assert len(DARModel(series).endog) == rows
    for freq, periods in [("Q", 12), ("M", 28)]:
        assert len(DARModel(series, freq=freq).endog) == periods
        file = io.StringIO(series.rename_axis("date").to_csv())
        assert read_series(file, freq=freq).index.freqstr[0] == freq


def test_a_colon_and_one_digit_is_a_quarter():
    assert len(DARModel(four_a_year("{}:{}")).endog) == 12


@pytest.mark.parametrize("first", [199_801_011, 19_980_101_101, 1_998_010_110_101])
def test_numbers_that_only_start_like_dates_count_periods(first):
    times = pd.Index(first + np.arange(5), name="t")
    assert time_labels.as_time(times).equals(times)


def test_only_unreadable_labels_are_passed_over(monkeypatch):
    """A fault in the reading of dates must not pass for a column without any."""
    table = pd.DataFrame({"a": [1, 2, 2, 1, 1] * 4, "b": [1, 1, 2, 2] * 5})
    table["date"] = [f"{year}Q1" for year in range(1990, 2009)] + ["total"]
    BDAR1Model.from_formula("a + b ~ 1", table)

    def faulty(labels, step):
        raise ValueError("a fault")

    monkeypatch.setattr(time_labels, "parse_dates", faulty)
    with pytest.raises(ValueError, match="a fault"):
        BDAR1Model.from_formula("a + b ~ 1", table)
