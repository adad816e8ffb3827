"""Tables of each series' predicted probabilities."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.states.scale import Scale, decode


@dataclass
class PredictiveDistributions:
    """Each series' probabilities, shape (periods, states), on a grid of codes."""

    scales: Sequence[Scale]
    index: pd.Index
    grids: Sequence[Array]
    probabilities: Sequence[Array]

    def of(self, series: Sequence[int]) -> PredictiveDistributions:
        """Keep some of the series."""
        return PredictiveDistributions(
            [self.scales[i] for i in series],
            self.index,
            [self.grids[i] for i in series],
            [self.probabilities[i] for i in series],
        )

    def tables(self) -> dict[Hashable, pd.DataFrame]:
        """Return a labelled table for each series."""
        return {
            scale.name: pd.DataFrame(values, self.index, scale.index(grid))
            for scale, grid, values in zip(
                self.scales, self.grids, self.probabilities, strict=True
            )
        }

    def frame(self) -> pd.DataFrame:
        """Return the tables side by side."""
        return pd.concat(self.tables(), axis=1, names=["series", "state"])

    def pick(self, choose: Callable[[Array], Array]) -> pd.DataFrame:
        """Return the labels of the state that a function picks in each period."""
        codes = [
            grid[choose(p)]
            for grid, p in zip(self.grids, self.probabilities, strict=True)
        ]
        return decode(self.scales, np.column_stack(codes), self.index)
