"""The highest maximum, where a reach, an own lag and a phi explain the same moves."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from reference import local_draws
from scipy import optimize, special

from bdar_sm import DARModel
from bdar_sm.estimation.resampling import monte_carlo

# Each has ample moves and a second maximum, which a search from the moments can end on.
TABLES = [
    [[700, 90, 25, 80], [20, 70, 30, 22], [3, 6, 55, 30]],
    [[239, 61, 123], [533, 521, 39], [66, 9, 690]],
]


def panel(table):
    moves = np.argwhere(np.ones_like(table)).repeat(np.ravel(table), axis=0)
    return pd.DataFrame(moves).stack().rename("y")


def best_of_a_grid(table):
    """Climb the textbook likelihood with BFGS, from some lags, reaches and phis."""
    table, size = np.array(table), len(table[0])

    def loss(point):
        (lag, log_reach, logit_phi), total = point[-3:], 0
        cuts, phi = (
            np.cumsum([point[0], *np.exp(point[1:-3])]),
            special.expit(logit_phi),
        )
        for last, counts in enumerate(table):
            cdf = special.expit(cuts - lag * (last - (size - 1) / 2))
            p = np.diff([0, *cdf, 1]) + 1e-200
            draws = local_draws(p, np.exp(log_reach))[last]
            total += counts @ np.log(phi * np.eye(size)[last] + (1 - phi) * draws)
        return -total

    starts = itertools.product([-2, 2], [-2, 1], [-1, 1])
    with np.errstate(all="ignore"):
        ends = [
            optimize.minimize(loss, [-1, *[0] * (size - 2), *s]).fun for s in starts
        ]
    return -np.nanmin(ends)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings("ignore:Perfect separation")
@pytest.mark.parametrize("table", TABLES)
def test_a_fit_and_a_refit_reach_the_best_of_a_grid_of_starts(table):
    absorbing = [3] if len(table) < len(table[0]) else None
    model = DARModel(panel(table), local=True, feedback=True, absorbing=absorbing)
    results, best = fit(model), best_of_a_grid(table)
    assert results.llf > best - 1e-3
    sample = model._spec.sample
    refit = monte_carlo.refit(results._fit.candidate, sample.codes[None], sample.rows)
    assert refit.llf[0] > best - 1e-3
    for option in ("local", "feedback"):
        smaller = DARModel(panel(table), absorbing=absorbing, **{option: True})
        assert fit(smaller).llf < results.llf


@pytest.mark.parametrize("margins", ["categorical", "binomial"])
@pytest.mark.parametrize("exog", [False, True])
def test_the_fit_without_feedback_is_a_point_of_the_model_with_it(
    growth, margins, exog
):
    trend = np.linspace(0, 1, len(growth)) if exog else None
    small, large = (
        DARModel(growth["gdp"], exog=trend, margins=margins, feedback=feedback)
        for feedback in (False, True)
    )
    results = fit(small)
    params = large._spec.likelihood.embed(small._spec.likelihood, results.params.values)
    assert large.loglike(params) == pytest.approx(results.llf)
