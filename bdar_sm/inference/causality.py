"""The Granger test of one series' past in the other's margin."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from bdar_sm.core.arguments import check_choice
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.wald import Wald


def granger_test(fit: Fit, caused: Any) -> HypothesisTest:
    """Test the coefficient of the other series' last state, by Wald's test."""
    names, margins = fit.spec.data.names, fit.spec.likelihood.margins
    if not any(margin.lagged_series for margin in margins):
        raise ValueError(
            "A Granger test needs the other series' past. Fit with feedback=True."
        )
    caused = check_choice(caused, "series", names)
    (causing,) = (name for name in names if name != caused)
    i = fit.spec.layout.names.index(f"beta[{caused}:{causing}.L1]")
    wald = Wald(fit)
    wald.require_testable(np.eye(len(fit.params))[[i]])
    statistic = float(wald.tvalues[i] ** 2)
    null = f"{causing} does not Granger-cause {caused}"
    pvalue = float(stats.chi2.sf(statistic, 1))
    return HypothesisTest("Granger causality test", null, statistic, 1, pvalue)
