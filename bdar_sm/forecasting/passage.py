"""The chance that an event happens within some periods."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.data.events import read_event
from bdar_sm.fitting.caveats import LEFT_OUT, replicate_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.refits import refits, scheme
from bdar_sm.forecasting.from_fit import periods_ahead
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates


def chances(
    kernel: Kernel, filtered: FilteredState, future: Covariates, event: Event
) -> Array:
    """Return the chance of the event so far, by origin and then by step."""
    grids = kernel.grids(future.exog, filtered.states)
    return kernel.passage(filtered, future, grids, event).ravel()


def first_passage(
    fit: Fit,
    event: Any,
    steps: int,
    how: str,
    exog: Any,
    alpha: float | None,
    repetitions: int,
    **options: Any,
) -> pd.DataFrame:
    """Return the table of `results.first_passage`; `options` go to the refits."""
    spec, repetitions = fit.spec, check_int(repetitions, "repetitions")
    event = read_event(event, how, spec.sample.scales)
    index, future = periods_ahead(fit, check_int(steps, "steps"), exog)
    table = pd.DataFrame(
        {"probability": chances(fit.kernel, fit.filtered_state, future, event)}, index
    )
    if alpha is None:
        return table
    alpha = check_alpha(alpha)
    check_memory(
        16.0 * repetitions * len(index), "The bootstrap", "Ask for fewer repetitions."
    )
    fits = refits(fit, scheme(fit, None), repetitions, **options)
    failed, _ = replicate_notes([fits], LEFT_OUT)
    # Unless the last state is certain, each draw of the parameters sees it differently.
    certain = fit.filtered_state.certain
    draws = np.sort(
        [
            chances(
                spec.likelihood.kernel(x),
                fit.filtered_state if certain else spec.filter(x),
                future,
                event,
            )
            for x in fits.x[~failed]
        ],
        axis=0,
    )
    skipped = int(alpha / 2 * (len(draws) - 1) + 1e-9)
    if (draws[-1] == 0).any():
        _warn_of_unseen(fit, event)
    return table.assign(lower=draws[skipped], upper=draws[-1 - skipped])


def _warn_of_unseen(fit: Fit, event: Event) -> None:
    """Say if an interval is 0 to 0 only because the event's states never occurred."""
    for i, codes in event.codes.items():
        margin, scale = fit.spec.likelihood.margins[i], fit.spec.sample.scales[i]
        if (
            len(codes)
            and not margin.parametric
            and not np.isin(codes, margin.codes).any()
        ):
            warn(
                f"{scale.name!r} was never in {listing(scale.index(codes).tolist())}, "
                "so the fit and all its bootstrap samples rule that out, and the "
                "interval is far too sure. Use shrinkage= to give them a chance.",
                SpecificationWarning,
            )
