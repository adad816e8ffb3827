"""Dispersion and serial dependence of ordinal series.

Pairs of rows count only if both values are there and belong to the same unit.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.dataset import Dataset
from bdar_sm.kernels.rows import Rows


def _lagged(
    now: Array, earlier: Array, rows: Rows, lag: int
) -> tuple[Array, Array, Array]:
    """Pair (..., rows) codes with earlier ones, and flag the pairs that count."""
    now, earlier = now[..., lag:], earlier[..., : len(rows) - lag]
    return (
        now,
        earlier,
        (now != MISSING) & (earlier != MISSING) & (rows.depth[lag:] >= lag),
    )


def _mean(values: Array, counted: Array) -> Array:
    total = counted.sum(axis=-1)
    return np.sum(values * counted, axis=-1) / np.where(total > 0, total, np.nan)


def kappas(codes: Array, rows: Rows, nlags: int) -> Array:
    """Return ordinal Cohen's kappa at lags 1 to `nlags` for (b, rows) codes."""
    codes = codes.astype(float)
    # The dispersion is the mean distance between two values, found by sorting.
    n = (codes != MISSING).sum(axis=1, keepdims=True)
    rank = np.arange(len(rows)) - (len(rows) - n)
    spread = (
        2
        * np.sum(np.sort(codes) * (2 * rank - n + 1) * (rank >= 0), axis=1)
        / n[:, 0] ** 2
    )
    pairs = (_lagged(codes, codes, rows, lag) for lag in range(1, nlags + 1))
    distances = np.transpose([_mean(np.abs(a - b), counted) for a, b, counted in pairs])
    return 1 - distances / np.where(spread > 0, spread, np.nan)[:, None]


def cross_correlations(first: Array, second: Array, rows: Rows, nlags: int) -> Array:
    """Correlate (b, rows) codes with those of a second series -nlags..nlags before."""
    columns = []
    for lag in range(-nlags, nlags + 1):
        a, b, counted = _lagged(
            *((first, second) if lag >= 0 else (second, first)), rows, abs(lag)
        )
        a, b = (z - _mean(z, counted)[:, None] for z in (a, b))
        spread = np.sqrt(_mean(a * a, counted) * _mean(b * b, counted))
        columns.append(_mean(a * b, counted) / np.where(spread > 0, spread, np.nan))
    return np.transpose(columns)


def check_lags(nlags: Any, rows: Rows, least: int) -> int:
    """Check a number of lags against the length of the data."""
    if check_int(nlags, "nlags", least) >= rows.lengths.max():
        raise ValueError(
            f"nlags is {nlags}, but the data have {rows.lengths.max()} periods. Ask "
            "for fewer."
        )
    return int(nlags)


def _read(data: Any, *, some_constant: bool = False, **options: Any) -> Dataset:
    read = intake.read(data, **options)
    varying = (len(read.seen(i)) > 1 for i in range(len(read.names)))
    read.supports(constant=some_constant and any(varying))
    return read


def _cumulative(data: Dataset, series: int) -> Array:
    """Return the cumulative frequencies of all states but the last."""
    counts = np.bincount(
        data.codes[:, series] + 1, minlength=len(data.scales[series].labels) + 1
    )[1:]
    return np.cumsum(counts)[:-1] / counts.sum()


@explains_keywords
def ordinal_kappa(
    data: Any,
    nlags: int = 10,
    *,
    alpha: float = 0.05,
    states: Any = None,
    groups: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
) -> pd.DataFrame:
    """Measure each series' serial dependence by ordinal Cohen's kappa.

    Kappa is 1 less the mean distance between states a lag apart, over that between two
    independent draws. Under DAR(1) it is ``phi**lag``.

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
    read = _read(
        data,
        states=states,
        groups=groups,
        time=time,
        freq=freq,
        na_values=na_values,
        some_constant=True,
    )
    nlags, reach = (
        check_lags(nlags, read.rows, 1),
        stats.norm.isf(check_alpha(alpha) / 2),
    )
    columns = {}
    for i, name in enumerate(read.names):
        codes, f = read.codes[:, i], _cumulative(read, i)
        size = np.sum(codes != MISSING)
        terms = size
        if (
            size < len(codes) or len(read.rows.lengths) > 1
        ):  # far fewer pairs than values
            terms = np.array(
                [
                    _lagged(codes, codes, read.rows, lag + 1)[2].sum()
                    for lag in range(nlags)
                ]
            ).clip(1)
        covariances = np.minimum.outer(f, f) - np.outer(f, f)
        spread = np.sqrt(np.sum(covariances**2) / terms) / (
            np.sum(f * (1 - f)) or np.nan
        )
        columns[name, "kappa"] = kappas(codes[None], read.rows, nlags)[0]
        columns[name, "lower"] = -1 / size - reach * spread
        columns[name, "upper"] = -1 / size + reach * spread
    return pd.DataFrame(columns, pd.RangeIndex(1, nlags + 1, name="lag"))


@explains_keywords
def kendall_tau(
    data: Any,
    nlags: int = 1,
    *,
    states: Any = None,
    groups: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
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
    read = _read(
        data, states=states, groups=groups, time=time, freq=freq, na_values=na_values
    )
    lags = pd.RangeIndex(check_lags(nlags, read.rows, 0) + 1, name="lag")

    def tau(i: int, j: int, lag: int) -> float:
        a, b, counted = _lagged(read.codes[:, i], read.codes[:, j], read.rows, lag)
        return (
            float(stats.kendalltau(a[counted], b[counted]).statistic)
            if counted.sum() > 2
            else np.nan
        )

    names = list(enumerate(read.names))
    columns = {
        (a, b): [tau(i, j, lag) for lag in lags] for i, a in names for j, b in names
    }
    return pd.DataFrame(columns, lags).rename_axis(columns=["series", "lagged"])


@explains_keywords
def ordinal_moments(
    data: Any,
    *,
    states: Any = None,
    groups: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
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
    read = intake.read(
        data, states=states, groups=groups, time=time, freq=freq, na_values=na_values
    )
    rows = []
    for i, scale in enumerate(read.scales):
        if len(scale.labels) < 2:
            raise ValueError(
                f"Column {scale.name!r} is constant. Give its scale with states=[...]."
            )
        f = _cumulative(read, i)
        rows.append(
            (
                scale.labels[int(np.sum(f < 0.5))],
                4 * np.mean(f * (1 - f)),
                2 * f.mean() - 1,
            )
        )
    return pd.DataFrame(rows, read.names, ["median", "dispersion", "skewness"])
