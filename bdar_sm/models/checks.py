"""Checks of a fit against its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core import parallel
from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.memory import check_memory
from bdar_sm.data.scale import Scale
from bdar_sm.diagnostics import dependence, patterns, scoring
from bdar_sm.graphics import checks as figures
from bdar_sm.models import goodness, prediction
from bdar_sm.models.hypothesis import HypothesisTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bdar_sm.models.model import DiscreteModel


class Checks:
    """The diagnostics of results."""

    model: DiscreteModel
    _x: Array

    def _outcomes(
        self, needs_order: str = ""
    ) -> Iterator[tuple[Scale, Array, Array, Array, Array]]:
        """Yield each series' scale, grid, observed rows, predictions and outcomes."""
        sample = self.model._sample
        for scale in sample.scales if needs_order else ():
            scale.require_order(needs_order)
        predicted, rows = (
            prediction.one_step(self.model, self._x),
            prediction.predicted_rows(self.model),
        )
        for i, (scale, grid) in enumerate(
            zip(sample.scales, predicted.grids, strict=True)
        ):
            seen = sample.codes[rows, i] != MISSING
            yield (
                scale,
                grid,
                rows[seen],
                predicted.probabilities[i][seen],
                sample.codes[rows[seen], i] - grid[0],
            )

    def _against_fit(
        self,
        statistic: Callable[[Array], Array],
        index: pd.Index,
        repetitions: int,
        alpha: float,
        rng: Any,
    ) -> pd.DataFrame:
        """Set a statistic of (b, rows, series) codes beside its law under the fit."""
        sampler, tail = prediction.sampler(self), check_alpha(alpha) / 2
        chunks = parallel.split(
            check_int(repetitions, "repetitions"),
            max(500_000 // len(sampler.rows), 1),
            np.random.default_rng(rng),
        )
        draws = pd.DataFrame(
            np.vstack(
                [
                    statistic(sampler.draw(n, np.random.default_rng(seed)))
                    for n, seed in chunks
                ]
            )
        )
        columns = {
            "sample": statistic(self.model._sample.codes[None])[0],
            "model": draws.mean(),
            "lower": draws.quantile(tail),
            "upper": draws.quantile(1 - tail),
        }
        return pd.DataFrame(columns).set_axis(index)

    def dependence(
        self,
        nlags: int = 10,
        *,
        repetitions: int = 499,
        alpha: float = 0.05,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Compare the sample's dependence with that of samples from the fit.

        Parameters
        ----------
        nlags : int, default 10
        repetitions : int, default 499
            The number of simulated samples.
        alpha : float, default 0.05
            The level of the band.
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            Rows by (measure, lag): each series' ordinal kappa, and the correlation of
            the first series with the second some periods before. The columns are the
            "sample" value, the simulated mean ("model"), and the band's "lower" and
            "upper".
        """
        self.model._require_data()
        sample = self.model._sample
        for scale in sample.scales:
            scale.require_order("Ordinal kappa")
        nlags = dependence.check_lags(nlags, sample.rows, 1)
        labels = [
            (f"kappa[{name}]", lag + 1) for name in sample.names for lag in range(nlags)
        ]
        if pair := len(sample.names) == 2:
            labels += [("cross-correlation", lag) for lag in range(-nlags, nlags + 1)]

        def statistic(codes: Array) -> Array:
            sides = np.moveaxis(codes, 2, 0)
            measures = [dependence.kappas(side, sample.rows, nlags) for side in sides]
            if pair:
                measures.append(
                    dependence.cross_correlations(
                        sides[0], sides[1], sample.rows, nlags
                    )
                )
            return np.hstack(measures)

        index = pd.MultiIndex.from_tuples(labels, names=["measure", "lag"])
        return self._against_fit(statistic, index, repetitions, alpha, rng)

    def run_lengths(
        self,
        longest: int = 10,
        *,
        repetitions: int = 499,
        alpha: float = 0.05,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Compare the runs of each length with those in samples from the fit.

        Parameters
        ----------
        longest : int, default 10
            Longer runs count as this long.
        repetitions, alpha, rng
            As for `dependence`.

        Returns
        -------
        DataFrame
            Rows by (series, length), and the columns of `dependence`.
        """
        sample, longest = self.model._sample, check_int(longest, "longest")

        def statistic(codes: Array) -> Array:
            return np.hstack(
                [
                    patterns.run_counts(side, sample.rows, longest)
                    for side in np.moveaxis(codes, 2, 0)
                ]
            )

        index = pd.MultiIndex.from_product(
            [sample.names, range(1, longest + 1)], names=["series", "length"]
        )
        return self._against_fit(statistic, index, repetitions, alpha, rng)

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """Return the non-randomised PIT histogram of the one-step predictions.

        Parameters
        ----------
        bins : int, default 10

        Returns
        -------
        DataFrame
            Each series' density in each bin; it is 1 for a calibrated model.
        """
        bins = check_int(bins, "bins", 2)
        heights = {
            scale.name: scoring.pit_histogram(p, y, bins)
            for scale, _, _, p, y in self._outcomes("The PIT")
        }
        return pd.DataFrame(
            heights,
            pd.IntervalIndex.from_breaks(
                np.linspace(0, 1, bins + 1).round(6), name="bin"
            ),
        )

    def marginal_calibration(self) -> pd.DataFrame:
        """Compare each state's frequency with its mean one-step probability.

        Returns
        -------
        DataFrame
            Rows by (series, state), with "observed", "predicted" and, for ordered
            states, the "cumulative" predicted less the cumulative observed.
        """
        tables = {}
        for scale, grid, _, p, y in self._outcomes():
            observed, predicted = (
                np.bincount(y, minlength=len(grid)) / len(y),
                p.mean(axis=0),
            )
            columns = {"observed": observed, "predicted": predicted}
            if scale.ordered:
                columns["cumulative"] = np.cumsum(predicted - observed)
            tables[scale.name] = pd.DataFrame(
                columns, scale.index(grid).rename("state")
            )
        return pd.concat(tables, names=["series"])

    def quantile_residuals(self, rng: Any = None) -> pd.DataFrame:
        """Return randomised quantile residuals, standard normal if the model is right.

        Parameters
        ----------
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            A column for each series; NaN where it is missing.
        """
        generator, rows = (
            np.random.default_rng(rng),
            prediction.predicted_rows(self.model),
        )
        columns = {
            scale.name: pd.Series(scoring.quantile_residuals(p, y, generator), seen)
            for scale, _, seen, p, y in self._outcomes("A quantile residual")
        }
        return pd.DataFrame(columns, rows).set_axis(
            self.model._sample.timeline.index(rows)
        )

    def transitions(self) -> pd.DataFrame:
        """Count each series' transitions, and those expected from the same states.

        Returns
        -------
        DataFrame
            Rows by (series, from, to), with "observed" and "expected".
        """
        sample, tables = self.model._sample, {}
        for i, (scale, grid, seen, p, y) in enumerate(self._outcomes()):
            before = sample.codes[seen - 1, i]
            known = (before != MISSING) & (sample.rows.depth[seen] > 0)
            left, place = np.unique(before[known], return_inverse=True)
            check_memory(
                100.0 * len(left) * len(grid),
                "The table of transitions",
                "Use marginal_calibration().",
            )
            observed, expected = np.zeros((2, len(left), len(grid)))
            np.add.at(observed, (place, y[known]), 1)
            np.add.at(expected, place, p[known])
            index = pd.MultiIndex.from_product(
                [scale.index(left), scale.index(grid)], names=["from", "to"]
            )
            tables[scale.name] = pd.DataFrame(
                {
                    "observed": observed.ravel().astype(int),
                    "expected": expected.ravel(),
                },
                index,
            )
        return pd.concat(tables, names=["series"])

    def test_goodness_of_fit(
        self: Any,
        repetitions: int = 999,
        *,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the model against an unrestricted Markov chain.

        The deviance is twice the chain's gain in log-likelihood on the complete
        transitions. The table of transitions is sparse, so the statistic is the
        deviance over its expected value, and its p-value comes from the parametric
        bootstrap. For one series the chain has the order p + q.

        Parameters
        ----------
        repetitions : int, default 999
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        HypothesisTest
        """
        return goodness.test(
            self, check_int(repetitions, "repetitions"), rng, n_jobs, progress
        )

    def plot_diagnostics(
        self,
        nlags: int = 10,
        *,
        repetitions: int = 499,
        rng: Any = 0,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the checks of the fit, with a column for each series.

        The rows show kappa, the PIT histogram, the quantile residuals, marginal
        calibration and run lengths; then the cross-correlation. A nominal series gets
        those that need no order.

        Parameters
        ----------
        nlags : int, default 10
        repetitions : int, default 499
            The number of simulated samples behind the 95% bands.
        rng : int or Generator, default 0
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        generator, sample = np.random.default_rng(rng), self.model._sample
        tables = {
            "calibration": self.marginal_calibration(),
            "runs": self.run_lengths(repetitions=repetitions, rng=generator),
        }
        if all(scale.ordered for scale in sample.scales):
            nlags = min(check_int(nlags, "nlags"), sample.rows.lengths.max() - 1)
            tables["dependence"] = self.dependence(
                nlags, repetitions=repetitions, rng=generator
            )
            tables |= {
                "pit": self.pit(),
                "residuals": self.quantile_residuals(generator),
            }
        return figures.diagnostics(sample.names, tables, fig)
