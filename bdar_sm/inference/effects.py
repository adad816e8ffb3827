"""Average marginal effects of the covariates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.arrays import Array
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.fitting.caveats import few_moves_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.contrasts import contrasts
from bdar_sm.kernels.rows import Covariates
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table


@explains_keywords
class MarginalEffects(Displayed):
    """How the probabilities change with each covariate, averaged over the sample.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their delta-method standard errors, with a row for each
        (series, state); a series of counts has one row, for its mean. There is a column
        for each covariate, or with a formula for each variable and each level of a
        factor. A variable that has just one term, such as ``np.log(x)``, also has a
        column under that name, with the effect per unit of the term.
    """

    def __init__(self, fit: Fit, of: str, dummy: bool) -> None:
        spec = fit.spec
        sample = spec.sample
        if not (
            width := len(
                sample.designs[0].names
                if of == "innovation"
                else sample.covariate_names
            )
        ):
            raise ValueError(
                "Marginal effects need covariates. Give the model exog, or use "
                "from_formula."
            )
        rows = np.flatnonzero(spec.observed)
        self._spec, self._of, self._now = spec, of, sample.covariates.at(rows)
        self._filtered = spec.filter(fit.x, rows)
        self._grids = fit.kernel.grids(self._now.exog, self._filtered.states)
        self._contrasts = {
            name: contrast
            for name, contrast in contrasts(spec, dummy).items()
            if contrast.changed[:width].any()
        }
        self._notes = [*self._descriptions(), *few_moves_notes(fit)]

        # Differences along the covariance's own axes never cross an active bound.
        x = fit.x
        effects, variance = self._effects(x), np.nan
        # A bound that hides the margins' errors leaves the next state's law well known.
        if (
            fit.separated | fit.unidentified | fit.beside_bound * (of != "state")
        ).any():
            self._notes.append(
                joined(
                    "There are no standard errors, since some coefficients have none.",
                    Note("The fit's summary says why."),
                    "Their effects may mean nothing.",
                )
            )
        else:
            axes = 1e-4 * (spec.layout.expand @ fit.cov_root).T
            variance = sum(
                ((self._effects(x + axis) - effects) / 1e-4) ** 2
                for axis in axes
                if axis.any()
            )
        labels = [
            (scale.name, state)
            for scale in sample.scales
            for state in scale.labels or ["mean"]
        ]
        index = pd.MultiIndex.from_tuples(labels, names=["series", "state"])
        self.margeff = pd.DataFrame(
            effects, index, pd.Index(list(self._contrasts), name="covariate")
        )
        self.margeff_se = pd.DataFrame(np.sqrt(variance), index, self.margeff.columns)

    def _descriptions(self) -> Iterator[str]:
        """Say what the effects are effects on, and of."""
        scales = self._spec.sample.scales
        what = "the next state, given the past" if self._of == "state" else "a new draw"
        means = "; for counts, on the mean" * any(not scale.labels for scale in scales)
        yield f"The effects are on the probabilities of {what}{means}."
        if any(design.formula for design in self._spec.sample.designs):
            yield "A variable's effect runs through all of its terms in the formulas."
        if steep := [n for n, c in self._contrasts.items() if np.isnan(c.size)]:
            yield advised(
                f"{', '.join(steep)} has no average effect: in some rows a term's "
                "derivative is infinite, as that of a root is at 0.",
                "The term's own effect is in margeff.",
            )
        if steps := [
            name for name, c in self._contrasts.items() if c.discrete and not c.repeats
        ]:
            yield f"Changes from the reference level, or from 0: {', '.join(steps)}."

    def _effects(self, x: Array) -> Array:
        return np.transpose(
            [
                (self._mean(x, c.high) - self._mean(x, c.low)) / c.size
                for c in self._contrasts.values()
            ]
        )

    def _mean(self, x: Array, now: Covariates) -> Array:
        """Return the average probabilities, or mean counts, at some covariates."""
        kernel, filtered = self._spec.likelihood.kernel(x), self._filtered
        if self._of == "state":
            tables = kernel.marginals(
                filtered, now.reshape(filtered.size, 1), self._grids
            )
            means = [table.mean(axis=(0, 1)) for table in tables]
        else:
            laws = [kernel.law_of(filtered, i) for i in range(len(self._grids))]
            means = [
                law.weights
                @ kernel.draw_pmf(i, now.exog[law.origin], law.states, grid)
                / law.size
                for i, (law, grid) in enumerate(zip(laws, self._grids, strict=True))
            ]
        return np.hstack(
            [
                p if size else p @ grid
                for p, size, grid in zip(means, kernel.sizes, self._grids, strict=True)
            ]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and intervals, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
        """
        effect, error = (
            pd.concat(dict(t.items()), names=["covariate"])
            for t in (self.margeff, self.margeff_se)
        )
        z, reach = (
            effect / error.where(error > 0),
            stats.norm.isf(check_alpha(alpha) / 2) * error,
        )
        columns = {
            "dy/dx": effect,
            "std err": error,
            "z": z,
            "P>|z|": 2 * stats.norm.sf(z.abs()),
        }
        return pd.DataFrame(
            {
                **columns,
                f"[{alpha / 2:g}": effect - reach,
                f"{1 - alpha / 2:g}]": effect + reach,
            }
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """Return `summary_frame` as a summary.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Summary
        """
        repeats = [name for name, c in self._contrasts.items() if c.repeats]
        table = self.summary_frame(alpha).drop(index=repeats, level=0)
        return Report(
            "Average marginal effects",
            [Table.of(table, digits=4, most=500, test=("dy/dx", "P>|z|"))],
            self._notes,
        )
