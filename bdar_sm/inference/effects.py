"""Average marginal effects of the covariates, with errors by the delta method.

The effect of a change is the difference that it makes to each state's probability,
averaged over the observations and divided by the size of the change; `contrasts` lists
the changes. With R R' the covariance of the estimates, the variance of an effect is the
sum of its squared derivatives along the columns of R.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.arrays import Array
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import few_moves_notes
from bdar_sm.inference.contrasts import contrasts
from bdar_sm.kernels.rows import Covariates
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

# The step of those derivatives, in standard errors.
_STEP = 1e-4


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
        spec, sample = fit.spec, fit.spec.sample
        # The covariates of persistence come last, and have no effect on a new draw.
        width = len(
            sample.designs[0].names if of == "innovation" else sample.covariate_names
        )
        if not width:
            raise ValueError(
                "Marginal effects need covariates. Give the model exog, or use "
                "from_formula."
            )
        rows = np.flatnonzero(spec.observed)
        self._spec, self._of = spec, of
        self._filtered = spec.filter(fit.x, rows)
        self._grids = fit.kernel.grids(
            sample.covariates.at(rows).exog, self._filtered.states
        )
        self._contrasts = {
            name: contrast
            for name, contrast in contrasts(spec, dummy).items()
            if contrast.changed[:width].any()
        }
        self._notes = [*self._descriptions(), *few_moves_notes(fit)]

        effects, variance = self._effects(fit.x), np.nan
        unreliable = fit.separated | fit.unidentified
        # Beside a bound, the margin and phi trade off, but the next state's
        # probabilities stay well determined.
        if of == "innovation":
            unreliable |= fit.beside_bound
        if unreliable.any():
            self._notes.append(
                joined(
                    "There are no standard errors, since some coefficients have none.",
                    Note("The fit's summary says why."),
                    "Their effects may mean nothing.",
                )
            )
        else:
            # Steps along the columns of the root never cross an active bound.
            steps = _STEP * (spec.layout.expand @ fit.cov_root).T
            variance = sum(
                ((self._effects(fit.x + step) - effects) / _STEP) ** 2
                for step in steps
                if step.any()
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
        if any(not scale.labels for scale in scales):
            what += "; for counts, on the mean"
        yield f"The effects are on the probabilities of {what}."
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
        """Return the (states, contrasts) effects at the coordinates x."""
        return np.transpose(
            [
                (self._mean(x, c.high) - self._mean(x, c.low)) / c.size
                for c in self._contrasts.values()
            ]
        )

    def _mean(self, x: Array, covariates: Covariates) -> Array:
        """Return the average probabilities, or mean counts, at some covariates."""
        kernel, filtered = self._spec.likelihood.kernel(x), self._filtered
        if self._of == "state":
            tables = kernel.marginals(
                filtered, covariates.reshape(filtered.size, 1), self._grids
            )
            means = [table.mean(axis=(0, 1)) for table in tables]
        else:
            laws = [kernel.rows_of_series(filtered, i) for i in range(len(self._grids))]
            means = [
                law.weights
                @ kernel.draw_pmf(i, covariates.exog[law.origin], law.states, grid)
                / law.size
                for i, (law, grid) in enumerate(zip(laws, self._grids, strict=True))
            ]
        return np.hstack(
            [
                pmf if size else pmf @ grid
                for pmf, size, grid in zip(
                    means, kernel.sizes, self._grids, strict=True
                )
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
        statistic = effect / error.where(error > 0)
        half_width = stats.norm.isf(check_alpha(alpha) / 2) * error
        columns = {
            "dy/dx": effect,
            "std err": error,
            "z": statistic,
            "P>|z|": 2 * stats.norm.sf(statistic.abs()),
            f"[{alpha / 2:g}": effect - half_width,
            f"{1 - alpha / 2:g}]": effect + half_width,
        }
        return pd.DataFrame(columns)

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
