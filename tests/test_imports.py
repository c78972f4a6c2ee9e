"""Imports run one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.conftest import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "proxpgd").rglob("*.py")
}


def imports(module):
    """Return the modules of the package that one imports. `from a import b` may name a module."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import, which this test cannot follow"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in MODULES else node.module for name in inner}
    return names & MODULES.keys() - {module}


@pytest.mark.parametrize("folder", ["operators"])
def test_there_is_no_import_circle(folder):
    """The graph holds the folder and all that it reaches, so a circle may pass through others."""
    graph, waiting = {}, [name for name in MODULES if name.split(".")[1:2] == [folder]]
    assert waiting
    while waiting:
        if (module := waiting.pop()) not in graph:
            graph[module] = imports(module)
            waiting.extend(graph[module])
    TopologicalSorter(graph).prepare()  # This raises CycleError, with the circle.
