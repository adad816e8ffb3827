"""The fits of a backtest, each of which sees only the rows before some period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.data import design
from bdar_sm.distributions.margin import Support
from bdar_sm.estimation import resampling
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.resampling import Candidate, Replicates
from bdar_sm.fitting.specification import Specification
from bdar_sm.kernels.rows import Covariates


class Trained(NamedTuple):
    """A model with the coordinates that it got from some training rows.

    `held` names the covariates that did not vary there, and whose coefficients are 0.
    """

    likelihood: Likelihood
    x: Array
    converged: bool
    separated: bool
    held: tuple[str, ...] = ()


def train(
    spec: Specification,
    constraints: Mapping[str, float],
    period: Array,
    ends: Array,
    **workers: Any,
) -> list[Trained]:
    """Fit the rows whose `period` is before each of the `ends`."""
    if spec.layout.coefficients.any():
        task, size = _train_each, 1
    else:
        task = _train_together
        size = resampling.batch_size(spec.counts, spec.sample.rows, spec.likelihood)
    chunks = [
        (len(part), part) for part in np.split(ends, range(size, len(ends), size))
    ]
    batches = parallel.run(
        partial(task, spec, constraints, period), chunks, label="backtest", **workers
    )
    return [trained for batch in batches for trained in batch]


def _refit(
    spec: Specification, candidate: Candidate, period: Array, ends: Array
) -> Replicates:
    """Fit the rows before each of some periods, by hiding all later ones."""
    codes = np.where((period < ends[:, None])[:, :, None], spec.sample.codes, MISSING)
    return resampling.refit(candidate, codes, spec.sample.rows)


def _train_together(
    spec: Specification,
    constraints: Mapping[str, float],
    period: Array,
    size: int,
    ends: Array,
) -> list[Trained]:
    fits = _refit(
        spec, Candidate(spec.likelihood, spec.fixed(constraints)), period, ends
    )
    return [
        Trained(spec.likelihood, x, converged, False)
        for x, converged in zip(fits.x, fits.converged, strict=True)
    ]


def _train_each(
    spec: Specification,
    constraints: Mapping[str, float],
    period: Array,
    size: int,
    ends: Array,
) -> list[Trained]:
    """Fit a regression, whose very coordinates must come from the training rows alone.

    Where those rows leave a coefficient open, its estimate depends on the search's
    path.
    """
    sample, training = spec.sample, period < ends[0]
    rows = training & spec.observed
    covariates = Covariates(
        *(np.where(rows[:, None], z, np.nan) for z in sample.covariates)
    )
    seen = [np.setdiff1d(codes[training], [MISSING]) for codes in sample.codes.T]
    supports = list(map(_with_states, spec.likelihood.supports, seen))
    likelihood = spec.options.likelihood(
        replace(sample, covariates=covariates), supports
    )

    layout, held = likelihood.layout, []
    fixed = np.array([constraints.get(name, np.nan) for name in layout.names])
    for part, kind in likelihood.regressions:
        flags = list(design.redundant(covariates[kind][rows]))
        flags += [
            len(seen[c.lag_of]) < 2 for c in part.covariates if c.lag_of is not None
        ]
        slopes = [layout.names.index(p.name) for p in part.parameters if p.covariate]
        for i, covariate, idle in zip(slopes, part.covariates, flags, strict=True):
            if idle and layout.names[i] not in constraints:
                fixed[i] = 0
                held.append(covariate.name)
    fit = _refit(spec, Candidate(likelihood, likelihood.hold(fixed)), period, ends)
    open_ended = fit.separated[0] or (fit.unknown[0] & layout.coefficients).any()
    return [Trained(likelihood, fit.x[0], fit.converged[0], open_ended, tuple(held))]


def _with_states(support: Support, seen: Array) -> Support:
    """Return the support with only these states, and one more if a margin needs two."""
    if len(seen) < 2:
        seen = np.union1d(seen, [1 if seen[0] == 0 else seen[0] - 1])
    return support._replace(seen=seen)
