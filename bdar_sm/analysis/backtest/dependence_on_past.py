"""Whether a covariate is computed from the series, judged from the data alone.

These forms are recognised: any function of a few lags, a linear filter of many, a
monotone function of a rolling statistic, a recursion such as exponential smoothing, and
a rolling count of some states.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.data.dataset import Dataset

# The longest lag, the longest lead and the most rows that are looked at.
_LAGS, _LEADS, ROWS = 60, 12, 2000
_WINDOWS = (*range(2, 22), 24, 26, 28, 30, 36, 48, 52, 60)
# A pattern counts if the log of its odds against being chance is above this.
_EVIDENCE = 12


class Windows:
    """The usual statistics of the windows that end in each of a sample's first rows."""

    def __init__(self, sample: Dataset, observed: Array) -> None:
        self.sample, self.size = (
            sample,
            np.flatnonzero(observed)[:ROWS][-1] + _LEADS + 1,
        )

    @cached_property
    def values(self) -> Array:
        """Those of each series and of their sum, shape (statistics, rows)."""
        sample, rows = self.sample, slice(self.size)
        depth, first = (
            sample.rows.depth[rows],
            sample.rows.offsets[sample.rows.unit[rows]],
        )
        series = [
            np.where(codes == MISSING, np.nan, scale.scores(codes))
            for scale, codes in zip(sample.scales, sample.codes[rows].T, strict=True)
        ]
        found = []
        for values in series + [np.sum(series, axis=0)] * (len(series) > 1):
            totals, counts = (
                np.append(0, np.nancumsum(z)) for z in (values, ~np.isnan(values))
            )
            found += [
                values,
                (totals[1:] - totals[first])
                / np.maximum(counts[1:] - counts[first], 1),
            ]
            for width in _WINDOWS:
                windows = sliding_window_view(
                    np.append(np.full(width - 1, np.nan), values), width
                )
                for statistic in (np.mean, np.median, np.min, np.max, np.ptp, np.std):
                    found.append(
                        np.where(depth < width - 1, np.nan, statistic(windows, axis=1))
                    )
        return np.round(found, 6)

    @cached_property
    def changes(self) -> Array:
        """Their changes since the row before; NaN where there is none."""
        changes = np.diff(self.values, prepend=np.nan)
        return np.where(self.sample.rows.depth[: self.size] > 0, changes, np.nan)

    @cached_property
    def signs(self) -> Array:
        """The signs of those, and 0 for NaN."""
        return np.sign(np.nan_to_num(self.changes)).astype(np.float32)


class Past:
    """A covariate beside the lags of the series, and beside its own last value."""

    def __init__(self, windows: Windows, observed: Array, covariate: Array) -> None:
        self.sample, self.windows = windows.sample, windows
        self.rows = np.flatnonzero(
            (observed & np.roll(observed, 1))[: windows.size - _LEADS]
        )
        self.now, self.before = covariate[self.rows], covariate[self.rows - 1]
        self.changes = self.now != self.before

    def _source(self, lag: int) -> tuple[Array, Array]:
        """Return the rows so many periods before, and flag those in the same unit."""
        unit = self.sample.rows.unit
        source = (self.rows - lag).clip(0, len(unit) - 1)
        return source, (source == self.rows - lag) & (unit[source] == unit[self.rows])

    def _lag(self, lag: int) -> Array:
        """Return the (rows, series) codes of those rows."""
        source, inside = self._source(lag)
        return np.where(inside[:, None], self.sample.codes[source].astype(int), MISSING)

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
        lags = range(min(steps, _LAGS))
        return (
            self._follows_window(steps)
            or any(
                self._recursive(i, lag) or self._counts_states(i, lag)
                for i in every
                for lag in lags
            )
            or any(self._recursive(i, 1, backwards=True) for i in every)
        )

    def _by_chance(self, series: int, lag: int) -> Iterator[Array]:
        """Yield a lag of a series, then copies of it that are out of step."""
        key = self._lag(lag)[:, series]
        for share in (0, 0.23, 0.5, 0.71):
            yield np.roll(key, int(share * len(key)))

    def _recursive(self, series: int, lag: int, backwards: bool = False) -> bool:
        """Say whether, for each value of a lag, it rises with its own last value.

        Run `backwards`, such a recursion gathers later values, and so it contracts from
        each row to the one before.
        """
        cause, effect = (
            (self.now, self.before) if backwards else (self.before, self.now)
        )
        # pandas' smoothing weighs its first and last rows differently.
        depth, lengths = self.sample.rows.depth[self.rows], self.sample.rows.lengths
        length = lengths[self.sample.rows.unit[self.rows]]
        settled = (length - depth if backwards else depth) > np.minimum(length / 6, 25)
        gaps = np.diff(np.unique(effect))
        grain = max(1.01 * gaps.min(), 1e-3 * gaps.sum()) if len(gaps) > 12 else 0
        falls, spreads = [], []
        for key in self._by_chance(series, lag):
            order = np.lexsort([effect, cause, key])
            order = order[settled[order] & (key[order] != MISSING)]
            same = np.diff(key[order]) == 0
            rises, runs = (np.diff(z[order])[same] for z in (effect, cause))
            # Equal causes must have equal effects, but for rounding.
            rises = np.where(runs == 0, -rises, rises)
            falls.append(np.sum(rises < -grain))
            spreads.append(np.abs(rises).sum() / max(runs.sum(), 1e-300))
        # A forward recursion also holds backwards, where it expands.
        plausible = spreads[0] < 0.98 if backwards else spreads[0] < 1.5
        return bool(
            plausible and min(falls[1:]) >= 12 and falls[0] <= min(falls[1:]) / 30
        )

    def _counts_states(self, series: int, lag: int) -> bool:
        """Say whether the value of a lag settles which way it can move."""
        rise, key = np.sign(self.now - self.before), self._lag(lag)[:, series]
        rise, key = rise[key != MISSING][1:], key[key != MISSING][1:]
        if rise.min(initial=0) == 0:  # a count since the start rises or stays
            rise = 2 * rise - 1
        moved = rise != 0
        if (np.diff(rise[moved]) != 0).sum() < 12:
            return False
        up, down = (key[moved & (rise == sign)] for sign in (1, -1))
        return (
            len(np.unique(key[moved])) < moved.sum() / 3 and not np.isin(up, down).any()
        )

    def _follows_window(self, steps: int) -> bool:
        """Say whether it rises and falls with a statistic of a recent window."""
        rise = np.sign(self.now - self.before).astype(np.float32)
        up, down = (rise > 0).sum(), (rise < 0).sum()
        # The number of ways to order its rises and falls, which is 1 for a trend.
        if -np.log(up + down + 1) - special.betaln(up + 1, down + 1) < _EVIDENCE:
            return False
        for lag in range(-_LEADS, min(steps, _LAGS)):
            source, inside = self._source(lag)
            signs, ours = self.windows.signs[:, source], rise * inside
            agreement, both = signs @ ours, np.abs(signs) @ np.abs(ours)
            for i in np.flatnonzero((both >= 10) & (np.abs(agreement) > 0.8 * both)):
                changes = np.where(inside, self.windows.changes[i, source], np.nan)
                if self._moves_with(
                    np.sign(agreement[i]) * self.windows.values[i, source], changes
                ):
                    return True
        return False

    def _moves_with(self, statistic: Array, changes: Array) -> bool:
        """Say whether it rises with a statistic, or is nearly a multiple of it."""
        known = np.isfinite(changes)
        ours, statistic = self.now[known], statistic[known]
        order = np.lexsort([ours, statistic])
        steps = np.diff(ours[order]) / max(np.ptp(ours), 1e-300)
        if (steps > -1e-9).all() and (
            steps[np.diff(statistic[order]) == 0] < 1e-4
        ).all():
            return bool(known.mean() > 0.5)
        # It may be a rate, whose denominator changes slowly.
        ours, changes = (self.now - self.before)[known], changes[known]
        cosine = abs(ours @ changes) / np.linalg.norm(ours) / np.linalg.norm(changes)
        return bool(known.mean() > 0.5 and cosine > 0.99)

    def _keys(self, series: list[int], steps: int) -> Iterator[list[int]]:
        """Yield the sets of lags of which it may be any function."""
        yield from ([lag] for lag in range(-_LEADS, min(steps, _LAGS)))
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
        if not target.any():  # the covariate is constant in these rows
            return False

        def misfit(columns: Array) -> float:
            fitted = columns @ np.linalg.lstsq(columns, target, rcond=None)[0]
            return float(np.linalg.norm(target - fitted) / np.linalg.norm(target))

        # The covariate may have been rounded.
        closest = misfit(design)
        return (
            closest < 3e-3
            and misfit(design[:, np.array(ages) >= steps]) > 30 * closest + 1e-7
        )
