"""Series from a file, as providers write it and as people save it.

`read_series` takes a file through these steps, each of them once.

============  ===================  ====================================================
Result        Made in              What is settled
============  ===================  ====================================================
`Request`     `request`            The user's options, which every later step gets
`Sheet`       `sheets`             From bytes to rows: the format, encoding, delimiter
`SheetTable`  `sheet_tables`       Which table; its header, data and lines to skip
`Catalogue`   `layouts`,           Whether series are columns, rows or blocks of rows;
              `time_columns`       which columns tell the time
the series    `series_codes`       Which series the user's codes mean
their times   here                 Which frequency, if the file has several
their values  `cells`              The decimal mark, the missing values and the types
============  ===================  ====================================================

A step that cannot tell two readings apart raises an error that names the option which
chooses. One that takes the likelier reading says so with `request.warn_of_reading`.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.messages import option
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.states import missing_codes
from bdar_sm.data.time import frequency
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.timeline import Clock
from bdar_sm.data.types import FileLike, Frequency, MissingValues, States
from bdar_sm.io import series_codes
from bdar_sm.io.cells import (
    evident_decimal_marks,
    is_missing,
    number_readings,
    read_values,
)
from bdar_sm.io.layouts import Catalogue, list_series
from bdar_sm.io.request import Request, read_where, read_words
from bdar_sm.io.sheet_tables import choose_table
from bdar_sm.io.sheets import SAMPLE_ROWS, read_sheets

#: One name or code, or a list of them. Each is compared with the file's cells as text.
Codes: TypeAlias = Hashable | Iterable[Hashable]

# The command passes this as `columns` if none are named. It needs exactly two series,
# and a file with more is then refused before its values are converted.
ANY_TWO: list[str] = []
# For each kind of period, its plural and the `freq` that chooses it.
_PERIOD_KINDS: dict[str | None, tuple[str, str]] = {
    "year": ("years", "Y"),
    "half-year": ("half-years", "6M"),
    "quarter": ("quarters", "Q"),
    "month": ("months", "M"),
    "week": ("weeks", "W"),
    "date": ("days", "D"),
}


@explains_keywords
def read_series(
    path: FileLike,
    columns: Codes | None = None,
    *,
    where: Mapping[Hashable, Hashable] | Codes | None = None,
    time: Codes | None = None,
    freq: Frequency | None = None,
    sheet: str | int | None = None,
    table: int | None = None,
    na_values: MissingValues | None = None,
    states: States = (),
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
    request = Request(
        columns=read_words(columns),
        time=read_words(time),
        states=read_words(states),
        where=read_where(where),
        step=Clock.read(freq).step,
        sheet=sheet,
        table=table,
        na_values=na_values,
        date_format=date_format,
        decimal=None if decimal is None else check_choice(decimal, "decimal", ".,"),
        delimiter=delimiter,
        encoding=encoding,
    )
    chosen_table = choose_table(read_sheets(path, request), request)
    catalogue = list_series(chosen_table, request)
    series = _choose_series(catalogue, request)
    if columns is ANY_TWO:
        _require_two(list(series))
    cells = {name: catalogue.cells(number) for name, number in series.items()}
    times = _choose_times(catalogue, cells, request)
    marks = _decimal_marks(catalogue, cells, chosen_table.sheet.delimiter, request)
    lines = {name: catalogue.lines[i] for name, i in series.items() if catalogue.lines}
    return _to_frame(cells, times, marks, lines, request)


def _choose_series(catalogue: Catalogue, request: Request) -> dict[str, int]:
    """Return the number of each series to read, by the name that it gets."""
    keys = series_codes.meeting_conditions(catalogue.keys, request.where)
    if not len(keys):
        raise ValueError("The file has no series beside its time.")
    # In a file of several frequencies, the user's one rules out series that lack it.
    by_kind = catalogue.times.by_kind if catalogue.times else {}
    times = by_kind.get(request.period_kind or "")

    def with_values(keys: pd.DataFrame) -> pd.DataFrame:
        if times is None:
            return keys
        return keys[[_has_values(catalogue.cells(i), times) for i in keys.index]]

    if not request.columns:
        if catalogue.is_default is not None:
            keys = keys[catalogue.is_default[keys.index]]
        if not len(keys := with_values(keys)):
            raise ValueError("The file has no values beside its times and codes.")
        return dict(zip(series_codes.short_names(keys), keys.index, strict=True))
    series: dict[str, int] = {}
    for code in request.columns:
        matches = series_codes.with_code(keys, code)
        if len(matches) > 1 and len(filled := with_values(matches)):
            matches = filled
        number, name = series_codes.only_series(matches, code)
        if number in series.values():
            raise ValueError(
                f"{option('columns')} names {name!r} twice. Choose each series once."
            )
        series[name] = number
    return series


def _require_two(names: list[str]) -> None:
    if len(names) > 2:
        raise ValueError(
            f"The file has {len(names):,} series: {series_codes.quoted(names)}. Choose "
            f"two or more with {option('columns')}."
        )
    if len(names) < 2:
        raise ValueError(
            "Two series are needed, and the file has only "
            f"{series_codes.quoted(names)}. If its columns were not told apart, name "
            f"the {option('delimiter')}."
        )


def _has_values(cells: pd.Series, times: pd.Series) -> bool:
    """Tell whether a series has a value at any of these times."""
    return not all(map(is_missing, cells[cells.index.isin(times.index)].unique()))


def _choose_times(
    catalogue: Catalogue, cells: dict[str, pd.Series], request: Request
) -> pd.Series | None:
    """Return the times of the series' only frequency, or of the user's one."""
    if catalogue.times is None:
        return None
    by_kind = catalogue.times.by_kind
    if len(by_kind) > 1:
        by_kind = {
            kind: times
            for kind, times in by_kind.items()
            if any(_has_values(texts, times) for texts in cells.values())
        } or by_kind
    if len(by_kind) == 1:
        return next(iter(by_kind.values()))
    if request.period_kind in by_kind:
        return by_kind[request.period_kind]
    choices = ", ".join(
        f"{times.nunique():,} {_PERIOD_KINDS[kind][0]} "
        f"({option('freq', _PERIOD_KINDS[kind][1])})"
        for kind, times in by_kind.items()
    )
    raise ValueError(f"The file mixes several frequencies. Choose one: {choices}.")


def _decimal_marks(
    catalogue: Catalogue, cells: dict[str, pd.Series], delimiter: str, request: Request
) -> set[str]:
    """Return the file's decimal marks, for a series that does not show its own."""
    if request.decimal is not None:
        return {request.decimal}
    # A sample of all series, chosen or not. Its size only bounds the time taken.
    first_series = map(catalogue.cells, range(min(len(catalogue.keys), 100)))
    sample = {cell for texts in first_series for cell in texts.iloc[:SAMPLE_ROWS]}
    marks = evident_decimal_marks(map(number_readings, sample))
    has_commas = any("," in cell for texts in cells.values() for cell in texts.unique())
    # With no evidence a point is a decimal point, unless the file has semicolons, as
    # those with decimal commas do.
    return {"."} if not marks and delimiter != ";" and not has_commas else marks


def _to_frame(
    cells: dict[str, pd.Series],
    times: pd.Series | None,
    marks: set[str],
    lines: dict[str, int],
    request: Request,
) -> pd.DataFrame:
    """Convert each series' cells, and set the series side by side, oldest row first.

    `lines` has the line of each series that is a row of the file, for errors to name.
    """
    columns, searched_for_codes = {}, {}
    all_na_codes = missing_codes.by_series(request.na_values, list(cells))
    for (name, texts), na_codes in zip(cells.items(), all_na_codes, strict=True):
        index = pd.RangeIndex(len(texts))
        if times is not None:
            texts = texts[texts.index.isin(times.index)]
            index = _time_index(times, texts.index, name)
        if name in lines:
            texts = texts.set_axis([lines[name]] * len(texts))
        values = read_values(texts.rename(name), marks, na_codes, request)
        if request.columns and values.isna().all():
            raise ValueError(
                f"Column {name!r} is empty. Choose another with {option('columns')}."
            )
        if values.dtype.kind in "if" and len(values) and not request.states:
            _warn_of_missing_codes(values, name)
        columns[name] = values.set_axis(index)
        if na_codes:  # a code may be written as text, or as a number with a comma
            numbers = [
                number
                for text in texts.unique()
                for number in number_readings(text).values()
            ]
            searched_for_codes[name] = [texts, pd.Series(numbers, dtype=object)]
    stated = missing_codes.keyed_by_name(request.na_values, list(cells))
    missing_codes.warn_of_unmatched(stated, searched_for_codes)

    data = pd.concat(columns, axis=1, sort=False)
    if times is not None:
        data = data.sort_index()
        if request.step is not None:  # refuse times that do not have this frequency
            same_unit = np.ones(len(data) - 1, dtype=bool)
            frequency.stated(data.index, same_unit, request.step)
    return data


def _time_index(times: pd.Series, lines: pd.Index, name: str) -> pd.Index:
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


def _warn_of_missing_codes(values: pd.Series, name: str) -> None:
    """Warn of numbers such as -999, which usually stand for a missing value."""
    distinct = values.dropna().unique()
    # Codes such as 9 are suspect only on a scale: a few whole numbers that recur. The
    # bounds of 25 numbers, and five rows for each, were not tuned.
    are_few = len(distinct) <= 25 and 5 * len(distinct) <= len(values)
    is_scale = are_few and not (distinct % 1).any()
    missing_codes.warn_of_usual(distinct, name, ordinal=is_scale)
