"""What processes with known parameters share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing
from bdar_sm.data import frames, new_rows
from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.states import events
from bdar_sm.data.states.scale import Scale, decode, encode, states_by_series
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.distributions.copulas.family import with_infinity
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import build_draws
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting import from_kernel
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.forecasting.simulation import check_sample_size
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table


def read_margins(
    pmfs: Sequence[Any], names: Sequence[Hashable], states: Any
) -> tuple[tuple[Scale, ...], list[Support], list[list[float]]]:
    """Check innovation probabilities; return the scales, supports and free values.

    A Series lends its name and its labels.
    """
    given = [getattr(pmf, "name", None) for pmf in pmfs]
    names = given if None not in given and len(set(given)) == len(given) else names
    scales, supports, params = [], [], []
    for pmf, name, labels in zip(
        pmfs, names, states_by_series(states, names), strict=True
    ):
        if labels and isinstance(pmf, pd.Series) and set(pmf.index) == set(labels):
            pmf = pmf if isinstance(pmf.index, pd.RangeIndex) else pmf.loc[list(labels)]
        p = np.asarray(pmf, dtype=float)
        check_int(p.size, "The number of states", 0, limit="process states")
        if p.ndim != 1 or len(p) < 2 or not (p >= 0).all() or abs(p.sum() - 1) > 1e-6:
            raise ValueError(
                f"The probabilities of {name!r} are out of range: "
                f"{listing(p.ravel().tolist())} sum to {p.sum():.6g}. Give one for "
                "every state, none negative, with a sum of 1."
            )
        if (
            labels is None
            and isinstance(pmf, pd.Series)
            and not isinstance(pmf.index, pd.RangeIndex)
        ):
            labels = states_by_series([pmf.index], [name])[0]
        labels = labels or tuple(range(1, len(p) + 1))
        if len(labels) != len(p):
            raise ValueError(
                f"{name!r} has {len(p)} probabilities and {len(labels)} states. Give "
                "as many of each."
            )
        scales.append(Scale(name, labels))
        supports.append(support(scales[-1], np.flatnonzero(p)))
        params.append(list(p[p > 0][:-1] / p.sum()))
    return tuple(scales), supports, params


def read_draws(
    scales: Sequence[Scale],
    supports: Sequence[Support],
    probabilities: Sequence[Sequence[float]],
    reach: Any,
    absorbing: Any,
) -> tuple[list[Draws], list[float]]:
    """Return each series' draws, and the parameters of those and of the margins."""
    draws, params = [], []
    for scale, own, p, value, states in zip(
        scales,
        supports,
        probabilities,
        events.for_each(reach, scales, "reach", None),
        events.read_absorbing(absorbing, scales),
        strict=True,
    ):
        codes = events.codes_of(scale, states, "absorbing").tolist()
        draws.append(build_draws(Categorical(own), value is not None, codes))
        if value not in (None, 1) and not draws[-1].local:
            raise ValueError(
                f"{scale.name!r} draws only two states, so it has no reach. Give None "
                "for it."
            )
        params += [*p, *[value] * draws[-1].size]
    return draws, params


def all_runs(grids: Sequence[Array], length: int) -> Array:
    """Return every run of some rows, shape (runs, length, series)."""
    shape = [len(grid) for grid in grids] * length
    check_memory(
        1e4 * np.prod(shape, dtype=float),
        f"A table of all runs of {length} values",
        "Use the results' first_passage(), or a model with fewer states or lags.",
    )
    places = np.indices(shape).reshape(len(shape), -1).T
    return places.reshape(-1, length, len(grids)) + [grid[0] for grid in grids]


@dataclass(frozen=True, eq=False)
class KnownModel:
    """A model's structure at the known coordinates x, with its series' scales.

    If x comes from a fit, `estimates` holds the parameters as its tables show them.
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
        """The law of motion."""
        return self.likelihood.kernel(self.x)

    @cached_property
    def stationary_kernel(self) -> Any:
        """The law of motion, for work that needs its long run or its draws."""
        if self.estimates is not None or self.reads_last:
            self.kernel.require_long_run(Covariates.none(1))
        return self.kernel

    @property
    def reads_last(self) -> bool:
        """Whether any draws depend on the last states."""
        return any(draws.reads_last for draws in self.likelihood.draws)

    def as_times(self, periods: Array) -> Array:
        """Undo the stand-in of an estimated phi of 1, which makes waits merely huge."""
        return np.where(
            (periods > 1e10) & (self.estimates is not None), np.inf, periods
        )

    @cached_property
    def grids(self) -> list[Array]:
        """The codes that each series' tables list."""
        return list(self.kernel.grids(NO_DESIGN))

    @property
    def states(self) -> list[pd.Index]:
        """The labels of those codes."""
        return [s.index(grid) for s, grid in zip(self.scales, self.grids, strict=True)]

    @property
    def scores(self) -> list[Array]:
        """The numbers that stand for those states in moments."""
        return [s.scores(grid) for s, grid in zip(self.scales, self.grids, strict=True)]


class Process(Displayed):
    """A stationary process, which shows a `KnownModel` with the user's labels."""

    _known: KnownModel

    @classmethod
    def _wrap(cls, known: KnownModel) -> Self:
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
        keys = [(z.name, state) for z in known.states for state in z]
        index = pd.MultiIndex.from_tuples(keys, names=["series", "state"])
        return pd.Series(
            known.as_times(np.concatenate(lengths)), index, name="duration"
        )

    def mean_first_passage(self, event: Any, *, how: str = "any") -> pd.Series:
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
        event = events.read_event(event, how, known.scales)
        # A rare event of counts may lie beyond the usual tables.
        grids = known.kernel.grids(NO_DESIGN, tail=1e-14)
        waits, index = self._waits(grids, event)
        return pd.Series(known.as_times(waits), index, name="wait")

    def _waits(self, grids: Sequence[Array], event: Event) -> tuple[Array, pd.Index]:
        """Return the mean wait from each state, and the states' labels."""
        raise NotImplementedError

    def summary_frame(self) -> pd.DataFrame:
        """Return the parameters, with infinity in place of its stand-in in `params`."""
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

    def simulate(self, nobs: int, rng: Any = None) -> pd.DataFrame:
        """Draw a sample that starts in the stationary law.

        Parameters
        ----------
        nobs : int
        rng : int or Generator, optional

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
        last: Any,
        steps: int = 1,
        *,
        method: str = "simulation",
        repetitions: int = 10_000,
        rng: Any = None,
    ) -> Forecast:
        """Forecast from given states.

        Parameters
        ----------
        last : sequence
            For several series, their last row of states, or with p lags their last p
            rows, oldest first. For one, its last values: at least p of them, and more
            tell more about the innovations.
        steps : int, default 1
        method : {"simulation", "exact"}
        repetitions : int, default 10,000
            The number of simulated paths.
        rng : int or Generator, optional

        Returns
        -------
        Forecast
            Its periods are numbered from 1.
        """
        steps, repetitions = (
            check_int(steps, "steps"),
            check_int(repetitions, "repetitions", limit="paths"),
        )
        check_choice(method, "method", ("simulation", "exact"))
        from_kernel.check_size(method, repetitions, steps, len(self._known.scales))
        codes = self._encode(last)
        rows, times = (
            Rows.single(len(codes)),
            pd.RangeIndex(1 - len(codes), 1, name="step"),
        )
        filtered = self._known.likelihood.filter(
            self._known.x, codes, rows, np.zeros(1, dtype=int), rows.lengths
        )
        history = Dataset(
            self._known.scales,
            codes,
            Timeline(times, rows.offsets, None, 1, True),
            rows.covariates,
        )
        index = pd.RangeIndex(1, steps + 1, name="step")
        distributions, joint, paths = from_kernel.predictive(
            self._known.kernel,
            filtered,
            Covariates.none(1, steps),
            self._known.scales,
            index,
            method,
            repetitions,
            rng,
        )
        past = history if len(codes) else None
        return Forecast(distributions, method, joint, paths, past)

    def _encode(self, last: Any) -> Array:
        """Return the given last states as (rows, series) codes."""
        names = [scale.name for scale in self._known.scales]
        last = frames.to_pandas(last)
        if isinstance(last, dict | pd.Series | pd.DataFrame):
            labels = list(last.keys())
            if all(name in labels for name in names):
                last = np.array([last[name] for name in names], dtype=object).T
            elif len(names) > 1 and any(isinstance(z, str) for z in labels):
                new_rows.check_names(labels, names)
                last = list(last.values()) if isinstance(last, dict) else last
        values, width = np.array(last, dtype=object), len(self._known.scales)
        order = self._known.likelihood.order
        if values.size < order * width or (width > 1 and values.shape[-1] != width):
            wanted = f"at least {order} values"
            if width > 1:
                wanted = "a state of each series" + f" in {order} rows" * (order > 1)
            raise ValueError(f"last must hold {wanted}, not {last!r}.")
        columns = [
            encode(pd.Series(column), scale.name, scale.labels or None, type(margin))[1]
            for scale, margin, column in zip(
                self._known.scales,
                self._known.likelihood.margins,
                values.reshape(-1, width).T,
                strict=True,
            )
        ]
        codes = np.column_stack(columns)
        if (codes[:order] == MISSING).any():
            raise ValueError(
                f"last must start with {order} complete rows, not {last!r}."
            )
        return codes
