"""Tests for serial correlation that a fit has left in its residuals.

The default is a score test on the probability-scale residuals of Li and Shepherd
(2012). The others are the portmanteau tests of Box and Pierce (1970) and of Ljung and
Box (1978), on the randomised quantile residuals.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.checks.calibration import fixed_noise, predictions

_METHODS = ("score", "ljungbox", "boxpierce")


def test(fit: Fit, method: str | None, lags: int | None) -> pd.DataFrame:
    """Return the table of `results.test_serial_correlation`."""
    method = check_choice(str(method or "score").lower(), "method", _METHODS)
    fit.spec.require_data()
    rows = fit.spec.sample.rows
    longest = int(rows.lengths.max()) - fit.spec.likelihood.order - 1
    if lags is None:
        lags = min(10, max(fit.spec.nobs // 5, 1), max(longest, 1))
    if check_int(lags, "lags", limit="nlags") > longest:
        raise ValueError(
            f"lags is {lags}, but no two residuals of a unit are more than {longest} "
            "periods apart. Ask for fewer."
        )
    tables = []
    for scale, _, seen, probabilities, outcomes in predictions(
        fit, "A test of serial correlation"
    ):
        if method == "score":
            found = _score(probabilities, outcomes, seen, rows.depth, lags)
        else:
            residuals = scoring.quantile_residuals(
                probabilities, outcomes, fixed_noise(fit, scale, seen)
            )
            found = _portmanteau(residuals, seen, rows.depth, lags, method)
        tables.append(found)
    statistic, df = np.hstack(tables)
    names = pd.Index(fit.spec.data.names, tupleize_cols=False)
    return pd.DataFrame(
        {
            "statistic": statistic,
            "df": df.astype(int),
            "pvalue": stats.chi2.sf(statistic, df),
        },
        pd.MultiIndex.from_product(
            [names, range(1, lags + 1)], names=["series", "lag"]
        ),
    )


def _lagged(values: Array, seen: Array, depth: Array, lags: int) -> Array:
    """Return the (n, lags) earlier values in the same unit; 0 where there is none."""
    check_memory(32.0 * len(seen) * lags, "The test", "Ask for fewer lags.")
    whole, back = np.zeros(len(depth)), np.arange(1, lags + 1)
    whole[seen] = values
    return whole[(seen[:, None] - back).clip(0)] * (depth[seen, None] >= back)


def _score(
    probabilities: Array, outcomes: Array, seen: Array, depth: Array, lags: int
) -> Array:
    """Test the probability-scale residuals, with the variances that the model gives.

    Such a residual r_t is P(below the outcome) - P(above it). Let e_t hold the k
    residuals before it, and v_t be its variance given the past. Then s = sum(r_t e_t)
    has the variance V = sum(v_t e_t e_t'), and s' V^-1 s is chi-squared. The Ljung-Box
    test takes v_t as constant, and so rejects most true models of rare, lasting states.

    The (2, lags) result holds the statistic and its degrees of freedom for each k.
    """
    possible = 2 * probabilities.cumsum(axis=1) - probabilities - 1
    residuals, variances = (
        possible[np.arange(len(outcomes)), outcomes],
        (probabilities * possible**2).sum(axis=1),
    )
    earlier = _lagged(residuals, seen, depth, lags)
    sums, cov = residuals @ earlier, (earlier.T * variances) @ earlier
    found = []
    for k in range(1, lags + 1):
        values, vectors = np.linalg.eigh(cov[:k, :k])
        used = values > max(1e-10 * values[-1], 1e-14)
        found.append(
            [((sums[:k] @ vectors[:, used]) ** 2 / values[used]).sum(), used.sum()]
        )
    return np.transpose(found)


def _portmanteau(
    residuals: Array, seen: Array, depth: Array, lags: int, method: str
) -> Array:
    """Return the usual statistics, where gaps and units may leave a lag fewer pairs."""
    n, centred = len(residuals), residuals - residuals.mean()
    correlations = centred @ _lagged(centred, seen, depth, lags) / (centred @ centred)
    pairs = _lagged(np.ones(n), seen, depth, lags).sum(axis=0)
    factor = n + 2 if method == "ljungbox" else n - np.arange(1, lags + 1)
    terms = n * factor * correlations**2 / np.maximum(pairs, 1)
    return np.cumsum([terms, pairs > 0], axis=1)
