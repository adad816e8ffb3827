"""Parameter values from a user, checked against the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data.types import Parameters
from bdar_sm.distributions.copulas.family import LIMIT, with_infinity
from bdar_sm.estimation.likelihood.layout import Layout


def _in_range(layout: Layout, values: Array, given: Array) -> Array:
    """Check the given parameters one by one; infinity becomes `LIMIT`, if allowed."""
    values = values.copy()
    for i in np.flatnonzero(given):
        name, low, high, *_ = layout.parameters[i]
        if high == LIMIT:
            values[i] = np.clip(values[i], -LIMIT, LIMIT)
        value = values[i]
        if not (np.isfinite(value) and low - 1e-14 <= value <= high + 1e-14):
            wanted = "that is finite" if low == -np.inf else _range(low, high)
            raise ValueError(
                f"{name} = {value:g} is out of range. Give a value {wanted}."
            )
    return values


def _range(*bounds: float) -> str:
    """Describe a range; a bound just inside a round number excludes that number."""
    ends = [round(end, 8) for end in with_infinity(bounds).tolist()]
    excluded = [
        f"{'above' if bound > end else 'below'} {end:g}"
        for end, bound in zip(ends, bounds, strict=True)
        if np.isfinite(end) and end != bound and end == round(end, 3)
    ]
    text = f"from {ends[0]:g} to {ends[1]:g}"
    return f"{text} ({' and '.join(excluded)})" if excluded else text


def coordinates(layout: Layout, params: Parameters) -> Array:
    """Return the coordinates of a full set of parameters, in order or by name."""
    if isinstance(params, pd.Series) and set(params.index) == set(layout.names):
        params = dict(params)
    if isinstance(params, Mapping):
        if set(params) != set(layout.names):
            raise ValueError(
                f"The parameters must be {listing(layout.names, 30)}, not "
                f"{listing(params, 30)}."
            )
        params = [params[name] for name in layout.names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(layout.names),):
        raise ValueError(
            f"The model has {len(layout.names)} parameters, and {values.size} were "
            f"given. They are {listing(layout.names, 30)}."
        )
    x = layout.from_params(_in_range(layout, values, np.ones(len(values), dtype=bool)))
    for part, place in layout.coordinates.items():
        if problem := part.problem(x[place]):
            raise ValueError(f"The parameters are out of range: {problem}.")
    return layout.clip(x)


def fixed(layout: Layout, constraints: Mapping[str, float]) -> Array:
    """Return the values of the fixed parameters, and NaN for the free ones."""
    if not isinstance(constraints, Mapping | pd.Series):
        raise TypeError(
            f"constraints must be a dict such as {{{layout.names[-1]!r}: 0.5}}."
        )
    values = np.full(len(layout.names), np.nan)
    given = np.zeros(len(layout.names), dtype=bool)
    for name, value in constraints.items():
        i = layout.names.index(check_choice(name, "parameter", layout.names))
        values[i], given[i] = value, True
    if given.any():
        values = _in_range(layout, values, given)
        for part, place in layout.places.items():
            if rule := part.broken_rule(values[place]):
                names = listing(np.array(layout.names[place])[given[place]].tolist())
                raise ValueError(f"The fixed values are out of range: {names} {rule}.")
    return values
