"""Granger's (1969) test of causality, in a pair with feedback.

One series' last state enters the other's margin through one coefficient. So the null of
no causality is that this coefficient is 0.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from scipy import stats

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.notes import advised
from bdar_sm.data.types import SeriesKey
from bdar_sm.fitting.estimate import estimate
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import few_moves_notes
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.likelihood_ratio import bootstrap_test, chi2_test, unused_notes
from bdar_sm.inference.wald import Wald

_METHODS = {"lr": "likelihood ratio", "wald": "Wald", "bootstrap": "likelihood ratio"}
_UNSOUND = "A bound, or a coefficient with no standard error, makes Wald's test unsound"


def granger_test(
    fit: Fit,
    caused: SeriesKey,
    causing: SeriesKey | list[SeriesKey],
    method: str | None,
    **bootstrap: Any,
) -> HypothesisTest:
    """Test the coefficient of one series' last state; see `test_causality`."""
    names = fit.spec.data.names
    if not fit.spec.likelihood.feedback:
        raise ValueError(
            "A Granger test needs the other series' past. Fit with feedback=True."
        )
    caused = check_choice(caused, "series", names)
    others = [name for name in names if name != caused]
    if isinstance(causing, list) and len(causing) == 1:  # as statsmodels' VAR takes it
        causing = causing[0]
    causing = others[0] if causing is None else check_choice(causing, "causing", others)
    i = fit.spec.layout.names.index(name := f"beta[{caused}:{causing}.L1]")
    if not fit.free[i]:
        raise ValueError(f"{name} is fixed in this fit. Test it in one that frees it.")

    unsound, notes = _wald_is_unsound(fit, names.index(caused), i), []
    if method is None:
        can_refit = fit.converged and not (fit.spec.removed or fit.from_other_data)
        method = "wald"
        if unsound and can_refit:
            method = "lr"
            notes.append(f"{_UNSOUND}, so this is the likelihood ratio test.")
    if check_choice(method, "method", _METHODS) == "wald":
        test = _wald_test(fit, i)
        if unsound:
            notes.append(advised(f"{_UNSOUND}.", "Prefer method='lr' or 'bootstrap'."))
    elif method == "lr":
        test = chi2_test(_without(fit, i), fit)
    else:
        test = bootstrap_test(_without(fit, i), fit, **bootstrap)
    if method != "bootstrap":
        notes += unused_notes(bootstrap["repetitions"], bootstrap["rng"])
    return replace(
        test,
        title=f"Granger causality test ({_METHODS[method]})",
        null=f"{causing} does not Granger-cause {caused}",
        method=method,
        notes=[*notes, *test.notes],
    )


def _wald_is_unsound(fit: Fit, series: int, i: int) -> bool:
    """Say whether coefficient i, or an estimate that bears on it, lacks an error.

    Those that bear on it are the caused series' own, and the dependence parameters.
    """
    if fit.covariance.robust:
        # The likelihood ratio would give up the robustness that the user asked for.
        return bool(fit.undefined[i])
    related = fit.spec.likelihood.series_parameters[series].copy()
    related[list(fit.spec.layout.deltas)] = True
    return bool((fit.undefined & related).any())


def _wald_test(fit: Fit, i: int) -> HypothesisTest:
    if fit.undefined[i]:
        raise ValueError(
            f"{fit.spec.layout.names[i]} has no standard error, so it has no Wald "
            "test. Use method='lr' or 'bootstrap', on a fit that has its data."
        )
    statistic = float(Wald(fit).tvalues[i] ** 2)
    pvalue = float(stats.chi2.sf(statistic, 1))
    return HypothesisTest("", "", statistic, 1, pvalue, notes=few_moves_notes(fit))


def _without(fit: Fit, i: int) -> Fit:
    """Fit the same model with coefficient i held at 0."""
    fit.require_maximum("A likelihood ratio test")
    fixed, start = fit.fixed.copy(), fit.params.copy()
    fixed[i] = start[i] = 0
    return estimate(fit.spec, fixed, start)
