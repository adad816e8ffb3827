"""The values that a backtest's forecasters learn from and are scored against.

After an absorbing state a table may repeat it, be blank or stop. All three hold the
same facts, so they are brought to one form here, before any forecaster sees them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.analysis.backtest.score_weights import score_weights
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.data.absorption import continued
from bdar_sm.data.covariates.carried_covariates import with_covariates
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.states.scale import Scale
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.fitting.specification import Specification
from bdar_sm.kernels.event import Event

_EVENT = Scale("event", (False, True), declared=True)


class Outcomes:
    """One model's sample, with absorbed units carried on to the end of the panel.

    `absorbing` has the labels that any model takes as absorbing, by series. A unit that
    missing covariates interrupt counts as several, as it does in the likelihood.

    Attributes
    ----------
    spec : Specification
        The model of the user's rows, with the blanks after absorption filled in.
    sample : Dataset
        Its sample with the added rows. `place` finds the user's rows among these.
    frozen : tuple of str
        The covariates that keep their last values in the added rows.
    period : ndarray, shape (rows,)
        The period from which each row may be used for training.
    absorbed : ndarray, shape (rows, series)
        Flags each series from its first absorbing value on.
    scored : Dataset
        `sample`, or else the one series of whether the event holds.
    weights : ndarray, shape (rows, scored series)
        The weight of each outcome in a mean score.
    """

    def __init__(
        self,
        spec: Specification,
        absorbing: Mapping[Hashable, Sequence[Any]],
        event: Event | None,
    ) -> None:
        states = [
            scale.find(absorbing.get(scale.name, [])) for scale in spec.data.scales
        ]
        self.spec = spec = _ended_by_absorption(_filled(spec, states), states)
        self._knows_absorbing = all(
            np.isin(codes, draws.absorbing).all()
            for codes, draws in zip(states, spec.likelihood.draws, strict=True)
        )
        given = _numbered(spec.sample, spec.sample.rows.offsets)
        longer = continued(given, states, spec.periods)
        longer = with_covariates(longer, given, spec.periods, spec.likelihood.order)
        self.place, self.added, self.frozen = longer.place, longer.added, longer.frozen
        self.sample = self.scored = replace(
            _numbered(given, longer.rows.offsets),
            codes=longer.codes,
            covariates=longer.rows.covariates,
        )
        source, rows = longer.source, longer.rows
        beyond = np.arange(len(source)) - longer.place[source]
        self.period = spec.periods[source] + beyond
        # Where the unit's rows resume, those of the user stand for the added ones.
        resumes = ~np.isin(rows.unit, spec.sample.timeline.last_spells)
        self.period[resumes & (beyond > 0)] = self.period.max() + 1

        self.absorbed = settled = _absorbed(longer.codes, states)
        if event:
            codes, settled = _event_outcomes(event, self.sample, self.absorbed)
            self.scored = replace(self.sample, scales=(_EVENT,), codes=codes)
        entry = spec.periods[given.rows.offsets[:-1]]
        self.weights = np.column_stack(
            [
                score_weights(codes != MISSING, flags, rows, entry)
                for codes, flags in zip(self.scored.codes.T, settled.T, strict=True)
            ]
        )

    def for_training(self) -> tuple[Specification, Array]:
        """Return the model to train, and the period of each of its rows."""
        # The added rows tell nothing to a model that has those absorbing states.
        if self._knows_absorbing or not self.added:
            return self.spec, self.spec.periods
        return replace(self.spec, sample=self.sample), self.period

    def cut_short(self) -> list[Hashable]:
        """Name the series that are never seen once another series is absorbed."""
        after = np.roll(self.absorbed, 1, axis=0) & self.absorbed
        after[self.sample.rows.depth == 0] = False
        alive, seen = ~self.absorbed, self.sample.codes != MISSING
        flags = np.zeros(len(self.sample.names), dtype=bool)
        for rows in after.T:
            flags |= alive[rows].any(axis=0) & ~(alive & seen)[rows].any(axis=0)
        return [self.sample.names[i] for i in np.flatnonzero(flags)]


def _absorbed(codes: Array, states: Sequence[Array]) -> Array:
    """Flag the (rows, series) codes that are absorbing states."""
    return np.column_stack(list(map(np.isin, codes.T, states)))


def _numbered(sample: Dataset, offsets: Array) -> Dataset:
    """Return the sample with numbered rows, and each spell as a unit."""
    units = pd.RangeIndex(len(offsets) - 1)
    timeline = Timeline(pd.RangeIndex(offsets[-1]), offsets, units)
    return replace(sample, timeline=timeline, source=None, place=slice(None))


def _filled(spec: Specification, states: Sequence[Array]) -> Specification:
    """Return the model with the blank cells after an absorbing state filled in."""
    data = spec.data
    # With every row in one period, no row is added.
    codes = continued(data, states, np.zeros(len(data.codes), dtype=int)).codes
    if np.array_equal(codes, data.codes):
        return spec
    return spec.with_data(replace(data, codes=codes), keep_parameters=True)


def _ended_by_absorption(spec: Specification, states: Sequence[Array]) -> Specification:
    """Drop a unit's later spells, once one has ended with all its series absorbed.

    Covariates often stop at default. The unit is then carried on from there.
    """
    sample = spec.sample
    offsets, unit = sample.timeline.offsets, sample.timeline.owners
    over = _absorbed(sample.codes[offsets[1:] - 1], states).all(axis=1)
    later = np.roll(over, 1) & (np.diff(unit, prepend=-1) == 0)
    if not later.any():
        return spec
    kept = sample.between(offsets[:-1], np.where(later, offsets[:-1], offsets[1:]))
    place = np.arange(len(spec.data.codes))[sample.place][kept.place]
    return replace(spec, sample=replace(kept, place=place))


def _event_outcomes(
    event: Event, sample: Dataset, absorbed: Array
) -> tuple[Array, Array]:
    """Return columns of whether an event holds, and of whether that is so for good.

    One absorbed series can settle it: "any has defaulted" holds from the first default
    on, even if the other series end there.
    """
    series, codes, rows = list(event.codes), sample.codes, sample.rows
    seen, absorbed = codes[:, series] != MISSING, absorbed[:, series]
    inside = np.column_stack([event.members(i, codes[:, i]) for i in series])
    decided = (absorbed & (inside != event.every)).any(axis=1)
    # In a mere gap the other outcome would not be scored, so this one must not be.
    totals = seen.cumsum(axis=0, dtype=np.int32)
    ended = totals == totals[rows.offsets[1:] - 1][rows.unit]
    settled = (decided & (seen | ended).all(axis=1)) | absorbed.all(axis=1)
    settled = rows.so_far(settled)
    outcome = np.where(settled | seen.all(axis=1), event.holds(codes), MISSING)
    return outcome[:, None], settled[:, None]
