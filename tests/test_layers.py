"""The layout that docs/inside.md describes."""

import ast
import re
from collections import Counter

import pytest
from oracle import ROOT

LAYERS = [
    {"__init__", "__main__"},
    {"_command"},
    {"_report"},
    {"plot"},
    {"_figures"},
    {"_analysis"},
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


def names_imported(path):
    """In full, and from anywhere in the file."""
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from names


def imported(path):
    """The parts of the package that a file imports. A public name is `__init__`."""
    for package, part, *_ in ((name + ".").split(".") for name in names_imported(path)):
        if package == "gpjax":
            yield part if part in DEPTH else "__init__"


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_run_downward(path):
    home = path.relative_to(ROOT / "gpjax").parts[0].removesuffix(".py")
    allowed = {name for name in DEPTH if DEPTH[name] > DEPTH[home]} | {home}
    if home in ("_command", "_report", "_figures", "_analysis"):
        allowed |= {"__init__"}
    if home in ("_model", "nuisances"):
        allowed |= {"_model", "nuisances"}
    assert set(imported(path)) <= allowed


# Beside the public names and the readers: whole analyses, which are made of public calls, the
# figures, the classes of the messages, the progress line, and the hook for the cache.
OPEN_TO_THE_COMMAND = re.compile(
    r"gpjax($|\.(__version__|_command|_formats|_analysis|_figures|_report|_notices"
    r"|_numerics\.(progress|compilation\.(store|Signature)))\b)"
)
ENGINE = re.compile(r"gpjax\.(_diagnostics|_inference|_likelihood|_methods\.(?!method\.))")


def sources_in(*folders):
    return [path for path in SOURCES if path.relative_to(ROOT / "gpjax").parts[0] in folders]


def test_the_command_uses_nothing_of_the_engine():
    for path in sources_in("_command"):
        ours = [name for name in names_imported(path) if name.split(".")[0] == "gpjax"]
        assert [name for name in ours if not OPEN_TO_THE_COMMAND.match(name)] == [], path
        private = {
            node.attr
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
            if getattr(node.value, "id", "") not in ("self", "os")
        }
        assert private <= {"_replace", "_asdict", "_fields"}, path


def test_analyses_and_the_report_compute_by_public_calls():
    for path in sources_in("_analysis", "_report"):
        assert list(filter(ENGINE.match, names_imported(path))) == [], path


def test_a_class_name_means_one_thing():
    trees = [ast.parse(path.read_text()) for path in SOURCES]
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
