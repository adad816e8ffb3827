"""An unknown keyword is refused, with the one to use."""

import inspect
import pickle

import pytest
from helpers import quietly
from released import interface

import bdar_sm
from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel


@pytest.mark.parametrize(
    ("model", "keyword", "remedy"),
    [
        (BDAR1Model, "copla", "Did you mean 'copula'"),
        (BDAR1Model, "lags", "Use BDARModel, with order="),
        (BDARModel, "lags", "Use order="),
        (BDARModel, "Shrinkage", "Did you mean 'shrinkage'"),
        (BDARModel, "weights", "take no weights"),
        (MDARModel, "structur", "Did you mean 'structure'"),
        (MDARModel, "id", "Use groups="),
        (NDARMAModel, "family", "Use margins="),
        (DARModel, "xreg", "Use exog="),
        (DARModel, "cov_type", r"chosen in a model's fit\(\)"),
        (DARModel, "colour", "It takes endog, order, exog, "),
        (bdar_sm.compare_models, "variantz", "Did you mean 'variants'"),
        (bdar_sm.compare_models, "seed", "Use rng="),
        (bdar_sm.compare_copulas, "cov_typ", "Did you mean 'cov_type'"),
        (bdar_sm.select_order, "maxlag", "Use max_p="),
        (bdar_sm.discretize, "bins", "Use cuts="),
        (bdar_sm.read_series, "sep", "Use delimiter="),
        (bdar_sm.ordinal_kappa, "lag_max", "Use nlags="),
    ],
)
def test_a_model_or_a_function(growth, model, keyword, remedy):
    start = rf"^{model.__name__}\(\) got an unexpected keyword argument '{keyword}'"
    with pytest.raises(TypeError, match=f"{start}.*{remedy}"):
        model(growth, **{keyword: 1})


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda r: r.model.fit(max_iter=5), "^fit.*Did you mean 'maxiter'"),
        (lambda r: r.model.fit(vce="robust"), "Use cov_type='HC0'"),
        (lambda r: r.model.fit(method="bfgs", gtoll=1), "Did you mean 'gtol'"),
        (lambda r: r.model.fit_constrained({}, use_T=1), "Did you mean 'use_t'"),
        (lambda r: r.bootstrap(seed=0), "Use rng="),
        (lambda r: r.bootstrap(repetitions=9), "Use nrep="),
        (lambda r: r.get_forecast(n_ahead=2), "^get_forecast.*Use steps="),
        (lambda r: r.get_forecast(exgo=2), "Did you mean 'exog'"),
        (lambda r: r.summary(level=0.9), "0.05 for a 95% interval"),
        (lambda r: r.simulate(5, repetition=2), "Did you mean 'repetitions'"),
        (lambda r: r.transitions(normalize=True), "It takes no keywords"),
        (lambda r: bdar_sm.compare_models(r.model, n_job=2), "Did you mean 'n_jobs'"),
    ],
)
def test_a_method(growth_fit, call, remedy):
    with pytest.raises(TypeError, match=remedy):
        call(growth_fit)


@pytest.mark.parametrize(("typed", "meant"), [("subest", "subset"), ("tme", "time")])
def test_a_formula_offers_its_keywords_and_the_models(growth, typed, meant):
    with pytest.raises(TypeError, match=f"^from_formula.*Did you mean '{meant}'"):
        DARModel.from_formula("gdp ~ 1", growth, **{typed: 1})


def test_the_error_can_come_back_from_another_process(growth):
    with pytest.raises(TypeError) as caught:
        DARModel(growth, lags=2)
    assert "Use order=" in str(pickle.loads(pickle.dumps(caught.value)))


def test_signatures_stay_readable():
    assert list(inspect.signature(DARModel).parameters)[:2] == ["endog", "order"]


def test_every_public_function_and_method_says_what_it_takes():
    objects = quietly(interface.returned_objects)
    process = objects["BDAR1Results"].process
    objects |= {"process": process, "one": objects["NDARMAResults"].process}
    calls = [getattr(bdar_sm, name) for name in bdar_sm.__all__]
    calls = [
        call
        for call in calls
        if call not in (bdar_sm.datasets, bdar_sm.BoundaryWarning, bdar_sm.Copula)
    ]
    for kind, value in objects.items():
        methods = [
            name for name, found in interface.members(kind, value) if found is not None
        ]
        calls += [getattr(value, name.partition(".")[2]) for name in methods]
    for call in (call for call in calls if call.__module__.startswith("bdar_sm")):
        parameters = inspect.signature(call).parameters.values()
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            with pytest.raises(TypeError, match="It takes"):
                call(colour=1)
