"""The regressions on the last states that a backtest sets beside the models."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import Block
from bdar_sm.distributions.margins.categorical import CumulativeLogit
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation, maximize

# Keeps the slopes finite where the lags predict some states perfectly.
_RIDGE = 1e-4


class OrderedLogit:
    """An ordered logit of some codes on the (n, k) codes before them."""

    def __init__(self, codes: Array, lags: Array) -> None:
        self.seen, totals = np.unique(codes, return_counts=True)
        if len(self.seen) < 2:
            return
        covariates = [
            Regressor(str(j), np.mean(lag), np.std(lag) or 1.0)
            for j, lag in enumerate(lags.T)
        ]
        support = Support("", list(map(str, range(self.seen[-1] + 1))), self.seen)
        self.margin = margin = CumulativeLogit(support, covariates)
        (value, *columns), place = unique_rows([codes, *lags.T])
        design, counts = np.transpose(columns), np.bincount(place)[:, None] * 1.0
        ridge = _RIDGE * (np.arange(margin.size) >= margin.cuts)

        def objective(x: Array, _: Array) -> Evaluation:
            logs = margin.log_pmf(Block(x.T.copy(), 0, True), design, value)
            score = (logs.full_jacobian(margin.size) * counts).sum(axis=1).T
            return Evaluation(
                (logs.value * counts).sum(axis=0) - x**2 @ ridge / 2,
                score - ridge * x,
                logs.hessian(counts, margin.size).transpose(2, 0, 1) - np.diag(ridge),
            )

        start = margin.start(self.seen, totals[None] * 1.0)
        self.x = maximize(objective, start, Layout([margin]).region(1), [], 100).y[0]

    def pmf(self, lags: Array) -> Array:
        """Return the probabilities of the codes that were `seen`, after some lags."""
        if len(self.seen) < 2:
            return np.ones((len(lags), 1))
        cdf = self.margin.cumulative(self.x, lags[:, None], self.seen)
        return np.diff(cdf, axis=1, prepend=0).clip(0)


def iterate(
    move: Callable[[Array], Array], first: Array, behind: Array, steps: int
) -> Array:
    """Return (n, steps, k) forecasts, each step a `move` of the one before.

    `first` has the (n, k) forecasts one period after the last complete rows. Those lie
    `behind` periods before the origins, and the periods between are not kept.
    """
    current = first.astype(float)
    for passed in range(behind.max()):
        current[behind > passed] = move(current[behind > passed])
    found = [current]
    for _ in range(steps - 1):
        found.append(move(found[-1]))
    return np.stack(found, axis=1)


def logit_forecasts(
    logits: Sequence[OrderedLogit], last: Array, behind: Array, steps: int
) -> list[Array]:
    """Forecast from (n, series) codes: for each series, (n, steps, seen codes).

    The series are independent given the last states, so together they form a chain.
    """
    states = np.reshape(
        np.meshgrid(*(logit.seen for logit in logits), indexing="ij"), (len(logits), -1)
    ).T
    shape = [len(logit.seen) for logit in logits]

    def joint(lags: Array) -> Array:
        law = np.ones((len(lags), 1))
        for logit in logits:
            law = (law[:, :, None] * logit.pmf(lags)[:, None]).reshape(len(lags), -1)
        return law

    matrix = joint(states if behind.max() + steps > 1 else states[:1])
    laws = iterate(lambda law: law @ matrix, joint(last), behind, steps)
    table = laws.reshape(len(last), steps, *shape)
    axes = range(2, table.ndim)
    return [table.sum(axis=tuple(a for a in axes if a != kept)) for kept in axes]


class RoundedVAR:
    """A Gaussian VAR(1) of (n, series) codes on those before, by least squares."""

    def __init__(self, codes: Array, lags: Array) -> None:
        # A lag that does not vary leaves its share to the constant.
        self.before, self.after = lags.mean(axis=0), codes.mean(axis=0)
        left, right = codes - self.after, lags - self.before
        self.slopes, _, rank, _ = np.linalg.lstsq(right, left, rcond=None)
        errors = left - right @ self.slopes
        self.cov = errors.T @ errors / max(len(codes) - rank - 1, 1)

    def moments(self, last: Array, behind: Array, steps: int) -> tuple[Array, Array]:
        """Return the forecasts' means and deviations, shape (n, steps, series)."""

        # The bounds matter only to an explosive estimate.
        def move(mean: Array) -> Array:
            return (self.after + (mean - self.before) @ self.slopes).clip(-1e50, 1e50)

        variances, cov = [], 0 * self.cov
        for _ in range(behind.max() + steps):
            cov = (self.slopes.T @ cov @ self.slopes + self.cov).clip(-1e100, 1e100)
            variances.append(np.diag(cov))
        deviations = np.sqrt(np.maximum(variances, 1e-18))
        means = iterate(move, move(last), behind, steps)
        return means, deviations[behind[:, None] + np.arange(steps)]


def rounded(mean: Array, deviation: Array, grid: Array, ends: Sequence[Array]) -> Array:
    """Return the law of a normal variable, rounded to a code between two ends."""
    cdf = special.ndtr((grid + 0.5 - mean[..., None]) / deviation[..., None])
    low, high = (np.reshape(end, (-1, 1, 1)) for end in ends)
    cdf = np.where(grid < low, 0, np.where(grid >= high, 1, cdf))
    return np.diff(cdf, axis=-1, prepend=0)
