"""The chance that an event happens within some periods."""

from __future__ import annotations

import math
import pickle
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.data.states.events import read_event
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.caveats import LEFT_OUT, replicate_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.refits import refits, scheme
from bdar_sm.forecasting import events
from bdar_sm.forecasting.horizon import Horizon
from bdar_sm.kernels.event import Event

# Each bootstrap sample gets this share of the paths, whose noise hardly adds to theirs.
_SHARE = 0.1
REPETITIONS = 199
# Each fit's last bootstrap: its seed, its refits, and the generator's state after.
_LATEST: WeakKeyDictionary[Fit, tuple[Any, Replicates, Any]] = WeakKeyDictionary()


def first_passage(
    fit: Fit,
    event: Any,
    steps: Any,
    how: str,
    exog: Any,
    alpha: float | None,
    repetitions: int,
    paths: int,
    rng: Any,
    **options: Any,
) -> pd.DataFrame:
    """Return the table of `results.first_passage`; `options` go to the refits."""
    spec, repetitions = fit.spec, check_int(repetitions, "repetitions")
    event = read_event(event, how, spec.sample.scales)
    horizon = Horizon.read(spec.sample, steps, exog)
    index, future = horizon.periods, horizon.future
    simulation = events.Simulation(
        check_int(paths, "paths"), np.random.default_rng(rng)
    )
    chances = events.chance(
        fit.kernel, fit.filtered_state, future, event, simulation, ever=True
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
    # Unless the last state is certain, each draw of the parameters sees it differently.
    certain = fit.filtered_state.certain
    draws = np.sort(
        [
            events.chance(
                spec.likelihood.kernel(x),
                fit.filtered_state if certain else spec.filter(x),
                future,
                event,
                simulation._replace(paths=math.ceil(_SHARE * paths)),
                ever=True,
            ).value.ravel()
            for x in fits.x[~failed]
        ],
        axis=0,
    )
    if (len(draws) + 1) * alpha < 2 - 1e-9:
        warn(
            f"{len(draws)} bootstrap samples are too few for alpha={alpha:g}, so the "
            f"interval is too narrow. Use at least {math.ceil(2 / alpha) - 1}.",
            SpecificationWarning,
        )
    skipped = int(alpha / 2 * (len(draws) - 1) + 1e-9)
    lower, upper = draws[skipped], draws[-1 - skipped]
    unseen = _unseen(fit, event)
    if unseen and not upper.all():
        warn(
            f"{unseen[0]}, so the fit and all its bootstrap samples rule that out, and "
            "the interval is far too sure. Use shrinkage= to give it a chance.",
            SpecificationWarning,
        )
    if len(unseen) >= (1 if event.every else len(event.codes)):
        lower = 0 * lower  # only shrinkage gives the event a chance, and not the data
    return table.assign(lower=lower, upper=upper)[horizon.wanted]


def _refits(
    fit: Fit, repetitions: int, rng: np.random.Generator, options: dict[str, Any]
) -> Replicates:
    """Refit the bootstrap samples, unless the last call on this fit drew the same.

    Users ask about several events in a row, and the refits can take minutes.
    """
    key = repetitions, pickle.dumps(rng.bit_generator.state)
    if fit not in _LATEST or _LATEST[fit][0] != key:
        fits = refits(fit, scheme(fit, None), repetitions, rng=rng, **options)
        _LATEST[fit] = key, fits, rng.bit_generator.state
    _, fits, rng.bit_generator.state = _LATEST[fit]
    return fits


def _unseen(fit: Fit, event: Event) -> list[str]:
    """Say which series with a free margin were never in the event's states."""
    spec = fit.spec
    return [
        f"{spec.data.names[i]!r} was never in "
        + listing(spec.data.scales[i].index(codes).tolist())
        for i, codes in event.codes.items()
        if len(codes)
        and not spec.likelihood.margins[i].parametric
        and not np.isin(codes, spec.data.seen(i)).any()
    ]
