"""The fits of a backtest, each of which sees only the rows before some period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.data.covariates import design
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.estimation.resampling.monte_carlo import Candidate
from bdar_sm.estimation.resampling.replicates import Replicates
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
    trainer = _Trainer(spec, constraints, period)
    if spec.layout.coefficients.any():
        task, size = trainer.alone, 1
    else:
        task = trainer.together
        size = monte_carlo.batch_size(spec.counts, spec.sample.rows, spec.likelihood)
    chunks = [
        (len(part), part) for part in np.split(ends, range(size, len(ends), size))
    ]
    batches = parallel.run(task, chunks, label="backtest", **workers)
    return [trained for batch in batches for trained in batch]


@dataclass(frozen=True)
class _Trainer:
    """The fits of one chunk of a backtest, as tasks for `parallel.run`."""

    spec: Specification
    constraints: Mapping[str, float]
    period: Array

    def _refit(self, candidate: Candidate, ends: Array) -> Replicates:
        """Fit the rows before each of some periods, by hiding all later ones."""
        sample, earlier = self.spec.sample, self.period < ends[:, None]
        codes = np.where(earlier[:, :, None], sample.codes, MISSING)
        return monte_carlo.refit(candidate, codes, sample.rows)

    def together(self, size: int, ends: Array) -> list[Trained]:
        """Fit a model without covariates, in one batch."""
        likelihood = self.spec.likelihood
        fits = self._refit(
            Candidate(likelihood, self.spec.fixed(self.constraints)), ends
        )
        return [
            Trained(likelihood, x, converged, False)
            for x, converged in zip(fits.x, fits.converged, strict=True)
        ]

    def alone(self, size: int, ends: Array) -> list[Trained]:
        """Fit a regression, whose very coordinates must come from the training rows.

        Where those rows leave a coefficient open, its estimate depends on the search's
        path.
        """
        spec, sample, training = self.spec, self.spec.sample, self.period < ends[0]
        seen = [np.setdiff1d(codes[training], [MISSING]) for codes in sample.codes.T]
        supports = [
            support if len(support.seen) < 2 else _with_states(support, codes)
            for support, codes in zip(spec.likelihood.supports, seen, strict=True)
        ]
        # The penalty depends on the covariates' spread, which a fit of just these
        # periods would measure on all of their rows.
        data = spec.data
        earlier = (data.periods(slice(None)) < ends[0])[:, None]
        known = replace(
            data,
            codes=np.where(earlier, data.codes, MISSING),
            covariates=Covariates(
                *(np.where(earlier, values, np.nan) for values in data.covariates)
            ),
        )
        likelihood = spec.options.likelihood(known, supports)
        covariates = sample.covariates.at(training & spec.observed)

        layout, held = likelihood.layout, []
        fixed = np.array([self.constraints.get(name, np.nan) for name in layout.names])
        for part, kind in likelihood.regressions:
            flags = list(design.redundant(covariates[kind]))
            flags += [
                len(seen[c.lag_of]) < 2 for c in part.covariates if c.lag_of is not None
            ]
            for name, covariate, idle in zip(
                part.slope_names, part.covariates, flags, strict=True
            ):
                if idle and name not in self.constraints:
                    fixed[layout.names.index(name)] = 0
                    held.append(covariate.name)
        fit = self._refit(Candidate(likelihood, likelihood.hold(fixed)), ends)
        open_ended = fit.separated[0] or (fit.unknown[0] & layout.coefficients).any()
        return [
            Trained(likelihood, fit.x[0], fit.converged[0], open_ended, tuple(held))
        ]


def _with_states(support: Support, seen: Array) -> Support:
    """Return the support with only these states, and one more if a margin needs two."""
    if len(seen) < 2:
        seen = np.union1d(seen, [1 if seen[0] == 0 else seen[0] - 1])
    return support._replace(seen=seen)
