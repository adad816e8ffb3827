"""What all models read or report in the same way."""

import pytest
from helpers import design, fit
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel

DATA = design().simulate(200, rng=0).assign(t=range(200))
MODELS = [DARModel, NDARMAModel, BDAR1Model, BDARModel, MDARModel]


def table_for(model):
    return DATA.drop(columns="y1") if issubclass(model, NDARMAModel) else DATA


@pytest.mark.parametrize("model", [m for m in MODELS if m is not NDARMAModel])
@pytest.mark.parametrize(
    ("option", "value", "default"),
    [("margins", "binomial", "categorical"), ("local", True, False)],
)
def test_a_dict_may_name_some_series(model, option, value, default):
    table = table_for(model)
    listed = value if model is DARModel else [default, value]
    by_name, by_place = (
        model(table, time="t", **{option: given}) for given in ({"y2": value}, listed)
    )
    assert by_name.param_names == by_place.param_names
    assert by_name.param_names != model(table, time="t").param_names
    assert_allclose(by_name.start_params, by_place.start_params)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "option", ["margins", "states", "local", "absorbing", "na_values"]
)
def test_a_dict_that_names_no_series_is_refused(model, option):
    with pytest.raises(ValueError, match=f"{option} names 't', but the series are"):
        model(table_for(model), time="t", **{option: {"t": 1}})


@pytest.mark.parametrize("model", MODELS)
def test_a_model_has_the_degrees_of_freedom_of_its_results(model):
    built = model(table_for(model), time="t")
    results = fit(built)
    assert (built.df_model, built.df_resid) == (results.df_model, results.df_resid)
