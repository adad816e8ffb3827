"""Every argument with a value for each row goes by its labels.

Each result is held to that of plain arrays, in the order of unit and time.
"""

import pickle

import numpy as np
import pytest
from helpers import design, fit
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm import BDARModel, DARModel, MDARModel, NDARMAModel, discretize

ROWS = np.arange(360)
DATA = (
    design()
    .simulate(360, rng=1)
    .assign(
        firm=ROWS // 9,
        year=2000 + ROWS % 9,
        x=np.sin(ROWS),
        z=np.cos(ROWS**2),
        industry=ROWS // 9 % 7,
    )
)
KEYS = {"groups": "firm", "time": "year"}
TABLES = {
    "as it is": DATA,
    "sorted": DATA.sort_values(["year", "firm"]),
    "shuffled": DATA.sample(frac=1, random_state=0),
    "filtered": DATA[DATA["firm"] % 5 > 0],
    "filtered and shuffled": DATA[DATA["firm"] % 5 > 0].sample(frac=1, random_state=1),
    "named rows": DATA.rename(index="row {}".format).iloc[::-1],
    "keyed": DATA.set_index(["firm", "year"], drop=False).iloc[::-1],
}


def sources(table):
    """Yield tables from which a user may take a column that belongs to this one."""
    yield table
    yield table.sample(frac=1, random_state=2)
    if table.index.dtype.kind == "i":
        yield DATA


def errors(model, clusters):
    return fit(model, cov_type="cluster", cov_kwds={"groups": clusters}).bse.to_numpy()


def from_arrays(table):
    rows = table.reset_index(drop=True).sort_values(["firm", "year"])
    y, x, z, firm = (rows[name].to_numpy() for name in ("y1", "x", "z", "firm"))
    model = DARModel(y, exog=x, exog_persistence=z, groups=firm)
    return errors(model, rows["industry"].to_numpy())


@pytest.mark.parametrize("name", TABLES)
def test_every_argument_of_a_model(name):
    table = TABLES[name]
    expected = from_arrays(table)
    for other in sources(table):
        model = DARModel(
            table["y1"],
            exog=other["x"],
            exog_persistence=other[["z"]],
            groups=other["firm"],
            time=other["year"],
        )
        assert_allclose(errors(model, other["industry"]), expected, rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in TABLES if name != "keyed"])
def test_values_that_are_indexed_by_unit_and_time(name):
    table, keyed = TABLES[name], DATA.set_index(["firm", "year"])
    expected, columns = from_arrays(table), table[["y1", "firm", "year"]]
    for series, keys in [(columns, KEYS), (columns.set_index(["firm", "year"]), {})]:
        model = DARModel(
            series, exog=keyed["x"], exog_persistence=keyed["z"].swaplevel(), **keys
        )
        for clusters in (keyed["industry"], DATA.groupby("firm")["industry"].first()):
            assert_allclose(errors(model, clusters), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["shuffled", "filtered and shuffled"])
def test_a_formula_with_a_subset(name):
    table = TABLES[name]
    expected = from_arrays(table[table["firm"] > 3])
    for other in sources(table):
        model = DARModel.from_formula(
            "y1 ~ x", table, "~ z", subset=other["firm"] > 3, **KEYS
        )
        assert_allclose(errors(model, other["industry"]), expected, rtol=1e-6)


@pytest.mark.parametrize("model", [NDARMAModel, BDARModel, MDARModel])
def test_clusters_in_the_other_models(model):
    columns = ["y1", "firm", "year", *([] if model is NDARMAModel else ["y2"])]
    expected = errors(model(DATA[columns], **KEYS), DATA["industry"].to_numpy())
    shuffled = model(TABLES["shuffled"][columns], **KEYS)
    assert_allclose(errors(shuffled, DATA["industry"]), expected, rtol=1e-5)


def test_with_no_lag_an_array_still_goes_by_the_rows_of_the_table():
    ordered, shuffled = (
        errors(
            DARModel(table[["y1", "firm", "year"]], 0, **KEYS), table["industry"].values
        )
        for table in (DATA, TABLES["shuffled"])
    )
    assert_allclose(shuffled, ordered)


def test_an_index_that_is_named_after_a_column_is_matched_by_it():
    series = DATA.assign(t=ROWS)
    table = series.sample(frac=1, random_state=0).reset_index(drop=True)
    by_time = series.set_index("t")
    model = DARModel(table[["y1", "t"]], exog=by_time["x"], time="t")
    assert_allclose(model.exog[:, 0], DATA["x"])
    panel = DARModel(table[["y1", "t"]], groups=by_time["firm"], time="t")
    assert panel.nobs == 320
    assert_allclose(panel.endog, DATA["y1"] - 1)


def test_new_rows_and_discretize():
    old, new = DATA[DATA["year"] < 2007], TABLES["shuffled"].query("year >= 2007")
    results = fit(DARModel(old[["y1", "firm", "year"]], exog=old["x"], **KEYS))
    keys = {"groups": DATA["firm"], "time": DATA["year"]}
    longer = results.append(new["y1"], DATA["x"], **keys)
    assert_allclose(longer.model.exog[:, 0], DATA["x"])
    assert_allclose(longer.model.endog, DATA["y1"] - 1)
    signs = discretize(TABLES["shuffled"]["x"], cuts=[0], **keys).sort_index()
    assert signs.tolist() == (1 + (DATA["x"] > 0)).tolist()


def test_labels_for_the_observations_alone():
    table = TABLES["shuffled"]
    model = DARModel(table[["y1", "firm", "year"]], **KEYS)
    expected, later = errors(model, table["industry"]), DATA[DATA["year"] > 2000]
    assert_allclose(errors(model, later["industry"]), expected)
    with pytest.warns(ValueWarning, match="read in the model's order"):
        assert_allclose(errors(model, later["industry"].to_numpy()), expected)


def test_what_cannot_be_told_is_refused_or_warned_of():
    some = TABLES["filtered"]
    renumbered = some[["y1", "firm", "year"]].reset_index(drop=True)
    with pytest.raises(ValueError, match="exog has 360 rows, and 288 are needed"):
        DARModel(renumbered, exog=DATA["x"], **KEYS)
    with pytest.warns(ValueWarning, match="exog differs .* by position"):
        DARModel(renumbered, exog=some["x"], **KEYS)
    by_year = DARModel(TABLES["sorted"].set_index(["firm", "year"])["y1"])
    with pytest.warns(ValueWarning, match="matched by position"):
        errors(by_year, DATA["industry"])
    model = DARModel(DATA[["y1", "firm", "year"]], **KEYS)
    for clusters, message in [
        (some["industry"], "288 rows, and 360 are needed"),
        (DATA["industry"].mask(ROWS == 10), "missing at .*2001"),
        (DATA[["industry", "year"]], "Two-way"),
        ("industry", r"such as data\['industry'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            errors(model, clusters)


def test_series_beside_an_array_must_agree_in_their_order():
    with pytest.raises(ValueError, match="groups and time have the same labels"):
        DARModel(
            DATA["y1"].to_numpy(), groups=DATA["firm"], time=TABLES["sorted"]["year"]
        )


def test_a_model_that_has_lost_its_table_says_so():
    table = TABLES["sorted"][["y1", "firm", "year"]]
    whole = fit(DARModel(table, **KEYS))
    early = fit(DARModel(table[table["year"] < 2008], **KEYS))
    expected = errors(whole.model, DATA["industry"])
    keyed = DATA.set_index(["firm", "year"])["industry"]
    for results in (
        pickle.loads(pickle.dumps(whole)),
        early.append(table[table["year"] == 2008]),
    ):
        assert_allclose(errors(results.model, keyed), expected)
        with pytest.warns(ValueWarning, match="no longer knows"):
            errors(results.model, DATA["industry"])


def test_later_changes_to_the_labels_do_not_reach_the_results():
    labels = DATA["industry"].to_numpy().copy()
    model = DARModel(DATA[["y1", "firm", "year"]], **KEYS)
    results = fit(model, cov_type="cluster", cov_kwds={"groups": labels})
    labels[:] = ROWS % 2
    assert "draws 7 whole" in str(results.bootstrap(3, rng=0).summary())
