"""Bivariate processes with known parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import frames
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
from bdar_sm.graphics import joint as figures
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.rows import NO_DESIGN
from bdar_sm.processes.process import (
    KnownModel,
    Process,
    all_runs,
    read_draws,
    read_margins,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PairProcess(Process):
    """A process of two series."""

    @property
    def mechanism_pmf(self) -> pd.DataFrame:
        """The joint law of the mechanisms: 0 draws anew, and i repeats lag i."""
        size = self._known.likelihood.order + 1
        table = self._known.kernel.outcomes(NO_DESIGN).reshape(size, size)
        return pd.DataFrame(
            np.roll(table, 1, axis=(0, 1)),
            *(pd.Index(np.arange(size), name=z.name) for z in self._known.scales),
        )

    @property
    def stationary_distribution(self) -> pd.DataFrame:
        """The long-run probability of each pair; the first series is in the rows."""
        return pd.DataFrame(
            self._known.stationary_kernel.stationary(), *self._known.states
        )

    def plot(self, *, fig: Figure | None = None) -> Figure:
        """Plot the joint laws of the innovations and of the mechanisms.

        If the draws depend on the last states, as with local moves or feedback, they
        have no single law. The `stationary_distribution` is then shown in its place.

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
        return figures.laws(
            *self._shown_law(),
            self.mechanism_pmf.rename(index=words, columns=words),
            fig,
        )

    def _shown_law(self) -> tuple[str, pd.DataFrame]:
        return "Long-run shares", self.stationary_distribution

    def transition_matrix(self, steps: int = 1) -> pd.DataFrame:
        """Return the probabilities of going from pair to pair in some steps.

        Parameters
        ----------
        steps : int, default 1

        Returns
        -------
        DataFrame
            From the pair in the row to that in the column; the first series is
            outermost. With several lags, a row holds the last pairs, oldest first.
        """
        matrix = self._known.kernel.transition_matrix(
            check_int(steps, "steps", 0, limit="power")
        )
        pairs = pd.MultiIndex.from_product(self._known.states)
        return pd.DataFrame(matrix, self._histories(self._known.states), pairs)

    def _histories(self, states: Sequence[pd.Index]) -> pd.MultiIndex:
        """Return every run of as many pairs as the order, oldest first."""
        lags = range(self._known.likelihood.order - 1, 0, -1)
        older = [z.rename(f"{z.name}.L{lag}") for lag in lags for z in states]
        return pd.MultiIndex.from_product([*older, *states])

    def _waits(self, grids: Sequence[Array], event: Event) -> tuple[Array, pd.Index]:
        known, order = self._known, self._known.likelihood.order
        states = [s.index(grid) for s, grid in zip(known.scales, grids, strict=True)]
        if order == 1:
            return known.kernel.waits(grids, event).ravel(), self._histories(states)
        filtered = known.kernel.initial_state(all_runs(grids, order))
        return known.kernel.waits(filtered, grids, event), self._histories(states)

    def acov(self, nlags: int = 10) -> Array:
        """Return the auto- and cross-covariances.

        States count as their labels if those are numbers, and otherwise as 1, 2, ...

        Parameters
        ----------
        nlags : int, default 10

        Returns
        -------
        ndarray, shape (nlags + 1, 2, 2)
            Entry ``[k, r, s]`` is that of series r with series s, k periods before.
        """
        scores = self._known.scores
        return np.asarray(
            self._known.stationary_kernel.autocovariances(
                scores, check_int(nlags, "nlags", 0)
            )
        )

    def acorr(self, nlags: int = 10) -> Array:
        """Return the auto- and cross-correlations, laid out as in `acov`.

        Parameters
        ----------
        nlags : int, default 10

        Returns
        -------
        ndarray, shape (nlags + 1, 2, 2)
        """
        covariances = self.acov(nlags)
        spread = np.sqrt(np.diag(covariances[0]))
        return covariances / np.outer(spread, spread)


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
        p1: Any,
        p2: Any,
        phi: Any,
        *,
        delta_innovation: float | None = None,
        delta_mechanism: float | None = None,
        copula: str | Copula = "frank",
        mechanism_copula: str | Copula | None = None,
        states: Any = None,
        reach: Any = None,
        absorbing: Any = None,
    ) -> None:
        scales, supports, margins = read_margins([p1, p2], ["y1", "y2"], states)
        draws, params = read_draws(scales, supports, margins, reach, absorbing)
        if isinstance(named := frames.by_name(phi), dict):
            names = [scale.name for scale in scales]
            phi = [named[name] for name in names] if set(named) == set(names) else phi
        weights = self._read_phi(phi)
        deltas = [delta_innovation, delta_mechanism]
        kinds: list[type[Coupling]] = [
            Independent if delta is None else Dependent for delta in deltas
        ]
        if len(weights) == 1:
            if delta_mechanism is not None:
                raise ValueError(
                    "A single phi means one common mechanism, which has no "
                    f"delta_mechanism. For two mechanisms pass phi=({phi}, {phi})."
                )
            kinds[1] = Common
        likelihood = PairLikelihood(
            draws,
            Variant(kinds[0], kinds[1], ""),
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
        if (total := weights.sum(axis=1).max()) >= 1:
            raise ValueError(
                f"phi is out of range: it sums to {total:g}, and must sum to less "
                "than 1."
            )
        return weights

    @property
    def innovation_pmf(self) -> pd.DataFrame:
        """The joint law of the innovations; the first series is in the rows."""
        if self._known.reads_last:
            raise ValueError(
                "With local moves or absorbing states the innovations depend on the "
                "previous states, so they have no single pmf. Use transition_matrix()."
            )
        return pd.DataFrame(
            self._known.stationary_kernel.innovations(
                NO_DESIGN, self._known.grids
            ).joint[0],
            *self._known.states,
        )

    def _shown_law(self) -> tuple[str, pd.DataFrame]:
        if self._known.reads_last:
            return super()._shown_law()
        return "Innovations", self.innovation_pmf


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
        if np.shape(phi) not in [(), (2,)]:
            raise ValueError(f"phi must be one number or a pair, not {phi!r}.")
        return np.reshape(phi, (-1, 1))


@explains_keywords
class FeedbackProcess(PairProcess):
    """The process of a model with feedback.

    The paper's closed forms do not hold for it, so everything here comes from its
    transition matrix.
    """

    @property
    def innovation_pmf(self) -> NoReturn:
        """Not defined, since the innovations depend on the previous states."""
        raise ValueError(
            "With feedback the innovations depend on the previous states, so they "
            "have no single pmf. Use transition_matrix() or stationary_distribution."
        )


def pair_process(fit: Fit) -> BDARProcess | FeedbackProcess:
    """Return the process of a bivariate fit."""
    likelihood, known = fit.spec.likelihood, KnownModel.of(fit)
    if likelihood.feedback:
        return FeedbackProcess._wrap(known)
    return (BDARProcess if likelihood.order > 1 else BDAR1Process)._wrap(known)
