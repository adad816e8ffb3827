"""Forecasts from a rolling origin, scored against what followed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from bdar_sm.analysis.backtest import rivals
from bdar_sm.analysis.backtest.diebold_mariano import autocorrelation
from bdar_sm.analysis.backtest.first_origin import read_start
from bdar_sm.analysis.backtest.forecasters import (
    Contestant,
    Series,
    absorbing_states,
    shared_series,
)
from bdar_sm.analysis.backtest.leaks import refuse_leaks
from bdar_sm.analysis.backtest.outcomes import Outcomes
from bdar_sm.analysis.backtest.training import Trained, train
from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.notes import about, advised
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.events import Simulation, chance, needs_paths
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.kernel import Kernel

_PATHS, _LARGEST_JOINT = 10_000, 20_000_000
# The measured peak for each row of `Backtest.details`, rounded up.
_BYTES_A_SCORE = 200.0


class Scored(NamedTuple):
    """Some forecasts: their keys, scores and weights.

    The keys are (row of the data, step, series), shape (3, n). The scores have the
    shape (forecasters, n, scores).
    """

    keys: Array
    scores: Array
    weights: Array


class Scores(NamedTuple):
    """Every forecast's scores, the number of refits that failed, and notes on both.

    `period` numbers the origin of each of one forecaster's scores in time.
    `persistence` has each scored series' first autocorrelation. `assumptions` are the
    notes that a test of the scores must repeat.
    """

    details: pd.DataFrame
    period: Array
    persistence: dict[Hashable, float]
    ordered: bool
    n_failed: int
    notes: list[str]
    assumptions: list[str]


class Plan(NamedTuple):
    """The user's arguments that say what to forecast, and from when."""

    start: Any
    start_is: str | None
    steps: int
    refit_every: int | None
    check_leaks: bool


def evaluate(
    models: Mapping[Hashable, Contestant],
    plan: Plan,
    events: Sequence[Event] | None,
    rng: Any,
    **workers: Any,
) -> Scores:
    """Refit the models to ever longer samples, and score their forecasts.

    With `events`, one for each model, the forecasts are of whether that holds.
    """
    sides, notes = _prepare([model.spec for model in models.values()], plan, events)
    # The rivals see every series that a model does, in whatever order those are given.
    widest = min(
        sides,
        key=lambda side: (-len(side.spec.data.names), side.spec.options.hold_back),
    )
    cut_short = widest.outcomes.cut_short()
    others = rivals.of(widest.outcomes.scored, bool(cut_short))

    scored, failed = [], 0
    # All models draw the same random numbers, which then cancel in a comparison.
    seed = np.random.default_rng(rng).integers(2**62)
    for (name, model), side in zip(models.items(), sides, strict=True):
        spec, period = side.outcomes.for_training()
        fits = train(spec, model.constraints, period, side.ends, **workers)
        scored.append(side.score_model(fits, np.random.default_rng(seed)))
        remarks = _scale_notes(spec, period < side.ends[0])
        remarks += _training_notes(spec, fits)
        if failures := sum(not fit.converged for fit in fits):
            remarks.append(
                f"{failures} of {len(fits)} refits did not converge. Their forecasts "
                "are scored all the same."
            )
        if len(models) > 1:
            remarks = [about(name, note) for note in remarks]
        if failures:
            warn(remarks[-1], ConvergenceWarning)
        notes, failed = notes + remarks, failed + failures
    scored.append(widest.score_rivals(others))
    notes += _rival_notes(others, widest)

    shared = _shared(scored)
    if not len(shared.weights):
        raise ValueError("The models have no forecast in common. Start earlier.")
    if (most := max(np.count_nonzero(part.weights) for part in scored)) > len(
        shared.weights
    ):
        notes.append(
            f"All are scored on the {len(shared.weights):,} forecasts that every model "
            f"can make, of up to {most:,}."
        )
    ordered = all(
        side.outcomes.scored.scales[series.number].ordered
        for side in sides
        for series in side.view
    )
    if not ordered:
        shared.scores[:, :, 0] = np.nan
    data, persistence = sides[0].spec.data, widest.persistence()
    details = _labelled(
        [*models, *others.names],
        data.timeline.index(shared.keys[0]),
        [sides[0].outcomes.scored.names[series.number] for series in sides[0].view],
        shared,
    )
    assumptions = _assumptions("weight" in details, cut_short)
    period = data.periods(shared.keys[0])
    return Scores(details, period, persistence, ordered, failed, notes, assumptions)


def _prepare(
    specs: Sequence[Specification], plan: Plan, events: Sequence[Event] | None
) -> tuple[list[_Origins], list[str]]:
    """Check the plan before any fit; return each model's origins, and notes."""
    views, steps = shared_series(specs), check_int(plan.steps, "steps")
    absorbing = absorbing_states(specs)
    targets: Sequence[Event | None] = events or [None] * len(specs)
    outcomes = [
        Outcomes(spec, absorbing, event)
        for spec, event in zip(specs, targets, strict=True)
    ]
    specs = [outcome.spec for outcome in outcomes]
    first, doubt = read_start(plan.start, plan.start_is, specs)
    final = max(spec.periods.max() for spec in specs)
    steps, every = min(steps, final + 1 - first), final + 1
    if plan.refit_every is not None:
        every = min(check_int(plan.refit_every, "refit_every"), every)
    ends = np.arange(first, final + 1, every)
    sides = [
        _Origins(outcome, view, event, ends, steps)
        for outcome, view, event in zip(outcomes, views, targets, strict=True)
    ]
    forecasters = len(specs) + len(rivals.NAMES)
    check_memory(
        _BYTES_A_SCORE * forecasters * max(side.most_forecasts() for side in sides),
        "The table of the backtest's scores",
        "Start later, or ask for fewer steps.",
    )

    notes = []
    if len(ends) < final + 1 - first:
        when = f"at every {every:,} origins" if len(ends) > 1 else "once"
        notes.append(
            f"The models and the rivals are fitted only {when}. That hurts a rival "
            "most if a series then reaches a state that it had not been in."
        )
    if check_bool(plan.check_leaks, "check_leaks"):
        for spec in specs:
            refuse_leaks(spec.sample, spec.observed, steps)
    elif any(spec.data.covariate_names for spec in specs):
        notes.append("The covariates were not checked for values from the future.")
    if any(outcome.added for outcome in outcomes):
        notes.append(
            "A unit whose rows stop in an absorbing state counts as staying there, "
            "in every forecaster's training and scores."
        )
    frozen = dict.fromkeys(name for outcome in outcomes for name in outcome.frozen)
    if frozen and steps > 1:
        fact = (
            f"The values of {listing(frozen)} are not known after a unit is absorbed, "
            "so its forecasts of several steps keep the last ones. Those forecasts "
            "thus depend on when it was absorbed, and their scores can be far too good."
        )
        remedy = "Use steps=1, or give the rows after absorption with their covariates."
        notes.append(advised(fact, remedy))
        warn(notes[-1], SpecificationWarning)
    if doubt:
        warn(doubt, SpecificationWarning)
    return sides, notes


def _rival_notes(
    others: rivals.Rivals | rivals.SeparateRivals, side: _Origins
) -> list[str]:
    """Say what the rivals see, and which of them are absent."""
    notes = []
    if isinstance(others, rivals.SeparateRivals):
        many = len(side.spec.data.names) > 2
        why = "With more than two series" if many else "As one series ends the other"
        notes.append(f"{why}, the rivals forecast each one alone.")
    if side.event:
        how = f"from {_PATHS:,} paths" if needs_paths(side.event) else "exactly"
        notes.append(
            "The scores are of the chance that the event holds in each period, which "
            f"the models give {how}. The rivals see only the event's own past."
        )
    if absent := [name for name in rivals.NAMES if name not in others.names]:
        notes.append(
            f"Rivals that need ordered states, or fewer of them: {', '.join(absent)}."
        )
    return notes


def _assumptions(weighted: bool, cut_short: Sequence[Hashable]) -> list[str]:
    """Say what the scores assume about the outcomes that were not observed."""
    notes = []
    if weighted:
        notes.append(
            "Some live units are withdrawn or have gaps, while an absorbed unit's "
            "later states are known. So those are weighted by the chance that the unit "
            "would still have been observed (Kaplan-Meier, among the units that "
            "entered with it). This assumes that withdrawals and gaps are unrelated to "
            "a unit's states and as likely for every unit; otherwise the scores are "
            "biased."
        )
    if cut_short:
        notes.append(
            f"No value of {listing(cut_short)} is observed once another series is "
            "absorbed, so its later steps are scored only on the survivors. Those "
            "scores are biased if the series are dependent."
        )
    return notes


def _training_notes(spec: Specification, fits: Sequence[Trained]) -> list[str]:
    """Say what the covariates bring in from later rows, and what the fits left open."""
    notes = []
    if names := list(dict.fromkeys(spec.data.covariate_names)):
        notes.append(
            f"The covariates' values ({listing(names)}) in the periods ahead are taken "
            "as known. Where they would not be, as for anything computed from "
            "the series, the model's scores are too good."
        )
    if held := [fit.held for fit in fits if fit.held]:
        notes.append(
            f"In {len(held)} of {len(fits)} refits a covariate was still constant, or "
            "collinear with others, so its coefficients were held at 0: "
            f"{listing(dict.fromkeys(itertools.chain(*held)))}."
        )
    if separated := sum(fit.separated for fit in fits):
        notes.append(
            f"In {separated} of {len(fits)} refits a coefficient ran off to infinity "
            "(perfect separation) or was not identified, so their forecasts can be far "
            "too sure. They are scored all the same."
        )
    return notes


def _scale_notes(spec: Specification, training: Array) -> list[str]:
    """Say where a scale that rests on later rows enters the fits."""
    names = []
    for scale, draws, codes in zip(
        spec.sample.scales, spec.likelihood.draws, spec.sample.codes.T, strict=True
    ):
        matters = draws.margin.parametric or draws.reads_last or spec.options.shrinkage
        if matters and not scale.declared and set(codes[training]) < set(codes):
            names.append(scale.name)
    if not names:
        return []
    fact = (
        f"The fits take the list of states of {listing(names)} as known, though some "
        "first occur after the start."
    )
    return [advised(fact, "Declare it with states= if it was.")]


class _Origins:
    """The rows of one model's `Outcomes` from which each refit forecasts.

    Refit i is trained on the periods before ``ends[i]``.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        view: Sequence[Series],
        event: Event | None,
        ends: Array,
        steps: int,
    ) -> None:
        self.outcomes, self.event, self.ends, self.steps = outcomes, event, ends, steps
        self.spec = spec = outcomes.spec
        self.view = [Series(0, None)] if event else view
        # An origin needs the rows that the model conditions on, and a later row of the
        # user's in its unit.
        period, depth = spec.periods, spec.sample.rows.depth
        usable = (depth + 1 >= spec.likelihood.order) & np.roll(depth > 0, -1)
        rows = np.flatnonzero(usable & (period + 1 >= ends[0]))
        if not (event and needs_paths(event)):  # paths keep their random numbers
            rows = rows[self._outcome_counts(outcomes.place[rows]) > 0]
        refit = np.searchsorted(ends, period[rows] + 1, side="right") - 1
        order = np.argsort(refit, kind="stable")
        bounds = np.searchsorted(refit[order], np.arange(1, len(ends)))
        self.rows = np.split(outcomes.place[rows[order]], bounds)
        self.row_of_data = np.zeros(len(outcomes.period), dtype=int)
        in_data = np.arange(len(spec.data.codes))[spec.sample.place]
        self.row_of_data[outcomes.place] = in_data

    def most_forecasts(self) -> int:
        """Return the number of forecasts to score."""
        return int(self._outcome_counts(np.concatenate(self.rows)).sum())

    def _outcome_counts(self, last: Array) -> Array:
        """Count the known outcomes that the forecasts from each of some rows have."""
        scored = self.outcomes.scored
        codes = scored.codes[:, [series.number for series in self.view]]
        so_far = (codes != MISSING).sum(axis=1).cumsum()
        final = scored.rows.offsets[scored.rows.unit[last] + 1] - 1
        return so_far[np.minimum(last + self.steps, final)] - so_far[last]

    def persistence(self) -> dict[Hashable, float]:
        """Return each series' autocorrelation; for an event, its series' highest."""
        sample, absorbed = self.outcomes.sample, self.outcomes.absorbed
        live = (sample.codes != MISSING) & ~absorbed
        found = [
            autocorrelation(codes[flags], sample.rows.unit[flags], scale.ordered)
            for scale, codes, flags in zip(
                sample.scales, sample.codes.T, live.T, strict=True
            )
        ]
        if self.event:
            found = [max(found[i] for i in self.event.codes)]
        return dict(zip(self.outcomes.scored.names, found, strict=True))

    def _chunks(self, last: Array, entries: int) -> list[Array]:
        """Split origins that need so many `entries` each, so that tables stay small."""
        check_memory(100.0 * entries, "The backtest", "Ask for fewer steps.")
        size = max(2_000_000 // entries, 1)
        return [last[begin : begin + size] for begin in range(0, len(last), size)]

    def _entries(self, kernel: Kernel, grids: Sequence[Array]) -> int:
        """Return about how many numbers a model's forecasts from one origin need."""
        sizes = [len(grid) for grid in grids]
        entries = self.steps * sum(sizes)
        if self.event and needs_paths(self.event):
            return entries
        entries += self.steps * len(self.spec.sample.covariate_names)
        if kernel.feedback:  # the forecast then follows all lags of all series jointly
            joint = math.prod(sizes) ** min(kernel.order, self.steps)
        elif self.event:
            joint = self.steps * math.prod(sizes[i] for i in self.event.codes)
        else:
            return entries
        # Beyond this, one origin at a time would take hours, so the kernel may refuse.
        return entries + joint if joint <= _LARGEST_JOINT else entries

    def _targets(self, last: Array) -> tuple[Array, Array]:
        """Return the (origins, steps) rows ahead, and flag those in the unit."""
        rows = self.outcomes.sample.rows
        targets = last[:, None] + 1 + np.arange(self.steps)
        end = rows.offsets[rows.unit[last] + 1, None]
        return np.minimum(targets, end - 1), targets < end

    def score_model(self, fits: Sequence[Trained], rng: np.random.Generator) -> Scored:
        """Score the forecasts of each refit."""
        sample, place = self.spec.sample, self.outcomes.place
        rows, ahead = sample.rows, self.outcomes.sample.covariates
        period = self.outcomes.period
        pieces: list[Scored] = []
        for fit, origins in zip(fits, self.rows, strict=True):
            if not len(origins):
                continue
            kernel = fit.likelihood.kernel(fit.x)
            # An early fit's trend can explode at rows that it never forecasts.
            reached = period <= period[origins].max() + self.steps
            grids = kernel.grids(ahead.exog[reached], sample.codes)
            for last in self._chunks(origins, self._entries(kernel, grids)):
                given = np.searchsorted(place, last)
                filtered = fit.likelihood.filter(
                    fit.x, sample.codes, rows, rows.unit[given], rows.depth[given] + 1
                )
                future = ahead.at(self._targets(last)[0])
                if not self.event:
                    tables = kernel.marginals(filtered, future, grids)
                    pieces += self._scored([tables], grids, last)
                    continue
                paths = Simulation(_PATHS, rng)
                p = chance(
                    kernel, filtered, future, self.event, paths, ever=False
                ).value
                if needs_paths(self.event):  # no path there does not rule it out
                    p = (p * _PATHS + 0.5) / (_PATHS + 1)
                table = np.stack([1 - p, p], axis=2).clip(0, 1)
                pieces += self._scored([[table]], [np.arange(2)], last)
        return _joined(pieces)

    def score_rivals(self, others: rivals.Rivals | rivals.SeparateRivals) -> Scored:
        """Score the rivals, trained on the same rows as each refit."""
        pieces: list[Scored] = []
        for end, origins in zip(self.ends, self.rows, strict=True):
            if not len(origins):
                continue
            others.train(self.outcomes.period < end)
            for last in self._chunks(origins, self.steps * others.width):
                forecasts = others.forecast(last, self.steps)
                pieces += self._scored(forecasts, others.grids, last)
        return _joined(pieces)

    def _scored(
        self, forecasts: Sequence[Sequence[Array]], grids: Sequence[Array], last: Array
    ) -> Iterator[Scored]:
        """Score forecasts by forecaster and by series, (origins, steps, states)."""
        targets, inside = self._targets(last)
        for k, series in enumerate(self.view):
            i = series.number
            actual = self.outcomes.scored.codes[targets, i]
            n, h = np.nonzero(inside & (actual != MISSING))
            scores = [
                scoring.scores(*series.widen(tables[i][n, h], grids[i], actual[n, h]))
                for tables in forecasts
            ]
            keys = np.array([self.row_of_data[last[n]], h + 1, np.full(len(n), k)])
            weights = self.outcomes.weights[targets[n, h], i]
            yield Scored(keys, np.array(scores), weights)


def _joined(pieces: Sequence[Scored]) -> Scored:
    if not pieces:
        raise ValueError("A model has no row to forecast from. Start earlier.")
    keys, scores, weights = zip(*pieces, strict=True)
    return Scored(np.hstack(keys), np.hstack(scores), np.hstack(weights))


def _shared(scored: Sequence[Scored]) -> Scored:
    """Keep the forecasts that all have made and that have weight, in order of keys."""
    keys, place = unique_rows(list(np.hstack([part.keys for part in scored])))
    sizes = [len(part.weights) for part in scored]
    places = np.split(place, np.cumsum(sizes)[:-1])
    # The model that loses most live units decides which are scored, so its weights do.
    weights, fewest = np.zeros(len(keys[0])), int(np.argmin(sizes))
    weights[places[fewest]] = scored[fewest].weights
    kept = (np.bincount(place) == len(scored)) & (weights > 0)
    tables = []
    for part, position in zip(scored, places, strict=True):
        order = np.argsort(position)
        tables.append(part.scores[:, order[kept[position[order]]]])
    return Scored(np.array(keys)[:, kept], np.concatenate(tables), weights[kept])


def _labelled(
    forecasters: Sequence[Hashable],
    origins: pd.Index,
    series: Sequence[Hashable],
    scored: Scored,
) -> pd.DataFrame:
    """Return the table of all scores, with the weights if any is not 1."""
    keys, scores, weights = scored
    levels = [origins.get_level_values(i) for i in range(origins.nlevels)]
    levels += [pd.Index(keys[1]), pd.Index(series, tupleize_cols=False)[keys[2]]]
    who, row = np.divmod(np.arange(len(forecasters) * len(origins)), len(origins))
    inner = pd.MultiIndex.from_arrays(levels)
    index = pd.MultiIndex(
        [pd.Index(forecasters, tupleize_cols=False), *inner.levels],
        [who, *(codes[row] for codes in inner.codes)],
        names=["forecaster", *origins.names[:-1], "origin", "step", "series"],
    )
    table = pd.DataFrame(scores.reshape(len(index), -1), index, list(scoring.SCORES))
    if not np.allclose(weights, 1, rtol=0, atol=1e-12):
        table["weight"] = weights[row]
    return table
