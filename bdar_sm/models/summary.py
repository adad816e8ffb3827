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
from bdar_sm.core.messages import named
from bdar_sm.distributions.family import LIMIT
from bdar_sm.distributions.parts import Part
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
from bdar_sm.fitting.many_caveats import estimate_notes
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.wald import Wald
from bdar_sm.tables import Report, Table, number


def header(fit: Fit, yname: str) -> Table:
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
    figures = {"No. Series": str(len(fit.spec.data.names))}
    if not fit.spec.likelihood.staged:
        values = {"Log-Likelihood": fit.llf} | {
            k.upper(): v for k, v in fit.criteria.items()
        }
        figures = {name: f"{value:.3f}" for name, value in values.items()}
    right = [
        ("No. Observations", str(info.nobs)),
        *figures.items(),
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


def parameters(
    wald: Wald, names: Sequence[str], alpha: float, parts: Sequence[Part] = ()
) -> Table:
    """Return the estimates of all or some parts, with their tests and intervals."""
    fit, layout = wald.fit, wald.fit.spec.layout
    ends, tests = wald.conf_int(alpha), np.transpose([wald.tvalues, wald.pvalues])
    tests[np.isnan([p.null for p in layout.parameters])] = np.nan
    rows = []
    for part in parts or layout.parts:
        place = layout.places[part]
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
    heads = ["", "coef", "std err", letter, f"P>|{letter}|"]
    heads += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "tau"]
    # Columns that apply to no parameter are left out.
    used = [j for j in range(len(heads)) if j < 3 or any(row[j] for row in rows)]
    return Table([[row[j] for j in used] for row in rows], [heads[j] for j in used])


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
        counts = named(
            f"{n:,} in {name}"
            for n, name in zip(info.missing, spec.data.names, strict=True)
            if n or len(info.missing) <= 2
        )
        dropped = "Incomplete rows count as unobserved. " * (
            spec.options.missing == "drop"
        )
        rule = (
            "Each series is estimated from its own first value on, summing over its "
            "gaps. Each pair adds the periods in which both are known, as are both "
            "last states."
            if spec.likelihood.staged
            else "The likelihood sums over them."
        )
        notes.append(
            f"Missing values in the {info.rows:,} rows: {counts}. {dropped}{rule}"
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
    flat = {name for fit in fits for name in fit.names(fit.flat)} & deltas
    if flat:
        notes.append(
            f"flat: the likelihood is the same for any {', '.join(sorted(flat))}, so "
            "the data say nothing about that dependence."
        )
    return notes


def notes(wald: Wald, alpha: float) -> list[str]:
    """Return the notes under the tables."""
    fit, layout = wald.fit, wald.fit.spec.layout
    found = list(fit.spec.options.notes())
    if fit.from_other_data:
        found.append(
            "The parameters and their standard errors were estimated on other data."
        )
    if layout.copulas:
        found.append(
            "tau is Kendall's tau of the copula. A delta's z, where shown, tests "
            "independence."
        )
    found += [
        *fit.misfits,
        *outdated_notes([fit]),
        *data_notes(fit.spec),
        *local_notes(fit),
        *shrinkage_notes([fit]),
        *held_notes(fit),
        *(estimate_notes(fit) if fit.spec.likelihood.staged else ()),
        *caveats(fit).values(),
        *few_moves_notes(fit),
        *delta_notes([fit]),
    ]
    if fit.kinked:
        found.append(
            "Perfect dependence also holds some probabilities of the two series "
            "equal, which counts as a bound."
        )
    low, high = np.array([(p.lower, p.upper) for p in layout.parameters]).T
    ends = wald.conf_int(alpha)
    if not fit.at_bound.any() and ((ends[:, 0] < low) | (ends[:, 1] > high)).any():
        found.append(
            "An interval passes the end of its parameter's range. "
            + interval_advice(fit)
        )
    if (count := fit.settings.get("clusters", np.inf)) < FEW_CLUSTERS:
        found.append(
            f"With only {count} clusters, these standard errors tend to be too small."
        )
    return found


def report(
    wald: Wald, yname: str, xname: Sequence[str] | None, title: str, alpha: float
) -> Report:
    """Return the summary of a fit; see `DiscreteResults.summary`."""
    names = wald.fit.spec.layout.names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname needs {len(names)} names, one for each parameter.")
    tables = [
        header(wald.fit, yname),
        parameters(wald, xname or names, check_alpha(alpha)),
    ]
    return Report(title, tables, notes(wald, alpha))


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
