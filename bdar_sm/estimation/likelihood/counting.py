"""Data reduced to what a likelihood needs: counts of the kinds of transition.

Transitions that have the same probability under every value of the parameters form one
*cell*. A fully observed transition adds 1 to the count of its cell. Rows with a hidden
state, as in a gap, instead become the steps of a hidden Markov *chain*, whose
transition probabilities are cells too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_codes, unique_rows
from bdar_sm.core.derivatives import Node
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.estimation.gaps.forward import Chain
from bdar_sm.estimation.gaps.lattice import Lattices
from bdar_sm.estimation.gaps.missing_counts import HiddenCounts
from bdar_sm.kernels.rows import Covariates, Rows, with_lags

# Stands for a draw whose value does not matter.
ANY = -1
# From this count on, SciPy's cdfs can be too inexact to take differences of.
HUGE_COUNT = 10**8
MAX_HIDDEN_STATES = 256
MAX_CHAIN_ENTRIES = 30_000_000


class Contexts(NamedTuple):
    """What the cells' probabilities depend on, apart from the move itself.

    Cell i has the row ``place[i]`` of the `covariates`, which include any feedback.
    `last`, shape (series, cells), holds the last code of each series with local moves.
    """

    covariates: Covariates
    place: Array
    last: Array

    @classmethod
    def none(cls, cells: int) -> Contexts:
        """Return the contexts of one series whose draws depend on nothing."""
        zeros = np.zeros(cells, dtype=int)
        return cls(Covariates.none(1), zeros, zeros[None])

    @classmethod
    def of(
        cls, draws: Sequence[Draws], patterns: Covariates, pattern: Array, last: Array
    ) -> Contexts:
        """Return the contexts of cells with these `patterns` and last codes."""
        feedback = any(d.margin.lagged_series for d in draws)
        (which, *previous), place = unique_rows([pattern, *(last if feedback else [])])
        covariates = patterns.at(which)
        if feedback:
            sizes = [len(d.margin.support.labels) for d in draws]
            exog = with_lags(covariates.exog, np.transpose(previous), sizes)
            covariates = covariates._replace(exog=exog)
        return cls(covariates, place, last)

    def exog(self, cells: Array | slice = slice(None)) -> Array:
        """Return the margins' covariates in some cells."""
        return self.covariates.exog[self.place[cells]]


class Cells(ABC):
    """Distinct kinds of transition, each with the probability of a mixture.

    The probability of a cell is the sum, over the outcomes of the mechanism, of the
    outcome's weight times the term: the probability of the draws that it needs.
    Nodes list their points by outcome, then by cell.
    """

    # Whether each outcome can produce each cell, shape (outcomes, cells).
    possible: Array
    # Flags the cells that have `log_terms`, shape (cells, 1).
    has_logs: Array | np.bool_ | bool = True
    # Flags those that need them however probable they seem, in the same shape.
    needs_logs: Array | bool = False
    # Flags the jumps that local moves can make too improbable for plain arithmetic.
    far: Array | bool = False
    # Whether the cells that only gaps use have none, to save time.
    rough_gaps = False
    contexts: Contexts

    @abstractmethod
    def moves_of(self, series: int) -> tuple[Array, Array]:
        """Return one series' last code, where the cells tell it, and its new one."""

    @abstractmethod
    def kept(self, series: Sequence[int]) -> Array:
        """Flag the cells that need no draw of any of these series."""

    @abstractmethod
    def weights(self, blocks: Blocks) -> Node:
        """Return the outcomes' probabilities, for all cells at once or for each."""

    @abstractmethod
    def terms(self, blocks: Blocks) -> Node:
        """Return the terms, each with a small absolute error."""

    @abstractmethod
    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        """Return the logs of some cells' possible terms, however small."""

    def by_sample(self, own: Array) -> Callable[[Array], Cells] | None:
        """Return a way to evaluate only each sample's `own` cells, shape (n, samples).

        The function takes the sample of each point of a batch, and returns n cells that
        differ between the points. They have no `log_terms`. None means there is no way.
        """
        return None

    def kinks(self, blocks: Blocks) -> list[tuple[Array, Array]]:
        """Return the kinks of the likelihood that each of b points may lie on.

        Under perfect dependence a copula is the minimum of two probabilities, so it has
        a kink where they are equal. For n such pairs of probabilities, this gives flags
        of equality, shape (n, b), and the gradients of their difference, (k, n, b).
        """
        return []


class Frequencies(NamedTuple):
    """How often each code of a series is seen, repeated and moved to; (b, codes)."""

    codes: Array
    seen: Array
    stayed: Array
    moved: Array

    def dar_moments(self) -> tuple[Array, Array]:
        """Estimate roughly a DAR(1)'s phi, and how often each code was drawn."""
        _, seen, stayed, moved = self
        pairs = np.maximum((stayed + moved).sum(axis=1, keepdims=True), 1)
        # Rows with no known predecessor count in part, and every seen code a little.
        base = moved + 0.3 * (seen - stayed - moved) + 0.1 * (seen > 0)
        shares = seen / seen.sum(axis=1, keepdims=True)
        chance = np.minimum((shares**2).sum(axis=1, keepdims=True), 0.999)
        excess = stayed.sum(axis=1, keepdims=True) / pairs - chance
        phi, draws = np.maximum(excess / (1 - chance), 0.02), seen
        for _ in range(2):  # steps of the EM algorithm
            fresh = (1 - phi) * draws / draws.sum(axis=1, keepdims=True)
            kept = stayed * phi / np.maximum(phi + fresh, 1e-300)
            phi, draws = kept.sum(axis=1, keepdims=True) / pairs, base + stayed - kept
        return np.clip(phi[:, 0], 0.02, 1 - 0.5 / (pairs[:, 0] + 1)), draws


@dataclass
class TransitionCounts:
    """The sufficient statistics of a batch of b samples.

    Attributes
    ----------
    cells : Cells
        The kinds of transition that occur in any of the samples.
    weights : ndarray, shape (cells, b)
        How often each sample has each cell.
    direct : ndarray, shape (b, rows)
        Flags the rows that are counted in `weights`; `cell_of_row` gives their cells.
    frequencies : sequence of Frequencies
        Each series on its own, for starting values.
    chained : ndarray, shape (b, rows), or None
        Flags the rows that are steps of the `chain`.
    hidden : HiddenCounts or None
        The values that the chain lists for missing counts, if it lists any.
    recount : callable or None
        With `hidden`, it counts the same samples with other ranges of those values.
    """

    cells: Cells
    weights: Array
    direct: Array
    cell_of_row: Array
    frequencies: Sequence[Frequencies]
    chained: Array | None = None
    chain: Chain | Lattices | None = None
    hidden: HiddenCounts | None = None
    recount: Callable[[Array], TransitionCounts] | None = None

    def flag_far_jumps(self, draws: Sequence[Draws]) -> None:
        """Tell the cells which of them are `far`, by each series' usual move."""
        for i in (i for i, law in enumerate(draws) if law.local):
            last, value = self.cells.moves_of(i)
            skips = skipped(last, value) * (value != ANY)
            # The reach can hardly be lower than the states skipped in an average row.
            reach = np.min((skips @ self.weights + 1) / (self.lengths + 1))
            far = skips * np.log(min(reach, 1)) < np.log(1e-6)
            self.cells.far = self.cells.far | far[:, None]

    def repeated(self, codes: Array, rows: Rows, times: Array) -> TransitionCounts:
        """Return the counts of b samples that have each counted row so many `times`."""
        direct = times[:, self.direct[0]]
        samples = replace(
            self,
            weights=count_repeated(self.cell_of_row, direct, len(self.weights)),
            frequencies=[state_frequencies(z[None], rows, times) for z in codes.T],
        )
        if self.chain is not None and self.chained is not None:
            steps = times[:, self.chained[0]]
            lengths = steps.sum(axis=1)
            samples.chained = np.arange(max(lengths.max(), 1)) < lengths[:, None]
            samples.chain = self.chain.repeated(steps)
        if self.hidden is not None and (recount := self.recount) is not None:
            samples.hidden = replace(self.hidden, shared=True)
            samples.recount = lambda ranges: recount(ranges).repeated(
                codes, rows, times
            )
        return samples

    @cached_property
    def used(self) -> Array:
        """Whether each sample needs each cell, shape (cells, b)."""
        used = np.vstack([self.weights > 0, np.zeros((2, self.weights.shape[1]), bool)])
        if self.chain is not None:
            self.chain.flag_cells(used)
        return used[:-2]

    @cached_property
    def separate(self) -> tuple[Callable[[Array], Cells], Array] | None:
        """Each sample's own cells and their weights, if that saves much work.

        With covariates, the samples of a batch have few cells in common.
        """
        present = self.weights > 0
        size = present.sum(axis=0).max()
        if self.chain is not None or not 0 < size < 0.7 * len(present) - 100:
            return None
        own = np.argsort(~present, axis=0, kind="stable")[:size]
        weights = np.take_along_axis(self.weights, own, axis=0)
        select = self.cells.by_sample(np.where(weights > 0, own, own[:1]))
        return None if select is None else (select, weights)

    @cached_property
    def lengths(self) -> Array:
        """The number of rows that enter each sample's likelihood."""
        steps = 0 if self.chained is None else self.chained.sum(axis=1)
        return self.weights.sum(axis=0) + steps


def count_by_sample(place: Array, flags: Array, size: int) -> Array:
    """Count how often each of `size` values occurs in each sample, shape (size, b).

    `place` holds the values of the rows that the (b, rows) `flags` select.
    """
    if len(flags) > 1:
        place = place + np.repeat(size * np.arange(len(flags)), flags.sum(axis=1))
    counts = np.bincount(place, minlength=size * len(flags))
    return np.ascontiguousarray(counts.reshape(len(flags), size).T, dtype=float)


def count_repeated(place: Array, times: Array, size: int) -> Array:
    """Count values as `count_by_sample` does, in b samples that repeat the same rows.

    `times`, shape (b, rows), says how often each sample has each row.
    """
    return np.column_stack([np.bincount(place, often, size) for often in times])


def state_frequencies(
    codes: Array, rows: Rows, times: Array | None = None
) -> Frequencies:
    """Summarise one series of a batch, given as (b, rows) codes.

    With `times`, there is one sample, whose rows are repeated as in `count_repeated`.
    """
    follows = np.zeros(codes.shape, dtype=bool)
    follows[:, 1:] = codes[:, :-1] != MISSING
    follows[:, rows.offsets[:-1]] = False
    stays = follows & (codes == np.roll(codes, 1, axis=1))
    if times is None and len(codes) == 1 and (size := int(codes.max()) + 1) <= 16:
        values = unique_codes(codes, size)
        hits = [codes == value for value in values.tolist()]
        counts = [
            [np.count_nonzero(z) for z in (hit, hit & follows, hit & stays)]
            for hit in hits
        ]
        seen, paired, stayed = np.transpose(counts)[:, None].astype(float)
    else:
        (kinds, *flags), place = unique_rows(
            [z.ravel() for z in (codes, follows, stays)]
        )
        if times is None:
            totals = count_by_sample(
                place, np.ones(codes.shape, dtype=bool), len(kinds)
            )
        else:
            totals = count_repeated(place, times, len(kinds))
        values, position = np.unique(kinds, return_inverse=True)
        table = np.zeros((3, len(values), totals.shape[1]))
        for total, kind in zip(table, [np.ones_like(kinds), *flags], strict=True):
            np.add.at(total, position, totals * kind[:, None])
        seen, paired, stayed = table[:, values != MISSING].swapaxes(1, 2)
        values = values[values != MISSING]
    return Frequencies(values, seen, stayed, paired - stayed)


def next_seen(observed: Array, rows: Rows) -> Array:
    """Return the first flagged row at or after each row in its unit, or -1."""
    position = np.where(observed, np.arange(len(rows)), len(rows))
    following = np.minimum.accumulate(position[:, ::-1], axis=1)[:, ::-1]
    return np.where(following < rows.offsets[1:][rows.unit], following, -1)


def check_chain(steps: int, states: int, remedy: str) -> None:
    """Refuse a filter that would be too large."""
    if states > MAX_HIDDEN_STATES:
        raise ValueError(
            f"The filter needs at least {states:,} hidden states, and the limit is "
            f"{MAX_HIDDEN_STATES}. {remedy}"
        )
    if steps * states**2 > MAX_CHAIN_ENTRIES:
        raise ValueError(
            f"The filter needs {states} hidden states over {steps:,} rows, and the "
            f"limit for rows times states squared is {MAX_CHAIN_ENTRIES:,}. {remedy}"
        )


def covariate_patterns(covariates: Covariates) -> tuple[Covariates, Array]:
    """Return the distinct rows of the covariates, and the place of each row."""
    if not covariates.varying:
        return Covariates.none(1), np.zeros(1, dtype=np.int8)
    table = np.ascontiguousarray(np.hstack(covariates))
    keys = table.view(f"V{table.strides[0]}").ravel()
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return covariates.at(first), place


def before_absorption(draws: Draws, codes: Array, rows: Rows) -> Array:
    """Hide the (b, rows) codes that only repeat an absorbing state."""
    if not len(draws.absorbing):
        return codes
    repeats = draws.absorbed(np.roll(codes, 1, axis=1)) & (rows.depth > 0)
    return np.where(repeats, MISSING, codes)
