"""The parametric bootstrap of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_alpha
from bdar_sm.distributions.family import LIMIT
from bdar_sm.estimation.resampling import Replicates
from bdar_sm.fitting.caveats import LEFT_OUT, replicate_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.tables import Displayed, Report, Table


class Bootstrap(Displayed):
    """Estimates from samples that were simulated from a fit.

    Attributes
    ----------
    params : DataFrame
        A row of estimates for each sample; NaN where the fit failed.
    at_bound : DataFrame
        Whether each of those lies at a bound.
    n_failed : int
        The number of fits that did not converge.
    n_lacking_state, n_never_moving : int
        The number of samples that lack a state, and in which a series never moves.
        They are kept: a lacking state gets probability 0, and phi goes to its bound.
    """

    def __init__(self, fit: Fit, fits: Replicates) -> None:
        layout = fit.spec.layout
        self._estimates = pd.Series(fit.params, layout.names)
        failed, self._notes = replicate_notes([fits], LEFT_OUT)
        values = np.where(failed[:, None], np.nan, layout.to_params(fits.x))
        self.params = pd.DataFrame(values, columns=layout.names).rename_axis(
            "repetition"
        )
        self.at_bound = pd.DataFrame(fits.at_bound, self.params.index, layout.names)
        self.n_failed = int(failed.sum())
        self.n_lacking_state = int(fits.lacks_state.sum())
        self.n_never_moving = int(fits.never_moves.sum())

    @property
    def bse(self) -> pd.Series:
        """The estimates' standard deviation; huge if a delta reaches its limit."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The ends are in the columns 0 and 1. The limit of a delta shows as ``inf``.
        """
        tail = check_alpha(alpha) / 2
        # Interpolating towards a limit would give a large number that no sample had.
        lower = self.params.quantile(tail, interpolation="lower")
        upper = self.params.quantile(1 - tail, interpolation="higher")
        return pd.DataFrame({0: lower, 1: upper}).replace(
            {LIMIT: np.inf, -LIMIT: -np.inf}
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the estimates with their bootstrap errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Summary
        """
        ends = self.conf_int(alpha)
        limited = (self.params.abs() == LIMIT).any()
        table = pd.DataFrame(
            {
                "coef": self._estimates,
                "std err": self.bse.mask(limited, np.inf),
                f"[{alpha / 2:g}": ends[0],
                f"{1 - alpha / 2:g}]": ends[1],
                "at bound": self.at_bound.mean().map("{:.1%}".format),
            }
        )
        notes = list(self._notes)
        if self.at_bound.mean().max() > alpha / 2:
            notes.append(
                "Where many estimates lie at a bound, percentile intervals are "
                "unreliable. Prefer the results' conf_int(method='profile')."
            )
        title = f"Parametric bootstrap ({len(self.params):,} samples)"
        return Report(title, [Table.of(table, digits=4, most=1000)], notes)
