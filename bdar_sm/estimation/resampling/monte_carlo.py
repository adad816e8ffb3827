"""Fits to many samples that are simulated from a model.

The parametric bootstrap and simulation studies both run on this. The work is divided
in three ways:

- A *batch* is the samples that are drawn from one seed. So the results do not depend on
  the number of workers.
- A *group* is one or more batches whose samples are fitted together. They share one
  list of *cells*, the distinct transitions that occur in any of them.
- A *chunk* is one task for a worker of `parallel.run`: a group, with its size.

Every sample is kept, and is fitted with the states of the original model. If it lacks
one, a categorical margin without shrinkage gives that state the probability 0. Under a
parametric margin, or with shrinkage, the probability stays positive. Without shrinkage,
a series that never moves gets a phi at its upper bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.estimator import MAX_SAMPLES, Estimator, estimator_of
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Rows

# A function of (b, rows, series) codes, (b, k) estimates and (b,) log-likelihoods.
Statistic = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Sampler:
    """Simulates samples that have given units, periods and covariates.

    Attributes
    ----------
    kernel : Kernel
    rows : Rows
    codes : ndarray, shape (rows, series), optional
        Data whose first states and gaps every sample has. Without them, each unit
        starts in the stationary distribution.
    spell_units : ndarray, optional
        Missing covariates break a unit's rows into spells, and each spell is a unit of
        `rows`. This numbers the true unit of each spell.
    """

    kernel: Kernel
    rows: Rows
    codes: Array | None = None
    spell_units: Array | None = None

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Return samples as codes, shape (repetitions, rows, series)."""
        if self.codes is None:
            return self.kernel.stationary_paths(self.rows, repetitions, rng)
        paths = self.kernel.paths_like(self.codes, self.rows, repetitions, rng)
        if self.spell_units is not None and any(
            len(d.absorbing) for d in self.kernel.draws
        ):
            self._keep_absorbed(paths, self.spell_units, rng)
        paths[:, self.codes == MISSING] = MISSING
        return paths

    def _keep_absorbed(
        self, paths: Array, spell_units: Array, rng: np.random.Generator
    ) -> None:
        """Simulate again each spell whose unit was absorbed in the spell before.

        Otherwise that spell would start from the data's states, and revive the unit.
        """
        rows, kernel = self.rows, self.kernel
        rank = np.arange(len(spell_units)) - np.searchsorted(spell_units, spell_units)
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
    """The rows and the data of a model that is fitted to another model's samples.

    The two may differ in their covariates, and in how many first rows they condition
    on. A sample replaces the rows that are flagged `simulated`, and the others stay.
    """

    rows: Rows
    codes: Array
    simulated: Array


class Candidate(NamedTuple):
    """A model to fit: its likelihood, and its fixed parameters (NaN where free).

    It needs a `template` if its covariates or first rows are not the sampler's.
    `estimate` holds the coordinates of its fit to the original data, if there is one.
    """

    likelihood: Likelihood
    fixed: Array | None = None
    template: Template | None = None
    estimate: Array | None = None

    @property
    def estimator(self) -> Estimator:
        """The way in which the model is estimated."""
        return estimator_of(self.likelihood)

    def count_transitions(self, codes: Array, rows: Rows) -> TransitionCounts:
        """Reduce a batch of samples, given as (n, rows, series) codes."""
        if self.template is not None:
            rows, data, simulated = self.template
            codes, drawn = np.tile(data.astype(codes.dtype), (len(codes), 1, 1)), codes
            codes[:, simulated] = drawn
        return self.likelihood.count(codes, rows)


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
    return candidate.estimator.refit(counts, candidate.fixed, start)


def _simulate_and_fit(
    sampler: Sampler,
    candidates: Sequence[Candidate],
    statistic: Statistic | None,
    size: int,
    batches: Sequence[tuple[int, np.random.SeedSequence]],
) -> list[Replicates]:
    """Draw each batch of a group from its seed, and fit all the samples together.

    Their number, `size`, is not needed here. `parallel.run` takes the first argument of
    each chunk as the number of fits by which to advance the progress bar.
    """
    codes = np.concatenate(
        [sampler.draw(n, np.random.default_rng(seed)) for n, seed in batches]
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
    Any `statistic` is computed for each fit, and fills `Replicates.statistic`; `llf`
    remains the log-likelihood. The last candidate is assumed to be the largest model.
    """
    # A pilot sample is counted, but not fitted. Its cells under the largest model tell
    # how many samples a batch can hold.
    estimator = candidates[-1].estimator
    pilot = candidates[-1].count_transitions(
        sampler.draw(1, np.random.default_rng(0)), sampler.rows
    )
    size = estimator.batch_size(pilot, sampler.rows)
    batches = parallel.split(repetitions, size, np.random.default_rng(rng))
    per_group = estimator.group_size(pilot, sampler.rows) // size
    if size == MAX_SAMPLES and len(batches) > 3:
        per_group = 2  # much of a batch's time goes to its last few searches
    groups = (batches[i : i + per_group] for i in range(0, len(batches), per_group))
    chunks = [(sum(n for n, _ in group), group) for group in groups]
    task = partial(_simulate_and_fit, sampler, candidates, statistic)
    results = parallel.run(task, chunks, n_jobs=n_jobs, progress=progress, label=label)
    return [Replicates.join(pieces) for pieces in zip(*results, strict=True)]
