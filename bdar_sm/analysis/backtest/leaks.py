"""Covariates through which a backtest would see the future."""

from __future__ import annotations

import numpy as np

from bdar_sm.analysis.backtest.dependence_on_past import ROWS, Past, Windows
from bdar_sm.core.arrays import Array
from bdar_sm.data.covariates.carried_covariates import shared_values
from bdar_sm.data.covariates.design import Design
from bdar_sm.data.dataset import Dataset

# With fewer units in a period, their series could all move alike by chance.
_MANY_UNITS = 10
_WAY_PAST = (
    "This check is a guess: if the covariate was known at each origin, pass "
    "check_leaks=False."
)


def refuse_leaks(sample: Dataset, observed: Array, steps: int) -> None:
    """Refuse covariates that hold what is not known `steps` periods before."""
    columns: dict[str, Array] = {}
    for design, values in zip(sample.designs, sample.covariates, strict=True):
        # In an interaction, a lag shows only among the formula's variables.
        variables = _variables(design, sample)
        columns |= variables | dict(zip(design.names, values.T, strict=True))
        if design.formula and (term := design.formula.learned_from_sample()):
            used = [variables.get(str(v)) for v in design.formula.variables_of(term)]
            if not all(
                values is not None and _periodic(values, sample, observed)
                for values in used
            ):
                raise ValueError(
                    f"The covariate {term!r} is shaped by all rows, later ones too, so "
                    "a backtest would see the future. Put numbers in its term, such as "
                    f"knots=, lower_bound= and upper_bound= for a spline. {_WAY_PAST}"
                )
    windows = Windows(sample, observed)
    period = sample.periods(slice(None))[observed]
    many_units = len(period) >= _MANY_UNITS * len(np.unique(period))
    for name, column in columns.items():
        if _periodic(column, sample, observed):
            continue
        # What all units share, such as a year's dummy, comes from no unit's own series.
        if many_units and shared_values(column[observed], period) is not None:
            continue
        # A lag times a dummy shows in the rows where it is not 0.
        rows = [observed]
        if 0.1 < np.mean(column == 0) < 0.9:
            rows.append(observed & (column != 0))
        pasts = [Past(windows, flags, column) for flags in rows]
        if not any(past.determines(steps) for past in pasts):
            continue
        if steps == 1 or any(past.determines(1) for past in pasts):
            raise ValueError(
                f"The covariate {name!r} is a function of the series' values in the "
                "same period or later, so a backtest would see the future. Lag it. "
                f"{_WAY_PAST}"
            )
        raise ValueError(
            f"The covariate {name!r} is a function of the series' recent past, so "
            f"forecasts {steps} steps ahead would see the future through it. Use "
            f"steps=1, or lag it by at least {steps} periods. For ordinal series, "
            f"feedback=True can take its place. {_WAY_PAST}"
        )


def _variables(design: Design, sample: Dataset) -> dict[str, Array]:
    """Return the numeric variables of a design's formula, in the rows of the sample."""
    if design.variables is None:
        return {}
    table = design.variables.select_dtypes(["number", "bool"]).astype(float)
    table = table.reindex(sample.sources()).fillna(0)
    return {str(name): column.to_numpy() for name, column in table.items()}


def _periodic(column: Array, sample: Dataset, observed: Array) -> bool:
    """Say whether a covariate follows the calendar, so that it is known in advance."""
    rows, depth = np.flatnonzero(observed)[:ROWS], sample.rows.depth
    for period in range(2, min(depth[rows].max() // 3, 366) + 1):
        later = rows[depth[rows] > period]
        if np.abs(column[later] - column[later - period]).max() <= 1e-9 * np.ptp(
            column[rows]
        ):
            return True
    return False
