"""A process of one series with known parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.distributions.categorical import Categorical
from bdar_sm.estimation.single import SingleLikelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.options import check_order
from bdar_sm.fitting.parameters import coordinates
from bdar_sm.kernels.rows import NO_DESIGN
from bdar_sm.processes.process import KnownModel, Process, read_margins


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
        scales, supports, params = read_margins([p], ["y"], states)
        phi, psi = np.ravel(phi), np.ravel(psi)
        check_order(len(phi), len(psi))
        if phi.sum() >= 1:
            raise ValueError(
                f"phi is out of range: it sums to {phi.sum():g}, and must sum to less "
                "than 1."
            )
        likelihood = SingleLikelihood(supports[0], Categorical, len(phi), len(psi))
        x = coordinates(likelihood.layout, [*params, *phi, *psi])
        self._known = KnownModel(likelihood, x, scales)

    @property
    def stationary_distribution(self) -> pd.Series:
        """The long-run probability of each state, which is that of the innovations."""
        margin, x = self._known.stationary_kernel.margins[0]
        return pd.Series(
            margin.pmf(x, NO_DESIGN, self._known.grids[0])[0], self._known.states[0]
        )

    def acorr(self, nlags: int = 10) -> Array:
        """Return the autocorrelations, which are also Cohen's kappa at each lag.

        Parameters
        ----------
        nlags : int, default 10

        Returns
        -------
        ndarray, shape (nlags + 1,)
        """
        return np.asarray(
            self._known.stationary_kernel.autocorrelations(check_int(nlags, "nlags", 0))
        )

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
        self._known.scales[0].require_order("A covariance")
        (scores,), p = self._known.scores, self.stationary_distribution.to_numpy()
        return self.acorr(nlags) * (p @ (scores - p @ scores) ** 2)


def single_process(fit: Fit) -> NDARMAProcess:
    """Return the process of a fit of one series."""
    return NDARMAProcess._wrap(KnownModel.of(fit))
