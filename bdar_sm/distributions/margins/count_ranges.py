"""The range of counts that a table, a simulation or the sum over a gap must cover.

Counts have no end. Every range is taken here from the model's own tails, at the rows
concerned. A higher linear index moves a draw upwards, and so does a higher last count.
So the rows with the lowest and the highest index, and the lowest and the highest counts
that were seen, bound all others.

The functions find n ranges at once. `design` has the shape (n, 2, k), with those two
rows of covariates; `given` and the results have the shape (n, 2), with the two ends.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.margins.local import NO_REACH, check_listable
from bdar_sm.distributions.margins.margin import Margin

# A range leaves out a probability of less than this at each end.
TAIL = 1e-9
# No table or log-likelihood may lose more than this, over all its steps.
MOST_OMITTED = 1e-6
# The upper end of a range of local draws that is too long to list.
ENDLESS = 2**16
# Up to this many steps, bounding each one is quicker than finding the long-run law.
_FEW_STEPS = 10
# Ranges are found in blocks of this many, which bounds the memory of their tables.
_BLOCK = 64


def extreme_rows(margin: Margin, x: Array, design: Array, firsts: Array) -> Array:
    """Return the rows with the lowest and the highest index, in each run of rows.

    `firsts` lists the first row of each run.
    """
    if not margin.covariates:
        return np.empty((len(firsts), 2, 0))
    index = margin.location_index(Block(x[:, None], 0, False), design)[:, 0]
    ends = np.append(firsts[1:], len(design))
    order = np.lexsort([index, np.arange(len(firsts)).repeat(ends - firsts)])
    return design[order[np.column_stack([firsts, ends - 1])]]


def for_table(
    draws: Draws, x: Coordinates, design: Array, given: Array, steps: float, tail: float
) -> tuple[int, int]:
    """Return one range for (rows, k) covariates, and some steps after any given counts.

    With local moves it starts at 0, and covers the long run if that can be listed.
    """
    rows = extreme_rows(draws.margin, x[draws.margin], design, np.zeros(1, dtype=int))
    ends = np.array([[given.min(initial=2**62), given.max(initial=0)]])
    if not draws.local:
        low, high = _of_margin(draws.margin, x[draws.margin], rows, ends, tail)[0]
        return int(low), int(high)
    # Each step of a local chain can lose a tail of its own.
    tail *= min(1, 100 / steps) if np.isfinite(steps) else 1
    high = _in_long_run(draws, x, rows, ends, tail)[0, 1]
    if high > ENDLESS // 16 and np.isfinite(steps):
        limit = np.array([steps], dtype=int)
        high = min(high, _step_by_step(draws, x, rows, ends, limit, tail)[0, 1])
    check_listable(high < ENDLESS, draws.margin)
    return 0, int(high)


def for_gaps(
    draws: Draws, x: Coordinates, design: Array, given: Array, steps: Array, tail: float
) -> Array:
    """Return the ranges of the counts in n gaps, each of some steps."""
    if not draws.local:
        return _of_margin(draws.margin, x[draws.margin], design, given, tail)
    keys = np.column_stack([design.reshape(len(design), -1), given, steps])
    _, kinds, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    ranges = np.empty(given.shape, dtype=int)
    for block in np.array_split(kinds, -(-len(kinds) // _BLOCK)):
        if len(few := block[steps[block] <= _FEW_STEPS]):
            ranges[few] = _step_by_step(
                draws, x, design[few], given[few], steps[few], tail
            )
        if len(many := block[steps[block] > _FEW_STEPS]):
            ranges[many] = _in_long_run(draws, x, design[many], given[many], tail)
    return ranges[kinds][kind.ravel()]


def check_mass(omitted: float, series: str) -> None:
    """Refuse a table of counts that has turned out to leave too much out."""
    if not omitted <= MOST_OMITTED:
        raise ValueError(
            f"The table of the counts of {series!r} would leave out a probability of "
            f"{omitted:.2g}. Check the covariates for an error, or ask for fewer steps."
        )


def _covering(ends: Array, given: Array) -> Array:
    """Join (n, 2, 2) ends, a pair for each of the two rows, with the given counts."""
    low = np.minimum(ends[:, :, 0].min(axis=1), given[:, 0])
    return np.column_stack([low, np.maximum(ends[:, :, 1].max(axis=1), given[:, 1])])


def _of_margin(
    margin: Margin, x: Array, design: Array, given: Array, tail: float
) -> Array:
    """Cover the margin's quantiles, for draws that ignore the last count."""
    levels = np.broadcast_to([tail, 1 - tail], (len(design), 2, 2))
    return _covering(margin.quantile(x, design[:, :, None], levels), given)


def _log_margins(draws: Draws, x: Coordinates, design: Array, size: int) -> Array:
    """Return the first counts' log probabilities up to a constant, (n, 2, size)."""
    block = Block(x[draws.margin][:, None], 0, False)
    logs = draws.margin.log_table(block, design.reshape(2 * len(design), -1), size)[0]
    return np.broadcast_to(logs, (2 * len(design), size)).reshape(-1, 2, size)


def _step_by_step(
    draws: Draws, x: Coordinates, design: Array, given: Array, steps: Array, tail: float
) -> Array:
    """Widen each range once a step, by the tails of local draws from its ends."""
    log_reach, ends = np.log(max(x[draws][0], NO_REACH)), given.copy()
    logs = _log_margins(draws, x, design, 2 * int(given.max()) + 64)
    while (live := np.flatnonzero(steps > 0)).size:
        counts = np.arange(logs.shape[2])
        skips = np.maximum(np.abs(counts - ends[live, None, :, None]) - 1, 0)
        weights = logs[live, :, None] + skips * log_reach
        weights = np.exp(weights - weights.max(axis=3, keepdims=True))
        open_ended = (weights[..., -1] > 1e-6 * tail).any(axis=(1, 2))
        if open_ended.any() and len(counts) < ENDLESS:
            logs = _log_margins(draws, x, design, 2 * len(counts))
            continue
        cdf = weights.cumsum(axis=3) / weights.sum(axis=3, keepdims=True)
        quantiles = (cdf < np.array([[tail], [1 - tail]])).sum(axis=3)
        wider = _covering(quantiles, ends[live])
        wider[open_ended, 1] = ENDLESS
        steps = steps - 1
        steps[live[open_ended | (wider == ends[live]).all(axis=1)]] = 0
        ends[live] = wider
    return ends


def _in_long_run(
    draws: Draws, x: Coordinates, design: Array, given: Array, tail: float
) -> Array:
    """Cover what a chain of local draws reaches in any number of steps.

    The chain is reversible. So from the count k it is never in j with a higher chance
    than the ratio of their stationary probabilities.
    """
    log_reach, size = (
        np.log(max(x[draws][0], NO_REACH)),
        2 * int(given[:, 1].max()) + 64,
    )
    while True:
        logs = _log_margins(draws, x, design, size)
        law = _log_stationary(logs, log_reach)
        mode = law.argmax(axis=2)
        starts = np.minimum(mode, given[:, :1]), np.maximum(mode, given[:, 1:])
        low, high = (
            np.exp(np.minimum(law - np.take_along_axis(law, k[..., None], 2), 0))
            for k in starts
        )
        open_ended = (high[..., -1] > 1e-6 * tail) | (logs[..., -1] > logs[..., -2])
        if not open_ended.any() or size >= ENDLESS:
            break
        size *= 2
    # The terms of a long, thin tail can each be negligible, though their sum is not.
    high = high[..., ::-1]
    below, above = (
        ((chances > tail / 10) | (chances.cumsum(axis=2) > tail)).argmax(axis=2)
        for chances in (low, high)
    )
    above = np.where(open_ended, ENDLESS, size - 1 - above)
    return _covering(np.stack([below, above], axis=2), given)


def _log_stationary(logs: Array, log_reach: float) -> Array:
    """Return the stationary law's logs, up to a constant, from the margin's.

    A count's probability is proportional to its own weight times the total weight of a
    draw from it.
    """
    decay, total = log_reach * np.arange(logs.shape[2]), logs.copy()
    for side in (slice(None), slice(None, None, -1)):
        sums = np.logaddexp.accumulate(logs[..., side] - decay, axis=2) + decay
        later = total[..., side][..., 1:]
        np.logaddexp(later, sums[..., :-1], out=later)
    return logs + total
