"""The models of a backtest, and the series and scales on which they are compared."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.analysis.backtest import rivals
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data.states.scale import Scale
from bdar_sm.fitting.specification import Specification
from bdar_sm.models.base import SpecifiedModel, specification
from bdar_sm.models.results import is_results, unwrap


class Contestant(NamedTuple):
    """A model, with the values that it holds fixed."""

    spec: Specification
    constraints: Mapping[str, float]


def read(models: Any) -> dict[Hashable, Contestant]:
    """Read one model, a list of them, or a dict by name."""
    if isinstance(models, Mapping):
        found = {name: _contestant(model) for name, model in models.items()}
    elif isinstance(models, list | tuple):
        listed = list(map(_contestant, models))
        found = dict(zip(distinct_labels(listed), listed, strict=True))
    else:
        found = {"model": _contestant(models)}
    if not found:
        raise ValueError("There is nothing to backtest. Give at least one model.")
    if taken := [name for name in found if name in rivals.NAMES]:
        raise ValueError(f"{taken[0]!r} is the name of a rival. Choose another name.")
    return found


def _contestant(model: Any) -> Contestant:
    if is_results(model):
        fit = unwrap(model)
        fit.spec.require_data()
        return Contestant(fit.spec, fit.constraints)
    if isinstance(model, SpecifiedModel):
        return Contestant(specification(model), {})
    raise TypeError(
        "backtest needs a model, such as BDAR1Model(data), or a list or a dict of "
        f"models, not {type(model).__name__}."
    )


def distinct_labels(models: Sequence[Contestant]) -> list[str]:
    """Label the models; add the copulas, or else a number, where labels are alike."""
    labels = [model.spec.label(model.constraints) for model in models]
    alike = Counter(labels)
    for i, model in enumerate(models):
        copulas = dict.fromkeys(c.name for c in model.spec.layout.copulas.values())
        labels[i] = ", ".join([labels[i], *(copulas if alike[labels[i]] > 1 else [])])
    alike = Counter(labels)
    return [
        f"{label} ({labels[: i + 1].count(label)})" if alike[label] > 1 else label
        for i, label in enumerate(labels)
    ]


class Series(NamedTuple):
    """One model's view of a series that all models have.

    `number` is its place among the model's series. `places` has each state's place on
    the longest of the models' scales, and is None for counts.
    """

    number: int
    places: Array | None

    def widen(self, table: Array, grid: Array, codes: Array) -> tuple[Array, Array]:
        """Return (n, grid) probabilities, and observed codes' columns, on it."""
        if self.places is None or np.array_equal(self.places, grid):
            return table, codes - grid[0]
        wide = np.zeros((len(table), self.places.max() - self.places.min() + 1))
        wide[:, self.places - self.places.min()] = table
        return wide, self.places[codes] - self.places.min()


def shared_series(specs: Sequence[Specification]) -> list[list[Series]]:
    """Return each model's view of the shared series, refusing different data."""
    datasets = [spec.data for spec in specs]
    first = datasets[0]
    names = [n for n in first.names if all(n in data.names for data in datasets)]
    if not names:
        raise ValueError(
            "The models have no series in common: they have "
            f"{listing([spec.series_label for spec in specs])}."
        )
    views: list[list[Series]] = [[] for _ in specs]
    for name in names:
        where = [data.names.index(name) for data in datasets]
        scales = [data.scales[i] for data, i in zip(datasets, where, strict=True)]
        values = []
        for data, i, places, view in zip(
            datasets, where, _places(scales), views, strict=True
        ):
            view.append(Series(i, places))
            codes = data.codes[:, i]
            values.append(
                codes if places is None else np.append(places, MISSING)[codes]
            )
            if data is not first and not (
                data.timeline.index().equals(first.timeline.index())
                and (
                    (values[-1] == values[0])
                    | (np.minimum(values[-1], values[0]) == MISSING)
                ).all()
            ):
                raise ValueError(
                    f"The models have different rows or values of {name!r}, so their "
                    "scores cannot be compared. Build them all from the same data."
                )
    return views


def absorbing_states(specs: Sequence[Specification]) -> dict[Hashable, list[Any]]:
    """Return the states of each series that any of the models takes as absorbing."""
    found: dict[Hashable, list[Any]] = {}
    for spec in specs:
        for name, states in zip(spec.data.names, spec.options.absorbing, strict=True):
            found.setdefault(name, []).extend(states)
    return found


def _places(scales: Sequence[Scale]) -> list[Array | None]:
    """Return the place of each scale's states on the longest."""
    longest = max((scale.labels for scale in scales), key=len)
    counts = not all(scale.labels for scale in scales)
    found: list[Array | None] = []
    for scale in scales:
        places = pd.Index(longest, tupleize_cols=False).get_indexer(
            pd.Index(scale.labels, tupleize_cols=False)
        )
        if counts:
            whole = all(isinstance(state, numbers.Integral) for state in scale.labels)
            places = np.array(scale.labels if whole else [MISSING], dtype=int)
        if (places < 0).any() or (np.diff(places) < 0).any():
            raise ValueError(
                f"The models give {scale.name!r} different states, so their scores "
                "cannot be compared. Give them the same states=."
            )
        found.append(places if scale.labels else None)
    return found
