"""The tables of a forecast: those in its summary, and the tidy one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bdar_sm.data.states.scale import Scale
from bdar_sm.data.time.periods import label
from bdar_sm.tables.table import Table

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


def tidy(
    marginals: Mapping[Hashable, pd.DataFrame], interval: pd.DataFrame | None
) -> pd.DataFrame:
    """Return a row for each period, series and state, in that order."""
    tables = list(marginals.values())
    index, widths = tables[0].index, [table.shape[1] for table in tables]
    labels = [state for table in tables for state in table.columns.tolist()]
    kind = None if len(set(map(type, labels))) == 1 else object
    states = pd.Index(labels, kind, tupleize_cols=False)
    series = pd.Index(list(marginals), tupleize_cols=False).repeat(widths)
    row, column = np.divmod(np.arange(len(index) * len(states)), len(states))
    keys = ["unit", "date"][-index.nlevels :]
    columns = {key: index.get_level_values(i)[row] for i, key in enumerate(keys)}
    columns |= {"series": series[column], "state": states[column]}
    columns["probability"] = np.hstack(tables).ravel()
    if interval is not None:
        inside = []
        for i, table in enumerate(tables):
            places = np.arange(table.shape[1])
            lower, upper = (
                table.columns.get_indexer(interval.iloc[:, 2 * i + j].astype(object))
                for j in range(2)
            )
            inside.append((lower[:, None] <= places) & (places <= upper[:, None]))
        columns["in_interval"] = np.hstack(inside).ravel()
    return pd.DataFrame(columns)
