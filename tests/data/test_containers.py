"""The same data give the same fit and forecast in any container, order or spelling."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import design, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, BDAR1Process, discretize

WORDS = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
MONTHS = pd.date_range("2019-06-01", periods=32, freq="MS")
RNG = np.random.default_rng(0)
STATES = design().simulate(90, rng=0).set_axis(["a", "b"], axis=1)
PANEL = pd.DataFrame(
    {
        "firm": np.repeat(["p", "q", "r"], 30),
        "date": np.tile(MONTHS[:30], 3),
        "a": pd.Categorical.from_codes(STATES["a"] - 1, dtype=WORDS),
        "b": STATES["b"].mask(STATES.index == 40),
        "x": RNG.normal(size=90),
        "z": RNG.normal(size=90),
    }
)
FUTURE = pd.DataFrame(
    {
        "firm": np.repeat(["p", "q", "r"], 2),
        "date": np.tile(MONTHS[30:], 3),
        "x": RNG.normal(size=6),
        "z": RNG.normal(size=6),
    }
)


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def polars(table):
    frame = pl.from_arrow(arrow(table.astype({"a": str}) if "a" in table else table))
    return frame.cast({"a": pl.Enum(list(WORDS.categories))}) if "a" in table else frame


CONTAINERS = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": arrow,
    "polars": polars,
    "lazy": lambda table: polars(table).lazy(),
    "dict": lambda table: {name: column.array for name, column in table.items()},
}
SPELLINGS = {
    "timestamps": lambda dates: dates,
    "zoned": lambda dates: dates.dt.tz_localize("America/New_York"),
    "dates": lambda dates: dates.dt.date,
    "month ends": lambda dates: dates + pd.offsets.MonthEnd(),
    "iso": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "text": lambda dates: dates.dt.strftime("%b %Y"),
    "digits": lambda dates: dates.dt.year * 100 + dates.dt.month,
}


@pytest.fixture(scope="module")
def expected():
    indexed = PANEL.set_index(["firm", "date"])
    results = fit(BDAR1Model(indexed[["a", "b"]], indexed[["x", "z"]], variant=1))
    return results, results.forecast(
        2, method="exact", exog=FUTURE.set_index(["firm", "date"])
    )


@pytest.mark.slow
@settings(max_examples=40)
@given(st.data())
def test_any_container_order_and_spelling_give_the_same_numbers(expected, data):
    spell = SPELLINGS[data.draw(st.sampled_from(list(SPELLINGS)))]

    def disguised(table):
        seed = data.draw(st.integers(0, 100))
        table = table.assign(date=spell(table["date"])).sample(
            frac=1, random_state=seed
        )
        if "a" not in table or "x" in table:  # the order of the series is the model's
            table = table.sample(frac=1, axis=1, random_state=seed)
        return CONTAINERS[data.draw(st.sampled_from(list(CONTAINERS)))](table)

    options = {"time": "date", "groups": "firm", "variant": 1}
    split = data.draw(st.booleans())
    first = PANEL[PANEL["date"] < MONTHS[27]] if split else PANEL
    if data.draw(st.booleans()):
        model = BDAR1Model.from_formula("a + b ~ x + z", disguised(first), **options)
    else:
        series, exog = first.drop(columns=["x", "z"]), first.drop(columns=["a", "b"])
        model = BDAR1Model(disguised(series), disguised(exog), **options)
    results = fit(model)
    if split:
        results = results.append(disguised(PANEL.drop(first.index)), refit=True)
    assert_allclose(
        results.params[expected[0].params.index], expected[0].params, atol=1e-5
    )
    forecast = results.forecast(2, method="exact", exog=disguised(FUTURE))
    assert_allclose(forecast.joint, expected[1].joint, atol=1e-6)
    assert list(forecast.joint.columns) == list(expected[1].joint.columns)
    assert [(unit, time.year, time.month) for unit, time in forecast.index] == [
        (unit, time.year, time.month) for unit, time in expected[1].index
    ]


ROW = {"z": 0.5, "x": -1.0, "b": 3, "a": 1}


@pytest.fixture(scope="module")
def results():
    return fit(BDAR1Model(STATES, PANEL[["x", "z"]], variant=1))


@pytest.mark.parametrize(
    "row",
    [
        ROW,
        [ROW],
        pd.Series(ROW),
        pd.DataFrame([ROW]).iloc[0],
        pd.DataFrame([ROW], dtype=object),
        next(pd.DataFrame([ROW]).itertuples(index=False)),
        pd.DataFrame([ROW]).to_records(index=False),
        pl.DataFrame([ROW]),
        pa.Table.from_pylist([ROW]),
    ],
    ids=range(9),
)
def test_one_row_in_any_form(results, row):
    exog = np.array([[-1, 0.5]])
    assert results.forecast(1, method="exact", exog=row).joint.equals(
        results.forecast(1, method="exact", exog=exog).joint
    )
    assert results.append(row).llf == results.append([1, 3], exog).llf
    assert results.simulate(1, 0, exog=row).equals(results.simulate(1, 0, exog=exog))


def test_names_are_never_matched_by_position(results):
    exog = PANEL[["x", "z"]]
    assert results.apply(pl.from_pandas(STATES[["b", "a"]]), exog).llf == pytest.approx(
        results.llf
    )
    with pytest.raises(
        ValueError, match=r"'c', 'd', and the model has 'a', 'b'. Rename"
    ):
        results.apply(STATES.set_axis(["c", "d"], axis=1), exog)
    with pytest.raises(ValueError, match="lacks 'x', 'z'"):
        results.forecast(1, exog=pl.DataFrame({"u": [1.0], "v": [2.0]}))
    with pytest.raises(ValueError, match="Rename"):
        fit(BDAR1Model(STATES, variant=1)).process.forecast({"c": 1, "d": 2})
    cuts = discretize(exog, cuts=pd.Series({"z": 0.1, "x": 0.2})).attrs["cuts"]
    assert cuts == {"x": [0.2], "z": [0.1]}
    with pytest.raises(ValueError, match="no entry for column 'z'"):
        discretize(exog, cuts=pd.Series({"w": 0.1, "x": 0.2}))
    quartiles = discretize(exog, cuts=pd.Series({"25%": 0.1, "75%": 0.2}))
    assert quartiles.attrs["cuts"] == {"x": [0.1, 0.2], "z": [0.1, 0.2]}


def test_covariates_that_end_too_early_say_what_they_cover():
    dated = PANEL[:30].set_index("date")
    results = fit(BDAR1Model(dated[["a", "b"]], dated[["x"]], variant=1))
    with pytest.raises(
        ValueError, match="for 2021-12-01: it runs from 2019-06-01 to 2021-11-01"
    ):
        results.forecast(2, exog=dated)


def test_discretize_keeps_the_keys():
    table = pl.from_pandas(PANEL[["x", "date", "firm"]])
    expected = discretize(PANEL.set_index(["firm", "date"])[["x"]], quantiles=3)
    assert discretize(table, quantiles=3, time="date", groups="firm").equals(expected)


def test_names_that_are_tuples_and_ragged_lists():
    names = [("v", "a"), ("v", "b")]
    results = fit(
        BDAR1Model(STATES.set_axis(pd.MultiIndex.from_tuples(names), axis=1), variant=1)
    )
    for table in (results.transitions(), results.marginal_calibration()):
        assert list(table.index.unique("series")) == names
    with pytest.raises(ValueError, match=r"different lengths.*groups="):
        BDAR1Model([[1, 2, 2], [2, 1], [1, 1, 2, 2]])


def test_options_by_name_and_units_by_type():
    counts, margins = (
        STATES.assign(b=STATES["b"] + 5),
        {"b": "poisson", "a": "categorical"},
    )
    for named in (margins, pd.Series(margins)):
        assert BDAR1Model(counts, margins=named).states == {"a": [1, 2, 3], "b": []}
    states = BDAR1Model(STATES, na_values=pd.Series({"b": 1, "a": 3})).states
    assert states == {"a": [1, 2], "b": [2, 3]}
    panel = fit(
        BDAR1Model(STATES.assign(id=STATES.index // 30), groups="id", variant=1)
    )
    with pytest.raises(ValueError, match="'1' is of another type"):
        panel.append({"a": 1, "b": 1, "id": "1"})


def test_a_process_takes_labelled_values_by_name():
    first = pd.Series({"high": 0.8, "low": 0.2}, name="a")
    phi, states = pd.Series({"b": 0.1, "a": 0.6}), ["low", "high"]
    found = BDAR1Process(first, first.rename("b"), phi, states=states)
    expected = BDAR1Process([0.2, 0.8], [0.2, 0.8], (0.6, 0.1))
    assert_allclose(found.transition_matrix(), expected.transition_matrix())
