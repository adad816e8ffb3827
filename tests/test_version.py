import re
from pathlib import Path

import bdar_sm


def test_the_citation_names_the_version_of_the_package():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert re.findall(r"^version: (.+)$", citation, re.MULTILINE) == [
        bdar_sm.__version__
    ]
