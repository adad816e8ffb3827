"""The sufficient statistics of a batch of samples, and the steps that produce them.

`Likelihood.count` takes every model through the same steps:

1. `split_rows` separates the *direct* rows, whose transition is fully observed, from
   the *chained* rows, whose probability depends on a hidden state.
2. `windows` and `Moves.observed` describe the direct transitions. The `GapModel` that
   `choose_gap_model` selects describes the transitions between hidden states.
3. `distinct_moves` groups both kinds into cells.
4. `count_by_sample` adds each direct row, with its weight, to the count of its cell.
   The chained rows become the steps of a hidden Markov chain, whose transition
   probabilities are cells too.

The log-likelihood is then ``sum(count * log P(cell))`` plus that of the chain. So an
evaluation costs the same for any length of sample, unless there are gaps, or covariates
make every row a cell.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_codes, unique_rows
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.estimation.gaps.listed import ListedGaps
from bdar_sm.estimation.gaps.lumped import LumpedGaps
from bdar_sm.estimation.gaps.missing_counts import MissingCounts
from bdar_sm.estimation.gaps.model import GapModel, HiddenChain, next_seen
from bdar_sm.estimation.gaps.ndarma_states import NDARMAGaps
from bdar_sm.estimation.likelihood.cells import ANY, Cells
from bdar_sm.kernels.ndarma_start import partitions
from bdar_sm.kernels.rows import Covariates, Rows

# A jump is far if local moves may give it less than this probability. That is ten times
# the probability at which plain arithmetic starts to lose digits.
_FAR_JUMP = 1e-6
# Up to this many codes, comparing a sample with each is faster than tabulating it. It
# is the threshold of `unique_codes`.
_FEW_CODES = 16


class Frequencies(NamedTuple):
    """One series on its own, in each of b samples. The counts include any weights.

    Attributes
    ----------
    codes : ndarray, shape (codes,)
        The codes that occur in any sample, in rising order.
    seen, stayed, moved : ndarray, shape (b, codes)
        How often each code occurs, follows itself, and follows another known code.
    """

    codes: Array
    seen: Array
    stayed: Array
    moved: Array


@dataclass
class TransitionCounts:
    """The sufficient statistics of a batch of b samples.

    Attributes
    ----------
    cells : Cells
        The kinds of transition that occur in any of the samples.
    weights : ndarray, shape (cells, b)
        Each sample's count of each cell: the total weight of its direct rows there.
    frequencies : sequence of Frequencies
        Each series on its own, for starting values.
    rows : Rows
    row_weights : ndarray, shape (b or 1, rows), or None
        The weights that the rows were counted with, if any.
    direct : ndarray of bool, shape (b or 1, rows)
        Flags the rows that are counted in `weights`.
    cell_of_row : ndarray
        The cell of each of those rows, sample after sample.
    recount : callable
        `Likelihood.count` with these codes and rows filled in.
    chained : ndarray of bool, shape (b or 1, rows), or None
        Flags the rows that are steps of the `chain`, if there are any.
    chain : HiddenChain or None
    missing_counts : MissingCounts or None
        The values that the chain lists for missing counts, if it lists any.
    """

    cells: Cells
    weights: Array
    frequencies: Sequence[Frequencies]
    rows: Rows
    row_weights: Array | None
    direct: Array
    cell_of_row: Array
    recount: Callable[..., TransitionCounts]
    chained: Array | None = None
    chain: HiddenChain | None = None
    missing_counts: MissingCounts | None = None

    @cached_property
    def lengths(self) -> Array:
        """The number, or total weight, of the rows in each sample's likelihood."""
        direct = self.weights.sum(axis=0)
        if self.chained is None:
            return direct
        weights = 1 if self.row_weights is None else self.row_weights
        return direct + (self.chained * weights).sum(axis=1)

    @cached_property
    def used(self) -> Array:
        """Whether each sample needs each cell, shape (cells, b)."""
        if self.chain is None:
            return self.weights > 0
        return (self.weights > 0) | self.chain.used_cells(self.cells.size)

    @cached_property
    def separate(self) -> tuple[Callable[[Array], Cells], Array] | None:
        """`Cells.by_sample` with its (n, b) counts, if that saves much work.

        With covariates, the samples of a batch have few cells in common.
        """
        present = self.weights > 0
        most = present.sum(axis=0).max()
        # Selecting cells has a cost, which is taken to be repaid if they fall by 30%
        # and 100 more.
        if self.chain is not None or not 0 < most < 0.7 * len(present) - 100:
            return None
        cells = np.argsort(~present, axis=0, kind="stable")[:most]
        weights = np.take_along_axis(self.weights, cells, axis=0)
        # A sample with fewer cells is padded with its first one, at a count of 0.
        select = self.cells.by_sample(np.where(weights > 0, cells, cells[:1]))
        return None if select is None else (select, weights)

    def term_of_row(self) -> Array:
        """Return where each row of one sample finds its term of the log-likelihood.

        The terms are listed as 0, then those of the cells, then those of the chain's
        steps. A row that is conditioned on, or has no weight, takes the first.
        """
        counted = True if self.row_weights is None else self.row_weights[0] > 0
        term = np.zeros(len(self.rows), dtype=int)
        term[self.direct[0]] = 1 + self.cell_of_row
        if self.chained is not None:
            steps = np.flatnonzero(self.chained[0] & counted)
            term[steps] = 1 + self.cells.size + np.arange(len(steps))
        return term * counted

    def flag_far_jumps(self, draws: Sequence[Draws]) -> None:
        """Set `Cells.far`, judging each series' reach by the size of its usual move."""
        moves = self.cells.moves
        for law, last, value in zip(draws, moves.last, moves.value, strict=True):
            if law.local:
                skips = skipped(last, value) * (value != ANY)
                # Each skipped state multiplies a draw's probability by the reach, which
                # can hardly be lower than the states skipped in an average row.
                reach = np.min((skips @ self.weights + 1) / (self.lengths + 1))
                far = skips * np.log(min(reach, 1)) < np.log(_FAR_JUMP)
                self.cells.far = self.cells.far | far[:, None]


def choose_gap_model(
    draws: Sequence[Draws], order: int, constant_persistence: bool
) -> type[GapModel] | None:
    """Return the representation of hidden states that suits a model.

    None means that the rows are independent, so a missing one simply has no term.
    """
    if any(law.reads_last for law in draws):
        return ListedGaps
    if len(draws) == 1 and constant_persistence and not draws[0].margin.covariates:
        return NDARMAGaps
    if order > 1:
        return ListedGaps
    return LumpedGaps if order else None


def split_rows(
    series: Array, rows: Rows, order: int, q: int = 0, *, to_end: bool = False
) -> tuple[Array, Array]:
    """Flag the direct rows and the chained rows of (series, b, rows) codes.

    Both results have shape (b, rows). A row is direct if it and the `order` rows before
    it are complete, and the model repeats none of `q` past innovations, which are never
    observed. The other rows are chained, with two exceptions. The likelihood conditions
    on each unit's first `order` rows. And the rows after a unit's last value have
    probability 1, so they are left out unless a filter must run `to_end`.
    """
    # If the first values tell something about the innovations, then the last of those
    # rows is the step that sets the initial distribution of the hidden state.
    conditioned = order if partitions(order, q) is None else order - 1
    modelled = np.ones(series.shape[1:], dtype=bool)
    modelled[:, rows.heads(conditioned)] = False
    direct = np.zeros_like(modelled) if q else modelled.copy()
    if series.min(initial=0) == MISSING:
        seen = series != MISSING
        complete = seen.all(axis=0)
        for lag in range(order + 1):
            direct &= np.roll(complete, lag, axis=1)
        if not to_end:
            modelled &= next_seen(seen.any(axis=0), rows) >= 0
    return direct, modelled & ~direct


def windows(codes: Array, flags: Array, order: int) -> list[Array]:
    """Return one series' (b, rows) codes in the flagged rows, at lags 0 to `order`."""
    flags, length = flags[:, order:], codes.shape[1]
    lagged = [codes[:, order - lag : length - lag] for lag in range(order + 1)]
    # One unit without gaps needs no mask, which would cost as much as the counting.
    if flags.all():
        return [values.ravel() for values in lagged]
    flat = flags.ravel()
    return [values.ravel()[flat] for values in lagged]


def covariate_patterns(covariates: Covariates) -> tuple[Covariates, Array]:
    """Return the distinct rows of the covariates, and each row's number among them."""
    if not covariates.varying:
        return Covariates.none(1), np.zeros(len(covariates.exog), dtype=np.int8)
    table = np.ascontiguousarray(np.hstack(covariates))
    as_bytes = table.view(f"V{table.strides[0]}").ravel()
    _, first, pattern = np.unique(as_bytes, return_index=True, return_inverse=True)
    return covariates.at(first), pattern


def count_by_sample(
    values: Array, flags: Array, size: int, weights: Array | None = None
) -> Array:
    """Count how often each of `size` values occurs in each sample, shape (size, b).

    `values` belong to the rows that the (b, rows) `flags` select, sample after sample.
    A row counts with its entry in any (b, rows) `weights`. Either the flags or the
    weights may have a single sample, which then serves for all.
    """
    if weights is not None:
        by_sample = np.split(values, flags.sum(axis=1).cumsum()[:-1])
        pairs = np.broadcast(np.arange(len(flags)), np.arange(len(weights)))
        totals = [
            np.bincount(by_sample[i], weights[j, flags[i]], size) for i, j in pairs
        ]
        return np.column_stack(totals).astype(float, copy=False)
    if len(flags) > 1:
        values = values + np.repeat(size * np.arange(len(flags)), flags.sum(axis=1))
    counts = np.bincount(values, minlength=size * len(flags))
    return np.ascontiguousarray(counts.reshape(len(flags), size).T, dtype=float)


def state_frequencies(
    draws: Draws, codes: Array, rows: Rows, weights: Array | None
) -> Frequencies:
    """Summarise one series' (b, rows) codes; `weights` are as in `count_by_sample`."""
    if len(draws.absorbing) and weights is None:
        # Repeats of an absorbing state say nothing about phi or about the draws. With
        # weights they still count: leaving them out would move the starts, and so the
        # last digits, of seeded cluster bootstraps.
        repeats = draws.absorbed(np.roll(codes, 1, axis=1)) & (rows.depth > 0)
        codes = np.where(repeats, MISSING, codes)
    follows = np.zeros(codes.shape, dtype=bool)
    follows[:, 1:] = codes[:, :-1] != MISSING
    follows[:, rows.offsets[:-1]] = False
    stays = follows & (codes == np.roll(codes, 1, axis=1))
    size = int(codes.max()) + 1
    if weights is None and len(codes) == 1 and 0 < size <= _FEW_CODES:
        values = unique_codes(codes, size)
        counts = [
            [np.count_nonzero(flags) for flags in (hit, hit & follows, hit & stays)]
            for hit in (codes == value for value in values.tolist())
        ]
        seen, followed, stayed = np.transpose(counts)[:, None].astype(float)
        return Frequencies(values, seen, stayed, followed - stayed)
    (code, *flags), kind = unique_rows([codes.ravel(), follows.ravel(), stays.ravel()])
    totals = count_by_sample(kind, np.ones_like(follows), len(code), weights)
    values, position = np.unique(code, return_inverse=True)
    table = np.zeros((3, len(values), totals.shape[1]))
    for total, counted in zip(table, [np.ones_like(code), *flags], strict=True):
        np.add.at(total, position, totals * counted[:, None])
    seen, followed, stayed = table[:, values != MISSING].swapaxes(1, 2)
    return Frequencies(values[values != MISSING], seen, stayed, followed - stayed)
