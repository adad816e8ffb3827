"""Imports point down the layers, and the public surface stays as it is."""

import ast
from pathlib import Path

import pytest

import bdar_sm

LAYERS = [
    "cli",
    "analysis",
    "models",
    "graphics",
    "diagnostics",
    "io",
    "data",
    "estimation",
    "kernels",
    "distributions",
    "core",
]
ROOT = Path(bdar_sm.__file__).parent


def imports(layer):
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    used = {
        name.split(".")[1] for name in imports(layer) if name.startswith("bdar_sm.")
    }
    assert used - {"tables"} <= set(LAYERS[LAYERS.index(layer) :])


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("estimation") :])
def test_pandas_stops_at_the_data_layer(layer):
    assert "pandas" not in {name.split(".")[0] for name in imports(layer)}


def test_public_names_have_docstrings():
    assert [
        name for name in bdar_sm.__all__ if not getattr(bdar_sm, name).__doc__
    ] == []
