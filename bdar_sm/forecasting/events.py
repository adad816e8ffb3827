"""The chance of an event in the periods ahead: exact for two series, else simulated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates

_CHUNK_CODES = 20_000_000


class Simulation(NamedTuple):
    """The number of paths to draw for an event on many series, and their source."""

    paths: int
    rng: np.random.Generator


def needs_paths(event: Event) -> bool:
    """Say whether an event involves too many series for an exact answer."""
    return len(event.codes) > 2


def monte_carlo_error(share: Array, paths: int) -> Array:
    """Return the standard error of a share of paths; a share of 0 or 1 has one too."""
    inside = (share * paths + 1) / (paths + 2)
    return np.sqrt(inside * (1 - inside) / paths)


def so_far(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
) -> Array:
    """Return the chance that the event has held by each period, (origins, steps)."""
    kernel, filtered, series = kernel.narrow(filtered, sorted(event.codes))
    if needs_paths(event := event.of(series)):
        return _shares(kernel, filtered, future, event, simulation, True)
    grids = kernel.grids(future.exog, filtered.states)
    return kernel.passage(filtered, future, grids, event)


def by_period(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
) -> Array:
    """Return the chance that the event holds in each period, (origins, steps)."""
    kernel, filtered, series = kernel.narrow(filtered, sorted(event.codes))
    if needs_paths(event := event.of(series)):
        return _shares(kernel, filtered, future, event, simulation, False)
    grids = kernel.grids(future.exog, filtered.states)
    if len(event.codes) == 1:
        (i,) = event.codes
        return kernel.marginals(filtered, future, grids)[i] @ event.members(i, grids[i])
    return np.tensordot(kernel.joint(filtered, future, grids), event.table(grids))


def _shares(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    event: Event,
    simulation: Simulation,
    ever: bool,
) -> Array:
    """Count the paths on which the event holds, or has `ever` held."""
    hits, (paths, rng) = np.zeros(future.exog.shape[:2]), simulation
    size = max(_CHUNK_CODES // (hits.size * len(event.codes)), 1)
    for done in range(0, paths, size):
        codes = kernel.simulate_ahead(filtered, future, min(size, paths - done), rng)
        flags = event.holds(codes)
        hits += (np.logical_or.accumulate(flags, axis=2) if ever else flags).sum(axis=0)
    return hits / paths
