"""A fit's first passages: the probability that an event happens within some periods.

`kernels.passage` has the recursion. This module adds the bootstrap percentile interval
(Efron and Tibshirani, 1993): the probability is computed again at the estimates of each
bootstrap sample, and the interval runs between two order statistics of those values.
"""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.data.states.events import read_event
from bdar_sm.data.types import EventLike, RandomSource, TableLike, TimeLike
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.refits import LEFT_OUT, refits, replicate_notes, scheme
from bdar_sm.forecasting import events
from bdar_sm.forecasting.from_fit import Horizon, kernels_at
from bdar_sm.kernels.event import Event

# For a simulated event, each bootstrap sample gets this share of the paths. It was not
# tuned: their noise need only be small beside the spread between the samples.
_SHARE_OF_PATHS = 0.1
# The default number of bootstrap samples: a customary size, at which each 2.5% tail has
# five of the 200 ranks.
REPETITIONS = 199
# For each fit, its last bootstrap: the number of samples with the generator's state
# before them, the refits, and the generator's state after them.
_LAST_BOOTSTRAP: WeakKeyDictionary[
    Fit, tuple[tuple[int, bytes], Replicates, Mapping[str, Any]]
] = WeakKeyDictionary()


def first_passage(
    fit: Fit,
    event: EventLike,
    steps: int | TimeLike,
    how: str,
    exog: TableLike | None,
    alpha: float | None,
    repetitions: int,
    paths: int,
    rng: RandomSource,
    **options: Any,
) -> pd.DataFrame:
    """Return the table of the results' ``first_passage``; `options` go to `refits`."""
    spec, repetitions = fit.spec, check_int(repetitions, "repetitions")
    coded = read_event(event, how, spec.sample.scales)
    horizon = Horizon.read(spec.sample, steps, exog)
    index, future = horizon.periods, horizon.future
    simulation = events.Simulation(
        check_int(paths, "paths"), np.random.default_rng(rng)
    )
    chances = events.chance(
        fit.kernel, fit.filtered_state, future, coded, simulation, ever=True
    )
    table = chances.frame(index)
    if alpha is None:
        if repetitions != REPETITIONS:
            warn(
                "repetitions has no effect without an interval. Add alpha=0.05.",
                SpecificationWarning,
            )
        return table[horizon.wanted]
    alpha = check_alpha(alpha)
    check_memory(
        16.0 * repetitions * len(index), "The bootstrap", "Ask for fewer repetitions."
    )
    fits = _refits(fit, repetitions, simulation.rng, options)
    failed, _ = replicate_notes([fits], LEFT_OUT)
    fewer_paths = simulation._replace(paths=math.ceil(_SHARE_OF_PATHS * paths))
    replicates = [
        events.chance(
            kernel, filtered, future, coded, fewer_paths, ever=True
        ).value.ravel()
        for kernel, filtered in kernels_at(fit, fits.x[~failed])
    ]
    lower, upper = _percentile_interval(np.array(replicates), alpha)
    unseen = _unseen_states(fit, coded)
    if unseen and not upper.all():
        warn(
            f"{unseen[0]}, so the fit and all its bootstrap samples rule that out, and "
            "the interval is far too sure. Use shrinkage= to give it a chance.",
            SpecificationWarning,
        )
    if len(unseen) >= (1 if coded.all_series else len(coded.codes)):
        # The event needs a state that never occurred, so the data allow a chance of 0.
        lower = np.zeros_like(lower)
    return table.assign(lower=lower, upper=upper)[horizon.wanted]


def _percentile_interval(replicates: Array, alpha: float) -> tuple[Array, Array]:
    """Return the interval's ends in each period, from (samples, periods) values."""
    # The terms 1e-9 keep rounding from spoiling a product that is a whole number.
    count = len(replicates)
    if (count + 1) * alpha < 2 - 1e-9:
        warn(
            f"{count} bootstrap samples are too few for alpha={alpha:g}, so the "
            f"interval is too narrow. Use at least {math.ceil(2 / alpha) - 1}.",
            SpecificationWarning,
        )
    skipped = int(alpha / 2 * (count - 1) + 1e-9)
    ordered = np.sort(replicates, axis=0)
    return ordered[skipped], ordered[-1 - skipped]


def _refits(
    fit: Fit, repetitions: int, rng: np.random.Generator, options: dict[str, Any]
) -> Replicates:
    """Refit the bootstrap samples, unless the last call on this fit drew the same.

    Users ask about several events in a row, and the refits can take minutes. Either
    way, the generator is left as it would be after drawing the samples.
    """
    key = repetitions, pickle.dumps(rng.bit_generator.state)
    if fit not in _LAST_BOOTSTRAP or _LAST_BOOTSTRAP[fit][0] != key:
        fits = refits(fit, scheme(fit, None), repetitions, rng=rng, **options)
        _LAST_BOOTSTRAP[fit] = key, fits, rng.bit_generator.state
    _, fits, rng.bit_generator.state = _LAST_BOOTSTRAP[fit]
    return fits


def _unseen_states(fit: Fit, event: Event) -> list[str]:
    """Return a clause for each series that was never in any of the event's states.

    A parametric margin gives such states a probability anyway, and is left out.
    """
    spec = fit.spec
    return [
        f"{spec.data.names[i]!r} was never in "
        + listing(spec.data.scales[i].index(codes).tolist())
        for i, codes in event.codes.items()
        if len(codes)
        and not spec.likelihood.margins[i].parametric
        and not np.isin(codes, spec.data.seen(i)).any()
    ]
