"""What processes with known parameters share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.scale import Scale, decode, encode, states_by_series
from bdar_sm.data.timeline import Timeline
from bdar_sm.distributions.margins import Support
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows
from bdar_sm.models import forecasting
from bdar_sm.models.forecast import Forecast
from bdar_sm.models.prediction import check_sample_size
from bdar_sm.tables import Displayed, Report, Table


def read_margins(
    pmfs: Sequence[Any], names: Sequence[Hashable], states: Any
) -> tuple[tuple[Scale, ...], list[Support], list[float]]:
    """Check innovation probabilities; return the scales, supports and free values.

    A Series lends its name and its labels.
    """
    own = [getattr(pmf, "name", None) for pmf in pmfs]
    names = own if None not in own and len(set(own)) == len(own) else names
    scales, supports, params = [], [], []
    for pmf, name, labels in zip(
        pmfs, names, states_by_series(states, names), strict=True
    ):
        p = np.asarray(pmf, dtype=float)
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
        params += list(p[p > 0][:-1] / p.sum())
    return tuple(scales), supports, params


class Process(Displayed):
    """A stationary process: the structure of a likelihood, at known coordinates."""

    _likelihood: Likelihood
    _x: Array
    _scales: tuple[Scale, ...]

    @classmethod
    def _of(cls, likelihood: Likelihood, x: Array, scales: tuple[Scale, ...]) -> Self:
        process = cls.__new__(cls)
        process._likelihood, process._x, process._scales = likelihood, x, scales
        return process

    @cached_property
    def _kernel(self) -> Any:
        return self._likelihood.kernel(self._x)

    @cached_property
    def _grids(self) -> list[Array]:
        return list(self._kernel.grids(NO_DESIGN))

    @property
    def _states(self) -> list[pd.Index]:
        return [
            scale.index(grid)
            for scale, grid in zip(self._scales, self._grids, strict=True)
        ]

    @property
    def params(self) -> pd.Series:
        """The parameters, named as a model names them."""
        layout = self._likelihood.layout
        return pd.Series(layout.to_params(self._x), layout.names)

    def summary(self) -> Report:
        """Return the parameters as a table.

        Returns
        -------
        Summary
        """
        layout = self._likelihood.layout
        names = [
            layout.names[int(layout.reduce[:, i].argmax())] for i in layout.copulas
        ]
        notes = [
            f"{name} is that of a {c.name} copula."
            for name, c in zip(names, layout.copulas.values(), strict=True)
        ]
        return Report(
            type(self).__name__,
            [Table.of(self.params.to_frame("value"), digits=4)],
            notes,
        )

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
        return decode(
            self._scales, self._kernel.sample(rows, 1, np.random.default_rng(rng))[0]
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
            For two series, their last pair of states. For one, its last values, oldest
            first: at least p of them, and more tell more about the innovations.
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
            check_int(repetitions, "repetitions"),
        )
        check_choice(method, "method", ("simulation", "exact"))
        forecasting.check_size(method, repetitions, steps, len(self._scales))
        codes = self._encode(last)
        rows, times = (
            Rows.single(len(codes)),
            pd.RangeIndex(1 - len(codes), 1, name="step"),
        )
        origin = self._likelihood.filter(
            self._x, codes, rows, np.zeros(1, dtype=int), rows.lengths
        )
        history = Dataset(
            self._scales,
            codes,
            Timeline(times, rows.offsets, None, 1, True),
            rows.covariates,
        )
        index = pd.RangeIndex(1, steps + 1, name="step")
        return forecasting.make(
            self._kernel,
            origin,
            Covariates.none(1, steps),
            self._scales,
            index,
            method,
            repetitions,
            rng,
            history if len(codes) else None,
        )

    def _encode(self, last: Any) -> Array:
        """Return the given last states as (rows, series) codes."""
        names = [scale.name for scale in self._scales]
        if isinstance(last, dict | pd.Series | pd.DataFrame) and all(
            name in last for name in names
        ):
            last = np.array([last[name] for name in names], dtype=object).T
        values, width = np.array(last, dtype=object), len(self._scales)
        order = self._likelihood.order
        if values.size < order * width or (width > 1 and values.shape[-1] != width):
            wanted = (
                "a state of each series" if width > 1 else f"at least {order} values"
            )
            raise ValueError(f"last must hold {wanted}, not {last!r}.")
        columns = [
            encode(
                pd.Series(column),
                scale.name,
                scale.labels or None,
                "categorical" if scale.labels else "poisson",
            )[1]
            for scale, column in zip(
                self._scales, values.reshape(-1, width).T, strict=True
            )
        ]
        codes = np.column_stack(columns)
        if (codes[:order] == MISSING).any():
            raise ValueError(
                f"last must start with {order} complete rows, not {last!r}."
            )
        return codes
