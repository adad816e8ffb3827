"""The LaTeX compiles with booktabs alone, fits the page, and prints labels as typed."""

import re
import shutil
import subprocess
import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import application, design, fit, punch, quietly
from summaries import summaries

from bdar_sm import BDAR1Model, DARModel, compare, compare_models
from bdar_sm.tables import latex_text
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table


@pytest.fixture
def typeset(tmp_path):
    """Compile some code; return the text of the pages, with no spaces."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not installed")

    def run(*arguments):
        return subprocess.run(
            arguments, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )

    def compile_(code, size="10pt"):
        (tmp_path / "x.tex").write_text(
            rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}"
            f"\\begin{{document}}\n{code}\n\\end{{document}}",
            encoding="utf-8",
        )
        done = run("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "x.tex")
        assert done.returncode == 0, done.stdout[-1500:]
        assert re.findall(r"Overfull.*|Float too large.*", done.stdout) == []
        text = run("pdftotext", "-layout", "-enc", "UTF-8", "x.pdf", "-").stdout
        return "".join(unicodedata.normalize("NFKC", text).split())

    return compile_


@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_every_kind_of_table_compiles_and_fits(typeset, size):
    pieces = [
        summary.as_latex(**options)
        for summary in summaries().values()
        for options in ({}, {"caption": "A", "stars": True, "digits": 5})
    ]
    assert "∞" in typeset("\n\\clearpage\n".join(pieces), size)


def test_five_models_with_long_labels_stay_one_table(typeset):
    states = ["well below the long-run average", "about average", "above average"]
    data = design().simulate(200, rng=0).replace(dict(enumerate(states, 1)))
    data.columns = ["Unemployment rate in the Slovak Republic", "x" * 60]
    fits = quietly(compare_models, data, states=states).results
    named = {f"Specification number {k} of the study": one for k, one in fits.items()}
    code = compare(named).summary().as_latex(stars=True)
    assert code.count("lccccc@") == code.count("@{}lc") > 0
    text = typeset(code, "12pt")
    assert all(f"{value:.3f}" in text for value in fits[5].params[:6])


def test_a_table_too_large_for_a_page_is_split_and_loses_nothing(typeset):
    values = np.random.default_rng(0).random((130, 17)) + np.arange(130)[:, None]
    report = Report("Large", [Table.of(pd.DataFrame(values))], ["The note."])
    text = typeset(report.as_latex(label="tab:large"))
    assert all(f"{value:.3f}" in text for value in values.ravel())
    assert text.count("Table1") == text.count("(continued)") + 1 > 3


def test_labels_print_as_typed(typeset):
    labels = [
        "≤2",
        "--",
        "---",
        "[a]",
        "*b",
        "<c>",
        "5%&#",
        "{d}",
        "e\\f",
        '"g"',
        "β|δ",
    ]
    labels += ["Košice", "Győr", "≥4", "h\ni"]
    data = pd.Series(np.random.default_rng(0).choice(labels, 300), name="[y]")
    results = fit(DARModel(data, states=labels))
    text = typeset(results.summary().as_latex())
    for label in labels:
        assert f"p[[y]={''.join(label.split())}]" in text
    first = Report("", [Table([[label, "1"] for label in labels], ["[h]", "*"])])
    assert all(
        "".join(label.split()) in typeset(first.as_latex()) for label in labels[:6]
    )


def test_every_character_compiles(typeset):
    signs = {
        *map(chr, [*range(1, 0x260), *range(0x370, 0x400), *range(0x2000, 0x2130)])
    }
    signs = sorted(signs | {*latex_text._COMMANDS, *"北京Ж😀"})
    rows = [["".join(signs[i : i + 4])] for i in range(0, len(signs), 4)]
    with pytest.warns(UnicodeWarning, match="pdflatex has no font for .* xelatex"):
        code = Report("北", [Table(rows)]).as_latex(label="x")
    assert "[U+5317]" in typeset(code)


def test_a_caption_is_text_with_mathematics(typeset, growth_fit):
    summary = growth_fit.summary()
    code = summary.as_latex(
        caption=r"95% & 5\% of $\phi_1$, from $5 to $6", label="tab:a_b"
    )
    assert r"\caption{95\% \& 5\% of $\phi_1$, from \$5 to \$6}" in code
    assert "\\label{tab:a_b}" in code
    assert "BDAR1Model" not in code
    assert "Table1:95%&5%of" in typeset(code)
    assert "{table}" not in summary.as_latex()
    with pytest.raises(ValueError, match="label must be a key"):
        summary.as_latex(label="a}b")


def test_a_caption_does_not_hide_how_the_figures_arose():
    results = fit(BDAR1Model(design().simulate(80, rng=0), variant=1))
    code = results.forecast(2, repetitions=50, rng=0).summary().as_latex(caption="Mine")
    assert "50 simulated paths" in code


@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_the_papers_five_models_and_their_notes_share_a_page(typeset, size):
    data = punch(application().simulate(104, rng=3), 0.03, seed=0)
    summary = quietly(compare_models, data).summary()
    text = typeset(summary.as_latex(caption="Five models", stars=True), size)
    assert "Notes:" in text
    assert "continued" not in text


@pytest.mark.parametrize("count", [40, 46, 50, 54, 90, 101])
def test_neither_the_header_nor_the_notes_get_a_page_alone(typeset, count):
    facts = Table.facts([(f"Fact {i}", "1") for i in range(6)])
    rows = [[f"row{i}", "0.5"] for i in range(count)]
    summary = Report("", [facts, Table(rows, ["", "coef"])], ["A long note. " * 60])
    code = summary.as_latex(caption="Long")
    assert all("row" in page for page in code.split(r"\clearpage"))
    text = typeset(code, "12pt")
    assert all(f"row{i}0.5" in text for i in range(count))


def test_a_fold_keeps_a_parenthesis_with_its_word():
    assert latex_text.fold("p[employed=1] (implied)", 9) == [
        "p[employed=1]",
        "(implied)",
    ]


@pytest.mark.parametrize(
    ("caption", "expected"),
    [
        ("$>5%$ of $#a & b$", r"$>5\%$ of $\#a \& b$"),
        (r"$5\%$ or $\\%a$", r"$5\%$ or $\\\%a$"),
        (
            r"$\begin{array}{c}a & 5%\end{array}$",
            r"$\begin{array}{c}a & 5\%\end{array}$",
        ),
    ],
)
def test_signs_that_would_break_a_captions_mathematics(growth_fit, caption, expected):
    assert rf"\caption{{{expected}}}" in growth_fit.summary().as_latex(caption=caption)
