"""A process of many series with known parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.states import events
from bdar_sm.distributions.copulas.correlation import GAUSSIAN
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.likelihood.pair import VARIANTS, PairLikelihood
from bdar_sm.kernels.event import Event
from bdar_sm.processes.pair import BDAR1Process
from bdar_sm.processes.process import KnownModel, Process


@explains_keywords
class ManyProcess(Process):
    """The process of an `MDARModel`.

    It simulates and forecasts all series. For stationary laws, correlations over time
    and mean waits, take a `pair`.
    """

    def pair(self, first: Any, second: Any) -> BDAR1Process:
        """Return the process of two of the series, which has Gaussian copulas.

        Parameters
        ----------
        first, second : label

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
        one, two = (known.x[many.series_coordinates[i]] for i in series)
        rho = known.kernel.matrices[:, series[0], series[1]]
        x = np.concatenate([one[:-1], two[:-1], one[-1:], two[-1:], rho])
        estimates = likelihood.layout.to_params(x)
        if known.estimates is not None:
            a, b = (known.estimates[many.series_parameters[i]] for i in series)
            estimates = np.concatenate([a[:-1], b[:-1], a[-1:], b[-1:], rho])
        scales = tuple(known.scales[i] for i in series)
        return BDAR1Process._wrap(KnownModel(likelihood, x, scales, estimates))

    def _waits(self, grids: Sequence[Array], event: Event) -> tuple[Array, pd.Index]:
        known, series = self._known, sorted(event.codes)
        if len(series) > 2:
            raise ValueError(
                "A mean wait is for an event on one or two series. For more, use the "
                "results' first_passage(), which simulates."
            )
        kernel, own = known.kernel.of(series), [grids[i] for i in series]
        states = [known.scales[i].index(grids[i]) for i in series]
        if len(series) == 1:
            start = kernel.initial_state(own[0][:, None, None])
            return kernel.waits(start, own, event.of(series)), states[0]
        waits = kernel.waits(own, event.of(series))
        return waits.ravel(), pd.MultiIndex.from_product(states)
