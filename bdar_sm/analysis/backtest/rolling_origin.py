"""Rolling-origin evaluation of forecasts, with an expanding window (Tashman, 2000).

Every forecaster is trained on the periods before some end, and forecasts from each
origin until the next refit. Each forecast is scored against the value that followed.
Only the forecasts that all forecasters could make are kept.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from bdar_sm.analysis.backtest.forecaster import Forecaster
from bdar_sm.analysis.backtest.leaks import refuse_leaks
from bdar_sm.analysis.backtest.model_forecaster import PATHS, ModelForecaster
from bdar_sm.analysis.backtest.origins import Origins, read_start
from bdar_sm.analysis.backtest.outcomes import Outcomes, absorbing_states, shared_series
from bdar_sm.analysis.backtest.rivals import RIVALS, build_rivals
from bdar_sm.analysis.comparison import ConstrainedModel
from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.notes import about, advised
from bdar_sm.data.states.events import read_event
from bdar_sm.data.types import EventLike, RandomSource, TimeLike
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.events import needs_paths

# The measured peak of memory for each row of `Backtest.details`, rounded up.
_BYTES_PER_SCORE = 200.0
# Origins are forecast in chunks whose tables hold about this many numbers, or 16 MB.
# Not tuned. Simulated events draw their paths chunk by chunk, so their seeded values
# depend on it.
_ENTRIES_PER_CHUNK = 2_000_000


class Evaluation(NamedTuple):
    """All that a `Backtest` reports.

    Attributes
    ----------
    details : DataFrame
        Every score, as in `Backtest.details`.
    period : ndarray of int
        The period of the origin, for each of one forecaster's rows of `details`.
    persistence : dict
        The first autocorrelation of each series, by name.
    ordered : bool
        Whether all scored series have ordered states.
    n_failed : int
        The number of refits that did not converge.
    notes, assumptions : list of str
        Both go under the summary. A test of the scores repeats the assumptions.
    """

    details: pd.DataFrame
    period: Array
    persistence: dict[Hashable, float]
    ordered: bool
    n_failed: int
    notes: list[str]
    assumptions: list[str]


class _Scores(NamedTuple):
    """The scores of n forecasts, each made by the same forecasters.

    `keys`, shape (3, n), has the origin's row of the data, the step, and the number of
    the scored series. `values` has shape (forecasters, n, scores), and `weights` (n,).
    """

    keys: Array
    values: Array
    weights: Array


def prepare(
    specs: Sequence[Specification],
    *,
    start: TimeLike,
    start_is: str | None,
    steps: int,
    refit_every: int | None,
    event: EventLike | None,
    how: str,
    check_leaks: bool,
) -> tuple[list[Origins], list[str]]:
    """Check the arguments of `backtest`. Return each model's origins, and notes."""
    events = [
        None if event is None else read_event(event, how, spec.data.scales)
        for spec in specs
    ]
    shared, steps = shared_series(specs), check_int(steps, "steps")
    absorbing = absorbing_states(specs)
    samples = [
        Outcomes(spec, series, absorbing, coded_event)
        for spec, series, coded_event in zip(specs, shared, events, strict=True)
    ]
    specs = [outcomes.spec for outcomes in samples]
    first, start_warning = read_start(start, start_is, specs)
    n_periods = max(spec.periods.max() for spec in specs) + 1
    steps, every = min(steps, n_periods - first), n_periods
    if refit_every is not None:
        every = min(check_int(refit_every, "refit_every"), n_periods)
    ends = np.arange(first, n_periods, every)
    schedules = [Origins(outcomes, ends, steps) for outcomes in samples]
    n_forecasts = max(origins.count_forecasts() for origins in schedules)
    check_memory(
        _BYTES_PER_SCORE * (len(specs) + len(RIVALS)) * n_forecasts,
        "The table of the backtest's scores",
        "Start later, or ask for fewer steps.",
    )

    notes = []
    if len(ends) < n_periods - first:
        when = f"at every {every:,} origins" if len(ends) > 1 else "once"
        notes.append(
            f"The models and the rivals are fitted only {when}. That hurts a rival "
            "most if a series then reaches a state that it had not been in."
        )
    if check_bool(check_leaks, "check_leaks"):
        for spec in specs:
            refuse_leaks(spec.sample, spec.observed, steps)
    elif any(spec.data.covariate_names for spec in specs):
        notes.append("The covariates were not checked for values from the future.")
    notes += _added_row_notes(samples, steps)
    if start_warning:
        warn(start_warning, SpecificationWarning)
    return schedules, notes


def evaluate(
    models: Mapping[Hashable, ConstrainedModel],
    schedules: Sequence[Origins],
    notes: list[str],
    rng: RandomSource,
    **workers: Any,
) -> Evaluation:
    """Score the models and the rivals.

    `schedules` and `notes` come from `prepare`, and the notes are added to. `workers`
    has ``n_jobs`` and ``progress``.
    """
    # The rivals share the sample of the model with the most series, and then the most
    # rows. So their scores do not depend on the order in which the models are given.
    widest = min(
        schedules,
        key=lambda origins: (
            -len(origins.outcomes.sample.names),
            origins.outcomes.spec.options.hold_back,
        ),
    )
    # A joint table of more than two series would be too sparse. And if absorption in
    # one series ends the other, no complete row shows that the absorbing state lasts.
    censored = widest.outcomes.censored_series()
    alone = len(widest.outcomes.scored.names) > (1 if censored else 2)
    rivals = build_rivals(widest.outcomes.scored, widest.steps, alone)

    # All models draw the same random numbers, whose noise then cancels in a comparison.
    seed = int(np.random.default_rng(rng).integers(2**62))
    by_group, n_failed = [], 0
    for (name, model), origins in zip(models.items(), schedules, strict=True):
        forecaster = ModelForecaster(origins, model.constraints, seed, **workers)
        by_group.append(_roll([forecaster], origins))
        notes += _refit_notes(forecaster, name, with_name=len(models) > 1)
        n_failed += forecaster.converged.count(False)
    by_group.append(_roll(rivals.values(), widest))
    notes += _rival_notes(rivals, widest.outcomes, alone)

    shared = _in_common(by_group)
    most = max(np.count_nonzero(scores.weights) for scores in by_group)
    if most > len(shared.weights):
        notes.append(
            f"All are scored on the {len(shared.weights):,} forecasts that every model "
            f"can make, of up to {most:,}."
        )
    ordered = all(
        origins.outcomes.scored.scales[series.column].ordered
        for origins in schedules
        for series in origins.outcomes.series
    )
    if not ordered:
        shared.values[:, :, scoring.SCORES.index("rps")] = np.nan
    details = _details(shared, [*models, *rivals], schedules[0].outcomes)
    return Evaluation(
        details,
        schedules[0].outcomes.spec.data.periods(shared.keys[0]),
        widest.outcomes.autocorrelations(),
        ordered,
        n_failed,
        notes,
        list(_assumptions("weight" in details, censored)),
    )


def _roll(forecasters: Collection[Forecaster], origins: Origins) -> _Scores:
    """Train, forecast and score, for each refit in turn, with the same rows for all."""
    pieces: list[_Scores] = []
    for refit in origins.refits():
        for forecaster in forecasters:
            forecaster.train(refit)
        entries = max(forecaster.entries() for forecaster in forecasters)
        check_memory(100.0 * entries, "The backtest", "Ask for fewer steps.")
        size = max(_ENTRIES_PER_CHUNK // entries, 1)
        for begin in range(0, len(refit.origins), size):
            pieces += _score(forecasters, origins, refit.origins[begin : begin + size])
    if not pieces:
        raise ValueError("A model has no row to forecast from. Start earlier.")
    keys, values, weights = zip(*pieces, strict=True)
    return _Scores(np.hstack(keys), np.hstack(values), np.hstack(weights))


def _score(
    forecasters: Collection[Forecaster], origins: Origins, rows: Array
) -> Iterator[_Scores]:
    """Forecast from some origin `rows`, and yield the scores of each series."""
    outcomes = origins.outcomes
    forecasts = [forecaster.forecast(rows) for forecaster in forecasters]
    targets, exists = origins.targets(rows)
    for number, (column, common_codes) in enumerate(outcomes.series):
        actual = outcomes.scored.codes[targets, column]
        known = np.nonzero(exists & (actual != MISSING))
        values = [
            by_series[column].scores(known, actual[known], common_codes)
            for by_series in forecasts
        ]
        origin, step = known
        keys = outcomes.row_of_data[rows[origin]], step + 1, np.full(len(step), number)
        weights = outcomes.weights[targets[known], column]
        yield _Scores(np.array(keys), np.array(values), weights)


def _in_common(groups: Sequence[_Scores]) -> _Scores:
    """Keep the forecasts that every group made and that have weight, sorted by key."""
    keys, key_numbers = unique_rows(list(np.hstack([group.keys for group in groups])))
    sizes = [len(group.weights) for group in groups]
    numbers_by_group = np.split(key_numbers, np.cumsum(sizes)[:-1])
    # The weights correct for the live units that go unscored. The group with the fewest
    # forecasts decides which those are, so its weights are the ones to use.
    weights, smallest = np.zeros(len(keys[0])), int(np.argmin(sizes))
    weights[numbers_by_group[smallest]] = groups[smallest].weights
    kept = (np.bincount(key_numbers) == len(groups)) & (weights > 0)
    if not kept.any():
        raise ValueError("The models have no forecast in common. Start earlier.")
    values = []
    for group, numbers in zip(groups, numbers_by_group, strict=True):
        order = np.argsort(numbers)
        values.append(group.values[:, order[kept[numbers[order]]]])
    return _Scores(np.array(keys)[:, kept], np.concatenate(values), weights[kept])


def _details(
    scores: _Scores, forecasters: Sequence[Hashable], outcomes: Outcomes
) -> pd.DataFrame:
    """Label all scores, with a column of weights if any of them is not 1."""
    rows, steps, series_numbers = scores.keys
    origins = outcomes.spec.data.timeline.index(rows)
    names = [outcomes.scored.names[series.column] for series in outcomes.series]
    forecasts = pd.MultiIndex.from_arrays(
        [
            *map(origins.get_level_values, range(origins.nlevels)),
            pd.Index(steps),
            pd.Index(names, tupleize_cols=False)[series_numbers],
        ]
    )
    # Repeat that index for each forecaster, through its codes, which is much faster.
    forecaster, forecast = np.divmod(np.arange(len(forecasters) * len(rows)), len(rows))
    index = pd.MultiIndex(
        [pd.Index(forecasters, tupleize_cols=False), *forecasts.levels],
        [forecaster, *(codes[forecast] for codes in forecasts.codes)],
        names=["forecaster", *origins.names[:-1], "origin", "step", "series"],
    )
    table = pd.DataFrame(
        scores.values.reshape(len(index), -1), index, list(scoring.SCORES)
    )
    if not np.allclose(scores.weights, 1, rtol=0, atol=1e-12):
        table["weight"] = scores.weights[forecast]
    return table


def _added_row_notes(samples: Sequence[Outcomes], steps: int) -> Iterator[str]:
    """Say that absorbed units got more rows, and warn if those lack covariates."""
    if any(outcomes.added for outcomes in samples):
        yield (
            "A unit whose rows stop in an absorbing state counts as staying there, "
            "in every forecaster's training and scores."
        )
    frozen = dict.fromkeys(name for outcomes in samples for name in outcomes.frozen)
    if frozen and steps > 1:
        fact = (
            f"The values of {listing(frozen)} are not known after a unit is absorbed, "
            "so its forecasts of several steps keep the last ones. Those forecasts "
            "thus depend on when it was absorbed, and their scores can be far too good."
        )
        remedy = "Use steps=1, or give the rows after absorption with their covariates."
        note = advised(fact, remedy)
        warn(note, SpecificationWarning)
        yield note


def _refit_notes(
    forecaster: ModelForecaster, name: Hashable, with_name: bool
) -> list[str]:
    """Return a model's notes, and warn if any of its refits did not converge."""
    notes, converged = list(forecaster.notes()), forecaster.converged
    if failures := converged.count(False):
        notes.append(
            f"{failures} of {len(converged)} refits did not converge. Their forecasts "
            "are scored all the same."
        )
    if with_name:
        notes = [about(name, note) for note in notes]
    if failures:
        warn(notes[-1], ConvergenceWarning)
    return notes


def _rival_notes(
    names: Collection[str], outcomes: Outcomes, alone: bool
) -> Iterator[str]:
    """Say what the rivals with these `names` see, and which rivals are absent."""
    if alone:
        many = len(outcomes.sample.names) > 2
        why = "With more than two series" if many else "As one series ends the other"
        yield f"{why}, the rivals forecast each one alone."
    if outcomes.event:
        how = f"from {PATHS:,} paths" if needs_paths(outcomes.event) else "exactly"
        yield (
            "The scores are of the chance that the event holds in each period, which "
            f"the models give {how}. The rivals see only the event's own past."
        )
    if absent := [name for name in RIVALS if name not in names]:
        yield (
            f"Rivals that need ordered states, or fewer of them: {', '.join(absent)}."
        )


def _assumptions(weighted: bool, censored: Sequence[Hashable]) -> Iterator[str]:
    """Say what the scores assume about the outcomes that were not observed."""
    if weighted:
        yield (
            "Some live units are withdrawn or have gaps, while an absorbed unit's "
            "later states are known. So those are weighted by the chance that the unit "
            "would still have been observed (Kaplan-Meier, among the units that "
            "entered with it). This assumes that withdrawals and gaps are unrelated to "
            "a unit's states and as likely for every unit; otherwise the scores are "
            "biased."
        )
    if censored:
        yield (
            f"No value of {listing(censored)} is observed once another series is "
            "absorbed, so its later steps are scored only on the survivors. Those "
            "scores are biased if the series are dependent."
        )
