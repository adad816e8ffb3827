"""The tables of a fit's summary. `inference.notes` lists the notes under them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.notes import advised
from bdar_sm.distributions.parts import Part
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.descriptions import TAU
from bdar_sm.inference.beside_bound import profiled
from bdar_sm.inference.notes import summary_notes
from bdar_sm.inference.wald import Wald
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.tables.content import Placeholder, number
from bdar_sm.tables.report import Report, Summary2
from bdar_sm.tables.table import Table

# Without this, a reader would take an estimate with no stars to be insignificant.
WALD_STARS = (
    "Among the estimates, only slopes and dependence that can have either sign get "
    "stars, from tests against 0. Those with a standard error are Wald tests."
)
# A short report has a table of slopes for at most this many covariates, to fit a page.
_MOST_SLOPES = 4
_ERROR = "std err"


def header(fit: Fit, yname: str) -> Table:
    """Return the table that names the model and the sample, with the criteria."""
    info = fit.spec.info
    left = [("Dep. Variable", yname), *fit.spec.describe()]
    if info.span:
        left.append(("Sample", info.span))
    if info.frequency:
        left.append(("Frequency", info.frequency))
    if info.units:
        left.append(("Units", f"{info.units:,}"))
    left.append(("Covariance Type", fit.covariance.label))
    converged = "yes" if fit.converged else "no"
    figures = {"No. Series": str(len(fit.spec.data.names))}
    if fit.spec.has_likelihood:
        criteria = {name.upper(): value for name, value in fit.criteria.items()}
        values = {"Log-Likelihood": fit.llf, **criteria}
        figures = {name: number(value, 3, "fixed") for name, value in values.items()}
    right = [
        ("No. Observations", str(info.nobs)),
        *figures.items(),
        ("Converged", "not refitted" if fit.from_other_data else converged),
    ]
    return Table.facts(left, right)


def digits(fit: Fit, i: int) -> int:
    """Return the decimals for a parameter: 3, unless those would hide its error."""
    return 4 if 0 < fit.cov[i, i] < 0.005**2 else 3


def error_text(fit: Fit, i: int, digits: int, parentheses: bool = False) -> str:
    """Write a parameter's standard error, or the reason why it has none."""
    if not fit.free[i]:
        reason = "held" if fit.held[i] else "fixed"
    elif fit.beside_bound[i]:
        reason = "profile" if profiled(fit)[i] else "see note"
    elif fit.flat[i]:
        reason = "flat"
    elif fit.undefined[i]:
        reason = "at bound" if fit.at_bound[i] else "none"
    else:
        return number(fit.bse[i], digits, "error" if parentheses else "")
    return Placeholder(f"({reason})", reason) if parentheses else reason


def frame(wald: Wald, alpha: float) -> pd.DataFrame:
    """Return the estimates with their standard errors, tests and intervals."""
    fit, pvalues, letter = wald.fit, wald.shown_pvalues, "t" if wald.use_t else "z"
    lower, upper = wald.conf_int(alpha).T
    columns = {
        "coef": fit.estimates,
        "std err": fit.bse,
        letter: wald.shown_tvalues,
        f"P>|{letter}|": pvalues,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    return pd.DataFrame(columns, fit.spec.layout.names)


def parameters(
    wald: Wald, names: Sequence[str], alpha: float, parts: Sequence[Part] = ()
) -> Table:
    """Return the estimates of all or some parts, with their tests and intervals."""
    fit, layout = wald.fit, wald.fit.spec.layout
    table = frame(wald, alpha)
    values = table.to_numpy()
    rows = []
    for part in parts or layout.parts:
        place = layout.places[part]
        for i in range(place.start, place.stop):
            copula = None if np.isnan(fit.estimates[i]) else part.copula
            estimate, _, statistic, pvalue, *ends = values[i]
            rows.append(
                [
                    names[i],
                    number(estimate, pvalue=pvalue),
                    error_text(fit, i, 4),
                    number(statistic, 3),
                    number(pvalue, 3, "pvalue"),
                    *(number(end, digits(fit, i)) for end in ends),
                    number(copula.kendall_tau(fit.params[i]), 3) if copula else "",
                ]
            )
        if part.implied:
            rows.append([f"{part.implied} (implied)", *_implied(wald, place, alpha)])
    heads = ["", *table, "tau"]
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
    half_width = wald.critical_value(alpha) * error
    ends = [number(end, 3) for end in (rest - half_width, rest + half_width)]
    return [number(rest), number(error), "", "", *ends, ""]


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
    return Report(title, tables, summary_notes(wald, alpha), WALD_STARS)


def with_frames(
    wald: Wald, shown: Report, xname: Sequence[str] | None, alpha: float, form: str
) -> Summary2:
    """Return a fit's summary with data frames as its tables, headed as statsmodels'."""
    summary, table = Summary2(), frame(wald, alpha)
    summary.add_title(shown.title)
    facts = pd.DataFrame(shown.tables[0].data, dtype=object)
    summary.add_df(facts, index=False, header=False, align="l")
    # As in statsmodels, every estimate gets a test, unless it is beside a bound.
    usual = ~wald.fit.beside_bound
    table.iloc[usual, 2:4] = np.transpose([wald.tvalues, wald.pvalues])[usual]
    table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    summary.add_df(table if xname is None else table.set_axis(xname), float_format=form)
    summary.extra_txt += [note for note in shown.notes if note != TAU]
    return summary


def short_report(wald: Wald, yname: str, title: str, alpha: float) -> Report:
    """Return the summary of a fit that has too many parameters to list.

    It is for many series, and has a row for each.
    """
    fit, layout = wald.fit, wald.fit.spec.layout
    likelihood = cast(ManyLikelihood, fit.spec.likelihood)
    names = list(map(str, fit.spec.data.names))
    columns: dict[str, Sequence[str]] = {
        "moves": [f"{count:,}" for count in fit.spec.info.moves or []]
    }
    for key in ("phi", "reach"):
        columns |= _columns(wald, key, [f"{key}[{name}]" for name in names], 3)
    tables, meaning = [], ""
    for matrix, valid in zip(
        likelihood.matrices, cast(ManyKernel, fit.kernel).matrices, strict=True
    ):
        if matrix.separable:
            means = (valid.sum(axis=1) - 1) / (len(likelihood.moving) - 1)
            means[likelihood.constant] = np.nan
            columns[matrix.subject] = [number(mean, 2) for mean in means]
            meaning = "mean correlations with the other series"
        elif matrix.size > 1:
            loadings = [f"loading_{matrix.subject}[{name}]" for name in names]
            columns |= _columns(wald, matrix.subject, loadings, 2)
            meaning = "loadings"
    tables.append(_series_table(names, columns))
    covariates = [
        (symbol, name)
        for symbol, design in zip(("beta", "gamma"), fit.spec.data.designs, strict=True)
        for name in design.names
    ]
    if 0 < len(covariates) <= _MOST_SLOPES:
        slopes: dict[str, Sequence[str]] = {}
        for symbol, name in covariates:
            wanted = [f"{symbol}[{series}:{name}]" for series in names]
            slopes |= _columns(wald, f"{symbol}[{name}]", wanted, 3)
        tables.append(_series_table(names, slopes))
    if shared := [matrix for matrix in likelihood.matrices if matrix.size == 1]:
        tables.append(parameters(wald, layout.names, alpha, shared))
    fact = "Standard errors are in parentheses."
    if meaning:
        fact += f" The columns innovation and mechanism hold {meaning}."
    note = advised(
        fact, f"summary(full=True) lists all {len(layout.names):,} parameters."
    )
    notes = summary_notes(wald, alpha)
    tables.insert(0, header(fit, yname))
    return Report(title, tables, [note, *notes], WALD_STARS)


def _columns(
    wald: Wald, heading: str, wanted: Sequence[str], digits: int
) -> dict[str, Sequence[str]]:
    """Write some parameters and their errors; those that the model lacks are blank."""
    fit, pvalues = wald.fit, wald.shown_pvalues
    places = {name: i for i, name in enumerate(fit.spec.layout.names)}
    estimates, errors = [], []
    for name in wanted:
        estimate = error = ""
        if (i := places.get(name)) is not None:
            error = error_text(fit, i, digits, parentheses=True)
            if not (fit.held[i] and not fit.params[i]):
                estimate = number(fit.estimates[i], digits, pvalue=pvalues[i])
        estimates.append(estimate)
        errors.append(error)
    return {heading: estimates, f"{heading} {_ERROR}": errors}


def _series_table(names: Sequence[str], columns: Mapping[str, Sequence[str]]) -> Table:
    """Return a table with a row for each series, without its empty columns."""
    used = {
        key: cells
        for key, cells in columns.items()
        if any(cells) or any(columns.get(f"{key} {_ERROR}", ()))
    }
    header = [Placeholder("", key) if key.endswith(_ERROR) else key for key in used]
    return Table(list(zip(names, *used.values(), strict=True)), ["", *header])
