"""Imports within the package point one way."""

import ast
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "saf_cli"
LAYERS = [
    "napari",
    "__main__ __init__",
    "cli",
    "jobs",
    "api",
    "io render",
    "models",
    "measure scribbles",
    "flow",
    "clustering affinity neighborhoods",
    "features",
    "compiled files",
    "options picture legend host memory",
    "container errors notices _version",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported_parts(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("saf_cli."))


@pytest.mark.parametrize("part", DEPTH)
def test_a_part_imports_only_from_lower_layers(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    used = {other for path in paths for other in imported_parts(path)} - {part}
    assert paths and not {other for other in used if DEPTH[other] <= DEPTH[part]}


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(DEPTH)
