"""Dispersion and serial dependence of ordinal series.

The dispersion, the skewness and ordinal Cohen's kappa are those of Weiß (2020),
"Distance-based analysis of ordinal data and ordinal time series". They measure the
distance between two states by the difference of their ranks. For ranks y(t),

    kappa(h) = 1 - E|y(t) - y(t - h)| / E|y - y'|,

where y and y' are independent draws from the series' marginal distribution.

A pair of rows counts only if both have a value and belong to the same unit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    States,
    TableLike,
)
from bdar_sm.kernels.rows import Rows


def _lagged_pairs(
    now: Array, earlier: Array, rows: Rows, lag: int
) -> tuple[Array, Array, Array]:
    """Align (..., rows) codes with others `lag` rows before; flag the valid pairs."""
    now, earlier = now[..., lag:], earlier[..., : len(rows) - lag]
    valid = (now != MISSING) & (earlier != MISSING) & (rows.depth[lag:] >= lag)
    return now, earlier, valid


def _mean(values: Array, valid: Array) -> Array:
    """Average the valid values along the last axis; NaN if there is none."""
    return _ratio(np.sum(values * valid, axis=-1), valid.sum(axis=-1))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with NaN and no warning where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def kappas(codes: Array, rows: Rows, nlags: int) -> Array:
    """Return ordinal Cohen's kappa of (samples, rows) codes, shape (samples, nlags)."""
    codes = codes.astype(float)
    # For n sorted values y(0), ..., y(n - 1), the mean distance between any two is
    # 2 sum((2 i - n + 1) y(i)) / n^2. Missing values sort first, and get a negative i.
    n = (codes != MISSING).sum(axis=1, keepdims=True)
    i = np.arange(len(rows)) - (len(rows) - n)
    terms = np.sort(codes) * (2 * i - n + 1) * (i >= 0)
    dispersion = 2 * np.sum(terms, axis=1) / n[:, 0] ** 2
    pairs = (_lagged_pairs(codes, codes, rows, lag) for lag in range(1, nlags + 1))
    distances = [_mean(np.abs(now - earlier), valid) for now, earlier, valid in pairs]
    return 1 - _ratio(np.transpose(distances), dispersion[:, None])


def cross_correlations(first: Array, second: Array, rows: Rows, nlags: int) -> Array:
    """Return Pearson's correlation of first(t) with second(t - h), for |h| <= nlags.

    Both are (samples, rows) codes. The result has shape (samples, 2 nlags + 1), and
    starts at h = -nlags.
    """
    by_lag = []
    for lag in range(-nlags, nlags + 1):
        now, earlier = (first, second) if lag >= 0 else (second, first)
        now, earlier, valid = _lagged_pairs(now, earlier, rows, abs(lag))
        now = now - _mean(now, valid)[:, None]
        earlier = earlier - _mean(earlier, valid)[:, None]
        deviations = np.sqrt(_mean(now * now, valid) * _mean(earlier * earlier, valid))
        by_lag.append(_ratio(_mean(now * earlier, valid), deviations))
    return np.transpose(by_lag)


def check_lags(nlags: int, rows: Rows, least: int) -> int:
    """Check a number of lags against the length of the data."""
    if check_int(nlags, "nlags", least) >= rows.lengths.max():
        raise ValueError(
            f"nlags is {nlags}, but the data have {rows.lengths.max()} periods. Ask "
            "for fewer."
        )
    return int(nlags)


def _empirical_cdf(data: Dataset, series: int) -> Array:
    """Return the cumulative frequencies of all states but the last."""
    codes, n_states = data.codes[:, series], len(data.scales[series].labels)
    counts = np.bincount(codes[codes != MISSING], minlength=n_states)
    return np.cumsum(counts)[:-1] / counts.sum()


@explains_keywords
def ordinal_kappa(
    data: TableLike,
    nlags: int = 10,
    *,
    alpha: float = 0.05,
    states: PerSeries[States] | None = None,
    groups: NameOrColumn | None = None,
    time: NameOrColumn | None = None,
    freq: Frequency | None = None,
    na_values: MissingValues | None = None,
) -> pd.DataFrame:
    """Measure each series' serial dependence by ordinal Cohen's kappa.

    Kappa is ``1 - d(lag) / d``, where ``d(lag)`` is the mean distance between states
    that many periods apart, and ``d`` that between two independent draws. Under DAR(1)
    it is ``phi**lag``.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        One or more series of ordered states.
    nlags : int, default 10
    alpha : float, default 0.05
        The level of the band that holds kappa if the series is i.i.d.
    states, groups, time, freq, na_values
        As for `BDAR1Model`.

    Returns
    -------
    DataFrame
        A row for each lag, and for each series the columns "kappa", "lower" and
        "upper". They are NaN for a series that never moves.

    Examples
    --------
    >>> from bdar_sm import datasets, discretize, ordinal_kappa
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> ordinal_kappa(states, 2)["gdp", "kappa"].round(2).tolist()
    [0.66, 0.48]
    """
    dataset = intake.read(
        data, states=states, groups=groups, time=time, freq=freq, na_values=na_values
    )
    # Refuse a constant series only if no series varies.
    any_varies = any(len(dataset.seen(i)) > 1 for i in range(len(dataset.names)))
    dataset.supports(constant=any_varies)
    rows, nlags = dataset.rows, check_lags(nlags, dataset.rows, 1)
    quantile = stats.norm.isf(check_alpha(alpha) / 2)
    columns = {}
    for i, name in enumerate(dataset.names):
        codes, f = dataset.codes[:, i], _empirical_cdf(dataset, i)
        n_pairs = n = np.sum(codes != MISSING)
        if n < len(codes) or len(rows.lengths) > 1:
            # With gaps or in a panel, the pairs can be far fewer than the values.
            pairs = (_lagged_pairs(codes, codes, rows, lag + 1) for lag in range(nlags))
            n_pairs = np.array([valid.sum() for _, _, valid in pairs]).clip(1)
        # For an i.i.d. series with cdf f, kappa is about normal. Its mean is -1 / n,
        # and its variance sum((min(f_j, f_k) - f_j f_k)^2) / (n sum(f (1 - f))^2).
        covariances = np.minimum.outer(f, f) - np.outer(f, f)
        error = _ratio(np.sqrt(np.sum(covariances**2) / n_pairs), np.sum(f * (1 - f)))
        columns[name, "kappa"] = kappas(codes[None], rows, nlags)[0]
        columns[name, "lower"] = -1 / n - quantile * error
        columns[name, "upper"] = -1 / n + quantile * error
    return pd.DataFrame(columns, pd.RangeIndex(1, nlags + 1, name="lag"))


@explains_keywords
def kendall_tau(
    data: TableLike,
    nlags: int = 1,
    *,
    states: PerSeries[States] | None = None,
    groups: NameOrColumn | None = None,
    time: NameOrColumn | None = None,
    freq: Frequency | None = None,
    na_values: MissingValues | None = None,
) -> pd.DataFrame:
    """Measure dependence within and across series by Kendall's tau-b.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        One or more series of ordered states.
    nlags : int, default 1
    states, groups, time, freq, na_values
        As for `BDAR1Model`.

    Returns
    -------
    DataFrame
        A row for each lag from 0. The column (a, b) pairs series a with series b that
        many periods before.

    Examples
    --------
    >>> from bdar_sm import datasets, discretize, kendall_tau
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> kendall_tau(states)["gdp", "consumption"].round(2).tolist()
    [0.68, 0.66]
    """
    dataset = intake.read(
        data, states=states, groups=groups, time=time, freq=freq, na_values=na_values
    )
    dataset.supports()  # refuses a constant series
    codes, rows = dataset.codes, dataset.rows
    lags = pd.RangeIndex(check_lags(nlags, rows, 0) + 1, name="lag")

    def tau(i: int, j: int, lag: int) -> float:
        now, earlier, valid = _lagged_pairs(codes[:, i], codes[:, j], rows, lag)
        if valid.sum() <= 2:
            return np.nan
        return float(stats.kendalltau(now[valid], earlier[valid]).statistic)

    columns = {
        (name, lagged_name): [tau(i, j, lag) for lag in lags]
        for i, name in enumerate(dataset.names)
        for j, lagged_name in enumerate(dataset.names)
    }
    return pd.DataFrame(columns, lags).rename_axis(columns=["series", "lagged"])


@explains_keywords
def ordinal_moments(
    data: TableLike,
    *,
    states: PerSeries[States] | None = None,
    groups: NameOrColumn | None = None,
    time: NameOrColumn | None = None,
    freq: Frequency | None = None,
    na_values: MissingValues | None = None,
) -> pd.DataFrame:
    """Describe each series' location, dispersion and skewness.

    With cumulative frequencies f of the n lowest of n + 1 states, the dispersion is
    ``4 sum(f (1 - f)) / n``, from 0 for one state to 1 for the two extremes equally.
    The skewness is ``2 mean(f) - 1``, from -1 for the highest state to 1 for the
    lowest.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        One or more series of ordered states.
    states, groups, time, freq, na_values
        As for `BDAR1Model`.

    Returns
    -------
    DataFrame
        A row for each series, with its "median", "dispersion" and "skewness".

    Examples
    --------
    >>> from bdar_sm import ordinal_moments
    >>> ordinal_moments([1, 1, 1, 2, 3]).loc["y"].round(2).to_dict()
    {'median': 1.0, 'dispersion': 0.8, 'skewness': 0.4}
    """
    dataset = intake.read(
        data, states=states, groups=groups, time=time, freq=freq, na_values=na_values
    )
    rows = []
    for i, scale in enumerate(dataset.scales):
        if len(scale.labels) < 2:
            raise ValueError(
                f"Column {scale.name!r} is constant. Give its scale with states=[...]."
            )
        f = _empirical_cdf(dataset, i)
        median = scale.labels[int(np.sum(f < 0.5))]
        rows.append((median, 4 * np.mean(f * (1 - f)), 2 * f.mean() - 1))
    return pd.DataFrame(rows, dataset.names, ["median", "dispersion", "skewness"])
