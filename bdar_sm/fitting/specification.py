"""A model before it is fitted: the data, the options and their likelihood.

Parameters appear in two forms. `params` are those that users see. The *coordinates*
`x` are those that the likelihood takes: they also list each probability that the others
imply, and their coefficients belong to standardised covariates. `Layout` maps one to
the other.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design
from bdar_sm.data.absorption import Continued, as_followed, with_covariates
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design
from bdar_sm.data.formula import levels
from bdar_sm.data.new_rows import check_known
from bdar_sm.data.time.periods import label
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.estimator import Estimator, estimator_of
from bdar_sm.estimation.gaps.listed import edges_per_period
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.fitting import parameters
from bdar_sm.fitting.options import Options
from bdar_sm.fitting.sample_info import SampleInfo
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Covariates

_MISSING_COVARIATE_REMEDY = (
    ", and give the series a row of NaN for any period that they skip; or use "
    "missing='drop' to leave such rows out"
)
_NO_LIKELIHOOD_REMEDY = (
    "Use Wald tests (t_test, wald_test), the bootstrap (bootstrap(), or lr_test with "
    "method='bootstrap'), or compare forecasts with backtest()."
)
# The likelihood works on batches of samples, and a user's data are a batch of one.
_ONLY_SAMPLE = np.zeros(1, dtype=int)
# A gap is suspect if it has this many periods, and so many times its unit's values.
_LONG_GAP, _TIMES_THE_DATA = 500, 10
# The sum over such a gap may have this many terms, which take up to ten seconds to fit.
_MAX_GAP_TERMS = 250_000


@dataclass(frozen=True, eq=False)
class Specification:
    """Data, and the likelihood that the options give them. Make one with `build`.

    Attributes
    ----------
    data : Dataset
        All of the user's rows.
    sample : Dataset
        The rows that the likelihood uses, with those that it conditions on.
    options : Options
    likelihood : Likelihood
    removed : SampleInfo or None
        If the data were removed, what is remembered of them. `data` and `sample` then
        hold only each unit's last rows.
    """

    data: Dataset
    sample: Dataset
    options: Options
    likelihood: Likelihood
    removed: SampleInfo | None = None

    @classmethod
    def build(
        cls, data: Dataset, options: Options, supports: Sequence[Support] | None = None
    ) -> Specification:
        """Check that the model can be estimated from the data, and specify it.

        With the `supports` of an earlier fit, the model has that fit's parameters, and
        the data need only be enough to forecast from.
        """
        to_estimate = supports is None
        if to_estimate and len(data.codes) < 3:
            raise ValueError(
                f"There are too few rows: {listing(data.names)} have "
                f"{len(data.codes)}. Use a longer sample."
            )
        if to_estimate and len(data.covariate_names) >= len(data.codes):
            raise ValueError(
                f"There are too few rows: {len(data.codes)} for "
                f"{len(data.covariate_names)} covariates. Use fewer covariates."
            )
        options.check_data(data)
        hold_back, ragged = options.hold_back, options.ragged
        if to_estimate:
            data = levels.with_modelled_levels(data, hold_back, ragged)
        likelihood = options.likelihood(data, supports or data.supports(ragged))
        sample = data.usable(likelihood.order, hold_back, ragged)
        spec, names = cls(data, sample, options, likelihood), likelihood.layout.names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"Two parameters would be named {twice!r}. Rename a series or a "
                "covariate."
            )
        if to_estimate:
            # Series that are estimated alone are checked one by one, below.
            spec._check_length(0 if spec.estimator.first_stages else len(names))
            options.check_sample(sample)
        elif not spec.nobs:
            spec = spec._only_to_forecast()
        spec = spec._with_checked_covariates(to_estimate)
        if to_estimate and spec.series:
            spec._check_series()
        return spec

    def _check_length(self, parameters: int) -> None:
        """Refuse a sample that has no more observations than `parameters`."""
        if self.nobs <= parameters:
            raise ValueError(
                f"There are too few rows: {listing(self.data.names)} give {self.nobs} "
                f"observations after the first {self.options.hold_back} complete, for "
                f"{len(self.layout.names)} parameters. Use a longer sample, fewer "
                "states or a simpler model."
            )

    def _only_to_forecast(self) -> Specification:
        """Return the model of data with no observation, only rows to start from."""
        order, options = self.likelihood.order, self.options
        sample = self.data.usable(order, options.hold_back, options.ragged, short=True)
        if not len(sample.codes):
            needed = "a row" if order <= 1 else f"{order} consecutive rows"
            raise ValueError(
                f"There are too few rows: the model needs {needed} with no missing "
                f"value of {listing(self.data.names)} to start from. Give each unit "
                "at least that."
            )
        return replace(self, sample=sample)

    def _check_series(self) -> None:
        """Refuse a series that is too short to be estimated alone."""
        moving = [s for s in self.series if not s.likelihood.margins[0].constant]
        if not moving:
            raise ValueError(
                f"None of {listing(self.data.names)} ever changes, so there is nothing "
                "to estimate. Use a longer sample or finer states."
            )
        for series in self.series:
            series._check_length(len(series.layout.names) if series in moving else 0)

    @property
    def estimator(self) -> Estimator:
        """The way in which the model is estimated."""
        return estimator_of(self.likelihood)

    @cached_property
    def series(self) -> list[Specification]:
        """The model of each series alone, if the first stage fits those; else none."""
        models = []
        for i, likelihood in enumerate(self.estimator.first_stages):
            data, options = self.sample.column(i), self.options.of_series(i)
            if likelihood.margins[0].constant:
                none = Covariates.none(len(data.codes))
                data = replace(data, covariates=none, designs=(Design(), Design()))
            models.append(Specification(data, data.usable(1, 1), options, likelihood))
        return models

    def _with_checked_covariates(self, to_estimate: bool) -> Specification:
        """Refuse covariates that are missing, or collinear in a sample to fit."""
        sample = self.sample
        if not sample.covariates.varying:
            return self
        later = sample.rows.depth >= self.likelihood.order
        for columns, values in zip(sample.designs, sample.covariates, strict=True):
            if not np.isfinite(values[later]).all():
                index = sample.timeline.index()[later]
                design.check_finite(
                    values[later], columns.names, index, _MISSING_COVARIATE_REMEDY
                )
            if columns.names and to_estimate:
                design.check_rank(values[self.observed], columns.names)
        # The rows that are conditioned on need no covariates, so a lagged covariate
        # may be missing there.
        finite = Covariates(*map(np.nan_to_num, sample.covariates))
        return replace(self, sample=replace(sample, covariates=finite))

    def with_options(self, **changes: Any) -> Specification:
        """Return the model of the same data with some other options."""
        self.require_data()
        return self.build(self.data, replace(self.options, **changes))

    def with_data(
        self, data: Dataset, *, keep_parameters: bool = False
    ) -> Specification:
        """Return the same model of other data.

        With `keep_parameters` it has the same parameters, even if the new data lack a
        state; a state for which it has no probability is then refused.
        """
        if not keep_parameters:
            return self.build(data, self.options)
        for i, margin in enumerate(self.likelihood.margins):
            if self.options.ragged and not len(data.seen(i)):
                raise ValueError(
                    f"Column {data.names[i]!r} has no values in the new data. Include "
                    "rows, or units of a panel, in which it has one."
                )
            if not margin.parametric:
                new = np.setdiff1d(data.seen(i), margin.support.seen)
                check_known(data.scales[i].index(new).tolist(), data.scales[i])
        spec = self.build(data, self.options, self.likelihood.supports)
        levels.check_levels(data, spec.sample, spec.likelihood.order)
        return spec

    def without_data(self) -> Specification:
        """Return the model with only the last rows of each unit, as forecasts need."""
        designs = tuple(side.with_variables(None) for side in self.sample.designs)
        kept = (
            self.sample.since_complete()
            if self.options.ragged
            else self.sample.latest(1)
        )
        last = replace(kept, designs=designs)
        last = copy.deepcopy(last)
        return self.of_removed_data(
            last, self.options, self.likelihood.supports, self.info
        )

    @classmethod
    def of_removed_data(
        cls,
        last: Dataset,
        options: Options,
        supports: Sequence[Support],
        info: SampleInfo,
    ) -> Specification:
        """Specify a model from the last rows and the description of removed data."""
        return cls(last, last, options, options.likelihood(last, supports), info)

    def require_data(self) -> None:
        """Refuse to go on if the data were removed, or hold no observation."""
        self.require_rows()
        self._require_observations("This")

    def _require_observations(self, what: str) -> None:
        if not self.nobs:
            raise ValueError(
                f"{what} needs observations, and these data have only the rows that "
                "the model conditions on. They serve for forecasts. Use append() to "
                "add later rows, or use the results of the fit itself."
            )

    def require_rows(self) -> None:
        """Refuse to go on if the data were removed."""
        if self.removed:
            raise ValueError(
                "This needs the data, which remove_data() has removed. Use "
                "apply(data) to get results that have them again."
            )

    @property
    def has_likelihood(self) -> bool:
        """Whether the model has a full likelihood, and the data a term of it."""
        return self.estimator.has_likelihood and self.nobs > 0

    def require_likelihood(
        self, what: str, remedy: str = _NO_LIKELIHOOD_REMEDY
    ) -> None:
        """Refuse work that needs a full likelihood, if the model has none."""
        self.estimator.require_likelihood(what, remedy)
        self._require_observations(what)

    def fixed(self, constraints: Mapping[str, float]) -> Array:
        """Return the values that a user or the model holds, and NaN for the others."""
        return self.likelihood.hold(parameters.fixed(self.layout, constraints))

    def df_resid(self, free: Array) -> int:
        """Return the residual degrees of freedom, with the `free` parameters."""
        return self.nobs - self.estimator.used_df(free)

    def describe(self) -> list[tuple[str, str]]:
        """Return the headings and values that name the model in a summary."""
        return self.options.describe(self.data)

    def label(self, constraints: Mapping[str, float]) -> str:
        """Return a few words that tell the model, with its fixed values, apart."""
        fixed = (f"{name} = {value:g}" for name, value in constraints.items())
        return ", ".join([*self.options.labels(self.data), *fixed])

    @property
    def layout(self) -> Layout:
        """The parameters."""
        return self.likelihood.layout

    @property
    def series_label(self) -> str:
        """The names of the series, as one text."""
        names = list(map(str, self.data.names))
        short = len(names) <= 2 or len(", ".join(names)) <= 36
        return ", ".join(names) if short else f"{len(names)} series"

    @property
    def observed(self) -> Array:
        """Flags the rows of the sample that add a term to the log-likelihood."""
        self.require_data()
        return self._observed

    @cached_property
    def _observed(self) -> Array:
        flags = np.logical_or.reduce(
            [codes != MISSING for codes in self.sample.codes.T]
        )
        flags[self.sample.rows.heads(self.likelihood.order)] = False
        return flags

    @cached_property
    def nobs(self) -> int:
        """The number of terms in the log-likelihood."""
        return self.removed.nobs if self.removed else int(self._observed.sum())

    @cached_property
    def info(self) -> SampleInfo:
        """A description of the data, which outlives their removal."""
        start = self.options.hold_back, self.options.ragged
        return self.removed or SampleInfo.of(self.data, self.sample, self.nobs, *start)

    @cached_property
    def begun(self) -> Array:
        """Flags, by (row, series), the values that the model can predict.

        Those follow the rows that it conditions on. Where each series starts on its
        own, they also follow that series' first value in the unit.
        """
        sample = self.sample
        so_far = sample.rows.so_far(sample.codes != MISSING)
        later = (sample.rows.depth >= self.likelihood.order)[:, None]
        return later & (np.roll(so_far, 1, axis=0) | (not self.options.ragged))

    @property
    def periods(self) -> Array:
        """The period of each row of the sample, counted from the data's first."""
        return self.data.periods(self.sample.place)

    @cached_property
    def continued(self) -> Continued:
        """The sample, with more rows for units whose data stop at an absorbing state.

        In a simulation such a unit may survive, and would then have been observed for
        longer.
        """
        self.require_data()
        absorbing = [draws.absorbing for draws in self.likelihood.draws]
        longer = as_followed(self.sample, absorbing, self.periods)
        return with_covariates(longer, self.sample, self.periods, self.likelihood.order)

    @cached_property
    def counts(self) -> TransitionCounts:
        """The sample's sufficient statistics: how often each transition occurs."""
        self.require_data()
        sample = self.sample
        _check_long_gaps(sample, self.likelihood)
        return self.likelihood.count(sample.codes[None], sample.rows)

    def counts_at(self, x: Array) -> TransitionCounts:
        """Return the `counts`, such that the sum over each gap is accurate at x.

        A missing value of a count series can be any whole number, and the sum covers
        only those that are likely. Which are likely depends on the parameters.
        """
        counts, served = self.likelihood.covering(x[None], self.counts, _ONLY_SAMPLE)
        if not served[0]:
            raise ValueError(
                f"With these parameters, a missing count of {self.series_label} could "
                "take too many values to sum over. Check the covariates in the gaps "
                "for an error, or give the rows after such a gap their own unit in "
                "groups=."
            )
        return counts

    def __getstate__(self) -> dict[str, Any]:
        # The counts hold closures, which do not pickle.
        return {k: v for k, v in vars(self).items() if k not in ("counts", "series")}

    def loglike(self, x: Array) -> float:
        """Return the log-likelihood at the coordinates x."""
        values = self.likelihood.loglike(
            x[None], self.counts_at(x), _ONLY_SAMPLE, precise=True
        )
        return float(values[0])

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """Return the score and the Hessian at the coordinates x, by the parameters."""
        self.require_likelihood("The score or Hessian")
        expand = self.layout.expand
        _, score, hessian = self.likelihood.evaluate(
            x[None], self.counts_at(x), _ONLY_SAMPLE, precise=True
        )
        return score[0] @ expand, expand.T @ hessian[0] @ expand

    def by_row(self, x: Array, *, scores: bool = False) -> Array:
        """Return each row's log-likelihood, or else its score by the coordinates."""
        self.require_likelihood("Each row's log-likelihood or score")
        return self.likelihood.by_row(x, self.counts_at(x), scores)

    def filter(self, x: Array, rows: Array | None = None) -> FilteredState:
        """Return the distribution of the state, given the data so far.

        It is that just before each of some `rows`; by default, after each unit's last.
        """
        if rows is not None:
            self.require_data()
        elif not self.options.ragged:  # if so, `without_data` keeps the rows needed
            self.require_rows()
        codes, everything = self.sample.codes, self.sample.rows
        if rows is None:
            units = self.sample.timeline.last_spells
            lengths = everything.lengths[units]
        else:
            units, lengths = everything.unit[rows], everything.depth[rows]
        return self.likelihood.filter(x, codes, everything, units, lengths)


def _check_long_gaps(sample: Dataset, likelihood: Likelihood) -> None:
    """Refuse a gap that is far longer than its unit's data, and slow to sum over.

    A mistyped time makes such a gap, and would keep a small fit busy for minutes.
    """
    if not likelihood.lists_gaps or sample.codes.min() != MISSING:
        return
    seen = np.flatnonzero((sample.codes != MISSING).any(axis=1))
    unit, lengths = sample.rows.unit[seen], np.diff(seen) - 1
    suspect = lengths >= np.maximum(
        _LONG_GAP, _TIMES_THE_DATA * np.bincount(unit)[unit[1:]]
    )
    lengths = np.where(suspect & (np.diff(unit) == 0), lengths, 0)
    if not lengths.any():
        return
    i = int(lengths.argmax())
    terms = lengths[i] * edges_per_period(
        likelihood.margins, sample.codes, likelihood.order
    )
    if terms > _MAX_GAP_TERMS:
        before, after = map(label, sample.timeline.index(seen[i : i + 2]))
        raise ValueError(
            f"The gap from {before} to {after} has {lengths[i]:,} periods, over "
            f"{_TIMES_THE_DATA} times as many as have values. With these options the "
            f"likelihood sums over every way to fill it in: {terms:.2g} "
            f"terms, where the limit for such a gap is {_MAX_GAP_TERMS:,}. Check the "
            "times for a typing error, or give the rows after the gap their own unit "
            "in groups=."
        )
