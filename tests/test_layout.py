"""Imports run one way, as docs/architecture.md says."""

import ast
import importlib.util

from helpers import ROOT, SORTERS

PACKAGE = ROOT / "spikeinterface_ml"
# From the bottom up. A package may import only those on earlier lines.
LAYERS = [
    {"_version"},
    {"core"},
    {"files", "simulation", "_methods"},
    {"signal"},
    {"units"},
    {"pipeline"},
    set(SORTERS),
    {"_api"},
    {"analysis", "live", "sorters"},
    {"report"},
    {"cli"},
]


def imports_of(path):
    """The top-level parts of the package that a file imports, also inside its functions."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_run_one_way():
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    edges = {
        (path.relative_to(PACKAGE).parts[0], name) for path in PACKAGE.glob("*/**/*.py") for name in imports_of(path)
    }
    assert ("units", "signal") in edges
    assert {(user, used) for user, used in edges if user != used and level[used] >= level[user]} == set()
