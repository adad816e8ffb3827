"""The Diebold-Mariano test of two forecasters' mean scores.

The long-run variance is the equal-weighted cosine (EWC) estimate of Lazarus, Lewis,
Stock and Watson (2018), "HAR Inference: Recommendations for Practice". It is the mean
square of the B lowest cosine transforms of the T origins' score differences, and the
statistic then has Student's t law with B degrees of freedom.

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
# The t law is a poor guide if fewer units, origins or moves carry the difference.
_FEW = 10
# The range of rho. The top is that of Andrews and Monahan (1992); without it, a series
# that drifts would get one cosine however long it is. The bottom guards against a slow
# component that a short sample hides.
_LOWEST_RHO, _HIGHEST_RHO = 0.5, 0.97
# On random walks of 5 and 9 states, the size exceeded 8% only below this T / tau.
_FEW_STRETCHES = 6
# Common shocks that persist gave a size above 8% with 30 origins, and not with 60.
_SHORT_PANEL = 50


class Differences(NamedTuple):
    """One forecaster's scores less another's, with an entry for each forecast.

    `period` numbers the origins in time and `unit` the units from 0. `moved` flags the
    forecasts after which the series was in another state. `horizon` is the highest
    step, and `persistence` the states' first autocorrelation.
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

    Either is 1 less the mean distance between neighbours over that between any two.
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
    table = sparse.csr_array((weights * (values - mean), (unit, origin)))
    units, origins = table.shape
    if origins > 2 * horizon:
        clusters, totals = "origins", table.sum(axis=0)
        estimate = _of_panel if units >= _FEW else _of_series
        variance = estimate(table, differences)
    elif units > 2:
        clusters, totals = "units", table.sum(axis=1)
        note = (
            "There are too few origins to allow for shocks that the units share. The "
            "variance is clustered by unit, and the p-value is too low if there are "
            "any."
        )
        variance = _Variance(_clustered(totals), units - 1, [note])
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
        if moved.sum() < _FEW or squares.sum() ** 2 < _FEW / 3 * (squares @ squares):
            notes.append(
                f"A few moves, or a few {clusters}, carry nearly all of the variance, "
                "so the p-value is only a rough guide."
            )
    title = "Diebold-Mariano test"
    return HypothesisTest(
        title, null, float(statistic), variance.df, float(pvalue), "t", notes=notes
    )


def _of_series(table: sparse.csr_array, differences: Differences) -> _Variance:
    """Return the EWC variance of the sum of a (units, origins) table."""
    totals, rho = table.sum(axis=0), max(differences.persistence, _LOWEST_RHO)
    count = _cosine_count(totals, differences.horizon, rho)
    notes = [_method_note(count)]
    if table.shape[0] > 1:
        notes.append(
            "The units' scores are pooled by origin, so they may be dependent. With so "
            "few units, the test is of just these. For a population of units that "
            "differ, the p-value is too low."
        )
    if _stretches(totals, differences.horizon, rho) < _FEW_STRETCHES:
        notes.append(
            f"The {len(totals):,} origins are too few for states or scores that are "
            "this persistent. The test has little power and its size may not hold, so "
            "the p-value is only a rough guide."
        )
    return _Variance(_cosine_variance(totals, count), count, notes)


def _of_panel(table: sparse.csr_array, differences: Differences) -> _Variance:
    """Return the EWC variance, scaled up for persistence within the units.

    If the units were independent, the sum of their separate EWC variances and the
    variance clustered by unit would estimate the same. The first misses what persists
    for longer than the cosines, such as a unit's fixed effect, so their ratio corrects
    it. The states' persistence then matters only for shocks that the units share.
    """
    (units, origins), totals = table.shape, table.sum(axis=0)
    count = _cosine_count(totals, differences.horizon, 0)
    shared = count * _cosine_variance(totals, count) > (
        stats.chi2.isf(0.05, count) * _separate_variances(table, count)
    )
    if shared:
        rho = max(differences.persistence, _LOWEST_RHO)
        count = _cosine_count(totals, differences.horizon, rho)
    pooled, clustered = _cosine_variance(totals, count), _clustered(table.sum(axis=1))
    notes = [
        _method_note(count),
        "The units' scores are pooled by origin, so they may be dependent. The "
        "variance is scaled up where clustering by unit shows more persistence.",
    ]
    if origins < _SHORT_PANEL:
        notes.append(
            f"With {origins} origins, the test's size does not hold if the units share "
            "shocks that are rare or that persist: the p-value is then too low."
        )
    separate = _separate_variances(table, count)
    if min(pooled, separate) < _EQUAL**2:  # the scores differ only between units
        return _Variance(clustered, units - 1, ["The variance is clustered by unit."])
    ratio = max(clustered / separate, 1)
    # Satterthwaite's approximation, for the noise that the ratio adds.
    df = 1 / (1 / count + (1 - 1 / ratio) ** 2 / (units - 1))
    return _Variance(pooled * ratio, round(df), notes)


def _stretches(totals: Array, horizon: int, rho: float) -> float:
    """Return T / tau: the number of independent origins that these are worth."""
    rho = max(rho, totals[1:] @ totals[:-1] / max(totals @ totals, _EQUAL**2))
    # Forecasts h steps ahead overlap, which alone makes tau about h.
    return float(len(totals) * min((1 - rho) / (1 + rho), 1 / horizon))


def _cosine_count(totals: Array, horizon: int, rho: float) -> int:
    """Return B, for an autocorrelation of at least `rho`."""
    least = len(totals) * min((1 - _HIGHEST_RHO) / (1 + _HIGHEST_RHO), 1 / horizon)
    stretches = max(_stretches(totals, horizon, rho), least)
    return int(np.clip(1.27 * stretches ** (2 / 3), 1, len(totals) - 1))


def _cosine_variance(series: Array, count: int) -> float:
    """Return the EWC variance of a series' sum; for several, the total of those."""
    transforms = fft.dct(series, norm="ortho")[..., 1 : count + 1]
    return float(series.shape[-1] * np.sum(transforms**2) / count)


def _separate_variances(table: sparse.csr_array, count: int) -> float:
    """Add up the units' EWC variances, a few million entries at a time."""
    size = max(2_000_000 // table.shape[1], 1)
    return sum(
        _cosine_variance(table[begin : begin + size].toarray(), count)
        for begin in range(0, table.shape[0], size)
    )


def _clustered(totals: Array) -> float:
    """Return the variance of a sum of independent, centred totals."""
    return float(totals @ totals * len(totals) / (len(totals) - 1))


def _method_note(count: int) -> str:
    return (
        "The long-run variance is the equal-weighted cosine estimate (Lazarus, Lewis, "
        "Stock and Watson, 2018). Its number of cosines, chosen from the persistence "
        f"of the data, is {count:,}."
    )
