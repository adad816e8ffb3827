"""The sum of all pairs' log-likelihoods, as a function of the correlations alone."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.correlation import Correlations, Equicorrelated
from bdar_sm.estimation.composite.pairwise_terms import HeldMargins
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation
from bdar_sm.estimation.optimize.objective import Objective
from bdar_sm.estimation.optimize.restarts import Progress, Restarter, Restarts

# A maximum is trusted unless the curvature is below the first in the second share of
# its coordinates.
_SHARP, _WEAK = 40, 0.3
# Beyond the first size, an estimate needs the second share of a parabola's fall.
_CLOSE, _PARABOLIC = 0.8, 0.4
# Where each second derivative lies among a pair's terms.
_SECOND = {(0, 0): 3, (1, 1): 4, (0, 1): 5, (1, 0): 5}


class Pairwise(Objective):
    """The second stage: the matrices of the innovations and of the mechanisms.

    Each sample is one problem of a search. But if every pair has its own parameters,
    each pair of each sample is one, and all go through the search as a batch.
    """

    def __init__(self, matrices: Sequence[Correlations], shrinkage: float) -> None:
        self.shrinkage, self.pairs = shrinkage, matrices[0].pairs.shape[1]
        self.width, self.matrices = self.pairs, matrices
        if any(matrix.separable for matrix in matrices):
            self.width = 1
            self.matrices = [
                (Equicorrelated if z.size else type(z))(z.subject, "ab")
                for z in matrices
            ]
        # The number of problems in each sample.
        self.split = self.pairs // self.width
        self.layout = Layout([c for z in self.matrices for c in z.couplings()])
        firsts = np.cumsum([0, *(z.size for z in self.matrices)])
        self._places = [slice(*ends) for ends in itertools.pairwise(firsts)]
        # Each correlation is the product of two entries of (*x, 0, 1).
        self._index = np.full((2, 2, self.width), self.layout.size + 1)
        for own, matrix, first in zip(self._index, self.matrices, firsts, strict=False):
            own[0] = self.layout.size
            own[: len(matrix.factors)] = first + matrix.factors

    def by_problem(self, values: Array) -> Array:
        """Turn (b, parameters) values into a row for each problem."""
        table = values.reshape(len(values), self.layout.size, self.split)
        return table.swapaxes(1, 2).reshape(-1, self.layout.size)

    def by_sample(self, values: Array) -> Array:
        """Undo `by_problem`."""
        table = values.reshape(-1, self.split, self.layout.size)
        return table.swapaxes(1, 2).reshape(len(table), -1)

    def _factors(self, x: Array) -> Array:
        """Return both factors of both correlations, shape (2, 2, b, width)."""
        padded = np.column_stack([x, np.zeros(len(x)), np.ones(len(x))])
        return np.moveaxis(padded[:, self._index], 0, 2)

    def correlations(self, x: Array) -> Array:
        """Return the correlations of the pairs of some problems, shape (2, pairs)."""
        return self._factors(x).prod(axis=1).reshape(2, -1)

    def jacobian(self, x: Array) -> sparse.csr_array:
        """Return the derivatives of one sample's `correlations` by its parameters."""
        others, index = self._factors(x)[:, ::-1], self._index[:, :, None]
        rows = np.arange(2 * self.pairs).reshape(2, 1, self.split, self.width)
        columns = index * self.split + np.arange(self.split)[:, None]
        others, rows, columns = np.broadcast_arrays(others, rows, columns)
        free = columns < x.size
        return sparse.csr_array(
            (others[free], (rows[free], columns[free])), (2 * self.pairs, x.size)
        )

    def _terms(self, x: Array, held: HeldMargins, samples: Array, outer: bool) -> Array:
        groups = (samples[:, None] * self.width + np.arange(self.width)).ravel()
        terms = held.by_pair(self.correlations(x), groups, outer=outer)
        return terms.reshape(len(terms), len(x), self.width)

    def loglike(self, x: Array, counts: HeldMargins, samples: Array) -> Array:
        return self._terms(x, counts, samples, False)[0].sum(axis=1)

    def evaluate(self, x: Array, counts: HeldMargins, samples: Array) -> Evaluation:
        terms, size = self._terms(x, counts, samples, False), self.layout.size + 2
        others, point = self._factors(x)[:, ::-1], size * np.arange(len(x))[:, None]
        score, hessian = np.zeros(len(x) * size), np.zeros(len(x) * size**2)
        sides = list(itertools.product((0, 1), repeat=2))
        for s, f in sides:
            row = point + self._index[s, f]
            np.add.at(score, row, terms[1 + s] * others[s, f])
            np.add.at(hessian, row * size + self._index[s, 1 - f], terms[1 + s])
            for t, g in sides:
                second = terms[_SECOND[s, t]] * others[s, f] * others[t, g]
                np.add.at(hessian, row * size + self._index[t, g], second)
        return Evaluation(
            terms[0].sum(axis=1),
            score.reshape(-1, size)[:, :-2].copy(),
            hessian.reshape(-1, size, size)[:, :-2, :-2].copy(),
        )

    def misleading(self, x: Array, errors: Array, held: HeldMargins) -> Array:
        """Flag the standard errors that closeness to -1 or 1 makes far too small.

        There the curvature holds only nearby. So the function falls by much less than a
        parabola would, on the way to the inner end of a Wald interval.
        """
        flags = np.zeros(x.shape, dtype=bool)
        problem, i = np.nonzero((np.abs(x) > _CLOSE) & (errors > 0))
        if len(problem):
            top = self.evaluate(x, held, np.arange(len(x)))
            points, steps = x[problem], np.minimum(2 * errors[problem, i], 1)
            points[np.arange(len(i)), i] -= np.sign(x[problem, i]) * steps
            fall = top.value[problem] - self.loglike(points, held, problem)
            fall -= top.score[problem, i] * np.sign(x[problem, i]) * steps
            flags[problem, i] = (
                fall < -_PARABOLIC * top.hessian[problem, i, i] * steps**2 / 2
            )
        return flags

    def _starts(self, held: HeldMargins, samples: Array) -> Array:
        """Return (s, b, k) starts, from each pair's scores at independence."""
        terms = self._terms(
            np.zeros((len(samples), self.layout.size)), held, samples, True
        )
        terms = np.nan_to_num(terms, posinf=0, neginf=0)
        starts = [
            matrix.starts(terms[1 + s], terms[6 + s])
            for s, matrix in enumerate(self.matrices)
            if matrix.size
        ]
        return np.concatenate(starts, axis=2)

    def start(self, counts: HeldMargins) -> Array:
        problems = np.arange(len(counts.lengths))
        x = self._starts(counts, problems)[0]
        # Independence makes no pair of moves impossible.
        with np.errstate(all="ignore"):
            return x * np.where(self.loglike(x, counts, problems) > 0, 1, 0.1)[:, None]

    @property
    def restarters(self) -> Sequence[Restarter]:
        return [self._other_starts]

    def _other_starts(self, progress: Progress) -> Restarts:
        """Give one matrix, or both, another start, unless the maximum is sharp."""
        best, problems = progress.best, len(progress.x)
        # The pairs overlap, so the curvature grows faster than the information does.
        overlap = np.sqrt(self.width / self.layout.size)
        weak = -np.einsum("bii->bi", best.hessian) < _SHARP * overlap
        wanted = ~best.converged | ((weak & progress.free).mean(axis=1) > _WEAK)
        found = self._starts(cast(HeldMargins, progress.counts), progress.samples)
        for matrix, place in zip(self.matrices, self._places, strict=True):
            wanted |= matrix.rivalled(found[:, :, place])
        others = found[1:]
        starts = [others]
        if all(matrix.size for matrix in self.matrices):
            for place in self._places:
                starts.append(others.copy())
                starts[-1][:, :, place] = progress.x[:, place]
        every = np.concatenate(starts)
        held = np.zeros((len(every), self.layout.size), dtype=bool)
        return Restarts(every, held, wanted, np.full(problems, np.inf))
