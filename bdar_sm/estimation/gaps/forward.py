"""The forward filter over hidden states, with exact derivatives.

Each recursion over time is solved by halving: neighbouring steps are merged in one
array operation, so the work is linear in the length and the Python loop logarithmic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array

# Entries of a chain that are no cell: an impossible move and a certain one.
NEVER, ALWAYS = -1, -2
_NOTHING = -1e250


class Chain(NamedTuple):
    """Rows whose probability is a sum over hidden states.

    ``cells[b, t, i, j]`` is the cell that leads from hidden state i to j in step t.
    The chain starts in state 0. The probability of the data so far is the sum over
    the first `readout` states.
    """

    cells: Array
    readout: int

    @property
    def size(self) -> int:
        """The number of entries of one sample."""
        return int(self.cells[0].size)

    def flag_cells(self, used: Array) -> None:
        """Flag the cells that each sample needs, in a (cells + 2, b) array."""
        used[self.cells, np.arange(len(self.cells))[:, None, None, None]] = True

    def run(self, samples: Array, log_cells: Array, extreme: bool) -> Filter:
        """Filter some samples at (cells, b) log probabilities."""
        return Filter(self._replace(cells=self.cells[samples]), log_cells, extreme)

    def repeated(self, times: Array) -> Chain:
        """Return b samples that have each step of the first so many times."""
        # Each run of steps starts from a known state, so runs may follow in any order.
        picks = [
            np.nonzero(np.arange(often.max())[:, None] < often)[1] for often in times
        ]
        lengths = times.sum(axis=1)
        chained = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        steps = self.cells[0, np.concatenate(picks)]
        return split_by_sample(steps, chained, self.readout)


def split_by_sample(steps: Array, chained: Array, readout: int) -> Chain:
    """Split the filter's step matrices, shape (n, s, s), by their sample.

    `chained`, shape (b, rows), flags each sample's steps. A shorter chain is padded at
    its end with steps that change nothing.
    """
    lengths = chained.sum(axis=1)
    longest = max(lengths.max(), 1)
    cells = np.full((len(chained), longest, *steps.shape[1:]), NEVER, np.int32)
    cells[:, :, :readout, 0] = ALWAYS
    cells[np.arange(longest) < lengths[:, None]] = steps
    return Chain(cells, readout)


class Filter:
    """A chain evaluated at the log probabilities of its cells, shape (cells, b).

    `extreme` says that some probabilities are beyond the range of floating point.
    """

    def __init__(self, chain: Chain, log_cells: Array, extreme: bool) -> None:
        cells, batch = log_cells.shape
        table = np.empty((batch, cells + 2))
        table[:, :cells], table[:, cells:] = (
            np.maximum(log_cells.T, _NOTHING),
            [0, _NOTHING],
        )
        self.shape = table.shape
        self.edges = chain.cells % (cells + 2) + (cells + 2) * np.arange(batch).reshape(
            -1, 1, 1, 1
        )
        self.steps = table.ravel()[self.edges]
        exact = extreme or chain.cells.shape[-1] <= 2
        self.forward = _forward(self.steps, _log_product if exact else _scaled_product)
        visible = self.forward[:, :, : chain.readout]
        self.cumulative = np.logaddexp.reduce(visible, axis=2)
        # The probability of each visible hidden state, given the rows so far.
        self.filtered = np.exp(visible - self.cumulative[:, :, None])

    @property
    def loglike(self) -> Array:
        """The log-likelihood of each sample."""
        total = self.cumulative[:, -1]
        return np.where(total > _NOTHING / 2, total, -np.inf)

    @property
    def lowest_step(self) -> float:
        """The lowest log probability of any sample's step, given its past."""
        return float(self.loglikeobs().min())

    def loglikeobs(self) -> Array:
        """Return the log probability of each step given the past, shape (b, steps)."""
        terms = np.diff(self.cumulative, axis=1, prepend=0)
        return np.where(self.cumulative > _NOTHING / 2, terms, -np.inf)

    def score_obs(self, scores: Array) -> Array:
        """Return the derivatives of `loglikeobs`, given (k, cells, b) cell scores."""
        tangent = self._tangent(self._backward(), self._flatten(scores))
        visible = tangent[:, :, : self.filtered.shape[2]]
        return np.diff(
            np.einsum("bts,btsk->btk", self.filtered, visible), axis=1, prepend=0
        )

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        """Return the cells' expected counts and the Hessian's share from products.

        With the counts n, the score is ``sum(n * scores)`` and the Hessian is
        ``sum(n * P'' / P)`` plus the second result, shape (b, k, k).
        """
        back, flat = self._backward(), self._flatten(scores)
        tangent = self._tangent(back, flat)
        batch, steps, states, size = tangent.shape
        last = np.zeros((batch, steps, states, 1))
        last[:, 0, : self.filtered.shape[2], 0] = self.filtered[:, -1]
        smoothed = _affine(np.roll(back[:, ::-1], 1, axis=1), last)[:, ::-1]
        moves = back * smoothed.swapaxes(2, 3)
        expected = np.bincount(self.edges.ravel(), moves.ravel(), len(flat))
        leaving = _weigh(moves, self.edges, flat)
        cross = tangent[:, :-1].reshape(batch, -1, size).swapaxes(1, 2) @ (
            leaving[:, 1:].reshape(batch, -1, size)
        )
        score = leaving.sum(axis=(1, 2))
        hessian = cross + cross.swapaxes(1, 2) - score[:, :, None] * score[:, None]
        return expected.reshape(self.shape)[:, :-2].T, hessian

    def _flatten(self, scores: Array) -> Array:
        table = np.zeros((*self.shape, len(scores)))
        table[:, :-2] = scores.T
        return table.reshape(-1, len(scores))

    def _backward(self) -> Array:
        """Return the probability of hidden state i before each step, given j after."""
        before = np.roll(self.forward, 1, axis=1)
        before[:, 0] = _NOTHING
        before[:, 0, 0] = 0
        logs = before[:, :, :, None] + self.steps - self.forward[:, :, None]
        weights = (
            np.exp(np.minimum(logs, 0)) * (self.forward > _NOTHING / 2)[:, :, None]
        )
        return weights / np.maximum(np.einsum("btij->btj", weights), 1e-300)[:, :, None]

    def _tangent(self, back: Array, flat: Array) -> Array:
        """Return the derivatives of the log forward probabilities."""
        turned = back.swapaxes(2, 3)
        return _affine(turned, _weigh(turned, self.edges.swapaxes(2, 3), flat))


def _weigh(weights: Array, edges: Array, table: Array) -> Array:
    """Return the sum over the last axis of ``weights * table[edges]``."""
    starts = np.arange(0, edges.size + 1, edges.shape[-1])
    shape = len(starts) - 1, len(table)
    matrix = sparse.csr_array((weights.ravel(), edges.ravel(), starts), shape=shape)
    return (matrix @ table).reshape(*edges.shape[:-1], -1)


def _log_product(left: Array, right: Array) -> Array:
    """Multiply matrices given by their logs."""
    product = left[..., :, :1] + right[..., :1, :]
    for i in range(1, left.shape[-1]):
        product = np.logaddexp(product, left[..., :, i, None] + right[..., None, i, :])
    return product


def _scaled_product(left: Array, right: Array) -> Array:
    """Do the same faster, for entries within floating-point range of each other."""
    rows, columns = left.max(axis=-1, keepdims=True), right.max(axis=-2, keepdims=True)
    with np.errstate(divide="ignore"):
        logs = np.log(np.exp(left - rows) @ np.exp(right - columns))
    return np.maximum(logs + rows + columns, _NOTHING)


def _forward(steps: Array, product: Callable[[Array, Array], Array]) -> Array:
    """Return the first row of each running product of log matrices."""
    result = np.empty(steps.shape[:3])
    result[:, 0] = steps[:, 0, 0]
    if steps.shape[1] > 1:
        result[:, 1::2] = _forward(product(steps[:, :-1:2], steps[:, 1::2]), product)
        result[:, 2::2] = product(result[:, 1:-1:2, None], steps[:, 2::2])[:, :, 0]
    return result


def _affine(matrices: Array, shifts: Array) -> Array:
    """Solve ``x[t] = matrices[t] @ x[t - 1] + shifts[t]`` from ``x[-1] = 0``."""
    result = np.empty(shifts.shape)
    result[:, 0] = shifts[:, 0]
    if shifts.shape[1] > 1:
        later = matrices[:, 1::2]
        merged = later @ matrices[:, :-1:2], later @ shifts[:, :-1:2] + shifts[:, 1::2]
        result[:, 1::2] = _affine(*merged)
        result[:, 2::2] = matrices[:, 2::2] @ result[:, 1:-1:2] + shifts[:, 2::2]
    return result
