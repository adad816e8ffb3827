"""The examples in the README and in the manual give the output that they show."""

import doctest
import re
from pathlib import Path

import pytest
from helpers import quietly
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in sorted(ROOT.glob("docs/**/*.md")) if "_build" not in page.parts
]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "pycon")],
    ids=lambda page: page.stem,
)
def test_a_page_of_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    runner = doctest.DocTestRunner(
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    assert quietly(runner.run, examples).failed == 0


def test_the_readme_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,), (output,) = (
        blocks(ROOT / "README.md", kind) for kind in ("python", "text")
    )
    exec(code, {})
    pyplot.close("all")
    assert capsys.readouterr().out == output
    assert len([line for line in code.splitlines() if line]) == 5
    assert (tmp_path / "forecast.png").exists()
