"""Levels of a formula's factors that occur only in rows which the model conditions on.

The first year of a panel in ``C(year)`` is one. It adds nothing to the likelihood, so
it can have no coefficient and cannot be the reference. The factor is coded without it,
as in a regression on the later rows alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design, numbers, redundant
from bdar_sm.kernels.rows import Covariates


def with_modelled_levels(data: Dataset, hold_back: int, ragged: bool) -> Dataset:
    """Code the factors with only the levels that occur in modelled rows.

    `hold_back` and `ragged` choose those rows, as for `Dataset.usable`.
    """
    if all(design.variables is None for design in data.designs):
        return data
    rows = _modelled_rows(data, data.usable(hold_back, hold_back, ragged), hold_back)
    designs, covariates = zip(
        *(
            _recoded(design, values, data.sources(), rows)
            for design, values in zip(data.designs, data.covariates, strict=True)
        ),
        strict=True,
    )
    if designs == data.designs:
        return data
    return replace(data, designs=designs, covariates=Covariates(*covariates))


def check_levels(data: Dataset, sample: Dataset, order: int) -> None:
    """Refuse new data whose likelihood would need a level that has no coefficient.

    `sample` holds the usable rows of `data`, of which each spell's first `order` are
    conditioned on.
    """
    sources = data.sources()[_modelled_rows(data, sample, order)]
    for design in data.designs:
        if design.formula is not None and design.variables is not None:
            design.formula.check_estimated(design.variables.iloc[sources[sources >= 0]])


def _modelled_rows(data: Dataset, sample: Dataset, conditioned: int) -> Array:
    """Return where in `data` the sample's rows lie that are not conditioned on."""
    positions = np.arange(len(data.codes))
    if sample is not data:
        positions = positions[sample.place]
    return positions[sample.rows.depth >= conditioned]


def _recoded(
    design: Design, values: Array, sources: Array, rows: Array
) -> tuple[Design, Array]:
    """Return one formula's design and covariates, given the modelled `rows`."""
    formula, variables = design.formula, design.variables
    if formula is None or variables is None:
        return design, values
    if not len(rows) or not np.isfinite(values[rows]).all():
        return design, values  # the model refuses such data later
    # A coding that can be estimated stays, such as one that drop_cols has mended.
    if not formula.unused_levels and not redundant(values[rows]).any():
        return design, values
    unused = formula.levels_absent_from(variables.iloc[sources[rows]])
    if unused == formula.unused_levels:
        return design, values
    formula = formula.without_levels(unused)
    table = formula.evaluate(variables)
    values = np.where(sources[:, None] >= 0, numbers(table)[sources], np.nan)
    return Design(tuple(table), formula, variables), values
