"""A `Document` as plain text, as HTML and as CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterator, Sequence

from bdar_sm.tables.content import Document, Grid, Number, Placeholder, stars_of

# The least width of a summary, as in statsmodels, and the space between two columns.
_TEXT_WIDTH, _GAP = 78, "  "
# What a spreadsheet would run: a sign at the start, unless a plain number follows.
_SPREADSHEET_FORMULA = re.compile(r"\s*(?![+-][\d.]+$)[=+@-]|[\t\r]")


def as_text(document: Document) -> str:
    """Return a document as text, with all its tables as wide as the widest."""
    tables = list(map(_text_cells, document.grids))
    width = max([_TEXT_WIDTH, *(sum(_column_widths(cells)) for cells in tables)])
    lines = [document.title.center(width).rstrip(), "=" * width]
    for grid, cells in zip(document.grids, tables, strict=True):
        lines += [*_text_lines(grid, cells, width), "=" * width]
    for note in document.notes:
        lines += textwrap.wrap(
            note,
            width,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines)


def _text_cells(grid: Grid) -> list[list[str]]:
    """Return the cells on one line each, padded so that stars keep digits aligned."""
    n_stars = grid.n_stars
    return [
        [
            re.sub(r"[\t\n\r]", " ", cell) + stars_of(cell).ljust(room)
            for cell, room in zip(row, n_stars, strict=True)
        ]
        for row in grid.rows
    ]


def _column_widths(cells: Sequence[Sequence[str]]) -> list[int]:
    """Return the width of each column, with the gap before all but the first."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return widths[:1] + [width + len(_GAP) for width in widths[1:]]


def _text_lines(
    grid: Grid, cells: Sequence[Sequence[str]], width: int
) -> Iterator[str]:
    """Yield a table's lines; its right-aligned columns share any spare width."""
    widths = _column_widths(cells)
    right = [j for j, align in enumerate(grid.aligns) if align == "r"]
    spare = width - sum(widths)
    for turn, j in enumerate(right):
        widths[j] += (spare + turn) // len(right)
    if grid.caption:
        yield grid.caption
    for i, row in enumerate(cells):
        if i in grid.rules:
            yield "-" * width
        spaced = [*row[:1], *(_GAP + cell for cell in row[1:])]
        yield "".join(
            cell.rjust(widths[j]) if j in right else cell.ljust(widths[j])
            for j, cell in enumerate(spaced)
        ).rstrip()


def as_html(document: Document) -> str:
    """Return a document as HTML."""
    title = f"<p><strong>{_escape_html(document.title)}</strong></p>"
    notes = [f"<p><small>{_escape_html(note)}</small></p>" for note in document.notes]
    return "\n".join([title, *map(html_table, document.grids), *notes])


def html_table(grid: Grid, infinity: str = "&infin;") -> str:
    """Return one table as HTML, with `infinity` for an infinite number."""
    lines = ['<table class="simpletable dataframe">']
    if caption := _escape_html(grid.caption):
        lines[0] += f'<caption style="caption-side: top">{caption}</caption>'
    for i, row in enumerate(grid.rows):
        # The line below the header is left to the page's style sheet.
        is_ruled = i > grid.n_headers and i in grid.rules
        border, cells = "; border-top: 1px solid" if is_ruled else "", ""
        for cell, align in zip(row, grid.aligns, strict=True):
            tag = "th" if i < grid.n_headers or align == "l" else "td"
            style = f"text-align: {'left' if align == 'l' else 'right'}{border}"
            cells += f'<{tag} style="{style}">{_html_cell(cell, infinity)}</{tag}>'
        lines.append(f"<tr>{cells}</tr>")
    return "\n".join([*lines, "</table>"])


def _html_cell(cell: str, infinity: str) -> str:
    if not isinstance(cell, Number):
        return _escape_html(cell)
    text = f"<b>{cell.figure}</b>" if cell.role == "best" else str(cell)
    text = (
        f"&lt;{cell.upper_bound}" if cell.upper_bound else text.replace("inf", infinity)
    )
    return f"{text}<sup>{cell.stars}</sup>" if cell.stars else text


def _escape_html(text: str) -> str:
    # Notebooks typeset what lies between two dollar signs, unless tags part them.
    return html.escape(text).replace("$", "<span>$</span>")


def as_csv(document: Document) -> str:
    """Return a document as CSV, with as many fields in every row."""
    rows = [[_csv_field(document.title)]] if document.title else []
    for grid in document.grids:
        rows += _csv_rows(grid)
    rows += [[_csv_field(note)] for note in document.notes]
    n_fields, text = max(map(len, rows), default=0), io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows(row + [""] * (n_fields - len(row)) for row in rows)
    return text.getvalue()


def _csv_rows(grid: Grid) -> Iterator[list[str]]:
    """Yield a table's rows. Stars get a separate column, so numbers stay numbers."""
    if grid.caption:
        yield [_csv_field(grid.caption)]
    n_stars = grid.n_stars
    for i, (row_label, *others) in enumerate(grid.rows):
        if isinstance(row_label, Placeholder):
            row_label = row_label.meaning.replace("{}", grid.rows[i - 1][0])
        fields = []
        for cell, has_stars in zip([row_label, *others], n_stars, strict=True):
            field = _csv_field(cell)
            fields += [field, stars_of(cell)] if has_stars else [field]
        yield fields


def _csv_field(cell: str) -> str:
    """Return a cell as a spreadsheet reads it rightly, and does not run it."""
    if isinstance(cell, Number):
        return cell.figure  # a spreadsheet would read (0.05) as -0.05
    text = cell.meaning if isinstance(cell, Placeholder) else cell
    return f"'{text}" if _SPREADSHEET_FORMULA.match(text) else text
