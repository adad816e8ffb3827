"""Fits to many simulated samples at once.

Every sample is kept, and is fitted with the states of the original model. A state
that it lacks gets probability 0, and a series that never moves gets the highest phi.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.composite import two_stage
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.resampling.replicates import Replicates, maximize_all
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Rows

_MOST_SAMPLES, _MOST_ROWS, _MOST_CELLS = 250, 500_000, 200_000
# A function of samples, their estimates and their maxima.
Statistic = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Sampler:
    """Draws samples on given rows.

    With `codes`, each has the first states and the gaps of those data; without,
    each starts in the stationary law. Where missing covariates break a unit's rows into
    spells, each spell is a unit of `rows`, and `owners` numbers the true unit of each.
    """

    kernel: Kernel
    rows: Rows
    codes: Array | None = None
    owners: Array | None = None

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Return samples as codes, shape (repetitions, rows, series)."""
        if self.codes is None:
            return self.kernel.stationary_paths(self.rows, repetitions, rng)
        paths = self.kernel.paths_like(self.codes, self.rows, repetitions, rng)
        if self.owners is not None and any(len(d.absorbing) for d in self.kernel.draws):
            self._keep_absorbed(paths, self.owners, rng)
        paths[:, self.codes == MISSING] = MISSING
        return paths

    def _keep_absorbed(
        self, paths: Array, owners: Array, rng: np.random.Generator
    ) -> None:
        """Simulate again each spell whose unit was absorbed in the spell before.

        Otherwise that spell would start from the data's states, and revive the unit.
        """
        rows, kernel = self.rows, self.kernel
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        for spells in (np.flatnonzero(rank == i) for i in range(1, rank.max() + 1)):
            before = paths[:, rows.offsets[spells] - 1]
            absorbed = np.stack(
                [d.absorbed(before[..., i]) for i, d in enumerate(kernel.draws)], axis=2
            )
            sample, spell = np.nonzero(absorbed.any(axis=2))
            if not len(sample):
                continue
            again, place = rows.of_units(spells[spell])
            held = np.where(absorbed, before, MISSING)[sample, spell][again.unit]
            sample = sample[again.unit]
            codes = np.where(held == MISSING, paths[sample, place], held)
            paths[sample, place] = kernel.paths_like(codes, again, 1, rng)[0]


class Template(NamedTuple):
    """A model's rows and observed codes; a sample replaces the `simulated` rows."""

    rows: Rows
    codes: Array
    simulated: Array


class Candidate(NamedTuple):
    """A model to fit: its likelihood, and its fixed parameters (NaN where free).

    It needs a `template` if its covariates or first rows are not the sampler's.
    `estimate` holds its coordinates in the data, if they are known.
    """

    likelihood: Likelihood
    fixed: Array | None = None
    template: Template | None = None
    estimate: Array | None = None

    def count_transitions(self, codes: Array, rows: Rows) -> TransitionCounts:
        """Reduce a batch of samples, given as (n, rows, series) codes."""
        if self.template is not None:
            rows, data, simulated = self.template
            codes, drawn = np.tile(data.astype(codes.dtype), (len(codes), 1, 1)), codes
            codes[:, simulated] = drawn
        return self.likelihood.count_transitions(codes, rows)


def refit(candidate: Candidate, codes: Array, rows: Rows) -> Replicates:
    """Fit a batch of samples, given as (n, rows, series) codes."""
    costly = any(
        draws.local and draws.margin.for_counts and draws.margin.covariates
        for draws in candidate.likelihood.draws
    )
    if not costly:
        return refit_counts(candidate, candidate.count_transitions(codes, rows))
    # With local counts and covariates, each cell costs a sum over all counts. Few cells
    # recur in another sample, so each sample is fitted alone. And the data's estimate
    # is a start that halves the iterations.
    return Replicates.join(
        refit_counts(candidate, counts, candidate.estimate)
        for counts in (candidate.count_transitions(one[None], rows) for one in codes)
    )


def refit_counts(
    candidate: Candidate, counts: Any, start: Array | None = None
) -> Replicates:
    """Fit a batch of samples that have been counted, perhaps from another start."""
    if isinstance(likelihood := candidate.likelihood, ManyLikelihood):
        return two_stage.refit(likelihood, counts, candidate.fixed)
    return maximize_all(likelihood, counts, candidate.fixed, start)


def batch_size(counts: Any, rows: Rows, likelihood: Likelihood) -> int:
    """Return how many samples like the counted one to draw from one seed.

    A change here changes the samples of every seeded run.
    """
    if isinstance(likelihood, ManyLikelihood):
        pairs = zip(counts.series, likelihood.singles, strict=True)
        sizes = [batch_size(own, rows, single) for own, single in pairs]
        entries = len(rows) * len(sizes) // 10 + 1
        entries += len(counts.pairs.weights) if likelihood.ties else 0
        return max(min(*sizes, _MOST_CELLS // entries), 1)
    size = min(
        _MOST_SAMPLES, _MOST_ROWS // len(rows), 100_000 // likelihood.layout.size**2
    )
    if counts.chain is not None:
        size = min(size, _MOST_ROWS // counts.chain.size)
    # Samples share one list of cells, which is wasteful if few cells recur.
    if len(counts.weights) > 150:
        size = min(size, 2000 // len(counts.weights))
    return max(size, 1)


def group_size(counts: TransitionCounts, rows: Rows, likelihood: Likelihood) -> int:
    """Return how many samples like the counted one to fit together."""
    size = batch_size(counts, rows, likelihood)
    if likelihood.staged:
        return size
    if counts.chain is None and rows.covariates.varying and not likelihood.thin_tails:
        # Each sample is evaluated on its own cells, so sharing a list costs little.
        entries = max(len(counts.weights), len(rows) // 20) * likelihood.layout.size
        size = max(size, min(40, 250_000 // entries))
    return size


def _simulate_and_fit(
    sampler: Sampler,
    candidates: Sequence[Candidate],
    statistic: Statistic | None,
    size: int,
    draws: Sequence[tuple[int, np.random.SeedSequence]],
) -> list[Replicates]:
    codes = np.concatenate(
        [sampler.draw(n, np.random.default_rng(seed)) for n, seed in draws]
    )
    fits = [refit(candidate, codes, sampler.rows) for candidate in candidates]
    if statistic is not None:
        fits = [
            fit._replace(statistic=statistic(codes, fit.x, fit.llf)) for fit in fits
        ]
    return fits


def replicate(
    sampler: Sampler,
    candidates: Sequence[Candidate],
    repetitions: int,
    *,
    rng: Any,
    label: str,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    statistic: Statistic | None = None,
) -> list[Replicates]:
    """Fit each candidate to the same simulated samples.

    `rng`, `n_jobs` and `progress` are the user's, and `label` names the progress bar.
    """
    likelihood = candidates[-1].likelihood
    pilot = candidates[-1].count_transitions(
        sampler.draw(1, np.random.default_rng(0)), sampler.rows
    )
    size = batch_size(pilot, sampler.rows, likelihood)
    draws = parallel.split(repetitions, size, np.random.default_rng(rng))
    together = group_size(pilot, sampler.rows, likelihood) // size
    if size == _MOST_SAMPLES and len(draws) > 3:
        together = 2  # much of a batch's time goes to its last few searches
    groups = (draws[i : i + together] for i in range(0, len(draws), together))
    chunks = [(sum(n for n, _ in group), group) for group in groups]
    task = partial(_simulate_and_fit, sampler, candidates, statistic)
    results = parallel.run(task, chunks, n_jobs=n_jobs, progress=progress, label=label)
    return [Replicates.join(pieces) for pieces in zip(*results, strict=True)]
