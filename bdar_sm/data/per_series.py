"""The one reader of options that may differ between the series of a model.

Every such option can be given in three forms::

    local=True                  states=[1, 2, 3]            one value for all series
    local=[True, False]         states=[[1, 2, 3], None]    one for each, in order
    local={"gdp": True}         states={"gdp": [1, 2, 3]}   by name, for some series

`per_series` tells the forms apart. The caller then checks each series' value.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from bdar_sm.core.messages import listing
from bdar_sm.data import frames

# An iterator may be endless, so no more of it is read than this. The number was not
# tuned: it only has to exceed the limits on the lists of states, cuts and codes.
_LONGEST_ITERATOR = 10**6


def per_series(
    given: Any,
    names: Sequence[Hashable],
    option: str,
    default: Any = None,
    *,
    lists: bool = False,
) -> tuple[Any, ...]:
    """Return an option's value for each series, in the order of `names`.

    Parameters
    ----------
    given : object
        The user's argument: one value for all series, a sequence of one for each, or a
        mapping by name. A pandas Series that is labelled with text is a mapping too.
    names : sequence of labels
        The names of the series.
    option : str
        The name of the argument, for error messages.
    default : object, optional
        The value of a series that a mapping leaves out.
    lists : bool, default False
        Whether one series' value is itself a list, as with `states`. A flat list, or a
        Series of scalars, is then one value for all series. A list of lists (or None)
        has a value for each, and so has a table with a column for each.

    Returns
    -------
    tuple
        The values as they were given, unchecked.

    Examples
    --------
    >>> per_series({"b": True}, ["a", "b"], "local", False)
    (False, True)
    >>> per_series([1, 2], ["a", "b"], "states", lists=True)
    ([1, 2], [1, 2])
    """
    given = _lists_by_name(given) if lists else frames.by_name(given)
    if isinstance(given, Mapping):
        check_series_names(given, names, option)
        return tuple(given.get(name, default) for name in names)
    if not (is_list_of_lists(given) if lists else is_list_like(given)):
        return (given,) * len(names)
    values = tuple(given)
    if len(values) != len(names):
        wanted = "one list" if lists else "one value"
        if len(names) > 1:
            wanted += f", or one for each of the {len(names)} series"
        raise ValueError(f"{option} needs {wanted}, not {given!r}.")
    return values


def check_series_names(
    given: Iterable[Hashable], names: Sequence[Hashable], option: str
) -> None:
    """Refuse an option that names something other than the series."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{option} names {listing(unknown)}, but the series are {listing(names)}."
        )


def is_list_of_lists(given: Any) -> bool:
    """Say whether an option whose values are lists has one for each series in order.

    A set has no order, and an iterator is not looked at, since that would use it up.
    """
    if not is_list_like(given) or isinstance(given, Set | Iterator | Mapping):
        return False
    is_empty = not list(itertools.islice(given, 1))
    return not is_empty and all(entry is None or is_list_like(entry) for entry in given)


def _lists_by_name(given: Any) -> Any:
    """Return a table, or a Series of lists, as a dict; and an iterator as a list."""
    given = frames.to_pandas(given)
    if isinstance(given, pd.DataFrame):
        return {name: column.dropna() for name, column in given.items()}
    if isinstance(given, pd.Series) and given.map(is_list_like).all():
        return given.to_dict()
    if isinstance(given, Iterator):
        return list(itertools.islice(given, _LONGEST_ITERATOR))
    return given
