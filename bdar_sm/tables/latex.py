"""A `Document` as LaTeX that needs only booktabs, and fits a standard article's page.

Scaling a table would need another package, and would give each table its own size of
type. So the layout is worked out here, from estimates of the text's width:

1. Take the largest usual size of type in which everything fits on one page.
2. Failing that, take a small size, and fold long labels and headings over lines.
3. If a table is still too wide, split its columns into panels, each with the labels.
4. If the panels are too long, continue them on further pages, each with the header.

Widths are in ems, so that they hold for any size of type. Heights are in lines.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bdar_sm.tables.content import Document, Grid, Number
from bdar_sm.tables.latex_text import escape, escape_caption, fold, width, with_fallback


class _TypeSize(NamedTuple):
    """A size of type: the ems of a line and between columns, and a page's lines."""

    command: str
    line_width: float
    column_gap: float
    page_height: int

    def fits(self, widths: Sequence[float]) -> bool:
        """Tell whether columns of these widths fit on a line."""
        return sum(widths) + self.column_gap * (len(widths) - 1) <= self.line_width


# The room that each size leaves in an article of 10, 11 or 12 points. These and the
# heights below are held to pdflatex's output by tests/tables/test_latex.py.
_USUAL_SIZES = [
    _TypeSize(r"\normalsize", 32.5, 1.2, 37),
    _TypeSize(r"\small", 35.5, 1.0, 40),
]
# The later ones are harder to read, and are used only to keep a table together.
_SMALL_SIZES = [
    _TypeSize(r"\footnotesize", 38.5, 0.7, 45),
    _TypeSize(r"\fontsize{8}{9}\selectfont", 40.0, 0.7, 58),
    _TypeSize(r"\scriptsize", 42.0, 0.7, 54),
]
# The lines that a caption takes, and those of a table's rules and the space around it.
_CAPTION_HEIGHT, _RULES_HEIGHT = 3, 2
_STAR_WIDTH = 0.45
# These were chosen for legibility, and not tuned: the narrowest that a row's label and
# a column's heading are folded, and the fewest rows that are carried over to a page.
_LEAST_LABEL_WIDTH, _LEAST_HEADING_WIDTH = 10.0, 5.0
_FEWEST_ROWS = 4


class _Block(NamedTuple):
    """LaTeX that stays on one page, with its height."""

    code: str
    height: float


class _Columns(NamedTuple):
    """A table with the widths of its columns.

    `natural` holds them with no cell folded, and `least` with text folded as far as
    stays legible. Both include the `overhang`, which is the room for stars to the right
    of a right-aligned column.
    """

    grid: Grid
    natural: list[float]
    least: list[float]
    overhang: list[float]


class _Panel(NamedTuple):
    """Those columns of a table that stand side by side; the rows may span pages.

    `column_spec` is the argument of ``tabular``, `rows` has the code of each row of the
    grid, and `title` has the lines of its caption.
    """

    grid: Grid
    column_spec: str
    rows: Sequence[_Block]
    title: Sequence[str] = ()

    @property
    def head_height(self) -> float:
        """The height of the title, header and rules, which every page repeats."""
        header = self.rows[: self.grid.n_headers]
        return _RULES_HEIGHT + len(self.title) + sum(row.height for row in header)

    def page_break(self, start: int, room: float, notes_height: float) -> int:
        """Return the row before which to break, if those from `start` have `room`.

        The last rows fit only if `notes_height` further lines fit below them.
        """
        end, used, stop = len(self.rows), self.head_height, start
        while stop < end and used + self.rows[stop].height <= room:
            used, stop = used + self.rows[stop].height, stop + 1
        if stop == end and (used + notes_height <= room or start == end):
            return end
        stop = min(stop, end - _FEWEST_ROWS)
        if stop > start + 1 and not self.grid.rows[stop][0]:
            stop -= 1  # a row with no label holds the errors of the row before it
        return max(stop, start + 1)

    def tabular(self, start: int, stop: int) -> _Block:
        """Return the rows from `start` to before `stop`, under the header."""
        n_headers, n_columns = self.grid.n_headers, self.rows[0].code.count(" & ") + 1
        title = [
            rf"\multicolumn{{{n_columns}}}{{@{{}}l@{{}}}}{{{escape(line)}}} \\"
            for line in self.title
        ]
        lines = [rf"\begin{{tabular}}{{{self.column_spec}}}", *title, r"\toprule"]
        for position, i in enumerate([*range(n_headers), *range(start, stop)]):
            if position > 0 and (position == n_headers or i in self.grid.rules):
                lines.append(r"\midrule")
            lines.append(self.rows[i].code)
        height = self.head_height + sum(row.height for row in self.rows[start:stop])
        return _Block("\n".join([*lines, r"\bottomrule", r"\end{tabular}"]), height)


def as_latex(document: Document, caption: str | None, label: str | None) -> str:
    """Return a document: centred, or as a float if it has a caption or a label."""
    if label is not None and not re.fullmatch(r"[^\\{}%#~\n]+", str(label)):
        raise ValueError(
            f"label must be a key for \\ref, such as 'tab:models', not {label!r}."
        )
    title, tables = escape(document.title), list(map(_measure, document.grids))
    size = _choose_size(tables, document.notes)
    pages = [
        [block.code for block in page] for page in _pages(tables, document.notes, size)
    ]
    setup = [size.command, rf"\setlength{{\tabcolsep}}{{{size.column_gap / 2:g}em}}"]
    stack = "\n\n\\medskip\n".join
    if caption is None and label is None:
        heading = [rf"\textbf{{{title}}}"] if title else []
        body = stack(itertools.chain(heading, *pages))
        code = "\n".join([r"\begin{center}", *setup, body, r"\end{center}"])
        return with_fallback(code)
    words = title if caption is None else escape_caption(str(caption))
    heading = [rf"\caption{{{words}}}"]
    if label is not None:
        heading.append(rf"\label{{{label}}}")
    floats = []
    for page in pages:
        lines = [r"\centering", *heading, r"\medskip", *setup, stack(page)]
        floats.append("\n".join([r"\begin{table}[htbp]", *lines, r"\end{table}"]))
        heading = [r"\centerline{\tablename~\thetable{} (continued)}"]
    # LaTeX can keep only a few dozen floats waiting, and \clearpage prints them.
    return with_fallback("\n\\clearpage\n".join(floats))


def as_tabular(grid: Grid) -> str:
    """Return one table as a bare ``tabular``, however large it is."""
    rows = _row_blocks(grid, dict.fromkeys(range(len(grid.aligns)), math.inf))
    panel = _Panel(grid, grid.aligns, rows)
    return with_fallback(panel.tabular(grid.n_headers, len(rows)).code)


# Heights: the size of type, and the pages


def _choose_size(tables: Sequence[_Columns], notes: Sequence[str]) -> _TypeSize:
    """Return the largest type in which all fits on one page, or is split least."""
    tables_height = sum(
        len(table.grid.rows) + bool(table.grid.caption) + _RULES_HEIGHT
        for table in tables
    )
    for size in _USUAL_SIZES:
        notes_height = sum(block.height for block in _note_blocks(notes, size))
        fits_page = _CAPTION_HEIGHT + notes_height + tables_height <= size.page_height
        if fits_page and all(size.fits(table.natural) for table in tables):
            return size

    def splits(size: _TypeSize) -> tuple[bool, bool]:
        """Tell whether columns are split, which is worse, and whether rows are."""
        has_panels = any(len(_split_columns(table, size)) > 1 for table in tables)
        return has_panels, len(_pages(tables, notes, size)) > 1

    return min(_SMALL_SIZES, key=splits)


def _note_blocks(notes: Sequence[str], size: _TypeSize) -> list[_Block]:
    """Run the notes together in small type, in paragraphs of up to half a page."""
    small = size if size in _SMALL_SIZES else _SMALL_SIZES[0]

    def height(paragraph: Sequence[str]) -> float:
        """Count the tables' lines, allowing a tenth for the ragged right margin."""
        lines = math.ceil(1.1 * width(" ".join(paragraph)) / small.line_width)
        return lines * size.page_height / small.page_height + 0.5

    paragraphs: list[list[str]] = []
    for note in notes:
        if not paragraphs or height([*paragraphs[-1], note]) > size.page_height / 2:
            paragraphs.append([])
        paragraphs[-1].append(note)
    blocks: list[_Block] = []
    for paragraph in paragraphs:
        start = small.command + r"\raggedright" + ("" if blocks else r"\emph{Notes:}")
        words = "\n".join(map(escape, paragraph))
        blocks.append(_Block(f"{{{start}\n{words}\\par}}", height(paragraph)))
    return blocks


def _pages(
    tables: Sequence[_Columns], notes: Sequence[str], size: _TypeSize
) -> list[list[_Block]]:
    """Fill pages with the tables, so that the notes start below some of their rows."""
    panels = [panel for table in tables for panel in _panels(table, size)]
    paragraphs = _note_blocks(notes, size)
    pages: list[list[_Block]] = [[]]

    def room() -> float:
        used = sum(block.height for block in pages[-1])
        return size.page_height - _CAPTION_HEIGHT - used

    for panel in panels:
        notes_height = paragraphs[0].height if paragraphs and panel is panels[-1] else 0
        start, end = panel.grid.n_headers, len(panel.rows)
        while True:
            stop = panel.page_break(start, room(), notes_height)
            # Rather than leave a few rows at the foot of a page, start on the next.
            if not pages[-1] or stop == end or stop - start >= 2 * _FEWEST_ROWS:
                pages[-1].append(panel.tabular(start, stop))
                if (start := stop) == end:
                    break
            pages.append([])
    for paragraph in paragraphs:
        if pages[-1] and paragraph.height > room():
            pages.append([])
        pages[-1].append(paragraph)
    return pages


# Widths: the columns, and the panels


def _cell_width(cell: str) -> float:
    if not isinstance(cell, Number):
        return width(cell)
    # A minus is wider than a hyphen, and a power of ten than its "e". A p-value may get
    # a "<" in front.
    extra = 0.45 * cell.count("-") + 1.5 * ("e" in cell) + 1.1 * (cell.role == "pvalue")
    return width(cell) + extra + _STAR_WIDTH * len(cell.stars)


def _measure(grid: Grid) -> _Columns:
    """Find the widths of a table's columns. Numbers and short words are not folded."""
    table = _Columns(grid, [], [], [])
    columns = zip(*grid.rows, strict=True)
    for cells, align, n_stars in zip(columns, _aligns(grid), grid.n_stars, strict=True):
        overhang = _STAR_WIDTH * n_stars if align == "r" else 0.0
        natural = max(map(_cell_width, cells)) + overhang
        numbers = [_cell_width(cell) for cell in cells if isinstance(cell, Number)]
        words = [
            min(width(word), _LEAST_LABEL_WIDTH) for word in " ".join(cells).split()
        ]
        legible = _LEAST_LABEL_WIDTH if align == "l" else _LEAST_HEADING_WIDTH
        table.natural.append(natural)
        table.least.append(min(natural, max([legible, *numbers, *words]) + overhang))
        table.overhang.append(overhang)
    return table


def _aligns(grid: Grid) -> str:
    """Centre the columns if estimates stand over their standard errors."""
    has_error_rows = any(not row[0] and "(" in "".join(row) for row in grid.rows[1:])
    return grid.aligns.replace("r", "c") if has_error_rows else grid.aligns


def _split_columns(table: _Columns, size: _TypeSize) -> list[list[int]]:
    """Share the columns among the fewest panels that fit, each with the labels."""
    n_columns = len(table.least)
    labels = list(range(n_columns - len(table.grid.aligns.lstrip("l"))))
    others = list(range(len(labels), n_columns))
    panels = [labels]
    for n_panels in range(1, len(others) + 1):
        share = math.ceil(len(others) / n_panels)
        panels = [labels + others[j : j + share] for j in range(0, len(others), share)]
        if all(size.fits([table.least[j] for j in panel]) for panel in panels):
            break
    return panels


def _folded_widths(
    table: _Columns, columns: Sequence[int], size: _TypeSize
) -> dict[int, float]:
    """Narrow the widest of some columns, by quarters of an em, until they fit."""
    cap = size.line_width
    while True:
        widths = {j: max(table.least[j], min(table.natural[j], cap)) for j in columns}
        if size.fits(list(widths.values())) or cap < _LEAST_HEADING_WIDTH:
            return widths
        cap -= 0.25


def _panels(table: _Columns, size: _TypeSize) -> Iterator[_Panel]:
    """Yield a table in parts that each fit a page's width."""
    grid, overhang, aligns = table.grid, table.overhang, _aligns(table.grid)
    title = fold(grid.caption, size.line_width) if grid.caption else []
    for columns in _split_columns(table, size):
        widths = _folded_widths(table, columns, size)
        rows = _row_blocks(grid, {j: widths[j] - overhang[j] for j in columns})
        # "@{}" removes the space at an edge, and a wider gap makes room for stars.
        spec = "@{}"
        for j in columns:
            gap = rf"@{{\hspace{{{overhang[j] + size.column_gap:.2g}em}}}}"
            spec += aligns[j] + gap if overhang[j] else aligns[j]
        yield _Panel(grid, spec if overhang[columns[-1]] else spec + "@{}", rows, title)


# The code of rows and cells


def _row_blocks(grid: Grid, widths: dict[int, float]) -> list[_Block]:
    """Write each row's cells in the columns that `widths` has, and fold wider text."""
    blocks, aligns = [], _aligns(grid)
    for i, row in enumerate(grid.rows):
        cells, height = [], 1
        for j, ems in widths.items():
            if isinstance(cell := row[j], Number):
                cells.append(_number_code(cell, stars_overhang=aligns[j] == "r"))
                continue
            # The 0.01 keeps rounding error from folding a column's widest cell.
            lines = list(map(escape, fold(cell, ems + 0.01)))
            height, code = max(height, len(lines)), r"\\".join(lines)
            if len(lines) > 1:
                # Folded headings line up at the bottom, and other cells at the top.
                anchor = "b" if i < grid.n_headers else "t"
                start = rf"\begin{{tabular}}[{anchor}]{{@{{}}{aligns[j]}@{{}}}}"
                code = rf"{start}{code}\end{{tabular}}"
            cells.append(code)
        blocks.append(_Block(" & ".join(cells) + r" \\", height))
    return blocks


def _number_code(cell: Number, stars_overhang: bool) -> str:
    """Write a number, as mathematics if it has more than digits and a point."""
    code = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.figure)
    code = (
        f"{{<}}{cell.upper_bound}"
        if cell.upper_bound
        else code.replace("inf", r"\infty")
    )
    is_math = bool(code.strip("0123456789."))
    if cell.role == "best":
        return rf"$\mathbf{{{code}}}$" if is_math else rf"\textbf{{{code}}}"
    code = f"${code}$" if is_math else code
    if cell.stars:
        stars = f"$^{{{cell.stars}}}$"
        code += rf"\rlap{{{stars}}}" if stars_overhang else stars
    return f"({code})" if code and cell.role == "error" else code
