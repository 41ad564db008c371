"""The layout that docs/inside.md describes."""

import ast
from collections import Counter

import pytest
from oracle import ROOT

LAYERS = [
    {"__init__", "__main__"},
    {"_command"},
    {"plot"},
    {"_figures"},
    {"_api"},
    {"_diagnostics"},
    {"_inference"},
    {"_methods", "_formats"},
    {"_model", "nuisances"},
    {"_likelihood"},
    {"_numerics"},
    {"_notices"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = sorted((ROOT / "gpjax").rglob("*.py"))


def imported(path):
    """The parts of the package that a file imports, anywhere in it. A public name is `__init__`."""
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, part, *_ in ((name + ".").split(".") for name in names):
            if package == "gpjax":
                yield part if part in DEPTH else "__init__"


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_run_downward(path):
    home = path.relative_to(ROOT / "gpjax").parts[0].removesuffix(".py")
    allowed = {name for name in DEPTH if DEPTH[name] > DEPTH[home]} | {home}
    if home in ("_command", "_figures"):
        allowed |= {"__init__"}
    if home in ("_model", "nuisances"):
        allowed |= {"_model", "nuisances"}
    assert set(imported(path)) <= allowed


def test_a_class_name_means_one_thing():
    trees = [ast.parse(path.read_text()) for path in SOURCES]
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
