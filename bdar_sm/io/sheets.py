"""A file's bytes as sheets, which are rows of text cells.

This is the only module that knows file formats. `read_sheets` recognises a format by
the file's first bytes. A text file gives one sheet, once its encoding and delimiter are
found, and an Excel workbook gives one for each tab. Another format needs a function
from bytes to sheets, and a branch in `read_sheets`.

The sample sizes and shares in this module are rules of thumb, and were not tuned.
"""

import codecs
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
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any, NamedTuple

import charset_normalizer

from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, option, silenced
from bdar_sm.data.types import FileLike
from bdar_sm.io.cells import is_missing, is_value
from bdar_sm.io.request import Request, warn_of_reading

# The rows from which a file's structure is inferred: enough to get past any preamble,
# and few enough that the cost does not grow with the file.
SAMPLE_ROWS = 500

_GZIP_SIGNATURE, _ZIP_SIGNATURE = b"\x1f\x8b", b"PK\x03\x04"
_UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or an encrypted one",
    b"PAR1": "in the Parquet format",
    b"<stata_dta>": "in Stata's format",
    b"%PDF": "a PDF",
}
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# The legacy encodings that spreadsheets write, commonest first.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp1254"),
    *("cp1257", "cp932", "gb18030", "cp949", "cp950"),
)
# The byte order mark, the zero-width space, two marks of direction and DOS's file end.
_INVISIBLE_CHARACTERS = "\ufeff\u200b\u200e\u200f\x1a"
# A first line such as "sep=;", which Excel understands.
_DELIMITER_LINE = re.compile(r'\A"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
# Commas also stand inside numbers, and spaces inside names, so ties go against them.
_DELIMITERS = "\t;|, "
# A workbook's XML takes roughly this many times the bytes of the same table in CSV.
_XML_BYTES_PER_CSV_BYTE = 5


class Row(NamedTuple):
    """One row of a sheet.

    `line` counts from 1. `cells` are trimmed, and end with the last that is not empty.
    `width` is the number of cells that the file has in the row, empty or not.
    """

    line: int
    cells: list[str]
    width: int

    def cell(self, column: int) -> str:
        """Return one cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def n_filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.cells) - self.cells.count("")


class Sheet(NamedTuple):
    """The rows of a workbook's sheet, which has a `name`; or those of a text file."""

    rows: list[Row]
    name: str | None = None
    delimiter: str = ","


class _TrimmedCells(dict[str, str]):
    """Trims each distinct cell once, so that equal cells also share their memory."""

    def __missing__(self, cell: str) -> str:
        self[cell] = text = " ".join(cell.split())
        return text

    def row(self, line: int, cells: Sequence[str]) -> Row:
        texts = list(map(self.__getitem__, cells))
        while texts and not texts[-1]:
            texts.pop()
        return Row(line, texts, len(cells))


def read_sheets(source: FileLike, request: Request) -> list[Sheet]:
    """Return the sheets of a path or an open file, whatever its format."""
    if hasattr(source, "read"):
        content = _read_within_limit(source)  # type: ignore[arg-type]
    elif isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            content = _read_within_limit(file)
    else:
        raise TypeError(
            f"path must be a path or an open file, not {type(source).__name__}."
        )
    if isinstance(content, str):
        content, request = content.encode(), request._replace(encoding="utf-8")

    if content.startswith(_GZIP_SIGNATURE):
        try:
            content = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error):
            raise ValueError(
                "The gzip archive is damaged. Download it again."
            ) from None
    if content.startswith(_ZIP_SIGNATURE):
        return _read_workbook(content)
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(
                f"The file is {description}. Save the table as CSV or .xlsx."
            )
    return [_split_text(_decode(content, request), request.delimiter)]


def _read_within_limit(file: IO[Any] | gzip.GzipFile) -> Any:
    """Return a file's bytes or text, and stop as soon as they pass the limit."""
    pieces, size = [file.read(2**20)], 0
    while pieces[-1]:
        check_size(size := size + len(pieces[-1]), "bytes")
        pieces.append(file.read(2**20))
    return pieces[-1].join(pieces)  # the last piece is b"" or ""


def check_size(size: float, unit: str) -> None:
    """Refuse a file that has too many "bytes", "lines" or "cells"."""
    if size > (limit := LIMITS[f"file {unit}"]):
        raise ValueError(
            f"The file is too large: the limit is {limit:,} {unit}. Save the series "
            "that you need in a file of their "
            f"own{advice(', or read it with pandas')}."
        )


# Text files: the encoding


def _decode(content: bytes, request: Request) -> str:
    """Return a file's text, with one kind of line end and with composed accents."""
    encoding = (
        request.encoding
        or _unicode_encoding(content)
        or _guess_code_page(content, [*request.codes, *request.states])
    )
    try:
        text = content.decode(encoding).rstrip("\0")
    except LookupError:
        raise ValueError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError:
        raise ValueError(
            f"The file is not valid {encoding}. Name its encoding with "
            f"{option('encoding')}."
        ) from None
    _refuse_binary(text)
    for character in _INVISIBLE_CHARACTERS:
        text = text.replace(character, "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return unicodedata.normalize("NFC", text)


def _unicode_encoding(content: bytes) -> str | None:
    """Return the form of Unicode that a file is in, if any."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    head = content[:4096]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) / 8:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"


def _guess_code_page(content: bytes, expected_words: Sequence[str]) -> str:
    """Return the legacy encoding of a file that is not Unicode.

    That is the first code page in which the file holds all the user's accented words.
    Failing that, charset_normalizer guesses, and the user is told.
    """
    _refuse_binary(content.decode("latin-1"))
    _refuse_damaged_utf8(content)
    # Rows of plain numbers would drown the few lines that carry any evidence.
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    evidence = b"\n".join(lines)
    if accented := [word.casefold() for word in expected_words if not word.isascii()]:
        for page in _CODE_PAGES:
            text = evidence.decode(page, errors="replace").casefold()
            if "\ufffd" not in text and all(word in text for word in accented):
                return page

    # A match's "chaos" measures how garbled its text looks. A few names are too little
    # text to tell languages by, so ties go to the commonest code page.
    matches = charset_normalizer.from_bytes(evidence, cp_isolation=list(_CODE_PAGES))
    ranked = [
        (match.chaos, _CODE_PAGES.index(page))
        for match in matches
        for page in match.could_be_from_charset
        if page in _CODE_PAGES
    ]
    page = _CODE_PAGES[min(ranked)[1] if ranked else 0]
    warn_of_reading(
        f"The file is not UTF-8 and is read as {page}.",
        f"If names look wrong, pass {option('encoding')}.",
    )
    return page


def _line_of(character: str, text: str) -> int:
    return text.count("\n", 0, text.index(character)) + 1


def _refuse_binary(text: str) -> None:
    if "\0" in text:
        raise ValueError(
            f"Line {_line_of(chr(0), text)} holds a NUL byte, so the file is not plain "
            "text. Save the table as CSV."
        )


def _refuse_damaged_utf8(content: bytes) -> None:
    """Refuse UTF-8 with a stray byte, since a code page would garble all the rest.

    The file counts as UTF-8 if two thirds of its characters beyond ASCII are valid.
    """
    text, invalid = content.decode("utf-8", errors="replace"), "\ufffd"
    if sum(not character.isascii() for character in text) >= 3 * text.count(invalid):
        raise ValueError(
            f"The file is UTF-8 but for a character on line {_line_of(invalid, text)}. "
            f"Type it again, or pass {option('encoding')}."
        )


# Text files: the delimiter and the rows


def _split_text(text: str, delimiter: str | None) -> Sheet:
    """Split text at the user's delimiter, the one that it declares, or the best one."""
    check_size(text.count("\n"), "lines")
    if declared := _DELIMITER_LINE.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"{option('delimiter', delimiter)} must be one character, such as ';'."
        )
    # Python's csv module refuses long cells, by a setting of the whole process.
    usual_limit = csv.field_size_limit(LIMITS["file bytes"])
    try:
        delimiter = delimiter or _guess_delimiter(text)
        # Columns that are aligned with spaces have several between two cells.
        check_size(text.count(delimiter) / (4 if delimiter == " " else 1), "cells")
        return Sheet(_split_rows(text, delimiter), None, delimiter)
    finally:
        csv.field_size_limit(usual_limit)


def _csv_reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":  # or the spaces that end a line would make another cell
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _guess_delimiter(text: str) -> str:
    """Choose the mark that gives most rows one length, and most cells a value.

    A mark's score is the number of lines that it splits, times one plus the share of
    numbers, dates and missing values among the cells that result.
    """
    lines = list(islice(io.StringIO(text[: 2**21]), SAMPLE_ROWS))
    scores: dict[str, float] = {}
    for mark in _DELIMITERS:
        records = [record for record in _csv_reader(lines, mark) if len(record) > 1]
        # Any sentence has spaces, so they count only if the other marks do badly.
        best_other = max(scores.values(), default=0)
        if not records or (mark == " " and 2 * best_other > len(records)):
            continue
        width, n_regular = Counter(map(len, records)).most_common(1)[0]
        last_records = [record for record in records[-20:] if len(record) == width]
        cells = [cell.strip() for record in last_records for cell in record[:50]]
        n_values = sum(is_value(cell) or is_missing(cell) for cell in cells)
        # Rows may lack their last cells, and then count for a little less.
        n_lines = n_regular + 0.9 * (len(records) - n_regular)
        scores[mark] = n_lines * (1 + n_values / max(len(cells), 1))
    return max(scores, key=scores.__getitem__, default=",")


def _split_rows(text: str, delimiter: str) -> list[Row]:
    """Parse CSV, and number each row by the line on which it starts."""
    lines = io.StringIO(text).readlines()
    reader, trimmed = _csv_reader(lines, delimiter), _TrimmedCells()
    rows, line = [], 1
    for record in reader:
        if reader.line_num > line:
            # A cell may span lines, but an unclosed quote would swallow rows.
            try:
                list(_csv_reader(lines[line - 1 : reader.line_num], delimiter, True))
            except csv.Error:
                raise ValueError(
                    f"Line {line} opens a quotation mark and does not close it. Remove "
                    "it, or close it."
                ) from None
        rows.append(trimmed.row(line, record))
        line = reader.line_num + 1
    return rows


# Excel workbooks


def _read_workbook(content: bytes) -> list[Sheet]:
    """Return the sheets of an .xlsx file, which is a zip archive of XML files."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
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
    xml_bytes = sum(member.file_size for member in members)
    check_size(xml_bytes / _XML_BYTES_PER_CSV_BYTE, "bytes")
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ImportError(
            "Reading a workbook needs openpyxl: pip install openpyxl"
        ) from None
    try:
        # openpyxl warns of styles and extensions that have no bearing on values.
        with (
            silenced(),
            contextlib.closing(
                load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            ) as book,
        ):
            return list(_workbook_sheets(book.worksheets))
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


def _workbook_sheets(worksheets: Iterable[Any]) -> Iterator[Sheet]:
    """Yield openpyxl's worksheets as text."""
    trimmed, n_cells = _TrimmedCells(), 0
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # exports often state them wrongly
        rows = []
        for line, values in enumerate(worksheet.iter_rows(values_only=True), start=1):
            check_size(n_cells := n_cells + len(values), "cells")
            rows.append(trimmed.row(line, list(map(_workbook_cell_text, values))))
        yield Sheet(rows, worksheet.title)


def _workbook_cell_text(value: object) -> str:
    """Write a workbook's value as text that the later steps read back exactly."""
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, so round them to the second.
        time = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
        return str(time.date() if time.time() == datetime.time() else time)
    if isinstance(value, float):
        # An exponent leaves no doubt that the point in 1.234 is a decimal point.
        text = repr(value).removesuffix(".0")
        return f"{text}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    return "" if value is None else unicodedata.normalize("NFC", str(value))
