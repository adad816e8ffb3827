"""One of the user's models as a `Forecaster`: its refits, and their forecasts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.analysis.backtest.forecaster import Forecaster, Refit, StateProbabilities
from bdar_sm.analysis.backtest.origins import Origins
from bdar_sm.core import parallel
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.core.notes import advised
from bdar_sm.data import design
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.events import Simulation, chance, needs_paths
from bdar_sm.kernels.rows import Covariates

# The number of simulated paths for an event on more than two series. Not tuned: it
# keeps the Monte Carlo error of a probability below 0.005.
PATHS = 10_000
# A joint table with more entries than this does not count towards the size of a chunk.
# Forecasting one origin at a time would take hours, so it is better that the kernel
# gets a large chunk and refuses it. Not tuned.
_LARGEST_JOINT_TABLE = 20_000_000


class ModelForecaster(Forecaster):
    """A model that is refitted by maximum likelihood.

    Parameters
    ----------
    origins : Origins
        The model, its sample and the schedule of refits.
    constraints : mapping
        The parameters that every refit holds fixed, by name.
    seed : int
        Seeds the paths of an event that has no exact probability.
    **workers
        ``n_jobs`` and ``progress``, for `parallel.run`.

    Attributes
    ----------
    converged : list of bool
        Whether the search of each refit converged.
    """

    def __init__(
        self,
        origins: Origins,
        constraints: Mapping[str, float],
        seed: int,
        **workers: Any,
    ) -> None:
        self._origins, self._outcomes = origins, origins.outcomes
        spec, period = origins.outcomes.for_training()
        self._trainer = _Trainer(spec, constraints, period)
        self._simulation = Simulation(PATHS, np.random.default_rng(seed))
        # All refits are made at once, which is much faster than one by one.
        fits = self._trainer.fit(origins.ends, **workers)
        self._fits = dict(zip(origins.ends, fits, strict=True))
        self.converged = [fit.converged for fit in fits]

    def train(self, refit: Refit) -> None:
        """Take up the fit to the periods before the refit's end."""
        outcomes = self._outcomes
        self._fit = self._fits[refit.end]
        self._kernel = self._fit.likelihood.kernel(self._fit.x)
        # The range of counts to tabulate depends on the covariates. Leave out the rows
        # that this fit never forecasts, where an early estimate of a trend can explode.
        last_target = outcomes.period[refit.origins].max() + self._origins.steps
        exog = outcomes.sample.covariates.exog[outcomes.period <= last_target]
        self._grids = self._kernel.grids(exog, outcomes.spec.sample.codes)

    def entries(self) -> int:
        """Count the marginal tables, the covariates, and any joint table."""
        steps, event = self._origins.steps, self._outcomes.event
        sizes = [len(grid) for grid in self._grids]
        entries, joint = steps * sum(sizes), 0
        if event and needs_paths(event):
            return entries
        entries += steps * len(self._outcomes.sample.covariate_names)
        if self._kernel.feedback:  # the forecast tracks all lags of all series jointly
            joint = math.prod(sizes) ** min(self._kernel.order, steps)
        elif event:
            joint = steps * math.prod(sizes[i] for i in event.codes)
        return entries + joint if joint <= _LARGEST_JOINT_TABLE else entries

    def forecast(self, origins: Array) -> list[StateProbabilities]:
        """Filter each unit's rows up to its origins, and forecast from there."""
        outcomes, event = self._outcomes, self._outcomes.event
        codes, rows = outcomes.spec.sample.codes, outcomes.spec.sample.rows
        # The filter runs on the user's rows, without those added after absorption.
        last = np.searchsorted(outcomes.place, origins)
        filtered = self._fit.likelihood.filter(
            self._fit.x, codes, rows, rows.unit[last], rows.depth[last] + 1
        )
        future = outcomes.sample.covariates.at(self._origins.targets(origins)[0])
        if not event:
            tables = self._kernel.marginals(filtered, future, self._grids)
            return list(map(StateProbabilities, tables, self._grids))
        probability = chance(
            self._kernel, filtered, future, event, self._simulation, ever=False
        ).value
        if needs_paths(event):
            # An event that no path reached is still possible, so add half a path to
            # each outcome.
            probability = (probability * PATHS + 0.5) / (PATHS + 1)
        table = np.stack([1 - probability, probability], axis=2).clip(0, 1)
        return [StateProbabilities(table, np.arange(2))]

    def notes(self) -> Iterator[str]:
        """Say what the refits take from later rows, and what they leave open."""
        fits = self._fits.values()
        if series := list(self._series_with_later_states()):
            fact = (
                f"The fits take the list of states of {listing(series)} as known, "
                "though some first occur after the start."
            )
            yield advised(fact, "Declare it with states= if it was.")
        if covariates := dict.fromkeys(self._trainer.spec.data.covariate_names):
            yield (
                f"The covariates' values ({listing(covariates)}) in the periods ahead "
                "are taken as known. Where they would not be, as for anything computed "
                "from the series, the model's scores are too good."
            )
        if held := [fit.held_at_zero for fit in fits if fit.held_at_zero]:
            yield (
                f"In {len(held)} of {len(fits)} refits a covariate was still constant, "
                "or collinear with others, so its coefficients were held at 0: "
                f"{listing(dict.fromkeys(itertools.chain(*held)))}."
            )
        if separated := sum(fit.separated for fit in fits):
            yield (
                f"In {separated} of {len(fits)} refits a coefficient ran off to "
                "infinity (perfect separation) or was not identified, so their "
                "forecasts can be far too sure. They are scored all the same."
            )

    def _series_with_later_states(self) -> Iterator[Hashable]:
        """Name the series whose fits depend on states that only later rows show."""
        spec = self._trainer.spec
        training = self._trainer.period < self._origins.ends[0]
        for scale, draws, codes in zip(
            spec.sample.scales, spec.likelihood.draws, spec.sample.codes.T, strict=True
        ):
            # A free categorical margin gives an unseen state probability 0, so it does
            # not matter to it whether that state is listed.
            uses_scale = (
                draws.margin.parametric or draws.reads_last or spec.options.shrinkage
            )
            if uses_scale and not scale.declared and set(codes[training]) < set(codes):
                yield scale.name


class _TrainingFit(NamedTuple):
    """A model's estimates from one training sample.

    `x` has them in the likelihood's internal coordinates. `separated` says that a
    coefficient is infinite or not identified. `held_at_zero` names the covariates that
    were constant or collinear in the sample, so that their coefficients were set to 0.
    """

    likelihood: Likelihood
    x: Array
    converged: bool
    separated: bool = False
    held_at_zero: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Trainer:
    """Fits a model to the rows whose `period` is before some end.

    It is separate from the forecaster because it is sent to the worker processes.
    """

    spec: Specification
    constraints: Mapping[str, float]
    period: Array

    def fit(self, ends: Array, **workers: Any) -> list[_TrainingFit]:
        """Return a fit for each of the `ends`."""
        spec = self.spec
        if spec.layout.coefficients.any():
            task, size = self._fit_regression, 1
        else:
            task = self._fit_batch
            size = spec.estimator.batch_size(spec.counts, spec.sample.rows)
        batches = np.split(ends, range(size, len(ends), size))
        chunks = [(len(batch), batch) for batch in batches]
        fitted = parallel.run(task, chunks, label="backtest", **workers)
        return list(itertools.chain(*fitted))

    def _maximize(self, candidate: monte_carlo.Candidate, ends: Array) -> Replicates:
        """Fit one copy of the sample for each end, with its later values missing."""
        sample, earlier = self.spec.sample, self.period < ends[:, None]
        codes = np.where(earlier[:, :, None], sample.codes, MISSING)
        return monte_carlo.refit(candidate, codes, sample.rows)

    def _fit_batch(self, n_fits: int, ends: Array) -> list[_TrainingFit]:
        """Fit a model without covariates or feedback, for all `ends` in one search."""
        likelihood, fixed = self.spec.likelihood, self.spec.fixed(self.constraints)
        fits = self._maximize(monte_carlo.Candidate(likelihood, fixed), ends)
        return [
            _TrainingFit(likelihood, x, converged)
            for x, converged in zip(fits.x, fits.converged, strict=True)
        ]

    def _fit_regression(self, n_fits: int, ends: Array) -> list[_TrainingFit]:
        """Fit a model with covariates or feedback, for one end.

        Where the training rows do not identify a coefficient, its estimate depends on
        the path of the search, and so on how the covariates are standardised. Later
        rows must not affect that, so each refit builds a likelihood of its own.
        """
        sample, training = self.spec.sample, self.period < ends[0]
        seen = [np.setdiff1d(codes[training], [MISSING]) for codes in sample.codes.T]
        likelihood = self._likelihood_before(ends[0], seen)
        covariates = sample.covariates.at(training & self.spec.observed)

        layout, held = likelihood.layout, []
        fixed = np.array([self.constraints.get(name, np.nan) for name in layout.names])
        for part, kind in likelihood.regressions:
            # A part's slopes are those of the covariates, then those of lagged series.
            redundant = list(design.redundant(covariates[kind])) + [
                len(seen[covariate.lag_of]) < 2
                for covariate in part.covariates
                if covariate.lag_of is not None
            ]
            for name, covariate, is_redundant in zip(
                part.slope_names, part.covariates, redundant, strict=True
            ):
                if is_redundant and name not in self.constraints:
                    fixed[layout.names.index(name)] = 0
                    held.append(covariate.name)
        candidate = monte_carlo.Candidate(likelihood, likelihood.hold(fixed))
        fit = self._maximize(candidate, ends)
        separated = fit.separated[0] or (fit.unknown[0] & layout.coefficients).any()
        return [
            _TrainingFit(likelihood, fit.x[0], fit.converged[0], separated, tuple(held))
        ]

    def _likelihood_before(self, end: int, seen: list[Array]) -> Likelihood:
        """Build the likelihood that a fit of just the periods before `end` would have.

        `seen` has the codes that occur in each series in those periods.
        """
        spec, data = self.spec, self.spec.data
        supports = [
            support if len(support.seen) < 2 else _with_states(support, codes)
            for support, codes in zip(spec.likelihood.supports, seen, strict=True)
        ]
        # The penalty depends on the covariates' spread. A plain fit measures that on
        # all rows of the data, including those that it only conditions on.
        earlier = (data.periods(slice(None)) < end)[:, None]
        known = replace(
            data,
            codes=np.where(earlier, data.codes, MISSING),
            covariates=Covariates(
                *(np.where(earlier, values, np.nan) for values in data.covariates)
            ),
        )
        return spec.options.likelihood(known, supports)


def _with_states(support: Support, seen: Array) -> Support:
    """Restrict a support to the `seen` codes; a margin needs two, so add one if not."""
    if len(seen) < 2:
        neighbour = 1 if seen[0] == 0 else seen[0] - 1
        seen = np.union1d(seen, [neighbour])
    return support._replace(seen=seen)
