"""Gaps in which every missing value matters in full, as under feedback or local moves.

A hidden state then lists the missing values among the last rows. Each row that touches
a gap is one *step*, with an *edge* for every way to fill in that row and the rows it
depends on. Most steps have few hidden states and some have very many, so a `Lattice`
keeps a list of edges where a `Chain` would need a matrix as large as the largest step.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array

_NOTHING = -1e250


class _Level(NamedTuple):
    """The nodes and edges of the steps that are equally far into their runs."""

    nodes: slice
    edges: slice
    # Where each node's edges begin, within the level.
    firsts: Array


@dataclass(frozen=True)
class Lattice:
    """The steps of one sample.

    A *node* is a hidden state after a step, and a *run* is a series of steps that
    begins with a known state. Each step's edges are sorted by their node.

    Attributes
    ----------
    before, after : ndarray, shape (steps,)
        The number of hidden states before and after each step.
    step, source, target, cell : ndarray, shape (edges,)
        Each edge's step, its hidden states before and after, and its cell.
    times : ndarray, shape (steps,)
        How often each step counts; the same throughout a run.
    """

    before: Array
    after: Array
    step: Array
    source: Array
    target: Array
    cell: Array
    times: Array

    @cached_property
    def plan(self) -> _Plan:
        """The order in which to filter."""
        return _Plan(self)

    def repeated(self, times: Array) -> Lattice:
        """Return the lattice of a sample that has each step so many times."""
        other = replace(self, times=times)
        vars(other)["plan"] = self.plan
        return other


def depths(before: Array) -> Array:
    """Return how far each step is into its run."""
    steps = np.arange(len(before))
    return steps - np.maximum.accumulate(np.where(before == 1, steps, 0))


class _Plan:
    """A lattice's nodes and edges, sorted by their depth. Node 0 begins every run."""

    def __init__(self, lattice: Lattice) -> None:
        depth = depths(lattice.before)
        order = np.argsort(depth, kind="stable")
        sizes = lattice.after[order]
        first = np.empty_like(order)
        first[order] = 1 + sizes.cumsum() - sizes
        edges = np.argsort(depth[lattice.step], kind="stable")
        step = lattice.step[edges]
        self.cell, self.target = (
            lattice.cell[edges],
            first[step] + lattice.target[edges],
        )
        self.source = (first[step - 1] + lattice.source[edges]) * (depth[step] > 0)
        self.size, self.fresh = 1 + int(sizes.sum()), depth == 0
        self.last = np.append(self.fresh[1:], True)
        # Each node's step; and the map that sums the nodes of each step.
        self.step = order.repeat(sizes)
        self.order, self.firsts = order, first[order] - 1
        self.by_step = sparse.csr_array(
            (np.ones(self.size - 1), (self.step, np.arange(self.size - 1)))
        )
        self.starts = np.searchsorted(self.target, np.arange(self.size + 1))
        bounds = [*first[order][np.diff(depth[order], prepend=-1) > 0], self.size]
        self.levels = [
            _Level(
                slice(low, high),
                slice(self.starts[low], self.starts[high]),
                self.starts[low:high] - self.starts[low],
            )
            for low, high in itertools.pairwise(bounds)
        ]


class _Pass:
    """The forward filter of one lattice, at the log probabilities of the cells."""

    def __init__(self, lattice: Lattice, log_cells: Array) -> None:
        self.plan = plan = lattice.plan
        self.counted = lattice.times * plan.last
        terms, forward = np.maximum(log_cells, _NOTHING)[plan.cell], np.zeros(plan.size)
        for nodes, edges, firsts in plan.levels:
            terms[edges] += forward[plan.source[edges]]
            forward[nodes] = np.logaddexp.reduceat(terms[edges], firsts).clip(_NOTHING)
        # The probability of each edge, given its node and the rows so far.
        self.back = np.exp(terms - forward[plan.target]) * (terms > _NOTHING / 2)
        self.cumulative = np.empty(len(plan.order))
        self.cumulative[plan.order] = np.logaddexp.reduceat(forward[1:], plan.firsts)
        self.filtered = np.exp(forward[1:] - self.cumulative[plan.step])

    def increments(self, totals: Array) -> Array:
        """Turn each step's total over its run so far into the step's own share."""
        earlier = np.roll(totals, 1, axis=0)
        earlier[self.plan.fresh] = 0
        return totals - earlier

    def tangents(self, scores: Array) -> tuple[Array, Array]:
        """Return the derivatives of the log probability so far, by node and by step."""
        plan, shape = self.plan, (self.plan.size, len(scores))
        tangent = sparse.csr_array((self.back, plan.cell, plan.starts), shape) @ scores
        for nodes, edges, firsts in plan.levels[1:]:
            earlier = sparse.csr_array(
                (
                    self.back[edges],
                    plan.source[edges],
                    np.append(firsts, edges.stop - edges.start),
                ),
                (len(firsts), plan.size),
            )
            tangent[nodes] += earlier @ tangent
        return tangent, plan.by_step @ (self.filtered[:, None] * tangent[1:])

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        """Do the work of `Filter.smooth`, given (cells, k) scores."""
        plan, (tangent, totals) = self.plan, self.tangents(scores)
        smoothed = np.append(0, self.filtered * self.counted[plan.step])
        moves = np.empty(len(plan.cell))
        for _, edges, _ in reversed(plan.levels):
            moves[edges] = self.back[edges] * smoothed[plan.target[edges]]
            np.add.at(smoothed, plan.source[edges], moves[edges])
        leaving = sparse.coo_array(
            (moves, (plan.source, plan.cell)), (plan.size, len(scores))
        )
        cross = tangent.T @ (leaving @ scores)
        hessian = cross + cross.T - (totals.T * self.counted) @ totals
        return np.bincount(plan.cell, moves, len(scores)), hessian


class LatticeFilter:
    """The lattices of b points, with the members of a `Filter`."""

    def __init__(self, lattices: Sequence[Lattice | None], log_cells: Array) -> None:
        self.batch = len(lattices)
        self.passes = {
            i: _Pass(lattice, log_cells[:, i])
            for i, lattice in enumerate(lattices)
            if lattice is not None
        }

    @property
    def loglike(self) -> Array:
        """The log-likelihood of each sample."""
        total = np.zeros(self.batch)
        for i, run in self.passes.items():
            total[i] = run.counted @ run.cumulative
        return np.where(total > _NOTHING / 2, total, -np.inf)

    @property
    def lowest_step(self) -> float:
        """The lowest log probability of any sample's step, given its past."""
        steps = (run.increments(run.cumulative).min() for run in self.passes.values())
        return float(min(steps, default=0))

    def loglikeobs(self) -> Array:
        """Return the log probability of each step given the past, for one point."""
        run = self.passes[0]
        terms = run.increments(run.cumulative)
        return np.where(run.cumulative > _NOTHING / 2, terms, -np.inf)[None]

    def score_obs(self, scores: Array) -> Array:
        """Return the derivatives of `loglikeobs`, given (k, cells, 1) cell scores."""
        run = self.passes[0]
        return run.increments(run.tangents(scores[:, :, 0].T)[1])[None]

    def smooth(self, scores: Array) -> tuple[Array, Array]:
        """Return the cells' expected counts and the Hessian's share from products."""
        expected = np.zeros(scores.shape[1:])
        hessian = np.zeros((self.batch, len(scores), len(scores)))
        for i, run in self.passes.items():
            own = np.ascontiguousarray(scores[:, :, i].T)
            expected[:, i], hessian[i] = run.smooth(own)
        return expected, hessian


class Lattices(NamedTuple):
    """Each sample's lattice, or None without a gap; with the members of a `Chain`."""

    samples: Sequence[Lattice | None]
    # The entries that a `Chain` of one sample would have.
    size: int

    def flag_cells(self, used: Array) -> None:
        """Flag the cells that each sample needs, in a (cells, b) array."""
        for i, lattice in enumerate(self.samples):
            if lattice is not None:
                used[lattice.cell, i] = True

    def run(self, samples: Array, log_cells: Array, extreme: bool) -> LatticeFilter:
        """Filter some samples at (cells, b) log probabilities."""
        return LatticeFilter([self.samples[i] for i in samples], log_cells)

    def repeated(self, times: Array) -> Lattices:
        """Return b samples that have each step of the first so many times."""
        first = self.samples[0]
        assert first is not None
        return Lattices([first.repeated(often) for often in times], self.size)
