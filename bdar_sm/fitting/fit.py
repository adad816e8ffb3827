"""A model with its estimates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.notes import Note, exported
from bdar_sm.data.dataset import Dataset
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.estimation.resampling.monte_carlo import Candidate, Sampler
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.covariance import Covariance
from bdar_sm.fitting.parameters import coordinates
from bdar_sm.fitting.specification import Specification
from bdar_sm.fitting.specification_checks import misfit_notes
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel

# Releases are numbered by the format of the files that they save. Formats 1 and 2 were
# both written by version 0.1.0, and format 3 is that of version 0.2.0.
RELEASE = 3


def as_estimates(params: Array, infinite: Array, unknown: Array) -> Array:
    """Return parameters as tables show them.

    `params` holds a large finite number for an infinite estimate, and an arbitrary one
    for an `unknown` estimate. They become infinity, with the sign in `infinite`, and
    NaN.
    """
    known = np.where(unknown, np.nan, params)
    return np.where(infinite == 0, known, np.copysign(np.inf, infinite))


@dataclass(frozen=True, eq=False)
class Fit:
    """A specification with estimates. Arrays have one row for each parameter.

    Attributes
    ----------
    spec : Specification
    params : ndarray
    llf, penalty : float
        The log-likelihood, and what shrinkage adds to it.
    fixed : ndarray
        The values at which the user or the model held parameters; NaN for free ones.
    root, cov_root : ndarray
        Square roots R of two covariances R R': the inverse information, and the kind
        that the user asked for. Both are 0 in the directions that a bound, a kink or a
        fixed value closes off. The roots are kept because the covariances themselves
        lose half their digits where a covariate is far from 0.
    at_bound : ndarray
        Flags the estimates at an end of their range.
    flat : ndarray
        Flags the dependence parameters that fit as well at both ends of their range.
    unidentified : ndarray
        Flags the estimates for which other values fit as well.
    separated : ndarray
        Flags the coefficients that perfect separation leaves with no finite estimate.
    infinite : ndarray
        The sign of each estimate that stands for infinity, and 0 for the others.
    beside_bound : ndarray
        Flags the estimates whose standard error would be far too small, because it
        takes another estimate's bound as known; see `bounds`. Among many series, it
        also flags the correlations that are close to -1 or 1.
    kinked : bool
        Whether the maximum lies on a kink of the likelihood. Under perfect dependence
        there is one wherever two probabilities of the two series are equal.
    retvals, settings : dict
        How the search ended, and what was asked of it and of the covariance.
    from_other_data : bool
        Whether the estimates were applied to these data, rather than fitted to them.
    fitted_df_resid : int or None
        If so, the `df_resid` of the data that they were fitted to, where it is known.
    release : int
        The `RELEASE` that computed them. It stays when a loaded fit is saved again.
    stored_state : FilteredState or None
        The `filtered_state`, kept when the data are removed.
    stored_misfits : tuple
        Each of the `misfits` as shown and as exported, kept when the data are removed.
    stored_profiles : dict
        The intervals and tests of estimates beside a bound that have been computed.
    applied_from : Fit or None
        The original fit, if these estimates were applied to other data. It is kept only
        where profile intervals beside a bound may still need its data.
    """

    spec: Specification
    params: Array
    llf: float
    penalty: float
    fixed: Array
    root: Array
    cov_root: Array
    at_bound: Array
    flat: Array
    unidentified: Array
    separated: Array
    infinite: Array
    beside_bound: Array
    kinked: bool
    retvals: dict[str, Any]
    settings: dict[str, Any]
    from_other_data: bool = False
    fitted_df_resid: int | None = None
    release: int = RELEASE
    stored_state: FilteredState | None = None
    stored_misfits: tuple[tuple[str, str], ...] = ()
    stored_profiles: dict[str, Array] = field(default_factory=dict)
    applied_from: Fit | None = None

    @cached_property
    def x(self) -> Array:
        """The estimates as coordinates."""
        layout = self.spec.layout
        return layout.clip(layout.from_params(self.params))

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum."""
        return bool(self.retvals["converged"])

    @property
    def has_profiles(self) -> bool:
        """Whether the fit is the maximum of a full likelihood, as profiles need."""
        return self.converged and self.spec.estimator.has_likelihood

    @property
    def covariance(self) -> Covariance:
        """The kind of covariance that the user asked for."""
        return Covariance.of(self.settings)

    @property
    def clustered(self) -> bool:
        """Whether the standard errors allow for clusters."""
        return self.covariance.clusters is not None

    @property
    def free(self) -> Array:
        """Flags the parameters that were estimated."""
        return np.isnan(self.fixed)

    @property
    def fixed_params(self) -> dict[str, float]:
        """The values at which parameters were held, by name."""
        values = self.fixed[~self.free].tolist()
        return dict(zip(self.names(~self.free), values, strict=True))

    @property
    def held(self) -> Array:
        """Flags the parameters that the model itself holds, to be identified."""
        hold = self.spec.likelihood.hold
        # The model may hold a parameter only while the user leaves others free. So ask
        # again, with the user's other fixed values.
        by_default = self.fixed == hold()
        others = np.where(by_default, np.nan, self.fixed)
        return by_default & (self.fixed == hold(others))

    @property
    def constraints(self) -> dict[str, float]:
        """The `fixed_params` that the user chose."""
        held = self.names(self.held)
        return {k: v for k, v in self.fixed_params.items() if k not in held}

    @cached_property
    def estimates(self) -> Array:
        """The parameters as tables show them; see `as_estimates`."""
        return as_estimates(
            self.params, self.infinite, self.unidentified | self.separated | self.flat
        )

    @property
    def df_model(self) -> int:
        """The number of estimated parameters."""
        return int(self.free.sum())

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom.

        Estimates that are applied to other data keep theirs, as they keep their errors.
        """
        if self.fitted_df_resid is not None:
            return self.fitted_df_resid
        return self.spec.df_resid(self.free)

    @property
    def criteria(self) -> dict[str, float]:
        """The information criteria "aic", "bic" and "hqic"."""
        self.spec.require_likelihood("An information criterion, such as AIC or BIC,")
        nobs = self.spec.nobs
        penalties = {
            "aic": 2,
            "bic": np.log(nobs),
            "hqic": 2 * np.log(np.log(max(nobs, 2))),
        }
        return {
            name: float(-2 * self.llf + penalty * self.df_model)
            for name, penalty in penalties.items()
        }

    @property
    def label(self) -> str:
        """A few words that tell this fit from others of the same data."""
        return self.spec.label(self.constraints)

    def names(self, flags: Array) -> list[str]:
        """Return the names of the flagged parameters."""
        return list(itertools.compress(self.spec.layout.names, flags))

    @property
    def undefined(self) -> Array:
        """Flags the estimated parameters that have no standard error."""
        vague = self.unidentified | self.separated | self.flat
        return self.at_bound | self.beside_bound | vague

    def masked(self, cov: Array) -> Array:
        """Return a covariance with NaN for the parameters that have none."""
        known = self.free & ~self.undefined
        return np.where(np.outer(known, known), cov, np.nan)

    @cached_property
    def cov(self) -> Array:
        """The covariance asked for, before any is `masked`."""
        return self.cov_root @ self.cov_root.T

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN for a parameter that has none."""
        return np.sqrt(np.diag(self.masked(self.cov)))

    @cached_property
    def kernel(self) -> Kernel:
        """The fitted transition kernel, which forecasts and simulates."""
        return self.spec.likelihood.kernel(self.x)

    @cached_property
    def filtered_state(self) -> FilteredState:
        """The distribution of each unit's state at the end of the data."""
        if self.stored_state is None or self.spec.options.ragged:
            # Many series have too many joint states to store. They keep rows instead.
            return self.spec.filter(self.x)
        return self.stored_state

    @cached_property
    def misfits(self) -> tuple[str, ...]:
        """The notes on specification checks that clearly fail."""
        if self.spec.removed:
            return tuple(itertools.starmap(Note, self.stored_misfits))
        return tuple(misfit_notes(self.spec, self.x)) if self.spec.nobs else ()

    @property
    def objective(self) -> float:
        """The maximised function: the log-likelihood plus any penalty."""
        return self.llf + self.penalty

    @property
    def shrinkage(self) -> float:
        """The weight of the penalty; 0 for a maximum likelihood fit."""
        return self.spec.options.shrinkage

    def require_maximum(self, what: str) -> None:
        """Refuse work that holds only at the maximum of the likelihood."""
        if self.from_other_data or not self.converged:
            raise ValueError(
                f"{what} needs estimates at the maximum for their own data. Use "
                "refit=True with apply or append, and a fit that converged."
            )

    def applied_to(self, data: Dataset) -> Fit:
        """Return the same estimates with other data."""
        spec = self.spec.with_data(data, keep_parameters=True)
        x = coordinates(spec.layout, self.params)
        llf = spec.loglike(x) if spec.has_likelihood else np.nan
        original = self.applied_from or self
        return replace(
            self,
            spec=spec,
            llf=llf,
            from_other_data=True,
            fitted_df_resid=self.df_resid,
            stored_state=None,
            applied_from=original if self.beside_bound.any() else None,
        )

    def without_data(self) -> Fit:
        """Return the fit with only what summaries, tests and forecasts need."""
        lean = self.spec.without_data()
        return replace(
            self,
            spec=lean,
            applied_from=None,
            stored_state=self.filtered_state,
            stored_misfits=tuple((str(note), exported(note)) for note in self.misfits),
        )

    @property
    def candidate(self) -> Candidate:
        """The model with its fixed values, ready to be fitted to other samples."""
        return Candidate(self.spec.likelihood, self.fixed, estimate=self.x)

    def sampler(self) -> Sampler:
        """Return a source of samples with the data's first states and gaps."""
        rows, codes, *_ = self.spec.continued
        return Sampler(self.kernel, rows, codes, self.spec.sample.timeline.spell_units)

    def replicate(
        self,
        repetitions: int,
        candidates: Sequence[Candidate] | None = None,
        **options: Any,
    ) -> list[Replicates]:
        """Fit some models, by default this one, to samples simulated from this fit.

        The options are those of `monte_carlo.replicate`.
        """
        if self.from_other_data:
            self.require_maximum("A bootstrap")
        candidates = candidates or [self.candidate]
        return monte_carlo.replicate(self.sampler(), candidates, repetitions, **options)
