"""Several fits of the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice
from bdar_sm.fitting.caveats import (
    few_moves_notes,
    held_notes,
    local_notes,
    one_sided_notes,
    robustness_notes,
    shrinkage_notes,
)
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.results import unwrap
from bdar_sm.models.summary import data_notes, delta_notes, digits, error_text
from bdar_sm.tables import Displayed, Report, Table, number

_CRITERIA = ("aic", "bic", "hqic")
# With more fits than this, a summary lists only their criteria.
_MOST_COLUMNS = 8


class Comparison(Displayed):
    """Fits of several models to the same data.

    Attributes
    ----------
    results : dict
        The results, by variant, copula or order.
    table : DataFrame
        Each model's ``llf``, ``n_params``, ``aic``, ``bic`` and ``hqic``.
    lr_tests : DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of every nested pair (restricted,
        full), and whether its null is ``on_boundary``.
    """

    def __init__(
        self,
        results: Mapping[Any, Any],
        tests: Mapping[tuple[Any, Any], HypothesisTest],
        headings: Mapping[Any, str],
        kind: str,
        preamble: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.results, self._tests, self._headings = dict(results), tests, headings
        self._preamble, self._notes = preamble, notes
        self._fits = {key: unwrap(value) for key, value in results.items()}
        self.table = pd.DataFrame(
            [
                {"llf": f.llf, "n_params": f.df_model, **f.criteria}
                for f in self._fits.values()
            ],
            pd.Index(list(results), name=kind, tupleize_cols=False),
        )
        sides = [
            pd.Index([pair[i] for pair in tests], tupleize_cols=False) for i in range(2)
        ]
        self.lr_tests = pd.DataFrame(
            [(t.statistic, t.df, t.pvalue, t.on_boundary) for t in tests.values()],
            pd.MultiIndex.from_arrays(sides, names=["restricted", "full"]),
            ["statistic", "df", "pvalue", "on_boundary"],
        )

    def best(self, criterion: str = "bic") -> Any:
        """Return the results of the model with the lowest information criterion.

        Parameters
        ----------
        criterion : {"bic", "aic", "hqic"}

        Returns
        -------
        results
        """
        return self.results[
            self._best(check_choice(str(criterion).lower(), "criterion", _CRITERIA))
        ]

    def _best(self, criterion: str) -> Any:
        # Of models that tie, the first wins, whatever the last digits say.
        values = self.table[criterion].to_numpy()
        return list(self.results)[int(np.argmax(values <= values.min() + 1e-6))]

    def _estimates_table(self) -> Table:
        """Lay out the estimates, each over its standard error, as the paper does."""
        fits, rows = list(self._fits.values()), []
        for name in _merged_names(fits):
            estimates, errors = zip(*(_cells(fit, name) for fit in fits), strict=True)
            rows += [[name, *estimates], ["", *errors]]
        rule = len(rows)
        rows.append(["Log-likelihood", *(f"{fit.llf:.2f}" for fit in fits)])
        rows.append(["Parameters", *(str(fit.df_model) for fit in fits)])
        for criterion in ("bic", "aic"):
            best = self._best(criterion)
            cells = (
                "*" * (key == best) + f"{fit.criteria[criterion]:.2f}"
                for key, fit in self._fits.items()
            )
            rows.append([criterion.upper(), *cells])
        return Table(rows, ["", *self._headings.values()], rules=[rule])

    def _tests_table(self) -> tuple[Table, list[str]]:
        """Lay out the likelihood ratio tests, and return their notes too."""
        rows, notes = [], []
        for pair, test in self._tests.items():
            names = [self._headings[key] for key in pair]
            figures = number(test.statistic, 2), str(test.df), f"{test.pvalue:.4f}"
            rows.append([*names, *figures, "yes" * test.on_boundary])
            if test.n_failed:
                notes.append(f"{' in '.join(names)}: {test.notes[-1]}")
        bootstrap = any(test.simulated is not None for test in self._tests.values())
        bounds = self.lr_tests["on_boundary"].any() or any(
            fit.at_bound.any() for fit in self._fits.values()
        )
        if bounds and not bootstrap:
            notes.append(
                "Where the null is on the boundary or an estimate is at a bound, "
                "the chi-squared p-value is only an approximation. Use "
                "method='bootstrap'."
            )
        tested = [self._fits[key] for pair in self._tests for key in pair]
        if not bootstrap:
            notes += few_moves_notes(max(tested, key=lambda fit: fit.df_model))
        notes += robustness_notes(tested, "Each test")
        law = "bootstrap" if bootstrap else "chi-squared"
        header = ["Restricted", "Full", "statistic", "df", "p-value", "on boundary"]
        return Table(rows, header, f"Likelihood ratio tests ({law})", 2), notes

    def summary(self) -> Report:
        """Return the estimates, criteria and tests, laid out as the paper's table.

        Returns
        -------
        Summary
        """
        fits = list(self._fits.values())
        if len(fits) > _MOST_COLUMNS:
            criteria = self.table.set_axis(list(self._headings.values()))
            tables = [Table.of(criteria, digits=2)]
            notes = [
                f"{c.upper()} prefers {self._headings[self._best(c)]}."
                for c in ("bic", "aic")
            ]
        else:
            tables = [self._estimates_table()]
            notes = [
                "Standard errors are in parentheses. * marks the lowest BIC and AIC."
            ]
            if any(fit.beside_bound.any() for fit in fits):
                notes.append(
                    "see note: this standard error would be far too small, because it "
                    "takes another estimate's bound as given."
                )
            if self._tests:
                table, test_notes = self._tests_table()
                tables.append(table)
                notes += test_notes
        spec = fits[0].spec
        notes += dict.fromkeys(note for f in fits for note in one_sided_notes(f))
        notes += max(map(held_notes, fits), key=lambda said: len(str(said)))
        notes += [*local_notes(fits[0]), *shrinkage_notes(fits), *delta_notes(fits)]
        notes += [
            *data_notes(spec),
            *self._notes,
            *self._fits[self._best("bic")].misfits,
        ]
        title = f"Models of {spec.series_label} ({spec.nobs} observations)"
        return Report(title, tables, [*self._preamble, *notes])


def _merged_names(fits: Sequence[Fit]) -> list[str]:
    """List the parameters of all fits, in an order that agrees with each fit's own."""
    merged: list[str] = []
    for fit in sorted(fits, key=lambda fit: -len(fit.params)):
        names = fit.spec.layout.names
        for i, name in enumerate(names):
            if name not in merged:
                later = [merged.index(other) for other in names[i:] if other in merged]
                merged.insert(min(later, default=len(merged)), name)
    return merged


def _cells(fit: Fit, name: str) -> tuple[str, str]:
    """Write a fit's estimate of a parameter, and its standard error."""
    if name not in fit.spec.layout.names:
        return "-", ""
    i = fit.spec.layout.names.index(name)
    decimals = digits(fit, i)
    return number(fit.estimates[i], decimals), f"({error_text(fit, i, decimals)})"
