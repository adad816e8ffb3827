"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.messages import named
from bdar_sm.core.notes import advised
from bdar_sm.data.time.periods import label
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.distributions.parts import Part
from bdar_sm.fitting.caveats import (
    caveats,
    few_clusters_notes,
    few_moves_notes,
    held_notes,
    interval_advice,
    local_notes,
    other_data_notes,
    shrinkage_notes,
    unseen_notes,
)
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.many_caveats import estimate_notes
from bdar_sm.fitting.outdated import outdated_notes
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.beside_bound import profiled
from bdar_sm.inference.wald import Wald
from bdar_sm.models.parameter_key import key_note
from bdar_sm.tables.cells import Placeholder, number
from bdar_sm.tables.frames import Summary2
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table

# Without this, a reader would take an estimate with no stars to be insignificant.
WALD_STARS = (
    "Among the estimates, only slopes and dependence that can have either sign get "
    "stars, from tests against 0. Those with a standard error are Wald tests."
)
_TAU = (
    "tau is Kendall's tau of the copula. A delta's z, where shown, tests independence."
)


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
    if fit.spec.has_likelihood:
        values = {"Log-Likelihood": fit.llf} | {
            k.upper(): v for k, v in fit.criteria.items()
        }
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
    elif fit.undefined[i]:
        reason = "flat" if fit.flat[i] else "at bound" if fit.at_bound[i] else "none"
    else:
        return number(fit.bse[i], digits, "error" * parentheses)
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
            estimate, _, z, pvalue, *ends = values[i]
            rows.append(
                [
                    names[i],
                    number(estimate, pvalue=pvalue),
                    error_text(fit, i, 4),
                    number(z, 3),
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
            else "The likelihood sums over "
            + ("those in the rows that it uses." if info.unused_rows else "them.")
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
            "The model must start from rows with no missing value, so earlier rows are "
            "left out: "
            f"{info.unused_rows:,}{units}."
        )
    unused = {
        factor: levels
        for design in spec.data.designs
        if design.formula
        for factor, levels in design.formula.unused_levels.items()
    }
    notes += [
        f"{factor} is coded without {named(map(label, levels))}, which the fit met in "
        "no row after those that it conditions on."
        for factor, levels in unused.items()
    ]
    return notes


def delta_notes(fits: Sequence[Fit]) -> list[str]:
    """Explain the deltas that are infinite, and those that the data say nothing of."""
    notes: list[str] = []
    limits = {n for f in fits for n in f.names((np.abs(f.params) == LIMIT) & ~f.flat)}
    deltas = {f.spec.layout.names[i] for f in fits for i in f.spec.layout.deltas}
    stand_in = f"In params, {LIMIT:.0e} stands for infinity."
    if limits - deltas:
        fact = "An infinite reach means that every move is as far as it can be."
        notes.append(advised(fact, stand_in))
    if limits & deltas:
        fact = (
            "An infinite delta means that perfect dependence, of its sign, fits at "
            "least as well as any other value."
        )
        notes.append(advised(fact, stand_in))
    flat = {name for fit in fits for name in fit.names(fit.flat)} & deltas
    if flat:
        notes.append(
            f"flat: the likelihood is the same for any {', '.join(sorted(flat))}, so "
            "the data say nothing about that dependence."
        )
    return notes


def profile_notes(wald: Wald, alpha: float) -> list[str]:
    """Name the method of the intervals and tests beside a bound."""
    if not profiled(wald.fit).any():
        return []
    if missing := wald.missing_profiles(alpha):
        return missing
    note = (
        "profile: the interval is from the profile likelihood, which holds beside a "
        "bound, and any test is the likelihood ratio test."
    )
    if wald.fit.settings["cov_type"] != "nonrobust":
        note += " Both are widened as much as the sandwich widens the standard error."
    return [note]


def notes(wald: Wald, alpha: float) -> list[str]:
    """Return the notes under the tables."""
    fit, layout = wald.fit, wald.fit.spec.layout
    found = [*fit.spec.options.notes(), *other_data_notes(fit), key_note([fit], True)]
    if layout.copulas:
        found.append(_TAU)
    found += [
        *fit.misfits,
        *outdated_notes([fit]),
        *data_notes(fit.spec),
        *unseen_notes(fit),
        *local_notes(fit),
        *shrinkage_notes([fit]),
        *held_notes(fit),
        *(estimate_notes(fit) if fit.spec.likelihood.staged else ()),
        *caveats(fit).values(),
        *profile_notes(wald, alpha),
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
        fact = "An interval passes the end of its parameter's range."
        found.append(advised(fact, interval_advice(fit)))
    return found + few_clusters_notes(fit)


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
    return Report(title, tables, notes(wald, alpha), WALD_STARS)


def with_frames(
    wald: Wald, shown: Report, xname: Sequence[str] | None, alpha: float, form: str
) -> Summary2:
    """Return a fit's summary with data frames as its tables, headed as statsmodels'."""
    summary, table = Summary2(), frame(wald, alpha)
    summary.add_title(shown.title)
    facts = pd.DataFrame(shown.tables[0].data, dtype=object)
    summary.add_df(facts, index=False, header=False, align="l")
    usual = ~wald.fit.beside_bound
    table.iloc[usual, 2:4] = np.transpose([wald.tvalues, wald.pvalues])[usual]
    table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    summary.add_df(table if xname is None else table.set_axis(xname), float_format=form)
    summary.extra_txt += [note for note in shown.notes if note != _TAU]
    return summary
