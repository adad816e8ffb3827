"""Series from a file, as providers write it and as people save it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.messages import option
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.states import missing_codes
from bdar_sm.data.time import frequency
from bdar_sm.data.time.periods import Step, label
from bdar_sm.data.time.timeline import Clock
from bdar_sm.io import codes, layouts
from bdar_sm.io.cells import convert, decimal_marks, is_missing, readings
from bdar_sm.io.choosing import choose_sheets, choose_table, kind_of_step
from bdar_sm.io.layouts import Catalogue
from bdar_sm.io.rows import read_sheets
from bdar_sm.io.table import Table
from bdar_sm.io.time_columns import Spelling

_SAMPLE_SIZE = 500
# The command's `columns` if none are named, so that a large file is refused unread.
ANY_TWO: list[str] = []
# Each kind of period, in words and as `freq` spells it.
_KINDS = {
    "year": ("years", "Y"),
    "half-year": ("half-years", "6M"),
    "quarter": ("quarters", "Q"),
    "month": ("months", "M"),
    "week": ("weeks", "W"),
    "date": ("days", "D"),
}


@explains_keywords
def read_series(
    path: Any,
    columns: Any = None,
    *,
    where: Any = None,
    time: Any = None,
    freq: Any = None,
    sheet: str | int | None = None,
    table: int | None = None,
    na_values: Any = None,
    states: Sequence[Any] = (),
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read series from a CSV or TSV file, or from an Excel workbook.

    Each series may be a column, a row, or a block of rows that have its code. Titles,
    metadata, flags and footers are recognised. What is skipped or assumed is told in
    warnings, and a file that can be read in two ways is refused.

    Parameters
    ----------
    path : path or file
        Text files may be compressed with gzip. Workbooks need openpyxl.
    columns : str or list of str, optional
        The series' names or codes, such as ``["DE", "FR"]``. By default, all series.
    where : dict, str or list of str, optional
        Further codes that the series must have, such as ``{"unit": "PC_ACT"}``, if the
        file holds several for one of `columns`.
    time : str or list of str, optional
        The columns that tell the time. By default they are recognised.
    freq : str, optional
        The frequency, such as "M". It chooses among several in the file, and the times
        are checked against it.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    table : int, optional
        The table, by number from 1, if several lie below one another.
    na_values : scalar, list or dict, optional
        Codes that mean missing, besides the usual ones such as ":" and "NA".
    states : list, optional
        Labels that are data, even if they look like missing values or like totals.
    date_format : str, optional
        The dates' format for ``strptime``, such as ``"%d/%m/%Y"``.
    decimal, delimiter, encoding : str, optional
        The decimal mark, the mark between cells and the encoding. By default they are
        detected.

    Returns
    -------
    DataFrame
        A column for each series, and the oldest row first. The index holds periods,
        dates or years if the file tells the time.

    Examples
    --------
    >>> import io
    >>> from bdar_sm import read_series
    >>> file = io.StringIO("geo,2019,2020,2021\nDE,3.0,3.7 b,3.7\nFR,8.4,8.0,:\n")
    >>> read_series(file, ["FR", "DE"]).to_dict("list")
    {'FR': [8.4, 8.0, nan], 'DE': [3.0, 3.7, 3.7]}
    """
    wanted, time, states = _words(columns), _words(time), _words(states)
    conditions, step = codes.conditions(where), Clock.read(freq).step
    if decimal is not None:
        check_choice(decimal, "decimal", ".,")
    named = [*wanted, *(code for _, code in conditions)]
    sheets = read_sheets(path, encoding, delimiter, [*named, *states])
    chosen = choose_table(choose_sheets(sheets, sheet), table, states, named, step)
    if time:  # a stated column of times settles the layout
        chosen.across = None
    found = layouts.catalogue(chosen, named, time, Spelling(date_format, step))
    series = _choose_series(found, wanted, conditions, step)

    if columns is ANY_TWO:
        _check_pair(list(series))
    texts = {name: found.cells(i) for name, i in series.items()}
    times = _times(found, texts, step)
    marks = {decimal} if decimal else _decimal_marks(chosen, texts, found)
    columns_read, searched = {}, {}
    for (name, text), missing in zip(
        texts.items(), missing_codes.by_series(na_values, list(texts)), strict=True
    ):
        index = pd.RangeIndex(len(text))
        if times is not None:
            text = text[text.index.isin(times.index)]
            index = _unique(times, text.index, name)
        if found.lines is not None:
            text = text.set_axis([found.lines[series[name]]] * len(text))
        values = convert(text.rename(name), marks, states, missing, decimal is not None)
        if wanted and values.isna().all():
            raise ValueError(
                f"Column {name!r} is empty. Choose another with {option('columns')}."
            )
        if values.dtype.kind in "if" and len(values) and not states:
            _warn_of_codes(values, name)
        columns_read[name] = values.set_axis(index)
        if missing:  # a code may be written as text, or as a number with a comma
            spelled = [z for cell in text.unique() for z in readings(cell).values()]
            searched[name] = [text, pd.Series(spelled, dtype=object)]
    missing_codes.warn_of_unmatched(na_values, searched)
    return _side_by_side(columns_read, times is not None, step)


def _check_pair(names: list[str]) -> None:
    if len(names) > 2:
        raise ValueError(
            f"The file has {len(names):,} series: {codes.counted(names)}. Choose two "
            f"or more with {option('columns')}."
        )
    if len(names) < 2:
        raise ValueError(
            f"Two series are needed, and the file has only {codes.counted(names)}. If "
            f"its columns were not told apart, name the {option('delimiter')}."
        )


def _words(given: Any) -> list[str]:
    listed = (
        [] if given is None else given if pd.api.types.is_list_like(given) else [given]
    )
    return list(map(codes.spelled, listed))


def _warn_of_codes(values: pd.Series, name: str) -> None:
    distinct = values.dropna().unique()
    missing_codes.warn_of_usual(
        distinct,
        name,
        ordinal=len(distinct) <= 25
        and 5 * len(distinct) <= len(values)
        and not (distinct % 1).any(),
    )


def _choose_series(
    found: Catalogue,
    wanted: list[str],
    conditions: list[tuple[str | None, str]],
    step: Step | None,
) -> dict[str, int]:
    """Return the number of each series to read, by the name that it gets."""
    keys = codes.narrowed(found.keys, conditions)
    if not len(keys):
        raise ValueError("The file has no series beside its time.")
    by_kind = found.times.by_kind if found.times else {}
    times = by_kind.get(kind_of_step(step) or "")
    if not wanted:
        keys = keys if found.listed is None else keys[found.listed[keys.index]]
        if times is not None:
            keys = keys[[_has_values(found.cells(i), times) for i in keys.index]]
        if not len(keys):
            raise ValueError("The file has no values beside its times and codes.")
        return dict(zip(codes.short_names(keys), keys.index, strict=True))
    series: dict[str, int] = {}
    for code in wanted:
        some = codes.candidates(keys, code)
        if len(some) > 1 and times is not None:
            having = [_has_values(found.cells(i), times) for i in some.index]
            some = some[having] if any(having) else some
        number, name = codes.the_one(some, code)
        if number in series.values():
            raise ValueError(
                f"{option('columns')} names {name!r} twice. Choose each series once."
            )
        series[name] = number
    return series


def _has_values(text: pd.Series, times: pd.Series) -> bool:
    return not all(map(is_missing, text[text.index.isin(times.index)].unique()))


def _times(
    found: Catalogue, texts: dict[str, pd.Series], step: Step | None
) -> pd.Series | None:
    """Return the times of the series' one frequency, or of the chosen one."""
    if found.times is None:
        return None
    by_kind = found.times.by_kind
    if len(by_kind) > 1:
        by_kind = {
            kind: times
            for kind, times in by_kind.items()
            if any(_has_values(text, times) for text in texts.values())
        } or by_kind
    if len(by_kind) == 1:
        return next(iter(by_kind.values()))
    if step is not None and kind_of_step(step) in by_kind:
        return by_kind[kind_of_step(step)]
    listed = ", ".join(
        f"{times.nunique():,} {_KINDS[str(kind)][0]} "
        f"({option('freq', _KINDS[str(kind)][1])})"
        for kind, times in by_kind.items()
    )
    raise ValueError(f"The file mixes several frequencies. Choose one: {listed}.")


def _unique(times: pd.Series, lines: pd.Index, name: str) -> pd.Index:
    """Return the times of a series' lines, which must differ."""
    index = pd.Index(times.loc[lines])
    if not index.is_unique:
        repeated = index[index.duplicated()][0]
        first, second = lines[index == repeated][:2]
        raise ValueError(
            f"Lines {first} and {second} have the same {index.name!r}, "
            f"{label(repeated)}. Keep one row of {name!r} for each period, or name "
            f"all columns that tell the time with {option('time')}."
        )
    return index


def _decimal_marks(
    table: Table, texts: dict[str, pd.Series], found: Catalogue
) -> set[str]:
    """Return the file's decimal marks, for a series that does not show its own."""
    others = (
        found.cells(i).iloc[:_SAMPLE_SIZE] for i in range(min(len(found.keys), 100))
    )
    marks = decimal_marks({cell for text in others for cell in text})
    commas = any("," in cell for text in texts.values() for cell in text.unique())
    # Files with decimal commas are the ones that need semicolons.
    return {"."} if not marks and table.sheet.delimiter != ";" and not commas else marks


def _side_by_side(
    columns: dict[str, pd.Series], timed: bool, step: Step | None
) -> pd.DataFrame:
    data = pd.concat(columns, axis=1, sort=False)
    if not timed:
        return data
    data = data.sort_index()
    if step is not None:
        frequency.stated(data.index, np.ones(len(data) - 1, dtype=bool), step)
    return data
