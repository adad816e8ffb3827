"""Cheap tests of whether a fit expects moves that the data lack."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, named
from bdar_sm.core.notes import advised
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.fitting.specification import Specification

# The tests use the latest rows, as many as keep their tables within this many entries.
_ENTRIES, _MOST_ROWS = 2_000_000, 20_000
# Each test speaks up in about one of a thousand samples that follow the model.
_CLEAR_Z, _MANY_EXITS = -3.1, 7


def misfit_notes(spec: Specification, x: Array) -> Iterator[str]:
    """Yield notes on missing moves; they name `local` and `absorbing` if those help."""
    sample, kernel = spec.sample, spec.likelihood.kernel(x)
    if spec.likelihood.staged:
        yield from _immobility_notes(spec)
    if any(
        support.seen[-1] > LIMITS["local counts"]
        for support in spec.likelihood.supports
    ):
        return
    tail = np.arange(max(len(sample.codes) - _MOST_ROWS, 0), len(sample.codes))
    offsets = sample.rows.offsets
    depth = tail - offsets[np.searchsorted(offsets, tail, "right") - 1]
    rows = tail[spec.observed[tail] & (depth > 0)]
    rows = rows[(sample.codes[rows - 1] != MISSING).any(axis=1)]
    try:
        if not len(rows):
            return
        future = sample.covariates.at(rows).reshape(len(rows), 1)
        entries = sum(map(len, kernel.grids(future.exog, sample.codes)))
        rows = rows[-_ENTRIES // entries :]
        filtered, future = spec.filter(x, rows), future.at(slice(-len(rows), None))
        states = filtered.states.reshape(-1, len(sample.scales))
        grids = kernel.grids(future.exog, np.vstack([states, sample.codes]))
        tables = kernel.marginals(filtered, future, grids)
    except ValueError:  # the tables are too large, and a summary must not fail for that
        return
    far = []
    # Neither option goes with past innovations.
    where = " in DARModel" * (spec.likelihood.lags > spec.likelihood.order)
    for i, (scale, draws) in enumerate(zip(sample.scales, kernel.draws, strict=True)):
        last, value = sample.codes[rows - 1, i], sample.codes[rows, i]
        known = (last != MISSING) & (value != MISSING)
        last, moved = last[known].astype(int), (last != value)[known]
        moves = tables[i][known, 0] * (last[:, None] != grids[i])
        if scale.ordered and not draws.local:
            skips = skipped(last[moved, None], grids[i])
            z = _score(moves[moved], skips, skipped(last, value[known])[moved])
            far += [f"{scale.name} (z = {z:.1f})"] * (z < _CLEAR_Z)
        exits = np.bincount(last, moves.sum(axis=1))
        kept = np.flatnonzero(exits >= _MANY_EXITS)
        if len(never := np.setdiff1d(_never_left(spec, i, kept), draws.absorbing)):
            states = scale.index(never).tolist()
            yield advised(
                f"{scale.name} never leaves {listing(states)}, though this fit expects "
                "that it does.",
                f"If it cannot, use {advice('', 'the Python keyword ')}"
                f"absorbing={states}{where}.",
            )
    if far:
        yield advised(
            "This model expects far jumps, which skip a state, more often than they "
            f"occur: {named(far)}.",
            f"Try {advice('local=True', '--local')}{where}.",
        )


def _score(moves: Array, skips: Array, observed: Array) -> float:
    """Return the score statistic for a reach of 1, given that the series moves.

    `moves` and `skips` hold the chance of each move and the states that it would skip.
    The variance takes the estimates as known, which makes the test cautious.
    """
    chances = moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300)
    mean = (chances * skips).sum(axis=1)
    variance = (chances * (skips - mean[:, None]) ** 2).sum()
    return float((observed - mean).sum() / np.sqrt(max(variance, 1e-6)))


def _never_left(spec: Specification, i: int, kept: Array) -> Array:
    """Return the codes that series i never leaves, and that should have shown exits.

    Those are the codes that it has `kept` for long, or at which many units' rows stop.
    """
    sample = spec.sample
    if not len(kept) and len(sample.rows.lengths) < _MANY_EXITS:
        return kept
    codes = sample.codes[:, i]
    known = codes != MISSING
    codes = codes[known]
    goes_on = np.ones(len(codes), dtype=bool)
    goes_on[-1] = False
    if len(sample.rows.lengths) > 1:
        goes_on[:-1] = np.diff(sample.unit[known]) == 0
    left = codes[:-1][goes_on[:-1] & (codes[1:] != codes[:-1])]
    size = int(codes.max()) + 1
    ends, visits = (np.bincount(codes[z], minlength=size) for z in (~goes_on, goes_on))
    final = np.flatnonzero((ends >= _MANY_EXITS) & (visits == 0))
    suspects = np.union1d(kept, final).astype(int)
    return suspects[np.bincount(left, minlength=size)[suspects] == 0]


def _immobility_notes(spec: Specification) -> Iterator[str]:
    """Name the series that never move, and the pairs that never move together."""
    likelihood, sample = cast(ManyLikelihood, spec.likelihood), spec.sample
    names, codes = np.array(list(map(str, sample.names))), sample.codes
    still = np.array(spec.info.moves) == 0
    if still.any():
        yield (
            f"Never moves: {named(names[still])}. The data say nothing of the draws or "
            "the correlations of such a series"
            + (
                ", which shrinkage alone sets."
                if spec.options.shrinkage and not likelihood.constant[still].all()
                else ". It is forecast to stay, and does not affect the others."
            )
        )
    if not likelihood.ties:
        return
    last = np.roll(codes, 1, axis=0)
    known = (np.minimum(codes, last) != MISSING) & (sample.rows.depth > 0)[:, None]
    moved = (known & (codes != last)).astype(np.float32)
    a, b = np.nonzero(np.triu(moved.T @ moved == 0, 1) & ~still & ~still[:, None])
    if len(a):
        total = (~still).sum() * ((~still).sum() - 1) // 2
        pairs = named((f"{names[i]}:{names[j]}" for i, j in zip(a, b, strict=True)), 24)
        separable = any(matrix.separable for matrix in likelihood.matrices)
        yield (
            f"Of {total:,} pairs, {len(a):,} never move in the same period: {pairs}. "
            + (
                "The data say little or nothing of their correlations."
                if separable
                else "Their innovations' correlations rest on the other pairs."
            )
        )
