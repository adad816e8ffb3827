"""Whatever is in a registry works in every analysis, with no code of its own there."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, punch, quietly
from numpy.testing import assert_allclose
from scipy import stats

from bdar_sm import BDAR1Model, load, lr_test
from bdar_sm.distributions.registry import COPULAS, MARGINS

OPTIONS = [{"copula": name} for name in COPULAS] + [
    {"margins": name} for name in MARGINS
]


@pytest.fixture(scope="module")
def data():
    """Small counts with many zeros, which every margin can take."""
    rng = np.random.default_rng(0)
    u = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300))
    draws = pd.DataFrame(np.digitize(u, [0.5, 0.6, 0.7, 0.8, 0.9]), columns=["a", "b"])
    return punch(draws.mask(rng.random((300, 2)) < 0.3).ffill().dropna(), 0.02, seed=0)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda o: "-".join(o.values()))
def test_a_part_works_from_the_fit_to_the_saved_file(data, options, tmp_path):
    model = BDAR1Model(data, variant=3, **options)
    results, name = fit(model), "delta_innovation"
    (chosen,) = options.values()
    if chosen == "categorical":  # the default, which only its parameters show
        assert results.params.index[:2].tolist() == ["p[a=0]", "p[a=1]"]
    else:
        assert chosen in str(results.summary())

    independent = fit(BDAR1Model(data, variant=1, **options))
    test = lr_test(independent, results)
    assert test.df == 1
    assert_allclose(test.statistic, 2 * (results.llf - independent.llf))

    ends = results.profile(name, results.params[name]).interval
    inner_ends = set(ends) - set(COPULAS[options.get("copula", "frank")].bounds)
    assert inner_ends
    for end in inner_ends:
        held = quietly(model.fit_constrained, {name: end})
        assert_allclose(2 * (results.llf - held.llf), 3.8415, atol=2e-3)

    bootstrap = results.bootstrap(40, rng=0)
    assert bootstrap.n_failed == 0
    assert 0.6 < bootstrap.bse["phi[a]"] / results.bse["phi[a]"] < 1.6

    exact = results.forecast(2, method="exact").marginals["a"]
    simulated = results.forecast(2, repetitions=20_000, rng=0).marginals["a"]
    assert_allclose(simulated.reindex_like(exact).fillna(0), exact, atol=0.015)

    results.save(tmp_path / "fit.pickle")
    again = load(tmp_path / "fit.pickle")
    assert again.model.loglike(again.params) == pytest.approx(results.llf)
    assert again.bse.equals(results.bse)
