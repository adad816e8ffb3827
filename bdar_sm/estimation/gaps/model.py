"""The interface of the hidden states of a gap, and of the sum over them.

A missing value is integrated out, which is valid if values are missing at random. The
rows whose probability depends on one form a hidden Markov chain. Each such row is a
*step*. An *edge* of a step leads from a hidden state before the row to one after it,
and its probability is that of a cell. A *run* is a stretch of steps that starts from a
known state, so different runs are independent.

There are three kinds of hidden state, and `counting.choose_gap_model` picks one:

============  ===================================  =====================================
GapModel      a hidden state is                    it serves
============  ===================================  =====================================
`LumpedGaps`  whether each missing value equals    order 1, if draws ignore the last
              the next one that is seen            state
`NDARMAGaps`  which recent values and innovations  one series with constant parameters,
              are copies of the same unseen draw   if draws ignore the last state
`ListedGaps`  the missing values themselves        any model without past innovations
============  ===================================  =====================================

The sum over them is the forward algorithm, on dense matrices (`forward.Chain`) or on
lists of edges (`lattice.Lattices`). Both have the same members.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import TooLargeError
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.estimation.gaps.forward import Chain, split_by_sample
from bdar_sm.estimation.gaps.lattice import Lattices
from bdar_sm.estimation.gaps.missing_counts import MissingCounts
from bdar_sm.estimation.likelihood.cells import Moves
from bdar_sm.kernels.ndarma_start import Start
from bdar_sm.kernels.rows import Rows

HiddenChain = Chain | Lattices

# Limits on time and memory. The first admits the 203 states of an NDARMA with
# q = 5. At the second, each array of a sample's steps takes 240 MB.
MAX_HIDDEN_STATES = 256
MAX_CHAIN_ENTRIES = 30_000_000


@dataclass
class GapModel(ABC):
    """The hidden states of the chained rows, and the edges between them.

    The likelihood groups the edges into cells, together with the observed transitions,
    and then asks for the chain.

    Parameters
    ----------
    series : ndarray, shape (series, b, rows)
        The codes of b samples.
    chained : ndarray of bool, shape (b, rows)
        Flags the rows that are steps.
    rows : Rows
    draws : sequence of Draws
    order, q : int
        The numbers of past rows and of past innovations that a row depends on.
    describe : callable
        Returns a series' `Moves`, given its `Draws` and its codes at lags 0 to `order`.
    parameters : int
        The number of coordinates, which the cost of an evaluation grows with.
    ranges : ndarray or None
        Those of `MissingCounts`; None asks for a first guess.

    Attributes
    ----------
    moves : list of Moves
        What each series does on each edge; the arrays have shape (edges,).
    row : ndarray, shape (edges,)
        The row whose covariates each edge has.
    start : Start or None
        The distribution of each unit's first hidden state, if that is not known.
    missing_counts : MissingCounts or None
        The ranges of values that are listed for missing counts, if any are.
    """

    series: Array
    chained: Array
    rows: Rows
    draws: Sequence[Draws]
    order: int
    q: int
    describe: Callable[[Draws, Sequence[Array]], Moves]
    parameters: int
    ranges: Array | None
    moves: list[Moves] = field(init=False)
    row: Array = field(init=False)
    start: Start | None = field(default=None, init=False)
    missing_counts: MissingCounts | None = field(default=None, init=False)

    @abstractmethod
    def __post_init__(self) -> None:
        """List the edges, and so set the attributes."""

    @abstractmethod
    def chain(self, cell: Array) -> HiddenChain:
        """Return the steps of each sample, given the cell of each edge."""

    def weighted_chain(self, cell: Array, weights: Array | None) -> HiddenChain:
        """Return the `chain`, with any weights of the rows as in `Likelihood.count`."""
        chain = self.chain(cell)
        if weights is None:
            return chain
        # A step shares a hidden state with the step before, if the model repeats past
        # innovations, or if one of the rows that it depends on is incomplete.
        tied = self.chained & np.roll(self.chained, 1, axis=1) & (self.rows.depth > 0)
        if not self.q:
            incomplete, lags = (self.series == MISSING).any(axis=0), range(self.order)
            tied &= np.any([np.roll(incomplete, 1 + i, axis=1) for i in lags], axis=0)
        if (tied & (weights != np.roll(weights, 1, axis=1))).any():
            raise ValueError("Rows that share a hidden state must have one weight.")
        chained, weights = np.broadcast_arrays(self.chained, weights)
        return chain.weighted(split_by_sample(weights[chained], chained, 0.0))


def next_seen(seen: Array, rows: Rows) -> Array:
    """Return the first row at or after each that has a (b, rows) flag, in its unit.

    Where there is none, the result is -1.
    """
    position = np.where(seen, np.arange(len(rows)), len(rows))
    following = np.minimum.accumulate(position[:, ::-1], axis=1)[:, ::-1]
    return np.where(following < rows.offsets[1:][rows.unit], following, -1)


def check_chain(steps: int, states: int, remedy: str) -> None:
    """Refuse a chain of dense matrices that would be too large."""
    if states > MAX_HIDDEN_STATES:
        raise TooLargeError(
            f"The filter needs at least {states:,} hidden states, and the limit is "
            f"{MAX_HIDDEN_STATES}. {remedy}"
        )
    if steps * states**2 > MAX_CHAIN_ENTRIES:
        raise TooLargeError(
            f"The filter needs {states} hidden states over {steps:,} rows, and the "
            f"limit for rows times states squared is {MAX_CHAIN_ENTRIES:,}. {remedy}"
        )
