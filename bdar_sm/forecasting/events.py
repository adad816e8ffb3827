"""The probability of an event in the periods ahead.

It is exact for an event on one or two series. For more, it is the share of simulated
paths on which the event holds, and comes with a Monte Carlo standard error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.passage import passage_probabilities
from bdar_sm.kernels.rows import Covariates

# None of these was tuned, and seeded runs depend on all three.
# The number of batches of paths whose spread gives a standard error.
_BATCHES = 10
# Up to this many paths go in one batch. That is what a bootstrap sample gets by
# default, and its standard error is not used.
_SINGLE_BATCH = 2000
# About this many codes are simulated at a time, to bound the memory.
_CODES_AT_A_TIME = 20_000_000


class Simulation(NamedTuple):
    """The number of paths to draw for an event on many series, and their generator."""

    paths: int
    rng: np.random.Generator


class Chance(NamedTuple):
    """Probabilities, with their standard errors if they come from paths."""

    value: Array
    error: Array | None = None

    @classmethod
    def of_batches(cls, hits: Array, sizes: Array, dependent: bool) -> Chance:
        """Return the share of hits among the paths, given both numbers for each batch.

        The variance is the binomial one, p (1 - p) / n. It takes p as
        (hits + 1) / (n + 2), so that a share of 0 or 1 has an error too.

        Paths that start from a particle filter are `dependent` within a batch. The
        variance by the method of batch means is then used where it is larger.
        """
        n, total = sizes.sum(), hits.sum(axis=0)
        share, p = total / n, (total + 1) / (n + 2)
        variance = p * (1 - p) / n
        if dependent:
            spread = (hits - np.multiply.outer(sizes, share)).var(axis=0, ddof=1)
            variance = np.maximum(variance, len(sizes) * spread / n**2)
        return cls(share, np.sqrt(variance))

    def frame(self, index: pd.Index) -> pd.DataFrame:
        """Return the table that users get, with a row for each period."""
        columns = {"probability": self.value.ravel()}
        if self.error is not None:
            columns["mc_error"] = self.error.ravel()
        return pd.DataFrame(columns, index)


def needs_paths(event: Event) -> bool:
    """Say whether an event involves too many series for an exact answer."""
    return len(event.codes) > 2


def batch_sizes(paths: int, batches: int = _BATCHES) -> Array:
    """Split a number of paths into batches of nearly equal size."""
    return np.diff(np.linspace(0, paths, batches + 1).round().astype(int))


def chance(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
    *,
    ever: bool,
) -> Chance:
    """Return the probability of an event in each period ahead, shape (origins, steps).

    With `ever`, it is the probability that the event has held in that period or in an
    earlier one after the origin.
    """
    kernel, filtered, series = kernel.narrow(filtered, sorted(event.codes))
    event = event.of(series)
    if needs_paths(event):
        return _simulated_chance(kernel, filtered, future, event, simulation, ever)
    grids = kernel.grids(future.exog, filtered.states)
    if ever:
        return Chance(passage_probabilities(kernel, filtered, future, grids, event))
    if len(event.codes) == 1:
        (i,) = event.codes
        table = kernel.marginals(filtered, future, grids)[i]
        return Chance(table @ event.members(i, grids[i]))
    table = kernel.joint(filtered, future, grids)
    return Chance(np.tensordot(table, event.table(grids)))


def _simulated_chance(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
    ever: bool,
) -> Chance:
    """Return `chance` as a share of simulated paths."""
    paths, rng = simulation
    sizes = batch_sizes(paths, _BATCHES if paths > _SINGLE_BATCH else 1)
    hits = np.zeros((len(sizes), *future.exog.shape[:2]))
    chunk = max(_CODES_AT_A_TIME // (hits[0].size * len(event.codes)), 1)
    for batch, size in enumerate(sizes.tolist()):
        for done in range(0, size, chunk):
            codes = kernel.simulate_ahead(
                filtered, future, min(chunk, size - done), rng
            )
            holds = event.holds(codes)
            if ever:
                holds = np.logical_or.accumulate(holds, axis=2)
            hits[batch] += holds.sum(axis=0)
    return Chance.of_batches(hits, sizes, len(sizes) > 1 and not filtered.certain)
