"""The parameters of a model, assembled from those of its parts.

A point has three representations:

- The *parameters* are what users see, such as ordered thresholds.
- The *coordinates* x are a linear function of them, in which every restriction is a
  pair of bounds or a fixed sum: the first threshold and the steps between the others,
  or all the probabilities of a simplex. Likelihoods are functions of the coordinates.
- The *search coordinates* y equal x, except that each copula's delta is mapped onto
  [-1, 1], so that a search can reach an infinite one.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block
from bdar_sm.distributions.parts import Part, Region


class Layout:
    """The places of a model's parts among its m parameters and its k coordinates.

    Parameters
    ----------
    parts : sequence of Part
        In the order of their parameters. A part that two series share is listed twice.
    scaled : sequence of Part
        The parts whose positive coordinates the search moves on a log scale.

    Attributes
    ----------
    uses : Counter
        How many series each part serves.
    places, coordinates : dict of Part to slice
        Each part's place among the parameters, and among the coordinates.
    size : int
        The number of coordinates.
    expand, shift, reduce : ndarray, shapes (k, m), (k,) and (m, k)
        ``x = expand @ params + shift``, and ``params = reduce @ x``.
    floor : ndarray, shape (k,)
        The least positive value of a coordinate on a log scale, and 0 for the others.
    units, collinear_units : ndarray, shape (m,)
        A sizeable change in each parameter; see `Part`.
    coefficients, slopes : ndarray of bool, shape (m,)
        Flag the constants, thresholds and slopes of regressions; and the slopes alone.
    linear : ndarray of bool, shape (k,)
        Flags the coordinates of the `coefficients`.
    copulas, deltas : dict of int to Family
        Each copula's family, by the place of its delta among the coordinates, and by
        its place among the parameters.
    """

    def __init__(self, parts: Sequence[Part], scaled: Sequence[Part] = ()) -> None:
        self.uses = Counter(parts)
        self.parts = list(self.uses)
        self.floor = np.concatenate(
            [part.floor if part in scaled else 0 * part.floor for part in self.parts]
        )
        self.parameters = [p for part in self.parts for p in part.parameters]
        self.names = [p.name for p in self.parameters]
        self.coordinates = self._slices([part.size for part in self.parts])
        self.places = self._slices([len(part.parameters) for part in self.parts])
        self.size = sum(part.size for part in self.parts)
        self.reduce = np.zeros((len(self.names), self.size))
        self.expand = np.zeros(self.reduce.T.shape)
        for part in self.parts:
            self.reduce[self.places[part], self.coordinates[part]] = part.reduce
            self.expand[self.coordinates[part], self.places[part]] = part.expand
        self.shift = np.concatenate([part.shift for part in self.parts])
        self.units = np.concatenate([part.units for part in self.parts])
        self.collinear_units = np.concatenate([p.collinear_units for p in self.parts])
        self.coefficients = np.array([p.covariate is not None for p in self.parameters])
        self.slopes = np.array([bool(p.covariate) for p in self.parameters])
        self.linear = self.coefficients @ np.abs(self.reduce) > 0
        self._box = (
            np.concatenate([part.lower for part in self.parts]),
            np.concatenate([part.upper for part in self.parts]),
        )
        self.copulas, self.deltas = (
            {place.start: part.copula for part, place in places.items() if part.copula}
            for places in (self.coordinates, self.places)
        )

    def _slices(self, sizes: Sequence[int]) -> dict[Part, slice]:
        """Lay the parts end to end, given the size of each."""
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return {
            part: slice(*edge) for part, edge in zip(self.parts, edges, strict=True)
        }

    @property
    def bounds(self) -> Array:
        """The lowest and the highest value of each parameter, shape (2, parameters)."""
        return np.array([(p.lower, p.upper) for p in self.parameters]).T

    def to_params(self, x: Array) -> Array:
        """Return the parameters at the coordinates x."""
        return x @ self.reduce.T

    def from_params(self, params: Array) -> Array:
        """Return the coordinates of the parameters."""
        return params @ self.expand.T + self.shift

    def flags(self, parts: Iterable[Part]) -> Array:
        """Flag the parameters of some parts."""
        flags = np.zeros(len(self.names), dtype=bool)
        for part in parts:
            flags[self.places[part]] = True
        return flags

    def clip(self, x: Array) -> Array:
        """Return one vector of coordinates with any rounding past a bound undone."""
        return np.concatenate(
            [part.clip(share) for part, share in self.split(x).items()]
        )

    def infinite(self, x: Array) -> Array:
        """Return the (b, m) signs of the parameters that stand for infinity, else 0."""
        return np.hstack(
            [part.infinite(x[:, place]) for part, place in self.coordinates.items()]
        )

    def split(self, x: Array) -> dict[Part, Array]:
        """Hand each part its share of one vector of coordinates."""
        return {part: x[place] for part, place in self.coordinates.items()}

    def blocks(self, x: Array, derivatives: bool) -> dict[Part, Block]:
        """Hand each part its share of (b, k) coordinates, as the input of its nodes."""
        columns = np.ascontiguousarray(x.T)
        return {
            part: Block(columns[place], place.start, derivatives)
            for part, place in self.coordinates.items()
        }

    def region(self, batch: int) -> Region:
        """Return the whole parameter space, once for each sample of a batch."""
        # A part numbers its fixed sums from 0. Its offset makes those numbers unique.
        group = [
            np.where(part.group < 0, -1, part.group + place.start)
            for part, place in self.coordinates.items()
        ]
        rows = *self._box, np.concatenate(group), np.ones(self.size)
        return Region(*(row[None].repeat(batch, axis=0) for row in rows))

    def fix(self, x: Array, region: Region, values: Array) -> None:
        """Hold the parameters whose (b, m) value is not NaN, changing x and the region.

        The region is narrowed to those values, and x is moved into it.
        """
        for part, place in self.coordinates.items():
            share = region[:, place]
            before = share.group.copy()
            part.fix(x[:, place], share, values[:, self.places[part]])
            # Any new fixed sums get unique numbers, as in `region`.
            share.group[share.group != before] += place.start

    def alternatives(self) -> Iterator[Callable[[Array], Array]]:
        """Yield each part's `alternatives`, as functions of all coordinates."""

        def proposal(move: Callable[[Array], Array], place: slice, x: Array) -> Array:
            return np.hstack(
                [x[:, : place.start], move(x[:, place]), x[:, place.stop :]]
            )

        for part, place in self.coordinates.items():
            for move in part.alternatives():
                yield partial(proposal, move, place)

    def at_bound(self, active: Array, fixed: Array) -> Array:
        """Flag the free parameters at a bound, given the coordinates' active bounds."""
        flags = [
            part.at_bound(active[:, place], fixed[:, self.places[part]])
            for part, place in self.coordinates.items()
        ]
        return np.concatenate(flags, axis=1) & ~fixed

    def transform(self, y: Array) -> tuple[Array, Array, Array]:
        """Return x at (b, k) search coordinates y, and its two derivatives by y."""
        x, first, second = y.copy(), np.ones_like(y), np.zeros_like(y)
        for i, copula in self.copulas.items():
            x[:, i], first[:, i], second[:, i] = copula.transform(y[:, i])
        return x, first, second

    def untransform(self, x: Array) -> Array:
        """Return the search coordinates of x."""
        y = x.copy()
        for i, copula in self.copulas.items():
            y[..., i] = copula.untransform(x[..., i])
        return y
