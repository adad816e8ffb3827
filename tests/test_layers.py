"""The rules of the architecture page: layers, no circles, and parts that hide."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import bdar_sm
from bdar_sm.distributions.parts import Part
from bdar_sm.distributions.registry import COPULAS, MARGINS

LAYERS = [
    "cli",
    "analysis",
    "models",
    "inference",
    "processes",
    "forecasting",
    "fitting",
    "graphics",
    "diagnostics",
    "tables",
    "io",
    "data",
    "estimation",
    "kernels",
    "distributions",
    "core",
]
ROOT = Path(bdar_sm.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports(tree):
    """Yield the modules that code imports: in functions and for type hints too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


def layer_of(module):
    return [*module.split("."), ""][1]


def imported_by(layer):
    trees = (tree for name, tree in MODULES.items() if layer_of(name) == layer)
    return {name for tree in trees for name in imports(tree)}


def circle(modules):
    """Return the modules of a circle of imports, or None."""
    graph = {name: set(imports(tree)) for name, tree in modules.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert folders == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    ours = {name for name in imported_by(layer) if name.split(".")[0] == "bdar_sm"}
    assert set(map(layer_of, ours)) <= set(LAYERS[LAYERS.index(layer) :])


def test_no_files_import_each_other_in_a_circle():
    assert circle(MODULES) is None


def test_a_circle_through_a_type_hint_is_found():
    hint = ast.parse("if TYPE_CHECKING:\n    from bdar_sm.models.results import unwrap")
    assert "bdar_sm.fitting.fit" in circle(MODULES | {"bdar_sm.fitting.fit": hint})


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("estimation") :])
def test_pandas_stops_at_the_data_layer(layer):
    assert "pandas" not in {name.split(".")[0] for name in imported_by(layer)}


def subclasses(cls):
    return {cls.__name__}.union(*map(subclasses, cls.__subclasses__()))


def test_nothing_outside_the_parts_compares_their_names_or_classes():
    parts = {*COPULAS, *MARGINS} | subclasses(Part) | subclasses(bdar_sm.Copula)
    found = [
        f"{name}:{node.lineno}"
        for name, tree in MODULES.items()
        if layer_of(name) != "distributions"
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance")
        if any(
            getattr(z, "id", getattr(z, "value", "")) in parts for z in ast.walk(node)
        )
    ]
    assert found == []


def foreign_private_reads(tree):
    """Yield the private members that a module reads and does not define."""
    defined = {getattr(node, "name", None) for node in ast.walk(tree)}
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Attribute)
            and re.fullmatch(r"_[a-z_]*[a-z]", node.attr)
            and node.attr not in {*defined, "_replace"}  # named tuples offer that one
            and ast.unparse(node.value) not in ("self", "super()")
        ):
            yield node.attr


def test_helpers_take_a_fit_and_read_no_private_members():
    helpers = ["inference", "forecasting", "fitting", "graphics", "diagnostics", "data"]
    reads = {
        name: list(foreign_private_reads(tree))
        for name, tree in MODULES.items()
        if layer_of(name) in helpers
    }
    assert {name: found for name, found in reads.items() if found} == {}
    assert "_known" in foreign_private_reads(MODULES["bdar_sm.analysis.study"])


def test_public_names_have_docstrings():
    assert [
        name for name in bdar_sm.__all__ if not getattr(bdar_sm, name).__doc__
    ] == []
