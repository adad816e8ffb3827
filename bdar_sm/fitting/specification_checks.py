"""Specification checks: tests of a fit against its data that need no refit.

Each function in `CHECKS` tests one way in which the model can be wrong, from the
one-step predictions of the sample. A summary shows those that clearly fail.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import LIMITS, TooLargeError
from bdar_sm.core.messages import advice, listing, named
from bdar_sm.core.notes import Note, advised
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.fitting.specification import Specification

# The checks use the latest rows: at most so many, and so many predicted probabilities.
_MAX_ROWS, _MAX_ENTRIES = 20_000, 2_000_000
# With these limits, a check fails in about one of a thousand samples that follow the
# model. That is the normal probability below -3.1, and exp(-7).
_CLEAR_Z, _MANY_EXITS = -3.1, 7


@dataclass(frozen=True)
class Check:
    """The outcome of one specification check.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
    finding : str
        What is wrong, if the check clearly fails, and otherwise empty.
    remedy : str
        What the user can do about that.
    """

    name: str
    statistic: float
    pvalue: float
    finding: str
    remedy: str

    @property
    def note(self) -> Note:
        """The finding and its remedy, as a note under a table."""
        return advised(self.finding, self.remedy)


class Moves(NamedTuple):
    """One series' n observed transitions, and the moves that the fit expected instead.

    Attributes
    ----------
    last, value : ndarray, shape (n,)
        The codes before and after each transition.
    grid : ndarray, shape (m,)
        The codes to which the series might go.
    chances : ndarray, shape (n, m)
        The predicted probability of a move to each of those; 0 for the last state.
    """

    last: Array
    value: Array
    grid: Array
    chances: Array


def predicted_moves(spec: Specification, x: Array) -> list[Moves]:
    """Return each series' latest transitions; none if their tables are too large."""
    sample, kernel = spec.sample, spec.likelihood.kernel(x)
    if any(s.seen[-1] > LIMITS["local counts"] for s in spec.likelihood.supports):
        return []
    latest = np.arange(max(len(sample.codes) - _MAX_ROWS, 0), len(sample.codes))
    offsets = sample.rows.offsets
    depth = latest - offsets[np.searchsorted(offsets, latest, "right") - 1]
    rows = latest[spec.observed[latest] & (depth > 0)]
    rows = rows[(sample.codes[rows - 1] != MISSING).any(axis=1)]
    if not len(rows):
        return []
    future = sample.covariates.at(rows).reshape(len(rows), 1)
    try:
        entries = sum(map(len, kernel.grids(future.exog, sample.codes)))
        rows = rows[-_MAX_ENTRIES // entries :]
        filtered, future = spec.filter(x, rows), future.at(slice(-len(rows), None))
        states = filtered.states.reshape(-1, len(sample.scales))
        grids = kernel.grids(future.exog, np.vstack([states, sample.codes]))
        tables = kernel.marginals(filtered, future, grids)
    except TooLargeError:  # a summary must not fail for lack of a check
        return []
    moves = []
    for i, (grid, table) in enumerate(zip(grids, tables, strict=True)):
        last, value = sample.codes[rows - 1, i], sample.codes[rows, i]
        known = (last != MISSING) & (value != MISSING)
        last = last[known].astype(int)
        chances = table[known, 0] * (last[:, None] != grid)
        moves.append(Moves(last, value[known], grid, chances))
    return moves


def far_jumps(spec: Specification, moves: list[Moves]) -> Iterator[Check]:
    """Test whether moves skip fewer states than the fit expects.

    This is the score test of reach = 1 against local moves, given that a series moves:

        z = sum(skipped - E[skipped]) / sqrt(sum(Var[skipped]))

    The variance takes the estimates as known, which makes the test conservative. The
    statistic is the lowest z of any series, and its p-value has Bonferroni's factor.
    """
    by_series = {}
    for scale, draws, (last, value, grid, chances) in zip(
        spec.sample.scales, spec.likelihood.draws, moves, strict=True
    ):
        if draws.local or not scale.ordered:
            continue
        last, value, chances = (part[last != value] for part in (last, value, chances))
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
        possible = skipped(last[:, None], grid)
        mean = (chances * possible).sum(axis=1)
        variance = (chances * (possible - mean[:, None]) ** 2).sum()
        excess = (skipped(last, value) - mean).sum()
        by_series[scale.name] = float(excess / np.sqrt(max(variance, 1e-6)))
    if not by_series:
        return
    failing = [
        f"{name} (z = {score:.1f})"
        for name, score in by_series.items()
        if score < _CLEAR_Z
    ]
    finding = (
        "This model expects far jumps, which skip a state, more often than they occur: "
        f"{named(failing)}."
    )
    lowest = min(by_series.values())
    yield Check(
        "far_jumps",
        lowest,
        min(len(by_series) * float(stats.norm.cdf(lowest)), 1),
        finding if failing else "",
        f"Try {advice('local=True', '--local')}{_where_offered(spec)}.",
    )


def absorbing_states(spec: Specification, moves: list[Moves]) -> Iterator[Check]:
    """Find states that a series never leaves, though the model lets it.

    The evidence is either many expected exits, or many units whose rows stop at a state
    from which no unit goes on. The statistic is the number of expected exits from those
    states, and the p-value is Poisson's probability of none.
    """
    for i, (scale, draws) in enumerate(
        zip(spec.sample.scales, spec.likelihood.draws, strict=True)
    ):
        exits = np.bincount(moves[i].last, moves[i].chances.sum(axis=1))
        suspects = _never_left(spec, i, np.flatnonzero(exits >= _MANY_EXITS))
        if len(codes := np.setdiff1d(suspects, draws.absorbing)):
            states = scale.index(codes).tolist()
            expected = float(exits[codes[codes < len(exits)].astype(int)].sum())
            yield Check(
                "absorbing_states",
                expected,
                float(np.exp(-expected)),
                f"{scale.name} never leaves {listing(states)}, though this fit expects "
                "that it does.",
                f"If it cannot, use {advice('', 'the Python keyword ')}"
                f"absorbing={states}{_where_offered(spec)}.",
            )


def _never_left(spec: Specification, i: int, long_held: Array) -> Array:
    """Return the codes that series i never leaves, though it should have shown exits.

    Those are the `long_held` codes, and the codes at which many units' rows stop.
    """
    sample = spec.sample
    if not len(long_held) and len(sample.rows.lengths) < _MANY_EXITS:
        return long_held
    known = sample.codes[:, i] != MISSING
    codes = sample.codes[known, i]
    # Flags the values after which the same unit has another.
    followed = np.ones(len(codes), dtype=bool)
    followed[-1] = False
    if len(sample.rows.lengths) > 1:
        followed[:-1] = np.diff(sample.unit[known]) == 0
    left = codes[:-1][followed[:-1] & (codes[1:] != codes[:-1])]
    size = int(codes.max()) + 1
    endings = np.bincount(codes[~followed], minlength=size)
    continuations = np.bincount(codes[followed], minlength=size)
    final = np.flatnonzero((endings >= _MANY_EXITS) & (continuations == 0))
    suspects = np.union1d(long_held, final).astype(int)
    return suspects[np.bincount(left, minlength=size)[suspects] == 0]


def _where_offered(spec: Specification) -> str:
    """Name the model that has the remedy, if this one has past innovations."""
    return " in DARModel" if spec.likelihood.lags > spec.likelihood.order else ""


CHECKS: list[Callable[[Specification, list[Moves]], Iterator[Check]]] = [
    absorbing_states,
    far_jumps,
]


def run_checks(spec: Specification, x: Array) -> list[Check]:
    """Return every check that applies to a model, at the coordinates x."""
    moves = predicted_moves(spec, x)
    return [check for test in CHECKS for check in test(spec, moves)] if moves else []


def misfit_notes(spec: Specification, x: Array) -> Iterator[str]:
    """Yield notes on the moves that the data lack, and on checks that clearly fail."""
    if spec.series:
        yield from _immobility_notes(spec)
    yield from (check.note for check in run_checks(spec, x) if check.finding)


def _immobility_notes(spec: Specification) -> Iterator[str]:
    """Of many series, name those that never move, and pairs that never do at once."""
    sample, matrices = spec.sample, spec.estimator.correlation_matrices
    names, codes = np.array(list(map(str, sample.names))), sample.codes
    immobile = np.array(spec.info.moves) == 0
    if immobile.any():
        one_state = np.array([margin.constant for margin in spec.likelihood.margins])
        ending = ". It is forecast to stay, and does not affect the others."
        if spec.options.shrinkage and not one_state[immobile].all():
            ending = ", which shrinkage alone sets."
        yield (
            f"Never moves: {named(names[immobile])}. The data say nothing of the draws "
            f"or the correlations of such a series{ending}"
        )
    if not any(matrix.size for matrix in matrices):
        return
    last = np.roll(codes, 1, axis=0)
    known = (np.minimum(codes, last) != MISSING) & (sample.rows.depth > 0)[:, None]
    moved = (known & (codes != last)).astype(np.float32)
    mobile_pairs = np.triu(np.outer(~immobile, ~immobile), 1)
    if len(apart := np.argwhere(mobile_pairs & (moved.T @ moved == 0))):
        pairs = named((f"{names[i]}:{names[j]}" for i, j in apart), 24)
        effect = "Their innovations' correlations rest on the other pairs."
        if any(matrix.separable for matrix in matrices):
            effect = "The data say little or nothing of their correlations."
        yield (
            f"Of {mobile_pairs.sum():,} pairs, {len(apart):,} never move in the same "
            f"period: {pairs}. {effect}"
        )
