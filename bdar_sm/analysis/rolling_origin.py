"""Forecasts from a rolling origin, scored against what followed."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.analysis import rivals
from bdar_sm.analysis.contestants import (
    Contestant,
    Series,
    absorbing_states,
    shared_series,
)
from bdar_sm.analysis.leaks import refuse_leaks
from bdar_sm.analysis.training import Trained, train
from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.notes import about, advised
from bdar_sm.data.absorption import continued
from bdar_sm.data.named_times import periods_before
from bdar_sm.data.scale import Scale
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.events import Simulation, chance, needs_paths
from bdar_sm.kernels.event import Event

# The keys (row of the data, step, series) of some forecasts, shape (3, n), and their
# scores, shape (forecasters, n, scores).
Scored = tuple[Array, Array]

_EVENT = Scale("event", (False, True), declared=True)
_PATHS = 10_000


class Scores(NamedTuple):
    """Every forecast's scores, the number of refits that failed, and notes on both.

    `period` numbers the origin of each of one forecaster's scores in time.
    """

    details: pd.DataFrame
    period: Array
    ordered: bool
    n_failed: int
    notes: list[str]


def evaluate(
    models: Mapping[Hashable, Contestant],
    start: Any,
    steps: int,
    refit_every: int | None,
    events: Sequence[Event] | None,
    rng: Any,
    **workers: Any,
) -> Scores:
    """Refit the models to ever longer samples, and score their forecasts.

    With `events`, one for each model, the forecasts are of whether that holds.
    """
    specs = [model.spec for model in models.values()]
    views, steps = shared_series(specs), check_int(steps, "steps")
    first, final = _read_start(start, specs), max(s.periods.max() for s in specs)
    steps = min(steps, final + 1 - first)
    every = final if refit_every is None else check_int(refit_every, "refit_every")
    ends = np.arange(first, final + 1, every)
    for spec in specs:
        refuse_leaks(spec.sample, spec.observed, steps)

    when = f"at every {every:,} origins" if len(ends) > 1 else "once"
    notes = [
        f"The models and the rivals are fitted only {when}. That hurts a rival most if "
        "a series then reaches a state that it had not been in."
    ] * bool(len(ends) < final + 1 - first)
    scored, failed = [], 0
    absorbing = absorbing_states(specs)
    sides = [
        _Origins(
            spec, view, ends, every, steps, absorbing, events[i] if events else None
        )
        for i, (spec, view) in enumerate(zip(specs, views, strict=True))
    ]
    # All models draw the same random numbers, which then cancel in a comparison.
    seed = np.random.default_rng(rng).integers(2**62)
    for (name, (spec, constraints)), origins in zip(models.items(), sides, strict=True):
        fits = train(spec, constraints, origins.period, ends, **workers)
        scored.append(origins.score_model(fits, np.random.default_rng(seed)))
        own = _scale_notes(spec, origins.period < first) + _training_notes(spec, fits)
        if failures := sum(not fit.converged for fit in fits):
            own.append(
                f"{failures} of {len(ends)} refits did not converge. Their forecasts "
                "are scored all the same."
            )
        own = [about(name, note) for note in own] if len(models) > 1 else own
        if failures:
            warn(own[-1], ConvergenceWarning)
        notes, failed = notes + own, failed + failures
    # The rivals see every series that a model does, in whatever order those are given.
    widest = min(
        sides, key=lambda z: (-len(z.spec.data.names), z.spec.options.hold_back)
    )
    others = rivals.of(widest.scored)
    if isinstance(others, rivals.SeparateRivals):
        notes.append("With more than two series, the rivals forecast each one alone.")
    if events:
        how = f"from {_PATHS:,} paths" if needs_paths(events[0]) else "exactly"
        notes.append(
            "The scores are of the chance that the event holds in each period, which "
            f"the models give {how}. The rivals see only the event's own past."
        )
    scored.append(widest.score_rivals(others))
    if steps > 1 and widest.outcomes.added:
        notes.append(
            "A unit whose rows stop in an absorbing state is scored as staying there, "
            "with its last covariates, up to the end of the panel."
        )
    keys, scores = _shared(scored)
    if not keys.shape[1]:
        raise ValueError("The models have no forecast in common. Start earlier.")
    if (most := max(own.shape[1] for own, _ in scored)) > keys.shape[1]:
        notes.append(
            f"All are scored on the {keys.shape[1]:,} forecasts that every model can "
            f"make, of up to {most:,}."
        )
    if absent := [name for name in rivals.NAMES if name not in others.names]:
        notes.append(
            f"Rivals that need ordered states, or fewer of them: {', '.join(absent)}."
        )
    ordered = bool(events) or all(
        spec.data.scales[series.number].ordered
        for spec, view in zip(specs, views, strict=True)
        for series in view
    )
    if not ordered:
        scores[:, :, 0] = np.nan
    data = specs[0].data
    names = [sides[0].scored.names[series.number] for series in sides[0].view]
    details = _labelled(
        [*models, *others.names], data.timeline.index(keys[0]), names, keys, scores
    )
    return Scores(details, data.periods(keys[0]), ordered, failed, notes)


def _read_start(start: Any, specs: Sequence[Specification]) -> int:
    """Return the number of periods in the first training sample."""
    first = periods_before(start, specs[0].data.timeline)
    earliest = max(map(_shortest_training, specs))
    latest = min(spec.periods[spec.observed].max() for spec in specs)
    if not earliest <= first <= latest:
        raise ValueError(
            f"start = {start} leaves too few rows to fit or none to forecast. Choose "
            f"it from {earliest} to {latest} periods into the data."
        )
    return first


def _shortest_training(spec: Specification) -> int:
    """Return the number of periods that give more observations than parameters."""
    found = []
    for own in spec.series if spec.likelihood.staged else [spec]:
        periods = spec.periods if own is spec else spec.periods[own.sample.place]
        enough = np.sort(periods[own.observed])[: len(own.layout.names) + 1]
        found.append(int(enough[-1]) + 1)
    return max(found)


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
    return [
        advised(
            f"The fits take the list of states of {listing(names)} as known, though "
            "some first occur after the start.",
            "Declare it with states= if it was.",
        )
    ] * bool(names)


@dataclass
class _Origins:
    """The rows of one model's sample from which each refit forecasts."""

    spec: Specification
    view: Sequence[Series]
    ends: Array
    every: int
    steps: int
    # The labels that any model takes as absorbing, by series.
    absorbing: Mapping[Hashable, Sequence[Any]]
    event: Event | None

    def __post_init__(self) -> None:
        sample = self.spec.sample
        codes = [z.find(self.absorbing.get(z.name, [])) for z in sample.scales]
        self.outcomes = continued(sample, codes, self.spec.periods)
        self.scored = sample
        if self.event:
            whether = partial(_whether, self.event)
            self.outcomes = self.outcomes._replace(codes=whether(self.outcomes.codes))
            self.scored = replace(sample, scales=(_EVENT,), codes=whether(sample.codes))
            self.view = [Series(0, None)]
        self.period, depth = self.spec.periods, self.spec.sample.rows.depth
        # An origin needs the rows that the model conditions on, and a later row in its
        # unit.
        usable = (depth + 1 >= self.spec.likelihood.order) & np.roll(depth > 0, -1)
        rows = np.flatnonzero(usable & (self.period + 1 >= self.ends[0]))
        refit = (self.period[rows] + 1 - self.ends[0]) // self.every
        self.rows = [rows[refit == i] for i in range(len(self.ends))]

    def _chunks(self, last: Array, grids: Sequence[Array]) -> list[Array]:
        """Split origins so that their tables stay small."""
        entries = self.steps * sum(map(len, grids))
        check_memory(100.0 * entries, "The backtest", "Ask for fewer steps.")
        size = max(2_000_000 // entries, 1)
        return [last[begin : begin + size] for begin in range(0, len(last), size)]

    def _targets(self, last: Array) -> tuple[Array, Array]:
        """Return the (origins, steps) `outcomes` ahead, and flag those in the unit."""
        rows, last = self.outcomes.rows, self.outcomes.place[last]
        targets = last[:, None] + 1 + np.arange(self.steps)
        end = rows.offsets[rows.unit[last] + 1, None]
        return np.minimum(targets, end - 1), targets < end

    def score_model(self, fits: Sequence[Trained], rng: np.random.Generator) -> Scored:
        """Score the forecasts of each refit."""
        sample, rows = self.spec.sample, self.spec.sample.rows
        pieces: list[Scored] = []
        for fit, origins in zip(fits, self.rows, strict=True):
            kernel = fit.likelihood.kernel(fit.x)
            grids = kernel.grids(sample.covariates.exog, sample.codes)
            for last in self._chunks(origins, grids):
                filtered = fit.likelihood.filter(
                    fit.x, sample.codes, rows, rows.unit[last], rows.depth[last] + 1
                )
                future = self.outcomes.rows.covariates.at(self._targets(last)[0])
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
            others.train(self.period < end)
            for last in self._chunks(origins, others.grids):
                forecasts = others.forecast(last, self.steps)
                pieces += self._scored(forecasts, others.grids, last)
        return _joined(pieces)

    def _scored(
        self, forecasts: Sequence[Sequence[Array]], grids: Sequence[Array], last: Array
    ) -> Iterator[Scored]:
        """Score forecasts by forecaster and by series, (origins, steps, states)."""
        sample, (targets, inside) = self.spec.sample, self._targets(last)
        row = np.arange(len(self.spec.data.codes))[sample.place][last]
        for k, series in enumerate(self.view):
            actual = self.outcomes.codes[targets, series.number]
            grid = grids[series.number]
            n, h = np.nonzero(inside & (actual != MISSING))
            scores = [
                scoring.scores(
                    *series.widen(z[series.number][n, h], grid, actual[n, h])
                )
                for z in forecasts
            ]
            yield np.array([row[n], h + 1, np.full(len(n), k)]), np.array(scores)


def _whether(event: Event, codes: Array) -> Array:
    """Return a column of whether an event holds, where all its series are known."""
    known = (codes[:, list(event.codes)] != MISSING).all(axis=1)
    return np.where(known, event.holds(codes), MISSING)[:, None]


def _joined(pieces: Sequence[Scored]) -> Scored:
    if not pieces:
        raise ValueError("A model has no row to forecast from. Start earlier.")
    keys, scores = (np.concatenate(side, axis=1) for side in zip(*pieces, strict=True))
    return keys, scores


def _shared(scored: Sequence[Scored]) -> Scored:
    """Keep the forecasts that all have made, in order of their keys."""
    keys, place = unique_rows(list(np.hstack([own for own, _ in scored])))
    shared = np.bincount(place) == len(scored)
    places = np.split(place, np.cumsum([own.shape[1] for own, _ in scored])[:-1])
    tables = [
        scores[:, (order := np.argsort(own))[shared[own[order]]]]
        for own, (_, scores) in zip(places, scored, strict=True)
    ]
    return np.array(keys)[:, shared], np.concatenate(tables)


def _labelled(
    forecasters: Sequence[Hashable],
    origins: pd.Index,
    series: Sequence[Hashable],
    keys: Array,
    scores: Array,
) -> pd.DataFrame:
    """Return the table of all scores."""
    levels = [origins.get_level_values(i) for i in range(origins.nlevels)]
    levels += [pd.Index(keys[1]), pd.Index(series, tupleize_cols=False)[keys[2]]]
    who, row = np.divmod(np.arange(len(forecasters) * len(origins)), len(origins))
    inner = pd.MultiIndex.from_arrays(levels)
    index = pd.MultiIndex(
        [pd.Index(forecasters, tupleize_cols=False), *inner.levels],
        [who, *(codes[row] for codes in inner.codes)],
        names=["forecaster", *origins.names[:-1], "origin", "step", "series"],
    )
    return pd.DataFrame(scores.reshape(len(index), -1), index, list(scoring.SCORES))
