"""The interface through which a backtest uses a model or a simple rival."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.diagnostics import scoring


class Refit(NamedTuple):
    """The rows of one round of a backtest, as rows of `Outcomes.sample`.

    Attributes
    ----------
    end : int
        The first period that training must not see.
    training : ndarray of bool, shape (rows,)
        Flags the rows before that period.
    origins : ndarray of int
        The rows from which forecasts are made until the next refit.
    """

    end: int
    training: Array
    origins: Array


class StateProbabilities(NamedTuple):
    """The forecasts of one discrete series.

    Attributes
    ----------
    table : ndarray, shape (origins, steps, states)
        The probability of each state.
    grid : ndarray, shape (states,)
        The consecutive codes that the last axis stands for.
    """

    table: Array
    grid: Array

    def scores(
        self, known: tuple[Array, ...], actual: Array, common_codes: Array | None
    ) -> Array:
        """Return the `scoring.SCORES` of the forecasts whose outcome is known.

        `known` has the origins and the steps of n forecasts, and `actual` the n codes
        that occurred. If another model's scale has more states, `common_codes` places
        these states on it, and the states between them get probability 0. That puts the
        ranked probability scores of all models on one scale.
        """
        table = self.table[known]
        if common_codes is None or np.array_equal(common_codes, self.grid):
            return scoring.scores(table, actual - self.grid[0])
        columns = common_codes - common_codes.min()
        widened = np.zeros((len(table), columns.max() + 1))
        widened[:, columns] = table
        return scoring.scores(widened, columns[actual])


class Forecaster(ABC):
    """A method of forecasting that is trained again and again on a growing sample.

    For each refit in turn, the backtest calls `train` once, and then `forecast` for the
    refit's origins, in chunks whose size follows from `entries`.
    """

    @abstractmethod
    def train(self, refit: Refit) -> None:
        """Estimate the parameters from the refit's training rows alone."""

    @abstractmethod
    def entries(self) -> int:
        """Return about how many numbers a forecast from one origin holds in memory."""

    @abstractmethod
    def forecast(self, origins: Array) -> list[StateProbabilities]:
        """Forecast each series of `Outcomes.scored` from some rows.

        A forecast may use the values up to and including its origin, and none after it.
        """
