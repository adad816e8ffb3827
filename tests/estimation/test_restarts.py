"""The highest maximum with feedback and covariates, alone and in a batch."""

import numpy as np
import pandas as pd
import pytest
from helpers import application
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model
from bdar_sm.estimation.resampling import monte_carlo

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::statsmodels.tools.sm_exceptions.{kind}")
    for kind in ("PerfectSeparationWarning", "HessianInversionWarning")
] + [pytest.mark.filterwarnings("ignore::bdar_sm.BoundaryWarning")]


@pytest.mark.parametrize(
    ("file", "pair", "option", "variant", "best"),
    [
        ("credit_ratings_eu", ["ES", "PT"], "feedback", 1, -64.680),
        ("credit_ratings_eu", ["FR", "IT"], "feedback", 1, -34.660),
        ("credit_ratings_eu", ["EE", "IT"], "feedback", 4, -49.386),
        ("softdrink_sales", ["C", "E"], "exog_persistence", 1, -625.459),
    ],
)
def test_real_pairs_reach_the_best_of_many_random_starts(
    real_data, file, pair, option, variant, best
):
    data = real_data(file)[pair]
    value = option == "feedback" or np.arange(len(data)) / len(data)
    assert BDAR1Model(data, variant=variant, **{option: value}).fit().llf > best - 2e-3


def test_phi_can_be_a_step_in_its_covariate():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (200, 2)))
    data.iloc[-6:, 0] = 2
    model = BDAR1Model(data, variant=1, exog_persistence=np.arange(200.0))
    step = model.fit_constrained({"gamma[y1:const]": -40 * 194.5, "gamma[y1:z1]": 40})
    assert model.fit().llf > step.llf - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"exog": True},
        {"exog_persistence": True, "variant": 2},
        {"feedback": True, "variant": 3},
    ],
)
def test_a_batch_reaches_the_maxima_of_single_fits(options):
    x = np.random.default_rng(0).normal(size=200)
    options = {key: x if key.startswith("exog") else v for key, v in options.items()}
    whole = BDAR1Model(application().simulate(200, rng=1), **options).fit()._fit
    codes, sample = (
        whole.sampler().draw(6, np.random.default_rng(0)),
        whole.spec.sample,
    )
    counts = whole.candidate.count_transitions(codes, sample.rows)
    assert (counts.separate is None) == ("feedback" in options)
    single = [
        BDAR1Model(
            sample.frame(path), states=[s.labels for s in sample.scales], **options
        )
        .fit()
        .llf
        for path in codes
    ]
    assert_allclose(
        monte_carlo.refit_counts(whole.candidate, counts).llf, single, atol=1e-5
    )
