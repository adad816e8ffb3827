"""A process of one series with known parameters."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import State, States
from bdar_sm.estimation.likelihood.single import SingleLikelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.options import check_order
from bdar_sm.fitting.parameters import coordinates
from bdar_sm.processes.process import (
    KnownModel,
    Probabilities,
    Process,
    check_total_phi,
    read_series_parameters,
)


@explains_keywords
class NDARMAProcess(Process):
    """An NDARMA(p, q) process with known parameters; DAR(p) if `psi` is empty.

    Each value is a copy of one of the last p values, of one of the last q innovations,
    or of a new innovation (Jacobs and Lewis, 1983).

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
    reach, absorbing : optional
        As for `BDAR1Process`; they need an empty `psi`.

    Examples
    --------
    >>> from bdar_sm import NDARMAProcess
    >>> NDARMAProcess([0.3, 0.7], phi=0.5).acorr(3).tolist()
    [1.0, 0.5, 0.25, 0.125]
    """

    def __init__(
        self,
        p: Probabilities,
        phi: float | Probabilities = (),
        psi: float | Probabilities = (),
        *,
        states: States | None = None,
        reach: float | None = None,
        absorbing: State | States = None,
    ) -> None:
        scales, (draws,), params = read_series_parameters(
            [p], ["y"], states, reach, absorbing
        )
        phi, psi = np.ravel(phi), np.ravel(psi)
        if draws.reads_last and len(psi):
            raise ValueError("reach and absorbing go with a DAR only. Leave out psi.")
        check_order(len(phi), len(psi))
        check_total_phi(phi.sum())
        likelihood = SingleLikelihood(draws, len(phi), len(psi))
        x = coordinates(likelihood.layout, [*params, *phi, *psi])
        self._known = KnownModel(likelihood, x, scales)

    @property
    def stationary_distribution(self) -> pd.Series:
        """The long-run probability of each state."""
        known = self._known
        return pd.Series(
            known.stationary_kernel.stationary(known.grids[0]), known.states[0]
        )

    def acorr(self, nlags: int = 10) -> Array:
        """Return the autocorrelations.

        Where the draws ignore the last state, these are also Cohen's kappa at each lag.

        Parameters
        ----------
        nlags : int, default 10
            The highest lag. The result starts at lag 0.

        Returns
        -------
        ndarray, shape (nlags + 1,)
        """
        return self._known.stationary_kernel.autocorrelations(
            self._known.scores[0], check_int(nlags, "nlags", 0)
        )

    def acov(self, nlags: int = 10) -> Array:
        """Return the autocovariances.

        States count as their labels if those are numbers, and otherwise as 1, 2, ...

        Parameters
        ----------
        nlags : int, default 10
            The highest lag. The result starts at lag 0.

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
