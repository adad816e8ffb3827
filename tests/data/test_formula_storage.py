"""A formula gives the same terms however its variables are stored."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit
from numpy.testing import assert_allclose, assert_array_equal

from bdar_sm import BDARModel, DARModel, MDARModel, load

RNG = np.random.default_rng(1)
AGE = RNG.integers(20, 70, 90)
DATA = pd.DataFrame(RNG.integers(0, 3, (90, 3)), columns=list("abc")).assign(age=AGE)
DATA[list("abc")] = DATA[list("abc")].mask(RNG.random((90, 3)) < 0.3).ffill().fillna(0)
ODD = AGE % 2 == 1
CURVE = "I(age - 50) + np.square(age)"
STORES = {
    **{
        dtype: lambda data, dtype=dtype: data.astype({"age": dtype})
        for dtype in [
            *["int8", "uint8", "uint64", "float16", "float32", "object"],
            *["Int8", "UInt16", "Float32", "int8[pyarrow]", "Sparse[int8]"],
        ]
    },
    "polars": lambda data: pl.DataFrame(data.to_dict("list")).cast({"age": pl.UInt8}),
    "arrow": lambda data: pa.Table.from_pandas(data.astype({"age": "int8"})),
}


def reopened(results):
    file = io.BytesIO()
    results.save(file)
    return load(io.BytesIO(file.getvalue()))


def terms(right, data):
    return DARModel.from_formula(
        f"a ~ {right}", data, eval_env=1, freq="irregular"
    ).exog


def ahead(results, exog, steps=2):
    return results.get_forecast(steps, exog=exog).marginals["a"].to_numpy()


def by_hand(age):
    return pd.DataFrame({"u": age - 50.0, "v": age**2.0})


@pytest.fixture(scope="module")
def plain():
    return fit(DARModel(DATA["a"], exog=by_hand(AGE)))


@pytest.fixture(scope="module")
def curved():
    return fit(DARModel.from_formula(f"a ~ {CURVE}", DATA))


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_numbers_in_the_fit_in_new_rows_and_after_loading(store, plain, curved):
    results = fit(DARModel.from_formula(f"a ~ {CURVE}", store(DATA)))
    assert_array_equal(results.model.exog, by_hand(AGE))
    later = DATA[:2].assign(age=[21, 69])
    for same in (curved, reopened(results)):
        assert_allclose(ahead(same, store(later)), ahead(plain, by_hand(later["age"])))
        longer = same.append(store(later))
        assert_array_equal(longer.model.exog[-2:], by_hand(later["age"]))
        effects = same.apply(store(DATA)).get_margeff().margeff
        assert_allclose(effects["age"], curved.get_margeff().margeff["age"])


def test_new_numbers_as_categories_are_numbers(curved):
    applied = curved.apply(DATA.astype({"age": "int8"}).astype({"age": "category"}))
    assert_allclose(applied.get_margeff().margeff, curved.get_margeff().margeff)


@pytest.mark.parametrize(("model", "left"), [(BDARModel, "a+b"), (MDARModel, "a+b+c")])
def test_both_formulas_of_other_models(model, left):
    small = DATA.astype({"age": "int8"})
    found = model.from_formula(f"{left} ~ {CURVE}", small, "~ np.square(age)")
    assert_array_equal(np.hstack(found._spec.data.covariates).T[1:], [AGE**2] * 2)


def test_the_callers_variables_and_the_left_side():
    years, matrix = AGE.astype("int8"), AGE.astype("uint8")[:, None]  # noqa: F841
    lookup, third = np.arange(70, dtype="int8"), np.int8(100)  # noqa: F841
    for right in ["years", "matrix", "lookup[age]"]:
        assert_array_equal(terms(f"np.square({right})", DATA)[:, 0], AGE**2)
    assert_array_equal(terms("I(np.square(third) + age)", DATA)[:, 0], AGE + 10**4)
    model = DARModel.from_formula("I(age**2 > 900) ~ 1", DATA.astype({"age": "int8"}))
    assert_array_equal(model.endog.ravel(), AGE > 30)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("I(people**3)", (AGE * 1e6) ** 3),
        ("center(people**3)", (AGE * 1e6) ** 3 - np.mean((AGE * 1e6) ** 3)),
        ("I(age**-1)", 1 / AGE),
        ("I(born.dt.year**3)", (2000.0 - AGE) ** 3),
        ("I(born.dt.isocalendar().year > 1960)", AGE < 40),
        ("I(old + odd)", (AGE > 40) * 1 + AGE % 2),
        ("I(old - odd)", (AGE > 40) * 1 - AGE % 2),
        ("I(old * odd)", (AGE > 40) * (AGE % 2)),
        ("I(age * 2 & 4)", AGE * 2 & 4),
    ],
)
def test_arithmetic_is_that_of_paper(right, expected):
    born = pd.to_datetime([f"{2000 - age}-06-01" for age in AGE])
    data = DATA.assign(people=AGE * 10**6, born=born, old=AGE > 40, odd=AGE % 2 == 1)
    assert_allclose(terms(right, data)[:, 0], expected, rtol=1e-12)


def test_float32_keeps_short_decimals_and_other_values_exactly():
    rate = AGE % 4 / 10
    found = terms("I(x <= 0.1) + x", DATA.assign(x=rate.astype("float32")))
    assert_array_equal(found.T, [rate <= 0.1, rate])
    long = np.sqrt(AGE).astype("float32")
    assert_array_equal(
        terms("I(x**2)", DATA.assign(x=long)).T, [long.astype(float) ** 2]
    )


HOURS = pd.date_range("2024-03-08", periods=92, freq="60min", tz="America/New_York")
CLOCK = "t.dt.hour + I(t.astype('int64') / 1e15)"


@pytest.fixture(scope="module")
def hourly():
    table = pd.DataFrame({"hour": HOURS.hour, "count": [t.value / 1e15 for t in HOURS]})
    results = fit(DARModel.from_formula(f"a ~ {CLOCK}", DATA.assign(t=HOURS[:90])))
    return results, table


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_the_unit_of_the_fits_times(unit, hourly):
    found = terms(CLOCK, DATA.assign(t=HOURS[:90].as_unit(unit)))
    assert_allclose(found, hourly[1][:90], rtol=1e-14)


@pytest.mark.parametrize(
    "times",
    [
        HOURS[90:].tz_convert("UTC").as_unit("s"),
        [HOURS[90].tz_convert("Asia/Tokyo"), HOURS[91]],
        [time.isoformat() for time in HOURS[90:]],
        pd.Categorical(HOURS[90:].tz_convert("UTC")),
    ],
    ids=["utc", "mixed", "text", "categories"],
)
def test_new_times_are_read_on_the_fits_clock(times, hourly):
    results, table = hourly
    for same in (results, reopened(results)):
        longer = same.append(pd.DataFrame({"a": [0, 1], "t": times}))
        assert_allclose(longer.model.exog, table, rtol=1e-14)
        assert_allclose(ahead(same, {"t": times}), ahead(results, {"t": HOURS[90:]}))
    assert reopened(longer).llf == longer.llf


def test_new_times_that_are_doubtful(hourly):
    results, _ = hourly
    with pytest.warns(UserWarning, match="'t' has no time zone"):
        naive = ahead(results, {"t": HOURS[90:].tz_localize(None)})
    assert_allclose(naive, ahead(results, {"t": HOURS[90:]}))
    with pytest.raises(ValueError, match="summer time"):
        ahead(results, {"t": pd.to_datetime(["2024-11-03 01:30"] * 2)})
    for values in ([1, 2], ["01/02/2024"] * 2):
        with pytest.raises(ValueError, match="in the fit it held dates"):
            ahead(results, {"t": values})


def test_durations_and_periods():
    spans = pd.to_timedelta(AGE, unit="D")
    months = pd.period_range("2000-01", periods=90, freq="M")
    data, right = (
        DATA.assign(d=spans, m=months),
        "I(d.astype('int64') / 864e11) + m.dt.month",
    )
    results = fit(DARModel.from_formula(f"a ~ {right}", data))
    other = data.assign(d=spans.as_unit("s"), m=months.to_timestamp())
    assert_allclose(results.apply(other).model.exog.T, [AGE, months.month])
    with pytest.raises(ValueError, match=r"held period\[M\]"):
        results.apply(data.assign(m=months.asfreq("D")))


@pytest.mark.parametrize(
    "right",
    [
        "(1 | id)",
        "(1 + age | id)",
        "(0 + age || id)",
        "age | id",
        "((1 + age) | id)",
        "(old | C(id))",
    ],
)
def test_random_effects_are_refused_by_name(right):
    data = DATA.assign(id=DATA.index // 9, old=AGE > 40)
    for formulas in [(f"a ~ {right}", data), ("a ~ 1", data, f"~ {right}")]:
        with pytest.raises(ValueError, match="no random effects"):
            DARModel.from_formula(*formulas)


@pytest.mark.parametrize(
    "right",
    [
        "I(old | odd)",
        "(old | odd)",
        "(old | ODD)",
        "(age.gt(40) | odd)",
        "I(old * 1 | k)",
    ],
)
def test_a_logical_or_is_no_random_effect(right):
    data = DATA.assign(old=AGE > 40, odd=AGE % 2 == 1, k=AGE % 2)
    assert_array_equal(terms(right, data)[:, 0], (AGE > 40) | (AGE % 2 == 1))


def test_unnamed_values_go_through_the_formula(plain, curved):
    expected = ahead(plain, by_hand(np.array([30, 60])))
    for values in ([30, 60], np.array([[30], [60]]), pd.Series([30, 60])):
        assert_allclose(ahead(curved, values), expected)
    assert_allclose(ahead(curved, 30, steps=1), expected[:1])
    assert_allclose(curved.apply(DATA["a"], AGE).llf, plain.llf)
    with pytest.raises(ValueError, match="2 columns, and the model has 'age'"):
        ahead(curved, np.ones((2, 2)))


def test_unnamed_variables_are_in_the_order_of_the_parameters():
    results = fit(DARModel.from_formula("a ~ age + old + b", DATA.assign(old=AGE > 40)))
    named = {"old": True, "age": 50, "b": 2}
    assert_allclose(ahead(results, [1, 50, 2], 1), ahead(results, named, 1))


@pytest.mark.parametrize(
    ("right", "values"), [("center(age)", [50]), ("np.log(age) + b", [[50, 1]])]
)
def test_unnamed_values_that_could_be_finished_terms_are_refused(right, values):
    results = fit(DARModel.from_formula(f"a ~ {right}", DATA))
    for call in (
        lambda: ahead(results, values, 1),
        lambda: results.append([1], values),
        lambda: results.simulate(exog=values),
    ):
        with pytest.raises(ValueError, match=r"exog has no names.*exog=\{'"):
            call()
