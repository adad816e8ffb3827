"""The forward algorithm for a hidden Markov chain, with exact derivatives.

Let ``P_t[i, j]`` be the probability of row t's observed values and of the hidden state
j after it, given the state i before. The forward algorithm (Baum and others, 1970;
Rabiner, 1989) computes, here in logs::

    alpha_t[j] = sum_i alpha_{t-1}[i] P_t[i, j],    likelihood = sum_j alpha_T[j]

Each row t is a *step*. A *run* is a stretch of steps that starts from a known state,
such as the rows of one gap and those just after it. Different runs are independent. A
chain lays all the runs of a sample end to end.

Each ``P_t[i, j]`` is the probability of a cell. Let s_t be the score of the cell that
the hidden path takes in step t, and E the expectation over paths given the data. Then
the score is ``S = E[sum_t s_t]`` (Fisher's identity). The identity of Louis (1982) says
that the Hessian is the expected Hessian of the complete data plus the variance of their
score, which here comes to::

    E[sum_t P_t'' / P_t] + E[sum_{u < t} (s_u s_t^T + s_t s_u^T)] - S S^T

The sum over earlier steps u needs no double loop. Given the state before step t, its
expectation is the derivative of ``log alpha_{t-1}``, which is called the *tangent*
here and has a forward recursion of its own.

Every recursion over time is a parallel prefix scan (Blelloch, 1990): neighbouring steps
are merged in one array operation, and the shorter problem is solved in the same way. So
the work is linear in the number of steps, and the Python calls are logarithmic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array

# Entries of a chain that are no cell: an impossible edge, and a certain one. As indices
# they select two entries that are appended to each table of cells.
NEVER, ALWAYS = -1, -2
# Stands for the log of 0. It is finite, so that differences of logs are never NaN, and
# sums of very many such terms do not overflow.
LOG_ZERO = -1e250


class Chain(NamedTuple):
    """The steps of b samples, as dense matrices of cells.

    Attributes
    ----------
    cells : ndarray of int, shape (b, steps, s, s)
        ``cells[b, t, i, j]`` is the cell that leads from hidden state i to j in step t.
        The chain starts in state 0.
    readout : int
        The probability of the data so far is the sum over the first `readout` states.
        Any others are auxiliary, as in `LumpedGaps`.
    weights : ndarray, shape (b, steps), or None
        The factor of each step's log probability, which is constant within a run.
    """

    cells: Array
    readout: int
    weights: Array | None = None

    @classmethod
    def of_steps(cls, steps: Array, chained: Array, readout: int) -> Chain:
        """Split (n, s, s) steps among the samples, given their rows' (b, rows) flags.

        A shorter chain is padded at its end with steps that have probability 1.
        """
        idle = np.full(steps.shape[1:], NEVER, dtype=np.int32)
        idle[:readout, 0] = ALWAYS
        return cls(split_by_sample(steps, chained, idle), readout)

    @property
    def size(self) -> int:
        """The number of entries of one sample."""
        return int(self.cells[0].size)

    def weighted(self, weights: Array) -> Chain:
        """Return the chain with (b, steps) weights; one sample may serve for all b.

        Steps without weight are taken out. That saves time, and a run that is
        impossible at the estimates would leave the later runs no probability.
        """
        kept = weights > 0
        cells = np.broadcast_to(self.cells, (len(weights), *self.cells.shape[1:]))
        chain = Chain.of_steps(cells[kept], kept, self.readout)
        return chain._replace(weights=split_by_sample(weights[kept], kept, 0.0))

    def used_cells(self, count: int) -> Array:
        """Flag which of `count` cells each sample needs, shape (cells, b)."""
        used = np.zeros((count + 2, len(self.cells)), dtype=bool)
        used[self.cells, np.arange(len(self.cells))[:, None, None, None]] = True
        return used[:count]

    def forward(self, samples: Array, log_cells: Array, extreme: bool) -> ChainFilter:
        """Apply the forward algorithm at b points, each on one of the `samples`.

        `log_cells`, shape (cells, b), holds the cells' log probabilities. `extreme`
        says that products of those probabilities may underflow.
        """
        weights = None if self.weights is None else self.weights[samples]
        return ChainFilter(
            Chain(self.cells[samples], self.readout, weights), log_cells, extreme
        )


def split_by_sample(steps: Array, flags: Array, padding: Array | float) -> Array:
    """Arrange one value for each of the (b, rows) flags as (b, steps, ...).

    The values are listed sample after sample. Shorter samples end with the `padding`.
    """
    lengths = flags.sum(axis=1)
    shape = len(flags), max(lengths.max(), 1)
    table = np.full(shape + steps.shape[1:], padding)
    table[np.arange(shape[1]) < lengths[:, None]] = steps
    return table


class ChainFilter:
    """The forward algorithm on a chain that has one sample for each of b points.

    Attributes
    ----------
    filtered : ndarray, shape (b, steps, readout)
        The probability of each hidden state after each step, given the rows so far.
    """

    def __init__(self, chain: Chain, log_cells: Array, extreme: bool) -> None:
        cells, batch = log_cells.shape
        table = np.empty((batch, cells + 2))
        table[:, :cells] = np.maximum(log_cells.T, LOG_ZERO)
        table[:, ALWAYS], table[:, NEVER] = 0, LOG_ZERO
        self._shape, self._weights = table.shape, chain.weights
        # Each edge's place in the flattened table, shape (b, steps, s, s).
        offsets = (cells + 2) * np.arange(batch).reshape(-1, 1, 1, 1)
        self._edges = chain.cells % (cells + 2) + offsets
        self._log_steps = table.ravel()[self._edges]
        # With two states, a product in logs costs little more than a scaled one.
        in_logs = extreme or chain.cells.shape[-1] <= 2
        product = _log_product if in_logs else _scaled_product
        self._log_alpha = _forward(self._log_steps, product)
        visible = self._log_alpha[:, :, : chain.readout]
        # The log probability of the data up to each step, shape (b, steps).
        self._cumulative = np.logaddexp.reduce(visible, axis=2)
        self.filtered = np.exp(visible - self._cumulative[:, :, None])

    @property
    def loglike(self) -> Array:
        """The log-likelihood at each point, with any weights."""
        total = self._cumulative[:, -1]
        possible = total > LOG_ZERO / 2
        if self._weights is not None:
            terms = np.diff(self._cumulative, axis=1, prepend=0)
            total = (self._weights * terms).sum(axis=1)
        return np.where(possible, total, -np.inf)

    @property
    def lowest_step(self) -> float:
        """The lowest log probability of any step, given its past."""
        return float(self.loglikeobs().min())

    def loglikeobs(self) -> Array:
        """Return each step's log probability given the past, unweighted: (b, steps)."""
        terms = np.diff(self._cumulative, axis=1, prepend=0)
        return np.where(self._cumulative > LOG_ZERO / 2, terms, -np.inf)

    def score_obs(self, scores: Array) -> Array:
        """Return the (b, steps, k) derivatives of `loglikeobs`.

        `scores`, shape (k, cells, b), are the derivatives of the cells' logs.
        """
        tangent = self._tangent(self._backward_kernel(), self._score_table(scores))
        visible = tangent[:, :, : self.filtered.shape[2]]
        cumulative = np.einsum("bts,btsk->btk", self.filtered, visible)
        return np.diff(cumulative, axis=1, prepend=0)

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        """Return what the score and the Hessian need, given (k, cells, b) cell scores.

        Returns
        -------
        expected : ndarray, shape (cells, b)
            The cells' expected counts given the data. The score is the sum of
            ``expected * scores``.
        products : ndarray, shape (b, k, k)
            The last two terms of Louis' identity in the module's docstring. The Hessian
            is this plus the sum of ``expected * P'' / P``.
        """
        backward, table = self._backward_kernel(), self._score_table(scores)
        tangent = self._tangent(backward, table)
        batch, steps, states, size = tangent.shape
        # The probabilities of the states given all data, from the last step backwards.
        final = np.zeros((batch, steps, states, 1))
        final[:, 0, : self.filtered.shape[2], 0] = self.filtered[:, -1]
        smoothed = _affine_scan(np.roll(backward[:, ::-1], 1, axis=1), final)[:, ::-1]
        # Those of the edges; and the sum of their scores, by the state that they leave.
        taken = backward * smoothed.swapaxes(2, 3)
        leaving = _weighted_sums(taken, self._edges, table)
        if self._weights is None:
            score = leaving.sum(axis=(1, 2))
            outer = score[:, :, None] * score[:, None]
        else:
            # S S^T is split into each step's increase of it, which takes that step's
            # weight. The products of different runs then cancel those in `cross`.
            by_step = leaving.sum(axis=2)
            midway = by_step.cumsum(axis=1) - by_step / 2
            half = midway.swapaxes(1, 2) @ (by_step * self._weights[:, :, None])
            outer = half + half.swapaxes(1, 2)
            taken *= self._weights[:, :, None, None]
            leaving *= self._weights[:, :, None, None]
        expected = np.bincount(self._edges.ravel(), taken.ravel(), len(table))
        before = tangent[:, :-1].reshape(batch, -1, size).swapaxes(1, 2)
        cross = before @ leaving[:, 1:].reshape(batch, -1, size)
        products = cross + cross.swapaxes(1, 2) - outer
        return expected.reshape(self._shape)[:, :-2].T, products

    def _score_table(self, scores: Array) -> Array:
        """Lay (k, cells, b) scores out in rows, as the edges refer to them."""
        table = np.zeros((*self._shape, len(scores)))
        table[:, :-2] = scores.T
        return table.reshape(-1, len(scores))

    def _backward_kernel(self) -> Array:
        """Return P(state i before step t | state j after it, the rows up to t).

        The shape is (b, steps, s, s). It is 0 where state j is impossible.
        """
        after = self._log_alpha[:, :, None]
        before = np.roll(self._log_alpha, 1, axis=1)
        before[:, 0] = LOG_ZERO
        before[:, 0, 0] = 0
        logs = before[:, :, :, None] + self._log_steps - after
        shares = np.exp(np.minimum(logs, 0)) * (after > LOG_ZERO / 2)
        return shares / np.maximum(np.einsum("btij->btj", shares), 1e-300)[:, :, None]

    def _tangent(self, backward: Array, table: Array) -> Array:
        """Return the derivatives of ``log alpha``, shape (b, steps, s, k).

        They obey ``d_t[j] = sum_i backward_t[i, j] (d_{t-1}[i] + score_t[i, j])``.
        """
        into = backward.swapaxes(2, 3)
        step_scores = _weighted_sums(into, self._edges.swapaxes(2, 3), table)
        return _affine_scan(into, step_scores)


def _weighted_sums(weights: Array, edges: Array, table: Array) -> Array:
    """Sum ``weights * table[edges]`` over the edges' last axis, without forming it."""
    starts = np.arange(0, edges.size + 1, edges.shape[-1])
    shape = len(starts) - 1, len(table)
    matrix = sparse.csr_array((weights.ravel(), edges.ravel(), starts), shape=shape)
    return (matrix @ table).reshape(*edges.shape[:-1], -1)


def _log_product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices that are given, and returned, as logs."""
    product = left[..., :, :1] + right[..., :1, :]
    for i in range(1, left.shape[-1]):
        product = np.logaddexp(product, left[..., :, i, None] + right[..., None, i, :])
    return product


def _scaled_product(left: Array, right: Array) -> Array:
    """Do the same faster, for entries within floating-point range of each other."""
    rows, columns = left.max(axis=-1, keepdims=True), right.max(axis=-2, keepdims=True)
    with np.errstate(divide="ignore"):
        logs = np.log(np.exp(left - rows) @ np.exp(right - columns))
    return np.maximum(logs + rows + columns, LOG_ZERO)


def _forward(steps: Array, product: Callable[[Array, Array], Array]) -> Array:
    """Return ``log alpha``: the first row of each running product of log matrices."""
    result = np.empty(steps.shape[:3])
    result[:, 0] = steps[:, 0, 0]
    if steps.shape[1] > 1:
        # Merged pairs of steps give every second result, and one step more the others.
        result[:, 1::2] = _forward(product(steps[:, :-1:2], steps[:, 1::2]), product)
        result[:, 2::2] = product(result[:, 1:-1:2, None], steps[:, 2::2])[:, :, 0]
    return result


def _affine_scan(matrices: Array, shifts: Array) -> Array:
    """Solve ``x[t] = matrices[t] @ x[t - 1] + shifts[t]`` along axis 1, from x = 0."""
    result = np.empty(shifts.shape)
    result[:, 0] = shifts[:, 0]
    if shifts.shape[1] > 1:
        later = matrices[:, 1::2]
        merged = later @ matrices[:, :-1:2], later @ shifts[:, :-1:2] + shifts[:, 1::2]
        result[:, 1::2] = _affine_scan(*merged)
        result[:, 2::2] = matrices[:, 2::2] @ result[:, 1:-1:2] + shifts[:, 2::2]
    return result
