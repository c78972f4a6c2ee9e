"""Imports run one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.conftest import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "proxpgd").rglob("*.py")
}
LAYERS = {"kernels": 0, "linalg": 1, "operators": 2, "losses": 2, "solvers": 3}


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


def layer(module):
    """Return the layer of a module, or None for one at the top of the package."""
    return LAYERS.get(module.partition(".")[2].partition(".")[0])


def test_there_is_no_import_circle():
    graph = {name: imports(name) for name in MODULES if layer(name) is not None}
    waiting = [name for names in graph.values() for name in names]
    while waiting:
        if (module := waiting.pop()) not in graph:
            graph[module] = imports(module)
            waiting.extend(graph[module])
    TopologicalSorter(graph).prepare()  # This raises CycleError, with the circle.


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_run_one_way(folder):
    modules = [name for name in MODULES if name.split(".")[1:2] == [folder]]
    assert modules
    for module in modules:
        for name in imports(module):
            private = name.startswith("proxpgd._")
            assert private or layer(name) in range(LAYERS[folder] + 1), f"{module} imports {name}"
