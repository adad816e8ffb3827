"""Tables as plain text, HTML and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterator, Sequence

from bdar_sm.tables.cells import Number, Placeholder, stars_of
from bdar_sm.tables.grid import Grid

_WIDTH = 78
# What a spreadsheet would run: a sign at the start, unless a plain number follows.
_FORMULA = re.compile(r"\s*(?![+-][\d.]+$)[=+@-]|[\t\r]")


def as_text(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    """Return a title, tables and notes as text of one width."""
    tables = list(map(_plain_cells, grids))
    width = max([_WIDTH, *(sum(_widths(cells)) for cells in tables)])
    lines = [title.center(width).rstrip(), "=" * width]
    for grid, cells in zip(grids, tables, strict=True):
        lines += [*_text_lines(grid, cells, width), "=" * width]
    for note in notes:
        lines += textwrap.wrap(
            note,
            width,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines)


def _plain_cells(grid: Grid) -> list[list[str]]:
    """Return the cells on one line each, with room for their column's stars."""
    rooms = grid.stars
    return [
        [
            re.sub(r"[\t\n\r]", " ", cell) + stars_of(cell).ljust(room)
            for cell, room in zip(line, rooms, strict=True)
        ]
        for line in grid.lines
    ]


def _widths(cells: Sequence[Sequence[str]]) -> list[int]:
    """Return the width of each column, with the space before it."""
    columns = zip(*cells, strict=True)
    return [max(map(len, column)) + 2 * (i > 0) for i, column in enumerate(columns)]


def _text_lines(
    grid: Grid, cells: Sequence[Sequence[str]], width: int
) -> Iterator[str]:
    """Yield the lines of a table, spread over a width."""
    widths, right = _widths(cells), [i for i, a in enumerate(grid.aligns) if a == "r"]
    spare = width - sum(widths)
    for turn, i in enumerate(right):
        widths[i] += (spare + turn) // len(right)
    if grid.caption:
        yield grid.caption
    for row, line in enumerate(cells):
        if row in grid.rules:
            yield "-" * width
        yield "".join(
            cell.rjust(size) if i in right else ("  " * (i > 0) + cell).ljust(size)
            for i, (cell, size) in enumerate(zip(line, widths, strict=True))
        ).rstrip()


def as_html(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    """Return a title, tables and notes as HTML."""
    return "\n".join(
        [
            f"<p><strong>{_escaped(title)}</strong></p>",
            *map(html_table, grids),
            *(f"<p><small>{_escaped(note)}</small></p>" for note in notes),
        ]
    )


def html_table(grid: Grid, infinity: str = "&infin;") -> str:
    """Return one table as HTML."""
    rows = []
    for row, line in enumerate(grid.lines):
        cells = []
        for cell, align in zip(line, grid.aligns, strict=True):
            tag = "th" if row < grid.headers or align == "l" else "td"
            style = f"text-align: {'left' if align == 'l' else 'right'}"
            style += "; border-top: 1px solid" * (grid.headers < row in grid.rules)
            cells.append(f'<{tag} style="{style}">{_html_cell(cell, infinity)}</{tag}>')
        rows.append(f"<tr>{''.join(cells)}</tr>")
    caption = f'<caption style="caption-side: top">{_escaped(grid.caption)}</caption>'
    start = '<table class="simpletable dataframe">' + caption * bool(grid.caption)
    return "\n".join([start, *rows, "</table>"])


def _html_cell(cell: str, infinity: str) -> str:
    if not isinstance(cell, Number):
        return _escaped(cell)
    text = f"<b>{cell.figure}</b>" if cell.role == "best" else str(cell)
    text = f"&lt;{cell.bound}" if cell.bound else text
    return text.replace("inf", infinity) + f"<sup>{cell.stars}</sup>" * bool(cell.stars)


def _escaped(text: str) -> str:
    # Notebooks typeset what lies between two dollar signs, unless tags part them.
    return html.escape(text).replace("$", "<span>$</span>")


def as_csv(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    """Return a title, tables and notes as CSV, with as many fields in every row."""
    rows = [[_field(title)]] * bool(title)
    for grid in grids:
        rows += [[_field(grid.caption)]] * bool(grid.caption)
        starred = grid.stars
        for i, (stub, *rest) in enumerate(grid.lines):
            if isinstance(stub, Placeholder):
                stub = stub.meaning.replace("{}", grid.lines[i - 1][0])
            rows.append([])
            for cell, stars in zip([stub, *rest], starred, strict=True):
                # Stars have a column of their own, so that numbers stay numbers.
                rows[-1] += [_field(cell), *[stars_of(cell)] * bool(stars)]
    rows += [[_field(note)] for note in notes]
    size, text = max(map(len, rows), default=0), io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows(row + [""] * (size - len(row)) for row in rows)
    return text.getvalue()


def _field(cell: str) -> str:
    if isinstance(cell, Number):
        return cell.figure  # a spreadsheet would read (0.05) as -0.05
    text = cell.meaning if isinstance(cell, Placeholder) else cell
    return "'" * bool(_FORMULA.match(text)) + text
