import numpy as np
import pytest
from helpers import fit, quietly
from numpy.testing import assert_allclose

from bdar_sm import (
    BDAR1Model,
    lr_test,
)
from bdar_sm.inference.nested_fits import embedding


@pytest.mark.parametrize("variant", [1, 2, 3, 4])
def test_a_nested_fit_is_a_point_of_the_full_model(growth, growth_fit, variant):
    restricted = BDAR1Model(growth, variant=variant).fit()
    assert_allclose(
        growth_fit.model.loglike(embedding(restricted._fit, growth_fit.model._spec)),
        restricted.llf,
    )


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
