"""A file as rows of text cells: one sheet of a text file, or a workbook's sheets."""

import contextlib
import csv
import datetime
import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, option, silenced
from bdar_sm.io.cells import is_missing, is_value
from bdar_sm.io.decoding import decode

_SAMPLE_SIZE = 500
_DECLARATION = re.compile(r'\A"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
# Commas also stand inside numbers, and spaces inside names, so ties go against them.
_DELIMITERS = "\t;|, "
# A workbook's XML takes about this many times the bytes of the same table in CSV.
_XML_GROWTH = 5


class Row(NamedTuple):
    """A line's number and its trimmed cells; only `width` counts empty last ones."""

    line: int
    cells: list[str]
    width: int

    def cell(self, column: int) -> str:
        """Return one cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.cells) - self.cells.count("")


class Sheet(NamedTuple):
    """The rows of a workbook's sheet, which has a `name`; or those of a text file."""

    rows: list[Row]
    name: str | None = None
    delimiter: str = ","


class _Tidy(dict[Any, str]):
    """Trims each distinct cell once, so that equal cells also share their memory."""

    def __missing__(self, cell: str) -> str:
        self[cell] = text = " ".join(cell.split())
        return text

    def row(self, line: int, cells: Sequence[str]) -> Row:
        texts = list(map(self.__getitem__, cells))
        while texts and not texts[-1]:
            texts.pop()
        return Row(line, texts, len(cells))


def read_sheets(
    source: Any, encoding: str | None, delimiter: str | None, words: Sequence[str]
) -> list[Sheet]:
    """Read a path or an open file; expected `words` help to tell its encoding."""
    raw = _content(source)
    if isinstance(raw, str):
        raw, encoding = raw.encode(), "utf-8"
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = _limited(gzip.GzipFile(fileobj=io.BytesIO(raw)))
        except (OSError, EOFError, zlib.error):
            raise ValueError(
                "The gzip archive is damaged. Download it again."
            ) from None
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw)
    return [_text_sheet(decode(raw, encoding, words), delimiter)]


def _content(source: Any) -> Any:
    if hasattr(source, "read"):
        return _limited(source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"path must be a path or an open file, not {type(source).__name__}."
        )
    with open(os.path.expanduser(source), "rb") as file:
        return _limited(file)


def _limited(file: Any) -> Any:
    pieces, size = [file.read(2**20)], 0
    while pieces[-1]:
        _check_size(size := size + len(pieces[-1]), "bytes")
        pieces.append(file.read(2**20))
    return pieces[-1].join(pieces)


def _check_size(size: float, what: str) -> None:
    if size > (most := LIMITS[f"file {what}"]):
        raise ValueError(
            f"The file is too large: the limit is {most:,} {what}. Save the series "
            "that you need in a file of their "
            f"own{advice(', or read it with pandas')}."
        )


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table that has more cells than the limit, empty ones included."""
    _check_size(rows * columns, "cells")


def _text_sheet(text: str, delimiter: str | None) -> Sheet:
    _check_size(text.count("\n"), "lines")
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"{option('delimiter', delimiter)} must be one character, such as ';'."
        )
    with _any_cell_length():
        delimiter = delimiter or _delimiter(text)
        _check_size(text.count(delimiter) / (4 if delimiter == " " else 1), "cells")
        return Sheet(_csv_rows(text, delimiter), None, delimiter)


@contextlib.contextmanager
def _any_cell_length() -> Iterator[None]:
    before = csv.field_size_limit(LIMITS["file bytes"])
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _reader(lines: Any, delimiter: str, strict: bool = False) -> Any:
    lines = map(_stripped, lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _stripped(line: str) -> str:
    return line.strip() + "\n"


def _delimiter(text: str) -> str:
    """Choose the mark that gives most rows one length, and most cells a value."""
    lines = list(islice(io.StringIO(text[: 2**21]), _SAMPLE_SIZE))
    scores = {}
    for mark in _DELIMITERS:
        records = [record for record in _reader(lines, mark) if len(record) > 1]
        if records:
            width, count = Counter(map(len, records)).most_common(1)[0]
            cells = [
                z.strip() for r in records[-20:] if len(r) == width for z in r[:50]
            ]
            share = sum(is_value(z) or is_missing(z) for z in cells) / max(
                len(cells), 1
            )
            # Rows may lack their last cells, and then count for a little less.
            scores[mark] = (count + 0.9 * (len(records) - count)) * (1 + share)
            if mark == " " and 2 * max(scores.get(m, 0) for m in "\t;|,") > len(
                records
            ):
                del scores[mark]
    return max(scores, key=scores.__getitem__, default=",")


def _csv_rows(text: str, delimiter: str) -> list[Row]:
    lines = io.StringIO(text).readlines()
    reader, tidy, rows, line = _reader(lines, delimiter), _Tidy(), [], 1
    for record in reader:
        if reader.line_num > line:
            # A cell may span lines, but an unclosed quote would swallow rows.
            try:
                list(_reader(lines[line - 1 : reader.line_num], delimiter, strict=True))
            except csv.Error:
                raise ValueError(
                    f"Line {line} opens a quotation mark and does not close it. Remove "
                    "it, or close it."
                ) from None
        rows.append(tidy.row(line, record))
        line = reader.line_num + 1
    return rows


def _workbook(raw: bytes) -> list[Sheet]:
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    except zipfile.BadZipFile:
        raise ValueError(
            "The file is a damaged spreadsheet or zip archive. Save the table as CSV."
        ) from None
    names = [member.filename for member in members]
    if "xl/workbook.xml" not in names:
        raise ValueError(
            f"The file is a zip archive of {listing(names, 4)}. Unpack it, or if it "
            "is a spreadsheet, save it as CSV or .xlsx."
        )
    _check_size(sum(member.file_size for member in members) / _XML_GROWTH, "bytes")
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            "Reading a workbook needs openpyxl: pip install openpyxl"
        ) from None
    # openpyxl warns of styles and extensions that have no bearing on values.
    with silenced():
        try:
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True
            )
            with contextlib.closing(book):
                sheets = list(_sheets(book))
        except (
            KeyError,
            SyntaxError,
            TypeError,
            OSError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(
                f"The workbook is damaged ({error}). Save it again, or as CSV."
            ) from error
    return sheets


def _sheets(book: Any) -> Iterator[Sheet]:
    tidy, cells = _Tidy(), 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # exports often state them wrongly
        rows = []
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            _check_size(cells := cells + len(values), "cells")
            rows.append(tidy.row(line, list(map(_cell_text, values))))
        yield Sheet(rows, sheet.title)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day.
        value = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
        return str(value.date() if value.time() == datetime.time() else value)
    if isinstance(value, float):
        # An exponent leaves no doubt that the point in 1.234 is a decimal point.
        text = repr(value).removesuffix(".0")
        return text + "e0" * (re.fullmatch(r"-?\d{1,3}\.\d{3}", text) is not None)
    return "" if value is None else unicodedata.normalize("NFC", str(value))
