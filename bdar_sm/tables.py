"""Tables and notes that print alike as text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from bdar_sm.data.periods import label

_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        **{sign: f"${sign}$" for sign in "<>|"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        # After a line break, a bracket or a star would be read as its argument.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def number(value: float, digits: int = 4) -> str:
    """Write a number with fixed decimals unless that would hide it; NaN is blank."""
    if np.isnan(value):
        return ""
    if abs(value) >= 1e6 or (digits > 3 and 1e-14 < abs(value) < 10.0 ** (1 - digits)):
        return f"{value:.3g}"
    return f"{round(value, digits) + 0.0:.{digits}f}"


class Table(NamedTuple):
    """Rows of text. The first `stubs` columns are labels; `rules` precede rows."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    caption: str = ""
    stubs: int = 1
    rules: Sequence[int] = ()

    @classmethod
    def of(
        cls, frame: pd.DataFrame, caption: str = "", digits: int = 3, most: int = 60
    ) -> Table:
        """Write out a data frame, or its two ends if it is long."""

        def write(value: Any) -> str:
            return number(value, digits) if isinstance(value, float) else label(value)

        shown = (
            frame
            if len(frame) <= most
            else frame.iloc[np.r_[: most // 4, -(most // 4) : 0]]
        )
        levels = frame.index.nlevels
        rows = [
            [*map(label, key if levels > 1 else [key]), *map(write, values)]
            for key, values in zip(
                shown.index, shown.itertuples(index=False, name=None), strict=True
            )
        ]
        if len(shown) < len(frame):
            rows.insert(most // 4, ["..."] * len(rows[0]))
        names = ["" if name is None else str(name) for name in frame.index.names]
        return cls(rows, [*names, *map(label, frame.columns)], caption, levels)

    @classmethod
    def facts(
        cls, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]] = ()
    ) -> Table:
        """Set one or two lists of named values side by side."""
        columns = [
            [(f"{name}:", value) for name, value in side]
            for side in (left, right)
            if side
        ]
        rows = [
            [
                cell
                for side in columns
                for cell in (side[i] if i < len(side) else ("", ""))
            ]
            for i in range(max(map(len, columns)))
        ]
        return cls(rows)

    @property
    def lines(self) -> list[Sequence[str]]:
        """The header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def aligns(self) -> str:
        """An "l" or an "r" for each column."""
        size = len(self.lines[0])
        return (
            "l" * self.stubs + "r" * (size - self.stubs)
            if self.header
            else "lr" * (size // 2)
        )

    @property
    def widths(self) -> list[int]:
        """The width of each column, with the space before it."""
        columns = zip(*self.lines, strict=True)
        return [max(map(len, column)) + 2 * (i > 0) for i, column in enumerate(columns)]

    def text(self, width: int) -> list[str]:
        """Return the lines of the table, spread over a width."""
        widths, aligns = self.widths, self.aligns
        spare, right = (
            width - sum(widths),
            [i for i, a in enumerate(aligns) if a == "r"],
        )
        for turn, i in enumerate(right):
            widths[i] += (spare + turn) // len(right)
        lines = [
            "".join(
                cell.rjust(size)
                if align == "r"
                else ("  " * (i > 0) + cell).ljust(size)
                for i, (cell, size, align) in enumerate(
                    zip(line, widths, aligns, strict=True)
                )
            ).rstrip()
            for line in self.lines
        ]
        return [self.caption] * bool(self.caption) + self._ruled(lines, "-" * width)

    def html(self) -> str:
        """Return the table as HTML."""
        rows = []
        for row, line in enumerate(self.lines, start=-bool(self.header)):
            cells = []
            for cell, align in zip(line, self.aligns, strict=True):
                tag = "th" if row < 0 or align == "l" else "td"
                style = f"text-align: {'left' if align == 'l' else 'right'}"
                style += "; border-top: 1px solid" * (row in self.rules)
                cells.append(f'<{tag} style="{style}">{_html(cell)}</{tag}>')
            rows.append(f"<tr>{''.join(cells)}</tr>")
        caption = (
            f'<caption style="caption-side: top">{_html(self.caption)}</caption>'
            * bool(self.caption)
        )
        return "\n".join(
            [f'<table class="simpletable dataframe">{caption}', *rows, "</table>"]
        )

    def latex(self) -> str:
        """Return the table as a LaTeX tabular that needs the booktabs package."""
        lines = [
            " & ".join(cell.translate(_LATEX) for cell in line) + r" \\"
            for line in self.lines
        ]
        words = self.caption.translate(_LATEX)
        caption = rf"\multicolumn{{{len(self.aligns)}}}{{l}}{{{words}}} \\"
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{self.aligns}}}",
                *[caption] * bool(self.caption),
                r"\toprule",
                *self._ruled(lines, r"\midrule"),
                r"\bottomrule",
                r"\end{tabular}",
            ]
        )

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        for row in sorted({0, *self.rules} if self.header else (), reverse=True):
            lines.insert(row + 1, rule)
        return lines


def _html(text: str) -> str:
    # Notebooks typeset what lies between two dollar signs, unless tags part them.
    return html.escape(text).replace("$", "<span>$</span>")


class Report(Summary):
    """A statsmodels summary in which users' labels stay text in every format."""

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()
    ) -> None:
        self.title, self._tables, self.notes = title, list(tables), list(notes)
        self.tables = [
            SimpleTable(table.rows, list(table.header) or None)
            for table in tables
            if table.rows
        ]
        self.extra_txt = "\n".join(notes) or None

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML."""

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes under the tables."""
        self.notes += etext
        self.extra_txt = "\n".join(self.notes)

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(_WIDTH, *(sum(table.widths) for table in self._tables))
        lines = [self.title.center(width).rstrip(), "=" * width]
        for table in self._tables:
            lines += [*table.text(width), "=" * width]
        for note in self.notes:
            lines += textwrap.wrap(
                note,
                width,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = (f"<p><small>{_html(note)}</small></p>" for note in self.notes)
        tables = (table.html() for table in self._tables)
        return "\n".join(
            [f"<p><strong>{_html(self.title)}</strong></p>", *tables, *notes]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX; the document needs the booktabs package."""
        title = rf"\textbf{{{self.title.translate(_LATEX)}}}"
        body = "\n\n\\medskip\n".join(
            [title, *(table.latex() for table in self._tables)]
        )
        notes = (
            rf"{{\footnotesize\noindent {note.translate(_LATEX)}\par}}"
            for note in self.notes
        )
        return "\n".join([r"\begin{center}", body, r"\end{center}", *notes])


class Displayed:
    """An object that shows itself as its summary."""

    def summary(self) -> Report:
        """Return the tables and notes, for printing or for export."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
