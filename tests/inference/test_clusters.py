"""The bootstrap of a panel's units, and what ignores the clustering."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch, quietly, words
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, NDARMAModel, compare_models, lr_test
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.fitting.refits import row_clusters

UNITS = np.repeat(np.arange(30), np.resize([6, 9, 12], 30))
DATA = design().simulate(len(UNITS), rng=0).assign(unit=UNITS, x=np.sin(np.arange(270)))
GAPS = DATA.assign(**punch(DATA[["y1", "y2"]], 0.15, seed=0))
MODELS = {
    "plain": (DATA, lambda d: BDAR1Model(d[["y1", "y2"]], variant=3, groups=d["unit"])),
    "covariate and gaps": (
        GAPS,
        lambda d: BDAR1Model(d[["y1", "y2"]], d[["x"]], variant=2, groups=d["unit"]),
    ),
    "feedback and gaps": (
        GAPS,
        lambda d: BDAR1Model(
            d[["y1", "y2"]], variant=1, feedback=True, groups=d["unit"]
        ),
    ),
    "ndarma": (GAPS, lambda d: NDARMAModel(d["y1"], groups=d["unit"])),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_resample_is_fitted_as_the_copied_units_would_be(name):
    data, build = MODELS[name]
    whole = fit(build(data), cov_type="cluster")._fit
    sample, clusters = whole.spec.sample, row_clusters(whole)
    times = np.random.default_rng(0).poisson(1, (2, clusters.max() + 1))
    counts = whole.spec.likelihood.count(
        sample.codes[None], sample.rows, times[:, clusters]
    )
    units = sample.timeline.units[np.unique(sample.rows.unit[whole.spec.observed])]
    for often, llf in zip(
        times, monte_carlo.refit_counts(whole.candidate, counts).llf, strict=True
    ):
        copies = [
            data[data["unit"] == u].assign(unit=i)
            for i, u in enumerate(units.repeat(often))
        ]
        assert_allclose(llf, fit(build(pd.concat(copies, ignore_index=True))).llf)


def test_the_bootstrap_of_a_clustered_fit_has_the_clustered_errors():
    # Each cluster is one unit four times over, so the right errors are twice the plain.
    copies = [DATA.assign(copy=DATA["unit"] + 30 * i) for i in range(4)]
    data = pd.concat(copies, ignore_index=True)
    model = BDAR1Model(data[["y1", "y2"]], variant=1, groups=data["copy"])
    results = model.fit(cov_type="cluster", cov_kwds={"groups": data["unit"]})
    units, plain = (results.bootstrap(400, resample=r, rng=0) for r in (None, "model"))
    assert_allclose(units.bse, results.bse, rtol=0.15)
    assert_allclose(plain.bse, model.fit().bse, rtol=0.15)
    assert "draws 30 whole clusters" in words(units)
    assert "ignores the clustering" in words(plain)
    assert "draws 30" in words(
        results.forecast(method="bootstrap", repetitions=20, rng=0)
    )


def test_whatever_ignores_the_clustering_says_so():
    options = {"groups": UNITS, "cov_type": "cluster"}
    comparison = quietly(compare_models, DATA[["y1", "y2"]], variants=(1, 5), **options)
    small, large = comparison.results.values()
    for shown in (
        comparison,
        lr_test(small, large),
        lr_test(small, large, method="bootstrap", repetitions=9, rng=0),
        large.profile("phi[y1]", [0.4]),
        small.test_goodness_of_fit(9, rng=0),
    ):
        assert "ignores the clustering" in words(shown)
    with pytest.warns(SpecificationWarning, match="ignores the clustering"):
        large.compare_lr_test(small)
    twins = BDAR1Model(DATA[["y1", "y1"]], variant=2, groups=UNITS)
    advice = words(fit(twins, cov_type="cluster").summary())
    assert "profile" not in advice
    assert "use bootstrap()" in advice


def test_what_cannot_be_resampled_is_refused(growth_fit):
    with pytest.raises(ValueError, match="needs a panel"):
        growth_fit.bootstrap(resample="units")
    with pytest.raises(ValueError, match="Did you mean 'units'"):
        growth_fit.bootstrap(resample="unit")
    by_period = {"groups": GAPS.groupby("unit").cumcount().to_numpy()}
    results = fit(MODELS["plain"][1](GAPS), cov_type="cluster", cov_kwds=by_period)
    with pytest.raises(ValueError, match="cut across units"):
        results.bootstrap()
