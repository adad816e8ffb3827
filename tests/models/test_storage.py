import copy
import datetime
import io
import json
import pickle
import pickletools
from dataclasses import replace

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, quietly, words
from many import calmly
from numpy.testing import assert_allclose
from saved_cases import FOLDER, cases, fingerprint
from scipy.special import expit

from bdar_sm import BDAR1Model, BDAR1Results, DARModel, load, lr_test
from bdar_sm.fitting.notes.outdated import outdated_notes
from bdar_sm.models.results import unwrap
from bdar_sm.models.serialization import storage
from bdar_sm.models.serialization.saved_format import FORMAT


@pytest.fixture(scope="module")
def fits():
    return cases()


def assert_same(results, expected):
    found = fingerprint(results)
    assert found["labels"] == expected["labels"]
    assert_allclose(found["numbers"], expected["numbers"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem
)
def test_files_of_every_format_open_whole(path):
    results = load(path)
    assert_same(
        results,
        json.loads((FOLDER / f"{path.stem.removesuffix('-lean')}.json").read_text()),
    )
    assert "No. Observations" in str(results.summary())
    if path.stem.endswith("-many"):  # which has no likelihood
        assert_allclose(calmly(results.model.fit).params, results.params, atol=1e-4)
    # Format 1 holds an NDARMA likelihood that did not condition exactly.
    elif results.nobs and "lean" not in path.stem and path.stem != "format1-ndarma":
        assert_allclose(results.model.loglike(results.params), results.llf, atol=1e-7)


@pytest.mark.parametrize("name", ["plain", "counts", "formula", "ndarma"])
def test_a_fit_that_the_first_release_may_have_got_wrong_says_so(name):
    old, new = (load(FOLDER / f"format{n}-{name}.pickle") for n in (1, 2))
    assert ("first release" in words(copy.copy(old))) == (name in ("formula", "ndarma"))
    assert "first release" not in words(new)


def test_so_does_one_with_huge_counts():
    counts = 10**7 + np.repeat(np.random.default_rng(0).integers(0, 9000, 30), 2)
    huge = unwrap(DARModel(counts, margins="poisson").fit())
    assert outdated_notes([replace(huge, release=1)])


def test_a_fit_of_the_second_release_names_the_faults_that_may_touch_it(growth):
    counts = pd.Series([2, 2, np.nan, 1, 4, 4, 0, 1, 1, 3, 3, 2, 0, 0, 5])
    models = {
        "below the maximum": DARModel(
            growth["gdp"], local=True, feedback=True, shrinkage=2
        ),
        "missing count": DARModel(counts, 2, exog=np.cos(range(15)), margins="poisson"),
    }
    for fault, model in models.items():
        fit = unwrap(quietly(model.fit))
        assert outdated_notes([fit]) == []
        assert fault in outdated_notes([replace(fit, release=2)])[0]
    plain = unwrap(DARModel(growth["gdp"], local=True).fit())
    assert outdated_notes([replace(plain, release=2)]) == []


class PlainState(pickle.Unpickler):
    """Opens a file as the built-in values that it holds."""

    def find_class(self, module, name):
        assert (module, name) == ("bdar_sm", "_restore")
        return dict


def keys(state, path=()):
    """Yield the path to every key of the dicts within a saved state."""
    if isinstance(state, dict):
        for key, value in state.items():
            yield (*path, key)
            yield from keys(value, (*path, key))
    elif isinstance(state, list):
        for item in state:
            yield from keys(item, path)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob(f"format{FORMAT}-*.pickle")), ids=lambda path: path.stem
)
def test_files_are_written_with_the_keys_of_their_format(path):
    stored, written = (
        pickle.loads(PlainState(io.BytesIO(content)).load()["content"])
        for content in (path.read_bytes(), pickle.dumps(load(path), protocol=4))
    )
    assert set(keys(written)) == set(keys(stored))
    assert repr(written["fit"]) == repr(stored["fit"])  # which may hold NaN
    assert written["options"] == stored["options"]


def test_every_format_has_saved_files():
    formats = {path.stem.split("-")[0] for path in FOLDER.glob("*.pickle")}
    assert formats == {f"format{number + 1}" for number in range(FORMAT)}


@pytest.mark.parametrize("name", ["plain", "formula", "counts", "ndarma"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_file_holds_only_built_in_values(fits, name, remove_data):
    results, file = fits[name], io.BytesIO()
    results.save(file, remove_data=remove_data)
    content = PlainState(io.BytesIO(file.getvalue())).load()["content"]
    assert not any("GLOBAL" in op.name for op, _, _ in pickletools.genops(content))
    assert results.endog is not None
    for opener in (load, sm.load, BDAR1Results.load):
        opened = opener(io.BytesIO(file.getvalue()))
        assert_same(opened, fingerprint(results))
        assert str(opened.summary()) == str(results.summary())
    assert_same(pickle.loads(pickle.dumps(opened)), fingerprint(results))


def test_remove_data_keeps_summaries_tests_and_forecasts(growth, growth_fit):
    results, restricted = copy.copy(growth_fit), BDAR1Model(growth, variant=1).fit()
    model = results.model
    results.remove_data()
    assert results.endog is None
    assert results.model.endog is None
    assert len(results.model._spec.data.codes) == 1
    assert_same(results, fingerprint(growth_fit))
    assert lr_test(restricted, results).pvalue == lr_test(restricted, growth_fit).pvalue
    assert_allclose(results.apply(growth).llf, model.fit().llf)
    for needs_data in (
        results.predict,
        results.bootstrap,
        results.pit,
        results.run_lengths,
        lambda: results.append(growth),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            needs_data()


def test_models_and_forecasts_pickle(fits):
    results = fits["formula"]
    assert_allclose(
        pickle.loads(pickle.dumps(results.model)).loglike(results.params), results.llf
    )
    forecast = fits["plain"].forecast(2, method="exact")
    assert pickle.loads(pickle.dumps(forecast)).joint.equals(forecast.joint)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade"):
        storage._restore({"format": FORMAT + 1})


def reopened(results):
    file = io.BytesIO()
    results.save(file)
    return load(io.BytesIO(file.getvalue()))


def test_a_saved_formula_keeps_its_functions_or_finds_them_again(growth, monkeypatch):
    def double(values):
        return 2 * values

    data, future = growth.assign(x=np.sin(np.arange(199))), pd.DataFrame({"x": [1.0]})
    local = BDAR1Model.from_formula(
        "gdp + consumption ~ double(expit(x))", data, variant=1
    ).fit()

    def forecast(results, exog=future):
        return results.forecast(method="exact", exog=exog).joint

    for same in (reopened(local), copy.copy(local), copy.deepcopy(local)):
        assert_allclose(forecast(same), forecast(local))

    content = pickle.dumps(local)
    monkeypatch.setattr("bdar_sm.models.serialization.codec._PYTHON", "another Python")
    with pytest.raises(ValueError, match="only the names of 'double'"):
        forecast(pickle.loads(content))
    finished = pd.DataFrame({"double(expit(x))": [2 * expit(1)]})
    assert_allclose(forecast(pickle.loads(content), finished), forecast(local))
    monkeypatch.setattr("__main__.double", double, raising=False)
    assert_allclose(forecast(pickle.loads(content)), forecast(local))
    monkeypatch.setattr("__main__.double", expit)
    with pytest.raises(ValueError, match="no longer gives"):
        forecast(pickle.loads(content))


CALENDAR = np.busdaycalendar(weekmask="1111110", holidays=["2015-03-13"])


@pytest.mark.parametrize(
    "options",
    [
        {"freq": pd.offsets.CustomBusinessDay(calendar=CALENDAR)},
        {"freq": pd.offsets.CustomBusinessMonthEnd(calendar=CALENDAR)},
        {"freq": pd.offsets.BusinessHour(start="08:00", end="12:00")},
        {"freq": pd.DateOffset(months=2)},
        {"freq": "D", "tz": dateutil.tz.gettz("Europe/Berlin")},
        {"freq": "D", "tz": datetime.timezone(datetime.timedelta(hours=5.5))},
    ],
    ids=range(6),
)
def test_saved_dates_go_on_as_before(growth, options):
    index = pd.date_range("2015-01-02", periods=90, **options)
    results = fit(DARModel(growth["gdp"][:60].set_axis(index[:60])))
    found = reopened(results).forecast(30, method="exact").index
    assert list(map(str, found)) == list(map(str, index[60:]))


def test_a_refusal_leaves_the_old_file_and_copies_still_work(growth, tmp_path):
    class Fortnight(pd.offsets.Week):
        pass

    index = pd.date_range("2015-01-02", periods=199, freq=Fortnight(2))
    results, path = (
        fit(DARModel(growth["gdp"].set_axis(index))),
        tmp_path / "fit.pickle",
    )
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="cannot be saved"):
        results.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    twin = copy.deepcopy(results)
    twin._results.params[0] = 0
    twin.remove_data()
    assert results.params.iloc[0] > 0
    assert results.endog is not None
