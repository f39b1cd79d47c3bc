"""Imports point down: each folder of the package uses only those below it."""

import ast
from importlib.util import resolve_name

from launch import ROOT

PACKAGE = "dolfinx_nnminres"
# From the bottom. The modules at the top of the package may import any of them.
LAYERS = [
    "backend",
    "cells",
    "cutting",
    "forms",
    "model",
    "transport",
    "dg",
    "adapt",
    "networks",
    "solvers",
    "results",
    "verify",
    "gradients",
    "problems",
]


def imported_modules(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def height(parts):
    return LAYERS.index(parts[0]) if parts and parts[0] in LAYERS else len(LAYERS)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in (ROOT / PACKAGE).glob("*/__init__.py")} == set(LAYERS)


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {module}"
        for path in sorted((ROOT / PACKAGE).rglob("*.py"))
        for module in imported_modules(path)
        if module.split(".")[0] == PACKAGE
        and height(module.split(".")[1:]) > height(path.relative_to(ROOT / PACKAGE).parts)
    ]
    assert upward == []


def test_no_network_knows_a_flow():
    for path in (ROOT / PACKAGE / "networks").rglob("*.py"):
        assert not any(".transport" in module for module in imported_modules(path)), path
