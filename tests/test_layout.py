"""Imports point down the list of docs/development.md, inside functions too, and the tests mirror the package."""

import ast
import re

import pytest
from launch import ROOT

PACKAGE = ROOT / "parric"
LAYERS = re.findall(r"^\| `parric/(\w+)`", (ROOT / "docs/development.md").read_text(), re.MULTILINE)
# They only export the public names.
FRONTS = {"__init__.py", "__main__.py", "modified/__init__.py"}


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            top, layer, *_ = f"{name}.".split(".")
            if top == "parric" and layer not in ("errors", "arrays", "__version__"):
                # Anything else at the top of the package is the public interface.
                yield layer if layer in LAYERS else "api"


def test_every_folder_is_a_listed_layer():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_points_up(layer):
    above = LAYERS[: LAYERS.index(layer)]
    files = [path for path in (PACKAGE / layer).rglob("*.py") if str(path.relative_to(PACKAGE)) not in FRONTS]
    assert not [(path, found) for path in files for found in imported_layers(path.read_text()) if found in above]


def test_an_import_inside_a_function_is_seen():
    assert list(imported_layers("def f():\n    from parric import io, load")) == ["io", "api"]


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert not [folder for folder in folders if not ((PACKAGE / folder).is_dir() or (ROOT / folder).is_dir())]
