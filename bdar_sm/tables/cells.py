"""The cells of a table: text, which remembers the number that it was written from."""

from __future__ import annotations

import math

STARS_NOTE = "Significance: * p < 0.1, ** p < 0.05, *** p < 0.01."
_LEVELS = (0.1, 0.05, 0.01)


class Number(str):
    """A written number; make one with `number`.

    `role` is "error" for a standard error, which has parentheses; "fixed" for one that
    keeps its decimals at any size; "best" for the lowest criterion, which has a mark;
    "pvalue"; or empty. `pvalue` is that of the number's test, and `stars` are those
    that it shows. `figure` is the text without any of these.
    """

    value: float
    digits: int
    role: str
    pvalue: float
    stars: str
    figure: str

    @property
    def bound(self) -> str:
        """The figure that a p-value is below, if it is too small to be written."""
        least = 10.0**-self.digits
        small = self.role == "pvalue" and self.value < least
        return f"{least:.{self.digits}f}" if small else ""

    def restyled(self, digits: int | None, stars: bool) -> Number:
        """Write the number again, with other decimals or with its stars."""
        digits = self.digits if digits is None else digits
        return number(self.value, digits, self.role, self.pvalue, stars)


def number(
    value: float,
    digits: int = 4,
    role: str = "",
    pvalue: float = math.nan,
    stars: bool = False,
) -> Number:
    """Write a number with fixed decimals unless that would hide it; NaN is blank."""
    tiny = digits > 3 and 1e-14 < abs(value) < 10.0 ** (1 - digits)
    if math.isnan(value):
        figure = ""
    elif role in ("", "error") and (tiny or abs(value) >= 1e6):
        figure = f"{value:.3g}"
    else:
        figure = f"{round(value, digits) + 0.0:.{digits}f}"
    marks = {"error": "({})", "best": "*{}"}.get(role, "{}")
    cell = Number(figure and marks.format(figure))
    cell.value, cell.digits, cell.role, cell.pvalue = value, digits, role, pvalue
    cell.stars = "*" * sum(stars and pvalue < level for level in _LEVELS if figure)
    cell.figure = figure
    return cell


def stars_of(cell: str) -> str:
    """Return the stars that follow a cell."""
    return cell.stars if isinstance(cell, Number) else ""


class Placeholder(str):
    """A cell whose meaning the page's layout gives, and that CSV must spell out.

    In the meaning of a row's label, ``{}`` stands for the label of the row above.
    """

    meaning: str

    def __new__(cls, text: str, meaning: str = "") -> Placeholder:
        """Make a cell that shows `text`, and is `meaning` in CSV."""
        cell = super().__new__(cls, text)
        cell.meaning = meaning
        return cell
