"""Imports flow one way, and the heavy libraries load only when they are used."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.programs import ROOT, python

HEAVY = {"torch", "sklearn", "matplotlib"}
# Each entry of `ope/` imports only from those before it.
ORDER = [
    "errors",
    "progress",
    "spaces",
    "policies",
    "logs",
    "structure",
    "learners",
    "estimators",
    "diagnostics",
    "results",
    "api",
    "_public",
    "__init__",
    "cli",
    "sb3",
    "__main__",
]


def is_for_types(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imports_of(package, for_types=True):
    """Each module's imports, including those inside functions; and those for types, if asked."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts): file
        for file in package.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    graph = {name: set() for name in files}
    for name, file in files.items():
        tree = ast.parse(file.read_bytes())
        if not for_types:
            tree.body = [node for node in tree.body if not is_for_types(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {one if one in files else node.module for one in inner}
    return graph


def by_folder(graph):
    """The same graph between the package's own folders and top-level files."""
    folders = defaultdict(set)
    for name, imported in graph.items():
        mine, *theirs = (".".join(one.split(".")[:2]) for one in (name, *imported))
        folders[mine] |= set(theirs) - {mine}
    return folders


def cycle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


@pytest.mark.parametrize("package", ["ope", "factored_envs"])
def test_there_is_no_cycle_between_modules_or_folders(package):
    assert cycle_in(imports_of(ROOT / package, for_types=False)) is None
    assert cycle_in(by_folder(imports_of(ROOT / package))) is None


def upward_imports(graph):
    """The imports that go against `ORDER`."""

    def place(module):
        return ORDER.index(f"{module}.__init__".split(".")[1])

    found = []
    for name, imported in graph.items():
        found += [(name, one) for one in imported if one in graph and place(one) > place(name)]
    return found


def test_imports_follow_the_order_of_the_tree():
    graph = imports_of(ROOT / "ope")
    assert {f"{name}.__init__".split(".")[1] for name in graph} == set(ORDER)
    assert upward_imports(graph) == []


def test_an_import_against_the_order_would_be_found():
    graph = {"ope.estimators.a": {"ope.diagnostics.b", "numpy"}, "ope.diagnostics.b": set()}
    assert upward_imports(graph) == [("ope.estimators.a", "ope.diagnostics.b")]


def test_a_cycle_through_a_function_would_be_found(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "a.py").write_text("from toy import b")
    (package / "b.py").write_text("def f():\n    from toy.a import g")
    assert set(cycle_in(imports_of(package))) == {"toy.a", "toy.b"}


@pytest.mark.parametrize(("package", "other"), [("ope", "factored_envs"), ("factored_envs", "ope")])
def test_neither_package_imports_the_other(package, other):
    libraries = {one.split(".")[0] for one in set().union(*imports_of(ROOT / package).values())}
    assert "numpy" in libraries
    assert other not in libraries


def test_importing_loads_no_heavy_library(tmp_path):
    program = "import sys, ope, ope.cli; ope.evaluate; print(*sys.modules)"
    loaded = set(python("-c", program, cwd=tmp_path).stdout.split())
    assert "ope.api.evaluation" in loaded
    assert not loaded & {*HEAVY, "factored_envs"}
