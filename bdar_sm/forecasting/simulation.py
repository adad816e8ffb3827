"""The results' ``simulate``: new samples from a fit.

There are three kinds: a sample like the data, with their first states, covariates and
gaps; one new unit that starts in the stationary distribution; and a continuation of
the data.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.limits import check_memory
from bdar_sm.data import design, per_row
from bdar_sm.data.states.scale import decode
from bdar_sm.data.time.time_labels import is_dated
from bdar_sm.data.types import RandomSource, TableLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting.from_fit import Horizon
from bdar_sm.kernels.rows import Rows


def check_sample_size(nobs: int | None) -> int:
    """Check the length of a sample that is to be simulated."""
    nobs = check_int(nobs, "nobs")
    check_memory(64.0 * nobs, f"A simulation of {nobs:,} periods", "Ask for fewer.")
    return nobs


def simulate(
    fit: Fit,
    nobs: int | None,
    rng: RandomSource,
    exog: TableLike | None,
    repetitions: int | None,
    anchor: str | None,
) -> pd.DataFrame:
    """Return the table of the results' ``simulate``."""
    if anchor not in (None, "start", "end"):
        raise ValueError(
            f"anchor must be 'start' or 'end', not {anchor!r}. To go on from another "
            "period, use apply() on the rows up to there, and then anchor='end'."
        )
    count = 1 if repetitions is None else check_int(repetitions, "repetitions")
    generator = np.random.default_rng(rng)
    if anchor == "end":
        if nobs is None:
            raise ValueError("With anchor='end', give the number of periods as nobs.")
        horizon = Horizon.read(fit.spec.sample, nobs, exog)
        check_sample_size(count * len(horizon.periods))
        paths = fit.kernel.simulate_ahead(
            fit.filtered_state, horizon.future, count, generator
        )
        wanted, scales = horizon.wanted, fit.spec.sample.scales
        index = horizon.periods[wanted]
        samples = [
            decode(scales, path.reshape(-1, len(scales))[wanted], index)
            for path in paths
        ]
    else:
        # The first sample shows how much memory all of them need.
        samples = [_sample(fit, nobs, generator, exog)]
        check_sample_size(count * len(samples[0]))
        samples += [_sample(fit, nobs, generator, exog) for _ in range(count - 1)]
    if repetitions is None:
        return samples[0]
    table = pd.concat(
        samples, axis=1, keys=range(count), names=["repetition", "series"]
    )
    by_series = np.arange(table.shape[1]).reshape(count, -1).T.ravel()
    return table.swaplevel(axis=1).iloc[:, by_series]


def _sample(
    fit: Fit, nobs: int | None, generator: np.random.Generator, exog: TableLike | None
) -> pd.DataFrame:
    """Draw one sample: like the data, or with `nobs` or `exog` a new unit."""
    sample = fit.spec.sample
    if nobs is None and exog is None:
        return sample.frame(
            fit.sampler().draw(1, generator)[0, fit.spec.continued.place]
        )
    table = None if exog is None else design.new_table(sample.designs, exog, 0)
    length = check_sample_size(
        len(table) if nobs is None and table is not None else nobs
    )
    index, covariates = pd.RangeIndex(length), sample.covariates
    # Without `exog`, a unit as long as the sample takes the sample's covariates.
    if table is not None or not covariates.varying or length != len(sample.codes):
        if table is None:  # this refuses a model that needs covariates
            design.new_table(sample.designs, None, length)
        else:
            table = table.sort_index() if is_dated(table.index) else table
            index = per_row.aligned(table, index, "exog", labelled=False).index
        covariates = design.new_covariates(sample.designs, table, len(index))
        design.check_all_finite(sample.designs, covariates, index)
    fit.kernel.require_long_run(covariates.at(slice(1)))
    rows = Rows.single(len(index), covariates)
    (codes,) = fit.kernel.stationary_paths(rows, 1, generator)
    return decode(sample.scales, codes, index)
