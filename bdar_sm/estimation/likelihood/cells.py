"""Cells: the distinct kinds of transition that a likelihood has to evaluate.

Transitions that have the same probability under every value of the parameters form one
*cell*, as in a contingency table. In a keep-or-draw model that probability is a finite
mixture over the outcomes m of the mechanism::

    P(cell) = sum_m weight[m] * term[m]

The *weight* is the probability of the outcome, such as "the first series keeps its
state and the second draws". The *term* is the probability that the draws which this
outcome calls for take the cell's values. It is 1 if the outcome needs no draw, and 0 if
the outcome cannot produce those values.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import Node
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.kernels.rows import Covariates, with_lags

# Stands for a draw whose value does not matter.
ANY = -1
# From this count on, SciPy's cdfs can be too inexact to take differences of. That was
# seen with the incomplete beta function of SciPy 1.12.
HUGE_COUNT = 10**8
# A probability that is a difference of cdfs has an absolute error of about 1e-16. So
# below SMALL it has fewer than nine digits, and at NOISE it has none.
SMALL, NOISE = 1e-7, 1e-15


class Moves(NamedTuple):
    """The ways in which a series can reach its new value, in each of n transitions.

    The arrays have shape (n,) for one series, and (series, n) in `Cells`. The *sources*
    of a value are numbered from 0: the values at lags 1 to p, then any innovations at
    lags 1 to q, and last the new draw.

    Attributes
    ----------
    value : ndarray of int
        The code that a draw must have, or `ANY`.
    keep : ndarray of int
        Bit m is set if source m yields the new value with certainty.
    draw : ndarray of bool
        Whether a new draw that equals `value` yields it.
    unseen : ndarray of int
        Bit m is set if source m holds an earlier draw that no observation has shown.
        That source yields the new value if the draw equals `value`. Only the hidden
        states of an NDARMA model hold such draws.
    last : ndarray of int
        The code before the transition, where the probability depends on it; else 0.
    """

    value: Array
    keep: Array
    draw: Array
    unseen: Array
    last: Array

    @classmethod
    def observed(cls, window: Sequence[Array], lags: int) -> Moves:
        """Describe transitions of known values, whose draws ignore the last state.

        ``window[lag]``, shape (n,), holds the codes `lag` periods before the new one.
        The series can repeat those at lags 1 to `lags`.
        """
        value = window[0]
        # The narrowest integers make the counting of a long sample fastest.
        keep = np.zeros(len(value), dtype=np.min_scalar_type(-(2 << lags)))
        for lag in range(lags, 0, -1):
            keep += keep  # a shift by one bit
            keep += (window[lag] == value).view(np.int8)
        zeros = np.zeros(len(value), dtype=bool)
        return cls(value, keep, ~zeros, zeros, zeros)


def distinct_moves(
    series: Sequence[Moves], pattern: Array
) -> tuple[Moves, Array, Array]:
    """Group n transitions into cells.

    Parameters
    ----------
    series : sequence of Moves
        What each series does in each transition.
    pattern : ndarray, shape (n,)
        Each transition's number among the distinct rows of covariates.

    Returns
    -------
    moves : Moves
        Those of the cells, with arrays of shape (series, cells).
    pattern : ndarray, shape (cells,)
    cell : ndarray, shape (n,)
        The cell of each transition.
    """
    *fields, last = zip(*series, strict=True)
    columns, cell = unique_rows([*itertools.chain(*fields), pattern, *last])
    pattern = columns.pop(-1 - len(series))
    table = np.array(columns, dtype=int).reshape(len(Moves._fields), len(series), -1)
    moves = Moves(*table)
    return moves._replace(draw=moves.draw > 0), pattern, cell


class Cells(ABC):
    """The cells of a model, with the weights and the terms of their mixtures.

    The nodes that the methods return list their points by outcome, and then by cell.

    Parameters
    ----------
    draws : sequence of Draws
        The law of each series' draws.
    moves : Moves
        What each series does in each cell; the arrays have shape (series, cells).
    patterns : Covariates
        The distinct rows of the user's covariates.
    pattern : ndarray, shape (cells,)
        Each cell's row among them.

    Attributes
    ----------
    covariates : Covariates
        The distinct rows of covariates. Under feedback they end with the last states.
    context : ndarray, shape (cells,)
        Each cell's row among them.
    possible : ndarray of bool, shape (outcomes, cells)
        Whether each outcome can produce each cell.
    has_logs : ndarray of bool, shape (cells, 1), or bool
        Flags the cells for which `log_terms` may be called.
    needs_logs : ndarray of bool, shape (cells, 1)
        Flags those that need it however probable they seem, since a count is huge.
    far : ndarray of bool, shape (cells, 1), or bool
        Flags the jumps that local moves can make too improbable for plain arithmetic.
    rough_gaps : bool
        Whether, to save time, the cells that occur only in gaps have no `log_terms`.
    """

    possible: Array
    has_logs: Array | bool = True
    far: Array | bool = False
    rough_gaps = False

    def __init__(
        self, draws: Sequence[Draws], moves: Moves, patterns: Covariates, pattern: Array
    ) -> None:
        self.moves, self.size = moves, len(pattern)
        self.needs_logs = (moves.value.max(axis=0) >= HUGE_COUNT)[:, None]
        feedback = any(law.margin.lagged_series for law in draws)
        keys = [pattern, *moves.last] if feedback else [pattern]
        (row, *last), self.context = unique_rows(keys)
        self.covariates = patterns.at(row)
        if feedback:
            sizes = [len(law.margin.support.labels) for law in draws]
            exog = with_lags(self.covariates.exog, np.transpose(last), sizes)
            self.covariates = self.covariates._replace(exog=exog)

    @abstractmethod
    def weights(self, blocks: Blocks) -> Node:
        """Return the outcomes' probabilities: once for all cells, or for each cell."""

    @abstractmethod
    def terms(self, blocks: Blocks) -> Node:
        """Return the terms as differences of cdfs, so with a small absolute error."""

    @abstractmethod
    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        """Return the logs of some cells' possible terms, accurate however small."""

    def limit_logs(self, only_in_gaps: Array) -> None:  # noqa: B027
        """Do without the `log_terms` of the flagged cells, if they would be slow."""

    def by_sample(self, present: Array) -> Callable[[Array], Cells] | None:
        """Return a function that restricts each point to the cells of its sample.

        `present`, shape (n, samples), lists the cells of each sample. The function
        takes the sample of each point of a batch, and returns n cells that differ
        between the points. Those have no `log_terms`. None means that this kind of
        cells cannot be restricted.
        """
        return None

    def kinks(self, blocks: Blocks) -> list[tuple[Array, Array]]:
        """Return the kinks of the likelihood that each of b points may lie on.

        Under perfect dependence a copula is the minimum of two probabilities, so it has
        a kink where they are equal. For n such pairs of probabilities, this gives flags
        of equality, shape (n, b), and the gradients of their difference, (k, n, b).
        """
        return []
