"""The Diebold-Mariano test of two forecasters' mean scores."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arrays import Array
from bdar_sm.inference.hypothesis import HypothesisTest

# Scores that differ by less than this are equal but for rounding.
_EQUAL = 1e-10
# The normal law is a poor guide if fewer origins than this carry the difference.
_FEW = 10


def test(differences: pd.Series, period: Array, null: str) -> HypothesisTest:
    """Test that differences of scores, indexed as a backtest's details, average 0.

    `period` numbers each one's origin in time.
    """
    index, values = differences.index, differences.to_numpy()
    horizon, notes = int(index.get_level_values("step").max()), []
    group, subject = period - period.min(), "origins"
    if index.nlevels > 3:
        unit = pd.factorize(index.get_level_values(0))[0]
        if unit.max() >= len(np.unique(period)):
            group, horizon, subject = unit, 1, "units"
        notes.append(
            "The variance is clustered by unit, so it takes the units as independent."
            if subject == "units"
            else "The units' scores are pooled by period, so they may be dependent."
        )
    count = len(np.unique(group))
    if count <= 2 * horizon:
        raise ValueError(
            f"The test needs more than {2 * horizon} {subject}, and the backtest has "
            f"{count}. Start it earlier, or test a lower step."
        )
    totals = np.bincount(group, values - values.mean())
    statistic, pvalue = 0.0, 1.0
    if np.abs(values).max() < _EQUAL:
        notes.append("The two forecasters have the same score in every forecast.")
    elif np.abs(totals).max() < _EQUAL:
        statistic = pvalue = np.nan
        notes.append(
            f"The difference is the same for all {subject}, as when a series never "
            "moves. It then has no variance to test with."
        )
    else:
        # Harvey, Leybourne and Newbold's correction for small samples.
        factor = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
        statistic = values.sum() * np.sqrt(factor / _variance(totals, horizon))
        pvalue = 2 * stats.t.sf(abs(statistic), count - 1)
        if (totals**2).sum() ** 2 < _FEW / 3 * (totals**4).sum():
            notes.append(
                f"A few {subject} carry nearly all of the variance, as when a series "
                "seldom moves, so the p-value is only a rough guide."
            )
    notes.insert(
        0,
        f"The first forecaster's mean score less the second's is {values.mean():.4g}, "
        f"over {count:,} {subject}.",
    )
    return HypothesisTest(
        "Diebold-Mariano test",
        null,
        float(statistic),
        count - 1,
        float(pvalue),
        "t",
        notes=notes,
    )


def _variance(totals: Array, horizon: int) -> float:
    """Return the variance of a sum whose terms are correlated below some lag.

    The plain sum of autocovariances can be negative. With Bartlett's weights it cannot,
    but is too small where they are positive. So this is the larger of the two.
    """
    lags = np.arange(1, horizon)
    products = 2 * np.array([totals[lag:] @ totals[:-lag] for lag in lags])
    return float(totals @ totals + max(products.sum(), products @ (1 - lags / horizon)))
