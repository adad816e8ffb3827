"""A file's bytes as text."""

import codecs
import unicodedata
from collections.abc import Sequence

import charset_normalizer

from bdar_sm.core.messages import option, warn

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or an encrypted one",
    b"PAR1": "in the Parquet format",
    b"<stata_dta>": "in Stata's format",
    b"%PDF": "a PDF",
}
# What spreadsheets write, commonest first.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp1254"),
    *("cp1257", "cp932", "gb18030", "cp949", "cp950"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"


def decode(raw: bytes, encoding: str | None = None, words: Sequence[str] = ()) -> str:
    """Decode a text file and normalise its accents and line ends.

    Parameters
    ----------
    raw : bytes
        The file's contents.
    encoding : str, optional
        By default it is detected, with a warning if that takes a guess.
    words : sequence of str
        Names expected in the file, which help to tell code pages apart.

    Returns
    -------
    str
        The text, in Unicode's composed form.
    """
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"The file is {kind}. Save the table as CSV or .xlsx.")
    encoding = encoding or _unicode_encoding(raw) or _code_page(raw, words)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError:
        raise ValueError(
            f"The file is not valid {encoding}. Name its encoding with "
            f"{option('encoding')}."
        ) from None
    text = text.rstrip("\0")
    _refuse_binary(text)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return unicodedata.normalize("NFC", text)


def _unicode_encoding(raw: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"


def _refuse_binary(text: str) -> None:
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds a NUL byte, so the file is not plain text. "
            "Save the table as CSV."
        )


def _refuse_damaged_utf8(raw: bytes) -> None:
    """Refuse UTF-8 with a stray byte, since a code page would garble all the rest."""
    text = raw.decode("utf-8", errors="replace")
    broken = text.count("\ufffd")
    if sum(not character.isascii() for character in text) >= 3 * broken:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"The file is UTF-8 but for a character on line {line}. "
            f"Type it again, or pass {option('encoding')}."
        )


def _code_page(raw: bytes, words: Sequence[str]) -> str:
    _refuse_binary(raw.decode("latin-1"))
    _refuse_damaged_utf8(raw)
    # Rows of plain numbers would drown the few lines that carry any evidence.
    lines = dict.fromkeys(line for line in raw.splitlines() if not line.isascii())
    evidence = b"\n".join(lines)
    accented = [word for word in words if not word.isascii()]
    for page in _CODE_PAGES if accented else ():
        text = evidence.decode(page, errors="replace")
        if "\ufffd" not in text and all(
            w.casefold() in text.casefold() for w in accented
        ):
            return page

    matches = charset_normalizer.from_bytes(evidence, cp_isolation=list(_CODE_PAGES))
    # A few names are too little text to tell languages by: ties go to the commonest.
    ranked = [
        (match.chaos, _CODE_PAGES.index(page))
        for match in matches
        for page in match.could_be_from_charset
        if page in _CODE_PAGES
    ]
    page = _CODE_PAGES[min(ranked)[1] if ranked else 0]
    warn(
        f"The file is not UTF-8 and is read as {page}. "
        f"If names look wrong, pass {option('encoding')}.",
        UserWarning,
    )
    return page
