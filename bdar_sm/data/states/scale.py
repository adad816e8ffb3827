"""The states of one series, and the way from its labels to integer codes and back.

A state's code is its position on the series' `Scale`, from 0. A count is its own code.
The scale comes from the user's `states`, or else from an ordered Categorical, or else
from the sorted values that occur.
"""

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
from bdar_sm.data.errors import ContinuousError, UnknownStateError, UnorderedError
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states import missing_codes
from bdar_sm.data.types import PerSeries, State, States
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.margin import Margin

# Floats hold whole numbers exactly up to 2^53. This leaves room for the counts above
# the largest that a forecast lists, and was not tuned.
_MAX_COUNT = 2**48
_COMMAND_ADVICE = "Cut the values into states with --quantiles N or --cuts X ..."
MAX_STATES = LIMITS["states"]


@dataclass(frozen=True)
class Scale:
    """A series' name and its states.

    Attributes
    ----------
    name : label
    labels : tuple
        The states from lowest to highest. Empty for counts, which are their own codes.
    ordered : bool
        False for nominal states, whose labels are merely sorted.
    declared : bool
        Whether the user gave the states. Otherwise they are the values that occur.
    na_values : tuple
        The codes that the user gave for missing values.
    formula : Formula or None
        Computes the series for new rows, if it was a term such as ``I(x > 0)``.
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

    def find(self, states: Sequence[State]) -> Array:
        """Return the codes of those among some states that the series has."""
        if not self.labels:
            return np.array(states, dtype=int)
        return np.flatnonzero([label in states for label in self.labels])

    def decode(self, codes: Array) -> Any:
        """Return the labels of codes, in a type that is read back as these states.

        That is integers if the labels are increasing integers, and otherwise a
        Categorical.
        """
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
        """The neighbours on an undeclared scale of integers that skip a state.

        For the labels 1, 2, 4 that is ``[(2, 4)]``.
        """
        if self.declared or not all(isinstance(label, int) for label in self.labels):
            return []
        steps = np.diff(self.labels)
        wide = np.flatnonzero(steps > steps.min(initial=2**62))
        return [(self.labels[i], self.labels[i + 1]) for i in wide]

    def require_order(self, what: str) -> None:
        """Refuse `what`, such as a median, if the states are nominal."""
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
    states: PerSeries[States | None], names: Sequence[Hashable]
) -> list[tuple[Any, ...] | None]:
    """Return the labels that `states` declares for each series, or None for none."""
    declared = per_series(states, names, "states", lists=True)
    return list(map(_checked_labels, declared, names))


def _checked_labels(states: Any, name: Hashable) -> tuple[State, ...] | None:
    """Check the states that the user declared for one series, if any."""
    if states is None:
        return None
    if isinstance(states, str | set | frozenset) or not isinstance(states, Iterable):
        raise ValueError(
            f"The states of {name!r} must be a list of labels from lowest to highest, "
            f"not {states!r}."
        )
    most = LIMITS["quantiles"]  # discretize() may name more states than a model takes
    listed = itertools.islice(frames.to_pandas(states), most + 1)
    if len(labels := tuple(map(_python_value, listed))) > most:
        raise ValueError(
            f"The list of states of {name!r} is too long: the limit for a model is "
            f"{MAX_STATES}. List only the states of its scale."
        )
    if any(pd.isna(label) is True for label in labels):
        raise ValueError(
            f"The states of {name!r} include a missing value. Leave it out."
        )
    # The labels must also differ as text, since they name the parameters.
    different = min(len(set(labels)), len(set(map(str, labels))))
    if len(labels) < 2 or different < len(labels):
        raise ValueError(
            f"The states of {name!r} must be two or more different labels, not "
            f"[{listing(labels, 12)}]."
        )
    return labels


def _python_value(label: Any) -> Any:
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
    """Return a column's scale, and its codes with `MISSING` in the gaps.

    Parameters
    ----------
    column : Series
    name : label
    states : tuple or None
        The declared states, from lowest to highest.
    margin : Margin class
        Tells whether the column holds counts, and whether skipped numbers are states.
    nominal : bool, default False
        Whether text with no order is allowed.
    na_values : tuple
        The codes that stand for a missing value.
    """
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(
            f"Column {name!r} holds {column.dtype} values, not states. If these are "
            f"the dates, use time={name!r} or data.set_index({name!r})."
        )
    # All checks look at the distinct values only, so they cost the same for any length.
    positions, values = _factorize(column)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    categories = (
        list(map(_python_value, column.dtype.categories.tolist())) if ordered else []
    )
    # The categories must be cleaned as the values are, such as "1" as 1 beside "NR".
    cleaned = _with_none_for_missing([*values, *categories], na_values, states)
    values, categories = cleaned[: len(values)], cleaned[len(values) :]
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
                states = tuple(
                    dict.fromkeys(label for label in categories if label is not None)
                )
                missing_codes.warn_of_states(states, name, ordered=True)
        if states is None:
            scale = _inferred_scale(observed, name, margin, nominal, len(column))
        else:
            scale = Scale(name, states)
        lookup = {label: code for code, label in enumerate(scale.labels)}
        _check_states(observed, scale)
    code_type = np.int8 if scale.labels else np.int64
    # The last entry serves the position -1 of a missing value.
    code_of_value = np.array(
        [*(lookup.get(value, MISSING) for value in values), MISSING], code_type
    )
    unchanged = np.array_equal(code_of_value[:-1], np.arange(len(values)))
    codes = positions.astype(code_type) if unchanged else code_of_value.take(positions)
    return replace(scale, na_values=na_values), codes


def _with_none_for_missing(
    values: list[Any], na_values: tuple[Any, ...], states: tuple[Any, ...] | None
) -> list[Any]:
    """Return the values with None for blanks and codes; text may become numbers."""
    kept = [
        None
        if (isinstance(value, str) and not value.strip())
        or missing_codes.is_code(value, na_values)
        else value
        for value in values
    ]
    # Stata's ".a" is missing among numbers. Among words it may be a state.
    stata = [missing_codes.is_stata_text(value) for value in kept]
    if (na_values or any(stata)) and not any(
        isinstance(state, str) for state in states or ()
    ):
        # A code such as "NR" turns all numbers in a file's column into text.
        as_numbers = [
            None if gap else _python_value(missing_codes.as_number(value))
            for value, gap in zip(kept, stata, strict=True)
        ]
        if not any(isinstance(value, str) for value in as_numbers):
            return as_numbers
    return kept


def _factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's position (-1 if missing) in a list of distinct values."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        # Consecutive small integers, the usual case, need no hashing. The limit of
        # 16 covers rating scales and keeps the differences within a byte.
        integers = column.to_numpy()
        low, high = int(integers.min()), int(integers.max())
        if high - low < 16:
            positions = integers.astype(np.int8) - np.int64(low).astype(np.int8)
            if len(unique_codes(positions, high - low + 1)) == high - low + 1:
                return positions, list(range(low, high + 1))
    # pandas would turn the values of a Series of objects into an Index of one type.
    positions, distinct = pd.factorize(
        column.to_numpy() if column.dtype == object else column
    )
    return positions, [_python_value(value) for value in distinct.tolist()]


def _check_counts(values: list[Any], name: Hashable, margin: str) -> None:
    """Refuse values that the margin of this name cannot take as counts."""
    if bad := [
        value for value in values if not (isinstance(value, int) and value >= 0)
    ]:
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
    """Refuse labels that differ only in case or spaces, which is usually a slip."""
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
    """Refuse a scale with too many states, and values that are not on it."""
    if len(scale.labels) > MAX_STATES:
        raise ContinuousError(
            f"Column {scale.name!r} has {len(scale.labels):,} states, and the limit is "
            f"{MAX_STATES}. "
            + advice(
                "Group them with discretize(), or use margins='poisson' or "
                "'negative_binomial' if they are counts.",
                _COMMAND_ADVICE,
            ),
            scale.name,
            scale.labels[:3],
        )
    if outside := [value for value in values if value not in scale.labels]:
        _check_spelling([*values, *scale.labels], scale.name)
        raise UnknownStateError(
            f"Column {scale.name!r} holds {listing(outside)}, outside its states "
            f"[{listing(scale.labels, 12)}]. Add it to {option('states')}, correct "
            f"it, or list it in {option('na_values')} if it is missing.",
            scale.name,
            outside,
        )


def _inferred_scale(
    values: list[Any], name: Hashable, margin: type[Margin], nominal: bool, rows: int
) -> Scale:
    """Return the scale of a column whose states were not declared."""
    if not values:
        raise ValueError(f"Column {name!r} has no values. Choose another column.")
    if not all(isinstance(value, numbers.Real) for value in values):
        if (
            nominal
            and not margin.parametric
            and all(isinstance(value, str) for value in values)
        ):
            missing_codes.warn_of_states(sorted(values), name, ordered=False)
            return Scale(name, tuple(sorted(values)), ordered=False, declared=False)
        raise _unordered_error(values, name)
    if not np.isfinite(np.array(values, dtype=float)).all():
        raise ValueError(
            f"Column {name!r} holds an infinite value. Correct it, or make it missing."
        )
    missing_codes.warn_of_usual(values, name, ordinal=True)
    fractions = [value for value in values if not isinstance(value, int)]
    # Up to 25 halves or quarters, with five rows to each on average, are the points of
    # a rating scale. Measurements rarely repeat so often. The numbers were not tuned.
    is_rating = len(values) <= min(rows / 5, 25) and not any(
        4 * value % 1 for value in fractions
    )
    if fractions and not is_rating:
        raise ContinuousError(
            f"Column {name!r} holds continuous values, such as "
            f"{listing(fractions[:3])}. "
            + advice(
                "Turn them into states with discretize(data, quantiles=3), or list the "
                "states in states=.",
                _COMMAND_ADVICE,
            ),
            name,
            fractions[:3],
        )
    labels = sorted(values)
    if margin.parametric and not fractions and not isinstance(labels[0], bool):
        # A parametric margin's scale has no holes, so skipped numbers are states too.
        # The cap only saves memory: so long a scale is refused afterwards.
        labels = list(range(labels[0], min(labels[-1], labels[0] + 10**6) + 1))
    return Scale(name, tuple(labels), declared=False)


def _unordered_error(values: list[Any], name: Hashable) -> UnorderedError:
    """Return the error for text with no order, with the remedies that may apply."""
    message = f"Column {name!r} holds text with no order: {listing(values)}. " + advice(
        "Pass states=[...] from lowest to highest, or use an ordered Categorical.",
        "List the states, lowest first, with --states.",
    )
    if gaps := missing_codes.missing_answers(values, ordered=False):
        message += f" For missing answers, use {option('na_values', gaps)}."
    if any(
        not isinstance(value, str) or value.strip().lstrip("-").isdigit()
        for value in values
    ):
        message += advice(
            " If these are numbers, convert them with pandas.to_numeric, or list "
            "the codes for missing values in na_values=.",
            " List any codes for missing values with --na-values.",
        )
    return UnorderedError(message, name, values[:6])
