"""A model before it is fitted."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data.absorption import Continued, as_followed
from bdar_sm.data.covariates import design
from bdar_sm.data.covariates.carried_covariates import with_covariates
from bdar_sm.data.covariates.design import Design
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.formula import levels
from bdar_sm.data.new_rows import check_known
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.fitting import parameters
from bdar_sm.fitting.long_gaps import check_long_gaps
from bdar_sm.fitting.many_options import ManyOptions
from bdar_sm.fitting.options import Options
from bdar_sm.fitting.sample_info import SampleInfo
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Covariates

_DROP = (
    ", and give the series a row of NaN for any period that they skip; or use "
    "missing='drop' to leave such rows out"
)
_INSTEAD = (
    "Use Wald tests (t_test, wald_test), the bootstrap (bootstrap(), or lr_test with "
    "method='bootstrap'), or compare forecasts with backtest()."
)
_ONLY_SAMPLE = np.zeros(1, dtype=int)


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
            spec._check_length(0 if likelihood.staged else len(names))
            options.check_sample(sample)
        elif not spec.nobs:
            spec = spec._only_to_forecast()
        spec = spec._with_checked_covariates(to_estimate)
        if to_estimate and likelihood.staged:
            spec._check_series()
        return spec

    def _check_length(self, parameters: int) -> None:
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
        moving = [z for z in self.series if not z.likelihood.margins[0].constant]
        if not moving:
            raise ValueError(
                f"None of {listing(self.data.names)} ever changes, so there is nothing "
                "to estimate. Use a longer sample or finer states."
            )
        for own in self.series:
            own._check_length(len(own.layout.names) * (own in moving))

    @cached_property
    def series(self) -> list[Specification]:
        """Each series alone, in a model that is estimated in two stages."""
        likelihood = cast(ManyLikelihood, self.likelihood)
        found = []
        for i, single in enumerate(likelihood.singles):
            data = self.sample.column(i)
            if likelihood.constant[i]:
                none = Covariates.none(len(data.codes))
                data = replace(data, covariates=none, designs=(Design(), Design()))
            options = cast(ManyOptions, self.options).of_series(i)
            found.append(Specification(data, data.usable(1, 1), options, single))
        return found

    def _with_checked_covariates(self, to_estimate: bool) -> Specification:
        sample = self.sample
        if not sample.covariates.varying:
            return self
        later = sample.rows.depth >= self.likelihood.order
        for columns, values in zip(sample.designs, sample.covariates, strict=True):
            if not np.isfinite(values[later]).all():
                index = sample.timeline.index()[later]
                design.check_finite(values[later], columns.names, index, _DROP)
            if columns.names and to_estimate:
                design.check_rank(values[self.observed], columns.names)
        # The rows that are conditioned on need none, so a lagged covariate is fine.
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
        return not self.likelihood.staged and self.nobs > 0

    def require_likelihood(self, what: str, remedy: str = _INSTEAD) -> None:
        """Refuse work that needs a full likelihood, if the model has none."""
        if self.likelihood.staged:
            raise ValueError(
                f"{what} needs a full likelihood, and MDARModel has none: it is "
                f"estimated in two stages, from each series and each pair. {remedy}"
            )
        self._require_observations(what)

    def fixed(self, constraints: Mapping[str, float]) -> Array:
        """Return the values that a user or the model holds, and NaN for the others."""
        return self.likelihood.hold(parameters.fixed(self.layout, constraints))

    def df_resid(self, free: Array) -> int:
        """Return the observations less the `free` parameters.

        In two stages, each series has all the observations for its own parameters.
        """
        parts = self.likelihood.series_parameters if self.likelihood.staged else [free]
        return self.nobs - max(int(free[part].sum()) for part in parts)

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
        """Flags, for each row and series, whether its unit has had a value before."""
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
        """The sample as simulations need it: absorbed units go on as if followed."""
        self.require_data()
        absorbing = [draws.absorbing for draws in self.likelihood.draws]
        longer = as_followed(self.sample, absorbing, self.periods)
        return with_covariates(longer, self.sample, self.periods, self.likelihood.order)

    @cached_property
    def counts(self) -> TransitionCounts:
        """The sample's sufficient statistics."""
        self.require_data()
        sample = self.sample
        check_long_gaps(sample, self.likelihood)
        return self.likelihood.count_transitions(sample.codes[None], sample.rows)

    def counts_at(self, x: Array) -> TransitionCounts:
        """Return the `counts`, with every missing count that is likely at x listed."""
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
        """Return the state just before some rows; by default, after each unit."""
        if rows is not None:
            self.require_data()
        elif not self.likelihood.staged:
            self.require_rows()
        codes, everything = self.sample.codes, self.sample.rows
        if rows is None:
            units = self.sample.timeline.last_spells
            lengths = everything.lengths[units]
        else:
            units, lengths = everything.unit[rows], everything.depth[rows]
        return self.likelihood.filter(x, codes, everything, units, lengths)
