import numpy as np
import pandas as pd
import pytest
from helpers import application, fit, quietly
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import (
    BDAR1Model,
)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["frank", "gumbel", "gaussian"])
def test_profile_ends_are_where_the_test_turns_significant(copula):
    results = fit(BDAR1Model(application().simulate(104, rng=2), copula=copula))
    ends = results.conf_int(0.1, method="profile")
    assert ((ends[0] <= results.params) & (results.params <= ends[1])).all()
    for declared in results.model._spec.layout.parameters:
        for end in ends.loc[declared.name]:
            statistic = 2 * (
                results.llf
                - quietly(results.model.fit_constrained, {declared.name: end}).llf
            )
            if declared.lower < end < declared.upper:
                assert statistic == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
            else:
                assert statistic < stats.chi2.ppf(0.9, 1)


def test_the_profile_curve(growth_fit):
    profile = growth_fit.profile("phi[gdp]", [0.3, 0.6])
    assert_allclose(
        profile.table["llf"],
        [
            quietly(growth_fit.model.fit_constrained, {"phi[gdp]": v}).llf
            for v in (0.3, 0.6)
        ],
    )
    wide = growth_fit.profile("delta_mechanism")
    assert wide.interval[1] == np.inf
    assert wide.table.index[0] < wide.interval[0]
    assert "to inf" in str(wide)


def test_profile_intervals_do_not_depend_on_the_covariance(growth):
    model = BDAR1Model(growth, variant=2)
    # Two equal clusters have scores that cancel, so their errors are all but 0.
    twice = BDAR1Model(pd.concat({"a": growth, "b": growth}), variant=2)
    ends = [twice.fit().conf_int(method="profile")]
    with pytest.warns(SpecificationWarning, match="ignores the clustering"):
        ends.append(twice.fit(cov_type="cluster").conf_int(method="profile"))
    assert_allclose(*ends, atol=1e-3)
    assert (ends[0][0] > model.fit().conf_int(method="profile")[0]).all()
