"""The states of one series, and the way from its labels to codes and back."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array, unique_codes
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, option
from bdar_sm.data import frames
from bdar_sm.data.errors import ContinuousError, OutsideError, UnorderedError
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states import missing_codes, missing_labels
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.margin import Margin

_MAX_COUNT = 2**48
_CUT = "Cut the values into states with --quantiles N or --cuts X ..."
MAX_STATES = LIMITS["states"]


@dataclass(frozen=True)
class Scale:
    """A series' name and states. Counts have no labels: they are their own codes.

    `declared` says that the user gave the states, rather than the values seen.
    `na_values` holds the codes that the user gave for missing values. `formula`
    computes the series, if it was a term such as ``I(x > 0)``.
    """

    name: Hashable
    labels: tuple[Any, ...]
    ordered: bool = True
    declared: bool = True
    na_values: tuple[Any, ...] = ()
    formula: Formula | None = field(default=None, compare=False)

    def index(self, codes: Array) -> pd.Index:
        """Return the labels of codes that are not missing."""
        if not self.labels:
            return pd.Index(codes, dtype=np.int64, name=self.name)
        return pd.Index(self.labels, name=self.name, tupleize_cols=False)[codes]

    def find(self, states: Sequence[Any]) -> Array:
        """Return the codes of those among some states that the series has."""
        if not self.labels:
            return np.array(states, dtype=int)
        return np.flatnonzero([z in states for z in self.labels])

    def decode(self, codes: Array) -> Any:
        """Return a column of labels that would be read back as these states."""
        numeric = all(isinstance(label, int) for label in self.labels)
        if not (numeric and list(self.labels) == sorted(self.labels)):
            categories = self.index(np.arange(len(self.labels))).rename(None)
            return pd.Categorical.from_codes(codes, categories, ordered=self.ordered)
        values = self.index(codes.clip(0)).to_numpy()
        if (missing := codes == MISSING).any():
            values = pd.array(values)
            values[missing] = pd.NA
        return values

    def scores(self, codes: Array) -> Array:
        """Return numbers for the codes: their labels, or else their ranks from 1."""
        if all(isinstance(label, numbers.Real) for label in self.labels):
            return self.index(codes).to_numpy(float)
        return codes + 1.0

    @property
    def holes(self) -> list[tuple[int, int]]:
        """The undeclared whole numbers in a row that have room for another between."""
        if self.declared or not all(isinstance(z, int) for z in self.labels):
            return []
        steps = np.diff(self.labels)
        wide = np.flatnonzero(steps > steps.min(initial=2**62))
        return [(self.labels[i], self.labels[i + 1]) for i in wide]

    def require_order(self, what: str) -> None:
        """Refuse what has no meaning for nominal states."""
        if not self.ordered:
            raise ValueError(
                f"{what} needs ordered states, and {self.name!r} is nominal. If its "
                "states have an order, give it with states=[...]."
            )


def decode(
    scales: Sequence[Scale], codes: Array, index: pd.Index | None = None
) -> pd.DataFrame:
    """Return (rows, series) codes as a table of labels."""
    columns = {scale.name: scale.decode(codes[:, i]) for i, scale in enumerate(scales)}
    return pd.DataFrame(columns, index=index)


def states_by_series(
    states: Any, names: Sequence[Hashable]
) -> list[tuple[Any, ...] | None]:
    """Return the labels that `states` declares for each series, or None for none."""
    declared = per_series(states, names, "states", lists=True)
    return list(map(_labels, declared, names))


def _listed(states: Any, name: Hashable) -> list[Any]:
    if isinstance(states, str | set | frozenset) or not isinstance(states, Iterable):
        raise ValueError(
            f"The states of {name!r} must be a list of labels from lowest to highest, "
            f"not {states!r}."
        )
    # discretize() may name more states than a model takes.
    labels = list(itertools.islice(frames.to_pandas(states), LIMITS["quantiles"] + 1))
    if len(labels) > LIMITS["quantiles"]:
        raise ValueError(
            f"The list of states of {name!r} is too long: the limit for a model is "
            f"{MAX_STATES}. List only the states of its scale."
        )
    return labels


def _labels(states: Any, name: Hashable) -> tuple[Any, ...] | None:
    if states is None:
        return None
    labels = tuple(_plain(label) for label in _listed(states, name))
    if any(pd.isna(label) is True for label in labels):
        raise ValueError(
            f"The states of {name!r} include a missing value. Leave it out."
        )
    if len(labels) < 2 or min(len(set(labels)), len(set(map(str, labels)))) < len(
        labels
    ):
        raise ValueError(
            f"The states of {name!r} must be two or more different labels, not "
            f"[{listing(labels, 12)}]."
        )
    return labels


def _plain(label: Any) -> Any:
    """Return a NumPy scalar or a Decimal as a Python number, and 2.0 as 2."""
    if isinstance(label, np.generic):
        label = label.item()
    elif isinstance(label, Decimal):
        label = float(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def encode(
    column: pd.Series,
    name: Hashable,
    states: tuple[Any, ...] | None,
    margin: type[Margin] = Categorical,
    nominal: bool = False,
    na_values: tuple[Any, ...] = (),
) -> tuple[Scale, Array]:
    """Return a column's scale and codes. With `nominal`, text needs no order."""
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(
            f"Column {name!r} holds {column.dtype} values, not states. If these are "
            f"the dates, use time={name!r} or data.set_index({name!r})."
        )
    place, values = _factorize(column)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    listed = list(map(_plain, column.dtype.categories.tolist())) if ordered else []
    # The categories must be read as the values are, such as "1" as 1 beside "NR".
    read = _without_codes([*values, *listed], na_values, states)
    values, listed = read[: len(values)], read[len(values) :]
    observed = list(dict.fromkeys(value for value in values if value is not None))
    if both := [
        label for label in states or () if missing_codes.is_code(label, na_values)
    ]:
        raise ValueError(
            f"{listing(both)} is in both {option('states')} and {option('na_values')} "
            f"of {name!r}. Leave it out of one."
        )
    if margin.for_counts:
        if states is not None:
            raise ValueError(
                f"Column {name!r} has a {margin.name} margin, which takes no states."
            )
        _check_counts(observed, name, margin.name)
        missing_codes.warn_of_usual(observed, name, ordinal=False)
        scale, lookup = Scale(name, ()), {value: int(value) for value in observed}
    else:
        if states is None:
            _check_spelling(observed, name)
            if ordered:
                states = tuple(dict.fromkeys(z for z in listed if z is not None))
                missing_codes.warn_of_states(states, name, ordered=True)
        if states is None:
            scale = _infer(observed, name, margin, nominal, len(column))
        else:
            scale = Scale(name, states)
        lookup = {label: code for code, label in enumerate(scale.labels)}
        _check_states(observed, scale)
    small = np.int8 if scale.labels else np.int64
    table = np.array(
        [*(lookup.get(value, MISSING) for value in values), MISSING], small
    )
    unchanged = np.array_equal(table[:-1], np.arange(len(values)))
    codes = place.astype(small) if unchanged else table.take(place)
    return replace(scale, na_values=na_values), codes


def _without_codes(
    values: list[Any], na_values: tuple[Any, ...], states: tuple[Any, ...] | None
) -> list[Any]:
    """Return the values with None for those that are missing."""
    kept = [
        None
        if (isinstance(v, str) and not v.strip()) or missing_codes.is_code(v, na_values)
        else v
        for v in values
    ]
    # Stata's ".a" is missing among numbers. Among words it may be a state.
    stata = [missing_codes.is_stata_text(value) for value in kept]
    if (na_values or any(stata)) and not any(isinstance(z, str) for z in states or ()):
        # A code such as "NR" turns all numbers in a file's column into text.
        read = [
            None if gap else _plain(missing_codes.as_number(value))
            for value, gap in zip(kept, stata, strict=True)
        ]
        if not any(isinstance(value, str) for value in read):
            return read
    return kept


def _factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's place among the distinct values, -1 if missing, and those."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        # Consecutive small integers, the usual case, need no hashing.
        integers = column.to_numpy()
        low, high = int(integers.min()), int(integers.max())
        if high - low < 16:
            place = integers.astype(np.int8) - np.int64(low).astype(np.int8)
            if len(unique_codes(place, high - low + 1)) == high - low + 1:
                return place, list(range(low, high + 1))
    # pandas would turn the values of a Series of objects into an Index of one type.
    place, found = pd.factorize(column.to_numpy() if column.dtype == object else column)
    return place, [_plain(value) for value in found.tolist()]


def _check_counts(values: list[Any], name: Hashable, margin: str) -> None:
    if bad := [v for v in values if not (isinstance(v, int) and v >= 0)]:
        raise ValueError(
            f"Column {name!r} holds {listing(bad)}, but a {margin} margin needs "
            "counts: whole numbers from 0. Correct them, list codes for missing values "
            "in na_values=, or use discretize() for measurements."
        )
    if large := [value for value in values if value >= _MAX_COUNT]:
        raise ValueError(
            f"Column {name!r} holds {listing(large)}, and counts must be below "
            f"{_MAX_COUNT:.1e} to be computed with. Count in larger units, or use "
            "discretize()."
        )


def _check_spelling(values: list[Any], name: Hashable) -> None:
    seen: dict[str, str] = {}
    for value in values:
        if isinstance(value, str):
            twin = seen.setdefault("".join(value.split()).casefold(), value)
            if twin != value:
                raise ValueError(
                    f"Column {name!r} holds {twin!r} and {value!r}, which differ only "
                    "in case or spaces. Spell them alike"
                    f"{advice(', for example with .str.strip().str.lower()')}, or list "
                    f"both in {option('states')} if they differ."
                )


def _check_states(values: list[Any], scale: Scale) -> None:
    if len(scale.labels) > MAX_STATES:
        raise ContinuousError(
            f"Column {scale.name!r} has {len(scale.labels):,} states, and the limit is "
            f"{MAX_STATES}. "
            + advice(
                "Group them with discretize(), or use margins='poisson' or "
                "'negative_binomial' if they are counts.",
                _CUT,
            ),
            scale.name,
            scale.labels[:3],
        )
    if outside := [value for value in values if value not in scale.labels]:
        _check_spelling([*values, *scale.labels], scale.name)
        raise OutsideError(
            f"Column {scale.name!r} holds {listing(outside)}, outside its states "
            f"[{listing(scale.labels, 12)}]. Add it to {option('states')}, correct "
            f"it, or list it in {option('na_values')} if it is missing.",
            scale.name,
            outside,
        )


def _infer(
    values: list[Any], name: Hashable, margin: type[Margin], nominal: bool, rows: int
) -> Scale:
    """Return the scale of a column whose states were not declared."""
    if not values:
        raise ValueError(f"Column {name!r} has no values. Choose another column.")
    if not all(isinstance(value, numbers.Real) for value in values):
        if (
            nominal
            and not margin.parametric
            and all(isinstance(v, str) for v in values)
        ):
            missing_codes.warn_of_states(sorted(values), name, ordered=False)
            return Scale(name, tuple(sorted(values)), ordered=False, declared=False)
        digits = any(
            not isinstance(v, str) or v.strip().lstrip("-").isdigit() for v in values
        )
        gaps = missing_labels.find(values, ordered=False)
        raise UnorderedError(
            f"Column {name!r} holds text with no order: {listing(values)}. "
            + advice(
                "Pass states=[...] from lowest to highest, or use an ordered "
                "Categorical.",
                "List the states, lowest first, with --states.",
            )
            + (
                f" For missing answers, use {option('na_values', gaps)}."
                if gaps
                else ""
            )
            + digits
            * advice(
                " If these are numbers, convert them with pandas.to_numeric, or list "
                "the codes for missing values in na_values=.",
                " List any codes for missing values with --na-values.",
            ),
            name,
            values[:6],
        )
    if not np.isfinite(np.array(values, dtype=float)).all():
        raise ValueError(
            f"Column {name!r} holds an infinite value. Correct it, or make it missing."
        )
    missing_codes.warn_of_usual(values, name, ordinal=True)
    fractions = [value for value in values if not isinstance(value, int)]
    # A few much-repeated halves or quarters are the points of a rating scale.
    graded = len(values) <= min(rows / 5, 25) and not any(4 * v % 1 for v in fractions)
    if fractions and not graded:
        raise ContinuousError(
            f"Column {name!r} holds continuous values, such as "
            f"{listing(fractions[:3])}. "
            + advice(
                "Turn them into states with discretize(data, quantiles=3), or list the "
                "states in states=.",
                _CUT,
            ),
            name,
            fractions[:3],
        )
    labels = sorted(values)
    if margin.parametric and not fractions and not isinstance(labels[0], bool):
        # A parametric margin's scale has no holes, so skipped numbers are states too.
        labels = list(range(labels[0], min(labels[-1], labels[0] + 10**6) + 1))
    return Scale(name, tuple(labels), declared=False)
