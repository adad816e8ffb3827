"""The values that a backtest's forecasters learn from and are scored against.

Scores can be compared only if they are of the same outcomes, which takes two steps.

- The models may have different series, and different lists of states. They are scored
  on the series that all of them have, and on the longest list.
- After an absorbing state, a user's table may repeat that state, be blank, or stop. All
  three hold the same information, so all are turned into the first form.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.analysis.backtest.diebold_mariano import autocorrelation
from bdar_sm.analysis.backtest.score_weights import score_weights
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data.absorption import continued, with_covariates
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.states.scale import Scale
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.data.types import State
from bdar_sm.fitting.specification import Specification
from bdar_sm.kernels.event import Event

_EVENT_SCALE = Scale("event", (False, True), declared=True)


class ScoredSeries(NamedTuple):
    """Where one model keeps a series that is scored.

    `column` is its position among the model's series. `common_codes` translates the
    model's codes to the scale on which all models are scored. It is None if they need
    no translation, as for counts.
    """

    column: int
    common_codes: Array | None


def shared_series(specs: Sequence[Specification]) -> list[list[ScoredSeries]]:
    """Find, for each model, the series that all have. Refuse models of other data."""
    datasets = [spec.data for spec in specs]
    first, *others = datasets
    names = [name for name in first.names if all(name in data.names for data in others)]
    if not names:
        raise ValueError(
            "The models have no series in common: they have "
            f"{listing([spec.series_label for spec in specs])}."
        )
    by_model: list[list[ScoredSeries]] = [[] for _ in specs]
    for name in names:
        scales = [data.scales[data.names.index(name)] for data in datasets]
        values = []
        for data, common_codes, shared in zip(
            datasets, _common_codes(scales), by_model, strict=True
        ):
            shared.append(ScoredSeries(data.names.index(name), common_codes))
            codes = data.codes[:, shared[-1].column]
            if common_codes is not None:
                codes = np.append(common_codes, MISSING)[codes]
            values.append(codes)
        if not all(
            data.timeline.index().equals(first.timeline.index())
            and _agree(codes, values[0])
            for data, codes in zip(others, values[1:], strict=True)
        ):
            raise ValueError(
                f"The models have different rows or values of {name!r}, so their "
                "scores cannot be compared. Build them all from the same data."
            )
    return by_model


def _agree(codes: Array, others: Array) -> bool:
    """Say whether two series are equal wherever both have a value."""
    return bool(((codes == others) | (codes == MISSING) | (others == MISSING)).all())


def _common_codes(scales: Sequence[Scale]) -> Iterator[Array | None]:
    """Yield the codes of each scale's states on the longest of the scales.

    If any model takes the series as counts, the common codes are those counts.
    """
    longest = max((scale.labels for scale in scales), key=len)
    as_counts = not all(scale.labels for scale in scales)
    for scale in scales:
        if as_counts:
            whole = all(isinstance(state, numbers.Integral) for state in scale.labels)
            codes = np.array(scale.labels if whole else [MISSING], dtype=int)
        else:
            codes = pd.Index(longest, tupleize_cols=False).get_indexer(
                pd.Index(scale.labels, tupleize_cols=False)
            )
        if (codes < 0).any() or (np.diff(codes) < 0).any():
            raise ValueError(
                f"The models give {scale.name!r} different states, so their scores "
                "cannot be compared. Give them the same states=."
            )
        yield codes if scale.labels else None


def absorbing_states(specs: Sequence[Specification]) -> dict[Hashable, list[State]]:
    """Return the states of each series that any of the models takes as absorbing."""
    by_series: dict[Hashable, list[State]] = {}
    for spec in specs:
        for name, states in zip(spec.data.names, spec.options.absorbing, strict=True):
            by_series.setdefault(name, []).extend(states)
    return by_series


class Outcomes:
    """One model's sample, with rows added for absorbed units up to the panel's end.

    If missing covariates interrupt a unit, each of its spells counts as a unit, as it
    does in the likelihood.

    Parameters
    ----------
    spec : Specification
        The model.
    series : sequence of ScoredSeries
        The model's entry in `shared_series`.
    absorbing : mapping
        The result of `absorbing_states`.
    event : Event or None
        An event to score in place of the series.

    Attributes
    ----------
    spec : Specification
        The model of the user's rows, with the blanks after absorption filled in.
    sample : Dataset
        Its sample with the added rows. "Rows" below are the rows of this sample.
    scored : Dataset
        `sample`, or with an event the one series of whether the event holds.
    series : sequence of ScoredSeries
        The series of `scored` that are scored.
    place : ndarray of int
        The row that each row of ``spec.sample`` has become.
    row_of_data : ndarray of int, shape (rows,)
        The row of ``spec.data`` that each row comes from, or 0 for an added one.
    added : int
        The number of added rows.
    frozen : tuple of str
        The covariates that are unknown in the added rows, and keep their last values.
    period : ndarray of int, shape (rows,)
        The period from which each row may be used for training.
    absorbed : ndarray of bool, shape (rows, series of `sample`)
        Flags each series from its first absorbing value on.
    weights : ndarray, shape (rows, series of `scored`)
        The weight of each outcome in a mean score.
    """

    def __init__(
        self,
        spec: Specification,
        series: Sequence[ScoredSeries],
        absorbing: Mapping[Hashable, Sequence[State]],
        event: Event | None,
    ) -> None:
        self.series, self.event = series, event
        self._absorbing_codes = absorbing_codes = [
            scale.find(absorbing.get(scale.name, [])) for scale in spec.data.scales
        ]
        spec = _fill_blanks(spec, absorbing_codes)
        self.spec = spec = _drop_spells_after_absorption(spec, absorbing_codes)

        given = _spells_as_units(spec.sample, spec.sample.rows.offsets)
        longer = continued(given, absorbing_codes, spec.periods)
        longer = with_covariates(longer, given, spec.periods, spec.likelihood.order)
        self.place, self.added, self.frozen = longer.place, longer.added, longer.frozen
        self.sample = self.scored = replace(
            _spells_as_units(given, longer.rows.offsets),
            codes=longer.codes,
            covariates=longer.rows.covariates,
        )
        source, rows = longer.source, longer.rows
        self.row_of_data = np.zeros(len(source), dtype=int)
        self.row_of_data[self.place] = _rows_in_data(spec)

        periods_added = np.arange(len(source)) - self.place[source]
        self.period = spec.periods[source] + periods_added
        # If a unit has a later spell, that spell covers the same periods as the rows
        # added to this one. Keep those out of training, or they would count twice.
        resumes = ~np.isin(rows.unit, spec.sample.timeline.last_spells)
        self.period[resumes & (periods_added > 0)] = self.period.max() + 1

        self.absorbed = settled = _is_absorbing(longer.codes, absorbing_codes)
        if event:
            codes, settled = _event_outcomes(event, self.sample, self.absorbed)
            self.scored = replace(self.sample, scales=(_EVENT_SCALE,), codes=codes)
            self.series = [ScoredSeries(0, None)]
        entry = spec.periods[given.rows.offsets[:-1]]
        self.weights = np.column_stack(
            [
                score_weights(codes != MISSING, flags, rows, entry)
                for codes, flags in zip(self.scored.codes.T, settled.T, strict=True)
            ]
        )

    def for_training(self) -> tuple[Specification, Array]:
        """Return the model to refit, and the period of each row of its sample."""
        # The added rows have probability 1 under a model that itself has all of the
        # absorbing states, so it can be fitted without them.
        has_all_absorbing = all(
            np.isin(codes, draws.absorbing).all()
            for codes, draws in zip(
                self._absorbing_codes, self.spec.likelihood.draws, strict=True
            )
        )
        if has_all_absorbing or not self.added:
            return self.spec, self.spec.periods
        return replace(self.spec, sample=self.sample), self.period

    def censored_series(self) -> list[Hashable]:
        """Name the series that are never observed once another series is absorbed."""
        after_absorption = np.roll(self.absorbed, 1, axis=0) & self.absorbed
        after_absorption[self.sample.rows.depth == 0] = False
        live, seen = ~self.absorbed, self.sample.codes != MISSING
        censored = np.zeros(len(self.sample.names), dtype=bool)
        for rows in after_absorption.T:
            censored |= live[rows].any(axis=0) & ~(live & seen)[rows].any(axis=0)
        return [self.sample.names[i] for i in np.flatnonzero(censored)]

    def autocorrelations(self) -> dict[Hashable, float]:
        """Return each series' first autocorrelation before absorption, by name.

        An event gets the highest among the series that define it.
        """
        sample = self.sample
        live = (sample.codes != MISSING) & ~self.absorbed
        values = [
            autocorrelation(codes[rows], sample.rows.unit[rows], scale.ordered)
            for scale, codes, rows in zip(
                sample.scales, sample.codes.T, live.T, strict=True
            )
        ]
        if self.event:
            values = [max(values[i] for i in self.event.codes)]
        return dict(zip(self.scored.names, values, strict=True))


def _is_absorbing(codes: Array, absorbing_codes: Sequence[Array]) -> Array:
    """Flag the (rows, series) codes that are absorbing states."""
    return np.column_stack(list(map(np.isin, codes.T, absorbing_codes)))


def _rows_in_data(spec: Specification) -> Array:
    """Return the row of ``spec.data`` that each row of ``spec.sample`` is."""
    return np.arange(len(spec.data.codes))[spec.sample.place]


def _spells_as_units(sample: Dataset, offsets: Array) -> Dataset:
    """Replace the sample's times by row numbers, with a new unit at each offset."""
    timeline = Timeline(
        pd.RangeIndex(offsets[-1]), offsets, units=pd.RangeIndex(len(offsets) - 1)
    )
    return replace(sample, timeline=timeline, source=None, place=slice(None))


def _fill_blanks(
    spec: Specification, absorbing_codes: Sequence[Array]
) -> Specification:
    """Return the model with each absorbing state repeated in the blanks after it."""
    data = spec.data
    # If all rows are said to lie in one period, `continued` fills and adds no row.
    one_period = np.zeros(len(data.codes), dtype=int)
    codes = continued(data, absorbing_codes, one_period).codes
    if np.array_equal(codes, data.codes):
        return spec
    return spec.with_data(replace(data, codes=codes), keep_parameters=True)


def _drop_spells_after_absorption(
    spec: Specification, absorbing_codes: Sequence[Array]
) -> Specification:
    """Drop a unit's later spells, once one has ended with all its series absorbed.

    Covariates often stop at a default, which ends the spell. The unit is then continued
    from there, as if its rows had stopped too.
    """
    sample = spec.sample
    offsets, unit = sample.timeline.offsets, sample.timeline.spell_units
    begin, end = offsets[:-1], offsets[1:]
    ends_absorbed = _is_absorbing(sample.codes[end - 1], absorbing_codes).all(axis=1)
    dropped = np.roll(ends_absorbed, 1) & (np.diff(unit, prepend=-1) == 0)
    if not dropped.any():
        return spec
    kept = sample.between(begin, np.where(dropped, begin, end))
    return replace(spec, sample=replace(kept, place=_rows_in_data(spec)[kept.place]))


def _event_outcomes(
    event: Event, sample: Dataset, absorbed: Array
) -> tuple[Array, Array]:
    """Return whether an event holds, and whether that can no longer change.

    Both have shape (rows, 1). One absorbed series can settle an event: "any has
    defaulted" holds from the first default on, even if the other series end there.
    """
    series, codes, rows = list(event.codes), sample.codes, sample.rows
    seen, absorbed = codes[:, series] != MISSING, absorbed[:, series]
    in_event = np.column_stack([event.members(i, codes[:, i]) for i in series])
    # "Any" is decided by a series absorbed in its states, "all" by one outside them.
    decided = (absorbed & (in_event != event.all_series)).any(axis=1)
    # That counts only if the other series are seen or have ended. In a temporary gap,
    # the opposite outcome would go unscored, so scoring this one would be selective.
    n_seen = seen.cumsum(axis=0, dtype=np.int32)
    ended = n_seen == n_seen[rows.offsets[1:] - 1][rows.unit]
    settled = rows.so_far((decided & (seen | ended).all(axis=1)) | absorbed.all(axis=1))
    outcome = np.where(settled | seen.all(axis=1), event.holds(codes), MISSING)
    return outcome[:, None], settled[:, None]
