"""A program written against a release keeps working, and keeps its numbers."""

import importlib
import json

import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from released import interface, seeded_runs

NUMBERS = json.loads(seeded_runs.RECORD.read_text())
OPTIONAL_KINDS = {"VAR_POSITIONAL", "VAR_KEYWORD"}


def accepts_every_call(new, old):
    """Say whether a signature serves every call that an older one served."""
    if old is None or new is None:
        return old is new

    def by_position(parameters):
        return [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]

    added = [p for p in new if p not in old]
    return (
        by_position(new)[: len(by_position(old))] == by_position(old)
        and all(p in new for p in old)
        and all(len(p) == 3 or p[1] in OPTIONAL_KINDS for p in added)
    )


def test_a_changed_signature_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_call([a, b, ["c", "KEYWORD_ONLY", "None"]], [a, b])
    for changed in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY"]]):
        assert not accepts_every_call(changed, [a, b])


def test_public_names_keep_their_signatures_and_none_is_added_by_accident():
    recorded = json.loads(interface.RECORD.read_text())
    found = quietly(interface.describe)
    assert sorted(set(recorded) - set(found)) == []
    assert [n for n in recorded if not accepts_every_call(found[n], recorded[n])] == []
    # statsmodels sets attributes of its own on models, which differ by its release.
    added = {name for name in set(found) - set(recorded) if "Model." not in name}
    assert sorted(added) == []


@pytest.mark.parametrize(
    "path",
    [
        "analysis.backtesting.Backtest",
        "analysis.comparison.Comparison",
        "analysis.study.SimulationStudy",
        "cli.main.main",
        "data.errors.UnorderedError",
        "distributions.family.Family",
        "distributions.parametric.Parametric",
        "distributions.parts.Parameter",
        "inference.bootstrap.Bootstrap",
        "inference.effects.MarginalEffects",
        "inference.hypothesis.HypothesisTest",
        "inference.profile.Profile",
        "models.bootstrap.Bootstrap",
        "models.effects.MarginalEffects",
        "models.hypothesis.HypothesisTest",
        "models.pair_process.FeedbackProcess",
        "models.profile.Profile",
        "processes.many.ManyProcess",
        "processes.pair.FeedbackProcess",
        "tables.report.Report",
    ],
)
def test_every_path_that_a_manual_has_shown_can_be_imported(path):
    module, name = f"bdar_sm.{path}".rsplit(".", 1)
    assert getattr(importlib.import_module(module), name).__name__ == name


@pytest.mark.parametrize("name", sorted({*seeded_runs.RUNS, *NUMBERS}))
def test_a_seeded_run_keeps_its_numbers(name):
    found = seeded_runs.numbers(name)
    assert list(found) == list(NUMBERS[name])
    for key, expected in NUMBERS[name].items():
        assert found[key]["labels"] == expected["labels"], key
        # A search stops within 1e-9 of its maximum, which fixes about four digits.
        assert_allclose(
            found[key]["numbers"], expected["numbers"], 2e-4, 2e-5, err_msg=key
        )
