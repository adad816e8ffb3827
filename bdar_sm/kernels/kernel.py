"""What every transition kernel offers: forecasts and simulated paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margin import Margin
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# Tables of counts stop where each tail holds less than this.
TAIL = 1e-9
# An estimated chance of a move that is below this stands for 0.
NEVER_MOVES = 1e-7


class Kernel(ABC):
    """The law of motion of a process with known parameters, on integer codes.

    An *origin* is a point in time from which a forecast is made, and `filtered` says
    what is known at each. `future` holds the covariates of the periods ahead, shape
    (origins, steps, k). `grids` lists, for each series, the consecutive codes that a
    table of probabilities covers.
    """

    # Each series' margin with its coordinates.
    margins: Sequence[tuple[Margin, Array]]
    # The number of states of each series, or 0 for counts.
    sizes: Sequence[int]
    # The number of rows that a unit starts with and the likelihood conditions on.
    order: int

    @abstractmethod
    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        """Return each series' exact forecast, shape (origins, steps, states)."""

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the exact forecast of all series, (origins, steps, *states)."""
        return self.marginals(filtered, future, grids)[0]

    @abstractmethod
    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        """Simulate r paths of all units, shape (r, rows, series).

        `start` holds each unit's state, shape (r, units, width), and the unit's first
        `order` rows repeat it.
        """

    @abstractmethod
    def initial_state(self, heads: Array) -> FilteredState:
        """Return the state's law after the first rows, given as (n, order, series)."""

    @abstractmethod
    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Simulate one unit from the stationary law, shape (r, rows, series)."""

    @abstractmethod
    def mixes(self, now: Covariates) -> bool:
        """Say whether the process forgets its start, at one row of covariates.

        If it does not, as when phi is 1, it has many stationary laws.
        """

    def require_long_run(self, now: Covariates) -> None:
        """Refuse to use the stationary law of estimates that do not settle it."""
        if not self.mixes(now):
            raise ValueError(
                "In this fit a series never leaves some of its states, as when phi is "
                "1. Any law is then stationary, so the data do not identify its draws "
                "or its long run. Use forecast(), or simulate() without nobs: both "
                "start from the data's own states."
            )

    def margin_design(self, exog: Array, states: Array) -> Array:
        """Return the margins' covariates in periods that follow the given states."""
        return exog

    def grids(self, exog: Array, states: Array | None = None) -> list[Array]:
        """Return the codes that each series' tables list.

        Counts have no end, so their grid covers the values that are likely at the
        covariates `exog`, and those in `states`.
        """
        grids = []
        for i, ((margin, x), size) in enumerate(
            zip(self.margins, self.sizes, strict=True)
        ):
            low, high = 0, size - 1
            if not size:
                design = exog.reshape(-1, exog.shape[-1]) if exog.size else NO_DESIGN
                tails = np.tile([TAIL, 1 - TAIL], (len(design), 1))
                ends = margin.quantile(x, design[:, None], tails).ravel()
                if states is not None:
                    given = states[:, i] if len(self.sizes) > 1 else states
                    ends = np.append(ends, given[given >= 0])
                low, high = ends.min(), ends.max()
                check_memory(
                    80.0 * (high - low), "A table of these counts", "Rescale them."
                )
            grids.append(np.arange(low, high + 1))
        return grids

    def simulate_ahead(
        self,
        filtered: FilteredState,
        future: Covariates,
        repetitions: int,
        rng: np.random.Generator,
    ) -> Array:
        """Simulate the periods ahead, shape (repetitions, origins, steps, series)."""
        origins, steps, _ = future.exog.shape
        length = self.order + steps
        padding = (0, 0), (self.order, 0), (0, 0)
        padded = Covariates(*(np.pad(z, padding) for z in future))
        rows = Rows(length * np.arange(origins + 1), padded.reshape(origins * length))
        chunk = max(2_000_000 // len(rows), 1)
        pieces = [
            self.paths(filtered.draw(min(chunk, repetitions - done), rng), rows, rng)
            for done in range(0, repetitions, chunk)
        ]
        paths = np.concatenate(pieces).reshape(repetitions, origins, length, -1)
        return paths[:, :, self.order :]

    @property
    def dtype(self) -> type:
        """An integer type that holds every code."""
        return np.int16 if all(0 < size < 2**15 for size in self.sizes) else np.int64
