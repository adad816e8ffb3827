"""The tables in the summary of a forecast."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence

import pandas as pd

from bdar_sm.data.periods import label
from bdar_sm.data.scale import Scale
from bdar_sm.tables import Table

# A summary lists the probability of each state for series with at most this many.
_LISTED_STATES = 10


def by_series(
    scales: Sequence[Scale],
    marginals: Mapping[Hashable, pd.DataFrame],
    points: Mapping[str, pd.DataFrame],
) -> Iterator[Table]:
    """Yield a table for each series, with its probabilities and its point forecasts."""
    for scale, table in zip(scales, marginals.values(), strict=True):
        likely = table.loc[:, table.any()] if table.shape[1] > _LISTED_STATES else table
        shown = likely.rename(columns=lambda state: f"P({state})")
        if not scale.labels:
            shown = (table @ table.columns.to_numpy()).to_frame("mean")
        elif shown.shape[1] > _LISTED_STATES:
            shown = table.max(axis=1).to_frame("P(mode)")
        states = {name: point[scale.name].astype(str) for name, point in points.items()}
        yield Table.of(shown.assign(**states), str(scale.name))


def by_period(
    marginals: Mapping[Hashable, pd.DataFrame], points: Mapping[str, pd.DataFrame]
) -> Iterator[Table]:
    """Yield a table of all series for the first period, and one for the last."""
    index, names = points["mode"].index, pd.Index(list(marginals), tupleize_cols=False)
    for row in sorted({0, len(index) - 1}):
        columns = {
            "P(mode)": [table.iloc[row].max() for table in marginals.values()],
            **{
                key: [str(column.iloc[row]) for _, column in point.items()]
                for key, point in points.items()
            },
        }
        yield Table.of(pd.DataFrame(columns, names), label(index[row]), most=len(names))
