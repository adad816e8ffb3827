"""The members of statsmodels' tables that we rely on, and that it does not document."""

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from bdar_sm.tables.content import Grid, Style, number
from bdar_sm.tables.table import Table


def test_a_row_tells_its_cells_and_whether_it_is_a_header():
    table = SimpleTable([[1.5, "x"]], ["a", "b"], ["row"], title="Title")
    grid = Grid.of(table, Style())
    assert [[cell.strip() for cell in row] for row in grid.rows] == [
        ["", "a", "b"],
        ["row", "1.5000", "x"],
    ]
    assert (grid.n_headers, grid.caption) == (1, "Title")


def test_a_table_keeps_our_cells_and_our_marks_on_its_rows():
    table = Table([["a", number(1 / 3, 2)], ["b", "x"]], ["", "coef"], rules=[1])
    grid = Grid.of(table, Style(digits=5))
    assert (grid.rows[1][1], grid.rules) == ("0.33333", {1, 2})


def test_statsmodels_draws_a_line_below_our_header():
    lines = Table([["a", "1"]], ["name", "coef"]).as_text().splitlines()
    header = next(i for i, line in enumerate(lines) if "coef" in line)
    assert set(lines[header + 1]) == {"-"}


def test_a_summary_has_no_attributes_that_a_report_fails_to_set():
    assert set(vars(summary.Summary())) == {"tables", "extra_txt"}


def test_a_summary_of_frames_keeps_the_arguments_of_add_df():
    frames = summary2.Summary()
    settings = {"index": False, "header": True, "float_format": "%.1f", "align": "l"}
    frames.add_df(pd.DataFrame({"a": [1.0]}), **settings)
    frames.add_text("A note")
    frames.add_title("A title")
    assert frames.settings == [settings]
    assert (frames.extra_txt, frames.title) == (["A note"], "A title")
