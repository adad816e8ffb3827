"""The forward algorithm on lists of edges, for steps of very unequal sizes.

Where hidden states list the missing values, most steps have few states and some have
very many. A `Chain` would give every step a matrix as large as the largest. A `Lattice`
(a trellis) stores only the edges that exist. The recursions and the derivatives are
those of `forward`, with a *node* for each hidden state after each step::

    alpha[node] = sum over the edges into it of alpha[source] * P(cell of the edge)

Runs are independent, so all steps that are equally far into their runs form one *level*
and are computed together. The Python loop is only as long as the longest run.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.gaps.forward import LOG_ZERO


def depths(before: Array) -> Array:
    """Return how far each step is into its run, given the states before each step."""
    steps = np.arange(len(before))
    return steps - np.maximum.accumulate(np.where(before == 1, steps, 0))


class Lattice:
    """The steps of one sample, with their nodes and edges sorted by level.

    Parameters
    ----------
    before, after : ndarray, shape (steps,)
        The number of hidden states before and after each step. A step with one state
        before it begins a run.
    step, source, target, cell : ndarray, shape (edges,)
        Each edge's step, its hidden states before and after, and its cell. The edges
        are sorted by step and then by target, and every target has at least one.

    Attributes
    ----------
    size : int
        The number of nodes. Node 0 is the known state with which every run begins.
    source, target, cell : ndarray, shape (edges,)
        Each edge's nodes and its cell, sorted by target.
    first_edges : ndarray, shape (size + 1,)
        Where the edges into each node begin.
    step_of_node : ndarray, shape (size - 1,)
        The step of each node but node 0.
    order, first_nodes : ndarray, shape (steps,)
        The steps by level, and where the nodes of each begin in `step_of_node`.
    sum_by_step : sparse array, shape (steps, size - 1)
        The map that sums the nodes of each step.
    begins_run, ends_run : ndarray of bool, shape (steps,)
    levels : list of (slice, slice, ndarray)
        Each level's nodes, its edges, and where among those each node's edges begin.
    """

    def __init__(
        self,
        before: Array,
        after: Array,
        step: Array,
        source: Array,
        target: Array,
        cell: Array,
    ) -> None:
        depth = depths(before)
        self.begins_run = depth == 0
        self.ends_run = np.append(self.begins_run[1:], True)
        self.order = order = np.argsort(depth, kind="stable")
        sizes = after[order]
        self.size, self.first_nodes = 1 + int(sizes.sum()), sizes.cumsum() - sizes
        self.step_of_node = order.repeat(sizes)
        self.sum_by_step = sparse.csr_array(
            (np.ones(self.size - 1), (self.step_of_node, np.arange(self.size - 1)))
        )

        first_node = np.empty_like(order)
        first_node[order] = 1 + self.first_nodes
        edges = np.argsort(depth[step], kind="stable")
        step, self.cell = step[edges], cell[edges]
        self.target = first_node[step] + target[edges]
        self.source = (first_node[step - 1] + source[edges]) * (depth[step] > 0)
        self.first_edges = first = np.searchsorted(
            self.target, np.arange(self.size + 1)
        )

        begins_level = np.diff(depth[order], prepend=-1) > 0
        bounds = [*(1 + self.first_nodes[begins_level]), self.size]
        self.levels = [
            (
                slice(low, high),
                slice(first[low], first[high]),
                first[low:high] - first[low],
            )
            for low, high in itertools.pairwise(bounds)
        ]


class Lattices(NamedTuple):
    """The lattices of b samples. The methods are those of `Chain`.

    Attributes
    ----------
    samples : sequence of Lattice or None
        None stands for a sample without a gap.
    size : int
        The number of entries that a `Chain` of one sample would have.
    weights : ndarray, shape (b, steps), or None
    """

    samples: Sequence[Lattice | None]
    size: int
    weights: Array | None = None

    def weighted(self, weights: Array) -> Lattices:
        samples = itertools.islice(itertools.cycle(self.samples), len(weights))
        return Lattices(list(samples), self.size, weights)

    def used_cells(self, count: int) -> Array:
        used = np.zeros((count, len(self.samples)), dtype=bool)
        for i, lattice in enumerate(self.samples):
            if lattice is not None:
                used[lattice.cell, i] = True
        return used

    def forward(self, samples: Array, log_cells: Array, extreme: bool) -> LatticeFilter:
        passes = {}
        for point, sample in enumerate(samples):
            if (lattice := self.samples[sample]) is not None:
                weights = np.ones(len(lattice.order))
                if self.weights is not None:
                    weights = self.weights[sample, : len(weights)]
                passes[point] = _ForwardPass(lattice, log_cells[:, point], weights)
        return LatticeFilter(passes, len(samples))


class _ForwardPass:
    """The forward algorithm on one lattice, at the cells' log probabilities.

    Attributes
    ----------
    counted : ndarray of bool, shape (steps,)
        Flags the steps that have weight.
    run_weights : ndarray, shape (steps,)
        The weight of each run at its last step, and 0 at the other steps.
    cumulative : ndarray, shape (steps,)
        The log probability of each step's run, up to and including that step.
    """

    def __init__(self, lattice: Lattice, log_cells: Array, weights: Array) -> None:
        self._lattice, self.run_weights = lattice, weights * lattice.ends_run
        self.counted = weights > 0
        terms = np.maximum(log_cells, LOG_ZERO)[lattice.cell]
        log_alpha = np.zeros(lattice.size)
        for nodes, edges, first_edges in lattice.levels:
            terms[edges] += log_alpha[lattice.source[edges]]
            sums = np.logaddexp.reduceat(terms[edges], first_edges)
            log_alpha[nodes] = sums.clip(LOG_ZERO)
        # The probability of each edge, given its target and the rows so far.
        possible = terms > LOG_ZERO / 2
        self._backward = np.exp(terms - log_alpha[lattice.target]) * possible
        self.cumulative = np.empty(len(lattice.order))
        self.cumulative[lattice.order] = np.logaddexp.reduceat(
            log_alpha[1:], lattice.first_nodes
        )
        self._filtered = np.exp(log_alpha[1:] - self.cumulative[lattice.step_of_node])

    def increments(self, totals: Array) -> Array:
        """Turn totals over each run so far into each `counted` step's own share."""
        earlier = np.roll(totals, 1, axis=0)
        earlier[self._lattice.begins_run] = 0
        return (totals - earlier)[self.counted]

    def tangents(self, scores: Array) -> tuple[Array, Array]:
        """Return the derivatives of ``log alpha``, and those of `cumulative`.

        `scores` has shape (cells, k), and the results (nodes, k) and (steps, k).
        """
        lattice, backward = self._lattice, self._backward
        by_cell = sparse.csr_array(
            (backward, lattice.cell, lattice.first_edges), (lattice.size, len(scores))
        )
        tangent = by_cell @ scores
        for nodes, edges, first_edges in lattice.levels[1:]:
            bounds = np.append(first_edges, edges.stop - edges.start)
            by_source = sparse.csr_array(
                (backward[edges], lattice.source[edges], bounds),
                (len(first_edges), lattice.size),
            )
            tangent[nodes] += by_source @ tangent
        return tangent, lattice.sum_by_step @ (self._filtered[:, None] * tangent[1:])

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        """Do the work of `ChainFilter.smooth` at one point, for (cells, k) scores."""
        lattice, (tangent, run_scores) = self._lattice, self.tangents(scores)
        # The weighted probabilities of the nodes and of the edges, given all data.
        smoothed = np.append(0, self._filtered * self.run_weights[lattice.step_of_node])
        taken = np.empty(len(lattice.cell))
        for _, edges, _ in reversed(lattice.levels):
            taken[edges] = self._backward[edges] * smoothed[lattice.target[edges]]
            np.add.at(smoothed, lattice.source[edges], taken[edges])
        leaving = sparse.coo_array(
            (taken, (lattice.source, lattice.cell)), (lattice.size, len(scores))
        )
        cross = tangent.T @ (leaving @ scores)
        products = cross + cross.T - (run_scores.T * self.run_weights) @ run_scores
        return np.bincount(lattice.cell, taken, len(scores)), products


class LatticeFilter(NamedTuple):
    """The forward passes at a `batch` of points. The methods are `ChainFilter`'s.

    `passes` leaves out the points whose sample has no gap. The results by step are for
    points that all have the same sample, and leave out the steps without weight.
    """

    passes: dict[int, _ForwardPass]
    batch: int

    @property
    def loglike(self) -> Array:
        total = np.zeros(self.batch)
        for point, forward in self.passes.items():
            total[point] = forward.run_weights @ forward.cumulative
        return np.where(total > LOG_ZERO / 2, total, -np.inf)

    @property
    def lowest_step(self) -> float:
        steps = (each.increments(each.cumulative) for each in self.passes.values())
        return float(min((logs.min(initial=0) for logs in steps), default=0))

    def loglikeobs(self) -> Array:
        passes = self.passes.values()
        possible = [
            forward.cumulative[forward.counted] > LOG_ZERO / 2 for forward in passes
        ]
        terms = [forward.increments(forward.cumulative) for forward in passes]
        return np.where(possible, terms, -np.inf)

    def score_obs(self, scores: Array) -> Array:
        by_point = [
            forward.increments(forward.tangents(scores[:, :, point].T)[1])
            for point, forward in self.passes.items()
        ]
        return np.array(by_point)

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        expected = np.zeros(scores.shape[1:])
        products = np.zeros((self.batch, len(scores), len(scores)))
        for point, forward in self.passes.items():
            by_cell = np.ascontiguousarray(scores[:, :, point].T)
            expected[:, point], products[point] = forward.smooth(by_cell)
        return expected, products
