"""Imports within the package point one way, and never in a circle."""

import ast
import importlib.util
from pathlib import Path

import networkx as nx
import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "saf_cli"
LAYERS = [
    "napari",
    "__main__ __init__",
    "cli api",
    "jobs",
    "io render",
    "models",
    "measure scribbles",
    "flow",
    "clustering affinity neighborhoods",
    "features",
    "compiled files",
    "options picture legend host limits memo",
    "messages errors _version",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported_names(path, package):
    """All that a file imports from its own package, also within functions and for type checking."""
    parent = ".".join(path.relative_to(package.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.split(".")[0] == package.name)


def circles(package):
    """The groups of modules in which each imports all the others, directly or not."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = nx.DiGraph(
        (module, name if name in paths else name.rpartition(".")[0])
        for module, path in paths.items()
        for name in imported_names(path, package)
    )
    return sorted(sorted(group) for group in nx.strongly_connected_components(graph) if len(group) > 1)


@pytest.mark.parametrize("part", DEPTH)
def test_a_part_imports_only_from_lower_layers(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    used = {name.split(".")[1] for path in paths for name in imported_names(path, PACKAGE) if "." in name} - {part}
    assert paths and not {other for other in used if DEPTH[other] <= DEPTH[part]}


def test_no_modules_import_each_other_in_a_circle():
    assert circles(PACKAGE) == []


@pytest.mark.parametrize(
    ("last_import", "closes"),
    [
        ("import toy.a", True),
        ("from toy import a", True),
        ("from ..a import thing", True),
        ("def late():\n    from toy.a import thing", True),
        ("if TYPE_CHECKING:\n    from toy.a import Thing", True),
        ("from toy import version", False),
        ("import other.a", False),
    ],
)
def test_a_circle_is_found_however_it_is_closed(tmp_path, last_import, closes):
    (tmp_path / "toy" / "b").mkdir(parents=True)
    files = {"__init__": "", "a": "from toy.b import thing", "b/__init__": "from . import c", "b/c": last_import}
    for name, code in files.items():
        (tmp_path / "toy" / f"{name}.py").write_text(code)
    assert circles(tmp_path / "toy") == [["toy.a", "toy.b", "toy.b.c"]] * closes


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(DEPTH)
