"""The chance of an event in the periods ahead: exact for two series, else simulated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates

_BATCHES, _CHUNK_CODES = 10, 20_000_000


class Simulation(NamedTuple):
    """The number of paths to draw for an event on many series, and their source."""

    paths: int
    rng: np.random.Generator


def needs_paths(event: Event) -> bool:
    """Say whether an event involves too many series for an exact answer."""
    return len(event.codes) > 2


class Chance(NamedTuple):
    """Probabilities, with their standard errors if they come from paths."""

    value: Array
    error: Array | None = None

    @classmethod
    def of_batches(cls, hits: Array, sizes: Array, related: bool) -> Chance:
        """Return the share of hits in some batches of paths; 0 and 1 have an error too.

        Paths from particles are `related` within a batch, which its spread then shows.
        """
        paths = sizes.sum()
        share, inside = hits.sum(axis=0) / paths, (hits.sum(axis=0) + 1) / (paths + 2)
        variance = inside * (1 - inside) / paths
        if related:
            spread = (hits - np.multiply.outer(sizes, share)).var(axis=0, ddof=1)
            variance = np.maximum(variance, len(sizes) * spread / paths**2)
        return cls(share, np.sqrt(variance))

    def frame(self, index: pd.Index) -> pd.DataFrame:
        """Return the table that users get."""
        columns = {"probability": self.value, "mc_error": self.error}
        return pd.DataFrame(
            {k: z.ravel() for k, z in columns.items() if z is not None}, index
        )


def batches(paths: int) -> Array:
    """Return the sizes of the batches from whose spread an error can be told."""
    return np.diff(np.linspace(0, paths, _BATCHES + 1).round().astype(int))


def chance(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
    *,
    ever: bool,
) -> Chance:
    """Return the (origins, steps) chance that the event holds, or has `ever` held."""
    kernel, filtered, series = kernel.narrow(filtered, sorted(event.codes))
    if needs_paths(event := event.of(series)):
        return _shares(kernel, filtered, future, event, simulation, ever)
    grids = kernel.grids(future.exog, filtered.states)
    if ever:
        return Chance(kernel.passage(filtered, future, grids, event))
    if len(event.codes) == 1:
        (i,) = event.codes
        table = kernel.marginals(filtered, future, grids)[i]
        return Chance(table @ event.members(i, grids[i]))
    table = kernel.joint(filtered, future, grids)
    return Chance(np.tensordot(table, event.table(grids)))


def _shares(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
    ever: bool,
) -> Chance:
    """Count the paths on which the event holds, or has `ever` held."""
    # A few paths, as a bootstrap sample gets, need no error and go in one batch.
    paths, rng = simulation
    sizes = batches(paths) if paths > 2000 else np.array([paths])
    hits = np.zeros((len(sizes), *future.exog.shape[:2]))
    most = max(_CHUNK_CODES // (hits[0].size * len(event.codes)), 1)
    for own, size in zip(hits, sizes.tolist(), strict=True):
        for done in range(0, size, most):
            codes = kernel.simulate_ahead(filtered, future, min(most, size - done), rng)
            flags = event.holds(codes)
            own += (np.logical_or.accumulate(flags, axis=2) if ever else flags).sum(0)
    return Chance.of_batches(hits, sizes, len(sizes) > 1 and not filtered.certain)
