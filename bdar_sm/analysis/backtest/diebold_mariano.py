"""The test of Diebold and Mariano (1995) that two forecasters have one mean score.

The statistic is the sum of the score differences, over the root of its long-run
variance. In a panel, the differences are first summed over the units at each origin.

The long-run variance is the equal-weighted cosine (EWC) estimate of Lazarus, Lewis,
Stock and Watson (2018), "HAR Inference: Recommendations for Practice". It is the mean
square of the B lowest cosine transforms of the T origins' score differences, and the
statistic then has Student's t distribution with B degrees of freedom.

Their rule B = 0.4 T^(2/3) is for an AR(1) with rho = 0.7. Here rho is estimated, and
B = 1.27 (T / tau)^(2/3) with tau = (1 + rho) / (1 - rho), which is their rule at 0.7.
Score differences are a persistent signal under much noise, so their autocorrelation
understates rho. That of the states does not, and the higher of the two is used.

``benchmarks/calibration_forecasts.py`` measures the size and the power.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, stats

from bdar_sm.core.arrays import Array
from bdar_sm.inference.hypothesis import HypothesisTest

# Scores that differ by less than this are equal but for rounding.
_EQUAL = 1e-10
# With fewer units, origins or moves than this, the t distribution is a poor
# approximation. It is a rule of thumb, and was not tuned.
_FEW = 10
# The range of rho. The top is that of Andrews and Monahan (1992); without it, a series
# that drifts would get one cosine however long it is. The bottom guards against a slow
# component that a short sample hides, and was not tuned.
_LOWEST_RHO, _HIGHEST_RHO = 0.5, 0.97
# On random walks of 5 and 9 states, the size exceeded 8% only below this T / tau.
_FEW_EFFECTIVE_ORIGINS = 6
# Common shocks that persist gave a size above 8% with 30 origins, and not with 60.
_SHORT_PANEL = 50


class Differences(NamedTuple):
    """One forecaster's scores less another's. Each array has an entry per forecast.

    Attributes
    ----------
    values, weights : ndarray
        The differences, and their weights in the mean.
    period, unit : ndarray of int
        The period of the forecast's origin, and its unit, numbered from 0.
    moved : ndarray of bool
        Flags the forecasts whose outcome differs from the state at the origin.
    horizon : int
        The highest step among the forecasts.
    persistence : float
        The first autocorrelation of the states.
    """

    values: Array
    weights: Array
    period: Array
    unit: Array
    moved: Array
    horizon: int
    persistence: float


class _Variance(NamedTuple):
    """The variance of the differences' sum, with its degrees of freedom."""

    value: float
    df: int
    notes: list[str]


def autocorrelation(codes: Array, unit: Array, ordered: bool) -> float:
    """Return the codes' first autocorrelation within units; if nominal, Cohen's kappa.

    Both are 1 - E d(y(t), y(t - 1)) / E d(y, y'), where y and y' are independent. The
    distance d is the squared difference, or for nominal states 1 if they differ.
    """
    moves = np.diff(codes.astype(float))[np.diff(unit) == 0]
    if not len(moves) or np.ptp(codes) == 0:
        return 0.0
    if ordered:
        return float(1 - np.mean(moves**2) / (2 * np.var(codes)))
    shares = np.bincount(codes) / len(codes)
    return float(1 - np.mean(moves != 0) / (1 - shares @ shares))


def test(differences: Differences, null: str) -> HypothesisTest:
    """Test that the differences have a weighted mean of 0."""
    values, weights, period, unit, moved, horizon, _ = differences
    origin = np.unique(period, return_inverse=True)[1]
    mean = np.average(values, weights=weights)
    # The weighted, centred differences, summed by unit and origin.
    table = sparse.csr_array((weights * (values - mean), (unit, origin)))
    units, origins = table.shape
    if origins > 2 * horizon:
        clusters, totals = "origins", table.sum(axis=0)
        estimate = _panel_variance if units >= _FEW else _series_variance
        variance = estimate(table, differences)
    elif units > 2:
        clusters, totals = "units", table.sum(axis=1)
        note = (
            "There are too few origins to allow for shocks that the units share. The "
            "variance is clustered by unit, and the p-value is too low if there are "
            "any."
        )
        variance = _Variance(_clustered_variance(totals), units - 1, [note])
    else:
        raise ValueError(
            f"The test needs more than {2 * horizon} origins, and the backtest has "
            f"{origins}. Start it earlier, or test a lower step."
        )
    notes = [
        f"The first forecaster's mean score less the second's is {mean:.4g}, over "
        f"{len(totals):,} {clusters}."
    ]
    if np.abs(values).max() < _EQUAL:
        statistic, pvalue = 0.0, 1.0
        notes.append("The two forecasters have the same score in every forecast.")
    elif not moved.any() or variance.value < _EQUAL**2:
        statistic = pvalue = np.nan
        notes.append(
            "The series never moves in these periods, or the difference is always the "
            "same. The scores then have no variance to test with."
        )
    else:
        statistic = mean * weights.sum() / np.sqrt(variance.value)
        pvalue = 2 * stats.t.sf(abs(statistic), variance.df)
        notes += variance.notes
        squares = totals**2
        # The squared sum of the squares, over their sum of squares, is the effective
        # number of terms in the variance. For n normal totals it is about n / 3.
        if moved.sum() < _FEW or squares.sum() ** 2 < _FEW / 3 * (squares @ squares):
            notes.append(
                f"A few moves, or a few {clusters}, carry nearly all of the variance, "
                "so the p-value is only a rough guide."
            )
    return HypothesisTest(
        "Diebold-Mariano test",
        null,
        float(statistic),
        variance.df,
        float(pvalue),
        "t",
        notes=notes,
    )


def _series_variance(table: sparse.csr_array, differences: Differences) -> _Variance:
    """Return the EWC variance of the sum of a (units, origins) table."""
    totals, rho = table.sum(axis=0), max(differences.persistence, _LOWEST_RHO)
    n_cosines = _choose_cosines(totals, differences.horizon, rho)
    notes = [_method_note(n_cosines)]
    if table.shape[0] > 1:
        notes.append(
            "The units' scores are pooled by origin, so they may be dependent. With so "
            "few units, the test is of just these. For a population of units that "
            "differ, the p-value is too low."
        )
    if _effective_origins(totals, differences.horizon, rho) < _FEW_EFFECTIVE_ORIGINS:
        notes.append(
            f"The {len(totals):,} origins are too few for states or scores that are "
            "this persistent. The test has little power and its size may not hold, so "
            "the p-value is only a rough guide."
        )
    return _Variance(_cosine_variance(totals, n_cosines), n_cosines, notes)


def _panel_variance(table: sparse.csr_array, differences: Differences) -> _Variance:
    """Return the EWC variance, scaled up for persistence within the units.

    For independent units, the variance clustered by unit and the sum of the units'
    separate EWC variances estimate the same quantity. But the EWC estimate misses any
    dependence that lasts longer than its cosines, such as a unit's fixed effect. So the
    pooled EWC variance is multiplied by the ratio of the two. The persistence of the
    states then needs to lower the number of cosines only if the units share shocks.
    """
    (units, origins), totals = table.shape, table.sum(axis=0)
    n_cosines = _choose_cosines(totals, differences.horizon, 0)
    # Test at 5% whether the pooled variance exceeds that of independent units.
    common_shocks = n_cosines * _cosine_variance(totals, n_cosines) > (
        stats.chi2.isf(0.05, n_cosines) * _separate_variances(table, n_cosines)
    )
    if common_shocks:
        rho = max(differences.persistence, _LOWEST_RHO)
        n_cosines = _choose_cosines(totals, differences.horizon, rho)
    pooled, clustered = (
        _cosine_variance(totals, n_cosines),
        _clustered_variance(table.sum(axis=1)),
    )
    notes = [
        _method_note(n_cosines),
        "The units' scores are pooled by origin, so they may be dependent. The "
        "variance is scaled up where clustering by unit shows more persistence.",
    ]
    if origins < _SHORT_PANEL:
        notes.append(
            f"With {origins} origins, the test's size does not hold if the units share "
            "shocks that are rare or that persist: the p-value is then too low."
        )
    separate = _separate_variances(table, n_cosines)
    if min(pooled, separate) < _EQUAL**2:  # the scores differ only between units
        return _Variance(clustered, units - 1, ["The variance is clustered by unit."])
    ratio = max(clustered / separate, 1)
    # Satterthwaite's approximation, for the noise that the ratio adds.
    df = 1 / (1 / n_cosines + (1 - 1 / ratio) ** 2 / (units - 1))
    return _Variance(pooled * ratio, round(df), notes)


def _effective_origins(totals: Array, horizon: int, rho: float) -> float:
    """Return T / tau, the effective number of independent origins.

    It uses the higher of `rho` and the first autocorrelation of the centred `totals`.
    """
    rho = max(rho, totals[1:] @ totals[:-1] / max(totals @ totals, _EQUAL**2))
    # Forecasts h steps ahead overlap, which alone makes tau about h.
    return float(len(totals) * min((1 - rho) / (1 + rho), 1 / horizon))


def _choose_cosines(totals: Array, horizon: int, rho: float) -> int:
    """Return the number of cosines B, for an autocorrelation of at least `rho`."""
    least = len(totals) * min((1 - _HIGHEST_RHO) / (1 + _HIGHEST_RHO), 1 / horizon)
    effective = max(_effective_origins(totals, horizon, rho), least)
    return int(np.clip(1.27 * effective ** (2 / 3), 1, len(totals) - 1))


def _cosine_variance(series: Array, n_cosines: int) -> float:
    """Return the EWC variance of the sum over the last axis, added up over any rows."""
    transforms = fft.dct(series, norm="ortho")[..., 1 : n_cosines + 1]
    return float(series.shape[-1] * np.sum(transforms**2) / n_cosines)


def _separate_variances(table: sparse.csr_array, n_cosines: int) -> float:
    """Add up the units' EWC variances, a few million entries at a time."""
    size = max(2_000_000 // table.shape[1], 1)
    return sum(
        _cosine_variance(table[begin : begin + size].toarray(), n_cosines)
        for begin in range(0, table.shape[0], size)
    )


def _clustered_variance(totals: Array) -> float:
    """Return the variance of a sum of independent, centred totals."""
    return float(totals @ totals * len(totals) / (len(totals) - 1))


def _method_note(n_cosines: int) -> str:
    """Name the estimator of the variance."""
    return (
        "The long-run variance is the equal-weighted cosine estimate (Lazarus, Lewis, "
        "Stock and Watson, 2018). Its number of cosines, chosen from the persistence "
        f"of the data, is {n_cosines:,}."
    )
