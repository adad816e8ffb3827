"""What every law of motion offers, and the arrays that it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.distributions.derivatives import Array
from bdar_sm.distributions.margins import Margin

MISSING = -1
# Tables of counts stop where each tail holds less than this.
TAIL = 1e-9
MAX_BYTES = 4 * 2**30
# The one row of a design that has no covariates.
NO_DESIGN = np.empty((1, 0))


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than `MAX_BYTES`, before any of it is done."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is too large: it needs about {size / 2**30:,.0f} GB of memory, "
            f"and the limit is {MAX_BYTES // 2**30} GB. {remedy}"
        )


class Covariates(NamedTuple):
    """Covariates of the margins and of persistence; the last axis may be empty."""

    exog: Array
    persistence: Array

    @classmethod
    def none(cls, *shape: int) -> Covariates:
        """Return no covariates, for rows of the given shape."""
        return cls(np.empty((*shape, 0)), np.empty((*shape, 0)))

    @property
    def varying(self) -> bool:
        """Whether there are any covariates."""
        return bool(self.exog.shape[-1] or self.persistence.shape[-1])

    def at(self, key: Array | slice | tuple[slice, int]) -> Covariates:
        """Select rows."""
        return Covariates(self.exog[key], self.persistence[key])

    def reshape(self, *shape: int) -> Covariates:
        """Arrange the rows in another shape."""
        return Covariates(*(z.reshape(*shape, z.shape[-1]) for z in self))

    def compact(self) -> Covariates:
        """Keep one row of each kind of covariate that is absent."""
        return Covariates(*(z if z.shape[-1] else z[:1] for z in self))


@dataclass(frozen=True)
class Rows:
    """Consecutive periods of one or more units, laid end to end.

    Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
    """

    offsets: Array
    covariates: Covariates

    @classmethod
    def single(cls, length: int, covariates: Covariates | None = None) -> Rows:
        """Return the rows of one unit."""
        return cls(np.array([0, length]), covariates or Covariates.none(length))

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def lengths(self) -> Array:
        """The number of rows of each unit."""
        return np.diff(self.offsets)

    @cached_property
    def unit(self) -> Array:
        """The unit of each row."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.lengths)

    @cached_property
    def depth(self) -> Array:
        """The position of each row in its unit."""
        return np.arange(len(self)) - self.offsets[self.unit]

    def heads(self, count: int) -> Array:
        """Return the first rows of each unit, shape (units, count)."""
        return self.offsets[:-1, None] + np.arange(count)


class Origin(NamedTuple):
    """What is known at each of several forecast origins, as weighted alternatives.

    Row i of `states` holds at origin ``owner[i]`` with probability ``weights[i]``.
    Owners are sorted, and each has at least one row.
    """

    owner: Array
    states: Array
    weights: Array

    @classmethod
    def known(cls, states: Array) -> Origin:
        """Return origins whose states are certain."""
        return cls(np.arange(len(states)), states, np.ones(len(states)))

    @classmethod
    def merge(cls, pieces: Sequence[Origin]) -> Origin:
        """Join pieces that describe different owners."""
        owner, states, weights = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(owner, kind="stable")
        return cls(owner[order], states[order], weights[order])

    @property
    def size(self) -> int:
        """The number of origins."""
        return int(self.owner[-1]) + 1

    def table(self, cell: Array, cells: int, weights: Array | None = None) -> Array:
        """Sum the weights by origin and cell, shape (origins, cells)."""
        weights = self.weights if weights is None else weights
        flat = np.bincount(self.owner * cells + cell, weights, self.size * cells)
        return flat.reshape(self.size, cells)

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Draw states, shape (repetitions, origins, width)."""
        if len(self.owner) == self.size:
            return np.broadcast_to(self.states, (repetitions, *self.states.shape))
        origins = np.arange(self.size)
        targets = origins + rng.random((repetitions, self.size))
        chosen = np.searchsorted(np.cumsum(self.weights), targets)
        first, end = (
            np.searchsorted(self.owner, origins, s) for s in ("left", "right")
        )
        return self.states[np.clip(chosen, first, end - 1)]


class Law(ABC):
    """A process with known parameters, on integer codes.

    `future` holds the covariates of the periods ahead, shape (origins, steps, k).
    """

    # Each series' margin with its coordinates.
    margins: Sequence[tuple[Margin, Array]]
    # The number of states of each series, or 0 for counts.
    sizes: Sequence[int]
    # The number of rows that a unit starts with and the likelihood conditions on.
    memory: int

    @abstractmethod
    def marginals(
        self, origin: Origin, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        """Return each series' exact forecast, shape (origins, steps, states)."""

    def joint(
        self, origin: Origin, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the exact forecast of all series, (origins, steps, *states)."""
        return self.marginals(origin, future, grids)[0]

    @abstractmethod
    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        """Simulate from (r, units, width) states; the result is (r, rows, series).

        The first `memory` rows of each unit repeat its starting state.
        """

    @abstractmethod
    def state(self, heads: Array) -> Array:
        """Return the state after the first rows, given as (n, memory, series)."""

    @abstractmethod
    def sample(self, rows: Rows, repetitions: int, rng: np.random.Generator) -> Array:
        """Simulate one unit from the stationary law, shape (r, rows, series)."""

    def grids(self, exog: Array, states: Array | None = None) -> list[Array]:
        """Return the codes that tables list; for counts, the likely and the given."""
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

    def continuations(
        self,
        origin: Origin,
        future: Covariates,
        repetitions: int,
        rng: np.random.Generator,
    ) -> Array:
        """Simulate the periods ahead, shape (repetitions, origins, steps, series)."""
        origins, steps, _ = future.exog.shape
        length = self.memory + steps
        padding = (0, 0), (self.memory, 0), (0, 0)
        padded = Covariates(*(np.pad(z, padding) for z in future))
        rows = Rows(length * np.arange(origins + 1), padded.reshape(origins * length))
        chunk = max(2_000_000 // len(rows), 1)
        pieces = [
            self.paths(origin.draw(min(chunk, repetitions - done), rng), rows, rng)
            for done in range(0, repetitions, chunk)
        ]
        paths = np.concatenate(pieces).reshape(repetitions, origins, length, -1)
        return paths[:, :, self.memory :]

    @property
    def dtype(self) -> type:
        """An integer type that holds every code."""
        return np.int16 if all(0 < size < 2**15 for size in self.sizes) else np.int64
