"""Tables as LaTeX that needs only booktabs, and fits the page of a standard article.

Scaling a table would need another package, and would give each table its own size of
type. So a large table gets smaller type, then folds its labels, and then is split.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bdar_sm.tables.cells import Number
from bdar_sm.tables.grid import Grid
from bdar_sm.tables.latex_text import escape, escape_caption, fold, width, with_fallback


class _Size(NamedTuple):
    """A size of type: the ems in a line and between columns, and a page's lines."""

    command: str
    line: float
    gap: float
    page: int


# Each has the room that it leaves in an article of 10, 11 or 12 points.
_SIZES = [_Size(r"\normalsize", 32.5, 1.2, 37), _Size(r"\small", 35.5, 1.0, 40)]
# The later ones are harder to read, and are used only to keep a table together.
_SMALLEST = [
    _Size(r"\footnotesize", 38.5, 0.7, 45),
    _Size(r"\fontsize{8}{9}\selectfont", 40.0, 0.7, 58),
    _Size(r"\scriptsize", 42.0, 0.7, 54),
]
# The ems below which folding makes a row's label, or a column's heading, hard to read.
_LABEL, _HEADING = 10.0, 5.0
_STAR = 0.45
# The lines that a caption takes, and those for a table's rules and the space around it.
_CAPTION, _RULES = 3, 2
# The fewest rows that are carried over to another page.
_FEWEST = 4


class _Block(NamedTuple):
    """LaTeX that stays on one page, with its height in lines."""

    code: str
    height: float


class _Measured(NamedTuple):
    """A table with its columns' widths in ems, which hold for any size of type.

    `natural` is with no cell folded, and `least` with text folded as far as stays
    legible. Both include `hang`, the room for stars beside a flush right column.
    """

    grid: Grid
    natural: list[float]
    least: list[float]
    hang: list[float]


class _Panel(NamedTuple):
    """Some columns of a table, whose rows may be spread over several pages."""

    grid: Grid
    spec: str
    rows: Sequence[_Block]
    title: Sequence[str]

    @property
    def _head(self) -> float:
        header = self.rows[: self.grid.headers]
        return _RULES + len(self.title) + sum(row.height for row in header)

    def stop(self, first: int, room: float, tail: float) -> int:
        """Return the row after the last that fits; `tail` lines follow the table."""
        end, used, stop = len(self.rows), self._head, first
        while stop < end and used + self.rows[stop].height <= room:
            used, stop = used + self.rows[stop].height, stop + 1
        if stop == end and (used + tail <= room or first == end):
            return end
        stop = min(stop, end - _FEWEST)
        # A row with no label stays with the one before it.
        stop -= stop > first + 1 and not self.grid.lines[stop][0]
        return max(stop, first + 1)

    def part(self, first: int, stop: int) -> _Block:
        """Return some rows, under the header."""
        chosen = [*range(self.grid.headers), *range(first, stop)]
        code = _tabular(self.grid, self.spec, self.rows, chosen, self.title)
        return _Block(code, self._head + sum(z.height for z in self.rows[first:stop]))


def as_latex(
    title: str,
    grids: Sequence[Grid],
    notes: Sequence[str],
    caption: str | None,
    label: str | None,
) -> str:
    """Return a title, tables and notes; with a caption or a label, as a float."""
    if label is not None and not re.fullmatch(r"[^\\{}%#~\n]+", str(label)):
        raise ValueError(
            f"label must be a key for \\ref, such as 'tab:models', not {label!r}."
        )
    measured = list(map(_measure, grids))
    size = _choose_size(measured, notes)
    pages = _pages(measured, notes, size)
    start = [size.command, rf"\setlength{{\tabcolsep}}{{{size.gap / 2:g}em}}"]
    if caption is None and label is None:
        heading = _Block(rf"\textbf{{{escape(title)}}}", 1)
        body = _stacked([*[heading] * bool(title), *itertools.chain(*pages)])
        return with_fallback(
            "\n".join([r"\begin{center}", *start, body, r"\end{center}"])
        )
    words = escape(title) if caption is None else escape_caption(str(caption))
    heads = [rf"\caption{{{words}}}", *[rf"\label{{{label}}}"] * (label is not None)]
    floats = []
    for page in pages:
        lines = [r"\centering", *heads, r"\medskip", *start, _stacked(page)]
        floats.append("\n".join([r"\begin{table}[htbp]", *lines, r"\end{table}"]))
        heads = [r"\centerline{\tablename~\thetable{} (continued)}"]
    # LaTeX can keep only a few dozen floats waiting.
    return with_fallback("\n\\clearpage\n".join(floats))


def tabular(grid: Grid) -> str:
    """Return one table alone, as it is."""
    widths = [math.inf] * len(grid.aligns)
    rows = _rows(grid, range(len(widths)), widths)
    return with_fallback(_tabular(grid, grid.aligns, rows, range(len(rows))))


def _stacked(blocks: Sequence[_Block]) -> str:
    return "\n\n\\medskip\n".join(block.code for block in blocks)


def _notes(notes: Sequence[str], size: _Size) -> list[_Block]:
    """Run the notes together, in paragraphs of up to half a page."""
    own = size if size in _SMALLEST else _SMALLEST[0]

    def height(some: Sequence[str]) -> float:
        lines = math.ceil(1.1 * width(" ".join(some)) / own.line)
        return lines * size.page / own.page + 0.5

    paragraphs: list[list[str]] = []
    for note in notes:
        if not paragraphs or height([*paragraphs[-1], note]) > size.page / 2:
            paragraphs.append([])
        paragraphs[-1].append(note)
    blocks = []
    for i, some in enumerate(paragraphs):
        start = own.command + r"\raggedright" + r"\emph{Notes:}" * (i == 0)
        words = "\n".join(map(escape, some))
        blocks.append(_Block(f"{{{start}\n{words}\\par}}", height(some)))
    return blocks


def _choose_size(measured: Sequence[_Measured], notes: Sequence[str]) -> _Size:
    """Return the largest type in which all fits on one page, or is split least."""
    lines = sum(len(z.grid.lines) + bool(z.grid.caption) + _RULES for z in measured)
    for size in _SIZES:
        height = _CAPTION + sum(block.height for block in _notes(notes, size))
        if height + lines <= size.page and all(
            _total(z.natural, size) <= size.line for z in measured
        ):
            return size

    def splits(size: _Size) -> tuple[bool, bool]:
        pages = _pages(measured, notes, size)
        return any(len(_panels(z, size)) > 1 for z in measured), len(pages) > 1

    return min(_SMALLEST, key=splits)


def _pages(
    measured: Sequence[_Measured], notes: Sequence[str], size: _Size
) -> list[list[_Block]]:
    """Fill pages with the tables, and keep the notes below some of their rows."""
    panels = [panel for table in measured for panel in _tabulars(table, size)]
    ending, room = _notes(notes, size), size.page - _CAPTION
    pages: list[list[_Block]] = [[]]

    def free() -> float:
        return room - sum(block.height for block in pages[-1])

    for panel in panels:
        tail = ending[0].height if ending and panel is panels[-1] else 0
        first, end = panel.grid.headers, len(panel.rows)
        while True:
            stop = panel.stop(first, free(), tail)
            if pages[-1] and stop < end and stop - first < 2 * _FEWEST:
                pages.append([])
                continue
            pages[-1].append(panel.part(first, stop))
            if (first := stop) == end:
                break
            pages.append([])
    for paragraph in ending:
        if pages[-1] and paragraph.height > free():
            pages.append([])
        pages[-1].append(paragraph)
    return pages


def _cell_width(cell: str) -> float:
    if not isinstance(cell, Number):
        return width(cell)
    # A minus is wider than a hyphen, and a power of ten than its "e".
    extra = 0.45 * cell.count("-") + 1.5 * ("e" in cell) + 1.1 * (cell.role == "pvalue")
    return width(cell) + extra + _STAR * len(cell.stars)


def _measure(grid: Grid) -> _Measured:
    found, aligns, stars = _Measured(grid, [], [], []), _aligns(grid), grid.stars
    for j, cells in enumerate(zip(*grid.lines, strict=True)):
        hang = _STAR * stars[j] * (aligns[j] == "r")
        natural = max(map(_cell_width, cells)) + hang
        numbers = [_cell_width(z) for z in cells if isinstance(z, Number)]
        words = [min(width(word), _LABEL) for z in cells for word in z.split()]
        least = _LABEL if aligns[j] == "l" else _HEADING
        found.natural.append(natural)
        found.least.append(min(natural, max([least, *numbers, *words]) + hang))
        found.hang.append(hang)
    return found


def _total(widths: Sequence[float], size: _Size) -> float:
    return sum(widths) + size.gap * (len(widths) - 1)


def _aligns(grid: Grid) -> str:
    """Centre the columns in which estimates stand over their standard errors."""
    stacked = any(not line[0] and "(" in "".join(line) for line in grid.lines[1:])
    return grid.aligns.replace("r", "c") if stacked else grid.aligns


def _panels(table: _Measured, size: _Size) -> list[list[int]]:
    """Share the columns out among as few tables as fit, each with the rows' labels."""
    grid, least, count = table.grid, table.least, len(table.least)
    stubs = list(range(count - len(grid.aligns.lstrip("l"))))
    rest = list(range(len(stubs), count))
    panels = [stubs]
    for most in range(len(rest), 0, -1):
        share = math.ceil(len(rest) / math.ceil(len(rest) / most))
        panels = [stubs + rest[i : i + share] for i in range(0, len(rest), share)]
        if all(_total([least[j] for j in z], size) <= size.line for z in panels):
            break
    return panels


def _fitted(table: _Measured, columns: Sequence[int], size: _Size) -> list[float]:
    """Return the widths of some columns, with the widest folded until they fit."""
    natural, least, cap = table.natural, table.least, size.line
    while True:
        widths = [max(least[j], min(natural[j], cap)) for j in columns]
        if _total(widths, size) <= size.line or cap < _HEADING:
            return widths
        cap -= 0.25


def _tabulars(table: _Measured, size: _Size) -> Iterator[_Panel]:
    """Yield a table in parts that each fit a page's width."""
    grid, aligns = table.grid, _aligns(table.grid)
    for columns in _panels(table, size):
        hang, widths = [table.hang[j] for j in columns], _fitted(table, columns, size)
        rows = _rows(grid, columns, [w - h for w, h in zip(widths, hang, strict=True)])
        spec = "".join(
            aligns[j] + rf"@{{\hspace{{{extra + size.gap:.2g}em}}}}" * bool(extra)
            for j, extra in zip(columns, hang, strict=True)
        )
        spec = "@{}" + spec + "@{}" * (not hang[-1])
        title = fold(grid.caption, size.line) * bool(grid.caption)
        yield _Panel(grid, spec, rows, title)


def _tabular(
    grid: Grid,
    spec: str,
    rows: Sequence[_Block],
    chosen: Sequence[int],
    title: Sequence[str] = (),
) -> str:
    size = rows[0].code.count(" & ") + 1
    lines = [rf"\begin{{tabular}}{{{spec}}}"]
    lines += [
        rf"\multicolumn{{{size}}}{{@{{}}l@{{}}}}{{{escape(z)}}} \\" for z in title
    ]
    lines.append(r"\toprule")
    for place, i in enumerate(chosen):
        ruled = place > 0 and (place == grid.headers or i in grid.rules)
        lines += [*[r"\midrule"] * ruled, rows[i].code]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _rows(grid: Grid, columns: Sequence[int], widths: Sequence[float]) -> list[_Block]:
    """Write each line's cells in some columns, folding the text that is too wide."""
    rows, aligns = [], _aligns(grid)
    for i, line in enumerate(grid.lines):
        cells, height = [], 1
        for j, ems in zip(columns, widths, strict=True):
            if isinstance(cell := line[j], Number):
                cells.append(_number(cell, hang=aligns[j] == "r"))
                continue
            pieces = list(map(escape, fold(cell, ems + 0.01)))
            height, code = max(height, len(pieces)), r"\\".join(pieces)
            if len(pieces) > 1:
                shape = f"[{'b' if i < grid.headers else 't'}]{{@{{}}{aligns[j]}@{{}}}}"
                code = rf"\begin{{tabular}}{shape}{code}\end{{tabular}}"
            cells.append(code)
        rows.append(_Block(" & ".join(cells) + r" \\", height))
    return rows


def _number(cell: Number, hang: bool) -> str:
    code = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.figure)
    code = code.replace("inf", r"\infty")
    if cell.bound:
        code = f"{{<}}{cell.bound}"
    if cell.role == "best":
        return (
            rf"$\mathbf{{{code}}}$"
            if code.strip("0123456789.")
            else rf"\textbf{{{code}}}"
        )
    code = f"${code}$" if code.strip("0123456789.") else code
    if cell.stars:
        stars = f"$^{{{cell.stars}}}$"
        code += rf"\rlap{{{stars}}}" if hang else stars
    return f"({code})" if code and cell.role == "error" else code
