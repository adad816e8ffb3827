"""The simple forecasters that a backtest sets beside the user's models.

To add one, write a subclass of `Rival` and list it in `RIVALS`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from bdar_sm.analysis.backtest.forecaster import Forecaster, Refit, StateProbabilities
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.derivatives import Block
from bdar_sm.core.limits import check_memory
from bdar_sm.data.dataset import Dataset
from bdar_sm.diagnostics.patterns import complete_windows
from bdar_sm.distributions.margins.categorical import CumulativeLogit
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation, maximize

# Limits on the size of the tables; neither was tuned. The ordered logit iterates a
# matrix over all pairs of values, which is 2,500 by 2,500 at this limit.
_LOGIT_MOST_VALUES = 50
# The VAR tabulates every count over nine times the range of the data.
_VAR_WIDEST_RANGE = 100_000
# A ridge penalty that keeps the logit's slopes finite where the lags predict some
# states perfectly. Not tuned: it is meant to be too small to matter elsewhere.
_LOGIT_RIDGE = 1e-4


class RivalData:
    """A sample, with the facts about its rows that the rivals share.

    A row is *complete* if all series have a value in it.

    Attributes
    ----------
    codes : ndarray of int, shape (rows, series)
    scales : tuple of Scale
    ordered : bool
        Whether all series have ordered states.
    seen, grids : list of ndarray
        For each series, the codes that occur, and those that a forecast tabulates.
    complete, transitions : ndarray of bool, shape (rows,)
        Flag the complete rows, and those of them that follow one in the same unit.
    latest : ndarray of int, shape (rows, series + 1)
        The unit's latest row so far with a value of each series, or -1 if it has none.
        The last column has the latest complete row.
    joint_states : list of ndarray
        The distinct rows of `codes`, as one array for each series.
    joint_state : ndarray of int, shape (rows,)
        Which of those each row is.
    entries_per_step : int
        The size of the rivals' tables, for one origin and one step.
    """

    def __init__(self, sample: Dataset) -> None:
        self.codes, self.scales = sample.codes, sample.scales
        self.ordered = all(scale.ordered for scale in self.scales)
        self.seen = [sample.seen(i) for i in range(len(self.scales))]
        self.grids = [self._grid(i) for i in range(len(self.scales))]

        rows, observed = sample.rows, self.codes != MISSING
        self.complete = observed.all(axis=1)
        self.transitions = complete_windows(self.codes, rows, 1)
        has_value = np.column_stack([observed, self.complete])
        row_numbers = np.arange(len(rows))[:, None]
        latest = np.maximum.accumulate(np.where(has_value, row_numbers, -1))
        self.latest = np.where(latest >= rows.offsets[rows.unit, None], latest, -1)

        self.joint_states, self.joint_state = unique_rows(list(self.codes.T))
        self.entries_per_step = sum(map(len, self.grids)) + len(self.joint_states[0])
        if LaggedOrderedLogit.applies(self):
            self.entries_per_step += math.prod(map(len, self.seen))

    def _grid(self, series: int) -> Array:
        """Return all codes of a scale, or for counts a range around those seen."""
        scale, seen = self.scales[series], self.seen[series]
        if scale.labels:
            return np.arange(len(scale.labels))
        check_memory(
            100.0 * float(np.ptp(seen)),
            f"A table of the counts of {scale.name!r}",
            "Rescale them.",
        )
        # Only the VAR gives probability to counts outside the observed range.
        padding = int(4 * np.ptp(seen) + 10) if RoundedVAR.applies(self) else 0
        return np.arange(max(seen[0] - padding, 0), seen[-1] + padding + 1)

    def last_complete(self, origins: Array) -> tuple[Array, Array]:
        """Return each origin's latest complete row, and the periods that have passed.

        They are -1 and 0 if its unit has had no complete row.
        """
        rows = self.latest[origins, -1]
        return rows, np.where(rows >= 0, origins - rows, 0)


class Rival(Forecaster):
    """A forecaster with no options. A subclass writes `train` and `probabilities`."""

    #: Its name in a figure.
    title: ClassVar[str]

    def __init__(self, data: RivalData, steps: int) -> None:
        self.data, self.steps = data, steps

    @staticmethod
    def applies(data: RivalData) -> bool:
        """Say whether the rival can forecast these series."""
        return True

    @abstractmethod
    def probabilities(self, origins: Array) -> list[Array]:
        """Return an array for each series that broadcasts to (origins, steps, grid)."""

    def entries(self) -> int:
        """Return the size of the rivals' tables for one origin."""
        return self.steps * self.data.entries_per_step

    def forecast(self, origins: Array) -> list[StateProbabilities]:
        """Pair the `probabilities` of each series with its grid."""
        shape = len(origins), self.steps
        return [
            StateProbabilities(np.broadcast_to(table, (*shape, len(grid))), grid)
            for table, grid in zip(
                self.probabilities(origins), self.data.grids, strict=True
            )
        ]

    def _iterate(
        self, advance: Callable[[Array], Array], first: Array, gap: Array
    ) -> Array:
        """Return (origins, steps, k) forecasts, by applying a one-step map repeatedly.

        `first` has the (origins, k) forecasts for the period after each latest complete
        row. That row lies `gap` periods before its origin, so the forecast is first
        advanced across the gap.
        """
        current = first.astype(float)
        for passed in range(gap.max()):
            current[gap > passed] = advance(current[gap > passed])
        by_step = [current]
        for _ in range(self.steps - 1):
            by_step.append(advance(by_step[-1]))
        return np.stack(by_step, axis=1)


class Frequencies(Rival):
    """Each state has its relative frequency in the training rows, at every step."""

    title = "Frequencies"

    def train(self, refit: Refit) -> None:
        """Count each series' states."""
        self._frequencies = []
        for codes, grid in zip(self.data.codes.T, self.data.grids, strict=True):
            values = codes[refit.training & (codes != MISSING)]
            counts = np.bincount(values - grid[0], minlength=len(grid))
            self._frequencies.append(counts / counts.sum())

    def probabilities(self, origins: Array) -> list[Array]:
        """Return the frequencies, whatever the origin."""
        return self._frequencies


class Persistence(Frequencies):
    """Each series keeps its last value for sure; if it has none, the frequencies."""

    title = "Persistence"

    def probabilities(self, origins: Array) -> list[Array]:
        """Return the indicator of each series' latest value."""
        tables = []
        for i, grid in enumerate(self.data.grids):
            rows = self.data.latest[origins, i, None]
            is_latest = self.data.codes[rows, i] == grid
            tables.append(np.where(rows >= 0, is_latest, self._frequencies[i])[:, None])
        return tables


class MarkovChain(Rival):
    """A first-order Markov chain on the joint states of the series.

    With n(a, b) transitions from a to b, n(a) from a in all, and relative frequencies
    f of the complete rows, the transition probabilities are

        P(b | a) = (n(a, b) + f(b)) / (n(a) + 1).

    This is the posterior mean under a Dirichlet prior that is worth one transition. So
    a state that was never left is followed by the frequencies.
    """

    title = "Markov chain"

    def __init__(self, data: RivalData, steps: int) -> None:
        super().__init__(data, steps)
        self._size = size = len(data.joint_states[0])
        # For each series, a (joint states, grid) matrix that sums out the other series.
        self._to_marginal = [
            sparse.csr_array(
                (codes != MISSING, (np.arange(size), (codes - grid[0]).clip(0))),
                (size, len(grid)),
                float,
            )
            for codes, grid in zip(data.joint_states, data.grids, strict=True)
        ]

    def train(self, refit: Refit) -> None:
        """Count the joint states, and the transitions between them."""
        state, size = self.data.joint_state, self._size
        visits = np.bincount(state[refit.training & self.data.complete], minlength=size)
        self._frequencies = visits / visits.sum()
        rows = np.flatnonzero(refit.training & self.data.transitions)
        self._counts = sparse.csr_array(
            (np.ones(len(rows)), (state[rows - 1], state[rows])), (size, size)
        )
        self._row_totals = np.bincount(state[rows - 1], minlength=size) + 1.0

    def _advance(self, pmf: Array) -> Array:
        """Multiply (origins, joint states) distributions by the transition matrix."""
        pmf = pmf / self._row_totals
        return pmf @ self._counts + pmf.sum(axis=1, keepdims=True) * self._frequencies

    def probabilities(self, origins: Array) -> list[Array]:
        """Run the chain from the latest complete row, or else from the frequencies."""
        rows, gap = self.data.last_complete(origins)
        is_latest = self.data.joint_state[rows, None] == np.arange(self._size)
        start = np.where(rows[:, None] >= 0, is_latest, self._frequencies)
        joint = self._iterate(self._advance, self._advance(start), gap)
        return [
            (joint.reshape(-1, self._size) @ matrix).reshape(*joint.shape[:2], -1)
            for matrix in self._to_marginal
        ]


class _LagRegression(Rival):
    """A regression of each series' code on the previous codes of all series."""

    @abstractmethod
    def _regress(self, codes: Array, lags: Array) -> None:
        """Estimate the regression of (n, series) codes on their (n, series) lags."""

    def train(self, refit: Refit) -> None:
        """Regress the complete rows on the complete rows just before them."""
        codes = self.data.codes
        self._training_codes = codes[refit.training & self.data.complete].astype(int)
        rows = np.flatnonzero(refit.training & self.data.transitions)
        if len(rows):
            self._regress(codes[rows].astype(int), codes[rows - 1].astype(int))
        else:  # with no transition to learn from, estimate only the constants
            self._regress(self._training_codes, np.zeros_like(self._training_codes))

    def _start(self, origins: Array) -> tuple[Array, Array]:
        """Return the (origins, series) codes to forecast from, and their age.

        A unit with no complete row so far starts from the training rows' medians.
        """
        rows, gap = self.data.last_complete(origins)
        codes = self.data.codes[rows].astype(float, order="C")
        if (rows < 0).any():
            codes[rows < 0] = np.median(self._training_codes, axis=0)
        return codes, gap


class LaggedOrderedLogit(_LagRegression):
    """An `OrderedLogit` for each series.

    The series are taken as independent given the previous row. Together they then form
    a Markov chain on all combinations of states, which gives the later steps.
    """

    title = "Ordered logit"

    @staticmethod
    def applies(data: RivalData) -> bool:
        """Say whether the series are ordered, with few distinct values."""
        return data.ordered and max(map(len, data.seen)) <= _LOGIT_MOST_VALUES

    def _regress(self, codes: Array, lags: Array) -> None:
        self._logits = [OrderedLogit(series, lags) for series in codes.T]

    def _joint_pmf(self, lags: Array) -> Array:
        """Return the (n, combinations) distribution after (n, series) lags."""
        pmf = np.ones((len(lags), 1))
        for logit in self._logits:
            pmf = (pmf[:, :, None] * logit.pmf(lags)[:, None]).reshape(len(lags), -1)
        return pmf

    def probabilities(self, origins: Array) -> list[Array]:
        """Run the chain, and sum out the other series."""
        start, gap = self._start(origins)
        seen = [logit.seen for logit in self._logits]
        combinations = np.reshape(np.meshgrid(*seen, indexing="ij"), (len(seen), -1)).T
        # One step from a complete row never uses the transition matrix.
        needs_matrix = gap.max() + self.steps > 1
        matrix = self._joint_pmf(combinations if needs_matrix else combinations[:1])
        joint = self._iterate(lambda pmf: pmf @ matrix, self._joint_pmf(start), gap)
        joint = joint.reshape(len(origins), self.steps, *map(len, seen))
        tables = []
        for i, grid in enumerate(self.data.grids):
            other_axes = tuple(2 + j for j in range(len(seen)) if j != i)
            tables.append(np.zeros((len(origins), self.steps, len(grid))))
            tables[i][:, :, seen[i] - grid[0]] = joint.sum(axis=other_axes)
        return tables


class RoundedVAR(_LagRegression):
    """A Gaussian VAR(1) of the codes, estimated by least squares.

    For row vectors y(t) = c + y(t - 1) A + e(t) with Cov(e) = S, the forecast h steps
    ahead is normal, with covariance V(h) = A' V(h - 1) A + S and V(0) = 0. Code k gets
    the probability of (k - 1/2, k + 1/2), and the two end codes also get the tails.
    """

    title = "VAR"

    @staticmethod
    def applies(data: RivalData) -> bool:
        """Say whether the series are ordered, with a range that can be tabulated."""
        return data.ordered and max(map(np.ptp, data.seen)) <= _VAR_WIDEST_RANGE

    def _regress(self, codes: Array, lags: Array) -> None:
        # Centre both sides, so that a lag that never varies gets a slope of 0.
        self._mean, self._lag_mean = codes.mean(axis=0), lags.mean(axis=0)
        response, regressors = codes - self._mean, lags - self._lag_mean
        self._slopes, _, rank, _ = np.linalg.lstsq(regressors, response, rcond=None)
        residuals = response - regressors @ self._slopes
        self._error_cov = residuals.T @ residuals / max(len(codes) - rank - 1, 1)

    def _advance(self, means: Array) -> Array:
        """Return the (origins, series) means one period later."""
        means = self._mean + (means - self._lag_mean) @ self._slopes
        return means.clip(-1e50, 1e50)  # or an explosive estimate could overflow

    def _deviations(self, horizon: int) -> Array:
        """Return the (horizon, series) standard deviations, from 1 step ahead on."""
        variances, cov = [], np.zeros_like(self._error_cov)
        for _ in range(horizon):
            cov = self._slopes.T @ cov @ self._slopes + self._error_cov
            cov = cov.clip(-1e100, 1e100)
            variances.append(np.diag(cov))
        return np.sqrt(np.maximum(variances, 1e-18))  # a constant series has none

    def probabilities(self, origins: Array) -> list[Array]:
        """Round each normal forecast to the codes of its series."""
        start, gap = self._start(origins)
        means = self._iterate(self._advance, self._advance(start), gap)
        deviations = self._deviations(gap.max() + self.steps)
        deviations = deviations[gap[:, None] + np.arange(self.steps)]
        tables, training = [], self._training_codes
        for i, scale in enumerate(self.data.scales):
            grid = self.data.grids[i]
            lowest, highest = grid[0], grid[-1]
            if scale.labels and not scale.declared:
                # The grid then has states that only later rows show. Keep to the range
                # of the training rows and the starting value.
                lowest = np.minimum(start[:, i, None, None], training[:, i].min())
                highest = np.maximum(start[:, i, None, None], training[:, i].max())
            upper_edges = (grid + 0.5 - means[..., i, None]) / deviations[..., i, None]
            cdf = np.where(grid >= highest, 1, special.ndtr(upper_edges))
            tables.append(np.diff(np.where(grid < lowest, 0, cdf), axis=-1, prepend=0))
        return tables


#: The rivals by name, in the order of a backtest's tables.
RIVALS: dict[str, type[Rival]] = {
    "persistence": Persistence,
    "frequencies": Frequencies,
    "markov_chain": MarkovChain,
    "ordered_logit": LaggedOrderedLogit,
    "var": RoundedVAR,
}


class _SideBySide(Forecaster):
    """Forecasters of disjoint groups of series, acting as one."""

    def __init__(self, parts: Sequence[Forecaster]) -> None:
        self._parts = parts

    def train(self, refit: Refit) -> None:
        for part in self._parts:
            part.train(refit)

    def entries(self) -> int:
        return sum(part.entries() for part in self._parts)

    def forecast(self, origins: Array) -> list[StateProbabilities]:
        return [series for part in self._parts for series in part.forecast(origins)]


def build_rivals(sample: Dataset, steps: int, alone: bool) -> dict[str, Forecaster]:
    """Return the rivals that apply, which see the series jointly or each `alone`."""
    groups = map(sample.column, range(len(sample.scales))) if alone else [sample]
    datasets = list(map(RivalData, groups))
    return {
        name: _SideBySide([rival(data, steps) for data in datasets])
        for name, rival in RIVALS.items()
        if all(map(rival.applies, datasets))
    }


class OrderedLogit:
    """The proportional odds model (McCullagh, 1980), by maximum likelihood.

    It has logit P(code <= j) = c(j) - lags b, with a small ridge penalty on the slopes
    of the standardised lags.

    Parameters
    ----------
    codes : ndarray of int, shape (n,)
        The responses. Only the codes that occur, `seen`, get any probability.
    lags : ndarray of int, shape (n, k)
        The regressors.
    """

    def __init__(self, codes: Array, lags: Array) -> None:
        self.seen, totals = np.unique(codes, return_counts=True)
        if len(self.seen) < 2:
            return
        covariates = [
            Regressor(str(j), np.mean(lag), np.std(lag) or 1.0)
            for j, lag in enumerate(lags.T)
        ]
        support = Support("", list(map(str, range(self.seen[-1] + 1))), self.seen)
        self._margin = margin = CumulativeLogit(support, covariates)
        # Evaluate each distinct row once, and weight it by its count.
        (response, *columns), cell = unique_rows([codes, *lags.T])
        design, counts = np.transpose(columns), np.bincount(cell)[:, None] * 1.0
        ridge = np.where(np.arange(margin.size) < margin.cuts, 0, _LOGIT_RIDGE)

        def objective(x: Array, _: Array) -> Evaluation:
            logs = margin.log_pmf(Block(x.T.copy(), 0, True), design, response)
            score = (logs.full_jacobian(margin.size) * counts).sum(axis=1).T
            return Evaluation(
                (logs.value * counts).sum(axis=0) - x**2 @ ridge / 2,
                score - ridge * x,
                logs.hessian(counts, margin.size).transpose(2, 0, 1) - np.diag(ridge),
            )

        start = margin.start(self.seen, totals[None] * 1.0)
        self._x = maximize(objective, start, Layout([margin]).region(1), [], 100).y[0]

    def pmf(self, lags: Array) -> Array:
        """Return the (n, seen codes) probabilities that follow (n, k) lags."""
        if len(self.seen) < 2:
            return np.ones((len(lags), 1))
        cdf = self._margin.cumulative(self._x, lags[:, None], self.seen)
        return np.diff(cdf, axis=1, prepend=0).clip(0)
