"""A check for look-ahead bias: covariates through which a backtest sees the future.

A backtest gives each forecast the actual later values of the covariates. If one was
computed from the series, it reveals outcomes that are not yet known at the origin. For
forecasts `steps` ahead, that is so if it depends on any lag of a series below `steps`,
where lag 0 is the same period and a negative lag is a later one.

How a covariate was made is not known, so the check looks for exact patterns in the
data. It is a heuristic with no published source, and it can err in both directions. It
recognises these forms, each by one method of `_Covariate`:

- any function of one to three lags;
- a linear filter of many lags, such as a moving average;
- a monotone function of a rolling statistic;
- a recursion, such as exponential smoothing;
- a rolling or running count of some states.

The thresholds in this module were not tuned on real data. Each is meant to ask for a
pattern that chance would hardly produce, while allowing for rounding. The examples
that they must tell apart are in ``tests/analysis/test_leaks.py``.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.data.absorption import shared_values
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design

# The longest lag and lead that are tried: five years and one year of monthly data.
_MAX_LAG, _MAX_LEAD = 60, 12
# Only the first observations are examined, which bounds the time of the check.
_MAX_ROWS = 2000
# The widths of rolling windows: all short ones, and the usual calendar lengths.
_WINDOW_WIDTHS = (*range(2, 22), 24, 26, 28, 30, 36, 48, 52, 60)
# A pattern counts if the log odds against its being chance exceed this (160,000 to 1).
_MIN_LOG_ODDS = 12
# With fewer units in a period, their series could all move alike by chance.
_MANY_UNITS = 10
_HOW_TO_SKIP = (
    "This check is a guess: if the covariate was known at each origin, pass "
    "check_leaks=False."
)


def refuse_leaks(sample: Dataset, observed: Array, steps: int) -> None:
    """Raise a ValueError if a covariate holds what is unknown `steps` periods before.

    `observed` flags the rows of the sample that enter the likelihood.
    """
    columns: dict[str, Array] = {}
    for design, matrix in zip(sample.designs, sample.covariates, strict=True):
        # A lag inside an interaction shows only in the formula's variables, so those
        # are checked as well as the columns of the design matrix.
        variables = _formula_variables(design, sample)
        columns |= variables | dict(zip(design.names, matrix.T, strict=True))
        if design.formula and (term := design.formula.learned_from_sample()):
            inputs = map(variables.get, map(str, design.formula.variables_of(term)))
            if not all(
                values is not None and _is_periodic(values, sample, observed)
                for values in inputs
            ):
                raise ValueError(
                    f"The covariate {term!r} is shaped by all rows, later ones too, so "
                    "a backtest would see the future. Put numbers in its term, such as "
                    "knots=, lower_bound= and upper_bound= for a spline. "
                    f"{_HOW_TO_SKIP}"
                )
    rolling = _RollingStatistics(sample, observed)
    period = sample.periods(slice(None))[observed]
    many_units = len(period) >= _MANY_UNITS * len(np.unique(period))
    for name, column in columns.items():
        # A season is known in advance. A value that many units share, such as a year's
        # dummy, cannot have been computed from each unit's series.
        if _is_periodic(column, sample, observed) or (
            many_units and shared_values(column[observed], period) is not None
        ):
            continue
        views = [_Covariate(column, observed, rolling)]
        # The product of a lag and a dummy shows its pattern only where it is not 0.
        if 0.1 < np.mean(column == 0) < 0.9:
            views.append(_Covariate(column, observed & (column != 0), rolling))
        if not any(view.needs_lag_below(steps) for view in views):
            continue
        if steps == 1 or any(view.needs_lag_below(1) for view in views):
            raise ValueError(
                f"The covariate {name!r} is a function of the series' values in the "
                "same period or later, so a backtest would see the future. Lag it. "
                f"{_HOW_TO_SKIP}"
            )
        raise ValueError(
            f"The covariate {name!r} is a function of the series' recent past, so "
            f"forecasts {steps} steps ahead would see the future through it. Use "
            f"steps=1, or lag it by at least {steps} periods. For ordinal series, "
            f"feedback=True can take its place. {_HOW_TO_SKIP}"
        )


def _formula_variables(design: Design, sample: Dataset) -> dict[str, Array]:
    """Return the numeric variables of a design's formula, in the rows of the sample."""
    if design.variables is None:
        return {}
    table = design.variables.select_dtypes(["number", "bool"]).astype(float)
    table = table.reindex(sample.sources()).fillna(0)
    return {str(name): column.to_numpy() for name, column in table.items()}


def _is_periodic(column: Array, sample: Dataset, observed: Array) -> bool:
    """Say whether a covariate repeats a cycle of up to 366 rows at least thrice."""
    rows, depth = np.flatnonzero(observed)[:_MAX_ROWS], sample.rows.depth
    tolerance = 1e-9 * np.ptp(column[rows])
    for cycle in range(2, min(depth[rows].max() // 3, 366) + 1):
        later = rows[depth[rows] > cycle]
        if np.abs(column[later] - column[later - cycle]).max() <= tolerance:
            return True
    return False


class _RollingStatistics:
    """The usual rolling statistics of the series, in the first `n_rows` of a sample.

    Each array has shape (statistics, n_rows), and is computed when it is first needed.
    """

    def __init__(self, sample: Dataset, observed: Array) -> None:
        self.sample = sample
        self.n_rows = np.flatnonzero(observed)[:_MAX_ROWS][-1] + _MAX_LEAD + 1

    @cached_property
    def values(self) -> Array:
        """The statistics of each series, and of their sum.

        They are the value itself, its mean since the unit's first row, and six
        statistics of each window that ends in the row.
        """
        rows, codes = self.sample.rows, self.sample.codes[: self.n_rows]
        depth = rows.depth[: self.n_rows]
        first_row = rows.offsets[rows.unit[: self.n_rows]]
        series = [
            np.where(column == MISSING, np.nan, scale.scores(column))
            for scale, column in zip(self.sample.scales, codes.T, strict=True)
        ]
        if len(series) > 1:
            series.append(np.sum(series, axis=0))
        statistics = []
        for values in series:
            totals = np.append(0, np.nancumsum(values))
            counts = np.append(0, np.cumsum(~np.isnan(values)))
            n_so_far = np.maximum(counts[1:] - counts[first_row], 1)
            statistics += [values, (totals[1:] - totals[first_row]) / n_so_far]
            for width in _WINDOW_WIDTHS:
                padded = np.append(np.full(width - 1, np.nan), values)
                windows = sliding_window_view(padded, width)
                statistics += [
                    np.where(depth < width - 1, np.nan, statistic(windows, axis=1))
                    for statistic in (
                        np.mean,
                        np.median,
                        np.min,
                        np.max,
                        np.ptp,
                        np.std,
                    )
                ]
        return np.round(statistics, 6)  # so that equal windows give equal values

    @cached_property
    def changes(self) -> Array:
        """Their changes since the row before, or NaN in a unit's first row."""
        changes = np.diff(self.values, prepend=np.nan)
        return np.where(self.sample.rows.depth[: self.n_rows] > 0, changes, np.nan)

    @cached_property
    def directions(self) -> Array:
        """The signs of the changes, with 0 for NaN."""
        return np.sign(np.nan_to_num(self.changes)).astype(np.float32)


class _Covariate:
    """One covariate, with the tests of whether it was computed from the series.

    `rows` are the n examined rows: those that are flagged as `usable`, and follow one
    that is. `now` has the covariate's values in them, and `before` in the rows before.
    """

    def __init__(
        self, column: Array, usable: Array, rolling: _RollingStatistics
    ) -> None:
        self.sample, self.rolling = rolling.sample, rolling
        follows_usable = usable & np.roll(usable, 1)
        self.rows = np.flatnonzero(follows_usable[: rolling.n_rows - _MAX_LEAD])
        self.now, self.before = column[self.rows], column[self.rows - 1]
        self.changed = self.now != self.before

    def needs_lag_below(self, steps: int) -> bool:
        """Say whether any test finds a dependence on a lag below `steps`."""
        if self.changed.sum() < 3:
            return False
        every_series = list(range(len(self.sample.scales)))
        subsets = [[i] for i in every_series]
        if len(every_series) > 1:
            subsets.append(every_series)
        filters = list(itertools.product((2, 5, 13, 25, _MAX_LAG), (False, True)))
        for series in subsets:
            if any(
                self._is_function_of(lags, series)
                for lags in self._sets_of_lags(series, steps)
            ) or any(
                self._is_linear_filter(series, longest, in_logs, steps)
                for longest, in_logs in filters
            ):
                return True
        return (
            self._follows_rolling_statistic(steps)
            or any(
                self._is_recursion(i, lag) or self._is_count_of_states(i, lag)
                for i in every_series
                for lag in range(min(steps, _MAX_LAG))
            )
            or any(self._is_recursion(i, 1, backwards=True) for i in every_series)
        )

    def _lagged_rows(self, lag: int) -> tuple[Array, Array]:
        """Return the rows `lag` periods earlier, and flag those in the same unit."""
        unit = self.sample.rows.unit
        earlier = (self.rows - lag).clip(0, len(unit) - 1)
        exists = (earlier == self.rows - lag) & (unit[earlier] == unit[self.rows])
        return earlier, exists

    def _lagged_codes(self, lag: int) -> Array:
        """Return the (n, series) codes `lag` periods earlier, or `MISSING`."""
        rows, exists = self._lagged_rows(lag)
        return np.where(exists[:, None], self.sample.codes[rows].astype(int), MISSING)

    def _sets_of_lags(self, series: list[int], steps: int) -> Iterator[list[int]]:
        """Yield the sets of lags to try in `_is_function_of`."""
        yield from ([lag] for lag in range(-_MAX_LEAD, min(steps, _MAX_LAG)))
        for first, last in [(0, 1), (1, 2), (1, 3)]:
            # If the lags from `steps` on already determine the covariate, it is also a
            # function of the larger set, but it does not leak.
            harmless = list(range(max(first + 1, steps), last + 1))
            if first < steps and not (
                harmless and self._is_function_of(harmless, series)
            ):
                yield list(range(first, last + 1))

    def _is_function_of(self, lags: list[int], series: list[int]) -> bool:
        """Say whether equal values of some lags always go with an equal covariate."""
        inputs, previous_inputs = (
            np.hstack([self._lagged_codes(lag + shift)[:, series] for lag in lags])
            for shift in (0, 1)
        )
        known = ((inputs != MISSING) & (previous_inputs != MISSING)).all(axis=1)
        values, changed = self.now[known], self.changed[known]
        if not changed.any():
            return False
        pattern = unique_rows(list(inputs[known].T))[1]
        # For each row, the first row that has the same inputs.
        first_alike = np.unique(pattern, return_index=True)[1][pattern]
        inputs_changed = (inputs != previous_inputs)[known].any(axis=1)
        differs = np.abs(values - values[first_alike]) > 1e-9 * np.ptp(self.now)
        if differs.any() or (changed & ~inputs_changed).any():
            return False
        # The pattern holds, so weigh the evidence. An unrelated covariate would have
        # each change fall on a change of the inputs only as often as those change. And
        # it would return to the value seen with the same inputs at most half the time.
        predicted = changed & (first_alike < np.arange(len(pattern)))
        log_odds = -changed.sum() * np.log(inputs_changed.mean())
        return bool(log_odds + predicted.sum() * np.log(2) > _MIN_LOG_ODDS)

    def _is_linear_filter(
        self, series: list[int], longest: int, in_logs: bool, steps: int
    ) -> bool:
        """Say whether a regression on lags is exact, and needs a lag below `steps`.

        The regressors are a constant, the covariate's previous value, and lags 0 to
        `longest` of the series, as they are or `in_logs`.
        """
        lags = np.array([self._lagged_codes(j)[:, series] for j in range(longest + 1)])
        known = (lags != MISSING).all(axis=(0, 2))
        before = self.before[known] - self.before.mean()
        regressors, regressor_lags = [np.ones(known.sum()), before], [np.inf, np.inf]
        for i, by_lag in zip(series, lags[:, known].transpose(2, 0, 1), strict=True):
            for lag, codes in enumerate(by_lag):
                values = self.sample.scales[i].scores(codes)
                terms = [np.log1p(np.abs(values)) if in_logs else values]
                if lag < longest <= 13 and not in_logs:
                    # The length of the present spell is (before + 1) if the series
                    # stays, and 0 if it moves, which is linear in these two terms.
                    stays = codes == by_lag[lag + 1]
                    terms += [stays, stays * before]
                regressors += terms
                regressor_lags += [lag] * len(terms)
        # With too few rows or changes, any covariate could be fitted exactly.
        if known.sum() < 1.3 * len(regressors) + 10 or self.changed[known].sum() < 6:
            return False
        norms = np.maximum(np.linalg.norm(regressors, axis=1), 1e-300)
        design = np.transpose(regressors) / norms
        response = self.now[known] - self.now[known].mean()
        if not response.any():  # the covariate is constant in these rows
            return False

        def relative_error(columns: Array) -> float:
            fitted = columns @ np.linalg.lstsq(columns, response, rcond=None)[0]
            return float(np.linalg.norm(response - fitted) / np.linalg.norm(response))

        # The fit need only be nearly exact, since the covariate may have been rounded.
        error, harmless = relative_error(design), np.array(regressor_lags) >= steps
        return error < 3e-3 and relative_error(design[:, harmless]) > 30 * error + 1e-7

    def _follows_rolling_statistic(self, steps: int) -> bool:
        """Say whether it is tied to a rolling statistic that ends at a recent lag."""
        direction = np.sign(self.now - self.before).astype(np.float32)
        rises, falls = (direction > 0).sum(), (direction < 0).sum()
        # The log of the number of ways to order the rises and falls. A trend has only
        # one, so its agreement with a statistic would be no evidence.
        log_orders = -np.log(rises + falls + 1) - special.betaln(rises + 1, falls + 1)
        if log_orders < _MIN_LOG_ODDS:
            return False
        for lag in range(-_MAX_LEAD, min(steps, _MAX_LAG)):
            rows, exists = self._lagged_rows(lag)
            # Screen all statistics at once, for those that nearly always move in the
            # same direction as the covariate, or nearly always in the opposite one.
            theirs, ours = self.rolling.directions[:, rows], direction * exists
            agreement, both_move = theirs @ ours, np.abs(theirs) @ np.abs(ours)
            candidates = (both_move >= 10) & (np.abs(agreement) > 0.8 * both_move)
            for i in np.flatnonzero(candidates):
                statistic = np.sign(agreement[i]) * self.rolling.values[i, rows]
                changes = np.where(exists, self.rolling.changes[i, rows], np.nan)
                if self._moves_with(statistic, changes):
                    return True
        return False

    def _moves_with(self, statistic: Array, changes: Array) -> bool:
        """Say whether it is a rising function of a statistic, or nearly a multiple."""
        known = np.isfinite(changes)
        if known.mean() <= 0.5:
            return False
        values, statistic = self.now[known], statistic[known]
        order = np.lexsort([values, statistic])
        increments = np.diff(values[order]) / max(np.ptp(values), 1e-300)
        tied = np.diff(statistic[order]) == 0
        if (increments > -1e-9).all() and (increments[tied] < 1e-4).all():
            return True
        # It may be a rate with a slowly changing denominator. Its changes are then
        # nearly proportional to those of the statistic.
        ours, theirs = (self.now - self.before)[known], changes[known]
        cosine = abs(ours @ theirs) / np.linalg.norm(ours) / np.linalg.norm(theirs)
        return bool(cosine > 0.99)

    def _is_recursion(self, series: int, lag: int, backwards: bool = False) -> bool:
        """Say whether x(t) = f(x(t - 1), y(t - lag)), with f rising in x(t - 1).

        Among rows with the same lagged state y, sorting by x(t - 1) must then sort x(t)
        too. The violations are counted, and compared with those for copies of y that
        are shifted out of step. A recursion that runs `backwards` swaps x(t) and
        x(t - 1), and so gathers later values of the series.
        """
        inputs, outputs = self.before, self.now
        position = self.sample.rows.depth[self.rows]
        length = self.sample.rows.lengths[self.sample.rows.unit[self.rows]]
        if backwards:
            inputs, outputs, position = outputs, inputs, length - position
        # Skip the start of the recursion, where pandas' smoothing uses other weights.
        warmed_up = position > np.minimum(length / 6, 25)
        # A covariate with many values may have been rounded. Allow one step of that.
        gaps = np.diff(np.unique(outputs))
        tolerance = max(1.01 * gaps.min(), 1e-3 * gaps.sum()) if len(gaps) > 12 else 0
        states = self._lagged_codes(lag)[:, series]
        violations, slopes = [], []
        for shift in (0, 0.23, 0.5, 0.71):
            shifted = np.roll(states, int(shift * len(states)))
            order = np.lexsort([outputs, inputs, shifted])
            order = order[warmed_up[order] & (shifted[order] != MISSING)]
            same_state = np.diff(shifted[order]) == 0
            rises = np.diff(outputs[order])[same_state]
            runs = np.diff(inputs[order])[same_state]
            # Equal inputs must give equal outputs, so there a rise is a violation too.
            violations.append(np.sum(np.where(runs == 0, -rises, rises) < -tolerance))
            slopes.append(np.abs(rises).sum() / max(runs.sum(), 1e-300))
        # A harmless forward recursion also holds backwards, but with a slope above 1.
        steepest = 0.98 if backwards else 1.5
        by_chance = min(violations[1:])
        return bool(
            slopes[0] < steepest and by_chance >= 12 and violations[0] <= by_chance / 30
        )

    def _is_count_of_states(self, series: int, lag: int) -> bool:
        """Say whether the lagged state decides in which direction it can move.

        A rolling count of some states can rise only when one of them enters the window,
        and fall only when another state does.
        """
        states = self._lagged_codes(lag)[:, series]
        known = np.flatnonzero(states != MISSING)[1:]
        states, direction = states[known], np.sign(self.now - self.before)[known]
        if direction.min(initial=0) == 0:
            # A count since the first row never falls. Treat staying level as a fall.
            direction = 2 * direction - 1
        moved = direction != 0
        # Ask for a dozen reversals, and for states that recur, to rule out accidents.
        if (np.diff(direction[moved]) != 0).sum() < 12:
            return False
        states_recur = len(np.unique(states[moved])) < moved.sum() / 3
        overlap = np.isin(states[direction == 1], states[direction == -1]).any()
        return bool(states_recur and not overlap)
