"""The summary of a fit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib import summary2
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.arrays import Array
from bdar_sm.distributions.family import LIMIT
from bdar_sm.fitting.caveats import (
    FEW_CLUSTERS,
    caveats,
    few_moves_notes,
    held_notes,
    interval_advice,
    local_notes,
    outdated_notes,
    shrinkage_notes,
)
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.wald import Wald
from bdar_sm.tables import Report, Table, number


def _header(fit: Fit, yname: str) -> Table:
    """Return the table that names the model and the sample, with the criteria."""
    info, settings = fit.spec.info, fit.settings
    left = [("Dep. Variable", yname), *fit.spec.describe()]
    left += [("Sample", info.span)] * bool(info.span)
    left += [("Frequency", info.frequency)] * bool(info.frequency)
    left += [("Units", f"{info.units:,}")] * bool(info.units)
    lags = settings["cov_kwds"].get("maxlags")
    left.append(
        (
            "Covariance Type",
            settings["cov_type"] + f" ({lags} lags)" * (lags is not None),
        )
    )
    converged = "yes" if fit.converged else "no"
    right = [
        ("No. Observations", str(info.nobs)),
        ("Log-Likelihood", f"{fit.llf:.3f}"),
        *((name.upper(), f"{value:.3f}") for name, value in fit.criteria.items()),
        ("Converged", "not refitted" if fit.from_other_data else converged),
    ]
    return Table.facts(left, right)


def digits(fit: Fit, i: int) -> int:
    """Return the decimals for a parameter: 3, unless those would hide its error."""
    return 4 if 0 < fit.cov[i, i] < 0.005**2 else 3


def error_text(fit: Fit, i: int, digits: int) -> str:
    """Write a parameter's standard error, or the reason why it has none."""
    if not fit.free[i]:
        return "held" if fit.held[i] else "fixed"
    if fit.beside_bound[i]:
        return "see note"
    if fit.undefined[i]:
        return "flat" if fit.flat[i] else "at bound" if fit.at_bound[i] else "none"
    return number(fit.bse[i], digits)


def _parameters(wald: Wald, names: Sequence[str], alpha: float) -> Table:
    """Return the table of the estimates, with their tests and intervals."""
    fit, layout = wald.fit, wald.fit.spec.layout
    ends, tests = wald.conf_int(alpha), np.transpose([wald.tvalues, wald.pvalues])
    tests[np.isnan([p.null for p in layout.parameters])] = np.nan
    rows = []
    for part, place in layout.places.items():
        for i in range(place.start, place.stop):
            copula = None if np.isnan(fit.estimates[i]) else part.copula
            rows.append(
                [
                    names[i],
                    number(fit.estimates[i]),
                    error_text(fit, i, 4),
                    *(number(value, 3) for value in tests[i]),
                    *(number(end, digits(fit, i)) for end in ends[i]),
                    number(copula.kendall_tau(fit.params[i]), 3) if copula else "",
                ]
            )
        if part.implied:
            rows.append([f"{part.implied} (implied)", *_implied(wald, place, alpha)])
    letter = "t" if wald.use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "tau"]
    # Columns that apply to no parameter are left out.
    used = [j for j in range(len(header)) if j < 3 or any(row[j] for row in rows)]
    return Table([[row[j] for j in used] for row in rows], [header[j] for j in used])


def _implied(wald: Wald, place: slice, alpha: float) -> list[str]:
    """Return the cells of the probability that those in `place` leave over."""
    fit = wald.fit
    rest = np.maximum(1 - fit.estimates[place].sum(), 0)
    error = float(np.linalg.norm(fit.cov_root[place].sum(axis=0)))
    if error <= 1e-7 or (fit.unidentified | fit.beside_bound)[place].any():
        error = np.nan
    reach = wald.critical_value(alpha) * error
    ends = [number(end, 3) for end in (rest - reach, rest + reach)]
    return [number(rest), number(error), "", "", *ends, ""]


def data_notes(spec: Specification) -> list[str]:
    """Say what was missing from the data, and what could not be used."""
    info, notes = spec.info, []
    if any(info.missing):
        counts = ", ".join(
            f"{n:,} in {name}"
            for n, name in zip(info.missing, spec.data.names, strict=True)
        )
        rule = (
            "Incomplete rows count as unobserved, and the"
            if spec.options.missing == "drop"
            else "The"
        )
        notes.append(
            f"Missing values in the {info.rows:,} rows: {counts}. {rule} likelihood "
            "sums over them."
        )
    if info.dropped_rows:
        notes.append(
            f"Periods that lack a covariate: {info.dropped_rows:,}. They are left out "
            "of the likelihood, which is conditional on the next complete row of "
            "states."
        )
    if info.unused_rows:
        units = f", among them all of {info.unused_units:,} units" * bool(
            info.unused_units
        )
        notes.append(
            "Rows left out because no complete start precedes them: "
            f"{info.unused_rows:,}{units}."
        )
    return notes


def delta_notes(fits: Sequence[Fit]) -> list[str]:
    """Explain the deltas that are infinite, and those that the data say nothing of."""
    notes = []
    limits = {n for f in fits for n in f.names((np.abs(f.params) == LIMIT) & ~f.flat)}
    deltas = {f.spec.layout.names[i] for f in fits for i in f.spec.layout.deltas}
    if limits - deltas:
        notes.append(
            "A reach of inf means that every move is as far as it can be. In params, "
            f"{LIMIT:.0e} stands for infinity."
        )
    if limits & deltas:
        notes.append(
            "A delta of inf or -inf means that perfect positive or negative dependence "
            f"fits at least as well as any other value. In params, {LIMIT:.0e} stands "
            "for infinity."
        )
    flat = {name for fit in fits for name in fit.names(fit.flat)}
    if flat:
        notes.append(
            f"flat: the likelihood is the same for any {', '.join(sorted(flat))}, so "
            "the data say nothing about that dependence."
        )
    return notes


def _notes(wald: Wald, alpha: float) -> list[str]:
    fit, layout = wald.fit, wald.fit.spec.layout
    notes = list(fit.spec.options.notes())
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
        *fit.misfits,
        *outdated_notes([fit]),
        *data_notes(fit.spec),
        *local_notes(fit),
        *shrinkage_notes([fit]),
        *held_notes(fit),
        *caveats(fit).values(),
        *few_moves_notes(fit),
        *delta_notes([fit]),
    ]
    if fit.kinked:
        notes.append(
            "Perfect dependence also holds some probabilities of the two series "
            "equal, which counts as a bound."
        )
    low, high = np.array([(p.lower, p.upper) for p in layout.parameters]).T
    ends = wald.conf_int(alpha)
    if not fit.at_bound.any() and ((ends[:, 0] < low) | (ends[:, 1] > high)).any():
        notes.append(
            "An interval passes the end of its parameter's range. "
            + interval_advice(fit)
        )
    if (count := fit.settings.get("clusters", np.inf)) < FEW_CLUSTERS:
        notes.append(
            f"With only {count} clusters, these standard errors tend to be too small."
        )
    return notes


def report(
    wald: Wald, yname: str, xname: Sequence[str] | None, title: str, alpha: float
) -> Report:
    """Return the summary of a fit; see `DiscreteResults.summary`."""
    names = wald.fit.spec.layout.names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname needs {len(names)} names, one for each parameter.")
    tables = [
        _header(wald.fit, yname),
        _parameters(wald, xname or names, check_alpha(alpha)),
    ]
    return Report(title, tables, _notes(wald, alpha))


class Summary2(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are data frames."""

    def __init__(
        self,
        results: LikelihoodModelResults,
        estimates: Array,
        report: Report,
        xname: Sequence[str] | None,
        alpha: float,
        float_format: str,
    ) -> None:
        super().__init__()
        self._report = report
        self.add_title(report.title)
        self.add_df(
            pd.DataFrame(report.tables[0].data), index=False, header=False, align="l"
        )
        # The notes below say what conf_int would warn of.
        with warnings.catch_warnings(action="ignore", category=SpecificationWarning):
            table = summary2.summary_params(
                results, xname=xname, alpha=alpha, use_t=results.use_t
            )
        table.iloc[:, 0] = estimates
        self.add_df(table, float_format=float_format)
        for note in report.notes:
            self.add_text(note)

    def as_html(self) -> str:
        """Return the summary as HTML, with labels escaped."""
        return self._report.as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, with labels escaped."""
        return self._report.as_latex() + f"\n\\label{{{label}}}" * bool(label)
