"""Monte Carlo studies of the maximum likelihood estimator.

Samples are drawn from the stationary distribution of a process with known parameters,
and its model is fitted to each. The estimates' bias, their root mean squared and mean
absolute errors, and the coverage of Wald intervals are then tabulated by sample size.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.limits import check_memory
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import RandomSource
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.estimation.estimator import estimator_of
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.fit import as_estimates
from bdar_sm.fitting.refits import replicate_notes
from bdar_sm.forecasting.simulation import check_sample_size
from bdar_sm.graphics import inference as figures
from bdar_sm.kernels.rows import Rows
from bdar_sm.processes.process import KnownModel, Process
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@explains_keywords
class SimulationStudy(Displayed):
    """Estimates from many samples of one process.

    Attributes
    ----------
    true : Series
        The process's parameters.
    estimates, bse, at_bound : DataFrame
        By (nobs, repetition): the estimates, which are NaN where a fit failed; their
        standard errors; and whether they lie at a bound.
    table : DataFrame
        By (nobs, parameter): "true", "median", "bias", "rmse", "mae", the "coverage" of
        the Wald interval, and the share "at_bound". An estimate with no standard error
        counts as not covering.
    n_failed : int
        The number of fits that did not converge.
    """

    def __init__(
        self, known: KnownModel, fits: Mapping[int, Replicates], alpha: float
    ) -> None:
        layout = known.likelihood.layout
        self._deltas = [layout.names[i] for i in layout.deltas]
        self.true, self._alpha, self._notes = _true_parameters(known), alpha, []
        if not np.array_equal(self.true, layout.to_params(known.x)):
            self._notes.append(
                "The true weights are those that a fit reports for this process; "
                "they have the same law."
            )
        self._notes += [
            f"nobs = {nobs}: {note}"
            for nobs, replicates in fits.items()
            for note in replicate_notes([replicates], "are left out")[1]
        ]
        pooled = Replicates.join(fits.values())
        index = pd.MultiIndex.from_product(
            [fits, range(len(pooled.x) // len(fits))], names=["nobs", "repetition"]
        )
        # Only coefficients are shown as infinite or NaN. An infinite delta stays at
        # `LIMIT`, as it does in a fit's params.
        values = as_estimates(
            layout.to_params(pooled.x),
            pooled.infinite * layout.coefficients,
            pooled.unknown * layout.coefficients,
        )
        values[~pooled.converged] = np.nan
        self.estimates, self.bse, self.at_bound = (
            pd.DataFrame(table, index, layout.names)
            for table in (values, pooled.bse, pooled.at_bound)
        )
        self.n_failed = int((~pooled.converged).sum())

        def by_size(table: pd.DataFrame, how: str = "mean") -> pd.Series:
            """Aggregate the converged fits, to a value for each (nobs, parameter)."""
            aggregated = table[pooled.converged].groupby(level=0, sort=False).agg(how)
            return pd.concat(
                {nobs: aggregated.loc[nobs] for nobs in fits},
                names=["nobs", "parameter"],
            )

        errors = self.estimates - self.true
        half_widths = stats.norm.isf(alpha / 2) * self.bse
        self.table = pd.DataFrame(
            {
                "true": np.tile(self.true, len(fits)),
                "median": by_size(self.estimates, "median"),
                "bias": by_size(errors),
                "rmse": np.sqrt(by_size(errors**2)),
                "mae": by_size(errors.abs()),
                "coverage": by_size(errors.abs() <= half_widths),
                "at_bound": by_size(self.at_bound),
            }
        )

    @property
    def mae(self) -> pd.Series:
        """Each sample's absolute error, averaged over parameters as in the paper."""
        return (self.estimates - self.true).abs().mean(axis=1).rename("mae")

    def summary_frame(self) -> pd.DataFrame:
        """Return `table`, with infinity in place of the numbers that stand for it."""
        table = self.table.copy()
        reaches_limit = (self.estimates.abs() == LIMIT).groupby(level=0).any()
        infinite = [reaches_limit.loc[key] for key in table.index]
        errors = table.loc[infinite, ["bias", "rmse", "mae"]]
        table.loc[infinite, errors.columns] = errors.mask(errors != 0, errors * np.inf)
        for column in ("true", "median"):
            # A median halfway between a finite and an infinite estimate is LIMIT / 2.
            table.loc[table[column].abs() > LIMIT / 3, column] *= np.inf
        return table

    def summary(self) -> Report:
        """Return `summary_frame`, one sample size after another.

        Returns
        -------
        Summary
        """
        table = self.summary_frame()
        notes = [
            f"coverage is that of {100 * (1 - self._alpha):g}% Wald intervals; an "
            "estimate at a bound has none."
        ]
        if np.isinf(table["rmse"]).any():
            notes.append(
                "An estimate that is infinite in some samples has no mean error. Judge "
                "it by its median."
            )
        sizes = table.index.unique(0)
        tables = [
            Table.of(table.xs(nobs), f"nobs = {nobs}", most=1000) for nobs in sizes
        ]
        return Report(
            f"Simulation study ({len(self.estimates) // len(sizes):,} samples of each "
            "size)",
            tables,
            notes + self._notes,
        )

    def plot(self, *, fig: Figure | None = None) -> Figure:
        """Plot each parameter's estimates by sample size, as box plots.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        return figures.study(self.estimates, self.true, self._deltas, fig)

    def plot_mae(self, *, ax: Axes | None = None) -> Figure:
        """Plot `mae` by sample size, as box plots.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in.

        Returns
        -------
        Figure
        """
        return figures.mean_absolute_errors(self.mae, ax)


def _true_parameters(known: KnownModel) -> pd.Series:
    """Return the process's parameters in the form that a fit would report.

    Different parameters can give the same process, as some weights of an NDARMA model
    do. A fit then moves to an alternative with the same likelihood. The same moves are
    made here, judged on one simulated sample, or the study would show a false bias.
    """
    likelihood, rows, x = known.likelihood, Rows.single(200), known.x[None]
    sample = known.kernel.stationary_paths(rows, 1, np.random.default_rng(0))
    counts = likelihood.count(sample, rows)
    for alternative in likelihood.layout.alternatives():
        candidates = np.vstack([x, alternative(x)])
        before, after = likelihood.loglike(candidates, counts, np.zeros(2, dtype=int))
        if abs(before - after) < 1e-10:
            x = candidates[1:]
    return pd.Series(likelihood.layout.to_params(x[0]), likelihood.layout.names)


@explains_keywords
def simulation_study(
    process: Process,
    nobs: int | Sequence[int] = (100, 500, 1000),
    repetitions: int = 500,
    *,
    alpha: float = 0.05,
    rng: RandomSource = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> SimulationStudy:
    """Simulate samples from a process, and fit its own model to each.

    Every sample is kept: a state that it lacks gets probability 0, and a series that
    never moves gets the highest phi.

    Parameters
    ----------
    process : BDAR1Process or NDARMAProcess
        Or the ``process`` of any fit.
    nobs : int or sequence of int, default (100, 500, 1000)
        The numbers of rows.
    repetitions : int, default 500
        The number of samples of each size.
    alpha : float, default 0.05
        The level of the intervals whose coverage is counted.
    rng, n_jobs, progress
        As for `lr_test`.

    Returns
    -------
    SimulationStudy

    Examples
    --------
    >>> from bdar_sm import BDAR1Process, simulation_study
    >>> process = BDAR1Process([0.3, 0.7], [0.5, 0.5], (0.4, 0.6))
    >>> study = simulation_study(process, nobs=500, repetitions=200, rng=0)
    >>> study.table["median"].round(1).tolist()
    [0.3, 0.5, 0.4, 0.6]
    """
    if not isinstance(process, Process):
        raise TypeError(
            "A study needs a process, such as results.process, not "
            f"{type(process).__name__}."
        )
    known = process._known
    if not estimator_of(known.likelihood).has_likelihood:
        raise ValueError(
            "A study is for one series or a pair. For an MDARModel, the results' "
            "bootstrap() refits samples from the fit."
        )
    n_params, alpha = len(process.params), check_alpha(alpha)
    sizes = [
        check_int(check_sample_size(n), "nobs", n_params + known.likelihood.order + 1)
        for n in np.atleast_1d(nobs).tolist()
    ]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"nobs must list different sample sizes, not {nobs!r}.")
    repetitions = check_int(repetitions, "repetitions")
    generator = np.random.default_rng(rng)
    check_memory(
        100.0 * n_params * repetitions * len(sizes),
        f"A study of {repetitions:,} repetitions",
        "Ask for fewer.",
    )
    fits = {
        n: monte_carlo.replicate(
            monte_carlo.Sampler(known.stationary_kernel, Rows.single(n)),
            [monte_carlo.Candidate(known.likelihood, known.likelihood.hold())],
            repetitions,
            rng=generator,
            n_jobs=n_jobs,
            progress=progress,
            label=f"nobs = {n}",
        )[0]
        for n in sizes
    }
    return SimulationStudy(known, fits, alpha)
