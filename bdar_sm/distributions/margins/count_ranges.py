"""The finite range of counts that a table, a simulation or a sum over a gap covers.

Counts have no upper end, so these are truncated. Every range is taken here from the
model's own tails, at the rows concerned. A draw is stochastically larger with a higher
linear index, and with a higher last count. So it is enough to look at the rows with the
lowest and the highest index, and at the lowest and the highest observed count.

- Draws that ignore the last count are bounded by the margin's quantiles.
- Local draws over a few steps are bounded by taking quantiles step by step.
- Local draws over any number of steps are bounded by the stationary distribution.

The private functions find n ranges at once. `design` has the shape (n, 2, covariates),
with the two extreme rows. `given` holds the lowest and the highest observed count,
which a range always includes. It and the results have the shape (n, 2). `tail` is the
probability that may be left out at each end.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block
from bdar_sm.core.limits import TooLargeError
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.margins.local import NO_REACH, check_listable, skipped
from bdar_sm.distributions.margins.margin import Margin

# The usual `tail`. It is a thousandth of `MOST_OMITTED`, which leaves room for many
# steps.
TAIL = 1e-9
# No table or log-likelihood may lose more probability than this, over all its steps.
MOST_OMITTED = 1e-6
# Stands for the upper end of a range of local draws that is too long to list.
ENDLESS = 2**16
# Up to this many steps, bounding each is quicker than finding the stationary
# distribution. There is no record of the timings.
_FEW_STEPS = 10
# Ranges are found in blocks of this many, which bounds the memory of their tables.
_BLOCK = 64


def extreme_rows(margin: Margin, x: Array, design: Array, firsts: Array) -> Array:
    """Return the rows with the lowest and the highest index, in each run of rows.

    `design` has the shape (rows, covariates), and `firsts` lists the first row of each
    of n runs. The result has the shape (n, 2, covariates).
    """
    if not margin.covariates:
        return np.empty((len(firsts), 2, 0))
    index = margin.location_index(Block(x[:, None]), design)[:, 0]
    ends = np.append(firsts[1:], len(design))
    order = np.lexsort([index, np.arange(len(firsts)).repeat(ends - firsts)])
    return design[order[np.column_stack([firsts, ends - 1])]]


def for_table(
    draws: Draws, x: Coordinates, design: Array, given: Array, steps: float, tail: float
) -> tuple[int, int]:
    """Return the lowest and the highest count that a table of forecasts needs.

    The one range covers all rows of the (rows, covariates) `design`, for `steps` steps
    from any of the `given` counts. `steps` may be infinite. With local moves the range
    starts at 0, and covers the long run unless that makes it very long.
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
    """Return the (n, 2) ranges of the missing counts in n gaps of (n,) `steps`.

    The other arguments have the shapes that the module's docstring gives.
    """
    if not draws.local:
        return _of_margin(draws.margin, x[draws.margin], design, given, tail)
    # Gaps with the same rows, counts and length share one computation.
    keys = np.column_stack([design.reshape(len(design), -1), given, steps])
    _, distinct, inverse = np.unique(
        keys, axis=0, return_index=True, return_inverse=True
    )
    ranges = np.empty(given.shape, dtype=int)
    for block in np.array_split(distinct, -(-len(distinct) // _BLOCK)):
        if len(few := block[steps[block] <= _FEW_STEPS]):
            ranges[few] = _step_by_step(
                draws, x, design[few], given[few], steps[few], tail
            )
        if len(many := block[steps[block] > _FEW_STEPS]):
            ranges[many] = _in_long_run(draws, x, design[many], given[many], tail)
    return ranges[distinct][inverse.ravel()]


def check_mass(omitted: float, series: str) -> None:
    """Raise an error if a table of counts has omitted too much probability."""
    if not omitted <= MOST_OMITTED:
        raise TooLargeError(
            f"The table of the counts of {series!r} would leave out a probability of "
            f"{omitted:.2g}. Check the covariates for an error, or ask for fewer steps."
        )


def _covering(ends: Array, given: Array) -> Array:
    """Return the ranges that include `given`, and the (n, 2 rows, 2) `ends`."""
    low = np.minimum(ends[:, :, 0].min(axis=1), given[:, 0])
    return np.column_stack([low, np.maximum(ends[:, :, 1].max(axis=1), given[:, 1])])


def _of_margin(
    margin: Margin, x: Array, design: Array, given: Array, tail: float
) -> Array:
    """Return ranges from the margin's quantiles, for draws that are not local."""
    levels = np.broadcast_to([tail, 1 - tail], (len(design), 2, 2))
    return _covering(margin.quantile(x, design[:, :, None], levels), given)


def _log_margins(draws: Draws, x: Coordinates, design: Array, size: int) -> Array:
    """Return the log probabilities of counts, up to a constant, shape (n, 2, size)."""
    block = Block(x[draws.margin][:, None])
    logs = draws.margin.log_table(block, design.reshape(2 * len(design), -1), size)[0]
    return np.broadcast_to(logs, (2 * len(design), size)).reshape(-1, 2, size)


def _step_by_step(
    draws: Draws, x: Coordinates, design: Array, given: Array, steps: Array, tail: float
) -> Array:
    """Return ranges for local draws, by widening each once for each of its `steps`.

    A step takes the lower quantile of a draw from the range's low end, and the upper
    quantile of a draw from its high end.
    """
    log_reach, ends = np.log(max(x[draws][0], NO_REACH)), given.copy()
    logs = _log_margins(draws, x, design, 2 * int(given.max()) + 64)
    while (live := np.flatnonzero(steps > 0)).size:
        counts = np.arange(logs.shape[2])
        skips = skipped(ends[live, None, :, None], counts)
        # The axes are the range, the extreme row, the range's end, and the count.
        weights = logs[live, :, None] + skips * log_reach
        weights = np.exp(weights - weights.max(axis=3, keepdims=True))
        # If the table's last count still has weight, double the table and try again.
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
    """Return ranges that cover local draws after any number of steps.

    A chain of local draws is reversible, with a stationary distribution pi. So after
    any number of steps, ``P(j | k) = pi[j] / pi[k] * P(k | j) <= pi[j] / pi[k]``. The
    range keeps the counts j at which that bound is not negligible.
    """
    log_reach = np.log(max(x[draws][0], NO_REACH))
    size = 2 * int(given[:, 1].max()) + 64
    while True:
        logs = _log_margins(draws, x, design, size)
        log_pi = _log_stationary(logs, log_reach)
        mode = log_pi.argmax(axis=2)
        starts = np.minimum(mode, given[:, :1]), np.maximum(mode, given[:, 1:])
        from_low, from_high = (
            np.exp(np.minimum(log_pi - np.take_along_axis(log_pi, k[..., None], 2), 0))
            for k in starts
        )
        open_ended = (from_high[..., -1] > 1e-6 * tail) | (
            logs[..., -1] > logs[..., -2]
        )
        if not open_ended.any() or size >= ENDLESS:
            break
        size *= 2
    # The terms of a long, thin tail can each be negligible, though their sum is not.
    from_high = from_high[..., ::-1]
    below, above = (
        ((chances > tail / 10) | (chances.cumsum(axis=2) > tail)).argmax(axis=2)
        for chances in (from_low, from_high)
    )
    above = np.where(open_ended, ENDLESS, size - 1 - above)
    return _covering(np.stack([below, above], axis=2), given)


def _log_stationary(logs: Array, log_reach: float) -> Array:
    """Return ``log(pi)`` up to a constant, from the margin's (n, 2, size) logs.

    By detailed balance, ``pi[k]`` is proportional to ``p[k] * sum_j w(j | k)``. The
    weights w fall geometrically with the distance, so one cumulative sum in each
    direction gives the totals for all k.
    """
    decay, total = log_reach * np.arange(logs.shape[2]), logs.copy()
    for side in (slice(None), slice(None, None, -1)):
        sums = np.logaddexp.accumulate(logs[..., side] - decay, axis=2) + decay
        later = total[..., side][..., 1:]
        np.logaddexp(later, sums[..., :-1], out=later)
    return logs + total
