"""Forecasts from a rolling origin, scored against what followed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.analysis import rivals
from bdar_sm.core import parallel
from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.memory import check_memory
from bdar_sm.core.messages import warn
from bdar_sm.diagnostics import scoring
from bdar_sm.estimation import resampling
from bdar_sm.estimation.resampling import Candidate, Replicates
from bdar_sm.graphics import inference as figures
from bdar_sm.kernels.rows import Rows
from bdar_sm.models.model import DiscreteModel
from bdar_sm.tables import Displayed, Report, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORECASTERS = ("model", *rivals.NAMES)


class Backtest(Displayed):
    """The scores of a model's forecasts, and of three rivals'.

    Attributes
    ----------
    scores : DataFrame
        Each forecaster's mean "rps", "log", "brier" and "hit_rate", over all origins,
        steps and series. "rps" is NaN for a nominal series.
    by_step, by_series : DataFrame
        The same by (forecaster, step), and by (forecaster, series).
    details : DataFrame
        Every score, by (forecaster, origin, step, series); in a panel the unit precedes
        the origin. An origin is the last period that its forecasts know.
    n_failed : int
        The number of refits that did not converge; their forecasts are scored too.
    """

    def __init__(
        self,
        details: pd.DataFrame,
        model: DiscreteModel,
        n_failed: int,
        notes: list[str],
    ) -> None:
        self.details, self._scales, self.n_failed, self._notes = (
            details,
            model._data.scales,
            n_failed,
            notes,
        )
        self.scores, self.by_step, self.by_series = (
            details.groupby(level=levels, sort=False).mean()
            for levels in (
                "forecaster",
                ["forecaster", "step"],
                ["forecaster", "series"],
            )
        )
        self.by_step = self.by_step.sort_index(level="step").loc[list(FORECASTERS)]

    def _by_step(self, score: str) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.by_step.loc[name, score] for name in FORECASTERS}
        )

    def summary(self) -> Report:
        """Return the scores as tables.

        Returns
        -------
        Summary
        """
        tables = [Table.of(self.scores.dropna(axis=1))]
        score = "rps" if self._scales[0].ordered else "brier"
        if len(steps := self._by_step(score)) > 1:
            tables.append(Table.of(steps, f"{score} by step"))
        notes = [
            "Lower is better, except for hit_rate. The log score counts a probability "
            f"below {scoring.FLOOR:g} as that."
        ]
        if not self._scales[0].ordered:
            notes.append(
                "The ranked probability score needs ordered states, and this series "
                "is nominal."
            )
        return Report(
            f"Backtest ({self.details.index.unique('origin').size:,} origins)",
            tables,
            notes + self._notes,
        )

    def plot(self, score: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot one score of each forecaster by step.

        Parameters
        ----------
        score : {"rps", "log", "brier", "hit_rate"}, optional
            By default "rps", or "brier" for a nominal series.
        ax : Axes, optional
            The axes to draw in.

        Returns
        -------
        Figure
        """
        score = check_choice(
            score or ("rps" if self._scales[0].ordered else "brier"),
            "score",
            scoring.SCORES,
        )
        if score == "rps":
            self._scales[0].require_order("The ranked probability score")
        return figures.backtest(self._by_step(score), score, ax)


def _periods(model: DiscreteModel) -> Array:
    """Number each row of the sample by its period in the whole data, from 0."""
    data, sample = model._data, model._sample
    if data.timeline.units is None:
        return np.arange(len(data.codes) - len(sample.codes), len(data.codes))
    if data.timeline.timed:
        return np.asarray(
            data.timeline.times.unique()
            .sort_values()
            .get_indexer(sample.timeline.times)
        )
    lengths = data.rows.lengths[data.timeline.units.get_indexer(sample.timeline.units)]
    return sample.rows.depth + (lengths - sample.rows.lengths)[sample.rows.unit]


def _refit(
    candidate: Candidate,
    codes: Array,
    rows: Rows,
    period: Array,
    size: int,
    ends: Array,
) -> Replicates:
    """Fit the rows before each of some periods, by hiding all later ones."""
    return resampling.refit(
        candidate, np.where((period < ends[:, None])[:, :, None], codes, MISSING), rows
    )


def _scale_notes(model: DiscreteModel, training: Array) -> list[str]:
    """Say where a scale that rests on later rows enters the fits."""
    options, notes = model._options, []
    for scale, margin, codes in zip(
        model._sample.scales, options.margins, model._sample.codes.T, strict=True
    ):
        matters = margin == "binomial" or getattr(options, "feedback", False)
        if matters and not scale.declared and set(codes[training]) < set(codes):
            notes.append(
                f"The fits take the list of states of {scale.name!r} as known, though "
                "some first occur after the start. Declare it with states= if it was."
            )
    return notes


def _scored(
    model: DiscreteModel, x: Array, others: rivals.Rivals, last: Array, steps: int
) -> Iterator[tuple[Array, Array]]:
    """Forecast from some rows; yield (row, step, series) keys and their scores."""
    sample, likelihood = model._sample, model._likelihood
    rows = sample.rows
    targets, end = (
        last[:, None] + 1 + np.arange(steps),
        rows.offsets[rows.unit[last] + 1, None],
    )
    inside, targets = targets < end, np.minimum(targets, end - 1)
    origin = likelihood.filter(
        x, sample.codes, rows, rows.unit[last], rows.depth[last] + 1
    )
    own = likelihood.kernel(x).marginals(
        origin, sample.covariates.at(targets), others.grids
    )
    forecasts = [own, *others.forecast(last, steps)]
    for i, grid in enumerate(others.grids):
        actual = sample.codes[targets, i]
        n, h = np.nonzero(inside & (actual != MISSING))
        scores = [
            scoring.scores(tables[i][n, h], actual[n, h] - grid[0])
            for tables in forecasts
        ]
        yield np.array([last[n], h + 1, np.full(len(n), i)]), np.array(scores)


def backtest(
    model: Any,
    start: int,
    *,
    steps: int = 1,
    refit_every: int | None = 1,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from every origin after the first rows, and score the forecasts.

    Nothing after an origin reaches its fit, but for the list of states, which sets a
    binomial's trials and the codes under feedback. A state that the training rows lack
    gets probability 0; if it then occurs, the log score counts that as 1e-6. Covariates
    take their actual later values.

    The rivals are trained on the same rows as the model: persistence repeats the last
    state, the frequencies are those of the training rows, and the Markov chain on the
    joint states adds one transition, spread as the frequencies are, to each row of
    counts.

    Parameters
    ----------
    model : model or results
        A model of the whole data. Results lend their model and their fixed parameters.
    start : int
        The number of rows in the first training sample; in a panel, of periods.
    steps : int, default 1
        Forecasts are for 1 to this many periods ahead.
    refit_every : int or None, default 1
        The number of origins between fits. None fits once.
    n_jobs, progress
        As for `lr_test`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> from bdar_sm import BDAR1Model, backtest, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> result = backtest(BDAR1Model(states), 139, refit_every=None)
    >>> float(result.scores.loc["model", "rps"].round(2))
    0.25
    """
    candidate = getattr(model, "_candidate", None)
    model = getattr(model, "model", model)
    if not isinstance(model, DiscreteModel):
        raise TypeError(
            "backtest needs a model, such as BDAR1Model(data), not "
            f"{type(model).__name__}."
        )
    likelihood, sample, counted, period = (
        model._likelihood,
        model._sample,
        model._counted,
        _periods(model),
    )
    start, steps = check_int(start, "start"), check_int(steps, "steps")
    earliest = np.sort(period[counted])[len(model.param_names)] + 1
    if not earliest <= start <= period[counted].max():
        raise ValueError(
            f"start = {start} leaves too few rows to fit or none to forecast. Choose "
            f"it from {earliest} to {period[counted].max()}."
        )
    steps = min(steps, period.max() + 1 - start)
    every = (
        period.max() if refit_every is None else check_int(refit_every, "refit_every")
    )
    ends = np.arange(start, period.max() + 1, every)

    size = resampling.batch_size(model._counts, sample.rows, likelihood)
    chunks = [(len(own), own) for own in np.split(ends, range(size, len(ends), size))]
    task = partial(
        _refit, candidate or Candidate(likelihood), sample.codes, sample.rows, period
    )
    batches = parallel.run(
        task, chunks, n_jobs=n_jobs, progress=progress, label="backtest"
    )
    fits = Replicates.join(batches)

    # An origin needs the rows that the model conditions on, and a later row in its
    # unit.
    usable = (sample.rows.depth + 1 >= likelihood.order) & np.roll(
        sample.rows.depth > 0, -1
    )
    grids = [
        likelihood.kernel(x).grids(sample.covariates.exog, sample.codes) for x in fits.x
    ]
    cover = [
        np.arange(min(g[0] for g in own), max(g[-1] for g in own) + 1)
        for own in zip(*grids, strict=True)
    ]
    others = rivals.Rivals(sample.codes, sample.rows, cover)
    pieces: list[tuple[Array, Array]] = []
    for end, x in zip(ends, fits.x, strict=True):
        last = np.flatnonzero(usable & (period + 1 >= end) & (period + 1 < end + every))
        if len(last):
            check_memory(
                100.0 * len(last) * steps * sum(map(len, cover)),
                "The backtest",
                "Ask for fewer steps, or refit more often.",
            )
            others.train(period < end)
            pieces += _scored(model, x, others, last, steps)
    notes = _scale_notes(model, period < start)
    if failed := int((~fits.converged).sum()):
        notes.append(
            f"{failed} of {len(ends)} refits did not converge. Their forecasts are "
            "scored all the same."
        )
        warn(notes[-1], ConvergenceWarning)
    return Backtest(_labelled(model, pieces), model, failed, notes)


def _labelled(model: DiscreteModel, pieces: list[tuple[Array, Array]]) -> pd.DataFrame:
    """Return the table of all scores."""
    sample = model._sample
    keys, scores = (np.concatenate(side, axis=1) for side in zip(*pieces, strict=True))
    order = np.lexsort(keys[::-1])
    row, step, series = keys[:, order]
    origins = sample.timeline.index(row)
    levels = [origins.get_level_values(i) for i in range(origins.nlevels)]
    names = [*origins.names[:-1], "origin", "step", "series"]
    index = pd.MultiIndex.from_arrays(
        [*levels, step, pd.Index(sample.names, tupleize_cols=False)[series]],
        names=names,
    )
    if not sample.scales[0].ordered:
        scores[:, :, 0] = np.nan
    tables = {
        name: pd.DataFrame(own[order], index, list(scoring.SCORES))
        for name, own in zip(FORECASTERS, scores, strict=True)
    }
    return pd.concat(tables, names=["forecaster"])
