"""A process of one series with known parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.counts import MAX_HIDDEN_STATES
from bdar_sm.estimation.single import SingleLikelihood
from bdar_sm.kernels.rows import NO_DESIGN
from bdar_sm.models import parameters
from bdar_sm.models.process import Process, read_margins

# The filter has 2, 5, 15, 52 and 203 hidden states for q = 1 to 5, and then 877.
_MAX_P, _MAX_Q = 50, 5


def check_order(p: int, q: int) -> None:
    """Refuse an order that is too high to compute with."""
    if p > _MAX_P or q > _MAX_Q:
        raise ValueError(
            f"The order ({p}, {q}) is too high. The limit is {_MAX_P} for p, and "
            f"{_MAX_Q} for q, beyond which the filter needs more than "
            f"{MAX_HIDDEN_STATES} hidden states."
        )


class NDARMAProcess(Process):
    """An NDARMA(p, q) process with known parameters; DAR(p) if `psi` is empty.

    Parameters
    ----------
    p : array_like
        The innovation probabilities, one for every state.
    phi : float or array_like, optional
        The weights of the values 1, 2, ... periods before.
    psi : float or array_like, optional
        The weights of the innovations 1, 2, ... periods before. The new innovation
        has the rest of the weight.
    states : list, optional
        The labels; by default 1, 2, and so on.

    Examples
    --------
    >>> from bdar_sm import NDARMAProcess
    >>> NDARMAProcess([0.3, 0.7], phi=0.5).acorr(3).tolist()
    [1.0, 0.5, 0.25, 0.125]
    """

    def __init__(
        self, p: Any, phi: Any = (), psi: Any = (), *, states: Any = None
    ) -> None:
        self._scales, supports, params = read_margins([p], ["y"], states)
        phi, psi = np.ravel(phi), np.ravel(psi)
        check_order(len(phi), len(psi))
        if phi.sum() >= 1:
            raise ValueError(
                f"phi is out of range: it sums to {phi.sum():g}, and must sum to less "
                "than 1."
            )
        self._likelihood = SingleLikelihood(
            supports[0], "categorical", len(phi), len(psi)
        )
        self._x = parameters.coordinates(self._likelihood.layout, [*params, *phi, *psi])

    @property
    def stationary_distribution(self) -> pd.Series:
        """The long-run probability of each state, which is that of the innovations."""
        margin, x = self._kernel.margins[0]
        return pd.Series(margin.pmf(x, NO_DESIGN, self._grids[0])[0], self._states[0])

    def acorr(self, nlags: int = 10) -> Array:
        """Return the autocorrelations, which are also Cohen's kappa at each lag.

        Parameters
        ----------
        nlags : int, default 10

        Returns
        -------
        ndarray, shape (nlags + 1,)
        """
        return np.asarray(self._kernel.autocorrelations(check_int(nlags, "nlags", 0)))

    def acov(self, nlags: int = 10) -> Array:
        """Return the autocovariances.

        States count as their labels if those are numbers, and otherwise as 1, 2, ...

        Parameters
        ----------
        nlags : int, default 10

        Returns
        -------
        ndarray, shape (nlags + 1,)
        """
        self._scales[0].require_order("A covariance")
        scores, p = (
            self._scales[0].scores(self._grids[0]),
            self.stationary_distribution.to_numpy(),
        )
        return self.acorr(nlags) * (p @ (scores - p @ scores) ** 2)
