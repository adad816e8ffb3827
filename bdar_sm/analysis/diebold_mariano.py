"""The Diebold-Mariano test of two forecasters' mean scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arrays import Array
from bdar_sm.inference.hypothesis import HypothesisTest

# Scores that differ by less than this are equal but for rounding.
_EQUAL = 1e-10
# The t law is a poor guide if fewer origins or moves than this carry the difference.
_FEW = 10


def test(
    differences: pd.Series, period: Array, moved: Array, null: str
) -> HypothesisTest:
    """Test that differences of scores, indexed as a backtest's details, average 0.

    `period` numbers each one's origin in time, and `moved` flags the forecasts after
    which the series was in another state.
    """
    index, values = differences.index, differences.to_numpy()
    horizon, origins = int(index.get_level_values("step").max()), len(np.unique(period))
    ways = [_Clusters("origins", period - period.min(), origins, horizon)]
    if panel := index.nlevels > 3:
        unit = pd.factorize(index.get_level_values(0))[0]
        ways.append(_Clusters("units", unit, unit.max() + 1, 1))
    if not (usable := [way for way in ways if way.size > 2 * way.horizon]):
        raise ValueError(
            f"The test needs more than {2 * horizon} origins, and the backtest has "
            f"{origins}. Start it earlier, or test a lower step."
        )
    # A handful of units would add more noise to the variance than they guard against.
    usable = usable[:1] + [way for way in usable[1:] if way.size >= _FEW]
    statistic, pvalue, way = max(
        ((*way.test(values), way) for way in usable),
        key=lambda found: np.nan_to_num(found[1], nan=-1),
    )
    notes = [
        f"The first forecaster's mean score less the second's is {values.mean():.4g}, "
        f"over {way.size:,} {way.name}."
    ]
    if panel:
        notes.append(_panel_note([way.name for way in usable]))
    totals = way.totals(values)
    if np.abs(values).max() < _EQUAL:
        statistic, pvalue = 0.0, 1.0
        notes.append("The two forecasters have the same score in every forecast.")
    elif not moved.any() or np.isnan(statistic):
        statistic = pvalue = np.nan
        notes.append(
            "The series never moves in these periods, or the difference is always the "
            "same. The scores then have no variance to test with."
        )
    elif moved.sum() < _FEW or (totals**2).sum() ** 2 < _FEW / 3 * (totals**4).sum():
        notes.append(
            f"A few moves, or a few {way.name}, carry nearly all of the variance, so "
            "the p-value is only a rough guide."
        )
    return HypothesisTest(
        "Diebold-Mariano test",
        null,
        float(statistic),
        way.size - 1,
        float(pvalue),
        "t",
        notes=notes,
    )


class _Clusters(NamedTuple):
    """Groups of scores, which are independent if at least `horizon` apart."""

    name: str
    group: Array
    size: int
    horizon: int

    def totals(self, values: Array) -> Array:
        """Return each group's sum of the centred values."""
        return np.bincount(self.group, values - values.mean())

    def test(self, values: Array) -> tuple[float, float]:
        """Return the statistic and its p-value; NaN if there is no variance."""
        totals, n, h = self.totals(values), self.size, self.horizon
        if np.abs(totals).max() < _EQUAL:
            return np.nan, np.nan
        # Harvey, Leybourne and Newbold's correction for small samples.
        factor = (n + 1 - 2 * h + h * (h - 1) / n) / n
        statistic = values.sum() * np.sqrt(factor / _variance(totals, h))
        return statistic, 2 * stats.t.sf(abs(statistic), n - 1)


def _panel_note(clusters: list[str]) -> str:
    if len(clusters) > 1:
        return (
            "The variance is clustered by origin or by unit, whichever gives the "
            "higher p-value."
        )
    if clusters == ["origins"]:
        return "The units' scores are pooled by origin, so they may be dependent."
    return (
        "There are too few origins to allow for shocks that the units share. The "
        "variance is clustered by unit, and the p-value is too low if there are any."
    )


def _variance(totals: Array, horizon: int) -> float:
    """Return the variance of a sum whose terms are correlated below some lag.

    The plain sum of autocovariances can be negative. With Bartlett's weights it cannot,
    but is too small where they are positive. So this is the larger of the two.
    """
    lags = np.arange(1, horizon)
    products = 2 * np.array([totals[lag:] @ totals[:-lag] for lag in lags])
    return float(totals @ totals + max(products.sum(), products @ (1 - lags / horizon)))
