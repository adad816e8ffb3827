"""What all processes share: reading their series, simulation, forecasts and waits."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing
from bdar_sm.data import frames, new_rows
from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states import events
from bdar_sm.data.states.scale import Scale, decode, encode, states_by_series
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.data.types import (
    EventLike,
    PerSeries,
    RandomSource,
    State,
    States,
    TableLike,
)
from bdar_sm.distributions.copulas.family import with_infinity
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import build_draws
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting import predictive
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.forecasting.simulation import check_sample_size
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.passage import mean_waits
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

#: Probabilities of states, or weights of lags. A Series of probabilities also gives
#: the name of its series and the labels of the states.
Probabilities: TypeAlias = Sequence[float] | Array | pd.Series


def read_series_parameters(
    pmfs: Sequence[Probabilities],
    default_names: Sequence[Hashable],
    states: PerSeries[States] | None,
    reach: PerSeries[float | None],
    absorbing: PerSeries[State | States],
) -> tuple[tuple[Scale, ...], list[Draws], list[float]]:
    """Read the arguments of a process that describe each series' draws.

    Return the scales, the draws, and the parameters of both in a model's order: for
    each series its free probabilities, and then any reach.
    """
    names: Sequence[Hashable] = [getattr(pmf, "name", None) for pmf in pmfs]
    if None in names or len(set(names)) < len(names):
        names = default_names
    declared = states_by_series(states, names)
    scales, margins = zip(*map(_read_pmf, pmfs, names, declared), strict=True)
    reaches = per_series(reach, names, "reach")
    absorbing_states = events.read_absorbing(absorbing, scales)
    all_draws, params = [], []
    for i, (scale, p) in enumerate(zip(scales, margins, strict=True)):
        margin = Categorical(support(scale, np.flatnonzero(p)))
        codes = events.codes_of(scale, absorbing_states[i], "absorbing").tolist()
        draws = build_draws(margin, reaches[i] is not None, codes)
        if reaches[i] not in (None, 1) and not draws.local:
            raise ValueError(
                f"{scale.name!r} draws only two states, so it has no reach. Give None "
                "for it."
            )
        all_draws.append(draws)
        # The last positive probability is implied by the others.
        params += list(p[p > 0][:-1] / p.sum())
        if draws.local:
            params.append(reaches[i])
    return scales, all_draws, params


def _read_pmf(
    pmf: Probabilities, name: Hashable, labels: tuple[State, ...] | None
) -> tuple[Scale, Array]:
    """Check one series' probabilities; return its scale, and them in its order."""
    index = None
    if isinstance(pmf, pd.Series) and not isinstance(pmf.index, pd.RangeIndex):
        index = pmf.index
        if labels and set(index) == set(labels):
            pmf = pmf.loc[list(labels)]
    p = np.asarray(pmf, dtype=float)
    check_int(p.size, "The number of states", 0, limit="process states")
    if p.ndim != 1 or len(p) < 2 or not (p >= 0).all() or abs(p.sum() - 1) > 1e-6:
        raise ValueError(
            f"The probabilities of {name!r} are out of range: "
            f"{listing(p.ravel().tolist())} sum to {p.sum():.6g}. Give one for "
            "every state, none negative, with a sum of 1."
        )
    if labels is None and index is not None:
        (labels,) = states_by_series([index], [name])
    labels = labels or tuple(range(1, len(p) + 1))
    if len(labels) != len(p):
        raise ValueError(
            f"{name!r} has {len(p)} probabilities and {len(labels)} states. Give "
            "as many of each."
        )
    return Scale(name, labels), p


def check_total_phi(total: float) -> None:
    """Refuse weights of the lagged values that leave no chance of a new draw."""
    if total >= 1:
        raise ValueError(
            f"phi is out of range: it sums to {total:g}, and must sum to less than 1."
        )


def _all_histories(grids: Sequence[Array], length: int) -> Array:
    """Return every sequence of so many rows of codes, (histories, length, series)."""
    shape = [len(grid) for grid in grids] * length
    check_memory(
        1e4 * np.prod(shape, dtype=float),
        f"A table of all runs of {length} values",
        "Use the results' first_passage(), or a model with fewer states or lags.",
    )
    places = np.indices(shape).reshape(len(shape), -1).T
    return places.reshape(-1, length, len(grids)) + [grid[0] for grid in grids]


def history_index(states: Sequence[pd.Index], length: int) -> pd.Index:
    """Return the labels of `_all_histories`, given each series', oldest first."""
    lags = range(length - 1, 0, -1)
    older = [
        labels.rename(f"{labels.name}.L{lag}") for lag in lags for labels in states
    ]
    levels = [*older, *states]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)


@dataclass(frozen=True, eq=False)
class KnownModel:
    """A model with known parameters.

    Attributes
    ----------
    likelihood : Likelihood
        The model's parts. No data are attached to it.
    x : ndarray
        The parameters, in the coordinates of the search.
    scales : tuple of Scale
        Each series' name and labels.
    estimates : ndarray, optional
        If the model comes from a fit, the parameters as its tables show them: infinite
        or NaN where `x` has a finite stand-in.
    """

    likelihood: Likelihood
    x: Array
    scales: tuple[Scale, ...]
    estimates: Array | None = None

    @classmethod
    def of(cls, fit: Fit) -> KnownModel:
        """Take a fit's estimates as known. Covariates would make the process vary."""
        data = fit.spec.data
        if data.covariate_names:
            raise ValueError(
                f"With the covariates {listing(data.covariate_names)} (exog), the "
                "process changes over time and has no stationary law. Use forecast() "
                "or simulate() with exog=."
            )
        return cls(fit.spec.likelihood, fit.x, data.scales, fit.estimates)

    @cached_property
    def kernel(self) -> Any:
        """The transition kernel. Its class, and so its methods, depend on the model."""
        return self.likelihood.kernel(self.x)

    @cached_property
    def stationary_kernel(self) -> Any:
        """The kernel, after a check that it has one stationary distribution.

        The constructors have checked phi, which is enough unless the draws depend on
        the last states. An estimated phi may be 1.
        """
        if self.estimates is not None or self.reads_last:
            self.kernel.require_long_run(Covariates.none(1))
        return self.kernel

    @property
    def reads_last(self) -> bool:
        """Whether any draws depend on the last states."""
        return any(draws.reads_last for draws in self.likelihood.draws)

    def with_endless(self, periods: Array) -> Array:
        """Make huge waits and spells infinite, if the model comes from a fit.

        An estimated phi of 1 is held as 1 - 1e-12, which gives about 1e12 periods.
        """
        return np.where(
            (periods > 1e10) & (self.estimates is not None), np.inf, periods
        )

    @cached_property
    def grids(self) -> list[Array]:
        """The codes that each series' tables cover."""
        return list(self.kernel.grids(NO_DESIGN))

    def states_after(self, histories: Array) -> FilteredState:
        """Return the state after each of some (n, max(order, 1), series) histories."""
        if self.likelihood.order or not self.likelihood.lags:
            return self.kernel.initial_state(histories[:, : self.likelihood.order])
        # Without lagged values the state is the last innovations, of which the last
        # value tells. So each history is filtered as a unit of one row.
        rows = Rows(np.arange(len(histories) + 1), Covariates.none(len(histories)))
        return self.likelihood.filter(
            self.x, histories[:, 0], rows, rows.unit, rows.lengths
        )

    def labels(self, grids: Sequence[Array]) -> list[pd.Index]:
        """Return the labels of some codes of each series."""
        return [self.scales[i].index(grid) for i, grid in enumerate(grids)]

    @property
    def states(self) -> list[pd.Index]:
        """The labels of the `grids`."""
        return self.labels(self.grids)

    @property
    def scores(self) -> list[Array]:
        """The numbers that stand for those states in means and covariances."""
        return [self.scales[i].scores(grid) for i, grid in enumerate(self.grids)]


class Process(Displayed):
    """The base of all processes. It shows a `KnownModel` with the user's labels."""

    _known: KnownModel

    @classmethod
    def _wrap(cls, known: KnownModel) -> Self:
        """Return the process of a model that is built already, as that of a fit is."""
        process = cls.__new__(cls)
        process._known = known
        return process

    @property
    def params(self) -> pd.Series:
        """The parameters, named as a model names them."""
        layout = self._known.likelihood.layout
        return pd.Series(layout.to_params(self._known.x), layout.names)

    @property
    def expected_durations(self) -> pd.Series:
        """The mean length of a spell, in periods, by series and state.

        A spell is a run of periods in one state, and it lasts for ever in an absorbing
        one. With feedback between series, or with several lags, its length depends on
        more than the state. The mean is then over the spells of the stationary process,
        and NaN for a state that has none.
        """
        known = self._known
        lengths = known.kernel.durations(known.grids)
        keys = [(labels.name, state) for labels in known.states for state in labels]
        index = pd.MultiIndex.from_tuples(keys, names=["series", "state"])
        return pd.Series(
            known.with_endless(np.concatenate(lengths)), index, name="duration"
        )

    def mean_first_passage(self, event: EventLike, *, how: str = "any") -> pd.Series:
        """Return the mean number of periods until an event, from each state.

        The present period does not count. So a wait is at least 1, and from a state in
        the event it is the time until the event holds again. It is ``inf`` wherever the
        event may never happen.

        Parameters
        ----------
        event : dict
            Lists of states by series. For one series, the list alone will do.
        how : {"any", "all"}
            Whether any of those series must be in its states, or all in one period.

        Returns
        -------
        Series
            By the last p states, or pairs of states, oldest first.
        """
        known = self._known
        coded = events.read_event(event, how, known.scales)
        # A rare event of counts may lie beyond the usual tail of a table.
        grids = known.kernel.grids(NO_DESIGN, tail=1e-14)
        waits, index = self._waits(grids, coded)
        return pd.Series(known.with_endless(waits), index, name="wait")

    def _waits(self, grids: Sequence[Array], event: Event) -> tuple[Array, pd.Index]:
        """Return the mean wait from each history, and the histories' labels."""
        known, order = self._known, self._known.likelihood.order
        kernel, length = known.kernel, max(order, 1)
        if isinstance(kernel, PairKernel):
            waits = kernel.wait_table(grids, event).ravel()
        else:
            filtered = known.states_after(_all_histories(grids, length))
            waits = mean_waits(kernel, filtered, grids, event)
        return waits, history_index(known.labels(grids), length)

    def summary_frame(self) -> pd.DataFrame:
        """Return the parameters as `summary` shows them.

        Returns
        -------
        DataFrame
            The column "value". It is ``inf`` where `params` has a large number that
            stands for infinity, and NaN where a fit did not identify the value.
        """
        values = self._known.estimates
        if values is None:
            values = with_infinity(self.params.to_numpy())
        return pd.DataFrame({"value": values}, self.params.index)

    def summary(self) -> Report:
        """Return the parameters as a table.

        Returns
        -------
        Summary
        """
        layout, table = self._known.likelihood.layout, self.summary_frame()
        notes = [
            f"{layout.names[i]} is that of a {copula.name} copula."
            for i, copula in layout.deltas.items()
        ]
        if table["value"].hasnans:
            notes.append("The data do not identify the values that are blank.")
        return Report(type(self).__name__, [Table.of(table, digits=4)], notes)

    def simulate(self, nobs: int, rng: RandomSource = None) -> pd.DataFrame:
        """Draw a sample that starts in the stationary distribution.

        Parameters
        ----------
        nobs : int
            The number of periods.
        rng : int or Generator, optional
            A seed, or the source of the random numbers.

        Returns
        -------
        DataFrame
            A column of labels for each series.
        """
        rows = Rows.single(check_sample_size(nobs))
        kernel, generator = self._known.stationary_kernel, np.random.default_rng(rng)
        return decode(
            self._known.scales, kernel.stationary_paths(rows, 1, generator)[0]
        )

    def forecast(
        self,
        last: TableLike,
        steps: int = 1,
        *,
        method: str = "simulation",
        repetitions: int = 10_000,
        rng: RandomSource = None,
    ) -> Forecast:
        """Forecast from given states.

        Parameters
        ----------
        last : sequence
            For several series, their last row of states, or with p lags their last p
            rows, oldest first. For one, its last values: at least p of them, and more
            tell more about the innovations.
        steps : int, default 1
            The number of periods ahead.
        method : {"simulation", "exact"}
            Count simulated paths, or compute the distribution exactly.
        repetitions : int, default 10,000
            The number of simulated paths.
        rng : int or Generator, optional

        Returns
        -------
        Forecast
            Its periods are numbered from 1.
        """
        steps = check_int(steps, "steps")
        repetitions = check_int(repetitions, "repetitions", limit="paths")
        check_choice(method, "method", ("simulation", "exact"))
        known = self._known
        predictive.check_size(method, repetitions, steps, len(known.scales))
        codes = self._encode(last)
        rows = Rows.single(len(codes))
        filtered = known.likelihood.filter(
            known.x, codes, rows, np.zeros(1, dtype=int), rows.lengths
        )
        distributions = predictive.from_kernel(
            known.kernel,
            filtered,
            Covariates.none(1, steps),
            known.scales,
            pd.RangeIndex(1, steps + 1, name="step"),
            method,
            repetitions,
            rng,
        )
        # The given rows are the steps up to 0, for the forecast's plot.
        times = pd.RangeIndex(1 - len(codes), 1, name="step")
        timeline = Timeline(times, rows.offsets, None, 1, True)
        history = Dataset(known.scales, codes, timeline, rows.covariates)
        return Forecast(distributions, method, history if len(codes) else None)

    def _encode(self, last: TableLike) -> Array:
        """Return the given last states as (rows, series) codes."""
        scales, likelihood = self._known.scales, self._known.likelihood
        names, order = [scale.name for scale in scales], likelihood.order
        given = frames.to_pandas(last)
        if isinstance(given, dict | pd.Series | pd.DataFrame):
            # Match columns by name if all are there, and otherwise by position.
            keys = list(given.keys())
            if all(name in keys for name in names):
                given = np.array([given[name] for name in names], dtype=object).T
            elif len(names) > 1 and any(isinstance(key, str) for key in keys):
                new_rows.check_names(keys, names)
                given = list(given.values()) if isinstance(given, dict) else given
        values, width = np.array(given, dtype=object), len(names)
        if values.size < order * width or (width > 1 and values.shape[-1] != width):
            if width == 1:
                wanted = f"at least {order} values"
            elif order > 1:
                wanted = f"a state of each series in {order} rows"
            else:
                wanted = "a state of each series"
            raise ValueError(f"last must hold {wanted}, not {given!r}.")
        columns = [
            encode(pd.Series(column), scale.name, scale.labels or None, type(margin))[1]
            for scale, margin, column in zip(
                scales, likelihood.margins, values.reshape(-1, width).T, strict=True
            )
        ]
        codes = np.column_stack(columns)
        if (codes[:order] == MISSING).any():
            raise ValueError(
                f"last must start with {order} complete rows, not {given!r}."
            )
        return codes
