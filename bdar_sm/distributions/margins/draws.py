"""The distribution of a series' new draw, given its last state.

In the DAR model that is the margin, whatever the last state. `Draws` adds absorbing
states: a series in one draws that state again. Its subclass `LocalDraws` favours the
states near the last one. The likelihoods and the forecasts ask the draws, and not the
margin, so any other dependence on the last state belongs in a subclass too.

The methods take n points. For each, `design` has a row of the margin's covariates, and
`last` has the code of the last state.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Parameter, Part

# Each part's coordinates: for a batch with derivatives, and as one plain vector.
Blocks = Mapping[Part, Block]
Coordinates = Mapping[Part, Array]


class Draws(Part):
    """Draws from the margin, except in the states whose codes are `absorbing`.

    The methods with derivatives ignore absorption. The likelihood deals with it, since
    a series in an absorbing state contributes nothing further. A subclass declares any
    further `parameters`.
    """

    def __init__(
        self,
        margin: Margin,
        absorbing: Sequence[int] = (),
        parameters: Sequence[Parameter] = (),
    ) -> None:
        super().__init__(parameters)
        self.margin, self.absorbing = margin, np.array(sorted(absorbing), dtype=int)

    @property
    def local(self) -> bool:
        """Whether the draws have parameters for their dependence on the last state."""
        return bool(self.size)

    @property
    def reads_last(self) -> bool:
        """Whether a last state matters: by local moves, absorption or feedback."""
        return self.local or bool(len(self.absorbing) or self.margin.lagged_series)

    @property
    def one_way(self) -> bool:
        """Whether the series has two states, of which one absorbs."""
        return self.margin.binary and bool(self.absorbed(self.margin.codes).any())

    def absorbed(self, last: Array) -> Array:
        """Flag the absorbing states among some codes."""
        return (last[..., None] == self.absorbing).any(axis=-1)

    def nest(self, inner: Draws) -> Nesting:
        """Return the restriction that gives a smaller model's draws."""
        require_nested(
            self.local or not inner.local, "only the restricted one has local moves"
        )
        return self.margin.nest(inner.margin)

    def cdf_at(
        self, design: Array, last: Array, codes: Array
    ) -> Callable[[Blocks], Node]:
        """Return a function that gives the cdf at these points, with derivatives."""
        cdf = self.margin.cdf_at(design, codes)
        return lambda blocks: cdf(blocks[self.margin])

    def log_pmf(self, blocks: Blocks, design: Array, last: Array, codes: Array) -> Node:
        """Return the log probability of the codes, with derivatives."""
        logs = self.margin.log_pmf(blocks[self.margin], design, codes)
        if not self.margin.parametric:
            # Such a margin can give a state the probability 0, but floors its log.
            block = Block(blocks[self.margin].values)
            possible = self.margin.scaled_pmf(block, design, codes)[0].value > 0
            logs.value = np.where(possible, logs.value, -FAR)
        return logs

    def logit_cdf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        """Return the logit of the cdf, with derivatives."""
        return self.margin.logit_cdf(blocks[self.margin], design, codes)

    def pmf(self, x: Coordinates, design: Array, last: Array, grid: Array) -> Array:
        """Return the probabilities of the consecutive codes `grid`, (n, codes)."""
        return np.diff(self.cdf_table(x, design, last, grid), axis=1).clip(0)

    def cdf_table(
        self, x: Coordinates, design: Array, last: Array, grid: Array
    ) -> Array:
        """Return the cdf just below and at each code of `grid`, (n, codes + 1)."""
        cdf = self._unabsorbed_cdf(x, design, last, grid)
        if not len(self.absorbing):
            return cdf
        step = np.arange(grid[0] - 1, grid[-1] + 1) >= last[:, None]
        return np.where(self.absorbed(last)[:, None], step, cdf)

    def _unabsorbed_cdf(
        self, x: Coordinates, design: Array, last: Array, grid: Array
    ) -> Array:
        """Return the same table as if no state were absorbing."""
        return self.margin.cdf_table(x[self.margin], design, grid)
