"""The tables and notes in the summary of a comparison, from its fits by heading."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from bdar_sm.core.notes import about, advised, joined
from bdar_sm.fitting import caveats
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.beside_bound import profiled
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.wald import Wald
from bdar_sm.models.parameter_key import key_note
from bdar_sm.models.summary import data_notes, delta_notes, digits, error_text
from bdar_sm.tables.cells import Placeholder, number
from bdar_sm.tables.table import Table

_ABSENT = Placeholder("-")


def row_names(fits: Sequence[Fit]) -> tuple[list[str], list[list[str]]]:
    """Return the rows of all parameters, and the row of each parameter of each fit.

    The rows' order agrees with every fit's own.
    """
    every = {name for fit in fits for name in fit.spec.layout.names}
    owns = [[_row(name, every) for name in fit.spec.layout.names] for fit in fits]
    merged: list[str] = []
    for names in sorted(owns, key=len, reverse=True):
        places = {name: i for i, name in enumerate(merged)}
        before: dict[int, list[str]] = defaultdict(list)
        place = len(merged)
        for name in reversed(names):
            if name in places:
                place = min(place, places[name])
            else:
                before[place].insert(0, name)
        rows = ([*before[i], *merged[i : i + 1]] for i in range(len(merged) + 1))
        merged = [name for row in rows for name in row]
    return merged, owns


def _row(name: str, every: Collection[str]) -> str:
    """Set the phi of a model with one lag beside the first lag's of one with more."""
    lagged = f"{name[:-1]}.L1]" if name.endswith("]") else f"{name}.L1"
    return lagged if name.startswith("phi") and lagged in every else name


def estimates(fits: Mapping[str, Fit], best: Mapping[str, str]) -> Table:
    """Lay out the estimates, each over its standard error, and then the criteria.

    `best` has the heading of the fit with the lowest of each criterion, if any.
    """
    names, owns = row_names(list(fits.values()))
    columns = list(map(_cells, fits.values(), owns))
    rows: list[Sequence[str]] = []
    for name in names:
        values, errors = zip(
            *(z.get(name, (_ABSENT, "")) for z in columns), strict=True
        )
        rows += [[name, *values], [Placeholder("", "{} std err"), *errors]]
    rule = len(rows)
    footers = [_footer(fit, name, best) for name, fit in fits.items()]
    for key in ("Observations", "Log-likelihood", "Parameters", "BIC", "AIC"):
        if any(key in footer for footer in footers):
            rows.append([key, *(footer.get(key, _ABSENT) for footer in footers)])
    return Table(rows, ["", *fits], rules=[rule])


def _cells(fit: Fit, names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Write each estimate of a fit, and its standard error."""
    wald = Wald(fit, fit.settings["use_t"])
    pvalues, ends = wald.shown_pvalues, wald.conf_int(0.05)
    cells: dict[str, tuple[str, str]] = {}
    for i, name in enumerate(names):
        decimals = digits(fit, i)
        estimate = number(fit.estimates[i], decimals, pvalue=pvalues[i])
        error = error_text(fit, i, decimals, parentheses=True)
        if fit.beside_bound[i] and not np.isnan(ends[i]).any():
            error = "[{}, {}]".format(*(number(end, decimals) for end in ends[i]))
        cells[name] = estimate, error
    return cells


def _footer(fit: Fit, heading: str, best: Mapping[str, str]) -> dict[str, str]:
    cells = {"Observations": str(fit.spec.nobs), "Parameters": str(fit.df_model)}
    if not fit.spec.likelihood.staged:
        cells["Log-likelihood"] = number(fit.llf, 2, "fixed")
        for name, value in fit.criteria.items():
            role = "best" if best.get(name) == heading else "fixed"
            cells[name.upper()] = number(value, 2, role)
    return cells


def tests(
    fits: Mapping[str, Fit], found: Mapping[tuple[str, str], HypothesisTest]
) -> tuple[Table, list[str]]:
    """Lay out the likelihood ratio tests, and return their notes too."""
    rows, notes = [], []
    for pair, test in found.items():
        statistic = number(test.statistic, 2, pvalue=test.pvalue)
        pvalue = number(test.pvalue, 4, "pvalue")
        rows.append([*pair, statistic, str(test.df), pvalue, "yes" * test.on_boundary])
        if test.n_failed:
            notes.append(f"{' against '.join(pair)}: {test.notes[-1]}")
    tested = [fits[heading] for pair in found for heading in pair]
    if (simulated := next(iter(found.values())).simulated) is not None:
        law = f"bootstrap, {len(simulated):,} samples"
    else:
        law = "chi-squared"
        if any(row[-1] for row in rows) or any(fit.at_bound.any() for fit in tested):
            fact = (
                "Where the null is on the boundary or an estimate is at a bound, the "
                "chi-squared p-value is only an approximation."
            )
            notes.append(advised(fact, caveats.bootstrap_advice(tested)))
    if any(fit.shrinkage for fit in tested):
        notes.append("With shrinkage, a test compares the penalised likelihoods.")
    if any(fit.spec.likelihood.staged for fit in tested):
        notes.append(
            "A test of many series compares the sums of all pairs' likelihoods."
        )
    notes += caveats.robustness_notes(tested, "Each test")
    header = ["Restricted", "Full", "statistic", "df", "p-value", "on boundary"]
    return Table(rows, header, f"Likelihood ratio tests ({law})", 2), notes


def by_model(fits: Mapping[str, Fit], say: Callable[[Fit], Iterable[str]]) -> list[str]:
    """Gather the fits' notes, and name those that a note is about unless all are."""
    holders = defaultdict(list)
    for heading, fit in fits.items():
        for note in say(fit):
            holders[note].append(heading)
    return [
        note if len(headings) == len(fits) else about(" and ".join(headings), note)
        for note, headings in holders.items()
    ]


def error_notes(fits: Mapping[str, Fit], criteria: str) -> list[str]:
    """Say what the parentheses hold, with a note on the `criteria`."""
    notes: list[str] = [joined("Standard errors are in parentheses.", criteria)]
    notes += by_model(fits, _covariance_notes)
    if any(fit.at_bound.any() for fit in fits.values()):
        notes.append(
            "An estimate at a bound has no standard error, and the other errors take "
            "it as given."
        )
    if any(profiled(fit).any() for fit in fits.values()):
        notes.append(
            "Where that would make a standard error far too small, brackets hold the "
            "95% profile likelihood interval. Any test is then a likelihood ratio test."
        )
    if any((fit.beside_bound & ~profiled(fit)).any() for fit in fits.values()):
        notes.append(
            "see note: this standard error would be far too small, because it takes "
            "another estimate's bound as given."
        )
    short = [fit for fit in fits.values() if caveats.few_moves_notes(fit)]
    if short:
        largest = max(short, key=lambda fit: fit.df_model)
        notes += by_model(fits, lambda z: caveats.few_moves_notes(z) * (z is largest))
        others = [name for name, z in fits.items() if z in short and z is not largest]
        notes += [f"The moves are also few for {' and '.join(others)}."] * bool(others)
    return notes


def _covariance_notes(fit: Fit) -> list[str]:
    settings = fit.settings
    kind = {
        "HC0": "robust (HC0)",
        "HAC": f"robust (HAC, {settings['cov_kwds'].get('maxlags')} lags)",
        "cluster": f"clustered, in {settings.get('clusters', 0):,} clusters",
    }.get(settings["cov_type"])
    return [f"The standard errors are {kind}."] * bool(
        kind
    ) + caveats.few_clusters_notes(fit)


def model_notes(fits: Mapping[str, Fit]) -> list[str]:
    """Say what the models' parameters mean, and which data the fits lack."""
    every = list(fits.values())
    shared = (
        note
        for fit in every
        for say in (caveats.one_sided_notes, caveats.held_reasons, caveats.local_notes)
        for note in say(fit)
    )
    return [
        key_note(every),
        *dict.fromkeys(shared),
        *by_model(fits, lambda fit: caveats.shrinkage_notes([fit])),
        *delta_notes(every),
        *by_model(fits, lambda fit: data_notes(fit.spec)),
    ]
