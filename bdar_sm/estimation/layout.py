"""The parameters of a model, assembled from those of its parts."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block
from bdar_sm.distributions.coupling import Dependent
from bdar_sm.distributions.parts import Part, Region


class Layout:
    """Maps a model's parameters to coordinates, and those to search coordinates.

    The search sees each copula's delta transformed onto [-1, 1]; the other search
    coordinates are the coordinates themselves.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = list(dict.fromkeys(parts))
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
        self.box = (
            np.concatenate([part.lower for part in self.parts]),
            np.concatenate([part.upper for part in self.parts]),
        )
        self.copulas = {
            self.coordinates[part].start: part.copula
            for part in self.parts
            if isinstance(part, Dependent)
        }

    def _slices(self, sizes: Sequence[int]) -> dict[Part, slice]:
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return {
            part: slice(*edge) for part, edge in zip(self.parts, edges, strict=True)
        }

    def to_params(self, x: Array) -> Array:
        """Return the parameters at the coordinates x."""
        return x @ self.reduce.T

    def from_params(self, params: Array) -> Array:
        """Return the coordinates of the parameters."""
        return params @ self.expand.T + self.shift

    def blocks(self, x: Array, derivatives: bool) -> dict[Part, Block]:
        """Hand each part its share of (b, k) coordinates."""
        columns = np.ascontiguousarray(x.T)
        return {
            part: Block(columns[place], place.start, derivatives)
            for part, place in self.coordinates.items()
        }

    def region(self, batch: int) -> Region:
        """Return the whole parameter space, once for each sample of a batch."""
        group = [
            np.where(part.group < 0, -1, part.group + place.start)
            for part, place in self.coordinates.items()
        ]
        rows = *self.box, np.concatenate(group), np.ones(self.size)
        return Region(*(row[None].repeat(batch, axis=0) for row in rows))

    def fix(self, x: Array, region: Region, values: Array) -> None:
        """Move x into the region and hold the parameters whose value is not NaN."""
        for part, place in self.coordinates.items():
            own = region[:, place]
            before = own.group.copy()
            part.fix(x[:, place], own, values[:, self.places[part]])
            own.group[own.group != before] += place.start

    def alternatives(self) -> Iterator[Callable[[Array], Array]]:
        """Yield functions that propose points to report wherever they fit as well."""

        def proposal(own: Callable[[Array], Array], place: slice, x: Array) -> Array:
            return np.hstack(
                [x[:, : place.start], own(x[:, place]), x[:, place.stop :]]
            )

        for part, place in self.coordinates.items():
            for own in part.alternatives():
                yield partial(proposal, own, place)

    def at_bound(self, active: Array, fixed: Array) -> Array:
        """Return the free parameters at a bound, given the coordinates that are."""
        flags = [
            part.at_bound(active[:, place], fixed[:, self.places[part]])
            for part, place in self.coordinates.items()
        ]
        return np.concatenate(flags, axis=1) & ~fixed

    def transform(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the coordinates at search coordinates y, and two derivatives."""
        x, slope, bend = y.copy(), np.ones_like(y), np.zeros_like(y)
        for i, copula in self.copulas.items():
            x[:, i], slope[:, i], bend[:, i] = copula._transform(y[:, i])
        return x, slope, bend

    def untransform(self, x: Array) -> Array:
        """Return the search coordinates of x."""
        y = x.copy()
        for i, copula in self.copulas.items():
            y[..., i] = copula._untransform(x[..., i])
        return y
