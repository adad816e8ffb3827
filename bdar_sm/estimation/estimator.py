"""The two ways to estimate a model, and all that differs between them.

`MaximumLikelihood` maximises one log-likelihood in all parameters. `TwoStage` fits each
series alone, and then their correlations by a pairwise composite likelihood. Code
that fits, resamples or reports asks the model's `Estimator` what to do and what to say.
`fitting.estimate` holds the procedure with which each makes a user's fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.correlation import Correlations
from bdar_sm.estimation.composite import two_stage
from bdar_sm.estimation.composite.many import ManyCounts, ManyLikelihood
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.optimize.search import MultiStart
from bdar_sm.estimation.resampling.replicates import Replicates, maximize_all
from bdar_sm.kernels.rows import Rows

# Limits on one batch of samples, which keep its arrays to some tens of megabytes. Each
# batch has a seed of its own, so a change here changes the samples of seeded runs.
MAX_SAMPLES = 250
_MAX_ROWS = 500_000
_MAX_PAIRWISE_CELLS = 200_000
_MAX_HESSIAN_ENTRIES = 100_000


class Wording(NamedTuple):
    """The sentences of notes and errors that depend on the estimator.

    Attributes
    ----------
    interval_advice : str
        The intervals to use where Wald's fail.
    percentile_advice : str
        The intervals to use where the bootstrap's fail, if there are any.
    boundary_tests : str
        The tests to use for a parameter that has no standard error.
    few_moves_effect, few_moves_remedy, bootstrap_tests : str
        What too few moves do to inference, what to use instead, and what offers that.
    ratio_title : str
        The name of the likelihood ratio test.
    ratio_notes, ratio_table_notes : tuple of str
        What that test compares, under one test and under a table of them.
    no_chi2_cause : str
        Why two nested fits may have no chi-squared test.
    gaps, gaps_if_rows_unused : str
        How missing values are treated; the second, if some first rows are left out.
    """

    interval_advice: str
    percentile_advice: str
    boundary_tests: str
    few_moves_effect: str
    few_moves_remedy: str
    bootstrap_tests: str
    ratio_title: str
    ratio_notes: tuple[str, ...]
    ratio_table_notes: tuple[str, ...]
    no_chi2_cause: str
    gaps: str
    gaps_if_rows_unused: str


class Estimator(ABC):
    """How the parameters of one model are estimated."""

    # Whether there is a log-likelihood of all parameters, and with it information
    # criteria, profiles and chi-squared likelihood ratio tests.
    has_likelihood: ClassVar[bool]
    default_cov_type: ClassVar[str]
    wording: ClassVar[Wording]

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    @property
    def first_stages(self) -> Sequence[Likelihood]:
        """The likelihoods of the series that are estimated alone, if any are."""
        return ()

    @property
    def correlation_matrices(self) -> Sequence[Correlations]:
        """The matrices that a second stage estimates, if there is one."""
        return ()

    def require_likelihood(self, what: str, remedy: str) -> None:  # noqa: B027
        """Refuse `what`, unless there is a log-likelihood of all parameters."""

    @abstractmethod
    def start(self, counts: Any) -> Array:
        """Return the coordinates from which the fit of one sample starts."""

    @abstractmethod
    def refit(
        self, counts: Any, fixed: Array | None, start: Array | None = None
    ) -> Replicates:
        """Fit a batch of counted samples; `start` may replace the moment estimates."""

    @abstractmethod
    def batch_size(self, counts: Any, rows: Rows) -> int:
        """Return how many samples like the counted one to simulate from one seed."""

    def group_size(self, counts: Any, rows: Rows) -> int:
        """Return how many simulated samples to fit together: one batch, or several."""
        return self.batch_size(counts, rows)

    def resample_size(self, counts: Any, rows: Rows) -> int:
        """Return how many resamples of the clusters to draw from one seed."""
        return self.batch_size(counts, rows)

    @abstractmethod
    def used_df(self, free: Array) -> int:
        """Return the degrees of freedom that the `free` parameters use up."""

    def parameters_per_series(self, free: Array) -> list[int]:
        """Return how many of the `free` parameters each series' moves must inform."""
        return [int(free[flags].sum()) for flags in self.likelihood.series_parameters]

    @property
    @abstractmethod
    def needs_many_moves(self) -> Array:
        """Flags the parameters whose Wald tests reject too often with few moves."""

    def max_restrictions(self, df: int) -> float:
        """Return the most restrictions with which a joint Wald test keeps its size."""
        return np.inf


class MaximumLikelihood(Estimator):
    """Maximum likelihood in all parameters at once, penalised by any shrinkage."""

    has_likelihood = True
    default_cov_type = "nonrobust"
    wording = Wording(
        interval_advice=(
            "For intervals that hold at a bound, use conf_int(method='profile')."
        ),
        percentile_advice="Prefer the results' conf_int(method='profile').",
        boundary_tests="lr_test with fit_constrained, or conf_int(method='profile')",
        few_moves_effect=(
            "chi-squared tests reject too often, and Wald and profile intervals can "
            "be too narrow"
        ),
        few_moves_remedy="Test with method='bootstrap'.",
        bootstrap_tests="lr_test and test_causality offer",
        ratio_title="Likelihood ratio test",
        ratio_notes=(),
        ratio_table_notes=(),
        no_chi2_cause="With shrinkage, a null on the boundary has",
        gaps="The likelihood sums over them.",
        gaps_if_rows_unused="The likelihood sums over those in the rows that it uses.",
    )

    def start(self, counts: TransitionCounts) -> Array:
        search = MultiStart(self.likelihood, counts, fixed=self.likelihood.hold())
        return search.start[0]

    def refit(
        self, counts: TransitionCounts, fixed: Array | None, start: Array | None = None
    ) -> Replicates:
        return maximize_all(self.likelihood, counts, fixed, start)

    def resample_size(self, counts: TransitionCounts, rows: Rows) -> int:
        size = min(
            MAX_SAMPLES,
            _MAX_ROWS // len(rows),
            _MAX_HESSIAN_ENTRIES // self.likelihood.layout.size**2,
        )
        if counts.chain is not None:
            size = min(size, _MAX_ROWS // counts.chain.size)
        return max(size, 1)

    def batch_size(self, counts: TransitionCounts, rows: Rows) -> int:
        size, cells = self.resample_size(counts, rows), len(counts.weights)
        # The samples of a batch share one list of cells. With many cells, few recur in
        # another sample, so a large batch would mostly evaluate cells of weight 0.
        if cells > 150:
            size = min(size, 2000 // cells)
        return max(size, 1)

    def group_size(self, counts: TransitionCounts, rows: Rows) -> int:
        size, likelihood = self.batch_size(counts, rows), self.likelihood
        if (
            counts.chain is None
            and rows.covariates.varying
            and not likelihood.thin_tails
        ):
            # Each sample is evaluated on its own cells, so sharing a list costs little.
            entries = max(len(counts.weights), len(rows) // 20) * likelihood.layout.size
            size = max(size, min(40, 250_000 // entries))
        return size

    def used_df(self, free: Array) -> int:
        return int(free.sum())

    @property
    def needs_many_moves(self) -> Array:
        return self.likelihood.layout.slopes


_TWO_STAGE_GAPS = (
    "Each series is estimated from its own first value on, summing over its gaps. Each "
    "pair adds the periods in which both are known, as are both last states."
)


class TwoStage(Estimator):
    """Each series by maximum likelihood, then the correlations from all pairs.

    This is the method of inference functions for margins (Joe, 1997), with a pairwise
    composite likelihood in its second stage; see `composite.two_stage`.
    """

    likelihood: ManyLikelihood
    has_likelihood = False
    default_cov_type = "HC0"
    wording = Wording(
        interval_advice="For intervals that keep to the range, use bootstrap().",
        percentile_advice="",
        boundary_tests="lr_test with fit_constrained and method='bootstrap'",
        few_moves_effect=(
            "the standard errors can be too small, so Wald tests reject too often"
        ),
        few_moves_remedy="Use bootstrap(), and test with method='bootstrap'.",
        bootstrap_tests="lr_test offers",
        ratio_title="Pairwise likelihood ratio test",
        ratio_notes=("The statistic compares the sums of all pairs' log-likelihoods.",),
        ratio_table_notes=(
            "A test of many series compares the sums of all pairs' likelihoods.",
        ),
        no_chi2_cause="Models of many series have",
        gaps=_TWO_STAGE_GAPS,
        gaps_if_rows_unused=_TWO_STAGE_GAPS,
    )

    @property
    def first_stages(self) -> Sequence[Likelihood]:
        return self.likelihood.singles

    @property
    def correlation_matrices(self) -> Sequence[Correlations]:
        return self.likelihood.matrices

    def require_likelihood(self, what: str, remedy: str) -> None:
        raise ValueError(
            f"{what} needs a full likelihood, and MDARModel has none: it is "
            f"estimated in two stages, from each series and each pair. {remedy}"
        )

    def start(self, counts: ManyCounts) -> Array:
        return self.likelihood.start(counts)[0]

    def refit(
        self, counts: ManyCounts, fixed: Array | None, start: Array | None = None
    ) -> Replicates:
        return two_stage.refit(self.likelihood, counts, fixed)

    def batch_size(self, counts: ManyCounts, rows: Rows) -> int:
        sizes = [
            MaximumLikelihood(single).batch_size(series_counts, rows)
            for single, series_counts in zip(
                self.first_stages, counts.series, strict=True
            )
        ]
        entries = len(rows) * len(sizes) // 10 + 1
        if self.likelihood.n_correlations:
            entries += len(counts.pairs.weights)
        return max(min(*sizes, _MAX_PAIRWISE_CELLS // entries), 1)

    def used_df(self, free: Array) -> int:
        # Each series has all the observations for its own parameters.
        return max(super().parameters_per_series(free))

    def parameters_per_series(self, free: Array) -> list[int]:
        # A series' moves must also inform its two loadings.
        sizes = super().parameters_per_series(free)
        return [size + 2 if size else 0 for size in sizes]

    @property
    def needs_many_moves(self) -> Array:
        # Every standard error is a sandwich, which few moves make too small.
        return np.ones(len(self.likelihood.layout.names), dtype=bool)

    def max_restrictions(self, df: int) -> float:
        # A rule of thumb: the sandwich needs 20 observations for each restriction.
        return max(df / 20, 2)


def estimator_of(likelihood: Likelihood) -> Estimator:
    """Return the estimator of a model."""
    if isinstance(likelihood, ManyLikelihood):
        return TwoStage(likelihood)
    return MaximumLikelihood(likelihood)
