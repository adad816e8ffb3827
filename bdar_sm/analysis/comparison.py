"""Several fits side by side: the `Comparison`, with its tables and notes.

The functions that make a comparison are in `selection`. In this module, `fits` maps
the heading of each column of the table to its fit.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.analysis.lr_tests import NestedPair, Results
from bdar_sm.core.arguments import check_choice
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes import caveats
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.beside_bound import profiled
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.likelihood_ratio import start_notes
from bdar_sm.inference.nested_fits import other_data_remedy, same_penalty
from bdar_sm.inference.notes import by_model, comparison_notes
from bdar_sm.inference.wald import Wald
from bdar_sm.models.results import unwrap
from bdar_sm.models.summary import (
    WALD_STARS,
    digits,
    error_text,
    frame,
)
from bdar_sm.tables.content import Placeholder, number
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

_CRITERIA = ("aic", "bic", "hqic")
# With more orders than this, columns of estimates would not fit across a page, so the
# summary lists only the criteria.
_MOST_ORDERS = 8
_ABSENT = Placeholder("-")


@explains_keywords
class Comparison(Displayed):
    """Fits of several models, with tests of those that are nested.

    Attributes
    ----------
    results : dict
        The results, by name, variant, copula or order.
    table : DataFrame
        Each model's ``llf``, ``n_params``, ``aic``, ``bic`` and ``hqic``. An
        `MDARModel` has only ``n_params``.
    lr_tests : DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of every nested pair (restricted,
        full), and whether its null is ``on_boundary``.
    """

    def __init__(
        self,
        results: Mapping[Hashable, Results],
        tests: Mapping[NestedPair, HypothesisTest],
        headings: Mapping[Hashable, str],
        kind: str,
        preamble: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.results, self._preamble, self._notes = dict(results), preamble, notes
        self._fits = {headings[key]: unwrap(value) for key, value in results.items()}
        self._tests = {
            (headings[restricted], headings[full]): test
            for (restricted, full), test in tests.items()
        }
        self.table = pd.DataFrame(
            list(map(_criteria, self._fits.values())),
            pd.Index(list(results), name=kind, tupleize_cols=False),
            ["llf", "n_params", *_CRITERIA],
        )
        sides = [
            pd.Index([pair[i] for pair in tests], tupleize_cols=False) for i in range(2)
        ]
        self.lr_tests = pd.DataFrame(
            [
                (test.statistic, test.df, test.pvalue, test.on_boundary)
                for test in tests.values()
            ],
            pd.MultiIndex.from_arrays(sides, names=["restricted", "full"]),
            ["statistic", "df", "pvalue", "on_boundary"],
        )

    def best(self, criterion: str = "bic") -> Results:
        """Return the results of the model with the lowest information criterion.

        Criteria of fits to different rows, or with different shrinkage, cannot be
        compared. Such a comparison has no best model, and this is an error.

        Parameters
        ----------
        criterion : {"bic", "aic", "hqic"}

        Returns
        -------
        results
        """
        criterion = check_choice(str(criterion).lower(), "criterion", _CRITERIA)
        if reason := _incomparable(list(self._fits.values())):
            raise ValueError(str(reason))
        return list(self.results.values())[self._lowest(criterion)]

    def _lowest(self, criterion: str) -> int:
        """Return the position of the model with the lowest value of a criterion."""
        # Values within the precision of the search count as tied, and the first wins.
        values = self.table[criterion].to_numpy()
        return int(np.argmax(values <= values.min() + 1e-6))

    def summary_frame(self) -> pd.DataFrame:
        """Return the estimates of all models, unrounded.

        Returns
        -------
        DataFrame
            A row for each parameter. Each model has the columns "coef", "std err" and
            "pvalue", which are NaN where the summary has no figure.
        """
        rows, rows_by_fit = _parameter_rows(self._fits.values())
        tables = {}
        for (heading, fit), names in zip(self._fits.items(), rows_by_fit, strict=True):
            values = frame(Wald.of(fit), 0.05).iloc[:, [0, 1, 3]]
            tables[heading] = pd.DataFrame(
                values.to_numpy(), names, ["coef", "std err", "pvalue"]
            )
        return pd.concat(tables, axis=1).reindex(rows)

    def summary(self) -> Report:
        """Return the estimates, criteria and tests, laid out as the paper's table.

        Returns
        -------
        Summary
        """
        fits, headings = self._fits, list(self._fits)
        reason = _incomparable(list(fits.values()))
        best = {
            criterion: headings[self._lowest(criterion)]
            for criterion in ("bic", "aic")
            if not reason
        }
        verdicts = [f"{name.upper()} prefers {model}." for name, model in best.items()]
        if len(fits) > _MOST_ORDERS and self.table.index.name == "order":
            tables = [Table.of(self.table.set_axis(headings), digits=2)]
            notes = verdicts
        else:
            tables = [_estimates_table(fits, best)]
            marks = Note("* marks the lowest BIC and AIC.", " ".join(verdicts))
            notes = list(_error_notes(fits, reason or marks))
            if self._tests:
                table, test_notes = _tests_table(fits, self._tests)
                tables.append(table)
                notes += test_notes
        notes += [*comparison_notes(fits), *self._notes]
        # Report the failed specification checks of the best model, or else of all.
        notes += by_model(
            fits,
            lambda fit: fit.misfits if not best or fit is fits[best["bic"]] else (),
        )
        series = dict.fromkeys(fit.spec.series_label for fit in fits.values())
        title = f"Models of {' and of '.join(series)}"
        if len(sizes := {fit.spec.nobs for fit in fits.values()}) == 1:
            title += f" ({sizes.pop()} observations)"
        return Report(title, tables, [*self._preamble, *notes], WALD_STARS)


class ConstrainedModel(NamedTuple):
    """A model, with the values of any parameters that its fits hold fixed."""

    spec: Specification
    constraints: Mapping[str, float]


def distinct_labels(models: Sequence[ConstrainedModel | Fit]) -> list[str]:
    """Name some models. Tell equal names apart by the copulas, or else by a number."""
    names = [model.spec.label(model.constraints) for model in models]
    labels = [
        ", ".join([name, *copula_names(model.spec)]) if names.count(name) > 1 else name
        for name, model in zip(names, models, strict=True)
    ]
    return [
        f"{label} ({labels[: i + 1].count(label)})"
        if labels.count(label) > 1
        else label
        for i, label in enumerate(labels)
    ]


def copula_names(spec: Specification) -> list[str]:
    """Name a model's distinct copula families, that of the innovations first."""
    return list(dict.fromkeys(copula.name for copula in spec.layout.copulas.values()))


def _criteria(fit: Fit) -> dict[str, float]:
    """Return a fit's row of `Comparison.table`."""
    if not fit.spec.estimator.has_likelihood:
        return {"n_params": fit.df_model}
    return {"llf": fit.llf, "n_params": fit.df_model, **fit.criteria}


def _incomparable(fits: Sequence[Fit]) -> Note | None:
    """Say why the fits' information criteria cannot choose among them, if so."""
    remedy = "Compare their forecasts with backtest()."
    if not all(fit.spec.estimator.has_likelihood for fit in fits):
        cause = "A model of many series has no full likelihood"
    elif len({fit.spec.info.digest for fit in fits}) > 1:
        cause = "The fits are not to the same rows of the same series"
        remedy = other_data_remedy([fit.spec for fit in fits])
    elif not all(same_penalty(fits[0], fit) for fit in fits):
        cause = "The fits have different penalties"
    elif any(fit.from_other_data for fit in fits):
        cause, remedy = "Some estimates are from other data", "Use refit=True."
    else:
        return None
    return advised(f"{cause}, so no criterion can say which is best.", remedy)


def _parameter_rows(fits: Collection[Fit]) -> tuple[list[str], list[list[str]]]:
    """Name the table's rows, and for each fit the row of each of its parameters.

    The rows are ordered so that every fit's parameters keep their order. Starting from
    the largest fit, each new name goes just before the next one that has a row already.
    """
    all_names = {name for fit in fits for name in fit.spec.layout.names}
    rows_by_fit = [
        [_row_name(name, all_names) for name in fit.spec.layout.names] for fit in fits
    ]
    rows: list[str] = []
    for names in sorted(rows_by_fit, key=len, reverse=True):
        positions = {name: i for i, name in enumerate(rows)}
        # Going backwards, an insertion never shifts a row that is still of interest.
        position = len(rows)
        for name in reversed(names):
            if name in positions:
                position = min(position, positions[name])
            else:
                rows.insert(position, name)
    return rows, rows_by_fit


def _row_name(name: str, all_names: Collection[str]) -> str:
    """Put "phi[y]" of a model with one lag in the row "phi[y.L1]", if there is one."""
    first_lag = f"{name[:-1]}.L1]" if name.endswith("]") else f"{name}.L1"
    return first_lag if name.startswith("phi") and first_lag in all_names else name


def _estimates_table(fits: Mapping[str, Fit], best: Mapping[str, str]) -> Table:
    """Lay out the estimates, each over its standard error, and then the criteria.

    `best` has the heading of the fit with the lowest of each criterion, if any.
    """
    names, rows_by_fit = _parameter_rows(fits.values())
    columns = list(map(_estimate_cells, fits.values(), rows_by_fit))
    rows: list[Sequence[str]] = []
    for name in names:
        cells = [column.get(name, (_ABSENT, "")) for column in columns]
        estimates, errors = zip(*cells, strict=True)
        rows += [[name, *estimates], [Placeholder("", "{} std err"), *errors]]
    footers = [_footer_cells(fit, heading, best) for heading, fit in fits.items()]
    for key in ("Observations", "Log-likelihood", "Parameters", "BIC", "AIC"):
        if any(key in footer for footer in footers):
            rows.append([key, *(footer.get(key, _ABSENT) for footer in footers)])
    return Table(rows, ["", *fits], rules=[2 * len(names)])


def _estimate_cells(fit: Fit, rows: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Format each estimate and its standard error, by the name of its row.

    Where another estimate's bound spoils the error, a profile interval replaces it.
    """
    wald = Wald.of(fit)
    pvalues, intervals = wald.shown_pvalues, wald.conf_int(0.05)
    cells: dict[str, tuple[str, str]] = {}
    for i, row in enumerate(rows):
        decimals = digits(fit, i)
        estimate = number(fit.estimates[i], decimals, pvalue=pvalues[i])
        error = error_text(fit, i, decimals, parentheses=True)
        if fit.beside_bound[i] and not np.isnan(intervals[i]).any():
            error = "[{}, {}]".format(*(number(end, decimals) for end in intervals[i]))
        cells[row] = estimate, error
    return cells


def _footer_cells(fit: Fit, heading: str, best: Mapping[str, str]) -> dict[str, str]:
    """Format a fit's size, log-likelihood and criteria, by the name of their row."""
    cells = {"Observations": str(fit.spec.nobs), "Parameters": str(fit.df_model)}
    if fit.spec.estimator.has_likelihood:
        cells["Log-likelihood"] = number(fit.llf, 2, "fixed")
        for name, value in fit.criteria.items():
            role = "best" if best.get(name) == heading else "fixed"
            cells[name.upper()] = number(value, 2, role)
    return cells


def _tests_table(
    fits: Mapping[str, Fit], tests: Mapping[tuple[str, str], HypothesisTest]
) -> tuple[Table, list[str]]:
    """Lay out the likelihood ratio tests, and return their notes too."""
    rows, notes = [], []
    for pair, test in tests.items():
        statistic = number(test.statistic, 2, pvalue=test.pvalue)
        pvalue = number(test.pvalue, 4, "pvalue")
        on_boundary = "yes" if test.on_boundary else ""
        rows.append([*pair, statistic, str(test.df), pvalue, on_boundary])
        if test.n_failed:  # the test's last note counts its failed refits
            notes.append(f"{' against '.join(pair)}: {test.notes[-1]}")
    tested = [fits[heading] for pair in tests for heading in pair]
    if (simulated := next(iter(tests.values())).simulated) is not None:
        method = f"bootstrap, {len(simulated):,} samples"
    else:
        method = "chi-squared"
        if any(test.on_boundary for test in tests.values()) or any(
            fit.at_bound.any() for fit in tested
        ):
            fact = (
                "Where the null is on the boundary or an estimate is at a bound, the "
                "chi-squared p-value is only an approximation."
            )
            notes.append(advised(fact, caveats.bootstrap_advice(tested)))
    if any(fit.shrinkage for fit in tested):
        notes.append("With shrinkage, a test compares the penalised likelihoods.")
    notes += {n for fit in tested for n in fit.spec.estimator.wording.ratio_table_notes}
    notes += {n for a, b in tests for n in start_notes(fits[a], fits[b])}
    notes += caveats.robustness_notes(tested, "Each test")
    header = ["Restricted", "Full", "statistic", "df", "p-value", "on boundary"]
    return Table(rows, header, f"Likelihood ratio tests ({method})", 2), notes


def _error_notes(fits: Mapping[str, Fit], criteria_note: str) -> Iterator[str]:
    """Explain the standard errors; the note on the criteria joins the first line."""
    yield joined("Standard errors are in parentheses.", criteria_note)
    yield from by_model(fits, _covariance_notes)
    if any(fit.at_bound.any() for fit in fits.values()):
        yield (
            "An estimate at a bound has no standard error, and the other errors take "
            "it as given."
        )
    if any(profiled(fit).any() for fit in fits.values()):
        yield (
            "Where that would make a standard error far too small, brackets hold the "
            "95% profile likelihood interval. Any test is then a likelihood ratio test."
        )
    if any((fit.beside_bound & ~profiled(fit)).any() for fit in fits.values()):
        yield (
            "see note: this standard error would be far too small, because it takes "
            "another estimate's bound as given."
        )
    # Where the series move too seldom for several fits, give the full note only for the
    # one with the most parameters.
    short = [fit for fit in fits.values() if caveats.few_moves_notes(fit)]
    if short:
        largest = max(short, key=lambda fit: fit.df_model)
        yield from by_model(
            fits, lambda fit: caveats.few_moves_notes(fit) if fit is largest else []
        )
        if others := [
            name for name, fit in fits.items() if fit in short and fit is not largest
        ]:
            yield f"The moves are also few for {' and '.join(others)}."


def _covariance_notes(fit: Fit) -> Iterator[str]:
    """Name a fit's kind of standard errors, if they are robust."""
    if fit.covariance.robust:
        yield f"The standard errors are {fit.covariance.description}."
        yield from caveats.few_clusters_notes(fit)
