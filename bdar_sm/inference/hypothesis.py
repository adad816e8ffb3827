"""The result of a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.tables.content import number
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table


@explains_keywords
@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Displayed):
    """A test statistic with its p-value.

    Attributes
    ----------
    title, null : str
        The name of the test, and its null hypothesis.
    statistic, pvalue : float
    df : int
        The number of restrictions; for Student's t, its degrees of freedom.
    method : str
        How the p-value was found: "chi2", "t" or "bootstrap". A Granger test has
        "wald", "lr" or "bootstrap", and the first two use the chi-squared law.
    on_boundary : bool
        Whether the null lies on the edge of the larger model, where the chi-squared
        law does not hold.
    simulated : ndarray or None
        The statistic in each bootstrap sample; NaN where a fit failed.
    notes : list of str
    """

    title: str
    null: str
    statistic: float
    df: int
    pvalue: float
    method: str = "chi2"
    on_boundary: bool = False
    simulated: Array | None = None
    notes: Sequence[str] = field(default_factory=list)

    @property
    def n_failed(self) -> int:
        """The number of bootstrap samples in which a fit failed."""
        return 0 if self.simulated is None else int(np.isnan(self.simulated).sum())

    @property
    def table(self) -> pd.DataFrame:
        """The statistic, degrees of freedom and p-value, as one row."""
        row = {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}
        return pd.DataFrame(row, index=[self.null])

    def summary_frame(self) -> pd.DataFrame:
        """Return `table`."""
        return self.table

    def summary(self) -> Report:
        """Return the test as a table.

        Returns
        -------
        Summary
        """
        how = "Student's t" if self.method == "t" else "chi-squared"
        if self.simulated is not None:
            how = f"bootstrap, {len(self.simulated):,} samples"
        facts = [
            ("Null hypothesis", self.null),
            ("Statistic", number(self.statistic, 3, pvalue=self.pvalue)),
            ("Degrees of freedom", str(self.df)),
            (f"P-value ({how})", number(self.pvalue)),
        ]
        if self.simulated is not None:  # its p-value does not use them
            del facts[2]
        return Report(self.title, [Table.facts(facts)], self.notes)


def bootstrap_pvalue(statistic: float, simulated: Array) -> float:
    """Return the Monte Carlo p-value (1 + r) / (1 + n) of Davison and Hinkley (1997).

    Of the n simulated statistics, r are at least as large as that of the data, or are
    NaN. A margin of 1e-5 keeps the rounding of the searches from breaking ties at 0.
    """
    return float((1 + np.sum(~(simulated < statistic - 1e-5))) / (1 + len(simulated)))
