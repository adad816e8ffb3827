import numpy as np
import pytest
from helpers import fit, quietly
from numpy.testing import assert_allclose

from bdar_sm import (
    BDAR1Model,
    lr_test,
)


@pytest.mark.parametrize("variant", [1, 2, 3, 4])
def test_a_nested_fit_is_a_point_of_the_full_model(growth, growth_fit, variant):
    restricted = BDAR1Model(growth, variant=variant).fit()
    full, small = (z.model._spec.likelihood for z in (growth_fit, restricted))
    params = full.embed(small, restricted.params.to_numpy())
    assert_allclose(growth_fit.model.loglike(params), restricted.llf)


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        ({"variant": 2}, {"equal_phi": True}, 1),
        ({"variant": 3, "equal_phi": True}, {}, 2),
        ({"variant": 3}, {"mechanism_copula": "gumbel"}, 1),
        ({"variant": 1, "copula": "clayton"}, {}, 2),
        ({"margins": "binomial"}, {}, 2),
        ({}, {"feedback": True}, 4),
        ({}, {"exog_persistence": np.arange(199)}, 2),
        ({}, {"variant": 1}, None),
        ({"variant": 2}, {"variant": 3}, None),
        ({"variant": 2}, {"variant": 4}, None),
        ({"variant": 3}, {"copula": "gumbel"}, None),
        ({"variant": 1}, {"equal_phi": True}, None),
        ({"variant": 1, "exog": np.arange(199)}, {"exog": np.arange(199) % 7}, None),
        ({"variant": 1, "margins": "poisson"}, {}, None),
    ],
)
def test_which_pairs_are_nested(growth, restricted, full, df):
    fits = [fit(BDAR1Model(growth, **options)) for options in (restricted, full)]
    if df is None:
        with pytest.raises(ValueError, match="not nested"):
            lr_test(*fits)
    else:
        assert lr_test(*fits).df == df


def test_fixed_parameters_and_nesting(growth, growth_fit):
    model = growth_fit.model
    assert not lr_test(
        quietly(model.fit_constrained, {"phi[gdp]": 0.4}), growth_fit
    ).on_boundary
    assert lr_test(
        quietly(model.fit_constrained, {"phi[gdp]": 0}), growth_fit
    ).on_boundary
    independent = fit(BDAR1Model(growth, variant=1))
    assert lr_test(independent, model.fit_constrained({"delta_mechanism": 0})).df == 1
    with pytest.raises(ValueError, match="only the full one fixes"):
        lr_test(independent, model.fit_constrained({"delta_mechanism": 2}))


def test_fits_to_other_data_are_refused(growth, growth_fit):
    for other in (growth.iloc[1:], growth.iloc[::-1].set_axis(growth.index)):
        with pytest.raises(ValueError, match="same data"):
            lr_test(fit(BDAR1Model(other, variant=1)), growth_fit)


def test_a_binomial_margin_is_nested_only_on_the_same_scale(growth):
    small = fit(BDAR1Model(growth, variant=1, margins="binomial", states=[1, 2, 3, 4]))
    with pytest.raises(ValueError, match="two different scales"):
        lr_test(small, fit(BDAR1Model(growth, variant=3, margins="binomial")))


def test_feedback_is_nested_only_if_its_states_are_spaced_alike(growth):
    def fitted(variant, states):
        return fit(
            BDAR1Model(
                2 * growth.astype(int), variant=variant, feedback=True, states=states
            )
        )

    full = fitted(3, [2, 4, 6])
    assert lr_test(fitted(1, [0, 2, 4, 6]), full).df == 1
    with pytest.raises(ValueError, match=r"other values"):
        lr_test(fitted(1, [2, 3, 4, 6]), full)


@pytest.mark.parametrize(
    ("covariate", "restricted", "full", "nested"),
    [
        (("u", 1, 0), {}, {"beta[gdp:t]": 0}, False),
        (("u", 1, 0), {"beta[gdp:u]": 0}, {"beta[gdp:t]": 0}, True),
        (("t", 2, 0), {"beta[gdp:t]": 0.5}, {"beta[gdp:t]": 0.5}, False),
        (("t", 2, 5), {"beta[gdp:t]": 0.5}, {"beta[gdp:t]": 1.0}, True),
        (("t", 1, 0), {"threshold[gdp=1]": -1}, {"threshold[gdp=1]": -1}, True),
        (("t", 1, 3), {"threshold[gdp=1]": -1}, {"threshold[gdp=1]": -1}, False),
        (("t", 1, 0), {}, {"beta[gdp:square]": 0}, True),
        (("t", 1, 0), {}, {"beta[gdp:square]": 0.1}, False),
    ],
)
def test_fixed_values_are_compared_by_their_meaning(
    growth, covariate, restricted, full, nested
):
    t, (name, unit, origin) = np.arange(199) / 199, covariate
    small = BDAR1Model(growth, {name: unit * t + origin}, variant=1).fit_constrained(
        restricted
    )
    large = BDAR1Model(growth, {"t": t, "square": t**2}, variant=3).fit_constrained(
        full
    )
    if nested:
        assert lr_test(small, large).statistic > 0
    else:
        with pytest.raises(ValueError, match="only the full one fixes"):
            lr_test(small, large)
