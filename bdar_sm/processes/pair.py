"""Bivariate processes with known parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import frames
from bdar_sm.data.per_series import per_series
from bdar_sm.data.types import PerSeries, State, States
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.copulas.coupling import (
    Common,
    Coupling,
    Dependent,
    Independent,
)
from bdar_sm.distributions.registry import get_copulas, list_choices
from bdar_sm.estimation.likelihood.pair import PairLikelihood, Variant
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.options import check_pair_order
from bdar_sm.fitting.parameters import coordinates
from bdar_sm.graphics import heatmaps
from bdar_sm.kernels.rows import NO_DESIGN
from bdar_sm.processes.process import (
    KnownModel,
    Probabilities,
    Process,
    check_total_phi,
    history_index,
    read_series_parameters,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PairProcess(Process):
    """What the processes of two series share, at any order and with any draws."""

    @property
    def innovation_pmf(self) -> pd.DataFrame:
        """The joint pmf of the innovations; the first series is in the rows.

        It is not defined with feedback, local moves or absorbing states.
        """
        if self._known.likelihood.feedback:
            raise ValueError(
                "With feedback the innovations depend on the previous states, so they "
                "have no single pmf. Use transition_matrix() or "
                "stationary_distribution."
            )
        if self._known.reads_last:
            raise ValueError(
                "With local moves or absorbing states the innovations depend on the "
                "previous states, so they have no single pmf. Use transition_matrix()."
            )
        draws = self._known.stationary_kernel.innovations(NO_DESIGN, self._known.grids)
        return pd.DataFrame(draws.joint[0], *self._known.states)

    @property
    def mechanism_pmf(self) -> pd.DataFrame:
        """The joint pmf of the mechanisms: 0 is a new draw, and i repeats lag i."""
        size = self._known.likelihood.order + 1
        table = self._known.kernel.outcomes(NO_DESIGN).reshape(size, size)
        axes = [
            pd.Index(np.arange(size), name=scale.name) for scale in self._known.scales
        ]
        # The kernel lists the draw last.
        return pd.DataFrame(np.roll(table, 1, axis=(0, 1)), *axes)

    @property
    def stationary_distribution(self) -> pd.DataFrame:
        """The long-run probability of each pair; the first series is in the rows."""
        return pd.DataFrame(
            self._known.stationary_kernel.stationary(), *self._known.states
        )

    def plot(self, *, fig: Figure | None = None) -> Figure:
        """Plot the joint distributions of the innovations and of the mechanisms.

        If the draws depend on the last states, as with local moves or feedback, they
        have no single distribution. The `stationary_distribution` is then shown.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        order = self._known.likelihood.order
        words = {i + 1: "keeps" if order == 1 else f"lag {i + 1}" for i in range(order)}
        words[0] = "draws"
        mechanisms = self.mechanism_pmf.rename(index=words, columns=words)
        if self._known.reads_last:
            shares = self.stationary_distribution
            return heatmaps.joint_distributions(
                "Long-run shares", shares, mechanisms, fig
            )
        return heatmaps.joint_distributions(
            "Innovations", self.innovation_pmf, mechanisms, fig
        )

    def transition_matrix(self, steps: int = 1) -> pd.DataFrame:
        """Return the probabilities of going from pair to pair in some steps.

        Parameters
        ----------
        steps : int, default 1
            The number of periods between the two pairs.

        Returns
        -------
        DataFrame
            From the pair in the row to that in the column; the first series is
            outermost. With several lags, a row holds the last pairs, oldest first.
        """
        known, steps = self._known, check_int(steps, "steps", 0, limit="power")
        matrix, order = known.kernel.transition_matrix(steps), known.likelihood.order
        return pd.DataFrame(
            matrix, history_index(known.states, order), history_index(known.states, 1)
        )

    def acov(self, nlags: int = 10) -> Array:
        """Return the auto- and cross-covariances.

        States count as their labels if those are numbers, and otherwise as 1, 2, ...

        Parameters
        ----------
        nlags : int, default 10
            The highest lag. The result starts at lag 0.

        Returns
        -------
        ndarray, shape (nlags + 1, 2, 2)
            Entry ``[k, r, s]`` is that of series r with series s, k periods before.
        """
        scores = self._known.scores
        return self._known.stationary_kernel.autocovariances(
            scores, check_int(nlags, "nlags", 0)
        )

    def acorr(self, nlags: int = 10) -> Array:
        """Return the auto- and cross-correlations, laid out as in `acov`.

        Parameters
        ----------
        nlags : int, default 10
            The highest lag. The result starts at lag 0.

        Returns
        -------
        ndarray, shape (nlags + 1, 2, 2)
        """
        covariances = self.acov(nlags)
        deviations = np.sqrt(np.diag(covariances[0]))
        return covariances / np.outer(deviations, deviations)


@explains_keywords
class BDARProcess(PairProcess):
    """A bivariate DAR(p) process with known parameters; see `BDARModel`.

    Parameters
    ----------
    p1, p2 : array_like
        Each series' innovation probabilities, one for every state.
    phi : array_like, or pair of array_like
        The weights of the values 1, 2, ... periods before. A pair of lists gives two
        mechanisms, and a single list one common mechanism.
    delta_innovation, delta_mechanism, copula, mechanism_copula : optional
        As for `BDAR1Process`.
    states, reach, absorbing : optional
        As for `BDAR1Process`.

    Examples
    --------
    >>> from bdar_sm import BDARProcess
    >>> process = BDARProcess([0.5, 0.5], [0.5, 0.5], [0.0, 0.5], delta_innovation=5)
    >>> process.acorr(2)[:, 0, 0].round(2).tolist()
    [1.0, 0.0, 0.5]
    """

    def __init__(
        self,
        p1: Probabilities,
        p2: Probabilities,
        phi: PerSeries[float | Probabilities],
        *,
        delta_innovation: float | None = None,
        delta_mechanism: float | None = None,
        copula: str | Copula = "frank",
        mechanism_copula: str | Copula | None = None,
        states: PerSeries[States] | None = None,
        reach: PerSeries[float | None] = None,
        absorbing: PerSeries[State | States] = None,
    ) -> None:
        scales, draws, params = read_series_parameters(
            [p1, p2], ["y1", "y2"], states, reach, absorbing
        )
        # A Series with other labels, such as a part of `params`, is read by position.
        names, named = [scale.name for scale in scales], frames.by_name(phi)
        if isinstance(named, Mapping) and set(named) == set(names):
            phi = list(per_series(named, names, "phi"))
        weights = self._read_phi(phi)
        deltas = [delta_innovation, delta_mechanism]
        couplings: list[type[Coupling]] = [
            Independent if delta is None else Dependent for delta in deltas
        ]
        if len(weights) == 1:
            if delta_mechanism is not None:
                raise ValueError(
                    "A single phi means one common mechanism, which has no "
                    f"delta_mechanism. For two mechanisms pass phi=({phi}, {phi})."
                )
            couplings[1] = Common
        likelihood = PairLikelihood(
            draws,
            Variant(couplings[0], couplings[1], ""),
            get_copulas(copula, mechanism_copula),
            order=check_pair_order(weights.shape[1]),
        )
        params += [
            *weights.ravel(),
            *(delta for delta in deltas if delta is not None),
        ]
        self._known = KnownModel(
            likelihood, coordinates(likelihood.layout, params), scales
        )

    @staticmethod
    def _read_phi(phi: Any) -> Array:
        """Return the weights of the lags, in one row or in a row for each series."""
        if frames.dimensions(phi) not in (1, 2) or np.shape(phi)[:-1] not in [(), (2,)]:
            raise ValueError(
                "phi must list the weights of the lags, or be a pair of equally long "
                f"lists, not {phi!r}."
            )
        weights = np.atleast_2d(np.asarray(phi, dtype=float))
        check_total_phi(weights.sum(axis=1).max())
        return weights


@explains_keywords
@list_choices
class BDAR1Process(BDARProcess):
    """A bivariate DAR(1) process with known parameters.

    Parameters
    ----------
    p1, p2 : array_like
        Each series' innovation probabilities, one for every state.
    phi : float or pair of float
        The probabilities of keeping the state. A pair gives two mechanisms, and a
        single number one common mechanism.
    delta_innovation, delta_mechanism : float, optional
        The copulas' parameters; None is independence.
    copula : %(copulas)s or Copula, default "frank"
    mechanism_copula : str or Copula, optional
        The copula of the mechanisms, if it differs.
    states : list or pair of lists, optional
        The labels; by default 1, 2, and so on.
    reach : float or pair of float, optional
        For local moves: each state that a draw skips multiplies its weight by this.
    absorbing : list or dict of lists, optional
        States that are never left.

    Examples
    --------
    >>> from bdar_sm import BDAR1Process
    >>> process = BDAR1Process([0.5, 0.5], [0.5, 0.5], 0.8, delta_innovation=5)
    >>> process.acorr(1)[1].round(2).tolist()
    [[0.8, 0.41], [0.41, 0.8]]
    """

    @staticmethod
    def _read_phi(phi: Any) -> Array:
        if isinstance(phi, Mapping) or np.shape(phi) not in [(), (2,)]:
            raise ValueError(f"phi must be one number or a pair, not {phi!r}.")
        return np.reshape(phi, (-1, 1))


@explains_keywords
class FeedbackProcess(PairProcess):
    """The process of a model with feedback.

    The closed forms of `BDAR1Process` do not hold for it, so everything here comes from
    its transition matrix.
    """


def pair_process(fit: Fit) -> BDARProcess | FeedbackProcess:
    """Return the process of a bivariate fit."""
    likelihood, known = fit.spec.likelihood, KnownModel.of(fit)
    if likelihood.feedback:
        return FeedbackProcess._wrap(known)
    return (BDARProcess if likelihood.order > 1 else BDAR1Process)._wrap(known)
