"""What text, HTML, CSV and LaTeX have in common."""

import copy
import csv
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, words
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.table import SimpleTable
from summaries import shown, summaries

from bdar_sm import BDAR1Model, backtest, compare, load, lr_test
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table

EXPORTS = ("as_html", "as_csv", "as_latex")
FORMATS = ("as_text", *EXPORTS)
# A keyword with its value, a call, or the name of an attribute.
PYTHON = re.compile(
    r"\b(?:method|local|states|absorbing|copula|structure|resample|shrinkage|feedback"
    r"|hold_back|refit|full)=|\w\(\)|\b(?:params|maxiter|margeff|rng|conf_int)\b"
)


def rows_of(summary, **options):
    return list(csv.reader(io.StringIO(summary.as_csv(**options))))


def test_no_export_has_a_stand_in_a_nan_or_advice_on_python():
    found = summaries()
    assert sum(bool(PYTHON.search(words(one))) for one in found.values()) > 20
    for name, summary in found.items():
        for text in (getattr(summary, kind)(stars=True) for kind in EXPORTS):
            assert not PYTHON.search(text.replace("\\_", "_")), name
            assert not re.search(r"(?i)\bnan\b|e\+1[12]|10\^\{1[12]|0{9}", text), name
        assert len(set(map(len, rows_of(summary, stars=True)))) == 1, name


@pytest.mark.parametrize(
    "name", ["infinite", "five", "study", "process", "second kind"]
)
def test_an_infinite_delta_is_infinity(name):
    summary = summaries()[name]
    assert r"$\infty$" in summary.as_latex()
    assert ">&infin;<" in summary.as_html()
    assert ',"inf"' in summary.as_csv()


def test_every_object_goes_to_pandas_without_stand_ins():
    for name, value in shown().items():
        numbers = value.summary_frame().select_dtypes("number")
        assert numbers.size, name
        assert (
            not numbers.abs().gt(1e11).where(np.isfinite(numbers), False).any(axis=None)
        )


def test_a_profile_is_tabled_at_infinity():
    assert shown()["profile"].summary_frame().index.tolist() == [1, 10, np.inf]
    assert r"$\infty$ &" in summaries()["profile"].as_latex()


def test_the_frame_of_a_fit_with_few_moves_warns_as_its_intervals_do():
    results = fit(BDAR1Model(design().simulate(40, rng=0), variant=1, feedback=True))
    with pytest.warns(UserWarning, match="Few moves"):
        results.summary_frame()


def test_the_frame_of_a_fit_has_its_numbers(growth_fit):
    table = growth_fit.summary_frame(0.1)
    assert_allclose(table.iloc[:, :2].T, [growth_fit.params, growth_fit.bse])
    assert_allclose(table[["[0.05", "0.95]"]], growth_fit.conf_int(0.1))
    assert table["P>|z|"].dropna().equals(growth_fit.pvalues[-2:])


def test_a_reader_keeps_the_facts_of_a_note(tmp_path):
    far = shown()["far"]
    far.save(tmp_path / "lean", remove_data=True)
    for summary in (far.summary(), load(tmp_path / "lean").summary()):
        assert "Try local=True" in summary._repr_html_()
        assert "expects far jumps" in summary.as_latex()
        assert "Try" not in summary.as_latex()
    assert b"Note" not in (tmp_path / "lean").read_bytes()
    assert "Few moves" in shown()["own"].summary().as_csv()


def test_stars_follow_the_p_values_that_are_shown(growth, growth_fit):
    fits = {"a": BDAR1Model(growth, variant=4).fit(), "b": growth_fit}
    assert 0.01 < fits["a"].pvalues["delta_mechanism"] < 0.05
    rows = {row[0]: row[1:5] for row in rows_of(compare(fits).summary(), stars=True)}
    assert rows["delta_mechanism"] == ["4.335", "**", "13.569", ""]
    assert rows["delta_innovation"] == ["", "", "5.431", "***"]
    assert rows["phi[gdp]"][1::2] == ["", ""]
    for kind in FORMATS:
        starred, plain = (
            getattr(growth_fit.summary(), kind)(stars=stars) for stars in (True, False)
        )
        assert (starred.count("***"), plain.count("*")) == (2, 0)


@pytest.mark.parametrize("kind", FORMATS)
def test_digits_start_from_the_unrounded_numbers(growth_fit, kind):
    for summary in (growth_fit.summary(), growth_fit.summary2()):
        text = getattr(summary, kind)(digits=7)
        assert f"{growth_fit.bse.iloc[0]:.7f}" in text
        assert f"{growth_fit.aic:.7f}" in text
        assert not re.search(
            r"\d\.\d{3}",
            getattr(summary, kind)(digits=2).replace("0.025", "").replace("0.975", ""),
        )
    with pytest.raises(ValueError, match="digits must be a whole number"):
        getattr(growth_fit.summary(), kind)(digits=-1)


@pytest.mark.parametrize("kind", FORMATS)
def test_edits_reach_every_format(growth_fit, kind):
    summary = growth_fit.summary()
    summary.tables.pop(0)
    summary.tables[0][1][0].data = "Renamed"
    del summary.tables[0][2]
    summary.tables.append(SimpleTable([[1.5, np.nan]], ["Mine", "Blank"], ["Row"]))
    summary.title = "Retitled"
    summary.extra_txt += "\nFirst note, with local=True."
    summary.add_extra_txt(["Second note"])
    summary.notes.remove("Variant 5: dependent mechanisms and innovations.")
    for edited in (
        summary,
        copy.deepcopy(summary),
        pickle.loads(pickle.dumps(summary)),
    ):
        text = getattr(edited, kind)()
        for word in ["Renamed", "Mine", "1.5", "Retitled", "with local=True", "Second"]:
            assert word in text
        for word in ["Log-Lik", "gdp=1", "gdp=2", "nan", "Variant 5"]:
            assert word not in text
        assert ("Try local" in words(text)) == (kind == "as_text")

    second = growth_fit.summary2(float_format="%.7f")
    second.add_text("My note")
    second.add_title("My title")
    second.add_dict({"Mine": 2.5})
    second.tables[1] = second.tables[1].iloc[1:]
    text = getattr(second, kind)()
    for word in ["My note", "My title", "Mine", f"{growth_fit.params.iloc[1]:.7f}"]:
        assert word in text
    assert "gdp=1" not in text


@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_has_the_rows_that_a_screen_leaves_out(growth_fit, kind):
    summary = growth_fit.get_forecast(100).summary()
    assert "2020Q1" not in str(summary) + summary._repr_html_()
    assert getattr(summary, kind)().count("2020Q1") == 2
    assert "..." not in getattr(summary, kind)()


@given(st.lists(st.text("=+-@\t\r\n \",;'a1", min_size=1), min_size=2, max_size=2))
def test_a_label_stays_text_in_csv(labels):
    report = Report(labels[0], [Table([labels], labels, labels[1])], labels)
    rows = list(csv.reader(io.StringIO(report.as_csv(), newline="")))
    assert set(map(len, rows)) == {2}
    assert [text.removeprefix("'") for text in rows[3]] == [
        text.removeprefix("'") for text in labels
    ]
    for cell in (cell.strip() for row in rows for cell in row):
        assert not cell.startswith(tuple("=+-@")) or float(cell)


def test_csv_has_no_parentheses_for_a_spreadsheet_to_read_as_a_minus(growth_fit):
    text = compare({"a": growth_fit}).summary().as_csv()
    table = pd.read_csv(io.StringIO(text), skiprows=1, nrows=21, index_col=0)["a"]
    assert_allclose(table.iloc[1:16:2], growth_fit.bse, atol=5e-4)
    assert table.index[1] == "p[gdp=1] std err"
    assert table["BIC"] == round(growth_fit.bic, 2)


def test_a_single_table_keeps_its_labels_as_text():
    data = design().simulate(150, rng=0).replace({1: "<b>", 2: "a,b", 3: "5%"})
    table = fit(BDAR1Model(data, states=["<b>", "a,b", "5%"])).summary().tables[1]
    assert "&lt;b&gt;" in table.as_html()
    assert r"5\%" in table.as_latex_tabular()
    assert list(csv.reader(io.StringIO(table.as_csv())))[2][0] == "p[y1=a,b]"
    assert "p[y1=a,b]" in table.as_text()


def test_a_renamed_row_renames_its_standard_errors():
    summary = shown()["five"].summary()
    summary.tables[0][1][0].data = "Low {} growth"
    assert '"Low {} growth std err"' in summary.as_csv()


def test_a_small_pvalue_is_no_zero_on_the_web(growth_fit):
    assert ">&lt;0.01<" in growth_fit.summary().as_html(digits=2)


def test_a_table_says_what_its_parameters_mean():
    assert "draw: the chance of a new draw" in words(summaries()["lags"])
    assert "rho_innovation" not in words(summaries()["factor"])
    assert "loading_innovation: the dependence" in words(summaries()["factor"])
    assert "delta_mechanism: the dependence" in summaries()["five"].as_csv()


def test_a_backtest_says_if_it_seldom_refits():
    assert "rivals are fitted only once" in summaries()["backtest"].as_csv()
    assert "fitted only" not in words(backtest(shown()["plain"], 157).summary())


def test_a_clustered_test_does_not_recommend_a_bootstrap_that_ignores_that():
    data, groups = design().simulate(200, rng=0), np.arange(200) // 5
    fits = [
        fit(BDAR1Model(data, variant=v, groups=groups), cov_type="cluster")
        for v in (2, 5)
    ]
    for summary in (compare(fits).summary(), lr_test(*fits).summary()):
        assert "only an approximation" in words(summary)
        assert "method='bootstrap'" not in words(summary)
