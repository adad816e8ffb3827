"""New samples from a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.limits import check_memory
from bdar_sm.data import design, keys
from bdar_sm.data.scale import decode
from bdar_sm.data.time_labels import is_dated
from bdar_sm.fitting.fit import Fit
from bdar_sm.kernels.rows import Covariates, Rows


def check_sample_size(nobs: Any) -> int:
    """Check the length of a sample that is to be simulated."""
    nobs = check_int(nobs, "nobs")
    check_memory(64.0 * nobs, f"A simulation of {nobs:,} periods", "Ask for fewer.")
    return nobs


def simulate(fit: Fit, nobs: int | None, rng: Any, exog: Any) -> pd.DataFrame:
    """Draw one new sample."""
    sample, generator = fit.spec.sample, np.random.default_rng(rng)
    if nobs is None and exog is None:
        return sample.frame(
            fit.sampler().draw(1, generator)[0, fit.spec.continued.place]
        )
    table = None if exog is None else design.new_table(sample.designs, exog, 0)
    index = pd.RangeIndex(
        check_sample_size(len(table) if nobs is None and table is not None else nobs)
    )
    covariates: Covariates = sample.covariates
    if table is not None or not covariates.varying or len(index) != len(sample.codes):
        if table is None:
            design.new_table(sample.designs, None, len(index))
        else:
            table = table.sort_index() if is_dated(table.index) else table
            index = keys.aligned(table, index, "exog", labelled=False).index
        covariates = design.new_covariates(sample.designs, table, len(index))
        design.check_all_finite(sample.designs, covariates, index)
    fit.kernel.require_long_run(covariates.at(slice(1)))
    codes = fit.kernel.stationary_paths(
        Rows.single(len(index), covariates), 1, generator
    )[0]
    return decode(sample.scales, codes, index)
