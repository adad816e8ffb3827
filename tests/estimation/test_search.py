"""The fit reaches the maximum, and says when that is on a bound."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import COPULAS, application, assert_recovers, design, fit, quietly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.base.optimizer import Optimizer
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm import BDAR1Model, BDAR1Process, BoundaryWarning, compare_models
from bdar_sm.estimation.optimize import statsmodels_methods
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.kernels.rows import Rows

NESTED = [(1, 3), (1, 4), (2, 5), (3, 5), (4, 5)]


@pytest.mark.slow
def test_hard_samples_alone_and_in_a_batch(real_data):
    table = real_data("hard_samples", dtype={"first": str, "second": str})
    samples = np.array(
        [
            [list(a), list(b)]
            for a, b in zip(table["first"], table["second"], strict=True)
        ],
        dtype=int,
    ).swapaxes(1, 2)
    alone = np.array([fit(BDAR1Model(sample)).llf for sample in samples])
    assert (alone > table["best_llf"] - 0.01).all()
    batch = monte_carlo.refit(
        monte_carlo.Candidate(application()._known.likelihood),
        samples - 1,
        Rows.single(104),
    )
    assert_allclose(batch.llf, alone, atol=1e-5)


@pytest.mark.slow
def test_a_batch_fits_samples_that_lack_a_state_as_fit_does():
    process, rows = application(), Rows.single(104)
    samples = process._known.kernel.stationary_paths(
        rows, 300, np.random.default_rng(5)
    )
    lacking = [np.unique(sample[:, 0]).size < 4 for sample in samples]
    samples = samples[np.argsort(lacking, kind="stable")[::-1][:20]]
    batch = monte_carlo.refit(
        monte_carlo.Candidate(process._known.likelihood), samples, rows
    )
    assert batch.lacks_state.sum() >= 3
    assert_allclose(
        batch.llf, [fit(BDAR1Model(sample)).llf for sample in samples], atol=1e-5
    )


@pytest.mark.slow
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(COPULAS)),
    st.sampled_from([60, 104, 400]),
)
def test_no_variant_fits_worse_than_one_nested_in_it(seed, copula, nobs):
    data = application().simulate(nobs, rng=seed)
    if data.nunique().min() > 1:
        with warnings.catch_warnings(action="ignore"):
            llf = compare_models(data, copula=copula).table["llf"]
        assert all(llf[full] > llf[restricted] - 1e-4 for restricted, full in NESTED)


@pytest.mark.slow
@pytest.mark.parametrize(("nobs", "persistence"), [(30, 0.0), (3000, 3.0)])
def test_nesting_holds_where_the_model_does_not_suit_the_data(nobs, persistence):
    """Arbitrary Markov chains give sharp second maxima, and estimates of phi at 0."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(6, 0.3), (400, 6)) + persistence * rng.random(
        (400, 1, 1)
    ) * np.eye(6)
    cdf, cells = (
        (weights / weights.sum(axis=2, keepdims=True)).cumsum(axis=2),
        np.zeros((400, nobs), int),
    )
    for t in range(1, nobs):
        cells[:, t] = (
            cdf[np.arange(400), cells[:, t - 1], :-1] < rng.random((400, 1))
        ).sum(axis=1)
    samples = np.stack(np.divmod(cells, 2), axis=-1)
    template = BDAR1Model(np.resize(list(np.ndindex(3, 2)), (60, 2)))
    for equal_phi in (False, True):
        likelihoods = {
            v: template._spec.with_options(variant=v, equal_phi=equal_phi).likelihood
            for v in range(1, 6)
        }
        llf = {
            v: monte_carlo.refit(
                monte_carlo.Candidate(likelihood), samples, Rows.single(nobs)
            ).llf
            for v, likelihood in likelihoods.items()
        }
        assert (
            max((llf[restricted] - llf[full]).max() for restricted, full in NESTED)
            < 1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("copula", COPULAS)
def test_variant_5_reaches_variant_2_in_a_long_sample(copula):
    # A series never moves alone here, so the maximum is exactly on the kink.
    states = np.repeat(np.random.default_rng(0).integers(0, 3, 250_000), 4)
    common, full = (
        fit(BDAR1Model((states, states), variant=v, copula=copula)) for v in (2, 5)
    )
    assert full.llf > common.llf - 1e-3
    assert full.at_bound == ["delta_innovation", "delta_mechanism"]
    assert_allclose(full.bse.iloc[:5], common.bse.iloc[:5], rtol=1e-4)


def test_frank_and_gaussian_mechanisms_reach_the_same_maximum(growth):
    frank, gaussian = (
        BDAR1Model(growth, mechanism_copula=c).fit() for c in ("frank", "gaussian")
    )
    assert_allclose(frank.llf, gaussian.llf, atol=1e-7)
    assert_allclose(
        frank.process.mechanism_pmf, gaussian.process.mechanism_pmf, atol=1e-5
    )


@pytest.mark.parametrize("copula", COPULAS)
def test_known_parameters_are_recovered(copula):
    process = design(copula, COPULAS[copula])
    assert_recovers(
        BDAR1Model(process.simulate(20_000, rng=0), copula=copula).fit(), process.params
    )


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_swapping_the_series_swaps_the_result(seed):
    data = design().simulate(150, rng=seed)
    one, other = fit(BDAR1Model(data)), fit(BDAR1Model(data[["y2", "y1"]]))
    assert_allclose(one.llf, other.llf, atol=1e-6)
    assert_allclose(one.params, other.params[one.params.index], rtol=1e-2, atol=1e-3)


@pytest.mark.slow
@given(st.lists(st.integers(-50, 50), min_size=3, max_size=3, unique=True))
def test_relabelling_changes_nothing(labels):
    data = design().simulate(150, rng=0)
    relabelled = data.replace(dict(zip([1, 2, 3], labels, strict=True)))
    assert_allclose(
        fit(BDAR1Model(relabelled, states=labels)).params, fit(BDAR1Model(data)).params
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", statsmodels_methods.METHODS)
def test_statsmodels_optimisers_reach_the_maximum(growth_fit, method, capsys):
    results = growth_fit.model.fit(method=method, maxiter=60)
    assert_allclose(results.llf, growth_fit.llf, atol=1e-6)
    assert results.mle_settings["optimizer"] == method
    assert capsys.readouterr().out == ""


def test_statsmodels_private_entry_to_its_optimisers_has_not_moved():
    names = list(inspect.signature(Optimizer()._fit).parameters)
    assert names[:5] == ["objective", "gradient", "start_params", "fargs", "kwargs"]
    assert {"hessian", "method", "maxiter", "disp", "callback"} <= set(names)


def test_an_optimiser_really_climbs(growth_fit):
    seen = []
    growth_fit.model.fit(method="bfgs", callback=seen.append, gtol=1e-7)
    assert growth_fit.model.loglike(seen[0]) < growth_fit.llf - 0.01
    assert growth_fit.model.loglike(seen[-1]) == pytest.approx(growth_fit.llf, abs=1e-4)


def test_start_params_and_too_few_iterations(growth_fit):
    model, start = growth_fit.model, [0.1, 0.1, 0.8, 0.1, 0.9, 0.05, -20, -20]
    assert_allclose(model.fit(start_params=start).llf, growth_fit.llf, atol=1e-6)
    with pytest.warns(ConvergenceWarning):
        stopped = model.fit(maxiter=1)
    assert not stopped.mle_retvals["converged"]
    assert "did not converge" in str(stopped.summary())
    assert_allclose(
        model.fit(growth_fit.params, maxiter=0).bse, growth_fit.bse, rtol=1e-6
    )


def test_fit_is_repeatable_and_silent(growth, growth_fit, capsys):
    assert (BDAR1Model(growth).fit().params == growth_fit.params).all()
    assert capsys.readouterr() == ("", "")


def test_a_bound_gives_one_warning_a_note_and_valid_errors_for_the_rest():
    model = BDAR1Model(design("frank", -3).simulate(400, rng=0), copula="gumbel")
    with pytest.warns(
        BoundaryWarning, match="delta_innovation, delta_mechanism"
    ) as caught:
        results = model.fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert results.params.iloc[-2:].tolist() == [1, 1]
    hessian = approx_hess(
        results.params.to_numpy()[:-2], lambda others: model.loglike([*others, 1, 1])
    )
    assert_allclose(
        results.bse.iloc[:-2], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4
    )
    assert "conf_int(method='profile')" in str(results.summary())


@pytest.mark.parametrize("delta", [0.0, 3.0, 500.0, 1e6, np.inf])
def test_a_fixed_delta_near_its_limit_still_finds_the_kink(delta):
    data = BDAR1Process(
        [0.3, 0.4, 0.3], [0.3, 0.4, 0.3], 0.6, delta_innovation=np.inf
    ).simulate(300, rng=0)
    model = BDAR1Model(data, variant=2)
    results = model.fit_constrained({"delta_innovation": delta})
    aligned = [*fit(model).params.iloc[:-1], delta]
    assert results.llf >= model.loglike(aligned) - 1e-6
    assert_allclose(results.llf, model.loglike(results.params), atol=1e-7)


def test_fixing_a_delta_at_independence_gives_the_smaller_variant(growth, growth_fit):
    fixed, smaller = (
        growth_fit.model.fit_constrained({"delta_mechanism": 0}),
        BDAR1Model(growth, variant=3).fit(),
    )
    assert_allclose(
        [fixed.llf, fixed.aic, fixed.bic], [smaller.llf, smaller.aic, smaller.bic]
    )
    assert_allclose(fixed.bse.iloc[:-1], smaller.bse, rtol=1e-4)
    assert fixed.fixed_params == {"delta_mechanism": 0}
    assert fixed.at_bound == []


def test_fixed_probabilities_leave_the_rest_at_a_maximum(growth_fit):
    results = quietly(
        growth_fit.model.fit_constrained, {"p[gdp=1]": 0.6, "phi[consumption]": 0.1}
    )
    free = results.bse.notna().to_numpy()
    assert results.params[["p[gdp=1]", "phi[consumption]"]].tolist() == [0.6, 0.1]
    assert_allclose(growth_fit.model.score(results.params)[free], 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variant", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "case",
    [
        "first",
        "first_top",
        "last",
        "identical",
        "mirrored",
        "alternating",
        "both_alternate",
    ],
)
def test_odd_samples_fit_and_forecast(case, variant):
    data = design().simulate(80, rng=3)
    changes = {
        "first": lambda: data["y1"].mask(data.index == 0, 0),
        "first_top": lambda: data["y1"].mask(data.index == 0, 5),
        "last": lambda: data["y1"].mask(data.index == 79, 5),
        "identical": lambda: data["y2"],
        "mirrored": lambda: 4 - data["y2"],
    }
    data["y1"] = changes.get(case, lambda: np.arange(80) % 2)()
    if case == "both_alternate":
        data["y2"] = data["y1"]
    results = fit(BDAR1Model(data, variant=variant))
    assert results.mle_retvals["converged"]
    assert_allclose(results.llf, results.model.loglike(results.params), atol=1e-7)
    assert results.bse.index[results.bse.isna()].tolist() == results.at_bound
    assert_allclose(results.forecast(3, method="exact").joint.sum(axis=1), 1)
    assert_allclose(results.forecast(3, rng=0).joint.sum(axis=1), 1)
    assert "phi" in str(results.summary())


def test_a_delta_that_phi_0_hides_is_called_uninformative():
    data = pd.DataFrame(
        {"a": np.arange(80) % 2, "b": design().simulate(80, rng=3)["y2"]}
    )
    results = quietly(BDAR1Model(data, variant=4).fit)
    assert results.at_bound == ["phi[a]", "delta_mechanism"]
    assert "same for any delta_mechanism" in results.summary().extra_txt
