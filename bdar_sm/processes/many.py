"""A process of many series with known parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.states import events
from bdar_sm.data.types import SeriesKey
from bdar_sm.distributions.copulas.correlation import GAUSSIAN
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.likelihood.pair import VARIANTS, PairLikelihood
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.passage import mean_waits
from bdar_sm.processes.pair import BDAR1Process
from bdar_sm.processes.process import KnownModel, Process, history_index


@explains_keywords
class ManyProcess(Process):
    """The process of an `MDARModel`.

    It simulates and forecasts all series. For stationary distributions and
    correlations over time, take a `pair`.
    """

    def pair(self, first: SeriesKey, second: SeriesKey) -> BDAR1Process:
        """Return the process of two of the series, which has Gaussian copulas.

        Parameters
        ----------
        first, second : label
            The names of the two series.

        Returns
        -------
        BDAR1Process
        """
        known = self._known
        many = cast(ManyLikelihood, known.likelihood)
        series = events.read_series_names([first, second], known.scales)
        likelihood = PairLikelihood(
            [many.draws[i] for i in series], VARIANTS[5], [GAUSSIAN] * 2
        )
        rho = known.kernel.matrices[:, series[0], series[1]]

        def arrange(values: Array, places: Sequence[Array]) -> Array:
            # Each series has its phi last. A pair has the parameters of both series'
            # draws, then both phi, and then the two correlations.
            one, two = (values[places[i]] for i in series)
            return np.concatenate([one[:-1], two[:-1], one[-1:], two[-1:], rho])

        x = arrange(known.x, many.series_coordinates)
        if known.estimates is None:
            estimates = likelihood.layout.to_params(x)
        else:
            estimates = arrange(known.estimates, many.series_parameters)
        scales = tuple(known.scales[i] for i in series)
        return BDAR1Process._wrap(KnownModel(likelihood, x, scales, estimates))

    def _waits(self, grids: Sequence[Array], event: Event) -> tuple[Array, pd.Index]:
        known, series = self._known, sorted(event.codes)
        if len(series) > 2:
            raise ValueError(
                "A mean wait is for an event on one or two series. For more, use the "
                "results' first_passage(), which simulates."
            )
        kernel, event = known.kernel.of(series), event.of(series)
        index = history_index([known.scales[i].index(grids[i]) for i in series], 1)
        grids = [grids[i] for i in series]
        if len(series) == 2:
            return kernel.wait_table(grids, event).ravel(), index
        from_each = kernel.initial_state(grids[0][:, None, None])
        return mean_waits(kernel, from_each, grids, event), index
