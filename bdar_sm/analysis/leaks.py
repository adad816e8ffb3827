"""Covariates through which a backtest would see the future."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.data.dataset import Dataset

# The longest lag and the most rows that are looked at.
_LAGS, _ROWS = 60, 5000
# A pattern counts if the log of its odds against being chance is above this.
_EVIDENCE = 12


def refuse_leaks(sample: Dataset, observed: Array, steps: int) -> None:
    """Refuse covariates that hold what is not known `steps` periods before."""
    for design, values in zip(sample.designs, sample.covariates, strict=True):
        if design.formula and (term := design.formula.learned_from_sample()):
            raise ValueError(
                f"The covariate {term!r} is shaped by all rows, later ones too, so a "
                "backtest would see the future. Put numbers in its term, such as "
                "knots=, lower_bound= and upper_bound= for a spline."
            )
        for name, column in zip(design.names, values.T, strict=True):
            past = _Past(sample, observed, column)
            if not past.determines(steps):
                continue
            if steps == 1 or past.determines(1):
                raise ValueError(
                    f"The covariate {name!r} is a function of the series' values in "
                    "the same period, so a backtest would see the future. Use its lag."
                )
            raise ValueError(
                f"The covariate {name!r} is a function of the series' recent past, so "
                f"forecasts {steps} steps ahead would see the future through it. Use "
                f"steps=1, or lag it by at least {steps} periods. For ordinal series, "
                "feedback=True can take its place."
            )


class _Past:
    """A covariate beside the lags of the series, and beside its own last value."""

    def __init__(self, sample: Dataset, observed: Array, covariate: Array) -> None:
        self.sample = sample
        self.rows = np.flatnonzero(observed & np.roll(observed, 1))[:_ROWS]
        self.now, self.before = covariate[self.rows], covariate[self.rows - 1]
        self.changes = self.now != self.before

    def _lag(self, lag: int) -> Array:
        """Return the (rows, series) codes so many periods before."""
        inside = self.sample.rows.depth[self.rows] >= lag
        codes = self.sample.codes[np.maximum(self.rows - lag, 0)].astype(np.int64)
        return np.where(inside[:, None], codes, MISSING)

    def determines(self, steps: int) -> bool:
        """Say whether the covariate needs a lag of the series below `steps`."""
        if self.changes.sum() < 3:
            return False
        every = list(range(len(self.sample.scales)))
        for series in [[i] for i in every] + [every] * (len(every) > 1):
            if any(self._tabulated(lags, series) for lags in self._keys(series, steps)):
                return True
            for longest, logs in itertools.product(
                (2, 5, 13, 25, _LAGS), (False, True)
            ):
                if self._linear(longest, series, logs, steps):
                    return True
        return False

    def _keys(self, series: list[int], steps: int) -> Iterator[list[int]]:
        """Yield the sets of lags of which it may be any function."""
        yield from ([lag] for lag in range(min(steps, _LAGS)))
        for first, last in [(0, 1), (1, 2), (1, 3)]:
            # Older lags must not be enough, or the newest would not be needed.
            older = list(range(max(first + 1, steps), last + 1))
            if first < steps and not (older and self._tabulated(older, series)):
                yield list(range(first, last + 1))

    def _tabulated(self, lags: list[int], series: list[int]) -> bool:
        """Say whether equal values of some lags always go with an equal covariate."""
        now, before = (
            np.hstack([self._lag(lag + shift)[:, series] for lag in lags])
            for shift in (0, 1)
        )
        known = (now != MISSING).all(axis=1) & (before != MISSING).all(axis=1)
        if not (changes := self.changes[known]).any():
            return False
        values = self.now[known]
        _, first, key = np.unique(
            unique_rows(list(now[known].T))[1], return_index=True, return_inverse=True
        )
        moves = (now != before)[known].any(axis=1)
        tolerance = 1e-9 * np.ptp(self.now)
        if (np.abs(values - values[first][key]) > tolerance).any() or (
            changes & ~moves
        ).any():
            return False
        # By chance, the covariate would also change where the lags do not, and would
        # not come back to the same value when they do.
        foretold = changes & (first[key] < np.arange(len(key)))
        return bool(
            -changes.sum() * np.log(moves.mean()) + foretold.sum() * np.log(2)
            > _EVIDENCE
        )

    def _linear(self, longest: int, series: list[int], logs: bool, steps: int) -> bool:
        """Say whether it is a moving average, or the like, that needs a recent lag."""
        lags = np.array([self._lag(lag)[:, series] for lag in range(longest + 1)])
        known = (lags != MISSING).all(axis=(0, 2))
        before = self.before[known] - self.before.mean()
        terms, ages = [np.ones(known.sum()), before], [np.inf] * 2
        for i, codes in zip(series, lags[:, known].transpose(2, 0, 1), strict=True):
            for lag, values in enumerate(codes):
                scores = self.sample.scales[i].scores(values)
                own = [np.log1p(np.abs(scores)) if logs else scores]
                if lag < longest <= 13 and not logs:  # for the length of a spell
                    stays = values == codes[lag + 1]
                    own += [stays, stays * before]
                terms, ages = terms + own, ages + [lag] * len(own)
        if known.sum() < 1.3 * len(terms) + 10 or self.changes[known].sum() < 6:
            return False
        design = np.transpose(terms) / np.maximum(np.linalg.norm(terms, axis=1), 1e-300)
        target = self.now[known] - self.now[known].mean()

        def misfit(columns: Array) -> float:
            fitted = columns @ np.linalg.lstsq(columns, target, rcond=None)[0]
            return float(np.linalg.norm(target - fitted) / np.linalg.norm(target))

        # The covariate may have been rounded.
        closest = misfit(design)
        return (
            closest < 3e-3
            and misfit(design[:, np.array(ages) >= steps]) > 30 * closest + 1e-7
        )
