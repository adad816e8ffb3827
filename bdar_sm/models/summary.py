"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from bdar_sm.core.arguments import check_alpha
from bdar_sm.distributions.copula import LIMIT
from bdar_sm.distributions.coupling import Dependent
from bdar_sm.distributions.parts import Simplex
from bdar_sm.models.fit import cautions
from bdar_sm.tables import Report, Table, number

if TYPE_CHECKING:
    from bdar_sm.models.results import DiscreteResults


def _facts(
    results: DiscreteResults, yname: str | None
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    model = results.model
    facts = model._facts
    left = [("Dep. Variable", yname or model.endog_names), *model._description()]
    left += [("Sample", facts.span)] * bool(facts.span)
    left += [("Units", f"{facts.units:,}")] * bool(facts.units)
    lags = results._fit.settings["cov_kwds"].get("maxlags")
    left.append(
        ("Covariance Type", results.cov_type + f" ({lags} lags)" * (lags is not None))
    )
    converged = "yes" if results.mle_retvals["converged"] else "no"
    right = [
        ("No. Observations", str(results.nobs)),
        ("Log-Likelihood", f"{results.llf:.3f}"),
        *(
            (name.upper(), f"{getattr(results, name):.3f}")
            for name in ("aic", "bic", "hqic")
        ),
        ("Converged", "not refitted" if results._fit.from_other_data else converged),
    ]
    return left, right


def digits(results: DiscreteResults, i: int) -> int:
    """Return the decimals for a parameter: 3, unless those would hide its error."""
    return 4 if 0 < results._fit.cov[i, i] < 0.005**2 else 3


def error_text(results: DiscreteResults, i: int, digits: int) -> str:
    """Write a parameter's standard error, or the reason why it has none."""
    fit = results._fit
    if not np.isnan(fit.fixed[i]):
        return "fixed"
    if fit.undefined[i]:
        return "flat" if fit.flat[i] else "at bound" if fit.at_bound[i] else "none"
    return number(float(np.sqrt(fit.cov[i, i])), digits)


def _parameters(results: DiscreteResults, names: Sequence[str], alpha: float) -> Table:
    layout, ends = results.model._layout, results.conf_int(alpha)
    rows = []
    for part, place in layout.places.items():
        for i in range(place.start, place.stop):
            tested = not np.isnan(layout.parameters[i].null)
            tau = (
                part.copula.kendall_tau(results.params[i])
                if isinstance(part, Dependent) and not results._fit.flat[i]
                else np.nan
            )
            test = [results.tvalues[i], results.pvalues[i]] if tested else [np.nan] * 2
            cells = [
                *(number(value, 3) for value in test),
                *(number(end, digits(results, i)) for end in ends[i]),
                number(tau, 3),
            ]
            rows.append(
                [names[i], number(results.params[i]), error_text(results, i, 4), *cells]
            )
        if isinstance(part, Simplex):
            rest = max(1 - results.params[place].sum(), 0)
            error = float(np.linalg.norm(results._fit.cov_root[place].sum(axis=0)))
            known = error > 1e-7 and not results._fit.unidentified[place].any()
            reach = results._critical(alpha) * error if known else np.nan
            cells = [number(value, 3) for value in (rest - reach, rest + reach)]
            rows.append(
                [
                    f"{part.implied} (implied)",
                    number(rest),
                    number(error) * bool(known),
                    "",
                    "",
                    *cells,
                    "",
                ]
            )
    letter = "t" if results.use_t else "z"
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "tau",
    ]
    # Columns that apply to no parameter are left out.
    used = [j for j in range(len(header)) if j < 3 or any(row[j] for row in rows)]
    return Table([[row[j] for j in used] for row in rows], [header[j] for j in used])


def data_notes(results: DiscreteResults) -> list[str]:
    """Say what was missing from the data, and what could not be used."""
    model = results.model
    facts, notes = model._facts, []
    if any(facts.missing):
        counts = ", ".join(
            f"{n:,} in {name}"
            for n, name in zip(facts.missing, model._data.names, strict=True)
        )
        rule = (
            "Incomplete rows count as unobserved, and the"
            if model._options.missing == "drop"
            else "The"
        )
        notes.append(
            f"Missing values in the {facts.rows:,} rows: {counts}. {rule} likelihood "
            "sums over them."
        )
    if facts.unused_rows:
        units = f", among them all of {facts.unused_units:,} units" * bool(
            facts.unused_units
        )
        notes.append(
            "Rows left out because no complete start precedes them: "
            f"{facts.unused_rows:,}{units}."
        )
    return notes


def delta_notes(everything: Sequence[DiscreteResults]) -> list[str]:
    """Explain the deltas that are infinite, and those that the data say nothing of."""
    notes = []
    if any(((np.abs(r.params) == LIMIT) & ~r._fit.flat).any() for r in everything):
        notes.append(
            f"A delta of {LIMIT:.0e} or {-LIMIT:.0e} stands for infinity: perfect "
            "positive or negative dependence fits at least as well as any other "
            "value."
        )
    flat = {
        r.model.param_names[i] for r in everything for i in np.flatnonzero(r._fit.flat)
    }
    if flat:
        notes.append(
            f"flat: the likelihood is the same for any {', '.join(sorted(flat))}, so "
            "its value says nothing about dependence."
        )
    return notes


def _notes(results: DiscreteResults, alpha: float) -> list[str]:
    model, fit = results.model, results._fit
    layout = model._layout
    notes = list(results._explanations())
    if fit.from_other_data:
        notes.append(
            "The parameters and their standard errors were estimated on other data."
        )
    if layout.copulas:
        notes.append(
            "tau is Kendall's tau of the copula. A delta's z, where shown, tests "
            "independence."
        )
    notes += [
        *data_notes(results),
        *cautions(model, fit).values(),
        *delta_notes([results]),
    ]
    if fit.kinked:
        notes.append(
            "Perfect dependence also holds some probabilities of the two series "
            "equal, which counts as a bound."
        )
    low, high = np.array([(p.lower, p.upper) for p in layout.parameters]).T
    ends = results.conf_int(alpha)
    if not fit.at_bound.any() and ((ends[:, 0] < low) | (ends[:, 1] > high)).any():
        notes.append(
            "An interval passes the end of its parameter's range. Use "
            "conf_int(method='profile')."
        )
    if results.cov_type == "cluster" and (count := fit.settings["clusters"]) < 30:
        notes.append(
            f"With only {count} clusters, these standard errors tend to be too small."
        )
    return notes


def report(
    results: DiscreteResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    """Return the summary of a fit."""
    names = results.model.param_names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname needs {len(names)} names, one for each parameter.")
    tables = [
        Table.facts(*_facts(results, yname)),
        _parameters(results, xname or names, check_alpha(alpha)),
    ]
    return Report(
        title or f"{type(results.model).__name__} Results",
        tables,
        _notes(results, alpha),
    )


class Summary2(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are data frames."""

    def __init__(
        self,
        results: DiscreteResults,
        report: Report,
        xname: Sequence[str] | None,
        alpha: float,
        float_format: str,
    ) -> None:
        super().__init__()
        self._report = report
        self.add_title(report.title)
        self.add_df(
            pd.DataFrame(report._tables[0].rows), index=False, header=False, align="l"
        )
        table = summary2.summary_params(
            results, xname=xname, alpha=alpha, use_t=results.use_t
        )
        self.add_df(table, float_format=float_format)
        for note in report.notes:
            self.add_text(note)

    def as_html(self) -> str:
        """Return the summary as HTML, with labels escaped."""
        return self._report.as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, with labels escaped."""
        return self._report.as_latex() + f"\n\\label{{{label}}}" * bool(label)
