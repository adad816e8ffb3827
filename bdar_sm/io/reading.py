"""Two series from a CSV file, as people save it."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bdar_sm.io.cells import convert, decimal_marks
from bdar_sm.io.decoding import decode
from bdar_sm.io.table import split_table
from bdar_sm.io.time_columns import find_time

_SAMPLE_SIZE = 500


def read_series(
    path: str | Path,
    columns: Sequence[str] | None = None,
    *,
    states: Sequence[str] = (),
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read two series from a delimited text file.

    Parameters
    ----------
    path : str or pathlib.Path
        The file.
    columns : sequence of str, optional
        The names of the series. By default, the file's only two data columns.
    states : sequence of str
        Declared labels, which are never taken for missing values.
    encoding : str, optional
        Detected by default.

    Returns
    -------
    pandas.DataFrame
        Two columns, oldest row first. The index is named if the file tells the time.

    Raises
    ------
    ValueError
        If the file is malformed or can be read in more than one way. What is skipped
        or assumed is told in warnings.
    """
    text = decode(Path(path).read_bytes(), encoding, [*(columns or ()), *states])
    table, delimiter = split_table(text)
    table.columns = _distinct(list(table.columns))
    wanted = [_match(name, list(table.columns)) for name in columns or ()]

    empty = (table == "").all(axis=1)
    index, labels = find_time(table[~empty], wanted)
    chosen = choose_columns([n for n in table.columns if n not in labels], columns)
    table = table[~empty] if index is not None else _keep_gaps(table, empty)

    marks = decimal_marks(
        set(table.head(_SAMPLE_SIZE).drop(columns=labels).to_numpy().flat)
    )
    # Files with decimal commas are the ones that need semicolons.
    if not marks and delimiter != ";" and not _has_commas(table[chosen]):
        marks = {"."}
    data = pd.DataFrame({name: convert(table[name], marks, states) for name in chosen})
    if index is None:
        return data.reset_index(drop=True)
    return data.set_axis(index).sort_index()


def choose_columns(names: list[str], columns: Sequence[str] | None) -> list[str]:
    """Return the two columns asked for, or the only two there are.

    Parameters
    ----------
    names : list of str
        The data columns.
    columns : sequence of str or None
        The names as typed; case and spacing may differ.

    Returns
    -------
    list of str
        Two of `names`.
    """
    if columns:
        chosen = [_match(name, names) for name in columns]
        if len(set(chosen)) < len(chosen):
            raise ValueError(
                f"--columns names {chosen[0]!r} twice. Choose two columns."
            )
        return chosen
    if len(names) > 2:
        raise ValueError(
            f"The file has {len(names)} data columns: {_listed(names)}. "
            "Choose two with --columns."
        )
    if len(names) < 2:
        raise ValueError(
            f"Two data columns are needed, and the file has {_listed(names)} beside "
            "its time. Give each series a column of its own."
        )
    return names


def _listed(names: list[str], limit: int = 30) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return (", ".join(map(repr, names[:limit])) or "none") + more


def _match(typed: str, names: list[str]) -> str:
    name = unicodedata.normalize("NFC", " ".join(typed.split()))
    if name in names:
        return name
    alike = [other for other in names if other.casefold() == name.casefold()]
    if len(alike) != 1:
        raise ValueError(f"No column is named {typed!r}. There are {_listed(names)}.")
    return alike[0]


def _distinct(names: list[str]) -> list[str]:
    """Number the columns that share a name or, after the first, have none."""
    counts = Counter(names)
    distinct = []
    for number, name in enumerate(names, start=1):
        if not name or name == "Unnamed: 0":
            name = f"column{number}" if number > 1 else ""
        elif counts[name] > 1:
            name = f"{name} (column {number})"
        distinct.append(name)
    return distinct


def _has_commas(table: pd.DataFrame) -> bool:
    return any("," in cell for cell in set(table.to_numpy().flat))


def _keep_gaps(table: pd.DataFrame, empty: pd.Series) -> pd.DataFrame:
    """Keep the empty rows of an undated table, unless they only space it out."""
    distances = np.diff(np.flatnonzero(~empty))
    if len(distances) > 1 and distances.min() > 1:
        # Of each run of empty rows, keep one for each period that it skips.
        run = empty.groupby((~empty).cumsum()).cumsum()
        table = table[run % distances.min() == 0]
    gaps = table.index[empty[table.index]]
    if len(gaps):
        more = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
        warnings.warn(
            f"Line {gaps[0]}{more} is empty and the file has no dates, so it counts "
            "as a missing period. Remove it if no period is missing.",
            stacklevel=2,
        )
    return table
